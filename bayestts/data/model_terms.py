"""From one cause's formula and its people to the terms of its log-hazard."""

from dataclasses import replace

import numpy as np
from scipy.linalg import eigh
from scipy.special import entr

from .._errors import DataError
from ..io.columns import listing
from ..terms.basis import FLAT, Axis
from ..terms.linear import Linear
from ..terms.random_intercepts import RandomIntercepts
from ..terms.smooth import Smooth
from ..terms.surfaces import Surface
from ..terms.term import Term
from ..terms.varying import Varying
from .binned import BinnedData
from .formula import check_independent
from .formula_terms import parse_terms
from .grid import round_step
from .model_formulas import Formulas
from .special_terms import Special, split_formula

# Along s, along u, along u when it is along both, and of a covariate.
TV_SEGMENTS, SMOOTH_SEGMENTS = {"s": 7, "u": 7, "both": 3}, 10
MAX_TERM_COEFFICIENTS = 3_000
# A covariate keeps its own scale unless another puts this many times as many segments to use.
MIN_GAIN = 1.5


def cause_terms(
    formulas: Formulas,
    text: str,
    x: np.ndarray,
    weight: np.ndarray,
    surface: Surface,
    absorbed: list[int],
) -> tuple[Term, ...]:
    """The terms in the order of ``RiskSets``, not yet centred, without the ``absorbed`` columns."""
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
    for special in sorted(specials, key=lambda special: ("s", "random", "tv").index(special.kind)):
        if special.kind == "random":
            column, levels = formulas.code_column(special.inner), formulas.levels[special.inner]
            terms.append(RandomIntercepts(special.name, (column,), len(levels)))
            continue
        inside = [{factor.text for factor in term} for term in parse_terms(special.inner)]
        columns = tuple(column for column, own in owners.items() if {*own} in inside)
        if not columns:
            raise DataError(f"{special.name} has no covariate that the surface does not have.")
        if special.kind == "s":
            terms.append(_smooth(special, columns, x, weight))
        else:
            axes = _varying_axes(special, surface)
            terms.append(
                Varying(special.name, columns, *axes, (), tuple(map(scales.__getitem__, columns)))
            )
    if (size := sum(term.size for term in terms)) > MAX_TERM_COEFFICIENTS:
        raise DataError(
            f"covariates={text!r} has {size:,} coefficients; the limit is "
            f"{MAX_TERM_COEFFICIENTS:,}. Merge levels, or use fewer segments."
        )
    return tuple(term for term in terms if term.size)


def centred(terms: tuple[Term, ...], x: np.ndarray, weight: np.ndarray) -> tuple[Term, ...]:
    """The terms as departures from these people's average, whose hazard the surface then is."""
    shares, results = weight / weight.sum(), []
    mean = shares @ x
    for term in terms:
        if isinstance(term, (Linear, Varying)):
            term = replace(term, centre=tuple(mean[list(term.columns)].tolist()))
        elif isinstance(term, Smooth):
            term = replace(term, centre=tuple((shares @ term.rows(x, shares, shares)).tolist()))
        elif isinstance(term, RandomIntercepts):
            term = replace(term, people=tuple((weight @ term.indicators(x)).round(6).tolist()))
        results.append(term)
    return tuple(results)


def _scale(values: np.ndarray, weight: np.ndarray) -> float:
    """The distance between a binary term's two values, and the sd of any other term."""
    values = np.ascontiguousarray(values)
    low, high = values.min(), values.max()
    if ((values == low) | (values == high)).all():
        return float(high - low)
    values = values - weight @ values / weight.sum()
    return float(np.sqrt(weight @ values**2 / weight.sum()))


def _smooth(
    special: Special, columns: tuple[int, ...], x: np.ndarray, weight: np.ndarray
) -> Smooth:
    values = x[:, columns[0]]
    if len(columns) > 1 or len(np.unique(values)) < 4:
        raise DataError(
            f"{special.name} needs one column of numbers with at least 4 different values. Give "
            "anything else as a plain term."
        )
    term = Smooth(special.name, columns, FLAT, (), *_even_scale(values, weight))
    first, last = term.scaled(np.array([values.min(), values.max()]))
    step = round_step((last - first) / 50)  # so that the outer knots are nobody's own value
    low, high = np.ceil(first / step - 1.001), np.floor(last / step + 1.001)
    segments = special.segments or SMOOTH_SEGMENTS
    return replace(term, axis=Axis(float(low * step), float(high * step), segments))


def _even_scale(values: np.ndarray, weight: np.ndarray) -> tuple[float, float | None]:
    """The pivot and width of the scale on which equal segments share the people most equally.

    A crowd at one value, such as 0, is left out of that: no scale can spread it.
    """
    distinct, place = np.unique(values, return_inverse=True)
    shares = np.bincount(place, weight) / weight.sum()
    middle = distinct[np.searchsorted(np.cumsum(shares), 0.5)]
    if shares.max() > 1 / 3:
        shares[shares.argmax()] = 0

    some = np.unique(np.searchsorted(np.cumsum(shares), np.linspace(0, shares.sum(), 2000)[:-1]))
    some = np.union1d(some, len(shares) - 1)  # enough values to count them by
    distinct, shares = distinct[some], np.diff(np.cumsum(shares)[some], prepend=0)

    def segments_in_use(scale: tuple[float, float | None]) -> float:
        at = Smooth("", (), FLAT, (), *scale).scaled(distinct)
        position = (at - at[0]) / (at[-1] - at[0]) * SMOOTH_SEGMENTS
        held = np.bincount(np.minimum(position + 1e-9, SMOOTH_SEGMENTS - 1).astype(int), shares)
        return float(np.exp(entr(held / held.sum()).sum()))

    scales, span = [], distinct[-1] - distinct[0]
    for width in (round_step(span / 3**k) for k in range(2, 16)):
        ends = np.floor(distinct[0] / width), np.ceil(distinct[-1] / width)
        scales += [(float(width * x), width) for x in (*ends, np.rint(middle / width))]
    used = np.array([*map(segments_in_use, scales)])
    if used.max() < MIN_GAIN * segments_in_use((0.0, None)):
        return 0.0, None
    return scales[int(np.argmax(used > used.max() / 1.05))]  # the gentlest that does as well


def _varying_axes(special: Special, surface: Surface) -> tuple[Axis, Axis]:
    if special.along != "s" and surface.u == FLAT:
        raise DataError(f"{special.name} needs two time scales: give u= or t= to prepare.")
    u = Axis(surface.u.low, surface.u.high, special.segments or TV_SEGMENTS[special.along])
    s = Axis(surface.s.low, surface.s.high, special.segments or TV_SEGMENTS["s"])
    return FLAT if special.along == "s" else u, FLAT if special.along == "u" else s


def absorbed_columns(
    formulas: Formulas,
    text: str,
    x: np.ndarray,
    u: np.ndarray | None,
    row: np.ndarray,
    table: BinnedData,
    degree: int,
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
    if table.grid.open:  # only the ages below the open group are known
        closed = row < table.grid.open[0]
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
                f"({table.names['u']}), whose effect the surface already has. Remove "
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
