"""Single columns of a user's frame as checked NumPy arrays, and the labels in them.

Every layer that reads a frame does so through ``numbers`` and ``labelled``, so that the same faults
get the same messages. A *role* is the argument by which the user named a column, such as "event".
A *label* is one value of a column of categories, such as a cause or a group.
"""

import difflib
import re
import unicodedata
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from .._errors import DataError
from .._types import ColumnName
from .value_labels import ValueLabel, as_categories, codes_of, labels_of_measurement

Label = str | int | float | bool

# A value label which says that its number is a code for "unknown", and no amount.
_NO_AMOUNT = re.compile(
    r"unknown|missing|refus|\bn/?a\b"
    r"|(\bnot|n['\u2019]?t) (know|stated|record|report|appl|avail|done)",
    re.IGNORECASE,
)
# How many faulty rows a message names.
_ROWS_NAMED = 5
# Single precision holds about this many significant decimal digits.
_SINGLE_DIGITS = 7
# Its largest relative error of rounding, which is 2**-24.
_SINGLE_ERROR = 6e-8
# The error that a difference of such numbers is allowed, relative to its larger term.
_DIFFERENCE_ERROR = 7e-7
# Times in years are often months, or tenths of months, divided by 12.
_MONTH_TENTHS_PER_YEAR = 120


def listing(values: Iterable[object], most: int = 12) -> str:
    """The first ``most`` values for a message, and how many more there are."""
    labels = [plain(value) for value in values]
    text = ", ".join(map(repr, labels[:most]))
    if len(labels) > most:
        text += f" and {len(labels) - most:,} more"
    return text


def rows_at_fault(frame: pd.DataFrame | pd.Series, faulty: np.ndarray) -> str:
    """Name the first rows where ``faulty`` holds for a message, by the frame's own index."""
    positions = np.flatnonzero(faulty)
    first_rows = listing(frame.index[positions[:_ROWS_NAMED]])
    if len(positions) == 1:
        return f"row {first_rows}"
    if len(positions) <= _ROWS_NAMED:
        return f"rows {first_rows}"
    return f"{len(positions):,} rows, starting with {first_rows}"


def plain(value: object) -> Label:
    """Any value as a built-in type that JSON keeps. Whole floats become ints, and the rest text."""
    if isinstance(value, (np.bool_, np.number, np.str_)):
        value = value.item()
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if isinstance(value, (str, int, float)) and not isinstance(value, ValueLabel):
        return value
    return str(value)


def require_frame(frame: pd.DataFrame, name: str = "The data") -> pd.DataFrame:
    """``frame``, if it really is a DataFrame and has rows. ``name`` starts the message if not."""
    if not isinstance(frame, pd.DataFrame):
        raise DataError(
            f"{name} must be a pandas DataFrame, not a {type(frame).__name__}. To read a file, "
            "use bt.read_table(path)."
        )
    if not len(frame):
        raise DataError(f"{name} must have at least one row, but there are no rows.")
    return frame


def column(frame: pd.DataFrame, name: ColumnName, role: str) -> pd.Series:
    """The one column called ``name``, which the user gave as the argument ``role``."""
    try:
        hash(name)
    except TypeError:
        kind = type(name).__name__
        raise DataError(f"{role}= must be the name of a column, not a {kind}.") from None
    if name not in frame.columns:
        similar = difflib.get_close_matches(str(name), list(map(str, frame.columns)), n=1)
        hint = f" Did you mean {similar[0]!r}?" if similar else ""
        raise DataError(
            f"There is no column {name!r} (given as {role}).{hint} "
            f"The columns are {listing(frame.columns, 30)}."
        )
    values = frame[name]
    if isinstance(values, pd.DataFrame):
        raise DataError(f"Several columns are called {name!r}. Rename all but one.")
    return values


def numbers(
    frame: pd.DataFrame, name: ColumnName, role: str, blank: float | None = None
) -> np.ndarray:
    """A column as finite floats, with NaN where it is missing.

    Text that is no number is refused, and so is infinity. ``blank`` is a number that means the
    same as a missing value here, such as infinity for the right end of an open interval.
    """
    values = _numeric_column(frame, name, role)
    floats = values.to_numpy(dtype=float, na_value=np.nan)
    if blank is not None:
        floats = np.where(floats == blank, np.nan, floats)
    if is_single(values):
        floats = as_written(floats)
    for code, label in labels_of_measurement(frame, name).items():
        if _NO_AMOUNT.search(label) and (floats == code).any():
            raise DataError(
                f"{code} in column {name!r} is labelled {label!r}, so it is no amount. To make it "
                f"missing, read the file with na_values={label!r}."
            )
    if np.isinf(floats).any():
        raise DataError(
            f"Column {name!r} is infinite in {rows_at_fault(frame, np.isinf(floats))}. "
            "Give a finite value; for people still event-free, the end of their follow-up."
        )
    return floats


def _numeric_column(frame: pd.DataFrame, name: ColumnName, role: str) -> pd.Series:
    """A column in a dtype of integers or floats. Text is converted, and blank text is missing."""
    values = column(frame, name, role)
    if isinstance(values.dtype, (pd.CategoricalDtype, pd.SparseDtype)):
        values = pd.Series(np.asarray(values), values.index)
    # NumPy's kinds: i, u and f are real numbers, b Boolean, c complex, m durations and M dates.
    if values.dtype.kind in "mM":
        raise DataError(
            f"Column {name!r} holds dates or durations, but {role} must be numbers. Use "
            "bt.from_dates, or divide a duration by pd.Timedelta(days=365.25)."
        )
    if values.dtype.kind not in "iufbc":
        text = values.astype(object)
        values = pd.to_numeric(text, errors="coerce")
        unread = (values.isna() & text.notna()).to_numpy(copy=True)
        unread[unread] = [bool(str(value).strip()) for value in text[unread]]
        if unread.any():
            raise DataError(
                f"Column {name!r} must hold numbers, but has {listing(text[unread].unique(), 3)} "
                f"in {rows_at_fault(frame, unread)}. Correct them or set them to missing."
            )
    if values.dtype.kind in "bc":
        raise DataError(f"Column {name!r} is of type {values.dtype}, but {role} must be numbers.")
    return values


def is_single(values: pd.Series | np.ndarray) -> bool:
    """Whether numbers are stored in single precision, as Stata stores them by default."""
    return values.dtype.kind == "f" and getattr(values.dtype, "itemsize", 8) == 4


def as_written(values: np.ndarray, size: np.ndarray | None = None) -> np.ndarray:
    """The numbers that were meant by ``values``, which have passed through single precision.

    A stored 0.3 comes back as 0.30000001, which lies beyond a bin's edge at 0.3. So each value
    becomes the nearest multiple of 1/120 (a tenth of a month, in years) if that is within its
    rounding error, and is otherwise rounded to 7 significant digits.

    A difference has the rounding error of its larger term, which is then given as ``size``.
    """
    has_digits = np.isfinite(values) & (values != 0)
    stored = np.where(has_digits, values, 1.0)
    scale = 10.0 ** (_SINGLE_DIGITS - 1 - np.floor(np.log10(np.abs(stored))))
    nearest_decimal = np.rint(stored * scale) / scale
    nearest_months = np.rint(stored * _MONTH_TENTHS_PER_YEAR) / _MONTH_TENTHS_PER_YEAR
    error = _SINGLE_ERROR * np.abs(stored) if size is None else _DIFFERENCE_ERROR * size
    meant = np.where(np.abs(nearest_months - stored) <= error, nearest_months, nearest_decimal)
    return np.where(has_digits, meant, values)


def labelled(
    frame: pd.DataFrame, name: ColumnName, role: str, most: int
) -> tuple[np.ndarray, list[Label]]:
    """A column as each row's position in a list of its distinct labels, and that list.

    The position is -1 where a row is missing or blank. More than ``most`` labels are refused.
    """
    values = column(frame, name, role)
    # In these roles a column holds categories, even if the reader took it for a measurement.
    if role in ("event", "by") and (value_labels := labels_of_measurement(frame, name)):
        values = as_categories(values, value_labels)
    try:
        positions, distinct = pd.factorize(values)
    except TypeError as error:
        raise DataError(f"Column {name!r} must hold plain labels ({error}).") from error
    check_label_count(len(distinct), name, role, most)
    labels = [value if codes_of(value) else plain(value) for value in distinct]

    is_kept = np.array([not _is_blank(label) for label in labels], dtype=bool)
    if not is_kept.all():
        new_positions = np.where(is_kept, np.cumsum(is_kept) - 1, -1)
        positions = np.append(new_positions, -1)[positions]  # -1 takes the last, and so stays -1
        labels = [label for label, keep in zip(labels, is_kept, strict=True) if keep]
    return positions, labels


def _is_blank(label: Label) -> bool:
    """Whether a label is only spaces, or is NaN, which Arrow tells from a missing value."""
    is_nan = label != label
    return is_nan or not str(label).strip()


def check_label_count(count: int, name: ColumnName, role: str, most: int) -> None:
    """Refuse a column, such as an identifier, that has too many values to be labels."""
    if count > most:
        raise DataError(
            f"Column {name!r} (given as {role}) has at least {count:,} different values; the "
            f"limit is {most}. Is it an identifier or a measurement? Otherwise merge rare values."
        )


def _visible_text(label: Hashable) -> str:
    """A label as text in lower case, with single spaces and no invisible characters."""
    text = unicodedata.normalize("NFKC", str(plain(label)))
    visible = "".join(letter for letter in text if unicodedata.category(letter) != "Cf")
    return " ".join(visible.split()).casefold()


def spelling(label: Hashable) -> str:
    """What is left of a label when case, spacing, type and encoding are ignored.

    " Death" and "death" have the same spelling, and so have 1, 1.0 and "01".
    """
    text = _visible_text(label)
    try:
        return str(plain(float(text)))
    except ValueError:
        return text


def code_spelling(label: Hashable) -> str:
    """As ``spelling``, but the zeros of codes such as 01882, 250.10 and 250.0 count.

    Those of 1.0 do not: a whole number below 100 was more likely just written as a float.
    """
    text = _visible_text(label)
    is_digits = re.fullmatch(r"\d+(\.\d+)?", text) is not None
    is_small_whole_float = re.fullmatch(r"[1-9]?\d\.0+", text) is not None
    return text if is_digits and not is_small_whole_float else spelling(label)


def matching(labels: Iterable[Label], wanted: Hashable) -> list[Label]:
    """The labels that ``wanted`` names: by their text, else by their value, else by their code."""
    labels = list(labels)
    by_text = [label for label in labels if code_spelling(label) == code_spelling(wanted)]
    if by_text:
        return by_text
    by_value = [
        label for label in labels if label == plain(wanted) or spelling(label) == spelling(wanted)
    ]
    if by_value:
        return by_value
    return [label for label in labels if spelling(wanted) in map(spelling, codes_of(label))]


def ordered(labels: Iterable[Label], name: ColumnName) -> list[Label]:
    """The distinct labels of a column, sorted with numbers first, whatever the order of its rows.

    Two labels that are spelled alike are refused, as they are probably meant to be one.
    """
    distinct = sorted(set(labels), key=lambda label: (isinstance(label, str), label))
    by_spelling: dict[str, Label] = {}
    for label in distinct:
        twin = by_spelling.setdefault(code_spelling(label), label)
        if twin is not label:
            raise DataError(
                f"Column {name!r} has both {twin!r} and {label!r}, which differ only in case, "
                "spaces, type or encoding. Spell them the same, or rename one if they do differ."
            )
    return distinct


def label_array(labels: Iterable[Label]) -> np.ndarray:
    """Labels as a coordinate, keeping numbers as numbers when they stand beside text."""
    labels = list(labels)
    has_mixed_types = len({type(label) for label in labels}) > 1
    return np.array(labels, dtype=object if has_mixed_types else None)


def label_column(labels: Iterable[Label]) -> np.ndarray:
    """The same for labels that are to be repeated often, where text of a fixed width is large."""
    array = label_array(labels)
    return array.astype(object) if array.dtype.kind == "U" else array
