"""SEER*Stat case listings as one record per person."""

import os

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


def read_seer(
    path: str | os.PathLike[str],
    *,
    end_year: int | None = None,
    unknown_cause: str = "drop",
    tumours: str = "first",
) -> pd.DataFrame:
    """Read a case listing exported from SEER*Stat, and add the columns that `prepare` needs.

    Rows that cannot be used are dropped, and counted in ``attrs["report"]``: unknown age,
    survival time or vital status, tumours for which SEER classifies no cause of death, and by
    default deaths of unknown cause and a patient's later tumours.

    Parameters
    ----------
    path : str or path
        The text file, gzipped or not, or its ``.dic``. Its ``.dic`` is used if it is in the
        same folder. The export must have single ages, ``Survival months``, and two of the two
        death classifications and the vital status.
    end_year : int, optional
        Censor follow-up at the end of this calendar year. It needs ``Year of diagnosis``, and is
        more exact with ``Year of follow-up recode``; see docs/files.md.
    unknown_cause : {"drop", "estimate", "cancer", "other", "unknown", "alive"}
        Drop the deaths of unknown cause; keep them as ``"unknown"``, for a model to ``"estimate"``
        their causes; or give them this outcome. ``"unknown"`` makes them a third cause, and
        ``"alive"`` censors them.
    tumours : {"first", "all"}
        Where a ``Patient ID`` repeats, keep the earliest tumour, or all of them.

    Returns
    -------
    DataFrame
        The export's columns, and ``age`` (completed years; the open group has its lower edge),
        ``years`` (completed months plus a half, over 12) and ``outcome`` (``"alive"``,
        ``"cancer"`` or ``"other"``). `prepare` takes each time as known only to its month. It
        takes ``open_group`` and ``unknown`` from ``attrs``, and copies ``attrs["report"]`` into
        ``data.report``.

    Examples
    --------
    >>> cases = bt.read_seer("export.txt", end_year=2019)  # doctest: +SKIP
    >>> pd.DataFrame(cases.attrs["report"])  # doctest: +SKIP
    >>> bt.prepare(cases, u="age", s="years", event="outcome", censored="alive")  # doctest: +SKIP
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
    """`read_seer`, indexed by the lines of the data file."""
    one_of(unknown_cause, "unknown_cause", UNKNOWN_CAUSE_CHOICES)
    one_of(tumours, "tumours", ("first", "all"))
    if end_year is not None:
        whole_number(end_year, "end_year", 1973)
    source = as_path(path)
    frame = read_export(source)
    with naming(source):
        return _cases(frame, end_year, unknown_cause, tumours)


def _cases(
    frame: pd.DataFrame, end_year: int | None, unknown_cause: str, tumours: str
) -> pd.DataFrame:
    if taken := [name for name in ("age", "years", "outcome") if name in frame.columns]:
        raise DataError(f"There is a column {taken[0]!r} already. Rename it, or use read_table.")
    months = variables.survival_months(frame)
    age, open_group = variables.ages(frame)
    state = variables.states(frame)
    unknown = state == variables.UNKNOWN_CAUSE
    label = "unknown" if unknown_cause == "estimate" else unknown_cause
    outcome = pd.Series(state).map({**_OUTCOMES, variables.UNKNOWN_CAUSE: label})
    later = _later_tumours(frame, months, age)
    years = (months + 0.5) / 12

    unusable = {
        "a later tumour of the same patient": later & (tumours == "first"),
        "no cause of death classified (not a first tumour)": state == variables.NOT_CLASSIFIED,
        "unknown vital status": outcome.isna().to_numpy(),
        "unknown age": np.isnan(age),
        "unknown survival time": np.isnan(months),
    }
    cut = np.zeros(len(frame), dtype=bool)
    if end_year is not None:
        diagnosed = variables.calendar_years(
            variables.required(frame, "diagnosed", "Year of diagnosis")
        )
        unusable["unknown year of diagnosis"] = np.isnan(diagnosed)
        unusable[f"diagnosed after {end_year}"] = diagnosed > end_year
        years, cut, how = _cut(frame, years, state == variables.ALIVE, diagnosed, end_year)
    # A death after the cut is no longer a death, so its cause does not matter.
    unknown &= ~cut
    unusable["death of unknown cause"] = unknown & (unknown_cause == "drop")

    report: list[Note] = list(frame.attrs["report"])
    keep = np.ones(len(frame), dtype=bool)
    for reason, rows in unusable.items():
        report += noted(reason, "dropped", (rows & keep).sum())
        keep &= ~rows
    if not keep.any():
        raise DataError(f"No case is left: {listing(note['reason'] for note in report)}.")
    if end_year is not None:
        report += noted(f"censored at the end of {end_year}, {how}", "cut", (cut & keep).sum())
    reason = f"death of unknown cause, taken as {unknown_cause!r}"
    report += noted(reason, "adjusted", (unknown & keep).sum() * (label == unknown_cause))
    reason = "a later tumour of the same patient, taken as another person"
    report += noted(reason, "adjusted", (later & keep).sum())

    cases = frame.assign(age=age, years=years, outcome=outcome.mask(cut, "alive").array)
    cases = cases[keep].astype({"age": "int64"})
    cases.attrs = {"report": report}
    if unknown_cause == "estimate":
        cases.attrs["unknown"] = {"column": "outcome", "label": label}
    if open_group is not None and cases["age"].max() >= open_group[0]:
        cases.attrs["open_group"] = {"column": "age", "range": open_group}
    return cases


def _later_tumours(frame: pd.DataFrame, months: np.ndarray, age: np.ndarray) -> np.ndarray:
    """The rows of a patient other than the earliest, which has the longest follow-up."""
    later = np.zeros(len(frame), dtype=bool)
    if (patient := variables.variable(frame, "patient")) is not None:
        order = np.lexsort((-months, age))
        later[order] = (patient.iloc[order].duplicated() & patient.iloc[order].notna()).to_numpy()
    return later


def _cut(
    frame: pd.DataFrame, years: np.ndarray, alive: np.ndarray, diagnosed: np.ndarray, end_year: int
) -> tuple[np.ndarray, np.ndarray, str]:
    """Follow-up to the end of a calendar year, the rows that it shortens, and how it was found."""
    whole_years = end_year - diagnosed
    if (column := variables.variable(frame, "last seen")) is None:
        limit = whole_years + 0.5
        # Nobody's follow-up reaches into the next year, so the export ends there already.
        cut = (years > limit) & bool((years > whole_years + 1).any())
        return np.where(cut, limit, years), cut, "taking diagnoses to be at mid-year"
    last_seen = variables.calendar_years(column)
    # The living are followed to the end of the last year; others leave at mid-year on average.
    to_the_end = alive & (last_seen == np.nanmax(last_seen, initial=0))
    limit = years - (last_seen - end_year) + np.where(to_the_end, 0, 0.5)
    limit = np.clip(limit, whole_years + 1 / 24, whole_years + 23 / 24)
    undated = np.isnan(last_seen)
    limit = np.where(undated, whole_years + 0.5, limit)
    cut = np.where(undated, years > limit, last_seen > end_year)
    return np.where(cut, np.minimum(limit, years), years), cut, "by the year of last contact"
