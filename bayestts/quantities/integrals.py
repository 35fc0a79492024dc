"""From hazards on a fit's own steps of s to cumulative hazards, survival, CIFs and time lost.

Each step has the hazards at its two Gauss points. Inside it, each hazard is the straight line
through them, and the exact loss of survival goes to the causes in shares that change linearly.
That is a proper competing-risks model in its own right, so at any s the probabilities are ordered
and add to one, whatever else is asked for. It is accurate to the fourth order in the step.
"""

from functools import cached_property

import numpy as np

ROOT3 = np.sqrt(3.0)
GAUSS_POINTS = 0.5 + np.array([-0.5, 0.5]) / ROOT3
_AREA_POINTS = 0.5 + np.array([-0.5, 0.0, 0.5]) * np.sqrt(0.6)
_AREA_WEIGHTS = np.array([5, 8, 5]) / 18

Fraction = np.ndarray | float


class Steps:
    """``early`` and ``late`` (cause, ...) are the hazards at the Gauss points times half a step."""

    def __init__(self, early: np.ndarray, late: np.ndarray) -> None:
        self._early, self._late = early, late
        self.mass = early + late
        self.total = self.mass.sum(axis=0)

    def take(self, *index: np.ndarray | slice) -> "Steps":
        some = Steps(self._early[:, *index], self._late[:, *index])
        for name in {"share", "loss"} & vars(self).keys():  # dearer to work out again
            setattr(some, name, getattr(self, name)[..., *index, :])
        return some

    @cached_property
    def _slope(self) -> np.ndarray:
        """Half of each hazard's rise over the step, held back where it would fall below zero."""
        return np.maximum(np.minimum(ROOT3 * (self._late - self._early), self.mass), -self.mass)

    @cached_property
    def total_slope(self) -> np.ndarray:
        return self._slope.sum(axis=0)

    def cumulative(self, x: Fraction) -> np.ndarray:
        """Each cause's cumulative hazard over the first fraction ``x`` of the step."""
        return x * (self.mass + self._slope * (x - 1))

    def spent(self, x: Fraction) -> np.ndarray:
        """The sum of ``cumulative`` over the causes."""
        return x * (self.total + self.total_slope * (x - 1))

    @cached_property
    def share(self) -> np.ndarray:
        """Each cause's share of the whole step's loss of survival."""
        weights = self._late * np.exp(self.total * (-1 / ROOT3))
        weights += self._early
        weights /= weights.sum(axis=0)
        return weights

    @cached_property
    def _drift(self) -> np.ndarray:
        """How the shares change over the step, held back where one would fall below zero."""
        drift = self._late / self._late.sum(axis=0) - self._early / self._early.sum(axis=0)
        return drift / np.maximum((np.abs(drift) / self.share).max(axis=0), 2 / ROOT3)

    @cached_property
    def loss(self) -> np.ndarray:
        return -np.expm1(-self.total)

    def gain(self, start: Fraction | None, x: Fraction) -> np.ndarray:
        """Each cause's probability between two fractions, if event-free at ``start`` (or 0)."""
        spent = self.spent(x)
        loss = -np.expm1(-spent)
        middle = loss / self.loss - 1
        if start is not None:
            before = self.spent(start)
            middle -= np.expm1(-before) / self.loss
            loss = -np.expm1(np.minimum(before - spent, 0))
        return loss * (self.share + self._drift * middle)

    def area(self, start: Fraction | None, x: Fraction) -> np.ndarray:
        """The integral of ``gain`` up to ``x``, in steps."""
        low = 0.0 if start is None else start
        gains = [self.gain(start, low + (x - low) * point) for point in _AREA_POINTS]
        return np.tensordot(_AREA_WEIGHTS, gains, 1) * (x - low)


def _before(increments: np.ndarray) -> np.ndarray:
    """The sum of the earlier steps, along the last axis but one."""
    sums = np.empty_like(increments)
    sums[..., 0, :] = 0
    if increments.shape[-1] < 64:
        np.cumsum(increments[..., :-1, :], axis=-2, out=sums[..., 1:, :])
    else:  # cumsum runs draw by draw, against the memory's order
        for k in range(1, increments.shape[-2]):
            np.add(sums[..., k - 1, :], increments[..., k - 1, :], out=sums[..., k, :])
    return sums


def integrate(
    quantity: str,
    steps: Steps,
    start: float,
    line: np.ndarray,
    position: np.ndarray,
    widths: np.ndarray,
) -> np.ndarray:
    """A quantity at points, as (cause, point, draw); survival has a single "cause".

    ``steps`` are over (line, step, draw). Each point lies on a ``line`` at a ``position``, in
    steps. All are conditional on being event-free at ``start``, a fraction of the first step.
    Time lost is in the unit of the steps' ``widths``.
    """
    step = np.minimum(position.astype(np.intp), steps.total.shape[1] - 1)
    if quantity in ("cif", "rmtl"):
        gains = steps.share * steps.loss
    here, x = steps.take(line, step), (position - step)[:, None]
    first = steps.take(slice(None), slice(1)) if start else None
    since = np.where(step == 0, start, 0.0)[:, None] if start else None

    if quantity == "cumulative_hazard":
        cumulative = _before(steps.mass)[:, line, step] + here.cumulative(x)
        return cumulative if first is None else cumulative - first.cumulative(start)[:, line, 0]

    spent = steps.total
    if first is not None:
        spent = np.concatenate([first.total - first.spent(start), spent[:, 1:]], axis=1)
    survival = np.exp(-_before(spent))
    if quantity == "survival":
        lately = here.spent(x) if since is None else here.spent(x) - here.spent(since)
        return (survival[line, step] * np.exp(-np.maximum(lately, 0)))[None]

    gains *= survival
    if first is not None:
        gains[:, :, :1] = first.gain(start, 1.0)
    cif = _before(gains)
    if quantity == "cif":
        return np.minimum(cif[:, line, step] + survival[line, step] * here.gain(since, x), 1.0)

    areas = cif + survival * steps.area(None, 1.0)
    if first is not None:
        areas[:, :, :1] = first.area(start, 1.0)
    lately = cif[:, line, step] * x + survival[line, step] * here.area(since, x)
    return _before(areas * widths[:, None])[:, line, step] + lately * widths[step, None]


def positions_of(
    steps: Steps, start: float, line: np.ndarray, cumulative: np.ndarray
) -> np.ndarray:
    """The reverse of ``integrate``: where (point, draw) the hazard of all causes since ``start``
    adds up to each point's ``cumulative``, in steps. It is infinite beyond the last.
    """
    before = _before(steps.total)[line]
    wanted = cumulative[:, None] + steps.take(line, 0 * line).spent(start)
    step = (before <= wanted[:, None]).sum(axis=1, keepdims=True) - 1
    passed, total, slope = (
        np.take_along_axis(x, step, 1)[:, 0]
        for x in (before, steps.total[line], steps.total_slope[line])
    )
    rest, rate = wanted - passed, total - slope
    x = 2 * rest / (rate + np.sqrt(np.maximum(rate**2 + 4 * slope * rest, 0)) + 1e-300)
    return np.where(rest <= total * (1 + 1e-9), step[:, 0] + np.minimum(x, 1), np.inf)
