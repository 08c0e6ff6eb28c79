"""Maximum likelihood for each family, given the truncation of each loss."""

import math
from collections.abc import Mapping, Sequence

import jax
import numpy as np

from ...data import Claims
from ...data.claims import Observations
from ...model.processes.compound_poisson import CompoundPoisson
from ...model.sizes.base import AbstractSize
from ...model.sizes.parts import Part, as_part
from ...model.stops.local import Ruin
from ...numerics.arrays import require_float64
from ..likelihoods.base import Model, in_words
from ..likelihoods.claims import notes_on, observations_of
from ..parameters import Coordinates, free_parameters, parameters_of, read, write_on_host
from ..search import CLOSE_ENOUGH, shortfall
from ..size_parameters import edges_of, rough_values
from ..uncertainty import Uncertainty, flat_parameters
from . import newton
from .evaluation import hazard, log_density
from .families import FAMILIES, size_to_fit
from .goodness import TimeOnTest
from .result import Candidate, Ranking

_FEWEST_SIZES = 4
# A larger sample is first searched on about this many of its losses.
_PILOT = 4000


def rank_sizes(claims: Claims, families: Sequence[str] | Mapping[str, AbstractSize] | None = None) -> Ranking:
    """Fit families of sizes by maximum likelihood, rank them by Akaike's criterion, and test the fit of each.

    The size is the one that `Claims` describes. The tests allow for thresholds, deductibles, limits and the estimation
    of the parameters, and give the same result on every run.

    Args:
        claims: The losses. For the tail alone, give `claims.above(level)`.
        families: Some of "exponential", "gamma", "weibull", "lognormal", "loglogistic", "inverse-gaussian", "lomax",
            "pareto", "generalized-pareto" and "burr"; or any sizes with a density, by name, from which to start. By
            default it is all ten, less "pareto" if no threshold says where that begins.

    Returns:
        The candidates, the best first.

    Examples:
        >>> simulated = oj.sizes.LogNormal(0.0, 1.0).sample(jax.random.key(0), 500)
        >>> ranking = oj.rank_sizes(oj.Claims(None, simulated, span=5), ["gamma", "lognormal"])
        >>> ranking.best.name, ranking["gamma"].anderson_darling_p < 0.01
        ('lognormal', True)
    """
    require_float64("The likelihood")
    if not isinstance(claims, Claims):
        raise TypeError(
            f"claims must be Claims, not {type(claims).__name__}: read_claims makes them from a table"
        )
    seen = observations_of(claims)
    if len(np.unique(seen.size[~seen.is_censored])) < _FEWEST_SIZES:
        raise ValueError(
            f"to rank sizes takes at least {_FEWEST_SIZES} different payments below their limits"
        )
    time_on_test = TimeOnTest(seen)
    candidates = [
        _candidate(name, size, seen, claims.exposed_years, time_on_test)
        for name, size in _sizes(families, claims).items()
    ]
    candidates.sort(key=lambda candidate: candidate.aic)
    return Ranking(
        tuple(candidates), claims, in_words(claims), (*notes_on(seen), *_signs_of_a_threshold(seen))
    )


def _signs_of_a_threshold(seen: Observations) -> list[str]:
    """Sizes that crowd against their smallest, far from 0, were probably cut off there."""
    least, tenth, median = np.quantile(seen.size, [0, 0.1, 0.5])
    if seen.truncation.any() or len(seen.size) < 100 or tenth - least > min(least / 4, (median - tenth) / 2):
        return []
    return [
        f"The sizes begin abruptly at {least:g}. If smaller ones went unrecorded, give the threshold option."
    ]


def _sizes(families: Sequence[str] | Mapping[str, AbstractSize] | None, claims: Claims) -> dict[str, Part]:
    if families is None:
        has_threshold = claims.observations().truncation.min() > 0
        families = [name for name in FAMILIES if has_threshold or name != "pareto"]
    names = [families] if isinstance(families, str) else list(families)
    if not names or not all(isinstance(name, str) for name in names):
        raise TypeError(f"families must be a list of names, or a dict of sizes by name, not {families!r}")
    if isinstance(families, Mapping):
        return {name: as_part(size, f"to be ranked, {name}") for name, size in families.items()}
    return {name: size_to_fit(name, claims) for name in names}


class _SizeLikelihood:
    """Σ log density(size), or log P(Y > size) at a limit, less Σ log P(Y > truncation)."""

    def __init__(self, seen: Observations) -> None:
        self.exact, self.repeats = np.unique(seen.size[~seen.is_censored], return_counts=True)
        limits = seen.size[seen.is_censored]
        self.points, place = np.unique(np.concatenate([seen.truncation, limits]), return_inverse=True)
        self.signs = np.bincount(place, np.repeat([1.0, -1.0], [len(seen.size), len(limits)]))

    def loss(self, size: Part) -> float:
        with np.errstate(invalid="ignore", over="ignore"):
            value = -self.repeats @ log_density(size, self.exact) - self.signs @ hazard(size, self.points)
        return float(value) if np.isfinite(value) else math.inf


def _candidate(
    name: str, size: Part, seen: Observations, years: float, time_on_test: TimeOnTest
) -> Candidate:
    model = Model(CompoundPoisson(0.0, 1.0, size), Ruin())
    resting = ["premium", "claim_rate", *edges_of(size, "claims.")]
    parameters = free_parameters(model, parameters_of(model), resting, (), (), {})
    names = tuple(parameter.name.removeprefix("claims.") for parameter in parameters)
    given = read(model, parameters)
    suggested = rough_values(size, seen)
    rough = np.array([suggested.get(each, value) for each, value in zip(names, given)])
    coordinates = Coordinates.of(parameters, given, float(np.median(seen.size)), 1.0)
    model = jax.device_get(model)

    def at(position: np.ndarray) -> Part:
        return write_on_host(model, parameters, coordinates.values(position)).process.claims

    def loss_of(seen: Observations) -> newton.Loss:
        likelihood = _SizeLikelihood(seen)
        return lambda position: likelihood.loss(at(position))

    loss = loss_of(seen)
    starts = [coordinates.point(values) for values in (rough, given)]
    if (stride := len(seen.size) // _PILOT) > 1:
        pilot = loss_of(seen.select(np.argsort(seen.size)[stride // 2 :: stride]))
        starts.append(newton.minimise(pilot, min(starts, key=pilot))[0].position)
    point, hessian = newton.minimise(loss, min(starts, key=loss))
    if not np.isfinite(hessian).all():
        raise ValueError(f"the losses are impossible under {name}, {size!r}: start it from other values")

    fitted = at(point.position)
    changes = [
        hazard(at(point.position + shift), time_on_test.points)
        - hazard(at(point.position - shift), time_on_test.points)
        for shift in np.diag(np.minimum(1e-4, 0.01 / np.sqrt(1 + np.abs(np.diag(hessian)))))
    ]
    covariance = Uncertainty(names, coordinates, point.position, hessian, hessian).covariance(robust=False)
    truncations, repeats = np.unique(seen.truncation, return_counts=True)
    with np.errstate(over="ignore"):
        claim_rate = float(repeats @ np.exp(hazard(fitted, truncations))) / years
    return Candidate(
        name=name,
        size=jax.device_put(fitted),
        claim_rate=claim_rate,
        estimates=dict(zip(names, coordinates.values(point.position).tolist())),
        stderr=dict(zip(names, np.sqrt(np.diag(covariance)).tolist())),
        log_likelihood=-point.value,
        converged=shortfall(point, hessian) < CLOSE_ENOUGH,
        unidentified=tuple(each for each, is_flat in zip(names, flat_parameters(hessian)) if is_flat),
        **time_on_test.tests(hazard(fitted, time_on_test.points), changes)._asdict(),
    )
