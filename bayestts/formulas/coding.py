"""Which categorical factors in a formula's terms lose their reference level.

A dummy for every level would be collinear with the intercept, or in an interaction with the term
that lacks that factor. In ``age + sex:age``, sex therefore loses its reference level, while in
``sex:age`` alone it keeps all its levels, and each sex has a slope. This is the method of patsy
and formulaic.
"""

from collections.abc import Collection
from itertools import combinations

from .expressions import Expression
from .parsing import Product

# A product of factors, which says of each whether it is categorical and keeps all its levels.
Block = dict[Expression, bool]


def coded_blocks(terms: list[Product], categorical: Collection[Expression]) -> list[Block]:
    """Blocks of columns that span the ``terms`` without overlap, given an intercept.

    All of a factor's dummies span the same as a constant and its contrasts with the reference. So
    a term spans one block for each subset of its categorical factors: the product of their
    contrasts and of its numeric factors. Each such block goes to the lowest term that spans it.
    """
    spanned: set[frozenset[Expression]] = {frozenset()}  # the intercept has no factors
    blocks_of_term: dict[Product, list[Block]] = {term: [] for term in terms}
    for term in sorted(terms, key=len):
        categorical_factors = [factor for factor in term if factor in categorical]
        for size in range(len(categorical_factors) + 1):
            for subset in combinations(categorical_factors, size):
                factors = [
                    factor for factor in term if factor in subset or factor not in categorical
                ]
                if frozenset(factors) not in spanned:
                    spanned.add(frozenset(factors))
                    block = dict.fromkeys(factors, False)
                    _add_block(blocks_of_term[term], block, categorical_factors)
    return [block for term in terms for block in blocks_of_term[term]]


def _add_block(blocks: list[Block], new: Block, categorical_factors: list[Expression]) -> None:
    """Add ``new`` to one term's ``blocks``, and merge it with those that it completes.

    The blocks ``age``, and ``age`` times the contrasts of ``sex``, become one: ``age`` times all
    the levels of ``sex``.
    """
    for factor in reversed(categorical_factors):
        has_contrasts = factor in new and not new[factor]
        without_factor = {other: all_levels for other, all_levels in new.items() if other != factor}
        if has_contrasts and without_factor in blocks:
            blocks.remove(without_factor)
            _add_block(blocks, new | {factor: True}, categorical_factors)
            return
    blocks.append(new)
