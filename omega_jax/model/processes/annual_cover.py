"""A reinsured surplus whose treaties have annual terms, in the form that simulation reads."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..component import Domain, known, parameter, part
from ..features import Feature
from ..treaties import AbstractTreaty
from .base import AbstractProcess
from .compound_poisson import CompoundPoisson
from .reinsured import Reinsured, Reinsurer


class Ledger(NamedTuple):
    """What each path has put into each layer in the year of its last claim."""

    year: Array
    totals: tuple[Array, ...]


class AnnualCover(CompoundPoisson):
    """Its `claims` are the gross ones, and `settle` says what each takes from the surplus."""

    treaties: tuple[AbstractTreaty, ...] = part()
    prices: Array = parameter(Domain.NON_NEGATIVE, ndim=1)
    is_ceded: bool = known()
    """Whether the surplus is the reinsurer's."""

    def __init__(self, insurer: Reinsured, *, is_ceded: bool) -> None:
        gross = insurer.gross
        own = CompoundPoisson(insurer.price, gross.claim_rate, gross.claims) if is_ceded else gross
        self.premium = own.premium if is_ceded else insurer.premium
        for name in ("claim_rate", "claims", "gain_rate", "gains", "volatility", "has_noise"):
            setattr(self, name, getattr(own, name))
        self.treaties = insurer.treaties
        self.prices = insurer.prices
        self.is_ceded = is_ceded

    def features(self) -> Feature:
        return super().features() | Feature.ANNUAL_TERMS

    def new_ledger(self, zeros: Array) -> Ledger:
        return Ledger(zeros, (zeros,) * len(self.prices))

    def settle(self, ledger: Ledger, time: Array, claim: Array) -> tuple[Ledger, Array]:
        """The ledger after a gross claim, and what the claim costs this side, with any premium for reinstatement."""
        year = jnp.floor(time)
        totals = []
        left = claim
        due = jnp.zeros_like(claim)
        for treaty in self.treaties:
            subject = left
            for layer in treaty.layers:
                place = len(totals)
                before = jnp.where(year == ledger.year, ledger.totals[place], 0.0)
                after = before + layer.per_claim()(subject)
                left -= layer.recovered(after) - layer.recovered(before)
                due += self.prices[place] * (layer.reinstated(after) - layer.reinstated(before))
                totals.append(after)
        # Rounding must not leave a cost where the cover is whole.
        left = jnp.where(left > 8 * jnp.finfo(left.dtype).eps * sum(totals), left, 0.0)
        return Ledger(year, tuple(totals)), claim - left - due if self.is_ceded else left + due


def for_simulation(process: AbstractProcess) -> AbstractProcess:
    """The process itself, unless it has annual terms."""
    insurer = process.insurer if isinstance(process, Reinsurer) else process
    if isinstance(insurer, Reinsured) and insurer.annual_terms:
        return AnnualCover(insurer, is_ceded=insurer is not process)
    return process
