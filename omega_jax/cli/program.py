"""Parsing the command line, setting JAX up, and turning mistakes into one line."""

import argparse
import atexit
import gc
import os
import re
import sys
from collections.abc import Sequence
from typing import NoReturn

import jax

from .. import __version__
from ..numerics.faults import AccuracyError
from . import cache, demo, files, fit, losses, output, portfolio, predict, report, risk, simulate, validate

_NEGATIVE_NUMBER = re.compile(r"-(inf|[\d.]+e[+-]?\d+)", re.IGNORECASE)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="omega-jax", description="Bankruptcy in the Omega model.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(title="commands", dest="command", required=True)
    for module in (fit, predict, validate, portfolio, losses, report, risk, simulate, demo):
        name = module.__name__.rpartition(".")[2]
        purpose = module.__doc__
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        module.add_arguments(command)
        command.add_argument("--json", action="store_true", help="print one JSON object in place of tables")
        command.set_defaults(run=module.run)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    output.allow_any_text()
    if arguments is None:
        # The process is ours and short. Searching JAX's objects for cycles, now and at exit, would add half a second.
        gc.freeze()
        gc.set_threshold(200_000, 50, 100)
        atexit.register(gc.freeze)
    words = sys.argv[1:] if arguments is None else arguments
    # argparse takes -1e-3 and -inf for options, but not once they begin with a space.
    options = build_parser().parse_args(
        [f" {word}" if _NEGATIVE_NUMBER.fullmatch(word) else word for word in words]
    )
    jax.config.update("jax_enable_x64", True)
    try:
        with cache.compiled_code():
            return options.run(options)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, OSError, NotImplementedError, AccuracyError) as error:
        print(f"omega-jax {options.command}: {files.in_flags(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
