"""From the text of a formula to its terms, without looking at any data.

formulaic expands the formula algebra, so that ``a * b`` becomes ``a + b + a:b``. Each factor of the
result is then checked as an ``Expression``. The last two functions help other files to cut a
formula's text into pieces.
"""

from functools import lru_cache
from itertools import pairwise

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos import tokenize
from formulaic.parser.types import Factor

from .._errors import DataError
from .expressions import QUOTED, Expression
from .limits import check_interaction, check_term_count, refuse_huge_expansion

# A term of a formula: the factors that are multiplied.
Product = tuple[Expression, ...]


def parse_terms(formula: str) -> list[Product]:
    """The terms in the order written, without the intercept. Nothing is evaluated."""
    if not isinstance(formula, str) or not formula.strip():
        raise DataError(f"covariates must be a formula such as 'sex + age', not {formula!r}.")
    return list(_cached_terms(formula))


@lru_cache(maxsize=64)
def _cached_terms(formula: str) -> tuple[Product, ...]:
    expanded = _expanded(formula)
    if "1" not in map(str, expanded):
        raise DataError(f"The intercept cannot be removed. Take the 0 or -1 out of {formula!r}.")
    terms = [term for term in expanded if str(term) != "1"]
    check_term_count(len(terms))
    products = tuple(tuple(map(_as_expression, term.factors)) for term in terms)
    for product in products:
        check_interaction(len(product))
    return products


def _expanded(formula: str) -> SimpleFormula:
    """formulaic's terms of a right-hand side, with the intercept, once its size is known."""
    text = formula.strip().removeprefix("~")
    try:
        _check_operators([str(token.token) for token in tokenize(text)])
        refuse_huge_expansion(DefaultFormulaParser().get_ast(text))
        expanded = Formula.from_spec(text, ordering="none")
    except (FormulaicError, SyntaxError, RecursionError, LookupError) as error:
        reason = str(error).partition("\n")[0]
        raise DataError(
            f"Cannot read the formula {formula!r}: {reason} Put a column name that has spaces or "
            "punctuation between back-ticks."
        ) from error
    if not isinstance(expanded, SimpleFormula):
        raise DataError(f"Give only one right-hand side, such as 'sex + age', not {formula!r}.")
    return expanded


def _as_expression(factor: Factor) -> Expression:
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return Expression.column(factor.expr)
    return Expression.parse(factor.expr)


def _check_operators(tokens: list[str]) -> None:
    """Refuse ``age**2``, which the algebra takes as ``age``, and interactions that are too high."""
    crossed_factors = 1  # since the last "+"
    for previous, token in pairwise(tokens):
        if token in ("**", "^") and previous != ")":
            raise DataError(
                f"In a formula, {token} crosses terms, so {previous}{token}2 is only {previous}. "
                f"For a power, write I({previous}**2)."
            )
        if token == "*":
            crossed_factors += 1
            check_interaction(crossed_factors)
        elif token == "+":
            crossed_factors = 1
        elif previous in ("**", "^") and token.isdigit():
            check_interaction(int(token))


def outline(text: str) -> str:
    """``text`` with "_" for each character that is quoted or inside brackets.

    So ``C(a, b) + c`` becomes ``C(____) + c``, in which only the outermost syntax can be found.
    """
    unquoted = QUOTED.sub(lambda quoted: "_" * len(quoted[0]), text)
    depth = 0
    characters = []
    for character in unquoted:
        if character in ")]}":
            depth -= 1
        characters.append(character if depth <= 0 else "_")
        if character in "([{":
            depth += 1
    return "".join(characters)


def split_outside(text: str, separator: str) -> list[str]:
    """Split at each ``separator``, a single character, that is outside quotes and brackets."""
    cuts = [position for position, character in enumerate(outline(text)) if character == separator]
    return [text[start + 1 : stop].strip() for start, stop in pairwise([-1, *cuts, len(text)])]
