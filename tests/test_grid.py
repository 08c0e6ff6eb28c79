"""Each cell of process × stop × question gives an answer that agrees with its neighbours, or names what would."""

import gc

import grid
import jax
import numpy as np
import pytest
from oracles import close, mean_of, within_errors

import omega_jax as oj


def test_the_manual_shows_the_grid_as_it_is():
    assert grid.PAGE.read_text(encoding="utf-8") == grid.page(), "run make docs"


@pytest.fixture
def release_compiled_code():
    """A dozen pairs compile more kernels than a process may have mapped."""
    yield
    jax.clear_caches()
    gc.collect()


@pytest.mark.slow
@pytest.mark.usefixtures("release_compiled_code")
@pytest.mark.parametrize("stop", grid.STOPS)
@pytest.mark.parametrize("process", grid.PROCESSES)
def test_every_question(process, stop):
    model, answers, errors = (grid.PROCESSES[process](), grid.STOPS[stop]()), {}, {}
    for title, question in grid.QUESTIONS.items():
        if grid.refusal(question, *model):
            with pytest.raises(NotImplementedError, match=r"works? with|Use |There is one|It has one| fit "):
                question(*model)
            continue
        try:
            answers[title.replace("`", "")] = question(*model)
        except (oj.AccuracyError, ValueError) as error:
            errors[title] = str(error)
    # A path with no claim leaves at a fixed time, and no inversion resolves that atom.
    has_an_atom = (process, stop) == ("CompoundPoisson", "Exit")
    assert len(errors) == 3 * has_an_atom, errors
    assert all(message.endswith("or simulate") for message in errors.values())
    if answers:
        check_payments(answers)
    if answers and not has_an_atom:
        check_stopping(answers, model)
        check_areas(answers)


def check_stopping(answers, model):
    ever, soon = answers["probability"], answers["probability with a horizon"]
    assert 0 < soon < ever <= 1
    close(ever + answers["survival"], 1, 1e-7)
    close(answers["time_to: distribution"], soon, 1e-6)
    within_errors(answers["mc.probability"], soon)
    within_errors(mean_of(answers["mc.outcomes"].stopped), soon)
    within_errors(mean_of(np.isnan(answers["mc.trajectories"].surplus[:, -1])), soon)
    within_errors(mean_of(answers["mc.panel"].bankrupt), soon)
    if "Likelihood of a Panel" in answers:
        close(np.exp(answers["Likelihood of a Panel"]), soon, 1e-2)  # What the manual promises for a failure.
    if "Likelihood of DefaultRates" in answers:
        close(np.exp(answers["Likelihood of DefaultRates"]), soon, 1e-6)
    if (capital := answers.get("required_capital")) is not None:
        close(*((ever, 1) if capital == np.inf else (oj.probability(*model, capital), 0.3)), 1e-6)


def check_payments(answers):
    for title in ("discounted_penalty", "discounted_cost", "dividends, Barrier", "dividends, Threshold"):
        if title in answers:
            within_errors(answers[f"mc.{title}"], answers[title])
    for title in ("stopped_density", "optimal_barrier"):
        assert answers.get(title, 1) > 0


def check_areas(answers):
    mean, square = answers["area: moments"]
    assert 0 < answers["area with a horizon: moments"] < mean < np.sqrt(square)
    close(answers["band_times"], [mean], 1e-6)
    assert np.exp(-0.5 * mean) < answers["area: laplace"] < 1
    assert 1 - mean / 0.7 < answers["area: distribution"] < 1
    if "area: sample" in answers:
        within_errors(mean_of(answers["area: sample"]), mean)
        within_errors(mean_of(answers["area: sample"] <= 0.7), answers["area: distribution"])
