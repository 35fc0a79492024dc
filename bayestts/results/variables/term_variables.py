"""Each ``tv()``, ``s()`` and random term as a labelled variable, in the graph and in ArviZ.

A term's entries mean little by themselves. Its variable has the log hazard ratios that
``plot.effects()`` draws: by level, along the covariate, or over time. They are a linear function of
the entries, so one matrix serves both the graph and a fit's draws.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from ...data.binned import BinnedData
from ...data.bins.grid import Grid
from ...formulas.model_formulas import Formulas
from ...terms.log_hazard import LogHazard, Placed
from ...terms.term import Curve, Term, Times
from ..predictive import spaced
from .layouts import Layout, group_layout, usable_name

# An effect that varies is given at the midpoints of at most this many bins along each axis.
MOST_TIMES = 25


@dataclass(frozen=True)
class TermVariable:
    """The variable ``name``, whose values are each owner's ``rows`` times its parameters, in turn.

    ``rows`` are by the position of the log-hazard, among those of all groups and causes, and have
    columns only as far as the term's own.
    """

    name: str
    layout: Layout
    rows: dict[int, sparse.csr_array]


def term_variables(
    log_hazards: Sequence[LogHazard], formulas: Formulas, table: BinnedData
) -> list[TermVariable]:
    """The variables of ``log_hazards``, which are by group and cause, or by cause alone."""
    variables = []
    for name, by_position in terms_by_name(log_hazards).items():
        position, first = next(iter(by_position.items()))
        # The first group's curves serve all, so that they have one reference.
        curves = curves_of(log_hazards[position], first.term, partial(_times, table.grid))
        if not curves or not first.term.size:
            continue
        rows = {
            position: sparse.vstack(
                [
                    curve_rows(log_hazards[position], placed, column, curve, len(formulas.terms))
                    for column, curve in zip(placed.term.columns, curves.values(), strict=True)
                ],
                format="csr",
            )
            for position, placed in by_position.items()
        }
        owners = owner_layout(name, list(rows), table, len(log_hazards))
        variables.append(TermVariable(name, owners | _layout(name, curves, formulas), rows))
    return variables


def terms_by_name(log_hazards: Sequence[LogHazard]) -> dict[str, dict[int, Placed[Term]]]:
    """The terms that have a smoothing sd: by variable, and by the position of the log-hazard."""
    terms: dict[str, dict[int, Placed[Term]]] = {}
    for position, log_hazard in enumerate(log_hazards):
        for placed in log_hazard.placed:
            if placed.term.axes:
                terms.setdefault(usable_name(placed.term.name), {})[position] = placed
    return terms


def owner_layout(name: str, positions: list[int], table: BinnedData, count: int) -> Layout:
    """The groups and causes that have a term, given their ``positions`` among all ``count``.

    If only some of the causes have it, they are along a dimension of its own.
    """
    causes = [cause for place, cause in enumerate(table.causes) if place in positions]
    cause_dim = "cause" if len(causes) == len(table.causes) else f"{name}_cause"
    is_pooled = count < len(table.groups) * len(table.causes)
    return ({} if is_pooled else group_layout(table)) | {cause_dim: causes}


def curves_of(log_hazard: LogHazard, term: Term, times: Times) -> dict[int, Curve]:
    """A term's curve for each of its columns, if it has any."""
    means = dict(zip(log_hazard.linear.columns, log_hazard.linear.centre, strict=True))
    curves = {column: term.curve(means.get(column, 0.0), times) for column in term.columns}
    return {column: curve for column, curve in curves.items() if curve is not None}


def curve_rows(
    log_hazard: LogHazard, placed: Placed[Term], column: int, curve: Curve, column_count: int
) -> sparse.csr_array:
    """The matrix (point, parameter) that turns the parameters into a curve's log hazard ratios.

    It is the design matrix at the curve's values of one ``column``, less that at its reference.
    Only the linear effects and the term differ, so it ends with the term's own parameters.
    """
    term = placed.term
    mesh = np.meshgrid(*curve.coords.values(), indexing="ij")
    points = {axis: values.ravel() for axis, values in zip(curve.coords, mesh, strict=True)}
    count = mesh[0].size
    u = points.get("u", np.zeros(count))
    s = points.get("s", np.zeros(count))

    def rows_at(values: np.ndarray | float) -> sparse.csr_array:
        x = np.zeros((count, column_count))
        x[:, column] = values
        blocks = [
            (count, log_hazard.beta.start),  # a shape stands for zeros
            log_hazard.linear.rows(x, u, s),
            (count, placed.place.start - log_hazard.beta.stop),
            term.rows(x, u, s) if term.varies else term.solver_rows(x),
        ]
        return sparse.hstack([sparse.csr_array(block) for block in blocks], format="csr")

    return rows_at(curve.values) - rows_at(curve.reference)


def _times(grid: Grid, along_u: bool, along_s: bool) -> dict[str, np.ndarray]:
    midpoints = {}
    if along_u:
        midpoints["u"] = grid.fine_u
    if along_s:
        midpoints["s"] = grid.s.midpoints
    return {axis: values[spaced(len(values), MOST_TIMES)] for axis, values in midpoints.items()}


def _layout(name: str, curves: dict[int, Curve], formulas: Formulas) -> Layout:
    """A term's own dimensions: its levels, its covariate's values, or its columns and times."""
    column, curve = next(iter(curves.items()))
    covariate = formulas.terms[column]
    if "level" in curve.coords:
        return {usable_name(f"{covariate}_level"): formulas.levels[covariate]}
    if "x" in curve.coords:
        return {usable_name(f"{covariate}_value"): curve.coords["x"]}
    columns: Layout = {f"{name}_term": [formulas.terms[column] for column in curves]}
    return columns | {f"tv_{axis}": times for axis, times in curve.coords.items()}
