"""A problem as one of the two sweeps sees it: in chart positions, mirrored so that the sweep runs upward."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ...model.chart import Chart
from ...model.omega import NEGATIVE_RATE
from ...model.problem import Problem
from ...model.processes.other_diffusions import TimeChanged
from ...numerics import faults
from ...numerics.arrays import with_value
from ...numerics.faults import Faults
from ...numerics.sweep import Relation

VANISHES = "volatility must be positive and finite inside the state space: end that where it vanishes"
_CLOCK = (
    "weight of TimeChanged must be positive and finite wherever the surplus can go, "
    "without underflow. For any other weight, use area"
)


class Coefficients(NamedTuple):
    """Those of H'' + advection H' - decay H + source = 0, and the weight in the units of `decay`."""

    advection: Array
    decay: Array
    source: Array
    weight: Array
    pace: Array  # what turns a rate in time into those units
    volatility: Array
    faults: Faults


class Side(eqx.Module):
    problem: Problem
    chart: Chart
    sign: Array

    def position(self, surplus: Array) -> Array:
        return self.sign * self.chart.position(surplus)

    def surplus(self, position: Array) -> Array:
        return self.chart.surplus(self.sign * position)[0]

    def coefficients(self, position: Array, limits: Array) -> Coefficients:
        """The coefficients, seen from within the two mirrored surpluses of `limits` in case they jump there."""
        surplus, slope, bend = self.chart.surplus(self.sign * position)
        finite = jnp.where(jnp.isfinite(limits), jnp.abs(limits), 0.0)
        rounding = 1e-15 * (finite + jnp.abs(self.problem.stop.breakpoints()).max(initial=0.0))
        # Towards a finite end the chart is far finer than its length.
        least = 1e-17 * jnp.minimum(slope, self.chart.length)
        low, high = (jnp.minimum(rounding[k] + least, (limits[1] - limits[0]) / 2) for k in range(2))
        inside = jnp.clip(self.sign * surplus, limits[0] + low, limits[1] - high)
        surplus = with_value(surplus, self.sign * inside)

        process = self.problem.process
        terms = self.problem.terms(surplus)
        drift = process.drift_at(surplus)
        volatility = process.volatility_at(surplus)
        ratio = slope / volatility
        pace = 2 * ratio**2
        advection = self.sign * (2 * (drift / volatility) * ratio - bend)
        clocked = isinstance(process, TimeChanged)
        report = faults.merge(
            faults.bad_input(~((volatility > 0) & (volatility < jnp.inf)), VANISHES),
            faults.bad_input(jnp.isnan(drift), _CLOCK if clocked else "drift is NaN inside the state space"),
            faults.bad_input(~(terms.rate >= 0), NEGATIVE_RATE),
            faults.bad_input(
                jnp.isnan(terms.source + terms.weight),
                "a penalty, cost or weight is NaN where the surplus can go",
            ),
        )
        if jnp.iscomplexobj(self.problem.laplace.argument):
            report |= faults.bad_input(
                terms.weight < 0, "a distribution needs a weight that is never negative"
            )
        return Coefficients(
            advection,
            pace * terms.killing,
            pace * terms.source,
            pace * terms.weight,
            pace,
            volatility,
            report,
        )

    def in_surplus(self, relation: Relation, surplus: Array) -> Relation:
        """A relation with its slope taken in the surplus, and not in the position."""
        return relation._replace(u=relation.u * self.chart.surplus(self.chart.position(surplus))[1])

    def nudged(self) -> "Side":
        return Side(self.problem.nudged(), self.chart, self.sign)
