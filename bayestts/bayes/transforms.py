"""The coordinates that samplers move in. They change a posterior's geometry, not the posterior."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from ..inference.algebra.newton import Mode
from ..inference.draws.whitening import Whitening, whiten
from .ridge import Ridge, find_ridge, onto_curve, straighten
from .terms import from_user_units, split, to_user_units, units


class NormalScore(Transform):
    """An sd as its normal score under an exponential distribution with this ``mean``.

    The data cannot rule out an sd of 0, so its logarithm has a long tail. The score has none.
    """

    name = "score"

    def __init__(self, mean: np.ndarray) -> None:
        self.mean = mean

    def forward(self, sd: Any, *inputs: Any) -> Any:
        return np.sqrt(2) * pt.erfcinv(2 * pt.exp(-sd / self.mean))

    def backward(self, score: Any, *inputs: Any) -> Any:
        # With the smaller tail's probability, and never 0, whatever a sampler tries while tuning.
        tail = pt.erfc(pt.where(score < 0, -score, score) / np.sqrt(2)) / 2
        return self.mean * pt.where(score < 0, 1e-50 - pt.log1p(-tail), -pt.log(tail))

    def log_jac_det(self, score: Any, *inputs: Any) -> Any:
        return (
            np.log(self.mean / np.sqrt(2 * np.pi)) + self.backward(score) / self.mean - score**2 / 2
        )


class Whitened(Transform):
    """The entries of some log-hazards, each whitened around its mode: see ``draws.whitening``.

    A transform is given its variable's inputs, and so the prior precision at the current sds.
    """

    name = "whitened"

    def __init__(self, modes: Sequence[Mode]) -> None:
        self.modes, self.whitenings = modes, [whiten(mode) for mode in modes]
        self.ridges = list(map(find_ridge, modes, self.whitenings))
        self.information = np.concatenate([w.information for w in self.whitenings])
        self.scales = np.concatenate([units(mode.penalty.log_hazard)[2] for mode in modes])

    def _each(self, function: Callable[..., Any], value: Any, precision: Any) -> list[Any]:
        vectors = (split(x, self.modes) for x in (value, precision + self.information))
        return [*map(function, self.modes, self.whitenings, self.ridges, *vectors)]

    def forward(self, entries: Any, size: Any, precision: Any, *rngs: Any) -> Any:
        return pt.concatenate(self._each(_to_z, entries, precision))

    def backward(self, z: Any, size: Any, precision: Any, *rngs: Any) -> Any:
        return pt.concatenate([x for x, _ in self._each(_from_z, z, precision)])

    def log_jac_det(self, z: Any, size: Any, precision: Any, *rngs: Any) -> Any:
        whitening = -pt.log((precision + self.information) * self.scales**2).sum() / 2
        return whitening + sum(x for _, x in self._each(_from_z, z, precision))


def _to_z(mode: Mode, w: Whitening, ridge: Ridge | None, entries: Any, diagonal: Any) -> Any:
    straight = straighten(mode, w, ridge, from_user_units(mode, entries))
    return ((diagonal * straight)[w.top].inc(w.coupling @ straight) - w.shift) / pt.sqrt(diagonal)


def _from_z(mode: Mode, w: Whitening, ridge: Ridge | None, z: Any, diagonal: Any) -> Any:
    """The entries, and the log-Jacobian of the ridge's part in that."""
    target = w.shift + pt.sqrt(diagonal) * z
    alone, outside = target / diagonal, w.coupling * ~np.isin(range(len(w.shift)), w.top)
    upper = w.coupling[:, w.top] + np.eye(len(w.top)) * diagonal[w.top]
    straight = alone[w.top].set(pt.linalg.solve_triangular(upper, target[w.top] - outside @ alone))
    entries, log_jacobian = onto_curve(mode, w, ridge, straight)
    return to_user_units(mode, entries), log_jacobian
