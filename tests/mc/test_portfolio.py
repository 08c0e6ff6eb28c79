"""The loss on a portfolio, against single probabilities, the series for two firms, and a plain count."""

import jax
import numpy as np
import pytest
from oracles import close, within_errors
from scipy import special

import omega_jax as oj

KEY = jax.random.key(0)
STARTS, EXPOSURES = np.array([1.5, 2.0]), np.array([1.0, 2.0])
pytestmark = pytest.mark.usefixtures("optimised")


def both_fail(starts, correlation):
    """Two standard Brownian motions within a unit of time: the series of Iyengar (1985) and Zhou (2001)."""
    wedge = np.arccos(-correlation)
    across, up = (starts[0] - correlation * starts[1]) / np.sqrt(1 - correlation**2), starts[1]
    radius, odd = np.hypot(across, up), np.arange(1, 200, 2)
    bessels = sum(special.ive((odd * np.pi / wedge + side) / 2, radius**2 / 4) for side in (-1, 1))
    neither = (
        2
        * radius
        / np.sqrt(2 * np.pi)
        * (np.sin(odd * np.pi * np.arctan2(up, across) / wedge) / odd)
        @ bessels
    )
    return 2 * special.ndtr(-starts).sum() - 1 + neither


def tail_of_pair(starts, correlation, exposures, chance):
    """Each firm's part of the expected shortfall, for a tail that ends among the failures of the second alone."""
    both = both_fail(starts, correlation)
    assert both < chance < 2 * special.ndtr(-starts[1])
    return exposures * [both / chance, 1.0]


def pair(starts=STARTS, correlation=0.4, exposure=EXPOSURES, key=KEY, paths=2**15, **settings):
    return oj.mc.portfolio_loss(
        oj.Brownian(0.0, 1.0), oj.Ruin(), starts, exposure=exposure, correlation=correlation,
        horizon=1.0, key=key, paths=paths, **settings,
    )  # fmt: skip


@pytest.mark.parametrize("correlation", [0.0, 0.4, 0.9])
def test_two_firms_fail_together_as_the_series_says(correlation):
    loss = pair(correlation=correlation)
    singles = 2 * special.ndtr(-STARTS)
    within_errors(loss.sf([2.5, 1.5]), [both_fail(STARTS, correlation), singles[1]])
    within_errors(loss.mean(), EXPOSURES @ singles)
    assert loss.quantile([0.5, 0.9, 0.999]).value.tolist() == [0, 1, 3]
    shares = tail_of_pair(STARTS, correlation, EXPOSURES, 0.044)
    within_errors(loss.mean_above(0.956), shares.sum())
    within_errors(loss.contributions(0.956), shares)
    close(loss.contributions(0.956).value.sum(), loss.mean_above(0.956).value, 1e-12)


def test_the_standard_errors_are_honest():
    truths = [both_fail(STARTS, 0.4), tail_of_pair(STARTS, 0.4, EXPOSURES, 0.03).sum()]
    losses = [pair(key=jax.random.key(seed)) for seed in range(30)]
    values, errors = np.array([[[*x.sf(2.5)], [*x.mean_above(0.97)]] for x in losses]).T
    scores = (values - np.array(truths)[:, None]) / errors
    assert (np.abs(scores.std(axis=1) - 1) < 3 / np.sqrt(60)).all()
    assert (np.abs(scores.mean(axis=1)) < 3 / np.sqrt(30)).all()


def test_firms_that_all_but_move_together_fail_within_the_same_step():
    starts = np.array([0.5, 0.5])
    both = pair(starts, 0.999, steps=8).sf(2.5)
    within_errors(both, both_fail(starts, 0.999), 3)
    # Independent lows would leave a bias of 5%, which the standard error would then include.
    assert both.stderr < 0.01 * both.value


def test_the_bias_of_long_steps_is_in_the_error_or_is_stepped_away():
    """So high a rate ends a dip into the red in much less than one long step."""
    model = oj.Brownian(0.0, 1.0), oj.Bankruptcy(oj.omega.Constant(40.0))
    truth = oj.probability(*model, STARTS - 1, horizon=1.0).sum()
    settings = {"exposure": 1.0, "correlation": 0.2, "horizon": 1.0, "key": KEY, "paths": 2**15}
    few, chosen = (oj.mc.portfolio_loss(*model, STARTS - 1, steps=steps, **settings) for steps in (8, None))
    within_errors(few.mean(), truth, 2)
    within_errors(chosen.mean(), truth, 3)
    assert abs(few.mean().value - truth) > 4 * chosen.mean().stderr


def test_gradients_of_the_tail():
    def shortfall(point):
        return tail_of_pair(point[:2], point[2], point[3:], 0.03).sum()

    point = np.array([*STARTS, 0.4, *EXPOSURES])
    truth = [(shortfall(point + h) - shortfall(point - h)) / 2e-6 for h in 1e-6 * np.eye(5)]
    slopes = oj.mc.grad(lambda x: pair(x[:2], x[2], x[3:], steps=16).mean_above(0.97))(point)
    within_errors(slopes, truth)
    assert (slopes.stderr < 0.1 * np.abs(truth).max()).all()


def test_firms_with_their_own_parameters_and_factors_have_their_single_probabilities():
    """The rate leaps at the level, so a derivative along the paths would miss most of the slope."""
    random = np.random.default_rng(0)
    starts, shares = random.uniform(0.0, 1.0, (2, 20))
    loadings = random.uniform(-0.5, 0.7, (20, 2))
    stop = oj.Bankruptcy(oj.omega.Constant(3.0), baseline=0.01)

    def expected(volatility):
        return oj.mc.portfolio_loss(
            oj.OrnsteinUhlenbeck(0.3, 0.5, volatility * (0.5 + shares)), stop, starts, exposure=2.0,
            loss_given_default=shares, correlation=loadings, horizon=2.0, key=KEY, paths=4096, steps=32,
        ).mean()  # fmt: skip

    def exact(volatility):
        process = oj.OrnsteinUhlenbeck(0.3, 0.5, volatility * (0.5 + shares))
        return 2 * shares @ oj.probability(process, stop, starts, horizon=2.0)

    estimate, slope = jax.jvp(expected, (0.5,), (1.0,))
    within_errors(estimate, exact(0.5))
    within_errors((slope.value, np.linalg.norm(slope._errors)), (exact(0.501) - exact(0.499)) / 0.002)


def test_firms_may_jump():
    process = oj.CompoundPoisson(0.3, np.array([0.5, 2.0]), oj.sizes.Exponential(0.6), volatility=0.4)
    loss = oj.mc.portfolio_loss(
        process, oj.Ruin(), STARTS, exposure=EXPOSURES, correlation=0.3, horizon=1.0, key=KEY, paths=2**15
    )
    singles = [
        oj.probability(
            oj.CompoundPoisson(0.3, rate, oj.sizes.Exponential(0.6), volatility=0.4),
            oj.Ruin(),
            x,
            horizon=1.0,
        )
        for rate, x in zip([0.5, 2.0], STARTS)
    ]
    within_errors(loss.mean(), EXPOSURES @ np.array(singles))


def test_a_portfolio_lowers_for_cuda():
    exported = jax.export.export(jax.jit(lambda x: pair(x).mean_above(0.99).value), platforms=["cuda"])(
        STARTS
    )
    assert "custom_call" not in exported.mlir_module()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pair(correlation=-0.2), "correlation must be from 0 to 1"),
        (lambda: pair(correlation=[[1.0, 0.4], [0.4, 1.0]]), "give its Cholesky factor"),
        (lambda: pair(correlation=[0.1, 0.2]), "matrix of loadings"),
        (lambda: pair(exposure=[1.0, 2.0, 3.0]), "must broadcast"),
        (lambda: pair(exposure=-EXPOSURES), "exposure must be finite and at least 0"),
        (lambda: pair(loss_given_default=45.0), "share from 0 to 1"),
        (lambda: pair().quantile(99.9), "strictly between 0 and 1"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_stop_that_the_engine_does_not_know_is_refused():
    with pytest.raises(NotImplementedError, match="follows the maximum"):
        oj.mc.portfolio_loss(
            oj.Brownian(0, 1),
            oj.Drawdown(1),
            STARTS,
            exposure=1,
            correlation=0.1,
            horizon=1,
            key=KEY,
            paths=256,
        )
