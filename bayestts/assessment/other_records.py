"""Reads a frame of people and their outcomes in the way that a fit's own records were read.

A fit keeps no people, so ``validate`` and LOO over people are given a frame. The fit knows the
names of the columns, the labels of the causes and how times were rounded, and those apply here.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self, TypedDict

import numpy as np
import pandas as pd

from .._errors import DataError
from .._types import ColumnName
from ..data.binned import BinnedData
from ..formulas import levels
from ..formulas.model_formulas import Formulas
from ..io.columns import Label, column, listing, matching, require_frame
from ..records.censoring import censoring_labels, named_labels
from ..records.follow_up import FollowUp
from ..records.groups import Groups
from ..records.rounding import Rounding
from ..records.rows import Columns, Records, complete_rows, exit_rates, read_records
from ..records.sampling import read_weighting
from ..results.fitted import Fitted

# The code that ``FollowUp.cause`` has for the censored.
CENSORED = -1
# Other people may have been sampled in another way, so their frame may lack these of the columns.
_DESIGN_ROLES = "sampling_weights", "cluster", "strata"


class OutcomeColumns(TypedDict, total=False):
    """The arguments of ``validate`` that replace the fit's own, unless they are None."""

    event: ColumnName | None
    censored: Label | Sequence[Label] | None
    entry: ColumnName | None
    weights: ColumnName | None
    sampling_weights: ColumnName | None
    cluster: ColumnName | None
    strata: ColumnName | None


@dataclass(frozen=True)
class OtherRecords:
    """The ``people`` of a frame with ``row_count`` rows, at their recorded times.

    ``table`` is the fit's, and ``records`` are the frame's as read by ``columns``. Two methods
    allow for the rounding of the times: ``at_ends_of_steps`` and ``in_steps``. Both give only the
    rows that are at risk at or after the start of the fit's range of s. The people have the design
    of this frame, and any sampling weights have been divided by their mean in it.
    """

    table: BinnedData
    columns: Columns
    records: Records
    people: FollowUp
    row_count: int

    @classmethod
    def read(
        cls, fitted: Fitted, frame: pd.DataFrame, replacements: OutcomeColumns, missing: str
    ) -> Self:
        """Check and read the frame. ``missing`` says to "raise" at a gap, or "drop" its row."""
        columns = _columns_as_fitted(
            fitted.table, require_frame(frame, "The frame"), replacements, missing
        )
        return cls.of(fitted, frame, columns, read_records(frame, columns, join=False))

    @classmethod
    def of(cls, fitted: Fitted, frame: pd.DataFrame, columns: Columns, records: Records) -> Self:
        """The same from ``records`` that have been read already, with covariates in ``frame``."""
        table = fitted.table
        if fitted.formulas:
            records = _with_every_covariate(records, frame, fitted.formulas, columns.missing)
        cause = _cause_of_each_label(table, records, columns)[records.status]
        people = FollowUp.of(records, cause, table.causes, Groups(), columns.design)
        return cls(table, columns, records, people, len(frame))

    def ends(self) -> np.ndarray:
        """For every row of the frame, where the fit cuts its follow-up; or else infinity."""
        ends = np.full(self.row_count, np.inf)
        group = self.table.groups.codes(self.records)
        ends[self.records.position] = self.table.rounding.ends_of(group)
        return ends

    def at_ends_of_steps(self) -> FollowUp:
        """The people as estimators without a model take them, with a time at the end of its step.

        If the frame's events do not keep to the fit's steps, its times are taken as exact.
        """
        people = self.people
        rounding = self.table.rounding
        event_times = people.exit[people.cause != CENSORED]
        if rounding.step and rounding.is_on_step(event_times).all():
            people = people.at_ends_of_steps(rounding)
        return self._from_first_bin(people)

    def in_steps(self, rounding: Rounding, ends: np.ndarray) -> FollowUp:
        """The people as a likelihood takes them, with its step as each rounded event's interval.

        Follow-up is cut at the ``ends``, of which there is one for every row of the frame.
        """
        people = self.people
        timing = rounding.timing(
            entry=people.entry,
            left=people.left,
            exit=people.exit,
            is_event=people.cause != CENSORED,
            links=self.records.links,
            ends=ends[self.records.position],
        )
        people = replace(
            people,
            entry=timing.entry,
            left=timing.earliest,
            exit=timing.latest,
            cause=np.where(timing.is_cut_to_censored, CENSORED, people.cause),
        )
        return self._from_first_bin(people)

    def background(self, people: FollowUp) -> np.ndarray:
        """For every row of the frame, the general population's rate at the exit of those
        ``people``, or at the middle of their interval. It is 0 if the fit has no background.
        """
        exit = np.zeros(self.row_count)
        exit[self.records.position] = self.records.s
        exit[people.position] = (people.left + people.exit) / 2
        rates = exit_rates(self.columns, self.records, exit[self.records.position])
        background = np.zeros(self.row_count)
        if rates is not None:
            background[self.records.position] = rates
        return background

    def _from_first_bin(self, people: FollowUp) -> FollowUp:
        """The people without their time before the fit's first bin, or its first whole step."""
        bins = self.table.grid.s
        first_edge, _ = self.table.rounding.whole_steps_within(bins.low, bins.limit)
        entry = np.where(people.entry < bins.low, first_edge, people.entry)
        return replace(people, entry=entry).at_risk()


def _columns_as_fitted(
    table: BinnedData, frame: pd.DataFrame, replacements: OutcomeColumns, missing: str
) -> Columns:
    """Which column has which role: as in the fit, but for the user's ``replacements``."""
    # A fit keeps the names of columns as text, while the frame's may be numbers.
    in_frame = {str(name): name for name in frame.columns}
    fitted_names = {"s": table.names["s"], **table.roles.get("columns", {})}
    if table.grid.u is not None and "u" not in fitted_names and "t" not in fitted_names:
        # A fit from counts or an older file does not say which of the two it was given.
        has_only_t = table.names["t"] in in_frame and table.names["u"] not in in_frame
        role = "t" if has_only_t else "u"
        fitted_names[role] = table.names[role]

    roles = {role: in_frame.get(name, name) for role, name in fitted_names.items()}
    if table.roles.get("sampled") and "weights" in roles:
        roles["sampling_weights"] = roles.pop("weights")
    for role in _DESIGN_ROLES:
        if role in roles and roles[role] not in frame.columns:
            del roles[role]
    given = {role: value for role, value in replacements.items() if value is not None}
    if given.keys() & {"weights", "sampling_weights"}:  # either kind replaces the fit's
        roles.pop("weights", None)
        roles.pop("sampling_weights", None)
    roles["censored"] = table.roles.get("censored")
    roles["unknown"] = table.roles.get("unknown")
    roles |= given
    has_intervals = "right" in roles
    if has_intervals:  # which need no column of events
        roles.setdefault("event", None)
    if "event" not in roles:
        raise DataError(
            "This fit does not know the columns of its records, as it comes from counts or from "
            "an earlier release's file. Only validate takes them, as event= and censored=."
        )
    if any(name not in in_frame for name in table.groups.columns):
        raise DataError(f"The frame needs each row's group, in {listing(table.groups.columns)}.")
    weighting = read_weighting(
        frame,
        weights=roles.pop("weights", None),
        sampling_weights=roles.pop("sampling_weights", None),
        cluster=roles.pop("cluster", None),
        strata=roles.pop("strata", None),
        id=roles.get("id"),
    )
    return Columns(
        **roles,
        **weighting,
        by=tuple(in_frame[name] for name in table.groups.columns),
        missing=missing,
        matching=None if table.background is None else table.background.matching,
        rounding=None if has_intervals else table.rounding.reading,
    )


def _with_every_covariate(
    records: Records, frame: pd.DataFrame, formulas: Formulas, missing: str
) -> Records:
    """The records that lack no covariate. ``missing`` says what becomes of the others."""
    for name in formulas.needed:
        column(frame, name, levels.ROLE)  # which refuses a frame without it
    rows = frame.iloc[records.position]
    gaps = [(name, levels.gaps(rows, name)) for name in formulas.columns if name in frame.columns]
    complete, lost_by_column = complete_rows(rows, gaps, missing)
    return replace(records.take(complete), lacking=records.lacking | lost_by_column)


def _cause_of_each_label(table: BinnedData, records: Records, columns: Columns) -> np.ndarray:
    """For each label of the column of events, its position among the fit's causes.

    That of an unknown cause is one past the last, and that of censoring is ``CENSORED``.
    """
    causes = table.roles.get("causes", table.causes)
    labels = records.labels
    codes = dict.fromkeys(censoring_labels(labels, columns.censored), CENSORED)
    codes |= dict.fromkeys(named_labels(labels, columns.unknown), len(causes))
    for position, cause in enumerate(causes):
        for label in matching(labels, cause):
            codes.setdefault(label, position)

    labels_in_use = labels if columns.right is None else records.by_status()
    unrecognized = [label for label in labels_in_use if label not in codes]
    if unrecognized:
        raise DataError(
            f"Column {columns.event!r} has {listing(unrecognized)}, which is neither censoring nor "
            f"among the causes {listing(causes)}. Recode it, or name it in censored=."
        )
    return np.array([codes.get(label, CENSORED) for label in labels], dtype=np.intp)
