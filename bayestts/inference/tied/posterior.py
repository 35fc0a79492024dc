"""The joint posterior of tied log-hazards, which is judged by the probes of them all."""

from collections.abc import Sequence
from typing import cast

import numpy as np
from scipy.linalg import block_diag

from ...terms.tied import TiedLogHazards
from ..algebra.newton import Mode
from ..draws import check
from ..draws.decision import Signals
from ..draws.importance import ImportanceSample
from ..draws.posterior import Posterior
from ..draws.probes import Probes


class _TiedProbes(Probes):
    """The probes of the ``members``, as rows over the entries of them all."""

    def __init__(self, members: Sequence[Probes], model: TiedLogHazards) -> None:
        of_hazards = []
        of_effects = []
        for probes, log_hazard in zip(members, model.members, strict=True):
            rows = log_hazard.to_eigen(probes.rows)
            first_effect = len(rows) - probes.effects
            of_hazards.append(rows[:first_effect])
            of_effects.append(rows[first_effect:])
        self.effects = sum(probes.effects for probes in members)
        self.rows = np.vstack([block_diag(*of_hazards), block_diag(*of_effects)])


class TiedPosterior(Posterior):
    """The posterior around the joint ``mode``.

    ``members`` has each log-hazard's own mode there, and ``widths`` those of its bins of s.
    """

    def __init__(
        self,
        mode: Mode,
        nodes: ImportanceSample | None,
        members: Sequence[Mode],
        widths: Sequence[np.ndarray | None],
    ) -> None:
        self.members = members
        self._model = cast(TiedLogHazards, mode.penalty.log_hazard)
        self._probes_of_members = [Probes(member) for member in members]
        self._widths_of_members = widths
        super().__init__(mode, nodes, widths[0])

    def signals(self) -> Signals:
        return super().signals()._replace(log_hazards=len(self.members))

    def _probes(self) -> Probes:
        return _TiedProbes(self._probes_of_members, self._model)

    def _log_odds_of_no_hazard(self) -> float:
        return max(map(check.log_odds_of_no_hazard, self.members))

    def _mode_is_typical_of(self, draws: np.ndarray) -> bool:
        by_member = zip(
            self._probes_of_members,
            self.members,
            self._model.split(draws),
            self._widths_of_members,
            strict=True,
        )
        return all(
            widths is None or probes.is_typical(mode.parameters, its_draws, widths)
            for probes, mode, its_draws, widths in by_member
        )
