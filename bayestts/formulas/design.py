"""A formula's right-hand side as a matrix of covariates, for fitting and for prediction.

Each column of the matrix is a product of fields, one from each factor of a term: ``sex[T.M]:age``
is the dummy of one level of sex, times age. ``factors`` gives the fields, and ``coding`` says which
of them a term keeps.
"""

import copy
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import NamedTuple, Self, TypedDict

import numpy as np
import pandas as pd

from .._numbers import batches
from .._types import Spec
from ..io.columns import Label, require_frame
from . import levels
from .coding import coded_blocks
from .collinearity import BLOCK_ROWS
from .collinearity import check_independent as check_independent
from .complete_records import formula_columns
from .complete_records import read_complete as read_complete
from .expressions import is_condition
from .factors import Factor, FactorValues, check_finite
from .limits import check_term_count
from .parsing import Product, parse_terms

# ``Design.coarse`` simulates this many people,
_SIMULATED_PEOPLE = 2000
# and this many more for each column of the matrix.
_SIMULATED_PER_COLUMN = 100


class _Field(NamedTuple):
    """One field of one factor, as positions in ``Design._factors`` and in that one's fields."""

    factor: int
    field: int


class MainEffect(TypedDict):
    """A categorical factor's ``levels``, and the ``terms`` that compare each with the first."""

    levels: list[Label | None]
    terms: list[str]


class TableAttrs(TypedDict):
    """What a table of coefficients must know of its formulas, to show levels and count people.

    Each key holds what the attribute or method of ``Design`` with that name gives.
    """

    factors: dict[str, MainEffect]
    conditions: dict[str, MainEffect]
    columns: list[str]
    words: dict[str, str]


@dataclass(frozen=True)
class Design:
    """A formula with the levels and transforms that it learned from one frame.

    Attributes
    ----------
    formula : str
    terms : tuple of str
        The matrix's column names. There is no intercept, but levels are coded as if there were.
    columns : tuple of str
        The columns that a frame must have.
    """

    formula: str
    terms: tuple[str, ...]
    columns: tuple[str, ...]
    # How each of the ``columns`` is read.
    _kinds: tuple[levels.Kind, ...] = field(repr=False, hash=False)
    _factors: tuple[Factor, ...] = field(repr=False, hash=False)
    # For each of the ``terms``, the fields that are multiplied.
    _products: tuple[tuple[_Field, ...], ...] = field(repr=False)

    @classmethod
    def learn(cls, formula: str, frame: pd.DataFrame) -> tuple[Self, np.ndarray]:
        """The design of ``frame``, which must have no gaps, and its matrix (row, term)."""
        names = formula_columns(formula, require_frame(frame))
        formula_terms = parse_terms(formula)
        expressions = list(dict.fromkeys(factor for term in formula_terms for factor in term))
        texts = {expression.text for expression in expressions}
        kinds = {name: levels.learn_kind(frame, name, bare=name in texts) for name in names}
        columns = {name: levels.read_column(frame, name, kind) for name, kind in kinds.items()}

        factors = []
        values = []
        for expression in expressions:
            factor, factor_values = Factor.learn(expression, frame, columns)
            factors.append(factor)
            values.append(factor_values)
        term_names, products = _matrix_columns(formula_terms, factors)
        design = cls(
            formula=formula,
            terms=tuple(term_names),
            columns=tuple(names),
            _kinds=tuple(kinds.values()),
            _factors=tuple(factors),
            _products=tuple(products),
        )
        return design, design._assemble(frame, values)

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        """The matrix (row, term) of other people, coded as the first frame was."""
        require_frame(frame, "The covariates")
        columns = {
            name: levels.read_column(frame, name, kind)
            for name, kind in zip(self.columns, self._kinds, strict=True)
        }
        return self._assemble(frame, [factor.values(frame, columns) for factor in self._factors])

    def _assemble(self, frame: pd.DataFrame, values: list[FactorValues]) -> np.ndarray:
        """The matrix, from each factor's ``values``. The frame only names the rows in messages."""
        x = np.empty((len(frame), len(self.terms)))
        for rows in batches(len(frame), BLOCK_ROWS):
            for column, product in enumerate(self._products):
                multiplied = [
                    self._factors[factor].field_values(values[factor], field, rows)
                    for factor, field in product
                ]
                with np.errstate(over="ignore", invalid="ignore"):
                    x[rows, column] = reduce(np.multiply, multiplied)
        for column, product in enumerate(self._products):
            if len(product) > 1:  # finite factors can overflow together
                check_finite(frame, self.terms[column], x[:, column])
        return x

    def column_values(self, frame: pd.DataFrame, name: str) -> np.ndarray:
        """One of the ``columns`` as numbers, with labels by their position."""
        values = levels.read_column(frame, name, self._kinds[self.columns.index(name)])
        if isinstance(values, np.ndarray):
            return np.asarray(values, dtype=float)
        return np.asarray(values.codes, dtype=float)

    def is_factor(self, name: str) -> bool:
        """Whether a column's values are levels and not amounts, as numbers inside ``C()`` are."""
        if self._kinds[self.columns.index(name)] != "number":
            return True
        return any(factor.categorical and factor.words() == name for factor in self._factors)

    def levels_of(self, name: str) -> list[Label | None]:
        """The levels that were seen of a column that ``is_factor``."""
        kind = self._kinds[self.columns.index(name)]
        if kind == "boolean":
            return [False, True]
        if kind != "number":
            return list(kind)
        factors = [factor for factor in self._factors if factor.categorical]
        return next(list(factor.fields) for factor in factors if factor.words() == name)

    def owners(self) -> list[tuple[str, ...]]:
        """For each column of the matrix, the factors of the formula's term that it comes from.

        That is the lowest term that has all of the column's factors. It may have more, as
        ``a:b`` alone also gives columns for a main effect.
        """
        terms = [tuple(factor.text for factor in term) for term in parse_terms(self.formula)]
        terms.sort(key=len)
        owners = []
        for product in self._products:
            factors = {self._factors[factor].expression.text for factor, _ in product}
            owners.append(next(term for term in terms if factors.issubset(term)))
        return owners

    def words(self) -> dict[str, str]:
        """Each factor and term in words: ``C(stage)[T.2]:age`` is "stage = 2" times "age"."""
        words = {factor.expression.text: factor.words() for factor in self._factors}
        for term, product in zip(self.terms, self._products, strict=True):
            multiplied = [self._factors[factor].words(field) for factor, field in product]
            words[term] = " \N{MULTIPLICATION SIGN} ".join(multiplied)
        return words

    def factors(self) -> dict[str, MainEffect]:
        """The categorical factors that have a main effect, by their text."""
        effects = {}
        for factor in self._factors:
            if not factor.categorical:
                continue
            others = range(1, len(factor.fields))
            terms = [factor.field_name(level, all_levels=False) for level in others]
            if set(terms).issubset(self.terms):
                effects[factor.expression.text] = MainEffect(levels=[*factor.fields], terms=terms)
        return effects

    def conditions(self) -> dict[str, MainEffect]:
        """The main effects that are true or false, such as ``I(age > 70)``, by their text."""
        kinds = dict(zip(self.columns, self._kinds, strict=True))
        effects = {}
        for factor in self._factors:
            expression = factor.expression
            booleans = [name for name, of in expression.names.items() if kinds[of] == "boolean"]
            if expression.text in self.terms and is_condition(expression.tree, booleans):
                effects[expression.text] = MainEffect(levels=[False, True], terms=[expression.text])
        return effects

    def coarse(self) -> tuple[Self, np.ndarray]:
        """The design with its transforms rounded, and the matrix that makes up for the rounding.

        With X the present design matrix and Z the rounded one, that is the A (1 + term, term) for
        which ``[1, Z] A`` is nearest to X. It is fitted by least squares, on simulated people.
        """
        rounded = replace(self, _factors=tuple(factor.coarse() for factor in self._factors))
        people = _SIMULATED_PEOPLE + _SIMULATED_PER_COLUMN * len(self.terms)
        rng = np.random.default_rng(0)
        present_values = []
        rounded_values = []
        for factor, rounded_factor in zip(self._factors, rounded._factors, strict=True):
            before, after = _simulated_values(factor, rounded_factor, people, rng)
            present_values.append(before)
            rounded_values.append(after)
        frame = pd.DataFrame(index=range(people))
        rounded_x = rounded._assemble(frame, rounded_values)
        present_x = self._assemble(frame, present_values)

        # Only X - Z is fitted, so that a column which the rounding leaves alone stays exact.
        regressors = np.column_stack([np.ones(people), rounded_x])
        sizes = np.abs(regressors).max(axis=0, initial=1e-300)
        correction = np.linalg.lstsq(regressors / sizes, present_x - rounded_x)[0]
        unchanged = np.eye(1 + len(self.terms))[:, 1:]
        return rounded, unchanged + correction / sizes[:, None]

    def category_levels(self) -> list[Label | None]:
        """The levels of all the categorical factors together."""
        return [level for factor in self._factors if factor.categorical for level in factor.fields]

    def to_spec(self) -> Spec:
        """Everything that ``matrix`` needs, in types that JSON keeps."""
        spec = {
            "formula": self.formula,
            "terms": list(self.terms),
            "columns": list(self.columns),
            "kinds": list(self._kinds),
            "factors": [factor.to_spec() for factor in self._factors],
            "products": [[list(pair) for pair in product] for product in self._products],
        }
        return copy.deepcopy(spec)

    @classmethod
    def from_spec(cls, spec: Spec) -> Self:
        """The design that ``to_spec`` described. It is checked, as its file may be damaged."""
        spec = copy.deepcopy(spec)
        design = cls(
            formula=str(spec["formula"]),
            terms=tuple(spec["terms"]),
            columns=tuple(spec["columns"]),
            _kinds=tuple(spec["kinds"]),
            _factors=tuple(map(Factor.from_spec, spec["factors"])),
            _products=tuple(
                tuple(_Field(int(factor), int(field)) for factor, field in product)
                for product in spec["products"]
            ),
        )
        if not design._is_consistent():
            raise ValueError("the formula's terms and columns disagree")
        return design

    def _is_consistent(self) -> bool:
        """Whether the lengths agree, and every column and field that is referred to exists."""
        used_columns = {
            name for factor in self._factors for name in factor.expression.names.values()
        }
        used_fields = itertools.chain.from_iterable(self._products)
        return (
            len(self._products) == len(self.terms)
            and len(self._kinds) == len(self.columns)
            and used_columns.issubset(self.columns)
            and all(field < len(self._factors[factor].fields) for factor, field in used_fields)
        )


def _matrix_columns(
    formula_terms: list[Product], factors: list[Factor]
) -> tuple[list[str], list[tuple[_Field, ...]]]:
    """The name of each column of the design matrix, and the fields whose product it is."""
    position_of = {factor.expression: position for position, factor in enumerate(factors)}
    categorical = [factor.expression for factor in factors if factor.categorical]
    names: list[str] = []
    products: list[tuple[_Field, ...]] = []
    for block in coded_blocks(formula_terms, categorical):
        # For each factor of the block, the fields that it keeps, with their names.
        kept_fields: list[dict[_Field, str]] = []
        for expression, all_levels in block.items():
            position = position_of[expression]
            factor = factors[position]
            first = 1 if factor.categorical and not all_levels else 0  # 0 is the reference
            kept_fields.append(
                {
                    _Field(position, index): factor.field_name(index, all_levels)
                    for index in range(first, len(factor.fields))
                }
            )
        check_term_count(len(products) + math.prod(map(len, kept_fields)))
        # Going backwards makes the first factor vary fastest, as in R.
        for backwards in itertools.product(*reversed(kept_fields)):
            product = backwards[::-1]
            products.append(product)
            names.append(
                ":".join(kept[chosen] for kept, chosen in zip(kept_fields, product, strict=True))
            )
    return names, products


def _simulated_values(
    factor: Factor, rounded: Factor, people: int, rng: np.random.Generator
) -> tuple[FactorValues, FactorValues]:
    """A factor's values for the same simulated people, before and after it was ``rounded``.

    Unless the factor is one transform, the two are the same random levels or numbers.
    """
    shares = rng.random(people)
    arbitrary: np.ndarray
    if factor.categorical:
        arbitrary = rng.integers(len(factor.fields), size=people)
    else:
        arbitrary = rng.normal(size=(len(factor.fields), people))
    expression = factor.expression
    before = expression.at_usual_values(factor.state, learned=factor.state, shares=shares)
    after = expression.at_usual_values(rounded.state, learned=factor.state, shares=shares)
    if before is None or after is None:
        return arbitrary, arbitrary
    return before, after


def table_attrs(designs: Sequence[Design]) -> TableAttrs:
    """The ``attrs`` of a table with the coefficients of these designs."""
    attrs = TableAttrs(factors={}, conditions={}, columns=[], words={})
    for design in designs:
        attrs["factors"] |= design.factors()
        attrs["conditions"] |= design.conditions()
        attrs["columns"] += design.columns
        attrs["words"] |= design.words()
    return attrs
