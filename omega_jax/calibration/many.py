"""Many independent fits, whose likelihoods are evaluated together under `vmap`."""

import functools
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..model.processes.base import AbstractProcess
from ..model.stops.base import AbstractStop
from .fitting import Plan, warn_of
from .likelihood import Data
from .result import Fit
from .task import Task

_AT_ONCE = 16


def fit_many(
    process: AbstractProcess, stop: AbstractStop, data: Sequence[Data], **settings: Any
) -> list[Fit]:
    """`fit` for each of several sets of data, such as sectors or bootstrap samples.

    The fits advance in step, and are compiled once for all sets of a like shape. Those with covariates or
    forecasts take turns.

    Args:
        process: The surplus, with the values from which each fit starts.
        stop: What ends the business, with the values from which each fit starts.
        data: The data of each fit.
        **settings: Any keyword arguments of `fit`.

    Returns:
        The fits, in the order of `data`.

    Warns:
        FitWarning: For the `notes` of each fit.
    """
    plan = Plan(**settings)
    if not isinstance(data, Sequence) or not data:
        raise TypeError("data must be a list, with the data of each fit")
    if any(map(plan.is_regression, data)):
        fits = [plan.fit(process, stop, each) for each in data]
        warn_of([f"Fit {index}: {note}" for index, result in enumerate(fits) for note in result.notes])
        return fits
    tasks, summaries = zip(*(plan.set_up(process, stop, each) for each in data))
    likelihood = [task.likelihood for task in tasks]
    tasks = [eqx.tree_at(lambda t: t.likelihood, task, task.likelihood.padded(likelihood)) for task in tasks]
    alike: dict[Any, list[int]] = {}
    for index, task in enumerate(tasks):
        leaves, structure = jax.tree.flatten(task)
        alike.setdefault((structure, *map(np.shape, leaves)), []).append(index)

    results: dict[int, Fit] = {}
    for group in alike.values():
        for first in range(0, len(group), _AT_ONCE):
            members = group[first : first + _AT_ONCE]
            team = _Team([tasks[index] for index in members], min(len(group), _AT_ONCE))
            results |= zip(
                members, team.run([functools.partial(plan.run, tasks[k], summaries[k]) for k in members])
            )
    warn_of([f"Fit {index}: {note}" for index in sorted(results) for note in results[index].notes])
    return [results[index] for index in range(len(tasks))]


@functools.cache
def _batched(kernel: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(jax.vmap(kernel))


class _Team:
    """Each search is ordinary code, in a thread that waits at each evaluation until all the others ask for one."""

    def __init__(self, tasks: list[Task], size: int) -> None:
        self.size = size
        self.tasks = jax.tree.map(lambda *x: np.stack([*x, *[x[0]] * (size - len(x))]), *tasks)
        self.lock = threading.Lock()
        self.searching = len(tasks)
        self.waiting: dict[int, tuple[Callable[..., Any], np.ndarray, Future[Any]]] = {}

    def run(self, searches: list[Callable[..., Fit]]) -> list[Fit]:
        def one(member: int) -> Fit:
            try:
                # A setting made in a `with` block holds in its own thread only.
                with jax.enable_x64(True):
                    return searches[member](functools.partial(self._call, member))
            finally:
                with self.lock:
                    self.searching -= 1
                    self._answer_if_all_wait()

        with ThreadPoolExecutor(len(searches)) as pool:
            return list(pool.map(one, range(len(searches))))

    def _call(self, member: int, kernel: Callable[..., Any], task: Task, position: np.ndarray) -> Any:
        answer: Future[Any] = Future()
        with self.lock:
            self.waiting[member] = kernel, position, answer
            self._answer_if_all_wait()
        return answer.result()

    def _answer_if_all_wait(self) -> None:
        if not self.waiting or len(self.waiting) < self.searching:
            return
        asked = self.waiting
        self.waiting = {}
        kernel, some_position, _ = next(iter(asked.values()))
        positions = np.stack([asked[k][1] if k in asked else some_position for k in range(self.size)])
        try:
            with jax.enable_x64(True):
                results = jax.device_get(_batched(kernel)(self.tasks, positions))
        except Exception as error:
            for _, _, answer in asked.values():
                answer.set_exception(error)
            return
        for member, (_, _, answer) in asked.items():
            answer.set_result(jax.tree.map(lambda x, member=member: x[member], results))
