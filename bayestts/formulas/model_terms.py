"""From one cause's formula and its people to the terms of its log-hazard.

All the columns of the formula's design get linear effects, in one ``Linear`` term, and each special
term adds one more ``Term``. The exception is a column that is *absorbed*, because the surface
already has its effect. ``x`` is the matrix (row, column) of ``Formulas``, and ``text`` the formula.
"""

import numpy as np

from .._errors import DataError
from ..io.columns import listing
from ..terms.linear import Linear
from ..terms.log_hazard import FUNCTIONS
from ..terms.random_intercepts import RandomIntercepts
from ..terms.surfaces import Surface
from ..terms.term import ParsedTerm, Term
from .collinearity import check_independent, columns_of_trend
from .model_formulas import Formulas
from .parsing import parse_terms
from .special_terms import Special, split_formula

# The most coefficients that one cause's terms may have together.
MAX_TERM_COEFFICIENTS = 3_000


def cause_terms(
    formulas: Formulas,
    text: str,
    x: np.ndarray,
    weight: np.ndarray,
    surface: Surface,
    absorbed: list[int],
) -> tuple[Term, ...]:
    """One cause's terms, not yet centred, and without the ``absorbed`` columns.

    They are in the order that ``RiskSets`` needs: linear, smooth, random, and varying in time.
    """
    design, first_column = formulas.design_of(text)
    _, specials = split_formula(text)
    # For each column of x that is used, the factors of the formula's term that it comes from.
    owners = {
        column: factors
        for column, factors in enumerate(design.owners(), start=first_column)
        if column not in absorbed
    }
    if not owners and not specials:
        raise DataError(f"covariates={text!r} has no terms. Leave it out.")
    scales = {column: _scale(x[:, column], weight) for column in owners}

    linear = Linear(
        name="linear",
        columns=tuple(owners),
        names=tuple(formulas.terms[column] for column in owners),
        owners=tuple(":".join(factors) for factors in owners.values()),
        centre=(),
        scale=tuple(scales.values()),
    )
    terms: list[Term] = [linear]
    for special in sorted(specials, key=lambda special: special.kind == "random"):
        if special.kind == "random":
            code_column = formulas.code_column(special.inner)
            level_count = len(formulas.levels[special.inner])
            terms.append(RandomIntercepts(special.name, (code_column,), level_count))
        else:
            columns = _columns_inside(special, owners)
            parsed = ParsedTerm(
                name=special.name,
                columns=columns,
                options=special.options,
                x=x,
                weight=weight,
                scales=tuple(scales[column] for column in columns),
                surface=surface,
            )
            terms.append(FUNCTIONS[special.kind].build(parsed))
    terms.sort(key=lambda term: term.varies)

    coefficients = sum(term.size for term in terms)
    if coefficients > MAX_TERM_COEFFICIENTS:
        raise DataError(
            f"covariates={text!r} has {coefficients:,} coefficients; the limit is "
            f"{MAX_TERM_COEFFICIENTS:,}. Merge levels, or use fewer segments."
        )
    return tuple(term for term in terms if term.size)


def _columns_inside(special: Special, owners: dict[int, tuple[str, ...]]) -> tuple[int, ...]:
    """The columns of x that come from the formula inside a function such as tv()."""
    inner_terms = [{factor.text for factor in term} for term in parse_terms(special.inner)]
    columns = tuple(column for column, factors in owners.items() if set(factors) in inner_terms)
    if not columns:
        raise DataError(f"{special.name} has no covariate that the surface does not have.")
    return columns


def _scale(values: np.ndarray, weight: np.ndarray) -> float:
    """The unit in which a column's effect gets its prior.

    That is the distance between its two values if it is binary, and otherwise its weighted sd.
    """
    values = np.ascontiguousarray(values)
    low = values.min()
    high = values.max()
    if ((values == low) | (values == high)).all():
        return float(high - low)
    deviations = values - weight @ values / weight.sum()
    return float(np.sqrt(weight @ deviations**2 / weight.sum()))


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

    The surface has free trends in u up to ``degree``, so columns that add up to such a trend cannot
    be estimated. Any but those main effects are refused, as are columns that are collinear with
    each other. ``row`` is each person's bin of u, and ``open_row`` the first bin of any open group.
    """
    design, first_column = formulas.design_of(text)
    x = x[:, first_column : first_column + len(design.terms)]
    check_independent(x, design.terms)
    if u is None or not degree:
        return []
    if open_row is not None:  # only the ages below the open group are known
        is_known = row < open_row
        x = x[is_known]
        u = u[is_known]
        row = row[is_known]
    # So few people or bins could fit a trend by chance, or could not show one.
    has_few_people = len(row) <= 2 * (degree + 1 + x.shape[1])
    if has_few_people or np.count_nonzero(np.bincount(row)) <= degree:
        return []

    owners = design.owners()
    interacting = {factor for factors in owners if len(factors) > 1 for factor in factors}
    may_be_absorbed = [len(factors) == 1 and factors[0] in interacting for factors in owners]
    remaining = list(range(x.shape[1]))
    absorbed: list[int] = []
    while remaining:
        remaining_x = x[:, remaining] if absorbed else x  # the first round needs no copy
        positions = columns_of_trend(remaining_x, u=u, u_bin=row, degree=degree)
        trend = [remaining[position] for position in positions]
        if not trend:
            break
        if not all(may_be_absorbed[column] for column in trend):
            raise DataError(
                f"Covariate {listing(design.terms[column] for column in trend)} is collinear with "
                f"u ({u_name}), whose effect the surface already has. Remove "
                f"{'it' if len(trend) == 1 else 'one of these'} from covariates."
            )
        remaining.remove(trend[0])
        absorbed.append(first_column + trend[0])
    return absorbed
