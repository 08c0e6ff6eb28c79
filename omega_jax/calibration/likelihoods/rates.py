"""Default rates by group and horizon, where each group has an unknown start."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, ndtri, xlogy

from ...data import DefaultRates
from ...engines.order import Quick
from ...numerics import faults
from ...numerics.faults import Faults
from ...questions.probabilities import probability
from .base import (
    FAILURES,
    AbstractLeastSquares,
    AbstractLikelihood,
    DataSummary,
    Model,
    fingerprint_of,
    in_words,
    is_failure,
    name_of,
)
from .hazards import between_horizons

_TOO_RARE = (
    "the likelihood is not accurate at these parameters: they make a failure or a survival in the table all but "
    "impossible. A baseline in Bankruptcy allows for late failures"
)


class _Curves(AbstractLikelihood):
    group: Array
    column: Array
    horizons: Array
    method: Quick | None = eqx.field(default=None, kw_only=True)

    def quick(self) -> "AbstractLikelihood":
        return dataclasses.replace(self, method=Quick())

    def chances(self, model: Model) -> Array:
        """For each row, the probability of failing by its horizon."""
        table = probability(
            model.process, model.stop, model.starts[:, None], horizon=self.horizons[None], method=self.method
        )
        return table[self.group, self.column]

    def predictions(self, model: Model) -> Array:
        return jnp.sqrt(self.chances(model) + 1e-12)

    def check(self, slopes: Callable[[], np.ndarray], names: list[str]) -> None:
        """Doubling every amount of money changes no rate, unless some fixed parameter is an amount of money."""
        if len(self.group) < len(names):
            raise ValueError(
                f"{len(self.group)} rates cannot fix {len(names)} parameters: hold some with fixed"
            )
        matrix = slopes()
        sizes = np.linalg.norm(matrix, axis=0)
        # The search says what is wrong with a starting model that gives NaN.
        if not sizes.max() > 0:
            return
        _, strengths, directions = np.linalg.svd(matrix / np.maximum(sizes, 1e-6 * sizes.max()))
        idle = (directions[strengths < 1e-6] ** 2).sum(axis=0) > 1e-4
        involved = [name for name, is_idle in zip(names, idle) if is_idle]
        others = [name for name in involved if not name.startswith("start[")]
        if others and len(others) < len(involved):
            choice = "volatility" if "volatility" in others else others[0]
            raise ValueError(
                f"default rates do not fix the scale of money: {', '.join(others)} and the starts can all change "
                f"together and give the same rates. Fix {choice}, at any value, "
                f'with fixed=["{choice}"] or with --fix {choice} and its value'
            )


def _angle(share: Any, xp: Any = jnp) -> Any:
    return xp.arctan2(xp.sqrt(share + 1e-12), xp.sqrt(1 - share + 1e-12))


class Cumulative(_Curves, AbstractLeastSquares):
    """Least squares on the arcsine scale, on which a share has the same variance whether it is small or large."""

    rate: Array

    def residuals(self, model: Model) -> tuple[Array, Array]:
        return _angle(self.chances(model)) - _angle(self.rate), jnp.zeros_like(self.rate)

    def clusters(self, count: int) -> np.ndarray:
        return np.asarray(self.group)

    def correlated(self, residuals: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The shares of one cohort that fail by two horizons correlate as the root of the ratio of their odds."""
        roots = np.tan(residuals + _angle(np.asarray(self.rate), np))
        group = np.asarray(self.group)
        ratios = np.minimum.outer(roots, roots) / np.maximum.outer(roots, roots)
        # Two equal shares must not make the matrix singular.
        return (1 - 1e-6) * (ratios * np.equal.outer(group, group)) @ columns + 1e-6 * columns


class LifeTable(_Curves):
    """The failures in each interval are binomial."""

    failures: Array
    at_risk: Array

    def log_likelihood(self, model: Model) -> tuple[Array, Faults]:
        earlier = jnp.where(jnp.diff(self.group, prepend=-1) == 0, jnp.roll(self.column, 1), -1)
        rows = self.group, earlier, self.column
        chance, log_spared, error = between_horizons(
            model.process, model.stop, model.starts, self.horizons, rows, self.method
        )
        # How far the error of each chance could move the log-likelihood.
        expected = (self.at_risk - self.failures) * jnp.minimum(jnp.expm1(-log_spared), 1.0)
        doubt = jnp.where(self.at_risk > 0, error * jnp.abs(self.failures - expected), 0.0).sum()
        return self._binomial(chance, log_spared), faults.inaccurate(~(doubt < 1e-3), _TOO_RARE)

    def _binomial(self, chance: Array, log_spared: Array) -> Array:
        spared = self.at_risk - self.failures
        ways = gammaln(self.at_risk + 1) - gammaln(self.failures + 1) - gammaln(spared + 1)
        return (ways + xlogy(self.failures, chance) + jnp.where(spared > 0, spared * log_spared, 0.0)).sum()

    def dispersion(self, log_likelihood: float, parameters: int) -> float:
        """The deviance for each degree of freedom. Rows with few failures make it small, so it is at least 1."""
        freedom = int(np.count_nonzero(self.at_risk)) - parameters
        perfect = float(_perfect_fit(self))
        return max(2 * (perfect - log_likelihood) / freedom, 1.0) if freedom > 0 else 1.0


@jax.jit
def _perfect_fit(table: LifeTable) -> Array:
    share = table.failures / jnp.where(table.at_risk > 0, table.at_risk, 1.0)
    return table._binomial(share, jnp.log1p(-share))


def likelihood_of(rates: DefaultRates, process: Any, stop: Any) -> AbstractLikelihood:
    if not is_failure(stop):
        raise NotImplementedError(f"DefaultRates fit {FAILURES}, not {name_of(stop)}")
    horizons, places = np.unique(rates.horizon, return_inverse=True)
    group, column, horizons = map(jnp.asarray, (rates.group, places, horizons))
    if rates.rate is not None:
        return Cumulative(group, column, horizons, jnp.asarray(rates.rate))
    return LifeTable(group, column, horizons, jnp.asarray(rates.failures), jnp.asarray(rates.at_risk))


def summary_of(rates: DefaultRates, process: Any, stop: Any) -> DataSummary:
    process, stop, _ = Model(process, stop).for_engines()
    worst = np.array([rates.cumulative[rates.group == k].max() for k in range(len(rates.groups))])
    # Where a path with no drift would have that chance of touching the level.
    deviations = -ndtri(np.clip(worst, 1e-5, 0.9) / 2) * rates.horizon.max() ** 0.5
    if not process.has_jumps:
        level = jnp.maximum(
            stop.level, process.some_surplus if stop.level <= process.state_space[0] else -jnp.inf
        )
        volatility = float(process.volatility_at(level))
        starts = process.lamperti_shift(level, 0.5 * deviations)
    else:
        volatility = float(process.typical_jump() * (process.claim_rate + process.gain_rate) ** 0.5)
        starts = stop.level + deviations * volatility
    time = float(np.median(rates.horizon))
    columns = (x for x in (rates.horizon, rates.rate, rates.failures, rates.at_risk) if x is not None)
    return DataSummary(
        in_words(rates),
        fingerprint_of(rates.group, *columns),
        len(rates),
        volatility * time**0.5,
        time,
        suggested={},
        starts=tuple(zip(rates.groups, starts.tolist())),
    )
