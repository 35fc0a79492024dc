"""Single columns of a user's frame as checked NumPy arrays."""

import difflib
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError
from .value_labels import ValueLabel, as_categories, codes_of, labels_of_measurement

Label = str | int | float | bool
_NO_AMOUNT = re.compile(
    r"unknown|missing|refus|\bn/?a\b|\bn(o|')t (know|stated|record|report|appl|avail|done)", re.I
)


def listing(values: Iterable[Any], most: int = 12) -> str:
    """The first few values, for a message."""
    items = [plain(value) for value in values]
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(repr, items[:most])) + more


def rows_at_fault(frame: pd.DataFrame | pd.Series, faulty: np.ndarray) -> str:
    """Name the first rows where ``faulty`` holds, by the frame's own index."""
    positions = np.flatnonzero(faulty)
    first = listing(frame.index[positions[:5]])
    if len(positions) == 1:
        return f"row {first}"
    if len(positions) <= 5:
        return f"rows {first}"
    return f"{len(positions):,} rows, starting with {first}"


def plain(value: Any) -> Label:
    """A label as a built-in type that JSON keeps; whole floats become ints."""
    if isinstance(value, (np.bool_, np.number, np.str_)):
        value = value.item()
    if isinstance(value, float) and value.is_integer():
        return int(value)
    built_in = isinstance(value, (str, int, float)) and not isinstance(value, ValueLabel)
    return value if built_in else str(value)


def column(frame: pd.DataFrame, name: Any, role: str) -> pd.Series:
    """The one column called ``name``, which the user gave as the argument ``role``."""
    try:
        hash(name)
    except TypeError:
        kind = type(name).__name__
        raise DataError(f"{role}= must be the name of a column, not a {kind}.") from None
    if name not in frame.columns:
        close = difflib.get_close_matches(str(name), [str(c) for c in frame.columns], n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise DataError(
            f"There is no column {name!r} (given as {role}).{hint} "
            f"The columns are {listing(frame.columns, 30)}."
        )
    values = frame[name]
    if isinstance(values, pd.DataFrame):
        raise DataError(f"Several columns are called {name!r}. Rename all but one.")
    return values


def numbers(frame: pd.DataFrame, name: Any, role: str, blank: float | None = None) -> np.ndarray:
    """A column as floats, NaN where missing. Text that is no number is refused, and so is any
    infinity but one that means ``blank``.
    """
    values = column(frame, name, role)
    if isinstance(values.dtype, (pd.CategoricalDtype, pd.SparseDtype)):
        values = pd.Series(np.asarray(values), values.index)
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
    result = values.to_numpy(dtype=float, na_value=np.nan)
    if blank is not None:
        result = np.where(result == blank, np.nan, result)
    if is_single(values):
        result = as_written(result)
    for code, label in labels_of_measurement(frame, name).items():
        if _NO_AMOUNT.search(label) and (result == code).any():
            raise DataError(
                f"{code} in column {name!r} is labelled {label!r}, so it is no amount. To make it "
                f"missing, read the file with na_values={label!r}."
            )
    if np.isinf(result).any():
        raise DataError(
            f"Column {name!r} is infinite in {rows_at_fault(frame, np.isinf(result))}. "
            "Give a finite value; for people still event-free, the end of their follow-up."
        )
    return result


def is_single(values: Any) -> bool:
    """Whether numbers are stored in single precision, as Stata stores them by default."""
    return values.dtype.kind == "f" and getattr(values.dtype, "itemsize", 8) == 4


def as_written(values: np.ndarray, size: np.ndarray | None = None) -> np.ndarray:
    """The decimals or months that single precision stood for, so that they lie on their edges.

    A difference has the rounding error of its larger term, which is then given as ``size``.
    """
    usable = np.isfinite(values) & (values != 0)
    finite = np.where(usable, values, 1.0)
    scale = 10.0 ** (6 - np.floor(np.log10(np.abs(finite))))
    decimal, months = np.rint(finite * scale) / scale, np.rint(finite * 120) / 120
    error = 6e-8 * np.abs(finite) if size is None else 7e-7 * size
    return np.where(usable, np.where(np.abs(months - finite) <= error, months, decimal), values)


def labelled(
    frame: pd.DataFrame, name: Any, role: str, most: int
) -> tuple[np.ndarray, list[Label]]:
    """A column as codes into its distinct labels; -1 where missing or blank."""
    values = column(frame, name, role)
    if role in ("event", "by") and (known := labels_of_measurement(frame, name)):
        values = as_categories(values, known)
    try:
        codes, uniques = pd.factorize(values)
    except TypeError as error:
        raise DataError(f"Column {name!r} must hold plain labels ({error}).") from error
    check_label_count(len(uniques), name, role, most)
    labels = [value if codes_of(value) else plain(value) for value in uniques]
    # Arrow tells NaN from null; both are missing here.
    real = np.array([label == label and bool(str(label).strip()) for label in labels], dtype=bool)
    if not real.all():
        codes = np.append(np.where(real, np.cumsum(real) - 1, -1), -1)[codes]
        labels = [label for label, keep in zip(labels, real, strict=True) if keep]
    return codes, labels


def check_label_count(count: int, name: Any, role: str, most: int) -> None:
    """Refuse a column, such as an identifier, that has too many values to be labels."""
    if count > most:
        raise DataError(
            f"Column {name!r} (given as {role}) has at least {count:,} different values; the "
            f"limit is {most}. Is it an identifier or a measurement? Otherwise merge rare values."
        )


def _letters(label: Any) -> str:
    letters = unicodedata.normalize("NFKC", str(plain(label)))
    visible = "".join(x for x in letters if unicodedata.category(x) != "Cf")
    return " ".join(visible.split()).casefold()


def spelling(label: Any) -> str:
    """What is left of a label when case, spacing, type and encoding are ignored."""
    text = _letters(label)
    try:
        return str(plain(float(text)))
    except ValueError:
        return text


def code_spelling(label: Any) -> str:
    """As ``spelling``, but the zeros of 01882, 250.10 and 250.0 count. Those of 1.0 do not."""
    text = _letters(label)
    is_code = re.fullmatch(r"\d+(\.\d+)?", text) and not re.fullmatch(r"[1-9]?\d\.0+", text)
    return text if is_code else spelling(label)


def matching(labels: Iterable[Label], wanted: Any) -> list[Label]:
    """The labels that ``wanted`` names: by their text, else by their value, else by their code."""
    labels = list(labels)
    return (
        [label for label in labels if code_spelling(label) == code_spelling(wanted)]
        or [x for x in labels if x == plain(wanted) or spelling(x) == spelling(wanted)]
        or [label for label in labels if spelling(wanted) in map(spelling, codes_of(label))]
    )


def ordered(labels: Iterable[Label], name: Any) -> list[Label]:
    """Distinct labels in an order that no row order changes. Near-duplicates are refused."""
    result = sorted(set(labels), key=lambda label: (isinstance(label, str), label))
    seen: dict[str, Label] = {}
    for label in result:
        twin = seen.setdefault(code_spelling(label), label)
        if twin is not label:
            raise DataError(
                f"Column {name!r} has both {twin!r} and {label!r}, which differ only in case, "
                "spaces, type or encoding. Spell them the same, or rename one if they do differ."
            )
    return result


def label_array(labels: Iterable[Label]) -> np.ndarray:
    """Labels as a coordinate, keeping numbers as numbers when they stand beside text."""
    items = list(labels)
    return np.array(items, dtype=object if len({type(item) for item in items}) > 1 else None)


def require_frame(frame: Any, name: str = "The data") -> pd.DataFrame:
    """``frame`` if it is a DataFrame with rows."""
    if not isinstance(frame, pd.DataFrame):
        raise DataError(
            f"{name} must be a pandas DataFrame, not a {type(frame).__name__}. To read a file, "
            "use bt.read_table(path)."
        )
    if not len(frame):
        raise DataError(f"{name} must have at least one row, but there are no rows.")
    return frame
