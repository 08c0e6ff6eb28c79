"""What `fit` needs of each kind of data."""

import abc
import hashlib
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model.features import Feature
from ...model.processes.base import generator_of
from ...model.stops.base import AbstractKilling, killing_of
from ...numerics.faults import Faults
from ..scope import Scope


class Model(NamedTuple):
    process: Any
    stop: Any
    starts: Any = None
    """The unknown start of each group, for data that has groups."""

    def for_engines(self) -> "Model":
        """With the generator of the process, and the killing of the stop."""
        return Model(generator_of(self.process), killing_of(self.stop), self.starts)


class DataSummary(NamedTuple):
    """What is read off the data once, outside any kernel."""

    description: str
    fingerprint: str
    """Likelihoods can be compared only if this is the same."""
    rows: int
    money: float
    """A typical move, which with a typical `time` sets the scale of the parameters."""
    time: float
    suggested: dict[str, Any]
    """Rough values of parameters, by name."""
    resting: tuple[str, ...] = ()
    """Parameters of which this data says nothing, and which stay fixed unless they are freed."""
    starts: tuple[tuple[str, float], ...] = ()
    """Each group, and a rough value of its start."""
    notes: tuple[str, ...] = ()
    """Signs that the data does not mean what it was taken to."""
    scope: Scope = Scope()

    def noting(self, *notes: str) -> "DataSummary":
        return self._replace(notes=(*self.notes, *notes))


FAILURES = "Ruin, Bankruptcy or a Killing with no ceiling"


def is_failure(stop: AbstractKilling) -> bool:
    """Whether the stop is one of `FAILURES`, and so has a level."""
    return bool(stop.features()) and not stop.features() & (Feature.UPPER_BOUND | Feature.RUNNING_MAXIMUM)


def name_of(stop: AbstractKilling) -> str:
    return type(getattr(stop, "given", stop)).__name__


def in_words(data: Any) -> str:
    return repr(data).partition("(")[2].removesuffix(")")


def fingerprint_of(*parts: Any) -> str:
    """Of texts and of arrays of numbers."""
    digest = hashlib.sha256()
    for part in parts:
        numbers = np.asarray(list(part.encode()) if isinstance(part, str) else part, float)
        # NaN and 0 each have several patterns of bits.
        digest.update(
            np.nan_to_num(np.append(numbers.size, numbers) + 0.0, nan=-1e308).astype("<f8").tobytes()
        )
    return digest.hexdigest()[:16]


class AbstractLikelihood(eqx.Module):
    """Data as a pytree of arrays."""

    @abc.abstractmethod
    def log_likelihood(self, model: Model) -> tuple[Array, Faults]:
        """Where accuracy is missed it is still a usable guide for an optimiser."""

    def terms(self, model: Model) -> Array:
        """The independent parts of the log-likelihood, from whose slopes a robust standard error follows."""
        raise NotImplementedError

    def doubts(self, model: Model) -> Faults:
        """Any check of accuracy that costs too much to make at each step of a search."""
        return {}

    def quick(self) -> "AbstractLikelihood | None":
        """The same data for the quick engines alone, if it asks a question that they take. They may give NaN."""
        return None

    def sample(self, key: Array, fraction: float) -> "AbstractLikelihood":
        """Random rows, whose log-likelihood has a mean of `fraction` times the whole."""
        raise NotImplementedError("batch_size works with a Panel. Other data is small enough to take whole")

    def padded(self, others: list["AbstractLikelihood"]) -> "AbstractLikelihood":
        """The same data, in arrays as large as those of the others if that can be done."""
        return self

    def dispersion(self, log_likelihood: float, parameters: int) -> float | None:
        """How many times as variable as the model says the data is, if it has too few terms for a sandwich."""
        return None

    def predictions(self, model: Model) -> Array:
        """Numbers through which alone the likelihood depends on the model, if `check` needs their slopes."""
        raise NotImplementedError

    def check(self, slopes: Callable[[], np.ndarray], names: list[str]) -> None:
        """Raise an error if these parameters, in which `predictions` has these `slopes`, cannot be fitted."""

    def why_impossible(self, model: Model) -> str | None:
        return None


def padded(rows: np.ndarray, *, repeats: bool) -> np.ndarray:
    """With up to an eighth more rows, so that panels of a like size share their compiled code.

    They are zeros, or else repeat the last.
    """
    unit = 2 ** max(len(rows).bit_length() - 4, 0)
    return np.pad(
        rows, [(0, -len(rows) % unit)] + [(0, 0)] * (rows.ndim - 1), "edge" if repeats else "constant"
    )


class AbstractReports(AbstractLikelihood):
    """A panel, with a term for each report."""

    has_chances: ClassVar[bool] = False
    """Whether each term is the logarithm of a probability, and not of a density."""

    @abc.abstractmethod
    def by_report(self, model: Model) -> tuple[Array, Faults]:
        """The terms, in the order of the panel. Zeros may follow them."""

    @abc.abstractmethod
    def shifted(self, shift: Array, baseline_ratio: Array) -> "AbstractReports":
        """With that added to the surplus of each report, and that many times the baseline of the model.

        Both are `padded`.
        """


class AbstractLeastSquares(AbstractLikelihood):
    """Data that is fitted by least squares. Unless the error `has_known_size`, that is read off the residuals."""

    @property
    def has_known_size(self) -> bool:
        return False

    @abc.abstractmethod
    def residuals(self, model: Model) -> tuple[Array, Array]:
        """The residuals, and the standard error that simulation adds to each."""

    def clusters(self, count: int) -> np.ndarray:
        """Residuals of different clusters are independent, and may differ in size."""
        return np.arange(count)

    def correlated(self, residuals: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The correlation matrix of the errors, times `columns`."""
        return columns

    def variance(self, squares: Any, count: float) -> Any:
        """It is kept from 0, where exact data would make the likelihood infinite."""
        return 1.0 if self.has_known_size else squares / count + 1e-12

    def from_residuals(self, residuals: Any, xp: Any = np) -> Any:
        squares = residuals @ residuals
        count = len(residuals)
        variance = self.variance(squares, count)
        return -(count * xp.log(2 * np.pi * variance) + (squares if self.has_known_size else count)) / 2

    def log_likelihood(self, model: Model) -> tuple[Array, Faults]:
        return self.from_residuals(self.residuals(model)[0], jnp), {}
