"""Dealing the paths of a simulation out over models, devices and rounds."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.component import Domain
from ..model.payments import barrier_faults
from ..model.problem import Problem
from ..model.run import Kernel, run
from ..numerics import faults
from ..numerics.arrays import Numbers, as_count, as_float, is_traced, without_derivatives
from ..numerics.batching import Devices, batch_shape
from ..numerics.faults import Faults
from ..numerics.source import keys_for
from .derivatives import INSTEAD, Estimator, sums_of
from .estimate import Estimate, pooled
from .lanes import GROUPS, Share, lanes_for, most_lanes

STEP = 0.05
_MOST_PATHS = 10**11
# Fewer paths than this say too little of their error to stop on.
_FIRST_ROUND = 1 << 14
_UPDATES = 100
_WATCHES = "target_stderr and progress watch the result, so they cannot be used under jit or grad"


def input_faults(problem: Problem, starts: Array, step: Array, horizon: Array) -> Faults:
    """A kernel runs no path if any of these is set, since that might never end."""
    process = problem.process
    report = faults.merge(
        problem.faults(),
        faults.reduce(process.start_faults(starts)),
        faults.bad_input(~((step > 0) & (step <= 1)), "step must be above 0 and at most 1"),
        faults.bad_input(~(horizon >= 0), "horizon must be at least 0"),
    )
    if problem.discount is not None:
        report |= Domain.NON_NEGATIVE.check(problem.discount, "discount")
    if problem.barrier is not None:
        report |= barrier_faults(problem, problem.barrier)
    if problem.has_jumps:
        message = "to simulate a volatility of 0, leave it out of CompoundPoisson, and to add one, build a new process"
        report |= faults.bad_input((process.volatility > 0) != process.has_noise, message)
    return report


class Layout(NamedTuple):
    """A large batch is split among the devices. A small one has the paths of each model split into `shards`."""

    devices: Devices
    shape: tuple[int, ...]
    shards: int

    @staticmethod
    def of(devices: Sequence[Any] | None, arguments: Any) -> "Layout":
        if devices is None:
            # Inside a user's own shard_map the work is already spread.
            devices = jax.devices()[: 1 if jax.sharding.get_abstract_mesh().manual_axes else None]
        if (
            not isinstance(devices, Sequence)
            or not devices
            or not all(isinstance(d, jax.Device) for d in devices)
        ):
            raise TypeError(
                f"devices must be a list of JAX devices, such as jax.devices()[:1], not {devices!r}"
            )
        shape, count = batch_shape(arguments), len(devices)
        size = math.prod(shape)
        return Layout(tuple(devices), shape, 1 if size % count == 0 or size >= 8 * count else count)

    def run(
        self,
        kernel: Kernel,
        problem: Problem,
        start: Array,
        *arguments: Any,
        key: Array,
        width: int,
        **static: Any,
    ) -> Any:
        """`kernel(problem, start, key, shard, *arguments, **static)`, by shard and by element of the batch."""
        shard = np.arange(self.shards, dtype=np.int32).reshape(-1, *[1] * len(self.shape))
        keys, chunk = keys_for(key, self.shape), max(1, most_lanes() // width)
        options = {"one_start": True, "chunk": chunk, "devices": self.devices, "inner": kernel}
        return run(_for_one_start, problem, start, keys, shard, *arguments, **options, **static)


def _for_one_start(
    problem: Problem, starts: Array, *arguments: Any, inner: Kernel, **static: Any
) -> tuple[Any, Faults]:
    result, report = inner(problem, starts[0], *arguments, **static)
    return jax.tree.map(lambda x: x[None], result), report


def average(
    estimator: Estimator,
    problem: Problem,
    start: Numbers,
    horizon: Numbers,
    step: Numbers,
    key: Array,
    paths: int,
    target_stderr: Numbers | None,
    progress: bool,
    devices: Sequence[Any] | None,
) -> Estimate:
    """The mean over the paths, where `estimator(problem, start, horizon, step, share)` sums a share of them."""
    paths, start = as_count(paths, "paths"), as_float(start, "start")
    if not 2 <= paths <= _MOST_PATHS:
        raise ValueError(f"paths must be at least 2, to give a standard error, and at most {_MOST_PATHS:.0e}")
    settings = without_derivatives(
        (as_float(horizon, "horizon"), as_float(step, "step")),
        f"a simulation cannot be differentiated in its horizon or its step. {INSTEAD}",
    )
    layout = Layout.of(devices, (problem, start, settings))
    target = None if target_stderr is None else _as_target(target_stderr, layout.shape)
    lanes = lanes_for(paths // layout.shards)

    is_chance = problem.at_stop == 1 and problem.penalty is None

    def tally(first: int, last: int) -> Array:
        span = tuple(np.int32(x) for x in (first // GROUPS, *divmod(last, GROUPS)))
        static = {"estimator": estimator, "shards": layout.shards, "lanes": lanes}
        return layout.run(_tally, problem, start, span, *settings, key=key, width=lanes, **static).sum(axis=0)

    if target is None and not progress:
        return pooled(*jnp.moveaxis(tally(0, paths), -2, 0), is_chance)
    from tqdm.auto import tqdm

    total, done = 0.0, 0
    with tqdm(total=paths, unit=" paths", unit_scale=True, disable=not progress, leave=False) as bar:
        for end, may_stop in _rounds(paths):
            total = jax.block_until_ready(total + tally(done, end))
            if is_traced(total):
                raise TypeError(_WATCHES)
            bar.update(end - done)
            done = end
            if may_stop and target is not None:
                value, stderr = pooled(*jnp.moveaxis(total, -2, 0), is_chance)
                # A result of 0 ± 0 means only that no path has been paid yet.
                if ((stderr <= target) & ((value != 0) | is_chance)).all():
                    break
    return pooled(*jnp.moveaxis(total, -2, 0), is_chance)


def _as_target(target_stderr: Numbers, shape: tuple[int, ...]) -> np.ndarray:
    if is_traced(target_stderr):
        raise TypeError(_WATCHES)
    with jax.ensure_compile_time_eval():
        target = np.asarray(as_float(target_stderr, "target_stderr"))
    if not (target > 0).all() or np.broadcast_shapes(target.shape, shape) != shape:
        raise ValueError(
            f"target_stderr must be positive, for all estimates or for each, not {target_stderr!r}"
        )
    return target


def _rounds(paths: int) -> Iterator[tuple[int, bool]]:
    """The count of paths after each round, and whether that is a power of two, at which the lattices are complete."""
    end, longest = _FIRST_ROUND, max(_FIRST_ROUND, 1 << (paths // _UPDATES).bit_length())
    while end < paths:
        yield end, end.bit_count() == 1
        end += min(end, longest)
    yield paths, False


def _tally(
    problem: Problem,
    start: Array,
    key: Array,
    shard: Array,
    span: tuple[Array, Array, Array],
    horizon: Array,
    step: Array,
    *,
    estimator: Estimator,
    shards: int,
    lanes: int,
) -> tuple[Array, Faults]:
    """The sum and the number of paths in each group."""
    share = Share(key, *span, shard, shards, lanes)
    invalid = input_faults(problem, start, step, horizon)
    sums, report = sums_of(estimator, (problem, start), (horizon, step, share.unless(faults.any_of(invalid))))
    spoilt = faults.inaccurate(
        ~jnp.isfinite(sums).all(), "a penalty or cost was NaN or infinite on a simulated path"
    )
    return jnp.stack([sums, share.counts()]), faults.merge(
        report, invalid, faults.only_where(~faults.any_of(report), spoilt)
    )
