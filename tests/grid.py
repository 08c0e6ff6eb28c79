"""The grid of process × stop × question. Run this file to write docs/grid.md from what the package accepts."""

from collections import defaultdict
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp

import omega_jax as oj
from omega_jax.engines.order import QUICK_ENGINES
from omega_jax.engines.simulation.driver import Simulation

jax.config.update("jax_enable_x64", True)

PAGE = Path(__file__).parents[1] / "docs" / "grid.md"
START, HORIZON, DISCOUNT, SIZE = 2.0, 1.5, 0.8, 0.7
SIMULATION = {"key": jax.random.key(1), "paths": 2000}

PROCESSES = {
    "Brownian": lambda: oj.Brownian(0.4, 1.0),
    "GeometricBrownian": lambda: oj.GeometricBrownian(0.3, 0.5),
    "OrnsteinUhlenbeck": lambda: oj.OrnsteinUhlenbeck(0.7, 1.8, 1.0),
    "StochasticReturns": lambda: oj.StochasticReturns(0.1, 0.8, 0.2, 0.3),
    "Diffusion": lambda: oj.Diffusion(lambda x: 1.5 - 0.5 * x, lambda x: 0.8 * jnp.sqrt(x), lower=0),
    "TimeChanged": lambda: oj.TimeChanged(oj.Brownian(0.4, 1.0), lambda x: 1 + jnp.tanh(x - 2) / 2),
    "CompoundPoisson": lambda: oj.CompoundPoisson(1.4, 1.0, oj.sizes.Exponential(0.8)),
}
STOPS = {
    "Ruin": lambda: oj.Ruin(1.0),
    "Bankruptcy": lambda: oj.Bankruptcy(oj.omega.Linear(2.0), level=1.7, floor=0.5),
    "Exit": lambda: oj.Exit(1.0, 4.5),
    "Drawdown": lambda: oj.Drawdown(1.0),
    "AzemaYor": lambda: oj.AzemaYor(lambda peak: 0.6 * peak, maximum=2.5),
    "TaxedRuin": lambda: oj.TaxedRuin(0.4, level=1.0),
}


def below_the_start(surplus):
    return 1.0 * (surplus < START - 0.25)


def asking(question, *arguments, **options):
    return lambda process, stop: question(process, stop, *arguments, **options)


def of_an_area(member, *arguments, weight=below_the_start, **options):
    def ask(process, stop):
        return getattr(oj.area(process, weight, START, until=stop, **options), member)(*arguments)

    return ask


def follows_the_maximum(stop):
    return isinstance(stop, oj.Drawdown | oj.AzemaYor | oj.TaxedRuin)


def distribution(process, stop):
    """Jumps leave kinks that allow only three digits. Under tax, a weight that is 0 far up would take minutes."""
    method = oj.Numerical(tolerance=1e-3) if isinstance(process, oj.CompoundPoisson) else None
    weight = (lambda x: 1 + below_the_start(x)) if follows_the_maximum(stop) else below_the_start
    return of_an_area("cdf", SIZE, weight=weight, method=method)(process, stop)


def likelihood_of(data, **options):
    return lambda process, stop: oj.log_likelihood(process, stop, data, **options)


PENALTY = {"discount": DISCOUNT, "penalty": lambda x: jnp.exp(-(x**2))}
COST = {"discount": DISCOUNT, "running": below_the_start}
QUESTIONS = {
    "`probability`": asking(oj.probability, START),
    "`probability` with a horizon": asking(oj.probability, START, horizon=HORIZON),
    "`survival`": asking(oj.survival, START),
    "`required_capital`": asking(oj.required_capital, 0.3),
    "`discounted_penalty`": asking(oj.discounted_penalty, START, **PENALTY),
    "`stopped_density`": asking(oj.stopped_density, START, 0.9, discount=DISCOUNT),
    "`discounted_cost`": asking(oj.discounted_cost, START, **COST),
    "`dividends`, `Barrier`": asking(oj.dividends, START, oj.Barrier(2.4), discount=DISCOUNT),
    "`dividends`, `Threshold`": asking(oj.dividends, START, oj.Threshold(2.4, 0.3), discount=DISCOUNT),
    "`optimal_barrier`": asking(oj.optimal_barrier, discount=DISCOUNT),
    "`time_to`: distribution": lambda process, stop: oj.time_to(process, stop, START).cdf(HORIZON),
    "`area`: `laplace`": of_an_area("laplace", 0.5),
    "`area`: moments": of_an_area("moments", 2),
    "`area`: distribution": distribution,
    "`area`: `sample`": of_an_area("sample", SIMULATION["key"], 4000),
    "`area` with a horizon: moments": of_an_area("mean", horizon=HORIZON),
    "`area` with a horizon: distribution": of_an_area("cdf", SIZE, horizon=HORIZON),
    "`band_times`": lambda process, stop: oj.band_times(
        process, [(-jnp.inf, START - 0.25)], START, until=stop
    ).mean(),
    "`mc.probability`": asking(oj.mc.probability, START, horizon=HORIZON, **SIMULATION),
    "`mc.discounted_penalty`": asking(oj.mc.discounted_penalty, START, **PENALTY, **SIMULATION),
    "`mc.discounted_cost`": asking(oj.mc.discounted_cost, START, **COST, **SIMULATION),
    "`mc.dividends`, `Barrier`": asking(
        oj.mc.dividends, START, oj.Barrier(2.4), discount=DISCOUNT, **SIMULATION
    ),
    "`mc.dividends`, `Threshold`": asking(
        oj.mc.dividends, START, oj.Threshold(2.4, 0.3), discount=DISCOUNT, **SIMULATION
    ),
    "`mc.outcomes`": asking(oj.mc.outcomes, START, horizon=HORIZON, **SIMULATION),
    "`mc.trajectories`": asking(oj.mc.trajectories, START, [0.5, HORIZON], **SIMULATION),
    "`mc.panel`": asking(oj.mc.panel, START, firms=2000, periods=1, period=HORIZON, key=SIMULATION["key"]),
    "Likelihood of a `Panel`": likelihood_of(oj.Panel([0], [0.0], [START], [1], HORIZON)),
    "Likelihood of `DefaultRates`": likelihood_of(
        oj.DefaultRates(["all"], [HORIZON], failures=[1], at_risk=[1]), starts={"all": START}
    ),
    "Likelihood of `Claims`": likelihood_of(oj.Claims([0.2, 0.7], [1.0, 0.6], span=1.0)),
}
WITHOUT_A_STOP = {
    "`adjustment_coefficient`": oj.adjustment_coefficient,
    "`lundberg_roots`": oj.lundberg_roots,
    "`perpetual_put`": lambda process: oj.perpetual_put(process, 1.0, 1.0, discount=DISCOUNT),
}


class Accepted(Exception):
    """The question got as far as an engine."""


def refusal(question, *model):
    """Why the package refuses a question, or None. Nothing is compiled, so the whole grid takes seconds."""
    with (
        mock.patch("omega_jax.numerics.placement.call", side_effect=Accepted),
        mock.patch("omega_jax.calibration.likelihood._checked", side_effect=Accepted),
    ):
        try:
            question(*model)
        except Accepted:
            return None
        except NotImplementedError as error:
            return str(error)
    raise AssertionError("the question reached no engine")


def engines():
    def row(engine):
        cells = (", ".join(features.in_words()) for features in (engine.needs, engine.knows))
        return f"| `{type(engine).__name__}` | {' | '.join(cells)} |"

    rows = map(row, [oj.ClosedForm(), *QUICK_ENGINES, oj.Numerical(), Simulation()])
    return (
        "A question goes to each in turn, and the last serves `mc`. An engine refuses any feature that is not in its "
        "row,\nand may refuse more. [Methods](methods.md) describes them.\n\n"
        "| Engine | Needs | Also takes |\n|---|---|---|\n" + "\n".join(rows)
    )


def page():
    notes = {}

    def mark(question, *model):
        if (reason := refusal(question, *model)) is None:
            return "✓"
        # Messages that differ only in the name of what was refused share a number.
        head, dot, rest = reason.partition(". ")
        for part, name in zip(model, ("*this process*", "*this stop*")):
            head = head.replace(repr(part), name).replace(type(part).__name__, name, 1)
        return str(notes.setdefault(head + dot + rest, len(notes) + 1))

    def table(columns, rows):
        lines = [["", *(f"`{name}`" for name in columns)], ["---"] + [":-:"] * len(columns), *rows]
        return "\n".join(f"| {' | '.join(line)} |" for line in lines)

    alike = defaultdict(list)
    for name, process in PROCESSES.items():
        models = [(process(), stop()) for stop in STOPS.values()]
        rows = [
            [title, *(mark(question, *model) for model in models)] for title, question in QUESTIONS.items()
        ]
        alike[table(STOPS, rows)].append(name)
    alone = [
        [f"`{name}`", *(mark(question, process()) for question in WITHOUT_A_STOP.values())]
        for name, process in PROCESSES.items()
    ]
    parts = [
        "# What works with what",
        "`make docs` writes this page, by putting each question to each process and stop. A number is a "
        "`NotImplementedError`,\nwhose message is [below](#the-errors). [Claims that jump](jumps.md#engines) "
        "lists more limits. With jumps, the distribution of an area\n"
        "often has only three digits, and a short horizon under `Exit` needs simulation.",
        *(f"## {', '.join(names)}\n\n{text}" for text, names in alike.items()),
        f"## Questions with no stop\n\n{table([title.strip('`') for title in WITHOUT_A_STOP], alone)}",
        f"## The engines\n\n{engines()}",
        "## The errors\n\n" + "\n".join(f"{number}. {reason}" for reason, number in notes.items()),
    ]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
