"""What a fit found."""

import dataclasses
import html
import os
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..mc import Estimate
from ..model.covariates import Covariates
from ..model.processes.compound_poisson import CompoundPoisson
from ..numerics.arrays import Numbers
from ..numerics.faults import AccuracyError
from . import saving
from .forecasting import chances_of
from .likelihoods.base import Model
from .parameters import Parameter, constants_of, parameters_of, read, write
from .profile import Loss
from .regression.contrasts import contrasts, partial_effect
from .regression.effects import AbstractEffect, Network
from .regression.predictor import Firms, Term, firms_of, with_weights
from .scope import Scope
from .uncertainty import Interval, Uncertainty, deviations_for, flat_parameters

_HEADINGS = "estimate", "std. error", "robust s.e.", "95% low", "95% high"
_CONTRASTS = (
    "An effect is the change from the 10th to the 90th percentile of a covariate, or between categories. "
    "For a positive parameter it is in the logarithm."
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """The result of `fit`. Parameters are keyed by name: "drift", "omega.rate", "omega.rates[0]" and so on.

    The weight of a covariate is named like "drift:size". With covariates, `process` and `stop` are those of the
    average report, and `firms` gives those of others.

    Printing a fit shows its `summary`, and a notebook shows that as a table.

    Attributes:
        process: The fitted surplus.
        stop: The fitted stop.
        starts: For `DefaultRates`, the start of each group. Otherwise it is empty.
        log_likelihood: At the estimates, without any priors.
        converged: Whether the estimates are within a tenth of a standard error of a maximum, which may be local.
        notes: What went wrong or looks mistaken, if anything, and what to do about it.
        steps: How many steps the search took.
        description: The data that was fitted, in words.
        forecast: For how many periods the failures were fitted, or None if the moves were.
    """

    process: Any
    stop: Any
    starts: dict[str, float]
    log_likelihood: float
    converged: bool
    notes: tuple[str, ...]
    steps: int
    description: str
    forecast: int | None = None
    _fingerprint: str
    _uncertainty: Uncertainty
    _scope: Scope = Scope()
    _terms: tuple[Term, ...] = ()
    _effective_parameters: float | None = None
    _has_priors: bool = False
    _loss: Loss | None = None
    """It holds the data, which is neither saved nor pickled."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_loss"}

    def _layout(self) -> tuple[Model, list[Parameter]]:
        model = Model(self.process, self.stop, jnp.array(list(self.starts.values())) if self.starts else None)
        by_name = {parameter.name: parameter for parameter in parameters_of(model, list(self.starts))}
        return model, [by_name[name] for name in self._uncertainty.names[: self._shared_count]]

    @property
    def _shared_count(self) -> int:
        """How many of the estimates come before the weights of the covariates."""
        return len(self._uncertainty.names) - sum(len(term.weights) for term in self._terms)

    def _settings(self) -> dict[str, Any]:
        """Those with which `fit` would fit the same model to other data."""
        if self._has_priors:
            raise ValueError(
                "a fit does not keep its priors, so it cannot be repeated: fit each part yourself"
            )
        model, free = self._layout()
        names = [parameter.name for parameter in free]
        effects: dict[str, list[AbstractEffect]] = {}
        for term in self._terms:
            effects.setdefault(term.parameter, []).append(term.form)
        return {
            "fixed": [p.name for p in parameters_of(model) if p.name not in names]
            + [*constants_of(self.process), *constants_of(self.stop)],
            "free": names,
            "bounds": dict(zip(names, zip(*self._uncertainty.coordinates[:2]))),
            "effects": effects,
            "forecast": self.forecast,
        }

    def _named(self, values: np.ndarray) -> dict[str, Any]:
        return dict(zip(self._uncertainty.names, values.tolist()))

    @property
    def headings(self) -> dict[str, str]:
        """The column of the table that played each role, if the data was read from one."""
        return dict(self._scope.headings)

    @property
    def unit(self) -> str:
        """The unit of money of the data, such as "EUR m", or empty if it stated none."""
        return self._scope.unit

    @property
    def surplus_range(self) -> tuple[float, float] | None:
        """The lowest and highest surplus of a panel, or start of a group. Beyond them the fit extrapolates."""
        low, high = self._scope.low, self._scope.high
        return None if low is None or high is None else (low, high)

    @property
    def estimates(self) -> dict[str, float]:
        """The value of each free parameter."""
        return self._named(
            np.concatenate([read(*self._layout()), *(x.weights * x.units for x in self._terms)])
        )

    @property
    def covariates(self) -> dict[str, tuple[str, ...] | None]:
        """The name of each covariate that the fit needs, with its categories, or None if it is numeric."""
        bases = (basis for term in self._terms for basis in term.bases)
        return {basis.name: basis.labels or None for basis in bases if basis.name != "surplus"}

    def firms(self, surplus: Numbers, covariates: Covariates | None = None) -> Firms:
        """The process, stop and start of each firm, for any question: `oj.probability(*fit.firms(...), horizon=3)`.

        Args:
            surplus: What each firm reports.
            covariates: Their values by name, as a dict or a DataFrame. They are taken to stay as they are.

        Raises:
            ValueError: If a covariate is missing, or has a category that the fit did not see.
        """
        return firms_of(Model(self.process, self.stop), self._terms, surplus, covariates)

    def predict(
        self, surplus: Numbers, covariates: Covariates | None = None, *, horizon: Numbers = 1.0
    ) -> np.ndarray:
        """Each firm's chance of failing by each horizon, with the horizons on the last axis.

        It is `probability` for the `firms`, but those that differ only in start and baseline share one solve.
        """
        return chances_of(self.firms(surplus, covariates), horizon)

    def effect(self, parameter: str, covariate: str, values: Any, confidence: float = 0.95) -> Interval:
        """What a covariate adds to the start, to a parameter, or to the logarithm of a positive one.

        Args:
            parameter: Its name, or "start".
            covariate: Its name.
            values: A list of its numbers or categories. The effect is 0 for the average report. That of the
                surplus on the start includes the surplus itself.
            confidence: The share of such intervals that should hold the truth. They use robust errors.
        """
        value, slopes = partial_effect(self._terms, parameter, covariate, np.atleast_1d(values))
        stderr = self._error_of(slopes, robust=True)
        width = deviations_for(confidence, self._uncertainty.freedom) * stderr
        return Interval(value, stderr, value - width, value + width)

    def _error_of(self, slopes: np.ndarray, *, robust: bool) -> np.ndarray:
        """Of something that has those slopes in the weights of the covariates."""
        moves, flats = (slopes @ axes[self._shared_count :] for axes in self._uncertainty.axes(robust))
        errors = np.linalg.norm(moves, axis=-1)
        return np.where(np.linalg.norm(flats, axis=-1) > errors, np.inf, errors)

    @property
    def covariance(self) -> np.ndarray:
        """The covariance matrix of the `estimates`, in their order, whose diagonal gives `stderr`."""
        return self._uncertainty.covariance(robust=False)

    @property
    def stderr(self) -> dict[str, float]:
        """The standard error of each estimate, if the model is right.

        For forecasts of several periods, whose windows overlap, it is the same as `robust_stderr`.
        It is infinite for an `unidentified` parameter, and NaN if the `notes` say that there is none.
        """
        return self._named(np.sqrt(np.diag(self.covariance)))

    @property
    def robust_stderr(self) -> dict[str, float]:
        """Standard errors that assume less of the model.

        Those of a panel are clustered by firm. Those of claims allow for a wrong distribution of sizes, but
        not for counts that vary more than Poisson ones. Those of a life table, or of values with a
        `stderr`, grow with any excess scatter. Other least squares allows for errors of unequal size.
        """
        return self._named(np.sqrt(np.diag(self._uncertainty.covariance(robust=True))))

    @property
    def unidentified(self) -> tuple[str, ...]:
        """The parameters about which the data says next to nothing."""
        return tuple(
            name for name, flat in self._named(flat_parameters(self._uncertainty.hessian)).items() if flat
        )

    @property
    def aic(self) -> float:
        """Akaike's criterion: twice the free parameters less twice the log-likelihood. Lower is better.

        A parameter counts in full even if it has a prior, so judge such a fit by `cross_validate`.
        With covariates or forecasts the count is the effective one, which allows for penalties and for overlap.
        """
        count = (
            len(self._uncertainty.names) if self._effective_parameters is None else self._effective_parameters
        )
        return 2 * count - 2 * self.log_likelihood

    def intervals(self, confidence: float = 0.95, *, robust: bool = False) -> dict[str, tuple[float, float]]:
        """A Wald interval for each parameter. That of a positive one is made on the log scale, so it stays positive.

        Args:
            confidence: The share of such intervals that should hold the truth.
            robust: Whether to use `robust_stderr`.

        Returns:
            The (low, high) of each parameter, by name.
        """
        ends = self._named(self._uncertainty.intervals(confidence, robust))
        return {name: (low, high) for name, (low, high) in ends.items()}

    def interval(
        self,
        function: Callable[..., Any],
        confidence: float = 0.95,
        *,
        robust: bool = False,
        surplus: Numbers | None = None,
        covariates: Covariates | None = None,
    ) -> Interval:
        """A quantity derived from the model, such as a probability or a capital, with its uncertainty.

        Where the quantity is infinite for some likely parameters, the interval is that of the profile likelihood.
        A fit that was loaded has no data, and takes the log-likelihood to be quadratic for that.

        An interval is infinite if it depends mainly on what the data does not identify. A parameter that is best
        on a bound counts as known to be there. With arrays of your own, such as the weights of a network, the
        interval is symmetric, short of going below 0.

        Args:
            function: Takes a process and a stop, and returns a number or an array. It is called twice for each
                free parameter, and twice for each number that it returns, or some dozens of times for a profile. A
                simulation needs a fixed key, and its own error is left out.
            confidence: The share of such intervals that should hold the truth.
            robust: Whether to use `robust_stderr`.
            surplus: With this, `function` takes the process, the stop and the start of the `firms`.
            covariates: Those of the same firms.

        Returns:
            The `value`, `stderr`, `low` and `high`.

        Raises:
            ValueError: If the fit has no standard errors, or `function` fails or is NaN for likely parameters.
        """
        model, parameters = self._layout()
        if surplus is None and covariates is not None:
            raise ValueError("give the surplus of the firms too")

        def at(position: np.ndarray) -> np.ndarray:
            values = self._uncertainty.coordinates.values(position)
            try:
                shared = write(model, parameters, values)
                terms = with_weights(self._terms, position[len(parameters) :])
                result = function(
                    *(shared[:2] if surplus is None else firms_of(shared, terms, surplus, covariates))
                )
                result = np.asarray(result.value if isinstance(result, Estimate) else result, float)
                if np.isnan(result).any():
                    raise ValueError("function returns NaN, so it has no interval")
            except (ValueError, AccuracyError) as error:
                shown = ", ".join(
                    f"{name} = {value:.6g}" for name, value in [*self._named(values).items()][:8]
                )
                error.add_note(f"Fit.interval had called the function at {shown}.")
                raise
            return result

        has_weights = any(parameter.unit is None and parameter.entry > 0 for parameter in parameters)
        has_weights |= any(isinstance(term.form, Network) for term in self._terms)
        return self._uncertainty.interval_of(at, confidence, robust, curved=has_weights, loss=self._loss)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as JSON, for `load_fit` and the command line.

        Args:
            path: The file. An older one is replaced only once the new one is complete.

        Raises:
            ValueError: If the model holds a function of your own, since the file holds no code.
        """
        saving.save(path, self.__getstate__())

    def _title(self) -> str:
        def kind(part: Any) -> str:
            return repr(part).split("(")[0]

        process = self.process
        stop = self.stop
        claims = (
            f" with {kind(process.claims)} claims"
            if isinstance(process, CompoundPoisson) and process.claims
            else ""
        )
        shape = f" with {kind(stop.omega)} omega" if hasattr(stop, "omega") else ""
        return f"{kind(process)} surplus{claims}, {kind(stop)}{shape}"

    def _rows(self) -> list[list[str]]:
        columns = zip(
            self.estimates.items(),
            self.stderr.values(),
            self.robust_stderr.values(),
            self.intervals().values(),
        )
        rows = [(*named, *errors, *ends) for named, *errors, ends in columns][: self._shared_count]
        for name, value, slopes in contrasts(self._terms):
            error, robust = (float(self._error_of(slopes, robust=flag)) for flag in (False, True))
            width = deviations_for(0.95, self._uncertainty.freedom) * error
            rows.append((name, value, error, robust, value - width, value + width))
        return [
            [name, f"{value:.5g}", f"{error:.3g}", f"{robust:.3g}", f"{low:.5g}", f"{high:.5g}"]
            for name, value, error, robust, low, high in rows
        ]

    def _footer(self) -> list[str]:
        state = "converged" if self.converged else "NOT CONVERGED"
        return [
            *([_CONTRASTS] if self._terms else []),
            f"log-likelihood {self.log_likelihood:.2f}, AIC {self.aic:.2f}, {state} after {self.steps} steps",
            *self.notes,
        ]

    def summary(self) -> str:
        """The estimates and the state of the fit, as a table to print."""
        rows = [["parameter", *_HEADINGS], *self._rows()]
        width = max(len(row[0]) for row in rows)
        table = (name.ljust(width) + "".join(cell.rjust(13) for cell in cells) for name, *cells in rows)
        return "\n".join(
            [self._title(), self.description, *self._scope.in_words(), "", *table, "", *self._footer()]
        )

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        def tagged(tag: str, texts: Any) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        rows = [
            tagged("th", ["parameter", *_HEADINGS]),
            *(tagged("th", row[:1]) + tagged("td", row[1:]) for row in self._rows()),
        ]
        lines = [*self._scope.in_words(), *self._footer()]
        caption = tagged("caption", [f"{self._title()}: {self.description}"])
        return f"<table>{caption}{''.join(f'<tr>{row}</tr>' for row in rows)}</table>{tagged('p', lines)}"


def load_fit(path: str | os.PathLike[str]) -> Fit:
    """Read what `Fit.save` wrote, in this release or any earlier one.

    Args:
        path: The JSON file.

    Returns:
        The same fit, with its standard errors.

    Raises:
        ValueError: If the file is not a saved fit, is damaged, or comes from a later release.
    """
    result = Fit(**saving.load(path))
    try:
        result._layout()
    except KeyError as error:
        raise ValueError(
            f"{path} has an estimate of {error}, which is not a parameter of its model"
        ) from None
    return result
