"""The expressions inside a formula, such as ``log(age / 10)``, checked and then interpreted.

A formula may come from a saved file, so nothing here goes through ``eval``: an expression is a
tree of the operators and functions listed below, and anything else is refused.
"""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from .._errors import DataError
from ..io.columns import listing
from ..io.value_labels import label_for
from .coarse_transforms import coarse_state, from_table, usual_values

MAX_TERMS = 100

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Not: np.logical_not,
    ast.Invert: np.logical_not,
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.In: lambda x, values: reduce(np.logical_or, [x == value for value in values]),
    ast.NotIn: lambda x, values: reduce(np.logical_and, [x != value for value in values]),
}
# NumPy's functions, with or without "np.", and the number of arguments that each takes.
_NUMPY = {
    **dict.fromkeys(("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "square"), 1),
    **dict.fromkeys(("abs", "floor", "ceil", "sin", "cos", "tanh"), 1),
    **{"minimum": 2, "maximum": 2, "power": 2, "clip": 3, "where": 3},
}
_STATEFUL = ("center", "scale", "standardize", "poly", "bs", "cr", "cc")
_TREATMENT = ("contr.treatment", "Treatment")
# Text in quotation marks, or a column's name in back-ticks, which is then the group.
QUOTED = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`([^`]*)`""")


@dataclass(frozen=True)
class Categories:
    """What ``C(...)`` gives: values to be coded as levels, and the order asked for."""

    values: Any
    reference: Any = None
    levels: list[Any] | None = None


def _categories(values: Any, contrasts: Any = None, *, levels: Any = None) -> Categories:
    if contrasts is not None and not isinstance(contrasts, Categories):
        raise ValueError("choose the reference level as in C(x, contr.treatment('level'))")
    reference = None if contrasts is None else contrasts.reference
    return Categories(values, reference, None if levels is None else list(levels))


def _treatment(base: Any = None, *, reference: Any = None) -> Categories:
    return Categories(None, reference if base is None else base)


_STRUCTURAL: dict[str, Callable[..., Any]] = {
    "I": lambda x: x,
    "C": _categories,
    **dict.fromkeys(_TREATMENT, _treatment),
}
_FUNCTIONS = (*_STRUCTURAL, *_STATEFUL, *_NUMPY)


@dataclass(frozen=True)
class Expression:
    """One factor of a formula. ``names`` maps the tree's variables to the frame's columns."""

    text: str
    tree: ast.expr = field(compare=False)
    names: dict[str, str] = field(compare=False)

    @classmethod
    def column(cls, name: str) -> "Expression":
        """A column as it is, whatever characters its name has."""
        return cls(name, ast.Name("x"), {"x": name})

    @classmethod
    def parse(cls, text: str) -> "Expression":
        """Check ``text`` against the allowed syntax."""
        aliases: dict[str, str] = {}

        def alias(match: re.Match[str]) -> str:
            if match[1] is None:
                return match[0]
            name = f"_quoted_{match.start()}_"
            aliases[name] = match[1]
            return name

        try:
            tree = ast.parse(QUOTED.sub(alias, text).strip(), mode="eval").body
            variables = _variables(tree, text)
        except (SyntaxError, RecursionError, MemoryError) as error:
            raise DataError(f"Cannot read {text!r} in the formula.") from error
        if not variables:
            raise DataError(f"{text!r} in the formula uses no column.")
        return cls(text, tree, {name: aliases.get(name, name) for name in variables})

    def evaluate(self, columns: Mapping[str, Any], state: dict[str, Any]) -> Any:
        """An array, a dict of arrays, or categories. Transforms keep what they learn in ``state``.

        Columns are float arrays, Boolean arrays or pandas Categoricals.
        """
        variables = {name: columns[source] for name, source in self.names.items()}
        try:
            with np.errstate(all="ignore"):
                return _value(self.tree, variables, state)
        except (ValueError, TypeError, LookupError, ArithmeticError) as error:
            raise DataError(f"Cannot compute {self.text!r} in the formula: {error}") from error

    def coarse(self, state: dict[str, Any]) -> dict[str, Any]:
        """``state`` with what its transforms have learned rounded."""
        calls = {_key(x): x for x in ast.walk(self.tree) if isinstance(x, ast.Call)}
        return {k: coarse_state(_function(calls[k].func), calls[k], x) for k, x in state.items()}

    def at_usual_values(
        self, state: dict[str, Any], learned: dict[str, Any], shares: np.ndarray
    ) -> list[np.ndarray] | None:
        """If the whole is one transform: its columns under ``state``, at values of its argument
        that are spread like those behind the ``learned`` state.
        """
        call = self.tree
        if not isinstance(call, ast.Call) or not learned.get(key := _key(call)):
            return None
        arguments = [
            usual_values(learned[key], shares),
            *(_value(x, {}, {}) for x in call.args[1:]),
        ]
        options = {str(word.arg): _value(word.value, {}, {}) for word in call.keywords}
        result = _transform(_function(call.func), arguments, options, dict(state[key]))
        return [*result.values()] if isinstance(result, dict) else [result]


def _key(call: ast.Call) -> str:
    """Of a transform's state."""
    return f"{_function(call.func)}@{call.col_offset}"


def _function(node: ast.expr) -> str:
    return re.sub(r"^(np|numpy)\.", "", ast.unparse(node))


def _variables(node: ast.expr, text: str) -> list[str]:
    """The variables of a tree, refusing any syntax that ``_value`` does not interpret."""
    parts: list[ast.expr]
    match node:
        case ast.Name(name):
            return [name]
        case ast.Constant(str() | int() | float() | None):
            return []
        case ast.Attribute() if _function(node) in _TREATMENT:
            return []
        case ast.List(items) | ast.Tuple(items):
            parts = items
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            parts = [operand]
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            parts = [left, right]
        case ast.BoolOp(_, values):
            parts = values
        case ast.Compare(left, ops, others) if all(type(op) in _COMPARISONS for op in ops):
            parts = [left, *others]
        case ast.Call(function, args, keywords) if _function(function) in _FUNCTIONS and all(
            word.arg and not word.arg.startswith("_") for word in keywords
        ):
            parts = [*args, *(word.value for word in keywords)]
        case _:
            raise DataError(
                f"{text!r} is not allowed in a formula, which may use arithmetic (** for powers), "
                f"comparisons and the functions {listing(_FUNCTIONS, 50)}. Compute anything else "
                "as a column of the frame."
            )
    return [name for part in parts for name in _variables(part, text)]


def _number(value: Any) -> np.ndarray:
    if isinstance(value, (pd.Categorical, Categories, str, dict)) or value is None:
        raise TypeError("it needs one column of numbers, not labels or several columns.")
    return np.asarray(value, dtype=float)


def _value(node: ast.expr, variables: Mapping[str, Any], state: dict[str, Any]) -> Any:
    def of(part: ast.expr) -> Any:
        return _value(part, variables, state)

    match node:
        case ast.Name(name):
            return variables[name]
        case ast.Constant(constant):
            return constant
        case ast.List(items) | ast.Tuple(items):
            return [of(item) for item in items]
        case ast.UnaryOp(op, operand):
            return _OPERATORS[type(op)](_number(of(operand)))
        case ast.BinOp(left, op, right):
            return _OPERATORS[type(op)](_number(of(left)), _number(of(right)))
        case ast.BoolOp(op, values):
            return reduce(_OPERATORS[type(op)], [_number(of(value)) for value in values])
        case ast.Compare(left, ops, others):
            sides = [of(side) for side in (left, *others)]
            return reduce(np.logical_and, map(_compare, ops, sides, sides[1:]))
        case ast.Call(function, args, keywords):
            options = {str(word.arg): of(word.value) for word in keywords}
            name, arguments = _function(function), [of(arg) for arg in args]
            if name in _STRUCTURAL:
                return _STRUCTURAL[name](*arguments, **options)
            if name in _STATEFUL:
                learned = state.setdefault(_key(node), {})
                return _transform(name, arguments, options, learned)
            if options or len(arguments) != _NUMPY[name]:
                raise TypeError(f"{name} takes {_NUMPY[name]} unnamed argument(s).")
            return getattr(np, name)(*map(_number, arguments))
    return _treatment()  # the one attribute allowed: contr.treatment, not called


def _compare(op: ast.cmpop, left: Any, right: Any) -> np.ndarray:
    sides = [left, *(right if isinstance(right, list) else [right])]
    arrays = [side for side in sides if isinstance(side, np.ndarray)]
    if any(np.isnan(side).any() for side in arrays):
        raise ValueError("it compares a value that is not a number.")
    if arrays and any(isinstance(side, str) for side in sides):
        raise TypeError("it compares numbers with text.")
    if isinstance(left, pd.Categorical):
        sides[1:] = [
            label_for(left.categories, x) if isinstance(x, (str, int, float)) else x
            for x in sides[1:]
        ]
        right = sides[1:] if isinstance(right, list) else sides[1]
        for side in sides[1:]:
            if isinstance(side, (str, int, float)) and side not in left.categories:
                raise ValueError(f"{side!r} is not among {listing(left.categories)}.")
    return np.asarray(_COMPARISONS[type(op)](left, right))


def _transform(name: str, args: list[Any], options: dict[str, Any], state: dict[str, Any]) -> Any:
    """Apply one of formulaic's transforms, leaving ``state`` in types that JSON keeps."""
    x = _number(args[0])
    if not np.isfinite(x).all():
        return np.where(np.isfinite(x), 0.0, np.nan)  # the caller names the rows at fault
    if name in ("poly", "bs", "cr", "cc"):
        sizes = [*args[1:2], *args[3:4], options.get("df"), options.get("degree")]
        if any(size is not None and size > MAX_TERMS for size in sizes):
            raise ValueError(f"the limit is {MAX_TERMS} terms.")
    if name in ("cr", "cc"):
        # Left free, these bases add up to the intercept, which every model here has.
        options = {"constraints": "center", **options}
    if name == "bs" and state and options.get("extrapolation", "raise") == "raise":
        low, high = state["lower_bound"], state["upper_bound"]
        if x.min() < low or x.max() > high:
            raise ValueError(
                f"the spline covers only {low:g} to {high:g}. Fit with wider lower_bound= and "
                "upper_bound=, or use cr(), which extends in a straight line."
            )
    if "table" in state:
        return dict(enumerate(from_table(x, state).T, start=1))
    if name in ("center", "scale", "standardize") and not state:
        state["spread"] = float(x.std())  # to round them by, in a model to share
    working = {key: np.array(v) if isinstance(v, list) else v for key, v in state.items()}
    result = TRANSFORMS[name](x, *args[1:], _state=working, **options)  # type: ignore[operator]
    for key, item in working.items():
        listed = [item[k] for k in sorted(item)] if isinstance(item, dict) else item
        state.setdefault(key, np.asarray(listed).tolist())
    result = getattr(result, "__wrapped__", result)
    if isinstance(result, np.ndarray) and result.ndim == 2:
        return dict(enumerate(result.T, start=1))
    return result
