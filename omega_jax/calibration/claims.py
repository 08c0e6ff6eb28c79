"""The likelihood of dated losses: a Poisson process, seen only above a threshold."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..data import Claims
from ..model.compound_poisson import CompoundPoisson
from ..model.sizes.base import AbstractDensity
from ..model.sizes.phase_type import PhaseType
from ..model.sizes.wide_tails import Pareto
from ..numerics.faults import Faults
from .evidence import Background, Evidence, Model, in_words
from .parameters import matches, parameters_of


def prepare(claims: Claims, process: Any, stop: Any) -> tuple["Payments", Model, Background]:
    if not isinstance(process, CompoundPoisson) or process.claims is None:
        raise NotImplementedError(f"Claims fit a CompoundPoisson with claims, not {process!r}")
    paid, least = claims.paid, claims.least_paid
    if not len(paid):
        raise ValueError("no loss is above the deductible, so there is nothing to fit")
    if least and not isinstance(process.claims, AbstractDensity):
        raise NotImplementedError("Empirical sizes say nothing of losses below a threshold: leave that out")
    model, logs = Model(process, stop), np.log(paid)
    # Losses say nothing of the premium or the stop. The minimum of a Pareto has no standard error.
    others = [
        p.name for p in parameters_of(model) if not matches(p.name, "claims") and p.name != "claim_rate"
    ]
    resting = (
        *others,
        "claims.minimum",
        "claims.values",
        "claims.weights[0]",
        "claims.initial",
        "claims.generator",
    )
    suggested = {
        "claim_rate": len(paid) / claims.span,
        "claims.mean": paid.mean(),
        "claims.scale": paid.mean(),
    }
    suggested |= {"claims.log_mean": logs.mean(), "claims.log_sd": logs.std() or 1.0, "claims.shape": 1.0}
    if phases := np.size(getattr(process.claims, "means", ())):
        means = np.geomspace(np.median(paid), np.quantile(paid, 0.995), phases)
        suggested |= {f"claims.means[{k}]": mean for k, mean in enumerate(means)}
    background = Background(
        in_words(claims), len(paid), float(np.median(paid)), claims.span, suggested, resting
    )
    return Payments(*map(jnp.asarray, (paid, least, claims.span))), model, background


class Payments(Evidence):
    paid: Array
    least: Array
    """Smaller payments went unrecorded. The fitted rate and sizes include them."""
    span: Array

    def log_likelihood(self, model: Model) -> tuple[Array, Faults]:
        process = model.process
        return self.terms(model).sum() - process.claim_rate * self.span * process.claims.sf(self.least), {}

    def terms(self, model: Model) -> Array:
        rate, size = model.process.claim_rate, model.process.claims
        density = size.pdf(self.paid) if isinstance(size, AbstractDensity) else jnp.ones_like(self.paid)
        return jnp.log(rate) + jnp.log(density)

    def check(self, model: Model, slopes_of: Any, names: list[str]) -> None:
        if isinstance(model.process.claims, PhaseType) and any(matches(name, "claims") for name in names):
            raise NotImplementedError(
                "the matrix of a PhaseType cannot be fitted: use MixedExponential, Erlang or Gamma"
            )

    def why_impossible(self, model: Model) -> str | None:
        size, smallest = model.process.claims, float(self.paid.min())
        if isinstance(size, Pareto) and smallest < size.minimum:
            return f"a payment of {smallest:g} is below the minimum of Pareto, {float(size.minimum):g}: lower that"
        return None
