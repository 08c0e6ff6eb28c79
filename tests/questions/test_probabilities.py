"""Probabilities and capital for Brownian motion, by closed form and by solver."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import oracles
import pytest
from oracles import check_gradient, close, collocation, grid, talbot

import omega_jax as oj
from omega_jax.omega import Constant, Exponential, Linear, Piecewise, Power

ENGINES = pytest.mark.parametrize(
    ("method", "rtol"), [(oj.ClosedForm(), 1e-11), (oj.Numerical(), 1e-8)], ids=["closed", "solver"]
)
SURPLUS = oj.Brownian(1.0, 2.0)
EXTREMES = grid([1e-4, 1, 30], [0.5, 2], [1e-12, 1e-3, 1, 1e10], [-3, -1e-3, 0, 0.7])


@ENGINES
def test_constant_rate(method, rtol):
    drift, volatility, rate, start = EXTREMES
    model = oj.Brownian(drift, volatility), oj.Bankruptcy(Constant(rate))
    with mp.workdps(400):
        truth = [oracles.constant_penalty(*case) for case in EXTREMES.T]
        close(oj.probability(*model, start, method=method), truth, rtol)
        close(
            oj.survival(*model, start, method=method), [1 - x if 1 - x > 1e-307 else 0 for x in truth], rtol
        )


@ENGINES
def test_linear_rate(method, rtol):
    drift, volatility, rate, start = EXTREMES
    model = oj.Brownian(drift, volatility), oj.Bankruptcy(Linear(rate))
    with mp.workdps(200):
        truth = [oracles.linear_survival(*map(mp.mpf, case)) for case in EXTREMES.T]
        close(oj.probability(*model, start, method=method), [1 - x for x in truth], rtol)
        close(oj.survival(*model, start, method=method), truth, rtol)


@ENGINES
def test_bands_with_a_level_and_a_floor(method, rtol):
    stop = oj.Bankruptcy(Piecewise([-2, -0.5], [3, 0, 0.7]), level=1, floor=-2.5)
    starts = np.array([-4, -2.5, -2, -1, 0, 0.5, 0.9, 1, 6])

    def rate(x):
        return 3 * (x < -1) + 0.7 * ((x > 0.5) & (x < 1))

    truth = collocation(1, 2, rate, rate, [-2.5, -1, 0.5, 1, 20, 80], (1, 0))
    close(oj.probability(SURPLUS, stop, starts, method=method), truth(np.maximum(starts, -2.5)), rtol)


def test_hundreds_of_wide_bands_do_not_overflow():
    stop = oj.Bankruptcy(Piecewise(-50.0 * np.arange(300, 0, -1), np.full(301, 1e4)))
    close(oj.survival(SURPLUS, stop, -2.0), oj.survival(SURPLUS, oj.Bankruptcy(Constant(1e4)), -2.0), 1e-12)


@ENGINES
def test_without_a_positive_drift_bankruptcy_is_certain(method, rtol):
    for shape in (Constant, Linear):
        model = oj.Brownian([0, -1e-6, -3], 2), oj.Bankruptcy(shape([[1e-9], [5]]))
        assert (oj.probability(*model, 4.0, method=method) == 1).all()
        assert (oj.survival(*model, 4.0, method=method) == 0).all()


@ENGINES
def test_a_rate_of_zero_never_stops(method, rtol):
    for shape in (Constant, Linear):
        model = oj.Brownian([1, 0, -1], 2), oj.Bankruptcy(shape([[0], [0]]))
        assert (oj.probability(*model, -1.0, method=method) == 0).all()
        close(oj.survival(*model, -1.0, method=method), 1, 1e-14)


@ENGINES
def test_a_firm_can_sink_past_a_band_of_danger(method, rtol):
    def rate(x):
        return 0.8 * ((x > -1) & (x < 0))

    truth = collocation(-1, 2, rate, rate, [-80, -20, -1, 0, 1], (0, 0), top_slope=True)
    starts = [-3, -0.5, 1]
    close(
        oj.probability(oj.Brownian(-1, 2), oj.Bankruptcy(Piecewise([-1], [0, 0.8])), starts, method=method),
        truth(starts),
        rtol,
    )


def test_a_baseline_makes_bankruptcy_certain():
    for shape in (Constant(1), Linear(1)):
        assert oj.probability(SURPLUS, oj.Bankruptcy(shape, baseline=1e-9), 50.0) == 1


SHAPES = {
    "root": (Power(0.7, 0.5), lambda x: 0.7 * np.abs(x) ** 0.5, -np.geomspace(2, 1e-9, 14)),
    "exponential": (Exponential(0.3, 0.7), lambda x: 0.3 * np.exp(-0.7 * x), [-5]),
    "undeclared jump": (
        lambda x: jnp.where(x**2 > 1.234**2, 4.0, 0.2),
        lambda x: np.where(x < -1.234, 4, 0.2),
        [-1.234],
    ),
    "undeclared kink": (lambda x: jnp.maximum(-x - 0.77, 0), lambda x: np.maximum(-x - 0.77, 0), [-0.77]),
}


@pytest.mark.parametrize("name", SHAPES)
def test_other_shapes(name):
    omega, precise, edges = SHAPES[name]

    def rate(x):
        return np.where(x < 0, precise(x), 0)

    starts = [-2.0, -0.3, 0.0, 3.0]
    truth = collocation(1, 2, rate, rate, [-30, -18, -10, *edges, 0, 20, 80], (1, 0))
    close(oj.probability(SURPLUS, oj.Bankruptcy(omega), starts), truth(starts), 1e-8)


@ENGINES
def test_ruin_within_a_horizon_is_accurate_in_both_tails(method, rtol):
    cases = np.array(
        [
            (1, 2, 1, 10),
            (1, 2, 8, 0.1),
            (0, 1, 1e-3, 1e4),
            (-2, 1, 1, 60),
            (-20, 1, 20, 1.1),
            (3, 1, 9, 50),
            (-1, 1, 30, 2),
        ]
    ).T
    drift, volatility, start, horizon = cases
    with mp.workdps(300):
        failed, survived = zip(*(oracles.ruin_by(*map(mp.mpf, case)) for case in cases.T))
    model = oj.Brownian(drift, volatility), oj.Ruin()
    close(oj.probability(*model, start, horizon=horizon, method=method), failed, 1e-7)
    close(oj.survival(*model, start, horizon=horizon, method=method), survived, 1e-7)


def test_horizons_broadcast_from_zero_to_infinity():
    stop, starts = oj.Bankruptcy(Constant(0.5), baseline=0.0), np.array([[-1.0], [2.0]])
    result = oj.probability(SURPLUS, stop, starts, horizon=[0, 1e-6, 3, np.inf])
    for row, (start,) in zip(result, starts):
        middle = mp.invertlaplace(lambda s, x=start: oracles.constant_penalty(1, 2, 0.5, x, s) / s, 3)
        close(
            row,
            [0, -np.expm1(-0.5e-6) * (start < 0), middle, oracles.constant_penalty(1, 2, 0.5, start)],
            1e-8,
        )


def test_a_curve_of_starts_with_a_horizon_and_a_baseline():
    starts = np.linspace(-4, 9, 14)

    def transform(s):
        def rate(x):
            return 0.02 + 0.5 * np.maximum(-x, 0)

        return collocation(1, 2, lambda x: s + rate(x), lambda x: rate(x) / s, [-30, -15, -5, 0, 5, 15, 30])(
            starts
        )

    result = oj.probability(SURPLUS, oj.Bankruptcy(Linear(0.5), baseline=0.02), starts, horizon=2)
    close(result, talbot(transform, 2.0), 1e-8)


def test_a_curve_of_starts_down_to_tiny_probabilities():
    far = oj.probability(SURPLUS, oj.Bankruptcy(Linear(0.5)), np.linspace(0, 65, 14), horizon=2)
    assert 0 < far[-1] < float(oracles.ruin_by(1, 2, 65, 2)[0]) < 1e-100
    assert (np.diff(far) < 0).all()


GRADIENTS = {
    "constant": lambda v: oj.probability(
        oj.Brownian(v[0], v[1]), oj.Bankruptcy(Constant(v[2]), level=v[3]), v[4]
    ),
    "linear": lambda v: oj.survival(oj.Brownian(v[0], v[1]), oj.Bankruptcy(Linear(v[2]), level=v[3]), v[4]),
    "bands": lambda v: oj.probability(
        oj.Brownian(v[0], v[1]), oj.Bankruptcy(Piecewise([-v[3]], [v[2], 0.1]), floor=-3 * v[0]), v[4]
    ),
    "solver": lambda v: oj.probability(
        oj.Brownian(v[0], v[1]), oj.Bankruptcy(Power(v[2], v[1]), level=v[3], floor=-3 * v[0]), v[4]
    ),
    "horizon": lambda v: oj.probability(
        oj.Brownian(v[0], v[1]), oj.Bankruptcy(Constant(v[2]), baseline=v[3]), v[4], horizon=3 * v[0]
    ),
    "capital": lambda v: oj.required_capital(
        oj.Brownian(v[0], v[1]), oj.Bankruptcy(Linear(v[2]), level=v[4]), v[3]
    ),
}


@pytest.mark.parametrize("name", GRADIENTS)
def test_gradients(name):
    check_gradient(GRADIENTS[name], [0.8, 1.7, 0.6, 0.3, -0.4])


@ENGINES
def test_gradients_at_a_start_of_zero_and_a_rate_of_zero(method, rtol):
    for shape, mean in ((Constant, 2), (Linear, 4)):
        gradient = jax.jit(
            jax.grad(
                lambda v, shape=shape: oj.probability(
                    SURPLUS, oj.Bankruptcy(shape(v[0])), v[1], method=method
                )
            )
        )
        close(gradient(jnp.zeros(2))[0], mean, 10 * rtol)
        at_level = oj.probability(SURPLUS, oj.Bankruptcy(shape(0.5)), 0.0)
        close(gradient(jnp.array([0.5, 0.0]))[1], -0.5 * at_level, 10 * rtol)


def test_the_slope_of_ruin_at_its_level():
    close(jax.grad(oj.probability, argnums=2)(SURPLUS, oj.Ruin(), 0.0), -0.5, 1e-14)


@ENGINES
def test_hessian(method, rtol):
    hessian = jax.jit(
        jax.hessian(
            lambda v: oj.probability(oj.Brownian(v[0], 2), oj.Bankruptcy(Constant(v[1])), -1, method=method)
        )
    )
    orders = [[(2, 0), (1, 1)], [(1, 1), (0, 2)]]
    truth = [
        [mp.diff(lambda a, b: oracles.constant_penalty(a, 2, b, -1), (1, 0.5), n) for n in row]
        for row in orders
    ]
    close(hessian(jnp.array([1.0, 0.5])), truth, 100 * rtol)


def test_required_capital():
    stop, targets = oj.Bankruptcy(Linear(0.5)), np.array([1e-200, 1e-3, 0.5, 0.999])
    capital = oj.required_capital(SURPLUS, stop, targets)
    close(oj.probability(SURPLUS, stop, capital), targets, 1e-11)
    assert capital[-1] < 0
    assert oj.required_capital(oj.Brownian(-1, 2), stop, targets).tolist() == [np.inf] * 4
    assert oj.required_capital(SURPLUS, oj.Bankruptcy(Linear(0)), targets).tolist() == [-np.inf] * 4


def test_required_capital_within_a_horizon():
    capital = oj.required_capital(oj.Brownian(-1, 2), oj.Ruin(), 0.005, horizon=[1, 50])
    close([float(oracles.ruin_by(-1, 2, float(x), t)[0]) for x, t in zip(capital, (1, 50))], 0.005, 1e-7)


@pytest.mark.parametrize(("money", "time"), [(1e9, 1), (1e-9, 1), (1, 1e9), (1e9, 1e-9)])
def test_units_do_not_matter(money, time):
    def answers(money, time):
        process = oj.Brownian(money / time, 2 * money / time**0.5)
        constant, power = oj.Bankruptcy(Constant(0.5 / time)), oj.Bankruptcy(Power(0.5 / time / money**2, 2))
        return [
            oj.probability(process, power, -money),
            oj.probability(process, constant, money, horizon=3 * time),
            oj.required_capital(process, constant, 0.01) / money,
            oj.area_in_red(process, money).cdf(2 * money * time),
        ]

    close(answers(money, time), answers(1, 1), 1e-8)


def test_the_gradient_of_a_probability_close_to_one():
    stop, starts = oj.Bankruptcy(Linear(0.5)), np.array([1.0, 80.0])
    slopes = jax.grad(lambda x: oj.survival(SURPLUS, stop, x).sum())(starts)
    close(slopes, oj.probability(SURPLUS, stop, starts) / 2, 1e-12)


def test_steep_exponential_rates():
    drift, rate, steepness = grid([1e-8, 1.1], [1e-12, 1e-4, 1e10], [0.7, 9.1])
    order, argument = drift / 2 / steepness, np.sqrt(2 * rate) / steepness
    ratios = [float(mp.besselk(n - 1, z) / mp.besselk(n, z)) for n, z in zip(order, argument)]
    slope = steepness * argument / 2 * ratios
    for *parameters, truth in zip(drift, rate, steepness, drift / (2 * slope + drift)):
        model = oj.Brownian(parameters[0], 2), oj.Bankruptcy(Exponential(*parameters[1:]))
        close(oj.survival(*model, 0), truth, 1e-8)
    assert oj.survival(oj.Brownian(1.1, 2), oj.Bankruptcy(Exponential(1e-4, 9.1)), -100) == 0


def test_with_no_horizon_a_baseline_has_no_slope():
    stop = oj.Bankruptcy(oj.omega.Constant(0.5), baseline=[0, 0.1])
    slopes = jax.grad(lambda stop: oj.probability(oj.Brownian(1, 2), stop, 1).sum())(stop)
    assert slopes.baseline.tolist() == [0, 0]
