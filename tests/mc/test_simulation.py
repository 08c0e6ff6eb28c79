"""Simulation of Brownian motion. Tolerances are in standard errors."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from oracles import close, mean_of, within_errors
from scipy import stats

import omega_jax as oj
from omega_jax.engines.simulation.draws import Variates
from omega_jax.numerics.source import Source
from omega_jax.omega import Constant, Exponential, Linear, Piecewise

KEY, SURPLUS = jax.random.key(0), oj.Brownian(1.0, 2.0)
STOPS = {
    "ruin": oj.Ruin(-0.5),
    "constant": oj.Bankruptcy(Constant(0.5), level=0.5, floor=-2.5),
    "huge": oj.Bankruptcy(Constant(1e10), floor=-2.5),
    "linear": oj.Bankruptcy(Linear(0.5)),
    "steep": oj.Bankruptcy(Exponential(0.05, 3)),
    "band": oj.Bankruptcy(Piecewise([-1.5, -1], [0, 4, 0.1])),
    "hump": oj.Bankruptcy(lambda x: 2 * jnp.exp(-((x + 1) ** 2))),
}


@pytest.mark.parametrize("name", STOPS)
def test_estimates_and_outcomes_agree_with_the_formulas(name):
    process, stop, starts = oj.Brownian([[1], [0], [-0.5]], 2), STOPS[name], np.array([-2.0, 1.0])
    truth = oj.probability(process, stop, starts)
    within_errors(oj.mc.probability(process, stop, starts, key=KEY, paths=40_000), truth)
    within_errors(mean_of(oj.mc.outcomes(process, stop, starts, key=KEY, paths=16_000).stopped), truth)


@pytest.mark.parametrize("name", ["ruin", "constant"])
def test_horizons(name):
    process, horizons = oj.Brownian([[1], [-0.5]], 2), np.array([0.0, 0.3, 5.0])
    truth = oj.probability(process, STOPS[name], 1, horizon=horizons)
    within_errors(oj.mc.probability(process, STOPS[name], 1, horizon=horizons, key=KEY, paths=40_000), truth)
    ends = jax.device_get(oj.mc.outcomes(process, STOPS[name], 1, horizon=horizons, key=KEY, paths=16_000))
    within_errors(mean_of(ends.stopped), truth)
    assert (np.where(ends.stopped, ends.time <= horizons[:, None], ends.time == horizons[:, None])).all()
    # Optional stopping ties the surplus to the time, for stopped paths and others.
    within_errors(mean_of(ends.surplus - np.asarray(process.drift)[..., None] * ends.time), 1)


def test_the_standard_error_is_true_and_there_is_no_bias():
    value, stderr = oj.mc.probability(SURPLUS, STOPS["linear"], np.ones(400), horizon=10, key=KEY, paths=4000)
    within_errors(mean_of(value), 0.19663893)
    within_errors(mean_of(((value - 0.19663893) / stderr) ** 2), 1)


@pytest.mark.parametrize("paths", [3, 30, 1000])
def test_intervals_cover_where_the_part_left_to_chance_is_rare(paths):
    runs, drifts, horizons = 1000, np.array([1.0, 1.0, -1.0]), np.array([20.0, 0.1, 20.0])
    process = oj.Brownian(drifts[:, None], 1)
    for stop in (oj.Ruin(), STOPS["constant"]):
        truth = oj.probability(process, stop, 2, horizon=horizons[:, None])
        value, stderr = oj.mc.probability(
            process, stop, np.full(runs, 2), horizon=horizons[:, None], key=KEY, paths=paths
        )
        covered = np.mean(np.abs(value - truth) <= 1.96 * stderr + 1e-9 * truth, axis=1)
        assert (covered > 0.95 - 4 * np.sqrt(0.95 * 0.05 / runs)).all(), covered


def test_what_is_certain_has_no_error_and_what_no_path_was_paid_has_no_bound():
    stop = oj.Bankruptcy(Constant(0.5), baseline=0.1, floor=-2.5)
    certain = oj.mc.probability(SURPLUS, stop, [-3, 1, 1], horizon=[1, 0, np.inf], key=KEY, paths=100)
    close(list(certain), [[1, 0, 1], [0, 0, 0]], 0)
    unseen = oj.mc.discounted_penalty(SURPLUS, oj.Ruin(), 50, penalty=jnp.cos, key=KEY, paths=100)
    assert tuple(unseen) == (0, np.inf)


def test_tiny_probabilities():
    stop = oj.Bankruptcy(Linear([1e-12, 0.5]))
    estimate = oj.mc.probability(SURPLUS, stop, [0, 900], key=KEY, paths=100_000)
    truth = oj.probability(SURPLUS, stop, [0, 900])
    within_errors((estimate.value / truth, estimate.stderr / truth), 1)
    assert (estimate.stderr < 0.02 * estimate.value).all()


def test_a_baseline():
    stop = oj.Bankruptcy(Constant(0.5), baseline=0.1)
    estimate = oj.mc.probability(SURPLUS, stop, 1, horizon=[3, np.inf], key=KEY, paths=40_000)
    within_errors(estimate, oj.probability(SURPLUS, stop, 1, horizon=[3, np.inf]))
    settings = {"discount": 0.05, "penalty": jnp.cos}
    estimate = oj.mc.discounted_penalty(SURPLUS, stop, 1, **settings, key=KEY, paths=200_000)
    within_errors(estimate, oj.discounted_penalty(SURPLUS, stop, 1, **settings))


def test_trajectories_miss_no_ruin_between_times():
    times = np.array([0, 0.5, 4])
    paths = oj.mc.trajectories(SURPLUS, oj.Ruin(), 1, times, key=KEY, paths=50_000)
    assert (paths.surplus[:, 0] == 1).all()
    within_errors(
        mean_of(np.isnan(paths.surplus[:, 1:]).T), [float(oracles.ruin_by(1, 2, 1, t)[0]) for t in times[1:]]
    )
    assert (np.isnan(paths.surplus[:, -1]) == paths.outcomes.stopped).all()
    free = oj.mc.trajectories(SURPLUS, oj.Ruin(-1e3), 1, times, key=KEY, paths=50_000)
    assert stats.kstest(np.diff(free.surplus)[:, 1], stats.norm(3.5, 2 * 3.5**0.5).cdf).pvalue > 1e-3


def test_a_panel_records_failures_in_the_right_period():
    panel = oj.mc.panel(SURPLUS, oj.Ruin(), 1, firms=20_000, periods=4, period=0.5, key=KEY, exact_times=True)
    assert (panel.firms, panel.time.max()) == (20_000, 1.5)
    assert ((panel.failure_time <= panel.time + 0.5) == panel.bankrupt).all()
    within_errors(mean_of(panel.bankrupt[panel.is_last]), float(oracles.ruin_by(1, 2, 1, 2)[0]))
    own = oj.mc.panel(SURPLUS, oj.Ruin(), [1, 2, 3], periods=1, key=KEY)
    assert own.surplus.tolist() == [1, 2, 3]


def test_random_variates():
    columns = np.array(Variates(1, 2, 2).draw(Source.lanes(KEY, 200_000), jnp.asarray(3)))
    for column, law in zip(columns, [stats.expon, stats.norm, stats.norm, stats.uniform, stats.uniform]):
        assert stats.kstest(column, law.cdf).pvalue > 1e-3
    both = np.concatenate([columns[:, 1:], columns[:, :-1]])
    assert np.abs(np.corrcoef(both) - np.eye(10)).max() < 4 / 200_000**0.5


@pytest.mark.parametrize("key", [jax.random.PRNGKey(1), jax.random.key(1, impl="rbg")], ids=["raw", "rbg"])
def test_any_key_will_do_and_repeats_itself(key):
    first, second = (
        oj.mc.probability(SURPLUS, oj.Ruin(), [1, 1], horizon=2, key=key, paths=1e4) for _ in range(2)
    )
    within_errors(first, float(oracles.ruin_by(1, 2, 1, 2)[0]))
    close(first.value, second.value, 0)
    assert first.value[0] != first.value[1]


def test_memory_does_not_grow_with_the_paths():
    def memory(paths):
        run = jax.jit(lambda key: oj.mc.probability(SURPLUS, oj.Ruin(), 1, horizon=1, key=key, paths=paths))
        return run.lower(KEY).compile().memory_analysis().temp_size_in_bytes

    assert memory(10**10) <= 1.1 * memory(10**6)
