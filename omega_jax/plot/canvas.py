"""The look that the figures share. matplotlib is imported only when one is drawn."""

from typing import Any

import numpy as np


def prepared(axes: Any, **labels: Any) -> Any:
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.subplots(figsize=(5.5, 3.8), layout="constrained")[1]
    axes.spines[["top", "right"]].set_visible(False)
    axes.set(**labels)
    return axes


def grid_of(figure: Any, count: int, rows: int) -> list[Any]:
    """That many axes on a figure, which is made large enough for them."""
    columns = min(-(-count // rows), 4)
    rows = -(-count // columns)
    figure.set_size_inches(min(5, 15 / columns) * columns, (3.8 if columns < 4 else 3.0) * rows)
    return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def panels(axes: Any, count: int, *, rows: int = 1) -> list[Any]:
    if axes is None:
        from matplotlib import pyplot

        return grid_of(pyplot.figure(layout="constrained"), count, rows)
    if len(given := list(np.ravel(axes))) < count:
        raise ValueError(f"this figure needs {count} axes, not {len(given)}")
    return given[:count]


def with_legend(axes: Any, **options: Any) -> Any:
    axes.legend(frameon=False, **options)
    return axes
