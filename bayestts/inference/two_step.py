"""The competing-risks paper's way with an open group: ungroup first, then treat it as observed."""

import numpy as np

from ..likelihoods.links import Composition
from ..likelihoods.open_group import pclm_likelihood
from ..terms.priors import Priors
from ..terms.surfaces import Tensor
from .algebra.threads import one_thread
from .problem import Problem
from .smoother import Smoother

LOG10_PHI = (-1.0, 2.0)


def ungroup(problem: Problem, at_risk: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Events (cause, u, s) and exposure (u, s) on the fine rows.

    ``at_risk`` has the numbers at risk at each edge of the s bins, the last included. Those who
    leave during a bin count half of it. The edges miss anyone who enters late and leaves within a
    bin, so with late entry the mean numbers at risk in the bins are ungrouped instead.
    """
    opening = problem.opening
    assert opening is not None
    rows, shape = opening.rows, (len(problem.u), len(problem.s))
    surfaces = [cause.log_hazard.surface for cause in problem.causes]

    def inside(counts: np.ndarray, cause: int, widths: np.ndarray | float = 1.0) -> np.ndarray:
        """Counts are smooth only when taken per unit of their bins' ``widths``."""
        composition = Composition(opening.grouping, np.eye(shape[1]), np.ones(shape) * widths)
        if not counts.any():
            return np.zeros(shape)[rows]
        surface = Tensor(surfaces[cause].u, surfaces[cause].s)
        likelihood = pclm_likelihood(surface, (problem.u, problem.s), counts, composition, Priors())
        smoother = Smoother(likelihood, Priors(), "aic", LOG10_PHI)
        smoother.choose()
        eta = likelihood.design.times(smoother.mode.parameters)[rows]
        return widths * np.exp(eta + likelihood.level)

    observed = np.array([cause.events for cause in problem.causes])
    events, exposure = np.zeros((len(observed), *shape)), np.zeros(shape)
    events[:, : rows.start], exposure[: rows.start] = observed[:, :-1], problem.exposure[:-1]
    followed = problem.exposure[-1] > 0  # beyond the group's follow-up, nothing was observed
    if not followed.any():
        return events, exposure
    with one_thread():
        finest = int(np.argmax([surface.size for surface in surfaces]))
        if np.allclose(at_risk[:, 0], opening.entrants, rtol=1e-9, atol=0):
            entering = inside(at_risk[:, :-1], finest)
            staying = min(1.0, at_risk[-1, -1] / at_risk[-1, -2]) if at_risk[-1, -2] else 0.0
            mean = (entering + np.column_stack([entering[:, 1:], entering[:, -1] * staying])) / 2
        else:
            mean = inside(problem.exposure / opening.width, finest)
        exposure[rows] = opening.width * mean * followed
        relative = opening.width / opening.width.max()
        for cause, counts in enumerate(observed):
            events[cause, rows] = inside(counts, cause, relative) * (exposure[rows] > 0)
    return events, exposure
