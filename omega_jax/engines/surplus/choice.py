"""The law that suits each process with a constant premium."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ...model.premiums import less
from ...model.processes.base import AbstractProcess
from ...model.processes.compound_poisson import CompoundPoisson
from ...model.processes.reinsured import Reinsured, Reinsurer
from ...model.treaties import AbstractLayer, Ceded, ExcessOfLoss, Kept, QuotaShare
from ...numerics import faults
from ...numerics.batching import batch_shape, broadcast
from ...numerics.piecewise_linear import PiecewiseLinear
from ..base import TOLERANCE
from .book import Book, Compound, Layer, Tariff
from .compound import CompoundLaw
from .law import AbstractLaw, checked
from .mapped import MappedLaw

_SIMULATE = "Simulate it with omega_jax.mc.trajectories"


@jax.jit
def book_of(process: CompoundPoisson, start: Array, time: Array, dispersion: Array | None) -> Book:
    def times(rate: Array) -> Array:
        return jnp.multiply(*jnp.broadcast_arrays(rate, time))

    parts = tuple(
        Compound(times(rate), dispersion if direction < 0 else None, size, jnp.ones(()), -direction)
        for direction, rate, size in process.streams
    )
    level = jnp.add(*jnp.broadcast_arrays(start, times(process.premium)))
    return Book(
        level,
        parts,
        times(process.volatility**2) if process.has_noise else None,
        jnp.asarray(TOLERANCE, float),
    )


def _annual_layer(process: Reinsured) -> tuple[int, int, AbstractLayer]:
    """The one layer with annual terms, after the places of its treaty and of its price."""
    layers = [(index, layer) for index, treaty in enumerate(process.treaties) for layer in treaty.layers]
    annual = [(index, place, layer) for place, (index, layer) in enumerate(layers) if layer.annual_terms]
    if len(annual) > 1:
        raise NotImplementedError(
            f"surplus_at takes annual terms on one layer, not on {len(annual)}. {_SIMULATE}"
        )
    if not process.gross.is_levy:
        raise NotImplementedError(f"under annual terms surplus_at needs a constant premium. {_SIMULATE}")
    return annual[0]


def _tariff(layer: AbstractLayer, price: Array, own: Array | float, covered: Array | float) -> Tariff:
    """A unit of the total costs `own` outside the annual cover and `covered` within it, besides its reinstatement."""

    def of_one(shared: tuple[AbstractLayer, Array, Array, Array], _: Array) -> Tariff:
        layer, price, own, covered = shared
        deductible, limit = layer.annual_band()
        most, charge = layer.reinstatement()
        edges = [0.0, deductible, deductible + most, deductible + limit]
        function = PiecewiseLinear.of(edges, [own, covered + price * charge, covered, own])
        return Tariff(*(x[None] for x in function))

    return broadcast(of_one, (layer, price, jnp.asarray(own), jnp.asarray(covered)), jnp.zeros(()))


def _mapped(book: Book, tariff: Tariff) -> MappedLaw:
    nothing = 0 * jnp.broadcast_to(book.level, batch_shape((book, tariff)))
    return MappedLaw(CompoundLaw(Book(nothing, book.sums, None, book.tolerance)), tariff, book.level)


def _within_year(time: Array) -> Array:
    message = f"time must be at most 1 under annual terms, which begin again each year. {_SIMULATE}"
    return checked(time, faults.bad_input(time > 1, message))


def under_annual_terms(
    process: AbstractProcess, start: Array, time: Array, dispersion: Array | None
) -> AbstractLaw | None:
    """The law of an insurer or a reinsurer whose treaties have such terms, and None for any other process."""
    insurer = process.insurer if isinstance(process, Reinsurer) else process
    if not isinstance(insurer, Reinsured) or not insurer.annual_terms:
        return None
    return (_of_insurer if insurer is process else _of_reinsurer)(insurer, start, time, dispersion)


def _of_insurer(process: Reinsured, start: Array, time: Array, dispersion: Array | None) -> AbstractLaw:
    index, place, layer = _annual_layer(process)
    gross = process.gross
    assert gross.claims is not None
    earlier = process.treaties[:index]
    covered = Kept(gross.claims, earlier) if earlier else gross.claims
    share = jnp.ones(())
    for later in process.treaties[index + 1 :]:
        assert isinstance(later, QuotaShare)
        share = jnp.multiply(*jnp.broadcast_arrays(share, 1 - later.ceded))
    prices = process.prices
    tariff = _tariff(layer, prices[..., place], share, 0.0)
    premium = less(gross.premium, prices.sum(axis=-1))
    net = eqx.tree_at(lambda gross: (gross.premium, gross.claims), gross, (premium, covered))
    book = book_of(net, start, _within_year(time), dispersion)
    if not isinstance(layer, ExcessOfLoss):
        if gross.has_noise or gross.gains is not None:
            raise NotImplementedError(
                f"under a stop loss surplus_at takes no volatility or gains. {_SIMULATE}"
            )
        return _mapped(book, tariff)

    def kept_at(shared: tuple[Kept, Array], _: Array) -> Array:
        return shared[0].transform()(shared[1])[None]

    retention = jnp.where(layer.retention < jnp.inf, layer.retention, 1e300)
    retained = broadcast(kept_at, (Kept(covered, process.treaties[index:]), retention), jnp.zeros(()))
    claims, *gains = book.sums
    kept = Kept(gross.claims, process.treaties)
    in_layer = Layer(Ceded(covered, (layer,)), retained, layer.limit, tariff)
    claims = Compound(claims.count, claims.dispersion, kept, claims.scale, 1, in_layer)
    return CompoundLaw(Book(book.level, (claims, *gains), book.variance, 10 * book.tolerance))


def _of_reinsurer(insurer: Reinsured, start: Array, time: Array, dispersion: Array | None) -> AbstractLaw:
    *_, layer = _annual_layer(insurer)
    if sum(len(treaty.layers) for treaty in insurer.treaties) > 1:
        raise NotImplementedError(
            f"under annual terms surplus_at takes the reinsurer of one layer. {_SIMULATE}"
        )
    assert insurer.gross.claims is not None
    price = insurer.price
    tariff = _tariff(layer, -price, 0.0, 1.0)
    message = "a reinstatement costs more than the cover that it restores, so the reinsurer gains by a claim"
    start, is_gaining = jnp.broadcast_arrays(start, (tariff.slopes < 0).any(axis=-1))
    start = checked(start, faults.undefined(is_gaining, message))
    ceded = CompoundPoisson(price, insurer.claim_rate, Ceded(insurer.gross.claims, (layer,)))
    return _mapped(book_of(ceded, start, _within_year(time), dispersion), tariff)
