"""What the surplus of a fit was, so that the fit is not applied to a surplus of another kind."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..data import Claims, units
from ..model.panel import Panel
from ..model.rows import counted

RATIO = "log(assets / liabilities)"
MONEY = "an amount of money"
# Fewer firms may all be near 0 by chance.
_ENOUGH = 5
_OTHER_SCALE = 30


class Scope(NamedTuple):
    headings: Mapping[str, str] = {}
    unit: str = ""
    kind: str = ""
    """Empty for a column that could hold anything."""
    low: float | None = None
    high: float | None = None
    typical: float | None = None
    """The median size of a surplus, whatever its sign."""
    period: float | None = None
    """That of a panel."""

    @staticmethod
    def of(data: Any) -> "Scope":
        if isinstance(data, Claims):
            return Scope(data.headings, data.unit, MONEY)
        if isinstance(data, Panel):
            return Scope.of_surpluses(data.surplus, data.headings, data.unit)._replace(period=data.period)
        return Scope(getattr(data, "headings", {}))

    @staticmethod
    def of_surpluses(surplus: np.ndarray, headings: Mapping[str, str], unit: str) -> "Scope":
        kind = RATIO if "assets" in headings else MONEY if unit else ""
        return Scope(headings, unit, kind).spanning(surplus)

    def spanning(self, surplus: np.ndarray) -> "Scope":
        typical = float(np.median(np.abs(surplus)))
        return self._replace(low=float(surplus.min()), high=float(surplus.max()), typical=typical)

    def in_words(self) -> list[str]:
        """A line for a summary, if there is anything to say."""
        columns = ", ".join(f"{role} = {heading}" for role, heading in self.headings.items())
        sentences = [f"Columns: {columns}."] if columns else []
        sentences += [f"The surplus is {RATIO}."] if self.kind == RATIO else []
        sentences += [f"Money is in {self.unit}."] if self.unit else []
        return [" ".join(sentences)] if sentences else []

    @property
    def surplus_label(self) -> str:
        return RATIO if self.kind == RATIO else with_unit("surplus", self.unit)

    def conflict(self, new: "Scope") -> str | None:
        """Why the fit cannot be meant for the new surpluses."""
        if self.kind and new.kind and self.kind != new.kind:
            return f"the fit's surplus was {self.kind}, but this one is {new.kind}"
        fitted, given = units.money(self.unit), units.money(new.unit)
        if fitted and given and fitted.conflicts_with(given):
            return f"the fit's surplus was in {self.unit}, but this one is in {new.unit}"
        if (
            self.kind == RATIO != new.kind
            and new.typical
            and self._is_far(np.array([new.typical, -new.typical])).all()
        ):
            return (
                f"the fit's surplus was {RATIO}, {self._range()}, but a typical one here is {new.typical:.3g}"
            )
        return None

    def doubts(self, new: "Scope", surplus: np.ndarray) -> list[str]:
        """What a user should check before relying on the result."""
        found = []
        if not self.kind and self.low is None:
            found.append(
                "the fit does not record what its surplus was: check that this one is of the same kind and unit"
            )
        elif (self.kind == RATIO) != (new.kind == RATIO):
            column = (new if self.kind == RATIO else self).headings.get("surplus", "surplus")
            other = "the fit's surplus was" if self.kind == RATIO else "this surplus is"
            found.append(f"{other} {RATIO}: check that the column {column!r} holds that too")
        if (far := self._is_far(surplus)).any():
            found.append(
                f"the surplus is far outside the range that was fitted, {self._range()}, "
                f"in {counted(int(far.sum()), 'row')}, as at {surplus[far][0]:.6g}: check its kind and unit"
            )
        elif self.typical and len(surplus) >= _ENOUGH and _OTHER_SCALE * np.abs(surplus).max() < self.typical:
            found.append(
                f"every surplus is far smaller than those that were fitted, {self._range()}: check its unit"
            )
        return found

    def _range(self) -> str:
        return f"from {self.low:.3g} to {self.high:.3g}"

    def _is_far(self, surplus: np.ndarray) -> np.ndarray:
        if self.low is None or self.high is None:
            return np.zeros(len(surplus), dtype=bool)
        margin = (self.high - self.low) / 2 or abs(self.high)
        return (surplus < self.low - margin) | (surplus > self.high + margin)


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name
