"""Fitted sizes beside the losses, with the eye on the tail. Both figures allow for truncation and censoring."""

from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array

from ..calibration import Fit
from ..calibration.likelihoods.claims import observations_of
from ..calibration.ranking import Ranking
from ..calibration.scope import with_unit
from ..data import Claims
from ..data.product_limit import ProductLimit
from ..model.sizes.base import AbstractSize
from ..numerics.arrays import as_count
from .canvas import prepared, with_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = "tab:red", "tab:blue", "tab:green", "tab:orange", "tab:purple"
_MOST_POINTS = 600
# A mean of fewer excesses than this is only noise.
_FEWEST_EXCESSES = 4


def _to_draw(fit: Ranking | Fit, claims: Claims | None, top: int) -> tuple[dict[str, AbstractSize], Claims]:
    if isinstance(fit, Ranking):
        chosen = [fit.best, *(each for each in fit if each is not fit.best)][: as_count(top, "top")]
        return {each.name: each.size for each in chosen}, fit.claims if claims is None else claims
    size = getattr(getattr(fit, "process", None), "claims", None)
    if size is None or claims is None:
        raise ValueError(
            "give the result of rank_sizes, or a fit of a process with claims and then the Claims"
        )
    return {type(size).__name__: size}, claims


def _thinned(count: int) -> np.ndarray:
    """The rows to draw of a sorted sample, with all of those at its ends."""
    if count <= _MOST_POINTS:
        return np.arange(count)
    from_end = np.geomspace(1, count, _MOST_POINTS // 2).astype(int)
    return np.unique(np.concatenate([from_end - 1, count - from_end]))


def _name_of_size(claims: Claims) -> str:
    lowest = np.min(claims.deductible)
    name = f"loss less {lowest:g}" if lowest else "loss"
    return f"{name} as of {claims.as_of:.5g}" if claims.trend else name


@jax.jit
def _quantiles(size: AbstractSize, chances: Array, lowest: Array) -> Array:
    return size.inverse_survival(chances * size.sf(lowest))


@jax.jit
def _mean_excess(size: AbstractSize, levels: Array) -> Array:
    return size.stop_loss(levels) / size.sf(levels)


@jax.jit
def _limited_mean_excess(size: AbstractSize, levels: Array, limit: Array) -> Array:
    return size.layer(levels, limit - levels) / size.sf(levels)


def quantiles(
    fit: Ranking | Fit, claims: Claims | None = None, *, top: int = 3, axes: "Axes | None" = None
) -> "Axes":
    """Each loss against the fitted quantile of the same rank. Points above the line are larger than the model expects.

    Args:
        fit: The result of `rank_sizes`, or a fit to claims.
        claims: The losses. A ranking has its own.
        top: How many candidates of a ranking to draw.
        axes: The matplotlib axes to draw on. By default they are new.

    Returns:
        The axes.
    """
    sizes, claims = _to_draw(fit, claims, top)
    estimate = ProductLimit.of(observations_of(claims))
    rows = _thinned(len(estimate.sizes))
    observed = estimate.sizes[rows]
    chances = estimate.plotting_positions()[rows]
    drawn = prepared(
        axes,
        xlabel=with_unit("fitted quantile", claims.unit),
        ylabel=with_unit(_name_of_size(claims), claims.unit),
        xscale="log",
        yscale="log",
    )
    drawn.plot(observed[[0, -1]], observed[[0, -1]], color="black", linewidth=0.8, label="perfect fit")
    for place, (name, size) in enumerate(sizes.items()):
        fitted = _quantiles(size, chances, np.float64(estimate.lowest))
        colour = _COLOURS[place % len(_COLOURS)]
        drawn.plot(
            fitted, observed, ".", color=colour, markersize=4, label=name, zorder=3 - place / len(sizes)
        )
    return with_legend(drawn)


def mean_excess(
    fit: Ranking | Fit, claims: Claims | None = None, *, top: int = 3, axes: "Axes | None" = None
) -> "Axes":
    """The mean of what exceeds each level, observed and fitted. It is a line where the tail is generalised Pareto.

    If the largest loss is at its limit, both count a loss only up to that limit.

    Args:
        fit: The result of `rank_sizes`, or a fit to claims.
        claims: The losses. A ranking has its own.
        top: How many candidates of a ranking to draw.
        axes: The matplotlib axes to draw on. By default they are new.

    Returns:
        The axes.
    """
    sizes, claims = _to_draw(fit, claims, top)
    estimate = ProductLimit.of(observations_of(claims))
    is_last_of_tie = np.diff(estimate.sizes, append=np.inf) > 0
    usable = np.flatnonzero(is_last_of_tie & (estimate.at_risk > _FEWEST_EXCESSES))
    if not len(usable):
        raise ValueError(f"a mean excess needs a loss that {_FEWEST_EXCESSES} others exceed")
    rows = usable[_thinned(len(usable))]
    name = f"mean excess, up to a size of {estimate.highest:.4g}" if estimate.is_open else "mean excess"
    drawn = prepared(
        axes,
        xlabel=with_unit(f"level of {_name_of_size(claims)}", claims.unit),
        ylabel=with_unit(name, claims.unit),
    )
    observed = estimate.mean_excess()[rows]
    drawn.plot(estimate.sizes[rows], observed, ".", color="black", markersize=3, label="observed")
    levels = np.linspace(estimate.sizes[rows[0]], estimate.sizes[rows[-1]], 200)
    for place, (name, size) in enumerate(sizes.items()):
        if estimate.is_open:
            fitted = np.asarray(_limited_mean_excess(size, levels, np.float64(estimate.highest)))
        else:
            fitted = np.asarray(_mean_excess(size, levels))
        label = f"{name} (infinite)" if np.isinf(fitted).all() else name
        drawn.plot(levels, fitted, color=_COLOURS[place % len(_COLOURS)], label=label)
    drawn.set_ylim(0, min(drawn.get_ylim()[1], 2.5 * observed.max()))
    return with_legend(drawn)
