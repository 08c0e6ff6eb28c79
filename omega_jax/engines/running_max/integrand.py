"""The integrand over peaks, for stops that follow the peak: (63), (66) and (76) to (78) of Cui.

While the peak is m, the surplus moves between the boundary and m, and one sweep up that window gives the
relation V' = hazard · V - gain for the value V(m) at a new peak. So V is the integral over later peaks of
gain · exp(-∫ hazard).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from ...model.chart import Chart
from ...model.problem import Problem
from ...numerics import faults
from ...numerics.arrays import select, with_value
from ...numerics.faults import Faults
from ...numerics.function_parameters import change, has_parameters
from ...numerics.quadrature import gauss, lobatto
from ...numerics.roots import implicit_root
from ...numerics.scaled import Scaled
from ..diffusion import boundary_value, derivative_error
from ..diffusion.boundary_value import Settings

_NODES, _WEIGHTS = lobatto(6)
_INTEGRALS = legendre.legval(2 * _NODES - 1, legendre.legint(np.eye(6), lbnd=-1)).T / 2
_INTEGRALS = _INTEGRALS @ np.linalg.inv(legendre.legvander(2 * _NODES - 1, 5))

_FAR_POSITIONS = np.arange(4.0, 61.0, 4.0)
_FAR_NODES, _FAR_WEIGHTS = gauss(16)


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


class Integrand(eqx.Module):
    problem: Problem
    start: Array
    chart: Chart
    settings: Settings = eqx.field(static=True)

    @staticmethod
    def of(problem: Problem, start: Array, settings: Settings) -> "Integrand":
        peak = problem.stop.first_peak(start)
        boundary = problem.stop.boundary_at(peak, start)
        length = Chart.around(problem.within(boundary), peak).length
        # That is the scale at the boundary. With a volatility that grows, it may be nothing beside that at the peak.
        drift = problem.process.drift_at(peak)
        volatility = jnp.abs(problem.process.volatility_at(peak))
        length = jnp.fmax(length, 1e-3 * volatility / jnp.maximum(2 * jnp.abs(drift) / volatility, 1.0))
        length = jnp.where(boundary < peak, jnp.minimum(length, peak - boundary), length)
        return Integrand(
            problem,
            start,
            Chart(*jax.lax.stop_gradient((peak, length)), *problem.process.state_space),
            settings,
        )

    def first_position(self) -> Array:
        return self.chart.position(self.problem.stop.first_peak(self.start))

    def positions(self) -> Array:
        """The first peak, then those at which the gain or its slope jumps, then infinity."""
        stop = self.problem.stop
        peak = stop.first_peak(self.start)
        jumps = stop.peak_breakpoints()
        first = self.first_position()
        breaks = jnp.where(jumps > peak, self.chart.position(jnp.where(jumps > peak, jumps, peak)), jnp.inf)
        if count := jax.eval_shape(self._gaps, peak).size:

            def closes(index: Array) -> Array:
                def gap(position: Array) -> Array:
                    return self._gaps(self.chart.surplus(jnp.maximum(position, first))[0])[index]

                return implicit_root(gap, first + 0.5, jnp.ones(()), tolerance=0.0, growth=2.0, reach=16.0)

            crossings = jax.vmap(closes)(jnp.arange(count))
            breaks = jnp.concatenate([breaks, jnp.where(crossings > first, crossings, jnp.inf)])
        # Jumps are listed before kinks. Where two coincide, the edge must move with the jump.
        repeats = jnp.tril(jnp.abs(breaks[:, None] - breaks[None]) < 1e-11, -1).any(axis=1)
        return jnp.concatenate(
            [first[None], jnp.sort(jnp.where(repeats, jnp.inf, breaks)), jnp.full(1, jnp.inf)]
        )

    def _gaps(self, peak: Array) -> Array:
        """How far the ends of the window have passed the breaks that they will meet."""
        boundary = self.problem.stop.boundary_at(peak, self.start)
        window = self.problem.within(boundary)
        gaps = [
            jnp.zeros(0) if window.final.penalty is None else boundary - window.final.penalty.breakpoints()
        ]
        for part in (window.process, window.running.cost, window.laplace.weight):
            gaps += [] if part is None else [boundary - part.breakpoints(), peak - part.breakpoints()]
        return jnp.concatenate(gaps)

    def endless_sign(self) -> Array:
        """The sign of what paths gather for ever by getting away, or 0 if they cannot or gather nothing.

        The steps end once hardly any path is left, but the rarest escape makes such a mean infinite. With the scale
        function s, the hazard at a peak m is s'(m) / (s(m) - s(boundary)). Paths escape if its integral converges.
        """
        problem, start = jax.lax.stop_gradient((self.problem, self.start))
        if jnp.issubdtype(problem.dtype, jnp.complexfloating):
            return jnp.zeros(())
        process = problem.process
        stop = problem.stop
        peaks, slopes, _ = self.chart.surplus(self.chart.position(stop.first_peak(start)) + _FAR_POSITIONS)
        boundaries = jax.vmap(stop.boundary_at, (0, None))(peaks, start)
        room = peaks - jnp.maximum(boundaries, process.state_space[0])
        points = peaks[:, None] - room[:, None] * _FAR_NODES[None]
        advections = 2 * process.drift_at(points) / process.volatility_at(points) ** 2
        # Far out only the exponent counts: s' falls by exp(-∫ 2 drift / volatility²) across the window.
        log_hazards = jnp.log(slopes / room) - room * (advections @ _FAR_WEIGHTS)

        def terms_at(peak: Array, boundary: Array) -> tuple[Array, Array]:
            return problem.within(boundary).terms(peak)[:2]

        killing, source = jax.vmap(terms_at)(peaks, boundaries)
        times = slopes / process.drift_at(peaks)
        usable = (room > 1e-9 * jnp.abs(peaks)) & jnp.isfinite(log_hazards + times)
        last = jnp.maximum(jnp.cumprod(usable).sum() - 1, 1)
        escapes = usable[last] & (log_hazards[last] < jnp.minimum(log_hazards[last - 1] - 0.5, -50.0))
        gathered = jnp.abs(source * times)
        lost = killing * times
        lasts = (gathered[last] > 0) & (gathered[last] >= 0.999 * gathered[last - 1])
        grows = (lost[last] < 0) & (lost[last] <= 0.999 * lost[last - 1])
        sign = jnp.where(
            grows, jnp.sign(problem.final.at_escape), lasts * (lost[last] == 0) * jnp.sign(source[last])
        )
        return jnp.where(escapes, sign, 0.0)

    def roughness(self) -> Callable[[Array, Array], Array] | None:
        """The error that a step would leave in derivatives, judged by what the two ends of the window pass over."""
        if not self.settings.order or not has_parameters(self.problem):
            return None

        def at_ends(problem: Problem, peak: Array) -> Array:
            boundary = problem.stop.boundary_at(peak, self.start)
            window = problem.within(boundary)
            ends = jnp.stack([boundary, peak])
            terms = window.terms(ends)
            process = problem.process
            paid = window.payoff(boundary, jnp.asarray(True))
            rows = [terms.weight, terms.source, process.drift_at(ends), process.volatility_at(ends)]
            return jnp.concatenate([jnp.stack([boundary, paid]), *(row + jnp.zeros(2) for row in rows)])

        def shapes(positions: Array) -> Array:
            peaks = self.chart.surplus(positions.ravel())[0]
            changes = change(
                lambda problem: jax.vmap(functools.partial(at_ends, problem))(peaks), self.problem
            )
            return changes.T.reshape(-1, *positions.shape)

        offsets = np.linspace(0, 8, 128)
        floors = derivative_error.floors_of(
            shapes(self.first_position() + offsets) * np.exp(-2 * offsets)[None]
        )
        # Seen from inside the step, in case it ends on a break.
        return lambda lower, upper: derivative_error.of_step(shapes, floors, lower + 1e-10, upper - 1e-10)

    def rates(self, position: Array, *, replay: bool = False) -> Rates:
        peak, slope, _ = self.chart.surplus(position)
        scale = jax.lax.stop_gradient(
            jnp.abs(peak) + (0.0 if np.isfinite(self.chart.lower) else self.chart.length)
        )
        # A boundary that meets the peak stops the path there, which a sliver of a window does too.
        boundary = jnp.minimum(self.problem.stop.boundary_at(peak, self.start), peak - 1e-9 * scale)
        window = self.problem.within(boundary)
        plan = boundary_value.plan(
            window, peak[None], self.settings._replace(order=self.settings.order * replay), sides=1
        )
        relation, leaks, endless = boundary_value.relations(window, peak[None], plan, replay=replay)
        relation = jax.tree.map(lambda x: x[0, 0], relation)
        leaks = leaks[0]
        endless = (endless[0] != 0) | plan.oscillates[0]
        report = faults.merge(faults.reduce(plan.faults), self.problem.stop.faults_at(peak))
        factor = slope / relation.u
        return Rates(
            relation.v * factor, relation.g.times(factor), (peak - boundary) / scale, leaks, endless, report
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
        hazard = rates.hazard[cell]
        gain = jax.tree.map(lambda x: x[cell], rates.gain)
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
