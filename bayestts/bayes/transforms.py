"""The coordinates that samplers move in. They change a posterior's geometry, not the posterior.

In these coordinates the posterior is close to a standard normal, and 0 is close to its mode. By
PyMC's convention, ``forward`` goes from a variable to the sampler's coordinates, ``backward``
returns, and ``log_jac_det`` is the log-Jacobian of ``backward``.
"""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from ..inference.algebra.newton import Mode
from ..inference.draws.whitening import whiten
from .ridge import find_ridge
from .terms import EntryPrior, SurfaceBasis, prior_precisions, split
from .variables import as_data

# An sd stays above this share of its typical value, whatever a sampler tries while it tunes.
LEAST_SD_SHARE = 1e-50


class NormalScore(Transform):
    """An sd as its normal score under an exponential distribution with this ``mean``.

        Phi(score) = 1 - exp(-sd / mean)

    The data cannot rule out an sd of 0, so its logarithm has a long tail. The score has none.
    """

    name = "score"

    def __init__(self, mean: TensorVariable) -> None:
        self.mean = mean

    def forward(self, sd: TensorVariable, *inputs: Variable) -> TensorVariable:
        return np.sqrt(2) * pt.erfcinv(2 * pt.exp(-sd / self.mean))

    def backward(self, score: TensorVariable, *inputs: Variable) -> TensorVariable:
        # The probability of the smaller tail keeps its precision far out on either side.
        is_below = score < 0
        tail = pt.erfc(pt.where(is_below, -score, score) / np.sqrt(2)) / 2
        return self.mean * pt.where(is_below, LEAST_SD_SHARE - pt.log1p(-tail), -pt.log(tail))

    def log_jac_det(self, score: TensorVariable, *inputs: Variable) -> TensorVariable:
        """Return the normal log-density of the score, less the exponential one of the sd."""
        normal = -(score**2) / 2 - np.log(2 * np.pi) / 2
        exponential = -self.backward(score) / self.mean - pt.log(self.mean)
        return normal - exponential


class WhitenedLogHazard:
    """The map between one log-hazard's entries and coordinates z that are nearly standard normal.

    As ``inference.draws.whitening`` explains, the entries c in the solver's units solve

        U c = shift + sqrt(d) z.

    The diagonal d of U is the data's information plus the prior precision at the current sds. Only
    the ``top`` rows of U have more than that diagonal, and among the ``top`` entries they are upper
    triangular. If the posterior has a ``ridge``, c is then bent onto it.

    Attributes
    ----------
    prior
        The entries' prior, held as data of the model.
    mode_in_user_units : (entry,)
        Where a sampler of the user's starts.
    """

    def __init__(self, mode: Mode, prior: EntryPrior, basis: SurfaceBasis) -> None:
        whitening = whiten(mode)
        top = whitening.top
        to_the_rest = whitening.coupling.copy()
        to_the_rest[:, top] = 0

        self.prior = prior
        self.mode_in_user_units = prior.units.to_user(
            as_data("mode", whitening.centre, fixed_axes=[0])
        )
        self.ridge = find_ridge(mode, whitening, basis)
        self._information = as_data("information", whitening.information, fixed_axes=[0])
        self._shift = as_data("shift", whitening.shift, fixed_axes=[0])
        self._top = as_data("top", top)
        self._identity = as_data("top_identity", np.eye(len(top)))
        self._among_top = as_data("coupling_among_top", whitening.coupling[:, top])
        self._to_the_rest = as_data("coupling_to_the_rest", to_the_rest, fixed_axes=[1])

    def to_z(self, entries: TensorVariable, precision: TensorVariable) -> TensorVariable:
        """Return ``z = (U c - shift) / sqrt(d)``, from entries in the user's units."""
        straight = self.prior.units.to_solver(entries)
        if self.ridge is not None:
            straight = self.ridge.straighten(straight)
        diagonal = self._information + precision
        off_diagonal = self._among_top @ straight[self._top] + self._to_the_rest @ straight
        product = (diagonal * straight)[self._top].inc(off_diagonal)
        return (product - self._shift) / pt.sqrt(diagonal)

    def from_z(
        self, z: TensorVariable, precision: TensorVariable
    ) -> tuple[TensorVariable, TensorVariable]:
        """Return the entries in the user's units, and the log-Jacobian of the map from z."""
        diagonal = self._information + precision
        right_side = self._shift + pt.sqrt(diagonal) * z
        # Outside the top rows U is diagonal. The top entries then follow by back substitution.
        uncoupled = right_side / diagonal
        triangle = self._among_top + self._identity * diagonal[self._top]
        remainder = right_side[self._top] - self._to_the_rest @ uncoupled
        entries = uncoupled[self._top].set(pt.linalg.solve_triangular(triangle, remainder))
        log_jacobian = -pt.log(diagonal).sum() / 2

        if self.ridge is not None:
            entries, log_jacobian_of_bend = self.ridge.bend(entries)
            log_jacobian += log_jacobian_of_bend
        units = self.prior.units
        return units.to_user(entries), log_jacobian - units.log_jacobian_to_solver()


class Whitened(Transform):
    """The entries of several log-hazards in turn, each whitened around its own mode.

    PyMC gives a transform the inputs of its variable, which here are a size, the smoothing sds and
    random generators. That is how the whitening follows the sds.
    """

    name = "whitened"

    def __init__(self, log_hazards: Sequence[WhitenedLogHazard]) -> None:
        self._log_hazards = log_hazards

    @property
    def has_sharp_ridge(self) -> bool:
        ridges = [log_hazard.ridge for log_hazard in self._log_hazards]
        return any(ridge is not None and ridge.sharp for ridge in ridges)

    def forward(
        self, entries: TensorVariable, size: Variable, sds: TensorVariable, *rngs: Variable
    ) -> TensorVariable:
        by_log_hazard = self._by_log_hazard(entries, sds)
        return pt.concatenate(
            [whitened.to_z(piece, precision) for whitened, piece, precision in by_log_hazard]
        )

    def backward(
        self, z: TensorVariable, size: Variable, sds: TensorVariable, *rngs: Variable
    ) -> TensorVariable:
        return pt.concatenate([entries for entries, _ in self._from_z(z, sds)])

    def log_jac_det(
        self, z: TensorVariable, size: Variable, sds: TensorVariable, *rngs: Variable
    ) -> TensorVariable:
        return sum(log_jacobian for _, log_jacobian in self._from_z(z, sds))

    def _from_z(
        self, z: TensorVariable, sds: TensorVariable
    ) -> list[tuple[TensorVariable, TensorVariable]]:
        by_log_hazard = self._by_log_hazard(z, sds)
        return [whitened.from_z(piece, precision) for whitened, piece, precision in by_log_hazard]

    def _by_log_hazard(
        self, vector: TensorVariable, sds: TensorVariable
    ) -> list[tuple[WhitenedLogHazard, TensorVariable, TensorVariable]]:
        """Return each log-hazard with its piece of the ``vector`` and its prior precisions."""
        priors = [log_hazard.prior for log_hazard in self._log_hazards]
        pieces = split(vector, [prior.size for prior in priors])
        return list(zip(self._log_hazards, pieces, prior_precisions(priors, sds), strict=True))
