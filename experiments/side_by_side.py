"""The table that the scripts for the papers share: formula, solver and simulation, side by side."""

import itertools
import math
import sys

import jax
import numpy as np
from scipy.integrate import quad

import omega_jax as oj

jax.config.update("jax_enable_x64", True)
SOLVER = oj.Numerical()
# The relative errors that docs/accuracy.md promises.
SOLVED, INVERTED = 1e-8, 1e-6
MOST_STANDARD_ERRORS = 4.5
PATHS = 2**14
_LINE = "{:15}{:36}{:>15}{:>15}{:>7}{:>12} {:10}{:>6}{:>12}"
_SEEDS = itertools.count()


def next_key():
    """Each simulation has a key of its own, the same in every run, so that their gaps are independent."""
    return jax.random.key(next(_SEEDS))


def sampling(paths=PATHS):
    return {"key": next_key(), "paths": paths}


def average(draws):
    """The mean of independent draws along the last axis, and its standard error."""
    draws = np.asarray(draws, float)
    return draws.mean(axis=-1), draws.std(axis=-1, ddof=1) / math.sqrt(draws.shape[-1])


def complement(estimate):
    return 1 - estimate.value, estimate.stderr


def integral(function, low, high):
    return quad(function, low, high, epsabs=1e-14, epsrel=1e-12, limit=200)[0]


class Table:
    """Prints each row as it comes, and keeps its gaps for the verdict."""

    def __init__(self, title):
        self.solver_gaps, self.simulation_gaps, self.failures = [], [], []
        print(f"{title}\nThe solver's gap is relative. The simulation's is in standard errors.")
        print(
            "Where the paper has a slip, the formula is the corrected one, and the last column is as printed.\n"
        )
        print(_LINE.format("result", "", "formula", "solver", "gap", "simulation", "", "gap", "as printed"))

    def section(self, heading):
        print(f"\n{heading}")

    def add(self, result, label, points, *, formula, solver, simulation, printed=None, accuracy=SOLVED):
        """A row for each of the points, which fill in the label and go to the functions `formula` and `printed`.

        `solver` has a value for each point, and `simulation` is a pair of values and standard errors, or None.
        """
        estimates = [None] * len(points) if simulation is None else zip(*map(np.ravel, simulation))
        for point, value, estimate in zip(points, np.ravel(solver), estimates, strict=True):
            slip = "" if printed is None else f"{float(printed(point)):.6g}"
            self._row(result, label.format(point), float(formula(point)), value, estimate, slip, accuracy)

    def _row(self, result, label, exact, solved, estimate, slip, accuracy):
        gap = abs(solved / exact - 1)
        self.solver_gaps.append(gap)
        # Written so that NaN fails.
        agrees, simulated = gap <= accuracy, ("-", "", "-")
        if estimate is not None:
            value, stderr = estimate
            with np.errstate(divide="ignore"):
                errors = 0.0 if value == exact else (value - exact) / stderr
            self.simulation_gaps.append(abs(errors))
            agrees &= abs(errors) <= MOST_STANDARD_ERRORS
            simulated = f"{value:.6f}", f"± {stderr:.2g}", f"{errors:+.1f}"
        line = _LINE.format(result, label, f"{exact:.10f}", f"{solved:.10f}", f"{gap:.0e}", *simulated, slip)
        print(line.rstrip() + ("" if agrees else "  FAILED"), flush=True)
        if not agrees:
            self.failures.append(f"{result} {label}")

    def finish(self):
        print(
            f"\n{len(self.solver_gaps)} rows. The solver's worst gap is {np.max(self.solver_gaps):.1e}. "
            f"The worst of {len(self.simulation_gaps)} simulations is off by "
            f"{np.max(self.simulation_gaps):.1f} standard errors."
        )
        if self.failures:
            sys.exit(f"Off by more than is promised: {'; '.join(self.failures)}")
