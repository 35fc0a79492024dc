"""A change of variables that makes a posterior close to standard normal at every rho.

Order the eigenbasis entries c from those that the data know best to those that they know least,
and factor the posterior precision at the mode as ``U' diag(U)^-1 U`` with U upper triangular.
Each diagonal entry d of U is some information plus that entry's prior precision. Hold the
information and the rest of U fixed, and let the prior precision follow rho. Then c solves

    U(rho) c = shift + sqrt(d(rho)) z.

An entry is thus centred where the data decide it, non-centred where the prior does, and freed of
its correlations in the ``top`` rows, outside which U is diagonal. The map is triangular, so its
Jacobian is ``prod(d) ** -0.5``.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky

from ..algebra.newton import Mode

TOP_PER_DIMENSION, MIN_TOP = 4, 40


@dataclass(frozen=True)
class Whitening:
    """``coupling`` holds the ``top`` rows of U without their diagonal; ``centre`` is the mode.

    There, the posterior precision is ``root.T @ root``.
    """

    centre: np.ndarray
    information: np.ndarray
    shift: np.ndarray
    top: np.ndarray
    coupling: np.ndarray
    root: np.ndarray


def whiten(mode: Mode) -> Whitening:
    to_eigen = mode.penalty.log_hazard.to_eigen
    information = to_eigen(to_eigen(mode.information.dense()).T)
    prior, centre = mode.penalty.precisions(mode.rho), to_eigen(mode.parameters)
    order = np.argsort(-information.diagonal() / np.maximum(prior, 1e-100), kind="stable")
    back = np.argsort(order)
    root = cholesky((information + np.diag(prior))[np.ix_(order, order)])
    top = order[: max(MIN_TOP, round(TOP_PER_DIMENSION * mode.ed))]
    coupling = np.triu(root * root.diagonal()[:, None], 1)[: len(top), back]
    diagonal = root.diagonal()[back] ** 2
    shift = diagonal * centre
    shift[top] += coupling @ centre
    return Whitening(centre, np.maximum(diagonal - prior, 0), shift, top, coupling, root[:, back])
