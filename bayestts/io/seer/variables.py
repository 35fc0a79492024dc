"""The meaning of SEER's columns: age, survival time, calendar years and the cause of death.

A column may hold SEER's labels or its numeric codes, so the patterns here take both. They are
matched against a value's ``spelling``, which is in lower case. A value that fits none is refused.
"""

import re
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from ..._errors import DataError
from ..columns import listing, rows_at_fault, spelling

# For each meaning, how its column's name starts once all but letters and digits are removed.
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
# An open age group, such as 90+, is taken to end at this age in years...
_END_OF_OPEN_GROUP = 100
# ...unless it would then be narrower than this many years.
_NARROWEST_OPEN_GROUP = 10
_SINGLE_AGE = r"(\d{1,3})\+? ?(years?)?"
_UNKNOWN = r"unknown.*|blank.*"

# A person's state at exit. No column of SEER's gives it alone: "Alive or dead of other cause" only
# says that it is ALIVE or OTHER. So each state is a bit, a label stands for the set of states that
# it allows (their bits joined by |), and a row's state is what all its labels allow (by &).
ALIVE = 1
CANCER = 2
OTHER = 4
UNKNOWN_CAUSE = 8
_DEAD = CANCER | OTHER | UNKNOWN_CAUSE
_ANY_STATE = ALIVE | _DEAD
# SEER classifies no cause of death for this tumour, as it is not the patient's first.
NOT_CLASSIFIED = 16

_IN_BOTH_CLASSIFICATIONS = {
    r"dead.*(missing|unknown).*|8": UNKNOWN_CAUSE,
    r"n/?a\b.*|9": NOT_CLASSIFIED,
}
# By the meaning of a column, the states that each of its labels or codes allows.
_ALLOWED_STATES: dict[str, Mapping[str, int]] = {
    "cancer": {
        r"alive or dead.*other cause.*|0": ALIVE | OTHER,
        r"dead( \(attributable to this cancer.*)?|1": CANCER,
        **_IN_BOTH_CLASSIFICATIONS,
    },
    "other": {
        r"alive or dead.*cancer.*|0": ALIVE | CANCER,
        r"dead( \(attributable to causes other.*)?|1": OTHER,
        **_IN_BOTH_CLASSIFICATIONS,
    },
    "vital": {r"alive|1": ALIVE, r"dead|0|4": _DEAD, _UNKNOWN: _ANY_STATE},
}


def _columns_meaning(frame: pd.DataFrame, meaning: str) -> list[pd.Series]:
    """All columns with this meaning, however their names are punctuated."""
    return [
        values
        for name, values in frame.items()
        if re.match(_HEADERS[meaning], re.sub(r"[\W_]", "", str(name)).casefold())
    ]


def optional_column(frame: pd.DataFrame, meaning: str) -> pd.Series | None:
    """The first column with this meaning, if there is one."""
    return next(iter(_columns_meaning(frame, meaning)), None)


def required_column(frame: pd.DataFrame, meaning: str, seer_name: str) -> pd.Series:
    """The first column with this meaning. Without one, the user is asked for ``seer_name``."""
    values = optional_column(frame, meaning)
    if values is None:
        raise DataError(
            f"The export has no column {seer_name!r}; it has {listing(frame.columns)}. Add it on "
            "SEER*Stat's Table tab and export again."
        )
    return values


def _decoded(values: pd.Series, decode: Callable[[str], float | None], example: str) -> np.ndarray:
    """A column as floats, by ``decode`` of each value's spelling; NaN where it is missing.

    ``decode`` returns None for a value that it does not know, which is refused.
    """
    positions, distinct = pd.factorize(values)
    numbers = [decode(spelling(value)) for value in distinct]
    if unread := [i for i, number in enumerate(numbers) if number is None]:
        raise DataError(
            f"Column {values.name!r} has {listing(distinct[unread], 3)} in "
            f"{rows_at_fault(values, np.isin(positions, unread))}, where values like {example} "
            "belong. Export with labels, or keep the .dic file beside the data."
        )
    return np.array([*numbers, np.nan], dtype=float)[positions]  # -1, for missing, takes the NaN


def _whole_numbers(
    values: pd.Series, *, pattern: str, unknown_code: str, example: str
) -> np.ndarray:
    """The number in the first group of ``pattern`` for each row, and NaN where it is unknown."""

    def decode(text: str) -> float | None:
        if text == unknown_code or re.fullmatch(_UNKNOWN, text):
            return np.nan
        number = re.fullmatch(pattern, text)
        return None if number is None else float(number[1])

    return _decoded(values, decode, example)


def survival_months(frame: pd.DataFrame) -> np.ndarray:
    """Completed months from diagnosis to exit, NaN where unknown."""
    values = required_column(frame, "months", "Survival months")
    return _whole_numbers(values, pattern=r"(\d{1,4})", unknown_code="9999", example="'0012'")


def calendar_years(values: pd.Series) -> np.ndarray:
    """A column of calendar years, NaN where unknown."""
    return _whole_numbers(values, pattern=r"((19|20)\d\d)", unknown_code="9999", example="'2012'")


def ages(frame: pd.DataFrame) -> tuple[np.ndarray, list[int] | None]:
    """Completed years of age at diagnosis, and [low, high] of the open group if there is one.

    Everyone in the open group has its lower edge as their age.
    """
    values = _finest_age_column(frame)
    age = _whole_numbers(
        values, pattern=_SINGLE_AGE, unknown_code="999", example="'67 years' (single ages)"
    )
    low = _start_of_open_group(values)
    if low is None:
        return age, None
    if (age > low).any():
        raise DataError(
            f"Column {values.name!r} groups the ages from {low}, but has higher ones in "
            f"{rows_at_fault(values, age > low)}. Export all cases with the same age variable."
        )
    return age, [low, max(_END_OF_OPEN_GROUP, low + _NARROWEST_OPEN_GROUP)]


def _finest_age_column(frame: pd.DataFrame) -> pd.Series:
    """Of the columns that should have single ages, the one that has them up to the highest age."""
    seer_name = "Age recode with single ages and 90+"
    grouped = optional_column(frame, "age groups")
    if grouped is not None and optional_column(frame, "age") is None:
        raise DataError(
            f"Column {grouped.name!r} holds five-year age groups, which cannot be read as single "
            f"ages. Export {seer_name!r} as well."
        )
    required_column(frame, "age", seer_name)
    return max(_columns_meaning(frame, "age"), key=_fineness)


def _fineness(values: pd.Series) -> tuple[bool, float]:
    """For sorting: whether most of a column's values are single ages, and up to which age."""
    texts = [spelling(age) for age in values.dropna().unique()]
    known = [text for text in texts if not re.fullmatch(f"{_UNKNOWN}|999", text)]
    single_count = sum(bool(re.fullmatch(_SINGLE_AGE, text)) for text in known)
    start = _start_of_open_group(values)
    return 2 * single_count > len(known), np.inf if start is None else start


def _start_of_open_group(values: pd.Series) -> int | None:
    """The age in a label such as "90+ years", or else in a name that ends like "and 90+"."""
    starts = re.findall(r"(\d+)\+", " ".join(map(str, values.unique())))
    if not starts:
        starts = re.findall(r"(?i)and\W?_?(\d+)", str(values.name))
    return min(map(int, starts), default=None)


def states(frame: pd.DataFrame) -> np.ndarray:
    """Each row's state at exit: one of the bits above, or several where data are missing."""
    columns = {}
    for meaning in _ALLOWED_STATES:
        if (values := optional_column(frame, meaning)) is not None:
            columns[meaning] = values
    if len(columns) < 2:
        raise DataError(
            "Telling the living from deaths of cancer and of other causes takes two of the "
            "columns 'SEER cause-specific death classification', 'SEER other cause of death "
            "classification' and 'Vital status recode (study cutoff used)'. Export them."
        )

    state = np.full(len(frame), _ANY_STATE)
    is_unclassified = np.zeros(len(frame), dtype=bool)
    for meaning, values in columns.items():
        allowed = _states_allowed_by(values, _ALLOWED_STATES[meaning])
        is_unclassified |= allowed == NOT_CLASSIFIED
        state &= allowed
    state[is_unclassified] = NOT_CLASSIFIED

    is_impossible = state == 0
    if is_impossible.any():
        first = np.argmax(is_impossible)
        labels = listing(values.iloc[first] for values in columns.values())
        raise DataError(
            "The vital status and cause of death disagree in "
            f"{rows_at_fault(frame, is_impossible)}: {labels}. Export the data again."
        )
    # These are certainly dead, but the columns that would say of what are blank.
    state[state == _DEAD] = UNKNOWN_CAUSE
    return state


def _states_allowed_by(values: pd.Series, states_by_pattern: Mapping[str, int]) -> np.ndarray:
    """The set of states that one column allows in each row. A blank allows any."""

    def decode(text: str) -> int | None:
        for pattern, allowed in states_by_pattern.items():
            if re.fullmatch(pattern, text):
                return allowed
        return None

    allowed = _decoded(values, decode, "SEER's own labels")
    return np.nan_to_num(allowed, nan=_ANY_STATE).astype(int)
