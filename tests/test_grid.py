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


def check_ever(answers, model):
    ever = answers["probability"]
    assert 0 < ever <= 1
    close(ever + answers["survival"], 1, 1e-7)
    if (capital := answers.get("required_capital")) is not None:
        close(*((ever, 1) if capital == np.inf else (oj.probability(*model, capital), 0.3)), 1e-6)


def check_horizon(answers, model):
    soon = answers["probability with a horizon"]
    assert 0 < soon < 1
    close(answers["time_to: distribution"], soon, 1e-6)
    within_errors(answers["mc.probability"], soon)
    within_errors(mean_of(answers["mc.outcomes"].stopped), soon)
    within_errors(mean_of(np.isnan(answers["mc.trajectories"].surplus[:, -1])), soon)
    within_errors(mean_of(answers["mc.panel"].bankrupt), soon)
    if "Likelihood of a Panel" in answers:
        close(np.exp(answers["Likelihood of a Panel"]), soon, 1e-2)  # What the manual promises for a failure.
    if "Likelihood of DefaultRates" in answers:
        close(np.exp(answers["Likelihood of DefaultRates"]), soon, 1e-6)
    if "Likelihood of Claims" in answers:
        close(answers["Likelihood of Claims"], -1 - 2 * np.log(0.8) - 1.6 / 0.8, 1e-12)


def check_payments(answers, model):
    for title, answer in answers.items():
        if title.startswith("mc."):
            within_errors(answer, answers[title.removeprefix("mc.")])
        else:
            assert answer > 0 or (title == "stopped_density" and answer == 0)


def check_areas(answers, model):
    mean, square = answers["area: moments"]
    assert 0 < answers["area with a horizon: moments"] < mean < np.sqrt(square)
    close(answers["band_times"], [mean], 1e-6)
    assert np.exp(-0.5 * mean) < answers["area: laplace"] < 1
    assert 1 - mean / 0.7 < answers["area: distribution"] < 1
    if "area: sample" in answers:
        within_errors(mean_of(answers["area: sample"]), mean)
        within_errors(mean_of(answers["area: sample"] <= 0.7), answers["area: distribution"])


def titled(*words):
    return [title for title in QUESTIONS if any(word in title for word in words)]


# The questions of a group are asked together, since they check one another.
GROUPS = {
    "ever": (check_ever, ["probability", "survival", "required_capital"]),
    "horizon": (
        check_horizon,
        titled(
            "probability with", "time_to", "mc.probability", "outcomes", "trajectories", "panel", "Likelihood"
        ),
    ),
    "penalties": (check_payments, titled("penalty", "density")),
    "costs": (check_payments, titled("cost")),
    "dividends": (check_payments, titled("dividends", "optimal_barrier")),
    "areas": (check_areas, titled("area", "band_times")),
}
CELLS = list(itertools.product(grid.PROCESSES, grid.STOPS, GROUPS))


def model_of(process, stop):
    return grid.PROCESSES[process](), grid.STOPS[stop]()


@functools.cache
def accepted(process, stop, group):
    model = model_of(process, stop)
    return [title for title in GROUPS[group][1] if not grid.refusal(QUESTIONS[title], *model)]


def pairs_in(cell):
    return {pair for title in accepted(*cell) for pair in itertools.combinations((*cell[:2], title), 2)}


def sample():
    """Cells in which each pair of a process, a stop and a question that has an answer occurs: a greedy cover."""
    cells = random.Random(0).sample(CELLS, len(CELLS))
    missing, chosen = set().union(*map(pairs_in, cells)), []
    while missing:
        chosen.append(max(cells, key=lambda cell: len(pairs_in(cell) & missing)))
        missing -= pairs_in(chosen[-1])
    return sorted(chosen)


def pytest_generate_tests(metafunc):
    if "cell" in metafunc.fixturenames:
        is_whole = metafunc.config.getoption("--whole-grid")
        cells = [cell for cell in CELLS if accepted(*cell)] if is_whole else sample()
        metafunc.parametrize("cell", cells, ids="-".join)


def test_the_manual_shows_the_grid_as_it_is():
    assert grid.PAGE.read_text(encoding="utf-8") == grid.page(), "run make docs"


def test_each_question_is_in_one_group():
    assert sorted(title for _, titles in GROUPS.values() for title in titles) == sorted(QUESTIONS)


def test_each_refusal_names_what_would_work():
    for cell in CELLS:
        for title in set(GROUPS[cell[2]][1]) - set(accepted(*cell)):
            with pytest.raises(NotImplementedError, match=r"works? with|Use |There is one|It has one| fit "):
                QUESTIONS[title](*model_of(*cell[:2]))


def test_the_answers_agree(cell, request):
    if cell[2] == "areas":
        request.getfixturevalue("optimised")
    model, answers, errors = model_of(*cell[:2]), {}, {}
    for title in accepted(*cell):
        try:
            answers[title] = QUESTIONS[title](*model)
        except oj.AccuracyError as error:
            errors[title] = str(error)
    # A path with no claim leaves at a fixed time, and no inversion resolves that atom.
    has_an_atom = cell[:2] == ("CompoundPoisson", "Exit") and cell[2] in ("horizon", "areas")
    assert bool(errors) == has_an_atom, errors
    assert all(message.endswith("or simulate") for message in errors.values())
    if not has_an_atom:
        GROUPS[cell[2]][0](answers, model)
