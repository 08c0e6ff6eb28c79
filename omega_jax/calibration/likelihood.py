"""The likelihood of a panel."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from ..model.diffusions import AbstractProcess, Brownian
from ..model.panel import Panel
from ..model.problem import check_model
from ..model.stops import AbstractStop, Bankruptcy, Ruin
from ..numerics import faults
from ..numerics.arrays import require_float64
from ..numerics.batching import any_lane, batch_shape
from ..numerics.faults import Faults
from . import brownian
from .brownian import SMALLEST_SURVIVAL
from .observations import Fates, Observations, observe
from .resolvent import tabulate


def log_likelihood(process: AbstractProcess, stop: AbstractStop, data: Panel) -> Array:
    """The log-likelihood of the later reports and the fates of the firms, given each first report.

    It allows for failure during unseen dips between reports, and treats a firm that leaves the panel as
    censored. It is differentiable, for use with a sampler such as NumPyro or BlackJAX, and -inf for data that
    the model rules out.

    >>> panel = oj.Panel(["a", "a", "b"], [0, 1, 0], [1.0, 0.4, -0.2], [0, 0, 1])
    >>> print(f"{oj.log_likelihood(oj.Brownian(0.1, 1.0), oj.Bankruptcy(oj.omega.Constant(0.5)), panel):.5f}")
    -2.66618
    """
    check_supported(process, stop)
    value, report = _checked(process, stop, observe(data))
    faults.raise_first(report)
    return value


def check_supported(process: AbstractProcess, stop: AbstractStop) -> None:
    check_model(process, stop)
    require_float64("The likelihood")
    if not isinstance(process, Brownian) or not isinstance(stop, Ruin | Bankruptcy):
        raise NotImplementedError(
            f"there is no likelihood for {type(process).__name__} with {type(stop).__name__}. "
            "There is one for Brownian with Ruin or Bankruptcy"
        )
    if batch_shape((process, stop)):
        raise ValueError("the likelihood takes one model, not arrays of parameters: use jax.vmap for several")


@jax.jit
def _checked(process: Brownian, stop: Ruin | Bankruptcy, data: Observations) -> tuple[Array, Faults]:
    value, report = evaluate(process, stop, data)
    return faults.poison(value, report), report


def evaluate(process: Brownian, stop: Ruin | Bankruptcy, data: Observations) -> tuple[Array, Faults]:
    """The log-likelihood. Where accuracy is missed it is still a usable guide for an optimiser."""
    moves, fates = data.moves, data.fates
    free = norm.logpdf(
        moves.after - moves.before, process.drift * moves.gap, process.volatility * jnp.sqrt(moves.gap)
    )
    total = jnp.where(moves.counts, free, 0.0).sum()
    if isinstance(stop, Ruin):
        tables, report = None, {}
    else:
        tables, report = jax.vmap(lambda scale, drifts: tabulate(process, stop, scale, drifts, data.lowest))(
            data.scales, data.drifts
        )
        alive = jnp.where(
            fates.failed & ~fates.exact, jnp.where(fates.waited, fates.time[..., -1], 0.0), fates.time[..., 0]
        )
        total -= stop.baseline * (
            jnp.where(moves.counts, moves.gap, 0.0).sum() + jnp.where(fates.counts, alive, 0.0).sum()
        )

    model = process, stop, tables
    bridges, lost = _sum_chunks(brownian.bridges, model, moves, brownian.near_red(process, stop, moves))
    endings, doubtful = _sum_chunks(_endings, model, fates, brownian.within_reach(process, stop, fates))
    total += bridges + endings
    message = (
        "the likelihood is not accurate at these parameters: they make some survival or failure in the data all "
        "but impossible, or the drift is above about 6 volatilities in a period"
    )
    missed = faults.inaccurate(lost | doubtful | jnp.isnan(total), message)
    return total, faults.merge(faults.reduce(report), process.faults(), stop.faults(), missed)


def _endings(model: Any, fates: Fates) -> tuple[Array, Array]:
    """The terms for what followed the last reports, less the baseline's share of known survival."""
    stop = model[1]
    chance = brownian.failure(model, fates)
    baseline = stop.baseline if isinstance(stop, Bankruptcy) else 0.0
    alive = 1 - jnp.exp(chance.by[:, 0])
    hopeless = fates.surplus <= stop.bounds()[0]
    survival = jnp.where(hopeless, -jnp.inf, jnp.log(jnp.maximum(alive, SMALLEST_SURVIVAL)))

    earlier = jnp.where(fates.waited, jnp.exp(chance.by[:, -1] - chance.by[:, 0]), 0.0)
    own = jnp.where(fates.exact, chance.at[:, 0], chance.by[:, 0] + jnp.log(jnp.maximum(1 - earlier, 1e-300)))
    window = fates.time[:, 0] - jnp.where(fates.waited, fates.time[:, -1], 0.0)
    by_baseline = jnp.where(fates.exact, baseline, -jnp.expm1(-baseline * window)) * jnp.maximum(alive, 0.0)
    # The first chance may underflow, and the second may be 0.
    shift = jax.lax.stop_gradient(jnp.maximum(own, jnp.log(by_baseline)))
    failure = shift + jnp.log(jnp.exp(own - shift) + by_baseline * jnp.exp(jnp.minimum(-shift, 700.0)))

    terms = jnp.where(fates.failed, failure, survival)
    size = jnp.exp(terms) * jnp.where(fates.exact, fates.time[:, 0], 1.0)
    doubtful = (chance.error.max(axis=1) > 1e-4 * size) | (~fates.failed & (alive < SMALLEST_SURVIVAL))
    return jnp.where(fates.counts, terms, 0.0).sum(), (fates.counts & ~hopeless & doubtful).any()


def _accumulate(function: Callable[[Any], Any], chunks: Any, matters: Array) -> Any:
    def add(total: Any, row: tuple[Any, Array]) -> tuple[Any, None]:
        return jax.lax.cond(
            any_lane(row[1]), lambda: jax.tree.map(jnp.add, total, function(row[0])), lambda: total
        ), None

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, jax.tree.map(lambda x: x[0], chunks)))
    return jax.lax.scan(add, zeros, (chunks, matters))[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _sum_chunks(
    terms: Callable[[Any, Any], tuple[Array, Array]], model: Any, chunks: Any, matters: Array
) -> Any:
    """The sum of `terms(model, chunk)` over the chunks that matter, and whether any raised its flag."""
    return _accumulate(lambda chunk: terms(model, chunk), chunks, matters)


@_sum_chunks.defjvp
def _sum_with_gradient(terms: Callable[[Any, Any], tuple[Array, Array]], primals: Any, tangents: Any) -> Any:
    """Gather the gradient chunk by chunk, so that nothing is stored or computed twice."""
    model, chunks, matters = primals
    (total, flag), gradient = _accumulate(
        lambda chunk: eqx.filter_value_and_grad(terms, has_aux=True)(model, chunk), chunks, matters
    )
    changes = [
        x
        for x, leaf in zip(jax.tree.leaves(tangents[0]), jax.tree.leaves(model))
        if eqx.is_inexact_array(leaf)
    ]
    change = sum((slope * step).real.sum() for slope, step in zip(jax.tree.leaves(gradient), changes))
    return (total, flag), (change, np.zeros((), jax.dtypes.float0))
