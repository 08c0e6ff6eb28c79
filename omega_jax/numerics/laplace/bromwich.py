"""Inverting the Laplace transform of a positive function, to a relative accuracy.

The Bromwich integral is taken by the trapezoidal rule along a vertical line just right of the saddle point
of exp(s t) F(s). There the terms are no larger than the result, however small that is, so little cancels.
Blocks of terms are added until their Euler sum (Abate and Whitt, 1995) stops changing. A vertical line needs F
only where its integral converges, which contours that bend left do not respect.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.polynomial import Polynomial

from .. import resolution
from ..arrays import select
from ..batching import any_lane
from ..faults import Faults, any_of, merge, only_where, reduce
from ..scaled import Scaled

Transform = Callable[[Array], tuple[Scaled, Faults]]

# In units of t. Aliasing is about exp(-PERIOD · OFFSET), and rounding errors grow by exp(OFFSET).
_PERIOD = 4.0
_OFFSET = 6.0
_BLOCK = 32
_MOST_BLOCKS = 96
_MOST_LINES = 48
# Euler summation: the taper has zeros of high order at the two frequencies at which distant terms turn.
_EULER = Polynomial([0.5, 0, 0.5]) ** 14 * Polynomial([0.5, 0.5]) ** 4
_TAPER = 1 - np.cumsum(_EULER.coef.astype(float))[:-1]
_UNDERFLOW = -720.0


class Inverse(NamedTuple):
    """f(t) and f'(t), each with an estimate of its absolute error."""

    value: Array
    slope: Array
    value_error: Array
    slope_error: Array


def saddle(transform: Transform, time: Array, entry: Array, falls: ArrayLike) -> Array:
    """Roughly the real s that minimises exp(s time) F(s)[entry], by golden section."""
    shrink = (math.sqrt(5) - 1) / 2

    def height(position: Array) -> Array:
        value, faults = transform(jnp.sinh(position) / time)
        usable = ~jnp.broadcast_to(any_of(faults), value.mantissa.shape) & (value.mantissa >= 0)
        # Left of the abscissa of convergence, slope towards it.
        outside = 1e300 * (100 - position)
        # An exact 0 is too small even for an exponent, and says only that the saddle is further left.
        inside = jnp.where(
            value.mantissa == 0, 1e290 * (1 + jnp.abs(position - 1)), jnp.sinh(position) + value.log_size()
        )
        return jnp.where(usable & jnp.isfinite(value.mantissa), inside, outside)[entry]

    def narrow(state: tuple[Array, Array]) -> tuple[Array, Array]:
        (left, best, right), heights = state
        trial = jnp.where(jnp.isinf(heights[1]), best, left + right - best)
        new = height(trial)
        better = new < heights[1]
        above = trial > best
        points = jnp.append(state[0], trial)
        heights = jnp.append(heights, new)
        keep = jnp.select(
            [trial == best, better & above, better, above],
            [jnp.array([0, 3, 2]), jnp.array([1, 3, 2]), jnp.array([0, 3, 1]), jnp.array([0, 1, 3])],
            jnp.array([3, 1, 2]),
        )
        return points[keep], heights[keep]

    def is_wide(state: tuple[Array, Array]) -> Array:
        (left, _, right), heights = state
        curved = jnp.maximum(heights[0], heights[2]) > heights[1] + 0.5
        return curved & (jnp.sinh(right) - jnp.sinh(left) > 0.5) & (heights[1] > 2 * _UNDERFLOW)

    left = jnp.where(falls, math.asinh(2 * _UNDERFLOW), 0.0)
    right = math.asinh(1e7)
    state = jnp.array([left, right - shrink * (right - left), right]), jnp.full(3, jnp.inf)
    points, _ = jax.lax.while_loop(lambda s: jnp.isinf(s[1][1]) | is_wide(s), narrow, state)
    return jnp.sinh(points[1]) / time


class _Sum(NamedTuple):
    """Sums for f and f' along the first axis, in units of exp(exponent)."""

    plain: Array
    tapered: Array
    change: Array
    size: Array
    exponent: Array
    done: Array
    faults: Faults


def _along_line(
    transform: Transform, time: Array, crossing: Array, falls: ArrayLike, noise: float, costly: bool
) -> tuple[Inverse, Faults]:
    unit = jax.lax.stop_gradient(time)
    spacing = 2 * math.pi / (_PERIOD * unit)
    position = np.arange(_BLOCK)
    # The n-th derivative in a rate grows like t ** n, which more damping keeps from aliasing.
    wanted = resolution.current()
    offset = _OFFSET + 0.4 * wanted.order + 0.5 * wanted.is_check

    def add_block(total: _Sum, block: Array) -> _Sum:
        # The first node of all is the saddle itself, which bounds the result and the aliasing.
        index = block * _BLOCK + position - 1
        nodes = jnp.where(index < 0, crossing, crossing + offset / unit + 1j * spacing * index)
        values, faults = jax.vmap(transform)(nodes)
        values = values.times_exp((nodes * time)[:, None])
        bound = jax.lax.stop_gradient(values.log_size()[0])
        # Where F is 0 its derivatives may not be, and then the exponent is the only scale on offer.
        exponent = jnp.where(values.mantissa[0] == 0, values.exponent[0], bound)
        exponent = jnp.where(block == 0, exponent, total.exponent)
        weights = jnp.select([index < 0, index == 0], [0.0, 0.5], 1.0) * 2 / _PERIOD
        terms = (
            weights[:, None] * values.mantissa * jnp.exp(jnp.minimum(values.exponent - exponent[None], 600))
        )
        terms = jnp.stack([terms, terms * (nodes * unit)[:, None]])
        tapered = total.plain + (terms.real * _TAPER[None, :, None]).sum(axis=1)
        change = jax.lax.stop_gradient(jnp.abs(tapered - total.tapered))
        size = total.size + jnp.sqrt((jnp.abs(jax.lax.stop_gradient(terms)) ** 2).sum(axis=1))
        settled = (block >= 2) & (change <= 1e-9 * jnp.abs(tapered) + noise * size).all(axis=0)
        faults = merge(total.faults, reduce(faults, axis=0))
        done = settled | (exponent - jnp.log(unit) < _UNDERFLOW) | any_of(faults)
        return _Sum(total.plain + terms.real.sum(axis=1), tapered, change, size, exponent, done, faults)

    def step(total: _Sum, block: Array) -> tuple[_Sum, None]:
        def extend() -> _Sum:
            return select(total.done.all(), total, jax.checkpoint(add_block)(total, block))

        return jax.lax.cond(any_lane(~total.done), extend, lambda: total), None

    value, faults = jax.tree.map(jnp.zeros_like, jax.eval_shape(transform, crossing + 0j))
    zeros = jnp.zeros((2, *value.mantissa.shape))
    total = _Sum(zeros, zeros, zeros, zeros, zeros[0], zeros[0] > 0, faults)
    total, _ = jax.lax.scan(step, total, jnp.arange(_MOST_BLOCKS // 12 if costly else _MOST_BLOCKS))

    vanishes = total.exponent - jnp.log(unit) < _UNDERFLOW
    scale = jnp.where(vanishes, 0.0, jnp.exp(total.exponent - jnp.log(unit)))
    later = jnp.where(
        falls, jnp.abs(total.tapered) * jnp.exp(-_PERIOD * jnp.maximum(crossing * unit, -100)), 1.0
    )
    aliasing = jnp.where(total.size > 0, math.exp(-_PERIOD * _OFFSET) * jnp.minimum(later, 1.0), 0.0)
    value, slope = total.tapered
    value_error, slope_error = jax.lax.stop_gradient(total.change + noise * total.size + aliasing)
    result = Inverse(value * scale, slope * scale / unit, value_error * scale, slope_error * scale / unit)
    return result, total.faults


def invert(
    transform: Transform,
    guide: Transform,
    time: Array,
    *,
    falls: ArrayLike,
    noise: float,
    costly: bool = False,
) -> tuple[Inverse, Faults]:
    """Invert a vector of transforms at one time, sharing each line among all the entries it suits.

    Args:
        transform: F(s), for a complex scalar s.
        guide: F(s) for real s, used to place the lines. It must carry no derivatives.
        noise: the relative error of F.
        falls: whether f is decreasing, so that its saddle may lie left of 0.
        costly: whether F costs so much that it is better to give up early.
    """
    value, faults = jax.tree.map(jnp.zeros_like, jax.eval_shape(transform, time + 0j))
    count = len(value.mantissa)

    def next_line(state: tuple[Inverse, Faults, Array]) -> tuple[Inverse, Faults, Array]:
        best, faults, pending = state
        entry = jnp.argmax(pending)
        crossing = saddle(guide, jax.lax.stop_gradient(time), entry, falls)
        result, new_faults = _along_line(transform, time, crossing, falls, noise, costly)
        good = (result.value_error <= 1e-7 * result.value) & jnp.isfinite(result.value) & ~any_of(new_faults)
        take = pending & (good | (jnp.arange(count) == entry))
        return select(take, result, best), merge(faults, only_where(take, new_faults)), pending & ~take

    def step(state: tuple[Inverse, Faults, Array], _: None) -> tuple[tuple[Inverse, Faults, Array], None]:
        return jax.lax.cond(any_lane(state[2]), jax.checkpoint(next_line), lambda s: s, state), None

    zeros = jnp.zeros(count)
    faults = {fault: jnp.zeros(count, bool) for fault in faults}
    state = Inverse(zeros, zeros, zeros + jnp.inf, zeros + jnp.inf), faults, jnp.ones(count, bool)
    state = (
        next_line(state)
        if count == 1
        else jax.lax.scan(step, state, length=min(count, 4 if costly else _MOST_LINES))[0]
    )
    return state[:2]
