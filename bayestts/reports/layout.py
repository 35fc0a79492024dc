"""What all tables for a paper share: how numbers and labels become text, and the grid of cells."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from .._arguments import finite_number, whole_number
from .._display import printable
from .._errors import DataError
from ..io.columns import listing
from ..plots import labels, style
from .text_table import TextTable

# The three numbers of a cell, in order.
LIMITS = ("estimate", "lower", "upper")
# A double has no more decimals than this.
MOST_DIGITS = 15

# A table's columns from left to right. The key is the heading, such as "At risk", and the label
# under it, such as "years = 5", which may be empty. The value has the text in each row.
TextColumns = dict[tuple[str, str], list[str]]


@dataclass(frozen=True)
class NumberFormat:
    """Numbers are multiplied by ``per`` and shown with ``digits`` decimals.

    Without ``digits``, each cell has as many as tell its limits apart. ``is_percent`` says that
    the numbers are probabilities, or differences of them, which are percentages if ``per`` is 100.
    """

    per: float
    digits: int | None
    is_percent: bool

    @classmethod
    def choose(
        cls,
        values: np.ndarray,
        *,
        per: float | None,
        digits: int | None,
        is_percent: bool,
        is_ratio: bool,
    ) -> Self:
        """The user's ``per`` and ``digits``, or what suits the ``values`` (LIMITS, cell)."""
        if per is not None:
            per = finite_number(per, "per", positive=True)
        else:
            per = 100 if is_percent else 1
        if digits is not None:
            digits = whole_number(digits, "digits", 0, MOST_DIGITS)
        elif is_percent and per >= 100:
            digits = 1
        elif not is_ratio:
            digits = _common_digits(values, per)
        return cls(per, digits, is_percent)

    def cell(self, values: np.ndarray) -> str:
        """An estimate and its two limits as ``12.0 (9.9 to 14.3)``; empty if there is none."""
        if np.isnan(values[0]):
            return ""
        estimate, lower, upper = self.per * values
        return labels.in_figures(estimate, lower, upper, self.digits)

    def heading(
        self,
        words: list[str],
        *,
        prob: float | None,
        has_limits: bool,
        is_band: bool = False,
        is_difference: bool = False,
    ) -> str:
        """The ``words`` for the quantity, then its unit, and then what its limits are."""
        heading = ", ".join(words)
        if self.per == 100 and self.is_percent:
            heading += ", percentage points" if is_difference else ", %"
        elif self.per != 1:
            heading += f", per {self.per:,.10g}"
        if has_limits:
            level = "" if prob is None else f"{100 * prob:g}% "
            kind = "simultaneous band" if is_band else "interval"
            heading += f" ({level}{kind})"
        return label_text(heading)


def _common_digits(values: np.ndarray, per: float) -> int:
    """The decimals that show two figures of the width of all but the narrowest quarter of the
    intervals. An estimate without limits counts as having a width of a tenth of itself.
    """
    estimate, lower, upper = values
    with np.errstate(invalid="ignore"):
        widths = per * np.where(np.isnan(lower), abs(estimate) / 10, upper - lower)
    widths = widths[np.isfinite(widths) & (widths > 0)]
    narrow_width = np.quantile(widths, 0.25) if len(widths) else 0.1
    return int(np.clip(1 - np.floor(np.log10(narrow_width)), 0, 12))


def label_text(label: Hashable) -> str:
    """A user's label as text, with a long number rounded."""
    return printable(style.written(label))


def label_texts(values: Iterable[Hashable]) -> list[str]:
    """The same for labels that stand together, whose numbers are not rounded into one."""
    return [printable(text) for text in style.written_apart(values)]


def count_text(count: float) -> str:
    """A number of people, which weights can make fractional."""
    return f"{count:,.1f}".removesuffix(".0")


def is_event_flag(cause: Hashable) -> bool:
    """Whether an only cause is just the True or 1 of a status column, which is no heading."""
    return not isinstance(cause, str) and bool(cause == 1)


def dimension_across(
    wanted: Hashable | None, dims: Sequence[Hashable], usual: tuple[str, ...]
) -> Hashable | None:
    """Which of the ``dims`` runs across the page: the ``wanted`` one, or the first ``usual``."""
    if wanted is None:
        return next((dim for dim in usual if dim in dims), None)
    if wanted not in dims:
        raise DataError(f"columns must be among {listing(dims) or 'the dimensions'}: {wanted!r}.")
    return wanted


def assemble(
    row_names: list[str], rows: list[tuple[str, ...]], columns: TextColumns, title: str = ""
) -> TextTable:
    """The table, whose ``rows`` each have a label for each of the ``row_names``.

    The ``title`` is the heading of the estimates, which is printed above the whole table.
    """
    column_keys: list[tuple[str, ...]] = list(columns)
    if not any(label for _, label in columns):
        column_keys = [(heading,) for heading, _ in columns]
    table = TextTable(
        np.array(list(columns.values()), dtype=object).T,
        index=_index_in_order(rows, row_names) if row_names else pd.Index([""]),
        columns=_index_in_order(column_keys, [None] * len(column_keys[0])),
    )
    table.attrs["title"] = title
    return table


def _index_in_order(keys: list[tuple[str, ...]], names: Sequence[str | None]) -> pd.Index:
    """An index whose levels are in order of appearance, and not alphabetical.

    pandas then counts it as sorted, and does not warn when a user selects from the table.
    """
    factorized = [pd.factorize(np.array(level, dtype=object)) for level in zip(*keys, strict=True)]
    codes, levels = zip(*factorized, strict=True)
    index = pd.MultiIndex(levels, codes, names=names)
    return index if len(names) > 1 else index.get_level_values(0)
