"""What `rank_sizes` found."""

import dataclasses
import math
from collections.abc import Iterator

from ...data import Claims
from ...model.processes.compound_poisson import CompoundPoisson
from ...model.sizes.parts import Part
from ...model.stops.local import Ruin
from ..fitting import fit
from ..result import Fit
from ..scope import Scope
from .goodness import FEWEST_LOSSES

_SIGNIFICANCE = 0.05


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Candidate:
    """One family of sizes, fitted.

    Attributes:
        name: That of the family.
        size: The fitted distribution.
        claim_rate: The claims in a year that go with it, counting those that it puts below the thresholds.
        estimates: The value of each free parameter.
        stderr: Their standard errors, which are infinite for the `unidentified`.
        log_likelihood: That of the sizes alone, given the truncation of each.
        converged: Whether the estimates are within a tenth of a standard error of a maximum.
        unidentified: The parameters about which the data says next to nothing, or which are best at a bound.
        anderson_darling: A statistic of misfit that weighs the smallest and the largest losses most.
        anderson_darling_p: Its p-value, which is at least 0.0005. It is NaN for fewer than ten different payments.
        kolmogorov_smirnov: A statistic of the largest misfit.
        kolmogorov_smirnov_p: Its p-value.
    """

    name: str
    size: Part
    claim_rate: float
    estimates: dict[str, float]
    stderr: dict[str, float]
    log_likelihood: float
    converged: bool
    unidentified: tuple[str, ...]
    anderson_darling: float
    anderson_darling_p: float
    kolmogorov_smirnov: float
    kolmogorov_smirnov_p: float

    @property
    def aic(self) -> float:
        """Akaike's criterion: twice the free parameters less twice the log-likelihood. Lower is better."""
        return 2 * len(self.estimates) - 2 * self.log_likelihood


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Ranking:
    """The result of `rank_sizes`. `ranking["burr"]` and `ranking[0]` give a `Candidate`, and printing shows a table.

    Attributes:
        candidates: In order of Akaike's criterion, the best first.
        claims: The losses that were fitted.
        description: Those, in words.
    """

    candidates: tuple[Candidate, ...]
    claims: Claims
    description: str
    _notes_on_data: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.candidates)

    def __iter__(self) -> Iterator[Candidate]:
        return iter(self.candidates)

    def __getitem__(self, key: str | int) -> Candidate:
        if not isinstance(key, str):
            return self.candidates[key]
        by_name = {candidate.name: candidate for candidate in self}
        if key not in by_name:
            raise KeyError(f"{key!r} was not ranked. There are {', '.join(by_name)}")
        return by_name[key]

    @property
    def best(self) -> Candidate:
        """The first whose search converged and whose parameters are all identified, or else the first."""
        return next((each for each in self if each.converged and not each.unidentified), self[0])

    @property
    def notes(self) -> tuple[str, ...]:
        """What to know before relying on the ranking."""
        notes = list(self._notes_on_data)
        for each in self:
            if each.unidentified:
                notes.append(f"The data does not identify {' or '.join(each.unidentified)} of {each.name}.")
            elif not each.converged:
                notes.append(f"The search for {each.name} has not converged.")
        best = self.best
        if best is not self[0]:
            notes.append(
                f"{self[0].name} is ahead by {best.aic - self[0].aic:.2f}, but is passed over, since its estimates "
                "are not settled."
            )
        recorded = len(self.claims.observations().size) / self.claims.exposed_years
        if best.claim_rate > 2 * recorded:
            notes.append(
                f"Of the {best.claim_rate:.4g} claims a year of {best.name}, only {recorded:.4g} were seen. The rest "
                "lie below the thresholds, where nothing tests the fit."
            )
        if math.isnan(best.anderson_darling_p):
            notes.append(
                f"The tests of fit need at least {FEWEST_LOSSES} different payments below their limits."
            )
        elif best.anderson_darling_p < _SIGNIFICANCE:
            notes.append(
                f"Even the best, {best.name}, does not fit. Fit the tail alone, or a Spliced size or a Mixture. "
                "Heavily rounded losses can fail these tests too."
            )
        if best.size.tail_index() <= 1:
            notes.append(f"The best, {best.name}, has an infinite mean, so only a limited cover has a price.")
        return tuple(notes)

    def fit(self, premium: float, name: str | None = None) -> Fit:
        """The whole `Fit` of one candidate with its rate, which gives intervals and can be saved.

        Args:
            premium: That of a year, of which losses say nothing.
            name: The candidate. By default it is the `best`.

        Returns:
            A fit of a `CompoundPoisson`, with `Ruin`.
        """
        chosen = self.best if name is None else self[name]
        return fit(CompoundPoisson(premium, chosen.claim_rate, chosen.size), Ruin(), self.claims)

    def _row(self, each: Candidate) -> list[str]:
        chances = each.anderson_darling_p, each.kolmogorov_smirnov_p
        return [
            each.name,
            f"{each.log_likelihood:.2f}",
            f"{each.aic - self[0].aic:.2f}",
            *("-" if math.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}" for p in chances),
            f"{each.claim_rate:.4g}",
            ", ".join(
                f"{name} {value:.4g} ± {each.stderr[name]:.2g}" for name, value in each.estimates.items()
            ),
        ]

    def summary(self) -> str:
        """The `table` and the `notes`, to print."""
        return "\n".join([self.table(), *self.notes])

    def table(self) -> str:
        """The ranking as text."""
        headings = ["family", "log-lik.", "AIC behind", "p (AD)", "p (KS)", "claims a year", "estimates"]
        rows = [headings, *map(self._row, self)]
        widths = [max(map(len, column)) for column in zip(*rows)]
        table = (
            "  ".join([name.ljust(widths[0]), *map(str.rjust, numbers, widths[1:]), estimates])
            for name, *numbers, estimates in rows
        )
        legend = "A small p speaks against a family. AD is Anderson-Darling, and KS is Kolmogorov-Smirnov."
        heading = self.description, *Scope.of(self.claims).in_words()
        return "\n".join([*heading, "", *table, "", legend, f"The best is {self.best.name}."])

    def __repr__(self) -> str:
        return self.summary()
