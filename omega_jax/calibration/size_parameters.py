"""Which parameters of a size a fit holds, and rough values of the others."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

from ..data.claims import Observations
from ..model.component import Component
from ..model.sizes.base import AbstractSize
from ..model.sizes.burr import Burr, LogLogistic
from ..model.sizes.empirical import Empirical
from ..model.sizes.generalized_pareto import GeneralizedPareto
from ..model.sizes.inverse_gaussian import InverseGaussian
from ..model.sizes.mixture import Mixture
from ..model.sizes.phase_type import MixedExponential, PhaseType
from ..model.sizes.spliced import Spliced
from ..model.sizes.transformed import AbstractTransformed, Limited, Scaled, Shifted
from ..model.sizes.wide_tails import Pareto
from . import phase_rates

# Weights count only in proportion to one another. The rest are choices, of which data says little or nothing.
_HELD: dict[type, tuple[str, ...]] = {
    MixedExponential: ("weights[0]",),
    Mixture: ("weights[0]",),
    Empirical: ("values",),
    GeneralizedPareto: ("minimum",),
    Spliced: ("threshold",),
    Scaled: ("factor",),
    Limited: ("limit",),
}
_EDGES: dict[type, str] = {Pareto: "minimum", Shifted: "shift"}


def _walk(component: Component, prefix: str) -> Iterator[tuple[str, Component]]:
    yield prefix, component
    for name, part in component.parts():
        yield from _walk(part, f"{prefix}{name}.")


def held_by_default(process: Component) -> list[str]:
    """Whatever the data."""
    return [prefix + name for prefix, part in _walk(process, "") for name in _HELD.get(type(part), ())]


def edges_of(size: AbstractSize, prefix: str) -> list[str]:
    """Those in which the likelihood of losses jumps, and which so have no standard error."""
    return [name + _EDGES[type(part)] for name, part in _walk(size, prefix) if type(part) in _EDGES]


def rough_values(size: AbstractSize, seen: Observations, prefix: str = "") -> dict[str, float]:
    """Values from which to search, by name. A name that the size does not have is harmless."""
    if not len(seen.size):
        return {}
    if isinstance(size, Mixture):
        values = _of_mixture(size, seen)
    elif isinstance(size, Spliced):
        values = _of_splice(size, seen)
    elif isinstance(size, AbstractTransformed):
        before = np.asarray(size.transform().inverse(jnp.asarray(seen.size)))
        is_inside = (before > 0) & (before < np.inf)
        values = rough_values(size.size, seen._replace(size=before).select(is_inside), "size.")
    else:
        values = _of_family(size, seen.size)
    return {prefix + name: float(value) for name, value in values.items()}


def _of_family(size: AbstractSize, sizes: np.ndarray) -> dict[str, float]:
    mean = float(sizes.mean())
    median = float(np.median(sizes))
    logs = np.log(sizes)
    log_sd = float(logs.std()) or 1.0
    logistic_shape = np.pi / 3**0.5 / log_sd
    match size:
        case GeneralizedPareto():
            return {"shape": 0.25, "scale": max(median - float(size.minimum), 0.0) or median}
        case LogLogistic():
            return {"shape": logistic_shape, "scale": median}
        case Burr():
            return {"shape": 1.0, "power": logistic_shape, "scale": median}
        case InverseGaussian():
            return {"mean": mean, "shape": 1 / max(float((1 / sizes).mean()) - 1 / mean, 1e-6 / mean)}
        case MixedExponential():
            means = np.geomspace(median, np.quantile(sizes, 0.995), size.means.size)
            return {f"means[{k}]": value for k, value in enumerate(means)}
        case PhaseType():
            initial, generator = np.asarray(size.initial), np.asarray(size.generator)
            own_mean = np.linalg.solve(-generator.T, initial).sum()
            rates = np.ravel(phase_rates.RATES.restate(generator)) * own_mean / mean
            return {f"generator{name}": rates[k] for k, name in phase_rates.RATES.entries(generator).items()}
    return {"mean": mean, "scale": mean, "shape": 1.0, "log_mean": float(logs.mean()), "log_sd": log_sd}


def _of_mixture(size: Mixture, seen: Observations) -> dict[str, float]:
    """The components share out the sorted losses by their weights, in the order of their typical sizes."""
    order = np.argsort([float(part.typical()) for part in size.components], kind="stable")
    weights = np.asarray(size.weights)[order]
    ends = np.round(len(seen.size) * np.cumsum(weights) / weights.sum()).astype(int)
    values = {}
    for place, rows in zip(order, np.split(np.argsort(seen.size), ends[:-1])):
        values |= rough_values(size.components[place], seen.select(rows), f"components[{place}].")
    return values


def _of_splice(size: Spliced, seen: Observations) -> dict[str, float]:
    threshold = float(size.threshold)
    is_large = seen.size > threshold
    large = seen.select(is_large)
    unmoved = large._replace(size=large.size - threshold + float(size.tail.least()))
    values = rough_values(size.body, seen.select(~is_large), "body.") | rough_values(
        size.tail, unmoved, "tail."
    )
    return values | {"weight": (is_large.sum() + 0.5) / (len(is_large) + 1)}
