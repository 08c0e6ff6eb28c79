"""Any penalty under stepwise rates, integrated against the exact density of the deficit.

This is (10) and (11) of Gerber, Shiu and Yang (2012).
"""

import jax
import jax.numpy as jnp
from jax import Array

from ...model.problem import Problem
from ...numerics import faults
from ...numerics.arrays import divide
from ...numerics.quadrature import integrate
from ...numerics.scaled import Scaled
from ...numerics.sweep import roots
from ..base import Solution
from . import brownian_steps
from .brownian_junction import band_probes

_TAIL_FOLDS = 600.0


def solve(problem: Problem, starts: Array) -> Solution:
    at_bounds = brownian_steps.solve(problem, starts, penalty_inside=False)
    inside, converged = jax.vmap(lambda start: _inside(problem, start))(starts)
    message = "the integral of the penalty did not converge: pass method=Numerical()"
    return Solution(
        at_bounds.value.plus(Scaled.of(inside)),
        at_bounds.certain,
        faults.merge(at_bounds.faults, faults.inaccurate(~converged, message)),
    )


def _inside(problem: Problem, start: Array) -> tuple[Array, Array]:
    plain = Problem(problem.process, problem.stop, problem.laplace)
    bounds = jnp.stack(problem.stop.bounds())
    edges = jnp.sort(
        jnp.concatenate([problem.breakpoints(), start[None], jnp.where(jnp.isfinite(bounds), bounds, start)])
    )
    diffusivity = problem.process.volatility**2 / 2
    outer = plain.terms(band_probes(edges)[jnp.array([0, -1])]).killing / diffusivity
    rise, fall = roots(problem.process.drift / diffusivity, outer)
    tails = jax.lax.stop_gradient(divide(jnp.array([-1.0, 1.0]), jnp.stack([fall[0], rise[1]]).real))
    origins = jnp.concatenate([edges[:-1], edges[jnp.array([0, -1])]])
    lengths = jnp.concatenate([jnp.diff(edges), tails])
    is_tail = jnp.arange(len(origins)) >= len(edges) - 1

    def paid_at(point: Array) -> Array:
        density = brownian_steps.solve(plain.replace(point=point), start[None]).value.value()[0]
        return density * problem.terms(jnp.where(density == 0, start, point)).source

    def integrand(fraction: Array) -> Array:
        # Just inside each piece, so that a jump at its end is seen from the right side.
        fraction = jnp.clip(fraction, 1e-13, 1 - 1e-13)
        stretch = 1 / (1 - fraction + 1 / _TAIL_FOLDS)
        offsets = jnp.where(is_tail, fraction * stretch, fraction)
        jacobian = jnp.where(is_tail, (1 + 1 / _TAIL_FOLDS) * stretch**2, 1.0) * jnp.abs(lengths)
        return (jax.vmap(paid_at)(origins + offsets * lengths) * jacobian).sum()

    total, converged = integrate(jnp.vectorize(integrand), 1e-10)
    left_out = jax.vmap(paid_at)(origins[-2:] + _TAIL_FOLDS * tails) * tails
    return total, converged & (jnp.abs(left_out).sum() <= 1e-12 * jnp.abs(total))
