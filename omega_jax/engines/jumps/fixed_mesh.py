"""Any process with jumps, under any stop that looks at the present surplus, on a mesh that is chosen in advance."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model.features import JUMPS, LOCAL_STOPS, PAYMENTS, Feature
from ...model.growth import lacks_moments
from ...model.problem import Problem
from ...model.profiles import Unit
from ...numerics import faults
from ...numerics.arrays import clamp
from ...numerics.laplace import laguerre
from ..base import AbstractQuickEngine, Attempt, Request, largest, paid
from ..claims import Fourier
from .basis import MODES
from .generator import AT_ENDS, DiscreteGenerator, discretise
from .mesh import Mesh, breakpoints_of, distinct_breakpoints, extent_of, region_of
from .refinement import values_at
from .system import Solver, System, system_on

_PANELS = 34
_FOR_ATOMS = 12
# Beyond the starts, the logarithm of the width of the panels grows this many times faster.
_HASTE = 3.0
_ROUNDING = 1e-13


class Galerkin(AbstractQuickEngine):
    """The discontinuous Galerkin method of the solver for jumps, with one factorisation for all starts and horizons.

    The panels are graded about each break. Time is a Laguerre series.
    """

    knows: ClassVar[Feature] = (
        Feature.DENSITY | Feature.MIXED_SIZES | JUMPS | LOCAL_STOPS | PAYMENTS | Feature.HORIZON
    )
    attempts: ClassVar[int] = 4

    def limitation(self, problem: Problem) -> str | None:
        return None if Fourier().obstacle(problem) else "Fourier does better here"

    def attempt(self, problem: Problem, request: Request) -> Attempt:
        if problem.pays_only_at_the_end:
            return paid(problem, request, _solve(problem.replace(at_stop=1.0, at_escape=0.0), request))
        return _solve(problem, request)


def _solve(problem: Problem, request: Request) -> Attempt:
    horizons = request.horizons
    starts = clamp(request.starts, *region_of(problem))
    generator = discretise(problem, _mesh(*jax.lax.stop_gradient((problem, starts)), horizons is None), 1e-10)
    if horizons is None:
        tried = request.wanted
        case = 0
        system = system_on(problem, generator)
        solutions = Solver.of(system.matrix).solve(_loads(system, generator)).mT[:, :, None]
        in_time = jnp.zeros_like(solutions)
    else:
        longest = largest(horizons, request.wanted)
        tried = request.wanted & (horizons >= longest * laguerre.SHORTEST)
        case = np.arange(horizons.size).reshape(horizons.shape)
        system = system_on(
            problem.replace(discount=problem.discount_rate + laguerre.RATE / longest, weight=Unit()),
            generator,
        )
        solutions, in_time = _evolved(
            system, generator, jnp.where(horizons <= longest, horizons / longest, 1.0), longest
        )

    # By version, column, horizon, panel and mode.
    solutions, in_time = (x.reshape(*x.shape[:3], -1, MODES) for x in (solutions, in_time))
    (fine, *beyond), (coarse, _, _) = solutions
    last_modes = fine * (np.arange(MODES) == MODES - 1)[None, None]
    # The coarse version lacks two modes, so its error is many times that of the fine one.
    rows = jnp.stack([fine, (fine - coarse) / 3, in_time[0, 0], last_modes, *beyond])
    value, *errors, below, above = values_at(generator, rows, starts.ravel())[
        :, case, np.arange(starts.size).reshape(starts.shape)
    ]
    steps = _steps_at_ends(problem, generator, fine)[:, case]
    size = jnp.where(
        generator.inside[None] & _is_near(problem, generator, starts)[None], jnp.abs(fine[..., 0]), 0.0
    ).max(axis=1)
    error = sum(map(jnp.abs, (*errors, below * steps[0], above * steps[1])))
    error += jax.lax.stop_gradient(_ROUNDING * size[case]) * (horizons is not None)

    is_sound = (
        tried & (generator.edges[0] <= starts) & (starts <= generator.edges[-1]) & generator.inside.any()
    )
    is_sound &= ~faults.any_of(system.faults) & ~lacks_moments(problem, starts.ravel()[0], (1.0,))[0]
    if horizons is None:
        # With no discount, a cost or the slope in the discount may be infinite.
        is_discounted = problem.discount_rate > 0
        is_bounded = problem.replace(penalty=None).pays_only_at_the_end
        is_sound &= is_discounted | (
            is_bounded and not (request.moving is not None and request.moving.laplace.discount)
        )
        is_certain = generator.long_run.certain & ~is_discounted & problem.pays_only_at_the_end
        value = jnp.where(is_certain, 1.0, value)
        error = jnp.where(is_certain, 0.0, error)
    return Attempt(value, jnp.where(is_sound, error, jnp.inf), tried)


def _is_near(problem: Problem, generator: DiscreteGenerator, starts: Array) -> Array:
    """The panels between the starts and the nearest break."""
    breakpoints = breakpoints_of(problem)
    span = jnp.append(starts, breakpoints[jnp.argmin(jnp.abs(breakpoints - starts.mean()))])
    return (generator.edges[1:] >= span.min()) & (generator.edges[:-1] <= span.max())


def _mesh(problem: Problem, starts: Array, is_endless: bool) -> Mesh:
    """Panels that widen geometrically away from each breakpoint, at whatever pace uses them all."""
    process = problem.process
    ends = jnp.stack(extent_of(problem))
    unit = process.typical_jump()
    signs = np.array([[-1.0], [1.0]])
    all_breakpoints, useful = distinct_breakpoints(problem, unit)
    breakpoints = jnp.where(useful, all_breakpoints, 0.0)
    gaps = jnp.where(
        useful[None, None], signs[..., None] * (breakpoints[None] - breakpoints[:, None])[None], -1.0
    )
    halfway = jnp.where(gaps > 0, gaps, jnp.inf).min(axis=2) / 2
    is_outermost = jnp.isinf(halfway)
    near = jnp.maximum(
        2 * (signs * (jnp.stack([starts.min(), starts.max()])[:, None] - breakpoints[None])), 24 * unit
    )
    # A heavy tail reaches far down, and with no horizon it matters far up too.
    farthest = near * np.array([[1e4], [1e7 if is_endless else 1e4]])
    room = jnp.where(
        is_outermost, jnp.minimum(signs * (ends[:, None] - breakpoints[None]), farthest), halfway
    )
    room = jnp.where(useful[None] & (room > 1e-13 * unit), room, 0.0)
    # A little noise makes a boundary layer.
    layer = process.volatility**2 / jnp.abs(process.premium_at(breakpoints))
    finest = jnp.where(layer > 0, jnp.clip(layer, 1e-6 * unit, unit / 16), unit / 16)[None]

    knee = jnp.log1p(near / finest)
    whole = jnp.log1p(room / finest)
    lengths = jnp.minimum(whole, knee + (whole - knee) / _HASTE)
    panels = (
        _PANELS + 2 * len(problem.breakpoints()) + _FOR_ATOMS * (Feature.MIXED_SIZES in problem.features())
    )
    counts = jnp.ceil(lengths / lengths.sum() * (panels - 2 - (room > 0).sum()))[..., None]
    distances = np.arange(1.0, panels)[None, None]
    positions = lengths[..., None] * distances / jnp.maximum(counts, 1)
    positions = jnp.maximum(positions, knee[..., None] + _HASTE * (positions - knee[..., None]))
    offsets = (
        jnp.where(distances < counts, finest[..., None] * jnp.expm1(positions), room[..., None])
        * signs[..., None]
    )
    # Two breakpoints share the edge halfway between them.
    valid = (distances < counts) | ((distances == counts) & (is_outermost | (signs > 0))[..., None])
    index = np.arange(len(breakpoints))
    anchors = jnp.append(index, np.broadcast_to(index[None, :, None], offsets.shape))
    return Mesh.of(
        all_breakpoints,
        anchors,
        jnp.append(jnp.zeros(len(breakpoints)), offsets),
        jnp.append(useful, valid),
        panels,
    )


def _loads(system: System, generator: DiscreteGenerator) -> Array:
    """That of the problem, and those which pay 1 for a jump or a journey beyond each end of the mesh."""
    is_beyond = jnp.diff(generator.edges) == 0
    is_first = np.arange(len(generator.inside)) == 0
    sides = jnp.stack([is_beyond & is_first, is_beyond & ~is_first], axis=1)
    constant = (sides[:, None] & (np.arange(MODES) == 0)[None, :, None]).reshape(1, -1, 2)
    return jnp.concatenate(
        [system.load[..., None], -jnp.diagonal(system.matrix, 0, 1, 2)[..., None] * constant], axis=2
    )


def _steps_at_ends(problem: Problem, generator: DiscreteGenerator, solution: Array) -> Array:
    """By side and horizon: how far the value beyond an open end is from that one panel within it."""
    last = jnp.where(jnp.diff(generator.edges) > 0, np.arange(len(generator.inside)), 0).max()
    within = jnp.stack([solution[:, 1] @ AT_ENDS[0], solution[:, last] @ AT_ENDS[1]])
    steps = within - solution[:, np.array([0, -1]), 0].T
    return jnp.where(jnp.isinf(jnp.stack(extent_of(problem)))[:, None], steps, 0.0)


def _evolved(
    system: System, generator: DiscreteGenerator, times: Array, longest: Array
) -> tuple[Array, Array]:
    """By version, column, horizon and unknown. `system` has the discount of the series, and its weight is the mass."""
    solver = Solver.of(system.matrix)
    inverse = -jnp.linalg.inv(solver.matrix * solver.scales) * (solver.scales * solver.kept).swapaxes(1, 2)
    blocks = inverse.reshape(*inverse.shape[:2], -1, MODES)
    resolvent = jnp.einsum("vipm,vpmn->vipn", blocks, system.weight / longest).reshape(inverse.shape)

    def of_version(parts: tuple[Array, Array]) -> tuple[Array, Array]:
        # With the columns as rows, the product is several times quicker on a CPU.
        transposed, response = parts
        return laguerre.evolve(lambda rows: rows @ transposed, response, times.ravel())

    results = jax.lax.map(of_version, (resolvent.mT, (inverse @ _loads(system, generator)).mT))
    return results[0].swapaxes(1, 2), results[1].swapaxes(1, 2)
