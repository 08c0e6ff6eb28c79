"""Simulation of jumps against the deterministic engines."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import mean_of, within_errors

import omega_jax as oj
from omega_jax import CompoundPoisson, sizes
from omega_jax.premiums import Layered, WithInterest

RUIN, UNIT, RUNS = oj.Ruin(), sizes.Exponential(1.0), {"key": jax.random.key(2), "paths": 10_000}
INSURER, DUAL = CompoundPoisson(2, 1, UNIT), CompoundPoisson(-0.75, gain_rate=1, gains=UNIT)
BANKRUPTCY = oj.Bankruptcy(oj.omega.Linear(1), baseline=0.02, floor=-3)


def test_ruin_with_and_without_a_horizon():
    starts, horizons = np.array([-1, 0, 3, 3]), np.array([1, 1, 5, np.inf])
    for process in (INSURER, DUAL):
        estimate = oj.mc.probability(process, RUIN, starts, horizon=horizons, **RUNS)
        within_errors(estimate, oj.probability(process, RUIN, starts, horizon=horizons))


def test_outcomes_and_trajectories():
    ends = oj.mc.outcomes(CompoundPoisson(0.5, 1, UNIT), RUIN, 2, **RUNS)
    within_errors(mean_of([ends.time, ends.surplus]), [6, -1])
    paths = oj.mc.trajectories(
        CompoundPoisson(WithInterest(2, 0.1, 0.1), 1, UNIT), oj.Ruin(-1e3), 1, [1, 5], **RUNS
    )
    within_errors(mean_of(paths.surplus.T), 11 * np.exp([0.1, 0.5]) - 10)


CASES = {
    "brownian part": (
        CompoundPoisson(0.5, 1, UNIT, gain_rate=1, gains=sizes.Erlang(2, 0.3), volatility=0.7),
        RUIN,
    ),
    "omega and lognormal": (
        CompoundPoisson(Layered([-1, 2], [-0.5, 2, 1]), 1, sizes.LogNormal(-0.5, 1)),
        BANKRUPTCY,
    ),
    "absolute ruin": (
        CompoundPoisson(WithInterest(1, 0.1, lambda debt: 0.25 * debt), 1, sizes.Pareto(2.5, 0.7)),
        oj.Ruin(-2),
    ),
    "exit": (
        CompoundPoisson(-0.2, 1, sizes.Weibull(0.7, 0.5), gain_rate=1, gains=UNIT, volatility=0.4),
        oj.Exit(0, 3),
    ),
    "empirical": (CompoundPoisson(1.5, 1, sizes.Empirical(np.arange(1, 300) ** 0.5 / 10)), RUIN),
}


@pytest.mark.parametrize("case", CASES)
def test_the_time_and_place_of_the_stop(case):
    settings = {"discount": 0.3, "penalty": lambda x: 1 / (2 + jnp.tanh(x))}
    estimate = oj.mc.discounted_penalty(*CASES[case], 1, **settings, **RUNS)
    within_errors(estimate, oj.discounted_penalty(*CASES[case], 1, **settings))


@pytest.mark.parametrize(
    ("process", "stop", "strategy"),
    [
        (DUAL, RUIN, oj.Barrier(2)),
        (INSURER, BANKRUPTCY, oj.Barrier(2)),
        (CASES["brownian part"][0], RUIN, oj.Barrier(2)),
        (INSURER, RUIN, oj.Thresholds([1.5, 2.5], [0.5, 2])),
    ],
    ids=["dual", "omega", "brownian part", "thresholds"],
)
def test_dividends(process, stop, strategy):
    question = process, stop, np.array([1.0, 3.0]), strategy
    within_errors(oj.mc.dividends(*question, discount=0.4, **RUNS), oj.dividends(*question, discount=0.4))


def test_running_costs_and_a_reinsured_layer():
    settings = {
        "running": jnp.sqrt,
        "per_jump": lambda before, after: jnp.clip(before - after - 1, 0, 2),
        "discount": 0.3,
    }
    within_errors(
        oj.mc.discounted_cost(INSURER, RUIN, 1, **settings, **RUNS),
        oj.discounted_cost(INSURER, RUIN, 1, **settings),
    )


def test_paths_that_would_never_end_are_refused():
    with pytest.raises(ValueError, match="Give a horizon or a discount"):
        oj.mc.outcomes(CompoundPoisson(2, 1, sizes.Lomax(2, 1)), RUIN, 1, **RUNS)
    with pytest.raises(ValueError, match="positive discount"):
        oj.mc.discounted_cost(INSURER, RUIN, 1, per_jump=lambda before, after: 1.0, **RUNS)
