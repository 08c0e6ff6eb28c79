"""The loss on a portfolio of firms whose surpluses move together."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..engines.portfolio import passes, statistics
from ..engines.portfolio.book import Book
from ..engines.portfolio.passes import Layout, Sampling, Scenarios
from ..engines.portfolio.paths import SPANS, Portfolio
from ..engines.portfolio.statistics import Statistic
from ..engines.simulation.driver import mesh_for
from ..engines.simulation.estimate import Estimate, from_errors
from ..engines.simulation.lanes import GROUPS
from ..model.problem import Problem
from ..model.processes.base import AbstractProcess
from ..model.stops.base import AbstractStop
from ..numerics import faults, placement
from ..numerics.arrays import Numbers, as_count, as_float, is_traced, require_float64, without_derivatives
from ..numerics.faults import Faults
from ..numerics.source import keys_for

_FIRST_STEPS = 8
_STEPS_UNDER_JIT = 64
_MOST_STEPS = 1024
_MOST_PATHS = 2 * 10**7


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PortfolioLoss:
    """The loss by the horizon, from `portfolio_loss`. Each method gives an `Estimate`, and takes a number or an array.

    A standard error includes any bias that the time steps show. It is infinite if too few scenarios reach the tail.

    Attributes:
        steps: How many time steps were taken.
        paths: How many scenarios were taken.
    """

    steps: int
    paths: int
    _layout: Layout
    _book: Book
    _sampling: Sampling
    _scenarios: Scenarios
    _report: Faults

    def mean(self) -> Estimate:
        """The expected loss."""
        return self._estimate(statistics.mean(self._scenarios, self._slack), {})

    def sf(self, loss: Numbers) -> Estimate:
        """P(L > loss). It has no derivative in `loss` or in the exposures, with which it moves in steps."""
        losses = without_derivatives(
            as_float(loss, "loss"), "sf moves in steps with the loss, and has no derivative"
        )
        report = faults.bad_input(jnp.isnan(losses).any(), "loss must not be NaN")
        return self._for_each(
            lambda x: statistics.chance_above(self._scenarios, self._slack, x), losses, report
        )

    def quantile(self, p: Numbers) -> Estimate:
        """The value at risk. Its derivatives are those of its mean over the levels within (1 - p) / 4 of `p`."""
        return self._for_each(functools.partial(statistics.quantile, self._scenarios, self._slack), *_tail(p))

    def mean_above(self, p: Numbers) -> Estimate:
        """The expected shortfall: the mean of the worst 1 - p of outcomes."""
        return self._for_each(
            functools.partial(statistics.mean_of_tail, self._scenarios, self._slack), *_tail(p)
        )

    def contributions(self, p: Numbers) -> Estimate:
        """Each firm's mean loss in the worst 1 - p of outcomes, on the last axis. They add up to `mean_above(p)`.

        This is Euler's rule (Tasche, 2008). It takes every scenario again, and has no derivatives.
        """
        book = without_derivatives(
            self._book, "contributions are derivatives themselves, and have none of their own"
        )

        def shares(chance: Array) -> Statistic:
            whole = statistics.mean_of_tail(self._scenarios, self._slack, chance)
            by_group = passes.losses_in_the_tail(self._layout, book, self._sampling, whole.layer)
            return statistics.shares_of_tail(whole, by_group, self._scenarios, book.losses)

        return self._for_each(shares, *_tail(p), has_slopes=False)

    @property
    def _slack(self) -> Array:
        return _slack(jax.lax.stop_gradient(self._book.losses))

    def _for_each(
        self,
        statistic: Callable[[Array], Statistic],
        points: Array,
        report: Faults,
        *,
        has_slopes: bool = True,
    ) -> Estimate:
        faults.raise_first(report)
        if not points.size:
            raise ValueError("give at least one number")
        estimates = [
            self._estimate(statistic(point), report, has_slopes=has_slopes) for point in points.ravel()
        ]
        if not points.ndim:
            return estimates[0]
        return jax.tree.map(lambda *xs: jnp.stack(xs).reshape(points.shape + jnp.shape(xs[0])), *estimates)

    def _estimate(self, statistic: Statistic, report: Faults, *, has_slopes: bool = True) -> Estimate:
        slopes = None
        if has_slopes and is_traced(self._book):
            slopes = passes.slopes_of_payment(
                self._layout, self.steps, self._book, self._sampling, statistic.layer
            )
        return _as_estimate(statistic, slopes, self._report | report)

    def __repr__(self) -> str:
        return (
            f"PortfolioLoss({len(self._book.starts):,} firms, {self.paths:,} scenarios of {self.steps} steps)"
        )


@jax.jit
def _slack(losses: Array) -> Array:
    return 1e-11 * losses.sum() + 1e-300


@jax.jit
def _as_estimate(statistic: Statistic, slopes: Array | None, report: Faults) -> Estimate:
    value = statistic.values[0]
    errors = statistic.errors[0]
    if slopes is not None:
        value += statistic.factor * slopes.sum()
        errors += statistic.factor * (slopes - slopes.mean())
    other = jax.lax.stop_gradient(jnp.hypot(statistic.bias(), statistic.unseen))
    value, errors = faults.poison((value, errors), report)
    return from_errors(value, errors, other)


def _tail(p: Numbers) -> tuple[Array, Faults]:
    level = without_derivatives(as_float(p, "p"), "a simulation cannot be differentiated in p")
    return 1 - level, faults.bad_input(
        ~((level > 0) & (level < 1)).all(), "p must be strictly between 0 and 1"
    )


def portfolio_loss(
    process: AbstractProcess,
    stop: AbstractStop,
    start: Numbers,
    *,
    exposure: Numbers,
    correlation: Numbers,
    horizon: Numbers,
    key: Array,
    paths: int,
    loss_given_default: Numbers = 1.0,
    steps: int | None = None,
    devices: Sequence[jax.Device] | None = None,  # pyright: ignore[reportInvalidTypeForm]
) -> PortfolioLoss:
    """Simulate the sum of exposure · loss_given_default over the firms that fail by the horizon.

    The start, the exposure, the loss given default and each parameter may be one number, or one for each firm.
    Given their surpluses, firms fail independently. Their jumps are independent too.

    Args:
        correlation: That between the Brownian motions of any two firms, from 0 to 1. Or a matrix of loadings on
            independent factors, with a row for each firm, so that the correlation of two is the product of their rows.
        paths: How many scenarios, which is rounded up to a multiple of 64. The factors are drawn by importance,
            so a few thousand serve the 99.9% tail of a large portfolio.
        steps: How many time steps, which is rounded up to a multiple of 8. By default they are halved until
            their bias is below the standard error. Under `jit` there are 64.
        devices: Where to run, by default on all of `jax.devices()`. They change the result only by rounding.

    >>> loss = oj.mc.portfolio_loss(
    ...     oj.Brownian(0.0, 1.0), oj.Ruin(), [1.5, 2.0],
    ...     exposure=1.0, correlation=0.4, horizon=1.0, key=jax.random.key(0), paths=10**5,
    ... )
    >>> both = loss.sf(1.5)
    >>> print(abs(both.value - 0.017112) < 4 * both.stderr)
    True
    """
    require_float64("The loss on a portfolio")
    problem = Problem.of(process, stop)
    Portfolio().require(problem)
    given = {
        "start": start,
        "exposure": exposure,
        "loss_given_default": loss_given_default,
        "correlation": correlation,
        "horizon": horizon,
    }
    book, report = Book.of(problem, **{name: as_float(value, name) for name, value in given.items()})
    faults.raise_first(report)
    if not 2 * GROUPS <= as_count(paths, "paths") <= _MOST_PATHS:
        raise ValueError(f"paths must be from {2 * GROUPS} to {_MOST_PATHS:,}")
    each = -(-int(paths) // GROUPS)
    layout = passes.layout_for(len(book.starts), each, mesh_for(devices, placement.users_mesh(book)))
    frozen = jax.lax.stop_gradient(book)
    key = keys_for(key, ())
    direction = passes.best_direction(layout, frozen, key, each)

    is_fixed = steps is not None or is_traced(direction)
    count = _STEPS_UNDER_JIT if is_fixed else _FIRST_STEPS
    count = count if steps is None else 2 * SPANS * math.ceil(as_count(steps, "steps") / (2 * SPANS))
    while True:
        sampling = Sampling(key, each, direction, count)
        scenarios = passes.scenarios(layout, frozen, sampling)
        report |= faults.undefined(_is_spoilt(scenarios), _SPOILT)
        faults.raise_first(report)
        excess = 0.0 if is_fixed else float(statistics.bias_over_error(scenarios, _slack(frozen.losses)))
        if excess <= 1 or count >= _MOST_STEPS:
            return PortfolioLoss(count, each * GROUPS, layout, book, sampling, scenarios, report)
        count = min(count * 2 ** math.ceil(np.log2(excess) / 1.5), _MOST_STEPS)


_SPOILT = "a simulated path gave NaN or a negative rate: a coefficient or omega is not valid where the surplus can go"


@jax.jit
def _is_spoilt(scenarios: Scenarios) -> Array:
    return jnp.isnan(scenarios.expected).any()
