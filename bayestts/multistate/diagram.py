"""States as boxes, and moves as arrows."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from .._display import amount
from ..plots import labels, style, subplots

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def diagram(states: Sequence[Any], moves: np.ndarray, people: float, ax: Any) -> "Figure":
    """``moves`` are (from, to). The states stand on an arch, so that no arrow crosses a box."""
    count = len(states)
    figure, (panel,) = subplots.grid(1, 1, ax, (2.5 + 0.9 * count, 0.9 + 0.6 * count))
    angles = np.pi / 2 + np.linspace(1, -1, count) * np.pi * max(1 - 1.3 / count, 0.5)
    places, boxes = np.column_stack([np.cos(angles), np.sin(angles)]), []
    entered, left = moves.sum(axis=0) + people * (np.arange(count) == 0), moves.sum(axis=1)
    write: Any = partial(panel.text, ha="center", va="center", zorder=3)
    for k, name in enumerate(states):
        look = {"boxstyle": "round,pad=0.5", "facecolor": "white" if left[k] else "0.88"}
        words = f"{labels.wrap(style.text(name), 18)}\n{amount(entered[k])}"
        boxes.append(write(*places[k], s=words, bbox=look).get_bbox_patch())
    arrow = {"arrowstyle": "-|>", "color": style.COLOURS[0], "mutation_scale": 15}
    pairs = np.argwhere(moves)
    for (start, end), place in zip(pairs, _clear_places(places[pairs]), strict=True):
        between = arrow | {"patchA": boxes[start], "patchB": boxes[end]}
        panel.annotate("", places[end], places[start], arrowprops=between, zorder=4)
        write(*place, s=amount(moves[start, end]), bbox={"fc": "w", "lw": 0, "pad": 1.5}, zorder=5)
    panel.set(xlim=(-1.35, 1.35), ylim=(places[:, 1].min() - 0.3, places[:, 1].max() + 0.3))
    panel.set_axis_off()
    return figure


def _clear_places(arrows: np.ndarray) -> Iterator[np.ndarray]:
    """On each of the ``arrows`` (arrow, end, xy), a point near the middle but off the others."""
    shares = np.linspace(0.2, 0.8, 31)
    points = arrows[:, :1] + shares[:, None] * np.diff(arrows, axis=1)
    for k, own in enumerate(points):
        others = np.delete(points, k, axis=0).reshape(-1, 2)
        room = np.linalg.norm(own[:, None] - others, axis=-1).min(axis=1, initial=0.15)
        yield own[np.argmax(room - 0.1 * np.abs(shares - 0.5))]
