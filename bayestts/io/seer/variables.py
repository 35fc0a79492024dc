"""The meaning of SEER's columns: age, survival time, calendar years and the cause of death."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import DataError
from ..columns import listing, rows_at_fault, spelling

# By the start of the header, with everything but letters and digits removed.
_HEADERS = {
    "age": r"agerecodewithsingleages|ageatdiagnosis$",
    "age groups": r"agerecode",
    "months": r"survivalmonths$",
    "cancer": r"seercausespecificdeath",
    "other": r"seerothercauseofdeath",
    "vital": r"vitalstatus",
    "diagnosed": r"yearofdiagnosis$",
    "last seen": r"yearoffollowup",
    "patient": r"patientid$",
}
_OLDEST = 100
_SINGLE_AGE = r"(\d{1,3})\+? ?(years?)?"
_UNKNOWN = r"unknown.*|blank.*"

# Each label allows some states of a person at exit; a row's state is the one that all allow.
ALIVE, CANCER, OTHER, UNKNOWN_CAUSE = 1, 2, 4, 8
ANY_STATE = ALIVE | CANCER | OTHER | UNKNOWN_CAUSE
NOT_CLASSIFIED = 16
_EITHER_COLUMN = {
    r"dead.*(missing|unknown).*|8": UNKNOWN_CAUSE,
    r"n/?a\b.*|9": NOT_CLASSIFIED,
}
_STATES: dict[str, Mapping[str, int]] = {
    "cancer": {
        r"alive or dead.*other cause.*|0": ALIVE | OTHER,
        r"dead( \(attributable to this cancer.*)?|1": CANCER,
        **_EITHER_COLUMN,
    },
    "other": {
        r"alive or dead.*cancer.*|0": ALIVE | CANCER,
        r"dead( \(attributable to causes other.*)?|1": OTHER,
        **_EITHER_COLUMN,
    },
    "vital": {r"alive|1": ALIVE, r"dead|0|4": ANY_STATE & ~ALIVE, _UNKNOWN: ANY_STATE},
}


def _variables(frame: pd.DataFrame, meaning: str) -> list[pd.Series]:
    return [
        values
        for name, values in frame.items()
        if re.match(_HEADERS[meaning], re.sub(r"[\W_]", "", str(name)).casefold())
    ]


def variable(frame: pd.DataFrame, meaning: str) -> pd.Series | None:
    """The column with this meaning, however its header is punctuated."""
    return next(iter(_variables(frame, meaning)), None)


def required(frame: pd.DataFrame, meaning: str, header: str) -> pd.Series:
    """The column with this meaning, which SEER*Stat calls ``header``."""
    if (values := variable(frame, meaning)) is None:
        raise DataError(
            f"The export has no column {header!r}; it has {listing(frame.columns)}. Add it on "
            "SEER*Stat's Table tab and export again."
        )
    return values


def _decoded(values: pd.Series, read: Callable[[str], float | None], like: str) -> np.ndarray:
    """``read`` of each value, NaN where missing. It returns None for what it does not know."""
    codes, distinct = pd.factorize(values)
    found: list[Any] = [read(spelling(value)) for value in distinct]
    if unread := [i for i, number in enumerate(found) if number is None]:
        raise DataError(
            f"Column {values.name!r} has {listing(distinct[unread], 3)} in "
            f"{rows_at_fault(values, np.isin(codes, unread))}, where values like {like} belong. "
            "Export with labels, or keep the .dic file beside the data."
        )
    return np.array([*found, np.nan], dtype=float)[codes]


def _whole_numbers(values: pd.Series, pattern: str, unknown: str, like: str) -> np.ndarray:
    def read(text: str) -> float | None:
        if re.fullmatch(f"{_UNKNOWN}|{unknown}", text):
            return np.nan
        return float(found[1]) if (found := re.fullmatch(pattern, text)) else None

    return _decoded(values, read, like)


def survival_months(frame: pd.DataFrame) -> np.ndarray:
    """Completed months from diagnosis to exit."""
    values = required(frame, "months", "Survival months")
    return _whole_numbers(values, r"(\d{1,4})", "9999", "'0012'")


def calendar_years(values: pd.Series) -> np.ndarray:
    """A column of years."""
    return _whole_numbers(values, r"((19|20)\d\d)", "9999", "'2012'")


def ages(frame: pd.DataFrame) -> tuple[np.ndarray, list[int] | None]:
    """Completed years of age at diagnosis, and the range of the open group if there is one."""
    single = "Age recode with single ages and 90+"
    if variable(frame, "age") is None and (grouped := variable(frame, "age groups")) is not None:
        raise DataError(
            f"Column {grouped.name!r} holds five-year age groups, which cannot be read as single "
            f"ages. Export {single!r} as well."
        )
    required(frame, "age", single)
    values = max(_variables(frame, "age"), key=_fineness)
    age = _whole_numbers(values, _SINGLE_AGE, "999", "'67 years' (single ages)")
    if (edge := _open_from(values)) is None:
        return age, None
    if (beyond := age > edge).any():
        raise DataError(
            f"Column {values.name!r} groups the ages from {edge}, but has higher ones in "
            f"{rows_at_fault(values, beyond)}. Export all cases with the same age variable."
        )
    return age, [edge, max(_OLDEST, edge + 10)]


def _open_from(ages: pd.Series) -> int | None:
    edges = re.findall(r"(\d+)\+", " ".join(map(str, ages.unique())))
    return min(map(int, edges or re.findall(r"(?i)and\W?_?(\d+)", str(ages.name))), default=None)


def _fineness(ages: pd.Series) -> tuple[bool, float]:
    """Whether a column holds single ages, and how far up."""
    texts = [spelling(age) for age in ages.dropna().unique()]
    known = [text for text in texts if not re.fullmatch(f"{_UNKNOWN}|999", text)]
    single = sum(bool(re.fullmatch(_SINGLE_AGE, text)) for text in known)
    return 2 * single > len(known), _open_from(ages) or np.inf


def states(frame: pd.DataFrame) -> np.ndarray:
    """Each row's state at exit: one of the constants above, or several where data are missing."""
    present = {key: values for key in _STATES if (values := variable(frame, key)) is not None}
    if len(present) < 2:
        raise DataError(
            "Telling the living from deaths of cancer and of other causes takes two of the "
            "columns 'SEER cause-specific death classification', 'SEER other cause of death "
            "classification' and 'Vital status recode (study cutoff used)'. Export them."
        )
    state = np.full(len(frame), ANY_STATE)
    unclassified = np.zeros(len(frame), dtype=bool)
    for key, values in present.items():
        allowed = _allowed(values, _STATES[key])
        unclassified |= allowed == NOT_CLASSIFIED
        state &= allowed
    state[unclassified] = NOT_CLASSIFIED
    if (state == 0).any():
        first = int(np.argmin(state))
        raise DataError(
            f"The vital status and cause of death disagree in {rows_at_fault(frame, state == 0)}: "
            f"{listing(values.iloc[first] for values in present.values())}. Export the data again."
        )
    # Certainly dead, but the columns that would say of what are blank.
    state[state == ANY_STATE & ~ALIVE] = UNKNOWN_CAUSE
    return state


def _allowed(values: pd.Series, labels: Mapping[str, int]) -> np.ndarray:
    def read(text: str) -> int | None:
        return next((state for label, state in labels.items() if re.fullmatch(label, text)), None)

    allowed = _decoded(values, read, "SEER's own labels")
    return np.nan_to_num(allowed, nan=ANY_STATE).astype(int)
