"""The public methods that ask the hazards of several states for a quantity, or for replicates.

``MultiStateFit`` inherits them all.
"""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from .._arguments import Seed, probability
from .._display import Described, Description
from .._types import ColumnName
from ..assessment.replicates import chosen_draws, random_stream
from ..hazard.argument_types import By, Covariates
from ..hazard.workflow.export import THE_FIT
from ..io.columns import listing, require_frame
from ..quantities.contrasts import Side
from ..quantities.points import Where
from .display.at_risk import counted_at_round_times
from .display.headcounts import StateCounts
from .fitted import FittedStates
from .questions import Whom, for_each_given
from .records import cohort_as_fitted
from .replicates import StateReplicates, covariates_in
from .start import Given

if TYPE_CHECKING:
    from .display.figures import StatePlots

# The most states that are named when a model or a fit is printed.
STATES_LISTED = 31


class StateHazards(Described):
    """The hazards of all moves with draws, and everything that follows from them.

    ``MultiStateModel.sample_prior`` returns this much; a ``MultiStateFit`` adds what concerns the
    data.
    """

    __slots__ = ("_at_risk", "_fitted")

    def __init__(self, fitted: FittedStates, counts: StateCounts | None = None) -> None:
        self._fitted = fitted
        self._at_risk: np.ndarray | None = None
        if counts is not None:
            self._at_risk = counted_at_round_times(fitted, counts)

    def _summaries(
        self, quantity: str, s: Where, whom: Whom, given: Given, prob: float
    ) -> xr.Dataset:
        prob = probability(prob)
        return for_each_given(
            self._fitted, given, lambda questions: questions.summaries(quantity, s, whom, prob)
        )

    def occupation(
        self,
        u: Where = None,
        s: Where = None,
        *,
        covariates: Covariates = None,
        given: Given = None,
        prob: float = 0.95,
    ) -> xr.Dataset:
        """The probability of being in each state at s.

        Parameters
        ----------
        u, s, covariates, prob
            As for ``HazardFit.cif``. s always counts from the origin.
        given : state, (state, float, float), float or a list of these, optional
            ``"low"`` is someone who starts in that state. ``("recurrence", 2, 3)`` entered that
            state at s = 2, and is still there at 3. ``("recurrence", None, 3)`` is there at 3,
            whenever they entered it. A number is a time up to which they have not left the initial
            state. A list adds the dimension ``given``. By default people start in the observed
            shares.

        Returns
        -------
        Dataset
            ``estimate``, ``sd``, ``lower`` and ``upper`` over (state, u, s). A point is
            ``extrapolated`` if the chance of meeting an extrapolated hazard by then is over 5%.

        Examples
        --------
        >>> now = state_fit.occupation(u=60, s=[4, 5], given=("recurrence", 2, 3))
        """
        return self._summaries("occupation", s, Whom(u, covariates), given, prob)

    def time_in_state(
        self,
        u: Where = None,
        s: Where = None,
        *,
        covariates: Covariates = None,
        given: Given = None,
        prob: float = 0.95,
    ) -> xr.Dataset:
        """The mean time in each state up to s. Arguments as for ``occupation``.

        With ``given``, it counts from that time.

        Examples
        --------
        >>> round(float(state_fit.time_in_state(u=60, s=5).estimate.sum()), 9)
        5.0
        """
        return self._summaries("time_in_state", s, Whom(u, covariates), given, prob)

    def ever_entered(
        self,
        u: Where = None,
        s: Where = None,
        *,
        covariates: Covariates = None,
        given: Given = None,
        prob: float = 0.95,
    ) -> xr.Dataset:
        """The probability of having been in each state by s. Arguments as for ``occupation``.

        With ``given``, it counts from that time, so a state that was only passed before has 0.

        Examples
        --------
        >>> recurred = state_fit.ever_entered(u=60, s=5).sel(state="recurrence")
        """
        return self._summaries("ever_entered", s, Whom(u, covariates), given, prob)

    def mean_entries(
        self,
        u: Where = None,
        s: Where = None,
        *,
        covariates: Covariates = None,
        given: Given = None,
        prob: float = 0.95,
    ) -> xr.Dataset:
        """The mean number of moves into each state by s. Arguments as for ``occupation``.

        Starting in a state is no move into it. With ``given``, it counts from that time.

        Examples
        --------
        >>> recurrences = state_fit.mean_entries(u=60, s=5).sel(state="recurrence")
        """
        return self._summaries("mean_entries", s, Whom(u, covariates), given, prob)

    def predict(
        self,
        frame: pd.DataFrame,
        quantity: str = "occupation",
        *,
        s: Where = None,
        given: Given = None,
        prob: float = 0.95,
        progressbar: bool = True,
    ) -> xr.Dataset:
        """A quantity for each row of ``frame``, over (state, row, s). See ``HazardFit.predict``.

        Without ``given``, each starts in their own state if the frame has the column of states.

        Examples
        --------
        >>> chances = state_fit.predict(pd.DataFrame({"age": [48, 71]}), s=[2, 5])
        """
        return for_each_given(
            self._fitted,
            given,
            lambda questions: questions.predict(frame, quantity, s, prob, progressbar),
        )

    def standardize(
        self,
        population: pd.DataFrame,
        quantity: str = "occupation",
        *,
        s: Where = None,
        covariates: Covariates = None,
        by: By = None,
        weights: ColumnName | None = None,
        standard: str | None = None,
        given: Given = None,
        prob: float = 0.95,
    ) -> xr.Dataset:
        """A quantity averaged over a population: (state, s). See ``HazardFit.standardize``.

        Of a person's several rows, the first counts. Without ``given``, they start in its state.

        Examples
        --------
        >>> years = state_fit.standardize(bt.datasets.colon(), "time_in_state", s=5)
        """
        whom = Whom(
            covariates=covariates,
            population=require_frame(population, "population"),
            weights=weights,
            standard=standard,
            by=by,
        )
        return self._summaries(quantity, s, whom, given, prob)

    def contrast(
        self,
        quantity: str,
        a: Side,
        b: Side,
        *,
        kind: str = "difference",
        u: Where = None,
        s: Where = None,
        covariates: Covariates = None,
        population: pd.DataFrame | None = None,
        by: By = None,
        weights: ColumnName | None = None,
        standard: str | None = None,
        given: Given = None,
        prob: float = 0.95,
    ) -> xr.Dataset:
        """A quantity for the dict ``a`` less, or over, that for ``b``. See ``HazardFit.contrast``.

        Examples
        --------
        >>> gap = state_fit.contrast("time_in_state", {"age": 75}, {"age": 55}, s=5)
        """
        whom = Whom(u, covariates, population, weights=weights, standard=standard, by=by)
        return for_each_given(
            self._fitted,
            given,
            lambda questions: questions.contrast(quantity, a, b, kind, s, whom, prob),
        )

    def draws(
        self,
        quantity: str,
        u: Where = None,
        s: Where = None,
        *,
        covariates: Covariates = None,
        given: Given = None,
        population: pd.DataFrame | None = None,
        weights: ColumnName | None = None,
        standard: str | None = None,
        by: By = None,
    ) -> xr.DataArray:
        """Every draw of a quantity, with leading ``chain`` and ``draw``. See ``HazardFit.draws``.

        Examples
        --------
        >>> draws = state_fit.draws("occupation", u=60, s=5)
        >>> alive = bt.summarize(draws.drop_sel(state="death").sum("state"))
        """
        whom = Whom(u, covariates, population, weights=weights, standard=standard, by=by)
        return for_each_given(
            self._fitted, given, lambda questions: questions.draws(quantity, s, whom)
        )

    def simulate(
        self, frame: pd.DataFrame, *, draws: int | None = None, random_seed: Seed = None
    ) -> pd.DataFrame:
        """Replicate a cohort: each person's stays again, once from each of some draws.

        Everyone starts where and when they did, with the covariates of their first row. Censoring
        and the arguments are as for ``HazardFit.simulate``, and the times are exact.

        Returns
        -------
        DataFrame
            A row for each stay, in the model's own columns, with the replicate's number in
            ``draw``. If rows have frequencies, the people are written out and numbered from 0.

        Examples
        --------
        >>> times = {"recurrence": ("recurrence_years", "recurred"), "death": ("years", "died")}
        >>> rows = bt.stays(bt.datasets.colon(), times, final="death")
        >>> moves = state_fit.simulate(rows, draws=20).value_counts(["draw", "event"])
        """
        fitted = self._fitted
        rng = random_stream(fitted.parts[0], random_seed)
        replicates = StateReplicates(fitted, cohort_as_fitted(THE_FIT, fitted, frame), rng)
        stays = replicates.stays(fitted, chosen_draws(fitted.parts[0], draws, len(replicates)))
        return replicates.frame(stays, covariates_in(fitted, frame))

    @property
    def plot(self) -> "StatePlots":
        """Figures: ``stacked``, ``occupation``, ``forest`` and ``replicates``."""
        from .display.figures import StatePlots

        return StatePlots(self._fitted, self._at_risk)

    def _describe(self) -> Description:
        lines = {
            "states": listing(self._fitted.states, STATES_LISTED),
            "draws": f"{self._fitted.parts[0].total_draws:,} from the prior",
        }
        return Description("Prior hazards of several states", lines)
