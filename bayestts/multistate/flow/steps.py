"""The grids on which the flow is computed, and the sums along them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._numbers import midpoints_of, step_of


class Grading(NamedTuple):
    """The numbers of three kinds of steps, which one grid blends.

    The ``equal`` ones are equal in time. The ``growing`` ones are equal in its log, so that the
    first are short. The ``following`` ones go with the people's moves: they are equal in the cube
    root of survival, which makes the error of straight lines least if the hazard is constant.
    """

    equal: int
    growing: int
    following: int = 0

    def times(self, factor: float) -> "Grading":
        return Grading(*(round(factor * count) for count in self))

    def edges(
        self,
        start: float,
        end: float,
        scale: float,
        hazard: Callable[[np.ndarray], np.ndarray] = np.zeros_like,
    ) -> np.ndarray:
        """The log is that of ``(time - start) / (end - start) + scale``. The moves are those of
        someone with this ``hazard``, as a function of time.
        """
        shares = np.append(0, np.geomspace(scale / 100, 1, 2000))
        times = start + (end - start) * shares
        cumulative_hazard = np.append(0, np.cumsum(hazard(midpoints_of(times)) * np.diff(times)))
        steps_below = self.equal * shares
        steps_below += self.growing * np.log1p(shares / scale) / np.log1p(1 / scale)
        steps_below += self.following * -np.expm1(-cumulative_hazard / 3)
        count = round(steps_below[-1])
        return np.interp(np.linspace(0, steps_below[-1], count + 1), steps_below, times)


class Accuracy(NamedTuple):
    """The steps of ``time`` and of a ``stay``, and the times of entry in each segment of u.

    If it ``is_rough``, only the draws' departures from the centre are of use.
    """

    time: Grading
    stay: Grading
    entries_per_segment: int
    is_rough: bool

    @property
    def dtype(self) -> type[np.floating]:
        """That of the tables."""
        return np.float32 if self.is_rough else np.float64


# This keeps probabilities within about 0.0005 of the exact integrals.
FINE = Accuracy(Grading(35, 45, 25), Grading(25, 42, 33), entries_per_segment=3, is_rough=False)
# This is ten times quicker, and keeps the draws' departures from the centre to a few percent.
ROUGH = Accuracy(Grading(9, 11, 4), Grading(7, 10, 5), entries_per_segment=1, is_rough=True)


class Times(NamedTuple):
    """The ``asked`` times, and the ``edges`` of the steps that start before the last of them."""

    edges: np.ndarray
    asked: np.ndarray

    @property
    def both(self) -> np.ndarray:
        """The edges, and then the asked times. Arrays along these are said to be by *point*."""
        return np.append(self.edges, self.asked)

    @property
    def last_edges(self) -> np.ndarray:
        """The position of the edge before each asked time."""
        return step_of(self.edges, self.asked)

    def split(self, by_point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An array (layer, point, ...) at the edges, and at the asked times."""
        return by_point[:, : len(self.edges)], by_point[:, len(self.edges) :]


def incidences(hazards: np.ndarray) -> np.ndarray:
    """Each cause's CIF at the steps' ends, from its cumulative ``hazards`` (cause, step, ...).

    Each step's loss of survival is divided among the causes in proportion to their hazards in it.
    The hazards are overwritten.
    """
    if len(hazards) == 1:
        cumulative = running_sums(hazards[0])
        survival = np.exp(np.negative(cumulative, out=cumulative), out=cumulative)
        return np.subtract(1, survival, out=survival)[None]
    total = hazards.sum(axis=0)
    hazards /= total
    survival = np.exp(np.negative(running_sums(total), out=total), out=total)
    hazards[:, 0] *= 1 - survival[0]
    hazards[:, 1:] *= survival[:-1] - survival[1:]
    return running_sums(hazards.swapaxes(0, 1)).swapaxes(0, 1)


def areas(cif: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Under a ``cif`` (step, ...) at the ends of the steps between ``edges``, up to those ends."""
    trapezoids = cif.copy()
    trapezoids[1:] += cif[:-1]
    trapezoids *= np.diff(edges).reshape(-1, *[1] * (cif.ndim - 1)) / 2
    return running_sums(trapezoids)


def running_sums(values: np.ndarray) -> np.ndarray:
    """Along the first axis and in place, which ``cumsum`` does against the memory's order."""
    for step in range(1, len(values)):
        values[step] += values[step - 1]
    return values
