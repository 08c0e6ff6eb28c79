"""The solver on diffusions other than Brownian motion, against You and Yin (2012) and Cui."""

import equinox as eqx
import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import oracles
import pytest
from oracles import check_gradient, close, collocation, talbot
from scipy import integrate, special

import omega_jax as oj
from omega_jax.engines.diffusion.collocation import NODES, State, collocate
from omega_jax.numerics.scaled import Scaled
from omega_jax.numerics.sweep import Relation
from omega_jax.omega import Constant, Power

RETURNS = np.array(
    [(1, 1.5, 0.2, 0.3), (1, 1.5, 0.2, 0), (0.3, 1, 0.25, 0.6), (-2, 1, 0.1, 0.4), (1, 2, 0, 0)]
)


def scale_above(premium, volatility, interest, spread, start):
    """The integral of h from the start up, with h as corrected in Lemma 2.4 of You and Yin."""

    def density(z):
        if not spread:
            return mp.exp(-(2 * premium * z + interest * z**2) / volatility**2)
        angle = mp.atan(spread * z / volatility)
        power = (1 + (spread * z / volatility) ** 2) ** (-interest / spread**2)
        return power * mp.exp(-2 * premium * angle / (spread * volatility))

    with mp.workdps(20):
        return mp.quad(
            lambda y: density(start + mp.expm1(y)) * mp.exp(y),
            [0, 0.01, 0.1, 0.5, 1, 2, 3, 5, 9, 20, 60, 200],
        )


def test_ruin_and_exit_with_stochastic_returns():
    process, starts = oj.StochasticReturns(*RETURNS.T[..., None]), np.array([0.5, 3.0, 40.0])
    scales = np.array([[scale_above(*row, x) for x in (0, *starts)] for row in RETURNS])
    close(oj.probability(process, oj.Ruin(), starts), scales[:, 1:] / scales[:, :1], 1e-8)
    at_bottom = oj.discounted_penalty(process, oj.Exit(0, 40), starts[:2], penalty=lambda x: x < 1)
    close(at_bottom, (scales[:, 1:3] - scales[:, 3:]) / (scales[:, :1] - scales[:, 3:]), 1e-8)


def test_ruin_is_certain_when_returns_are_too_volatile():
    process = oj.StochasticReturns(np.ones((5, 1)), 1.5, [[0.125], [0.1], [0], [-0.1], [0.02]], 0.5)
    assert (oj.probability(process, oj.Ruin(), [0.5, 3, 1e6]) == 1).all()


def test_a_tail_too_slow_to_sum_is_an_error_and_not_a_guess():
    with pytest.raises(oj.AccuracyError, match="too slowly"):
        oj.probability(
            oj.Diffusion(lambda x: (1 + 2 / jnp.log(3 + x)) / (2 * (1 + x)), jnp.ones_like), oj.Ruin(), 1
        )


def test_the_time_in_the_red_with_stochastic_returns():
    parameters, process = RETURNS[0], oj.StochasticReturns(*RETURNS[0])
    # Above 0 only the chance of coming back matters, so the half-line ends in a condition on the slope.
    back = 1 / float(scale_above(*parameters, 0))

    def transform(s, edges, end):
        coefficients = (lambda x: 1 + 0.2 * x), (lambda x: np.hypot(1.5, 0.3 * x)), s, 0, edges
        free, unit = (collocation(*coefficients, ends, top_slope=True) for ends in ((end, 0), (0, 1)))
        slope = back * (1 - free(0.0)) / (1 + back * unit(0.0))
        return free(-1.0) + slope * unit(-1.0)

    killed = oj.survival(process, oj.Bankruptcy(Constant(0.8), floor=-5), -1)
    close(killed, transform(0.8, [-5, -2, 0], 0), 1e-8)
    time = oj.time_in_red(process, -1)
    close(time.laplace(0.8), transform(0.8, np.append(-np.geomspace(1e5, 2, 14), 0), 0), 1e-8)
    # Below -premium / interest the surplus can sink for ever.
    assert (time.moments(2) == np.inf).all()


def test_moments_of_the_time_in_the_red_until_absolute_ruin():
    time = oj.time_in_red(oj.StochasticReturns(1, 1.5, 0.2, 0), 0.5, until=oj.Ruin(-5))
    moment, truth = np.ones_like, []
    for n in (1, 2, 3):
        moment = collocation(
            lambda x: 1 + 0.2 * x, 1.5, 0, lambda x, n=n, f=moment: n * f(x) * (x < 0), [-5, 0, 6, 20]
        )
        truth.append(moment(0.5))
    close(time.moments(3), truth, 1e-8)


STOCK = oj.GeometricBrownian(0.08, 0.25)


def bessel_transform(s, side, start=1.0, lower=0.6, upper=1.8):
    """E[exp(-s ∫ X² dt); exit at a side], from Cui's (33) as corrected."""
    index, rate = 0.08 / 0.25**2 - 0.5, np.sqrt(2 * s) / 0.25
    at = [
        [x**-index * kind(index, rate * x) for kind in (special.iv, special.kv)]
        for x in (start, lower, upper)
    ]
    return at[0] @ np.linalg.solve(at[1:], np.eye(2)[side])


def test_the_area_of_geometric_brownian_motion_up_to_an_exit():
    area = oj.area(STOCK, jnp.square, 1.0, until=oj.Exit(0.6, 1.8))
    close(
        area.laplace([0.01, 3, 900], penalty=lambda x: x > 1),
        [bessel_transform(s, 1) for s in (0.01, 3, 900)],
        1e-8,
    )
    # Default in the structural model: the lower level is hit, and the area by then exceeds a limit.
    hit = (1.8**-1.56 - 1) / (1.8**-1.56 - 0.6**-1.56)
    close(
        area.sf(4.0, penalty=lambda x: x < 1), hit - talbot(lambda s: bessel_transform(s, 0) / s, 4.0), 1e-7
    )
    clocked = oj.TimeChanged(STOCK, jnp.square)
    close(
        oj.discounted_penalty(clocked, oj.Exit(0.6, 1.8), 1.0, discount=3),
        bessel_transform(3, 0) + bessel_transform(3, 1),
        1e-8,
    )


def test_only_some_moments_exist_with_a_power_tail():
    # The area under X² up to ruin is the passage time of a Bessel process, whose tail has index 2.5 here.
    area = oj.area(oj.GeometricBrownian(-2.0, 1.0), jnp.square, 2.0, until=oj.Ruin(1.0))
    # The first two are (x² - 1) / 3 and (x⁴ - 1) / 3 - 2 (x² - 1) / 9, from Cui's recursion (29).
    close(area.moments(3), [1, 13 / 3, np.inf], 1e-8)


def test_ends_that_can_and_cannot_be_reached():
    sinking = oj.GeometricBrownian(-0.5, 0.3)
    assert oj.probability(sinking, oj.Ruin(), 1.0) == 0
    close(oj.survival(sinking, oj.Ruin(), 1.0), 1, 1e-12)
    # A squared Bessel process of dimension d reaches 0 if d < 2, at the time x / (2 Gamma(1 - d / 2)).
    dimension = jnp.array([0.0, 1.0, 2.5])

    def bessel(d):
        return oj.discounted_penalty(
            oj.Diffusion(lambda x: d + 0 * x, lambda x: 2 * jnp.sqrt(x), lower=0),
            oj.Ruin(),
            1.0,
            discount=0.5,
        )

    close(jax.vmap(bessel)(dimension), [special.kv(1, 1), np.exp(-1), 0], 1e-8)
    genes = oj.Diffusion(lambda x: 2 * x * (1 - x), lambda x: jnp.sqrt(x * (1 - x)), lower=0, upper=1)
    close(oj.probability(genes, oj.Ruin(), 0.3), (np.exp(-1.2) - np.exp(-4)) / (1 - np.exp(-4)), 1e-8)


def test_proposition_4_of_cui():
    root = np.sqrt(0.7**2 + 2)
    process = oj.Diffusion(lambda x: 0.7 * x**2, jnp.abs, upper=0)
    close(oj.probability(process, oj.Bankruptcy(Power(1, 2)), -0.8), -np.expm1(-0.8 * (root - 0.7)), 1e-8)
    corrected = 1 - 1.4 / (root + 0.7) * np.exp(-0.8 * (root - 0.7))
    close(oj.probability(oj.Brownian(0.7, 1), oj.Bankruptcy(Constant(1)), -0.8), corrected, 1e-13)


REVERTING = oj.OrnsteinUhlenbeck(0.7, 0.5, 1.0)


def reverting(killing, source, start=0.3):
    return collocation(lambda x: 0.7 * (0.5 - x), 1, killing, source, [-9, -4, 0, 4, 10])(start)


def test_an_area_up_to_an_exponential_or_a_fixed_horizon():
    def depth(x):
        return np.maximum(-x, 0)

    close(
        oj.area_in_red(REVERTING, 0.3, horizon_rate=0.4).laplace(2),
        reverting(lambda x: 0.4 + 2 * depth(x), 0.4),
        1e-8,
    )
    close(
        oj.area_in_red(REVERTING, 0.3, horizon=3).laplace(2),
        talbot(lambda q: reverting(lambda x: q + 2 * depth(x), 1), 3),
        1e-7,
    )
    close(
        oj.area_in_red(REVERTING, 0.3, horizon=3).mean(), talbot(lambda q: reverting(q, depth) / q, 3), 1e-7
    )
    assert oj.area_in_red(REVERTING, 0.3).mean() == np.inf


def test_the_arcsine_law():
    time = oj.time_in_red(oj.Brownian(0, 1.3), 0, horizon=[0, 2])
    close(time.moments(3), [[0, 0, 0], [1, 1.5, 2.5]], 1e-8)
    close(time.laplace(1.5), [1, special.ive(0, 1.5)], 1e-8)
    with pytest.raises(NotImplementedError, match="horizon_rate"):
        time.cdf(1)


def test_a_mean_reverting_firm_far_from_ruin():
    starts = np.array([6.0, 300.0])
    time = oj.time_to(oj.OrnsteinUhlenbeck(1, 6, 1), oj.Ruin(), starts)
    truth = [
        np.sqrt(np.pi) * integrate.quad(lambda y: special.erfcx(y - 6), 0, x, points=[1, 5], epsrel=1e-12)[0]
        for x in starts
    ]
    close(time.mean(), truth, 1e-8)
    assert truth[0] > 1e14


def test_moments_up_to_an_exit_do_not_need_a_drift():
    for method in (oj.ClosedForm(), oj.Numerical()):
        time = oj.time_to(oj.Brownian([0, 1e-9, 3], 1), oj.Exit(-1, 1), 0, method=method)
        truth = [
            [
                (-1) ** n * mp.diff(lambda s, a=a: mp.cosh(a) / mp.cosh(mp.sqrt(a**2 + 2 * s)), 0, n).real
                for n in range(1, 7)
            ]
            for a in map(mp.mpf, (0, 1e-9, 3))
        ]
        close(time.moments(6), truth, 1e-8)


def test_gradients_in_parameters_levels_and_breaks():
    def value(v):
        stop = oj.Bankruptcy(
            oj.with_breaks(lambda x: jnp.where(x < v[4], 2.0, 0.3), [v[4]]), level=v[5], floor=v[6]
        )
        return oj.probability(oj.StochasticReturns(*v[:4]), stop, v[7])

    check_gradient(value, [1, 1.5, 0.2, 0.3, -1, 0.2, -4, 0.5])


def test_gradients_in_the_weights_of_a_network():
    network = eqx.nn.MLP("scalar", "scalar", 4, 1, jnp.tanh, jax.nn.softplus, key=jax.random.key(0))
    stop = oj.Bankruptcy(network)
    both = jax.jit(jax.value_and_grad(lambda stop: oj.discounted_penalty(REVERTING, stop, 0.3, discount=0.1)))
    value, gradient = both(stop)

    def truth(shift):
        moved = eqx.tree_at(lambda n: n.layers[0].weight, network, replace_fn=lambda w: w.at[2, 0].add(shift))

        def rate(x):
            return np.asarray(jax.vmap(moved)(x)) * (x < 0)

        return reverting(lambda x: 0.1 + rate(x), rate)

    close(value, truth(0), 1e-8)
    close(gradient.omega.function.layers[0].weight[2, 0], (truth(1e-4) - truth(-1e-4)) / 2e-4, 1e-6)


def test_collocation_is_of_order_ten():
    def error(cells):
        ends = np.linspace(1, 3, cells + 1)
        nodes = ends[None, :-1] + NODES[:, None] * 2 / cells
        parts = jax.jit(collocate)(0 * nodes, 1 - nodes, 0 * nodes, np.diff(ends))
        state = State.of(Relation(*special.airy(0.0)[:2] * np.array([1, -1]), Scaled.of(jnp.zeros(()))))
        for cell in range(cells):
            state = state.across(jax.tree.map(lambda x, cell=cell: x[cell], parts))
        value, slope = special.airy(-2.0)[:2]
        return abs(state.relation().v / state.u + slope / value)

    # The error changes sign on the way, so no single ratio gives the order.
    counts = np.array([1, 2, 3, 4, 6, 8])
    assert 9 < -np.polyfit(np.log(counts), np.log([error(count) for count in counts]), 1)[0] < 11.5


@pytest.mark.parametrize("tolerance", [1e-4, 1e-11])
def test_the_error_follows_the_tolerance(tolerance):
    stop = oj.Bankruptcy(oj.omega.Linear(0.7))
    result = oj.survival(oj.Brownian(1, 2), stop, [-12, -1, 2], method=oj.Numerical(tolerance=tolerance))
    close(result, [oracles.linear_survival(1, 2, mp.mpf(0.7), x) for x in (-12, -1, 2)], tolerance)


def test_the_quick_sweep_agrees_with_the_adaptive_one_or_gives_way():
    rate, power, start = oracles.grid([1e-9, 0.01, 1, 300], [0.5, 1, 2, 5], [-6, -0.5, 2])

    def answers(stop, start):
        return jnp.stack([ask(oj.Brownian(1, 2), stop, start) for ask in (oj.probability, oj.survival)])

    quick = jax.jit(lambda rate, power, start: answers(oj.Bankruptcy(Power(rate, power)), start))
    adaptive = answers(oj.Bankruptcy(Power(rate, power), floor=-1e3), start)
    close(np.array(list(map(quick, rate, power, start))).T, adaptive, 1e-8)


@pytest.mark.parametrize(
    ("process", "stop", "start", "message"),
    [
        (lambda: oj.Diffusion(jnp.zeros_like, jnp.abs), oj.Exit(-1, 2), 1, "volatility must be positive"),
        (lambda: oj.Diffusion(jnp.zeros_like, lambda x: x), oj.Exit(-1, 2), 1, "volatility must be positive"),
        (lambda: REVERTING, oj.Bankruptcy(lambda x: 1 + x), 1, "omega must be at least 0"),
        (lambda: STOCK, oj.Ruin(), -1, r"start must be inside the state space \(0, inf\)"),
    ],
)
def test_a_model_that_is_not_defined(process, stop, start, message):
    with pytest.raises(ValueError, match=message):
        oj.probability(process(), stop, start)


def test_an_end_that_is_barely_reached_or_not_at_all():
    def ruin(mean, volatility, start, discount):
        mean, volatility = np.array([mean]), np.array([volatility])
        process = oj.Diffusion(lambda x: mean - x, lambda x: volatility * jnp.sqrt(x), lower=0)
        return oj.discounted_penalty(process, oj.Ruin(), start, discount=discount)

    for mean in (0.35, 0.45, 0.499):
        truth = mp.hyperu(0.05, 2 * mean, 0.2) * mp.gamma(1.05 - 2 * mean) / mp.gamma(1 - 2 * mean)
        close(ruin(mean, 1.0, 0.1, 0.05), float(truth), 1e-8)
    assert ruin(0.5, 0.2, 10, 0) == 0


def test_levels_and_starts_that_are_orders_of_magnitude_apart():
    drift, level = np.array([0.025, 0.021]), np.array([1e9, 1.0])
    close(oj.required_capital(oj.GeometricBrownian(drift, 0.2), oj.Ruin(level), 0.01), [1e17, 1e40], 1e-6)


def test_ruin_that_is_certain_but_takes_almost_for_ever():
    assert oj.probability(oj.OrnsteinUhlenbeck(1, 5, 0.05), oj.Ruin(), 1) == 1
