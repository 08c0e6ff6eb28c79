"""The options that describe a model."""

import argparse
import inspect
import math
from typing import Any

from ..model import omega
from ..model.diffusions import Brownian
from ..model.stops import Bankruptcy, Ruin

_SHAPES = {
    shape.__name__.lower(): shape
    for shape in (omega.Constant, omega.Linear, omega.Power, omega.Exponential, omega.Piecewise)
}
_SHAPE_OPTIONS = ("rate", "power", "steepness", "breaks", "rates")


def add_model(parser: argparse.ArgumentParser, title: str, *, required: bool) -> None:
    group = parser.add_argument_group(title)
    group.add_argument("--drift", type=float, required=required, help="mean gain in a unit of time")
    group.add_argument("--volatility", type=float, required=required, help="standard deviation of that gain")
    group.add_argument(
        "--stop", choices=["bankruptcy", "ruin"], default="bankruptcy", help="default: bankruptcy"
    )
    group.add_argument("--level", type=float, default=0.0, help="where the red begins (default: 0)")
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


def build_model(
    options: argparse.Namespace, defaults: dict[str, Any] | None = None
) -> tuple[Brownian, Ruin | Bankruptcy]:
    given = {name: value for name, value in vars(options).items() if value is not None}
    values = {"baseline": 0.0, "floor": -math.inf} | (defaults or {}) | given
    process = Brownian(values["drift"], values["volatility"])

    def refuse(names: tuple[str, ...], context: str) -> None:
        for name in names:
            if name in given:
                raise ValueError(f"--{name} has no meaning with {context}")

    if options.stop == "ruin":
        refuse(("omega", *_SHAPE_OPTIONS, "baseline", "floor"), "--stop ruin")
        return process, Ruin(options.level)
    name = options.omega or "constant"
    needed = inspect.signature(_SHAPES[name].__init__).parameters.keys() - {"self"}
    refuse(tuple(option for option in _SHAPE_OPTIONS if option not in needed), f"--omega {name}")
    if missing := sorted(needed - values.keys()):
        raise ValueError(f"--omega {name} needs --{' and --'.join(missing)}")
    shape = _SHAPES[name](**{option: values[option] for option in needed})
    return process, Bankruptcy(shape, level=options.level, baseline=values["baseline"], floor=values["floor"])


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
