"""The options that describe a model."""

import argparse
import inspect
import math
import sys
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..calibration import Fit, load_fit
from ..data.files import decode
from ..model import omega
from ..model.description import build
from ..model.processes.base import AbstractProcess
from ..model.processes.compound_poisson import CompoundPoisson
from ..model.processes.diffusions import Brownian
from ..model.processes.other_diffusions import OrnsteinUhlenbeck
from ..model.sizes.phase_type import Exponential
from ..model.stops.local import Bankruptcy, Ruin
from ..numerics.batching import batch_shape
from .files import flag

_SHAPES = {
    shape.__name__.lower(): shape
    for shape in (omega.Constant, omega.Linear, omega.Power, omega.Exponential, omega.Piecewise)
}
_SHAPE_OPTIONS = ("rate", "power", "steepness", "breaks", "rates")
# For each process, the options beside --volatility.
_PROCESSES = {
    "brownian": ("drift",),
    "reverting": ("reversion", "mean"),
    "jumps": ("drift", "jump_rate", "jump_size"),
}
_PROCESS_OPTIONS = ("drift", "reversion", "mean", "jump_rate", "jump_size")
MODEL_OPTIONS = (
    "process",
    *_PROCESS_OPTIONS,
    "volatility",
    "stop",
    "level",
    "omega",
    *_SHAPE_OPTIONS,
    "baseline",
    "floor",
)


def add_model(parser: argparse.ArgumentParser, title: str) -> None:
    group = parser.add_argument_group(title)
    group.add_argument(
        "--model",
        type=Path,
        metavar="FILE",
        help="any model in TOML, or a saved fit, in place of the options below",
    )
    group.add_argument(
        "--process",
        choices=_PROCESSES,
        help="Brownian motion (the default), Ornstein-Uhlenbeck, or Brownian motion with exponential jumps both ways",
    )
    group.add_argument("--drift", type=float, help="mean gain of a Brownian surplus in a unit of time")
    group.add_argument("--volatility", type=float, help="standard deviation of that gain")
    group.add_argument("--reversion", type=float, help="for --process reverting: the rate of its return")
    group.add_argument("--mean", type=float, help="for --process reverting: where it returns to")
    group.add_argument(
        "--jump-rate", type=float, help="for --process jumps: the rate of those in each direction"
    )
    group.add_argument("--jump-size", type=float, help="for --process jumps: their mean size")
    group.add_argument("--stop", choices=["bankruptcy", "ruin"], help="default: bankruptcy")
    group.add_argument("--level", type=float, help="where the red begins (default: 0)")
    group.add_argument("--omega", choices=_SHAPES, help="shape of the bankruptcy rate (default: constant)")
    group.add_argument("--rate", type=float, help="the rate, or its coefficient")
    group.add_argument("--power", type=float, help="for --omega power")
    group.add_argument("--steepness", type=float, help="for --omega exponential")
    group.add_argument(
        "--breaks", type=float, nargs="+", help="for --omega piecewise: negative and increasing"
    )
    group.add_argument("--rates", type=float, nargs="+", help="for --omega piecewise: deepest band first")
    group.add_argument("--baseline", type=float, help="a rate of failure at any surplus")
    group.add_argument("--floor", type=float, help="where bankruptcy is immediate")


def read_model(path: Path) -> tuple[Any, Any]:
    model = read_model_or_fit(path)
    if isinstance(model, Fit) and model._terms:
        print(
            f"{path} has covariates. This is the model of its average report, and a start or a capital includes any "
            "effect on the start. For given firms use omega-jax predict, or Fit.firms in Python",
            file=sys.stderr,
        )
    return (model.process, model.stop) if isinstance(model, Fit) else model


def read_model_or_fit(path: Path) -> tuple[Any, Any] | Fit:
    text, _ = decode(path.read_bytes(), None, str(path))
    if path.suffix.lower() == ".json" or text.lstrip().startswith("{"):
        result = load_fit(path)
        for note in result.notes:
            print(f"{path}: {note}", file=sys.stderr)
        return result
    try:
        tables = tomllib.loads(text)
        if tables.keys() != {"process", "stop"}:
            raise ValueError("a model has two tables, [process] and [stop]")
        model = build(tables["process"], "process"), build(tables["stop"], "stop")
        if batch_shape(model):
            raise ValueError("there is a list where one number belongs")
        return model
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def refuse(options: argparse.Namespace, names: Iterable[str], context: str) -> None:
    for name in names:
        if getattr(options, name) is not None:
            raise ValueError(f"{flag(name)} has no meaning with {context}")


def build_model(options: argparse.Namespace, defaults: dict[str, Any] | None = None) -> tuple[Any, Any]:
    if options.model is not None:
        refuse(options, MODEL_OPTIONS, "--model")
        return read_model(options.model)
    given = {name: value for name, value in vars(options).items() if value is not None}
    values = {"level": 0.0, "baseline": 0.0, "floor": -math.inf} | (defaults or {}) | given
    process = _process(options, values)
    if options.stop == "ruin":
        refuse(options, ("omega", *_SHAPE_OPTIONS, "baseline", "floor"), "--stop ruin")
        return process, Ruin(values["level"])
    name = str(values.get("omega", "constant"))
    needed = inspect.signature(_SHAPES[name].__init__).parameters.keys() - {"self"}
    refuse(options, (option for option in _SHAPE_OPTIONS if option not in needed), f"--omega {name}")
    if missing := sorted(needed - values.keys()):
        raise ValueError(f"--omega {name} needs --{' and --'.join(missing)}")
    shape = _SHAPES[name](**{option: values[option] for option in needed})
    return process, Bankruptcy(
        shape, level=values["level"], baseline=values["baseline"], floor=values["floor"]
    )


def _process(options: argparse.Namespace, values: dict[str, Any]) -> AbstractProcess:
    name = values.get("process", "brownian")
    needed = (*_PROCESSES[name], "volatility")
    refuse(options, (option for option in _PROCESS_OPTIONS if option not in needed), f"--process {name}")
    if not set(needed) <= values.keys():
        raise ValueError(f"give {' and '.join(map(flag, needed))}, or --model")
    if name != "jumps":
        return (Brownian if name == "brownian" else OrnsteinUhlenbeck)(*(values[option] for option in needed))
    rate = values["jump_rate"]
    size = Exponential(values["jump_size"])
    return CompoundPoisson(
        values["drift"], rate, size, gain_rate=rate, gains=size, volatility=values["volatility"]
    )


def count(text: str) -> int:
    """A whole number of at least 1, which may be written like 1e6."""
    value = float(text)
    if not (value >= 1 and value.is_integer()):
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, not {text}")
    return int(value)


def seed(text: str) -> int:
    if not 0 <= (value := int(text)) < 2**63:
        raise argparse.ArgumentTypeError(f"must be between 0 and 2**63, not {text}")
    return value
