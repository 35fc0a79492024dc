"""A change of variables that makes a surface's posterior close to standard normal at every rho.

Order the eigenbasis entries c from those that the data know best to those that they know least,
and factor the posterior precision at the mode as ``U' diag(U)^-1 U`` with U upper triangular.
Each diagonal entry of U is some information plus that entry's prior precision p. Hold the
information and the rest of U fixed, and let p follow rho. Then c solves

    U(rho) c = pull + sqrt(diag U(rho)) z.

An entry is thus centred where the data decide it, non-centred where the prior does, and freed of
its correlations in the *top* block, outside which U is diagonal. This is exact, with the Jacobian
``prod(diag U) ** -0.5``, and costs one triangular solve.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky

from .banded import to_dense
from .newton import Mode
from .priors import power, scales, to_sd

TOP_PER_DIMENSION, MIN_TOP = 4, 40
STRETCH = 0.4


def stretch(a: np.ndarray) -> np.ndarray:
    """Log rho less that at the mode, for a sampler's hyperparameter ``a``.

    Toward a straight line the posterior of log rho falls off only exponentially. Growing with
    the square of ``a`` on that side gives the sampler a Gaussian tail instead.
    """
    return a + STRETCH * ((a + np.sqrt(a * a + 1)) / 2) ** 2


@dataclass(frozen=True)
class Whitening:
    """The map from a sampler's vector (hyperparameters, then z) to a surface's parameters.

    The arrays follow ``order``, a permutation of the eigenbasis entries and the covariates. At
    the mode, rho's part of the prior precision is ``walks`` and the hyperprior's
    ``(sd / scale) ** power`` is ``pressure``.
    """

    order: np.ndarray
    walks: np.ndarray
    fixed: np.ndarray
    information: np.ndarray
    coupling: np.ndarray
    pull: np.ndarray
    pressure: np.ndarray
    power: float
    log_rho: np.ndarray

    @property
    def size(self) -> int:
        return len(self.walks) + len(self.order)

    def parameters(self, mode: Mode, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The solver's parameters and log rho for each row of ``points``."""
        hyper, z = np.hsplit(points, [len(self.walks)])
        hyper = stretch(hyper)
        diagonal = (self.information + self.fixed + np.exp(hyper) @ self.walks).T
        c = (self.pull[:, None] + np.sqrt(diagonal) * z.T) / diagonal
        for k in reversed(range(len(self.coupling))):
            c[k] -= self.coupling[k] @ c / diagonal[k]
        result, surface = c[np.argsort(self.order)].T.copy(), mode.penalty.surface
        result[:, : surface.size] = surface.from_eigen(result[:, : surface.size])
        return result, self.log_rho + hyper


def whiten(mode: Mode) -> Whitening:
    penalty, surface, n = mode.penalty, mode.penalty.surface, mode.likelihood.n
    assert penalty.priors is not None
    band, cross, corner = mode.point.information()
    cross = surface.to_eigen(cross.T)
    rotated = surface.to_eigen(surface.to_eigen(to_dense(band)).T)
    information = np.block([[rotated, cross.T], [cross, corner]])
    prior = penalty.precisions(mode.rho)
    order = np.argsort(-information.diagonal() / prior, kind="stable")
    information, prior = information[np.ix_(order, order)], prior[order]
    centre = np.append(surface.to_eigen(mode.parameters[:n]), mode.parameters[n:])[order]

    root = cholesky(information + np.diag(prior))
    upper = root * root.diagonal()[:, None]
    top = min(len(order), max(MIN_TOP, round(TOP_PER_DIMENSION * mode.ed)))
    coupling = np.triu(upper[:top], 1)
    pull = upper.diagonal() * centre
    pull[:top] += coupling @ centre
    walks = np.pad(mode.rho[:, None] * surface.eigenvalues, ((0, 0), (0, penalty.p)))
    exponent = power(penalty.priors)
    return Whitening(
        order=order,
        walks=walks[:, order],
        fixed=penalty.precisions(0 * mode.rho)[order],
        information=np.maximum(upper.diagonal() - prior, 0),
        coupling=coupling,
        pull=pull,
        pressure=(to_sd(surface, mode.log_rho) / scales(penalty.priors, surface)) ** exponent,
        power=exponent,
        log_rho=mode.log_rho,
    )
