"""The data that ``ungroup="two_step"`` makes of an open group, such as the ages 90+.

The first step, in ``inference/two_step``, spreads the group's events and time at risk over its fine
rows of u. This module puts the result into a table without an open group, which the second step
fits as if it had been observed.
"""

from dataclasses import replace

import numpy as np

from .._errors import DataError
from ..data.binned import BinnedData
from ..data.bins.grid import UnequalBins
from ..data.steps.counts import StepCounts
from ..inference import time_scale, two_step
from ..inference.problem import Problem


def ungrouped(table: BinnedData, problems: list[Problem]) -> BinnedData:
    """The ``table`` with counts on all the fine rows of u. ``problems`` are its groups'."""
    assert table.grid.open is not None and table.opening is not None
    if table.background is not None:
        raise DataError(
            'ungroup="two_step" works on counts alone: use "joint" for an excess hazard.'
        )
    # On equal bins the time scale is linear, as Carollo and others have it, unless the user gave
    # another.
    may_choose_scale = isinstance(table.grid.s, UnequalBins)
    events_by_group = []
    exposure_by_group = []
    for problem, at_risk in zip(problems, table.opening.at_risk, strict=True):
        (on_its_scale,) = time_scale.resolved([problem], may_choose_scale)
        group_events, group_exposure = two_step.ungroup(on_its_scale, at_risk)
        events_by_group.append(group_events)
        exposure_by_group.append(group_exposure)
    events = np.array(events_by_group)
    exposure = np.array(exposure_by_group)

    group_count, row_count, _ = exposure.shape
    was_open = np.zeros((group_count, row_count))
    was_open[:, slice(*table.grid.open)] = 1

    fine = table.fine
    if fine is not None:  # the check at finer times has only the rows that were observed
        fine = replace(
            fine,
            events=_without_open_row(fine.events, row_count),
            exposure=_without_open_row(fine.exposure, row_count),
        )
    steps = table.steps
    if steps is not None:
        steps = _ungrouped_steps(steps, events.sum(axis=1) * was_open[..., None], exposure)
    return replace(
        table,
        grid=replace(table.grid, open=None),
        events=events,
        exposure=exposure,
        opening=None,
        spread=was_open,
        fine=fine,
        steps=steps,
    )


def _without_open_row(counts: np.ndarray, row_count: int) -> np.ndarray:
    """Counts (..., observed u, s) on so many fine rows, with 0 in place of the open last row."""
    closed = counts[..., :-1, :]
    padded = np.zeros((*counts.shape[:-2], row_count, counts.shape[-1]))
    padded[..., : closed.shape[-2], :] = closed
    return padded


def _ungrouped_steps(
    steps: StepCounts, open_events: np.ndarray, exposure: np.ndarray
) -> StepCounts:
    """Divide the open row's events that are known only to a step as all its events were divided.

    ``open_events`` (group, fine u, s) are those, with 0 outside the open group. Each event is at
    risk for half its step, so the steps are shortened where the ungrouped ``exposure`` is less than
    that. The likelihood would otherwise grow without limit.
    """
    shares = open_events / np.maximum(open_events.sum(axis=1, keepdims=True), 1e-300)

    def divided(counts: np.ndarray) -> np.ndarray:
        return _without_open_row(counts, shares.shape[1]) + shares * counts[:, -1:]

    return StepCounts(divided(steps.events), time=np.minimum(divided(steps.time), 2 * exposure))
