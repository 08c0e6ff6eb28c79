"""Observed moments or probabilities of any kind."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ...mc import Estimate
from ...numerics.arrays import Numbers, as_float, is_traced
from .base import AbstractLeastSquares, AbstractLikelihood, DataSummary, Model, fingerprint_of


class _Snapshot:
    """A function that is equal to no other, so that it is traced afresh, with its global variables as they are."""

    def __init__(self, function: Callable[[Any, Any], Any]) -> None:
        self.function = function


class Observed(eqx.Module):
    """Data for `fit`: values that `function(process, stop)` should match, by least squares.

    The errors of the values are taken to be independent. The function is compiled once for each `Observed`, so
    give many sets of values to `fit_many`.

    Args:
        function: Any differentiable function of the model. It may return an estimate from `mc` with a fixed key.
        values: What was observed, in the shape that `function` returns.
        stderr: The standard error of each value, or one for all. Without it, relative errors are taken to be
            alike and their size is read off the residuals, which takes more values than parameters.

    Attributes:
        values: As given, as an array.
        stderr: As given, as an array, or None.

    Examples:
        >>> def moments(process, stop):
        ...     return oj.time_in_red(process, 1.0).moments(2)
        >>> observed = oj.Observed(moments, [1.21306132, 9.70449056], stderr=0.01)
        >>> result = oj.fit(oj.Brownian(2.0, 1.5), oj.Ruin(), observed)
        >>> print({name: round(value, 3) for name, value in result.estimates.items()})
        {'drift': 1.0, 'volatility': 2.0}
    """

    _snapshot: _Snapshot = eqx.field(static=True, repr=False)
    values: Array
    stderr: Array | None

    def __init__(
        self, function: Callable[[Any, Any], Any], values: Numbers, stderr: Numbers | None = None
    ) -> None:
        if not callable(function):
            raise TypeError(f"function must be a function of the process and the stop, not {function!r}")
        self._snapshot = _Snapshot(function)
        self.values = as_float(values, "values")
        self.stderr = None if stderr is None else as_float(stderr, "stderr")
        sizes = jnp.abs(self.values) if self.stderr is None else self.stderr
        if sizes.shape not in ((), self.values.shape):
            raise ValueError(f"stderr must be one number or one for each value, not shape {sizes.shape}")
        valid = (jnp.isfinite(self.values + sizes) & (sizes > 0)).all()
        if not is_traced(valid) and not valid:
            raise ValueError("values must be finite, and stderr positive. A value of 0 needs a stderr")

    @property
    def function(self) -> Callable[[Any, Any], Any]:
        """The function of the process and the stop, as given."""
        return self._snapshot.function


class ObservedValues(AbstractLeastSquares):
    snapshot: _Snapshot = eqx.field(static=True)
    values: Array
    stderr: Array | None

    @property
    def has_known_size(self) -> bool:
        return self.stderr is not None

    def residuals(self, model: Model) -> tuple[Array, Array]:
        result = self.snapshot.function(model.process, model.stop)
        value, noise = result if isinstance(result, Estimate) else (jnp.asarray(result), 0.0)
        if value.shape != self.values.shape:
            raise ValueError(
                f"function returns shape {value.shape}, but values has shape {self.values.shape}"
            )
        sizes = jnp.abs(self.values) if self.stderr is None else self.stderr
        return ((value - self.values) / sizes).ravel(), ((noise + jnp.zeros_like(value)) / sizes).ravel()

    def padded(self, others: list[AbstractLikelihood]) -> "ObservedValues":
        """Fits that begin together can share one trace."""
        peers = (other.snapshot for other in others if isinstance(other, ObservedValues))
        shared = next(peer for peer in peers if peer.function == self.snapshot.function)
        return ObservedValues(shared, self.values, self.stderr)


def likelihood_of(observed: Observed, process: Any, stop: Any) -> ObservedValues:
    return ObservedValues(observed._snapshot, observed.values, observed.stderr)


def summary_of(observed: Observed, process: Any, stop: Any) -> DataSummary:
    """The values tell nothing of the units, so the starting model must."""
    process = Model(process, stop).for_engines().process
    if not process.has_jumps:
        surplus = jnp.asarray(process.some_surplus)
        volatility = float(process.volatility_at(surplus))
        drift = abs(float(process.drift_at(surplus)))
        time = (volatility / drift) ** 2 if drift > volatility > 0 else 1.0
        money = volatility * time**0.5 if volatility > 0 else 1.0
    else:
        money = float(process.typical_jump())
        time = 1 / (float(process.claim_rate + process.gain_rate) or 1.0)
    size = observed.values.size
    fingerprint = fingerprint_of(observed.values, () if observed.stderr is None else observed.stderr)
    return DataSummary(f"{size} observed values", fingerprint, size, money, time, suggested={})
