"""What the covariates add to a likelihood's graph: each person's hazard ratio.

People with the same covariates form one *pattern*. Their time at risk is held as differences along
s, as ``likelihoods.risk_sets`` explains, so proportional hazards need no array of people by bins.
"""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import sparse

from ..likelihoods.risk_sets import EventCounts, RiskSets, dense
from ..likelihoods.varying_risk_sets import VaryingRiskSets
from .variables import add_up, as_data


class HazardRatios(NamedTuple):
    """The two ways in which people's hazard ratios enter a likelihood.

    Attributes
    ----------
    weighted_exposure : (u, s)
        The sum over people of their time at risk in each bin, times their hazard ratio there.
    log_at_events : (event,)
        The log hazard ratio of whoever had each event, in the event's bin.
    """

    weighted_exposure: TensorVariable
    log_at_events: TensorVariable


def linear_predictor(x: np.ndarray | sparse.sparray, effects: TensorVariable) -> TensorVariable:
    """Return a dense or sparse design matrix times as many of the ``effects`` as it has columns."""
    if isinstance(x, np.ndarray):
        return as_data("design", x, fixed_axes=[1]) @ effects[: x.shape[1]]
    nonzero = x.tocoo()
    products = as_data("design", nonzero.data) * effects[as_data("design_column", nonzero.col)]
    zeros = as_data("design_zeros", np.zeros(x.shape[0]))  # the number of rows is data too
    return zeros[as_data("design_row", nonzero.row)].inc(products)


def hazard_ratios(people: RiskSets, events: EventCounts, effects: TensorVariable) -> HazardRatios:
    """Apply the ``effects`` of standardized covariates to those at risk, and to the events."""
    log_ratio = linear_predictor(people.x, effects)
    log_at_events = log_ratio[as_data("event_pattern", events.pattern)]
    if isinstance(people, VaryingRiskSets):
        return _with_varying_effects(people, events, effects, log_ratio, log_at_events)
    row_count, bin_count = people.occupied.shape
    steps = people.time_differences.tocoo()
    times = _weighted_times(
        steps, log_ratio, line=steps.col // bin_count, line_count=row_count, bin_count=bin_count
    )
    return HazardRatios(times * as_data("bin_width", people.occupied), log_at_events)


def _weighted_times(
    steps: sparse.coo_array,
    log_ratio: TensorVariable,
    line: np.ndarray,
    line_count: TensorVariable | int,
    bin_count: int,
) -> TensorVariable:
    """Return the time at risk (line, s) in widths of a bin, weighted by the hazard ratios.

    Each nonzero of ``steps`` is a difference along s of one pattern's time at risk, and is added
    to the ``line`` that it is given. A bin's time is the sum of the differences from it onwards.
    """
    ratio = pt.exp(log_ratio)[as_data("step_pattern", steps.row)]
    weighted = as_data("step", steps.data) * ratio
    places = as_data("step_place", line * bin_count + steps.col % bin_count)
    differences = add_up(weighted, places=places, length=line_count * bin_count)
    return differences.reshape((-1, bin_count))[:, ::-1].cumsum(axis=1)[:, ::-1]


def _with_varying_effects(
    people: VaryingRiskSets,
    events: EventCounts,
    effects: TensorVariable,
    log_ratio: TensorVariable,
    log_at_events: TensorVariable,
) -> HazardRatios:
    """Add the effects that vary over the grid to the constant log hazard ratios.

    A person's log hazard ratio in a bin is ``log_ratio + sum_k z_k departure_k(u, s)``, where z has
    their covariates whose effects vary. The sum is the same for everyone on a *line*: one row of
    the grid, with one value of z. So the time at risk is added up by line first.
    """
    row_count, bin_count = people.occupied.shape
    steps = people.time_differences.tocoo()
    z = dense(people.x[:, list(people.columns)])
    row_and_z = np.column_stack([steps.col // bin_count, z[steps.row]])
    lines, line = np.unique(row_and_z, axis=0, return_inverse=True)
    line_row = as_data("line_row", lines[:, 0].astype(np.int64))
    line_z = lines[:, 1:]
    times = _weighted_times(
        steps, log_ratio, line=line.ravel(), line_count=line_row.shape[0], bin_count=bin_count
    )

    line_log_ratios = []
    for k, (_, basis, place) in enumerate(people.varying):
        along_s_only = (basis == basis[:1]).all()
        matrix = basis[0] if along_s_only else basis.reshape(row_count * bin_count, -1)
        departure = as_data("varying_basis", matrix, fixed_axes=[0, 1]) @ effects[place]
        by_line = departure
        if not along_s_only:
            by_line = departure.reshape((row_count, bin_count))[line_row]
        line_log_ratios.append(as_data("line_z", line_z[:, k])[:, None] * by_line)

        at_events = departure[as_data("event_place", events.cell % len(matrix))]
        log_at_events += as_data("event_z", z[events.pattern, k]) * at_events

    by_row = pt.zeros((row_count, bin_count))[line_row].inc(times * pt.exp(sum(line_log_ratios)))
    return HazardRatios(by_row * as_data("bin_width", people.occupied), log_at_events)
