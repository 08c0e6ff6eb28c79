"""The examples in the manual and the notebooks."""

import doctest
import json
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from oracles import close, within_errors

import omega_jax as oj

ROOT = Path(__file__).parents[1]
EXAMPLES = {
    page.name: "\n".join(blocks)
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if (blocks := re.findall(r"```pycon\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))
}


@pytest.mark.parametrize("page", EXAMPLES)
def test_examples(page):
    names = {} if page == "README.md" else {"jax": jax, "jnp": jnp, "oj": oj}
    test = doctest.DocTestParser().get_doctest(EXAMPLES[page], names, page, page, 0)
    assert (
        not doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
        .run(test)
        .failed
    )


def run_notebook(name):
    matplotlib.use("Agg")
    names = {}
    for cell in json.loads((ROOT / "notebooks" / f"{name}.ipynb").read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    plt.close("all")
    return names


def test_the_tour():
    names = run_notebook("1-tour")
    close(oj.probability(names["surplus"], names["bankruptcy"], names["capital"]), 0.005, 1e-10)


def test_the_notebook_on_moments():
    names = run_notebook("2-moments")
    close([names["mean"], *names["moments"][:4]], [4, 4, 192, 27264, 7778304], 1e-12)


def test_the_notebook_on_simulation():
    names = run_notebook("3-simulation")
    assert abs(np.std(names["scores"]) - 1) < 4 / np.sqrt(2 * len(names["scores"]))
    within_errors((names["slopes"].value.drift, names["slopes"].stderr.drift), names["truth"].drift)


@pytest.mark.usefixtures("optimised")
def test_the_notebook_on_calibration():
    names = run_notebook("4-calibration")
    points = np.array([-1.5, -1.0, -0.5])
    assert names["neural"].aic < names["linear"].aic
    band = names["neural"].interval(lambda _, stop: stop.rate(points))
    within_errors(band[:2], names["truth"].rate(points))
    # A straight move in the weights of a network would leave the likely ones.
    close([band.low[0], band.high[0]], band.value[0] + np.array([-1.96, 1.96]) * band.stderr[0], 1e-4)


@pytest.mark.usefixtures("optimised")
def test_the_notebook_on_credit():
    names = run_notebook("5-credit")
    step = "baseline:sector[retail]"
    result = names["result"]
    step = step if step in result.estimates else "baseline:sector[industry]"
    within_errors((abs(result.estimates[step]), result.stderr[step]), np.log(4), 3)
    periods = names["validation"].term_structure
    within_errors((periods.kaplan_meier, periods.stderr), periods.forecast.to_numpy(), 3)
    within_errors(names["expected"], 0.45 * names["exposure"] @ names["chances"])
