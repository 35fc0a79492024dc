"""The panels of a figure, with their titles, axis labels, colour bar and legend.

Every figure takes ``ax``. If that is None, a new figure is made and laid out here. Otherwise the
user's own Axes are drawn on, and the figure around them is left as it is.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from itertools import product
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from .._errors import DataError
from . import labels, style
from .scales.colours import ColourScale

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.colorbar import Colorbar
    from matplotlib.figure import Figure

# A user's ``ax``: one Axes, as many as the figure has panels, or None for a new figure.
GivenAxes: TypeAlias = "Axes | Sequence[Axes] | np.ndarray | None"

# The most panels in a new figure.
MAX_PANELS = 120
# The inches that a new figure is wider than its panels, for the labels.
MARGIN_WIDTH = 0.8
# The inches that it is taller.
MARGIN_HEIGHT = 0.3
# The height of a line of a figure's heading, in inches.
HEADING_LINE_HEIGHT = 0.18
# The words with which a heading starts, unless it starts with one of the user's labels.
OPENING_WORDS = ("at", "averaged", "each", "for", "from", "if", "rests")
# About how wide an entry of a legend is without its text, in inches.
LEGEND_ENTRY_WIDTH = 0.7
# About how much each letter adds to that, in inches.
LEGEND_LETTER_WIDTH = 0.06
# The height of a row of a legend, in inches.
LEGEND_ROW_HEIGHT = 0.22
# The length of a line in a legend, in font sizes. It must show a whole pattern of dashes.
LEGEND_LINE_LENGTH = 2.8
# The area of a marker in a legend, in square points. Those of a crowded panel are too small there.
LEGEND_MARKER_AREA = 25


class Selection(NamedTuple):
    """What one panel or one curve shows of a result, which is ``result.isel(place)``."""

    place: dict[Hashable, int]  # a position along each of some dimensions
    words: list[str]  # a label for each of those positions

    @property
    def label(self) -> str | None:
        """The entry in a legend, or None if there is nothing to tell apart."""
        label = ", ".join(self.words)
        return label if label else None


def selections(result: labels.Labelled, dims: Sequence[Hashable]) -> list[Selection]:
    """Every combination of positions along ``dims``, the last of which changes fastest.

    Without any dimensions there is one selection, which is the whole result.
    """
    labels_by_dim = [labels.along(result, dim) for dim in dims]
    combinations = []
    for positions in product(*(range(len(names)) for names in labels_by_dim)):
        words = [names[k] for names, k in zip(labels_by_dim, positions, strict=True)]
        combinations.append(Selection(dict(zip(dims, positions, strict=True)), words))
    return combinations


def column_count(panels: int) -> int:
    """How many panels go in a row: up to three, but four make a square."""
    return 2 if panels == 4 else min(panels, 3)


def axes_count(ax: GivenAxes) -> int:
    """How many Axes the user gave; 0 for a new figure."""
    return 0 if ax is None else np.asarray(ax, dtype=object).size


def grid(
    count: int,
    columns: int,
    ax: GivenAxes,
    size: tuple[float, float] = (4.2, 3.3),
    *,
    share_scales: bool = False,
    projection: str | None = None,
) -> tuple["Figure", list["Axes"]]:
    """A figure and its ``count`` panels: new ones in rows of ``columns``, or those in ``ax``.

    ``size`` is the width and height of one new panel, in inches.
    """
    if ax is not None:
        return _given_panels(ax, count)
    if count > MAX_PANELS:
        raise DataError(
            f"This figure would have {count} panels; the limit is {MAX_PANELS}. "
            "Select fewer causes, groups or terms."
        )
    import matplotlib.pyplot as plt

    rows = math.ceil(count / columns)
    width, height = size
    figure, axes = plt.subplots(
        rows,
        columns,
        figsize=(width * columns + MARGIN_WIDTH, height * rows + MARGIN_HEIGHT),
        squeeze=False,
        layout="constrained",
        sharex=share_scales,
        sharey=share_scales,
        subplot_kw={"projection": projection},
    )
    for unused in axes.flat[count:]:
        unused.remove()
    return figure, list(axes.flat[:count])


def _given_panels(ax: GivenAxes, count: int) -> tuple["Figure", list["Axes"]]:
    """Check that the user gave ``count`` Axes, and return their figure and a flat list of them."""
    from matplotlib.axes import Axes

    panels = list(np.asarray(ax, dtype=object).flat)
    if not all(isinstance(panel, Axes) for panel in panels):
        raise DataError(f"ax must be a matplotlib Axes or several, not {type(ax).__name__}.")
    if len(panels) != count:
        raise DataError(f"This figure needs {count} axes, but ax has {len(panels)}.")
    return panels[0].figure, panels


class Facets:
    """A titled panel for each combination along ``dims``, with causes or states side by side.

    Iterating gives each panel with its ``Selection``. The other arguments are those of ``grid``.
    """

    def __init__(
        self,
        result: labels.Labelled,
        dims: Sequence[Hashable],
        ax: GivenAxes,
        *,
        size: tuple[float, float],
        share_scales: bool = True,
        projection: str | None = None,
    ) -> None:
        across = "cause" if "cause" in dims else "state"
        self._selections = selections(result, sorted(dims, key=lambda dim: dim == across))
        self._is_new = ax is None
        count = len(self._selections)
        outcomes = result.sizes[across] if across in dims else 1
        # Causes or states that are crossed with something else get a column each.
        self._columns = outcomes if 1 < outcomes < count else column_count(count)
        self._rows = math.ceil(count / self._columns)
        self.figure, self.axes = grid(
            count, self._columns, ax, size, share_scales=share_scales, projection=projection
        )

        self._population = style.text(result.attrs.get("population", ""))
        for panel, selection in self:
            if selection.words:
                lines = [labels.wrap(words) for words in reversed(selection.words)]
                panel.set_title("\n".join(lines), fontsize="medium")

    def __iter__(self) -> Iterator[tuple["Axes", Selection]]:
        return zip(self.axes, self._selections, strict=True)

    def label(self, x: str, y: str) -> None:
        """Name the axes: along the outside of a new figure, or on every panel of the user's."""
        for index, panel in enumerate(self.axes):
            is_lowest = index + self._columns >= len(self.axes)
            is_leftmost = index % self._columns == 0
            if is_lowest or not self._is_new:
                panel.set_xlabel(labels.wrap(x))
                panel.tick_params(labelbottom=True)
            if is_leftmost or not self._is_new:
                panel.set_ylabel(labels.wrap(y))

    def head(self, conditions: list[str]) -> None:
        """Say whom the figure is for: over a new figure, or in the titles of the user's panels."""
        if self._is_new:
            lines = [*conditions, self._population] if self._population else conditions
            if lines:
                heading = _as_heading(lines, labels.LINE_WIDTH * self._columns)
                self.figure.suptitle(heading, fontsize="medium")
                height = HEADING_LINE_HEIGHT * len(heading.splitlines())
                self.figure.set_figheight(self.figure.get_figheight() + height)
        elif conditions:
            heading = _as_heading(conditions, labels.LINE_WIDTH)
            for panel, selection in self:
                title = f"{panel.get_title()}\n{heading}" if selection.words else heading
                panel.set_title(title, fontsize="medium")

    def lengthen(self, inches: float) -> None:
        """Make each row of a new figure this much taller."""
        if self._is_new:
            self.figure.set_figheight(self.figure.get_figheight() + self._rows * inches)

    def part_columns(self, inches: float) -> None:
        """Keep this much room on both sides of each panel of a new figure, and of its texts."""
        if self._is_new and self._columns > 1:
            self.figure.set_layout_engine("constrained", w_pad=inches)

    def share_y(self) -> None:
        """Give the user's own panels the common vertical scale that new ones have."""
        if not self._is_new and len(self.axes) > 1:
            limits = np.array([panel.get_ylim() for panel in self.axes])
            extents = np.concatenate([panel.dataLim.get_points() for panel in self.axes])
            for panel in self.axes:
                panel.update_datalim(extents, updatex=False)
                set_heights(panel, limits.min(), limits.max())

    def colour_bar(
        self,
        scale: ColourScale,
        label: str,
        *,
        shrink: float = 1,
        extend: str | None = None,
        ticks: Sequence[float] | None = None,
    ) -> "Colorbar":
        """Add one colour bar for all panels, no taller than two of them.

        The keyword arguments are those of matplotlib's ``colorbar``.
        """
        rows = self._rows if self._is_new else 1
        return self.figure.colorbar(
            scale.mappable(),
            ax=self.axes,
            label=label,
            shrink=shrink * min(1, 2 / rows),
            aspect=22 * min(rows, 2),  # length over width, so a longer bar is no wider
            extend=extend,
            ticks=ticks,
        )

    def legend(self, extra: Sequence["Artist"] = (), title: str = "") -> None:
        """Add one legend for the labelled artists of all panels, and for the ``extra`` entries."""
        legend(self.figure, self.axes, extra, title, is_new=self._is_new)


def set_heights(panel: "Axes", low: float, high: float) -> None:
    """Set the vertical limits for now. They still follow whatever is drawn later, as by a second
    figure in this panel or in one that shares its axis.
    """
    panel.set_ylim(low, high, auto=None)


def _as_heading(lines: list[str], width: int) -> str:
    """The lines as one text. It starts with a capital, unless that would change a user's label."""
    heading = labels.wrap("\n".join(lines), width)
    first_word, _, rest = heading.partition(" ")
    if first_word in OPENING_WORDS and not rest.startswith("="):
        return labels.capitalized(heading)
    return heading


def legend(
    figure: "Figure",
    axes: list["Axes"],
    extra: Sequence["Artist"] = (),
    title: str = "",
    *,
    is_new: bool,
) -> None:
    """Add a legend with each label once: under a new figure, or in the user's first panel."""
    from matplotlib.collections import PathCollection
    from matplotlib.font_manager import FontProperties

    drawn = [artist for panel in axes for artist in panel.get_legend_handles_labels()[0]]
    by_label = {artist.get_label(): artist for artist in (*drawn, *extra)}
    entries = list(by_label.values())
    if not entries:
        return

    if is_new:
        longest = max(len(str(label)) for label in by_label)
        entry_width = LEGEND_ENTRY_WIDTH + LEGEND_LETTER_WIDTH * longest
        most_columns = max(1, int(figure.get_figwidth() / entry_width))
        rows = math.ceil(len(entries) / most_columns)
        figure.set_figheight(figure.get_figheight() + LEGEND_ROW_HEIGHT * rows)
        box = figure.legend(
            handles=entries,
            loc="outside lower center",
            ncols=math.ceil(len(entries) / rows),
            frameon=False,
            fontsize="small",
            handlelength=LEGEND_LINE_LENGTH,
        )
    else:
        # Inside a panel it may lie on an image, where bare marks would pass for data.
        box = axes[0].legend(
            handles=entries,
            frameon=True,
            edgecolor="none",
            framealpha=0.85,
            fontsize="small",
            handlelength=LEGEND_LINE_LENGTH,
        )
    box.set_title(title, prop=FontProperties(size="small"))
    for handle in box.legend_handles:
        if isinstance(handle, PathCollection):
            handle.set_sizes([LEGEND_MARKER_AREA])
