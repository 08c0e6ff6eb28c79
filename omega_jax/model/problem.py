"""The one expectation behind every question, and what an engine must do with it."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..numerics import faults
from ..numerics.faults import Faults
from ..numerics.function import Function
from ..numerics.laplace.inversion import Transform
from ..numerics.scaled import Scaled
from .premiums import is_continuous
from .processes.compound_poisson import CompoundPoisson
from .processes.diffusions import AbstractProcess
from .profiles import AbstractProfile, Bands, Shifted
from .stops.local import AbstractStop, Bankruptcy, Never, Window
from .stops.running_max import AbstractPeakStop

FAINT = 1e-150
"""A weight, cost or penalty so small that no distance makes it count beside a real one."""


def check_model(process: Any, stop: Any) -> None:
    if not isinstance(process, AbstractProcess):
        raise TypeError(f"process must be a process such as Brownian(drift, volatility), not {process!r}")
    if not isinstance(stop, AbstractStop):
        hint = ". Wrap a rate as Bankruptcy(omega)" if callable(stop) and not isinstance(stop, type) else ""
        raise TypeError(f"stop must be a stop such as Ruin() or Bankruptcy(omega), not {stop!r}{hint}")
    if isinstance(process, CompoundPoisson) and isinstance(stop, AbstractPeakStop):
        raise NotImplementedError(
            f"{type(stop).__name__} needs a diffusion. CompoundPoisson works with Ruin, Bankruptcy and Exit"
        )


class Problem(eqx.Module):
    """H(start), where T is the time of the stop and K(t) = discount · t + argument · ∫ weight(X) up to t:

        H = E[ ∫ exp(-K(t)) running(X) dt up to T + exp(-K(T)) (at_stop · penalty(X) or at_escape) ]

    `at_escape` is paid where T is infinite. running = per_time + per_weight · weight + cost, plus a unit mass
    at `point`. `at_upper` replaces what is paid at the upper bound. With jumps there may also be a cost
    `per_jump`, and a `barrier` above which everything is paid out. A term that is None is absent,
    which lets an engine be chosen before any number is known.
    """

    process: Any
    stop: Any
    at_stop: Any = 0.0
    at_escape: Any = 0.0
    at_upper: Any = None
    penalty: AbstractProfile | None = None
    discount: Any = None
    per_time: Any = 0.0
    cost: AbstractProfile | None = None
    point: Any = None
    weight: AbstractProfile | None = None
    argument: Any = 0.0
    per_weight: Any = 0.0
    per_jump: Function | None = None
    barrier: Any = None

    @staticmethod
    def of(process: Any, stop: Any, **terms: Any) -> "Problem":
        check_model(process, stop)
        return Problem(process, stop, **terms)

    def replace(self, **changes: Any) -> "Problem":
        return dataclasses.replace(self, **changes)

    @property
    def dtype(self) -> Any:
        return jnp.result_type(float, self.argument, 0.0 if self.discount is None else self.discount)

    @property
    def has_jumps(self) -> bool:
        return isinstance(self.process, CompoundPoisson)

    @property
    def discount_rate(self) -> Array:
        return jnp.zeros(()) if self.discount is None else self.discount

    @property
    def pays_only_at_the_end(self) -> bool:
        """Whether it pays nothing but the two amounts `at_stop` and `at_escape`."""
        terms = self.at_upper, self.penalty, self.cost, self.point, self.weight, self.per_jump, self.barrier
        return all(term is None for term in terms)

    def jumps(self) -> Array:
        """Every point at which a coefficient jumps, in no order. `point`, if any, is the last."""
        parts = [self.process, self.stop, self.penalty, self.cost, self.weight]
        points = [part.jumps() for part in parts if part is not None]
        points += [] if self.per_jump is None else [self.per_jump.levels(2)]
        return jnp.concatenate(points if self.point is None else [*points, self.point[None]])

    def gaps_to_stop(self) -> Array:
        """From each break of the process, the cost and the weight to each break of the stop."""
        kink_only = self.has_jumps and is_continuous(self.process.premium)
        parts = [self.cost, self.weight, None if kink_only else self.process]
        others = jnp.concatenate([jnp.zeros(0), *(part.jumps() for part in parts if part is not None)])
        return (self.stop.jumps()[:, None] - others[None]).ravel()

    def payoff(self, surplus: Array, paid: Array) -> Array:
        """What is paid on being stopped at `surplus`, or 0 where it is not `paid`.

        A penalty may be undefined where no stop can happen, so it is not called there.
        """
        if self.at_upper is not None:
            above = paid & (surplus >= self.stop.bounds()[1])
            return jnp.where(above, self.at_upper, self.replace(at_upper=None).payoff(surplus, paid & ~above))
        if self.penalty is None:
            return jnp.where(paid, self.at_stop, jnp.zeros_like(surplus))
        safe = jax.lax.stop_gradient(self.stop.some_ending())
        return jnp.where(paid, self.at_stop * self.penalty(jnp.where(paid, surplus, safe)), 0.0)

    def terms(self, surplus: Array) -> "Terms":
        """The terms of the equation (generator - killing) H + source = 0."""
        # A rate this large acts at once, and a larger one would overflow.
        rate = jnp.minimum(self.stop.rate(surplus), jnp.finfo(surplus.dtype).max ** 0.3)
        weight = jnp.zeros_like(surplus) if self.weight is None else self.weight(surplus)
        killing = rate + self.argument * weight + (0.0 if self.discount is None else self.discount)
        source = self.per_time + self.per_weight * weight + (0.0 if self.cost is None else self.cost(surplus))
        # A rate of 0 still has a derivative, which needs the penalty wherever that is defined.
        paid = rate != 0
        if self.penalty is not None and isinstance(self.stop, Bankruptcy):
            paid |= jnp.isfinite(jax.lax.stop_gradient(self.penalty(surplus))) & (surplus != self.stop.level)
        source = source + rate * self.replace(at_upper=None).payoff(surplus, paid | (self.penalty is None))
        return Terms(killing.astype(self.dtype), source.astype(self.dtype), rate, weight)

    def is_stopped_at(self, starts: Array) -> Array:
        stopped = self.stop.is_stopped_at(starts)
        if not self.has_jumps:
            return stopped
        lower, _ = self.stop.bounds()
        return stopped & ~((starts == lower) & self.process.can_rest_on(lower))

    def within(self, boundary: Array, upper: Array) -> "Problem":
        """The problem of a stop that follows the peak, for as long as its boundary stays where it is."""
        problem = self.replace(stop=Window(Never(), boundary, upper))
        if (deduction := self.stop.deduction(boundary)) is None:
            return problem
        profiles = {name: getattr(self, name) for name in ("penalty", "cost", "weight")}
        return problem.replace(
            **{name: Shifted(x, deduction) for name, x in profiles.items() if x is not None}
        )

    def paying(self, amount: Any) -> "Problem":
        """The problem that pays `amount` however the path ends, by a discount too."""
        return self.replace(
            at_stop=amount,
            at_escape=amount,
            per_time=0.0 if self.discount is None else amount * self.discount,
        )

    def shortfall(self, argument: Any) -> "Problem":
        """1 less the transform at `argument`. Unlike the transform, it keeps the digits of a tiny moment."""
        return self.paying(0.0).replace(argument=argument, per_weight=argument)

    def mean_area(self) -> "Problem":
        return Problem(self.process, self.stop, discount=self.discount, weight=self.weight, per_weight=1.0)

    def nudged(self) -> "Problem":
        """The problem with each rate, cost, penalty, weight or argument that is exactly 0 made tiny.

        Its solution has the shape of the derivative at 0, which is what a mesh or a contour must suit.
        """

        def nudge(value: Any, size: float = 1e-60) -> Any:
            is_real = jnp.issubdtype(jnp.result_type(value), jnp.floating)
            return jnp.where(value == 0, size, value) if is_real else value

        terms = {name: getattr(self, name) for name in ("weight", "cost", "penalty", "per_jump")}
        problem = self.replace(
            argument=nudge(self.argument), **jax.tree.map(lambda x: nudge(x, FAINT), terms)
        )
        if self.has_jumps:
            names = [name for name in ("claim", "gain") if getattr(self.process, f"{name}s") is not None]
            problem = eqx.tree_at(
                lambda p: [getattr(p.process, f"{name}_rate") for name in names], problem, replace_fn=nudge
            )
        if isinstance(self.stop, Bankruptcy):
            return eqx.tree_at(lambda p: p.stop.omega, problem, jax.tree.map(nudge, self.stop.omega))
        return problem

    def visible_bands(self, faint: float) -> tuple[Bands, Any]:
        """A weight in which no band has the height 0, and its argument.

        Such a band has a derivative too, so a mesh must see it. Beside others it gets `faint` times their height.
        """
        assert isinstance(self.weight, Bands)
        heights = self.weight.heights
        highest = jnp.abs(heights).max()
        seen = jnp.where(heights == 0, jnp.where(highest == 0, 1.0, highest * faint), heights)
        return eqx.tree_at(lambda w: w.heights, self.weight, seen), jnp.where(
            highest == 0, 0.0, self.argument
        )

    def faults(self) -> Faults:
        parts = [self.process, self.stop, self.penalty, self.cost, self.weight]
        return faults.merge(*(part.faults() for part in parts if part is not None))


class Terms(NamedTuple):
    killing: Array
    source: Array
    rate: Array
    weight: Array


class Solution(NamedTuple):
    value: Scaled
    """H at each start. An infinite expectation has an infinite mantissa."""
    certain: Array
    """Whether a path is sure to be stopped or killed."""
    faults: Faults
    lag: Array | None = None
    """h / h' at each start, for the solution h with no source that meets the lower boundary condition."""
    bend: Array | None = None
    """With a `barrier`, a number that passes 0 upwards as the barrier passes the best one."""


class AbstractMethod(eqx.Module):
    """A deterministic engine. Its methods take one set of parameters and a vector of starts."""

    shares_solves: ClassVar[bool]
    """Whether a solve costs so much that many starts should share it."""

    @property
    @abc.abstractmethod
    def noise(self) -> float:
        """The usual relative error of a solution."""

    def sharpened(self) -> "AbstractMethod":
        """The engine with digits to spare, for a computation that amplifies its errors."""
        return self

    def delay(self, problem: Problem, starts: Array) -> Array | None:
        """A time before which the stop cannot come, if the engine can take that out of a transform."""
        return None

    def family(
        self,
        at: Callable[[Problem, Array], Problem],
        problem: Problem,
        starts: Array,
        time: Array,
        order: int = 0,
    ) -> tuple[Transform, Transform, Faults] | None:
        """For an engine that prepares once for a whole inversion: see `solver.jumps.scheme.family`."""
        return None

    @abc.abstractmethod
    def obstacle(self, problem: Problem) -> str | None:
        """Why this engine cannot take the problem, or None if it can."""

    @abc.abstractmethod
    def solve(self, problem: Problem, starts: Array) -> Solution: ...

    def solve_any_sign(self, problem: Problem, starts: Array) -> Solution:
        """`solve`, where the killing may be negative. An engine may need more work to see that H is infinite."""
        return self.solve(problem, starts)

    @abc.abstractmethod
    def expand(self, problem: Problem, starts: Array, order: int) -> "Expansion": ...

    @abc.abstractmethod
    def has_moments(self, problem: Problem, starts: Array, order: int) -> Array:
        """`Expansion.finite` alone."""


class Expansion(NamedTuple):
    terms: Array
    """The Taylor coefficients 1..order of H in `argument` at 0, a row for each start."""
    finite: Array
    """Whether each of those exists."""
    faults: Faults
