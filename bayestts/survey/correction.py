"""From fits that took their rows as independent to fits that allow for how those were sampled."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import chdtri, ndtr, stdtrit

from .._numbers import places_of
from ..data.binned import BinnedData
from ..data.covariates import CodedPeople, GroupRows, rows_without_covariates, time_differences
from ..data.lexis import LexisData
from ..data.selection import require_records
from ..inference.algebra.newton import Mode, cost_of_dimension
from ..inference.algebra.threads import one_thread
from ..inference.draws.laplace import ridge_offsets
from ..inference.draws.posterior import NORMAL_SCORES
from ..inference.estimate import Estimate, in_solver_units, in_user_units
from ..inference.problem import Problem
from ..inference.tied.smoother import information_along
from ..records.groups import Groups
from ..records.sampling import MIN_DEGREES_OF_FREEDOM, SampleDesign
from ..results.fitted import Fitted
from .checks import with_robust_checks
from .sandwich import Directions, Sandwich, Unit
from .scores import RowHazards, RowScores

# A draw is moved as if it lay at most this many sds out. A posterior with a long tail, such as that
# of a vanishing hazard, would otherwise throw every parameter that it is correlated with.
FARTHEST = 4.0
# The seed of the order in which the draws get Student's factors.
STUDENT_SEED = 0


@dataclass(frozen=True)
class Sample:
    """A hazard model's ``design``, and by group its ``problems`` and the ``rows`` behind them."""

    design: SampleDesign
    problems: Sequence[Problem]
    rows: Sequence[GroupRows]

    @classmethod
    def of(
        cls, data: LexisData, problems: Sequence[Problem], people: CodedPeople | None
    ) -> Self | None:
        """That of a model's ``data`` and any ``people`` with covariates; None without a design."""
        table = data._table
        if not table.has_design:
            return None
        source = require_records(data._source, "Allowing for sampling weights or clusters")
        design = source.columns.design
        assert design is not None
        rows = rows_without_covariates(table, source) if people is None else people.rows
        return cls(design, problems, rows)

    def require_enough_clusters(self, groups: Groups, pooled: bool) -> None:
        """Refuse a fit that rests on too few clusters, once the rows that it omits are gone."""
        by_group = [self.design.cluster[of_group.placed.position] for of_group in self.rows]
        if pooled or not groups.columns:
            self.design.require_enough(np.unique(np.concatenate(by_group)), " that are at risk")
            return
        for label, clusters in zip(groups.labels, by_group, strict=True):
            self.design.require_enough(np.unique(clusters), f" in the group {label!r}")


class _Pool(NamedTuple):
    """Some ``groups`` that were fitted together, in the ``model`` at that position.

    It has one of the ``units`` for each cause. If they are tied to each other, or to those of
    other pools, ``tied_mode`` is the joint mode.
    """

    model: int
    groups: list[int]
    units: list[Unit]
    tied_mode: Mode | None


def allowing_for_design(samples: Sequence[Sample], fits: Sequence[Fitted]) -> list[Fitted]:
    """Correct the ``fits`` of one or several models, whose ``samples`` have the same clusters."""
    design = samples[0].design
    estimates = [[list(each.estimates) for each in fitted.solutions] for fitted in fits]
    with one_thread():
        pools = [pool for model in range(len(fits)) for pool in _pools(model, samples, fits)]
        for dependent in _dependent_sets(design, pools):
            for pool, cause, by_group in _corrected(dependent, design, samples, fits):
                for group, estimate in zip(pool.groups, by_group, strict=True):
                    estimates[pool.model][group][cause] = estimate
    corrected = []
    for fitted, by_group_and_cause in zip(fits, estimates, strict=True):
        solutions = [
            replace(solution, estimates=by_cause, modes=(), tied_mode=None)
            for solution, by_cause in zip(fitted.solutions, by_group_and_cause, strict=True)
        ]
        corrected.append(replace(fitted, solutions=solutions))
    return corrected


def _pools(model: int, samples: Sequence[Sample], fits: Sequence[Fitted]) -> Iterator[_Pool]:
    """The pools of one model, with the scores of their rows."""
    sample = samples[model]
    fitted = fits[model]
    all_groups = list(range(len(fitted.solutions)))
    for groups in [all_groups] if fitted.pooled else [[group] for group in all_groups]:
        modes = fitted.solutions[groups[0]].modes
        scores: list[list[RowScores]] = [[] for _ in modes]
        for index, group in enumerate(groups):
            rows = sample.rows[group]
            hazards = [RowHazards(mode.state.groups[index], rows.pattern) for mode in modes]
            count = len(rows.pattern)
            differences = time_differences(fitted.table, rows.placed, np.arange(count), count)
            problem = sample.problems[group]
            for cause, of_cause in enumerate(scores):
                of_cause.append(RowScores(problem, rows, differences, hazards, cause))
        positions = np.concatenate([sample.rows[group].placed.position for group in groups])
        of_rows = sample.design.cluster[positions]
        is_present = np.bincount(of_rows) > 0
        clusters = np.flatnonzero(is_present)
        cluster_of_row = (np.cumsum(is_present) - 1)[of_rows]
        units = [
            Unit(mode, of_cause, clusters, cluster_of_row)
            for mode, of_cause in zip(modes, scores, strict=True)
        ]
        yield _Pool(model, groups, units, fitted.solutions[groups[0]].tied_mode)


def _dependent_sets(design: SampleDesign, pools: list[_Pool]) -> list[list[_Pool]]:
    """All the pools as one set if any share a cluster or a stratum, or else each by itself.

    A stratum has a fixed number of clusters, so the more that one pool has, the fewer has another.
    """
    sampled = [pool.units[0].clusters for pool in pools]
    if design.strata_column is not None:
        sampled = [np.unique(design.stratum[clusters]) for clusters in sampled]
    is_shared = np.bincount(np.concatenate(sampled)).max() > 1
    return [pools] if is_shared else [[pool] for pool in pools]


def _corrected(
    pools: list[_Pool], design: SampleDesign, samples: Sequence[Sample], fits: Sequence[Fitted]
) -> Iterator[tuple[_Pool, int, list[Estimate]]]:
    """For each of some dependent pools and each cause, the groups' corrected estimates."""
    directions = [Directions(unit, design) for pool in pools for unit in pool.units]
    tied_modes = [pool.tied_mode for pool in pools for _ in pool.units]
    sandwich = Sandwich(design, directions, _precision(directions, tied_modes))

    keys = [(pool, cause) for pool in pools for cause in range(len(pool.units))]
    estimates = [
        [fits[pool.model].estimate(group, cause) for group in pool.groups] for pool, cause in keys
    ]
    freedoms = [
        max(design.degrees_of_freedom(each.unit.clusters), MIN_DEGREES_OF_FREEDOM)
        for each in directions
    ]
    draws = _moved(sandwich, directions, estimates, freedoms, extra=False)
    extra_draws = [of_unit[:0] for of_unit in draws]
    if any(by_group[0].extra_draws is not None for by_group in estimates):
        extra_draws = _moved(sandwich, directions, estimates, freedoms, extra=True)

    for index, (pool, cause) in enumerate(keys):
        unit = directions[index].unit
        sample = samples[pool.model]
        spread = _Spread(directions[index], sandwich, sandwich.places[index], freedoms[index])
        by_group = _with_draws(estimates[index], unit.mode, draws[index], extra_draws[index])
        table = fits[pool.model].table
        scale = sample.problems[pool.groups[0]].causes[cause].weight_scale
        report = spread.report(table, scale, pool.groups, cause)
        by_group = [spread.described(estimate, scale, report) for estimate in by_group]
        rows_of_u = [sample.rows[group].placed.row for group in pool.groups]
        yield pool, cause, with_robust_checks(design, unit, rows_of_u, by_group, draws[index])


def _precision(directions: list[Directions], tied_modes: list[Mode | None]) -> np.ndarray:
    """H in the coordinates of all the units' ``directions``.

    It is the identity, but among the units that have the same one of the ``tied_modes``.
    """
    places = places_of(map(len, directions))
    precision = np.eye(places[-1].stop)
    for mode in set(filter(None, tied_modes)):
        members = [unit for unit, its_mode in enumerate(tied_modes) if its_mode is mode]
        positions = np.r_[*(places[unit] for unit in members)]
        changes = [directions[unit].changes for unit in members]
        precision[np.ix_(positions, positions)] = information_along(mode, changes)
    return precision


def _moved(
    sandwich: Sandwich,
    directions: list[Directions],
    estimates: list[list[Estimate]],
    freedoms: list[int],
    extra: bool,
) -> list[np.ndarray]:
    """Each unit's draws (draw, parameter) after the map, in the solver's units.

    With ``extra`` they are its extra draws, or for a unit without any, its others again. The map is
    linear, so it acts on the draws as they were before any ridge bent them.
    """
    draws = []
    offsets = []
    positions = []
    for each, by_group in zip(directions, estimates, strict=True):
        mode = each.unit.mode
        stacked = [np.vstack([one.centre, _draws_of(one, extra)]) for one in by_group]
        centre_and_draws = in_solver_units(mode.likelihood, stacked)
        bends = ridge_offsets(mode, centre_and_draws)
        z = (centre_and_draws - bends) @ each.measures.T
        draws.append(centre_and_draws[1:])
        offsets.append(bends[1:])
        positions.append(np.clip(z[1:] - z[0], -FARTHEST, FARTHEST))
    count = max(map(len, draws))
    z = np.hstack([np.resize(each, (count, each.shape[1])) for each in positions])
    mapped = z @ sandwich.map

    moved = []
    for index, (each, place) in enumerate(zip(directions, sandwich.places, strict=True)):
        moves = mapped[:, place] * _student_factors(count, freedoms[index]) - z[:, place]
        straight = draws[index] + moves[: len(draws[index])] @ each.changes
        moved.append(straight + ridge_offsets(each.unit.mode, straight) - offsets[index])
    return moved


def _draws_of(estimate: Estimate, extra: bool) -> np.ndarray:
    if extra and estimate.extra_draws is not None:
        return estimate.extra_draws
    return estimate.flat_draws


def _student_factors(count: int, freedom: int) -> np.ndarray:
    """``sqrt(df / chi-squared)`` (draw, 1), which turns normal draws into those of Student's t.

    That allows for J itself being estimated from few clusters.
    """
    shares = (np.random.default_rng(STUDENT_SEED).permutation(count) + 0.5) / max(count, 1)
    return np.sqrt(freedom / chdtri(freedom, shares))[:, None]


def _with_draws(
    estimates: list[Estimate], mode: Mode, draws: np.ndarray, extra_draws: np.ndarray
) -> list[Estimate]:
    """The groups' ``estimates`` with these draws, which are in the solver's units."""
    likelihood = mode.likelihood
    by_group = in_user_units(likelihood, draws, likelihood.level)
    extra_by_group = in_user_units(likelihood, extra_draws, likelihood.level)
    return [
        replace(
            estimate,
            draws=of_group.reshape(estimate.draws.shape),
            extra_draws=None if estimate.extra_draws is None else extra,
        )
        for estimate, of_group, extra in zip(estimates, by_group, extra_by_group, strict=True)
    ]


class _Spread:
    """How the sandwich changes one unit's spread, for all that does not come from the draws.

    Its ``directions`` have this ``place`` in the ``sandwich``, and J has ``freedom`` degrees of it.
    """

    def __init__(
        self, directions: Directions, sandwich: Sandwich, place: slice, freedom: int
    ) -> None:
        self._mode = directions.unit.mode
        self._changes = directions.changes
        self._before = sandwich.before[place, place]
        self._after = sandwich.after[place, place]
        self._freedom = freedom
        # trace(H^-1 J) over the same without a design, where J is the rest of H.
        of_data = len(directions) - np.trace(directions.prior)
        self._optimism = np.trace(sandwich.score_covariance[place, place]) / max(of_data, 1e-9)

    def _variance_ratios(self, rows: np.ndarray) -> np.ndarray:
        """The factor by which the variance of each of ``rows`` times the parameters changes."""
        along = rows @ self._changes.T
        elsewhere = np.vecdot(self._mode.factor.solve(rows), rows) - np.vecdot(along, along)
        after = elsewhere + np.vecdot(along @ self._after, along)
        return after / (elsewhere + np.vecdot(along @ self._before, along))

    def report(
        self, table: BinnedData, scale: float, groups: list[int], cause: int
    ) -> dict[str, float]:
        """What the design does to a ``cause`` of the unit's ``groups``, at this weight ``scale``.

        The design effect is the variance of the log of their expected events, over what it would be
        if as many events had been independent and equally weighted.
        """
        weighting = table.weighting
        assert weighting is not None
        state = self._mode.state
        gradient = state.score_change(np.ones((1, *state.means.shape)))
        effective_events = weighting.sums.events[1, groups, cause].sum() * scale
        sampled_events = sum(weighting.sampled_events(group, cause) for group in groups)
        kish = sampled_events / effective_events if effective_events else 1
        return {
            "design_effect": float(self._variance_ratios(gradient)[0] * kish),
            "event_weight": table.weight_unit / scale,
        }

    def described(self, estimate: Estimate, scale: float, report: dict[str, float]) -> Estimate:
        """One group's ``estimate`` with its limits, its criteria and the unit's ``report``."""
        likelihood = self._mode.likelihood
        # Lumley and Scott's (2015) AIC has trace(H^-1 J) for the effective dimension.
        ed = estimate.ed * self._optimism
        design = {**report, "optimism": ed / scale}
        return replace(
            estimate.with_doubts({"design": design}),
            aic=estimate.deviance + cost_of_dimension("aic", likelihood) * ed,
            bic=estimate.deviance + cost_of_dimension("bic", likelihood) * ed,
            covariance=self._covariance(estimate.covariance),
            beta_quantiles=self._beta_quantiles(estimate),
        )

    def _covariance(self, covariance: np.ndarray | None) -> np.ndarray | None:
        """A frequentist fit's covariance, which like its draws has Student's wider variance."""
        if covariance is None:
            return None
        (changes,) = in_user_units(self._mode.likelihood, self._changes, level=0.0)
        after = self._after * self._freedom / (self._freedom - 2)
        return covariance + changes.T @ (after - self._before) @ changes

    def _beta_quantiles(self, estimate: Estimate) -> np.ndarray | None:
        """The linear effects' quantiles, stretched around the same centre as the draws."""
        quantiles = estimate.beta_quantiles
        if quantiles is None:
            return None
        model = self._mode.penalty.log_hazard
        ratios = self._variance_ratios(np.eye(model.linear.size, model.size, model.beta.start))
        z = NORMAL_SCORES
        t_over_z = np.divide(stdtrit(self._freedom, ndtr(z)), z, where=z != 0, out=np.ones(len(z)))
        centres = estimate.centre[model.beta][: model.linear.size, None]
        return centres + (quantiles - centres) * np.sqrt(ratios)[:, None] * t_over_z
