"""Observed moments or probabilities of any kind."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..mc import Estimate
from ..numerics.arrays import Numbers, as_float, is_traced
from .evidence import Background, Model, Residuals


class Observed(Residuals):
    """Data for `fit`: values that `function(process, stop)` should match, by least squares.

    Args:
        function: any differentiable function of the model. It may return an estimate from `mc` with a fixed key.
        stderr: the standard error of each value. Without it, relative errors are taken to be alike.

    >>> def moments(process, stop):
    ...     return oj.time_in_red(process, 1.0).moments(2)
    >>> result = oj.fit(oj.Brownian(2.0, 1.5), oj.Ruin(), oj.Observed(moments, [1.21306132, 9.70449056]))
    >>> print({name: round(value, 4) for name, value in result.estimates.items()})
    {'drift': 1.0, 'volatility': 2.0}
    """

    function: Callable[[Any, Any], Any] = eqx.field(static=True)
    values: Array
    stderr: Array
    _has_stderr: bool = eqx.field(static=True, repr=False)

    def __init__(
        self, function: Callable[[Any, Any], Any], values: Numbers, stderr: Numbers | None = None
    ) -> None:
        if not callable(function):
            raise TypeError(f"function must be a function of the process and the stop, not {function!r}")
        self.function, self.values, self._has_stderr = (
            function,
            as_float(values, "values"),
            stderr is not None,
        )
        self.stderr = jnp.abs(self.values) if stderr is None else as_float(stderr, "stderr")
        if self.stderr.shape not in ((), self.values.shape):
            raise ValueError(
                f"stderr must be one number or one for each value, not shape {self.stderr.shape}"
            )
        if not is_traced(self) and not (jnp.isfinite(self.values + self.stderr) & (self.stderr > 0)).all():
            raise ValueError("values must be finite, and stderr positive. A value of 0 needs a stderr")

    @property
    def has_known_size(self) -> bool:
        return self._has_stderr

    def residuals(self, model: Model) -> tuple[Array, Array]:
        result = self.function(model.process, model.stop)
        value, noise = result if isinstance(result, Estimate) else (jnp.asarray(result), 0.0)
        if value.shape != self.values.shape:
            raise ValueError(
                f"function returns shape {value.shape}, but values has shape {self.values.shape}"
            )
        return ((value - self.values) / self.stderr).ravel(), (
            (noise + jnp.zeros_like(value)) / self.stderr
        ).ravel()


def prepare(observed: Observed, process: Any, stop: Any) -> tuple[Observed, Model, Background]:
    size = observed.values.size
    volatility = getattr(process, "volatility", None)
    money = float(volatility) if isinstance(volatility, Array) and not is_traced(volatility) else 0.0
    return observed, Model(process, stop), Background(f"{size} observed values", size, money or 1.0, 1.0, {})
