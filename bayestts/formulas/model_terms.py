"""From one cause's formula and its people to the terms of its log-hazard."""

import numpy as np
from scipy.linalg import eigh

from .._errors import DataError
from ..io.columns import listing
from ..terms.linear import Linear
from ..terms.log_hazard import FUNCTIONS
from ..terms.random_intercepts import RandomIntercepts
from ..terms.surfaces import Surface
from ..terms.term import ParsedTerm, Term
from .design import check_independent
from .model_formulas import Formulas
from .parsing import parse_terms
from .special_terms import split_formula

MAX_TERM_COEFFICIENTS = 3_000


def cause_terms(
    formulas: Formulas,
    text: str,
    x: np.ndarray,
    weight: np.ndarray,
    surface: Surface,
    absorbed: list[int],
) -> tuple[Term, ...]:
    """The terms, not yet centred, without the ``absorbed`` columns.

    They are in the order that ``RiskSets`` needs: linear, smooth, random, and varying in time.
    """
    (design, first), specials = formulas.design_of(text), split_formula(text)[1]
    owners = {first + k: own for k, own in enumerate(design.owners()) if first + k not in absorbed}
    if not owners and not specials:
        raise DataError(f"covariates={text!r} has no terms. Leave it out.")
    scales = {column: _scale(x[:, column], weight) for column in owners}
    names = (
        tuple(formulas.terms[column] for column in owners),
        tuple(map(":".join, owners.values())),
    )
    terms: list[Term] = [Linear("linear", tuple(owners), *names, (), tuple(scales.values()))]
    for special in sorted(specials, key=lambda special: special.kind == "random"):
        if special.kind == "random":
            column, levels = formulas.code_column(special.inner), formulas.levels[special.inner]
            terms.append(RandomIntercepts(special.name, (column,), len(levels)))
            continue
        inside = [{factor.text for factor in term} for term in parse_terms(special.inner)]
        columns = tuple(column for column, own in owners.items() if {*own} in inside)
        if not columns:
            raise DataError(f"{special.name} has no covariate that the surface does not have.")
        people = x, weight, tuple(scales[column] for column in columns)
        parsed = ParsedTerm(special.name, columns, special.options, *people, surface)
        terms.append(FUNCTIONS[special.kind].build(parsed))
    terms.sort(key=lambda term: term.varies)
    if (size := sum(term.size for term in terms)) > MAX_TERM_COEFFICIENTS:
        raise DataError(
            f"covariates={text!r} has {size:,} coefficients; the limit is "
            f"{MAX_TERM_COEFFICIENTS:,}. Merge levels, or use fewer segments."
        )
    return tuple(term for term in terms if term.size)


def _scale(values: np.ndarray, weight: np.ndarray) -> float:
    """The distance between a binary term's two values, and the sd of any other term."""
    values = np.ascontiguousarray(values)
    low, high = values.min(), values.max()
    if ((values == low) | (values == high)).all():
        return float(high - low)
    values = values - weight @ values / weight.sum()
    return float(np.sqrt(weight @ values**2 / weight.sum()))


def absorbed_columns(
    formulas: Formulas,
    text: str,
    x: np.ndarray,
    u: np.ndarray | None,
    row: np.ndarray,
    degree: int,
    open_row: int | None,
    u_name: str,
) -> list[int]:
    """The main effects of interactions that the surface has already, as ``age`` in ``sex * age``.

    The surface has free trends in u up to ``degree``, so terms that add up to one cannot be
    estimated. Any other such term is refused, as are terms that are collinear with each other.
    """
    design, first = formulas.design_of(text)
    x, owners = x[:, first : first + len(design.terms)], design.owners()
    check_independent(x, design.terms)
    if u is None or not degree:
        return []
    if open_row is not None:  # only the ages below the open group are known
        closed = row < open_row
        x, u, row = x[closed], u[closed], row[closed]
    if len(row) <= 2 * (degree + 1 + x.shape[1]) or np.count_nonzero(np.bincount(row)) <= degree:
        return []
    crossed = {factor for own in owners if len(own) > 1 for factor in own}
    kept, absorbed = list(range(x.shape[1])), list[int]()
    while kept and (found := _trend_in_u(x[:, kept] if absorbed else x, u, row, degree)):
        found = [kept[k] for k in found]
        if not all(len(owners[k]) == 1 and owners[k][0] in crossed for k in found):
            raise DataError(
                f"Covariate {listing(design.terms[k] for k in found)} is collinear with u "
                f"({u_name}), whose effect the surface already has. Remove "
                f"{'it' if len(found) == 1 else 'one of these'} from covariates."
            )
        kept.remove(found[0])
        absorbed.append(first + found[0])
    return absorbed


def _trend_in_u(x: np.ndarray, u: np.ndarray, row: np.ndarray, degree: int) -> list[int]:
    """The columns that add up to a polynomial in the bins' midpoints, or in u itself."""
    x = x - x.mean(axis=0)
    gram = x.T @ x
    size = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    inverse = np.linalg.pinv(gram / np.outer(size, size), 1e-12, hermitian=True)
    for values in (row, u):
        trends = np.vander((values - values.mean()) / np.ptp(values), degree + 1)[:, :-1]
        trends -= trends.mean(axis=0)
        cross = x.T @ trends / size[:, None]
        explained, directions = eigh(cross.T @ inverse @ cross, trends.T @ trends)
        if explained[-1] > 1 - 1e-9:
            slopes = np.abs(inverse @ cross @ directions[:, -1])
            return np.flatnonzero(slopes > 1e-4 * slopes.max()).tolist()
    return []
