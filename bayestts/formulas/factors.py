"""One factor of a formula, with what it learned from the frame that the model was fitted to.

A factor has one or more *fields*. They are the levels of a categorical one, or the numbered columns
of a basis such as ``bs(age)``. A single column of numbers has the one field None.
"""

import copy
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from .._errors import DataError
from .._types import Spec
from ..io.columns import Label, rows_at_fault
from . import levels
from .expressions import Categories, Expression, Value
from .parsing import outline, split_outside

# The frame's columns by name, as ``levels.read_column`` gives them.
ReadColumns = Mapping[str, np.ndarray | pd.Categorical]
# A factor's values for some rows: if it is categorical, each row's position among its levels, and
# otherwise an array for each field.
FactorValues = np.ndarray | list[np.ndarray]


@dataclass(frozen=True)
class Factor:
    """An ``expression``, the ``state`` of its transforms, and its ``fields``."""

    expression: Expression
    state: Spec
    categorical: bool
    fields: list[Label | None]

    @classmethod
    def learn(
        cls, expression: Expression, frame: pd.DataFrame, columns: ReadColumns
    ) -> tuple[Self, FactorValues]:
        """The factor as the ``columns`` of this frame define it, and its values for them."""
        state: Spec = {}
        value = _evaluate(expression, columns, state)
        fields: list[Label | None]
        if isinstance(value, Categories):
            fields = list(levels.learn_levels(value, expression.text))
        elif isinstance(value, dict):
            fields = list(value)
        else:
            fields = [None]
        factor = cls(expression, state, categorical=isinstance(value, Categories), fields=fields)
        return factor, factor._checked_values(frame, value)

    def values(self, frame: pd.DataFrame, columns: ReadColumns) -> FactorValues:
        """Its values for the ``columns`` of another frame, from which it learns nothing."""
        value = _evaluate(self.expression, columns, copy.deepcopy(self.state))
        return self._checked_values(frame, value)

    def _checked_values(self, frame: pd.DataFrame, value: Value) -> FactorValues:
        """The expression's ``value``, unless it has a new level or lacks a number for some row."""
        text = self.expression.text
        if isinstance(value, Categories):
            known_levels = [level for level in self.fields if level is not None]
            return levels.level_codes(frame, value, text, known_levels)
        unchecked = list(value.values()) if isinstance(value, dict) else [value]
        arrays = []
        for array in unchecked:
            if not isinstance(array, np.ndarray) or array.shape != (len(frame),):
                raise DataError(f"{text!r} in the formula must give one number for each row.")
            check_finite(frame, text, array)
            arrays.append(array)
        return arrays

    def field_values(self, values: FactorValues, field: int, rows: slice) -> np.ndarray:
        """The column of one field at some ``rows`` of its ``values``. A level's is its dummy."""
        if self.categorical:
            return np.asarray(values[rows]) == field
        return values[field][rows]

    def field_name(self, field: int, all_levels: bool) -> str:
        """The name of a field's column, such as ``age``, ``bs(age)[2]`` or ``sex[T.M]``.

        The T marks a contrast with the reference, where the term does not keep ``all_levels``.
        """
        text = self.expression.text
        label = self.fields[field]
        if label is None:
            return text
        if self.categorical and not all_levels:
            return f"{text}[T.{label}]"
        return f"{text}[{label}]"

    def words(self, field: int | None = None) -> str:
        """Its name without ``C()`` or back-ticks, and with any ``field``, as in "stage = 2"."""
        text = self.expression.text
        if self.categorical and re.fullmatch(r"C\(_*\)", outline(text)):
            text = split_outside(text[2:-1], ",")[0]
        text = text.replace("`", "")
        label = None if field is None else self.fields[field]
        return text if label is None else f"{text} = {label}"

    def coarse(self) -> Self:
        """The same with its state rounded, for a model to share."""
        return replace(self, state=self.expression.coarse(self.state))

    def to_spec(self) -> Spec:
        return {
            "text": self.expression.text,
            "is_column": list(self.expression.names.values()) == [self.expression.text],
            "state": self.state,
            "categorical": self.categorical,
            "fields": self.fields,
        }

    @classmethod
    def from_spec(cls, spec: Spec) -> Self:
        """The reverse of ``to_spec``. The expression is checked again."""
        text = spec["text"]
        return cls(
            expression=Expression.column(text) if spec["is_column"] else Expression.parse(text),
            state=dict(spec["state"]),
            categorical=bool(spec["categorical"]),
            fields=list(spec["fields"]),
        )


def _evaluate(expression: Expression, columns: ReadColumns, state: Spec) -> Value:
    """The expression's value. A column of labels is categorical even without ``C()``."""
    value = expression.evaluate(columns, state)
    return Categories(value) if isinstance(value, pd.Categorical) else value


def check_finite(frame: pd.DataFrame, name: str, values: np.ndarray) -> None:
    """Refuse the ``values`` of a factor or a term if any is infinite or NaN."""
    if not (finite := np.isfinite(values)).all():
        raise DataError(
            f"{name!r} is not finite in {rows_at_fault(frame, ~finite)}. Look for a logarithm "
            "of zero, a division by zero, or a constant column that is scaled."
        )
