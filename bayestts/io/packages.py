"""Files that store typed columns: Parquet, and those of Stata, SAS and SPSS.

pandas and pyreadstat read them. What is added here is tidy text, the user's ``na_values``, dates
from display formats (see ``date_formats``) and value labels (see ``value_labels``).
"""

import io
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import pandas as pd
import pyarrow as pa

from .._errors import DataError
from .columns import is_single, listing, plain
from .date_formats import KEPT_AS_NUMBERS, PERIODS, Package, as_dates, date_unit
from .notes import Note, earlier_report, noted
from .text.cells import tidy
from .value_labels import Code, as_categories, codes_of, is_measurement

# In a SAS transport file, each data set starts with this.
_SAS_MEMBER = b"HEADER RECORD*******MEMB"


class TypedFormat(NamedTuple):
    """A kind of file that stores typed columns."""

    name: str
    # A regular expression for the bytes that such a file begins with.
    start: bytes
    # It takes the file's bytes, the user's encoding, and what stands for a missing value.
    read: Callable[[bytes, str | None, list[str]], pd.DataFrame]


@dataclass
class _Findings:
    """What the columns of a file leave for ``frame.attrs``, gathered while they are converted."""

    report: list[Note] = field(default_factory=list)
    # By column, the unit of dates that were left as numbers.
    date_units: dict[str, str] = field(default_factory=dict)
    # By column, the pairs [code, label] of measurements that were left as numbers.
    value_labels: dict[str, list[list[Code]]] = field(default_factory=dict)

    def store_in(self, frame: pd.DataFrame) -> None:
        frame.attrs = {"report": self.report}
        if self.date_units:
            frame.attrs["date_units"] = self.date_units
        if self.value_labels:
            frame.attrs["value_labels"] = self.value_labels


def _read_parquet(data: bytes, encoding: str | None, na_values: list[str]) -> pd.DataFrame:
    """A Parquet file, with any named index as columns. Its text is always UTF-8."""
    frame = pd.read_parquet(pa.BufferReader(data))
    index_names = [name for name in frame.index.names if name is not None and name not in frame]
    if index_names:
        frame = frame.reset_index(index_names)
    frame = frame.rename(columns=lambda name: tidy(name) if isinstance(name, str) else name)
    for position in range(frame.shape[1]):
        frame.isetitem(position, _with_missing(frame.iloc[:, position], ["", *na_values]))
    frame.attrs["report"] = earlier_report(frame)  # Parquet keeps a frame's attrs
    return frame


def _read_with_pyreadstat(
    data: bytes, encoding: str | None, na_values: list[str], *, reader: str, package: Package
) -> pd.DataFrame:
    """A file of a statistical package. ``reader`` is the name of pyreadstat's function for it."""
    import pyreadstat

    if reader == "read_xport" and data.count(_SAS_MEMBER) > 1:
        # pyreadstat would read the later ones' bytes as rows of the first.
        raise DataError("This SAS transport file holds several data sets. Export only one.")
    read = getattr(pyreadstat, reader)
    if reader != "read_por":  # the only one that takes no encoding
        read = partial(read, encoding=encoding)
    # pyreadstat knows only some of the date formats, and drops the date from some others.
    frame, metadata = read(io.BytesIO(data), disable_datetime_conversion=True)

    findings = _Findings()
    for name, storage_type in metadata.readstat_variable_types.items():
        values = frame[name].rename(tidy(name))
        if storage_type != "string":
            # Stata's default is single precision. Marked as such, a stored 0.3 is binned as 0.3.
            values = values.astype("float32") if storage_type == "float" else pd.to_numeric(values)
            unit = date_unit(package, metadata.original_variable_types.get(name))
            if unit is not None and (dates := _dates(values, package, unit, findings)) is not None:
                frame[name] = dates
                continue
        labels = _tidy_labels(metadata.variable_value_labels.get(name, {}))
        values = _with_missing(values, _missing_codes(labels, na_values))
        if labels:
            declared_scale = metadata.variable_measure.get(name) == "scale"
            values = _with_labels(values, labels, declared_scale, findings)
        frame[name] = values
    frame = frame.rename(columns=tidy)
    findings.store_in(frame)
    return frame


def _dates(values: pd.Series, package: Package, unit: str, findings: _Findings) -> pd.Series | None:
    """A column that has a date format as dates, or None if it must stay numbers.

    Its unit is then kept, so that `from_dates` never takes those numbers for days.
    """
    if unit in KEPT_AS_NUMBERS:
        findings.date_units[values.name] = unit
        return None
    dates = as_dates(values, package, unit)
    if dates is None:
        findings.date_units[values.name] = unit
        reason = f"{values.name!r} kept as numbers, as some are beyond the calendar"
        findings.report += noted(reason, "adjusted", values.count())
    elif unit in PERIODS:
        reason = f"each {unit} in {values.name!r} read as its first day"
        findings.report += noted(reason, "adjusted", values.count())
    return dates


def _tidy_labels(stored: Mapping[Code, str]) -> dict[Code, str]:
    """A column's labels by code, tidied as its cells are. A blank label counts as none."""
    labels = {}
    for stored_code, label in stored.items():
        code = tidy(stored_code) if isinstance(stored_code, str) else plain(stored_code)
        if tidy(label):
            labels[code] = tidy(label)
    return labels


def _missing_codes(labels: Mapping[Code, str], na_values: list[str]) -> list[str]:
    """What is missing in a column, as text: ``na_values``, and the codes of labels among them.

    Empty text is missing too, unless it has a label.
    """
    missing = na_values + [str(code) for code, label in labels.items() if label in na_values]
    return missing if "" in labels else ["", *missing]


def _with_missing(values: pd.Series, missing: list[str]) -> pd.Series:
    """A column with any text tidied, and NaN for each value that is spelled like one of these."""
    if pd.api.types.infer_dtype(values) == "string":
        values = values.map({text: tidy(text) for text in values.dropna().unique()})
        return values.mask(values.isin(missing))
    if not any(missing):
        return values
    if values.dtype.kind in "iuf":
        codes = pd.to_numeric(pd.Series(missing), errors="coerce").dropna()
        if is_single(values):  # 99.9 in single precision is not 99.9 in double
            codes = codes.astype(values.dtype)
        return values.mask(values.isin(codes))
    if isinstance(values.dtype, pd.CategoricalDtype):
        labels = [label for label in values.cat.categories if str(plain(label)) in missing]
        return values.mask(values.isin(labels)).cat.remove_unused_categories()
    return values


def _with_labels(
    values: pd.Series, labels: Mapping[Code, str], declared_scale: bool, findings: _Findings
) -> pd.Series:
    """A labelled column as categories; or, if it is a measurement, as its numbers.

    A measurement's labels go to the ``findings``, so that one such as "unknown" can be refused
    when the column is used.
    """
    codes = set(values.dropna().unique().tolist())
    used_labels = {code: label for code, label in labels.items() if code in codes}
    if not used_labels:
        return values

    if is_measurement(values, used_labels, declared_scale=declared_scale):
        findings.value_labels[values.name] = [[code, label] for code, label in used_labels.items()]
        examples = listing((f"{code} = {label}" for code, label in used_labels.items()), 5)
        reason = f"{values.name!r} kept as numbers, though some have labels: {examples}"
        findings.report += noted(reason, "adjusted", values.isin(used_labels).sum())
        return values

    categories = as_categories(values, used_labels)
    if shared := [label for label in categories.cat.categories if len(codes_of(label)) > 1]:
        reason = f"several codes in {values.name!r} have one label: {listing(shared, 5)}"
        findings.report += noted(reason, "adjusted", categories.isin(shared).sum())
    if unlabelled := sorted(codes - used_labels.keys()):
        reason = f"{values.name!r} read as categories, though {listing(unlabelled, 5)} has no label"
        findings.report += noted(reason, "adjusted", values.isin(unlabelled).sum())
    return categories


_FORMATS = (
    TypedFormat("Parquet", rb"PAR1[\x00-\x1f]", _read_parquet),
    TypedFormat(
        "Stata",
        rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
        partial(_read_with_pyreadstat, reader="read_dta", package="stata"),
    ),
    TypedFormat(
        "SAS",
        rb"\x00{12}\xc2\xea\x81\x60",
        partial(_read_with_pyreadstat, reader="read_sas7bdat", package="sas"),
    ),
    TypedFormat(
        "SAS transport",
        rb"HEADER RECORD\*{7}LIB",
        partial(_read_with_pyreadstat, reader="read_xport", package="sas"),
    ),
    TypedFormat(
        "SPSS",
        rb"\$FL[23]",
        partial(_read_with_pyreadstat, reader="read_sav", package="spss"),
    ),
    TypedFormat(
        "SPSS portable",
        rb"(?s).{200,480}SPSSPORT",
        partial(_read_with_pyreadstat, reader="read_por", package="spss"),
    ),
)


def typed_format(data: bytes) -> TypedFormat | None:
    """The format that a file's bytes are in, if it is one of these."""
    for file_format in _FORMATS:
        if re.match(file_format.start, data):
            return file_format
    return None
