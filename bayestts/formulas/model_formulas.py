"""A hazard model's formulas, as one matrix ``x`` that all its terms read their columns from."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from .._errors import DataError
from .._saved_names import saved_as, saved_fields
from ..io.columns import Label, labelled, ordered, plain, rows_at_fault
from .design import Design, table_attrs
from .special_terms import split_formula

MAX_RANDOM_LEVELS = 2_000
_ROLE = "a random term's column"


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
    """

    texts: tuple[str | None, ...] = ()
    designs: tuple[Design, ...] = ()
    levels: dict[str, list[Label]] = field(default_factory=dict)
    typical: dict[str, Label] = field(default_factory=dict)
    far_from_zero: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.designs)

    @classmethod
    def learn(
        cls, texts: Sequence[str | None], frame: pd.DataFrame, weight: np.ndarray
    ) -> tuple[Self, np.ndarray]:
        """The formulas as a frame without gaps defines them, and its matrix."""
        parsed = [split_formula(text) for text in dict.fromkeys(texts) if text is not None]
        designs, matrices = zip(*(Design.learn(plain, frame) for plain, _ in parsed), strict=True)
        groupings = {
            x.inner: None for _, specials in parsed for x in specials if x.kind == "random"
        }
        levels = {name: _levels(frame, name) for name in groupings}
        x = _side_by_side([*matrices, *(_codes(frame, *pair) for pair in levels.items())])
        names = [term for design in designs for term in design.terms]
        low, high = x.min(axis=0), x.max(axis=0)
        far = np.maximum(low, -high) > 0.05 * (high - low)
        columns = dict.fromkeys(name for design in designs for name in design.columns)
        typical = {name: _typical(frame[name], weight) for name in columns}
        outside = dict.fromkeys(name for name, own in zip(names, far, strict=False) if own)
        return cls(tuple(texts), designs, levels, typical, tuple(outside)), x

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
        parts += [_codes(frame, *pair) for pair in self.levels.items()]
        return _side_by_side(parts or [np.empty((len(frame), 0))])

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
        return type(self)(self.texts, designs, levels, typical, self.far_from_zero), offset, matrix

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
        )


def _side_by_side(matrices: list[np.ndarray]) -> np.ndarray:
    return matrices[0] if len(matrices) == 1 else np.hstack(matrices)


def _levels(frame: pd.DataFrame, name: str) -> list[Label]:
    levels = ordered(labelled(frame, name, _ROLE, MAX_RANDOM_LEVELS)[1], name)
    if len(levels) < 2:
        raise DataError(f"(1 | {name}) needs two levels or more, but {name!r} is constant.")
    return [*map(plain, levels)]


def _codes(frame: pd.DataFrame, name: str, levels: list[Label]) -> np.ndarray:
    if name not in frame.columns:
        return np.zeros((len(frame), 1))
    codes, labels = labelled(frame, name, _ROLE, len(frame))
    if (codes < 0).any():
        raise DataError(f"Column {name!r} is missing in {rows_at_fault(frame, codes < 0)}.")
    known = {level: index for index, level in enumerate(levels, 1)}
    numbers = [known.get(x, -1 - zlib.crc32(ascii(x).encode())) for x in map(plain, labels)]
    return np.array(numbers, dtype=float)[codes, None]


def _typical(values: pd.Series, weight: np.ndarray) -> Label:
    if values.dtype.kind in "iuf":
        weights = None if np.ptp(weight) == 0 else weight
        return plain(
            np.quantile(values.to_numpy(float), 0.5, weights=weights, method="inverted_cdf")
        )
    codes, labels = pd.factorize(values)
    counts = np.bincount(codes, weight)
    return plain(min(labels[counts == counts.max()], key=str))
