"""The chance of the stop between two horizons, given that it has not come by the first.

That is a difference of two probabilities, and late on they are nearly equal. So it is then taken from what is still
to come, P(t < T < ∞), whose transform is (P(T < ∞) - E[exp(-s T)]) / s, and which is inverted to a relative accuracy.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ...engines.ask import ask
from ...engines.base import AbstractSolver
from ...engines.order import Quick, choose
from ...model.problem import Problem
from ...model.processes.base import AbstractProcess
from ...model.stops.base import AbstractStop, killing_of
from ...numerics.arrays import divide
from ...numerics.batching import any_lane
from ...numerics.faults import Faults, any_of
from ...numerics.laplace.bromwich import invert
from ...numerics.scaled import Scaled
from ...questions.probabilities import probability

# The usual relative error of `probability` with a horizon.
_NOISE = 1e-9
# A difference that keeps this share of its terms keeps five digits.
_SMALLEST_SHARE = 1e-4


def _to_come(method: AbstractSolver, problem: Problem, starts: Array, horizon: Array) -> tuple[Array, Faults]:
    """P(horizon < T < ∞), its absolute error, and P(T = ∞)."""
    method = method.sharpened()

    @jax.jit
    def solved(problem: Problem, starts: Array, s: Array, at_stop: float) -> tuple[Array, Faults]:
        solution = method.solve(problem.replace(discount=s, at_stop=at_stop, at_escape=1 - at_stop), starts)
        return solution.value.value(), solution.faults

    (ever, never), _ = jax.vmap(lambda paid: solved(problem, starts, jnp.zeros(()), paid))(
        jnp.array([1.0, 0.0])
    )

    def transform(problem: Problem, starts: Array, ever: Array, s: Array) -> tuple[Scaled, Faults]:
        value, report = solved(problem, starts, s, 1.0)
        return Scaled.of((ever - value) / s), report

    frozen = jax.lax.stop_gradient((problem, starts, ever))
    inverse, report = invert(
        lambda s: transform(problem, starts, ever, s),
        lambda s: transform(*frozen, s),
        horizon,
        falls=True,
        noise=method.noise,
    )
    return jnp.stack(
        [inverse.value, jnp.where(any_of(report), jnp.inf, inverse.value_error), never], axis=1
    ), {}


def between_horizons(
    process: AbstractProcess,
    stop: AbstractStop,
    starts: Array,
    horizons: Array,
    rows: tuple[Array, Array, Array],
    method: Quick | None,
) -> tuple[Array, Array, Array]:
    """For each row: the chance of the stop, the logarithm of the chance of none, and the relative error of the first.

    A row is the index of a start, that of the earlier horizon or -1 for time 0, and that of the later one.
    """
    group, earlier, later = rows
    # A baseline is an independent clock, so it is put back exactly.
    baseline = killing_of(stop).baseline_rate()
    stop = killing_of(stop).with_baseline(jnp.zeros(()))
    by = jnp.pad(
        probability(process, stop, starts[:, None], horizon=horizons[None], method=method), ((0, 0), (0, 1))
    )
    first = by[group, earlier]
    second = by[group, later]
    # Each is the mass between the horizons, what is left at the later one, and the error of that mass.
    plain = jnp.stack([second - first, 1 - second, _NOISE * second])
    cancels = (earlier >= 0) & (jnp.minimum(plain[0], plain[1]) < _SMALLEST_SHARE * second)

    def from_the_tail() -> Array:
        if method is not None:
            return plain * jnp.nan
        problem = Problem.of(process, stop)
        table = ask(
            _to_come,
            choose(None, problem.replace(discount=0j)),
            problem,
            starts[:, None],
            horizons[None],
            inverts=True,
        )
        before, error, _ = table[group, earlier].T
        after, later_error, never = table[group, later].T
        tail = jnp.stack([before - after, never + after, error + later_error])
        return jnp.where((cancels & (tail[2] < plain[2]))[None], tail, plain)

    # The solver for jumps inverts to an absolute accuracy only, so it has nothing to add.
    is_absolute = (
        choose(None, (problem := Problem.of(process, stop, discount=0j))).shares_solves and problem.has_jumps
    )
    mass, left, error = (
        plain if is_absolute else jax.lax.cond(any_lane(cancels), from_the_tail, lambda: plain)
    )
    # A floor keeps the likelihood a guide where it is not accurate.
    mass = jnp.maximum(mass, jnp.maximum(error, 1e-300))
    left = jnp.maximum(left, 1e-300)
    log_spared = -jnp.log1p(mass / left) - baseline * (horizons[later] - jnp.append(horizons, 0.0)[earlier])
    chance = -jnp.expm1(log_spared)
    return chance, log_spared, divide(error, chance * (mass + left)) + (left <= 1e-300)
