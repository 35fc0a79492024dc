"""Each draw's expected events in the observed bins, with replicates and log-likelihoods."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from ..smoothing.designs import make_design
from ..smoothing.open_group import exposure_shares, survival_clock
from .fitted import Fitted

# Beyond this, NumPy cannot draw a Poisson count. Only a prior draw gets there.
MAX_LOG_MEAN = 40.0


@dataclass(frozen=True)
class Predicted:
    """One surface's counts in the cells where ``exposed`` holds.

    ``log_means`` is (draw, cell). With covariates, ``log_shares`` is the log-likelihood of who it
    was that had a cell's events, relative to everyone being alike.
    """

    exposed: np.ndarray
    observed: np.ndarray
    log_means: np.ndarray
    log_shares: np.ndarray | float = 0.0

    @property
    def means(self) -> np.ndarray:
        return np.exp(np.minimum(self.log_means, MAX_LOG_MEAN))

    def log_likelihood(self) -> np.ndarray:
        poisson = self.observed * self.log_means - self.means - gammaln(self.observed + 1)
        return poisson + self.log_shares


def spaced(total: int, most: int | None) -> np.ndarray:
    """Up to ``most`` evenly spaced positions among ``total`` draws."""
    return np.linspace(0, total - 1, min(total, most or total)).astype(np.intp)


def predicted(fitted: Fitted, group: int, most: int | None = None) -> list[Predicted]:
    """By cause, from up to ``most`` draws."""
    table, solution = fitted.table, fitted.solutions[group]
    rows, extras = spaced(int(np.prod(fitted.draw_shape)), most), solution.extras
    etas, betas = [], []
    for surface, estimate in zip(fitted.surfaces, solution.estimates, strict=True):
        draws = estimate.draws.reshape(-1, len(estimate.centre))[rows]
        design = make_design(surface, table.grid.fine_u, table.grid.s.midpoints)
        etas.append(design.times(draws[:, : surface.size]))
        betas.append(draws[:, surface.size :])
    if table.grid.open:
        etas = _pool(fitted, group, rows, etas, betas)

    exposure = table.fitted_exposure[group]
    exposed, results = exposure > 0, []
    for cause, (eta, beta) in enumerate(zip(etas, betas, strict=True)):
        observed, plain = table.events[group, cause][exposed], np.log(exposure[exposed])
        if not fitted.terms:
            results.append(Predicted(exposed, observed, eta[:, exposed] + plain))
            continue
        log_exposure, mean, covariance, of_events = (
            extras[name][cause][exposed]
            for name in ("log_exposure", "x_mean", "x_covariance", "x_of_events")
        )
        delta = beta - solution.estimates[cause].centre[-len(fitted.terms) :]
        squares = (delta[:, :, None] * delta[:, None, :]).reshape(len(delta), -1)
        weighted = log_exposure + delta @ mean.T + squares @ covariance.reshape(len(mean), -1).T / 2
        shares = beta @ of_events.T - observed * (weighted - plain)
        results.append(Predicted(exposed, observed, eta[:, exposed] + weighted, shares))
    return results


def _pool(
    fitted: Fitted, group: int, rows: np.ndarray, etas: list[np.ndarray], betas: list[np.ndarray]
) -> list[np.ndarray]:
    """Replace the open group's fine rows by the log of their pooled hazard."""
    grid, extras = fitted.table.grid, fitted.solutions[group].extras
    assert grid.open is not None
    first, stop = grid.open
    x = extras.get("open_x", np.empty((grid.s.count, 0)))
    hazards = [np.exp(np.clip(eta[:, first:stop], -200, 200)) for eta in etas]
    shares = exposure_shares(
        np,
        extras["log_entrants"].reshape(-1, stop - first)[rows],
        hazards,
        [np.exp(np.clip(beta @ x.T, -200, 200))[:, None] for beta in betas],
        survival_clock(fitted.table.cohort["waiting"][group], grid.s.width),
        grid.s.width,
    )
    pooled = [np.log((shares * hazard).sum(axis=1, keepdims=True)) for hazard in hazards]
    return [np.hstack([eta[:, :first], last]) for eta, last in zip(etas, pooled, strict=True)]
