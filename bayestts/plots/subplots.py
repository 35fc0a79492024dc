"""Panels by cause and group, their legend, and their scales."""

import math
from collections.abc import Hashable, Iterator, Sequence
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._errors import DataError
from . import labels, style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure
    from matplotlib.ticker import Locator

# Positive values that span more than this factor are drawn on a log scale by default.
WIDE_SPAN = 30
MAX_PANELS = 120


class Part(NamedTuple):
    """One combination of positions along some dimensions, and a label for each of them."""

    place: dict[Hashable, int]
    words: list[str]


def parts(result: labels.Labelled, dims: Sequence[Hashable]) -> Iterator[Part]:
    """Every combination along ``dims``, the last of which changes fastest."""
    names = [labels.along(result, dim) for dim in dims]
    for place in product(*(range(len(x)) for x in names)):
        words = [own[i] for own, i in zip(names, place, strict=True)]
        yield Part(dict(zip(dims, place, strict=True)), words)


def grid(
    count: int, columns: int, ax: Any, size: tuple[float, float] = (4.2, 3.3), **options: Any
) -> tuple["Figure", list["Axes"]]:
    """``count`` new panels in rows of ``columns``, or those given in ``ax``.

    ``size`` is that of one panel, in inches; ``options`` go to ``pyplot.subplots``.
    """
    if ax is not None:
        from matplotlib.axes import Axes

        given = list(np.asarray(ax, dtype=object).flat)
        if not all(isinstance(x, Axes) for x in given):
            raise DataError(f"ax must be a matplotlib Axes or several, not {type(ax).__name__}.")
        if len(given) != count:
            raise DataError(f"This figure needs {count} axes, but ax has {len(given)}.")
        return given[0].figure, given
    if count > MAX_PANELS:
        raise DataError(
            f"This figure would have {count} panels; the limit is {MAX_PANELS}. "
            "Select fewer causes, groups or terms."
        )
    import matplotlib.pyplot as plt

    rows = math.ceil(count / columns)
    inches = size[0] * columns + 0.8, size[1] * rows + 0.3
    figure, axes = plt.subplots(
        rows, columns, figsize=inches, squeeze=False, layout="constrained", **options
    )
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, list(axes.flat[:count])


class Facets:
    """A titled panel for each combination along ``dims``, with the causes side by side."""

    def __init__(
        self, result: labels.Labelled, dims: Sequence[Hashable], ax: Any, **options: Any
    ) -> None:
        self._parts = list(parts(result, sorted(dims, key=lambda dim: dim == "cause")))
        count, self._own = len(self._parts), ax is None
        causes = result.sizes["cause"] if "cause" in dims else 1
        crossed = 1 < causes < count
        self._columns = causes if crossed else 2 if count == 4 else min(count, 3)
        shared: dict[str, Any] = {"sharex": True, "sharey": True} | options
        self.figure, self.axes = grid(count, self._columns, ax, **shared)
        self._rows = math.ceil(count / self._columns)
        if self._own and (whom := style.text(result.attrs.get("population", ""))):
            words = labels.wrap(whom[0].upper() + whom[1:], 40 * self._columns)
            self.figure.suptitle(words, fontsize="medium")
        for panel, part in self:
            if part.words:
                panel.set_title("\n".join(map(labels.wrap, part.words[::-1])), fontsize="medium")

    def __iter__(self) -> Iterator[tuple["Axes", Part]]:
        return zip(self.axes, self._parts, strict=True)

    def label(self, x: str, y: str) -> None:
        """Name the axes: along the outside of a new figure, or on every panel of the user's."""
        for index, panel in enumerate(self.axes):
            if not self._own or index + self._columns >= len(self.axes):
                panel.set_xlabel(labels.wrap(x))
                panel.tick_params(labelbottom=True)
            if not self._own or index % self._columns == 0:
                panel.set_ylabel(labels.wrap(y))

    def lengthen(self, inches: float) -> None:
        """Give each row of a new figure this much more room."""
        if self._own:
            self.figure.set_figheight(self.figure.get_figheight() + self._rows * inches)

    def share_y(self) -> None:
        """Give the user's own panels the common scale that new ones have."""
        if not self._own and len(self.axes) > 1:
            limits = np.array([panel.get_ylim() for panel in self.axes])
            for panel in self.axes:
                panel.set_ylim(limits.min(), limits.max())

    def colour_bar(self, colours: Any, label: str, shrink: float = 1, **options: Any) -> Any:
        """One colour bar for all panels, no taller than two of them."""
        rows = self._rows if self._own else 1
        shrink *= min(1, 2 / rows)
        return self.figure.colorbar(
            colours, ax=self.axes, label=label, shrink=shrink, aspect=22 * min(rows, 2), **options
        )

    def legend(self, extra: Sequence[Any] = (), title: str = "") -> None:
        """One legend for the labelled artists of all panels, and for ``extra``."""
        legend(self.figure, self.axes, extra, title, own=self._own)


def legend(
    figure: "Figure", axes: list["Axes"], extra: Sequence[Any] = (), title: str = "", *, own: bool
) -> None:
    """Each label once: under a figure of our ``own``, or else inside the first panel."""
    from matplotlib.collections import PathCollection

    found = [x for panel in axes for x in panel.get_legend_handles_labels()[0]]
    handles = list({x.get_label(): x for x in (*found, *extra)}.values())
    look: dict[str, Any] = {"frameon": False, "fontsize": "small", "handlelength": 2.8}
    look |= {"title": title, "title_fontsize": "small"}
    if not handles:
        return
    if own:
        longest = max(len(str(x.get_label())) for x in handles)
        fitting = max(1, int(figure.get_figwidth() / (0.7 + 0.06 * longest)))
        rows = math.ceil(len(handles) / fitting)
        figure.set_figheight(figure.get_figheight() + 0.22 * rows)
        columns = math.ceil(len(handles) / rows)
        key = figure.legend(handles=handles, loc="outside lower center", ncols=columns, **look)
    else:
        # Inside a panel it may lie on an image, where bare marks would pass for data.
        look |= {"frameon": True, "edgecolor": "none", "framealpha": 0.85}
        key = axes[0].legend(handles=handles, **look)
    for handle in key.legend_handles:
        if isinstance(handle, PathCollection):  # crowded marks are too small to tell apart
            handle.set_sizes([25])


def supported(array: Any) -> np.ndarray:
    """Where a DataArray is finite and not extrapolated."""
    beyond = array["extrapolated"].broadcast_like(array) if "extrapolated" in array.coords else None
    return np.isfinite(array.values) & (True if beyond is None else ~beyond.values)


def scale_values(array: Any) -> np.ndarray:
    """The values that set a scale: those with data nearby, or failing that all finite ones."""
    near = supported(array)
    return array.values[near if near.any() else np.isfinite(array.values)]


def positive_s(result: Any) -> Any:
    """The part of a result that a log axis of s can show."""
    if "s" not in result.dims or (result["s"] > 0).sum() < 2:
        raise DataError("log_s=True needs two or more values of s above 0.")
    return result.isel(s=result["s"].values > 0)


def wants_log(result: labels.Labelled, values: np.ndarray, log: bool | None) -> bool:
    """``log`` if given; otherwise true for ratios, and for rates that span a wide range."""
    if log and (not (values > 0).any() or (values < 0).any()):
        raise DataError("log=True needs values above 0, and these are not. Use log=False.")
    if log is not None or not len(values) or values.min() <= 0:
        return bool(log)
    rate = result.attrs.get("quantity") in ("hazard", "rate") and "kind" not in result.attrs
    return labels.no_effect(result) == 1 or (rate and values.max() > WIDE_SPAN * values.min())


def locator(low: float, high: float, log: bool, most: int = 8) -> "Locator":
    """Round numbers between two limits."""
    from matplotlib import ticker

    decades = np.log10(high) - np.log10(low) if log else 0
    if decades < 0.8:
        return ticker.MaxNLocator(most - 2 * log, steps=[1, 2, 5, 10])
    steps = (1, 2, 5) if 3 * decades <= most else (1, 3) if 2 * decades <= most else (1,)
    return ticker.LogLocator(subs=steps, numticks=most + 2)


def plain_log_ticks(axis: "Axis", low: float, high: float, most: int = 8) -> None:
    """Label a log axis with numbers such as 0.02 in place of powers."""
    from matplotlib import ticker

    axis.set_major_locator(locator(low, high, True, most))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())
