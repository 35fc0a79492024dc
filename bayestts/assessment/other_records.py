"""A frame's people and their outcomes, read as those of a fit were."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from .._errors import DataError
from ..data.binned import BinnedData
from ..formulas import levels
from ..io.columns import column, listing, matching, require_frame
from ..records.censoring import censoring_labels, named_labels
from ..records.follow_up import FollowUp
from ..records.groups import Groups
from ..records.rounding import Rounding
from ..records.rows import Columns, Records, complete_rows, exit_rates, read_records
from ..results.fitted import Fitted


@dataclass(frozen=True)
class OtherRecords:
    """The ``people`` of a frame with ``row_count`` rows, at their recorded times.

    The two methods that read those times give the rows that are at risk at or after the start of
    the fit's range of s.
    """

    table: BinnedData
    columns: Columns
    records: Records
    people: FollowUp
    row_count: int

    @classmethod
    def read(cls, fitted: Fitted, frame: Any, named: Mapping[str, Any], missing: str) -> Self:
        """``named`` has any columns, or labels of censoring, that replace the fit's own."""
        columns = _columns(fitted, require_frame(frame, "The frame"), named, missing)
        records = read_records(frame, columns, join=False)
        if formulas := fitted.formulas:
            for name in formulas.needed:
                column(frame, name, levels.ROLE)
            rows = frame.iloc[records.position]
            gaps = [(x, levels.gaps(rows, x)) for x in formulas.columns if x in frame.columns]
            complete, lost = complete_rows(rows, gaps, missing)
            records = replace(records.take(complete), incomplete=records.incomplete | lost)
        cause = _causes(fitted, records, columns)[records.status]
        people = FollowUp.of(records, cause, fitted.table.causes, Groups())
        return cls(fitted.table, columns, records, people, len(frame))

    def ends(self) -> np.ndarray:
        """For every row of the frame, where the fit cuts its follow-up; or else infinity."""
        ends = np.full(self.row_count, np.inf)
        group = self.table.groups.codes(self.records)
        ends[self.records.position] = self.table.rounding.ends_of(group)
        return ends

    def at_ends_of_steps(self) -> FollowUp:
        """With times that lie on the fit's steps at their ends, for estimates without a model."""
        people = self.people
        rounding = self.table.rounding
        if rounding.step and rounding.is_on_step(people.exit[people.cause >= 0]).all():
            people = people.at_ends_of_steps(rounding)
        return self._from_first_bin(people)

    def in_steps(self, rounding: Rounding, ends: np.ndarray) -> FollowUp:
        """With its step as the interval of each rounded event, and cut at the frame's ``ends``."""
        people = self.people
        timing = rounding.timing(
            entry=people.entry,
            left=people.left,
            exit=people.exit,
            is_event=people.cause >= 0,
            links=self.records.links,
            ends=ends[self.records.position],
        )
        cause = np.where(timing.is_cut_to_censored, -1, people.cause)
        return self._from_first_bin(
            replace(
                people, entry=timing.entry, left=timing.earliest, exit=timing.latest, cause=cause
            )
        )

    def background(self, people: FollowUp) -> np.ndarray:
        """For every row of the frame, the general population's rate at the exit of those
        ``people``; 0 if the fit has no background.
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
        bins = self.table.grid.s
        first_edge = self.table.rounding.whole_steps_within(bins.low, bins.limit)[0]
        entry = np.where(people.entry < bins.low, first_edge, people.entry)
        return replace(people, entry=entry).at_risk()


def _columns(
    fitted: Fitted, frame: pd.DataFrame, named: Mapping[str, Any], missing: str
) -> Columns:
    table, known = fitted.table, {str(name): name for name in frame.columns}
    roles = {"s": table.names["s"], **table.roles.get("columns", {})}
    if table.grid.u is not None and not roles.keys() & {"u", "t"}:
        role = "t" if table.names["u"] not in known and table.names["t"] in known else "u"
        roles[role] = table.names[role]
    own: dict[str, Any] = {role: known.get(name, name) for role, name in roles.items()}
    own |= {role: table.roles.get(role) for role in ("censored", "unknown")}
    own |= {role: value for role, value in named.items() if value is not None}
    if "right" in own:
        own.setdefault("event", None)
    if "event" not in own:
        raise DataError(
            "This fit does not know the columns of its records, as it comes from counts or from "
            "an earlier release's file. validate takes them as event= and censored=."
        )
    by = tuple(known[name] for name in table.groups.columns if name in known)
    if len(by) < len(table.groups.columns):
        raise DataError(f"The frame needs each row's group, in {listing(table.groups.columns)}.")
    life = None if table.background is None else table.background.matching
    reading = table.rounding.reading if "right" not in own else None
    return Columns(**own, by=by, missing=missing, matching=life, rounding=reading)


def _causes(fitted: Fitted, records: Records, columns: Columns) -> np.ndarray:
    """Each label's position among the fit's causes, or -1 if it means censored."""
    known, labels = fitted.table.roles.get("causes", fitted.table.causes), records.labels
    used = labels if columns.right is None else records.by_status()
    codes = dict.fromkeys(censoring_labels(labels, columns.censored), -1)
    codes |= dict.fromkeys(named_labels(labels, columns.unknown), len(known))
    for position, cause in enumerate(known):
        codes = dict.fromkeys(matching(labels, cause), position) | codes
    if strange := [label for label in used if label not in codes]:
        raise DataError(
            f"Column {columns.event!r} has {listing(strange)}, which is neither censoring nor "
            f"among the causes {listing(known)}. Recode it, or name it in censored=."
        )
    return np.array([codes.get(label, -1) for label in labels], dtype=np.intp)
