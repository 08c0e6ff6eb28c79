"""Which transition matrices a panel needs, for a diffusion that has no formula."""

import dataclasses

import jax
import numpy as np

HALVINGS = 7
"""The first step is the shortest gap, halved this often."""
MOST_NODES = 768
MOVE_TIMES = 4
ENDING_TIMES = 6
"""How many times an interpolation takes. That of a failure is differentiated, for its density."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Schedule:
    """Levels 0, 2, 3, 4, 5, 6, ... stand for 1, 2, 3, 4, 6, 8, ... first steps."""

    nodes: int
    move_levels: tuple[int, ...]
    ending_levels: tuple[int, ...]
    is_exact: bool
    """Whether every time is that of a level. Otherwise each is interpolated."""

    @staticmethod
    def multiple(level: int) -> float:
        return 2.0 ** (level // 2) * (1.5 if level % 2 else 1.0)

    @property
    def doublings(self) -> int:
        return (max(self.move_levels + self.ending_levels) + 1) // 2

    @staticmethod
    def of(gaps: np.ndarray, waits: np.ndarray, span: float, needs_density: bool) -> "Schedule":
        """`gaps` and `waits` are in shortest gaps, and `span` is what to cover, in standard deviations of one."""
        levels = np.arange(2, 120)
        times = np.array([Schedule.multiple(level) for level in levels.tolist()]) / 2**HALVINGS
        nearest = [np.abs(np.log(times[:, None] / np.unique(x.round(9))[None])) for x in (gaps, waits)]
        nodes = int(np.clip(64 * np.ceil(6 * span / 64), 256, MOST_NODES))
        if not needs_density and all((misfit.min(axis=0) < 1e-8).all() for misfit in nearest):
            moves, endings = (tuple(np.unique(levels[misfit.argmin(axis=0)]).tolist()) for misfit in nearest)
            return Schedule(nodes, moves, endings, is_exact=True)

        def around(values: np.ndarray, count: int) -> tuple[int, ...]:
            first = max(int(np.searchsorted(times, values.min() * (1 + 1e-9))) - count // 2, 0)
            last = max(int(np.searchsorted(times, values.max() * (1 - 1e-9))) + count // 2, first + count)
            return tuple(levels[first:last].tolist())

        return Schedule(nodes, around(gaps, MOVE_TIMES), around(waits, ENDING_TIMES), is_exact=False)
