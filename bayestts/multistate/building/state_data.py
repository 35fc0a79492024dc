"""The data of one set of stays: its checked rows as ``Records`` on the set's own clock, binned."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._arguments import require_size
from ..._errors import DataError
from ...data.bins.choice import BinChoice
from ...data.bins.entry import UBins, entry_bins
from ...data.bins.equal import Range
from ...data.bins.spacing import Spread
from ...data.lexis import LexisData
from ...data.source import bin_records
from ...io.columns import Label, plain
from ...records.checked import Records, count_by_status, linked
from ...records.columns import Columns
from ...records.sampling import SampleDesign
from ...records.spells import SAME, Neighbours
from ...records.states.stays import CENSORED
from .cohort import Cohort
from .rounded_times import has_later_states
from .stay_sets import StaySet

# About this many numbers are held for each row, once frequencies are written out as people.
NUMBERS_PER_ROW = 100
# Fewer exits than this cannot tell fine bins from coarse ones, on which the chains that rare moves
# need are much quicker. The estimates differ by about 0.05 posterior sd.
MANY_EXITS = 400


class _Sample(NamedTuple):
    """The ``rows`` of a set in the histories, which ``stay`` each is in, and how they count."""

    rows: np.ndarray
    stay: np.ndarray
    weight: np.ndarray | None
    design: SampleDesign | None


class _Scales(NamedTuple):
    """A set's two time scales: each row's ``u``, and the time from which its s counts."""

    u: np.ndarray | None
    zero: np.ndarray | float
    columns: Columns
    choice: BinChoice


def state_data(
    cohort: Cohort, stay_set: StaySet, *, u_range: Range | None, people_are_clusters: bool
) -> LexisData:
    """The binned exits and time at risk. ``people_are_clusters`` gives them that design."""
    histories = cohort.histories
    if not (histories.rows.exit > histories.rows.entry)[stay_set.rows].any():
        raise DataError(
            f"Nobody spends any time there: see {histories.whom(stay_set.rows)}. Remove those "
            "moves, so that these people go straight on to their next state."
        )
    sample = _by_person(cohort, stay_set) if people_are_clusters else _as_given(cohort, stay_set)
    covariates = cohort.rows(sample.rows, exact_ages=True)
    if stay_set.clock == "origin":
        scales = _from_the_origin(cohort, stay_set, sample, u_range)
    else:
        scales = _from_entry(cohort, stay_set, sample)
        covariates = covariates.drop(columns=cohort.columns.s)  # it is a part of the outcome

    rows = histories.rows.take(sample.rows)
    destinations, status = np.unique(rows.cause, return_inverse=True)
    censored = [censored_label(cohort)] if destinations[0] < 0 else []
    causes = [histories.states[state] for state in destinations if state >= 0]
    labels = [*censored, *causes]
    entry = rows.entry - scales.zero
    records = Records(
        s=rows.exit - scales.zero,
        status=status,
        position=np.arange(len(rows)),
        u=scales.u,
        entry=entry if entry.any() else None,
        weight=sample.weight,
        group=None,
        labels=labels,
        keys=[],
        lacking={},
        offered=count_by_status(status, labels),
    )
    if records.entry is not None:  # only then can a stay have several rows
        records = replace(records, person=sample.stay)
        records = linked(records, Neighbours.of(sample.stay, records.entry, records.s))

    columns = replace(
        scales.columns,
        entry=None if records.entry is None else scales.columns.entry,
        censored=censored,
        weights=None if sample.weight is None else cohort.columns.weights,
        design=sample.design,
        # With later stays, rounded times have been spread over their steps already.
        rounding="exact" if has_later_states(histories) else cohort.rounding,
    )
    table, source = bin_records(
        records,
        covariates,
        columns,
        scales.choice,
        cause_order=causes,
        completed_ages=cohort.columns.u if cohort.has_completed_ages else None,
    )
    return LexisData(table, source)


def censored_label(cohort: Cohort) -> Label:
    """One label for the rows without a move: the user's own, unless that is a state's too."""
    histories = cohort.histories
    labels = [plain(label) for label in histories.censoring.labels if label not in histories.states]
    return labels[0] if labels else CENSORED


def _as_given(cohort: Cohort, stay_set: StaySet) -> _Sample:
    """The set's rows with the user's weights and design."""
    rows = cohort.histories.rows.take(stay_set.rows)
    design = cohort.columns.design
    if design is not None:
        design = design.of_rows(rows.position)
        if stay_set.is_rare:  # few clusters are then no fault: few events widen the intervals
            design = replace(design, cluster_column=None)
    weight = None if cohort.columns.weights is None else rows.weight
    return _Sample(stay_set.rows, cohort.stays.number[stay_set.rows], weight, design)


def _by_person(cohort: Cohort, stay_set: StaySet) -> _Sample:
    """The set's rows with each person as a cluster. A frequency of 3 becomes three people."""
    frequency = np.rint(cohort.histories.rows.weight).astype(np.intp)
    remedy = "If these are sampling weights, give them as sampling_weights=."
    require_size(NUMBERS_PER_ROW * frequency.sum(), "So many people with several stays", remedy)
    copies = frequency[stay_set.rows]
    rows = np.repeat(stay_set.rows, copies)
    copy = np.arange(len(rows)) - np.repeat(np.cumsum(copies) - copies, copies)

    # The copies of one person are numbered consecutively, alike in every set.
    is_new_person = ~cohort.histories.continues
    people_up_to = np.cumsum(frequency * is_new_person)
    cluster = (people_up_to - frequency)[rows] + copy
    design = SampleDesign(
        cluster=cluster,
        stratum=np.zeros(people_up_to[-1], dtype=np.intp),
        weight_unit=None,
        cluster_column=None,
        strata_column=None,
    )
    _, stay = np.unique(cohort.stays.number[rows] * copies.max() + copy, return_inverse=True)
    return _Sample(rows, stay, weight=None, design=design)


def _is_coarse(cohort: Cohort, stay_set: StaySet) -> bool:
    """Whether to use fewer bins. Plain competing risks keep those of ``prepare``."""
    is_exit = cohort.histories.rows.cause[stay_set.rows] >= 0
    exits = cohort.people_seen[stay_set.rows] @ is_exit
    return (cohort.is_blurred or bool(exits < MANY_EXITS)) and has_later_states(cohort.histories)


def _from_the_origin(
    cohort: Cohort, stay_set: StaySet, sample: _Sample, u_range: Range | None
) -> _Scales:
    """The user's own time scales: u, and the time since the origin."""
    given = cohort.columns
    has_u = given.u is not None and not stay_set.is_rare
    choice = BinChoice.of(
        two_scales=has_u,
        width=None,
        u_range=u_range if has_u else None,
        s_range=given.s_range,
        open_group=None,
        s_edges=None,
    )
    choice = replace(choice, is_coarse=_is_coarse(cohort, stay_set))
    if cohort.state_column is not None:  # the states that people start in share their ranges
        choice = replace(choice, start=cohort.start)
        if has_u:
            of_everyone = choice.default_u_bins(Spread.of(cohort.ages))
            choice = replace(choice, u_bins=UBins(of_everyone))
    columns = Columns(
        s=given.s,
        event=given.event,
        u=given.u if has_u else None,
        entry=f"{cohort.time} at entry" if given.entry is None else given.entry,
        id=given.id,
        missing=given.missing,
        s_range=given.s_range,
        time=cohort.time,
    )
    return _Scales(cohort.ages[sample.rows] if has_u else None, 0.0, columns, choice)


def _from_entry(cohort: Cohort, stay_set: StaySet, sample: _Sample) -> _Scales:
    """The time of entry as u, and the time since as s. A first stay is entered at the start."""
    stays = cohort.stays
    entered = np.where(stays.is_first, cohort.start, stays.since)[sample.rows]
    has_u = not stay_set.is_rare and np.ptp(entered) > SAME * entered.max()
    is_coarse = _is_coarse(cohort, stay_set)
    choice = BinChoice(
        two_scales=has_u,
        du=None,
        ds=None,
        u_range=None,
        s_range=None,
        open_group=None,
        start=0.0,
        u_bins=_bins_of_entry(entered, sample, is_coarse) if has_u else None,
        is_coarse=is_coarse,
    )
    state = cohort.histories.states[stay_set.state]
    columns = Columns(
        s=f"{cohort.time} since {state}",
        event=cohort.columns.event,
        u=f"{cohort.time} at {state}" if has_u else None,
        entry=f"{cohort.time} since {state} at entry",
        missing=cohort.columns.missing,
    )
    return _Scales(entered if has_u else None, entered, columns, choice)


def _bins_of_entry(entered: np.ndarray, sample: _Sample, is_coarse: bool) -> UBins:
    """Each stay counts once in the choice of the bins, however many rows it has."""
    _, one_row_each = np.unique(sample.stay, return_index=True)
    weight = np.ones(len(entered)) if sample.weight is None else sample.weight
    return entry_bins(entered[one_row_each], weight[one_row_each], is_coarse)
