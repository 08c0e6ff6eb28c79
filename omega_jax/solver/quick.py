"""A cheap first try at the commonest question: whether Brownian motion ever goes bankrupt.

For a smooth rate of moderate size, a fixed mesh and Richardson extrapolation reach the tolerance in a
hundredth of the time of the adaptive sweeps. Each step drifts exactly and then adds the rate, so every term is
positive and tiny probabilities keep their accuracy. The result is kept only if its own error estimate passes.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.diffusions import Brownian
from ..model.problem import Problem, Solution
from ..model.stops import Bankruptcy
from ..numerics.batching import any_lane
from ..numerics.scaled import Scaled

_BLOCKS, _FINEST = 8, 24
# For a steep rate the estimate of the error can be several times too low.
_CAUTION = 10
_STEPS = (2, 3, 4, 6, 8, 12)
_NODES = sorted({k * _FINEST // steps for steps in _STEPS for k in range(steps + 1)})


def _extrapolation(steps: tuple[int, ...]) -> np.ndarray:
    """The weights that cancel the lowest even powers of the step."""
    return np.array([np.prod([n**2 / (n**2 - m**2) for m in steps if m != n]) for n in steps])


_BEST = _extrapolation(_STEPS)
_ERROR = _BEST - np.append(0.0, _extrapolation(_STEPS[1:]))


def suits(problem: Problem) -> bool:
    stop = problem.stop
    extras = (
        problem.discount,
        problem.penalty,
        problem.cost,
        problem.point,
        problem.weight,
        problem.at_upper,
    )
    smooth = isinstance(stop, Bankruptcy) and not stop.has_floor and len(stop.jumps()) == 1
    return smooth and isinstance(problem.process, Brownian) and all(extra is None for extra in extras)


def attempt(problem: Problem, starts: Array, tolerance: float) -> tuple[Solution, Array]:
    """The solution, and at which starts it can be trusted."""
    process, stop = problem.process, problem.stop
    diffusivity = process.volatility**2 / 2
    pull = process.drift / diffusivity

    @jax.jit
    def decay(depth: Array) -> Array:
        return stop.omega(-jnp.maximum(depth, 1e-100)) * (1 / diffusivity)

    def at_depth(depth: Array) -> tuple[Array, Array, Array]:
        length = _reach(decay, pull, depth)
        far = decay(depth + length)
        gap = jnp.sqrt(pull**2 + 4 * far)
        slope, growth, error = _sweep(decay, pull, depth + length, length, 2 * far / (gap + pull))
        # Whatever lies deeper can change the slope by this much at most, as the Wronskian shows.
        error = error[0] + gap * jnp.exp(-pull * length) / (1 + growth) ** 2 / slope

        def climb() -> tuple[Array, Array, Array]:
            at_level, growth, more = _sweep(decay, pull, depth, depth, slope)
            return at_level, growth, error + jnp.where(depth > 0, more.sum(), 0.0)

        return jax.lax.cond(any_lane(depth > 0), climb, lambda: (slope, jnp.zeros_like(slope), error))

    slope, growth, error = jax.vmap(at_depth)(jnp.maximum(stop.level - starts, 0.0))
    fall = jnp.expm1(-pull * jnp.maximum(starts - stop.level, 0.0))
    scale = 1 / ((slope + pull) * (1 + growth))
    killed = (
        slope * jnp.exp(-pull * jnp.maximum(starts - stop.level, 0.0)) + growth * (slope + pull)
    ) * scale
    value = problem.at_stop * killed + problem.at_escape * (pull - slope * fall) * scale
    trusted = (pull > 0) & (stop.baseline == 0) & (slope > 0) & (error <= tolerance / _CAUTION)
    return Solution(Scaled.of(value), jnp.zeros(starts.shape, bool), {}), trusted


def _reach(decay: Callable[[Array], Array], pull: Array, depth: Array) -> Array:
    """Roughly how much deeper a sweep must begin, for its first guess to be forgotten."""

    def improve(length: Array, exponent: Array) -> tuple[Array, None]:
        decays = [decay(depth + length * fraction) for fraction in (0.11, 0.5, 0.89)]
        folds = length * sum(jnp.sqrt(pull**2 + 4 * x) * (w / 18) for x, w in zip(decays, (5, 8, 5)))
        # A small slope needs more, since its error is relative.
        wanted = 24 + jnp.log((1 + pull**2 / (decays[0] + 1e-30 * pull**2)).astype(jnp.float32))
        factor = jnp.sqrt(jnp.clip(wanted / folds, 1 / 16, 16))
        return length * jnp.where(exponent > 0.3, factor, jnp.sqrt(factor)), None

    return jax.lax.scan(improve, 22 / pull, jnp.array([0.5] * 5 + [0.25] * 3))[0]


def _sweep(
    decay: Callable[[Array], Array], pull: Array, depth: Array, length: Array, slope: Array
) -> tuple[Array, Array, Array]:
    """From `depth` up by `length`: the new u' / u, the growth of u less 1, and their relative errors."""
    block = length / _BLOCKS
    losses = [-jnp.expm1(-pull * block / steps) for steps in _STEPS]
    constants = [(block / steps, loss, loss / pull) for steps, loss in zip(_STEPS, losses)]

    # The growth and v travel as one complex number. As two arrays, XLA would run every step twice.
    def cross(state: list[Array], index: Array) -> tuple[list[Array], None]:
        # One call for each node keeps the rates of a batch side by side in memory.
        rates = {node: decay(depth - block * (index + node / _FINEST)) for node in _NODES}
        result = []
        for pair, steps, (width, loss, gain) in zip(state, _STEPS, constants):
            growth, v = pair.real, pair.imag
            for k in range(steps + 1):
                if k:
                    growth, v = growth + v * gain, v - v * loss
                rate = rates[k * _FINEST // steps]
                # A negative rate must not pass.
                rate = jnp.where(rate >= 0, rate, jnp.nan)
                v = v + width * (0.5 if k in (0, steps) else 1.0) * rate * (1 + growth)
            result.append(jax.lax.complex(growth, v))
        return result, None

    first = [jax.lax.complex(jnp.zeros_like(slope), slope)] * len(_STEPS)
    state = jax.lax.scan(cross, first, jnp.arange(float(_BLOCKS)))[0]
    columns = [pair.imag / (1 + pair.real) for pair in state], [pair.real for pair in state]
    best, error = (
        jnp.stack([sum(w * x for w, x in zip(weights, column)) for column in columns])
        for weights in (_BEST, _ERROR)
    )
    return best[0], best[1], jnp.abs(error / best)
