"""How much a firm must start with."""

import math

import jax.numpy as jnp
from jax import Array

from ..engines.ask import answer, ask
from ..engines.kernels.capital import capital_by, quick_capital
from ..engines.order import Method
from ..model.problem import Problem
from ..model.processes.base import AbstractProcess
from ..model.stops.base import AbstractStop
from ..numerics.arrays import Numbers, as_float
from .horizons import as_horizon, prepare_horizon, with_and_without_horizon


def required_capital(
    process: AbstractProcess,
    stop: AbstractStop,
    target: Numbers,
    *,
    horizon: Numbers = math.inf,
    method: Method = None,
) -> Array:
    """The least start at which the probability of the stop, within the horizon, is at most `target`.

    It is negative if a firm may start in the red and still meet the target, and infinite if no capital is
    enough, as with a baseline rate and no horizon. Derivatives come from the implicit function theorem.

    >>> print(f"{oj.required_capital(oj.Brownian(1.0, 2.0), oj.Ruin(), target=0.005):.6f}")
    10.596635
    """
    problem = Problem.of(process, stop, at_stop=1.0)
    if not problem.stop.capital_helps:
        raise NotImplementedError(
            f"more capital need not make {type(stop).__name__} less likely, so there is no least that is enough. "
            "required_capital works with Ruin, Bankruptcy and TaxedRuin"
        )
    targets = as_float(target, "target")

    def by(horizon: Numbers) -> Array:
        def last_resort(wanted: Array | None) -> Array:
            engine, array, ever = prepare_horizon(problem, horizon, method)
            start = jnp.asarray(problem.process.some_surplus)
            return ask(
                capital_by,
                engine,
                problem,
                start,
                targets,
                array,
                inverts=not ever[1],
                ever=ever,
                wanted=wanted,
            )

        return answer(quick_capital, method, (problem, targets, as_horizon(horizon)), last_resort)

    return with_and_without_horizon(by, horizon)
