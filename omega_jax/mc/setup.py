"""What every simulation does before it draws: check its arguments, and deal out keys."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..model.component import Domain
from ..model.problem import Problem
from ..model.run import Kernel, run
from ..numerics import faults
from ..numerics.arrays import Numbers, as_count, as_float
from ..numerics.batching import batch_shape
from ..numerics.faults import Faults
from .lanes import LANES, lanes_for

STEP = 0.05


def keys_for(key: Array, shape: tuple[int, ...]) -> Array:
    """An independent typed key for each element of a batch. The key may be of any implementation."""
    if getattr(key, "dtype", None) == jnp.uint32 and jnp.ndim(key) == 1:
        key = jax.random.wrap_key_data(key)
    if not isinstance(key, jax.Array) or not jnp.issubdtype(key.dtype, jax.dtypes.prng_key) or key.shape:
        raise TypeError(f"key must be one JAX random key, such as jax.random.key(0), not {key!r}")
    return jax.random.split(key, shape) if shape else key


@jax.custom_jvp
def without_derivatives(tree: Any) -> Any:
    """The identity. Differentiating it is an error, since the pathwise derivative would be a wrong number."""
    return tree


@without_derivatives.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "a simulation cannot be differentiated: its pathwise derivative misses the paths that change their fate. "
        "Differentiate the deterministic function of the same name"
    )


def setting_faults(step: Array, horizon: Array | float = 0.0, discount: Array | float = 0.0) -> Faults:
    return faults.merge(
        faults.bad_input(~((step > 0) & (step <= 1)), "step must be above 0 and at most 1"),
        faults.bad_input(~(jnp.asarray(horizon) >= 0), "horizon must be at least 0"),
        Domain.NON_NEGATIVE.check(jnp.asarray(discount), "discount"),
    )


def simulate(
    kernel: Kernel, problem: Problem, start: Numbers, *arguments: Any, key: Array, width: int, **static: Any
) -> Any:
    """Run `kernel(problem, start, key, *arguments, **static)` for each model and start, with its own key."""
    problem, starts, arguments = without_derivatives((problem, as_float(start, "start"), arguments))
    keys = keys_for(key, batch_shape((problem, starts, arguments)))
    chunk = max(1, LANES // width)
    return run(
        _for_one_start, problem, starts, keys, *arguments, one_start=True, chunk=chunk, inner=kernel, **static
    )


def _for_one_start(
    problem: Problem, starts: Array, *arguments: Any, inner: Kernel, **static: Any
) -> tuple[Any, Faults]:
    result, report = inner(problem, starts[0], *arguments, **static)
    return jax.tree.map(lambda x: x[None], result), report


def estimate(
    kernel: Kernel, problem: Problem, start: Numbers, *arguments: Any, key: Array, paths: int
) -> Any:
    """`simulate`, for a kernel whose last argument is the number of paths in each lane."""
    paths = as_count(paths, "paths")
    if paths < 2:
        raise ValueError("paths must be at least 2, to give a standard error")
    lanes = lanes_for(paths)
    # Passed as numbers, so that a new number of paths does not recompile.
    shares = tuple(jnp.asarray(part, jnp.int32) for part in divmod(paths, lanes))
    return simulate(
        _with_quotas, problem, start, shares, *arguments, key=key, width=lanes, estimator=kernel, lanes=lanes
    )


def _with_quotas(
    problem: Problem,
    start: Array,
    key: Array,
    shares: tuple[Array, Array],
    *arguments: Any,
    estimator: Kernel,
    lanes: int,
) -> tuple[Any, Faults]:
    each, extra = shares
    # An invalid model is reported by the caller, and must not keep its paths running first.
    valid = ~faults.any_of(faults.merge(problem.faults(), problem.process.start_faults(start)))
    quotas = jnp.where(valid, each + (jnp.arange(lanes, dtype=jnp.int32) < extra), 0)
    return estimator(problem, start, key, *arguments, quotas)
