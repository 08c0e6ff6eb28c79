"""Cui, "Stochastic areas of diffusions and applications in risk theory".

Usage: python experiments/cui.py

The formulas are written out here in the paper's notation, and use nothing of omega_jax.
"""

from math import exp, expm1, inf, log, sqrt

import jax.numpy as jnp
import mpmath
from scipy.integrate import solve_ivp
from side_by_side import INVERTED, SOLVER, Table, average, complement, integral, sampling

import omega_jax as oj

# The paper's λ, which is β in section 5.
RATE = 0.4
GROWTH, VOLATILITY = 0.2, 0.4
NU = 2 * GROWTH / VOLATILITY**2 - 1
ASSETS = oj.GeometricBrownian(GROWTH, VOLATILITY)
# By Theorem 1, its time to a stop is the area under the squared assets.
ON_THE_AREA_CLOCK = oj.TimeChanged(ASSETS, jnp.square)
LOW, HIGH, INSIDE = 1.0, 3.0, [1.2, 2.0, 2.6]
REVERSION, MEAN, NOISE = 0.5, 0.5, 1.2
REVERTING = oj.OrnsteinUhlenbeck(REVERSION, MEAN, NOISE)
STARTS = [-1.0, 0.0, 1.5]
FALL, FALLING_VOLATILITY = 0.4, 0.8
FALLING = oj.Brownian(-FALL, FALLING_VOLATILITY)


def bessel_pair(order, wavenumber):
    return (
        lambda x: x**-order * mpmath.besselk(order, wavenumber * x),
        lambda x: x**-order * mpmath.besseli(order, wavenumber * x),
    )


def area_solutions(rate):
    """The falling and the rising solution of (23) for the assets, with b² = x²: (33), corrected."""
    return bessel_pair(NU / 2, mpmath.sqrt(2 * rate) / VOLATILITY)


def reverting_solutions(rate):
    """The falling and the rising solution of (17) for the Ornstein-Uhlenbeck process."""

    def falling(x):
        z = (x - MEAN) * sqrt(2 * REVERSION) / NOISE
        return mpmath.exp(z**2 / 4) * mpmath.pcfd(-rate / REVERSION, z)

    return falling, lambda x: falling(2 * MEAN - x)


@mpmath.workdps(25)
def slope(function, x):
    """By a step in the imaginary direction, with digits to spare for so small an imaginary part."""
    return function(mpmath.mpc(x, 1e-10)).imag / 1e-10


def leaves_at(end, other_end, start, solutions):
    """(19) to (22), for either end."""
    falling, rising = solutions

    def f(y):
        return falling(y) * rising(other_end) - falling(other_end) * rising(y)

    return f(start) / f(end)


def over_maxima(first, hazard, reward):
    """∫ reward(m) exp(-∫ hazard) dm over the maxima m from `first` up: the form of (63), (66) and (76) to (78)."""

    def growth(maximum, state):
        return [float(hazard(maximum)), float(reward(maximum)) * exp(-state[0])]

    def nothing_is_left(maximum, state):
        return state[0] - 35

    nothing_is_left.terminal = True
    solution = solve_ivp(
        growth, (first, inf), [0, 0], "DOP853", events=nothing_is_left, rtol=1e-11, atol=1e-13
    )
    return solution.y[1, -1]


def at_the_bottom(x):
    return x < (LOW + HIGH) / 2


def at_the_top(x):
    return x > (LOW + HIGH) / 2


def passage_areas(table):
    table.section(
        f"Section 3: the area A under V² until GeometricBrownian({GROWTH}, {VOLATILITY}) leaves ({LOW:g}, {HIGH:g})"
    )
    stop = oj.Exit(LOW, HIGH)
    area = oj.area(ASSETS, jnp.square, INSIDE, until=stop, method=SOLVER)
    printed_solutions = bessel_pair(NU / 2 - 1, sqrt(2 * RATE))
    for side, penalty, ends in [("bottom", at_the_bottom, (LOW, HIGH)), ("top", at_the_top, (HIGH, LOW))]:
        table.add(
            "(21), (33)",
            f"E[exp(-λA); {side}], from {{:g}}",
            INSIDE,
            formula=lambda v, ends=ends: leaves_at(*ends, v, area_solutions(RATE)),
            printed=lambda v, ends=ends: leaves_at(*ends, v, printed_solutions),
            solver=area.laplace(RATE, penalty),
            simulation=oj.mc.discounted_penalty(
                ON_THE_AREA_CLOCK, stop, INSIDE, discount=RATE, penalty=penalty, **sampling()
            ),
        )

    def mean(x):
        share = (x**-NU - LOW**-NU) / (HIGH**-NU - LOW**-NU)
        return ((HIGH**2 - LOW**2) * share - (x**2 - LOW**2)) / (VOLATILITY**2 * (NU + 2))

    def second_moment(x):
        def scale(start, end):
            return (start**-NU - end**-NU) / NU

        def weighted(y):
            return mean(y) * 2 * y ** (NU + 1) / VOLATILITY**2

        above = integral(lambda y: scale(y, HIGH) * weighted(y), x, HIGH)
        below = integral(lambda y: scale(LOW, y) * weighted(y), LOW, x)
        return 2 * (scale(LOW, x) * above + scale(x, HIGH) * below) / scale(LOW, HIGH)

    moments, ends = area.moments(2), oj.mc.outcomes(ON_THE_AREA_CLOCK, stop, INSIDE, **sampling())
    table.add(
        "after (34)",
        "E A, from {:g}",
        INSIDE,
        formula=mean,
        printed=lambda v: -NU * mean(v),
        solver=moments[:, 0],
        simulation=oj.mc.discounted_cost(ASSETS, stop, INSIDE, running=jnp.square, **sampling()),
    )
    table.add(
        "Theorem 1",
        "mean exit time of (32), from {:g}",
        INSIDE,
        formula=mean,
        solver=oj.time_to(ON_THE_AREA_CLOCK, stop, INSIDE, method=SOLVER).mean(),
        simulation=average(ends.time),
    )
    table.add(
        "(29)",
        "E A², from {:g}",
        INSIDE,
        formula=second_moment,
        solver=moments[:, 1],
        simulation=average(ends.time**2),
    )

    limit = 2.0

    def default(v):
        """The bottom is hit, and by then the area exceeds the limit."""
        in_time = mpmath.invertlaplace(lambda s: leaves_at(LOW, HIGH, v, area_solutions(s)) / s, limit)
        return (v**-NU - HIGH**-NU) / (LOW**-NU - HIGH**-NU) - in_time

    table.add(
        "(21) inverted",
        f"P(A > {limit:g}; bottom), from {{:g}}",
        INSIDE,
        formula=default,
        solver=area.sf(limit, at_the_bottom),
        simulation=average((ends.time > limit) & at_the_bottom(ends.surplus)),
        accuracy=INVERTED,
    )


def occupation_times(table):
    delta = 0.3
    table.section(
        f"Section 4: the time L that OrnsteinUhlenbeck({REVERSION}, {MEAN}, {NOISE}) is in the red, "
        f"up to a time of rate δ = {delta}"
    )
    falling, rising = reverting_solutions(delta)[0], reverting_solutions(delta + RATE)[1]
    down, up, spared = -slope(falling, 0) / falling(0), slope(rising, 0) / rising(0), delta / (delta + RATE)
    at_zero = (spared * up + down) / (up + down)

    def transform(v):
        if v > 0:
            return 1 - (1 - at_zero) * falling(v) / falling(0)
        return spared + (at_zero - spared) * rising(v) / rising(0)

    bankruptcy = oj.Bankruptcy(oj.omega.Constant(RATE))
    table.add(
        "(41), (42)",
        "E exp(-λL), from {:g}",
        STARTS,
        formula=transform,
        solver=oj.time_in_red(REVERTING, STARTS, horizon_rate=delta, method=SOLVER).laplace(RATE),
        # This is (36).
        simulation=complement(
            oj.mc.discounted_penalty(REVERTING, bankruptcy, STARTS, discount=delta, **sampling())
        ),
    )


def bankruptcies(table):
    mu = 0.5
    table.section(f"Section 4: bankruptcy of Brownian({mu}, 1), and of the process (53) with μ = {mu}")
    brownian, q = oj.Brownian(mu, 1.0), sqrt(mu**2 + 2)

    def chances(omega):
        model = brownian, oj.Bankruptcy(omega), STARTS
        return {
            "solver": oj.probability(*model, method=SOLVER),
            "simulation": oj.mc.probability(*model, **sampling()),
        }

    def rising(x):
        """Of (23) with b² = x² and λ = 1, which is Weber's equation once the drift is taken out."""
        return mpmath.exp(-mu * x) * mpmath.pcfd(-0.5 - mu**2 / sqrt(8), -(8**0.25) * x)

    def proposition_3(v):
        down, up = 2 * mu, slope(rising, 0) / rising(0)
        return (
            exp(-2 * mu * v) * up / (up + down) if v > 0 else 1 - rising(v) / rising(0) * down / (up + down)
        )

    def proposition_4(v, exponent=q - mu):
        return (q - mu) / (q + mu) * exp(-2 * mu * v) if v > 0 else 1 - 2 * mu / (q + mu) * exp(exponent * v)

    table.add("(49), (51)", "ψ({:g}), ω = x²", STARTS, formula=proposition_3, **chances(jnp.square))
    table.add(
        "(54)",
        "ψ({:g}), ω = 1",
        STARTS,
        formula=proposition_4,
        printed=lambda v: proposition_4(v, exponent=-2 * mu),
        **chances(oj.omega.Constant(1.0)),
    )
    # The volatility of (53) vanishes at 0, so the process never leaves the red.
    in_the_red = [-1.0, -0.25]
    model = oj.Diffusion(lambda x: mu * x**2, jnp.abs, upper=0.0), oj.Bankruptcy(jnp.square), in_the_red
    table.add(
        "(53), (54)",
        "ψ({:g}) of (53), ω = x²",
        in_the_red,
        formula=lambda v: -expm1((q - mu) * v),
        printed=lambda v: proposition_4(v, exponent=-2 * mu),
        solver=oj.probability(*model, method=SOLVER),
        # A path that survives never ends, but shrinks like exp(-t / 2), and by this horizon is as good as safe.
        simulation=oj.mc.probability(*model, horizon=50.0, **sampling(2**12)),
    )


def drawdowns(table):
    size, alpha = 0.8, 0.3
    table.section(
        f"Section 5: the maximum M, time τ and area A at a drawdown of {size}, with α = {alpha} and β = λ"
    )
    stop = oj.Drawdown(size)

    def lehoczky(start, solutions):
        g, h = solutions

        def determinant(z):
            return g(z - size) * h(z) - g(z) * h(z - size)

        def d(z):
            return (g(z - size) * slope(h, z) - h(z - size) * slope(g, z)) / determinant(z)

        def c(z):
            return (g(z) * slope(h, z) - slope(g, z) * h(z)) / determinant(z)

        return over_maxima(start, d, lambda m: exp(-alpha * m) * c(m))

    def on_the_maximum(x):
        return jnp.exp(-alpha * (x + size))

    terms, starts = {"discount": RATE, "penalty": on_the_maximum}, [0.0, 1.5]
    table.add(
        "(63)",
        "E exp(-αM - βτ), reverting from {:g}",
        starts,
        formula=lambda v: lehoczky(v, reverting_solutions(RATE)),
        # The paper's integrals begin at 0, whatever the start.
        printed=lambda v: lehoczky(0, reverting_solutions(RATE)),
        solver=oj.discounted_penalty(REVERTING, stop, starts, **terms, method=SOLVER),
        simulation=oj.mc.discounted_penalty(REVERTING, stop, starts, **terms, **sampling()),
    )
    starts = [1.2, 2.0]
    table.add(
        "(66)",
        "E exp(-αM - βA), assets from {:g}",
        starts,
        formula=lambda v: lehoczky(v, area_solutions(RATE)),
        solver=oj.area(ASSETS, jnp.square, starts, until=stop, method=SOLVER).laplace(RATE, on_the_maximum),
        simulation=oj.mc.discounted_penalty(ON_THE_AREA_CLOCK, stop, starts, **terms, **sampling()),
    )


def falling_scale(start, end, base):
    """(S(end) - S(start)) / s(base) for the falling Brownian motion."""
    steepness = 2 * FALL / FALLING_VOLATILITY**2
    return exp(steepness * (start - base)) * expm1(steepness * (end - start)) / steepness


def mean_area(maximum, boundary, weight):
    """(77) and (78): the mean area until the boundary, from a start at the maximum. `weight` sees both."""

    def hazard(t):
        return 1 / falling_scale(boundary(t), t, t)

    def excursions(t):
        swept = integral(lambda r: weight(r, t) * falling_scale(boundary(t), r, r), boundary(t), t)
        return 2 * hazard(t) * swept / FALLING_VOLATILITY**2

    return over_maxima(maximum, hazard, excursions)


def azema_yor(table):
    maximum, starts = 2.0, [1.3, 2.0]
    table.section(
        f"Section 5: Brownian({-FALL}, {FALLING_VOLATILITY}) falls to half its maximum, now {maximum:g}"
    )

    def half(m):
        return m / 2

    def mean_time(v):
        low, speed = half(maximum), 2 / FALLING_VOLATILITY**2
        climbs = falling_scale(low, v, v) / falling_scale(low, maximum, v)
        below = speed * integral(lambda t: falling_scale(low, t, t), low, v)
        above = speed * integral(lambda t: falling_scale(t, maximum, t), v, maximum)
        return (1 - climbs) * below + climbs * (above + mean_area(maximum, half, lambda r, t: 1))

    model = FALLING, oj.AzemaYor(half, maximum=maximum), starts
    table.add(
        "(76)",
        "E τ, from {:g}",
        starts,
        formula=mean_time,
        solver=oj.time_to(*model, method=SOLVER).mean(),
        simulation=average(oj.mc.outcomes(*model, **sampling()).time),
    )


def tax(table):
    top_rate, starts = 0.5, [0.5, 2.0]
    table.section(
        f"Section 5: the same process pays tax at the rate {top_rate} m / (1 + m) on each new maximum m"
    )

    def tax_rate(m):
        return top_rate * m / (1 + m)

    def paid(start):
        """g of (75), for ruin at 0."""
        return lambda m: top_rate * (m - start - log((1 + m) / (1 + start)))

    def before_tax(v):
        return mean_area(v, paid(v), lambda r, t: r**2)

    def after_tax(v):
        return mean_area(v, paid(v), lambda r, t: (r - paid(v)(t)) ** 2)

    model = FALLING, oj.TaxedRuin(tax_rate), starts
    table.add(
        "(77)",
        "mean time of ruin, from {:g}",
        starts,
        formula=lambda v: mean_area(v, paid(v), lambda r, t: 1),
        solver=oj.time_to(*model, method=SOLVER).mean(),
        simulation=average(oj.mc.outcomes(*model, **sampling()).time),
    )
    for label, formula, stop in [
        ("area under V², from {:g}", before_tax, oj.TaxedRuin(tax_rate)),
        ("the same after tax, from {:g}", after_tax, oj.TaxedRuin(tax_rate, after_tax=True)),
    ]:
        table.add(
            "(78)",
            label,
            starts,
            formula=formula,
            solver=oj.area(FALLING, jnp.square, starts, until=stop, method=SOLVER).mean(),
            simulation=oj.mc.discounted_cost(FALLING, stop, starts, running=jnp.square, **sampling()),
        )


def main():
    table = Table(f"Cui, on stochastic areas of diffusions, with λ = {RATE}")
    for results in (passage_areas, occupation_times, bankruptcies, drawdowns, azema_yor, tax):
        results(table)
    table.finish()


if __name__ == "__main__":
    main()
