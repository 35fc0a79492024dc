"""The nonparametric cumulative incidence, with infinitesimal-jackknife standard errors."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from .._arguments import as_list, probability
from .._errors import DataError, DataWarning, warn
from ..data.censoring import CensoredRows
from ..data.groups import Groups
from ..data.outcomes import cause_codes, resolve_causes
from ..data.records import ROUNDING, Columns, Records, read_records, warn_of_fractions
from ..data.times import asked_times, count_until, distinct_times
from ..io.columns import label_array, require_frame
from ..results import intervals

MAX_CELLS = 20_000_000


def aalen_johansen(
    frame: pd.DataFrame,
    *,
    s: Any,
    event: Any,
    at: Any = None,
    entry: Any = None,
    id: Any = None,
    censored: Any = None,
    causes: Any = None,
    by: Any = None,
    weights: Any = None,
    missing: str = "raise",
    prob: float = 0.95,
) -> xr.Dataset:
    """The Aalen-Johansen estimate of each cause's cumulative incidence.

    People are at risk on (entry, s], and an event at s = 0 counts. Standard errors and intervals
    are those of R's ``survfit(..., conf.type="log-log")``.

    Parameters
    ----------
    frame : DataFrame
        One row per person, unless there is an ``id``.
    s, event : column names
        The time from the origin to exit, and what happened then.
    at : number or list, optional
        The times to report. By default 0, every event time and the end of follow-up.
    entry, id, censored, causes, by, weights, missing
        As in `prepare`. ``weights`` are frequencies.
    prob : float
        The mass of the pointwise intervals.

    Returns
    -------
    Dataset
        ``estimate``, ``sd``, ``lower`` and ``upper`` over (group, cause, s), without ``group``
        unless ``by`` is given. After the end of follow-up the last values are carried forward
        and the coordinate ``extrapolated`` is true. ``attrs`` say what was taken as
        ``censored``, and count any rows dropped, by reason.

    Examples
    --------
    >>> cif = bt.aalen_johansen(
    ...     bt.datasets.mgus2(), s="years", event="outcome", censored="censored", at=[5, 10]
    ... )
    >>> cif["estimate"].sel(cause="progression").round(3).values
    array([0.034, 0.064])
    """
    prob = probability(prob)
    columns = Columns(
        s=s,
        event=event,
        entry=entry,
        id=id,
        weights=weights,
        by=tuple(as_list(by)),
        missing=missing,
        censored=censored,
    )
    records = read_records(require_frame(frame), columns)
    censoring = CensoredRows(event, censored, records.offered)
    censoring.warn_of_uneven_loss(records.by_status())
    found = resolve_causes(records.labels, event, censored, causes)
    groups = Groups.found(columns.by, records.keys)
    records, dropped = _at_risk(records, weights)
    cause = cause_codes(records.status, records.labels, found)
    if at is None:
        asked = distinct_times(np.append(records.s[cause >= 0], [0, records.s.max()]))[0]
    else:
        asked = asked_times(at, "at")
    shape = (len(groups), len(found), len(asked))
    if np.prod(shape) > MAX_CELLS:
        raise DataError(
            f"The result would have {np.prod(shape):,} values; the limit is {MAX_CELLS:,}. "
            "Ask for fewer times with at=."
        )

    estimate, sd = np.zeros(shape), np.zeros(shape)
    beyond = np.zeros((len(groups), len(asked)), dtype=bool)
    group = groups.codes(records)
    order = np.argsort(records.s)  # in time order, the sums by step run through memory once
    order = order[np.argsort(group[order], kind="stable")]
    for g, rows in enumerate(np.split(order, np.searchsorted(group[order], range(1, shape[0])))):
        where = f" in group {groups.labels[g]!r}" if groups.columns else ""
        if not len(rows):
            raise DataError(f"Nobody is ever at risk{where}. Remove those rows.")
        risk = _RiskSets(records.take(rows), cause[rows])
        risk.check_overlap(asked.max(), where)
        position = count_until(risk.times, asked)
        for k, (cif, error) in enumerate(risk.incidences(len(found))):
            estimate[g, k], sd[g, k] = cif[position], error[position]
        beyond[g] = asked > risk.times[-1] * (1 + ROUNDING)

    values = (estimate, sd, *_log_log_interval(estimate, sd, prob))
    coords = {"cause": label_array(found), "s": asked, "extrapolated": (("group", "s"), beyond)}
    attrs: dict[str, Any] = {"quantity": "cif", "prob": prob, "censored": str(censoring), **dropped}
    dims = "group", "cause", "s"
    result = intervals.labelled(values, dims, groups.coords() | coords, **attrs)
    result["s"].attrs["long_name"] = str(s)
    return result if groups.columns else result.isel(group=0)


def _at_risk(records: Records, weights: Any) -> tuple[Records, dict[str, int]]:
    """The records that carry information, and how many were dropped for each reason."""
    dropped = {f"dropped: {name} missing": count for name, count in records.incomplete.items()}
    if records.entry is not None:
        never = (records.entry > 0) & (records.s <= records.entry * (1 + ROUNDING))
        dropped["dropped: exit equals entry"] = int(never.sum())
        records = records.take(~never)
    if records.weight is not None:
        if records.has_fractions:
            warn_of_fractions(weights)
        dropped["dropped: zero weight"] = int((records.weight == 0).sum())
        records = records.take(records.weight > 0)
    dropped = {reason: count for reason, count in dropped.items() if count}
    if not len(records.s):
        raise DataError(f"No rows are left: {dropped}.")
    return records, dropped


class _RiskSets:
    """One group's risk sets. Step 0 is the start, and step j the j-th distinct time."""

    def __init__(self, records: Records, cause: np.ndarray) -> None:
        self.times, index = distinct_times(records.s)
        self.exit, self.cause = index + 1, cause
        self.weight = np.ones(len(cause)) if records.weight is None else records.weight
        # Each person is at risk at the steps after `entry`, up to and including `exit`.
        self.entry = np.zeros(len(cause), dtype=np.intp)
        if records.entry is not None:
            late = np.minimum(count_until(self.times, records.entry), index)
            self.entry = np.where(records.entry > 0, late, 0)

    def _by_step(self, step: np.ndarray, values: Any) -> np.ndarray:
        return np.bincount(step, self.weight * values, len(self.times) + 1)

    def _staying(self, values: Any) -> np.ndarray:
        """Sums over the people who are at risk at the next step."""
        change = self._by_step(self.exit, values) - self._by_step(self.entry, values)
        return np.append(np.cumsum(change[:0:-1])[::-1], 0)

    def _head_count(self) -> np.ndarray:
        """How many rows are at risk both at each step and at the next one."""
        size = len(self.times) + 1
        entered = np.bincount(self.entry + 1, minlength=size)
        return np.cumsum(entered - np.bincount(self.exit, minlength=size))

    def check_overlap(self, until: float, where: str) -> None:
        """Warn if late entry lets the risk set run empty before others join it."""
        empty = self.times[:-1][self._head_count()[1:-1] == 0]
        if len(empty) and empty[0] < until:
            warn(
                f"Everyone at risk{where} has left by s = {empty[0]:g}, and others enter only "
                "then or later, so the incidence after that is unreliable. Start the clock later.",
                DataWarning,
            )

    def incidences(self, causes: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each cause's incidence and standard error at every step.

        A person's influence on F at a step is A - F B. While they are at risk, A and B change
        as the common sums ``a`` and ``b`` do; they jump at an event, and then stay. So the sum
        of squares over people needs only running totals.
        """
        died, staying = self.cause >= 0, self._staying(1.0)
        at_risk = np.append(staying[0], staying[:-1])
        extinct = (self._head_count() == 0) & (self._by_step(self.exit, ~died) == 0)
        extinct[0] = False
        hazard = np.where(extinct, 1.0, self._by_step(self.exit, died) / at_risk)
        before = np.append(1, np.cumprod(1 - hazard)[:-1])
        inverse = np.divide(1, at_risk * (1 - hazard), where=hazard < 1, out=np.zeros_like(hazard))
        b = -np.cumsum(hazard * inverse)
        b_entry = b[self.entry]
        b_exit = b[self.exit] - b_entry + died * inverse[self.exit]
        sum_b = self._staying(b_entry)
        bb = np.cumsum(self._by_step(self.exit, b_exit**2))
        bb += staying * b**2 - 2 * b * sum_b + self._staying(b_entry**2)

        for k in range(causes):
            own = self.cause == k
            gain = before * self._by_step(self.exit, own) / at_risk
            cif = np.minimum(np.cumsum(gain), 1)
            a = -np.cumsum(gain / at_risk + cif * hazard * inverse)
            a_entry = a[self.entry]
            jump = own * (before / at_risk)[self.exit] + died * (cif * inverse)[self.exit]
            a_exit = a[self.exit] - a_entry + jump
            sum_a = self._staying(a_entry)
            aa = np.cumsum(self._by_step(self.exit, a_exit**2))
            aa += staying * a**2 - 2 * a * sum_a + self._staying(a_entry**2)
            ab = np.cumsum(self._by_step(self.exit, a_exit * b_exit))
            ab += staying * a * b - a * sum_b - b * sum_a + self._staying(a_entry * b_entry)
            variance = np.maximum(aa - 2 * cif * ab + cif**2 * bb, 0)
            yield cif, np.where((cif > 0) & (cif < 1 - ROUNDING), np.sqrt(variance), 0)


def _log_log_interval(
    estimate: np.ndarray, sd: np.ndarray, prob: float
) -> tuple[np.ndarray, np.ndarray]:
    """Limits that are symmetric in log(-log F), and so lie between 0 and 1."""
    safe = np.where(sd > 0, estimate, 0.5)
    half = np.minimum(ndtri((1 + prob) / 2) * sd / (-safe * np.log(safe)), 700)
    return estimate ** np.exp(half), estimate ** np.exp(-half)
