"""The likelihood of a panel: Σ log p(next report, no failure | report) + Σ log P(ending | last report).

p is the transition density of the killed process. An ending is a failure, at a known time or within a period, or else
survival for as long as the firm was watched. Brownian motion has tables of its own, in `brownian`.
"""

import functools
import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from ....model.features import JUMPS, Feature
from ....model.hidden_jumps import refusing_unseen_jumps
from ....model.panel import Panel, endings_of
from ....model.problem import Problem
from ....model.processes.base import AbstractGenerator
from ....model.stops.base import AbstractKilling
from ....model.stops.local import AbstractLocalStop
from ....numerics import faults
from ....numerics.faults import Faults
from ..base import (
    FAILURES,
    AbstractLikelihood,
    AbstractReports,
    DataSummary,
    Model,
    fingerprint_of,
    in_words,
    is_failure,
    name_of,
)
from . import brownian, diffusion, guess
from .brownian import SMALLEST_SURVIVAL, Failure
from .chunks import sum_chunks
from .observations import Endings, Moves, Observations, observe
from .resolvent import tabulate

_LOST = (
    "the likelihood is not accurate at these parameters: they make some survival or failure in the data all "
    "but impossible, or the drift is above about 6 volatilities in a period"
)
_COARSE = (
    "the likelihood is not accurate at these parameters: omega or a coefficient changes too much within one move, "
    "or the reports span too many moves. Declare any jump with with_breaks, or fit Brownian, which has a formula"
)
NO_MOVES = (
    "Each firm reports once, so no move is seen, and every estimate rests on the failures alone. "
    "Fix the drift and the volatility if you know them."
)
# The mean gap to a grid twice as coarse, which errs about eight times as much.
_TOLERANCE = 5e-3
_CACHE: weakref.WeakKeyDictionary[Panel, "PanelLikelihood"] = weakref.WeakKeyDictionary()


def require_suitable(panel: Panel, process: AbstractGenerator, stop: AbstractKilling) -> None:
    """Refuse a model that cannot have given the panel."""
    if not is_failure(stop):
        raise NotImplementedError(f"a Panel has no likelihood for {name_of(stop)}. It has one for {FAILURES}")
    if not process.features() & (Feature.DIFFUSION | Feature.NOISE):
        raise NotImplementedError(
            "a Panel has no likelihood for CompoundPoisson with no Brownian part. "
            "It has one if you give a volatility, and dated losses are fitted as Claims"
        )
    if unknown := process.features() & ~(Feature.DIFFUSION | Feature.DENSITY | JUMPS):
        raise NotImplementedError(
            f"a Panel has no likelihood with {' or '.join(unknown.in_words())}. It has one for sizes with a density"
        )
    bottom, top = process.state_space
    if (outside := ~((bottom < panel.surplus) & (panel.surplus < top))).any():
        row = np.argmax(outside)
        raise ValueError(
            f"firm {panel.firm[row]} reports a surplus of {panel.surplus[row]:g} at time {panel.time[row]:g}, "
            f"outside the state space ({bottom:g}, {top:g}) of {type(process).__name__}"
        )


def below_the_bound(lowest: float, model: Model) -> str | None:
    bound = float(model.for_engines().stop.bounds()[0])
    if lowest > bound:
        return None
    return (
        f"a firm reports a surplus of {lowest:g}, but the model stops every firm at {bound:g}. "
        "Lower that level, or use Bankruptcy with no floor"
    )


def likelihood_of(panel: Panel, process: AbstractGenerator, stop: AbstractKilling) -> "PanelLikelihood":
    require_suitable(panel, process, stop)
    if panel not in _CACHE:
        with jax.ensure_compile_time_eval():
            _CACHE[panel] = PanelLikelihood(observe(panel, guess.typical_move(panel)[1]))
    return _CACHE[panel]


def summary_of(panel: Panel, process: Any, stop: AbstractLocalStop) -> DataSummary:
    _, volatility, gap = guess.typical_move(panel)
    columns = panel.is_last, panel.time, panel.surplus, panel.bankrupt, panel.failure_time
    return DataSummary(
        in_words(panel),
        fingerprint_of(panel.period, *columns),
        len(panel),
        volatility * gap**0.5,
        gap,
        guess.from_data(panel, *Model(process, stop).for_engines()[:2]),
        notes=_doubts_of_period(panel, gap) + (NO_MOVES,) * bool(panel.is_last.all()),
    )


def _doubts_of_period(panel: Panel, gap: float) -> tuple[str, ...]:
    """`bankrupt` most often means before the next report, whatever the period was left at."""
    survived, failed_by, when = endings_of(panel)
    failed = np.isfinite(failed_by) & np.isnan(when)
    reports = np.diff(np.flatnonzero(panel.is_last), prepend=-1)
    waits = survived[failed & (reports > 1)]
    if failed.any() and gap > 1.5 * panel.period:
        sign = "a failure later in a gap cannot have been recorded, and the rates may be far off"
    elif len(waits) >= 5 and np.mean(waits > panel.period / 4) > 0.9:
        sign = (
            f"firms are taken to live on for {np.median(waits):.3g} after their last report before they fail"
        )
    else:
        return ()
    return (
        f"Reports are usually {gap:.3g} apart, but bankrupt looks {panel.period:.3g} ahead, so {sign}. "
        f"If bankrupt means before the next report, set the period option to {gap:.6g}.",
    )


class PanelLikelihood(AbstractReports):
    data: Observations

    def log_likelihood(self, model: Model) -> tuple[Array, Faults]:
        process, stop, _ = model.for_engines()
        data = self.data
        shared, report = self._tables(model)
        if brownian.suits(process, stop):
            matter = (
                brownian.near_red(process, stop, data.moves),
                brownian.within_reach(process, stop, data.endings),
            )
        else:
            matter = data.moves.counts.any(axis=1), data.endings.counts.any(axis=1)
        moves, lost = sum_chunks(_of_moves, shared, data.moves, matter[0])
        endings, doubtful = sum_chunks(_of_endings, shared, data.endings, matter[1])
        total = moves + endings + sum(part.sum() for part in self._plain_terms(model))
        total = refusing_unseen_jumps(Problem(process, stop), total)
        return total, faults.merge(report, faults.inaccurate(lost | doubtful | jnp.isnan(total), _LOST))

    def terms(self, model: Model) -> Array:
        rows = jnp.concatenate([part.ravel() for part in self._rows(model)[0]])
        clusters = jnp.concatenate([self.data.moves.cluster.ravel(), self.data.endings.cluster.ravel()])
        return jax.ops.segment_sum(rows, clusters, 2 * len(rows))

    def by_report(self, model: Model) -> tuple[Array, Faults]:
        rows, report = self._rows(model)
        reports = jnp.append(self.data.moves.report, self.data.endings.report)
        return jax.ops.segment_sum(jnp.append(rows[0], rows[1]), reports, 2 * len(reports)), report

    def shifted(self, shift: Array, baseline_ratio: Array) -> "PanelLikelihood":
        """The covariates hold until the next report, so both ends of a move have the shift of the first."""
        moves = self.data.moves
        endings = self.data.endings
        moves = moves._replace(
            before=moves.before + shift[moves.report],
            after=moves.after + shift[moves.report],
            baseline_ratio=baseline_ratio[moves.report],
        )
        endings = endings._replace(
            surplus=endings.surplus + shift[endings.report], baseline_ratio=baseline_ratio[endings.report]
        )
        points = jnp.concatenate([x.ravel() for x in (moves.before, moves.after, endings.surplus)])
        ends = jax.lax.stop_gradient(jnp.stack([points.min(), points.max()]))
        return PanelLikelihood(self.data._replace(moves=moves, endings=endings, ends=ends))

    def doubts(self, model: Model) -> Faults:
        if brownian.suits(*model.for_engines()[:2]):
            return {}
        fine = self._rows(model)[0]
        rough = self._rows(model, rough=True)[0]
        gap = sum(jnp.where(a == b, 0.0, jnp.abs(a - b)).sum() for a, b in zip(fine, rough))
        return faults.inaccurate(
            ~(gap <= _TOLERANCE * (self.data.moves.counts.sum() + self.data.endings.counts.sum() + 10)),
            _COARSE,
        )

    def _tables(self, model: Model, *, rough: bool = False) -> tuple[Any, Faults]:
        """What the terms of all rows share."""
        process, stop, _ = model.for_engines()
        data = self.data
        if not brownian.suits(process, stop):
            tables, report = diffusion.tabulate(process, stop, data, rough=rough)
        elif stop.has_rate:
            each = jax.vmap(lambda scale, drifts: tabulate(process, stop, scale, drifts, data.ends[0]))
            tables, report = each(data.scales, data.drifts)
        else:
            tables = None
            report = {}
        return (process, stop, tables, data._replace(moves=None, endings=None)), faults.reduce(report)

    def _rows(self, model: Model, *, rough: bool = False) -> tuple[list[Array], Faults]:
        """The terms of the moves, and those of the endings."""
        shared, report = self._tables(model, rough=rough)
        data = self.data
        rows = []
        for terms, chunks, plain in zip((_of_moves, _of_endings), data[:2], self._plain_terms(model)):
            values, is_lost = jax.lax.map(jax.checkpoint(functools.partial(terms, shared)), chunks)
            rows.append(values + plain)
            report = faults.merge(report, faults.inaccurate(is_lost.any(), _LOST))
        return rows, report

    def _plain_terms(self, model: Model) -> tuple[Array, Array]:
        """For moves and for endings, what needs no table: the baseline's share of survival, and a Gaussian density."""
        process, stop, _ = model.for_engines()
        moves = self.data.moves
        endings = self.data.endings
        baseline = stop.baseline_rate()
        of_moves = -baseline * moves.baseline_ratio * moves.gap
        if brownian.suits(process, stop):
            spread = process.volatility * jnp.sqrt(moves.gap)
            of_moves += norm.logpdf(moves.after - moves.before, process.drift * moves.gap, spread)
        alive = jnp.where(
            endings.failed & ~endings.exact,
            jnp.where(endings.waited, endings.time[..., -1], 0.0),
            endings.time[..., 0],
        )
        of_endings = -baseline * endings.baseline_ratio * alive
        return jnp.where(moves.counts, of_moves, 0.0), jnp.where(endings.counts, of_endings, 0.0)

    def _with(self, change: Any) -> "PanelLikelihood":
        return PanelLikelihood(
            self.data._replace(moves=change(self.data.moves), endings=change(self.data.endings))
        )

    def of_clusters(self, kept: np.ndarray) -> "PanelLikelihood":
        """Some of the firms, in arrays of the same shapes, so that nothing recompiles."""
        return self._with(lambda rows: rows._replace(counts=rows.counts & jnp.asarray(kept)[rows.cluster]))

    def sample(self, key: Array, fraction: float) -> "PanelLikelihood":
        def some(rows: Any) -> Any:
            size = rows.counts.size
            count = int(np.ceil(fraction * size))
            keys = jax.random.split(jax.random.fold_in(key, len(rows)))
            index = jax.random.randint(keys[0], (1, count), 0, size)
            rows = jax.tree.map(lambda x: x.reshape(size, *x.shape[2:])[index], rows)
            return rows._replace(
                counts=rows.counts & jax.random.bernoulli(keys[1], fraction * size / count, (1, count))
            )

        return self._with(some)

    def padded(self, others: list[AbstractLikelihood]) -> "PanelLikelihood":
        def grown(rows: Any) -> Any:
            peers = (other.data for other in others if isinstance(other, PanelLikelihood))
            chunks = np.arange(
                max(len((data.moves if isinstance(rows, Moves) else data.endings).counts) for data in peers)
            )
            copies = jax.tree.map(lambda x: np.asarray(x)[np.minimum(chunks, len(x) - 1)], rows)
            return copies._replace(counts=copies.counts & (chunks < len(rows.counts))[:, None])

        return self._with(grown)

    def why_impossible(self, model: Model) -> str | None:
        return below_the_bound(float(self.data.ends[0]), model)


def _of_moves(shared: Any, moves: Moves) -> tuple[Array, Array]:
    process, stop, tables, data = shared
    if brownian.suits(process, stop):
        return brownian.bridges((process, stop, tables), moves)
    return jnp.where(
        moves.counts, diffusion.moves_of(process.between_jumps(), stop, tables, data, moves), 0.0
    ), jnp.asarray(False)


def _of_endings(shared: Any, endings: Endings) -> tuple[Array, Array]:
    process, stop, tables, data = shared
    if brownian.suits(process, stop):
        return _ending_terms(stop, brownian.failure((process, stop, tables), endings), endings)
    return _ending_terms(stop, diffusion.failure_of(process.between_jumps(), tables, data, endings), endings)


def _ending_terms(stop: AbstractLocalStop, chance: Failure, endings: Endings) -> tuple[Array, Array]:
    """The terms for what followed the last reports, less the baseline's share of known survival."""
    baseline = stop.baseline_rate() * endings.baseline_ratio
    alive = 1 - jnp.exp(chance.by[:, 0])
    hopeless = endings.surplus <= stop.bounds()[0]
    survival = jnp.where(hopeless, -jnp.inf, jnp.log(jnp.maximum(alive, SMALLEST_SURVIVAL)))

    earlier = jnp.where(endings.waited, jnp.exp(chance.by[:, -1] - chance.by[:, 0]), 0.0)
    own = jnp.where(
        endings.exact, chance.at[:, 0], chance.by[:, 0] + jnp.log(jnp.maximum(1 - earlier, 1e-300))
    )
    window = endings.time[:, 0] - jnp.where(endings.waited, endings.time[:, -1], 0.0)
    by_baseline = jnp.where(endings.exact, baseline, -jnp.expm1(-baseline * window)) * jnp.maximum(alive, 0.0)
    # The first chance may underflow, and the second may be 0.
    shift = jax.lax.stop_gradient(jnp.maximum(own, jnp.log(by_baseline)))
    failure = shift + jnp.log(jnp.exp(own - shift) + by_baseline * jnp.exp(jnp.minimum(-shift, 700.0)))

    terms = jnp.where(endings.failed, failure, survival)
    size = jnp.exp(terms) * jnp.where(endings.exact, endings.time[:, 0], 1.0)
    # A failure after a known wait is a difference of two chances, which rounding may have eaten.
    error = chance.error.max(axis=1) + jnp.where(endings.waited, 1e-15 * jnp.exp(chance.by[:, 0]), 0.0)
    doubtful = (error > 1e-4 * size) | (~endings.failed & (alive < SMALLEST_SURVIVAL))
    return jnp.where(endings.counts, terms, 0.0), (endings.counts & ~hopeless & doubtful).any()
