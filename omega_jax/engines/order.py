"""The engines in the order in which they are tried, and the choice among them."""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..model.problem import Problem
from .base import AbstractQuickEngine, AbstractSolver
from .claims import (
    FewClaims,
    FewMixedClaims,
    FineFourier,
    FineMixedFourier,
    Fourier,
    MixedFourier,
    RandomWalk,
    ScaleFunction,
    Seal,
)
from .closed_form import ClosedForm
from .closed_form.first_passage import FirstPassage
from .extrapolation import Extrapolation
from .jumps.fixed_mesh import Galerkin
from .numerical import Numerical
from .spectral import Spectral, SpectralPeaks, SpectralTails

QUICK_ENGINES: tuple[AbstractQuickEngine, ...] = (
    FirstPassage(),
    Extrapolation(),
    Spectral(),
    SpectralTails(),
    SpectralPeaks(),
    Fourier(),
    FewClaims(),
    FineFourier(),
    MixedFourier(),
    FewMixedClaims(),
    FineMixedFourier(),
    Seal(),
    RandomWalk(),
    ScaleFunction(),
    Galerkin(),
)
"""An exact formula comes before these. After them come the inversion of an exact transform, and then `Numerical`."""


class Quick(eqx.Module):
    """Insist on the quick engines: pass `method=Quick()` to a question.

    Outside `jit` the slower engines are compiled only when they are needed, and this gains nothing. Inside, they are
    compiled in any case, which takes ten times as long. This leaves them out, and gives NaN where they were needed.

    >>> ask = jax.jit(lambda drift: oj.probability(oj.Brownian(drift, 2), oj.Ruin(), 1, horizon=3, method=oj.Quick()))
    >>> print(f"{ask(1.0):.8f}")
    0.55968566
    """


Method = AbstractSolver | Quick | None


def choose(method: Method, problem: Problem) -> AbstractSolver:
    """The engine that comes after the quick ones."""
    if method is None:
        method = ClosedForm() if ClosedForm().is_best_for(problem) else Numerical()
    if isinstance(method, Quick):
        raise NotImplementedError("the quick engines do not take this question: leave out method")
    if not isinstance(method, AbstractSolver):
        raise TypeError(f"method must be ClosedForm(), Numerical(...) or Quick(), not {method!r}")
    method.require(problem)
    return method


def quick_obstacles(
    problem: Problem, *, timed: bool, among: Sequence[AbstractQuickEngine] = QUICK_ENGINES
) -> list[str | None]:
    leaves, structure = jax.tree.flatten(problem)
    return _obstacles(structure, tuple(getattr(leaf, "shape", ()) for leaf in leaves), timed, tuple(among))


@functools.lru_cache(maxsize=1024)
def _obstacles(
    structure: Any, shapes: tuple[tuple[int, ...], ...], timed: bool, engines: tuple[AbstractQuickEngine, ...]
) -> list[str | None]:
    """They depend on no number, so each kind of problem is looked at once."""
    problem = structure.unflatten([jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes])
    return [engine.obstacle(problem, timed=timed) for engine in engines]
