"""Run every experiment, or those named, each in a process of its own. Print the results, and save them in results/."""

import argparse
from pathlib import Path

from runner import HERE, chosen, run_and_save

WITHOUT_DATA = [
    "gerber_shiu_yang",
    "cai_feng_willmot",
    "you_yin",
    "cui",
    "interval_coverage",
    "simulation_coverage",
    "forecast_coverage",
]
DATA_FILES = {
    "sp500_drawdowns": "sp500_daily.csv.gz",
    "rating_curves": "default_rates_by_rating.csv",
    "danish_losses": "danish_fire_losses.csv",
    "us_firms": "us_firms.csv",
}
EXPERIMENTS = [*WITHOUT_DATA, *DATA_FILES]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(EXPERIMENTS)}")
    parser.add_argument("--data", type=Path, metavar="FOLDER", help=f"holds {', '.join(DATA_FILES.values())}")
    options = parser.parse_intermixed_args()
    if options.data and not options.data.is_dir():
        parser.error(f"{options.data} is not a folder")

    jobs, skipped = {}, []
    for name in chosen(options.names, EXPERIMENTS, "experiment"):
        script = HERE / f"{name}.py"
        if name in WITHOUT_DATA:
            jobs[name] = [script]
        elif not options.data:
            skipped.append(f"Skipping {name}: it needs --data, a folder with {DATA_FILES[name]}")
        elif (path := options.data / DATA_FILES[name]).is_file():
            jobs[name] = [script, path.resolve()]
        else:
            skipped.append(f"Skipping {name}: there is no {path}")
    if not jobs:
        parser.error("\n".join(["there is nothing to run", *skipped]))
    run_and_save("experiments", jobs, skipped)


if __name__ == "__main__":
    main()
