"""A fit beside its data."""

from typing import Any

import numpy as np

from ..calibration import Fit
from ..calibration.scope import Scope, with_unit
from ..data import Claims, DefaultRates
from ..data.product_limit import ProductLimit
from ..model.panel import Panel
from ..model.stops.local import Bankruptcy
from ..numerics.arrays import Numbers, as_count
from ..questions.probabilities import probability
from .canvas import prepared, with_legend


def omega(
    fit: Fit, surplus: Numbers, *, confidence: float = 0.95, robust: bool = False, axes: Any = None
) -> Any:
    """The fitted rate of bankruptcy at each `surplus`, baseline included, with a pointwise band.

    Args:
        fit: A fit with `Bankruptcy`.
        surplus: The points at which to draw it.
        confidence: That of the band, which is left out where it is infinite.
        robust: Whether the band uses robust standard errors.
        axes: The matplotlib axes to draw on. By default they are new.

    Returns:
        The axes.
    """
    if not isinstance(fit.stop, Bankruptcy):
        raise ValueError(f"only Bankruptcy has an omega to draw, not {type(fit.stop).__name__}")
    points = np.sort(np.ravel(np.asarray(surplus, float)))
    value, _, low, high = fit.interval(lambda _, stop: stop.rate(points), confidence, robust=robust)
    axes = prepared(axes, xlabel=fit._scope.surplus_label, ylabel="rate of bankruptcy")
    axes.plot(points, value, color="tab:red", label="fitted")
    axes.fill_between(
        points, low, high, color="tab:red", alpha=0.2, linewidth=0, label=f"{100 * confidence:g}% band"
    )
    axes.set_ylim(bottom=0)
    return with_legend(axes)


def failures(fit: Fit, panel: Panel, *, bins: int = 12, axes: Any = None) -> Any:
    """The share of reports that a failure followed within a period, by surplus, against the fitted probability.

    Args:
        fit: A fit to a panel.
        panel: That panel, or another to test the fit on.
        bins: About how many groups of reports to form. They are finer where the failures are.
        axes: The matplotlib axes to draw on. By default they are new.

    Returns:
        The axes.
    """
    known = ~np.isnan(panel.bankrupt)
    surplus = panel.surplus[known]
    failed = panel.bankrupt[known]
    if not failed.any():
        raise ValueError("the panel has no failure to draw")
    # Each bin has an equal share of a weight that lies half on the reports and half on the failures.
    order = np.argsort(surplus)
    weights = np.cumsum(1 / len(failed) + failed[order] / failed.sum()) / 2
    edges = np.unique(np.interp(np.linspace(0, 1, as_count(bins, "bins") + 1)[1:-1], weights, surplus[order]))
    _, group = np.unique(np.searchsorted(edges, surplus), return_inverse=True)
    grid = np.unique(np.quantile(surplus, (1 - np.cos(np.linspace(0, np.pi, 120))) / 2))
    if fit._terms:
        chances = fit.predict(panel.surplus, panel.covariates, horizon=panel.period)[known]
    else:
        chances = np.interp(surplus, grid, fit.predict(grid, horizon=panel.period))
    counts = np.bincount(group)
    centre, observed, predicted = (np.bincount(group, x) / counts for x in (surplus, failed, chances))
    # Wilson's interval.
    middle = (observed * counts + 1.92) / (counts + 3.84)
    half = 1.96 * np.sqrt(observed * (1 - observed) * counts + 0.96) / (counts + 3.84)
    axes = prepared(
        axes,
        xlabel=Scope.of(panel).surplus_label,
        ylabel=f"share that fails within {panel.period:g}",
        yscale="log",
    )
    axes.plot(centre, predicted, color="tab:red", label="predicted")
    axes.vlines(centre, middle - half, middle + half, color="black", linewidth=0.8)
    axes.plot(
        centre,
        np.where(observed > 0, observed, np.nan),
        "o",
        color="black",
        markersize=4,
        label="observed, 95% interval",
    )
    axes.set_ylim(0.2 / counts.max(), min(2 * max((middle + half).max(), predicted.max()), 1.1))
    return with_legend(axes)


def losses(fit: Fit, claims: Claims, *, axes: Any = None) -> Any:
    """The share of payments above each size, against the fitted distribution.

    Args:
        fit: A fit to claims.
        claims: Those claims. The distribution is conditional on their threshold.
        axes: The matplotlib axes to draw on. By default they are new.

    Returns:
        The axes.
    """
    if getattr(fit.process, "claims", None) is None:
        raise ValueError(f"only a process with claims has losses to draw, not {fit.process!r}")
    estimate = ProductLimit.of(claims.observations())
    paid = estimate.sizes
    size = fit.process.claims
    points = np.geomspace(paid[0], paid[-1], 200)
    axes = prepared(
        axes,
        xlabel=with_unit("payment", claims.unit),
        ylabel="share that is larger",
        xscale="log",
        yscale="log",
    )
    axes.plot(paid, estimate.plotting_positions(), ".", color="black", markersize=3, label="observed")
    axes.plot(points, size.sf(points) / size.sf(estimate.lowest), color="tab:red", label=type(size).__name__)
    axes.set_ylim(0.1 / len(paid), 1.3)
    return with_legend(axes)


def rates(fit: Fit, rates: DefaultRates, *, axes: Any = None) -> Any:
    """Cumulative default rates by group and horizon, as points, against the fitted curves.

    Args:
        fit: A fit to default rates.
        rates: Those rates. One of 0 is left out, since the scale is logarithmic.
        axes: The matplotlib axes to draw on. By default they are new.

    Returns:
        The axes.
    """
    if missing := [name for name in rates.groups if name not in fit.starts]:
        raise ValueError(
            f"the fit has no start for {', '.join(missing)}: give the rates that it was fitted to"
        )
    horizons = np.geomspace(rates.horizon.min(), rates.horizon.max(), 24)
    starts = np.array([fit.starts[name] for name in rates.groups])
    curves = probability(fit.process, fit.stop, starts[:, None], horizon=horizons[None])
    axes = prepared(axes, xlabel="horizon", ylabel="cumulative default rate", yscale="log")
    observed = rates.cumulative
    for index, (name, curve) in enumerate(zip(rates.groups, curves)):
        rows = (rates.group == index) & (observed > 0)
        (line,) = axes.plot(horizons, curve, label=name)
        axes.plot(rates.horizon[rows], observed[rows], "o", color=line.get_color(), markersize=4)
    axes.set_ylim(observed[observed > 0].min(initial=1.0) / 5, 1)
    return with_legend(axes, ncols=2, fontsize="small")
