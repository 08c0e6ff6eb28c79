"""What treaties cost, by the principle of the expected value.

With paid reinstatements the price P meets P · (1 + E[reinstated]) = (1 + loading) · E[recovered], as in Sundt (1991).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics import faults
from ..numerics.arrays import divide, require_float64
from ..numerics.batching import broadcast
from ..numerics.faults import Faults
from ..numerics.precision import full_precision
from .sizes.base import AbstractSize
from .sizes.lattices import step_through_atoms
from .treaties import AbstractLayer, AbstractTreaty, Ceded, Kept, QuotaShare

_POINTS = 1 << 16
_COARSEST = 4
# The transform is on three times as many points, and what wraps around it is damped by exp(-_DAMPING).
_DAMPING = 30.0
_INFINITE = (
    "the treaty has no finite price, since the claims that it covers have an infinite mean. "
    "Give ExcessOfLoss or StopLoss a limit, or use sizes.Limited"
)
_MISSED = (
    "the price of the annual terms could not be found to six digits: "
    "there are too many claims in the year's cover, or they are too near a lattice"
)


def _limited_total(rate: Array, size: AbstractSize, limit: Array) -> Array:
    """E[min(S, limit)] and its error, for the sum S of a Poisson number of sizes, and a positive and finite limit.

    Sizes go to a lattice that keeps their mean, and are compounded by the FFT with the damping of Grübel and
    Hermesmeier (1999). Three lattices give Richardson's extrapolation and its error.
    """
    step = step_through_atoms(size, limit * _COARSEST / (_POINTS - _COARSEST)) / _COARSEST
    means = size.limited_moment(step * np.arange(_POINTS + 1))

    def on_lattice(stride: int) -> Array:
        width = step * stride
        count = _POINTS // stride
        damping = np.exp(-_DAMPING * np.arange(count) / (3 * count))
        gaps = -np.expm1(-(_DAMPING + 2j * np.pi * np.arange(3 * count // 2 + 1)) / (3 * count))
        of_one = jnp.fft.rfft(jnp.diff(means[::stride]) / width * damping, 3 * count)
        tails = jnp.fft.irfft(-jnp.expm1(-rate * gaps * of_one) / gaps)[:count] / damping
        return width * tails @ jnp.clip(limit / width - np.arange(count), 0.0, 1.0)

    fine, middle, coarse = map(on_lattice, (1, 2, _COARSEST))
    value = (4 * fine - middle) / 3
    return jnp.stack([value, (value - (4 * middle - coarse) / 3) / 4])


def _annual_means(rate: Array, size: AbstractSize, layer: AbstractLayer) -> tuple[Array, Array, Array]:
    """E[recovered], E[reinstated], and whether they missed their accuracy."""
    require_float64("The price of annual terms")
    deductible, limit = layer.annual_band()
    most, charge = layer.reinstatement()
    whole = _flow(rate, size)

    def up_to(end: Array) -> Array:
        is_inside = (end > 0) & (end < jnp.inf)
        known = jnp.stack([jnp.where(end > 0, whole, end * -jnp.expm1(-rate * size.sf(0.0))), 0.0])
        return jax.lax.cond(
            is_inside, lambda: _limited_total(rate, size, jnp.where(is_inside, end, 1.0)), lambda: known
        )

    below, *others = jax.lax.map(up_to, deductible + jnp.stack([0.0, limit, most]))
    means, errors = (jnp.stack(others) - below[None]).T
    missed = (jnp.abs(errors) > 1e-6 * means + 1e-9 * below[0]).any()
    return jnp.maximum(means[0], 0.0), charge * jnp.where(charge > 0, means[1], 0.0), missed


def _flow(rate: Array, size: AbstractSize) -> Array:
    mean = size.expected()
    is_finite = jnp.isfinite(mean)
    return jnp.where(is_finite | (rate == 0), rate * jnp.where(is_finite, mean, 0.0), jnp.inf)


def _prices(rate: Array, claims: AbstractSize, treaties: tuple[AbstractTreaty, ...]) -> tuple[Array, Faults]:
    prices = []
    missed = jnp.asarray(False)
    recoveries = jnp.zeros(())
    for index, treaty in enumerate(treaties):
        earlier = treaties[:index]
        size = Kept(claims, earlier) if earlier else claims
        for layer in treaty.layers:
            reinstated = 0.0
            if any(other.annual_terms for other in earlier):
                assert isinstance(layer, QuotaShare)
                recovered = layer.ceded * (_flow(rate, claims) - recoveries)
            elif layer.annual_terms:
                recovered, reinstated, is_rough = _annual_means(rate, Ceded(size, (layer,)), layer)
                missed |= is_rough
            else:
                recovered = _flow(rate, Ceded(size, (layer,)))
            recoveries += recovered
            prices.append(divide((1 + layer.loading) * recovered, 1 + reinstated))
    report = faults.undefined(~jnp.isfinite(recoveries), _INFINITE) | faults.inaccurate(missed, _MISSED)
    return jnp.stack(prices), report


@jax.jit
@full_precision
def layer_prices(
    rate: Array, claims: AbstractSize, treaties: tuple[AbstractTreaty, ...]
) -> tuple[Array, Faults]:
    """The price of each layer for a year, on the last axis. Each treaty acts on what those before it have left."""

    def of_one(
        model: tuple[Array, AbstractSize, tuple[AbstractTreaty, ...]], _: Array
    ) -> tuple[Array, Faults]:
        return jax.tree.map(lambda x: x[None], _prices(*model))

    chunk = 1 if any(treaty.annual_terms for treaty in treaties) else None
    return broadcast(of_one, (rate, claims, treaties), jnp.zeros(()), chunk)
