"""`read_seer`: a SEER*Stat case listing as one record per person.

``export`` reads the files and ``variables`` interprets their columns. This module decides which
rows can be used, cuts follow-up at a calendar year, and writes the report.
"""

import os
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._arguments import one_of, whole_number
from ..._errors import DataError
from ..columns import listing
from ..decoding import as_path
from ..files import naming
from ..notes import Note, noted
from . import variables
from .export import read_export

UNKNOWN_CAUSE_CHOICES = ("drop", "estimate", "cancer", "other", "unknown", "alive")
_OUTCOMES = {variables.ALIVE: "alive", variables.CANCER: "cancer", variables.OTHER: "other"}
# SEER has no diagnoses before this year.
_FIRST_YEAR = 1973


class _Cut(NamedTuple):
    """Follow-up that is censored at the end of a calendar year."""

    # Each row's time from diagnosis to exit, after the cut.
    years: np.ndarray
    # Whether the row was followed beyond that year, and so is censored.
    is_cut: np.ndarray
    # For the report, how the time at the end of the year was estimated.
    method: str


def read_seer(
    path: str | os.PathLike[str],
    *,
    end_year: int | None = None,
    unknown_cause: str = "drop",
    tumours: str = "first",
) -> pd.DataFrame:
    """Read a case listing from ``SEER*Stat``, and add the columns that ``bt.prepare`` needs.

    Rows that cannot be used are dropped, and counted in ``attrs["report"]``. Those are the rows
    with an unknown age, survival time or vital status, and the tumours for which SEER classifies no
    cause of death. By default, deaths of unknown cause and a patient's later tumours are dropped
    too.

    Parameters
    ----------
    path : str or path
        The text file, gzipped or not, or its ``.dic``. A ``.dic`` in the same folder is used. The
        export must have single ages, ``Survival months``, and two of these three: the two death
        classifications and the vital status.
    end_year : int, optional
        Censors follow-up at the end of this calendar year. It needs ``Year of diagnosis``, and is
        more exact with ``Year of follow-up recode``.
    unknown_cause : {"drop", "estimate", "cancer", "other", "unknown", "alive"}, default "drop"
        What to do with deaths of unknown cause. ``"estimate"`` keeps them as ``"unknown"``, for the
        model to share out among the causes. ``"cancer"`` and ``"other"`` give them that cause,
        ``"unknown"`` makes them a third cause, and ``"alive"`` censors them.
    tumours : {"first", "all"}, default "first"
        Whether to keep only the earliest tumour where a ``Patient ID`` repeats, or all of them.

    Returns
    -------
    DataFrame
        The export's columns, and three more. ``age`` is in completed years, and an open group such
        as 90+ has its lower edge. ``years`` is the completed months plus a half, over 12.
        ``outcome`` is ``"alive"``, ``"cancer"`` or ``"other"``.

        ``bt.prepare`` takes each time as known only to its month. It takes ``open_group`` and
        ``unknown`` from the frame's ``attrs``, and copies ``attrs["report"]`` into
        ``LexisData.report``.

    Examples
    --------

    These two cases are made up.

    >>> export = pd.DataFrame({
    ...     "Age recode with single ages and 90+": ["67 years", "55 years"],
    ...     "Survival months": ["0012", "0066"],
    ...     "SEER cause-specific death classification": [
    ...         "Dead (attributable to this cancer dx)", "Alive or dead of other cause"
    ...     ],
    ...     "Vital status recode (study cutoff used)": ["Dead", "Alive"],
    ... })
    >>> export.to_csv("export.txt", index=False)
    >>> bt.read_seer("export.txt")[["age", "years", "outcome"]].round(2)
       age  years outcome
    0   67   1.04  cancer
    1   55   5.54   alive
    """
    cases = cases_by_line(path, end_year=end_year, unknown_cause=unknown_cause, tumours=tumours)
    return cases.reset_index(drop=True)


def cases_by_line(
    path: str | os.PathLike[str],
    *,
    end_year: int | None = None,
    unknown_cause: str = "drop",
    tumours: str = "first",
) -> pd.DataFrame:
    """`read_seer`, indexed by the lines of the data file, so that messages can name those."""
    one_of(unknown_cause, "unknown_cause", UNKNOWN_CAUSE_CHOICES)
    one_of(tumours, "tumours", ("first", "all"))
    if end_year is not None:
        whole_number(end_year, "end_year", _FIRST_YEAR)
    source = as_path(path)
    frame = read_export(source)
    with naming(source):
        return _usable_cases(frame, end_year=end_year, unknown_cause=unknown_cause, tumours=tumours)


def _usable_cases(
    frame: pd.DataFrame, *, end_year: int | None, unknown_cause: str, tumours: str
) -> pd.DataFrame:
    """The rows of an export that can be used, with ``age``, ``years`` and ``outcome`` added."""
    for name in ("age", "years", "outcome"):
        if name in frame.columns:
            raise DataError(f"There is a column {name!r} already. Rename it, or use read_table.")
    months = variables.survival_months(frame)
    years = (months + 0.5) / 12  # the middle of the month of exit
    age, open_group = variables.ages(frame)
    state = variables.states(frame)
    has_unknown_cause = state == variables.UNKNOWN_CAUSE
    unknown_label = "unknown" if unknown_cause == "estimate" else unknown_cause
    outcome = pd.Series(state).map({**_OUTCOMES, variables.UNKNOWN_CAUSE: unknown_label})
    is_later_tumour = _later_tumours(frame, months=months, age=age)

    # The rows to drop, by the reason. A row is counted under the first reason that it has.
    unusable = {}
    if tumours == "first":
        unusable["a later tumour of the same patient"] = is_later_tumour
    unusable |= {
        "no cause of death classified (not a first tumour)": state == variables.NOT_CLASSIFIED,
        "unknown vital status": outcome.isna().to_numpy(),
        "unknown age": np.isnan(age),
        "unknown survival time": np.isnan(months),
    }
    cut = None
    if end_year is not None:
        diagnosed = variables.required_column(frame, "diagnosed", "Year of diagnosis")
        diagnosis_year = variables.calendar_years(diagnosed)
        unusable["unknown year of diagnosis"] = np.isnan(diagnosis_year)
        unusable[f"diagnosed after {end_year}"] = diagnosis_year > end_year
        cut = _cut_follow_up(
            frame, end_year, years=years, state=state, diagnosis_year=diagnosis_year
        )
        years = cut.years
        outcome = outcome.mask(cut.is_cut, "alive")
        # A death after the cut is no longer a death, so its cause does not matter.
        has_unknown_cause &= ~cut.is_cut
    if unknown_cause == "drop":
        unusable["death of unknown cause"] = has_unknown_cause
    keep, report = _rows_to_keep(frame, unusable)

    if cut is not None:
        reason = f"censored at the end of {end_year}, {cut.method}"
        report += noted(reason, "cut", (cut.is_cut & keep).sum())
    if unknown_cause != "estimate":
        reason = f"death of unknown cause, taken as {unknown_cause!r}"
        report += noted(reason, "adjusted", (has_unknown_cause & keep).sum())
    reason = "a later tumour of the same patient, taken as another person"
    report += noted(reason, "adjusted", (is_later_tumour & keep).sum())

    cases = frame.assign(age=age, years=years, outcome=outcome.array)
    cases = cases[keep].astype({"age": "int64"})
    cases.attrs = {"report": report}
    if unknown_cause == "estimate":
        cases.attrs["unknown"] = {"column": "outcome", "label": unknown_label}
    if open_group is not None and cases["age"].max() >= open_group[0]:
        cases.attrs["open_group"] = {"column": "age", "range": open_group}
    return cases


def _rows_to_keep(
    frame: pd.DataFrame, unusable: dict[str, np.ndarray]
) -> tuple[np.ndarray, list[Note]]:
    """A mask of the rows that no reason drops, and the frame's report with those reasons added."""
    report: list[Note] = list(frame.attrs["report"])
    keep = np.ones(len(frame), dtype=bool)
    for reason, is_unusable in unusable.items():
        report += noted(reason, "dropped", (is_unusable & keep).sum())
        keep &= ~is_unusable
    if not keep.any():
        raise DataError(f"No case is left: {listing(note['reason'] for note in report)}.")
    return keep, report


def _later_tumours(frame: pd.DataFrame, *, months: np.ndarray, age: np.ndarray) -> np.ndarray:
    """A mask of each patient's rows but the earliest, by lowest age and then longest follow-up."""
    is_later = np.zeros(len(frame), dtype=bool)
    patient_ids = variables.optional_column(frame, "patient")
    if patient_ids is not None:
        earliest_first = np.lexsort((-months, age))
        sorted_ids = patient_ids.iloc[earliest_first]
        is_later[earliest_first] = (sorted_ids.duplicated() & sorted_ids.notna()).to_numpy()
    return is_later


def _cut_follow_up(
    frame: pd.DataFrame,
    end_year: int,
    *,
    years: np.ndarray,
    state: np.ndarray,
    diagnosis_year: np.ndarray,
) -> _Cut:
    """Censor at the end of ``end_year``. SEER gives years and no dates, so this is approximate.

    Let k = end_year - year of diagnosis. The time from diagnosis to the end of ``end_year`` lies
    between k and k + 1. With nothing else to go by, it is taken as k + 1/2.

    Given the year of last contact L, it is better found by counting back from the exit:

        time to exit - (L - end_year - 1) - (the part of the year L that was followed).

    That part is 1 for those who are alive in the export's last year, and 1/2 on average for all
    others. This is the rule of Carollo, Putter, Eilers and Gampe, "Competing risks models with two
    time scales". Its result is kept between the middles of the first and last month of [k, k + 1].
    """
    whole_years = end_year - diagnosis_year
    from_mid_year = whole_years + 0.5
    last_contact = variables.optional_column(frame, "last seen")
    if last_contact is None:
        # If nobody's follow-up is sure to reach into the next year, the export ends there already.
        export_goes_on = (years > whole_years + 1).any()
        is_cut = (years > from_mid_year) & export_goes_on
        cut_years = np.where(is_cut, from_mid_year, years)
        return _Cut(cut_years, is_cut, method="taking diagnoses to be at mid-year")

    last_year = variables.calendar_years(last_contact)
    is_followed_to_end = (state == variables.ALIVE) & (last_year == np.nanmax(last_year, initial=0))
    rest_of_last_year = np.where(is_followed_to_end, 0, 0.5)
    counted_back = years - (last_year - end_year) + rest_of_last_year
    counted_back = np.clip(counted_back, whole_years + 1 / 24, whole_years + 23 / 24)

    is_undated = np.isnan(last_year)
    limit = np.where(is_undated, from_mid_year, counted_back)
    is_cut = np.where(is_undated, years > limit, last_year > end_year)
    cut_years = np.where(is_cut, np.minimum(limit, years), years)
    return _Cut(cut_years, is_cut, method="by the year of last contact")
