"""A formula's right-hand side as a matrix of covariates, for fitting and for prediction."""

import copy
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import product
from typing import Any, Self

import numpy as np
import pandas as pd

from .._errors import DataError
from .._numbers import batches
from ..io.columns import column, listing, require_frame, rows_at_fault
from ..records.rows import Columns, Records, complete_rows, read_records
from . import levels
from .expressions import Categories, Expression
from .parsing import check_term_count, coded_blocks, outline, parse_terms, split_outside

_ROWS = 16_384
# A term is collinear if the earlier ones leave less than this share of its variance.
_UNEXPLAINED = 1e-11


def formula_columns(formula: str, frame: pd.DataFrame) -> list[str]:
    """The frame's columns that ``formula`` uses, in its order."""
    terms = parse_terms(formula)
    names = list(dict.fromkeys(n for term in terms for f in term for n in f.names.values()))
    for name in names:
        column(frame, name, levels.ROLE)
    return names


def read_complete(
    frame: pd.DataFrame, columns: Columns, *formulas: str
) -> tuple[Records, pd.DataFrame]:
    """The records that also have every covariate, and those covariates."""
    records = read_records(require_frame(frame), columns, join=False)
    names = list(dict.fromkeys(x for formula in formulas for x in formula_columns(formula, frame)))
    # Together, the two times at exit may only stand for their difference, u.
    times = () if {columns.s, columns.t} <= {*names} else (columns.s, columns.t)
    if outcomes := [name for name in names if name in (*times, columns.event, columns.right)]:
        raise DataError(f"{listing(outcomes)} is part of the outcome, so it cannot be a covariate.")
    covariates = frame[names].iloc[records.position] if records.incomplete else frame[names]
    gaps = [(name, levels.gaps(covariates, name)) for name in names]
    complete, lost = complete_rows(covariates, gaps, columns.missing)
    dropped = records.incomplete | lost
    if not complete.any():
        raise DataError(f"No rows are left after dropping those with missing values: {dropped}.")
    if not lost:
        return records, covariates
    return replace(records.take(complete), incomplete=dropped), covariates[complete]


@dataclass(frozen=True)
class _Factor:
    """An expression and what it learned: its transforms' state, and its levels or fields.

    ``fields`` name the columns of a basis, and are ``[None]`` for a single column.
    """

    expression: Expression
    state: dict[str, Any]
    categorical: bool
    fields: list[Any]

    def name(self, index: int, full: bool) -> str:
        text, part = self.expression.text, self.fields[index]
        if part is None:
            return text
        return f"{text}[T.{part}]" if self.categorical and not full else f"{text}[{part}]"

    def words(self, index: int | None = None) -> str:
        """Its name without ``C()`` or back-ticks, perhaps with one of its levels or fields."""
        text = self.expression.text
        if self.categorical and re.fullmatch(r"C\(_*\)", outline(text)):
            text = split_outside(text[2:-1], ",")[0]
        part = None if index is None else self.fields[index]
        return text.replace("`", "") + ("" if part is None else f" = {part}")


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
    _kinds: tuple[levels.Kind, ...] = field(repr=False, hash=False)
    _factors: tuple[_Factor, ...] = field(repr=False, hash=False)
    # Each term is a product of (factor, field) pairs.
    _products: tuple[tuple[tuple[int, int], ...], ...] = field(repr=False)

    @classmethod
    def learn(cls, formula: str, frame: pd.DataFrame) -> tuple[Self, np.ndarray]:
        """The design of ``frame``, which must have no gaps, and its (rows, terms) matrix."""
        names = formula_columns(formula, require_frame(frame))
        terms = parse_terms(formula)
        expressions = list(dict.fromkeys(factor for term in terms for factor in term))
        bare = {expression.text for expression in expressions}
        kinds = [levels.learn_kind(frame, name, bare=name in bare) for name in names]
        read = {n: levels.read_column(frame, n, k) for n, k in zip(names, kinds, strict=True)}

        factors, values = [], []
        for expression in expressions:
            state: dict[str, Any] = {}
            value = _evaluate(expression, read, state)
            if isinstance(value, Categories):
                fields: list[Any] = levels.learn_levels(value, expression.text)
            else:
                fields = list(value)
            factors.append(_Factor(expression, state, isinstance(value, Categories), fields))
            values.append(_checked(frame, factors[-1], value))

        labels: list[str] = []
        products: list[tuple[tuple[int, int], ...]] = []
        for block in coded_blocks(terms, [f.expression for f in factors if f.categorical]):
            used = [(expressions.index(expression), full) for expression, full in block.items()]
            ranges = [
                range(factors[i].categorical and not full, len(factors[i].fields))
                for i, full in used
            ]
            check_term_count(len(products) + math.prod(map(len, ranges)))
            for backwards in product(*ranges[::-1]):  # the first factor varies fastest, as in R
                chosen = list(zip(used, backwards[::-1], strict=True))
                products.append(tuple((i, k) for (i, _), k in chosen))
                labels.append(":".join(factors[i].name(k, full) for (i, full), k in chosen))
        design = cls(
            formula, tuple(labels), tuple(names), tuple(kinds), tuple(factors), tuple(products)
        )
        return design, design._assemble(frame, values)

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        """The (rows, terms) matrix of other people, coded as the first frame was."""
        require_frame(frame, "The covariates")
        read = {
            name: levels.read_column(frame, name, kind)
            for name, kind in zip(self.columns, self._kinds, strict=True)
        }
        values = [
            _checked(frame, f, _evaluate(f.expression, read, copy.deepcopy(f.state)))
            for f in self._factors
        ]
        return self._assemble(frame, values)

    def column_values(self, frame: pd.DataFrame, name: str) -> np.ndarray:
        """One of the ``columns`` as numbers, with labels by their position."""
        values = levels.read_column(frame, name, self._kinds[self.columns.index(name)])
        return np.asarray(getattr(values, "codes", values), dtype=float)

    def is_factor(self, name: str) -> bool:
        """Whether a column's values are levels, and not amounts."""
        numbers = self._kinds[self.columns.index(name)] == "number"
        return not numbers or any(x.categorical and x.words() == name for x in self._factors)

    def owners(self) -> list[tuple[str, ...]]:
        """For each column, the factors of the formula's term that it comes from."""
        terms = sorted((tuple(f.text for f in term) for term in parse_terms(self.formula)), key=len)
        used = [{self._factors[i].expression.text for i, _ in pairs} for pairs in self._products]
        return [next(term for term in terms if own <= {*term}) for own in used]

    def words(self) -> dict[str, str]:
        """Each column and factor in words: ``C(stage)[T.2]:x`` as ``stage = 2`` times ``x``."""
        found = {factor.expression.text: factor.words() for factor in self._factors}
        for term, pairs in zip(self.terms, self._products, strict=True):
            parts = (self._factors[i].words(k) for i, k in pairs)
            found[term] = " \N{MULTIPLICATION SIGN} ".join(parts)
        return found

    def factors(self) -> dict[str, dict[str, list[Any]]]:
        """Those with a main effect: their ``levels``, and the ``terms`` of all but the first."""
        found = {}
        for factor in (x for x in self._factors if x.categorical):
            terms = [factor.name(k, full=False) for k in range(1, len(factor.fields))]
            if {*terms} <= {*self.terms}:
                found[factor.expression.text] = {"levels": [*factor.fields], "terms": terms}
        return found

    def _assemble(self, frame: pd.DataFrame, values: list[Any]) -> np.ndarray:
        x = np.empty((len(frame), len(self.terms)))
        for rows in batches(len(frame), _ROWS):  # a block's columns stay in the cache
            for j, pairs in enumerate(self._products):
                parts = [
                    values[i][rows] == k if self._factors[i].categorical else values[i][k][rows]
                    for i, k in pairs
                ]
                with np.errstate(over="ignore", invalid="ignore"):
                    x[rows, j] = reduce(np.multiply, parts)
        for j, pairs in enumerate(self._products):
            if len(pairs) > 1:
                _check_finite(frame, self.terms[j], x[:, j])
        return x

    def coarse(self) -> tuple[Self, np.ndarray]:
        """With what its transforms learned rounded, and the matrix (1 + term, term) that best makes
        the present columns from a constant and the new ones. It is fitted on simulated people.
        """
        factors = tuple(
            _Factor(f.expression, f.expression.coarse(f.state), f.categorical, f.fields)
            for f in self._factors
        )
        new = type(self)(
            self.formula, self.terms, self.columns, self._kinds, factors, self._products
        )
        rng, count = np.random.default_rng(0), 2000 + 100 * len(self.terms)
        before, after = list[Any](), list[Any]()
        for old, rounded in zip(self._factors, factors, strict=True):
            shares, size = rng.random(count), len(old.fields)
            alike = (
                rng.integers(size, size=count)
                if old.categorical
                else rng.normal(size=(size, count))
            )
            for values, f in (before, old), (after, rounded):
                values.append(f.expression.at_usual_values(f.state, old.state, shares) or alike)
        frame, unchanged = pd.DataFrame(index=range(count)), np.eye(1 + len(self.terms))[:, 1:]
        x = np.column_stack([np.ones(count), new._assemble(frame, after)])
        sizes = np.abs(x).max(axis=0, initial=1e-300)
        change = np.linalg.lstsq(x / sizes, self._assemble(frame, before) - x[:, 1:])[0]
        return new, unchanged + change / sizes[:, None]

    def to_spec(self) -> dict[str, Any]:
        """Everything that ``matrix`` needs, in types that JSON keeps."""
        factors = [
            {
                "text": f.expression.text,
                "is_column": list(f.expression.names.values()) == [f.expression.text],
                "state": f.state,
                "categorical": f.categorical,
                "fields": f.fields,
            }
            for f in self._factors
        ]
        spec = {
            "formula": self.formula,
            "terms": list(self.terms),
            "columns": list(self.columns),
            "kinds": list(self._kinds),
            "factors": factors,
            "products": [[list(pair) for pair in pairs] for pairs in self._products],
        }
        return copy.deepcopy(spec)

    @classmethod
    def from_spec(cls, spec: Mapping[str, Any]) -> Self:
        """The design that ``to_spec`` described. Its expressions are checked again."""
        spec = copy.deepcopy(spec)
        factors = tuple(
            _Factor(
                (Expression.column if f["is_column"] else Expression.parse)(f["text"]),
                dict(f["state"]),
                bool(f["categorical"]),
                list(f["fields"]),
            )
            for f in spec["factors"]
        )
        products = tuple(tuple((int(i), int(k)) for i, k in pairs) for pairs in spec["products"])
        terms, columns, kinds = (tuple(spec[key]) for key in ("terms", "columns", "kinds"))
        if (
            (len(products), len(kinds)) != (len(terms), len(columns))
            or any(name not in columns for f in factors for name in f.expression.names.values())
            or any(k >= len(factors[i].fields) for pairs in products for i, k in pairs)
        ):
            raise ValueError("the formula's terms and columns disagree")
        return cls(str(spec["formula"]), terms, columns, kinds, factors, products)


def table_attrs(designs: Sequence[Design]) -> dict[str, Any]:
    """What a table of coefficients must know of its formulas, to show levels and count people."""
    return {
        "factors": {name: x for own in designs for name, x in own.factors().items()},
        "columns": [name for own in designs for name in own.columns],
        "words": {name: x for own in designs for name, x in own.words().items()},
    }


def _evaluate(
    expression: Expression, columns: Mapping[str, Any], state: dict[str, Any]
) -> Categories | dict[Any, Any]:
    value = expression.evaluate(columns, state)
    if isinstance(value, pd.Categorical):
        return Categories(value)
    return value if isinstance(value, (Categories, dict)) else {None: value}


def _checked(frame: pd.DataFrame, factor: _Factor, value: Categories | dict[Any, Any]) -> Any:
    """A factor's level codes, or its list of finite columns."""
    text = factor.expression.text
    if isinstance(value, Categories):
        return levels.level_codes(frame, value, text, factor.fields)
    for part in value.values():
        if not isinstance(part, np.ndarray) or part.shape != (len(frame),):
            raise DataError(f"{text!r} in the formula must give one number for each row.")
        _check_finite(frame, text, part)
    return list(value.values())


def _check_finite(frame: pd.DataFrame, name: str, values: np.ndarray) -> None:
    if not (finite := np.isfinite(values)).all():
        raise DataError(
            f"{name!r} is not finite in {rows_at_fault(frame, ~finite)}. Look for a logarithm "
            "of zero, a division by zero, or a constant column that is scaled."
        )


def check_independent(x: np.ndarray, terms: Sequence[str]) -> None:
    """Refuse terms of ``x`` (rows, terms) that an intercept and the earlier terms determine."""
    if not len(terms):
        return
    low, high = x.min(axis=0), x.max(axis=0)
    spread = high - low
    constant = spread <= 1e-12 * np.maximum(np.abs(low), np.abs(high))
    if constant.any():
        names = listing(term for term, flat in zip(terms, constant, strict=True) if flat)
        raise DataError(
            f"Covariate {names} is constant, so its effect cannot be told from the baseline. "
            "Remove it from the formula."
        )
    mean = x.mean(axis=0)
    gram, total = np.zeros((len(terms), len(terms))), np.zeros(len(terms))
    for rows in batches(len(x), _ROWS):
        block = (x[rows] - mean) / spread
        gram += block.T @ block
        total += block.sum(axis=0)
    gram -= np.outer(total, total) / len(x)
    sd = np.sqrt(np.diag(gram))
    correlation = gram / np.outer(sd, sd)
    for j in range(1, len(terms)):
        slopes = np.linalg.solve(correlation[:j, :j], correlation[:j, j])
        if 1 - slopes @ correlation[:j, j] < _UNEXPLAINED:
            others = [terms[k] for k in np.flatnonzero(np.abs(slopes) > 1e-5).tolist()]
            raise DataError(
                f"Covariate {terms[j]!r} is collinear with {listing(others)}, so their effects "
                "cannot be told apart. Remove one, or centre a covariate before taking its powers."
            )
