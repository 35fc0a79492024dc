"""States as boxes, and moves as arrows.

The states stand on an arch, so that no arrow crosses a box. The two arrows between a pair of states
bow to opposite sides, and a state that repeats has a loop on its outer side. The coordinates are
the inches of a new figure.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._display import amount
from ...plots import labels, style, subplots
from ...plots.subplots import GivenAxes
from .headcounts import StateCounts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.patches import FancyBboxPatch

# The characters in a line of a state's name.
NAME_WIDTH = 18
# About how high a line of text is, in inches.
LINE_HEIGHT = 0.17
# The space between a box's text and its edge, and around the whole diagram, in inches.
PADDING = 0.1
# The length of an arrow between neighbours, in inches, if their boxes are as wide as the widest.
SHORTEST_ARROW = 1.3
# How far the middle of each of a pair of arrows lies from the straight line, in inches.
BOW = 0.22
# The radius of a loop, in inches.
LOOP_RADIUS = 0.28
# A number that is this many inches from everything else needs no more room.
ENOUGH_ROOM = 0.3
# The places along an arrow that are tried for its number, as shares of its length.
SHARES = np.linspace(0.1, 0.9, 41)


class _Box(NamedTuple):
    """A state's ``words``, and its ``centre`` and ``half_size`` as (x, y)."""

    words: str
    centre: np.ndarray
    half_size: np.ndarray

    @property
    def outward(self) -> np.ndarray:
        """The direction away from the middle of the arch."""
        return self.centre / np.linalg.norm(self.centre)

    @property
    def loop_centre(self) -> np.ndarray:
        """A little beyond the box's outer edge, so that the box hides the ends of the loop."""
        to_edge = 1 / np.abs(self.outward / self.half_size).max()
        return self.centre + self.outward * (to_edge + LOOP_RADIUS / 4)


def diagram(counts: StateCounts, ax: GivenAxes) -> "Figure":
    """Draw the states and the moves that the ``counts`` have."""
    moves = counts.moves()
    boxes = _on_an_arch(_words_in_boxes(counts))
    repeating = np.flatnonzero(moves.diagonal())
    extents = [(box.centre, box.half_size) for box in boxes]
    extents += [(boxes[state].loop_centre, np.full(2, 2 * LOOP_RADIUS)) for state in repeating]
    lower_left = np.min([centre - reach for centre, reach in extents], axis=0) - 3 * PADDING
    upper_right = np.max([centre + reach for centre, reach in extents], axis=0) + 3 * PADDING
    width, height = upper_right - lower_left
    figure, (panel,) = subplots.grid(1, 1, ax, size=(width, height + 2 * LINE_HEIGHT))
    panel.set(xlim=(lower_left[0], upper_right[0]), ylim=(lower_left[1], upper_right[1]))
    panel.set_aspect("equal")
    panel.set_axis_off()

    patches = [_draw_box(panel, box, not moves[state].any()) for state, box in enumerate(boxes)]
    numbers = _in_figures(counts, StateCounts.moves, separator="\n")
    pairs = [(origin, to) for origin, to in np.argwhere(moves) if origin != to]
    paths = []
    for origin, to in pairs:
        bow = BOW if moves[to, origin] else 0.0
        ends = (boxes[origin].centre, boxes[to].centre)
        paths.append(_draw_arrow(panel, ends, (patches[origin], patches[to]), bow))
    for pair, place in zip(pairs, _clear_places(paths, boxes), strict=True):
        _write_number(panel, place, numbers[pair])
    for state in repeating:
        _draw_loop(panel, boxes[state], numbers[state, state])

    key = "Boxes: people ever in the state. Arrows: moves."
    if counts.weighted is not None:
        key += "\nIn brackets: weighted totals."
    panel.text(0.5, 0, key, transform=panel.transAxes, ha="center", va="top", fontsize="small")
    return figure


def _in_figures(
    counts: StateCounts, count: Callable[[StateCounts], np.ndarray], separator: str = " "
) -> np.ndarray:
    """An array of one kind of ``count`` as text, each with any weighted total in brackets."""
    numbers = count(counts)
    texts = [amount(number) for number in numbers.flat]
    if counts.weighted is not None:
        totals = [amount(round(x) if x >= 100 else x) for x in count(counts.weighted).flat]
        texts = [f"{text}{separator}({total})" for text, total in zip(texts, totals, strict=True)]
    return np.reshape(texts, numbers.shape)


def _words_in_boxes(counts: StateCounts) -> list[str]:
    """Each state's name and people, and if there are several starts, how many start there."""
    ever_in = _in_figures(counts, StateCounts.ever_in)
    first_seen = _in_figures(counts, StateCounts.first_seen)
    is_start = counts.first_seen() > 0
    words = []
    for state, name in enumerate(counts.states):
        heading = name if isinstance(name, str) else f"State {style.written(name)}"
        lines = [labels.wrap(style.text(heading), NAME_WIDTH), ever_in[state]]
        if is_start[state] and is_start.sum() > 1:
            lines.append(f"{first_seen[state]} start here")
        words.append("\n".join(lines))
    return words


def _on_an_arch(words: list[str]) -> list[_Box]:
    """Boxes from left to right on a part of a circle, which grows to a whole one with many."""
    half_sizes = np.array([_size_of(text) for text in words]) / 2 + PADDING
    count = len(words)
    half_angle = np.pi * max(1 - 1.3 / count, 0.5)
    angles = np.pi / 2 + half_angle * np.linspace(1, -1, count)
    angle_apart = 2 * half_angle / max(count - 1, 1)
    distance_apart = SHORTEST_ARROW + 2 * half_sizes[:, 0].max()
    radius = distance_apart / (2 * np.sin(angle_apart / 2))
    centres = radius * np.column_stack([np.cos(angles), np.sin(angles)])
    return [_Box(*fields) for fields in zip(words, centres, half_sizes, strict=True)]


def _size_of(text: str) -> tuple[float, float]:
    """The width and height of some lines in the default font, in inches."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    lines = text.splitlines()
    font = FontProperties()
    points = [text_to_path.get_text_width_height_descent(line, font, False)[0] for line in lines]
    return max(points) / 72, LINE_HEIGHT * len(lines)


def _draw_box(panel: "Axes", box: _Box, is_final: bool) -> "FancyBboxPatch | None":
    """A final state's box is grey."""
    look = {"boxstyle": "round,pad=0.5", "facecolor": "0.88" if is_final else "white"}
    x, y = box.centre
    text = panel.text(x, y, box.words, ha="center", va="center", bbox=look, zorder=3)
    return text.get_bbox_patch()


def _draw_arrow(
    panel: "Axes",
    ends: tuple[np.ndarray, np.ndarray],
    patches: "tuple[FancyBboxPatch | None, FancyBboxPatch | None]",
    bow: float,
) -> np.ndarray:
    """Draw an arrow that bows to its right, and return its points (share, xy) at the ``SHARES``."""
    start, end = ends
    dx, dy = end - start
    bend = 2 * bow / np.hypot(dx, dy)
    look = _arrow_style() | {
        "patchA": patches[0],
        "patchB": patches[1],
        "connectionstyle": f"arc3,rad={bend}",
    }
    panel.annotate("", tuple(end), tuple(start), arrowprops=look, zorder=4)
    share = SHARES[:, None]
    return start + share * (end - start) + 2 * share * (1 - share) * bend * np.array([dy, -dx])


def _draw_loop(panel: "Axes", box: _Box, number: str) -> None:
    """Draw a circle that runs clockwise out of the box and back into it."""
    from matplotlib.patches import Circle

    centre = box.loop_centre
    x, y = centre
    panel.add_patch(Circle((x, y), LOOP_RADIUS, fill=False, color=style.COLOURS[0], zorder=2))
    outward_x, outward_y = box.outward
    on_the_way_back = np.arctan2(outward_y, outward_x) - np.radians([50, 75])
    tail, head = centre + LOOP_RADIUS * np.column_stack(
        [np.cos(on_the_way_back), np.sin(on_the_way_back)]
    )
    look = _arrow_style() | {"shrinkA": 0, "shrinkB": 0}
    panel.annotate("", tuple(head), tuple(tail), arrowprops=look, zorder=4)
    half_size = np.array(_size_of(number)) / 2 + PADDING / 2
    _write_number(panel, centre + box.outward * (LOOP_RADIUS + half_size), number)


def _arrow_style() -> dict[str, str | float]:
    return {"arrowstyle": "-|>", "color": style.COLOURS[0], "mutation_scale": 15}


def _write_number(panel: "Axes", place: np.ndarray, number: str) -> None:
    blank = {"facecolor": "white", "linewidth": 0, "pad": 1.5}
    x, y = place
    panel.text(x, y, number, ha="center", va="center", bbox=blank, zorder=5)


def _clear_places(paths: list[np.ndarray], boxes: list[_Box]) -> list[np.ndarray]:
    """On each of the ``paths``, a point near the middle but off the boxes and the other arrows."""
    places: list[np.ndarray] = []
    for position, path in enumerate(paths):
        room = np.full(len(path), ENOUGH_ROOM)
        for other in paths[:position] + paths[position + 1 :]:
            room = np.minimum(room, np.linalg.norm(path[:, None] - other, axis=-1).min(axis=1))
        for earlier in places:  # which needs as much room itself
            room = np.minimum(room, np.linalg.norm(path - earlier, axis=1) / 2)
        for box in boxes:  # beside which there are arrowheads
            outside = (np.abs(path - box.centre) - box.half_size).max(axis=1)
            room = np.minimum(room, outside - PADDING)
        places.append(path[np.argmax(room - 0.1 * np.abs(SHARES - 0.5))])
    return places
