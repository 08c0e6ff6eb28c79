"""The times spent in several bands of the surplus, jointly."""

import operator
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..engines.ask import ask
from ..engines.base import AbstractSolver
from ..engines.kernels.areas import ask_transform
from ..engines.kernels.bands import bands_of, covariance_of_times, mean_times, mixed_moment, with_rates
from ..engines.order import choose
from ..model.problem import Problem
from ..model.processes.base import AbstractProcess
from ..model.profiles import Bands
from ..model.stops.base import AbstractStop
from ..model.stops.local import Never
from ..numerics import resolution
from ..numerics.arrays import Numbers, as_float, is_at_least_zero

_HIGHEST_ORDER = 6


class BandTimes(eqx.Module):
    """The vector L of the times spent in each band. Made by `band_times`. Bands run along the last axes."""

    _problem: Problem
    _start: Array
    _method: AbstractSolver | None

    def __repr__(self) -> str:
        return f"<BandTimes of {self._problem.process!r}: ask for their mean or covariance>"

    @property
    def _count(self) -> int:
        return bands_of(self._problem).edges.shape[-2]

    def laplace(self, s: Numbers) -> Array:
        """E[exp(-Σ s[k] L[k])]: (48) of Gerber, Shiu and Yang (2012)."""
        rates = as_float(s, "s")
        if rates.shape[-1:] != (self._count,):
            raise ValueError(
                f"s needs one entry for each of the {self._count} bands, but has shape {rates.shape}"
            )
        problem = with_rates(self._problem, rates)
        return ask_transform(self._method, problem, self._start, any_sign=not is_at_least_zero(s))

    def mean(self) -> Array:
        """The expected time in each band, which may be infinite."""
        return ask(mean_times, choose(self._method, self._problem), self._problem, self._start)

    def covariance(self) -> Array:
        """The covariance matrix. A time with no finite variance has inf on the diagonal, and NaN beside it."""
        return ask(covariance_of_times, choose(self._method, self._problem), self._problem, self._start)

    def moment(self, powers: Sequence[int]) -> Array:
        """The mixed moment E[Π L[k] ** powers[k]], of a total order up to 6."""
        powers = tuple(map(operator.index, powers))
        if len(powers) != self._count or min(powers) < 0 or not 1 <= sum(powers) <= _HIGHEST_ORDER:
            raise ValueError(
                f"powers must be {self._count} whole numbers of at least 0, with a sum from 1 to {_HIGHEST_ORDER}"
            )
        with resolution.resolving(sum(powers)):
            return ask(
                mixed_moment, choose(self._method, self._problem), self._problem, self._start, powers=powers
            )


def band_times(
    process: AbstractProcess,
    bands: Numbers,
    start: Numbers,
    *,
    until: AbstractStop | None = None,
    method: AbstractSolver | None = None,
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
