"""The joint moments of the times in several bands, as derivatives at 0 of their joint transform.

That transform is (48) of Gerber, Shiu and Yang (2012), and the covariances are the second derivatives of its logarithm.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model.problem import Problem
from ...model.profiles import Bands
from ...numerics import faults
from ...numerics.faults import Faults
from ...numerics.raw_moments import cancellation
from ..base import AbstractSolver
from .areas import transform

# Neither edge is 0, which `Problem.nudged` would move past the other.
_EMPTY_BAND = np.array([[1e-300, 2e-300]])


def bands_of(problem: Problem) -> Bands:
    assert isinstance(problem.laplace.weight, Bands)
    return problem.laplace.weight


def with_rates(problem: Problem, rates: Array) -> Problem:
    return eqx.tree_at(lambda p: p.laplace.weight.heights, problem, rates)


def _joint(
    method: AbstractSolver, problem: Problem, starts: Array, wanted: Array
) -> Callable[[Array], tuple[Array, Faults]]:
    """The transform less 1, whose derivatives at 0 do not cancel. They are right in the bands that are `wanted`."""
    if problem.has_jumps:
        # One mesh is fitted to the time in all bands together, which one infinite time would swamp.
        edges = jnp.where(wanted[:, None], bands_of(problem).edges, _EMPTY_BAND)
        problem = eqx.tree_at(lambda p: p.laplace.weight.edges, problem, edges)

    def deficit(rates: Array) -> tuple[Array, Faults]:
        if problem.has_jumps:
            value, report = transform(method, with_rates(problem, rates), starts)
            return value - 1, report
        value, report = transform(
            method, with_rates(problem, rates).shortfall(problem.laplace.argument), starts
        )
        return -value, report

    return deficit


def _finite(method: AbstractSolver, problem: Problem, starts: Array, order: int) -> Array:
    """Whether each band's time has its moments, by start, band and order."""
    units = jnp.eye(len(bands_of(problem).edges))
    return jax.vmap(lambda unit: method.has_moments(with_rates(problem, unit), starts, order), out_axes=1)(
        units
    )


def _is_wanted(problem: Problem, starts: Array, finite: Array) -> Array:
    """For each band, whether it is `finite` from some start that is not stopped at once."""
    return (finite & ~problem.is_stopped_at(starts)[:, None]).any(axis=0)


def mean_times(method: AbstractSolver, problem: Problem, starts: Array) -> tuple[Array, Faults]:
    finite = _finite(method, problem, starts, 1)[..., 0]
    joint = _joint(method, problem, starts, _is_wanted(problem, starts, finite))
    slopes, report = jax.jacfwd(joint, has_aux=True)(bands_of(problem).heights)
    return jnp.where(finite, 0.0 - slopes, jnp.inf), report


def covariance_of_times(method: AbstractSolver, problem: Problem, starts: Array) -> tuple[Array, Faults]:
    finite = _finite(method, problem, starts, 2)[..., 1]

    def cumulants(rates: Array) -> tuple[Array, Faults]:
        value, report = _joint(method, problem, starts, _is_wanted(problem, starts, finite))(rates)
        return jnp.log1p(value), report

    def slopes(rates: Array) -> tuple[Array, tuple[Array, Faults]]:
        value, report = jax.jacfwd(cumulants, has_aux=True)(rates)
        return value, (value, report)

    curvature, (means, report) = jax.jacfwd(slopes, has_aux=True)(bands_of(problem).heights)
    lost = faults.only_where(finite, cancellation(jnp.diagonal(curvature, 0, 1, 2), means, method.noise))
    report = faults.merge(report, faults.reduce(lost, axis=1))
    missing = jnp.where(jnp.eye(finite.shape[1], dtype=bool), jnp.inf, jnp.nan)[None]
    return jnp.where(finite[:, None] & finite[..., None], curvature, missing), report


def mixed_moment(
    method: AbstractSolver, problem: Problem, starts: Array, *, powers: tuple[int, ...]
) -> tuple[Array, Faults]:
    def along(
        function: Callable[[Array], tuple[Array, Faults]], band: int
    ) -> Callable[[Array], tuple[Array, Faults]]:
        direction = -jnp.eye(len(powers))[band]
        return lambda rates: jax.jvp(function, (rates,), (direction,), has_aux=True)[1:]

    function = _joint(method, problem, starts, jnp.array(powers) > 0)
    for band, power in enumerate(powers):
        for _ in range(power):
            function = along(function, band)
    value, report = function(bands_of(problem).heights)
    finite = _finite(method, problem, starts, sum(powers))
    alone = jnp.stack([finite[:, band, power - 1] for band, power in enumerate(powers) if power]).all(axis=0)
    # By Hölder's inequality the product is finite if each time has a moment of the total order.
    jointly = jnp.stack([finite[:, band, -1] for band, power in enumerate(powers) if power]).all(axis=0)
    unknown = faults.inaccurate(
        alone & ~jointly, "a band's time has so heavy a tail that this moment may be infinite"
    )
    return jnp.where(alone, value, jnp.inf), faults.merge(report, unknown)
