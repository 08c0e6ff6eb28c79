"""Cai, Feng and Willmot (2009), "On the expectation of total discounted operating costs up to default and its
applications".

Usage: python experiments/cai_feng_willmot.py

The formulas are written out here in the paper's notation, and use nothing of omega_jax.
"""

from math import exp, inf, log, sqrt

import jax.numpy as jnp
import mpmath
import numpy as np
from scipy.optimize import brentq
from side_by_side import SOLVER, Table, complement, integral, sampling

import omega_jax as oj
from omega_jax import premiums, sizes

# The paper's c, λ, β and δ.
PREMIUM, RATE, BETA, DISCOUNT = 2.0, 1.5, 1.25, 0.1
CLAIMS = sizes.Exponential(1 / BETA)
INSURER = oj.CompoundPoisson(PREMIUM, RATE, CLAIMS)
STARTS = [0.0, 1.0, 4.0]
# The chance π that a jump is upward, and β₁ and β₂ for the sizes of jumps up and down.
UPWARD, BETA_UP, BETA_DOWN = 0.3, 3.0, 2.0
STRIKE = 1.5
RUIN = oj.Ruin()


def costs(process, stop=RUIN, starts=STARTS, **terms):
    return {
        "solver": oj.discounted_cost(process, stop, starts, **terms, method=SOLVER),
        "simulation": oj.mc.discounted_cost(process, stop, starts, **terms, **sampling()),
    }


def penalties(process, stop=RUIN, starts=STARTS, **terms):
    return {
        "solver": oj.discounted_penalty(process, stop, starts, **terms, method=SOLVER),
        "simulation": oj.mc.discounted_penalty(process, stop, starts, **terms, **sampling()),
    }


def claim_size(before, after):
    return before - after


def erlang_claims(table, shape=2):
    """The convolutions with the compound geometric distribution (4.2) are inverted from their transforms."""
    table.section(f"Sections 4 to 6: Erlang claims of shape {shape} and mean {1 / BETA}")
    insurer, starts = (
        oj.CompoundPoisson(PREMIUM, RATE, sizes.Erlang(shape, 1 / (shape * BETA))),
        [0.5, 1.0, 4.0],
    )

    def q(s):
        return (1 + s / (shape * BETA)) ** -shape

    def theorem(smoothed_cost, root):
        """H, from the transform of the Dickson-Hipp operator at this root, applied to the cost."""
        pi = (1 - q(root)) / root if root else 1 / BETA
        share = RATE * pi / PREMIUM

        def transform(s):
            ladder_height = (q(root) - q(s)) / ((s - root) * pi)
            return smoothed_cost(s) * (1 - share) / (1 - share * ladder_height) / (PREMIUM - RATE * pi)

        return lambda x: mpmath.invertlaplace(transform, x)

    gamma = brentq(lambda s: PREMIUM * s - RATE - DISCOUNT + RATE * q(s), 0, 10, xtol=1e-15)
    table.add(
        "Theorem 4.1",
        "H({:g}), l(x) = x",
        starts,
        formula=theorem(lambda s: 1 / (gamma * s**2) + 1 / (gamma**2 * s), gamma),
        **costs(insurer, starts=starts, running=lambda x: x, discount=DISCOUNT),
    )
    table.add(
        "(5.1)",
        "W({:g}), a = 1",
        starts,
        formula=theorem(lambda s: 1 / (s + 1), 0),
        **costs(insurer, starts=starts, running=lambda x: jnp.exp(-x)),
    )
    table.add(
        "(6.2)",
        "K({:g})",
        starts,
        formula=theorem(lambda s: RATE / (BETA * gamma * s), gamma),
        **costs(insurer, starts=starts, per_jump=claim_size, discount=DISCOUNT),
    )


def exponential_claims(table):
    table.section(f"Sections 5 and 6: exponential claims of mean {1 / BETA}")
    adjustment = BETA - RATE / PREMIUM

    def utility(x):
        return (RATE / PREMIUM * exp(-adjustment * x) + (1 - BETA) * exp(-x)) / (PREMIUM * (1 - adjustment))

    table.add(
        "(5.2)", "W({:g}), a = 1", STARTS, formula=utility, **costs(INSURER, running=lambda x: jnp.exp(-x))
    )
    table.add(
        "(5.3)",
        "G₀({:g}), the chance of no ruin",
        STARTS,
        formula=lambda x: 1 - RATE / (BETA * PREMIUM) * exp(-adjustment * x),
        solver=oj.survival(INSURER, RUIN, STARTS, method=SOLVER),
        simulation=complement(oj.mc.probability(INSURER, RUIN, STARTS, **sampling())),
    )
    excess = RATE + DISCOUNT - BETA * PREMIUM
    rho = (excess - sqrt(excess**2 + 4 * DISCOUNT * BETA * PREMIUM)) / (2 * PREMIUM)
    table.add(
        "(6.3)",
        "K({:g})",
        STARTS,
        formula=lambda x: RATE / (DISCOUNT * BETA) * (1 - (rho + BETA) / BETA * exp(rho * x)),
        **costs(INSURER, per_jump=claim_size, discount=DISCOUNT),
    )
    too_little = 0.8
    table.add(
        "Cor. 6.4",
        f"N({{:g}}), with a premium of {too_little}",
        STARTS,
        formula=lambda x: RATE * (BETA * x + 1) / (RATE - BETA * too_little),
        **costs(oj.CompoundPoisson(too_little, RATE, CLAIMS), per_jump=lambda before, after: 1.0),
    )


def absolute_ruin(table):
    base, slope, starts = 0.3, 0.1, [-2.0, 0.0, 2.0]
    # In debt the premium is c + r(x) x = slope (x - d) (other - x).
    d, other = sorted(np.roots([-slope, base, PREMIUM]))
    table.section(f"Section 7: borrowing costs {base} + {slope} × debt, so absolute ruin is at d = {d:.4f}")
    premium = premiums.WithInterest(PREMIUM, borrowing_rate=lambda debt: base + slope * debt)
    model = oj.CompoundPoisson(premium, RATE, CLAIMS), oj.Ruin(d), starts

    def p(x):
        return PREMIUM if x >= 0 else slope * (x - d) * (other - x)

    def log_factor(y):
        """Of the integrating factor. The paper bases it at d, where it diverges, so here it is based at 0."""
        travel = y / PREMIUM if y >= 0 else log((1 - y / d) / (1 - y / other)) / (slope * (other - d))
        return log(p(y) / PREMIUM) + BETA * y - RATE * travel

    def tail(function, x):
        return integral(function, min(x, 0), 0) + integral(function, max(x, 0), inf)

    def corollary(decay, at_level=1.0):
        """φ for the penalty exp(-decay (x - d)) on the surplus x before the fatal claim, given φ(d+)."""

        def source(t):
            """(βζ + ζ') / p, where ζ(t) = λ exp(-(β + decay)(t - d))."""
            return -decay * RATE * exp(-(BETA + decay) * (t - d)) / p(t)

        def free(y):
            return exp(-log_factor(y))

        def forced(y):
            return integral(lambda t: exp(log_factor(t) - log_factor(y)) * source(t), 0, y)

        constant = (tail(forced, d) - at_level) / tail(free, d)
        return lambda x: tail(forced, x) - constant * tail(free, x)

    # The paper has φ(d+) = ζ(d), which is λ times too much.
    table.add(
        "Cor. 7.1",
        "φ({:g}), w = 1",
        starts,
        formula=corollary(0),
        printed=corollary(0, at_level=RATE),
        solver=oj.probability(*model, method=SOLVER),
        simulation=oj.mc.probability(*model, **sampling()),
    )
    table.add(
        "Cor. 7.1",
        "φ({:g}), w(x, y) = exp(d - x)",
        starts,
        formula=corollary(1),
        printed=corollary(1, at_level=RATE),
        **costs(*model, per_jump=lambda before, after: (after < d) * jnp.exp(d - before)),
    )


def two_sided(premium):
    return oj.CompoundPoisson(
        premium,
        RATE * (1 - UPWARD),
        sizes.Exponential(1 / BETA_DOWN),
        gain_rate=RATE * UPWARD,
        gains=sizes.Exponential(1 / BETA_UP),
    )


def negative_root(premium, discount):
    """ρ of (8.4)."""

    def lundberg(s):
        jump = UPWARD * BETA_UP / (BETA_UP - s) + (1 - UPWARD) * BETA_DOWN / (BETA_DOWN + s)
        return premium * s + RATE * (jump - 1) - discount

    return brentq(lundberg, 1e-6 - BETA_DOWN, -1e-6, xtol=1e-15)


def two_sided_penalties(table, ample, scant):
    table.section(
        f"Section 8: π = {UPWARD} for a jump up, β₁ = {BETA_UP}, β₂ = {BETA_DOWN} and f(z) = z / (1 + z)"
    )
    weighted = integral(lambda z: z / (1 + z) * exp(-BETA_DOWN * z), 0, inf)

    def f_of_deficit(x):
        return -x / (1 - x)

    rho, undiscounted_rho = negative_root(ample, DISCOUNT), negative_root(ample, 0)
    table.add(
        "Cor. 8.1",
        f"ψ_δ({{:g}}), with a premium of {ample}",
        STARTS,
        formula=lambda x: (BETA_DOWN + rho) * weighted * exp(rho * x),
        printed=lambda x: (BETA_DOWN + rho) * weighted * exp(-rho * x),
        **penalties(two_sided(ample), penalty=f_of_deficit, discount=DISCOUNT),
    )
    table.add(
        "Cor. 8.2",
        f"ψ({{:g}}), with a premium of {ample}",
        STARTS,
        formula=lambda x: (BETA_DOWN + undiscounted_rho) * weighted * exp(undiscounted_rho * x),
        **penalties(two_sided(ample), penalty=f_of_deficit),
    )
    table.add(
        "Cor. 8.2",
        f"ψ({{:g}}), with a premium of {scant}",
        STARTS,
        formula=lambda x: weighted * BETA_DOWN,
        printed=lambda x: weighted / BETA_DOWN,
        **penalties(two_sided(scant), penalty=f_of_deficit),
    )


def perpetual_put(table, ample, scant):
    table.section(
        f"Section 8.1: a put with a strike of {STRIKE}. A simulation exercises at the formula's level"
    )
    spots, rho = [1.5, 2.0, 4.0], negative_root(ample, DISCOUNT)
    boundary = STRIKE * rho * (BETA_DOWN + 1) / (BETA_DOWN * (rho - 1))
    put = oj.perpetual_put(two_sided(ample), spots, STRIKE, discount=DISCOUNT, method=SOLVER)
    table.add(
        "Cor. 8.3",
        "price at a spot of {:g}",
        spots,
        formula=lambda spot: (BETA_DOWN + rho) * STRIKE / (BETA_DOWN * (1 - rho)) * (spot / boundary) ** rho,
        solver=put.price,
        simulation=oj.mc.discounted_penalty(
            two_sided(ample),
            oj.Ruin(log(boundary)),
            np.log(spots),
            discount=DISCOUNT,
            penalty=lambda x: STRIKE - jnp.exp(x),
            **sampling(),
        ),
    )
    # A simulation values a given rule. It does not find the best, and in the last row no rule is best.
    table.add(
        "Cor. 8.3",
        "exercise level",
        spots[:1],
        formula=lambda spot: boundary,
        solver=np.ravel(put.boundary)[0],
        simulation=None,
    )
    table.add(
        "Cor. 8.3",
        f"price, δ = 0, a premium of {scant}",
        spots[:1],
        formula=lambda spot: STRIKE,
        printed=lambda spot: STRIKE / BETA_DOWN**2,
        solver=oj.perpetual_put(two_sided(scant), spots, STRIKE, discount=0.0, method=SOLVER).price[0],
        simulation=None,
    )


def main():
    table = Table(
        f"Cai, Feng and Willmot (2009), with a premium of {PREMIUM}, jumps at the rate {RATE} and δ = {DISCOUNT}"
    )
    erlang_claims(table)
    exponential_claims(table)
    absolute_ruin(table)
    # One premium covers the expected jumps, and one does not.
    two_sided_penalties(table, ample=0.7, scant=0.1)
    perpetual_put(table, ample=0.7, scant=0.1)
    table.finish()


if __name__ == "__main__":
    main()
