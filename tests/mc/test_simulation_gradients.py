"""Derivatives of simulations against those of the deterministic engines."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import close, mean_of, within_errors

import omega_jax as oj
from omega_jax import Bankruptcy, Brownian, CompoundPoisson, Ruin, sizes
from omega_jax.engines.simulation import brownian
from omega_jax.omega import Constant, Linear, Piecewise

KEY, SURPLUS, UNIT = jax.random.key(3), Brownian(1.0, 2.0), sizes.Exponential(1.0)
POINT = np.array([0.3, 1.2, 0.5, -0.4, 0.1, -2.0, -1.0])


def stepped(v):
    return (
        Brownian(v[0], v[1]),
        Bankruptcy(Piecewise(v[6:], jnp.stack([2.0, v[2]])), level=v[4], floor=v[5]),
        v[3],
    )


def differences(question, point):
    shifts = np.diag(1e-4 * np.maximum(np.abs(point), 1))
    return np.array([(question(point + h) - question(point - h)) / (2 * h.sum()) for h in shifts])


def check_over_many_keys(paths=2048):
    slopes = oj.mc.grad(lambda v, key: oj.mc.probability(*stepped(v), key=key, paths=paths))
    value, stderr = jax.vmap(slopes, (None, 0))(POINT, jax.random.split(KEY, 64))
    truth = differences(lambda v: oj.probability(*stepped(v)), POINT)
    within_errors(mean_of(value.T), truth)
    within_errors(mean_of(((value - truth[None]) / stderr).T ** 2), 1)


def test_there_is_no_bias_and_the_standard_error_is_true():
    check_over_many_keys()


def test_that_check_catches_an_estimator_which_forgets_that_levels_move(monkeypatch):
    monkeypatch.setattr(brownian, "carried", lambda points, marks: (points, 0.0))
    # Another number of paths, so that the honest estimator is not served from the cache.
    with pytest.raises(AssertionError, match="is not"):
        check_over_many_keys(paths=4096)


def cramer(v, claims=sizes.Exponential, **others):
    return CompoundPoisson(v[0], v[1], claims(v[2]), **others)


# Each is a question, its arguments and its settings as functions of some numbers, and those numbers.
CASES = {
    "ruin": (
        "probability",
        lambda v: (Brownian(v[0], v[1]), Ruin(v[2]), v[3]),
        {"horizon": 2.0},
        [1, 2, 0.5, 3],
    ),
    "claims": ("probability", lambda v: (cramer(v), Ruin(v[4]), v[3]), {}, [1.5, 1, 1, 2, 0.3]),
    "geometric": (
        "probability",
        lambda v: (oj.GeometricBrownian(*v[:2]), Ruin(v[2]), v[3]),
        {},
        [0.3, 0.5, 1, 2],
    ),
    "penalty": (
        "discounted_penalty",
        lambda v: (
            Brownian(v[0], v[1]),
            Bankruptcy(Constant(v[2]), level=v[4], baseline=v[5], floor=v[6]),
            v[3],
        ),
        {"discount": 0.1, "penalty": lambda x: x < -1},
        [1, 2, 0.5, 1, 0.2, 0.01, -2],
    ),
    "reversion": (
        "discounted_penalty",
        lambda v: (oj.OrnsteinUhlenbeck(*v[:3]), oj.Exit(v[4], v[5]), v[3]),
        {"discount": 0.3, "penalty": jnp.sqrt},
        [0.7, 1.8, 1, 2, 1, 3.5],
    ),
    "drawdown": (
        "discounted_penalty",
        lambda v: (Brownian(v[0], v[1]), oj.Drawdown(v[3]), v[2]),
        {"discount": 0.3, "penalty": jnp.tanh},
        [0.4, 1, 0.5, 1],
    ),
    "tax": (
        "discounted_penalty",
        lambda v: (oj.GeometricBrownian(v[0], v[1]), oj.TaxedRuin(v[3], 1.0), v[2]),
        {"discount": 0.3},
        [0.3, 0.5, 2, 0.4],
    ),
    "barrier": (
        "dividends",
        lambda v: (Brownian(v[0], v[1]), Ruin(), v[2], oj.Barrier(v[3])),
        {"discount": 0.5},
        [0.4, 1, 1.5, 2.5],
    ),
    "barrier with claims": (
        "dividends",
        lambda v: (cramer(v), Ruin(), v[3], oj.Barrier(v[4])),
        {"discount": 0.3},
        [2, 1, 1, 1, 2],
    ),
    "start on a barrier": (
        "dividends",
        lambda v: (cramer(v), Ruin(), 2.0, oj.Barrier(v[3])),
        {"discount": 0.2},
        [1.5, 1, 1, 2],
    ),
    "layers": (
        "probability",
        lambda v: (
            CompoundPoisson(oj.premiums.Layered(v[4:5], v[np.array([0, 5])]), v[1], sizes.Exponential(v[2])),
            Ruin(),
            v[3],
        ),
        {},
        [1.2, 1, 1, 6, 3, 2],
    ),
    "threshold": (
        "dividends",
        lambda v: (cramer(v), Ruin(), v[3], oj.Threshold(v[4], v[5])),
        {"discount": 0.3},
        [2, 1, 1, 1, 2, 0.7],
    ),
    "two-sided": (
        "probability",
        lambda v: (cramer(v, gain_rate=v[4], gains=sizes.Exponential(v[5]), volatility=v[6]), Ruin(), v[3]),
        {},
        [1.2, 1, 1, 2, 0.5, 0.6, 0.7],
    ),
    "interest": (
        "discounted_penalty",
        lambda v: (
            CompoundPoisson(oj.premiums.WithInterest(v[0], v[5], 0.2), v[1], sizes.Pareto(v[4], v[2])),
            Bankruptcy(Linear(v[6])),
            v[3],
        ),
        {"discount": 0.3, "penalty": jnp.tanh},
        [1.5, 1, 0.6, 1, 2.5, 0.1, 1],
    ),
    "heavy tail": (
        "probability",
        lambda v: (cramer(v, lambda scale: sizes.Lomax(v[4], scale)), Ruin(), v[3]),
        {},
        [1.5, 1, 2.5, 50, 3.5],
    ),
    "fatal claim": (
        "discounted_cost",
        lambda v: (cramer(v), Ruin(), v[3]),
        {"discount": 0.3, "per_jump": lambda before, after: (after < 0) * before},
        [1.5, 1, 1, 1],
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_gradients(case):
    name, arguments, settings, point = CASES[case]
    point = np.array(point, float)
    slopes = oj.mc.grad(lambda v: getattr(oj.mc, name)(*arguments(v), **settings, key=KEY, paths=2**15))(
        point
    )
    truth = differences(lambda v: getattr(oj, name)(*arguments(jnp.asarray(v)), **settings), point)
    within_errors(slopes, truth)
    assert slopes.stderr.min() < 0.03 * np.abs(truth).max()


def test_jax_grad_at_a_rate_and_a_start_of_zero_keeps_the_value():
    def estimate(rate, start):
        return oj.mc.probability(SURPLUS, Bankruptcy(Constant(rate)), start, key=KEY, paths=2**14)

    both = jax.jit(jax.value_and_grad(lambda *point: estimate(*point).value, (0, 1)))
    # At a rate of 0 the slope is the mean time in the red. Its standard error here is under 1%.
    close(both(0.0, 0.0)[1][0], 2, 0.04)
    close(both(0.5, 0.0)[0], estimate(0.5, 0.0).value, 1e-12)


def test_a_slope_that_the_paths_cannot_show_is_not_zero():
    def value(start):
        return oj.mc.probability(SURPLUS, Bankruptcy(Constant(1), floor=-1), start, key=KEY, paths=64).value

    assert np.isnan([jax.grad(value)(start) for start in (-1.0, -1 + 1e-5)]).all()


def probability(process, stop=Ruin(), **settings):  # noqa: B008
    return oj.mc.probability(process, stop, 1, **settings, key=KEY, paths=64).value


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: probability(SURPLUS, horizon=x), "in its horizon"),
        (jax.grad(lambda x: probability(Brownian(x, 1))), "first derivatives only"),
        (lambda x: oj.mc.outcomes(Brownian(x, 1), Ruin(), 1, key=KEY, paths=1).time[0], "single paths"),
        (lambda x: probability(CompoundPoisson(x, 1, sizes.Empirical([1]))), "no density"),
        (lambda x: probability(SURPLUS, Bankruptcy(lambda y: y**2 > x)), "with_breaks"),
        (lambda x: sizes.Gamma(x, 1).sample(KEY, 1)[0], "draws of a size"),
    ],
)
def test_what_cannot_be_differentiated_says_so(function, message):
    with pytest.raises(NotImplementedError, match=message):
        jax.eval_shape(jax.grad(function), 2.0)


FAMILIES = {
    "brownian": lambda x: probability(Brownian(x, 1), Bankruptcy(Linear(x))),
    "diffusion": lambda x: probability(oj.OrnsteinUhlenbeck(x, 0, 1), oj.Drawdown(1), horizon=1),
    "claims": lambda x: probability(CompoundPoisson(x, 1, sizes.LogNormal(0, 1))),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_values_and_gradients_lower_for_cuda_with_no_callback(family):
    exported = jax.export.export(jax.jit(jax.value_and_grad(FAMILIES[family])), platforms=["cuda"])(2.0)
    assert exported.platforms == ("cuda",)
    assert "stablehlo.custom_call" not in exported.mlir_module()
