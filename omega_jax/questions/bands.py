"""The times spent in several bands of the surplus, jointly."""

import operator
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..engines.ask import ask, choose
from ..model.problem import AbstractMethod, Problem
from ..model.processes.diffusions import AbstractProcess
from ..model.profiles import Bands
from ..model.stops.local import AbstractStop, Never
from ..numerics import faults, resolution
from ..numerics.arrays import Numbers, as_float, is_at_least_zero
from ..numerics.faults import Faults
from .areas import ask_transform, transform
from .moments import cancellation

_HIGHEST_ORDER = 6


class BandTimes(eqx.Module):
    """The vector L of the times spent in each band. Made by `band_times`. Bands run along the last axes."""

    _problem: Problem
    _start: Array
    _method: AbstractMethod | None

    def __repr__(self) -> str:
        return f"<BandTimes of {self._problem.process!r}: ask for their mean or covariance>"

    @property
    def _count(self) -> int:
        return _bands(self._problem).edges.shape[-2]

    def laplace(self, s: Numbers) -> Array:
        """E[exp(-Σ s[k] L[k])]: (48) of Gerber, Shiu and Yang (2012)."""
        rates = as_float(s, "s")
        if rates.shape[-1:] != (self._count,):
            raise ValueError(
                f"s needs one entry for each of the {self._count} bands, but has shape {rates.shape}"
            )
        problem = _with_rates(self._problem, rates)
        return ask_transform(self._method, problem, self._start, any_sign=not is_at_least_zero(s))

    def mean(self) -> Array:
        """The expected time in each band, which may be infinite."""
        return ask(_mean, choose(self._method, self._problem), self._problem, self._start)

    def covariance(self) -> Array:
        """The covariance matrix. A time with no finite variance has inf on the diagonal, and NaN beside it."""
        return ask(_covariance, choose(self._method, self._problem), self._problem, self._start)

    def moment(self, powers: Sequence[int]) -> Array:
        """The mixed moment E[Π L[k] ** powers[k]], of a total order up to 6."""
        powers = tuple(map(operator.index, powers))
        if len(powers) != self._count or min(powers) < 0 or not 1 <= sum(powers) <= _HIGHEST_ORDER:
            raise ValueError(
                f"powers must be {self._count} whole numbers of at least 0, with a sum from 1 to {_HIGHEST_ORDER}"
            )
        with resolution.resolving(sum(powers)):
            return ask(
                _mixed_moment, choose(self._method, self._problem), self._problem, self._start, powers=powers
            )


def band_times(
    process: AbstractProcess,
    bands: Numbers,
    start: Numbers,
    *,
    until: AbstractStop | None = None,
    method: AbstractMethod | None = None,
) -> BandTimes:
    """The total times spent in each of `bands`, a list of (low, high). Bands may overlap, or be unbounded.

    >>> times = oj.band_times(oj.Brownian(1.0, 2.0), [(-jnp.inf, -1.0), (-1.0, 0.0)], start=0.0)
    >>> print(f"{times.covariance()[0, 1]:.8f}")
    1.47151776
    """
    edges = as_float(bands, "bands")
    if edges.ndim != 2 or edges.shape[1] != 2 or not len(edges):
        raise ValueError(f"bands must be a list of (low, high) pairs, not an array of shape {edges.shape}")
    weight = Bands(edges, jnp.zeros(len(edges)))
    stop = Never() if until is None else until
    problem = Problem.of(process, stop, weight=weight, argument=1.0, at_stop=1.0, at_escape=1.0)
    return BandTimes(problem, as_float(start, "start"), method)


def _bands(problem: Problem) -> Bands:
    assert isinstance(problem.weight, Bands)
    return problem.weight


def _with_rates(problem: Problem, rates: Array) -> Problem:
    return eqx.tree_at(lambda p: p.weight.heights, problem, rates)


def _joint(
    method: AbstractMethod, problem: Problem, starts: Array, wanted: Array
) -> Callable[[Array], tuple[Array, Faults]]:
    """The transform less 1, whose derivatives at 0 do not cancel. They are right in the bands that are `wanted`."""
    if problem.has_jumps:
        # One mesh is fitted to the time in all bands together, which one infinite time would swamp.
        edges = jnp.where(wanted[:, None], _bands(problem).edges, jnp.array([[0.0, 1e-300]]))
        problem = eqx.tree_at(lambda p: p.weight.edges, problem, edges)

    def deficit(rates: Array) -> tuple[Array, Faults]:
        if problem.has_jumps:
            value, report = transform(method, _with_rates(problem, rates), starts)
            return value - 1, report
        value, report = transform(method, _with_rates(problem, rates).shortfall(problem.argument), starts)
        return -value, report

    return deficit


def _finite(method: AbstractMethod, problem: Problem, starts: Array, order: int) -> Array:
    """Whether each band's time has its moments, by start, band and order."""
    units = jnp.eye(len(_bands(problem).edges))
    return jax.vmap(lambda unit: method.has_moments(_with_rates(problem, unit), starts, order), out_axes=1)(
        units
    )


def _is_wanted(problem: Problem, starts: Array, finite: Array) -> Array:
    """For each band, whether it is `finite` from some start that is not stopped at once."""
    return (finite & ~problem.is_stopped_at(starts)[:, None]).any(axis=0)


def _mean(method: AbstractMethod, problem: Problem, starts: Array) -> tuple[Array, Faults]:
    finite = _finite(method, problem, starts, 1)[..., 0]
    joint = _joint(method, problem, starts, _is_wanted(problem, starts, finite))
    slopes, report = jax.jacfwd(joint, has_aux=True)(_bands(problem).heights)
    return jnp.where(finite, 0.0 - slopes, jnp.inf), report


def _covariance(method: AbstractMethod, problem: Problem, starts: Array) -> tuple[Array, Faults]:
    finite = _finite(method, problem, starts, 2)[..., 1]

    def cumulants(rates: Array) -> tuple[Array, Faults]:
        value, report = _joint(method, problem, starts, _is_wanted(problem, starts, finite))(rates)
        return jnp.log1p(value), report

    def slopes(rates: Array) -> tuple[Array, tuple[Array, Faults]]:
        value, report = jax.jacfwd(cumulants, has_aux=True)(rates)
        return value, (value, report)

    curvature, (means, report) = jax.jacfwd(slopes, has_aux=True)(_bands(problem).heights)
    lost = faults.only_where(finite, cancellation(jnp.diagonal(curvature, 0, 1, 2), means, method.noise))
    report = faults.merge(report, faults.reduce(lost, axis=1))
    missing = jnp.where(jnp.eye(finite.shape[1], dtype=bool), jnp.inf, jnp.nan)[None]
    return jnp.where(finite[:, None] & finite[..., None], curvature, missing), report


def _mixed_moment(
    method: AbstractMethod, problem: Problem, starts: Array, *, powers: tuple[int, ...]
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
    value, report = function(_bands(problem).heights)
    finite = _finite(method, problem, starts, sum(powers))
    alone = jnp.stack([finite[:, band, power - 1] for band, power in enumerate(powers) if power]).all(axis=0)
    # By Hölder's inequality the product is finite if each time has a moment of the total order.
    jointly = jnp.stack([finite[:, band, -1] for band, power in enumerate(powers) if power]).all(axis=0)
    unknown = faults.inaccurate(
        alone & ~jointly, "a band's time has so heavy a tail that this moment may be infinite"
    )
    return jnp.where(alone, value, jnp.inf), faults.merge(report, unknown)
