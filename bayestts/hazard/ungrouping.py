"""The data that two-step ungrouping makes of an open group."""

from dataclasses import replace

import numpy as np

from .._errors import DataError
from ..data.binned import BinnedData
from ..data.bins.grid import UnequalBins
from ..data.steps.counts import StepCounts
from ..inference import time_scale, two_step
from ..inference.problem import Problem


def ungrouped(table: BinnedData, problems: list[Problem]) -> BinnedData:
    """Counts on the fine rows.

    On equal bins the time scale is the paper's, unless the user gave another.
    """
    assert table.grid.open is not None and table.opening is not None
    if table.background is not None:
        raise DataError(
            'ungroup="two_step" works on counts alone: use "joint" for an excess hazard.'
        )
    rows, growing = slice(*table.grid.open), isinstance(table.grid.s, UnequalBins)
    problems = [time_scale.resolved([problem], growing)[0] for problem in problems]
    parts = map(two_step.ungroup, problems, table.opening.at_risk)
    events, exposure = map(np.array, zip(*parts, strict=True))
    spread = np.zeros(exposure.shape[:2])
    spread[:, rows] = 1

    def closed_rows(counts: np.ndarray) -> np.ndarray:
        return np.eye(exposure.shape[1], rows.start) @ counts[..., :-1, :]

    if (fine := table.fine) is not None:
        fine = replace(fine, events=closed_rows(fine.events), exposure=closed_rows(fine.exposure))
    grid = replace(table.grid, open=None)
    if (steps := table.steps) is not None:  # the open group's are divided as its events are
        inside = events.sum(axis=1) * spread[..., None]
        shares = inside / np.maximum(inside.sum(axis=1, keepdims=True), 1e-300)
        steps = StepCounts(
            *(closed_rows(x) + shares * x[:, -1:] for x in (steps.events, steps.time))
        )
    return replace(
        table,
        grid=grid,
        events=events,
        exposure=exposure,
        opening=None,
        spread=spread,
        fine=fine,
        steps=steps,
    )
