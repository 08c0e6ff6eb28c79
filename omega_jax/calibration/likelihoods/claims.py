"""The likelihood of dated losses: a marked Poisson process, seen only above a threshold d for a span T.

Σ log(claim_rate · density(loss)) - claim_rate · T · P(Y > d)

A loss at its limit has P(Y ≥ limit) in place of the density. Where d differs from loss to loss, the share of the
business that has each d is unknown, and is profiled out as in Owen's empirical likelihood. The sizes then have their
likelihood given each d, and the rate is Horvitz and Thompson's, Σ 1 / P(Y > d) over T.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...data import Claims
from ...data.claims import Observations
from ...model.features import Feature
from ...model.processes.base import AbstractProcess
from ...model.processes.compound_poisson import CompoundPoisson
from ...model.processes.reinsured import Reinsured
from ...model.sizes.base import AbstractDensity, AbstractSize
from ...model.sizes.transformed import AbstractTransformed, is_mixed
from ...model.stops.base import AbstractStop
from ...numerics.faults import Faults
from ..size_parameters import edges_of, rough_values
from .base import AbstractLikelihood, DataSummary, Model, fingerprint_of, in_words

_NEWTON_STEPS = 40


def observations_of(claims: Claims) -> Observations:
    seen = claims.observations()
    if not len(seen.size):
        raise ValueError("no loss is above the deductible, so there is nothing to fit")
    return seen


def _has_likelihood(size: AbstractSize) -> bool:
    """Empirical sizes have none, and then the likelihood is that of the times alone."""
    return size.has_density or is_mixed(size)


def likelihood_of(claims: Claims, process: Any, stop: AbstractStop) -> "ClaimsLikelihood":
    if Feature.CLAIMS not in process.features():
        raise NotImplementedError(f"Claims fit a CompoundPoisson with claims, not {process!r}")
    seen = observations_of(claims)
    if seen.truncation.any() and not _has_likelihood(process.claims):
        raise NotImplementedError("Empirical sizes say nothing of losses below a threshold: leave that out")
    is_common = (seen.truncation == seen.truncation[0]).all()
    columns = seen.size[~seen.is_censored], seen.size[seen.is_censored]
    truncation = seen.truncation[np.argsort(seen.is_censored, kind="stable")]
    return ClaimsLikelihood(
        *map(jnp.asarray, (*columns, truncation[:1] if is_common else truncation, claims.exposed_years))
    )


def summary_of(claims: Claims, process: Any, stop: AbstractStop) -> DataSummary:
    if isinstance(process, Reinsured):
        raise NotImplementedError(
            "Claims are losses before reinsurance: fit the gross process, and reinsure the result"
        )
    seen = observations_of(claims)
    count = len(seen.size)
    # Losses say nothing of the premium or the stop.
    others = _unrelated_to_claims(process) + [field.name for field in dataclasses.fields(stop)]
    size = Model(process, stop).for_engines().process.claims
    suggested = {"claim_rate": count / claims.exposed_years} | rough_values(size, seen, "claims.")
    sizes = np.where(seen.is_censored, -seen.size, seen.size) if _has_likelihood(size) else count
    is_common = (seen.truncation == seen.truncation[0]).all()
    return DataSummary(
        in_words(claims),
        fingerprint_of(sizes, seen.truncation[0] if is_common else seen.truncation, claims.exposed_years),
        count,
        float(np.median(seen.size)),
        claims.exposed_years / count,
        suggested,
        resting=(*others, "claims.minimum", *edges_of(size, "claims.")),
        notes=notes_on(seen) if size.has_density else (),
    )


def notes_on(seen: Observations) -> tuple[str, ...]:
    """Signs of a limit that was not declared."""
    exact = seen.size[~seen.is_censored]
    values, counts = np.unique(exact, return_counts=True)
    if len(values) >= 10 and counts[-1] >= 5 and counts[-1] > 3 * counts[-10:-1].max():
        return (
            f"The largest size, {values[-1]:g}, occurs {counts[-1]} times, as at a policy's limit. If it is one, give "
            "the limit option, or the tail will be too light.",
        )
    return ()


def _unrelated_to_claims(process: AbstractProcess) -> list[str]:
    """The fields on which neither the rate nor the sizes of the claims depend."""

    def claims_of(process: AbstractProcess) -> tuple[Array, AbstractSize | None]:
        generator: Any = process
        while not isinstance(generator, CompoundPoisson):
            generator = generator.generator()
        return generator.claim_rate, generator.claims

    program = jax.make_jaxpr(claims_of)(process).jaxpr
    needed = set(map(id, program.outvars))
    for equation in reversed(program.eqns):
        if needed & set(map(id, equation.outvars)):
            needed |= set(map(id, equation.invars))
    is_needed = jax.tree.structure(process).unflatten([id(leaf) in needed for leaf in program.invars])
    fields = (field.name for field in dataclasses.fields(process) if not field.metadata.get("static"))
    return [name for name in fields if not any(jax.tree.leaves(getattr(is_needed, name)))]


def _multiplier(expected: Array) -> Array:
    """The m for which the shares 1 / (expected + m) sum to 1.

    One over that sum is concave and rising in m, so Newton's method climbs to the root from where the largest is 1.
    """

    def step(multiplier: Array, expected: Array) -> Array:
        shares = 1 / (expected + multiplier)
        return multiplier + shares.sum() * (shares.sum() - 1) / (shares @ shares)

    frozen = jax.lax.stop_gradient(expected)
    root = jax.lax.fori_loop(0, _NEWTON_STEPS, lambda _, m: step(m, frozen), 1 - frozen.min())
    # One more step carries the derivative.
    return step(root, expected)


class ClaimsLikelihood(AbstractLikelihood):
    exact: Array
    censored: Array
    """Sizes that are only known to be at least these."""
    truncation: Array
    """One for all, or one for each of `exact` and then `censored`. The fitted rate and sizes include smaller ones."""
    span: Array

    def log_likelihood(self, model: Model) -> tuple[Array, Faults]:
        terms, expected = self._terms_and_count(model)
        return terms.sum() - expected, {}

    def terms(self, model: Model) -> Array:
        return self._terms_and_count(model)[0]

    def _terms_and_count(self, model: Model) -> tuple[Array, Array]:
        """The log intensity of each loss, and the mean number that are recorded."""
        process = model.for_engines().process
        count = len(self.exact) + len(self.censored)
        terms = jnp.log(process.claim_rate) + self._of_sizes(process.claims)
        expected = (
            process.claim_rate * self.span * process.claims.sf(_just_below(self.truncation, process.claims))
        )
        if len(self.truncation) == 1:
            return terms, expected[0]
        # Taking off the least keeps the digits of the shares when the rate is far too high.
        least = jax.lax.stop_gradient(expected.min())
        multiplier = _multiplier(expected - least)
        return terms + jnp.log(count / (expected - least + multiplier)), count + least - multiplier

    def _of_sizes(self, size: AbstractDensity | AbstractTransformed) -> Array:
        if not _has_likelihood(size):
            return jnp.zeros(len(self.exact) + len(self.censored))
        at_limits = (
            size.log_survival(_just_below(self.censored, size)) if len(self.censored) else self.censored
        )
        return jnp.concatenate([size.log_density(self.exact), at_limits])

    def why_impossible(self, model: Model) -> str | None:
        size = model.for_engines().process.claims
        if not _has_likelihood(size):
            return None
        name = type(size).__name__
        smallest = float(self.exact.min(initial=np.inf))
        largest = jnp.concatenate([self.exact, self.censored]).max()
        if smallest < size.least():
            return f"a payment of {smallest:g} is below the minimum of {name}, {float(size.least()):g}: lower that"
        if is_mixed(size) and size.sf(_just_below(largest, size)) == 0:
            return f"a payment of {float(largest):g} is above the greatest size of {name}: raise its limit"
        return None


def _just_below(points: Array, size: AbstractSize) -> Array:
    """So that `sf` there counts an atom on the point."""
    return points if size.has_density else points * (1 - 1e-14)
