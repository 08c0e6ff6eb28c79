"""Runs scripts, each in a process of its own, and keeps what they print.

This process leaves JAX alone, which would take the memory of a GPU from the others.
"""

import subprocess
import sys
import time
from pathlib import Path

HERE = Path(__file__).resolve().parent


def chosen(names, choices, kind):
    """The names, or every choice if there are none."""
    if unknown := set(names) - set(choices):
        sys.exit(f"there is no {kind} called {', '.join(sorted(unknown))}. Choose from {', '.join(choices)}")
    return list(names or choices)


def run_and_save(title, jobs, notes=()):
    """Give Python the arguments of each job, save the output in results/, and exit with 1 if any job failed."""
    path = HERE.parent / "results" / time.strftime(f"{title}-%Y-%m-%d-%H%M%S.txt")
    path.parent.mkdir(exist_ok=True)
    failed = []
    with path.open("w", encoding="utf-8") as saved:

        def report(text):
            for stream in (sys.stdout, saved):
                print(text, file=stream, flush=True)

        for note in notes:
            report(note)
        for name, arguments in jobs.items():
            began = time.perf_counter()
            run = subprocess.run(
                [sys.executable, "-X", "utf8", *arguments], cwd=HERE, stdout=subprocess.PIPE, encoding="utf-8"
            )
            failed += [name] if run.returncode else []
            outcome = "failed after " if run.returncode else ""
            report(f"== {name} ({outcome}{time.perf_counter() - began:.0f} s)\n{run.stdout}")
        if failed:
            report(f"Failed: {', '.join(failed)}")
    print(f"Saved in {path}")
    sys.exit(bool(failed))
