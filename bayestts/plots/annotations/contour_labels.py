"""Contour labels that lie inside their panel, clear of other lines and of each other."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

# In points: the labels' size, and how far apart the places along a line are that are tried.
FONT_SIZE, STEP = 7, 2.0
# A panel may yet shrink to this share of its size, to make room for titles and a colour bar.
SHRINK = 0.72


def label(panel: Any, lines: Any, mesh: list[np.ndarray], avoid: np.ndarray) -> None:
    """Give each of the contour ``lines`` one label where there is most room, if there is enough.

    ``avoid`` marks the points of the ``mesh`` that are hatched or blank.
    """
    panel.set(xlim=(mesh[0].min(), mesh[0].max()), ylim=(mesh[1].min(), mesh[1].max()))
    scale, to_screen = SHRINK * 72 / panel.figure.dpi, panel.transData
    low, high = panel.bbox.get_points() * scale
    by_level = [
        [_evenly(to_screen.transform(part) * scale) for part in _parts(path)]
        for path in lines.get_paths()
    ]
    points = [np.vstack([np.empty((0, 2)), *parts]) for parts in by_level]
    points.append(to_screen.transform(np.column_stack([x[avoid] for x in mesh])) * scale)
    taken, places = list[np.ndarray](), []
    for index, (level, parts) in enumerate(zip(lines.levels, by_level, strict=True)):
        half = int(np.ceil((0.33 * FONT_SIZE * len(f"{level:g}") + 1) / STEP))
        # A label covers a stretch of its line, and is as straight as the chord between its ends.
        ends = [(x[: -2 * half], x[half:-half], x[2 * half :]) for x in parts if len(x) > 2 * half]
        if not ends:
            continue
        first, middle, last = map(np.vstack, zip(*ends, strict=True))
        along = np.linspace(-0.5, 0.5, 2 * half + 1)[:, None, None]
        covered = middle + along * (last - first)
        others = np.vstack([[-1e6, -1e6], *points[:index], *points[index + 1 :]])
        room = np.minimum(
            KDTree(others).query(covered)[0],
            np.minimum(covered - low, high - covered).min(axis=-1) - 2,
        )
        if taken:
            room = np.minimum(room, KDTree(np.vstack(taken)).query(covered)[0] - FONT_SIZE / 2)
        room = room.min(axis=0) - np.hypot(*(middle - (first + last) / 2).T)
        if room[best := room.argmax()] >= FONT_SIZE / 2:
            taken.append(covered[:, best])
            places.append(to_screen.inverted().transform(middle[best] / scale))
    if places:
        panel.clabel(lines, fmt="%g", fontsize=FONT_SIZE, inline_spacing=2, manual=places)


def _parts(path: Any) -> list[np.ndarray]:
    if not len(path.vertices):
        return []
    return np.split(path.vertices, np.flatnonzero(path.codes == path.MOVETO)[1:])


def _evenly(line: np.ndarray) -> np.ndarray:
    distance = np.append(0, np.cumsum(np.hypot(*np.diff(line, axis=0).T)))
    at = np.arange(0, distance[-1], STEP)
    return np.column_stack([np.interp(at, distance, x) for x in line.T])
