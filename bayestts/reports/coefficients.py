"""The table of a fit's coefficients: a row for each covariate, or for each level of a factor.

A factor's reference level gets a row too, although it has no coefficient. A condition, such as
``I(age > 70)``, is shown as a factor with the levels False and True.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._errors import DataError
from .headcounts import CountsOfPeople, with_weighted
from .layout import (
    LIMITS,
    NumberFormat,
    TextColumns,
    assemble,
    count_text,
    dimension_across,
    is_event_flag,
    label_text,
    label_texts,
)
from .text_table import TextTable

_RATIO_LIMITS = ("hazard_ratio", "hazard_ratio_lower", "hazard_ratio_upper")
# A level is marked if the sd of its log hazard ratio is above this, as when it or the reference has
# no events. With one event in each, the sd is still below it.
MOST_SD_OF_LEVEL = 1.9
POORLY_DETERMINED = " [poorly determined]"


class _Row(NamedTuple):
    """A row of the table. Its ``section`` has the values of the other dimensions that run down the
    page, such as the group. Only a factor has a ``level``.
    """

    section: tuple[Hashable, ...]
    covariate: str
    level: Hashable | None


class _Dummy(NamedTuple):
    """What the coefficient of one ``level`` of a ``factor`` compares."""

    factor: str
    level: Hashable
    reference: Hashable


# For each row, its text under each position across the page that has such a coefficient.
_Cells = dict[_Row, dict[Hashable, str]]


def coefficient_table(
    coefficients: pd.DataFrame,
    counts: CountsOfPeople | None,
    *,
    across: Hashable | None,
    per: float | None,
    digits: int | None,
) -> TextTable:
    """The table that ``bt.table`` describes, with ``across`` for its argument ``columns``."""
    if coefficients.empty:
        raise DataError(
            "There are no coefficients. Give the model covariates=, or for effects that vary, "
            "tabulate fit.contrast(...)."
        )
    attrs = coefficients.attrs
    is_ratio = "hazard_ratio" in coefficients
    values = coefficients[list(_RATIO_LIMITS if is_ratio else LIMITS)].to_numpy(dtype=float)
    number_format = NumberFormat.choose(
        values.T, per=per, digits=digits, is_percent=False, is_ratio=is_ratio
    )
    heading = number_format.heading(
        [attrs.get("label", "Hazard ratio") if is_ratio else "Coefficient"],
        prob=attrs.get("prob"),
        has_limits=not np.isnan(values[:, 1]).all(),
    )
    if curves := attrs.get("curves"):
        heading += label_text(f"; not shown, as not one number: {', '.join(curves)}")
    texts = list(map(number_format.cell, values))
    if is_ratio:
        texts = _with_marks(texts, coefficients)
    dims = [name for name in coefficients.index.names if name != "term"]
    across = dimension_across(across, dims, usual=("cause",))
    down = [name for name in dims if name != across]

    cells = _cells(
        coefficients,
        texts=texts,
        reference_text="1 (reference)" if is_ratio else "0 (reference)",
        down=down,
        across=across,
    )
    rows = _grouped(list(cells))
    column_labels = _column_labels(cells, across)
    columns: TextColumns = {}
    if counts is not None:
        columns = _count_columns(counts, coefficients, rows, down, across, column_labels)
    for position, label in column_labels.items():
        columns[heading, label] = [cells[row].get(position, "") for row in rows]
    row_names, row_labels = _row_labels(coefficients, rows, down)
    return assemble(row_names, row_labels, columns, title=heading)


def _with_marks(texts: list[str], coefficients: pd.DataFrame) -> list[str]:
    """The hazard ratios' ``texts``, with a mark on each level of which the data say little."""
    is_level = coefficients.index.get_level_values("term").isin(_dummies(coefficients))
    is_marked = is_level & (np.asarray(coefficients.get("sd", 0)) > MOST_SD_OF_LEVEL)
    return [
        text + POORLY_DETERMINED if marked else text
        for text, marked in zip(texts, is_marked, strict=True)
    ]


def _dummies(coefficients: pd.DataFrame) -> dict[str, _Dummy]:
    """By the name of its term, each coefficient that belongs to a level of a factor."""
    dummies = {}
    attrs = coefficients.attrs
    for factor, coding in (attrs.get("factors", {}) | attrs.get("conditions", {})).items():
        reference, *levels = coding["levels"]
        for term, level in zip(coding["terms"], levels, strict=True):
            dummies[term] = _Dummy(factor, level, reference)
    return dummies


def _cells(
    coefficients: pd.DataFrame,
    *,
    texts: list[str],
    reference_text: str,
    down: list[str],
    across: Hashable | None,
) -> _Cells:
    """Put each coefficient's text in its place, after that of its reference level."""
    dummies = _dummies(coefficients)
    cells: _Cells = {}
    for place, text in zip(coefficients.index.to_frame().to_dict("records"), texts, strict=True):
        section = tuple(place[name] for name in down)
        position = place.get(across, "")
        row = _Row(section, place["term"], None)
        if dummy := dummies.get(place["term"]):
            reference_row = _Row(section, dummy.factor, dummy.reference)
            cells.setdefault(reference_row, {})[position] = reference_text
            row = _Row(section, dummy.factor, dummy.level)
        cells.setdefault(row, {})[position] = text
    return cells


def _grouped(rows: list[_Row]) -> list[_Row]:
    """The rows in order of appearance, but with those of one section and covariate together.

    Causes can have different formulas, and a row that only a later cause has would come last.
    """
    first_seen: dict[tuple[Hashable, ...], int] = {}

    def ranks(row: _Row) -> list[int]:
        path = (*row.section, row.covariate)
        starts = [path[: depth + 1] for depth in range(len(path))]
        return [first_seen.setdefault(start, len(first_seen)) for start in starts]

    ranks_by_row = {row: ranks(row) for row in rows}
    return sorted(rows, key=ranks_by_row.__getitem__)


def _column_labels(cells: _Cells, across: Hashable | None) -> dict[Hashable, str]:
    """The label of each position across the page, in order of appearance."""
    positions = list(dict.fromkeys(position for row in cells.values() for position in row))
    if across == "cause" and len(positions) == 1 and is_event_flag(positions[0]):
        return {positions[0]: ""}
    return dict(zip(positions, label_texts(positions), strict=True))


def _count_columns(
    counts: CountsOfPeople,
    coefficients: pd.DataFrame,
    rows: list[_Row],
    down: list[str],
    across: Hashable | None,
    column_labels: dict[Hashable, str],
) -> TextColumns:
    """The people and the events in each row, for each position across if they differ by that."""
    places: list[dict[str, Hashable]] = [
        dict(zip(down, row.section, strict=True), term=row.covariate, level=row.level)
        for row in rows
    ]

    def column(of: CountsOfPeople, name: str, selection: dict[str, Hashable]) -> list[str]:
        totals = of.by_level(name, [place | selection for place in places], coefficients.attrs)
        return list(map(count_text, totals))

    columns = {}
    for name, differs_across in ("People", across == "group"), ("Events", across is not None):
        heading = counts.people_heading if name == "People" else name
        for ending, each in with_weighted(counts).items():
            if differs_across:
                for position, label in column_labels.items():
                    columns[heading + ending, label] = column(each, name, {str(across): position})
            else:
                columns[heading + ending, ""] = column(each, name, {})
    return columns


def _row_labels(
    coefficients: pd.DataFrame, rows: list[_Row], down: list[str]
) -> tuple[list[str], list[tuple[str, ...]]]:
    """The names of the table's index, and each row's labels, with its term in plain words."""
    plain_words = coefficients.attrs.get("words", {})
    names = [*down, "covariate"]
    if _dummies(coefficients):
        names.append("level")
    columns = [label_texts(labels) for labels in zip(*(row.section for row in rows), strict=True)]
    columns.append([label_text(plain_words.get(row.covariate, row.covariate)) for row in rows])
    columns.append(label_texts("" if row.level is None else row.level for row in rows))
    return names, list(zip(*columns[: len(names)], strict=True))
