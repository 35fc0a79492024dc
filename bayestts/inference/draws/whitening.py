"""A change of variables that makes a posterior close to standard normal at every rho.

Both the chains of ``fit()`` and NUTS move in these variables, z.

The entries c are the parameters with the surface in its eigenbasis, where the prior's precision is
diagonal. Order them from those that the data know best to those that they know least, and factor
the posterior precision at the mode as ``U' diag(U)^-1 U`` with U upper triangular. Each diagonal
entry d of U is some information plus that entry's prior precision. Hold the information and the
rest of U fixed, and let the prior precision follow rho. Then c solves

    U(rho) c = shift + sqrt(d(rho)) z.

So an entry has the centred parameterization where the data decide it, and the non-centred one where
the prior does. It is also freed of its correlations in the ``top`` rows, outside which U is taken
as diagonal. The map is triangular, so its Jacobian is ``prod(d) ** -0.5``.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky

from ..algebra.newton import Mode

# The number of top rows for each effective dimension of the fit, and their least number.
TOP_PER_DIMENSION = 4
MIN_TOP = 40


@dataclass(frozen=True)
class Whitening:
    """The fixed parts of that map. Entries are in their own order, not in that of U.

    Attributes
    ----------
    centre : (entry,)
        The mode, where z is 0 at the mode's rho.
    information : (entry,)
        d less the prior precision.
    shift : (entry,)
        ``U @ centre``, at the mode's rho.
    top : (top,)
        The entries that the data know best, in that order.
    coupling : (top, entry)
        Their rows of U, without the diagonal.
    root : (entry, entry)
        The whole posterior precision at the mode is ``root.T @ root``.
    """

    centre: np.ndarray
    information: np.ndarray
    shift: np.ndarray
    top: np.ndarray
    coupling: np.ndarray
    root: np.ndarray


def whiten(mode: Mode) -> Whitening:
    """The whitening around this mode."""
    to_eigen = mode.penalty.log_hazard.to_eigen
    information = to_eigen(to_eigen(mode.information.dense()).T)
    prior = mode.penalty.precisions(mode.rho)
    order = np.argsort(-information.diagonal() / np.maximum(prior, 1e-100), kind="stable")
    unsorted = np.argsort(order)
    top = order[: max(MIN_TOP, round(TOP_PER_DIMENSION * mode.ed))]

    # U is the Cholesky factor with each row multiplied by its own diagonal entry.
    root = cholesky((information + np.diag(prior))[np.ix_(order, order)])
    coupling = np.triu(root * root.diagonal()[:, None], 1)[: len(top), unsorted]
    diagonal = root.diagonal()[unsorted] ** 2

    centre = to_eigen(mode.parameters)
    shift = diagonal * centre
    shift[top] += coupling @ centre
    return Whitening(
        centre=centre,
        information=np.maximum(diagonal - prior, 0),
        shift=shift,
        top=top,
        coupling=coupling,
        root=root[:, unsorted],
    )
