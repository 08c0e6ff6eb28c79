"""Gerber, Shiu and Yang (2012), "The Omega model: from bankruptcy to occupation times in the red".

Usage: python experiments/gerber_shiu_yang.py

The formulas are written out here in the paper's notation, and use nothing of omega_jax.
"""

from math import erfc, exp, inf, pi, sqrt

import jax.numpy as jnp
import numpy as np
from scipy.special import airy, kv, kvp
from side_by_side import INVERTED, SOLVER, Table, average, complement, integral, next_key, sampling

import omega_jax as oj

DRIFT, VOLATILITY, RATE, DISCOUNT = 0.8, 1.5, 0.6, 0.1
D = VOLATILITY**2 / 2
R = DRIFT / D
SURPLUS, CONSTANT = oj.Brownian(DRIFT, VOLATILITY), oj.Bankruptcy(oj.omega.Constant(RATE))
NEVER = oj.Exit(-np.inf, np.inf)
STARTS, SOLVENT_STARTS = [-1.0, 0.0, 2.0], [0.0, 0.5, 2.0]
# A density is simulated as the share of a bin. One so narrow has a bias far below its standard error.
BIN, DRAWS = 0.05, 2**19


def roots(rate):
    """The negative and the positive solution of D ξ² + μ ξ = rate."""
    spread = sqrt(DRIFT**2 + 4 * D * rate)
    return (-DRIFT - spread) / (2 * D), (-DRIFT + spread) / (2 * D)


def histogram(draws, points, weights=1.0):
    return average(weights * (np.abs(draws - np.array(points)[:, None]) < BIN / 2) / BIN)


def survival(h, slope):
    """1 - ψ(u), by (45), (46) and (6), from the solution h of (42) and its slope at 0."""
    ruined_at_zero = slope / (slope + R * h(0))
    return lambda u: 1 - ruined_at_zero * exp(-R * u) if u > 0 else R * h(u) / (slope + R * h(0))


def penalties(table):
    table.section(f"Section 3: ω = λ = {RATE}, and a discount of {DISCOUNT}")
    rho, (alpha, beta) = -roots(DISCOUNT)[0], roots(RATE + DISCOUNT)
    kappa = RATE / (D * (beta - alpha))

    def unit_penalty(u):
        return (
            RATE
            / (RATE + DISCOUNT)
            * (1 - rho / (rho + beta) * exp(beta * min(u, 0)))
            * exp(-rho * max(u, 0))
        )

    def w(x):
        return x**2 / (1 + x**2)

    def any_penalty(u):
        at_zero = -(rho + alpha) * integral(lambda x: w(x) * exp(-alpha * x), -inf, 0)
        if u >= 0:
            return at_zero * exp(-rho * u)
        below = integral(lambda x: w(x) * exp(alpha * (u - x)), -inf, u)
        above = integral(lambda x: w(x) * exp(beta * (u - x)), u, 0)
        return kappa * (below + above + at_zero * exp(beta * u) / (rho + beta))

    def density(x, u):
        if u >= 0:
            return -(rho + alpha) * exp(-rho * u - alpha * x)
        direct = exp((alpha if x < u else beta) * (u - x))
        return kappa * (direct - (rho + alpha) / (rho + beta) * exp(beta * u - alpha * x))

    for result, label, penalty, formula in [
        ("(6), (20)", "φ({:g}), w = 1", None, unit_penalty),
        ("(10), (11)", "φ({:g}), w = x² / (1 + x²)", w, any_penalty),
    ]:
        terms = {"discount": DISCOUNT, "penalty": penalty}
        table.add(
            result,
            label,
            STARTS,
            formula=formula,
            solver=oj.discounted_penalty(SURPLUS, CONSTANT, STARTS, **terms, method=SOLVER),
            simulation=oj.mc.discounted_penalty(SURPLUS, CONSTANT, STARTS, **terms, **sampling()),
        )

    deficits = [-1.5, -0.5]
    for result, u in zip(["(14)", "(12)", "(13)"], STARTS):
        ends = oj.mc.outcomes(SURPLUS, CONSTANT, u, **sampling(DRAWS))
        table.add(
            result,
            f"density at {{:g}}, from {u:g}",
            deficits,
            formula=lambda x, u=u: density(x, u),
            solver=oj.stopped_density(SURPLUS, CONSTANT, u, deficits, discount=DISCOUNT, method=SOLVER),
            simulation=histogram(ends.surplus, deficits, np.exp(-DISCOUNT * ends.time)),
        )


def time_in_the_red(table):
    table.section("Section 4: the total time L in the red")
    b, beta = DRIFT**2 / (4 * D), roots(RATE)[1]

    def transform(u):
        at_zero = 2 / (1 + sqrt(1 + RATE / b))
        return 1 - exp(-R * u) * (1 - at_zero) if u >= 0 else exp(u * beta) * R / (beta + R)

    def density_from_zero(t):
        return 2 * sqrt(b / (pi * t)) * exp(-b * t) - 2 * b * erfc(sqrt(b * t))

    def first_passage(t, u):
        return -u / (2 * sqrt(pi * D) * t**1.5) * exp(-((DRIFT * t + u) ** 2) / (4 * D * t))

    def density(t, u):
        if u >= 0:
            return exp(-R * u) * density_from_zero(t)
        return integral(lambda s: first_passage(t - s, u) * density_from_zero(s), 0, t)

    table.add(
        "(30)-(38)",
        "E exp(-λL), from {:g}",
        STARTS,
        formula=transform,
        solver=oj.time_in_red(SURPLUS, STARTS, method=SOLVER).laplace(RATE),
        simulation=complement(oj.mc.probability(SURPLUS, CONSTANT, STARTS, **sampling())),
    )
    table.add(
        "(31), (58)",
        "E L, from {:g}",
        SOLVENT_STARTS,
        formula=lambda u: D / DRIFT**2 * exp(-R * u),
        solver=oj.time_in_red(SURPLUS, SOLVENT_STARTS, method=SOLVER).mean(),
        simulation=oj.mc.discounted_cost(
            SURPLUS, NEVER, SOLVENT_STARTS, running=oj.omega.Constant(1.0), **sampling()
        ),
    )
    table.add(
        "(35)",
        "P(L = 0), from {:g}",
        [2.0],
        formula=lambda u: 1 - exp(-R * u),
        solver=oj.time_in_red(SURPLUS, 2.0, method=SOLVER).atom(),
        simulation=complement(oj.mc.probability(SURPLUS, oj.Ruin(), 2.0, **sampling())),
    )
    times = [0.5, 3.0]
    for result, u in zip(["(39)", "(34)", "(36)"], STARTS):
        table.add(
            result,
            f"density of L at {{:g}}, from {u:g}",
            times,
            formula=lambda t, u=u: density(t, u),
            solver=oj.time_in_red(SURPLUS, u, method=SOLVER).pdf(times),
            simulation=histogram(oj.time_in_red(SURPLUS, u).sample(next_key(), DRAWS), times),
            accuracy=INVERTED,
        )


def any_rate(table):
    table.section("Section 5: ω = λ exp(-x), for which a Bessel function solves (42)")
    k = 2 * sqrt(RATE / D)
    stop = oj.Bankruptcy(lambda x: RATE * jnp.exp(-x))
    survives = survival(
        lambda u: exp(-R * u / 2) * kv(R, k * exp(-u / 2)), -(R * kv(R, k) + k * kvp(R, k)) / 2
    )
    table.add(
        "(45), (46)",
        "ψ({:g})",
        STARTS,
        formula=lambda u: 1 - survives(u),
        solver=oj.probability(SURPLUS, stop, STARTS, method=SOLVER),
        simulation=oj.mc.probability(SURPLUS, stop, STARTS, **sampling()),
    )


def times_in_bands(table):
    breaks, rates = [-2.0, -0.5], [3.0, 1.0, 0.2]
    table.section(f"Section 5: ω takes the values {rates} in the bands that end at {[*breaks, 0.0]}")
    exponents = np.array([roots(rate) for rate in rates])

    def values_and_slopes(band, u):
        return np.exp(exponents[band] * u) * np.array([np.ones(2), exponents[band]])

    # A and B in each band follow from the continuity of h and its slope.
    coefficients = [np.array([0.0, 1.0])]
    for band, edge in enumerate(breaks):
        at_edge = values_and_slopes(band, edge) @ coefficients[band]
        coefficients.append(np.linalg.solve(values_and_slopes(band + 1, edge), at_edge))

    def h_and_slope(u):
        band = np.searchsorted(breaks, u)
        return values_and_slopes(band, u) @ coefficients[band]

    bands = list(zip([-inf, *breaks], [*breaks, 0.0]))
    stop = oj.Bankruptcy(oj.omega.Piecewise(breaks, rates))
    table.add(
        "(48)",
        "E exp(-Σ λ_k L_k), from {:g}",
        STARTS,
        formula=survival(lambda u: h_and_slope(u)[0], h_and_slope(0)[1]),
        solver=oj.band_times(SURPLUS, bands, STARTS, method=SOLVER).laplace(rates),
        simulation=complement(oj.mc.probability(SURPLUS, stop, STARTS, **sampling())),
    )


def area_in_the_red(table):
    table.section(
        "Section 5: the area A in the red. In (59) and (62) the integrand is the deficit, not the surplus"
    )
    scale = (RATE / D) ** (1 / 3)
    z = R / (2 * scale)

    def h(u):
        return exp(-R * u / 2) * airy(z**2 - scale * u)[0]

    stop = oj.Bankruptcy(oj.omega.Linear(RATE))
    table.add(
        "(50)-(56)",
        "E exp(-λA), from {:g}",
        STARTS,
        formula=survival(h, -R / 2 * h(0) - scale * airy(z**2)[1]),
        solver=oj.area_in_red(SURPLUS, STARTS, method=SOLVER).laplace(RATE),
        simulation=complement(oj.mc.probability(SURPLUS, stop, STARTS, **sampling())),
    )
    table.add(
        "(57), (59)",
        "E A, from {:g}",
        SOLVENT_STARTS,
        formula=lambda u: D**2 / DRIFT**3 * exp(-R * u),
        solver=oj.area_in_red(SURPLUS, SOLVENT_STARTS, method=SOLVER).mean(),
        simulation=oj.mc.discounted_cost(
            SURPLUS, NEVER, SOLVENT_STARTS, running=oj.omega.Linear(1.0), **sampling()
        ),
    )


def exponential_claims(table):
    c, frequency, m = 2.0, 1.5, 0.8
    table.section(f"Remark 5.2: a premium of {c}, and exponential claims of mean {m} at the rate {frequency}")
    insurer = oj.CompoundPoisson(c, frequency, oj.sizes.Exponential(m))
    adjustment = (c - frequency * m) / (c * m)

    def mean(u, power):
        return (1 - m * adjustment) * exp(-adjustment * u) / (c * m * adjustment**power)

    for result, label, weight, power in [
        ("(61)", "E L, from {:g}", oj.omega.Constant(1.0), 2),
        ("(62)", "E A, from {:g}", oj.omega.Linear(1.0), 3),
    ]:
        table.add(
            result,
            label,
            SOLVENT_STARTS,
            formula=lambda u, power=power: mean(u, power),
            solver=oj.area(insurer, weight, SOLVENT_STARTS, method=SOLVER).mean(),
            simulation=oj.mc.discounted_cost(insurer, NEVER, SOLVENT_STARTS, running=weight, **sampling()),
        )


def main():
    table = Table(f"Gerber, Shiu and Yang (2012), with a drift of {DRIFT} and a volatility of {VOLATILITY}")
    for results in (
        penalties,
        time_in_the_red,
        any_rate,
        times_in_bands,
        area_in_the_red,
        exponential_claims,
    ):
        results(table)
    table.finish()


if __name__ == "__main__":
    main()
