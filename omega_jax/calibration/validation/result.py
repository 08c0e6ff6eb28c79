"""The tables that judge forecasts."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from ...model.panel import Panel
from ..follow_up import FollowUp
from ..likelihoods.forecasts import log_likelihoods
from .measures import Counts, Outcomes, area_under_curve

if TYPE_CHECKING:
    import pandas as pd

_CONFIDENCE = 0.95
_TITLES = {
    "by_horizon": "By horizon",
    "by_grade": "By grade. A small p-value says that the forecasts are too low",
    "term_structure": "By period after the report. The last three columns are cumulative",
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """The result of `validate`. Printing it shows its three tables, which are DataFrames.

    Attributes:
        by_horizon: The `reports` whose outcome is known, the `failures` among them, `auc`, `accuracy_ratio`, `brier`
            and `log_likelihood`.
        by_grade: By horizon and grade: `reports` and `failures`, the mean `forecast`, the `observed` rate with the
            `low` and `high` of its 95% interval, the one-sided `binomial_p` and `jeffreys_p`, and a 95% `upper_bound`.
        term_structure: For each period after a report: the reports `at_risk`, their `failures`, and those `expected`.
            Then by its end, the cumulative `forecast`, and the `kaplan_meier` estimate with its `stderr`.
        panel: The reports that were judged.
        probabilities: Their forecasts, with a column for each horizon.
        description: How the forecasts were made, in words.
    """

    by_horizon: "pd.DataFrame"
    by_grade: "pd.DataFrame"
    term_structure: "pd.DataFrame"
    panel: Panel
    probabilities: np.ndarray
    description: str

    def summary(self) -> str:
        """The tables, as text to print."""
        tables = (
            f"{title}\n{getattr(self, name).reset_index().to_string(index=False, float_format=_shown)}"
            for name, title in _TITLES.items()
        )
        return "\n\n".join([self.description, *tables])

    def __repr__(self) -> str:
        return self.summary()


def _shown(value: float) -> str:
    return f"{value:.1f}" if abs(value) >= 100 else f"{value:.3g}"


def judged(
    panel: Panel,
    ends: np.ndarray,
    chances: np.ndarray,
    horizons: np.ndarray,
    grades: dict[str, np.ndarray],
    words: str,
) -> Validation:
    """`chances` are by report and by the `ends` of the periods, which include the horizons. A grade is a mask."""
    import pandas as pd

    follow_up = FollowUp.of(panel)
    columns = np.searchsorted(ends, horizons * (1 - 1e-9))
    with np.errstate(divide="ignore", invalid="ignore"):
        hazards = np.diff(-np.log1p(-np.minimum(chances, 1 - 1e-16)), prepend=0.0).clip(0.0)
        by_horizon = [
            _of_horizon(follow_up, ends[: k + 1], chances[:, k], hazards[:, : k + 1])
            for k in columns.tolist()
        ]
    gaps = np.diff(panel.time)[~panel.is_last[:-1]]
    gap = float(np.median(gaps)) if gaps.size else np.inf
    by_grade = [
        {"grade": name}
        | _of_grade(follow_up.of_reports(rows), panel.firm_index[rows], chances[rows, k], float(ends[k]), gap)
        for k in columns
        for name, rows in grades.items()
    ]
    return Validation(
        pd.DataFrame(by_horizon).set_index("horizon"),
        pd.DataFrame(by_grade).set_index(["horizon", "grade"]),
        pd.DataFrame(_term_structure(follow_up, panel.firm_index, ends, hazards)).set_index("horizon"),
        panel,
        chances[:, columns],
        words,
    )


def _of_horizon(
    follow_up: FollowUp, ends: np.ndarray, chances: np.ndarray, hazards: np.ndarray
) -> dict[str, float]:
    outcomes = Outcomes.of(follow_up, ends[-1])
    if not outcomes.weights[~outcomes.failed].any():
        raise ValueError(
            f"no firm is known to have lived for {ends[-1]:g} after a report: give a shorter horizon"
        )
    _require_whole_periods(follow_up, ends[-1])
    area = area_under_curve(chances, outcomes)
    return {
        "horizon": ends[-1],
        "reports": int(np.count_nonzero(outcomes.weights)),
        "failures": int(outcomes.failed.sum()),
        "auc": area,
        "accuracy_ratio": 2 * area - 1,
        "brier": outcomes.mean((chances - outcomes.failed) ** 2),
        "log_likelihood": log_likelihoods(hazards, follow_up.by_period(ends)).sum(),
    }


def _require_whole_periods(follow_up: FollowUp, horizon: float) -> None:
    """Failures that may lie on either side of the horizon are put on the likelier one. That must even out."""
    first, last = follow_up
    is_split = (first < horizon * (1 - 1e-9)) & (horizon * (1 + 1e-9) < last) & np.isfinite(last)
    shares = (horizon - first[is_split]) / (last - first)[is_split]
    excess = abs(((shares >= 0.5) - shares).sum())
    if excess > 0.02 * (last <= horizon).sum() + is_split.sum() ** 0.5:
        raise ValueError(
            f"the panel does not tell which firms failed within {horizon:g} of a report: "
            "give a whole number of periods as the horizon"
        )


def _of_grade(
    follow_up: FollowUp, firms: np.ndarray, chances: np.ndarray, horizon: float, gap: float
) -> dict[str, float]:
    outcomes = Outcomes.of(follow_up, horizon)
    counts = Counts.of(outcomes, firms, horizon / gap)
    forecast = float(chances.mean())
    row = {
        "horizon": horizon,
        "reports": int(np.count_nonzero(outcomes.weights)),
        "failures": int(outcomes.failed.sum()),
        "forecast": forecast,
    }
    # If every survivor left early, nothing shows how many would have failed by the horizon.
    if not np.isclose(outcomes.weights.sum(), len(chances)):
        counts = Counts(np.nan, np.nan)
    return row | {
        "observed": counts.failures / counts.trials,
        "low": counts.quantile((1 - _CONFIDENCE) / 2) * (counts.failures > 0),
        "high": counts.quantile((1 + _CONFIDENCE) / 2),
        "binomial_p": counts.binomial_p_value(forecast),
        "jeffreys_p": counts.jeffreys_p_value(forecast),
        "upper_bound": counts.upper_bound(_CONFIDENCE),
    }


def _term_structure(
    follow_up: FollowUp, firms: np.ndarray, ends: np.ndarray, hazards: np.ndarray
) -> dict[str, object]:
    """The forecast is that for the firms still at risk, so it is fair even if the weak ones leave sooner."""
    exposure = follow_up.by_period(ends)
    shares = exposure.survived + exposure.window
    expected = -np.expm1(-hazards * shares).sum(axis=0)
    outcomes = [Outcomes.of(follow_up, end) for end in ends]
    return {
        "horizon": ends,
        "at_risk": np.count_nonzero(shares, axis=0),
        "failures": np.diff([x.failed.sum() for x in outcomes], prepend=0),
        "expected": expected,
        "forecast": 1 - np.cumprod(1 - expected / shares.sum(axis=0)),
        "kaplan_meier": [x.mean(x.failed) for x in outcomes],
        "stderr": [x.stderr_of_rate(firms) for x in outcomes],
    }
