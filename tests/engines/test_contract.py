"""What every engine promises."""

import ast
from pathlib import Path

import jax
import pytest

import omega_jax as oj
from omega_jax.engines.order import QUICK_ENGINES
from omega_jax.engines.simulation.driver import Simulation
from omega_jax.model.features import Feature
from omega_jax.model.problem import Problem

SURPLUS = oj.Brownian(1.0, 2.0)


@pytest.mark.parametrize(
    "engine", [*QUICK_ENGINES, Simulation(), oj.Numerical()], ids=lambda x: type(x).__name__
)
def test_an_engine_names_each_feature_that_it_does_not_know(engine, monkeypatch):
    monkeypatch.setattr(type(engine), "knows", engine.knows & ~Feature.POINT)
    for feature in ~(engine.needs | engine.knows):
        monkeypatch.setattr(Problem, "features", lambda _, feature=feature: engine.needs | feature)
        reason = engine.obstacle(Problem.of(SURPLUS, oj.Ruin()))
        assert reason == f"{type(engine).__name__} does not take {feature.in_words()[0]}"


def test_a_rate_that_an_engine_does_not_know_is_refused_and_not_ignored(monkeypatch):
    stop = oj.Killing(oj.omega.Constant(0.5), floor=-1.0)
    for engine in (Simulation, oj.Numerical):
        monkeypatch.setattr(engine, "knows", engine.knows & ~Feature.INTENSITY)
    with pytest.raises(NotImplementedError, match="Simulation does not take any intensity"):
        oj.mc.probability(SURPLUS, stop, 1.0, key=jax.random.key(0), paths=100)
    with pytest.raises(NotImplementedError, match="Numerical does not take any intensity"):
        oj.probability(SURPLUS, stop, 1.0)


def test_no_question_asks_for_the_class_of_a_process_or_a_stop():
    for file in (Path(oj.__file__).parent / "questions").glob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "isinstance":
                assert not ast.unparse(node.args[0]).endswith(("process", "stop")), file
