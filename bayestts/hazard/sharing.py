"""The model that ``save(data=False)`` writes: coefficients, labels, and coarsely rounded summaries.

It must predict nearly as the fit does, yet hold no value that is one person's own. So every part is
built anew from a list of what is known to be safe, and never copied and cleaned. A new field, array
or diagnostic is thus left out until it is listed, and a new kind of term is refused.
"""

from itertools import compress

import numpy as np

from .._errors import DataError, DataWarning, warn
from ..data.background import Background
from ..data.binned import BinnedData
from ..data.bins.grid import Grid, TimeBins, UnequalBins
from ..data.bins.growing import growing_bins
from ..data.bins.spacing import Step
from ..data.incomplete import Incomplete
from ..formulas.model_formulas import Formulas
from ..inference.estimate import Estimate
from ..inference.joint import Solution
from ..inference.time_scale import MAX_FLAT_BINS
from ..io.columns import listing
from ..records.groups import Groups
from ..records.rounding import Rounding
from ..results import tables
from ..results.diagnostics import shared_diagnostics
from ..results.fitted import Fitted
from ..terms.log_hazard import LogHazard
from ..terms.term import Recoding

# A level of a random term needs this many people, and a smaller group brings a warning.
MIN_PEOPLE = 10
# Numbers of people are sums of weights, so they are compared with this much to spare.
COUNT_TOLERANCE = 1e-6
# The map of where the data are has up to this many blocks along u,
U_BLOCKS = 10
# and this many along s.
S_BLOCKS = 20
# A block shows on that map only with this many people at risk, in it and its neighbours along u.
MIN_AT_RISK = 5

# The entries of ``BinnedData.roles`` that are kept. They say how to read a frame of people.
_SAFE_ROLES = (
    "columns",
    "censored",
    "causes",
    "unknown",
    "own_bins",
    "ages",
    "sampled",
    "completed_covariate",
)


def without_data(fitted: Fitted) -> Fitted:
    """The fit as a model to share. One that has no data already is returned as it is."""
    table = fitted.table
    if not table.has_counts:
        if not table.roles.get("coarse"):
            warn(
                "This model was shared by an earlier release, and may hold single people's values "
                "and the effects of small clusters. Save the original fit with data=False again.",
                DataWarning,
            )
        return fitted

    s_bins = table.grid.s
    if _edges_reveal_follow_up(table):
        s_bins = growing_bins(s_bins.low, s_bins.high, Step())
    formulas, recoding = _shared_formulas(fitted)
    at_risk = table.exposure / table.grid.s.widths  # the mean numbers (group, u, s)
    if table.weighting is not None and table.weighting.unit is not None:
        at_risk = at_risk / table.weighting.sums.heaviest  # the fewest people that this could be
    _warn_of_small_groups(table, at_risk)
    solutions = []
    for group, solution in enumerate(fitted.solutions):
        estimates = [_shared_estimate(each, recoding, table) for each in solution.estimates]
        supported = _coarse_map(table.grid, at_risk[group], fitted.supported[group], s_bins)
        solutions.append(Solution(estimates, supported=supported))
    return Fitted(
        method=fitted.method,
        smoothing=fitted.smoothing,
        seed=0,  # with the true seed, the draws would give back the exact information matrix
        table=_table_without_counts(table, s_bins),
        priors=fitted.priors,
        formulas=formulas,
        covariate_support=fitted.covariate_support.shared(s_bins.high),
        ungroup=fitted.ungroup,
        solutions=solutions,
    )


def _edges_reveal_follow_up(table: BinnedData) -> bool:
    """Whether the edges of s are the default ones, which give away the longest follow-up.

    They are fractions of it, and the last but one is that time itself.
    """
    return isinstance(table.grid.s, UnequalBins) and not table.roles.get("own_bins")


def _shared_formulas(fitted: Fitted) -> tuple[Formulas, Recoding]:
    """The formulas with rounded transforms and no small random levels, and how that changes the
    columns of the design matrix.
    """
    if not fitted.formulas:
        return fitted.formulas, Recoding(np.zeros(0), np.eye(0), {})
    kept_levels = {name: _large_levels(fitted, name) for name in fitted.formulas.levels}
    formulas, offset, matrix = fitted.formulas.coarse(kept_levels)
    by_column = {formulas.code_column(name): levels for name, levels in kept_levels.items()}
    return formulas, Recoding(offset, matrix, by_column)


def _large_levels(fitted: Fitted, name: str) -> np.ndarray:
    """The positions of the levels of a random term whose effect nowhere rests on only a few people.

    A level that a group does not have at all tells nothing about anyone there.
    """
    column = fitted.formulas.code_column(name)
    sizes_by_unit = []
    for _, _, estimate in tables.units(fitted):
        for term, positions, _ in estimate.log_hazard.random_effects:
            if term.columns != (column,):
                continue
            if term.people:
                sizes_by_unit.append(np.array(term.people))
            else:
                sizes_by_unit.append(_fewest_people(estimate)[positions])
    sizes = np.array(sizes_by_unit)
    is_small = np.any((sizes > 0) & (sizes < MIN_PEOPLE - COUNT_TOLERANCE), axis=0)
    if is_small.any():
        warn(
            f"{is_small.sum():,} of the {len(is_small):,} levels of {name!r} have fewer than "
            f"{MIN_PEOPLE} people, so their labels and effects were left out. They predict as new "
            "levels.",
            DataWarning,
        )
    return np.flatnonzero(~is_small)


def _fewest_people(estimate: Estimate) -> np.ndarray:
    """By parameter, a lower bound on a random level's people: its events, or else 1.

    It serves for a file of format 2, which did not count the people.
    """
    assert estimate.sums is not None
    events = estimate.sums.x_of_events.sum(axis=0)
    return np.pad(np.maximum(events, 1), (estimate.log_hazard.surface.size, 0))


def _warn_of_small_groups(table: BinnedData, at_risk: np.ndarray) -> None:
    """Warn of groups that never have ``MIN_PEOPLE`` at risk.

    ``at_risk`` (group, u, s) are means over bins, so anything above nine shows that there were ten.
    """
    groups = table.groups
    most_at_risk = at_risk.sum(axis=1).max(axis=1)
    if table.has_design and table.on_round_times is not None:  # which has no sampling weights
        most_at_risk = np.maximum(most_at_risk, table.on_round_times.max(axis=1) - 0.5)
    small = list(compress(groups.labels, most_at_risk < MIN_PEOPLE - 1 + COUNT_TOLERANCE))
    if small:
        where = f" in the groups {listing(small)}" if groups.columns else ""
        warn(
            f"There are never {MIN_PEOPLE} people at risk{where}, so the coefficients describe "
            "single people. Merge small groups before you share this model.",
            DataWarning,
        )


def _coarse_map(
    grid: Grid, at_risk: np.ndarray, supported: np.ndarray, s_bins: TimeBins
) -> np.ndarray:
    """One group's map (fine u, ``s_bins``) of where the data are, in blocks that show nobody.

    A block is marked if most of it is ``supported`` (fine u, s), and if the mean number ``at_risk``
    (observed u, s) is high enough in it and its two neighbours along u together.
    """
    # Those in an open group are divided equally among its fine rows.
    at_risk = (grid.grouping / grid.grouping.sum(axis=1, keepdims=True)).T @ at_risk

    row_count = len(supported)
    block_of_row = np.arange(row_count) * min(U_BLOCKS, row_count) // row_count
    blocks_apart = np.abs(np.subtract.outer(np.unique(block_of_row), block_of_row))
    in_block = blocks_apart == 0  # (block of u, fine u)
    in_or_beside_block = blocks_apart <= 1

    # Differencing min(edge, cut) both ways gives the length by which each bin overlaps each block.
    cuts = np.linspace(grid.s.low, grid.s.high, S_BLOCKS + 1)
    overlaps = np.diff(np.diff(np.minimum.outer(grid.s.edges, cuts), axis=0), axis=1)
    mean_over_block = overlaps / np.diff(cuts)  # (s, block of s)

    has_enough_people = in_or_beside_block @ at_risk @ mean_over_block >= MIN_AT_RISK
    is_mostly_supported = in_block @ (supported - 0.5) @ mean_over_block > 0
    is_marked = has_enough_people & is_mostly_supported
    block_of_bin = np.searchsorted(cuts[1:-1], s_bins.midpoints)
    return is_marked[block_of_row][:, block_of_bin].astype(np.int8)


def _table_without_counts(table: BinnedData, s_bins: TimeBins) -> BinnedData:
    """The labels, the bins and any life table, with NaN for every count."""
    grid = Grid(
        u=table.grid.u,
        s=s_bins,
        open=table.grid.open,
        u_offset=table.grid.u_offset,
        u_shift=table.grid.u_shift,
    )
    group_count = len(table.groups)
    background = None
    if table.background is not None:
        no_deaths = np.empty((group_count, 0))
        background = Background(
            matching=table.background.matching,
            column=table.background.column,
            expected=no_deaths,
            fine_expected=no_deaths,
        )
    roles = {name: table.roles[name] for name in _SAFE_ROLES if name in table.roles}
    roles["coarse"] = True  # which tells it from a model that an earlier release shared
    rounding = table.rounding
    return BinnedData(
        grid=grid,
        causes=table.causes,
        groups=Groups(table.groups.columns, table.groups.keys),
        names=table.names,
        events=np.full((group_count, len(table.causes), *grid.shape), np.nan),
        exposure=np.full((group_count, *grid.shape), np.nan),
        censored=table.censored,
        background=background,
        roles=roles,
        incomplete=None if table.incomplete is None else Incomplete(table.incomplete.blind),
        rounding=Rounding(reading=rounding.reading, step=rounding.step, phase=rounding.phase),
    )


def _shared_estimate(estimate: Estimate, recoding: Recoding, table: BinnedData) -> Estimate:
    """The same log-hazard in terms that hold nobody's values, without the sums over people.

    The new parameters are a linear map of the old, ``old @ conversion``. So are their draws, and a
    covariance V becomes ``conversion' V conversion``.
    """
    old_model = estimate.log_hazard
    flat_edges = _shared_flat_edges(old_model, table)
    model, conversion = old_model.on_scale(old_model.surface.s.shift, flat_edges).shared(recoding)

    def converted(parameters: np.ndarray) -> np.ndarray:
        rows = parameters.reshape(-1, old_model.size) @ conversion
        return np.ascontiguousarray(rows).reshape(*parameters.shape[:-1], model.size)

    centre = converted(estimate.centre)
    covariance = estimate.covariance
    if covariance is not None:
        covariance = converted(converted(covariance).T)
    quantiles = estimate.beta_quantiles
    if quantiles is not None:
        # Quantiles cannot be mixed, so each effect's are scaled, and then moved with its centre.
        beta = old_model.beta
        factors = conversion[beta, beta].diagonal()
        shifts = centre[beta] - factors * estimate.centre[beta]
        quantiles = quantiles * factors[:, None] + shifts[:, None]
    return Estimate(
        model,
        centre=centre,
        draws=converted(estimate.draws),
        log_rho=estimate.log_rho,
        log_rho_draws=estimate.log_rho_draws,
        ed=round(float(estimate.ed), 1),
        covariance=covariance,
        diagnostics=shared_diagnostics(estimate.diagnostics),
        term_ed=None if estimate.term_ed is None else estimate.term_ed.round(1),
        beta_quantiles=quantiles,
        extra_draws=None if estimate.extra_draws is None else converted(estimate.extra_draws),
        extra_log_rho=estimate.extra_log_rho,
    )


def _shared_flat_edges(model: LogHazard, table: BinnedData) -> tuple[float, ...]:
    """The edges of the first bins of s, within which the hazard is held constant, made safe.

    They stay exact only where they are the user's own, or the steps in which times were recorded.
    """
    edges = model.surface.s.flat
    if not _edges_reveal_follow_up(table):
        return edges
    if any(term.breaks for term in model.terms):
        raise DataError(
            "What extend= added changes at the default edges of the bins of s, one of which is the "
            "longest follow-up. Give a round s_range, and sample again."
        )
    if len(edges) > MAX_FLAT_BINS + 2:  # the hazard swung, so all bins are flat, to the last exit
        return tuple(dict.fromkeys(_to_digits(edge, 2) for edge in edges))
    if not edges or table.rounding.step:
        return edges
    # Round the first bin's end, and keep the other edges as nearly the same multiples of it.
    first_end = edges[1]
    rounded_end = _to_digits(first_end, 3)
    return tuple(_to_digits(rounded_end * round(edge / first_end, 2), 6) for edge in edges)


def _to_digits(value: float, digits: int) -> float:
    """The value rounded to so many significant digits."""
    return float(f"{value:.{digits}g}")
