"""The columns of a regression that one covariate gives. They have a mean of 0 over the fitted reports."""

import dataclasses
from typing import Any

import numpy as np

from ...model.covariates import as_categories, as_numbers
from ...model.rows import RowError

_MOST_CATEGORIES = 200


@dataclasses.dataclass(frozen=True, eq=False)
class Basis:
    """A category has `labels`, a spline has `knots`, and a slope has neither."""

    name: str
    means: np.ndarray
    scale: float = 1.0
    """The standard deviation, for a slope."""
    labels: tuple[str, ...] = ()
    """The first is the most common, and has no column."""
    knots: tuple[float, ...] = ()
    percentiles: tuple[float, ...] = ()
    """The 1st, 10th, 90th and 99th of a numeric covariate."""
    average: float = 0.0

    @staticmethod
    def of(name: str, values: np.ndarray, failed: np.ndarray, knots: int | None) -> "Basis":
        if len(distinct := np.unique(values)) < 2:
            raise ValueError(
                f"the covariate {name} is {distinct[0]} in every report, so it has no effect to fit"
            )
        if values.dtype.kind == "f":
            percentiles = tuple(np.percentile(values, [1, 10, 90, 99]).tolist())
            basis = Basis(
                name, np.zeros(1), float(values.std()), percentiles=percentiles, average=float(values.mean())
            )
            if knots is not None:
                basis = dataclasses.replace(basis, scale=1.0, knots=_knots(values, failed, knots))
        else:
            basis = Basis(name, np.zeros(1), labels=_labels(name, values))
        return dataclasses.replace(basis, means=basis.columns(values).mean(axis=0))

    @property
    def column_names(self) -> list[str]:
        if self.labels or self.knots:
            return [f"{self.name}[{label}]" for label in self.labels[1:] or range(len(self.knots) - 1)]
        return [self.name]

    def columns(self, values: Any) -> np.ndarray:
        """On a new last axis."""
        if self.labels:
            return self._indicators(as_categories(values, self.name)) - self.means
        numbers = as_numbers(values, self.name)[..., None]
        if self.knots:
            return np.clip((numbers - self.knots[:-1]) / np.diff(self.knots), 0.0, 1.0) - self.means
        return numbers / self.scale - self.means

    def _indicators(self, categories: np.ndarray) -> np.ndarray:
        indicators = categories[..., None] == np.array(self.labels)
        if not (is_known := indicators.any(axis=-1).ravel()).all():
            row = int(is_known.argmin())
            known = ", ".join(sorted(self.labels)[:20])
            raise RowError(row, f"{self.name} is '{categories.ravel()[row]}', but the fit saw only {known}")
        return indicators[..., 1:]


def _labels(name: str, values: np.ndarray) -> tuple[str, ...]:
    labels, counts = np.unique(values, return_counts=True)
    if len(labels) > _MOST_CATEGORIES:
        raise ValueError(
            f"the covariate {name} has {len(labels):,} categories, such as '{labels[0]}'. "
            f"Group them into at most {_MOST_CATEGORIES}, or give it as numbers"
        )
    return tuple(labels[np.argsort(-counts, kind="stable")].tolist())


def _knots(values: np.ndarray, failed: np.ndarray, count: int) -> tuple[float, ...]:
    """Quantiles of a weight that lies half on the reports and half on the failures, which tell the most."""
    order = np.argsort(values)
    weights = np.cumsum(1 / len(values) + failed[order] / max(failed.sum(), 1))
    knots = np.unique(values[order][np.searchsorted(weights, np.linspace(0.01, 0.99, count) * weights[-1])])
    return tuple(knots.tolist()) if len(knots) > 1 else (float(values.min()), float(values.max()))
