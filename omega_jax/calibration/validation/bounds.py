"""An upper bound on the chance of default, for a grade that had few defaults or none."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special


def default_upper_bound(
    obligors: ArrayLike, defaults: ArrayLike = 0, *, confidence: float = 0.95, correlation: float = 0.0
) -> np.ndarray:
    """The most prudent estimate of Pluto and Tasche (2005): the highest chance of default that the counts allow.

    A grade is taken to be no riskier than those after it, so its counts are pooled with theirs. For one grade and
    no correlation this is the bound of Clopper and Pearson (1934).

    Args:
        obligors: How many began the period. A list has the best grade first.
        defaults: How many of those defaulted.
        confidence: At the bound, more defaults than were seen would have this chance.
        correlation: That between the assets of any two obligors, in Vasicek's model.

    Returns:
        The bound for each grade.

    Examples:
        >>> print(oj.default_upper_bound([100, 400, 300], confidence=0.9).round(4))
        [0.0029 0.0033 0.0076]
    """
    from scipy import optimize

    counts, failed = np.broadcast_arrays(np.asarray(obligors, float), np.asarray(defaults, float))
    if counts.ndim > 1 or not ((failed >= 0) & (failed <= counts) & (counts < np.inf)).all():
        raise ValueError("give a count of obligors for each grade, and from 0 to that many defaults")
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must be strictly between 0 and 1, not {confidence}")
    if not 0 <= correlation < 1:
        raise ValueError(f"correlation must be at least 0 and below 1, not {correlation}")
    pooled = (np.cumsum(x.ravel()[::-1])[::-1] for x in (counts, failed))
    factors = np.linspace(-9, 9, 8001) if correlation else np.zeros(1)
    weights = special.softmax(-(factors**2) / 2)

    def bound(count: float, seen: float) -> float:
        def excess(score: float) -> float:
            chances = special.ndtr((score - correlation**0.5 * factors) / (1 - correlation) ** 0.5)
            return weights @ special.betainc(seen + 1, count - seen, chances) - confidence

        return 1.0 if seen == count else special.ndtr(optimize.root_scalar(excess, bracket=(-30, 30)).root)

    return np.reshape(list(map(bound, *pooled)), counts.shape)[()]
