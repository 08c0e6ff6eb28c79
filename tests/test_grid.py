"""Each cell of process × stop × question gives an answer that agrees with its neighbours, or names what would."""

import functools
import itertools
import random

import grid
import numpy as np
import pytest
from oracles import close, mean_of, within_errors

import omega_jax as oj

QUESTIONS = {title.replace("`", ""): question for title, question in grid.QUESTIONS.items()}


def model_of(process, stop):
    return grid.PROCESSES[process](), grid.STOPS[stop]()


class Answers(dict):
    """For one process and stop. Each question is asked when its answer is first needed."""

    def __init__(self, process, stop):
        self.model = model_of(process, stop)

    def __missing__(self, title):
        return self.setdefault(title, QUESTIONS[title](*self.model))

    @property
    def soon(self):
        return self["probability with a horizon"]

    @property
    def mean(self):
        return self["area: moments"][0]


def between(low, value, high):
    assert low < value < high


def check_capital(capital, answers):
    if capital == np.inf:
        close(answers["probability"], 1, 1e-6)
    else:
        close(oj.probability(*answers.model, capital), 0.3, 1e-6)


def check_barrier(barrier, answers):
    assert barrier > 0


def check_distribution(chance, answers):
    if grid.follows_the_maximum(answers.model[1]):
        # The weight is between 1 and 2.
        low, high = oj.probability(*answers.model, grid.START, horizon=grid.SIZE / np.array([2, 1]))
        between(low, chance, high)
    else:
        between(max(1 - answers.mean / grid.SIZE, 0), chance, 1)


def simulates(title):
    return lambda estimate, answers: within_errors(estimate, answers[title])


def is_positive(value, answers):
    between(0, value, np.inf)


# The questions of a group check one another, so they are asked of the same models where they can be.
GROUPS = {
    "ever": {
        "probability": lambda x, _: between(0, x, 1 + 1e-15),
        "survival": lambda x, answers: close(x + answers["probability"], 1, 1e-7),
        "required_capital": check_capital,
    },
    "horizon": {
        "probability with a horizon": lambda x, _: between(0, x, 1),
        "time_to: distribution": lambda x, answers: close(x, answers.soon, 1e-6),
        "mc.probability": simulates("probability with a horizon"),
        "mc.outcomes": lambda x, answers: within_errors(mean_of(x.stopped), answers.soon),
        "mc.trajectories": lambda x, answers: within_errors(
            mean_of(np.isnan(x.surplus[:, -1])), answers.soon
        ),
        "mc.panel": lambda x, answers: within_errors(mean_of(x.bankrupt), answers.soon),
        # This is what the manual promises for a failure.
        "Likelihood of a Panel": lambda x, answers: close(np.exp(x), answers.soon, 1e-2),
        "Likelihood of DefaultRates": lambda x, answers: close(np.exp(x), answers.soon, 1e-6),
        "Likelihood of Claims": lambda x, _: close(x, -1 - 2 * np.log(0.8) - 1.6 / 0.8, 1e-12),
    },
    "penalties": {
        "discounted_penalty": is_positive,
        "mc.discounted_penalty": simulates("discounted_penalty"),
        "stopped_density": is_positive,
    },
    "costs": {"discounted_cost": is_positive, "mc.discounted_cost": simulates("discounted_cost")},
    "dividends": {
        "dividends, Barrier": is_positive,
        "dividends, Threshold": is_positive,
        "mc.dividends, Barrier": simulates("dividends, Barrier"),
        "mc.dividends, Threshold": simulates("dividends, Threshold"),
        "optimal_barrier": check_barrier,
    },
    "areas": {
        "area: moments": lambda x, _: between(0, x[0], np.sqrt(x[1])),
        "area: laplace": lambda x, answers: between(np.exp(-0.5 * answers.mean), x, 1),
        "area: distribution": check_distribution,
        "area: sample": lambda x, answers: within_errors(mean_of(x), answers.mean),
        "area with a horizon: moments": lambda x, answers: between(0, x, answers.mean),
        "area with a horizon: distribution": lambda x, _: between(0, x, 1),
        "band_times": lambda x, answers: close(x, [answers.mean], 1e-6),
    },
}
CHECKS = {title: check for group in GROUPS.values() for title, check in group.items()}
CELLS = list(itertools.product(grid.PROCESSES, grid.STOPS, GROUPS))


@functools.cache
def accepted(process, stop, group):
    model = model_of(process, stop)
    return [title for title in GROUPS[group] if not grid.refusal(QUESTIONS[title], *model)]


def pairs_of(cell, titles):
    """Areas and dividends compile slowest, so for them the parts that share all their engines count as one."""
    process, stop, group = cell
    if group in ("areas", "dividends"):
        process = process if process in ("Brownian", "CompoundPoisson") else "another diffusion"
        stop = "a maximum" if grid.follows_the_maximum(grid.STOPS[stop]()) else stop
    return {cell[:2], *((part, title) for part in (process, stop) for title in titles)} if titles else set()


def cost_of(process, stop, group):
    """Roughly. Brownian motion has formulas, and so has ruin by claims."""
    if process == "CompoundPoisson":
        return 1 if stop == "Ruin" or group == "ever" else 8
    is_local = not grid.follows_the_maximum(grid.STOPS[stop]())
    return 1 if is_local or process == "Brownian" else 1.5 if group == "horizon" else 3


def sample():
    """Questions for each of some cells, in which every pair of process, stop and question occurs: a greedy cover."""
    pairs = {cell: pairs_of(cell, accepted(*cell)) for cell in random.Random(0).sample(CELLS, len(CELLS))}
    missing, chosen = set().union(*pairs.values()), {}
    while missing:
        cell = max(pairs, key=lambda cell: len(pairs[cell] & missing) / cost_of(*cell))
        titles = [title for title in accepted(*cell) if (pairs_of(cell, [title]) - {cell[:2]}) & missing]
        chosen[cell] = titles or accepted(*cell)[:1]
        missing -= pairs_of(cell, chosen[cell])
    return dict(sorted(chosen.items()))


def pytest_generate_tests(metafunc):
    if "cell" in metafunc.fixturenames:
        whole = {cell: accepted(*cell) for cell in CELLS if accepted(*cell)}
        cells = whole if metafunc.config.getoption("--whole-grid") else sample()
        metafunc.parametrize(("cell", "titles"), list(cells.items()), ids=[*map("-".join, cells)])


def test_the_manual_shows_the_grid_as_it_is():
    assert grid.PAGE.read_text(encoding="utf-8") == grid.page(), "run make docs"


def test_each_question_has_a_check():
    assert CHECKS.keys() == QUESTIONS.keys()


def test_each_refusal_names_what_would_work():
    for cell in CELLS:
        for title in GROUPS[cell[2]].keys() - accepted(*cell):
            with pytest.raises(NotImplementedError, match=r"works? with|Use |There is one|It has one| fit "):
                QUESTIONS[title](*model_of(*cell[:2]))


def test_the_answers_agree(cell, titles, request):
    answers = Answers(*cell[:2])
    # A table for sampling takes thousands of solves, so it comes last and is optimised.
    for title in sorted(titles, key="area: sample".__eq__):
        if title == "area: sample":
            request.getfixturevalue("optimised")
        try:
            CHECKS[title](answers[title], answers)
        except oj.AccuracyError as error:
            # A path with no claim leaves at a fixed time, and no inversion resolves that atom.
            if cell[:2] != ("CompoundPoisson", "Exit") or not str(error).endswith("or simulate"):
                raise
