"""The likelihood of dated losses: a marked Poisson process, seen only above a threshold d for a span T.

Σ log(claim_rate · density(loss)) - claim_rate · T · P(Y > d)
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...data import Claims
from ...model.features import Feature
from ...model.processes.base import AbstractProcess
from ...model.processes.compound_poisson import CompoundPoisson
from ...model.sizes.base import AbstractSize
from ...model.sizes.wide_tails import Pareto
from ...model.stops.base import AbstractStop
from ...numerics.faults import Faults
from .base import AbstractLikelihood, DataSummary, Model, fingerprint_of, in_words


def likelihood_of(claims: Claims, process: Any, stop: AbstractStop) -> "ClaimsLikelihood":
    if Feature.CLAIMS not in process.features():
        raise NotImplementedError(f"Claims fit a CompoundPoisson with claims, not {process!r}")
    paid = claims.paid
    least = claims.least_paid
    if not len(paid):
        raise ValueError("no loss is above the deductible, so there is nothing to fit")
    if least and not process.claims.has_density:
        raise NotImplementedError("Empirical sizes say nothing of losses below a threshold: leave that out")
    return ClaimsLikelihood(*map(jnp.asarray, (paid, least, claims.span)))


def summary_of(claims: Claims, process: Any, stop: AbstractStop) -> DataSummary:
    paid = claims.paid
    logs = np.log(claims.paid)
    # Losses say nothing of the premium or the stop. The minimum of a Pareto has no standard error.
    others = _unrelated_to_claims(process) + [field.name for field in dataclasses.fields(stop)]
    process = Model(process, stop).for_engines().process
    suggested = {
        "claim_rate": len(paid) / claims.span,
        "claims.mean": paid.mean(),
        "claims.scale": paid.mean(),
    }
    suggested |= {"claims.log_mean": logs.mean(), "claims.log_sd": logs.std() or 1.0, "claims.shape": 1.0}
    if phases := np.size(getattr(process.claims, "means", ())):
        means = np.geomspace(np.median(paid), np.quantile(paid, 0.995), phases)
        suggested |= {f"claims.means[{k}]": mean for k, mean in enumerate(means)}
    # With no density for the sizes, the likelihood is that of the times alone.
    seen = paid if process.claims.has_density else len(paid)
    return DataSummary(
        in_words(claims),
        fingerprint_of(seen, claims.least_paid, claims.span),
        len(paid),
        float(np.median(paid)),
        claims.span / len(paid),
        suggested,
        resting=(*others, "claims.minimum"),
    )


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


class ClaimsLikelihood(AbstractLikelihood):
    paid: Array
    least: Array
    """Smaller payments went unrecorded. The fitted rate and sizes include them."""
    span: Array

    def log_likelihood(self, model: Model) -> tuple[Array, Faults]:
        process = model.for_engines().process
        return self.terms(model).sum() - process.claim_rate * self.span * process.claims.sf(self.least), {}

    def terms(self, model: Model) -> Array:
        process = model.for_engines().process
        sizes = (
            process.claims.log_density(self.paid) if process.claims.has_density else jnp.zeros_like(self.paid)
        )
        return jnp.log(process.claim_rate) + sizes

    def why_impossible(self, model: Model) -> str | None:
        size = model.for_engines().process.claims
        smallest = float(self.paid.min())
        if isinstance(size, Pareto) and smallest < size.minimum:
            return f"a payment of {smallest:g} is below the minimum of Pareto, {float(size.minimum):g}: lower that"
        return None
