"""Evaluated points as labelled results: summaries, draws, and predictions for a frame's rows."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._arguments import one_of, probability
from .._errors import DataError
from .._memory import require_memory
from .._progress import progress
from ..data.groups import Groups
from ..data.records import MAX_GROUPS, origins, settings_frame
from ..io.columns import label_array, labelled, listing, numbers, require_frame, rows_at_fault
from ..results import intervals
from ..results.predictive import require_draws
from . import crude, many_people
from .evaluation import INSTANT, OVERALL, QUANTITIES, Block, Evaluator, over_blocks
from .fitted import Fitted
from .points import (
    Points,
    check_names,
    resolve,
    row_array,
    settings_at,
    settings_matrix,
    warn_of_baseline,
    with_covariates,
    within,
)

MAX_RESULT_SIZE = 500_000_000
# With fewer rows than this, a prediction is over too soon for a progress bar.
PROGRESS_FROM = 1_000


def layers(fitted: Fitted, quantity: str) -> int:
    """The length of the causes' axis: survival is common to all of them."""
    return (
        1 if one_of(quantity, "quantity", QUANTITIES) in OVERALL else len(_causes(fitted, quantity))
    )


def _causes(fitted: Fitted, quantity: str) -> tuple[Any, ...]:
    return crude.CAUSES if quantity in crude.BY_CAUSE else fitted.table.causes


def collect(
    fitted: Fitted,
    points: Points,
    lead: tuple[int, ...],
    work: Callable[[Block], np.ndarray],
    done: Callable[[int], None] = lambda count: None,
) -> np.ndarray:
    """Run ``work`` on every block, and put its (*lead, point) results in the points' order."""
    result = np.empty((*lead, len(points.s)))
    for block, values in over_blocks(fitted, points, work):
        result[..., block.index] = values
        done(len(block.index))
    return result


def arrange(
    fitted: Fitted,
    quantity: str,
    points: Points,
    groups: Groups,
    values: np.ndarray,
    extrapolated: np.ndarray,
) -> tuple[np.ndarray, tuple[Any, ...], dict[Any, Any]]:
    """Values (group, any, cause, point) as (any, *dims), with those dims and their coordinates."""
    values = values.swapaxes(0, 1)
    flags = np.ones((len(groups), *points.inside.shape), dtype=bool)
    flags[:, points.inside] = extrapolated
    if points.inside.all():
        shaped = values.reshape(*values.shape[:3], *points.inside.shape)
    else:
        shaped = np.full((*values.shape[:3], *points.inside.shape), np.nan)
        shaped[..., points.inside] = values
    dims, coords = points.dims, {**groups.coords(), **points.coords}
    if quantity in OVERALL:
        shaped = shaped[:, :, 0]
    else:
        dims, coords["cause"] = ("cause", *dims), label_array(_causes(fitted, quantity))
    if not groups.columns:
        return shaped[:, 0], dims, coords | {"extrapolated": (points.dims, flags[0])}
    return shaped, ("group", *dims), coords | {"extrapolated": (("group", *points.dims), flags)}


def dataset(
    fitted: Fitted,
    quantity: str,
    points: Points,
    groups: Groups,
    parts: list[tuple[np.ndarray, np.ndarray]],
    prob: float,
) -> xr.Dataset:
    """Each group's summaries (variable, cause, point) and flags (point) as a Dataset."""
    values, flags = map(np.array, zip(*parts, strict=True))
    shaped, dims, coords = arrange(fitted, quantity, points, groups, values, flags)
    attrs = {"quantity": quantity, "prob": prob, **_meaning(fitted, quantity, points)}
    return intervals.labelled(shaped, dims, coords, **attrs)


def _check_size(numbers: int) -> None:
    """Of an answer, which is copied twice as it is put together."""
    if numbers > MAX_RESULT_SIZE:
        raise DataError(f"That is more than {MAX_RESULT_SIZE:,} numbers. Ask for fewer points.")
    require_memory(3 * numbers, f"An answer of {numbers:,} numbers", "Ask for fewer points.")


def draws_array(
    fitted: Fitted, quantity: str, points: Points, parts: Iterable[tuple[np.ndarray, np.ndarray]]
) -> xr.DataArray:
    """Each group's draws (draw, cause, point) and flags (point), unless they would be too many."""
    (chains, each), groups = require_draws(fitted), fitted.table.groups
    _check_size(len(groups) * chains * each * layers(fitted, quantity) * points.inside.size)
    values, flags = map(np.array, zip(*parts, strict=True))
    shaped, dims, coords = arrange(fitted, quantity, points, groups, values, flags)
    coords |= {"chain": np.arange(chains), "draw": np.arange(each)}
    shaped = shaped.reshape(chains, each, *shaped.shape[1:])
    return xr.DataArray(
        shaped, coords, ("chain", "draw", *dims), quantity, _meaning(fitted, quantity, points)
    )


def _meaning(fitted: Fitted, quantity: str, points: Points) -> dict[str, Any]:
    attrs: dict[str, Any] = (
        {} if fitted.table.background is None else {"long_name": crude.LONG_NAMES[quantity]}
    )
    return attrs | ({"given": points.given} if points.given and quantity not in INSTANT else {})


def _summary(
    fitted: Fitted, quantity: str, group: int, points: Points, x: np.ndarray, prob: float
) -> tuple[np.ndarray, np.ndarray]:
    evaluator, lead = Evaluator(fitted, group, x, points.given), (4, layers(fitted, quantity))
    values = collect(fitted, points, lead, lambda block: evaluator.summary(quantity, block, prob))
    return values, evaluator.extrapolated(quantity, points)


def _summaries(
    fitted: Fitted, quantity: str, points: Points, x: np.ndarray, prob: float
) -> xr.Dataset:
    groups, prob = fitted.table.groups, probability(prob)
    _check_size(4 * len(groups) * layers(fitted, quantity) * points.inside.size)
    parts = [_summary(fitted, quantity, group, points, x, prob) for group in range(len(groups))]
    return dataset(fitted, quantity, points, groups, parts, prob)


def _asked(
    fitted: Fitted, quantity: str, u: Any, s: Any, t: Any, covariates: Any, given: Any
) -> tuple[Points, np.ndarray]:
    check_names(fitted, covariates, quantity)
    frame, several = settings_frame(covariates)
    if covariates is None:
        warn_of_baseline(fitted)
    points = resolve(fitted, u, s, t, given, frame if several else None)
    points, (x,) = settings_at(fitted, [frame], points, quantity)
    return with_covariates(fitted, points, frame), x


def summarize(
    fitted: Fitted, quantity: str, u: Any, s: Any, t: Any, covariates: Any, given: Any, prob: float
) -> xr.Dataset:
    return _summaries(fitted, quantity, *_asked(fitted, quantity, u, s, t, covariates, given), prob)


def draws(
    fitted: Fitted, quantity: str, u: Any, s: Any, t: Any, covariates: Any, given: Any
) -> xr.DataArray:
    lead = int(np.prod(require_draws(fitted))), layers(fitted, quantity)
    points, x = _asked(fitted, quantity, u, s, t, covariates, given)

    def one(group: int) -> tuple[np.ndarray, np.ndarray]:
        evaluator = Evaluator(fitted, group, x, points.given)

        def work(block: Block) -> np.ndarray:
            return np.moveaxis(evaluator.values(quantity, block)[..., fitted.drawn], -1, 0)

        return collect(fitted, points, lead, work), evaluator.extrapolated(quantity, points)

    return draws_array(fitted, quantity, points, map(one, range(len(fitted.solutions))))


def ages_of(fitted: Fitted, frame: pd.DataFrame) -> np.ndarray | None:
    """Each row's u, from the same columns as in ``prepare`` or from one called "u"."""
    names, bins = fitted.table.names, fitted.table.grid.u
    known = {str(name): name for name in frame.columns}
    if bins is None:
        return None
    if names["u"] in known:
        ages = numbers(frame, known[names["u"]], "u")
    elif {names["t"], names["s"]} <= known.keys():
        t, s = known[names["t"]], known[names["s"]]
        ages = origins(frame, t, s, {"t": numbers(frame, t, "t"), "s": numbers(frame, s, "s")})
    elif "u" in known:
        ages = numbers(frame, "u", "u")
    else:
        raise DataError(
            f"The frame needs each row's {names['u']!r}: in the columns that prepare was given, "
            f"or in one called 'u'. Its columns are {listing(frame.columns, 30)}."
        )
    if np.isnan(ages).any():
        raise DataError(f"{names['u']!r} is missing in {rows_at_fault(frame, np.isnan(ages))}.")
    if (outside := ~within(ages, bins)).any():
        raise DataError(
            f"{names['u']!r} is outside the basis, which spans {bins.low:g} to {bins.high:g}, in "
            f"{rows_at_fault(frame, outside)}. Leave those rows out, or widen u_range in prepare."
        )
    return np.clip(ages, bins.low, bins.high)


def groups_of(groups: Groups, frame: pd.DataFrame) -> np.ndarray | None:
    """Each row's position among the groups, or None if the frame does not say."""
    known = {str(name): name for name in frame.columns}
    present = [known[name] for name in groups.columns if name in known]
    if not present:
        return None
    if len(present) < len(groups.columns):
        raise DataError(f"frame needs all of the columns {listing(groups.columns)}, or none.")
    codes, labels = zip(*(labelled(frame, x, "by", MAX_GROUPS) for x in present), strict=True)
    for name, own in zip(present, codes, strict=True):
        if (own < 0).any():
            raise DataError(f"Column {name!r} is missing in {rows_at_fault(frame, own < 0)}.")
    seen, kind = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
    keys = [tuple(x[code] for x, code in zip(labels, row, strict=True)) for row in seen]
    own = np.array([groups.keys.index(k) if k in groups.keys else -1 for k in keys])[kind.ravel()]
    if (own < 0).any():
        raise DataError(
            f"No group was fitted for {listing(present)} in {rows_at_fault(frame, own < 0)}. The "
            f"groups are {listing(groups.labels)}."
        )
    return own


def predict(
    fitted: Fitted,
    frame: Any,
    quantity: str,
    s: Any,
    given: Any,
    prob: float,
    progressbar: bool = False,
) -> xr.Dataset:
    ages, groups = ages_of(fitted, require_frame(frame, "frame")), fitted.table.groups
    u = None if ages is None else row_array(frame, ages)
    points = resolve(fitted, u, s, None, given, frame)
    if fitted.design is None and quantity not in crude.QUANTITIES:  # rows with one u share work
        x, rows, points = settings_matrix(fitted, None), points.setting, _one_setting(points)
    else:
        x, same = np.unique(settings_matrix(fitted, frame, quantity), axis=0, return_inverse=True)
        rows, points = points.setting, replace(points, setting=same.ravel()[points.setting])
    own, prob, lead = groups_of(groups, frame), probability(prob), (4, layers(fitted, quantity))
    total, finished = len(rows) * (len(groups) if own is None else 1), 0
    _check_size(lead[0] * lead[1] * total)
    with progress("Predicting", total, progressbar and len(frame) >= PROGRESS_FROM) as show:

        def done(count: int) -> None:
            nonlocal finished
            if (finished + count) * 100 // total > finished * 100 // total:
                show(finished + count)
            finished += count

        def one(group: int, some: Points) -> tuple[np.ndarray, np.ndarray]:
            evaluator = Evaluator(fitted, group, x, some.given)
            found = many_people.summaries(fitted, quantity, group, some, x, prob, done)
            if found is None:
                found = collect(
                    fitted, some, lead, lambda block: evaluator.summary(quantity, block, prob), done
                )
            return found, evaluator.extrapolated(quantity, some)

        if own is None:
            parts = [one(group, points) for group in range(len(groups))]
            return dataset(fitted, quantity, points, groups, parts, prob)
        values, flags = np.empty((*lead, len(rows))), np.empty(len(rows), dtype=bool)
        for group in np.unique(own):
            mine = own[rows] == group
            some = replace(points, u=points.u[mine], s=points.s[mine], setting=points.setting[mine])
            values[..., mine], flags[mine] = one(group, some)
    result = dataset(fitted, quantity, points, Groups(), [(values, flags)], prob)
    return result.assign_coords(group=("row", label_array(groups.labels)[own]))


def _one_setting(points: Points) -> Points:
    return replace(points, setting=np.zeros_like(points.setting))
