"""The distribution of sizes with no model, from losses that are truncated and censored."""

from typing import NamedTuple

import numpy as np

from .claims import Observations


class ProductLimit(NamedTuple):
    """The estimate of Kaplan and Meier (1958), given that a size exceeds the lowest truncation.

    A loss is at risk only from its own truncation up, as in Lynden-Bell (1971).
    """

    sizes: np.ndarray
    """Those that are exact, in order."""
    at_risk: np.ndarray
    """Of tied sizes, each leaves before the next."""
    lowest: float
    highest: float
    is_open: bool
    """Whether the highest size is censored, so that some of the distribution lies unseen above it."""

    @staticmethod
    def of(seen: Observations) -> "ProductLimit":
        order = np.lexsort((seen.is_censored, seen.size))
        sizes = seen.size[order]
        is_exact = ~seen.is_censored[order]
        if not is_exact.any():
            raise ValueError("every loss is at its limit, so there is no distribution to draw")
        at_risk = np.searchsorted(np.sort(seen.truncation), sizes, side="right") - np.arange(len(sizes))
        lowest = float(seen.truncation.min())
        return ProductLimit(sizes[is_exact], at_risk[is_exact], lowest, float(sizes[-1]), not is_exact[-1])

    def plotting_positions(self) -> np.ndarray:
        """The chance of exceeding each size. Half a loss more at risk keeps it from 0."""
        return np.cumprod(1 - 1 / (self.at_risk + 0.5))

    def mean_excess(self) -> np.ndarray:
        """E[min(Y, highest) - size | Y > size], at each size."""
        gaps = np.diff(self.sizes, append=self.highest)
        survives = np.append(1 - 1 / self.at_risk[1:], 0.0)
        means = np.zeros(len(gaps) + 1)
        for place in reversed(range(len(gaps))):
            means[place] = gaps[place] + survives[place] * means[place + 1]
        return means[:-1]
