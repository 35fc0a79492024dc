"""The log-likelihood of each row of follow-up at every draw of a fit, for LOO over people.

It uses the continuous hazards, and not the bins. With h_k the hazard of cause k, H the cumulative
hazard of all causes, F_k the cumulative incidence and b any background rate, a row has

    censored at T                     -H(T)
    an event at T                     -H(T) + log(h_k(T) + b)
    an event in a step (L, R]         -H(L) + log((1 - exp(-a)) a_k / a)
    an event in an interval (L, R]    log(F_k(R) - F_k(L))

plus H(entry) if it enters late. Here a and a_k are the cumulative hazards over the step, of all
causes and of cause k, each with the background's. An unknown cause adds up over k. Survival of the
background up to the exit, or the step, is left out, since it is the same in every fit.
"""

import numpy as np
import pandas as pd

from ..quantities.frames import groups_or_first
from ..quantities.points import Points, settings_matrix
from ..quantities.requests import AtPoints
from ..records.follow_up import FollowUp
from ..results.hazard_draws import HazardDraws
from .other_records import CENSORED

# The floor of a probability or a hazard whose logarithm is taken, or that divides.
TINY = 1e-300


class RowLikelihood:
    """The likelihood of the ``people``, whose covariates and groups are in ``frame``.

    ``background`` has b for each row of the frame. The methods take ``rows``, which are positions
    among the people, and must all be of one group.
    """

    def __init__(
        self, hazards: HazardDraws, frame: pd.DataFrame, people: FollowUp, background: np.ndarray
    ) -> None:
        self._hazards = hazards
        self._people = people
        self._background = background[people.position]
        covariates = frame.iloc[people.position]

        # The distinct rows of the covariates' design matrix, and which of them each row has.
        self._x = np.zeros((1, 0))
        self._setting_of_row = np.zeros(len(people), dtype=np.intp)
        if hazards.formulas:
            x = settings_matrix(hazards, covariates)
            self._x, setting_of_row = np.unique(x, axis=0, return_inverse=True)
            self._setting_of_row = setting_of_row.ravel()

        self.group_of_row = groups_or_first(hazards.table.groups, covariates)

    def log_likelihood(self, rows: np.ndarray) -> np.ndarray:
        """The log-likelihoods (row, draw), by the formulas at the top of this module."""
        people = self._people
        table = self._hazards.table
        result = -self._cumulative_hazard(rows, people.exit)

        has_interval = people.left[rows] < people.exit[rows]
        if has_interval.any():
            if table.incomplete is None:
                result[has_interval] = self._event_in_step(rows[has_interval])
            else:
                result[has_interval] = self._event_in_interval(rows[has_interval])

        enters_late = people.entry[rows] > table.grid.s.low
        if enters_late.any():
            result[enters_late] += self._cumulative_hazard(rows[enters_late], people.entry)

        has_exact_event = (people.cause[rows] != CENSORED) & ~has_interval
        if has_exact_event.any():
            result[has_exact_event] += self._log_hazard_of_event(rows[has_exact_event])
        return result

    def _cumulative_hazard(self, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
        """H at the rows' ``times`` (row, draw)."""
        return self._draws_of("cumulative_hazard", rows, times).sum(axis=1)

    def _log_hazard_of_event(self, rows: np.ndarray) -> np.ndarray:
        """log(h_k(T) + b) (row, draw)."""
        log_hazards = self._draws_of("log_hazard", rows, self._people.exit)
        log_hazards = np.where(self._possible_causes(rows), log_hazards, -np.inf)
        with np.errstate(divide="ignore"):
            log_background = np.log(self._background[rows, None])
        return np.logaddexp(np.logaddexp.reduce(log_hazards, axis=1), log_background)

    def _event_in_step(self, rows: np.ndarray) -> np.ndarray:
        """The log (row, draw) of the survival to the step, times the chance of any event in it,
        times the cause's share of the hazard.
        """
        people = self._people
        at_start = self._draws_of("cumulative_hazard", rows, people.left)
        over_step = self._draws_of("cumulative_hazard", rows, people.exit) - at_start
        background = (self._background[rows] * (people.exit[rows] - people.left[rows]))[:, None]
        of_all_causes = np.maximum(over_step.sum(axis=1) + background, TINY)
        of_cause = (over_step * self._possible_causes(rows)).sum(axis=1) + background
        chance = -np.expm1(-of_all_causes) * (of_cause / of_all_causes)
        return np.log(np.maximum(chance, TINY)) - at_start.sum(axis=1)

    def _event_in_interval(self, rows: np.ndarray) -> np.ndarray:
        """log(F_k(R) - F_k(L)) (row, draw)."""
        at_start = self._draws_of("cif", rows, self._people.left)
        at_end = self._draws_of("cif", rows, self._people.exit)
        chances = (at_end - at_start) * self._possible_causes(rows)
        return np.log(np.maximum(chances, TINY).sum(axis=1))

    def _possible_causes(self, rows: np.ndarray) -> np.ndarray:
        """Which causes (row, cause, 1) an event may have had: the recorded one, or else any."""
        cause_count = len(self._hazards.table.causes)
        recorded = self._people.cause[rows, None]
        is_unknown = recorded == cause_count
        return ((recorded == np.arange(cause_count)) | is_unknown)[..., None]

    def _draws_of(self, quantity: str, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
        """A quantity (row, cause, draw) at the rows' own among all the people's ``times``."""
        points = Points(
            u=self._people.u[rows],
            s=times[rows],
            setting=self._setting_of_row[rows],
            given=self._hazards.table.grid.s.low,
            inside=np.ones(len(rows), dtype=bool),
            dims=(),
            coords={},
        )
        request = AtPoints(self._hazards, quantity, points, self._x)
        return request.draws(self.group_of_row[rows[0]]).T
