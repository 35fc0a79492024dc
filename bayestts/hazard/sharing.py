"""A model to share: the coefficients, the labels, and coarsely rounded summaries.

Every part is built anew from a list of what is known to be safe, and never copied and cleaned. So a
new field, array or diagnostic is left out until it is listed, and a new kind of term is refused.
"""

from itertools import compress

import numpy as np

from .._errors import DataError, DataWarning, warn
from ..data.background import Background
from ..data.binned import BinnedData
from ..data.bins.choice import growing_bins
from ..data.bins.grid import Grid, TimeBins, UnequalBins
from ..data.bins.spacing import Step
from ..data.incomplete import Incomplete
from ..inference.causes import Solution
from ..inference.estimate import Estimate
from ..inference.time_scale import MAX_FLAT_BINS
from ..io.columns import listing
from ..records.groups import Groups
from ..records.rounding import Rounding
from ..results.diagnostics import shared_diagnostics
from ..results.fitted import Fitted
from ..terms.term import Recoding

# A level of a random term needs this many people.
MIN_PEOPLE = 10
# The map of support has this many blocks along u and s, which need this many people at risk.
BLOCKS, MIN_AT_RISK = (10, 20), 5

_ROLES = ("columns", "censored", "causes", "unknown", "own_bins", "ages", "completed_covariate")


def without_data(fitted: Fitted) -> Fitted:
    table = fitted.table
    if not table.has_counts:
        if not table.roles.get("coarse"):
            warn(
                "This model was shared by an earlier release, and may hold single people's values "
                "and the effects of small clusters. Save the original fit with data=False again.",
                DataWarning,
            )
        return fitted
    # Default edges are fractions of the longest follow-up, and the last but one is that itself.
    derived = isinstance(table.grid.s, UnequalBins) and not table.roles.get("own_bins")
    bins = growing_bins(table.grid.s.low, table.grid.s.high, Step()) if derived else table.grid.s
    formulas, recoding = fitted.formulas, Recoding(np.zeros(0), np.eye(0), {})
    if fitted.formulas:
        levels = {name: _large_levels(fitted, name) for name in fitted.formulas.levels}
        formulas, offset, matrix = fitted.formulas.coarse(levels)
        recoding = Recoding(offset, matrix, {formulas.code_column(k): x for k, x in levels.items()})
    at_risk = table.exposure / table.grid.s.widths
    _warn_of_small_groups(table.groups, at_risk)
    solutions = [
        Solution(
            [_estimate(x, recoding, table if derived else None) for x in solution.estimates],
            supported=_coarse_map(table.grid, people, near, bins),
        )
        for solution, people, near in zip(fitted.solutions, at_risk, fitted.supported, strict=True)
    ]
    # With the seed, the draws would give back the exact information matrix.
    how = fitted.method, fitted.smoothing, 0
    covariate_support, labels = fitted.covariate_support.shared(bins.high), _labels_of(table, bins)
    return Fitted(
        *how, labels, fitted.priors, formulas, covariate_support, fitted.ungroup, solutions
    )


def _large_levels(fitted: Fitted, name: str) -> np.ndarray:
    """The positions of the levels whose effect nowhere rests on only a few people."""
    column, sizes = fitted.formulas.code_column(name), []
    for estimate in (x for solution in fitted.solutions for x in solution.estimates):
        for term, place, _ in estimate.log_hazard.random_effects:
            if term.columns == (column,):
                sizes.append(term.people or _fewest_people(estimate)[place])
    few = (np.array(sizes) > 0) & (np.array(sizes) < MIN_PEOPLE - 1e-6)
    if (small := np.asarray(few.any(axis=0))).any():
        warn(
            f"{small.sum():,} of the {len(small):,} levels of {name!r} have fewer than "
            f"{MIN_PEOPLE} people, so their labels and effects were left out. They predict as new "
            "levels.",
            DataWarning,
        )
    return np.flatnonzero(~small)


def _fewest_people(estimate: Estimate) -> np.ndarray:
    """By parameter. A file of format 2 does not count a level's people, but only its events."""
    assert estimate.sums is not None
    events = estimate.sums.x_of_events.sum(axis=0)
    return np.pad(np.maximum(events, 1), (estimate.log_hazard.surface.size, 0))


def _warn_of_small_groups(groups: Groups, at_risk: np.ndarray) -> None:
    """``at_risk`` are means over bins, so anything above nine shows that there were ten."""
    few = at_risk.sum(axis=1).max(axis=1) < MIN_PEOPLE - 1 + 1e-6
    if small := list(compress(groups.labels, few)):
        where = f" in the groups {listing(small)}" if groups.columns else ""
        warn(
            f"There are never {MIN_PEOPLE} people at risk{where}, so the coefficients describe "
            "single people. Merge small groups before you share this model.",
            DataWarning,
        )


def _coarse_map(grid: Grid, at_risk: np.ndarray, near: np.ndarray, bins: TimeBins) -> np.ndarray:
    """Which of the ``bins`` (u, s) lie in a block that is mostly ``near`` the data, and that has
    with its two neighbours along u enough people at risk, on average.
    """
    at_risk = (grid.grouping / grid.grouping.sum(axis=1, keepdims=True)).T @ at_risk
    band = np.arange(len(near)) * min(BLOCKS[0], len(near)) // len(near)
    along_u = np.equal.outer(np.unique(band), band)
    cuts = np.linspace(grid.s.low, grid.s.high, BLOCKS[1] + 1)
    along_s = np.diff(np.diff(np.minimum.outer(grid.s.edges, cuts), axis=0)) / np.diff(cuts)
    around = np.abs(np.subtract.outer(np.unique(band), band)) <= 1
    enough = (around @ at_risk @ along_s >= MIN_AT_RISK) & (along_u @ (near - 0.5) @ along_s > 0)
    return enough[band][:, np.searchsorted(cuts[1:-1], bins.midpoints)].astype(np.int8)


def _labels_of(table: BinnedData, bins: TimeBins) -> BinnedData:
    grid, background = Grid(table.grid.u, bins, table.grid.open, table.grid.u_offset), None
    events = np.full((*table.events.shape[:2], *grid.shape), np.nan)
    if table.background is not None:
        nothing = np.empty((len(events), 0))
        background = Background(
            table.background.matching, table.background.column, nothing, nothing
        )
    return BinnedData(
        grid,
        table.causes,
        Groups(table.groups.columns, table.groups.keys),
        table.names,
        events,
        events[:, 0],
        censored=table.censored,
        background=background,
        roles={name: table.roles[name] for name in _ROLES if name in table.roles}
        | {"coarse": True},
        incomplete=table.incomplete and Incomplete(table.incomplete.blind),
        rounding=Rounding(table.rounding.reading, table.rounding.step, table.rounding.phase),
    )


def _estimate(estimate: Estimate, recoding: Recoding, derived: BinnedData | None) -> Estimate:
    """``derived`` is the table, if its bins of s follow from the longest follow-up."""
    old = estimate.log_hazard
    model, change = old.on_scale(old.surface.s.shift, _flat_edges(estimate, derived)).shared(
        recoding
    )

    def converted(parameters: np.ndarray) -> np.ndarray:
        rows = parameters.reshape(-1, old.size) @ change
        return np.ascontiguousarray(rows).reshape(*parameters.shape[:-1], model.size)

    centre, covariance = converted(estimate.centre), estimate.covariance
    own, quantiles = old.beta, estimate.beta_quantiles
    if quantiles is not None:
        factors = change[own, own].diagonal()
        shifts = centre[own] - factors * estimate.centre[own]
        quantiles = quantiles * factors[:, None] + shifts[:, None]
    return Estimate(
        model,
        centre,
        converted(estimate.draws),
        estimate.log_rho,
        estimate.log_rho_draws,
        ed=round(float(estimate.ed), 1),
        covariance=None if covariance is None else converted(converted(covariance).T),
        diagnostics=shared_diagnostics(estimate.diagnostics),
        term_ed=None if estimate.term_ed is None else estimate.term_ed.round(1),
        beta_quantiles=quantiles,
        extra_draws=None if estimate.extra_draws is None else converted(estimate.extra_draws),
        extra_log_rho=estimate.extra_log_rho,
    )


def _flat_edges(estimate: Estimate, derived: BinnedData | None) -> tuple[float, ...]:
    """The edges of the bins within which the hazard is constant, which are exact only where they
    are the user's own or the steps in which times were recorded.
    """
    model = estimate.log_hazard
    flat = model.surface.s.flat
    if derived is None:
        return flat
    if any(term.breaks for term in model.terms):
        raise DataError(
            "What extend= added changes at the default edges of the bins of s, one of which is the "
            "longest follow-up. Give a round s_range, and sample again."
        )
    if len(flat) > MAX_FLAT_BINS + 2:  # a fit that swung: these reach the last exit
        return tuple(dict.fromkeys(float(f"{x:.2g}") for x in flat))
    if not flat or derived.rounding.step:
        return flat
    first = float(f"{flat[1]:.3g}")
    return tuple(float(f"{first * round(x / flat[1], 2):.6g}") for x in flat)
