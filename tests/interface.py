"""The public interface as data. Run this file to record additions to it: it refuses to record a break."""

import argparse
import ast
import dataclasses
import functools
import inspect
import json
import re
import sys
from pathlib import Path

import omega_jax as oj
from omega_jax.cli.program import build_parser

SAVED = Path(__file__).parent / "saved"
REFERENCE = Path(__file__).parents[1] / "docs" / "reference.md"
ONLY_RETURNED = (
    oj.Surplus,
    oj.Deficit,
    oj.Ranking,
    oj.Candidate,
    oj.Reinsured,
    oj.Area,
    oj.BandTimes,
    oj.Fit,
    oj.HeldOut,
    oj.mc.Estimate,
    oj.Domain,
    oj.Validation,
    oj.mc.PortfolioLoss,
)


def documented():
    """Each name in the reference, with the members that are listed for it."""
    entries = re.findall(
        r"::: omega_jax\.(\S+)(?:\n +options.*?members: \[(.*?)\])?", REFERENCE.read_text("utf-8")
    )
    return {name: members.split(", ") if members else [] for name, members in entries}


def signature(function):
    bare = [each.replace(annotation=each.empty) for each in inspect.signature(function).parameters.values()]
    return str(inspect.Signature(bare))


def python_interface():
    listed, found = documented(), {}
    for name, members in listed.items():
        item = functools.reduce(getattr, name.split("."), oj)
        if inspect.isclass(item) and issubclass(item, Exception):
            found[name] = f"a kind of {item.__base__.__name__}"
            continue
        found[name] = "a result" if item in ONLY_RETURNED else signature(item)
        if name.startswith("sizes."):
            shared = [member for member in listed["sizes.Exponential"] if hasattr(item, member)]
            members = list(dict.fromkeys([*shared, *members]))
        if dataclasses.is_dataclass(item):
            fields = (field.name for field in dataclasses.fields(item) if field.repr)
            members = [*members, *(field for field in fields if not field.startswith("_"))]
        for member in members:
            value = getattr(item, member, None)
            found[f"{name}.{member}"] = signature(value) if inspect.isfunction(value) else "an attribute"
    return found


def command_line():
    (commands,) = (
        action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction)
    )
    found = {}
    for command, parser in commands.choices.items():
        needed = [action for action in parser._actions if action.required]
        found[f"omega-jax {command}"] = f"needs {[action.dest for action in needed]}"
        for action in parser._actions:
            for flag in action.option_strings:
                found[f"omega-jax {command} {flag}"] = f"nargs {action.nargs}, default {action.default}"
                found |= {
                    f"omega-jax {command} {flag} {choice}": "a choice" for choice in action.choices or ()
                }
    return found


def current():
    return python_interface() | command_line()


def parameters(text):
    """The names that can be given by position, and the default of every name, or None where it has none."""
    arguments = ast.parse(f"def f{text}: ...").body[0].args
    defaults = (
        [None] * (len(arguments.args) - len(arguments.defaults)) + arguments.defaults + arguments.kw_defaults
    )
    named = {
        argument.arg: default and ast.unparse(default)
        for argument, default in zip(arguments.args + arguments.kwonlyargs, defaults)
    }
    return [argument.arg for argument in arguments.args], named | ({"**": "{}"} if arguments.kwarg else {})


def keeps(old, new):
    """Whether every call of the old form still means the same."""
    if not (old.startswith("(") and new.startswith("(")):
        return old == new
    (old_order, old_defaults), (order, defaults) = parameters(old), parameters(new)
    return (
        order[: len(old_order)] == old_order
        and all(name in defaults and value in (None, defaults[name]) for name, value in old_defaults.items())
        and all(value is not None for name, value in defaults.items() if name not in old_defaults)
    )


def records():
    """The first is the whole interface. Each later one has what was added since, so that none is ever edited."""
    return [json.loads(file.read_text(encoding="utf-8")) for file in sorted(SAVED.glob("interface*.json"))]


def recorded():
    return {name: entry for record in records() for name, entry in record.items()}


def breaks(old, new):
    return [
        f"{name} was {entry}, and is {new.get(name, 'gone')}"
        for name, entry in old.items()
        if not keeps(entry, new.get(name, "gone"))
    ]


if __name__ == "__main__":
    if broken := breaks(recorded(), current()):
        sys.exit("\n".join(broken))
    if added := {name: entry for name, entry in current().items() if recorded().get(name) != entry}:
        file = SAVED / f"interface_{len(records()) + 1:03}.json"
        file.write_text(json.dumps(added, indent=1) + "\n", encoding="utf-8")
