"""Run every benchmark, or those named, each in a process of its own. Print the results, and save them in results/."""

import subprocess
import sys
import time
from pathlib import Path

HERE = Path(__file__).resolve().parent
SCRIPTS = {script.stem.removeprefix("bench_"): script for script in sorted(HERE.glob("bench_*.py"))}


def main(names):
    if unknown := set(names) - SCRIPTS.keys():
        sys.exit(
            f"there is no benchmark called {', '.join(sorted(unknown))}. Choose from {', '.join(SCRIPTS)}"
        )
    path = HERE.parent / "results" / time.strftime("bench-%Y-%m-%d-%H%M%S.txt")
    path.parent.mkdir(exist_ok=True)
    # This process leaves JAX alone, which would take the memory of a GPU from the others.
    jobs = {"machine": ["-c", "import timing; print(timing.machine())"]}
    jobs |= {name: [SCRIPTS[name]] for name in names or SCRIPTS}
    failed = []
    with path.open("w", encoding="utf-8") as saved:
        for name, arguments in jobs.items():
            run = subprocess.run(
                [sys.executable, *arguments], cwd=HERE, stdout=subprocess.PIPE, encoding="utf-8"
            )
            failed += [name] if run.returncode else []
            for stream in (sys.stdout, saved):
                print(
                    f"== {name}{' (failed)' if run.returncode else ''}\n{run.stdout}", file=stream, flush=True
                )
    print(f"Saved in {path}")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main(sys.argv[1:])
