"""The likelihoods of ``bayestts.likelihoods`` as PyMC graphs.

Most give ``Counts``, which ``observe`` adds to the model as one observed variable. Events in
intervals or of unknown cause are no counts, and have only a log-likelihood.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable
from scipy.special import gammaln

from ..likelihoods.incomplete import IncompleteLikelihood
from ..likelihoods.open_group import OpenGroup, exposure_shares
from ..likelihoods.placement import ALL_GONE
from ..likelihoods.poisson import PoissonLikelihood
from ..likelihoods.steps import LEAST_HAZARD, MOST_HAZARD, StepsLikelihood
from ..results.predictive import MAX_LOG_MEAN
from .people import hazard_ratios, linear_predictor
from .variables import add_dims, add_up, as_data, sampler_model

# Log-hazards inside an open group are kept this close to 0, so that their mean is finite and not 0.
MAX_LOG_HAZARD = 200
# Added to a cumulative hazard t, so that (1 - exp(-t)) / t is 1 for an exact time, where t is 0.
LEAST_CUMULATIVE_HAZARD = 1e-12


@dataclass(frozen=True)
class CauseHazard:
    """One cause's hazard in one group, as the likelihoods take it.

    A person's log-hazard is ``log_hazard + x @ effects``. Here ``log_hazard`` (u, s) is that of the
    average person, and the ``effects`` are those of the standardized covariates x, which the
    solver's ``likelihood`` holds with the other data.
    """

    likelihood: PoissonLikelihood
    log_hazard: TensorVariable
    effects: TensorVariable


@dataclass(frozen=True)
class Counts:
    """Poisson counts with the mean ``exp(log_mean) * ratio``. Each array is by bin.

    Attributes
    ----------
    log_mean
        The log of the expected count if everyone were the average person.
    ratio
        The mean hazard ratio of those at risk. None means 1.
    log_event_ratios
        The sum over the bin's events of the log of the hazard of whoever had the event, over that
        of the average person. Through it, the log-density says who had the events. None means 0.
    """

    observed: np.ndarray
    log_mean: TensorVariable
    ratio: TensorVariable | None = None
    log_event_ratios: TensorVariable | None = None


def observe(
    name: str, dim: str, counts: Sequence[Counts], background: np.ndarray | None = None
) -> None:
    """Add the ``counts``, one after another, as an observed variable along the dimension ``dim``.

    ``background`` has any deaths that a life table adds to the means. A count y has the log-density

        y log_mean + log_event_ratios - exp(log_mean) ratio - background - log(y!).

    That is Poisson's if everyone is alike. Under weights, y need not be a whole number.
    A ``SamplerModel`` never draws counts, and gets only the sum of their log-densities.
    """
    observed = np.concatenate([block.observed for block in counts])
    log_means = [block.log_mean for block in counts]
    parameters = (
        pt.concatenate(log_means),
        _joined([block.ratio for block in counts], log_means, default=1.0),
        _joined([block.log_event_ratios for block in counts], log_means, default=0.0),
        0.0 if background is None else as_data("background", background),
    )
    count = as_data("observed", observed.astype(float))  # pm.Data would cut integers to 32 bits

    if sampler_model() is not None:
        # For an observed variable, PyMC would compute all that leads to it a second time.
        log_factorials = as_data("log_factorials", gammaln(observed + 1).sum())
        pm.Potential(name, _log_kernel(count, *parameters).sum() - log_factorials)
        return

    dtype = "int64" if (observed == np.rint(observed)).all() else "float64"

    def draw(
        log_mean: TensorVariable,
        ratio: TensorVariable,
        log_event_ratios: TensorVariable,
        background: TensorVariable,
        size: Variable,
    ) -> TensorVariable:
        # The cap is far above any data. It keeps a wild prior draw from stopping the sampling.
        mean = pt.exp(pt.minimum(log_mean, MAX_LOG_MEAN)) * ratio + background
        return pm.Poisson.dist(pt.clip(mean, 0, np.exp(MAX_LOG_MEAN)), size=size).astype(dtype)

    def logp(count: TensorVariable, *parameters: TensorVariable) -> TensorVariable:
        return _log_kernel(count, *parameters) - pt.gammaln(count + 1)

    pm.CustomDist(
        name,
        *parameters,
        dist=draw,
        logp=logp,
        class_name="Poisson",
        observed=count.astype(dtype),
        dims=add_dims({dim: range(len(observed))}),
    )


def _log_kernel(
    count: TensorVariable,
    log_mean: TensorVariable,
    ratio: TensorVariable | float,
    log_event_ratios: TensorVariable | float,
    background: TensorVariable | float,
) -> TensorVariable:
    """Return each count's log-density, but for its ``-log(y!)``."""
    expected = pt.exp(log_mean) * ratio + background
    return count * log_mean + log_event_ratios - expected


def _joined(
    vectors: Sequence[TensorVariable | None], log_means: Sequence[TensorVariable], default: float
) -> TensorVariable | float:
    """Join vectors as long as the ``log_means``, with the ``default`` in place of any None."""
    if all(vector is None for vector in vectors):
        return default
    filled = [
        pt.full_like(log_mean, default) if vector is None else vector
        for vector, log_mean in zip(vectors, log_means, strict=True)
    ]
    return pt.concatenate(filled)


def grouped_counts(likelihood: PoissonLikelihood, log_rate: TensorVariable) -> Counts:
    """Return the counts of a composite link, whose means are ``Cu (weights * exp(log_rate)) Cs'``.

    The matrices Cu and Cs add up the fine bins along each axis.
    """
    composition = likelihood.composition
    assert composition is not None
    fine_means = as_data("bin_weight", composition.weights) * pt.exp(log_rate)
    along_u = as_data("u_grouping", composition.u) @ fine_means
    means = along_u @ as_data("s_grouping", composition.s.T)
    cells = np.flatnonzero(likelihood.exposure)
    log_mean = pt.log(means.ravel()[as_data("cells", cells)])
    return Counts(observed=likelihood.events.take(cells), log_mean=log_mean)


def event_counts(causes: Sequence[CauseHazard]) -> list[Counts]:
    """Return one group's events by cause, in the bins that have time at risk."""
    counts = [_counts_of_cause(cause) for cause in causes]
    if isinstance(causes[0].likelihood, StepsLikelihood):
        return _corrected_for_steps(counts, causes)
    return counts


def _counts_of_cause(cause: CauseHazard) -> Counts:
    """Return one cause's counts, with ``log_mean = log_hazard + log(exposure)``.

    An event's hazard is ``exp(log_hazard + x @ effects)``, plus any background rate.
    """
    likelihood = cause.likelihood
    bins = np.flatnonzero(likelihood.exposure)
    exposure = likelihood.exposure.take(bins)
    exposed = as_data("bins", bins)
    log_hazard = cause.log_hazard.ravel()[exposed]
    counts = Counts(
        observed=likelihood.events.take(bins),
        log_mean=log_hazard + as_data("log_exposure", np.log(exposure)),
    )
    events = likelihood.cases
    if events is None:
        return counts

    event_bin = as_data("event_bin", np.searchsorted(bins, events.cell))
    ratio = None
    log_ratios = 0.0
    if likelihood.people is not None:
        weighted_exposure, log_ratios = hazard_ratios(likelihood.people, events, cause.effects)
        ratio = weighted_exposure.ravel()[exposed] / as_data("exposure", exposure)
    if events.background is not None:
        of_average_person = log_hazard[event_bin]
        excess = pt.exp(of_average_person + log_ratios)
        total = as_data("event_background", events.background) + excess
        log_ratios = pt.log(total) - of_average_person
    weighted = as_data("event_weight", events.weight) * log_ratios
    log_event_ratios = add_up(weighted, places=event_bin, length=exposed.shape[0])
    return replace(counts, ratio=ratio, log_event_ratios=log_event_ratios)


def _corrected_for_steps(counts: Sequence[Counts], causes: Sequence[CauseHazard]) -> list[Counts]:
    """Give one group's ``counts`` the exact likelihood of events that are known only to a step.

    With a the hazard of all causes over its step, such an event adds to the log-likelihood

        g(a) = a / 2 + log((1 - exp(-a)) / a),

    as ``likelihoods.steps`` derives. It was also at risk for less than the half step that the
    exposure gives it, which spares ``a g'(a)`` expected events. Those are taken off the bin's mean,
    so that replicates are right, and ``log_event_ratios`` gets the rest of g. The causes share
    both in proportion to their hazards.
    """
    likelihood = causes[0].likelihood
    assert isinstance(likelihood, StepsLikelihood)
    events = likelihood.steps
    bins = np.flatnonzero(likelihood.exposure)
    event_bin = as_data("step_event_bin", np.searchsorted(bins, events.cell))
    event_cell = as_data("step_event_cell", events.cell)
    weight = as_data("step_event_weight", events.weight)
    step = as_data("step_length", events.step)

    hazards = [step * pt.exp(_log_hazard_at_steps(cause, event_cell)) for cause in causes]
    modelled = sum(hazards) + LEAST_HAZARD
    with_background = modelled
    if events.background is not None:
        with_background = modelled + as_data("step_background", events.background * events.step)
    total = pt.minimum(with_background, MOST_HAZARD)
    risk = -pt.expm1(-total)
    g = total / 2 + pt.log(risk / total)
    all_spared = total * (1 / risk - 0.5) - 1

    corrected = []
    for uncorrected, hazard in zip(counts, hazards, strict=True):
        bin_count = uncorrected.log_mean.shape[0]
        spared = add_up(weight * all_spared * hazard / with_background, event_bin, bin_count)
        share_of_g = add_up(weight * g * hazard / modelled, event_bin, bin_count)
        ratio = 1.0 if uncorrected.ratio is None else uncorrected.ratio
        log_event_ratios = share_of_g - spared
        if uncorrected.log_event_ratios is not None:
            log_event_ratios += uncorrected.log_event_ratios
        corrected.append(
            replace(
                uncorrected,
                ratio=ratio - spared * pt.exp(-uncorrected.log_mean),
                log_event_ratios=log_event_ratios,
            )
        )
    return corrected


def _log_hazard_at_steps(cause: CauseHazard, event_cell: TensorVariable) -> TensorVariable:
    """Return a cause's log-hazard for whoever had each event that is known only to a step."""
    likelihood = cause.likelihood
    assert isinstance(likelihood, StepsLikelihood)
    log_hazard = cause.log_hazard.ravel()[event_cell]
    if likelihood.people is None:
        return log_hazard
    return log_hazard + linear_predictor(likelihood.step_rows, cause.effects)


def incomplete_log_likelihood(causes: Sequence[CauseHazard]) -> TensorVariable:
    """Return one group's log-likelihood, if events lie in intervals or are of unknown cause.

    An event's *candidates* are the bins in which it may lie. Given survival to the start of its
    interval, its chance is the sum over them of

        length * possible * exp(-before) * (1 - exp(-t)) / t.

    There ``possible`` is the hazard of the causes that it may have. The hazard of all causes adds
    up to t within the candidate, and to ``before`` over the earlier ones. ``length`` is the time
    that the interval shares with the bin, or 1 for an exact time, which so has its density.

    The log-likelihood is the sum of the logs of those chances, less the events that are expected
    while people are known to be at risk.
    """
    likelihood = causes[0].likelihood
    assert isinstance(likelihood, IncompleteLikelihood)
    candidates = likelihood.candidates
    cell = as_data("candidate_cell", candidates.cell)

    expected_events = []
    hazards = []
    possible_hazards = []
    for cause, allowed in zip(causes, candidates.allowed(len(causes)), strict=True):
        exposure, log_ratios = _exposure_and_log_ratios(cause)
        expected_events.append((exposure * pt.exp(cause.log_hazard)).sum())
        hazard = pt.exp(cause.log_hazard.ravel()[cell] + log_ratios)
        is_possible = allowed.astype(float)
        hazards.append(hazard)
        possible_hazards.append(hazard * as_data("candidate_is_possible", is_possible))

    t = as_data("candidate_overlap", candidates.overlap) * sum(hazards) + LEAST_CUMULATIVE_HAZARD
    # One running sum serves all events. The cap keeps a huge t from swamping the later ones.
    capped = pt.minimum(t, ALL_GONE)
    running = pt.cumsum(capped) - capped
    before = running - running[as_data("first_candidate", candidates.each(candidates.starts))]
    length = as_data("candidate_length", candidates.length)
    by_candidate = length * sum(possible_hazards) * pt.exp(-before) * -pt.expm1(-t) / t

    weight = as_data("event_weight", candidates.weight)
    event = as_data("candidate_event", candidates.event)
    chances = add_up(by_candidate, places=event, length=weight.shape[0])
    return (weight * pt.log(chances)).sum() - sum(expected_events)


def _exposure_and_log_ratios(cause: CauseHazard) -> tuple[TensorVariable, TensorVariable | float]:
    """Return the fields of ``HazardRatios``, also for a cause without covariates."""
    likelihood = cause.likelihood
    if likelihood.people is None:
        return as_data("exposure", likelihood.exposure), 0.0
    assert likelihood.cases is not None
    return hazard_ratios(likelihood.people, likelihood.cases, cause.effects)


def merge_open_group(
    opening: OpenGroup, log_entrants: TensorVariable, causes: Sequence[CauseHazard]
) -> list[CauseHazard]:
    """Replace each cause's rows inside an open group, such as 90+, by the one row that is observed.

    That row's hazard is ``sum_age share(age, s) hazard(age, s)``. Each age's share of the time at
    risk follows from ``log_entrants`` (u, 1), the log of the numbers who enter at each age, and
    from the survival of the group's average person at that age.
    """
    hazards = [
        pt.exp(pt.clip(cause.log_hazard[opening.rows], -MAX_LOG_HAZARD, MAX_LOG_HAZARD))
        for cause in causes
    ]
    ratios = [_ratio_in_open_group(cause) for cause in causes]
    clock = as_data("open_group_clock", opening.clock)
    width = as_data("open_group_width", opening.width)
    shares = exposure_shares(pt, log_entrants[opening.rows, 0], hazards, ratios, clock, width)

    merged = []
    for cause, hazard in zip(causes, hazards, strict=True):
        closed_rows = cause.log_hazard[: opening.rows.start]
        open_row = pt.log((shares * hazard).sum(axis=0, keepdims=True))
        merged.append(replace(cause, log_hazard=pt.concatenate([closed_rows, open_row])))
    return merged


def _ratio_in_open_group(cause: CauseHazard) -> TensorVariable | float:
    """Return the hazard ratio (s,) at the mean covariates of those at risk in the open group."""
    people = cause.likelihood.people
    if people is None:
        return 1.0
    return pt.exp(linear_predictor(people.mean_of_last_row, cause.effects))
