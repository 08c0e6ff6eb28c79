"""One cell of a sweep, by the Lobatto IIIC method of order 10: section IV.5 of Hairer and Wanner (1996).

The homogeneous solution grows at about the local `rise`. With that taken out the system reads

    u' = v - rise u,    v' = decay u - fall v,    g' = source u - fall g,

whose wanted solution is smooth however large the rates are, and whose other solution dies out. An L-stable
method then takes steps that depend only on how fast the coefficients change. It is linear, so there is no
Newton iteration, and no pole at an absorbing end as there is in the Riccati equation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.quadrature import lobatto
from ...numerics.scaled import Scaled
from ...numerics.sweep import Relation, Transfer

STAGES = 6
ORDER = 2 * STAGES - 2
# Ends first, then inward: in this order elimination needs no pivoting. In the natural one a pivot is 0.
_SEQUENCE = [index for k in range(STAGES // 2) for index in (k, STAGES - 1 - k)]
NODES, _WEIGHTS = (values[_SEQUENCE] for values in lobatto(STAGES))
_END = 1
# Keeps the shift smooth, and its Taylor series tame, where the two roots are close.
_SMOOTHING = 16.0


def _inverse_butcher() -> np.ndarray:
    """Differentiation on the nodes, with the initial value imposed weakly."""
    gaps = np.subtract.outer(NODES, NODES) + np.eye(STAGES)
    matrix = gaps.prod(axis=1)[:, None] / gaps.prod(axis=1)[None] / gaps
    matrix -= np.diag(matrix.sum(axis=1))
    matrix[0, 0] += 1 / _WEIGHTS[0]
    return matrix


_INVERSE = _inverse_butcher()
_ENTRY = _INVERSE.sum(axis=1)


class Cell(NamedTuple):
    transfer: Transfer
    """Its rows for v and g hold only what is forced within the cell."""
    damping: Array
    """The method's own approximation of exp(-fade)."""
    e_folds: Array
    """By how many factors of e the unwanted solution dies out."""


class State(NamedTuple):
    """A relation whose v and g are split in two.

    What was there at the last break only fades, so it takes the exact exponential and stays accurate at any
    step. What has been forced since then must be damped as the method damps it, to stay on the smooth solution.
    """

    u: Array
    v_old: Array
    v_new: Array
    g_old: Scaled
    g_new: Array

    @staticmethod
    def of(relation: Relation) -> "State":
        return State(
            relation.u, relation.v, jnp.zeros_like(relation.v), relation.g, jnp.zeros_like(relation.v)
        )

    def relation(self) -> Relation:
        return Relation(self.u, self.v_old + self.v_new, self.g_old.plus(Scaled.of(self.g_new)))

    def turns(self, cell: Cell) -> Array:
        """Whether a real u passes through 0 in the cell."""
        u = cell.transfer.uu * self.u + cell.transfer.uv * (self.v_old + self.v_new)
        return (u.real < 0) & (not jnp.iscomplexobj(u))

    def across(self, cell: Cell) -> "State":
        t = cell.transfer
        v = self.v_old + self.v_new
        u = t.uu * self.u + t.uv * v
        # Under a negative rate the old part would grow, only to be cancelled by the new. So would its
        # derivatives under a rate of 0.
        grows = t.fade.real <= 0
        v_old = jnp.where(grows, 0.0, self.v_old) * jnp.exp(-jnp.where(grows, 0.0, t.fade))
        v_new = cell.damping * jnp.where(grows, v, self.v_new) + t.vu * self.u + t.vv * v
        g_new = cell.damping * self.g_new + t.gu * self.u + t.gv * v
        # Dividing by u, derivatives and all, keeps a factor that would cancel in the end out of the Taylor
        # series. In a sliver of a cell beside an absorbing end it would be the one to cause cancellation.
        sliver = (jnp.abs(t.uv) < 1e-4) & (cell.e_folds < 1e-2)
        scale = 1 / jnp.where(sliver, jax.lax.stop_gradient(jnp.where(u == 0, v, u)), u)
        return State(
            u * scale, v_old * scale, v_new * scale, self.g_old.times_exp(-t.fade).times(scale), g_new * scale
        )


def _solve(table: Array) -> Array:
    """Gauss-Jordan elimination of [matrix, columns] on the first two axes."""

    def eliminate(table: Array, _: None) -> tuple[Array, None]:
        # Rows and columns rotate, so that the pivot is always first and the loop compiles once.
        row = table[:1] / table[:1, :1]
        return jnp.roll(jnp.concatenate([table[1:] - table[1:, :1] * row, row]), -1, axis=1), None

    return jax.lax.scan(eliminate, table, length=STAGES)[0][:, : table.shape[1] - STAGES]


def collocate(advection: Array, decay: Array, source: Array, width: Array) -> Cell:
    """Cells from their coefficients at `NODES`. Nodes run along the first axis, and cells along the second."""
    width = width[None]
    a = advection * width
    q = decay * width * width
    square = a * a + 4 * q
    slack = _SMOOTHING if jnp.iscomplexobj(q) else jnp.where(square < 0, _SMOOTHING - 2 * square, _SMOOTHING)
    gap = jnp.sqrt(square + slack)
    inward = a.sum(axis=0, keepdims=True) >= 0
    size = jnp.where(inward, a, -a)
    # Each is the other plus or minus the advection, and the smaller is exactly 0 where nothing decays.
    reciprocal = 1 / (gap + size)
    small = 2 * q * reciprocal
    rise = jnp.where(inward, small, small + size)
    fall = jnp.where(inward, small + size, small)
    mismatch = -q * slack * reciprocal**2

    inverse = _INVERSE[..., None]
    identity = np.eye(STAGES)[..., None]
    entry = _ENTRY[:, None]
    matrix = (
        (_INVERSE @ _INVERSE)[..., None] + inverse * (fall[:, None] + rise[None]) + identity * mismatch[None]
    )
    from_u = -mismatch - (inverse * rise[None]).sum(axis=1)
    zeros = jnp.zeros_like(from_u)[:, None]
    for_u = jnp.concatenate([matrix, from_u[:, None], (entry * width)[:, None] + zeros], axis=1)
    # v and g obey one equation, and only its end is wanted: solve the transpose for weights.
    for_v = jnp.concatenate(
        [inverse.transpose(1, 0, 2) + identity * fall[None], identity[:, _END, None] + zeros, zeros], axis=1
    )
    change, weights = jnp.split(_solve(jnp.concatenate([for_u, for_v], axis=2)), 2, axis=2)
    by_u = 1 + change[:, 0]
    by_v = change[:, 1]
    weights = weights[:, 0]

    forced = [weights * forcing * width * stage for forcing in (decay, source) for stage in (by_u, by_v)]
    sums = jnp.stack([*forced, _WEIGHTS[:, None] * rise, _WEIGHTS[:, None] * fall, entry * weights]).sum(
        axis=1
    )
    e_folds = jnp.sqrt(jnp.abs(jax.lax.stop_gradient(square)).max(axis=0))
    return Cell(Transfer(by_u[_END], by_v[_END], *sums[:-1]), sums[-1], e_folds)
