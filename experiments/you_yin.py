"""You and Yin (2012), "Total duration of negative surplus for a diffusion surplus process with stochastic
return on investments".

Usage: python experiments/you_yin.py

The formulas are written out here in the paper's notation, and use nothing of omega_jax.
"""

from math import atan, exp, inf, log1p, sqrt

import jax
import mpmath
import numpy as np
from side_by_side import SOLVER, Table, complement, integral, sampling

import omega_jax as oj

# The paper's c, σ, r, δ, λ and ε.
PREMIUM, VOLATILITY, INTEREST, RETURN_VOLATILITY, RATE, DIP = 0.8, 1.5, 0.4, 0.4, 0.5, 0.3
# Below this the interest on the debt exceeds the premium.
FLOOR = -PREMIUM / INTEREST
SURPLUS = oj.StochasticReturns(PREMIUM, VOLATILITY, INTEREST, RETURN_VOLATILITY)
STARTS = [0.25, 1.0, 2.5]


def twist(x):
    """The exponent that K and h share."""
    return -2 * PREMIUM / (RETURN_VOLATILITY * VOLATILITY) * atan(RETURN_VOLATILITY * x / VOLATILITY)


def scale_density(z):
    return (1 + (RETURN_VOLATILITY * z / VOLATILITY) ** 2) ** (-INTEREST / RETURN_VOLATILITY**2) * exp(
        twist(z)
    )


def printed_scale_density(z):
    """With δ² s + σ² in the denominator, for δ² s² + σ²."""
    variance, growth = VOLATILITY**2, RETURN_VOLATILITY**2
    logarithm = (PREMIUM - INTEREST * variance / growth) * log1p(growth * z / variance)
    return exp(-2 * (INTEREST * z + logarithm) / growth)


def phi(side, x, rate, *, slope=False):
    """φ₊ of (2.2) for a side of 1 and φ₋ of (2.3) for -1, or its slope."""
    ratio = 2 * INTEREST / RETURN_VOLATILITY**2
    root = sqrt((ratio - 1) ** 2 + 8 * rate / RETURN_VOLATILITY**2)
    beta, rho = root - 1, (root - 1 - ratio) / 2

    def k(t):
        return (VOLATILITY**2 + (RETURN_VOLATILITY * t) ** 2) ** -(1 + beta / 2) * exp(twist(t))

    factor, power = (side * (rho + 1), rho) if slope else (1, rho + 1)
    return factor * integral(lambda distance: distance**power * k(x - side * distance), 0, inf)


def leaves_at(end, other_end, u, rate, *, slope=False):
    """Θ of Lemma 2.3, for either end of the interval, or its slope in the start."""

    def vanishing(x, slope=False):
        rising, falling = (phi(side, x, rate, slope=slope) for side in (1, -1))
        return phi(1, other_end, rate) * falling - rising * phi(-1, other_end, rate)

    return vanishing(u, slope) / vanishing(end)


def hits(level, u, h, top=inf):
    """(2.4) to (2.6): the chance of falling to the level before reaching the top."""
    return integral(h, u, top) / integral(h, level, top)


def dips_transform(first_dip, next_dip, recovery):
    """(3.2), from χ(u, -ε), χ(0, -ε) and Θ₊(0, -c/r, λ, -ε)."""
    return 1 - first_dip + first_dip * (1 - next_dip) * recovery / (1 - next_dip * recovery)


def total_transform(u, h, recovery_slope):
    """(3.5), from the slope of Θ₊ in the start at 0."""
    return 1 - hits(0, u, h) + hits(0, u, h) / (1 + recovery_slope * integral(h, 0, inf))


def at_the_top(x):
    """Every interval here has -ε inside it."""
    return x > -DIP


def at_the_bottom(x):
    return x < -DIP


def leaving(process, interval, starts, *, upward, discount=0.0):
    model = process, oj.Exit(*interval), starts
    terms = {"discount": discount, "penalty": at_the_top if upward else at_the_bottom}
    return {
        "solver": oj.discounted_penalty(*model, **terms, method=SOLVER),
        "simulation": oj.mc.discounted_penalty(*model, **terms, **sampling()),
    }


def falling(process, level, starts=STARTS):
    model = process, oj.Ruin(level), starts
    return {
        "solver": oj.probability(*model, method=SOLVER),
        "simulation": oj.mc.probability(*model, **sampling()),
    }


def time_in_dips(process, floor):
    """No single stop gives T*, so (3.2) joins its three parts, each of them solved or simulated."""
    parts = [
        falling(process, -DIP),
        falling(process, -DIP, [0.0] * len(STARTS)),
        leaving(process, (floor, 0.0), [-DIP] * len(STARTS), upward=True, discount=RATE),
    ]
    values, stderrs = map(np.array, zip(*(part["simulation"] for part in parts)))
    slopes = np.array(jax.vmap(jax.grad(dips_transform, argnums=(0, 1, 2)))(*values))
    return {
        "solver": dips_transform(*(part["solver"] for part in parts)),
        "simulation": (dips_transform(*values), np.linalg.norm(slopes * stderrs, axis=0)),
    }


def time_in_the_red(process, floor, rate=RATE):
    """The paper assumes that the floor is never reached. It is, and the theorems count those paths as 0."""
    model = process, oj.Bankruptcy(oj.omega.Constant(rate), floor=floor), STARTS
    return {
        "solver": oj.survival(*model, method=SOLVER),
        "simulation": complement(oj.mc.probability(*model, **sampling())),
    }


def lemmas(table):
    top, debt = 3.0, 1.0
    table.section(f"Section 2: a = {top}, b = {debt} and -c/r = {FLOOR}")
    for name, upward, ends in [("Θ₊", True, (top, FLOOR)), ("Θ₋", False, (FLOOR, top))]:
        table.add(
            "Lemma 2.3",
            name + ", from {:g}",
            STARTS,
            formula=lambda u, ends=ends: leaves_at(*ends, u, RATE),
            **leaving(SURPLUS, (FLOOR, top), STARTS, upward=upward, discount=RATE),
        )
    table.add(
        "(2.4)",
        "P(-b before a), from {:g}",
        STARTS,
        formula=lambda u: hits(-debt, u, scale_density, top),
        printed=lambda u: hits(-debt, u, printed_scale_density, top),
        **leaving(SURPLUS, (-debt, top), STARTS, upward=False),
    )
    for result, label, level in [("(2.5)", "Ψ({:g})", 0.0), ("(2.6)", "χ({:g}, -b)", -debt)]:
        table.add(
            result,
            label,
            STARTS,
            formula=lambda u, level=level: hits(level, u, scale_density),
            printed=lambda u, level=level: hits(level, u, printed_scale_density),
            **falling(SURPLUS, level),
        )


def theorems(table):
    table.section(f"Section 3, with ε = {DIP}. A path that reaches -c/r counts as 0")

    def dips(u, h):
        return dips_transform(hits(-DIP, u, h), hits(-DIP, 0, h), leaves_at(0, FLOOR, -DIP, RATE))

    table.add(
        "(3.2)",
        "E exp(-λT*), from {:g}",
        STARTS,
        formula=lambda u: dips(u, scale_density),
        printed=lambda u: dips(u, printed_scale_density),
        **time_in_dips(SURPLUS, FLOOR),
    )
    # The paper asks for λ > r, which is not needed.
    for rate in (RATE, INTEREST / 2):
        slope = leaves_at(0, FLOOR, 0, rate, slope=True)
        table.add(
            "(3.5)",
            f"E exp(-{rate} Π), from {{:g}}",
            STARTS,
            formula=lambda u, slope=slope: total_transform(u, scale_density, slope),
            printed=lambda u, slope=slope: total_transform(u, printed_scale_density, slope),
            **time_in_the_red(SURPLUS, FLOOR, rate),
        )


def certain_returns(table):
    table.section("Example 4.1: δ = 0")
    process = oj.StochasticReturns(PREMIUM, VOLATILITY, INTEREST, 0.0)

    def h(z):
        return exp(-(INTEREST * z**2 + 2 * PREMIUM * z) / VOLATILITY**2)

    def kummer(x):
        income = PREMIUM + INTEREST * x
        square = income**2 / (INTEREST * VOLATILITY**2)
        return income * mpmath.exp(-square) * mpmath.hyp1f1(1 + RATE / (2 * INTEREST), 1.5, square)

    table.add("(4.6)", "Ψ({:g})", STARTS, formula=lambda u: hits(0, u, h), **falling(process, 0.0))
    table.add(
        "(4.7)",
        "E exp(-λT*), from {:g}",
        STARTS,
        formula=lambda u: dips_transform(hits(-DIP, u, h), hits(-DIP, 0, h), kummer(-DIP) / kummer(0)),
        **time_in_dips(process, FLOOR),
    )
    table.add(
        "(4.8)",
        "E exp(-λΠ), from {:g}",
        STARTS,
        formula=lambda u: total_transform(u, h, mpmath.diff(kummer, 0) / kummer(0)),
        **time_in_the_red(process, FLOOR),
    )


def no_returns(table):
    table.section("Example 4.2: δ = 0 and r = 0")
    process = oj.StochasticReturns(PREMIUM, VOLATILITY, 0.0, 0.0)
    adjustment, q = 2 * PREMIUM / VOLATILITY**2, sqrt(PREMIUM**2 + 2 * VOLATILITY**2 * RATE)
    recovery = exp(-DIP * (q - PREMIUM) / VOLATILITY**2)
    table.add(
        "Example 4.2",
        "E exp(-λT*), from {:g}",
        STARTS,
        formula=lambda u: dips_transform(exp(-adjustment * (u + DIP)), exp(-adjustment * DIP), recovery),
        **time_in_dips(process, -inf),
    )
    table.add(
        "Example 4.2",
        "E exp(-λΠ), from {:g}",
        STARTS,
        formula=lambda u: 1 - exp(-adjustment * u) * (1 - 2 * PREMIUM / (PREMIUM + q)),
        printed=lambda u: 1 - exp(-adjustment * u) * (1 - 1 / (1 - (PREMIUM - q) / adjustment)),
        **time_in_the_red(process, -inf),
    )


def main():
    table = Table(
        f"You and Yin (2012), with c = {PREMIUM}, σ = {VOLATILITY}, r = {INTEREST}, δ = {RETURN_VOLATILITY} "
        f"and λ = {RATE}"
    )
    for results in (lemmas, theorems, certain_returns, no_returns):
        results(table)
    table.finish()


if __name__ == "__main__":
    main()
