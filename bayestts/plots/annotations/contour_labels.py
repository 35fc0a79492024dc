"""Contour labels that lie inside their panel, clear of other lines and of each other.

Places along each contour are tried, and the one with the most room is handed to matplotlib. All
distances here are on the page, in points (1/72 inch), and arrays of positions end in an axis of 2.
"""

from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import KDTree

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.contour import ContourSet
    from matplotlib.path import Path

# The labels' size, in points.
FONT_SIZE = 7
# About half the width of a digit, as a share of the font's size.
HALF_DIGIT = 0.33
# How far apart the places along a contour are that are tried, in points.
STEP = 2.0
# A label keeps this many points further from the panel's edge than from a line.
EDGE_MARGIN = 2
# A panel may yet shrink to this share of its size, to make room for titles and a colour bar.
SHRINK = 0.72
# A position far off the page, so that there is always a nearest obstacle.
FAR_AWAY = (-1e6, -1e6)


def label(
    panel: "Axes", contours: "ContourSet", x: np.ndarray, y: np.ndarray, avoid: np.ndarray
) -> None:
    """Give each level of the ``contours`` one label where there is most room, if there is enough.

    ``x`` and ``y`` are the grid's coordinates, and ``avoid`` marks its hatched or blank points.
    """
    panel.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
    points_per_pixel = SHRINK * 72 / panel.figure.dpi

    def on_page(positions: np.ndarray) -> np.ndarray:
        return panel.transData.transform(positions) * points_per_pixel

    corners = panel.bbox.get_points() * points_per_pixel
    avoided = on_page(np.column_stack([x[avoid], y[avoid]]))
    lines_by_level = [
        [_evenly_spaced(on_page(line)) for line in _unbroken_lines(path)]
        for path in contours.get_paths()
    ]

    labelled: list[np.ndarray] = []  # the positions that each label so far covers
    places = []
    for index, level in enumerate(contours.levels):
        half_steps = int(np.ceil((HALF_DIGIT * FONT_SIZE * len(f"{level:g}") + 1) / STEP))
        long_enough = [line for line in lines_by_level[index] if len(line) > 2 * half_steps]
        if not long_enough:
            continue
        middles, covered, bends = _candidates(long_enough, half_steps)

        obstacles = [np.array([FAR_AWAY]), avoided]
        for lines in lines_by_level[:index] + lines_by_level[index + 1 :]:
            obstacles += lines
        room = _room_around(covered, obstacles, labelled, corners) - bends
        best = room.argmax()
        if room[best] >= FONT_SIZE / 2:
            labelled.append(covered[:, best])
            places.append(panel.transData.inverted().transform(middles[best] / points_per_pixel))
    if places:
        panel.clabel(contours, fmt="%g", fontsize=FONT_SIZE, inline_spacing=2, manual=places)


def _candidates(
    lines: list[np.ndarray], half_steps: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every place on the ``lines`` for a label that reaches ``half_steps`` steps to each side.

    A label is straight, and parallel to the chord of the stretch of line that it replaces. Returns
    the middles (places, 2), the positions along each label (steps, places, 2), and how far each
    stretch bends away from its chord (places,).
    """
    starts = np.vstack([line[: -2 * half_steps] for line in lines])
    middles = np.vstack([line[half_steps:-half_steps] for line in lines])
    ends = np.vstack([line[2 * half_steps :] for line in lines])
    along_chord = np.linspace(-0.5, 0.5, 2 * half_steps + 1)[:, None, None]
    covered = middles + along_chord * (ends - starts)
    off_chord = middles - (starts + ends) / 2
    return middles, covered, np.hypot(off_chord[:, 0], off_chord[:, 1])


def _room_around(
    covered: np.ndarray,
    obstacles: list[np.ndarray],
    labelled: list[np.ndarray],
    corners: np.ndarray,
) -> np.ndarray:
    """For each place, the least distance to an obstacle, an earlier label or the panel's edge."""
    lower_left, upper_right = corners
    to_edge = np.minimum(covered - lower_left, upper_right - covered).min(axis=-1)
    room = np.minimum(_distance_to_nearest(covered, obstacles), to_edge - EDGE_MARGIN)
    if labelled:
        room = np.minimum(room, _distance_to_nearest(covered, labelled) - FONT_SIZE / 2)
    return room.min(axis=0)


def _distance_to_nearest(positions: np.ndarray, others: list[np.ndarray]) -> np.ndarray:
    distances, _ = KDTree(np.vstack(others)).query(positions)
    return distances


def _unbroken_lines(path: "Path") -> list[np.ndarray]:
    """The vertices of each separate line of one level's contour."""
    vertices = np.asarray(path.vertices)
    if not len(vertices):
        return []
    starts = np.flatnonzero(path.codes == path.MOVETO)
    return np.split(vertices, starts[1:])


def _evenly_spaced(line: np.ndarray) -> np.ndarray:
    """Positions along a line of vertices, ``STEP`` apart."""
    steps = np.diff(line, axis=0)
    distance = np.append(0, np.cumsum(np.hypot(steps[:, 0], steps[:, 1])))
    stops = np.arange(0, distance[-1], STEP)
    return np.column_stack([np.interp(stops, distance, coordinate) for coordinate in line.T])
