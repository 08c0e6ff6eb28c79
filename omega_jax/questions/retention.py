"""How much of its claims an insurer should keep."""

import abc
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..engines.order import Method
from ..model.component import Domain
from ..model.processes.base import AbstractProcess, generator_of
from ..model.processes.reinsured import Reinsured
from ..model.stops.base import AbstractStop, killing_of
from ..model.treaties import AbstractTreaty, ExcessOfLoss, QuotaShare
from ..numerics import faults
from ..numerics.arrays import Numbers, as_float, is_always, require_float64
from ..numerics.batching import batch_shape
from ..numerics.minimum import minimiser
from ..numerics.roots import implicit_root
from .capital import required_capital
from .probabilities import probability

_NODES = 16
# By default the search leaves the insurer this share of its expected profit, and ends at a claim this rare.
_LEAST_PROFIT = 0.01
_RAREST = 1e-6
_NO_PROFIT = "the insurer expects no profit even without this treaty, so give bounds=(least, greatest)"
_BAD_BOUNDS = "bounds must be two retentions with 0 < least < greatest < inf, and for a QuotaShare at most 1"


def _slope_of(function: Callable[[Array], Array], point: Array) -> Array:
    return jax.jvp(function, (point,), (jnp.ones_like(point),))[1]


class AbstractTradeOff(eqx.Module):
    """Something to minimise, as a function of the retention: an amount, or for a quota share the share that is kept."""

    process: AbstractProcess
    treaty: ExcessOfLoss | QuotaShare
    stop: AbstractStop
    finite_horizon: Array | None
    bounds: Array | None
    method: Method

    def __check_init__(self) -> None:
        require_float64("The best retention")
        if not isinstance(self.treaty, ExcessOfLoss | QuotaShare):
            raise TypeError(
                f"the retention to choose is that of one ExcessOfLoss or QuotaShare, not {self.treaty!r}. "
                "Put any other treaty on the process first, with reinsured"
            )
        Reinsured(self.process, self.treaty).refuse_annual_terms()
        killing_of(self.stop)
        if self.bounds is not None and self.bounds.shape != (2,):
            raise ValueError(_BAD_BOUNDS)
        if batch_shape([value for name, value in vars(self).items() if name != "bounds"]):
            raise ValueError(
                "the best retention is for one model, start or target, and horizon. Use jax.vmap for more"
            )

    @abc.abstractmethod
    def __call__(self, retention: Array) -> Array: ...

    def slope(self, retention: Array) -> Array:
        return _slope_of(self, retention)

    @property
    def horizon(self) -> Array | float:
        return math.inf if self.finite_horizon is None else self.finite_horizon

    def kink(self) -> Array:
        """A retention at which the slope may jump, if one is known."""
        return jnp.zeros(())

    def net(self, retention: Array, *, loaded: bool = True) -> Reinsured:
        loading = self.treaty.loading if loaded else 0.0
        if isinstance(self.treaty, QuotaShare):
            return Reinsured(self.process, QuotaShare(1 - retention, loading=loading))
        return Reinsured(self.process, ExcessOfLoss(retention, limit=self.treaty.limit, loading=loading))

    def margin(self, retention: Array) -> Array:
        """What the reinsurer expects to gain in a unit of time."""
        return self.treaty.loading * self.net(retention, loaded=False).prices[..., -1]

    def gross_profit(self) -> Array:
        """In a unit of time, with no such treaty. A premium that varies is taken at a surplus of 0."""
        return generator_of(self.process).drift_at(jnp.zeros(()))

    def nodes(self) -> tuple[Array, Array]:
        nodes, corners, report = _nodes(self)
        faults.raise_first(report)
        return faults.poison((nodes, corners), report)

    def best(self) -> Array:
        retention = minimiser(self)
        message = "the slope in the retention missed its accuracy beside a kink: narrow the bounds"
        faults.raise_first(faults.inaccurate(jnp.isnan(retention), message))
        return retention


@jax.jit
def _nodes(trade_off: AbstractTradeOff) -> tuple[Array, Array, faults.Faults]:
    is_share = isinstance(trade_off.treaty, QuotaShare)
    if trade_off.bounds is not None:
        least, greatest = trade_off.bounds
        last = greatest
        is_valid = (
            (least > 0) & (least < greatest) & (greatest < jnp.inf) & ((greatest <= 1) | (not is_share))
        )
        report = faults.bad_input(~is_valid, _BAD_BOUNDS)
    else:
        claims = generator_of(trade_off.process).claims  # pyright: ignore[reportAttributeAccessIssue]
        greatest = jnp.ones(()) if is_share else claims.inverse_survival(jnp.asarray(_RAREST))
        last = greatest if is_share else jnp.asarray(jnp.inf)
        profit = trade_off.gross_profit()
        floor = 0.01 * (1.0 if is_share else jnp.minimum(claims.typical(), greatest))

        def spare(position: Array) -> Array:
            retention = jnp.clip(jnp.exp(position), floor, greatest)
            return 1 - _LEAST_PROFIT - trade_off.margin(retention) / profit

        position = implicit_root(
            spare, jnp.log(floor), jnp.ones(()), tolerance=1e-12, growth=1.5, reach=100.0
        )
        least = jnp.clip(jnp.exp(position), floor, greatest)
        report = faults.undefined(~(profit > 0), _NO_PROFIT)
    kink = trade_off.kink()
    kink = jnp.where((least < kink) & (kink < greatest), kink, least)
    nodes = (least * (greatest / least) ** np.linspace(0, 1, _NODES)).at[-1].set(greatest)
    return nodes, jnp.stack([least, kink, last]), report


class ChanceOfStop(AbstractTradeOff):
    start: Array

    def __call__(self, retention: Array) -> Array:
        return probability(
            self.net(retention), self.stop, self.start, horizon=self.horizon, method=self.method
        )

    def kink(self) -> Array:
        """From there up, one claim that is kept in full can stop the business at once."""
        if isinstance(self.treaty, QuotaShare):
            return super().kink()
        return self.start - killing_of(self.stop).bounds()[0]


class CostOfCapital(AbstractTradeOff):
    target: Array
    rate: Array

    def __call__(self, retention: Array) -> Array:
        return self.margin(retention) + self.charge(retention)

    def slope(self, retention: Array) -> Array:
        """By the implicit function theorem, which compiles much sooner than the derivative of a search."""
        capital = self.capital(retention)

        def chance(retention: Array, start: Array) -> tuple[Array, Array]:
            value = probability(
                self.net(retention), self.stop, start, horizon=self.horizon, method=self.method
            )
            return value, value

        (in_retention, in_start), value = jax.jacrev(chance, (0, 1), has_aux=True)(retention, capital)
        # The least capital that there is may be more than enough.
        of_capital = jnp.where(value < self.target * (1 - 1e-5), 0.0, -in_retention / in_start)
        return _slope_of(self.margin, retention) + self.rate * of_capital

    def capital(self, retention: Array) -> Array:
        return required_capital(
            self.net(retention), self.stop, self.target, horizon=self.horizon, method=self.method
        )

    def charge(self, retention: Array) -> Array:
        """What the capital costs in a unit of time."""
        report = Domain.POSITIVE.check(self.rate, "cost_of_capital")
        faults.raise_first(report)
        return faults.poison(self.rate, report) * self.capital(retention)


def settings(
    horizon: Numbers, bounds: Numbers | None, method: Method
) -> tuple[Array | None, Array | None, Method]:
    """The last three fields of `AbstractTradeOff`, from what a user gives."""
    horizons = as_float(horizon, "horizon")
    return (
        None if is_always(horizon, math.inf) else horizons,
        None if bounds is None else as_float(bounds, "bounds"),
        method,
    )


def optimal_retention(
    process: AbstractProcess,
    treaty: AbstractTreaty,
    stop: AbstractStop,
    start: Numbers,
    *,
    horizon: Numbers = math.inf,
    bounds: Numbers | None = None,
    method: Method = None,
) -> Array:
    """The retention at which the probability of the stop is least: the best of a grid, and then the root of the slope.

    Args:
        process: the surplus before this treaty.
        treaty: an `ExcessOfLoss`, whose limit and loading are held, or a `QuotaShare`, whose loading is held, and
            whose retention is the share 1 - ceded. Its own retention is not used.
        stop: what ends the business.
        start: the surplus at time 0.
        horizon: the last time that counts.
        bounds: the least and the greatest retention, one of which may be the result. By default they are all that leave
            the insurer 1% of its expected profit, up to no cover at all: inf, or a share of 1.
        method: as for `probability`.

    >>> book = oj.CompoundPoisson(1.2, 1.0, oj.sizes.Exponential(1.0))
    >>> print(f"{oj.optimal_retention(book, oj.ExcessOfLoss(1.0, loading=0.4), oj.Ruin(), 10.0):.4f}")
    1.5291
    """
    return ChanceOfStop(
        process, treaty, stop, *settings(horizon, bounds, method), as_float(start, "start")
    ).best()


def cheapest_retention(
    process: AbstractProcess,
    treaty: AbstractTreaty,
    stop: AbstractStop,
    target: Numbers,
    *,
    cost_of_capital: Numbers,
    horizon: Numbers = math.inf,
    bounds: Numbers | None = None,
    method: Method = None,
) -> Array:
    """The retention with the least cost in a unit of time: the reinsurer's margin, plus a charge on the capital.

        loading · claim_rate · E[ceded claim] + cost_of_capital · required_capital(net, stop, target, horizon)

    `cost_of_capital` is a rate, such as 0.06. The other arguments are those of `optimal_retention`.
    """
    terms = as_float(target, "target"), as_float(cost_of_capital, "cost_of_capital")
    return CostOfCapital(process, treaty, stop, *settings(horizon, bounds, method), *terms).best()
