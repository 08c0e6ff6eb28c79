"""What is read off the scenarios of a portfolio, with the error that each group adds."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.arrays import divide
from ...numerics.compilation import Compiled
from ..simulation.lanes import GROUPS
from .passes import Scenarios
from .tails import Cut, Layer, cut_at

_FEWEST_IN_TAIL = 20
# A quantile's derivative is that of its mean over a band, in which the chance of a larger loss changes by this share.
_BAND = 0.25
_CHECKED_TAILS = np.array([0.1, 0.01, 0.001])

_brief = functools.partial(Compiled, static_count=0)


class Statistic(NamedTuple):
    """The first axis of `values` and `errors` is for the short steps and the long ones."""

    values: Array
    errors: Array
    """By group, on the last axis."""
    layer: Layer
    """The derivatives are `factor` times those of the mean of what it pays."""
    factor: Array | float = 1.0
    unseen: Array | float = 0.0
    """An error that the groups do not show."""

    def spread(self) -> Array:
        return jnp.linalg.norm(self.errors[0], axis=-1)

    def bias(self) -> Array:
        """The change that halving the steps made, less its noise. It exceeds what is left, for any order from 1 up."""
        noise = ((self.errors[0] - self.errors[1]) ** 2).sum(axis=-1)
        return jnp.sqrt(jnp.maximum((self.values[0] - self.values[1]) ** 2 - 4 * noise, 0.0))


def _averaged(weights: Array, paid: Array) -> tuple[Array, Array]:
    sums = (weights[None] * paid).sum(axis=-1)
    values = sums.sum(axis=-1)
    return values, (sums - values[:, None] * weights.sum(axis=-1)[None]) * (GROUPS / (GROUPS - 1)) ** 0.5


def _fixed_cut(loss: Array | float, tied: float, slack: Array) -> Cut:
    return Cut(jnp.full(2, loss), jnp.full(2, tied), jnp.full(2, slack))


@_brief
def mean(scenarios: Scenarios, slack: Array) -> Statistic:
    return Statistic(
        *_averaged(scenarios.weights, scenarios.expected), Layer.above(_fixed_cut(0.0, 1.0, slack))
    )


@_brief
def chance_above(scenarios: Scenarios, slack: Array, loss: Array) -> Statistic:
    layer = Layer.above(_fixed_cut(loss, 0.0, slack), is_digital=True)
    paid = layer.pays(scenarios.losses)
    # Where few scenarios get there, one more of the usual weight among the worst might have.
    worst = scenarios.losses[0] >= jnp.minimum(loss, scenarios.losses[0].max())
    usual = jnp.where(paid[0].any(), (scenarios.weights * worst).max(), scenarios.weights.max())
    unseen = jnp.where(paid[0].sum() < _FEWEST_IN_TAIL, 2 * usual, 0.0)
    return Statistic(*_averaged(scenarios.weights, paid), layer, unseen=unseen)


def _too_few(scenarios: Scenarios, cut: Cut) -> Array:
    count = ((scenarios.losses[0] >= cut.loss[0] - cut.slack[0]) & (scenarios.weights > 0)).sum()
    return jnp.where(count < _FEWEST_IN_TAIL, jnp.inf, 0.0)


def _mean_of_tail(scenarios: Scenarios, slack: Array, chance: Array) -> Statistic:
    """q + E[max(L - q, 0)] / chance, which the error of the quantile q hardly moves (Rockafellar and Uryasev, 2002)."""
    cut = cut_at(scenarios.weights, scenarios.losses, slack, chance)
    layer = Layer.above(cut)
    excess, errors = _averaged(scenarios.weights, layer.pays(scenarios.losses) / chance)
    return Statistic(cut.loss + excess, errors, layer, 1 / chance, _too_few(scenarios, cut))


mean_of_tail = _brief(_mean_of_tail)


@_brief
def quantile(scenarios: Scenarios, slack: Array, chance: Array) -> Statistic:
    """The error is that of the chance, carried over by the quantiles two standard errors away (Woodruff, 1952)."""
    cut_for = functools.partial(cut_at, scenarios.weights, scenarios.losses, slack)
    cut = cut_for(chance)
    errors = _averaged(scenarios.weights, jnp.ceil(cut.tail(scenarios.losses)))[1]
    spread = jnp.linalg.norm(errors[0])
    band = _BAND * jnp.minimum(chance, 1 - chance)
    cuts = jax.lax.map(cut_for, chance + jnp.stack([band, -band, 2 * spread, -2 * spread]))
    lower, upper, below, above = (Cut(*fields) for fields in zip(*cuts))
    width = jnp.maximum(above.loss[0] - cut.loss[0], cut.loss[0] - below.loss[0])
    errors *= divide(width, 2 * spread)
    # Two quantiles differ by more noise than their chances do, so the bias is read off the means over the band.
    layer = Layer(lower, upper)
    paid, noise = _averaged(scenarios.weights, layer.pays(scenarios.losses) / (2 * band))
    means = lower.loss + paid - (chance - band) / (2 * band) * (upper.loss - lower.loss)
    return Statistic(
        cut.loss[0] + means - means[0],
        errors[:1] + noise - noise[:1],
        layer,
        0.5 / band,
        _too_few(scenarios, cut),
    )


@_brief
def shares_of_tail(whole: Statistic, by_group: Array, scenarios: Scenarios, losses: Array) -> Statistic:
    """From each firm's loss in the tail. One more scenario there would displace one at its edge."""
    cut = whole.layer.lower
    weights = scenarios.weights[None] * cut.tail(scenarios.losses) * whole.factor
    counts = weights.sum(axis=-1)
    sums = by_group * whole.factor
    values = sums.sum(axis=-1)
    at_edge = values * divide(cut.loss, whole.values)[:, None]
    errors = sums - at_edge[..., None] * counts[:, None]
    errors -= errors.sum(axis=-1, keepdims=True) * scenarios.weights.sum(axis=-1)[None, None]
    # A firm that seldom failed there might have done so in one more scenario.
    unseen = losses * (weights[0] ** 2).sum()
    return Statistic(values, errors, whole.layer, unseen=unseen + whole.unseen)


@_brief
def bias_over_error(scenarios: Scenarios, slack: Array) -> Array:
    """The most for the mean, and for the means of three tails."""

    def ratio(statistic: Statistic) -> Array:
        return divide(statistic.bias(), statistic.spread() + statistic.unseen + slack)

    tails = jax.lax.map(lambda chance: ratio(_mean_of_tail(scenarios, slack, chance)), _CHECKED_TAILS)
    return jnp.maximum(ratio(mean(scenarios, slack)), tails.max())
