"""A frame's people and their outcomes, read as those of a fit were."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError
from ..formulas import levels
from ..io.columns import column, listing, matching, require_frame
from ..records.censoring import censoring_labels, named_labels
from ..records.follow_up import FollowUp
from ..records.groups import Groups
from ..records.rounding import Rounding
from ..records.rows import Columns, Records, complete_rows, exit_rates, read_records
from ..results.fitted import Fitted


def read_like(
    fitted: Fitted,
    frame: Any,
    named: Mapping[str, Any],
    missing: str,
    rounding: Rounding | None = None,
) -> tuple[FollowUp, np.ndarray]:
    """The rows that are at risk at or after the start of the fit's range of s; and for every row of
    the frame, the general population's rate at exit, or 0.

    ``named`` has any columns, or labels of censoring, that replace the fit's own. With a
    ``rounding``, an event that is known only to a step gets that as its interval. Otherwise times
    that lie on the fit's steps are at their ends, as an estimate without a model needs them.
    """
    columns = _columns(fitted, require_frame(frame, "The frame"), named, missing)
    records, table = read_records(frame, columns, join=False), fitted.table
    if formulas := fitted.formulas:
        for name in formulas.needed:
            column(frame, name, levels.ROLE)
        rows = frame.iloc[records.position]
        gaps = [(x, levels.gaps(rows, x)) for x in formulas.columns if x in frame.columns]
        complete, lost = complete_rows(rows, gaps, missing)
        records = replace(records.take(complete), incomplete=records.incomplete | lost)
    cause = _causes(fitted, records, columns)[records.status]
    people = FollowUp.of(records, cause, table.causes, Groups())
    if rounding is not None:
        timing = rounding.timing(people.entry, people.left, people.exit, cause >= 0, records.links)
        people = replace(people, entry=timing.entry, left=timing.earliest, exit=timing.latest)
    elif table.rounding.step and table.rounding.is_on_step(people.exit[cause >= 0]).all():
        people = people.at_ends_of_steps(table.rounding)
    background = np.zeros(len(frame))
    if (rates := exit_rates(columns, records, (people.left + people.exit) / 2)) is not None:
        background[records.position] = rates
    first = table.rounding.whole_steps_within(table.grid.s.low, table.grid.s.limit)[0]
    entry = np.where(people.entry < table.grid.s.low, first, people.entry)
    return replace(people, entry=entry).at_risk(), background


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
