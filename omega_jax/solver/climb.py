"""The integrand over peaks, for stops that follow the peak: (63), (66) and (76) to (78) of Cui.

While the peak is m, the surplus moves between the boundary and m, and one sweep up that window gives the
relation V' = hazard · V - gain for the value V(m) at a new peak. So V is the integral over later peaks of
gain · exp(-∫ hazard).
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from ..model.chart import Chart
from ..model.problem import Problem
from ..model.profiles import Bands
from ..numerics import faults
from ..numerics.arrays import select, with_value
from ..numerics.faults import Faults
from ..numerics.quadrature import lobatto
from ..numerics.roots import implicit_root
from ..numerics.scaled import Scaled
from . import two_sided
from .two_sided import Settings

_NODES, _WEIGHTS = lobatto(6)
_INTEGRALS = legendre.legval(2 * _NODES - 1, legendre.legint(np.eye(6), lbnd=-1)).T / 2
_INTEGRALS = _INTEGRALS @ np.linalg.inv(legendre.legvander(2 * _NODES - 1, 5))


class Rates(NamedTuple):
    """At a peak, for each unit of position."""

    hazard: Array
    gain: Scaled
    room: Array
    """The width of the window, relative to the peak."""
    leaks: Array
    """Whether paths can leave downward without meeting the boundary."""
    endless: Array
    faults: Faults


class Climb(eqx.Module):
    problem: Problem
    start: Array
    chart: Chart
    settings: Settings = eqx.field(static=True)

    @staticmethod
    def of(problem: Problem, start: Array, settings: Settings) -> "Climb":
        peak = problem.stop.first_peak(start)
        boundary = problem.stop.boundary_at(peak, start)
        length = Chart.around(problem.within(boundary, jnp.asarray(jnp.inf)), peak).length
        length = jnp.where(boundary < peak, jnp.minimum(length, peak - boundary), length)
        return Climb(
            problem,
            start,
            Chart(*jax.lax.stop_gradient((peak, length)), *problem.process.state_space),
            settings,
        )

    def positions(self) -> Array:
        """The first peak, then those at which the gain jumps, then infinity."""
        stop, penalty = self.problem.stop, self.problem.penalty
        peak = stop.first_peak(self.start)
        first, jumps = self.chart.position(peak), stop.peak_jumps()
        levels = jnp.zeros(0) if penalty is None else penalty.jumps()
        if isinstance(self.problem.weight, Bands):
            # One band may count for little in the sum that steers the mesh, and still be asked about.
            edges = self.problem.weight.jumps()
            levels, jumps = jnp.concatenate([levels, edges]), jnp.concatenate([jumps, edges])
        breaks = jnp.where(jumps > peak, self.chart.position(jnp.where(jumps > peak, jumps, peak)), jnp.inf)
        if len(levels):

            def meets(level: Array) -> Array:
                def margin(position: Array) -> Array:
                    return (
                        stop.boundary_at(self.chart.surplus(jnp.maximum(position, first))[0], self.start)
                        - level
                    )

                return implicit_root(margin, first + 0.5, jnp.ones(()), tolerance=0.0, growth=2.0, reach=16.0)

            crossings = jax.vmap(meets)(levels)
            breaks = jnp.concatenate([breaks, jnp.where(crossings > first, crossings, jnp.inf)])
        return jnp.concatenate([first[None], jnp.sort(breaks), jnp.full(1, jnp.inf)])

    def rates(self, position: Array, *, replay: bool = False) -> Rates:
        peak, slope, _ = self.chart.surplus(position)
        scale = jax.lax.stop_gradient(
            jnp.abs(peak) + (0.0 if np.isfinite(self.chart.lower) else self.chart.length)
        )
        # A boundary that meets the peak stops the path there, which a sliver of a window does too.
        boundary = jnp.minimum(self.problem.stop.boundary_at(peak, self.start), peak - 1e-9 * scale)
        window = self.problem.within(boundary, jnp.asarray(jnp.inf))
        plan = two_sided.plan(
            window, peak[None], self.settings._replace(order=self.settings.order * replay), sides=1
        )
        front, leaks, endless = two_sided.fronts(window, peak[None], plan, replay=replay)
        front, leaks, endless = (
            jax.tree.map(lambda x: x[0, 0], front),
            leaks[0],
            (endless[0] != 0) | plan.oscillates[0],
        )
        report = faults.merge(faults.reduce(plan.faults), self.problem.stop.faults_at(peak))
        factor = slope / front.u
        return Rates(
            front.v * factor, front.g.times(factor), (peak - boundary) / scale, leaks, endless, report
        )

    def rates_in(
        self, lower: Array, upper: Array, positions: Array, segment: Array, *, replay: bool = False
    ) -> Rates:
        """At the nodes of some cells, seen from inside their segment."""
        nodes = lower[:, None] + (upper - lower)[:, None] * _NODES[None]
        margin = 1e-13 * (1 + jnp.abs(nodes))
        nodes = with_value(
            nodes, jnp.clip(nodes, positions[segment] + margin, positions[segment + 1] - margin)
        )
        return jax.tree.map(
            lambda x: x.reshape(*nodes.shape, *x.shape[1:]),
            jax.vmap(functools.partial(self.rates, replay=replay))(nodes.ravel()),
        )


class Sum(NamedTuple):
    total: Scaled
    fading: Array
    hazards: Array
    gains: Scaled
    """These two are the rates at both ends of the last cell."""

    def across(self, rates: Rates, cell: int, width: Array) -> "Sum":
        hazard, gain = rates.hazard[cell], jax.tree.map(lambda x: x[cell], rates.gain)
        fading = self.fading + width * (_INTEGRALS @ hazard)
        terms = gain.times_exp(-fading)
        shift = jax.lax.stop_gradient(terms.exponent.max())
        added = Scaled(width * (_WEIGHTS * terms.mantissa * jnp.exp(terms.exponent - shift)).sum(), shift)
        ends = jax.tree.map(lambda x: x[jnp.array([0, -1])], (hazard, gain))
        return Sum(self.total.plus(added), fading[-1], *select(width > 0, ends, (self.hazards, self.gains)))

    @staticmethod
    def nothing(dtype: Any) -> "Sum":
        zero = jnp.zeros((), dtype)
        return Sum(Scaled.of(zero), zero, jnp.zeros(2, dtype), Scaled.of(jnp.zeros(2, dtype)))
