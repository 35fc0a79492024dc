"""Each group's people as covariate patterns with their time at risk."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._numbers import distinct_rows
from ..formulas.covariate_support import CovariateSupport
from ..formulas.design import read_complete
from ..formulas.model_formulas import Formulas
from ..formulas.model_terms import absorbed_columns, cause_terms
from ..formulas.special_terms import split_formula
from ..likelihoods.candidates import Candidates
from ..likelihoods.risk_sets import EventCounts, RiskSets, dense
from ..likelihoods.steps import StepEvents
from ..records.rows import exit_rates, joined
from ..terms.log_hazard import LogHazard
from ..terms.surfaces import Surface
from ..terms.term import Term
from .binned import BinnedData
from .binning import Placed
from .incomplete import candidates_of
from .source import Source, tabulate
from .tally import Tally

# With more random levels than this, the people's design matrix is sparse.
MAX_DENSE_LEVELS = 64


class CausePeople(NamedTuple):
    """One cause's terms in one group, with the people and those who had its events."""

    terms: tuple[Term, ...] = ()
    people: RiskSets | None = None
    cases: EventCounts | None = None


@dataclass(frozen=True)
class CodedPeople:
    """The formulas, what they make of each group and cause, and each group's ``candidates`` or
    events that are known only to ``steps``.
    """

    formulas: Formulas
    groups: list[list[CausePeople]]
    covariate_support: CovariateSupport
    candidates: list[Candidates]
    steps: list[StepEvents]


def attach(
    table: BinnedData,
    source: Source,
    texts: Sequence[str | None],
    surfaces: Sequence[Surface],
    pooled: bool,
) -> tuple[BinnedData, CodedPeople]:
    """The covariates, and the table again without any rows that lack one.

    ``texts`` and ``surfaces`` are by cause. Groups that are ``pooled`` share their terms.
    """
    frame, binner = source.frame, source.binner
    parsed = [split_formula(text) for text in texts if text is not None]
    groupings = [f"`{x.inner}`" for _, specials in parsed for x in specials if x.kind == "random"]
    records, covariates = read_complete(frame, source.columns, *(x for x, _ in parsed), *groupings)
    if records.incomplete.keys() & {*covariates}:  # the table lacks the other gaps' rows already
        fewer = tabulate(binner, Tally.of(binner, joined(records)), frame)
        table = replace(fewer, roles=table.roles)
    if records.person is not None:
        rows, records = records.position, joined(records, covariates)
        covariates = covariates.iloc[np.searchsorted(rows, records.position)]
    placed, _ = binner.place(records)
    everyone = len(placed.position) == len(records.position)
    kept = slice(None) if everyone else np.searchsorted(records.position, placed.position)
    covariates = covariates.iloc[kept]
    formulas, x = Formulas.learn(texts, covariates, placed.people)
    rows_followed = placed.group, placed.people, table.grid.s.at(placed.exit)
    covariate_support = CovariateSupport.of(
        formulas, covariates, *rows_followed, table.names.get("u")
    )
    covariate_support = covariate_support.of_groups(
        [*map(binner.groups.keys.index, table.groups.keys)]
    )
    u = None if records.u is None else records.u[kept]
    rates = exit_rates(source.columns, records.take(kept), table.grid.s.at(placed.exit))

    # Causes of one kind, with the same formula and the same free trends in u, share their terms.
    kinds = [(text, surface.free_degree) for text, surface in zip(texts, surfaces, strict=True)]
    ages, models = (table.grid.open and table.grid.open[0], table.names.get("u", "")), {}
    for (text, degree), surface in zip(kinds, surfaces, strict=True):
        if text is not None and (text, degree) not in models:
            absorbed = absorbed_columns(formulas, text, x, u, placed.row, degree, *ages)
            terms = cause_terms(formulas, text, x, placed.people, surface, absorbed)
            model = LogHazard(surface, tuple(terms))
            models[text, degree] = _centred(model, x, placed.people) if pooled else model

    groups, candidates, steps = [], [], []
    for index, key in enumerate(table.groups.keys):
        rows = np.flatnonzero(placed.group == binner.groups.keys.index(key))
        who, own = (placed, x) if len(rows) == len(x) else (placed.take(rows), x[rows])
        (pattern, patterns), by_cause = distinct_rows(own), [CausePeople()] * len(texts)
        for kind, common in models.items():
            model = common if pooled else _centred(common, own, who.people)
            people, cases = _risk_sets(table, index, who, pattern, patterns, model)
            if rates is not None:
                cases = [replace(cases[0], background=rates[rows][who.cause == 0])]
            for cause in (k for k, theirs in enumerate(kinds) if theirs == kind):
                by_cause[cause] = CausePeople(model.terms, people, cases[cause])
        groups.append(by_cause)
        steps.append(_step_events(who, pattern, table.grid.s.count))
        if table.incomplete is not None:
            plain = table.incomplete.candidates[index]
            candidates.append(candidates_of(who, pattern, plain.exposure, plain.widths))
    return table, CodedPeople(formulas, groups, covariate_support, candidates, steps)


def _centred(model: LogHazard, x: np.ndarray, weight: np.ndarray) -> LogHazard:
    return replace(model, terms=tuple(term.centred(x, weight) for term in model.terms))


def _constant_design(x: np.ndarray, terms: tuple[Term, ...]) -> np.ndarray | sparse.csr_array:
    """The solver's design matrix of the terms that do not vary in time."""
    parts = [term.solver_rows(x) for term in terms if not term.varies]
    if sum(part.shape[1] for part in parts if sparse.issparse(part)) > MAX_DENSE_LEVELS:
        return sparse.hstack([*map(sparse.csr_array, parts)], format="csr")
    return dense(parts[0]) if len(parts) == 1 else np.hstack([*map(dense, parts)])


def _step_events(placed: Placed, pattern: np.ndarray, bins: int) -> StepEvents:
    """Those of one cell and pattern are one, with the mean of their steps."""
    rows = np.flatnonzero(placed.step)
    some, pattern = placed.take(rows), pattern[rows]
    cell = some.row * bins + some.exit_bin
    key = cell * (pattern.max(initial=0) + 1) + pattern
    _, first, kind = np.unique(key, return_index=True, return_inverse=True)
    weight = np.bincount(kind, some.weight)
    step = np.bincount(kind, some.weight * some.step) / weight
    return StepEvents(cell[first], weight, pattern[first], step=step)


def _risk_sets(
    table: BinnedData,
    index: int,
    placed: Placed,
    pattern: np.ndarray,
    patterns: np.ndarray,
    model: LogHazard,
) -> tuple[RiskSets, list[EventCounts]]:
    widths, weight = table.grid.s.widths, placed.weight
    placed = placed.event_free()
    first, last, line = placed.entry_bin, placed.exit_bin, placed.row * table.grid.shape[1]
    shape = len(patterns), table.exposure[index].size

    def before(time: np.ndarray, bin: np.ndarray) -> sparse.csr_array:
        """The steps of the time from the start of the grid up to ``time``."""
        fraction = time - bin
        values = np.column_stack([(1 - fraction) * (bin > 0), fraction]) * weight[:, None]
        cells = np.column_stack([line + np.maximum(bin - 1, 0), line + bin])
        rows = np.repeat(pattern, 2).astype(np.int32)
        return sparse.csr_array((values.ravel(), (rows, cells.ravel().astype(np.int32))), shape)

    steps = before(placed.exit, last)
    if placed.entry.any():
        steps = steps - before(placed.entry, first)
    occupied = table.exposure[index] > 0
    cells = float(weight @ (last - first + 1))
    people = RiskSets(_constant_design(patterns, model.terms), steps, occupied * widths, cells)
    cases = []
    for cause in range(len(table.causes)):
        own = np.flatnonzero(placed.cause == cause)
        time = placed.exit[own] - np.maximum(placed.entry[own], last[own])
        constant = float(weight[own] @ np.log(time * widths[last[own]]))
        cases.append(EventCounts(line[own] + last[own], weight[own], pattern[own], constant))
    return people, cases
