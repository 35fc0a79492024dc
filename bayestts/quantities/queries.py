"""Requests as labelled results: summaries, draws, and predictions for a frame's rows.

These functions are what a fit's methods call. Each asks a request for every group's flat arrays,
and gives them the shape and the labels that the user asked for.
"""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from .._arguments import probability, require_size
from .._numbers import distinct_rows
from .._progress import progress
from .._quantities import CRUDE, INSTANT, QUANTITIES
from .._types import Coords
from ..io.columns import label_array, require_frame
from ..records.groups import Groups
from ..results import intervals
from ..results.hazard_draws import HazardDraws
from . import many_people
from .coordinates import resolve, row_array, with_completed_ages
from .frames import ages_of, groups_of
from .points import Where, settings_matrix
from .requests import AtPoints, Attrs, Request
from .summaries import VARIABLE_COUNT

# With fewer rows than this, a prediction is over too soon for a progress bar.
PROGRESS_FROM = 1_000


class Answer(NamedTuple):
    """One group's ``values`` (variable or draw, layer, point), and its ``extrapolated`` points."""

    values: np.ndarray
    extrapolated: np.ndarray


def summarize(request: Request, prob: float = 0.95) -> xr.Dataset:
    """Answer a request with estimates, sds and intervals of the mass ``prob``."""
    prob = probability(prob)
    groups = request.hazards.table.groups
    _check_size(request, VARIABLE_COUNT * len(groups))
    answers = []
    for group in range(len(groups)):
        summaries = request.collect(VARIABLE_COUNT, request.summary(group, prob))
        answers.append(Answer(summaries, request.extrapolated(group)))
    return dataset(request, groups, answers, prob)


def draws(request: Request) -> xr.DataArray:
    """Answer a request with all of its draws, along the leading dimensions chain and draw."""
    chains, per_chain = request.hazards.require_draws()
    groups = request.hazards.table.groups
    _check_size(request, len(groups) * chains * per_chain)
    values, dims, coords = _in_result_shape(
        request,
        groups,
        [Answer(request.draws(group), request.extrapolated(group)) for group in range(len(groups))],
    )
    return xr.DataArray(
        values.reshape(chains, per_chain, *values.shape[1:]),
        coords=coords | {"chain": np.arange(chains), "draw": np.arange(per_chain)},
        dims=("chain", "draw", *dims),
        name=request.quantity,
        attrs=_attrs(request),
    )


def predict(
    hazards: HazardDraws,
    frame: pd.DataFrame,
    quantity: str,
    s: Where,
    given: float | None,
    prob: float,
    progressbar: bool = False,
    kind: type[AtPoints] = AtPoints,
) -> xr.Dataset:
    """Summarize a quantity for each row of a frame with exact ages, by requests of this ``kind``.

    If the frame has the by= columns, each row is predicted from its own group. Otherwise every row
    is predicted from every group.
    """
    ages = ages_of(hazards, require_frame(frame, "frame"))
    u = None if ages is None else row_array(frame, ages)
    points = resolve(hazards, u=u, s=s, given=given, rows=frame)
    points = with_completed_ages(hazards, points)
    row_of_point = points.setting
    setting_of_row, x = _distinct_settings(hazards, frame, quantity)
    groups = hazards.table.groups
    group_of_row = groups_of(groups, frame)
    prob = probability(prob)
    request = kind(hazards, quantity, replace(points, setting=setting_of_row[row_of_point]), x)

    groups_per_row = len(groups) if group_of_row is None else 1
    _check_size(request, VARIABLE_COUNT * groups_per_row)
    total = len(row_of_point) * groups_per_row
    with progress("Predicting", total, progressbar and len(frame) >= PROGRESS_FROM) as show:
        done = _counter(total, show)
        if group_of_row is None:
            answers = [_predicted(request, group, prob, done) for group in range(len(groups))]
            return dataset(request, groups, answers, prob)
        answer = _predicted_from_own_groups(request, group_of_row[row_of_point], prob, done)
    result = dataset(request, Groups(), [answer], prob)
    return result.assign_coords(group=("row", label_array(groups.labels)[group_of_row]))


def _distinct_settings(
    hazards: HazardDraws, frame: pd.DataFrame, quantity: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's setting, and their matrix. Rows with one setting and u then share work."""
    if hazards.formulas or quantity in CRUDE:
        return distinct_rows(settings_matrix(hazards, frame, quantity))
    return np.zeros(len(frame), dtype=np.intp), settings_matrix(hazards, None)


def _counter(total: int, show: Callable[[float], None]) -> Callable[[int], None]:
    """Return a function that adds up finished points, and shows their number at each percent."""
    finished = 0

    def done(count: int) -> None:
        nonlocal finished
        percent_before = finished * 100 // total
        finished += count
        if finished * 100 // total > percent_before:
            show(finished)

    return done


def _predicted(request: AtPoints, group: int, prob: float, done: Callable[[int], None]) -> Answer:
    """Summarize one group, by the short cut for many people wherever that serves."""
    summaries = many_people.summaries(request, group, prob, done)
    if summaries is None:
        summaries = request.collect(VARIABLE_COUNT, request.summary(group, prob), done)
    return Answer(summaries, request.extrapolated(group))


def _predicted_from_own_groups(
    request: AtPoints, group_of_point: np.ndarray, prob: float, done: Callable[[int], None]
) -> Answer:
    """Summarize each point under the hazards of its own group."""
    points = request.points
    values = np.empty((VARIABLE_COUNT, request.layers, len(points.s)))
    extrapolated = np.empty(len(points.s), dtype=bool)
    for group in np.unique(group_of_point):
        is_member = group_of_point == group
        members = replace(
            points, u=points.u[is_member], s=points.s[is_member], setting=points.setting[is_member]
        )
        of_group = type(request)(request.hazards, request.quantity, members, request.x)
        answer = _predicted(of_group, group, prob, done)
        values[..., is_member] = answer.values
        extrapolated[is_member] = answer.extrapolated
    return Answer(values, extrapolated)


def dataset(request: Request, groups: Groups, answers: list[Answer], prob: float) -> xr.Dataset:
    """Label the summaries of a request, of which each of the ``groups`` has its answer."""
    values, dims, coords = _in_result_shape(request, groups, answers)
    attrs = {"quantity": request.quantity, "prob": prob, **_attrs(request)}
    return intervals.labelled(values, dims, coords, **attrs)


def _in_result_shape(
    request: Request, groups: Groups, answers: list[Answer]
) -> tuple[np.ndarray, tuple[Hashable, ...], Coords]:
    """Return the answers as one array (variable or draw, *dims), with the dims and coordinates.

    The dims are the group, the cause and the points' own, less those that do not apply. Cells
    outside the fitted ranges are NaN, and count as extrapolated.
    """
    points = request.points
    flat = np.array([answer.values for answer in answers]).swapaxes(0, 1)
    shape = (*flat.shape[:-1], *points.inside.shape)  # (variable or draw, group, layer, ...)
    if points.inside.all():
        values = flat.reshape(shape)
    else:
        values = np.full(shape, np.nan)
        values[..., points.inside] = flat
    extrapolated = np.ones((len(groups), *points.inside.shape), dtype=bool)
    extrapolated[:, points.inside] = [answer.extrapolated for answer in answers]

    dims = points.dims
    coords = {**groups.coords(), **points.coords}
    if request.causes is None:
        values = values[:, :, 0]
    else:
        dims = ("cause", *dims)
        coords["cause"] = label_array(request.causes)
    if groups.columns:
        dims = ("group", *dims)
        coords["extrapolated"] = (("group", *points.dims), extrapolated)
    else:
        values = values[:, 0]
        coords["extrapolated"] = (points.dims, extrapolated[0])
    return values, dims, coords


def _attrs(request: Request) -> Attrs:
    """Return what tables and figures need to say what a result means, beside its quantity."""
    attrs = dict(request.attrs)
    if columns := request.hazards.formulas.columns:  # whoever lacks one of these was not fitted
        attrs["columns"] = list(columns)
    if request.hazards.table.background is not None:
        attrs["long_name"] = QUANTITIES[request.quantity].net_label
    if request.points.given and request.quantity not in INSTANT:
        attrs["given"] = request.points.given
    return attrs


def _check_size(request: Request, values_per_cell: int) -> None:
    """Refuse an answer that could not be held, with so many values for each layer and point."""
    numbers = values_per_cell * request.layers * request.points.inside.size
    require_size(numbers, "That answer", "Ask for fewer points.")
