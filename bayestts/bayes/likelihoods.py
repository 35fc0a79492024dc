"""The likelihoods as PyMC graphs. All that give ``Counts`` are observed in the same way."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import sparse

from ..likelihoods.candidates import ALL_GONE
from ..likelihoods.open_group import OpenGroup, exposure_shares
from ..likelihoods.poisson import PoissonLikelihood
from ..likelihoods.risk_sets import dense
from ..likelihoods.steps import LEAST_HAZARD, MOST_HAZARD
from ..results.predictive import MAX_LOG_MEAN
from .priors import declare

# From an array on the time scale that the data chose and the same on the linear one, to a tensor.
Pick = Callable[[np.ndarray, np.ndarray], Any]


class Counts(NamedTuple):
    """Poisson counts with the mean ``exp(log_mean) * ratio``.

    ``ratio`` is the mean hazard ratio of those at risk in a bin. The log-density also says who had
    the events: ``of_events`` adds up the logs of their hazards over that of the bin's ``log_mean``.
    """

    observed: np.ndarray
    log_mean: Any
    ratio: Any
    of_events: Any


def _data(values: np.ndarray) -> Any:
    """An array that rewrites cannot look into, so that the graph's form does not depend on it."""
    return pytensor.shared(np.ascontiguousarray(values), borrow=True)


def _sums(count: int, places: np.ndarray, values: Any) -> Any:
    """The ``values`` added up in ``count`` places."""
    return _data(np.zeros(count))[_data(places)].inc(values)


def observe(name: str, dim: str, parts: Sequence[Counts], background: Any = None) -> None:
    """Add the counts to the model. ``background`` adds to their means; weights make fractions."""
    counts, *parameters = zip(*parts, strict=True)
    observed, known = np.concatenate(counts), 0.0 if background is None else background
    dtype = "int64" if (observed == np.rint(observed)).all() else "float64"
    if all(isinstance(x.of_events, np.ndarray) for x in parts):  # everyone is alike
        parameters = parameters[:1]

    def draw(log_mean: Any, *rest: Any) -> Any:
        # The cap is far above any data. It keeps a wild prior draw from stopping the sampling.
        mean = pt.exp(pt.minimum(log_mean, MAX_LOG_MEAN)) * (rest[0] if rest[1:] else 1) + known
        return pm.Poisson.dist(pt.clip(mean, 0, np.exp(MAX_LOG_MEAN)), size=rest[-1]).astype(dtype)

    def logp(value: Any, log_mean: Any, ratio: Any = 1, of_events: Any = 0) -> Any:
        constant = pt.gammaln(value + 1) + known
        return value * log_mean + of_events - pt.exp(log_mean) * ratio - constant

    pm.CustomDist(
        name,
        *map(pt.concatenate, parameters),
        dist=draw,
        logp=logp,
        class_name="Poisson",
        observed=observed.astype(dtype),
        **declare({dim: range(len(observed))}),
    )


def grouped_counts(likelihood: PoissonLikelihood, eta: Any) -> Counts:
    """The composite link: each count's mean is a sum over bins."""
    composition, cells = likelihood.composition, np.flatnonzero(likelihood.exposure)
    assert composition is not None
    means = composition.u @ (composition.weights * pt.exp(eta)) @ composition.s.T
    alike = np.ones(len(cells)), np.zeros(len(cells))
    return Counts(likelihood.events.take(cells), pt.log(means.ravel()[_data(cells)]), *alike)


def event_counts(
    likelihood: PoissonLikelihood, eta: Any, beta: Any, other: Any, pick: Pick
) -> Counts:
    """One cause's events in the bins with time at risk. ``beta`` is for all of its terms."""
    bins, cases = np.flatnonzero(likelihood.exposure), likelihood.cases
    exposure, eta = likelihood.exposure.take(bins), eta.ravel()[_data(bins)]
    ratio, of_events = np.ones(len(bins)), np.zeros(len(bins))
    if cases is not None:
        place, log_ratios = np.searchsorted(bins, cases.cell), 0.0
        if likelihood.people is not None:
            weighted, log_ratios = _people(likelihood, beta, other, pick)
            ratio = weighted.ravel()[_data(bins)] / exposure
        if cases.background is not None:
            own = eta[_data(place)]
            log_ratios = pt.log(_data(cases.background) + pt.exp(own + log_ratios)) - own
        of_events = _sums(len(bins), place, _data(cases.weight) * log_ratios)
    return Counts(likelihood.events.take(bins), eta + np.log(exposure), ratio, of_events)


def with_steps(
    counts: Sequence[Counts], causes: Sequence[tuple[Any, Any, Any, Any]], pick: Pick
) -> list[Counts]:
    """One group's ``counts`` by cause, with the exact likelihood of events known only to a step.

    See ``likelihoods.steps`` for g. Each bin's mean has the expected time at risk within the steps,
    and ``of_events`` has the rest of g. Each cause has the arguments of ``event_counts``.
    """
    first = causes[0][0]
    steps, bins = first.steps, np.flatnonzero(first.exposure)
    place, weight = np.searchsorted(bins, steps.cell), _data(steps.weight)
    by_cause = [_data(steps.step) * pt.exp(_at_steps(*cause, pick)) for cause in causes]
    fitted = sum(by_cause) + LEAST_HAZARD
    background = 0.0 if steps.background is None else _data(steps.background * steps.step)
    total = pt.minimum(fitted + background, MOST_HAZARD)
    risk = -pt.expm1(-total)
    g = total / 2 + pt.log(risk / total)
    slope = total * (1 / risk - 0.5) - 1  # of g in the log of the total
    results = []
    for cause, hazard in zip(counts, by_cause, strict=True):
        spared = _sums(len(bins), place, weight * slope * hazard / (fitted + background))
        share_of_g = _sums(len(bins), place, weight * g * hazard / fitted)
        ratio = cause.ratio - spared * pt.exp(-cause.log_mean)
        results.append(cause._replace(ratio=ratio, of_events=cause.of_events + share_of_g - spared))
    return results


def _at_steps(likelihood: Any, eta: Any, beta: Any, other: Any, pick: Pick) -> Any:
    """The log-hazard at each event that is known only to a step."""
    log_hazard = eta.ravel()[_data(likelihood.steps.cell)]
    if likelihood.people is None:
        return log_hazard
    rows = likelihood.step_rows
    if other is not None and not likelihood.people.proportional:
        return log_hazard + pick(dense(rows), dense(other.step_rows)) @ beta
    if not sparse.issparse(rows):
        return log_hazard + _data(rows) @ beta
    rows = rows.tocoo()
    return log_hazard + _sums(rows.shape[0], rows.row, _data(rows.data) * beta[_data(rows.col)])


def incomplete_events(causes: Sequence[tuple[Any, Any, Any, Any]], pick: Pick) -> Any:
    """One group's joint log-likelihood. Each cause has the arguments of ``event_counts``."""
    events, expected, total, possible = causes[0][0].candidates, 0.0, 0.0, 0.0
    for place, (likelihood, eta, beta, other) in enumerate(causes):
        time, log_ratios = _data(likelihood.exposure), 0.0
        if likelihood.people is not None:
            time, log_ratios = _people(likelihood, beta, other, pick)
        hazard = pt.exp(eta.ravel()[_data(events.cell)] + log_ratios)
        expected, total = expected + (time * pt.exp(eta)).sum(), total + hazard
        possible += hazard * _data(1.0 * events.allows(place, len(causes)))
    t = _data(events.overlap) * total + 1e-12
    capped = pt.minimum(t, ALL_GONE)
    before = pt.cumsum(capped) - capped
    before -= before[_data(events.each(events.starts))]
    parts = _data(events.length) * possible * pt.exp(-before) * -pt.expm1(-t) / t
    chances = _sums(len(events.weight), events.event, parts)
    return (_data(events.weight) * pt.log(chances)).sum() - expected


def _people(likelihood: Any, beta: Any, other: Any, pick: Pick) -> tuple[Any, Any]:
    """Time at risk (u, s) weighted by the hazard ratios, and each event's log hazard ratio.

    The time is added up along lines: a row of the grid, and one set of values of the covariates
    whose effects vary. So proportional hazards need no array of people by bins.
    """
    people, cases, (rows, bins) = likelihood.people, likelihood.cases, likelihood.exposure.shape
    steps, varying = people.steps.tocoo(), [] if people.proportional else people.varying
    if sparse.issparse(people.x):
        x = people.x.tocoo()
        log_ratio = _sums(x.shape[0], x.row, _data(x.data) * beta[_data(x.col)])
    else:
        log_ratio = _data(people.x) @ beta[: people.x.shape[1]]
    row, line, of_events = np.arange(rows), steps.col // bins, log_ratio[_data(cases.pattern)]
    if varying:
        z = dense(people.x[:, list(people.columns)])
        lines, line = np.unique(np.column_stack([line, z[steps.row]]), axis=0, return_inverse=True)
        row, line = lines[:, 0].astype(np.int64), line.ravel()
    weighted = _data(steps.data) * pt.exp(log_ratio)[_data(steps.row)]
    differences = _sums(len(row) * bins, line * bins + steps.col % bins, weighted)
    times = differences.reshape((-1, bins))[:, ::-1].cumsum(axis=1)[:, ::-1]
    if varying:
        departure = 0.0
        for k, (_, basis, place) in enumerate(varying):
            kept = 1 if (basis == basis[:1]).all() else rows  # one row serves along s alone
            matrix = basis[:kept].reshape(kept * bins, -1)
            if other is not None:
                matrix = pick(matrix, other.people.bases[k][:kept].reshape(matrix.shape))
            effect = matrix @ beta[place]
            by_line = effect if kept == 1 else effect.reshape((rows, bins))[_data(row)]
            departure += _data(lines[:, k + 1])[:, None] * by_line
            of_events += _data(z[cases.pattern, k]) * effect[_data(cases.cell % (kept * bins))]
        times = pt.zeros((rows, bins))[_data(row)].inc(times * pt.exp(departure))
    return times * people.occupied, of_events


def open_ratio(likelihood: PoissonLikelihood, beta: Any, other: Any, pick: Pick) -> Any:
    """The hazard ratio (s,) at the mean covariates of those at risk in the open group."""
    if likelihood.people is None:
        return 1.0
    x = likelihood.people.mean_of_last_row
    return pt.exp((x if other is None else pick(x, other.people.mean_of_last_row)) @ beta)


def merge_open_group(
    opening: OpenGroup, entrants: Any, etas: list[Any], ratios: list[Any]
) -> list[Any]:
    """Replace each cause's rows inside the open group by the log of their mean hazard."""
    hazards = [pt.exp(pt.clip(eta[opening.rows], -200, 200)) for eta in etas]
    ages = entrants[opening.rows, 0]
    shares = exposure_shares(pt, ages, hazards, ratios, opening.clock, opening.width)
    return [
        pt.concatenate([eta[: opening.rows.start], pt.log((shares * x).sum(axis=0, keepdims=True))])
        for eta, x in zip(etas, hazards, strict=True)
    ]
