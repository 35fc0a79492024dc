"""Requests as labelled results: summaries, draws, and predictions for a frame's rows."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from .._arguments import probability, require_size
from .._numbers import distinct_rows
from .._progress import progress
from .._quantities import CRUDE, INSTANT, QUANTITIES
from ..io.columns import label_array, require_frame
from ..records.groups import Groups
from ..results import intervals
from ..results.hazard_draws import HazardDraws
from . import many_people
from .frames import ages_of, groups_of
from .points import resolve, row_array, settings_matrix
from .requests import AtPoints, Request

# With fewer rows than this, a prediction is over too soon for a progress bar.
PROGRESS_FROM = 1_000


def _arranged(
    request: Request, groups: Groups, values: np.ndarray, extrapolated: np.ndarray
) -> tuple[np.ndarray, tuple[Any, ...], dict[Any, Any]]:
    """Values (group, any, layer, point) as (any, *dims), with those dims and their coordinates."""
    values, points = values.swapaxes(0, 1), request.points
    flags = np.ones((len(groups), *points.inside.shape), dtype=bool)
    flags[:, points.inside] = extrapolated
    if points.inside.all():
        shaped = values.reshape(*values.shape[:3], *points.inside.shape)
    else:
        shaped = np.full((*values.shape[:3], *points.inside.shape), np.nan)
        shaped[..., points.inside] = values
    dims, coords = points.dims, {**groups.coords(), **points.coords}
    if request.causes is None:
        shaped = shaped[:, :, 0]
    else:
        dims, coords["cause"] = ("cause", *dims), label_array(request.causes)
    if not groups.columns:
        return shaped[:, 0], dims, coords | {"extrapolated": (points.dims, flags[0])}
    return shaped, ("group", *dims), coords | {"extrapolated": (("group", *points.dims), flags)}


def dataset(
    request: Request, groups: Groups, parts: list[tuple[np.ndarray, np.ndarray]], prob: float
) -> xr.Dataset:
    """Each group's summaries (variable, layer, point) and flags (point) as a Dataset."""
    values, flags = map(np.array, zip(*parts, strict=True))
    attrs = {"quantity": request.quantity, "prob": prob, **_meaning(request)}
    return intervals.labelled(*_arranged(request, groups, values, flags), **attrs)


def _check_size(request: Request, copies: int) -> None:
    """Of an answer with this many values for each layer and point."""
    numbers = copies * request.layers * request.points.inside.size
    require_size(numbers, "That answer", "Ask for fewer points.")


def _meaning(request: Request) -> dict[str, Any]:
    attrs = dict(request.attrs)
    if request.hazards.table.background is not None:
        attrs["long_name"] = QUANTITIES[request.quantity].net_label
    if request.points.given and request.quantity not in INSTANT:
        attrs["given"] = request.points.given
    return attrs


def summarize(request: Request, prob: float = 0.95) -> xr.Dataset:
    groups, prob = request.hazards.table.groups, probability(prob)
    _check_size(request, 4 * len(groups))
    parts = [
        (request.collect(4, request.summary(group, prob)), request.extrapolated(group))
        for group in range(len(groups))
    ]
    return dataset(request, groups, parts, prob)


def draws(request: Request) -> xr.DataArray:
    (chains, each), groups = request.hazards.require_draws(), request.hazards.table.groups
    _check_size(request, len(groups) * chains * each)
    values, flags = (
        np.array([part(group) for group in range(len(groups))])
        for part in (request.draws, request.extrapolated)
    )
    shaped, dims, coords = _arranged(request, groups, values, flags)
    coords |= {"chain": np.arange(chains), "draw": np.arange(each)}
    shaped = shaped.reshape(chains, each, *shaped.shape[1:])
    dims = "chain", "draw", *dims
    return xr.DataArray(shaped, coords, dims, request.quantity, _meaning(request))


def predict(
    hazards: HazardDraws,
    frame: Any,
    quantity: str,
    s: Any,
    given: Any,
    prob: float,
    progressbar: bool = False,
    kind: type[AtPoints] = AtPoints,
) -> xr.Dataset:
    ages, groups = ages_of(hazards, require_frame(frame, "frame")), hazards.table.groups
    u = None if ages is None else row_array(frame, ages)
    points = resolve(hazards, u, s, None, given, frame)
    rows = points.setting
    if not hazards.formulas and quantity not in CRUDE:  # rows with one u share work
        x, setting = settings_matrix(hazards, None), np.zeros_like(rows)
    else:
        same, x = distinct_rows(settings_matrix(hazards, frame, quantity))
        setting = same[rows]
    own, prob = groups_of(groups, frame), probability(prob)
    whole = kind(hazards, quantity, replace(points, setting=setting), x)
    copies = len(groups) if own is None else 1
    total, finished = len(rows) * copies, 0
    _check_size(whole, 4 * copies)
    with progress("Predicting", total, progressbar and len(frame) >= PROGRESS_FROM) as show:

        def done(count: int) -> None:
            nonlocal finished
            if (finished + count) * 100 // total > finished * 100 // total:
                show(finished + count)
            finished += count

        def one(group: int, mine: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
            some = replace(points, u=points.u[mine], s=points.s[mine], setting=setting[mine])
            request = kind(hazards, quantity, some, x)
            found = many_people.summaries(hazards, quantity, group, some, x, prob, done)
            if found is None:
                found = request.collect(4, request.summary(group, prob), done)
            return found, request.extrapolated(group)

        if own is None:
            return dataset(whole, groups, [one(k, slice(None)) for k in range(len(groups))], prob)
        values, flags = np.empty((4, whole.layers, len(rows))), np.empty(len(rows), dtype=bool)
        for group in np.unique(own):
            mine = own[rows] == group
            values[..., mine], flags[mine] = one(group, mine)
    result = dataset(whole, Groups(), [(values, flags)], prob)
    return result.assign_coords(group=("row", label_array(groups.labels)[own]))
