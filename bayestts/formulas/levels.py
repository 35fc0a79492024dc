"""A covariate's column as numbers, Booleans or labels, read in the same way every time."""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError
from ..io.columns import Label, column, labelled, listing, numbers, ordered, plain, rows_at_fault
from ..io.value_labels import Code, ValueLabel, codes_of, label_for
from .expressions import MAX_TERMS, Categories

ROLE = "a covariate"
MAX_LEVELS = MAX_TERMS + 1
# "number", "boolean", or the labels in their order, with their codes if they had value labels.
Kind = str | list[Label] | dict[Label, list[Code]]

_NUMERIC = ("integer", "floating", "mixed-integer-float", "decimal", "empty")


def _storage(values: pd.Series) -> str:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return "labels"
    if values.dtype.kind in "biufcmM":
        return "boolean" if values.dtype.kind == "b" else "number"
    inferred = pd.api.types.infer_dtype(values, skipna=True)
    return "number" if inferred in _NUMERIC else "boolean" if inferred == "boolean" else "labels"


def gaps(frame: pd.DataFrame, name: str) -> np.ndarray:
    """Where a column is missing or blank."""
    storage = _storage(column(frame, name, ROLE))
    if storage == "number":
        return np.isnan(numbers(frame, name, ROLE))
    return labelled(frame, name, ROLE, 100 * MAX_LEVELS)[0] < 0


def learn_kind(frame: pd.DataFrame, name: str, *, bare: bool) -> Kind:
    """How to read a column; ``bare`` says that the formula uses it outside any function."""
    values = column(frame, name, ROLE)
    if (storage := _storage(values)) != "labels":
        return storage
    labels = ordered(labelled(frame, name, ROLE, MAX_LEVELS)[1], name)
    if isinstance(values.dtype, pd.CategoricalDtype):
        used = [label for label in values.dtype.categories if plain(label) in labels]
        return _kind_of(used)
    numeric = pd.to_numeric(pd.Series(labels, dtype=object), errors="coerce").notna()
    if bare and numeric.sum() > 10:
        raise DataError(
            f"Column {name!r} holds numbers stored as text ({listing(labels, 3)}). Convert it "
            f"with pd.to_numeric, or write C({name}) to make each value a level."
        )
    return _kind_of(labels)


def _kind_of(labels: list[Label]) -> Kind:
    if labels and all(map(codes_of, labels)):
        return {plain(label): list(codes_of(label)) for label in labels}
    return list(map(plain, labels))


def read_column(frame: pd.DataFrame, name: str, kind: Kind) -> Any:
    """A complete column as floats, Booleans or a Categorical."""
    if kind == "number":
        values = numbers(frame, name, ROLE)
        _check_complete(frame, name, np.isnan(values))
        return values
    codes, labels = labelled(frame, name, ROLE, 100 * MAX_LEVELS)
    _check_complete(frame, name, codes < 0)
    levels: list[Label] = [False, True] if isinstance(kind, str) else list(kind)
    if isinstance(kind, dict):
        levels = [ValueLabel(str(label), tuple(own)) for label, own in kind.items()]
        labels = [label_for(levels, label) for label in labels]
    codes = _recode(frame, f"Column {name!r}", codes, labels, levels)
    if kind == "boolean":
        return codes.astype(bool)
    return pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object))


def _check_complete(frame: pd.DataFrame, name: str, gap: np.ndarray) -> None:
    if gap.any():
        raise DataError(
            f"Column {name!r} is missing in {rows_at_fault(frame, gap)}. Fill in the values or "
            "remove those rows."
        )


def learn_levels(factor: Categories, name: str) -> list[Label]:
    """The levels that occur, with the reference first."""
    if isinstance(factor.values, pd.Categorical):
        levels = list(factor.values.categories)
    else:
        levels = ordered(_codes(factor, name)[1], name)
    if factor.levels is not None:
        wanted = list(dict.fromkeys(label_for(levels, _constant(x)) for x in factor.levels))
        if unlisted := [level for level in levels if level not in wanted]:
            raise DataError(f"The levels= of {name!r} leave out {listing(unlisted)}.")
        levels.sort(key=wanted.index)
    if factor.reference is not None:
        reference = label_for(levels, _constant(factor.reference))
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
    """Each row's position in ``levels``."""
    codes, labels = _codes(factor, name)
    if (codes < 0).any():
        raise DataError(f"{name!r} is not a number in {rows_at_fault(frame, codes < 0)}.")
    return _recode(frame, repr(name), codes, labels, levels)


def _constant(value: Any) -> Label:
    return plain(value.item() if isinstance(value, np.ndarray) and value.size == 1 else value)


def _codes(factor: Categories, name: str) -> tuple[np.ndarray, list[Label]]:
    if isinstance(factor.values, pd.Categorical):
        return np.asarray(factor.values.codes), list(factor.values.categories)
    if not isinstance(factor.values, np.ndarray) or factor.values.ndim != 1:
        raise DataError(f"{name!r} in the formula must be one column of values.")
    return labelled(pd.DataFrame({name: factor.values}), name, ROLE, MAX_LEVELS)


def _recode(
    frame: pd.DataFrame, what: str, codes: np.ndarray, labels: list[Label], levels: list[Label]
) -> np.ndarray:
    position = {level: index for index, level in enumerate(levels)}
    result = np.array([position.get(label, -1) for label in labels], dtype=np.int8)[codes]
    if (unseen := result < 0).any():
        raise DataError(
            f"{what} has {listing((labels[code] for code in np.unique(codes[unseen])), 5)} in "
            f"{rows_at_fault(frame, unseen)}, but the model knows only {listing(levels)}."
        )
    return result
