"""Columns of Stata and SPSS files that have both codes and value labels.

Such a file stores a *code*, such as 0, and shows its *label*, such as "alive". Users think in
either, so a column shows its labels and remembers its codes. A *measurement*, such as an age of
which only 90 has the label "90+", stays numbers.
"""

import re
from collections.abc import Collection, Hashable, Mapping
from typing import Self, TypeVar

import pandas as pd

from .._types import ColumnName

Code = int | float | str
_Value = TypeVar("_Value", bound=Hashable)

# Categories are mostly coded by this many whole numbers at most, counted from 0 or 1.
_FEW_CODES = 12
# So many codes without a label may be an oversight in a column of categories.
_FEW_UNLABELLED = 2
# A label that only states an amount, such as "67 years", "90+" or "3 or more".
_AMOUNT = re.compile(
    r"(?:>=?|≥)?\s*(\d+)\s*\+?\s*(?:(?:year|month|day)s?)?\s*(?:(?:or|and) (?:more|older|over))?",
    re.IGNORECASE,
)


class ValueLabel(str):
    """A label that knows the codes that it stands for.

    pandas moves such objects unchanged, so the codes follow a column that is filtered, renamed,
    merged or concatenated, which ``attrs`` would not.
    """

    codes: tuple[Code, ...]

    def __new__(cls, text: str, codes: tuple[Code, ...] = ()) -> Self:
        label = super().__new__(cls, text)
        label.codes = codes
        return label


def codes_of(label: Hashable) -> tuple[Code, ...]:
    """The codes behind a label, if it has any."""
    return label.codes if isinstance(label, ValueLabel) else ()


def label_for(labels: Collection[_Value], value: _Value) -> _Value:
    """The label whose code is ``value``; or ``value``, if that is a label itself or no code."""
    if value in labels:
        return value
    return next((label for label in labels if value in codes_of(label)), value)


def as_categories(values: pd.Series, labels: Mapping[Code, str]) -> pd.Series:
    """A column of codes as categories of ValueLabels, in the order of the codes.

    A code without a label is written out as its own. Codes with the same label become one category.
    """
    codes_by_label: dict[str, list[Code]] = {}
    for code in sorted(values.dropna().unique().tolist()):
        label = labels.get(code, str(code).removesuffix(".0"))
        codes_by_label.setdefault(label, []).append(code)
    categories = [ValueLabel(label, tuple(codes)) for label, codes in codes_by_label.items()]
    position_by_code = {code: i for i, label in enumerate(categories) for code in label.codes}
    positions = values.map(position_by_code).fillna(-1).astype(int)
    # As pandas' own strings, the labels would lose their codes.
    categorical = pd.Categorical.from_codes(positions, pd.Index(categories, dtype=object))
    return pd.Series(categorical, values.index, name=values.name)


def is_measurement(values: pd.Series, labels: Mapping[Code, str], *, declared_scale: bool) -> bool:
    """Whether labels mark only some values of an amount, such as 0 "none" or 90 "90+".

    That is so if a value without a label has a fraction. Otherwise most values must lack a label,
    and something must speak against their being a few categories. ``declared_scale`` says that the
    file calls the column a measurement, which SPSS does by default for any number.
    """
    if values.dtype.kind not in "iuf":
        return False
    codes = values.dropna().unique().tolist()
    amounts = [code for code in codes if code not in labels]
    # A label such as "67 years" for 67 is as good as none, unless a few codes all have labels.
    if amounts or len(codes) > _FEW_CODES:
        amounts += [code for code in codes if code in labels and _restates_code(labels[code], code)]
    if any(amount % 1 != 0 for amount in amounts):
        return True
    if 2 * len(amounts) <= len(codes):
        return False
    return declared_scale or len(amounts) > _FEW_UNLABELLED or max(amounts) > _FEW_CODES


def _restates_code(label: str, code: float) -> bool:
    """Whether a label only states its own code as an amount."""
    amount = _AMOUNT.fullmatch(label)
    return amount is not None and int(amount[1]) == code


def labels_of_measurement(frame: pd.DataFrame, name: ColumnName) -> dict[Code, str]:
    """The labels, by code, that the reader set aside for a column that it kept as numbers."""
    labels_by_column = frame.attrs.get("value_labels")
    if frame[name].dtype.kind not in "iuf" or not isinstance(labels_by_column, dict):
        return {}
    return dict(labels_by_column.get(name, ()))
