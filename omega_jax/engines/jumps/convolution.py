"""The Galerkin matrix of H ↦ E[H(x - Y)] - H(x).

As two panels slide past each other by a jump y, the overlap of their polynomials grows, holds and shrinks. On each
of those three pieces it is a polynomial in y, so all that is needed of the sizes is their moments there.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from ...model.sizes.transformed import AbstractTransformed, is_transformed_density
from ...numerics.quadrature import gauss
from . import basis
from .basis import MODES, PARITY

_MOMENTS = 2 * MODES
_NODES, _WEIGHTS = gauss(20)
_POINTS, _POINT_WEIGHTS = gauss(MODES)


class _Pieces(NamedTuple):
    """Sizes above `low` and up to `high`, which are `origin + length · τ` for τ between 0 and 1."""

    low: Array
    high: Array
    origin: Array
    length: Array


@functools.cache
def _tables() -> tuple[np.ndarray, ...]:
    """Overlaps as sums of P_l(1 - 2τ) - 1 for l ≥ 1, and the weights at `_POINTS` that follow from those moments."""
    shifts, weights = gauss(_MOMENTS)
    analysis = (
        legendre.legvander(1 - 2 * shifts, _MOMENTS - 1) * weights[:, None] * (2 * np.arange(_MOMENTS) + 1)
    ).T
    inside = shifts[:, None] * _POINTS
    rest = (1 - shifts)[:, None] * _POINTS

    def overlap(length: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        values = np.einsum(
            "s,q,sqm,sqn->smn", length, _POINT_WEIGHTS, basis.tabulate(first), basis.tabulate(second)
        )
        table = np.einsum("ls,smn->lmn", analysis[1:], values)
        # Most entries are exactly 0. Their rounding errors would add up to a false drift.
        return np.where(np.abs(table) < 1e-12, 0.0, table)

    ramp = overlap(shifts, shifts[:, None] - inside, inside)
    own = overlap(1 - shifts, shifts[:, None] + rest, rest)
    weighing = (
        legendre.legvander(1 - 2 * _POINTS, MODES - 1) * _POINT_WEIGHTS[:, None] * (2 * np.arange(MODES) + 1)
    )
    weighing[:, 0] = weighing.sum(axis=1)
    return ramp, own, weighing


def _moments(size: Any, pieces: _Pieces, panels: int) -> tuple[Array, Array]:
    """The mass on each piece, then E[P_l(1 - 2τ) - 1] there, and whether there was room to compute them.

    Taking off the 1 keeps the digits of a jump that is tiny beside its piece.
    """
    if is_transformed_density(size):
        return _moments_of_transformed(size, pieces, panels)
    if size.has_density:
        return _moments_between(size.knots(), lambda _, sizes: size.pdf(sizes), pieces, panels)
    atoms = jnp.sort(size.breakpoints())
    return _moments_between(atoms, jnp.full(len(atoms), 1 / len(atoms)), pieces, panels)


def _moments_of_transformed(size: AbstractTransformed, pieces: _Pieces, panels: int) -> tuple[Array, Array]:
    knots, owners = size.knots_and_pieces()
    atoms, masses = size.atoms()
    # No rule resolves an unbounded density just above its shift, so that sliver counts as an atom.
    is_beyond = (knots > atoms[0] * (1 + 1e-9)) & (knots < atoms[0] * (1 + 1e-7))
    first = jnp.where(is_beyond.any(), knots[jnp.argmax(is_beyond)], atoms[0])
    masses = masses.at[0].add(size.tail_between_atoms(atoms[0]) - size.tail_between_atoms(first))

    def density(index: Array, sizes: Array) -> Array:
        known = jnp.maximum(index, 0)
        is_counted = (index >= 0) & (knots[known] >= first)
        return jnp.where(is_counted[None], size.density_on(owners[known][None], sizes), 0.0)

    of_density, had_room = _moments_between(knots, density, pieces, panels)
    of_atoms, atoms_had_room = _moments_between(atoms, masses, pieces, panels)
    return of_density + of_atoms, had_room & atoms_had_room


def _moments_between(
    knots: Array, law: Callable[[Array, Array], Array] | Array, pieces: _Pieces, panels: int
) -> tuple[Array, Array]:
    """`law` is the density at sizes that follow the knot of each index, or else the masses on the knots."""
    smooth = callable(law)
    # A shift brings each panel over at most two new ones.
    room = len(pieces.low) + 160 * panels if smooth else (3 * panels + 1) * len(knots)
    first, last = jnp.searchsorted(
        *jax.lax.stop_gradient((knots, jnp.stack([pieces.low, pieces.high]))), side="right"
    )
    counts = last - first + smooth
    ends = jnp.cumsum(counts)
    slots = jnp.arange(room)
    owner = jnp.minimum(jnp.zeros(room + 1, int).at[ends].add(1, mode="drop").cumsum()[:-1], len(ends) - 1)
    rank = slots - (ends - counts)[owner]
    used = slots < ends[-1]
    origin = pieces.origin[owner]
    length = pieces.length[owner]

    def fraction(index: Array) -> Array:
        knot = knots[jnp.clip(first[owner] + index, 0, len(knots) - 1)]
        ratio = (knot - origin) / jnp.where(length == 0, 1.0, length)
        return jnp.where(ratio < 0, 0.0, jnp.where(ratio > 1, 1.0, ratio))

    if callable(law):
        backward = 1.0 * (length < 0)
        begin = jnp.where(rank == 0, backward, fraction(rank - 1))
        span = jnp.where(rank >= counts[owner] - 1, 1 - backward, fraction(rank)) - begin
        points = begin[None] + span[None] * _NODES[:, None]
        density = law(jnp.minimum(first[owner] + rank, len(knots)) - 1, origin[None] + length[None] * points)
        weights = jnp.where(used, span * length, 0.0)[None] * _WEIGHTS[:, None] * density
    else:
        points = fraction(rank)[None]
        weights = jnp.where(used, law[jnp.minimum(first[owner] + rank, len(knots) - 1)], 0.0)[None]

    def recur(pair: tuple[Array, Array], degree: Array) -> tuple[tuple[Array, Array], Array]:
        last, this = pair
        following = ((2 * degree + 1) * ((1 - 2 * points) * this - 2 * points * weights) - degree * last) / (
            degree + 1
        )
        return (this, following), following.sum(axis=0)

    zeros = jnp.zeros_like(points)
    higher = jax.lax.scan(jax.checkpoint(recur), (zeros, zeros), np.arange(_MOMENTS - 1.0))[1]
    moments = jnp.concatenate([weights.sum(axis=0)[None], higher]).T
    return jax.ops.segment_sum(moments, owner, len(ends), indices_are_sorted=True), ends[-1] <= room


def downward(size: Any, edges: Array, wanted: Array) -> tuple[Array, Array]:
    """The matrix by panel, panel, mode and mode, in the rows that are `wanted`, and whether it is complete.

    The first panel has no width, and its constant mode stands for everything below the mesh.
    """
    ramp, own, weighing = _tables()
    count = len(wanted)
    widths = jnp.diff(edges)
    row, column = np.tril_indices(count, -1)
    live = wanted[row] & (widths[column] > 0)
    target = jnp.where(live, widths[row], 1.0)
    source = jnp.where(live, widths[column], 1.0)
    target_is_wide = target >= source
    wide = jnp.where(target_is_wide, target, source)
    narrow = jnp.where(target_is_wide, source, target)
    gap = edges[row] - edges[column + 1]
    depth = edges[:-1] - edges[0]
    width = jnp.where(wanted, widths, 1.0)
    far = gap + wide + narrow
    zeros = jnp.zeros(count)
    parts = [
        (gap, gap + narrow, gap, narrow),
        (gap + narrow, gap + wide, gap + narrow, wide - narrow),
        (gap + wide, far, far, -narrow),
        (zeros, width, zeros, width),
        (depth, depth + width, depth, width),
    ]
    mask = jnp.concatenate([live, live, live, wanted, wanted])
    table = jnp.concatenate([jnp.stack(part) for part in parts], axis=1)
    moments, complete = _moments(size, _Pieces(*jnp.where(mask[None], table, 0.0)), count)
    pairs = len(row)
    growing, holding, shrinking, within, below = jnp.split(
        moments, [pairs, 2 * pairs, 3 * pairs, 3 * pairs + count]
    )

    # Blocks by the mode of the wide panel and of the narrow one, both measured from the gap between them.
    ratio = (narrow / wide)[:, None, None]
    shifts = np.append(0.0, _POINTS)[None, :, None]
    along = jnp.where(
        shifts == 0, ratio * _POINTS[None, None], ratio * (1 - _POINTS[None, None]) + (1 - ratio) * shifts
    )
    values = basis.evaluate(along)
    projection = basis.tabulate(_POINTS) * _POINT_WEIGHTS[:, None]
    restriction = jnp.einsum("mpq,qk->pmk", values[:, :, 0], projection)
    ramps = jnp.einsum(
        "pmk,spkn->spmn", restriction, jnp.tensordot(jnp.stack([growing, shrinking])[..., 1:], ramp, 1)
    )
    held = (values[:, :, 1:] * (holding[:, :MODES] @ weighing.T)[None, :, :, None]).sum(axis=2)
    blocks = (
        ramps[0] + np.outer(PARITY, PARITY)[None] * ramps[1] + jnp.einsum("mpq,qn->pmn", held, projection)
    )
    blocks = jnp.where(target_is_wide[:, None, None], blocks, blocks.transpose(0, 2, 1))
    blocks = blocks * (source / wide)[:, None, None] * PARITY[None, None]

    tails = size.sf(jnp.stack([width, depth + width]))
    diagonal = jnp.tensordot(within[:, 1:], own, 1) - tails[0, :, None, None] * np.eye(MODES)[None]
    spill = (below[:, 1:] @ ramp[:, :, 0]).at[:, 0].add(tails[1])
    index = np.arange(count)
    matrix = (
        jnp.zeros((count, count, MODES, MODES)).at[row, column].set(blocks).at[index, index].set(diagonal)
    )
    return matrix.at[:, 0, :, 0].add(spill), complete


def upward(size: Any, edges: Array, wanted: Array) -> tuple[Array, Array]:
    """The same for H(x + Y), as a mirror image. The last panel stands for everything above the mesh."""
    matrix, complete = downward(size, -edges[::-1], wanted[::-1])
    return matrix[::-1, ::-1] * np.outer(PARITY, PARITY)[None, None], complete
