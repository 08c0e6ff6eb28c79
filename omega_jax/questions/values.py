"""What the questions about payments share."""

from jax import Array

from ..engines.ask import answer, ask
from ..engines.kernels.values import as_solved, quick_value, value_by
from ..engines.order import Method
from ..model.problem import Problem
from ..numerics.arrays import Numbers, as_float
from .horizons import as_horizon, prepare_horizon, with_and_without_horizon


def ask_value(problem: Problem, start: Numbers, horizon: Numbers, method: Method) -> Array:
    start = as_float(start, "start")

    def by(horizon: Numbers) -> Array:
        def last_resort(wanted: Array | None) -> Array:
            engine, array, ever = prepare_horizon(as_solved(problem), horizon, method)
            return ask(value_by, engine, problem, start, array, inverts=not ever[1], ever=ever, wanted=wanted)

        return answer(quick_value, method, (problem, start, as_horizon(horizon)), last_resort)

    return with_and_without_horizon(by, horizon)
