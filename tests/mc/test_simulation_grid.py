"""Simulation against the solver, for the cases that the grid lacks."""

import grid
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import mean_of, within_errors

import omega_jax as oj

KEY, START, PATHS = jax.random.key(1), 2.0, 16_000
PROCESSES = {name: build() for name, build in grid.PROCESSES.items() if name != "CompoundPoisson"}
STOPS = {name: build() for name, build in grid.STOPS.items()}


@pytest.mark.parametrize(
    ("process", "stop"),
    [
        (oj.GeometricBrownian([0.3, 0.05], 0.5), oj.Bankruptcy(oj.omega.Constant(1.0), level=1.5)),
        (PROCESSES["StochasticReturns"], STOPS["Ruin"]),
        (
            PROCESSES["Brownian"],
            oj.TaxedRuin(oj.with_breaks(lambda peak: jnp.where(peak > 3, 0.6, 0.1), [3]), 1.0),
        ),
        (oj.Diffusion(lambda x: 0.5 * x, jnp.sqrt, lower=0), oj.Ruin()),
    ],
    ids=["exact", "power tail", "tax brackets", "attainable end"],
)
def test_paths_that_may_never_be_stopped(process, stop):
    within_errors(
        oj.mc.probability(process, stop, START, key=KEY, paths=PATHS), oj.probability(process, stop, START)
    )


def test_dividends_from_below_and_above_a_barrier():
    question = PROCESSES["Brownian"], STOPS["Ruin"], np.array([1.5, 3.0]), oj.Barrier(2.5)
    within_errors(
        oj.mc.dividends(*question, discount=0.8, key=KEY, paths=8000), oj.dividends(*question, discount=0.8)
    )


def test_a_running_cost_after_tax():
    question = oj.Brownian(-0.5, 1.0), oj.TaxedRuin(0.3, after_tax=True), START
    settings = {"running": lambda x: x**2, "discount": np.array([0.0, 0.1])}
    within_errors(
        oj.mc.discounted_cost(*question, **settings, key=KEY, paths=PATHS),
        oj.discounted_cost(*question, **settings),
    )


def test_costs_that_never_end_need_a_discount():
    with pytest.raises(ValueError, match="positive discount"):
        oj.mc.discounted_cost(
            PROCESSES["Brownian"], oj.Ruin(), START, running=lambda x: 1.0, key=KEY, paths=100
        )


BANDS = np.array([[-np.inf, 0.0], [60.0, 70.0], [300.0, np.inf]])


@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize(
    "process", [oj.Brownian(0.8, 1.5), grid.PROCESSES["CompoundPoisson"]()], ids=["noise", "jumps"]
)
def test_a_path_is_followed_until_it_has_left_the_costs(process):
    stop = oj.Exit(np.array([-np.inf, -25.0]), np.inf)

    def in_band(edges):
        edges = jnp.asarray(edges)
        running = lambda x: (edges[0] < x) & (x < edges[1])  # noqa: E731
        return oj.mc.discounted_cost(process, stop, START, running=running, key=KEY, paths=20_000)

    for band in BANDS[:2]:
        estimate = in_band(band)
        within_errors(estimate, oj.band_times(process, [band], START, until=stop).mean()[:, 0])
        assert (estimate.stderr < 0.06 * estimate.value).all()
    with pytest.raises(ValueError, match="positive discount"):
        in_band(BANDS[2])


def test_a_cost_beside_an_end_of_the_state_space_is_not_missed():
    with pytest.raises(ValueError, match="positive discount"):
        oj.mc.discounted_cost(
            oj.GeometricBrownian(-0.3, 0.4), oj.Ruin(), START, running=lambda x: x < 1e-20, key=KEY, paths=100
        )


def test_exact_transitions():
    times = np.array([0.5, 3.0])
    paths = oj.mc.trajectories(
        PROCESSES["OrnsteinUhlenbeck"], oj.Ruin(-1e3), 5.0, times, key=KEY, paths=PATHS, step=1.0
    )
    means = 1.8 + 3.2 * np.exp(-0.7 * times)
    within_errors(mean_of(paths.surplus.T), means)
    within_errors(mean_of((np.asarray(paths.surplus) - means).T ** 2), -np.expm1(-1.4 * times) / 1.4)


def test_the_bias_of_time_steps_is_at_least_of_first_order():
    process, steps = oj.Diffusion(lambda x: -3 * x, jnp.ones_like), np.array([1.0, 0.5, 0.25])
    value, stderr = oj.mc.discounted_penalty(
        process, oj.Ruin(-0.8), 0, discount=1, key=KEY, paths=400_000, step=steps
    )
    bias = np.abs(value - oj.discounted_penalty(process, oj.Ruin(-0.8), 0, discount=1))
    assert bias[0] > 10 * stderr[0]
    assert (bias[1:] < bias[:-1] / 2 + 3 * stderr[1:]).all()
