"""The competing-risks paper's way with an open group: ungroup first, then treat it as observed.

This is the first step of ``ungroup="two_step"``. A two-dimensional PCLM spreads each cause's events
over the ages inside the group, and another spreads the numbers at risk. The second step is an
ordinary fit.
"""

import numpy as np

from ..likelihoods.links import Composition
from ..likelihoods.open_group import OpenGroup, pclm_likelihood
from ..terms.priors import Priors
from ..terms.surfaces import Surface, Tensor
from .algebra.threads import one_thread
from .problem import Problem
from .smoother import Smoother

# The range of log10 rho in which AIC chooses the PCLMs' smoothing.
LOG10_RANGE = (-1.0, 2.0)


def ungroup(problem: Problem, at_risk: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The events (cause, u, s) and the exposure (u, s) on the fine rows.

    ``at_risk`` has the numbers at risk in each observed row, at each edge of the bins of s, the
    last included.
    """
    opening = problem.opening
    assert opening is not None
    inside = opening.rows
    below = slice(inside.start)
    exposure = np.zeros((len(problem.u), len(problem.s)))
    exposure[below] = problem.exposure[:-1]
    events = np.zeros((len(problem.causes), *exposure.shape))
    events[:, below] = [cause.events[:-1] for cause in problem.causes]

    followed = problem.exposure[-1] > 0  # beyond the group's follow-up, nothing was observed
    if not followed.any():
        return events, exposure
    with one_thread():
        time_at_risk = opening.width * _mean_at_risk(problem, opening, at_risk)
        exposure[inside] = np.where(followed, time_at_risk, 0.0)
        relative_widths = opening.width / opening.width.max()
        for index, cause in enumerate(problem.causes):
            by_age = _by_age(problem, cause.events, cause.log_hazard.surface, relative_widths)
            events[index, inside] = np.where(exposure[inside] > 0, by_age, 0.0)
    return events, exposure


def _mean_at_risk(problem: Problem, opening: OpenGroup, at_risk: np.ndarray) -> np.ndarray:
    """The mean numbers at risk (ages, s) inside the open group.

    As in the paper, the numbers at the start of each bin are ungrouped, and those who leave during
    a bin count half of it. But the edges miss anyone who enters late and leaves within a bin. So
    with late entry, the mean numbers at risk in the bins are ungrouped instead.
    """
    surfaces = [cause.log_hazard.surface for cause in problem.causes]
    finest = max(surfaces, key=lambda surface: surface.size)
    has_late_entry = not np.allclose(at_risk[:, 0], opening.entrants, rtol=1e-9, atol=0)
    if has_late_entry:
        return _by_age(problem, problem.exposure / opening.width, finest)
    at_start = _by_age(problem, at_risk[:, :-1], finest)
    # The same share of every age stays to the end of the last bin.
    entering_last, leaving_last = at_risk[-1, -2:]
    staying = min(1.0, leaving_last / entering_last) if entering_last else 0.0
    at_end = np.column_stack([at_start[:, 1:], at_start[:, -1] * staying])
    return (at_start + at_end) / 2


def _by_age(
    problem: Problem, counts: np.ndarray, surface: Surface, widths: np.ndarray | float = 1.0
) -> np.ndarray:
    """The fitted counts (ages, s) inside the open group, from a PCLM of the observed ``counts``.

    The PCLM has the knots of ``surface``. Counts of events are smooth only when they are taken per
    unit of their bins' ``widths``.
    """
    opening = problem.opening
    assert opening is not None
    shape = (len(problem.u), len(problem.s))
    if not counts.any():
        return np.zeros(shape)[opening.rows]
    likelihood = pclm_likelihood(
        surface=Tensor(surface.u, surface.s),
        midpoints=(problem.u, problem.s),
        counts=counts,
        composition=Composition(opening.grouping, np.eye(shape[1]), np.ones(shape) * widths),
        priors=Priors(),
    )
    mode = Smoother.of(likelihood, Priors(), "aic", LOG10_RANGE).mode
    eta = likelihood.design.times(mode.parameters)[opening.rows]
    return widths * np.exp(eta + likelihood.level)
