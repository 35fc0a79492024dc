"""A covariate's column as numbers, Booleans or labels, read in the same way every time.

The frame that a model is fitted to settles each column's ``Kind``, and each categorical factor's
levels. Any later frame is read by those, so that its rows get the same columns of the matrix.
"""

import numpy as np
import pandas as pd

from .._errors import DataError
from ..io.columns import Label, column, labelled, listing, numbers, ordered, plain, rows_at_fault
from ..io.value_labels import Code, ValueLabel, codes_of, label_for
from .expressions import Categories, Value
from .limits import MAX_TERMS

# What messages say that such a column was given as.
ROLE = "a covariate"
# The most levels of a factor. Its reference level takes no column of the matrix.
MAX_LEVELS = MAX_TERMS + 1
# A column may have this many labels when it is only read, since its rows may yet be dropped, or be
# refused with a better message.
_MAX_LABELS_READ = 100 * MAX_LEVELS
# A column of text in which more labels than this are numbers was meant as a measurement.
_MAX_NUMBERS_AS_LABELS = 10
# What pandas calls a column of Python objects that are numbers.
_INFERRED_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")

# "number", "boolean", or the labels in their order, with their codes if they had value labels.
Kind = str | list[Label] | dict[Label, list[Code]]


def _content(values: pd.Series) -> str:
    """What a column holds: "number", "boolean" or "labels"."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return "labels"
    if values.dtype.kind == "b":
        return "boolean"
    if values.dtype.kind in "iufcmM":  # ``numbers`` goes on to refuse the complex ones, and dates
        return "number"
    inferred = pd.api.types.infer_dtype(values, skipna=True)
    if inferred in _INFERRED_NUMBERS:
        return "number"
    return "boolean" if inferred == "boolean" else "labels"


def gaps(frame: pd.DataFrame, name: str) -> np.ndarray:
    """A mask of the rows in which a covariate is missing or blank."""
    if _content(column(frame, name, ROLE)) == "number":
        return np.isnan(numbers(frame, name, ROLE))
    codes, _ = labelled(frame, name, ROLE, _MAX_LABELS_READ)
    return codes < 0


def learn_kind(frame: pd.DataFrame, name: str, *, bare: bool) -> Kind:
    """How a column is to be read. ``bare`` says that the formula uses it outside any function.

    Its labels are sorted, unless it is a pandas Categorical, which has an order of its own.
    """
    values = column(frame, name, ROLE)
    content = _content(values)
    if content != "labels":
        return content
    labels = ordered(labelled(frame, name, ROLE, MAX_LEVELS)[1], name)
    if isinstance(values.dtype, pd.CategoricalDtype):
        return _kind_of([label for label in values.dtype.categories if plain(label) in labels])
    is_number = pd.to_numeric(pd.Series(labels, dtype=object), errors="coerce").notna()
    if bare and is_number.sum() > _MAX_NUMBERS_AS_LABELS:
        raise DataError(
            f"Column {name!r} holds numbers stored as text ({listing(labels, 3)}). Convert it "
            f"with pd.to_numeric, or write C({name}) to make each value a level."
        )
    return _kind_of(labels)


def _kind_of(labels: list[Label]) -> Kind:
    """The labels in types that JSON keeps, with their codes if all are value labels."""
    if labels and all(map(codes_of, labels)):
        return {plain(label): list(codes_of(label)) for label in labels}
    return list(map(plain, labels))


def read_column(frame: pd.DataFrame, name: str, kind: Kind) -> np.ndarray | pd.Categorical:
    """A column as floats, Booleans or a Categorical. Gaps and new labels are refused."""
    if kind == "number":
        values = numbers(frame, name, ROLE)
        _refuse_gaps(frame, name, np.isnan(values))
        return values
    codes, labels = labelled(frame, name, ROLE, _MAX_LABELS_READ)
    _refuse_gaps(frame, name, codes < 0)
    levels: list[Label]
    if isinstance(kind, str):
        levels = [False, True]
    elif isinstance(kind, dict):
        levels = [ValueLabel(str(label), tuple(its_codes)) for label, its_codes in kind.items()]
        labels = [label_for(levels, label) for label in labels]  # this frame may have the codes
    else:
        levels = kind
    positions = _positions_in_levels(frame, f"Column {name!r}", codes, labels=labels, levels=levels)
    if kind == "boolean":
        return positions.astype(bool)
    return pd.Categorical.from_codes(positions, pd.Index(levels, dtype=object))


def _refuse_gaps(frame: pd.DataFrame, name: str, gap: np.ndarray) -> None:
    if gap.any():
        raise DataError(
            f"Column {name!r} is missing in {rows_at_fault(frame, gap)}. Fill in the values or "
            "remove those rows."
        )


def learn_levels(factor: Categories, name: str) -> list[Label]:
    """The levels of a categorical factor that occur, with the reference first."""
    _, levels = _codes_and_labels(factor, name)
    if not isinstance(factor.values, pd.Categorical):
        levels = ordered(levels, name)
    if factor.levels is not None:
        wanted = [label_for(levels, _as_label(level)) for level in factor.levels]
        if unlisted := [level for level in levels if level not in wanted]:
            raise DataError(f"The levels= of {name!r} leave out {listing(unlisted)}.")
        levels.sort(key=wanted.index)
    if factor.reference is not None:
        reference = label_for(levels, _as_label(factor.reference))
        if reference not in levels:
            raise DataError(
                f"The reference level of {name!r} does not occur. Choose from {listing(levels)}."
            )
        levels.sort(key=lambda level: level != reference)
    if len(levels) < 2:
        raise DataError(
            f"Covariate {name!r} is constant: it is always {listing(levels)}. Remove it from "
            "the formula."
        )
    return list(map(plain, levels))


def level_codes(
    frame: pd.DataFrame, factor: Categories, name: str, levels: list[Label]
) -> np.ndarray:
    """Each row's position in the ``levels`` of a categorical factor."""
    codes, labels = _codes_and_labels(factor, name)
    if (codes < 0).any():
        raise DataError(f"{name!r} is not a number in {rows_at_fault(frame, codes < 0)}.")
    return _positions_in_levels(frame, repr(name), codes, labels=labels, levels=levels)


def _as_label(constant: Value) -> Label:
    """A constant of the formula as a label. One that was computed, as -1 is, may be an array."""
    if isinstance(constant, np.ndarray) and constant.size == 1:
        return plain(constant.item())
    return plain(constant)


def _codes_and_labels(factor: Categories, name: str) -> tuple[np.ndarray, list[Label]]:
    """Each row's position among the factor's distinct values, or -1 for NaN; and those values."""
    if isinstance(factor.values, pd.Categorical):
        return np.asarray(factor.values.codes), list(factor.values.categories)
    if not isinstance(factor.values, np.ndarray) or factor.values.ndim != 1:
        raise DataError(f"{name!r} in the formula must be one column of values.")
    return labelled(pd.DataFrame({name: factor.values}), name, ROLE, MAX_LEVELS)


def _positions_in_levels(
    frame: pd.DataFrame, subject: str, codes: np.ndarray, labels: list[Label], levels: list[Label]
) -> np.ndarray:
    """From positions (``codes``) in this frame's ``labels`` to those in the model's ``levels``.

    A label that is no level is refused, in a message that starts with ``subject``.
    """
    position = {level: index for index, level in enumerate(levels)}
    # One byte holds ``MAX_LEVELS``.
    positions = np.array([position.get(label, -1) for label in labels], dtype=np.int8)[codes]
    if (is_new := positions < 0).any():
        new_labels = [labels[code] for code in np.unique(codes[is_new])]
        raise DataError(
            f"{subject} has {listing(new_labels, 5)} in {rows_at_fault(frame, is_new)}, but the "
            f"model knows only {listing(levels)}."
        )
    return positions
