"""The report, beside the notebook that does the same in Python; and the figures of distributions."""

import contextlib
import json
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from oracles import close

import omega_jax as oj
from omega_jax.cli import cache, main

NOTEBOOK = Path(__file__).parents[2] / "notebooks" / "6-insurer.ipynb"


@pytest.fixture(autouse=True)
def _no_cache(monkeypatch):
    monkeypatch.setattr(cache, "compiled_code", contextlib.nullcontext)


def as_file(folder, times, losses):
    path = folder / "losses.csv"
    np.savetxt(path, np.column_stack([times, losses]), "%.10f", ",", header="time,loss", comments="")
    return str(path)


@pytest.mark.usefixtures("optimised")
def test_the_report_agrees_with_the_notebook(tmp_path, capsys):
    matplotlib.use("Agg")
    names = {}
    for cell in json.loads(NOTEBOOK.read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    plt.close("all")
    result = names["result"]
    assert abs(result.estimates["claims.tail.shape"] - 0.4) < 3 * result.stderr["claims.tail.shape"]
    capsys.readouterr()

    file = as_file(tmp_path, names["losses"].time, names["losses"].loss)
    words = "--span 11 --premium 750 --retention 25 --loading 0.3 --tail-from 10 --json --plot"
    assert main(["report", file, *words.split(), str(tmp_path / "report.svg")]) == 0
    rows = json.loads(capsys.readouterr().out)["capital"]
    expected = [[each.value, max(each.low, 0), each.high] for each in names["capitals"].values()]
    close([[row["capital"], row["low"], row["high"]] for row in rows], expected, 1e-3)
    assert "Capital, with its interval" in (tmp_path / "report.svg").read_text(encoding="utf-8")

    # Simulated years of the fitted model, net of the treaty.
    net = oj.reinsured(result.process, names["treaties"]["net"])
    random = np.random.default_rng(1)
    year = np.repeat(np.arange(40_000), random.poisson(float(net.claim_rate), 40_000))
    found = result.estimates
    body = random.lognormal(found["claims.body.log_mean"], found["claims.body.log_sd"], len(year) + 99_999)
    shape = found["claims.tail.shape"]
    tail = 10 + found["claims.tail.scale"] / shape * (random.random(len(year)) ** -shape - 1)
    sizes = np.where(random.random(len(year)) < found["claims.weight"], tail, body[body < 10][: len(year)])
    in_red = rows[1]["capital"] + float(net.premium) < np.bincount(year, np.minimum(sizes, 25))
    assert abs(in_red.mean() - 0.005) < 4 * np.sqrt(0.005 / 40_000)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--premium -1", "--premium must be positive"),
        ("--premium 9 --target 0.995", "--target is the probability of ruin"),
        ("--premium 9 --cover 5", "needs --retention"),
        ("--premium 9 --loading 0.2", "needs --retention or --quota-share"),
        ("--premium 9", "fit one family with --sizes"),
        ("--premium 9 --sizes gamma --tail-from 3", "no meaning with --sizes"),
    ],
)
def test_mistakes_get_one_line(words, message, tmp_path, capsys):
    file = as_file(tmp_path, np.linspace(0.1, 3, 12), np.arange(1.0, 13))
    assert main(["report", file, "--span", "3", *words.split()]) == 1
    assert message in capsys.readouterr().err


def test_figures_name_their_axes_and_mark_an_atom():
    time = oj.time_in_red(oj.Brownian(1.0, 2.0), 1.0)
    axes = oj.plot.distribution(time, [0.0, 1.0], time_unit="years", axes=Figure().subplots())
    assert axes.get_xlabel() == "time in the red (years)"
    close(axes.collections[-1].get_offsets()[0], [0, 1 - np.exp(-0.5)], 1e-9)

    axes = oj.plot.density(
        oj.surplus_at(oj.Brownian(1.0, 2.0), 0.0, 1.0), unit="EUR", axes=Figure().subplots()
    )
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("surplus (EUR)", "density (1 / EUR)")
    points, heights = axes.lines[0].get_data()
    close(heights, np.exp(-((points - 1) ** 2) / 8) / np.sqrt(8 * np.pi), 1e-3)
