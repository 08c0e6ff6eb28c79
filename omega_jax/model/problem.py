"""The one expectation behind every question."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..numerics import faults
from ..numerics.faults import Faults
from ..numerics.function import Function
from .component import Component, nudged
from .features import Feature
from .premiums import is_continuous
from .processes.base import AbstractProcess, generator_of
from .profiles import AbstractProfile, Bands, Shifted
from .stops.base import AbstractStop, killing_of
from .stops.local import Never, Window

FAINT = 1e-150
"""A weight, cost or penalty so small that no distance makes it count beside a real one."""


class Laplace(NamedTuple):
    """A payment at the time t counts exp(-K(t)), where K(t) = discount · t + argument · ∫ weight(X) up to t."""

    discount: Any = None
    weight: AbstractProfile | None = None
    argument: Any = 0.0


class FinalPayments(NamedTuple):
    """at_stop · penalty(X(T)) is paid at the time T of the stop, and `at_escape` where T is infinite."""

    at_stop: Any = 0.0
    at_escape: Any = 0.0
    penalty: AbstractProfile | None = None
    at_upper: Any = None
    """What is paid instead at the upper bound."""


class RunningPayments(NamedTuple):
    """per_time + per_weight · weight(X) + cost(X) is paid in each unit of time until the stop."""

    per_time: Any = 0.0
    per_weight: Any = 0.0
    cost: AbstractProfile | None = None
    point: Any = None
    """Where the cost has a unit mass, which makes H a Green's function."""
    per_jump: Function | None = None
    """A cost of the surplus before and after each jump."""


class Terms(NamedTuple):
    """Of the equation (generator - killing) H + source = 0, at some surpluses."""

    killing: Array
    source: Array
    rate: Array
    weight: Array


class Problem(eqx.Module):
    """H(start) = E[ ∫ exp(-K(t)) running(X) dt up to the stop + exp(-K(T)) final ].

    By the formula of Feynman and Kac, H solves (generator - killing) H + source = 0, as in (3.3) of Cai, Feng and
    Willmot (2009). A term that is None is absent, so that an engine can be chosen before any number is known.
    """

    # An AbstractGenerator and an AbstractKilling. An engine's `obstacle` tells it which kinds they are.
    process: Any
    stop: Any
    laplace: Laplace = Laplace()
    final: FinalPayments = FinalPayments()
    running: RunningPayments = RunningPayments()
    barrier: Any = None
    """Whatever rises above it is paid out as a dividend."""

    @staticmethod
    def of(process: AbstractProcess, stop: AbstractStop, **terms: Any) -> "Problem":
        """`terms` are fields of the parts, by their own names."""
        return Problem(generator_of(process), killing_of(stop), **_by_part(_NO_TERMS, terms))

    def replace(self, **terms: Any) -> "Problem":
        """With other values for its fields, or for those of its parts."""
        return Problem(**_by_part(vars(self), terms))

    def features(self) -> Feature:
        terms = {
            Feature.DISCOUNT: self.laplace.discount,
            Feature.WEIGHT: self.laplace.weight,
            Feature.PENALTY: self.final.at_upper if self.final.penalty is None else self.final.penalty,
            Feature.COST: self.running.cost,
            Feature.POINT: self.running.point,
            Feature.COST_PER_JUMP: self.running.per_jump,
            Feature.BARRIER: self.barrier,
        }
        features = self.process.features() | self.stop.features()
        for feature, term in terms.items():
            if term is not None:
                features |= feature
        return features

    @property
    def dtype(self) -> np.dtype:
        discount, _, argument = self.laplace
        return jnp.result_type(float, argument, 0.0 if discount is None else discount)

    @property
    def has_jumps(self) -> bool:
        return self.process.has_jumps

    @property
    def discount_rate(self) -> Array:
        return jnp.zeros(()) if self.laplace.discount is None else self.laplace.discount

    @property
    def pays_only_at_the_end(self) -> bool:
        """Whether it pays nothing but the two amounts `at_stop` and `at_escape`."""
        return not self.features() & _PAYMENTS

    def _components(self) -> list[Any]:
        parts = self.process, self.stop, self.final.penalty, self.running.cost, self.laplace.weight
        return [part for part in parts if part is not None]

    def breakpoints(self) -> Array:
        """Every point at which a coefficient or its slope jumps, in no order. `point`, if any, is the last."""
        points = [part.breakpoints() for part in self._components()]
        if self.running.per_jump is not None:
            points.append(self.running.per_jump.levels(2))
        if self.running.point is not None:
            points.append(self.running.point[None])
        return jnp.concatenate(points)

    def gaps_to_stop(self) -> Array:
        """From each breakpoint of the process, the cost and the weight to each breakpoint of the stop."""
        kink_only = self.has_jumps and is_continuous(self.process.premium)
        parts = [self.running.cost, self.laplace.weight, None if kink_only else self.process]
        others = jnp.concatenate([jnp.zeros(0), *(part.breakpoints() for part in parts if part is not None)])
        return (self.stop.breakpoints()[:, None] - others[None]).ravel()

    def payoff(self, surplus: Array, paid: Array) -> Array:
        """What is paid on being stopped at `surplus`, or 0 where it is not `paid`."""
        if self.final.at_upper is None:
            return self._penalty(surplus, paid)
        above = paid & (surplus >= self.stop.bounds()[1])
        return jnp.where(above, self.final.at_upper, self._penalty(surplus, paid & ~above))

    def _penalty(self, surplus: Array, paid: Array) -> Array:
        """A penalty may be undefined where no stop can happen, so it is not called there."""
        at_stop, _, penalty, _ = self.final
        if penalty is None:
            return jnp.where(paid, at_stop, jnp.zeros_like(surplus))
        safe = jax.lax.stop_gradient(self.stop.some_ending())
        return jnp.where(paid, at_stop * penalty(jnp.where(paid, surplus, safe)), 0.0)

    def terms(self, surplus: Array) -> Terms:
        discount, weight, argument = self.laplace
        per_time, per_weight, cost, _, _ = self.running
        penalty = self.final.penalty
        # A rate this large acts at once, and a larger one would overflow.
        rate = jnp.minimum(self.stop.rate(surplus), jnp.finfo(surplus.dtype).max ** 0.3)
        weights = jnp.zeros_like(surplus) if weight is None else weight(surplus)
        killing = rate + argument * weights + (0.0 if discount is None else discount)
        source = per_time + per_weight * weights + (0.0 if cost is None else cost(surplus))
        paid = (rate != 0) | (penalty is None)
        if penalty is not None and self.stop.has_rate:
            # A rate of 0 still has a derivative, which needs the penalty wherever that is defined.
            paid |= jnp.isfinite(jax.lax.stop_gradient(penalty(surplus))) & self.stop.may_kill_at(surplus)
        source = source + rate * self._penalty(surplus, paid)
        return Terms(killing.astype(self.dtype), source.astype(self.dtype), rate, weights)

    def is_stopped_at(self, starts: Array) -> Array:
        stopped = self.stop.is_stopped_at(starts)
        if not self.has_jumps:
            return stopped
        lower, _ = self.stop.bounds()
        return stopped & ~((starts == lower) & self.process.can_rest_on(lower))

    def within(self, boundary: Array, upper: ArrayLike = jnp.inf) -> "Problem":
        """The problem of a stop that follows the maximum, for as long as its boundary stays where it is."""
        problem = self.replace(stop=Window(Never(), boundary, jnp.asarray(upper)))
        if (deduction := self.stop.deduction(boundary)) is None:
            return problem
        profiles = {"penalty": self.final.penalty, "cost": self.running.cost, "weight": self.laplace.weight}
        return problem.replace(
            **{name: Shifted(x, deduction) for name, x in profiles.items() if x is not None}
        )

    def capped(self, level: ArrayLike) -> "Problem":
        """The discounted chance of reaching `level` before the stop, which is h(start) / h(level)."""
        window = Window(self.stop, self.stop.bounds()[0], jnp.asarray(level))
        return self.replace(stop=window, at_upper=1.0, barrier=None)

    def paying(self, amount: ArrayLike) -> "Problem":
        """The problem that pays `amount` however the path ends, by a discount too."""
        per_time = 0.0 if self.laplace.discount is None else amount * self.laplace.discount
        return self.replace(at_stop=amount, at_escape=amount, per_time=per_time)

    def shortfall(self, argument: ArrayLike) -> "Problem":
        """1 less the transform at `argument`. Unlike the transform, it keeps the digits of a tiny moment."""
        return self.paying(0.0).replace(argument=argument, per_weight=argument)

    def mean_area(self) -> "Problem":
        laplace = self.laplace._replace(argument=0.0)
        return Problem(self.process, self.stop, laplace, running=RunningPayments(per_weight=1.0))

    def with_baseline(self, rate: ArrayLike) -> "Problem":
        return self.replace(stop=self.stop.with_baseline(rate))

    def nudged(self) -> "Problem":
        """The problem with each rate, cost, penalty, weight or argument that is exactly 0 made tiny.

        Its solution has the shape of the derivative at 0, which is what a mesh or a contour must suit.
        """
        return self.replace(
            process=self.process.nudged(),
            stop=self.stop.nudged(),
            argument=nudged(self.laplace.argument),
            weight=nudged(self.laplace.weight, FAINT),
            penalty=nudged(self.final.penalty, FAINT),
            cost=nudged(self.running.cost, FAINT),
            per_jump=nudged(self.running.per_jump, FAINT),
        )

    def with_visible_weight(self, faint: float) -> "Problem":
        """With no band of height 0 in the weight. Such a band has a derivative too, so a mesh must see it.

        Beside other bands it gets `faint` times their height.
        """
        if not isinstance(weight := self.laplace.weight, Bands):
            return self
        highest = jnp.abs(weight.heights).max()
        seen = jnp.where(weight.heights == 0, jnp.where(highest == 0, 1.0, highest * faint), weight.heights)
        return self.replace(
            weight=eqx.tree_at(lambda bands: bands.heights, weight, seen),
            argument=jnp.where(highest == 0, 0.0, self.laplace.argument),
        )

    def faults(self) -> Faults:
        return faults.merge(*map(Component.faults, self._components()))


_PAYMENTS = (
    Feature.WEIGHT | Feature.PENALTY | Feature.COST | Feature.POINT | Feature.COST_PER_JUMP | Feature.BARRIER
)
_NO_TERMS = {"laplace": Laplace(), "final": FinalPayments(), "running": RunningPayments()}
_PART_OF = {name: part for part, terms in _NO_TERMS.items() for name in terms._fields}


def _by_part(fields: dict[str, Any], terms: dict[str, Any]) -> dict[str, Any]:
    fields = dict(fields)
    for name, value in terms.items():
        if (part := _PART_OF.get(name)) is None:
            fields[name] = value
        else:
            fields[part] = fields[part]._replace(**{name: value})
    return fields
