"""Parsing the command line, setting JAX up, and turning mistakes into one line."""

import argparse
import contextlib
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

import jax
import platformdirs

from .. import __version__
from ..numerics.faults import AccuracyError
from . import demo, files, fit, predict, risk, simulate

_NEGATIVE_NUMBER = re.compile(r"-(inf|[\d.]+e[+-]?\d+)", re.IGNORECASE)
_OPTION = re.compile(r"\b([Tt]he) ([a-z_]+)(?: and ([a-z_]+))? (options?)\b")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="omega-jax", description="Bankruptcy in the Omega model.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(title="commands", dest="command", required=True)
    for module in (fit, predict, risk, simulate, demo):
        name, purpose = module.__name__.rpartition(".")[2], module.__doc__
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        module.add_arguments(command)
        command.add_argument("--json", action="store_true", help="print one JSON object in place of tables")
        command.set_defaults(run=module.run)
    return parser


def _cache_compiled_code() -> None:
    """In a folder of the user's own, unless JAX has been told of another, or there is none to write in."""
    if jax.config.jax_compilation_cache_dir is not None:  # pyright: ignore[reportAttributeAccessIssue]
        return
    folder = platformdirs.user_cache_path("omega-jax")
    with contextlib.suppress(OSError):
        # Whoever can write to the cache can make this program run their code.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def _in_flags(error: Exception) -> str:
    """One line, in which the options of the readers are spelt as they are typed here."""

    def spell(match: re.Match[str]) -> str:
        article, *names, noun = match.groups()
        flags = (files.flag(fit.RENAMED.get(name, name)) for name in names if name)
        return f"{article} {' and '.join(flags)} {noun}"

    return _OPTION.sub(spell, " ".join(str(error).split()))


def main(arguments: Sequence[str] | None = None) -> int:
    words = sys.argv[1:] if arguments is None else arguments
    # argparse takes -1e-3 and -inf for options, but not once they begin with a space.
    options = build_parser().parse_args(
        [f" {word}" if _NEGATIVE_NUMBER.fullmatch(word) else word for word in words]
    )
    jax.config.update("jax_enable_x64", True)
    _cache_compiled_code()
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
            return options.run(options)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, OSError, NotImplementedError, AccuracyError) as error:
        print(f"omega-jax {options.command}: {_in_flags(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
