"""A frame of stays, read in the way that a fit's own rows were. A fit keeps no people."""

from collections.abc import Hashable
from dataclasses import replace

import pandas as pd

from .._errors import DataError, held_warnings
from ..assessment.other_records import OtherRecords
from ..assessment.scoring import Reading
from ..data import selection
from ..io.columns import Label, labelled, listing, matching, require_frame
from ..records.columns import Columns
from ..records.sampling import read_weighting
from ..records.states.unseen import Unseen
from ..results.fitted import Fitted
from .building.cohort import Cohort
from .building.state_data import state_data
from .building.stay_sets import stay_sets
from .display.headcounts import person_of_rows
from .fitted import FittedStates


def cohort_as_fitted(name: Hashable, fitted: FittedStates, frame: pd.DataFrame) -> Cohort:
    """Read the rows as the fit's model did. Whether that worked is told later, by their totals."""
    in_frame = {str(column): column for column in require_frame(frame, "records").columns}
    if lacking := [column for column in fitted.columns.values() if column not in in_frame]:
        raise DataError(f"records lack the columns {listing(lacking)}, which {name!r} was given.")
    by_role = {role: in_frame[column] for role, column in fitted.columns.items()}
    table = fitted.parts[0].table
    is_sampled = table.roles.get("sampled", False)
    weighting = read_weighting(
        frame,
        weights=None if is_sampled else by_role.get("weights"),
        sampling_weights=by_role.get("weights") if is_sampled else None,
        cluster=by_role.get("cluster"),
        strata=by_role.get("strata"),
        id=by_role["id"],
    )
    columns = Columns(
        s=by_role["s"],
        event=by_role["event"],
        u=by_role.get("u"),
        entry=by_role.get("entry"),
        id=by_role["id"],
        censored=_censored_labels(fitted, frame),
        missing="drop",
        s_range=(table.grid.s.low, table.grid.s.limit) if table.roles["own_bins"] else None,
        **weighting,
    )
    with held_warnings():  # the model has given these already
        return Cohort.read(
            frame,
            columns,
            initial=None if "state" in by_role else fitted.states[0],
            state=by_role.get("state"),
            repeats=[fitted.states[each.state] for each in fitted.exits if each.state in each.to],
            completed_age=table.roles["ages"] == "completed" if "u" in by_role else None,
            rounding=fitted.rounding,
            unseen=None if fitted.unseen is None else Unseen(fitted.unseen, by_role["last_seen"]),
        )


def _censored_labels(fitted: FittedStates, frame: pd.DataFrame) -> list[Label]:
    """The statuses in the ``frame`` that are no move to any of the fit's states."""
    destinations = list(fitted.states)
    if "state" not in fitted.columns:
        destinations = [cause for exits in fitted.parts for cause in exits.table.causes]
    _, statuses = labelled(frame.rename(columns=str), fitted.columns["event"], "event", len(frame))
    censored = [status for status in statuses if not matching(destinations, status)]
    if any("" in (exits.table.roles["censored"] or ()) for exits in fitted.parts):
        censored.append("")  # which stands for a blank
    return censored


def reading_of_set(name: Hashable, stays: Label, exits: Fitted, cohort: Cohort) -> Reading:
    """The rows of the ``stays`` whose ``exits`` the fit of this ``name`` has, with their people."""
    sets = {stay_set.name: stay_set for stay_set in stay_sets(cohort)}
    if stays not in sets:
        raise DataError(f"records have none of these, so {name!r} was not fitted to them.")
    people_are_clusters = exits.table.has_design and cohort.columns.design is None
    with held_warnings():
        data = state_data(
            cohort, sets[stays], u_range=None, people_are_clusters=people_are_clusters
        )
    source = selection.require_records(data._source, "LOO")
    read = OtherRecords.of(exits, source.frame, source.columns, source.records(join=False))
    people = replace(read.people, person=person_of_rows(cohort, data)[read.people.position])
    return Reading(source.frame, replace(read, people=people))
