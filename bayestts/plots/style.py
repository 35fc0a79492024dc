"""What all figures share: panels, line styles that survive grey print, and literal text."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import DataError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette for the colour-blind, without its faint yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9")
DASHES: tuple[Any, ...] = ("-", "--", "-.", ":", (0, (7, 1.5, 1, 1.5, 1, 1.5)), (0, (9, 3)))
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
HATCHES = ("", "//", "..", "\\\\", "xx", "--")
MAX_PANELS = 120


def text(label: Any) -> str:
    """A user's label, safe from matplotlib's mathematics and its hiding of ``_names``."""
    shown = f"{label:g}" if isinstance(label, (float, np.floating)) else str(label)
    return (" " if shown.startswith("_") else "") + shown.replace("$", r"\$")


def line(index: int) -> dict[str, Any]:
    """The style of the ``index``-th line: colour and dashes both change."""
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": DASHES[index % len(DASHES)]}


def panels(
    rows: int,
    columns: int,
    *,
    ax: Any = None,
    size: tuple[float, float] = (4.2, 3.3),
    **options: Any,
) -> tuple["Figure", np.ndarray]:
    """A figure and its axes as a (rows, columns) array: new ones, or those given in ``ax``.

    ``size`` is that of one panel, in inches; ``options`` go to ``pyplot.subplots``.
    """
    if ax is not None:
        from matplotlib.axes import Axes

        given = np.asarray(ax, dtype=object)
        if not all(isinstance(x, Axes) for x in given.flat):
            raise DataError(f"ax must be a matplotlib Axes or several, not {type(ax).__name__}.")
        if given.size != rows * columns:
            raise DataError(f"This figure needs {rows * columns} axes, but ax has {given.size}.")
        return given.flat[0].figure, given.reshape(rows, columns)
    if rows * columns > MAX_PANELS:
        raise DataError(
            f"This figure would have {rows * columns} panels; the limit is {MAX_PANELS}. "
            "Select fewer causes, groups or terms."
        )
    import matplotlib.pyplot as plt

    return plt.subplots(
        rows,
        columns,
        figsize=(size[0] * columns + 0.8, size[1] * rows + 0.3),
        squeeze=False,
        layout="constrained",
        **options,
    )


def wrapped(count: int, *, ax: Any = None, **options: Any) -> tuple["Figure", Iterator["Axes"]]:
    """``count`` panels in rows of up to four."""
    rows = 1 if ax is not None else -(-count // 4)
    figure, axes = panels(rows, -(-count // rows), ax=ax, **options)
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, iter(axes.flat[:count])


def band(ax: "Axes", x: Any, result: Any, index: int = 0, label: str | None = None) -> None:
    """Draw a result's ``estimate`` as a line, with its interval as a band."""
    style = line(index)
    ax.fill_between(x, result["lower"], result["upper"], color=style["color"], alpha=0.17, lw=0)
    ax.plot(x, result["estimate"], label=label, **style)
