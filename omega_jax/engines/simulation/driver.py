"""Dealing the paths of a simulation out over models, devices and rounds."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AbstractMesh, Mesh

from ...model.component import Domain
from ...model.features import JUMPS, LOCAL_STOPS, PAYMENTS, Feature
from ...model.growth import lacks_moments
from ...model.payments import barrier_faults
from ...model.problem import Problem
from ...numerics import faults, placement
from ...numerics.arrays import Numbers, as_count, as_float, is_traced, without_derivatives
from ...numerics.batching import batch_shape
from ...numerics.faults import Faults
from ...numerics.placement import AnyMesh
from ...numerics.source import keys_for
from ..base import AbstractEngine, maximum_with_jumps
from ..run import Kernel, run
from .brownian import is_bridged
from .derivatives import INSTEAD, Estimator, sums_of
from .estimate import Estimate, Totals, pooled
from .lanes import GROUPS, Share, lanes_for, most_lanes
from .simulator import rate_envelope
from .strata import has_wide_tail

STEP = 0.05
_MOST_PATHS = 10**11
# Fewer paths than this say too little of their error to stop on.
_FIRST_ROUND = 1 << 14
_UPDATES = 100
# With no moment of this order, a sample is too often without the paths that make its spread.
_LEAST_MOMENT = 1.75
_NO_MEAN = (
    "the mean is infinite: far out, a penalty or cost grows faster than it gets rarer to go there. "
    "Cap it with jnp.minimum, or give a positive discount that outweighs it"
)
_RISES = (
    "a simulation needs an intensity that stays bounded as the surplus rises. "
    "Cap it with jnp.minimum, give Killing a ceiling, or use the deterministic function of the same name"
)
_ENDLESS_COVER = "a simulation of a treaty with annual terms needs a horizon, or a positive discount"
_WATCHES = "target_stderr and progress watch the result, so they cannot be used under jit or grad"


class Simulation(AbstractEngine):
    """Monte Carlo, for the questions of `mc`."""

    knows: ClassVar[Feature] = (
        JUMPS
        | LOCAL_STOPS
        | PAYMENTS
        | Feature.DIFFUSION
        | Feature.DENSITY
        | Feature.ATOMS
        | Feature.MIXED_SIZES
        | Feature.ANNUAL_TERMS
        | Feature.RUNNING_MAXIMUM
        | Feature.HORIZON
    )

    def limitation(self, problem: Problem) -> str | None:
        return maximum_with_jumps(problem)


def input_faults(problem: Problem, starts: Array, step: Array, horizon: Array) -> Faults:
    """A kernel runs no path if any of these is set, since that might never end."""
    process = problem.process
    report = faults.merge(
        problem.faults(),
        faults.reduce(process.start_faults(starts)),
        faults.bad_input(~((step > 0) & (step <= 1)), "step must be above 0 and at most 1"),
        faults.bad_input(~(horizon >= 0), "horizon must be at least 0"),
    )
    if problem.laplace.discount is not None:
        report |= Domain.NON_NEGATIVE.check(problem.laplace.discount, "discount")
    if problem.barrier is not None:
        report |= barrier_faults(problem, problem.barrier)
    if problem.has_jumps:
        message = "to simulate a volatility of 0, leave it out of CompoundPoisson, and to add one, build a new process"
        report |= faults.bad_input((process.volatility > 0) != process.has_noise, message)
    if Feature.ANNUAL_TERMS in problem.features():
        report |= faults.bad_input((horizon == jnp.inf) & ~(problem.discount_rate > 0), _ENDLESS_COVER)
    if Feature.INTENSITY in problem.features():
        report |= faults.undefined(
            rate_envelope(*jax.lax.stop_gradient((problem, starts.ravel()[0])))[1], _RISES
        )
    return report


def _mesh_for(devices: Sequence[Any] | None, users: AbstractMesh | None) -> AnyMesh | None:
    if devices is None:
        if users is not None:
            # Inside a user's own shard_map the work is already spread.
            return None if users.manual_axes or users.size == 1 else users
        devices = jax.devices(placement.platform())
        if len(devices) == 1:
            return None
    if (
        not isinstance(devices, Sequence)
        or not devices
        or not all(isinstance(d, jax.Device) for d in devices)
    ):
        raise TypeError(f"devices must be a list of JAX devices, such as jax.devices()[:1], not {devices!r}")
    if len(set(devices)) < len(devices) or len({device.platform for device in devices}) > 1:
        raise ValueError(f"devices must be different ones of one platform, not {devices!r}")
    if users is not None:
        raise ValueError("under jax.set_mesh or shard_map a simulation runs on that mesh: leave devices out")
    return Mesh(np.array(devices), ("omega_jax",))


class Layout(NamedTuple):
    """A large batch is split among the devices. A small one has the paths of each model split into `shards`."""

    mesh: AnyMesh | None
    """None where the work stays wherever JAX puts it."""
    shape: tuple[int, ...]
    shards: int

    @property
    def most_lanes(self) -> int:
        with placement.compiling_for(self.mesh):
            return most_lanes()

    @staticmethod
    def of(devices: Sequence[Any] | None, arguments: Any) -> "Layout":
        mesh = _mesh_for(devices, placement.users_mesh(arguments))
        shape = batch_shape(arguments)
        size = math.prod(shape)
        count = 1 if mesh is None else mesh.size
        return Layout(mesh, shape, 1 if size % count == 0 or size >= 8 * count else count)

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
        Simulation().require(problem)
        shard = np.arange(self.shards, dtype=np.int32).reshape(-1, *[1] * len(self.shape))
        keys = keys_for(key, self.shape)
        chunk = max(1, self.most_lanes // width)
        options = {"one_start": True, "chunk": chunk, "mesh": self.mesh, "inner": kernel}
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
    paths = as_count(paths, "paths")
    start = as_float(start, "start")
    if not 2 <= paths <= _MOST_PATHS:
        raise ValueError(f"paths must be at least 2, to give a standard error, and at most {_MOST_PATHS:.0e}")
    settings = without_derivatives(
        (as_float(horizon, "horizon"), as_float(step, "step")),
        f"a simulation cannot be differentiated in its horizon or its step. {INSTEAD}",
    )
    layout = Layout.of(devices, (problem, start, settings))
    target = None if target_stderr is None else _as_target(target_stderr, layout.shape)
    lanes = min(layout.most_lanes, lanes_for(paths // layout.shards))
    is_brief = lanes * math.prod(layout.shape) < layout.most_lanes

    is_chance = problem.final.at_stop == 1 and problem.final.penalty is None
    pool = functools.partial(pooled, is_chance, is_chance and not has_wide_tail(problem))

    def tally(first: int, last: int) -> Totals:
        span = tuple(np.int32(x) for x in (first // GROUPS, *divmod(last, GROUPS)))
        static = {"estimator": estimator, "shards": layout.shards, "lanes": lanes, "is_brief": is_brief}
        shards = layout.run(_tally, problem, start, span, *settings, key=key, width=lanes, **static)
        return jax.tree.map(lambda x: x.sum(axis=0), shards)

    if target is None and not progress:
        return pool(tally(0, paths))
    from tqdm.auto import tqdm

    total = Totals(*[0.0] * 4)  # pyright: ignore[reportArgumentType]
    done = 0
    with tqdm(total=paths, unit=" paths", unit_scale=True, disable=not progress, leave=False) as bar:
        for end, may_stop in _rounds(paths):
            total = jax.block_until_ready(jax.tree.map(lambda x, more: more + x, total, tally(done, end)))
            if is_traced(total):
                raise TypeError(_WATCHES)
            bar.update(end - done)
            done = end
            if may_stop and target is not None and (pool(total).stderr <= target).all():
                break
    return pool(total)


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
    end = _FIRST_ROUND
    longest = max(_FIRST_ROUND, 1 << (paths // _UPDATES).bit_length())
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
) -> tuple[Totals, Faults]:
    share = Share(key, *span, shard, shards, lanes)
    invalid = input_faults(problem, start, step, horizon)
    stopped = problem.is_stopped_at(start[None])[0]
    no_mean, is_heavy = _lacks_moments(problem, start, horizon) & ~stopped
    invalid |= faults.undefined(no_mean, _NO_MEAN)
    sums, report = sums_of(estimator, (problem, start), (horizon, step, share.unless(faults.any_of(invalid))))
    spoilt = faults.inaccurate(
        ~jnp.isfinite(sums).all(), "a penalty or cost was NaN or infinite on a simulated path"
    )
    counts = share.counts()
    regular = stopped | (horizon == 0) | _is_regular(problem, horizon, share)
    report = faults.merge(report, invalid, faults.only_where(~faults.any_of(report), spoilt))
    return Totals(sums, counts, counts * regular, counts * is_heavy), report


def _lacks_moments(problem: Problem, start: Array, horizon: Array) -> Array:
    """Whether the payments have no mean, and whether their spread says nothing.

    A horizon leaves them any growth that a high discount would outweigh: up to exp(700) for the mean.
    """
    if problem.laplace.discount is None:
        return jnp.zeros(2, bool)

    def lacks(e_folds: Array) -> Array:
        discount = problem.laplace.discount + jnp.where(horizon > 0, e_folds / horizon, 0.0)
        return lacks_moments(problem.replace(discount=discount), start, (1.0, _LEAST_MOMENT))

    return jnp.diagonal(jax.vmap(lacks)(jnp.array([700.0, 10.0])))


def _is_regular(problem: Problem, horizon: Array, share: Share) -> Array | bool:
    """Whether this probability is known, or its estimator is smooth and bounded and has a path in each group."""
    if problem.laplace.discount is not None:
        return False
    if problem.stop.has_rate:
        return (problem.stop.baseline_rate() > 0) & (horizon == jnp.inf)
    return is_bridged(problem) and share.last > 0
