"""What `fit` needs of each kind of data."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics.faults import Faults


class Model(NamedTuple):
    process: Any
    stop: Any
    starts: Any = None
    """The unknown start of each group, for data that has groups."""


class Background(NamedTuple):
    """What is read off the data once, outside any kernel."""

    description: str
    rows: int
    money: float
    """A typical move, which with a typical `time` sets the scale of the parameters."""
    time: float
    suggested: dict[str, Any]
    """Rough values of parameters, by name."""
    resting: tuple[str, ...] = ()
    """Parameters of which this data says nothing, and which stay fixed unless they are freed."""
    groups: tuple[str, ...] = ()


def in_words(data: Any) -> str:
    return repr(data).partition("(")[2].removesuffix(")")


class Evidence(eqx.Module):
    """Data as a pytree of arrays."""

    @abc.abstractmethod
    def log_likelihood(self, model: Model) -> tuple[Array, Faults]:
        """Where accuracy is missed it is still a usable guide for an optimiser."""

    @abc.abstractmethod
    def terms(self, model: Model) -> Array:
        """The independent parts of the log-likelihood, from whose slopes a robust standard error follows."""

    def doubts(self, model: Model) -> Faults:
        """Any check of accuracy that costs too much to make at each step of a search."""
        return {}

    def sample(self, key: Array, fraction: float) -> "Evidence":
        """Random rows, whose log-likelihood has a mean of `fraction` times the whole."""
        raise NotImplementedError("batch_size works with a Panel. Other data is small enough to take whole")

    def padded(self, others: list["Evidence"]) -> "Evidence":
        """The same data, in arrays as large as those of the others if that can be done."""
        return self

    def check(self, model: Model, slopes_of: Any, names: list[str]) -> None:
        """Raise an error if the free parameters, of these `names`, cannot be fitted to this data."""

    def why_impossible(self, model: Model) -> str | None:
        return None


class Residuals(Evidence):
    """Data that is fitted by least squares. Unless the error `has_known_size`, that is read off the residuals."""

    @property
    def has_known_size(self) -> bool:
        return False

    @abc.abstractmethod
    def residuals(self, model: Model) -> tuple[Array, Array]:
        """The residuals, and the standard error that simulation adds to each."""

    def variance(self, squares: Any, count: int) -> Any:
        """It is kept from 0, where exact data would make the likelihood infinite."""
        return 1.0 if self.has_known_size else squares / count + 1e-12

    def from_residuals(self, residuals: Any, xp: Any = np) -> Any:
        squares, count = residuals @ residuals, len(residuals)
        variance = self.variance(squares, count)
        return -(count * xp.log(2 * np.pi * variance) + (squares if self.has_known_size else count)) / 2

    def log_likelihood(self, model: Model) -> tuple[Array, Faults]:
        return self.from_residuals(self.residuals(model)[0], jnp), {}

    def terms(self, model: Model) -> Array:
        residuals = self.residuals(model)[0]
        return -(residuals**2) / (
            2 * self.variance(jax.lax.stop_gradient(residuals @ residuals), len(residuals))
        )
