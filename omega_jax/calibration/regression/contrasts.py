"""How a parameter changes with one covariate, while the columns of the others stay at their means."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .bases import Basis
from .effects import START
from .predictor import Term


def pairs_of(terms: Sequence[Term]) -> dict[tuple[str, str], Basis]:
    """Each parameter with each covariate on which it depends."""
    return {(term.parameter, basis.name): basis for term in terms for basis in term.bases}


def partial_effect(
    terms: Sequence[Term], parameter: str, covariate: str, values: Any
) -> tuple[np.ndarray, np.ndarray]:
    """At each of a list of values, beside the average report; and its slopes in the weights of all the terms."""
    if (parameter, covariate) not in (pairs := pairs_of(terms)):
        known = ", ".join(f"{name} on {target}" for target, name in pairs) or "none"
        raise ValueError(f"the fit has no effect of {covariate} on {parameter}. It has {known}")
    total = np.zeros(len(values))
    slopes = []
    for term in terms:
        parts = [
            basis.columns(values)
            if (term.parameter, basis.name) == (parameter, covariate)
            else np.zeros((len(values), len(basis.means)))
            for basis in term.bases
        ]
        columns = np.pad(np.concatenate(parts, axis=1), ((1, 0), (0, 0)))
        effect = term.effect(columns)
        slope = term.slopes(columns)
        total += effect[1:] - effect[0]
        slopes.append(slope[1:] - slope[0])
    if (parameter, covariate) == (START, "surplus"):
        total += np.asarray(values, float) - pairs[parameter, covariate].average
    return total, np.concatenate(slopes, axis=1)


def contrasts(terms: Sequence[Term]) -> Iterator[tuple[str, float, np.ndarray]]:
    """In words, as a number and by its slopes: from the 10th to the 90th percentile, or from the commonest category."""
    for (parameter, covariate), basis in pairs_of(terms).items():
        values = basis.labels or basis.percentiles[1:3]
        if values[0] == values[1]:
            values = basis.percentiles[::3]
        effects, slopes = partial_effect(terms, parameter, covariate, np.array(values))
        names = basis.labels or [f"{value:.3g}" for value in values]
        for name, effect, slope in zip(names[1:], effects[1:], slopes[1:]):
            yield f"{parameter}: {covariate} {names[0]} to {name}", effect - effects[0], slope - slopes[0]
