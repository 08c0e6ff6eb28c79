"""How likely the stop is."""

import math

from jax import Array

from ..engines.ask import answer, ask
from ..engines.kernels.probabilities import chance, quick_chance
from ..engines.order import Method
from ..model.problem import Problem
from ..model.processes.base import AbstractProcess
from ..model.stops.base import AbstractStop
from ..numerics.arrays import Numbers, as_float
from .horizons import as_horizon, prepare_horizon, with_and_without_horizon


def probability(
    process: AbstractProcess,
    stop: AbstractStop,
    start: Numbers,
    *,
    horizon: Numbers = math.inf,
    method: Method = None,
) -> Array:
    """P(T ≤ horizon), where T is the time of the stop. With no horizon, P(T < ∞).

    For Brownian motion and `Bankruptcy` this is ψ of Gerber, Shiu and Yang (2012), (23).

    Args:
        process: how the surplus moves.
        stop: what ends the business.
        start: the surplus at time 0. It broadcasts against the horizon and the parameters.
        horizon: the last time that counts.
        method: `ClosedForm()` or `Numerical(...)`. By default, a formula if there is one.

    >>> surplus, bankruptcy = oj.Brownian(1.0, 2.0), oj.Bankruptcy(oj.omega.Linear(0.5))
    >>> print(oj.probability(surplus, bankruptcy, start=[-1.0, 1.0]).round(6))
    [0.537642 0.207659]
    """
    return _ask(process, stop, start, horizon, method, survives=False)


def survival(
    process: AbstractProcess,
    stop: AbstractStop,
    start: Numbers,
    *,
    horizon: Numbers = math.inf,
    method: Method = None,
) -> Array:
    """P(T > horizon). It is solved for directly, so it stays accurate where 1 - probability would be 0.

    >>> print(f"{oj.survival(oj.Brownian(1.0, 2.0), oj.Bankruptcy(oj.omega.Linear(1.0)), -30.0):.8e}")
    5.67163105e-32
    """
    return _ask(process, stop, start, horizon, method, survives=True)


def _ask(
    process: AbstractProcess,
    stop: AbstractStop,
    start: Numbers,
    horizon: Numbers,
    method: Method,
    *,
    survives: bool,
) -> Array:
    problem = Problem.of(process, stop, at_stop=float(not survives), at_escape=float(survives))
    start = as_float(start, "start")

    def by(horizon: Numbers) -> Array:
        def last_resort(wanted: Array | None) -> Array:
            engine, array, ever = prepare_horizon(problem, horizon, method)
            options = {"inverts": not ever[1], "ever": ever, "survives": survives, "wanted": wanted}
            return ask(chance, engine, problem, start, array, **options)

        return answer(quick_chance, method, (problem, start, as_horizon(horizon)), last_resort)

    return with_and_without_horizon(by, horizon)
