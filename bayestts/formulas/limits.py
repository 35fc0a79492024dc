"""How large a formula may be, and the checks that refuse a larger one before it takes long.

A short text such as ``(a + b + ...)**6`` can stand for millions of terms, and formulaic would set
out to make them all. So its size is bounded from its syntax alone, before any term is made.
"""

import math
from typing import NamedTuple

from formulaic.parser.types import ASTNode, Token

from .._errors import DataError

# The most terms of a formula, and the most columns of its design matrix.
MAX_TERMS = 100
# The most factors in one term.
MAX_INTERACTION = 6
# The most terms in the bound for any piece of a formula. It is well above ``MAX_TERMS``, since the
# bound counts a repeated term again, and "-" can take terms away.
_MAX_TERMS_IN_BOUND = 50 * MAX_TERMS
# The most terms that formulaic may have to handle in all. This takes it about a second, and leaves
# room for the 6**6 products behind the 63 terms of ``(a + b + c + d + e + f)**6``.
_MAX_WORK = 60_000


class _Expansion(NamedTuple):
    """At most how many ``terms`` an operator gives, and the ``work``: how many it goes through."""

    terms: int
    work: int


def check_term_count(count: int) -> None:
    """Refuse more terms than could be fitted."""
    if count > MAX_TERMS:
        raise DataError(
            f"The formula makes {count:,} terms or more; the limit is {MAX_TERMS}. Use fewer "
            "covariates or interactions, or merge rare levels."
        )


def check_interaction(factor_count: int) -> None:
    """Refuse a term that multiplies too many factors."""
    if factor_count > MAX_INTERACTION:
        raise DataError(f"An interaction may have at most {MAX_INTERACTION} factors.")


def refuse_huge_expansion(tree: ASTNode | Token | None) -> None:
    """Refuse the formula with this syntax ``tree`` if writing out its terms would take long."""
    # Each operator is listed before its operands. A long sum is too deep for recursion.
    nodes = [tree] if isinstance(tree, ASTNode) else []
    for node in nodes:
        nodes.extend(operand for operand in node.args if isinstance(operand, ASTNode))

    most_terms: dict[ASTNode, int] = {}
    work = 0
    for node in reversed(nodes):
        sizes = [most_terms[arg] if isinstance(arg, ASTNode) else 1 for arg in node.args]
        expansion = _expansion(node, sizes)
        most_terms[node] = expansion.terms
        work += expansion.work
        if expansion.terms > _MAX_TERMS_IN_BOUND or work > _MAX_WORK:
            raise DataError(
                f"Written out, the formula has far too many terms; the limit is {MAX_TERMS}. Use "
                "fewer covariates or interactions, or a lower power."
            )


def _expansion(node: ASTNode, sizes: list[int]) -> _Expansion:
    """The bounds for one operator, whose operands have at most ``sizes`` terms."""
    symbol = node.operator.symbol
    if symbol in ("**", "^"):
        # The k-th power of n terms has one for each choice of up to k of them. formulaic finds
        # those among all the n**k products.
        power = _power(node)
        choices = sum(math.comb(sizes[0], chosen) for chosen in range(1, power + 1))
        return _Expansion(terms=choices, work=sizes[0] ** power)
    if symbol == ":":
        terms = math.prod(sizes)
    elif symbol == "*":
        terms = sum(sizes) + math.prod(sizes)
    else:  # "+", "-" and "/" give no more terms than their operands have together
        terms = sum(sizes)
    return _Expansion(terms=terms, work=terms)


def _power(node: ASTNode) -> int:
    """The exponent of a ``**``, which must be a small whole number."""
    _, exponent = node.args
    text = exponent.token if isinstance(exponent, Token) else ""
    if not text.isdecimal() or not 1 <= int(text) <= MAX_INTERACTION:
        raise SyntaxError(f"a power must be a whole number from 1 to {MAX_INTERACTION}.")
    return int(text)
