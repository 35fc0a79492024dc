"""The jobs that a hazard model runs for all its causes: a fit, a grid of a criterion, prior draws.

Each takes the ``problems`` of one group, or of several groups that are partially pooled.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..terms.priors import power
from . import time_scale
from .algebra.newton import SEARCH
from .algebra.penalty import Penalty
from .algebra.threads import one_thread
from .draws.laplace import Draws
from .estimate import bare_estimates
from .joint import JointFit, Solution, likelihoods_by_cause
from .open_shares import rate_errors
from .problem import Problem
from .smoothing.rule import Smoothing
from .smoothing.search import LN10, walk


class _EntrantDraws(NamedTuple):
    """The uncertainty of an open group's ages at entry.

    Attributes
    ----------
    log_shares
        By group, draws (1, draw, ages) of the log of each age's share of the entrants.
    rate_errors
        By cause, what those draws do to the open row's log-rate: (draw, group and s). It is None
        where the shares are taken as known.
    """

    log_shares: list[np.ndarray]
    rate_errors: Sequence[np.ndarray | None]


def fit_groups(
    problems: Sequence[Problem],
    smoothing: Smoothing,
    draws: int,
    seeds: Sequence[Sequence[np.random.SeedSequence]],
) -> list[Solution]:
    """What ``fit()`` does, from the problems to each group's solution.

    ``seeds`` has, for each group, one for each cause and a last one for the entrants. Pooled groups
    are drawn together, with the seeds of the first.
    """
    with one_thread():
        problems = time_scale.resolved(problems, choose=smoothing == "bayes")
        joint = JointFit.of(problems, smoothing)
        if smoothing == "bayes" and draws and joint.entrants:
            entrants = _draw_entrants(joint, draws, [of_group[-1] for of_group in seeds])
        else:
            entrants = _entrants_as_known(joint, draws)
        rngs = [np.random.default_rng(seed) for seed in seeds[0][:-1]]
        drawn = joint.hazards.draw_members(draws, rngs, entrants.rate_errors)
        estimates = [of_cause.estimates for of_cause in drawn]
        if not joint.settled:
            estimates = [
                [estimate.with_doubts({"not converged": True}) for estimate in of_cause]
                for of_cause in estimates
            ]
        return joint.solutions(estimates, entrants.log_shares)


def _draw_entrants(
    joint: JointFit, count: int, seeds: Sequence[np.random.SeedSequence]
) -> _EntrantDraws:
    """Draws from the posterior of each group's ages at entry."""
    modes = [smoother.mode for smoother in joint.smoothers]
    log_shares = []
    errors_by_group = []
    for group, smoother in enumerate(joint.entrants):
        drawn = smoother.draw(count, np.random.default_rng(seeds[group]))
        at_draws = joint.log_entrants(group, drawn.estimates[0].flat_draws)
        at_mode = joint.log_entrants(group, drawn.mode.parameters)
        log_shares.append(at_draws[None])
        errors_by_group.append(rate_errors(joint.openings[group], modes, group, at_draws - at_mode))
    errors = [np.hstack(of_cause) for of_cause in zip(*errors_by_group, strict=True)]
    return _EntrantDraws(log_shares, errors)


def _entrants_as_known(joint: JointFit, count: int) -> _EntrantDraws:
    """Any open group's entrants, with every draw at the mode."""
    groups = range(len(joint.entrants))
    log_shares = [np.tile(joint.log_entrants(group), (1, count, 1)) for group in groups]
    return _EntrantDraws(log_shares, rate_errors=[None] * len(joint.problems[0].causes))


def criterion_grid(
    problems: Sequence[Problem], name: str, log10_rho: list[np.ndarray]
) -> np.ndarray:
    """A criterion for each cause, on a grid of its surface's rho; NaN where there is no mode.

    An open group's shares, the other causes and other terms' rho are held where the chosen
    smoothing puts them.
    """
    axes = [LN10 * values for values in log10_rho]
    criteria = np.full((len(problems[0].causes), *map(len, axes)), np.nan)
    with one_thread():
        problems = time_scale.resolved(problems, choose=name == "bayes")
        holds_something = problems[0].opening is not None or problems[0].shares_events
        joint = JointFit.of(problems, name, choose=holds_something)
        for cause, smoother in enumerate(joint.smoothers):
            has_other_rho = len(smoother.mode.rho) > len(axes)
            start = smoother.with_chosen_rho().mode if has_other_rho else smoother.mode
            held_axes = start.log_rho[len(axes) :, None]  # each with one value
            for index, mode in walk(start, [*axes, *held_axes], SEARCH):
                criteria[cause, *index[: len(axes)]] = mode.criterion(name)
    return criteria


def prior_draws(
    problems: Sequence[Problem], count: int, rng: np.random.Generator
) -> list[Solution]:
    """Each group's solution under the priors alone: draws of the sds, then of the parameters."""
    by_cause = []
    for likelihood, cause in zip(likelihoods_by_cause(problems), problems[0].causes, strict=True):
        model = likelihood.log_hazard
        shape = (count, len(model.axes))
        is_exponential = power(cause.priors) == 1
        unit_sds = rng.exponential(size=shape) if is_exponential else np.abs(rng.normal(size=shape))
        log_rho = model.to_log_rho(unit_sds * model.scales(cause.priors))
        prior = Penalty(model, cause.priors)
        precisions = prior.precisions(np.exp(log_rho))
        departures = rng.standard_normal(precisions.shape) / np.sqrt(precisions)
        parameters = prior.mean + model.from_eigen(departures)
        by_cause.append(
            bare_estimates(
                likelihood,
                centre=prior.mean,
                log_rho=log_rho.mean(axis=0),
                draws=Draws(log_rho[None], parameters[None]),  # as one chain
            )
        )
    return [Solution(list(of_group)) for of_group in zip(*by_cause, strict=True)]
