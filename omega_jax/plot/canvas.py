"""The look that the figures share. matplotlib is imported only when one is drawn."""

from typing import Any


def prepared(axes: Any, **labels: Any) -> Any:
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.subplots(figsize=(5.5, 3.8), layout="constrained")[1]
    axes.spines[["top", "right"]].set_visible(False)
    axes.set(**labels)
    return axes


def with_legend(axes: Any, **options: Any) -> Any:
    axes.legend(frameon=False, **options)
    return axes
