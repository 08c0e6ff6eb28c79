"""Effects of covariates, the validation of forecasts, and the loss on a portfolio."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..calibration import Fit, Validation
from ..calibration.follow_up import FollowUp
from ..calibration.regression.contrasts import pairs_of
from ..calibration.regression.effects import START
from ..calibration.regression.predictor import entries_of
from ..calibration.validation.measures import Outcomes, roc_curve
from ..mc import PortfolioLoss
from .canvas import panels, prepared, with_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def effects(fit: Fit, *, confidence: float = 0.95, axes: "Sequence[Axes] | None" = None) -> "list[Axes]":
    """What each covariate adds to each parameter, beside the average report, with a pointwise band.

    Args:
        fit: A fit with covariates.
        confidence: That of the band, which uses robust standard errors.
        axes: Matplotlib axes, one for each pair of a parameter and a covariate. By default they are new.

    Returns:
        The axes.
    """
    if not (pairs := pairs_of(fit._terms)):
        raise ValueError("the fit has no covariates, and so no effects to draw")
    drawn = panels(axes, len(pairs), rows=len({parameter for parameter, _ in pairs}))
    for own, ((parameter, covariate), basis) in zip(drawn, pairs.items()):
        points = basis.labels or np.linspace(*_span(basis.percentiles, basis.knots), 200)
        value, _, low, high = fit.effect(parameter, covariate, points, confidence)
        prepared(own, xlabel=covariate, ylabel=f"effect on {_scale_of(fit, parameter)}")
        own.axhline(0.0, color="0.7", linewidth=0.6)
        if basis.labels:
            own.errorbar(points, value, [value - low, high - value], fmt="o", color="tab:red")
            own.tick_params(axis="x", labelrotation=45 * (len(points) > 4))
        else:
            own.plot(points, value, color="tab:red")
            own.fill_between(points, low, high, color="tab:red", alpha=0.2, linewidth=0)
    return drawn


def _span(percentiles: tuple[float, ...], knots: tuple[float, ...]) -> tuple[float, float]:
    return min(percentiles + knots), max(percentiles + knots)


def _scale_of(fit: Fit, parameter: str) -> str:
    if parameter == START:
        return "the start"
    limits = entries_of(fit._layout()[0], parameter)[0].range
    return (
        f"log odds of {parameter}"
        if limits == (0, 1)
        else f"log {parameter}"
        if limits[0] == 0
        else parameter
    )


def validation(result: Validation, *, axes: "Sequence[Axes] | None" = None) -> "list[Axes]":
    """Four figures: the ROC curves, the calibration by grade, the term structure, and the scores by horizon.

    Args:
        result: From `validate`.
        axes: Four matplotlib axes. By default they are new.

    Returns:
        The axes.
    """
    drawn = panels(axes, 4, rows=2)
    for draw, own in zip((_discrimination, _calibration, _term_structure, _scores), drawn):
        draw(result, own)
    return drawn


def _discrimination(result: Validation, axes: "Axes") -> None:
    prepared(
        axes, title="Discrimination", xlabel="share of survivors flagged", ylabel="share of failures flagged"
    )
    follow_up = FollowUp.of(result.panel)
    for chances, (horizon, area) in zip(result.probabilities.T, result.by_horizon["auc"].items()):
        curve = roc_curve(chances, Outcomes.of(follow_up, float(str(horizon))))
        axes.plot(*curve, label=f"within {horizon:g}: AUC {area:.3f}")
    axes.plot([0, 1], [0, 1], color="0.7", linewidth=0.6)
    with_legend(axes, loc="lower right", fontsize="small")


def _calibration(result: Validation, axes: "Axes") -> None:
    prepared(axes, title="Calibration by grade", xlabel="mean forecast", ylabel="observed rate, 95% interval")
    axes.set(xscale="log", yscale="log")
    horizons = result.by_horizon.index
    for horizon in dict.fromkeys([horizons[0], horizons[-1]]):
        rows = result.by_grade.xs(horizon)
        (line,) = axes.plot(
            rows["forecast"], rows["observed"].where(rows["observed"] > 0), "o", label=f"within {horizon:g}"
        )
        axes.vlines(rows["forecast"], rows["low"], rows["high"], color=line.get_color(), linewidth=0.8)
    forecasts = result.by_grade["forecast"]
    ends = max(forecasts.min(), 1e-8) / 3, min(3 * forecasts.max(), 1.0)
    axes.plot(ends, ends, color="0.7", linewidth=0.6)
    axes.set(xlim=ends, ylim=(ends[0], max(ends[1], result.by_grade["high"].max())))
    with_legend(axes)


def _term_structure(result: Validation, axes: "Axes") -> None:
    prepared(
        axes, title="Term structure", xlabel="time after the report", ylabel="cumulative chance of failure"
    )
    table = result.term_structure
    axes.plot([0, *table.index], [0, *table["forecast"]], color="tab:red", label="forecast")
    observed = table["kaplan_meier"], 1.96 * table["stderr"]
    axes.errorbar(
        table.index, *observed, fmt="o", color="black", markersize=4, label="Kaplan-Meier, 95% interval"
    )
    with_legend(axes)


def _scores(result: Validation, axes: "Axes") -> None:
    """As gains over one forecast for all, which puts the scores of every horizon on one scale."""
    prepared(axes, title="Scores, where 0 is no skill and 1 is perfect", xlabel="horizon", ylabel="skill")
    table = result.by_horizon
    periods = result.term_structure
    rate = periods["kaplan_meier"][table.index]
    failures = periods["failures"]
    spared = periods["at_risk"] - failures
    plain = sum(count * np.log(np.maximum(count, 1) / periods["at_risk"]) for count in (failures, spared))
    skills = {
        "accuracy ratio": table["accuracy_ratio"],
        "1 - log-likelihood ratio": 1 - table["log_likelihood"] / np.cumsum(plain)[table.index],
        "1 - Brier ratio": 1 - table["brier"] / (rate * (1 - rate)),
    }
    for name, values in skills.items():
        axes.plot(table.index, values, "o-", markersize=4, label=name)
    axes.set_ylim(min(0.0, np.nanmin(list(skills.values()), initial=0.0)), 1.0)
    with_legend(axes)


def portfolio_loss(loss: PortfolioLoss, *, p: float = 0.999, axes: "Axes | None" = None) -> "Axes":
    """The chance of exceeding each loss, with a pointwise 95% band, and the measures of its tail.

    Args:
        loss: From `mc.portfolio_loss`.
        p: The level of the value at risk and the expected shortfall that are marked.
        axes: The matplotlib axes to draw on. By default they are new.

    Returns:
        The axes.
    """
    marks = {
        "expected loss": loss.mean().value,
        f"value at risk, {100 * p:g}%": loss.quantile(p).value,
        f"expected shortfall, {100 * p:g}%": loss.mean_above(p).value,
    }
    points = np.linspace(0.0, 1.3 * max(marks.values()) or 1.0, 80)
    value, stderr = map(np.asarray, loss.sf(points))
    drawn = prepared(
        axes, xlabel="loss, in the unit of the exposures", ylabel="chance of a larger loss", yscale="log"
    )
    drawn.plot(points, np.where(value > 0, value, np.nan), color="tab:red")
    drawn.fill_between(
        points, value - 1.96 * stderr, value + 1.96 * stderr, color="tab:red", alpha=0.2, linewidth=0
    )
    for (name, amount), style in zip(marks.items(), (":", "--", "-")):
        drawn.axvline(amount, color="black", linewidth=0.8, linestyle=style, label=f"{name}: {amount:,.4g}")
    drawn.set_ylim((1 - p) / 30, 1.2)
    drawn.legend(fontsize="small", loc="lower left", framealpha=1.0, edgecolor="none")
    return drawn
