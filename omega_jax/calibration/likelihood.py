"""The likelihood of any kind of data."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from ..data import Claims, DefaultRates
from ..model.panel import Panel
from ..model.processes.base import AbstractProcess
from ..model.stops.base import AbstractStop
from ..numerics import faults, placement
from ..numerics.arrays import Numbers, as_float, require_float64
from ..numerics.batching import batch_shape
from ..numerics.faults import Faults
from ..numerics.precision import full_precision
from .likelihoods import claims, forecasts, observed, rates
from .likelihoods.base import AbstractLikelihood, DataSummary, Model
from .likelihoods.observed import Observed
from .likelihoods.panel import terms
from .scope import Scope

Data: TypeAlias = Panel | Claims | DefaultRates | Observed
_KINDS: dict[type, Any] = {Panel: terms, Claims: claims, DefaultRates: rates, Observed: observed}


def log_likelihood(
    process: AbstractProcess,
    stop: AbstractStop,
    data: Data,
    *,
    starts: Mapping[str, Numbers] | None = None,
    forecast: int | None = None,
) -> Array:
    """The log-likelihood that `fit` maximises.

    For a `Panel` it is that of the later reports and what became of the firms, given each first report. It allows
    for failure during unseen dips between reports, and treats a firm that leaves the panel as censored. It is
    differentiable, for use with a sampler such as NumPyro or BlackJAX, and -inf for data that the model rules out.

    Args:
        process: The surplus.
        stop: What ends the business.
        data: A `Panel`, `Claims`, `DefaultRates` or `Observed`. For cumulative rates and `Observed`, the result
            is the Gaussian log-likelihood of the scaled residuals.
        starts: For `DefaultRates`, the start of each group, by name.
        forecast: For a `Panel`, score only the failures of this many periods after each report, as `fit` can.

    Returns:
        One number.

    Raises:
        AccuracyError: If it cannot be computed accurately at these parameters. Under a trace it is then NaN.

    Examples:
        >>> panel = oj.Panel(["a", "a", "b"], [0, 1, 0], [1.0, 0.4, -0.2], [0, 0, 1])
        >>> stop = oj.Bankruptcy(oj.omega.Constant(0.5))
        >>> print(f"{oj.log_likelihood(oj.Brownian(0.1, 1.0), stop, panel):.5f}")
        -2.66618
    """
    likelihood = likelihood_of(process, stop, data, forecast)
    model = Model(process, stop)
    groups = data.groups if isinstance(data, DefaultRates) else ()
    if set(starts or ()) != set(groups):
        wanted = ", ".join(groups) or "nothing, since this data has no groups"
        raise ValueError(f"starts must give a start for {wanted}")
    if starts:
        model = model._replace(starts=jnp.stack([as_float(starts[name], "starts") for name in groups]))
    value, report = placement.call(_checked, likelihood, model)
    faults.raise_first(report)
    return value


def likelihood_of(
    process: AbstractProcess, stop: AbstractStop, data: Data, forecast: int | None = None
) -> AbstractLikelihood:
    generator, killing, _ = Model(process, stop).for_engines()
    require_float64("The likelihood")
    if type(data) not in _KINDS:
        raise TypeError(
            f"data must be a Panel, Claims, DefaultRates or Observed, not {type(data).__name__}: "
            "read_panel, read_claims and read_default_rates make them from a file or a DataFrame"
        )
    if batch_shape((process, stop)):
        raise ValueError("the likelihood takes one model, not arrays of parameters: use jax.vmap or fit_many")
    if forecast is None:
        return _KINDS[type(data)].likelihood_of(data, generator, killing)
    if not isinstance(data, Panel):
        raise ValueError(f"forecast needs a Panel, not {type(data).__name__}")
    return forecasts.likelihood_of(data, Model(process, stop), forecast)


def summary_of(
    process: AbstractProcess, stop: AbstractStop, data: Data, forecast: int | None = None
) -> DataSummary:
    summary = _KINDS[type(data)].summary_of(data, process, stop)._replace(scope=Scope.of(data))
    return summary if forecast is None else forecasts.summary_of(summary, forecast)


def model_faults(model: Model) -> Faults:
    return faults.merge(model.process.faults(), model.stop.faults())


@jax.jit
@full_precision
def _checked(likelihood: AbstractLikelihood, model: Model) -> tuple[Array, Faults]:
    value, report = likelihood.log_likelihood(model)
    report = faults.merge(report, model_faults(model), likelihood.doubts(jax.lax.stop_gradient(model)))
    report |= faults.inaccurate(
        jnp.isnan(value) & ~faults.any_of(report), "the model gives NaN for this data"
    )
    return faults.poison(value, report), report
