"""A hazard model's formulas, as one matrix ``x`` that all its terms read their columns from.

Each cause may have its own formula. Causes with the same text share one ``Design``. A *grouping*
is the column g of a random term ``(1 | g)``.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self, TypeVar

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from .._saved_names import saved_as, saved_fields
from .._types import Spec
from ..io.columns import Label, plain
from ..io.value_labels import Code
from . import groupings
from .design import Design, TableAttrs, table_attrs
from .special_terms import split_formula

# A term's values reach 0 if they miss it by no more than this share of their range, by rounding.
_ZERO_ROUNDING = 1e-7

PerLevel = TypeVar("PerLevel")


@saved_as("Formulas")
@dataclass(frozen=True)
class Formulas:
    """The formulas of all the causes, with what they learned from the people who were fitted.

    Their matrix ``x`` has the columns of each design in turn, and then one of codes for each
    grouping. A model without covariates has ``Formulas()``, which is false, and has no columns.

    Attributes
    ----------
    texts
        By cause: the formula, or None.
    designs
        One for each distinct formula, in the order of ``texts``.
    levels
        The levels of each grouping. ``groupings`` explains their codes in ``x``.
    typical
        Each covariate's median, or its commonest label.
    far_from_zero
        The terms for which 0 is outside the range of people's values.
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
        """The formulas as a frame without gaps defines them, and its matrix ``x``."""
        designs = []
        matrices = []
        grouping_names = []
        for plain_formula, specials in [split_formula(text) for text in _distinct(texts)]:
            design, matrix = Design.learn(plain_formula, frame)
            designs.append(design)
            matrices.append(matrix)
            grouping_names += [special.inner for special in specials if special.kind == "random"]

        levels = {}
        label_codes = {}
        for name in dict.fromkeys(grouping_names):
            levels[name], codes = groupings.learn_levels(frame, name)
            if codes:
                label_codes[name] = codes
            matrices.append(groupings.level_codes(frame, name, levels[name], codes))
        x = _side_by_side(matrices)

        covariates = dict.fromkeys(name for design in designs for name in design.columns)
        formulas = cls(
            texts=tuple(texts),
            designs=tuple(designs),
            levels=levels,
            typical={name: _typical_value(frame[name], weight) for name in covariates},
            far_from_zero=_terms_far_from_zero(designs, x),
            label_codes=label_codes,
        )
        return formulas, x

    @property
    def needed(self) -> tuple[str, ...]:
        """The columns that a frame must have."""
        return tuple(dict.fromkeys(name for design in self.designs for name in design.columns))

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that are used: those ``needed``, and the groupings, which may be left out."""
        return tuple(dict.fromkeys([*self.needed, *self.levels]))

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the columns of ``x``."""
        design_terms = [term for design in self.designs for term in design.terms]
        return (*design_terms, *self.levels)

    @cached_property
    def attrs(self) -> TableAttrs:
        """The ``attrs`` of a table of the coefficients."""
        return table_attrs(self.designs)

    def words(self, term: str) -> str:
        """A term or a factor as figures show it, such as "stage = 2" for ``C(stage)[T.2]``."""
        return self.attrs["words"].get(term, term)

    def design_of(self, text: str) -> tuple[Design, int]:
        """A formula's design, and the first of its columns in ``x``."""
        index = _distinct(self.texts).index(text)
        return self.designs[index], sum(len(design.terms) for design in self.designs[:index])

    def code_column(self, name: str) -> int:
        """The column of ``x`` that has a grouping's codes."""
        return len(self.terms) - len(self.levels) + list(self.levels).index(name)

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        """``x`` for other people."""
        matrices = [design.matrix(frame) for design in self.designs]
        for name, levels in self.levels.items():
            label_codes = self.label_codes.get(name, [])
            matrices.append(groupings.level_codes(frame, name, levels, label_codes))
        return _side_by_side(matrices) if matrices else np.empty((len(frame), 0))

    def covariate(self, frame: pd.DataFrame, name: str) -> np.ndarray:
        """One of the ``needed`` columns as numbers, with labels by their position."""
        design = next(design for design in self.designs if name in design.columns)
        return design.column_values(frame, name)

    def coarse(self, kept: Mapping[str, np.ndarray]) -> tuple[Self, np.ndarray, np.ndarray]:
        """The formulas of a model to share, and an offset and a matrix that lead back to these.

        Their transforms and medians are rounded, and each grouping has only the levels at the
        ``kept`` positions. The present ``x`` is about ``offset + new_x @ matrix``.
        """
        designs = []
        offsets = []
        blocks = []
        for design in self.designs:
            rounded, recoding = design.coarse()
            designs.append(rounded)
            offsets.append(recoding[0])
            blocks.append(recoding[1:])
        grouping_count = len(self.levels)  # their columns of codes are passed on as they are
        offset = np.concatenate([*offsets, np.zeros(grouping_count)])
        matrix = block_diag(*blocks, np.eye(grouping_count))
        formulas = replace(
            self,
            designs=tuple(designs),
            levels=_at_kept_levels(self.levels, kept),
            typical=self._rounded_typical(),
            label_codes=_at_kept_levels(self.label_codes, kept),
        )
        return formulas, offset, matrix

    def _rounded_typical(self) -> dict[str, Label]:
        """``typical`` with its numbers to 4 digits, except those that are a factor's level."""
        levels = [level for design in self.designs for level in design.category_levels()]
        typical = dict(self.typical)
        for name, value in typical.items():
            if type(value) in (int, float) and value not in levels:
                typical[name] = plain(float(f"{value:.4g}"))
        return typical

    def to_spec(self) -> Spec | None:
        """What is saved, which is None for a model without covariates."""
        if not self:
            return None
        return saved_fields(self) | {"designs": [design.to_spec() for design in self.designs]}

    @classmethod
    def from_spec(cls, spec: Spec | None) -> Self:
        if spec is None:
            return cls()
        return cls(
            texts=tuple(spec["texts"]),
            designs=tuple(map(Design.from_spec, spec["designs"])),
            levels=spec["levels"],
            typical=spec["typical"],
            far_from_zero=tuple(spec["far_from_zero"]),
            label_codes=spec.get("label_codes", {}),  # older files have none
        )


def _distinct(texts: Sequence[str | None]) -> list[str]:
    """The formulas among the causes' ``texts``, each once."""
    return [text for text in dict.fromkeys(texts) if text is not None]


def _side_by_side(matrices: list[np.ndarray]) -> np.ndarray:
    """The matrices as one. A single one is not copied."""
    return matrices[0] if len(matrices) == 1 else np.hstack(matrices)


def _terms_far_from_zero(designs: list[Design], x: np.ndarray) -> tuple[str, ...]:
    """The designs' terms whose values in ``x`` all lie to one side of 0."""
    low = x.min(axis=0)
    high = x.max(axis=0)
    is_far = np.maximum(low, -high) > _ZERO_ROUNDING * (high - low)
    terms = [term for design in designs for term in design.terms]
    return tuple(dict.fromkeys(term for column, term in enumerate(terms) if is_far[column]))


def _typical_value(values: pd.Series, weight: np.ndarray) -> Label:
    """The weighted median of numbers, or the commonest label, with ties going by the alphabet."""
    if values.dtype.kind in "iuf":
        weights = None if np.ptp(weight) == 0 else weight
        median = np.quantile(values.to_numpy(float), 0.5, weights=weights, method="inverted_cdf")
        return plain(float(median))
    codes, labels = pd.factorize(values)
    people = np.bincount(codes, weights=weight)
    return plain(min(labels[people == people.max()], key=str))


def _at_kept_levels(
    by_grouping: dict[str, list[PerLevel]], kept: Mapping[str, np.ndarray]
) -> dict[str, list[PerLevel]]:
    """Each grouping's list, which has an entry for every level, at its ``kept`` positions."""
    return {
        name: [entries[position] for position in kept[name]]
        for name, entries in by_grouping.items()
    }
