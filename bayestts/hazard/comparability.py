"""Which criteria of ``bt.compare`` mean the same thing in several fits, and if not, why.

AIC, BIC and LOO by bin are sums over the cells of a likelihood, so they need the same counts in the
same cells. The fitted incidences need only be of the same causes, at some common points.
"""

from collections.abc import Callable, Hashable

import numpy as np

from ..assessment.seen import event_weight
from ..data.bins.grid import TimeBins
from ..io.columns import Label
from ..results.fitted import Fitted
from ..results.predictive import spaced

# The fewest draws with which LOO is computed.
MIN_LOO_DRAWS = 100
# The most points along each axis at which two fits' incidences are compared.
CIF_POINTS = 50

# Fits by the names that the user gave them.
Fits = dict[Hashable, Fitted]


def obstacle(criterion: str, fits: Fits, by_person: bool) -> str | None:
    """Why a criterion is not comparable between all the fits, or None if it is.

    ``by_person`` says that LOO is over people. Their records are checked when they are read.
    """
    if criterion == "cif":
        return _first_difference(fits, _different_incidences)
    for name, fitted in fits.items():
        if not fitted.table.has_counts:
            return f"{name!r} was saved without its data (data=False). Use the original fit."
        if criterion == "loo" and not by_person and fitted.table.incomplete is not None:
            return f"{name!r} has events in intervals or of unknown cause. Give records=."
        if criterion == "loo" and not by_person and fitted.table.has_design:
            return f"{name!r} has sampling weights or clusters, which bins ignore. Give records=."
    if criterion == "loo":
        return _obstacle_to_loo(fits, by_person)
    return _obstacle_to_deviances(fits)


def _obstacle_to_loo(fits: Fits, by_person: bool) -> str | None:
    if not by_person:
        difference = _first_difference(fits, _different_counts)
        if difference:
            return f"{difference} Give records= to leave out people."
    for name, fitted in fits.items():
        if fitted.total_draws < MIN_LOO_DRAWS:
            return f"{name!r} has fewer than {MIN_LOO_DRAWS} draws. Fit it again with more."
    return None


def _obstacle_to_deviances(fits: Fits) -> str | None:
    """The obstacle to AIC and BIC, which both start from the deviance."""
    difference = _first_difference(fits, _different_counts)
    difference = difference or _first_difference(fits, _different_weight_scales)
    if difference:
        return difference
    causes_by_fit = {name: _causes_with_deviance_by_person(fitted) for name, fitted in fits.items()}
    if len(set(causes_by_fit.values())) == 1:
        return None
    with_most = max(causes_by_fit, key=lambda name: len(causes_by_fit[name]))
    return (
        f"{with_most!r} has covariates, so its deviance is over person-by-bin cells, while "
        "that of a fit without them is over bins. Use LOO."
    )


def _causes_with_deviance_by_person(fitted: Fitted) -> frozenset[Label]:
    """The causes whose covariates make their deviance one over people, and not over bins.

    With incomplete events it is over people in any case, so that covariates make no difference.
    """
    if fitted.table.incomplete is not None:
        return frozenset()
    formulas = zip(fitted.table.causes, fitted.formulas.texts, strict=False)
    return frozenset(cause for cause, formula in formulas if formula)


def _first_difference(fits: Fits, differ: Callable[[Fitted, Fitted], str | None]) -> str | None:
    """A sentence on the first fit that ``differ`` tells apart from the first of all, if any.

    Like the functions below, ``differ`` gives the rest of a sentence that starts "a and b".
    """
    first_name, *other_names = fits
    for name in other_names:
        difference = differ(fits[first_name], fits[name])
        if difference:
            return f"{first_name!r} and {name!r} {difference}."
    return None


def _different_labels(a: Fitted, b: Fitted) -> str | None:
    """How two fits differ in what their hazards are of, which rules out every criterion."""
    if set(a.table.causes) != set(b.table.causes):
        return "have different causes"
    if a.table.groups.keys != b.table.groups.keys:
        return "have different groups"
    if (a.table.grid.u is None) != (b.table.grid.u is None):
        return "have different numbers of time scales"
    if (a.table.background is None) != (b.table.background is None):
        return "are one of the excess hazard and one of the whole hazard"
    return None


def _different_weight_scales(a: Fitted, b: Fitted) -> str | None:
    """Whether two fits to the same counts have their deviances in different units."""
    scales = [
        np.sort([event_weight(each) for solution in fit.solutions for each in solution.estimates])
        for fit in (a, b)
    ]
    if np.allclose(scales[0], scales[1]):
        return None
    return "scale their sampling weights differently, as only one pools its groups. Use LOO"


def _different_counts(a: Fitted, b: Fitted) -> str | None:
    """How two fits differ in the counts that they were fitted to."""
    difference = _different_labels(a, b)
    if difference:
        return difference
    if (a.ungroup == "two_step") != (b.ungroup == "two_step"):
        return 'are fitted to different counts, as ungroup="two_step" makes its own'
    midpoints_of_b = b.table.grid.coords()
    for axis, midpoints in a.table.grid.coords().items():
        if not _equal_to_rounding(midpoints, midpoints_of_b[axis]):
            return "have different bins"
    has_same_data = (
        (a.table.incomplete is None) == (b.table.incomplete is None)
        and a.table.has_design == b.table.has_design
        and _equal_to_rounding(a.table.events, b.table.events[:, cause_order(a, b)])
        and _equal_to_rounding(a.table.exposure, b.table.exposure)
    )
    return None if has_same_data else "are fitted to different data"


def _different_incidences(a: Fitted, b: Fitted) -> str | None:
    """How two fits differ in what their incidences at the covariates' baseline mean."""
    difference = _different_labels(a, b)
    if difference:
        return difference
    if a.table.names["s"] != b.table.names["s"] or a.table.grid.s.low != b.table.grid.s.low:
        return "differ in the column or the start of s"
    if set(a.formulas.terms) != set(b.formulas.terms):
        return "have different covariates, and so different baselines. Use standardize"
    u, s = common_points(a, b)
    if len(s) == 0 or (u is not None and len(u) == 0):
        return "have no range in common"
    return None


def _equal_to_rounding(a: np.ndarray, b: np.ndarray) -> bool:
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-9, atol=1e-12 * np.abs(a).max())


def cause_order(a: Fitted, b: Fitted) -> list[int]:
    """The positions that put the causes of ``b`` in the order of those of ``a``."""
    return [b.table.causes.index(cause) for cause in a.table.causes]


def common_points(a: Fitted, b: Fitted) -> tuple[np.ndarray | None, np.ndarray]:
    """Along any u and along s, up to ``CIF_POINTS`` of the midpoints of ``a`` that ``b`` covers."""

    def covered(midpoints: np.ndarray, bins: TimeBins) -> np.ndarray:
        inside = midpoints[(midpoints >= bins.low) & (midpoints <= bins.high)]
        return inside[spaced(len(inside), CIF_POINTS)]

    s = covered(a.table.grid.s.midpoints, b.table.grid.s)
    if b.table.grid.u is None:
        return None, s
    return covered(a.table.grid.fine_u, b.table.grid.u), s
