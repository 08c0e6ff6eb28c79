"""Default rates by group and horizon, where each group has an unknown start."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, ndtri, xlog1py, xlogy

from ..data import DefaultRates
from ..model.diffusions import AbstractDiffusion
from ..model.stops import Bankruptcy, Ruin
from ..numerics.faults import Faults
from ..questions.probabilities import probability
from .evidence import Background, Evidence, Model, Residuals, in_words


class _Curves(eqx.Module):
    group: Array
    column: Array
    horizons: Array

    def chances(self, model: Model) -> Array:
        """For each row, the probability of failing by its horizon."""
        table = probability(model.process, model.stop, model.starts[:, None], horizon=self.horizons[None])
        return table[self.group, self.column]

    def check_scale(self, slopes_of: Any, names: list[str]) -> None:
        """Doubling every amount of money changes no rate, unless some fixed parameter is an amount of money."""
        slopes = slopes_of(lambda model: jnp.sqrt(self.chances(model) + 1e-12))
        if len(slopes) < len(names):
            raise ValueError(f"{len(slopes)} rates cannot fix {len(names)} parameters: hold some with fixed")
        sizes = np.linalg.norm(slopes, axis=0)
        _, strengths, directions = np.linalg.svd(slopes / np.maximum(sizes, 1e-6 * sizes.max()))
        idle = (directions[strengths < 1e-6] ** 2).sum(axis=0) > 1e-4
        involved = [name for name, is_idle in zip(names, idle) if is_idle]
        others = [name for name in involved if not name.startswith("start[")]
        if others and len(others) < len(involved):
            choice = "volatility" if "volatility" in others else others[0]
            raise ValueError(
                f"default rates do not fix the scale of money: {', '.join(others)} and the starts can all change "
                f"together and give the same rates. Fix {choice}, at any value, "
                f'with fixed=["{choice}"] or --fix {choice}'
            )


class Cumulative(Residuals):
    """Least squares on the arcsine scale, on which a share has the same variance whether it is small or large."""

    curves: _Curves
    rate: Array

    def residuals(self, model: Model) -> tuple[Array, Array]:
        def angle(share: Array) -> Array:
            return jnp.arctan2(jnp.sqrt(share + 1e-12), jnp.sqrt(1 - share + 1e-12))

        return angle(self.curves.chances(model)) - angle(self.rate), jnp.zeros_like(self.rate)

    def check(self, model: Model, slopes_of: Any, names: list[str]) -> None:
        self.curves.check_scale(slopes_of, names)


class LifeTable(Evidence):
    """The failures in each interval are binomial."""

    curves: _Curves
    failures: Array
    at_risk: Array

    def log_likelihood(self, model: Model) -> tuple[Array, Faults]:
        return self.terms(model).sum(), {}

    def terms(self, model: Model) -> Array:
        by, group, spared = self.curves.chances(model), self.curves.group, self.at_risk - self.failures
        before = jnp.where(jnp.diff(group, prepend=-1) == 0, jnp.roll(by, 1), 0.0)
        chance = jnp.clip((by - before) / (1 - before), 1e-300, 1 - 1e-16)
        ways = gammaln(self.at_risk + 1) - gammaln(self.failures + 1) - gammaln(spared + 1)
        return ways + xlogy(self.failures, chance) + xlog1py(spared, -chance)

    def check(self, model: Model, slopes_of: Any, names: list[str]) -> None:
        self.curves.check_scale(slopes_of, names)


def prepare(rates: DefaultRates, process: Any, stop: Any) -> tuple[Evidence, Model, Background]:
    if not isinstance(stop, Ruin | Bankruptcy):
        raise NotImplementedError(f"DefaultRates fit Ruin or Bankruptcy, not {type(stop).__name__}")
    horizons, column = np.unique(rates.horizon, return_inverse=True)
    curves = _Curves(*map(jnp.asarray, (rates.group, column, horizons)))
    if rates.rate is None:
        assert rates.failures is not None
        assert rates.at_risk is not None
        evidence = LifeTable(curves, *(jnp.asarray(x, float) for x in (rates.failures, rates.at_risk)))
    else:
        evidence = Cumulative(curves, jnp.asarray(rates.rate))
    worst = np.array([rates.cumulative[rates.group == k].max() for k in range(len(rates.groups))])

    # Where a path with no drift would have that chance of touching the level.
    time, deviations = float(horizons[-1]), -ndtri(np.clip(worst, 1e-5, 0.9) / 2)
    if isinstance(process, AbstractDiffusion):
        level = jnp.maximum(
            stop.level, process.some_surplus if stop.level <= process.state_space[0] else -jnp.inf
        )
        money = float(process.volatility_at(level))
        starts = process.displaced(level, 0.5 * deviations * time**0.5)
    else:
        money = float(process.typical_jump())
        starts = stop.level + deviations * money * (time * (process.claim_rate + process.gain_rate)) ** 0.5
    background = Background(in_words(rates), len(rates), money, 1.0, {}, groups=rates.groups)
    return evidence, Model(process, stop, starts), background
