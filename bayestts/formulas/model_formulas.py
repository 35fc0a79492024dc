"""A hazard model's formulas, as one matrix ``x`` that all its terms read their columns from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from .._saved_names import saved_as, saved_fields
from ..io.columns import Label, plain
from ..io.value_labels import Code
from . import groupings
from .design import Design, table_attrs
from .special_terms import split_formula


@saved_as("Formulas")
@dataclass(frozen=True)
class Formulas:
    """``x`` has the columns of each distinct formula's design, then a code for each grouping.

    A model without covariates has ``Formulas()``, which is false, and whose ``x`` has no columns.

    Attributes
    ----------
    texts
        By cause: the formula, or None.
    levels
        Of each column that has random intercepts. See ``RandomIntercepts`` for the codes.
    typical
        Each covariate's median, or its commonest label.
    far_from_zero
        The terms that nobody has a value of 0 or near it for.
    label_codes
        Where the ``levels`` are value labels, the codes that each stands for.
    """

    texts: tuple[str | None, ...] = ()
    designs: tuple[Design, ...] = ()
    levels: dict[str, list[Label]] = field(default_factory=dict)
    typical: dict[str, Label] = field(default_factory=dict)
    far_from_zero: tuple[str, ...] = ()
    label_codes: dict[str, list[list[Code]]] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.designs)

    @classmethod
    def learn(
        cls, texts: Sequence[str | None], frame: pd.DataFrame, weight: np.ndarray
    ) -> tuple[Self, np.ndarray]:
        """The formulas as a frame without gaps defines them, and its matrix."""
        parsed = [split_formula(text) for text in dict.fromkeys(texts) if text is not None]
        designs, matrices = zip(*(Design.learn(text, frame) for text, _ in parsed), strict=True)
        random = [x.inner for _, specials in parsed for x in specials if x.kind == "random"]
        found = {name: groupings.learn_levels(frame, name) for name in dict.fromkeys(random)}
        levels = {name: own for name, (own, _) in found.items()}
        codes = {name: own for name, (_, own) in found.items() if own}
        columns_of_codes = [groupings.level_codes(frame, name, *x) for name, x in found.items()]
        x = _side_by_side([*matrices, *columns_of_codes])
        names = [term for design in designs for term in design.terms]
        low, high = x.min(axis=0), x.max(axis=0)
        far = np.maximum(low, -high) > 0.05 * (high - low)
        columns = dict.fromkeys(name for design in designs for name in design.columns)
        typical = {name: _typical(frame[name], weight) for name in columns}
        outside = dict.fromkeys(name for name, own in zip(names, far, strict=False) if own)
        return cls(tuple(texts), designs, levels, typical, tuple(outside), codes), x

    @property
    def needed(self) -> tuple[str, ...]:
        """The columns that a frame must have."""
        return tuple(dict.fromkeys(name for design in self.designs for name in design.columns))

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that are used. Without that of a grouping, its level is the typical one."""
        return tuple(dict.fromkeys([*self.needed, *self.levels]))

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the columns of ``x``."""
        return *(term for design in self.designs for term in design.terms), *self.levels

    @cached_property
    def attrs(self) -> dict[str, Any]:
        """See ``table_attrs``."""
        return table_attrs(self.designs)

    def words(self, term: str) -> str:
        return self.attrs["words"].get(term, term)

    def design_of(self, text: str) -> tuple[Design, int]:
        """A formula's design, and where its columns start."""
        index = [x for x in dict.fromkeys(self.texts) if x is not None].index(text)
        return self.designs[index], sum(len(design.terms) for design in self.designs[:index])

    def code_column(self, name: str) -> int:
        return len(self.terms) - len(self.levels) + list(self.levels).index(name)

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        """``x`` for other people."""
        parts = [design.matrix(frame) for design in self.designs]
        for name, own in self.levels.items():
            parts.append(groupings.level_codes(frame, name, own, self.label_codes.get(name, [])))
        return _side_by_side(parts or [np.empty((len(frame), 0))])

    def covariate(self, frame: pd.DataFrame, name: str) -> np.ndarray:
        """One of the ``needed`` columns as numbers, with labels by their position."""
        return next(x for x in self.designs if name in x.columns).column_values(frame, name)

    def coarse(self, kept: Mapping[str, np.ndarray]) -> tuple[Self, np.ndarray, np.ndarray]:
        """For a model to share: with rounded transforms and medians, and only the ``kept`` levels.

        The present ``x`` is about the offset plus the new one times the matrix.
        """
        designs, changes = zip(*(design.coarse() for design in self.designs), strict=True)
        specs = [factor for x in self.designs for factor in x.to_spec()["factors"]]
        labels = [level for factor in specs if factor["categorical"] for level in factor["fields"]]
        typical = {
            name: plain(float(f"{x:.4g}")) if type(x) in (int, float) and x not in labels else x
            for name, x in self.typical.items()
        }
        levels = {name: [own[k] for k in kept[name]] for name, own in self.levels.items()}
        offset = np.concatenate([*(x[0] for x in changes), np.zeros(len(levels))])
        matrix = block_diag(*(x[1:] for x in changes), np.eye(len(levels)))
        codes = {name: [own[k] for k in kept[name]] for name, own in self.label_codes.items()}
        coarse = type(self)(self.texts, designs, levels, typical, self.far_from_zero, codes)
        return coarse, offset, matrix

    def to_spec(self) -> dict[str, Any] | None:
        designs = [design.to_spec() for design in self.designs]
        return saved_fields(self) | {"designs": designs} if self else None

    @classmethod
    def from_spec(cls, spec: Mapping[str, Any] | None) -> Self:
        if spec is None:
            return cls()
        designs = tuple(map(Design.from_spec, spec["designs"]))
        return cls(
            tuple(spec["texts"]),
            designs,
            spec["levels"],
            spec["typical"],
            tuple(spec["far_from_zero"]),
            spec.get("label_codes", {}),
        )


def _side_by_side(matrices: list[np.ndarray]) -> np.ndarray:
    return matrices[0] if len(matrices) == 1 else np.hstack(matrices)


def _typical(values: pd.Series, weight: np.ndarray) -> Label:
    if values.dtype.kind in "iuf":
        weights = None if np.ptp(weight) == 0 else weight
        median = np.quantile(values.to_numpy(float), 0.5, weights=weights, method="inverted_cdf")
        return plain(float(median))
    codes, labels = pd.factorize(values)
    counts = np.bincount(codes, weight)
    return plain(min(labels[counts == counts.max()], key=str))
