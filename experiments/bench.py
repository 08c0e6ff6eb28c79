"""Run every benchmark, or those named, each in a process of its own. Print the results, and save them in results/."""

import sys

from runner import HERE, chosen, run_and_save

SCRIPTS = {script.stem.removeprefix("bench_"): script for script in sorted(HERE.glob("bench_*.py"))}


def main(names):
    jobs = {"machine": ["-c", "import timing; print(timing.machine())"]}
    jobs |= {name: [SCRIPTS[name]] for name in chosen(names, SCRIPTS, "benchmark")}
    run_and_save("bench", jobs)


if __name__ == "__main__":
    main(sys.argv[1:])
