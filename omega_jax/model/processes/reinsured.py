"""A surplus with claims, net of reinsurance.

With annual terms the cost of a claim depends on those before it, so there is no generator in the surplus alone.
`generator` then refuses by name, and so does every question that has not been taught those terms. One that has reads
`gross`, `treaties` and `prices`: see `model/treaties.py`.
"""

import equinox as eqx
from jax import Array

from ...numerics import faults
from ...numerics.arrays import is_traced
from ...numerics.faults import Faults
from ..component import part
from ..premiums import less
from ..prices import layer_prices
from ..profiles import AbstractProfile
from ..sizes.base import AbstractSize
from ..treaties import AbstractTreaty, Ceded, Kept, QuotaShare
from .base import AbstractProcess, generator_of
from .compound_poisson import CompoundPoisson


class Reinsured(AbstractProcess):
    """What `reinsured` returns. It is the net process, and every question takes it.

    Attributes:
        process: the surplus before `treaty`, which may itself be reinsured.
        treaty: the last treaty.
    """

    process: AbstractProcess = part()
    treaty: AbstractTreaty = part()

    def __init__(self, process: AbstractProcess, treaty: AbstractTreaty) -> None:
        if not isinstance(treaty, AbstractTreaty):
            raise TypeError(
                f"treaty must be a QuotaShare, ExcessOfLoss, Tower or StopLoss, not {treaty!r}. Layers on the same "
                "claim go in a Tower, and treaties that act in turn are further arguments"
            )
        if not isinstance(process, Reinsured):
            generator = generator_of(process)
            if not isinstance(generator, CompoundPoisson) or generator.claims is None:
                raise TypeError(f"reinsurance needs a CompoundPoisson with claims, not {process!r}")
        elif process.annual_terms and not isinstance(treaty, QuotaShare):
            raise NotImplementedError(
                f"{type(treaty).__name__} cannot be priced on what is left by a treaty with {process.annual_terms[0]}. "
                "Only a QuotaShare may follow annual terms. Layers on the same claim go in a Tower"
            )
        self.process = process
        self.treaty = treaty

    @property
    def gross(self) -> CompoundPoisson:
        """The surplus with no reinsurance."""
        gross = self.process.gross if isinstance(self.process, Reinsured) else generator_of(self.process)
        assert isinstance(gross, CompoundPoisson)
        return gross

    @property
    def treaties(self) -> tuple[AbstractTreaty, ...]:
        """All of them, in the order in which they act."""
        return (*(self.process.treaties if isinstance(self.process, Reinsured) else ()), self.treaty)

    @property
    def annual_terms(self) -> tuple[str, ...]:
        """The names of the terms that depend on the other claims of the year."""
        return tuple(dict.fromkeys(term for treaty in self.treaties for term in treaty.annual_terms))

    def _priced(self) -> tuple[Array, Faults]:
        return layer_prices(self.gross.claim_rate, self.gross.claims, self.treaties)

    def joint_faults(self) -> Faults:
        return self._priced()[1]

    @property
    def prices(self) -> Array:
        """The price of each layer of each treaty, in the order given, on the last axis."""
        prices, report = self._priced()
        if not is_traced(self):
            return prices
        parts = self.gross, *self.treaties
        return faults.poison(prices, faults.merge(report, *(part.faults() for part in parts)))

    @property
    def price(self) -> Array:
        """What all the treaties cost in a year, which is a unit of time. Reinstatements are paid on top."""
        return self.prices.sum(axis=-1)

    @property
    def premium(self) -> Array | AbstractProfile:
        """The gross premium less `price`."""
        return less(self.gross.premium, self.price)

    @property
    def claim_rate(self) -> Array:
        return self.gross.claim_rate

    @property
    def claims(self) -> AbstractSize:
        """The part of each claim that the insurer keeps."""
        self.refuse_annual_terms()
        assert self.gross.claims is not None
        return Kept(self.gross.claims, self.treaties)

    @property
    def net(self) -> AbstractProcess:
        """The insurer's surplus."""
        return self if self.annual_terms else self.generator()

    @property
    def ceded(self) -> AbstractProcess:
        """The surplus of one reinsurer of all the treaties, who receives `price` and pays the ceded claims."""
        return Reinsurer(self) if self.annual_terms else Reinsurer(self).generator()

    def generator(self) -> CompoundPoisson:
        return eqx.tree_at(
            lambda gross: (gross.premium, gross.claims), self.gross, (self.premium, self.claims)
        )

    def refuse_annual_terms(self) -> None:
        if self.annual_terms:
            raise NotImplementedError(
                f"a treaty with {' and '.join(self.annual_terms)} depends on the other claims of the year, which this "
                "question does not follow. Simulate it with omega_jax.mc, or ask surplus_at for the year's result"
            )


class Reinsurer(AbstractProcess):
    """The other side of `insurer`."""

    insurer: Reinsured = part()

    def generator(self) -> CompoundPoisson:
        insurer = self.insurer
        insurer.refuse_annual_terms()
        assert insurer.gross.claims is not None
        return CompoundPoisson(
            insurer.price, insurer.claim_rate, Ceded(insurer.gross.claims, insurer.treaties)
        )


def reinsured(process: AbstractProcess, treaty: AbstractTreaty, *later: AbstractTreaty) -> Reinsured:
    """The surplus net of a treaty. Its premium is the gross one less (1 + loading) · claim_rate · E[ceded claim].

    The result also has the `gross`, `ceded` and `net` process, and the `price` for a unit of time.

    Args:
        process: a `CompoundPoisson` with claims, which may be reinsured already.
        treaty: a `QuotaShare`, `ExcessOfLoss`, `Tower` or `StopLoss`.
        *later: further treaties, each of which acts on what those before it have left to the insurer.

    >>> book = oj.CompoundPoisson(24.0, 4.0, oj.sizes.Gamma(5.0, 1.0))
    >>> print(f"{oj.reinsured(book, oj.ExcessOfLoss(2.0, limit=50.0)).price:.5f}")
    12.08995
    """
    net = Reinsured(process, treaty)
    return reinsured(net, *later) if later else net
