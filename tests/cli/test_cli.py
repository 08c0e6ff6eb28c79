import contextlib
import csv
import json
import math
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from oracles import within_errors

import omega_jax as oj
from omega_jax.cli import cache, main

MODEL = ["--drift", "1", "--volatility", "2"]
REAL_FIRMS = Path(__file__).parents[3] / "shared" / "data" / "us_firms.csv"


@pytest.fixture
def run(capsys, monkeypatch):
    monkeypatch.setattr(cache, "compiled_code", contextlib.nullcontext)

    def run(*words, status=0):
        try:
            assert main([str(word) for word in words]) == status
        except SystemExit as exit:
            if exit.code != status:
                raise
        printed = capsys.readouterr()
        return json.loads(printed.out) if "--json" in words else printed.out + printed.err

    return run


def test_risk(run):
    result = run("risk", *MODEL, "--rate", 0.5, "--start", "-1.5e0", 0, "--json")
    assert result["probabilities"][0] == pytest.approx(
        {"start": -1.5, "horizon": "Infinity", "probability": 0.611218316, "survival": 0.388781684}
    )
    assert [row["area_in_red"] for row in result["moments"][2:]] == pytest.approx([4, 192])
    assert result["capital"][0]["required_capital"] == pytest.approx(8.671788, rel=1e-6)
    assert "0.611218" in run("risk", *MODEL, "--rate", 0.5, "--start", -1.5, 0)
    assert "all fail in the end" in run("risk", *MODEL, "--rate", 0.5, "--baseline", 0.1, "--start", -1.5, 0)


def test_simulate(run):
    result = run(
        "simulate",
        *MODEL,
        "--omega",
        "linear",
        "--rate",
        0.5,
        "--start",
        1,
        "--horizon",
        10,
        "--paths",
        "1e5",
        "--json",
    )
    assert abs(result["probability"] - 0.19663893) < 4 * result["stderr"] < 0.004


def test_a_simulated_panel_can_be_fitted(run, tmp_path):
    path = tmp_path / "firms.csv"
    run(
        "simulate",
        *MODEL,
        "--rate",
        0.5,
        "--baseline",
        0.02,
        "--horizon",
        6,
        "--paths",
        3000,
        "--panel",
        path,
    )
    assert os.listdir(tmp_path) == ["firms.csv"]
    result = run("fit", path, "--json")
    assert result["converged"] is True
    for name, truth in {"drift": 1, "volatility": 2, "omega.rate": 0.5, "baseline": 0.02}.items():
        assert abs(result["estimates"][name] - truth) < 3.5 * result["stderr"][name]
    assert f"log-likelihood {result['log_likelihood']:.2f}" in run("fit", path)
    assert "NOT CONVERGED" in run("fit", path, "--max-steps", 1, status=3)
    assert "give --drift" in run("fit", path, "--fix", "drift", status=1)
    assert "give --rate" in run("fit", path, "--fix", "omega", status=1)
    assert "with the --failure-time option" in run("fit", path, "--failure-time", "when", status=1)


def test_demo(run, tmp_path):
    result = run("demo", "--firms", 500, "--plot", tmp_path / "demo.png", "--json")
    assert all(
        abs(result["estimates"][name] - truth) < 4 * result["stderr"][name]
        for name, truth in result["truth"].items()
    )
    assert all(abs(row["formula"] - row["simulation"]) < 4 * row["stderr"] for row in result["probabilities"])
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        (["fit", "absent.csv"], 1, "there is no file absent.csv"),
        (["risk", *MODEL], 1, "needs --rate"),
        (["risk", *MODEL, "--stop", "ruin", "--rate", 1], 1, "--rate has no meaning with --stop ruin"),
        (
            ["risk", "--drift", 1, "--volatility", -2, "--rate", 1],
            1,
            "volatility of Brownian must be positive",
        ),
        (["risk", "--drift", "one"], 2, "invalid float value"),
        (["simulate", *MODEL, "--rate", 1, "--panel", "x.csv"], 1, "finite --horizon"),
        (["demo", "--plot", "absent/demo.png"], 1, "cannot write"),
        ([], 2, "required"),
    ],
)
def test_a_mistake_gets_one_line(run, words, status, message):
    printed = run(*words, status=status)
    assert message in printed
    assert printed.count("\n") == 1


@pytest.mark.skipif(sys.platform != "linux", reason="the cache folder is set by XDG_CACHE_HOME only on Linux")
def test_the_command_enables_float64_and_caches_privately(tmp_path):
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("XLA_", "JAX_"))}
    command = [
        sys.executable,
        "-m",
        "omega_jax",
        "risk",
        *MODEL,
        "--stop",
        "ruin",
        "--start",
        "2",
        "--moments",
        "1",
        "--json",
    ]
    done = subprocess.run(
        command,
        env=environment | {"XDG_CACHE_HOME": str(tmp_path)},
        capture_output=True,
        text=True,
        check=True,
    )
    assert json.loads(done.stdout)["probabilities"][0]["probability"] == pytest.approx(
        float(jax.numpy.exp(-1.0)), rel=1e-14
    )
    assert not done.stderr
    assert any((tmp_path / "omega-jax").iterdir())
    assert (tmp_path / "omega-jax").stat().st_mode & 0o077 == 0


@pytest.mark.skipif(not REAL_FIRMS.exists(), reason="the US firms data is not part of the repository")
def test_real_firms(run):
    result = run("fit", REAL_FIRMS, "--json")
    assert result["converged"]
    assert result["estimates"] == pytest.approx(
        {"drift": -0.0245, "volatility": 0.264, "omega.rate": 0.078, "baseline": 0.0021}, rel=0.01
    )


INSURER = """
[process]
type = "CompoundPoisson"
premium = 1.5
claim_rate = 1
claims = { type = "Exponential", mean = 1 }

[stop]
type = "Ruin"
"""


def test_a_model_in_toml(run, tmp_path):
    path, figure = tmp_path / "insurer.toml", tmp_path / "risk.svg"
    path.write_text(INSURER)
    result = run("risk", "--model", path, "--start", 0, 3, "--plot", figure, "--json")
    assert [row["probability"] for row in result["probabilities"]] == pytest.approx(
        [2 / 3, math.exp(-1) / 1.5]
    )
    assert "initial surplus" in figure.read_text()
    assert "--drift has no meaning with --model" in run("simulate", "--model", path, "--drift", 1, status=1)
    path.write_text(INSURER.replace("mean =", "rate ="))
    assert "Exponential has no parameter 'rate'. It has mean" in run("risk", "--model", path, status=1)


def test_claims_are_fitted_saved_and_used(run, tmp_path):
    losses, saved = tmp_path / "losses.csv", tmp_path / "fit.json"
    losses.write_text("year;loss\n2001;0,5\n2001;1,5\n2002;0,25\n2004;1,75\n")
    options = "--data", "claims", "--sizes", "exponential", "--premium", 1.5, "--save", saved, "--json"
    assert run("fit", losses, *options)["estimates"] == pytest.approx({"claim_rate": 1, "claims.mean": 1})
    assert "give --model" in run("fit", losses, *options[:-1], "--fix", "claims.mean", status=1)
    assert run("risk", "--model", saved, "--json")["probabilities"][0]["probability"] == pytest.approx(2 / 3)


def test_a_column_of_rates_can_be_named(run, tmp_path):
    path = tmp_path / "rates.csv"
    path.write_text("rating,term,Share\nB,1,4\n")
    assert "with the --rate-column option" in run("fit", path, "--data", "rates", status=1)
    assert "1 rates cannot fix" in run("fit", path, "--data", "rates", "--rate-column", "Share", status=1)


def test_predictions_keep_text_as_text(run, tmp_path):
    model, firms, scored = tmp_path / "insurer.toml", tmp_path / "firms.csv", tmp_path / "scored.csv"
    model.write_text(INSURER)
    firms.write_text("name,surplus\n=1+1,3\n@Ærø,-1.5\n-A1,0\n", encoding="utf-8")
    run("predict", model, firms, "--horizon", "inf", "--output", scored)
    header, *rows = csv.reader(scored.read_text(encoding="utf-8-sig").splitlines())
    assert header == ["name", "surplus", "probability_inf"]
    assert [row[:2] for row in rows] == [["'=1+1", "3"], ["'@Ærø", "-1.5"], ["'-A1", "0"]]
    assert [float(row[2]) for row in rows] == pytest.approx([math.exp(-1) / 1.5, 1, 2 / 3])


SAVED = Path(__file__).parents[1] / "saved"


def scored(run, tmp_path, text, *options, fit=SAVED / "fit-2.json", status=0):
    (tmp_path / "firms.csv").write_text(text, encoding="utf-8")
    return run("predict", fit, tmp_path / "firms.csv", *options, status=status)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("firm,Surplus (EUR m)\na,0.5\n", "but this one is an amount of money"),
        ("firm,surplus\na,$0.5\n", "but this one is an amount of money"),
        ("firm,surplus\na,350\nb,-80\nc,0.5\n", "but a typical one here is 80"),
    ],
)
def test_a_fit_of_a_ratio_is_not_applied_to_money(run, tmp_path, text, message):
    assert message in scored(run, tmp_path, text, status=1)
    assert message in scored(run, tmp_path, text, "--force", "--json")["notes"][0]


def test_predict_speaks_of_what_it_cannot_be_sure_of(run, tmp_path):
    both = scored(run, tmp_path, "firm,surplus,assets,liabilities\na,50,150,100\nb,NA,NA,1\n", "--json")
    assert (both["headings"], both["notes"]) == ({"assets": "assets", "liabilities": "liabilities"}, [])
    assert "left out 1 row (line 3" in both["omissions"][0]
    plain = scored(run, tmp_path, f"firm,surplus\na,{math.log(1.5)}\nb,0.1\nc,90\n", "--json")
    assert plain["rows"][0][-1] == pytest.approx(both["rows"][0][-1], rel=1e-6)
    assert "check that the column 'surplus' holds that too" in plain["notes"][0]
    assert "far outside the range that was fitted" in plain["notes"][1]
    assert "does not record" in scored(run, tmp_path, "surplus\n1\n", fit=SAVED / "fit-1.json")
    assert "--strict option" in scored(run, tmp_path, "surplus\n1\nNA\n", "--strict", status=1)


def test_a_fit_says_what_it_read_and_keeps_its_unit(run, tmp_path):
    losses = "".join(f"{1001 + i},{paid}\n" for i, paid in enumerate([1.5, 0, 4.5, 2, 8.5, 0.5, 3]))
    (tmp_path / "losses.csv").write_text(f"Claim #,Paid (EUR k)\n{losses}", encoding="utf-8")
    fit = tmp_path / "fit.json"
    options = "--data", "claims", "--sizes", "exponential", "--premium", 12, "--span", 2, "--save", fit
    printed = run("fit", tmp_path / "losses.csv", *options)
    assert "Columns: loss = Paid (EUR k). Money is in EUR k." in printed
    assert "left out 1 row (line 3: loss is 0" in printed
    assert oj.load_fit(fit).estimates == pytest.approx({"claim_rate": 3, "claims.mean": 20 / 6}, rel=1e-3)
    assert "was in EUR k, but this one is in €m" in scored(
        run, tmp_path, "surplus (€m)\n1\n", fit=fit, status=1
    )
    assert "but this one is log(" in scored(run, tmp_path, "assets,liabilities\n2,1\n", fit=fit, status=1)
    assert scored(run, tmp_path, "Surplus (€'000)\n1\n", "--json", fit=fit)["notes"] == []


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-8-sig"])
def test_a_model_in_any_encoding(run, tmp_path, encoding):
    text = '[process]\ntype = "Brownian"\ndrift = 1\nvolatility = 2\n[stop]\ntype = "Ruin"\n'
    (tmp_path / "model.toml").write_text(text, encoding=encoding)
    result = run("risk", "--model", tmp_path / "model.toml", "--start", 2, "--json")
    assert result["probabilities"][0]["probability"] == pytest.approx(math.exp(-1))


@pytest.mark.usefixtures("optimised")
def test_the_credit_modellers_commands(run, tmp_path):
    random = np.random.default_rng(0)
    model = oj.Brownian(0.0, 1.0), oj.Ruin()
    firms = pd.DataFrame(
        {"firm": range(3000), "year": np.resize([2001, 2002], 3000), "size": random.normal(0, 1, 3000)}
    )
    firms["surplus"] = random.uniform(2.0, 3.5, 3000)
    firms["rating"] = np.where(firms["size"] > 0, "A", "B")
    truth = np.asarray(oj.probability(*model, firms.surplus + 0.5 * firms["size"], horizon=1.0))
    table, saved, figure = (tmp_path / name for name in ("firms.csv", "fit.json", "figure.png"))
    firms.assign(bankrupt=1 * (random.random(3000) < truth)).to_csv(table, index=False)

    fitting = [
        "--covariates",
        "size",
        "--forecast",
        1,
        "--vary",
        "start",
        "--effects",
        "linear",
        "--stop",
        "ruin",
    ]
    held = [
        "--drift",
        0,
        "--volatility",
        1,
        "--fix",
        "drift",
        "--level",
        -0.2,
        "--free",
        "level",
        "--fix",
        "volatility",
    ]
    fit = run("fit", table, *fitting, *held, "--save", saved, "--plot", figure, "--json")
    within_errors((fit["estimates"]["start:size"], fit["stderr"]["start:size"]), 0.5, 3)

    judged = run("validate", saved, table, "--after", 2001, "--rating", "rating", "--json")
    assert [row["grade"] for row in judged["by_grade"]] == ["A", "B"]
    assert judged["by_horizon"][0]["reports"] == 1500
    assert all(0.001 < row["jeffreys_p"] < 0.999 for row in judged["by_grade"])

    loans, shares = tmp_path / "loans.csv", tmp_path / "shares.csv"
    firms[:2].assign(surplus=2.0, EAD=[100, 300], LGD=["40%", "60%"]).to_csv(loans, index=False)
    chances = [row[-1] for row in run("predict", saved, loans, "--json")["rows"]]
    loss = run(
        "portfolio", saved, loans, "--correlation", 0.3, "--paths", 2**14, "--output", shares, "--json"
    )
    mean, *_, shortfall = loss["measures"]
    within_errors((mean["value"], mean["stderr"]), np.dot([40, 180], chances))
    assert pd.read_csv(shares).contribution.sum() == pytest.approx(shortfall["value"])

    firms[:2].drop(columns="size").to_csv(loans, index=False)
    assert "no column for the covariate 'size'" in run("predict", saved, loans, status=1)
    assert "the model of its average report" in run("risk", "--model", saved, "--start", 2, "--horizon", 1)
    assert "--vary has no meaning" in run("fit", table, "--vary", "start", status=1)
