"""What a fit found."""

import dataclasses
import math
import statistics
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """The result of `fit`. Parameters are keyed by name: "drift", "omega.rate", "omega.rates[0]" and so on.

    Attributes:
        process, stop: the fitted model.
        estimates: the free parameters.
        stderr: their standard errors, from the curvature of the log-likelihood. They assume that the model is
            right, and are infinite for `unidentified` parameters.
        covariance: of the estimates, in their order.
        converged: whether the estimates are within a tenth of a standard error of a maximum.
        unidentified: the parameters about which the data says next to nothing.
        notes: what went wrong, if anything, and what to do about it.
    """

    process: Any
    stop: Any
    estimates: dict[str, float]
    stderr: dict[str, float]
    covariance: np.ndarray
    log_likelihood: float
    converged: bool
    unidentified: tuple[str, ...]
    notes: tuple[str, ...]
    steps: int
    _positive: tuple[bool, ...]
    _data: str

    @property
    def aic(self) -> float:
        return 2 * len(self.estimates) - 2 * self.log_likelihood

    def intervals(self, confidence: float = 0.95) -> dict[str, tuple[float, float]]:
        """Wald intervals. Those of positive parameters are made on the log scale, so they stay positive."""
        if not 0 < confidence < 1:
            raise ValueError(f"confidence must be strictly between 0 and 1, not {confidence}")
        width = statistics.NormalDist().inv_cdf((1 + confidence) / 2)

        def interval(value: float, error: float, positive: bool) -> tuple[float, float]:
            if not positive:
                return value - width * error, value + width * error
            factor = math.inf if math.isinf(error) else math.exp(width * error / value)
            return (0.0, math.inf) if math.isinf(factor) else (value / factor, value * factor)

        return dict(
            zip(self.estimates, map(interval, self.estimates.values(), self.stderr.values(), self._positive))
        )

    def summary(self) -> str:
        """The estimates and the state of the fit, as a table to print."""
        stop = type(self.stop).__name__
        shape = f" with {repr(self.stop.omega).split('(')[0]} omega" if hasattr(self.stop, "omega") else ""
        width = max(map(len, [*self.estimates, "parameter"]))
        rows = (
            f"{name:<{width}}{value:>13.5g}{self.stderr[name]:>13.3g}{low:>13.5g}{high:>13.5g}"
            for (name, value), (low, high) in zip(self.estimates.items(), self.intervals().values())
        )
        state = "converged" if self.converged else "NOT CONVERGED"
        return "\n".join(
            [
                f"{type(self.process).__name__} surplus, {stop}{shape}",
                self._data,
                "",
                f"{'parameter':<{width}}{'estimate':>13}{'std. error':>13}{'95% low':>13}{'95% high':>13}",
                *rows,
                "",
                f"log-likelihood {self.log_likelihood:.2f}, AIC {self.aic:.2f}, {state} after {self.steps} steps",
                *self.notes,
            ]
        )

    def __repr__(self) -> str:
        return self.summary()
