"""Each group's people as covariate patterns with their time at risk.

A model without covariates needs only the table. One with covariates needs the records again, since
people in one bin have different hazards. ``attach`` reads them, builds each cause's terms from its
formula, and puts the people into the forms that the likelihoods take. People whose rows of the
design matrix are equal share a *pattern*, and are merged.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._numbers import distinct_rows
from ..formulas.complete_records import with_covariates
from ..formulas.covariate_support import CovariateSupport
from ..formulas.model_formulas import Formulas
from ..formulas.model_terms import absorbed_columns, cause_terms
from ..formulas.special_terms import split_formula
from ..likelihoods.candidates import Candidates
from ..likelihoods.risk_sets import EventCounts, RiskSets, dense
from ..likelihoods.steps import StepEvents
from ..records.rows import Records, exit_rates, joined
from ..terms.surfaces import Surface
from ..terms.term import Term
from .binned import BinnedData
from .incomplete import candidates_of
from .placing.placed import Placed
from .placing.tally import Tally
from .source import Source, tabulate

# With more random levels than this, the people's design matrix is sparse.
MAX_DENSE_LEVELS = 64


class CausePeople(NamedTuple):
    """One cause in one group: its ``terms``, the ``people`` at risk, and its events, the ``cases``.

    A cause without a formula has none of them.
    """

    terms: tuple[Term, ...] = ()
    people: RiskSets | None = None
    cases: EventCounts | None = None


class GroupRows(NamedTuple):
    """One group's records one by one, which the correction for a sampling design needs.

    Each has its ``pattern`` of covariates, and for an excess hazard its background rate at exit.
    """

    placed: Placed
    pattern: np.ndarray
    exit_rates: np.ndarray | None


@dataclass(frozen=True)
class CodedPeople:
    """All that a model knows of the people's covariates.

    Attributes
    ----------
    groups
        What the ``formulas`` make of each group, and within it of each cause.
    covariate_support
        Which values of the covariates were seen, and for how long.
    candidates
        Each group's events, if any are in intervals or of unknown cause. Otherwise it is empty.
    steps
        Each group's events that are known only to a step.
    rows
        Each group's records, if they have a sampling design. Otherwise it is empty.
    """

    formulas: Formulas
    groups: list[list[CausePeople]]
    covariate_support: CovariateSupport
    candidates: list[Candidates]
    steps: list[StepEvents]
    rows: list[GroupRows]


class _Recipe(NamedTuple):
    """What decides a cause's terms: the ``text`` of its formula, and the degree of the trends in u
    that its surface leaves free. Causes with the same recipe share their terms and risk sets.
    """

    text: str | None
    free_degree: int


@dataclass(frozen=True)
class _People:
    """Some ``placed`` records, their design matrix ``x``, and any background rates at exit.

    ``seen`` is how many people each was in the sample, which sampling weights do not change. It
    serves for all that says how well the data know a value, or how many people it could expose.
    """

    placed: Placed
    seen: np.ndarray
    x: np.ndarray
    exit_rates: np.ndarray | None

    def of_group(self, group: int) -> "_People":
        rows = np.flatnonzero(self.placed.group == group)
        if len(rows) == len(self.x):
            return self  # everyone, without a copy
        rates = None if self.exit_rates is None else self.exit_rates[rows]
        return _People(self.placed.take(rows), self.seen[rows], self.x[rows], rates)


def attach(
    table: BinnedData,
    source: Source,
    texts: Sequence[str | None],
    surfaces: Sequence[Surface],
    pooled: bool,
) -> tuple[BinnedData, CodedPeople]:
    """The table again without any rows that lack a covariate, and the people's covariates.

    ``texts`` are the formulas, and they and the ``surfaces`` are by cause. Groups that are
    ``pooled`` share their terms; otherwise each group's terms are centred on its own people.
    """
    records, covariates = _read_covariates(source, texts)
    if records.lacking.keys() & set(covariates):  # the table lacks other gaps' rows already
        tally = Tally.of(source.binner, [joined(records)])
        table = replace(tabulate(source.binner, tally, source.frame), roles=table.roles)
    placed, records, covariates = _place(source, records, covariates)

    seen = source.binner.as_sampled(placed).people
    formulas, x = Formulas.learn(texts, covariates, seen)
    exit = table.grid.s.at(placed.exit)
    group_codes = source.group_codes(table)
    support = CovariateSupport.of(
        formulas, covariates, placed.group, seen, exit, table.names.get("u")
    )
    support = support.of_groups(group_codes)
    everyone = _People(placed, seen, x, exit_rates(source.columns, records, exit))

    recipes = [
        _Recipe(text, surface.free_degree) for text, surface in zip(texts, surfaces, strict=True)
    ]
    terms: dict[_Recipe, tuple[Term, ...]] = {}
    for recipe, surface in zip(recipes, surfaces, strict=True):
        if recipe.text is not None and recipe not in terms:
            built = _build_terms(table, formulas, recipe.text, surface, everyone, records.u)
            terms[recipe] = _centred(built, everyone) if pooled else built

    groups = []
    candidates = []
    steps = []
    rows = []
    for group, code in enumerate(group_codes):
        people = everyone.of_group(code)
        pattern, patterns = distinct_rows(people.x)
        by_cause = [CausePeople()] * len(recipes)
        for recipe, common_terms in terms.items():
            group_terms = common_terms if pooled else _centred(common_terms, people)
            design = constant_design(patterns, group_terms)
            risk_sets = _risk_sets(table, group, people.placed, pattern, design)
            for cause in range(len(recipes)):
                if recipes[cause] == recipe:
                    cases = _cases(table, people, pattern, cause)
                    by_cause[cause] = CausePeople(group_terms, risk_sets, cases)
        groups.append(by_cause)
        steps.append(_step_events(people.placed, pattern, table.grid.s.count))
        if table.has_design:
            rows.append(GroupRows(people.placed, pattern, people.exit_rates))
        if table.incomplete is not None:
            event_free = table.incomplete.candidates[group].exposure
            candidates.append(
                candidates_of(people.placed, pattern, event_free, table.grid.s.widths)
            )
    coded = CodedPeople(
        formulas=formulas,
        groups=groups,
        covariate_support=support,
        candidates=candidates,
        steps=steps,
        rows=rows,
    )
    return table, coded


def require_estimable(table: BinnedData, source: Source, text: str, surface: Surface) -> None:
    """Refuse a formula whose effects these records cannot estimate beside the ``surface``."""
    placed, records, covariates = _place(source, *_read_covariates(source, [text]))
    seen = source.binner.as_sampled(placed).people
    formulas, x = Formulas.learn([text], covariates, seen)
    _build_terms(table, formulas, text, surface, _People(placed, seen, x, None), records.u)


def rows_without_covariates(table: BinnedData, source: Source) -> list[GroupRows]:
    """What ``CodedPeople.rows`` has, for a model in which everyone has the same pattern."""
    records = source.records()
    placed, _ = source.binner.place(records)
    if len(placed.position) < len(records.position):
        records = records.take(np.searchsorted(records.position, placed.position))
    rates = exit_rates(source.columns, records, table.grid.s.at(placed.exit))
    everyone = _People(placed, placed.people, np.empty((len(placed.row), 0)), rates)
    groups = map(everyone.of_group, source.group_codes(table))
    return [
        GroupRows(each.placed, np.zeros_like(each.placed.row), each.exit_rates) for each in groups
    ]


def _read_covariates(source: Source, texts: Sequence[str | None]) -> tuple[Records, pd.DataFrame]:
    """The records that have every column that the formulas use, and those columns."""
    fixed_effects = []
    groupings = []
    for text in texts:
        if text is not None:
            formula, specials = split_formula(text)
            fixed_effects.append(formula)
            groupings += [f"`{term.inner}`" for term in specials if term.kind == "random"]
    records = source.records(join=False)
    formulas = [*fixed_effects, *groupings]
    return with_covariates(records, source.frame, source.columns, *formulas, read_by="bt.prepare")


def _place(
    source: Source, records: Records, covariates: pd.DataFrame
) -> tuple[Placed, Records, pd.DataFrame]:
    """Put the records on the grid, and keep them and their covariates only for those who count.

    A person's consecutive rows are first joined, wherever no covariate changes between them.
    """
    if records.person is not None:
        before_joining = records.position
        records = joined(records, covariates)
        covariates = covariates.iloc[np.searchsorted(before_joining, records.position)]
    placed, _ = source.binner.place(records)
    if len(placed.position) == len(records.position):
        return placed, records, covariates
    kept = np.searchsorted(records.position, placed.position)
    return placed, records.take(kept), covariates.iloc[kept]


def _build_terms(
    table: BinnedData,
    formulas: Formulas,
    text: str,
    surface: Surface,
    everyone: _People,
    u: np.ndarray | None,
) -> tuple[Term, ...]:
    """One formula's terms, not yet centred, without the columns that the surface has already."""
    absorbed = absorbed_columns(
        formulas,
        text,
        x=everyone.x,
        u=u,
        row=everyone.placed.row,
        degree=surface.free_degree,
        open_row=table.grid.open[0] if table.grid.open else None,
        u_name=table.names.get("u", ""),
    )
    return cause_terms(formulas, text, everyone.x, everyone.seen, surface, absorbed)


def _centred(terms: tuple[Term, ...], people: _People) -> tuple[Term, ...]:
    return tuple(term.centred(people.x, people.seen) for term in terms)


def constant_design(x: np.ndarray, terms: tuple[Term, ...]) -> np.ndarray | sparse.csr_array:
    """The solver's design matrix of the terms that do not vary in time."""
    blocks = [term.solver_rows(x) for term in terms if not term.varies]
    random_levels = sum(block.shape[1] for block in blocks if sparse.issparse(block))
    if random_levels > MAX_DENSE_LEVELS:
        return sparse.hstack([sparse.csr_array(block) for block in blocks], format="csr")
    if len(blocks) == 1:
        return dense(blocks[0])  # without the copy that stacking makes
    return np.hstack([dense(block) for block in blocks])


def _risk_sets(
    table: BinnedData,
    group: int,
    placed: Placed,
    pattern: np.ndarray,
    design: np.ndarray | sparse.csr_array,
) -> RiskSets:
    """When each of a group's patterns was at risk. ``design`` has a row for each pattern."""
    event_free = placed.event_free()
    return RiskSets(
        x=design,
        time_differences=time_differences(table, placed, pattern, design.shape[0]),
        occupied=np.where(table.exposure[group] > 0, table.grid.s.widths, 0.0),
        cell_count=float(placed.weight @ (event_free.exit_bin - placed.entry_bin + 1)),
    )


def time_differences(
    table: BinnedData, placed: Placed, pattern: np.ndarray, patterns: int
) -> sparse.csr_array:
    """The weighted, event-free time at risk (pattern, cell), as ``RiskSets`` takes it.

    That holds it as differences along s: the time in a bin is the sum of the differences from that
    bin onwards. The time up to a fraction f of bin b is a whole bin before b, and f in b. Its
    differences are f at b, and 1 - f at b - 1. A person's time at risk is that up to exit less that
    up to entry, and so needs at most four numbers.
    """
    placed = placed.event_free()
    first_cell_of_row = placed.row * table.grid.s.count
    shape = (patterns, table.exposure[0].size)

    def differences_up_to(position: np.ndarray, bin: np.ndarray) -> sparse.csr_array:
        fraction = position - bin
        in_previous_bin = np.where(bin > 0, 1 - fraction, 0.0)
        values = np.column_stack([in_previous_bin, fraction]) * placed.weight[:, None]
        cells = first_cell_of_row[:, None] + np.column_stack([np.maximum(bin - 1, 0), bin])
        rows = np.repeat(pattern, 2).astype(np.int32)
        return sparse.csr_array((values.ravel(), (rows, cells.ravel().astype(np.int32))), shape)

    differences = differences_up_to(placed.exit, placed.exit_bin)
    if placed.entry.any():
        return differences - differences_up_to(placed.entry, placed.entry_bin)
    return differences


def _cases(table: BinnedData, people: _People, pattern: np.ndarray, cause: int) -> EventCounts:
    """The events of one cause. There are none if events are incomplete, as those are candidates."""
    placed = people.placed.event_free()
    rows = np.flatnonzero(placed.cause == cause)
    events = placed.take(rows)
    bin = events.exit_bin
    time_in_bin = (events.exit - np.maximum(events.entry, bin)) * table.grid.s.widths[bin]
    return EventCounts(
        cell=events.row * table.grid.s.count + bin,
        weight=events.weight,
        pattern=pattern[rows],
        constant=float(events.weight @ np.log(time_in_bin)),
        background=None if people.exit_rates is None else people.exit_rates[rows],
    )


def _step_events(placed: Placed, pattern: np.ndarray, s_bins: int) -> StepEvents:
    """The events that are known only to a step.

    Those of one cell and one pattern are merged, and get the mean of their steps.
    """
    rows = np.flatnonzero(placed.step)
    events = placed.take(rows)
    pattern = pattern[rows]
    cell = events.row * s_bins + events.exit_bin
    cell_and_pattern = cell * (pattern.max(initial=0) + 1) + pattern
    _, first, merged = np.unique(cell_and_pattern, return_index=True, return_inverse=True)
    weight = np.bincount(merged, events.weight)
    mean_step = np.bincount(merged, events.weight * events.step) / weight
    return StepEvents(cell=cell[first], weight=weight, pattern=pattern[first], step=mean_step)
