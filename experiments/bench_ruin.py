"""A curve of 1,000 ruin probabilities for three-phase claims, against `ruin` of R's actuar where that is installed.

Each side builds its model and evaluates the curve, and keeps its best time. R's start-up is not counted.
"""

import shutil
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
from timing import report_growth, timed

import omega_jax as oj

jax.config.update("jax_enable_x64", True)
INITIAL, GENERATOR, PREMIUM = [0.5, 0.3, 0.2], [[-2.0, 1.0, 0.5], [0.0, -1.0, 0.4], [0.3, 0.0, -3.0]], 1.4
STARTS, ROUNDS = np.linspace(0, 50, 1000), 200
SCRIPT = f"""
suppressMessages(library(actuar))
claims <- list(prob = c{tuple(INITIAL)}, rates = matrix(c{tuple(np.ravel(GENERATOR).tolist())}, 3, byrow = TRUE))
starts <- seq(0, 50, length.out = 1000)
curve <- function() ruin("phase-type", claims, "exponential", list(rate = 1), premium.rate = {PREMIUM})(starts)
once <- function(round) {{ began <- Sys.time(); curve(); as.numeric(Sys.time() - began, units = "secs") }}
cat(sprintf("%.17g", c(min(sapply(1:{ROUNDS}, once)), curve())))
"""


def curve(premium, initial, generator, starts):
    return oj.probability(
        oj.CompoundPoisson(premium, 1.0, oj.sizes.PhaseType(initial, generator)), oj.Ruin(), starts
    )


def main():
    arguments, compiled = [jnp.asarray(x) for x in (PREMIUM, INITIAL, GENERATOR, STARTS)], jax.jit(curve)
    grids = {count: jnp.linspace(0, 50, count) for count in (1000, 10_000)}
    report_growth(lambda count: compiled(*arguments[:3], grids[count]), 1000, "starts")
    values = compiled(*arguments)
    own = min(timed(lambda: compiled(*arguments))[0] for _ in range(ROUNDS))
    plain = min(timed(lambda: curve(*arguments))[0] for _ in range(20))
    print(f"omega_jax: {own * 1e3:.2f} ms under jit, {plain * 1e3:.2f} ms outside it")
    run = shutil.which("Rscript") and subprocess.run(
        ["Rscript", "-"], input=SCRIPT, capture_output=True, text=True
    )
    if not run or run.returncode:
        print("actuar: skipped, since R with that package is not installed")
        return
    seconds, *theirs = map(float, run.stdout.split())
    gap = np.abs(values / np.array(theirs) - 1).max()
    print(
        f"actuar: {seconds * 1e3:.2f} ms, which is {seconds / own:.1f} times as long. The curves differ by {gap:.0e}"
    )


if __name__ == "__main__":
    main()
