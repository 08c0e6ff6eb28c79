"""A `PhaseType` as numbers that may each take any positive value. What is 0 at the start stays 0."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

Matrix = Array | np.ndarray


class Form(NamedTuple):
    """Another way to state an array whose entries are tied. It works in NumPy and under a trace."""

    restate: Callable[[Matrix], Matrix]
    restore: Callable[[Matrix], Matrix]
    entries: Callable[[np.ndarray], dict[int, str]]
    """From the array as it is stored, the place and the end of the name of each free entry."""


def _odds(initial: Matrix) -> Matrix:
    """Against the first phase in which the chain may begin."""
    return initial / initial[(initial > 0).argmax()]


def _exchange_diagonal(matrix: Matrix) -> Matrix:
    """From a generator to the rates between phases with those of ending on the diagonal, and back."""
    identity = np.eye(len(matrix))
    return matrix * (1 - identity) - identity * matrix.sum(axis=1)[:, None]


def _rates_in_use(generator: np.ndarray) -> dict[int, str]:
    # A row that sums to 0 may do so only to within rounding.
    is_used = _exchange_diagonal(generator) > np.diag(-4e-16 * len(generator) * np.diag(generator))
    return {
        int(row * len(generator) + column): f".exit[{row}]" if row == column else f"[{row},{column}]"
        for row, column in np.argwhere(is_used)
    }


ODDS = Form(
    _odds,
    lambda odds: odds / odds.sum(),
    lambda initial: {int(phase): f".odds[{phase}]" for phase in np.flatnonzero(initial)[1:]},
)
RATES = Form(_exchange_diagonal, _exchange_diagonal, _rates_in_use)
