"""A layer with annual terms.

The year costs A + tariff(C), where A is the total that is kept of each claim, and C the total in the layer.

The joint transform Φ(θ, η) = E[exp(-θ A - η C)] is a generating function of sums of products of transforms in θ
and in η alone, since the kept part stands still while a claim crosses the layer. By Parseval's identity,

    E[exp(-θ A) ψ(C)] = (1 / period) Σ Φ(θ, ηₖ) ∫ ψ(c) exp(ηₖ c) dc,

and ψ(c) = exp(-θ tariff(c)) is an exponential on each piece, so that integral is a formula.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.batching import stored
from ...numerics.piecewise_linear import PiecewiseLinear
from .atoms import Atoms
from .book import Compound, Layer
from .survey import panels_of, upper_bound
from .window import PERIODS, Window

HIGHEST_ORDER = 4
_MOST_ATOMS = 200
_TERMS = 2**11
_TERMS_FOR_MOMENTS = 2**13
# The period of the series in C, over its top. Little of C is near the top, where rounding errors are greatest.
_PERIODS = 2.5
_TERMS_AT_ONCE = 2**15


def _both_signs(values: Array) -> Array:
    return jnp.concatenate([values, values.conj()], axis=-1)


class _Line(NamedTuple):
    """It meets the tariff at the top of the series, and stands for it from there on."""

    intercept: Array
    pieces: tuple[Array, Array, Array]
    """Of the tariff less the line: the slope of each, and what `Joint._pieces` gives at its two ends."""


class Joint(NamedTuple):
    """The series in C, up to `top`. Amounts of money are scaled as those of the part are."""

    part: Compound
    layer: Layer
    tariff: PiecewiseLinear
    top: Array
    period: Array
    nodes: Array
    weights: Array
    """Two rows, of which the second checks the first."""
    lost: Array
    """1 - E[exp(-η c)], for the part c of one claim."""
    exhausted: Array
    """exp(-η limit)."""
    reached: Array
    """The chance that a claim reaches the layer."""

    @staticmethod
    def up_to(part: Compound, reach: Array, count: int) -> "Joint":
        layer = part.layer
        assert layer is not None
        ceded = Compound(part.count, None, layer.size, jnp.ones(()), 1)
        panels = panels_of(ceded)
        frozen = jax.lax.stop_gradient(part)
        # A negative binomial count is all but surely below a Poisson one with this many times its mean.
        factor = 1 + 8 * jnp.sqrt(frozen.contagion) + 32 * frozen.contagion
        busiest = Compound(frozen.count * factor, None, layer.size, jnp.ones(()), 1)
        cap, most, _ = upper_bound(busiest, panels._replace(means=panels.means * factor))
        top = jnp.minimum(reach, jnp.where(cap < jnp.inf, most, jnp.inf))
        top = jax.lax.stop_gradient(jnp.where(top > 0, top, layer.size.source.typical())) * (1 + np.pi / 1000)
        window = Window(jnp.zeros(()), _PERIODS * top, count)
        nodes = _both_signs(window.nodes())
        edges, heights, slopes = layer.tariff.function
        return Joint(
            part,
            layer,
            PiecewiseLinear(edges, heights * part.scale, slopes * part.scale),
            top,
            window.period,
            nodes,
            _both_signs(window.tapers(for_kinks=True)) / window.period,
            _both_signs(window.lost(ceded, panels.knots, jnp.asarray(jnp.inf))),
            jnp.exp(-nodes * jnp.where(layer.limit < window.period, layer.limit, window.period)),
            layer.size.sf(0.0),
        )

    @staticmethod
    def within(part: Compound, window: Window) -> "Joint":
        """A total may be capped where its cost alone is beyond the heights that the window serves."""
        assert part.layer is not None
        tariff = part.layer.tariff.function
        reach = tariff.inverse(1.3 * window.period / PERIODS / part.scale)
        return Joint.up_to(part, jnp.where(reach < jnp.inf, reach, tariff.edges[-1]), _TERMS)

    def _pieces(self, margin: Array) -> tuple[Array, Array]:
        """At the ends of the pieces: the costs, and the weights of the series times exp(η c).

        The first piece goes on for a `margin` below 0, so that ψ is smooth where C begins.
        """
        edges = jnp.where(self.tariff.edges < self.top, self.tariff.edges, self.top)
        ends = jnp.append(edges, self.top).at[0].set(-margin)
        costs = self.tariff(ends).at[0].set(-margin * self.tariff.slopes[0])
        return costs, jnp.exp(ends[:, None] * self.nodes[None])[:, None] * self.weights[None]

    def _expect(self, thetas: Array, below: Array, whole: Array, shift: Array, line: _Line) -> Array:
        """exp(-shift) E[exp(-θ A) (exp(-θ tariff(C)) - exp(-θ line(C))); C ≤ top], with two entries for each θ.

        `below` and `whole` are 1 - E[exp(-θ a)] for the kept part a of a claim, with and without a cap at the layer.
        """
        within = jnp.exp(-thetas * self.part.scale * self.layer.retained)
        # The years in which no claim reaches the layer are taken exactly.
        idle = jnp.exp(self.part.log_generating(below + within * self.reached) - shift)
        factors = jnp.stack([below, within, whole - below], axis=1)
        lost = factors @ jnp.stack([jnp.ones_like(self.lost), self.lost, self.exhausted])
        joint = stored(idle.real, lambda: jnp.exp(self.part.log_generating(lost) - shift) - idle[:, None])

        def add_piece(total: Array, piece: tuple[Array, Array, Array]) -> tuple[Array, None]:
            slope, costs, waves = piece
            gaps = self.nodes[None] - thetas[:, None] * slope
            quotients = joint * gaps.conj() * (1 / (gaps.real**2 + gaps.imag**2))
            sums = (quotients @ waves.reshape(4, -1).T).reshape(-1, 2, 2)
            low, high = jnp.moveaxis(jnp.exp(-thetas[:, None] * costs[None])[..., None] * sums, 1, 0)
            return total + high - low, None

        at_zero = idle * (1 - jnp.exp(-thetas * line.intercept))
        return jax.lax.scan(add_piece, jnp.stack([at_zero, at_zero], axis=1) + 0j, line.pieces)[0]

    def _line(self, slope: Array, margin: Array) -> _Line:
        costs, waves = self._pieces(margin)
        intercept = costs[-1] - slope * self.top
        # The line is one more piece, which runs backwards from the top.
        costs = jnp.append(costs, intercept - slope * margin)
        waves = jnp.concatenate([waves, waves[:1]])
        pairs = [jnp.stack([x[:-1], x[1:]], axis=1) for x in (costs, waves)]
        return _Line(intercept, (jnp.append(self.tariff.slopes, slope), pairs[0], pairs[1]))

    def transform(self, window: Window, knots: Array, whole: Array) -> tuple[Array, Array]:
        """E[exp(-θ cost)] at the nodes, as the logarithm of one factor, and two rows of another."""
        nodes = window.nodes()
        below = window.lost(self.part, knots, self.part.scale * self.layer.retained)
        of_kept = self.part.log_generating(whole)
        shift = jax.lax.stop_gradient(of_kept[0].real)
        margin = jnp.minimum(self.top / 4, window.period / 20 / jax.lax.stop_gradient(self.part.scale))
        line = self._line(jnp.zeros(()), margin)
        blocks = [x.reshape(-1, _TERMS_AT_ONCE // len(self.nodes)) for x in (nodes, below, whole)]
        rows = jax.lax.map(
            lambda block: self._expect(block[0], block[1], block[2], shift, line), blocks
        ).reshape(-1, 2)
        return shift, rows.T + jnp.exp(of_kept - shift - nodes * line.intercept)[None]

    def atoms(self, window: Window) -> tuple[Atoms, Array]:
        """The years in which every claim ends within the layer, and their total is where the tariff is flat.

        The second result is their transform about the origin.
        """
        part = self.part
        edges, heights, slopes = self.tariff
        is_flat = (slopes == 0) & (jnp.diff(edges, append=jnp.inf) > 0)
        ends = jnp.where(is_flat, jnp.stack([edges, jnp.append(edges[1:], jnp.inf)]), 0.0)
        is_inside = (ends > 0) & (ends < self.top)
        inside = jnp.where(is_inside, ends, 0.0)
        # The integral of exp(η c) from a quarter of the top below 0, where C has no mass.
        ramps = (
            jnp.exp(inside[..., None] * self.nodes[None, None])
            - jnp.exp(-self.top / 4 * self.nodes)[None, None]
        )
        ramps = ramps * is_inside[..., None] / self.nodes[None, None]
        band = (ramps[1] - ramps[0]).sum(axis=0)
        reaches_top = ((ends[1] >= self.top) & (ends[0] < self.top)).any()

        reached = self.reached
        is_limited = self.layer.limit < jnp.inf
        passed = is_limited * self.layer.size.sf(jnp.where(is_limited, self.layer.limit, 0.0) * (1 - 1e-14))
        of_one = reached - self.lost - self.exhausted * passed

        def one_more(state: tuple[Array, Array], number: Array) -> tuple[tuple[Array, Array], Array]:
            """By the recursion of Panjer's class for the chances of the count."""
            ratio = (
                part.count / number * (1 + part.contagion * (number - 1)) / (1 + part.contagion * part.count)
            )
            transform = state[0] * of_one * ratio
            total = state[1] * (reached - passed) * ratio
            return (transform, total), (self.weights[0] @ (transform * band)).real + reaches_top * total

        none = jnp.exp(part.log_generating(jnp.ones(())))
        numbers = jnp.arange(1.0, _MOST_ATOMS + 1)
        masses = jax.lax.scan(one_more, (none * jnp.ones_like(of_one), none), numbers)[1]
        masses = jnp.append(none, masses)
        positions = jnp.append(0.0, heights[jnp.argmax(is_flat)] + numbers * part.scale * self.layer.retained)
        fixed = jax.lax.stop_gradient(positions)
        # The series sees a claim that is beyond its period as on it.
        heights = jnp.clip(positions - window.origin, -window.period, window.period)
        transform = masses @ jnp.exp(-heights[:, None] * window.nodes()[None])
        shifts = masses * (positions - fixed)
        return Atoms(fixed, masses, shifts, 1e-13 * window.period, jnp.asarray(True)), transform


def cumulants(part: Compound, order: int) -> Array:
    """Two rows of those of the cost, from the derivatives of the transform at 0."""
    layer = part.layer
    assert layer is not None
    tariff = layer.tariff.function
    joint = Joint.up_to(part, tariff.edges[-1], _TERMS_FOR_MOMENTS)
    orders = np.arange(1, order + 1)
    is_open = tariff.slopes[-1] > 0
    slope = joint.tariff.slopes[-1]
    line = joint._line(slope, joint.top / 4)
    limits = jnp.stack([layer.retained, jnp.inf])
    moments = jnp.stack(
        [
            jnp.append(part.size.limited_moment(limits, k), layer.size.limited_moment(math.inf, k))
            for k in range(1, order + 1)
        ]
    )
    is_infinite = jnp.isinf(moments[:, 1]) | (jnp.isinf(moments[:, 2]) & is_open)
    series = -jnp.where(jnp.isinf(moments), 0.0, moments) / np.cumprod(-1.0 * orders)[:, None]
    series *= jnp.stack([part.scale, part.scale, slope])[None] ** orders[:, None]
    limit = jnp.where(layer.limit < jnp.inf, layer.limit, 0.0)

    def logarithm(theta: Array) -> Array:
        below, whole, ceded = theta * jax.vmap(jnp.polyval, (1, None))(series[::-1], theta)
        within = jnp.exp(-theta * part.scale * layer.retained)
        on_line = part.log_generating(
            below + within * ceded + jnp.exp(-theta * slope * limit) * (whole - below)
        )
        rest = joint._expect(theta[None], below[None], whole[None], jnp.zeros(()), line)[0].real
        return jnp.log(jnp.exp(on_line - theta * line.intercept) + rest)

    def with_slope(function: Callable[[Array], list[Array]]) -> Callable[[Array], list[Array]]:
        def derivatives(theta: Array) -> list[Array]:
            values, slopes = jax.jvp(function, (theta,), (jnp.ones(()),))
            return [*values, slopes[-1]]

        return derivatives

    function = lambda theta: [logarithm(theta)]  # noqa: E731
    for _ in orders:
        function = with_slope(function)
    values = jnp.stack(function(jnp.zeros(()))[1:], axis=1) * (-1.0) ** orders[None]
    return jnp.where(is_infinite[None], jnp.inf, values)


def mean(part: Compound) -> Array:
    """Two estimates of the mean of any part."""
    return jnp.full(2, part.mean()) if part.layer is None else cumulants(part, 1)[:, 0]
