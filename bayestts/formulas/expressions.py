"""The expressions inside a formula, such as ``log(age / 10)``, checked and then interpreted.

A formula may come from a saved file, so nothing here goes through ``eval``. Python only parses the
text into a tree. ``_variables`` refuses a tree with anything but the operators and functions that
are listed below, and ``_evaluate`` computes it node by node.
"""

import ast
import operator
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import TypeAlias

import numpy as np
import pandas as pd

from .._errors import DataError
from .._types import Spec
from ..io.columns import Label, listing
from ..io.value_labels import label_for
from .coarse_transforms import coarse_state, usual_values
from .transforms import STATEFUL, Basis, apply_transform

# What a node of an expression can give: a column, a basis of several, a constant or a list.
Value: TypeAlias = "np.ndarray | pd.Categorical | Categories | Basis | Label | list[Value] | None"

# Text in quotation marks, or a column's name in back-ticks, which is then the match's group 1.
QUOTED = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`([^`]*)`""")

_OPERATORS: dict[type, np.ufunc] = {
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
_COMPARISONS: dict[type, Callable[..., np.ndarray]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.In: lambda column, values: reduce(np.logical_or, [column == value for value in values]),
    ast.NotIn: lambda column, values: reduce(np.logical_and, [column != value for value in values]),
}
# NumPy's functions, with or without "np.", and the number of arguments that each takes.
_NUMPY = {
    **dict.fromkeys(("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "square"), 1),
    **dict.fromkeys(("abs", "floor", "ceil", "sin", "cos", "tanh"), 1),
    **dict.fromkeys(("minimum", "maximum", "power"), 2),
    **dict.fromkeys(("clip", "where"), 3),
}
# R's and patsy's names for the coding of levels against a reference.
_TREATMENT = ("contr.treatment", "Treatment")


@dataclass(frozen=True)
class Categories:
    """What ``C(...)`` gives: ``values`` to be coded as levels, with any choices of the user's.

    Those are the ``reference`` level, and the order of the ``levels``.
    """

    values: Value
    reference: Value = None
    levels: list[Value] | None = None


def _categories(
    values: Value, contrasts: Value = None, *, levels: Iterable[Value] | None = None
) -> Categories:
    """``C(values, contrasts, levels=...)``, where the contrasts come from ``_treatment``."""
    if contrasts is not None and not isinstance(contrasts, Categories):
        raise ValueError("choose the reference level as in C(x, contr.treatment('level'))")
    return Categories(
        values,
        reference=None if contrasts is None else contrasts.reference,
        levels=None if levels is None else list(levels),
    )


def _treatment(base: Value = None, *, reference: Value = None) -> Categories:
    """``contr.treatment(base)`` or ``Treatment(reference=...)``: a reference, without values."""
    return Categories(None, reference=reference if base is None else base)


# The functions that compute nothing, and only say how the formula is to take their argument.
_MARKERS: dict[str, Callable[..., Value]] = {
    "I": lambda value: value,
    "C": _categories,
    **dict.fromkeys(_TREATMENT, _treatment),
}
_FUNCTIONS = (*_MARKERS, *STATEFUL, *_NUMPY)


@dataclass(frozen=True)
class Expression:
    """One factor of a formula, as its ``text`` and its syntax ``tree``.

    ``names`` maps the tree's variables to the frame's columns, whose names need not be valid in
    Python. Several methods take a ``state``, which holds that of each transform in the tree.
    """

    text: str
    tree: ast.expr = field(compare=False)
    names: dict[str, str] = field(compare=False)

    @classmethod
    def column(cls, name: str) -> "Expression":
        """A column as it is, whatever characters its name has."""
        return cls(name, tree=ast.Name("column"), names={"column": name})

    @classmethod
    def parse(cls, text: str) -> "Expression":
        """The expression that ``text`` spells. Any syntax that is not allowed is refused."""
        column_of_alias: dict[str, str] = {}

        def without_back_ticks(quoted: re.Match[str]) -> str:
            column = quoted[1]
            if column is None:  # text in quotation marks stays
                return quoted[0]
            alias = f"_quoted_{quoted.start()}_"
            column_of_alias[alias] = column
            return alias

        try:
            tree = ast.parse(QUOTED.sub(without_back_ticks, text).strip(), mode="eval").body
            variables = _variables(tree, text)
        except (SyntaxError, RecursionError, MemoryError) as error:
            raise DataError(f"Cannot read {text!r} in the formula.") from error
        if not variables:
            raise DataError(f"{text!r} in the formula uses no column.")
        return cls(text, tree, {name: column_of_alias.get(name, name) for name in variables})

    def evaluate(self, columns: Mapping[str, np.ndarray | pd.Categorical], state: Spec) -> Value:
        """Its value for the ``columns``, which hold floats, Booleans or labels.

        A transform that has nothing in ``state`` yet learns from them, and adds its state there.
        """
        variables = {name: columns[column] for name, column in self.names.items()}
        try:
            with np.errstate(all="ignore"):  # the caller names the rows that are not finite
                return _evaluate(self.tree, variables, state)
        except (ValueError, TypeError, LookupError, ArithmeticError) as error:
            raise DataError(f"Cannot compute {self.text!r} in the formula: {error}") from error

    def coarse(self, state: Spec) -> Spec:
        """``state`` with what each transform has learned rounded, for a model to share."""
        nodes = ast.walk(self.tree)
        calls = {_state_key(node): node for node in nodes if isinstance(node, ast.Call)}
        return {
            key: coarse_state(_function_name(calls[key].func), calls[key], learned)
            for key, learned in state.items()
        }

    def at_usual_values(
        self, state: Spec, learned: Spec, shares: np.ndarray
    ) -> list[np.ndarray] | None:
        """Its columns under ``state`` for simulated people, or None unless it is one transform.

        Their values of the transform's argument are the ``usual_values`` for the ``shares``, and
        so are spread like those that the state ``learned`` came from.
        """
        call = self.tree
        if not isinstance(call, ast.Call):
            return None
        key = _state_key(call)
        if not learned.get(key):
            return None
        result = apply_transform(
            _function_name(call.func),
            usual_values(learned[key], shares),
            arguments=[_evaluate(argument, {}, {}) for argument in call.args[1:]],
            options={str(option.arg): _evaluate(option.value, {}, {}) for option in call.keywords},
            state=dict(state[key]),
        )
        return list(result.values()) if isinstance(result, dict) else [result]


def is_condition(node: ast.expr, booleans: Collection[str]) -> bool:
    """Whether an expression is true or false for each row, given the variables that are so."""
    match node:
        case ast.Compare():
            return True
        case ast.Name(id=name):
            return name in booleans
        case ast.Call(func=ast.Name(id="I"), args=[inner]) | ast.UnaryOp(ast.Invert(), inner):
            return is_condition(inner, booleans)
        case ast.BinOp(left, ast.BitAnd() | ast.BitOr(), right):
            return is_condition(left, booleans) and is_condition(right, booleans)
    return False


def _state_key(call: ast.Call) -> str:
    """The key of a transform's state, such as "scale@4": its name and its place in the text."""
    return f"{_function_name(call.func)}@{call.col_offset}"


def _function_name(node: ast.expr) -> str:
    """The name as it was written, but without any "np." or "numpy." before it."""
    return re.sub(r"^(np|numpy)\.", "", ast.unparse(node))


def _variables(node: ast.expr, text: str) -> list[str]:
    """The variables of a tree. Any syntax that ``_evaluate`` does not interpret is refused."""
    operands: list[ast.expr]
    match node:
        case ast.Name(name):
            return [name]
        case ast.Constant(str() | int() | float() | None):
            return []
        case ast.Attribute() if _function_name(node) in _TREATMENT:
            return []
        case ast.List(elements) | ast.Tuple(elements):
            operands = elements
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            operands = [operand]
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            operands = [left, right]
        case ast.BoolOp(_, values):
            operands = values
        case ast.Compare(left, ops, others) if all(type(op) in _COMPARISONS for op in ops):
            operands = [left, *others]
        case ast.Call(_, arguments, options) if _is_allowed_call(node):
            operands = [*arguments, *(option.value for option in options)]
        case _:
            raise DataError(
                f"{text!r} is not allowed in a formula, which may use arithmetic (** for powers), "
                f"comparisons and the functions {listing(_FUNCTIONS, 50)}. Compute anything else "
                "as a column of the frame."
            )
    return [name for operand in operands for name in _variables(operand, text)]


def _is_allowed_call(call: ast.Call) -> bool:
    """Whether it calls a listed function, without ``**`` or an option such as ``_state``."""
    has_plain_options = all(
        option.arg is not None and not option.arg.startswith("_") for option in call.keywords
    )
    return _function_name(call.func) in _FUNCTIONS and has_plain_options


def _evaluate(node: ast.expr, variables: Mapping[str, Value], state: Spec) -> Value:
    """The value of a tree that ``_variables`` has accepted."""

    def value_of(operand: ast.expr) -> Value:
        return _evaluate(operand, variables, state)

    def numbers_of(operand: ast.expr) -> np.ndarray:
        return _as_numbers(value_of(operand))

    match node:
        case ast.Name(name):
            return variables[name]
        case ast.Constant(str() | int() | float() | None as constant):
            return constant
        case ast.List(elements) | ast.Tuple(elements):
            return [value_of(element) for element in elements]
        case ast.UnaryOp(op, operand):
            return _OPERATORS[type(op)](numbers_of(operand))
        case ast.BinOp(left, op, right):
            return _OPERATORS[type(op)](numbers_of(left), numbers_of(right))
        case ast.BoolOp(op, values):
            return reduce(_OPERATORS[type(op)], [numbers_of(value) for value in values])
        case ast.Compare(left, ops, others):  # perhaps a chain, as in 50 < age <= 70
            sides = [value_of(side) for side in (left, *others)]
            return reduce(np.logical_and, map(_compare, ops, sides, sides[1:]))
        case ast.Call():
            options = {str(option.arg): value_of(option.value) for option in node.keywords}
            arguments = [value_of(argument) for argument in node.args]
            return _call(node, arguments, options, state)
    return _treatment()  # the one attribute allowed: contr.treatment, not called


def _call(call: ast.Call, arguments: list[Value], options: dict[str, Value], state: Spec) -> Value:
    """The value of a function's call, from those of its arguments and options."""
    name = _function_name(call.func)
    if name in _MARKERS:
        return _MARKERS[name](*arguments, **options)
    if name in STATEFUL:
        learned = state.setdefault(_state_key(call), {})
        return apply_transform(name, _as_numbers(arguments[0]), arguments[1:], options, learned)
    if options or len(arguments) != _NUMPY[name]:
        raise TypeError(f"{name} takes {_NUMPY[name]} unnamed argument(s).")
    return getattr(np, name)(*map(_as_numbers, arguments))


def _as_numbers(value: Value) -> np.ndarray:
    if isinstance(value, (pd.Categorical, Categories, str, dict)) or value is None:
        raise TypeError("it needs one column of numbers, not labels or several columns.")
    return np.asarray(value, dtype=float)


def _compare(op: ast.cmpop, left: Value, right: Value) -> np.ndarray:
    """One comparison, whose ``right`` side is a list for ``in``.

    What NumPy would silently call false for every row is refused.
    """
    sides = [left, *right] if isinstance(right, list) else [left, right]
    arrays = [side for side in sides if isinstance(side, np.ndarray)]
    if any(np.isnan(array).any() for array in arrays):
        raise ValueError("it compares a value that is not a number.")
    if arrays and any(isinstance(side, str) for side in sides):
        raise TypeError("it compares numbers with text.")
    if isinstance(left, pd.Categorical):
        right = _as_labels_of(left, right)
    return np.asarray(_COMPARISONS[type(op)](left, right))


def _as_labels_of(column: pd.Categorical, value: Value) -> Value:
    """A constant, or each of a list, as the label of the ``column`` that it is or is a code of."""
    if isinstance(value, list):
        return [_as_labels_of(column, element) for element in value]
    if not isinstance(value, (str, int, float)):
        return value
    label = label_for(column.categories, value)
    if label not in column.categories:
        raise ValueError(f"{label!r} is not among {listing(column.categories)}.")
    return label
