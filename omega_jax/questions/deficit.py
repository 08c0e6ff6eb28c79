"""How far below the level the surplus is when the business ends."""

import math
from typing import Any, ClassVar, cast

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..engines.base import TOLERANCE
from ..engines.order import Method
from ..engines.surplus.expectations import AbstractSolvedLaw
from ..engines.surplus.law import checked
from ..model.processes.base import AbstractGenerator, AbstractProcess, generator_of
from ..model.profiles import AbstractProfile
from ..model.stops.base import killing_of
from ..model.stops.local import Bankruptcy, Ruin
from ..numerics import faults
from ..numerics.arrays import Numbers, as_float, is_always, require_float64
from ..numerics.batching import broadcast
from .moments import as_order
from .penalties import discounted_penalty
from .probabilities import probability


class _AtStop(AbstractSolvedLaw):
    """Each expectation is a Gerber-Shiu function, over the probability of the stop."""

    direction: ClassVar[int] = -1
    process: AbstractGenerator
    stop: Ruin | Bankruptcy
    start: Array
    horizon: Array | None
    method: Method
    probability: Array

    @property
    def is_immediate(self) -> bool:
        """Whether the business ends on reaching the level, and not at a rate below it."""
        return not self.stop.has_rate

    def expect(self, payoff: AbstractProfile) -> Array:
        horizon = math.inf if self.horizon is None else self.horizon
        value = discounted_penalty(
            self.process, self.stop, self.start, penalty=payoff, horizon=horizon, method=self.method
        )
        return value / jnp.broadcast_to(self.probability, value.shape)

    def origin(self) -> Array:
        return self.stop.level

    def first_guess(self, levels: Array) -> tuple[Array, Array, Array]:
        def typical(shared: tuple[Any, Array], _: Array) -> Array:
            process, level = shared
            return (process.typical_jump() if process.has_jumps else process.volatility_at(level))[None]

        # A path that creeps down, or starts below the level and is stopped at once, ends on an atom.
        atom = self.origin() - jnp.minimum(*jnp.broadcast_arrays(self.start, self.origin()))
        atom = atom * self.is_immediate
        step = broadcast(typical, (self.process, self.origin()), jnp.zeros(()))
        levels, atom, step, above = jnp.broadcast_arrays(
            levels, atom, step, self._chance(atom, jnp.asarray(True))
        )
        is_atom = (1 - above >= levels) & self.is_immediate
        return jnp.where(is_atom, atom, -step * jnp.log1p(-levels)), step, is_atom

    def _chance(self, points: Array, upper: Array) -> Array:
        """Up to a deficit of 0 the lesser chance may be 0, to which no solver can give digits."""
        is_turned = (points <= 0) & self.is_immediate & ~upper
        value = super()._chance(points, upper | is_turned)
        rest = jnp.where(1 - value > TOLERANCE / 10, 1 - value, 0 * value)
        return jnp.where(jnp.broadcast_to(is_turned, value.shape), rest, value)

    def moments(self, order: int) -> Array:
        zero = jnp.zeros(())
        is_positive = self.is_immediate
        powers = range(1, order + 1)
        return jnp.stack(
            [self._excess(zero, 1, k) if is_positive else self._about(zero, k) for k in powers], -1
        )


class Deficit(eqx.Module):
    """D = level - X(T), given that the stop T comes within the horizon. Made by `deficit_at_ruin`.

    Arguments broadcast against the start and the parameters.
    """

    _law: _AtStop

    def __repr__(self) -> str:
        return f"<Deficit of {self._law.process!r}: ask for its cdf, quantile or mean_above>"

    def probability(self) -> Array:
        """That of the stop, on which everything else is conditional."""
        return self._law.probability

    def atom(self) -> Array:
        """P(D = 0): the share of ruins in which the surplus creeps down to the level."""
        mass = self.cdf(0.0)
        # A rate of bankruptcy acts only below the level, or at any surplus alike.
        return mass if self._law.is_immediate else 0 * mass

    def cdf(self, x: Numbers) -> Array:
        """P(D ≤ x)."""
        return self._law.chance(as_float(x, "x"), upper=False)

    def sf(self, x: Numbers) -> Array:
        """P(D > x), solved for directly."""
        return self._law.chance(as_float(x, "x"), upper=True)

    def pdf(self, x: Numbers) -> Array:
        """The density. It leaves out the atom at 0."""
        return self._law.pdf(as_float(x, "x"))

    def quantile(self, probability: Numbers) -> Array:
        """The least x with cdf(x) ≥ probability."""
        return self._law.quantile(as_float(probability, "probability"))

    def mean_above(self, probability: Numbers) -> Array:
        """The mean of the worst 1 - probability of deficits, which may be infinite."""
        return self._law.mean_above(as_float(probability, "probability"))

    def moments(self, order: int) -> Array:
        """The raw moments 1..order, on the last axis."""
        return self._law.moments(as_order(order))

    def mean(self) -> Array:
        """E[D], which may be infinite."""
        return self.moments(1)[..., 0]

    def variance(self) -> Array:
        """The variance, which may be infinite."""
        return self._law.variance()


def deficit_at_ruin(
    process: AbstractProcess,
    start: Numbers,
    *,
    stop: Ruin | Bankruptcy | None = None,
    horizon: Numbers = math.inf,
    method: Method = None,
) -> Deficit:
    """The distribution of what is owed at ruin, given that ruin comes: Gerber, Goovaerts and Kaas (1987).

    Args:
        stop: `Ruin()` by default. The deficit is measured down from its level.
        horizon: only a ruin by this time counts.

    >>> deficit = oj.deficit_at_ruin(oj.CompoundPoisson(3.0, 1.0, oj.sizes.Exponential(2.0)), start=5.0)
    >>> print(f"{deficit.probability():.6f} {deficit.sf(2.0):.6f}")
    0.289732 0.367879
    """
    killing = killing_of(Ruin() if stop is None else stop)
    if killing.follows_maximum or not killing.capital_helps:
        raise TypeError(
            f"stop must be Ruin or Bankruptcy, whose level the deficit is measured from, not {stop!r}"
        )
    require_float64("The distribution of the deficit")
    start = as_float(start, "start")
    chance = probability(process, killing, start, horizon=horizon, method=method)
    never = faults.undefined(
        chance == 0, "the stop has a probability of 0, so there is no deficit to describe"
    )
    fixed = None if is_always(horizon, math.inf) else as_float(horizon, "horizon")
    stop = cast(Ruin | Bankruptcy, killing)
    return Deficit(_AtStop(generator_of(process), stop, start, fixed, method, checked(chance, never)))
