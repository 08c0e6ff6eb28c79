"""The usual families of sizes, by the names that the command line takes."""

from collections.abc import Callable

from ...data import Claims
from ...model.sizes.base import AbstractDensity
from ...model.sizes.burr import Burr, LogLogistic
from ...model.sizes.gamma import Gamma
from ...model.sizes.generalized_pareto import GeneralizedPareto
from ...model.sizes.inverse_gaussian import InverseGaussian
from ...model.sizes.phase_type import Exponential
from ...model.sizes.wide_tails import LogNormal, Lomax, Pareto, Weibull
from ..likelihoods.claims import observations_of

# Each takes the lowest size that could have been recorded, at which the two Paretos begin.
FAMILIES: dict[str, Callable[[float], AbstractDensity]] = {
    "exponential": lambda _: Exponential(1.0),
    "gamma": lambda _: Gamma(1.0, 1.0),
    "weibull": lambda _: Weibull(1.0, 1.0),
    "lognormal": lambda _: LogNormal(0.0, 1.0),
    "loglogistic": lambda _: LogLogistic(1.0, 1.0),
    "inverse-gaussian": lambda _: InverseGaussian(1.0, 1.0),
    "lomax": lambda _: Lomax(2.0, 1.0),
    "pareto": lambda least: Pareto(2.0, least),
    "generalized-pareto": lambda least: GeneralizedPareto(0.25, 1.0, least),
    "burr": lambda _: Burr(1.0, 1.0, 1.0),
}


def size_to_fit(family: str, claims: Claims) -> AbstractDensity:
    """A member of the family from which a fit can start. With no threshold, a Pareto begins at the smallest size."""
    if family not in FAMILIES:
        raise ValueError(f"there is no family {family!r}. There are {', '.join(FAMILIES)}")
    seen = observations_of(claims)
    least = float(seen.truncation.min())
    return FAMILIES[family](least or float(seen.size.min()) if family == "pareto" else least)
