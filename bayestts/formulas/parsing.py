"""A formula's terms, and which of their categorical factors need a reference level."""

from collections.abc import Collection
from copy import copy
from functools import lru_cache, partial
from itertools import combinations, pairwise
from typing import Any

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.algos import tokenize
from formulaic.parser.types import Operator, OrderedSet

from .._errors import DataError
from .expressions import MAX_TERMS, QUOTED, Expression

# A term of a formula: the factors that are multiplied.
Product = tuple[Expression, ...]
MAX_INTERACTION = 6
# A part of a formula may pass the limit, as "-" can take terms away again.
_MAX_EXPANDED = 10 * MAX_TERMS


def parse_terms(formula: Any) -> list[Product]:
    """The terms in the order written, without the intercept. Nothing is evaluated."""
    if not isinstance(formula, str) or not formula.strip():
        raise DataError(f"covariates must be a formula such as 'sex + age', not {formula!r}.")
    return list(_parse(formula))


@lru_cache(maxsize=64)
def _parse(formula: str) -> list[Product]:
    text = formula.strip().removeprefix("~")
    try:
        _check_operators([str(token.token) for token in tokenize(text)])
        parser = DefaultFormulaParser(_BoundedOperators())
        parsed = Formula(text, _ordering="none", _parser=parser)
    except (FormulaicError, SyntaxError, RecursionError, LookupError) as error:
        reason = str(error).partition("\n")[0]
        raise DataError(
            f"Cannot read the formula {formula!r}: {reason} Put a column name that has spaces or "
            "punctuation between back-ticks."
        ) from error
    if not isinstance(parsed, SimpleFormula):
        raise DataError(f"Give only one right-hand side, such as 'sex + age', not {formula!r}.")
    if "1" not in [str(term) for term in parsed]:
        raise DataError(f"The intercept cannot be removed. Take the 0 or -1 out of {formula!r}.")
    terms = [
        tuple(
            Expression.column(factor.expr)
            if factor.eval_method.value == "lookup"
            else Expression.parse(factor.expr)
            for factor in term.factors
        )
        for term in parsed
        if str(term) != "1"
    ]
    check_term_count(len(terms))
    if any(len(term) > MAX_INTERACTION for term in terms):
        raise DataError(f"An interaction may have at most {MAX_INTERACTION} factors.")
    return terms


class _BoundedOperators(DefaultOperatorResolver):
    """formulaic's operators, which give up as soon as they have made far too many terms."""

    @property
    def operators(self) -> list[Operator]:
        operators = super().operators
        for operator in operators:
            if operator.arity == 2 and not operator.structural:
                operator._to_terms = partial(_expand, copy(operator))
        return operators


def _expand(operator: Operator, left: Any, right: Any) -> Any:
    if operator.symbol in ("**", "^"):
        power = str(next(iter(right), ""))
        if not power.isdecimal() or not 1 <= int(power) <= MAX_INTERACTION:
            raise SyntaxError(f"a power must be a whole number from 1 to {MAX_INTERACTION}.")
        terms = left
        for _ in range(int(power) - 1):
            terms = _crossed(terms, left)
        return terms
    if operator.symbol in ("*", ":"):
        _crossed(left, right)
    terms = operator.to_terms(left, right)
    if len(terms) > _MAX_EXPANDED:
        check_term_count(len(terms))
    return terms


def _crossed(left: Any, right: Any) -> OrderedSet:
    terms: dict[Any, None] = {}
    for term in left:
        terms.update(dict.fromkeys(term * other for other in right))
        if len(terms) > _MAX_EXPANDED:
            check_term_count(len(terms))
    return OrderedSet(terms)


def check_term_count(count: int) -> None:
    """Refuse more terms than could be fitted."""
    if count > MAX_TERMS:
        raise DataError(
            f"The formula makes {count:,} terms or more; the limit is {MAX_TERMS}. Use fewer "
            "covariates or interactions, or merge rare levels."
        )


def _check_operators(tokens: list[str]) -> None:
    """Refuse what the formula algebra would silently ignore, or take very long to expand."""
    crossed = 0
    for before, token in pairwise(tokens):
        if token in ("**", "^") and before != ")":
            raise DataError(
                f"In a formula, {token} crosses terms, so {before}{token}2 is only {before}. "
                f"For a power, write I({before}**2)."
            )
        crossed = crossed + 1 if token == "*" else 0 if token == "+" else crossed
        if crossed >= MAX_INTERACTION or (
            before in ("**", "^") and token.isdigit() and int(token) > MAX_INTERACTION
        ):
            raise DataError(f"An interaction may have at most {MAX_INTERACTION} factors.")


def coded_blocks(
    terms: list[Product], categorical: Collection[Expression]
) -> list[dict[Expression, bool]]:
    """Products of factors that span the terms without overlap, given an intercept.

    Each block says of its factors whether they keep all their levels. A factor loses its
    reference level where the rest of the product is already in the model.
    """
    spanned: set[frozenset[Expression]] = {frozenset()}
    blocks: dict[Product, list[dict[Expression, bool]]] = {term: [] for term in terms}
    for term in sorted(terms, key=len):
        labels = [factor for factor in term if factor in categorical]
        for size in range(len(labels) + 1):
            for chosen in combinations(labels, size):
                block = {f: False for f in term if f in chosen or f not in labels}
                if frozenset(block) not in spanned:
                    spanned.add(frozenset(block))
                    _merge(blocks[term], block, labels)
    return [block for term in terms for block in blocks[term]]


def _merge(
    blocks: list[dict[Expression, bool]], new: dict[Expression, bool], labels: list[Expression]
) -> None:
    """Add ``new``; ``x`` and ``x`` times the contrasts of ``a`` become ``x`` by level of ``a``."""
    for label in reversed(labels):
        rest = {factor: full for factor, full in new.items() if factor != label}
        if new.get(label) is False and rest in blocks:
            blocks.remove(rest)
            return _merge(blocks, {**new, label: True}, labels)
    blocks.append(new)


def outline(text: str) -> str:
    """``text`` with all that is quoted or inside brackets blanked out, the brackets kept."""
    depth, letters = 0, []
    for letter in QUOTED.sub(lambda found: "_" * len(found[0]), text):
        depth -= letter in ")]}"
        letters.append(letter if depth <= 0 else "_")
        depth += letter in "([{"
    return "".join(letters)


def split_outside(text: str, separator: str) -> list[str]:
    """Split at each ``separator`` that is outside quotes and brackets."""
    cuts = [-1, *(i for i, x in enumerate(outline(text)) if x == separator), len(text)]
    return [text[start + 1 : stop].strip() for start, stop in pairwise(cuts)]
