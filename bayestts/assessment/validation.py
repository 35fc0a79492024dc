"""A fit's predicted risks against what happened to other people: scores, and calibration.

These are the numbers of ``HazardFit.validate`` and ``plot.calibration``. The scores themselves, and
the weights that allow for censoring and late entry, are in ``nonparametric/scores``.
"""

from dataclasses import replace
from typing import NamedTuple, Unpack

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import ndtri

from .._arguments import probability, whole_number
from .._errors import DataError, DataWarning, warn
from ..io.columns import label_array, listing
from ..nonparametric.aalen_johansen import incidences
from ..nonparametric.jackknife import require_enough_clusters
from ..nonparametric.scores import Outcomes, auc_slopes, scores
from ..quantities import queries
from ..quantities.frames import with_exact_ages
from ..records.groups import Groups
from ..records.times import asked_times, distinct_times
from ..results import intervals
from ..results.fitted import Fitted
from .other_records import OtherRecords, OutcomeColumns

# The most groups into which a calibration plot divides the people.
MAX_RISK_GROUPS = 100
# A group with its share of the weight but for this relative error is full, whatever the rounding.
SHARE_TOLERANCE = 1e-10


class Measures(NamedTuple):
    """One row of ``validate``'s table: one cause at one time."""

    brier: float
    brier_null: float
    auc: float
    brier_lower: float
    brier_upper: float
    auc_lower: float
    auc_upper: float
    observed: float
    expected: float
    oe_ratio: float
    oe_ratio_lower: float
    oe_ratio_upper: float


class Validation:
    """The people of a ``frame``, with their predicted risks at the times ``s``.

    Someone with several rows has the risk of the first in all of them. With a life table there is
    one risk, that of any death, since net risks cannot be observed.
    """

    def __init__(
        self,
        fitted: Fitted,
        frame: pd.DataFrame,
        s: ArrayLike,
        missing: str = "raise",
        **columns: Unpack[OutcomeColumns],
    ) -> None:
        unexpected = columns.keys() - OutcomeColumns.__optional_keys__
        if unexpected:
            raise TypeError(f"unexpected keyword argument {listing(unexpected)}")
        table = fitted.table
        if table.background is not None and table.background.matching is None:
            raise DataError(
                "Net risks are never observed, and the risk of any death needs a life table. Give "
                "prepare life_table= in place of background=."
            )
        self._times, _ = distinct_times(asked_times(s, "s"))
        self._time_name = table.names["s"]
        self._causes = list(table.causes) if table.background is None else ["any death"]

        frame = with_exact_ages(table, frame)
        records = OtherRecords.read(fitted, frame, columns, missing)
        self._people = records.at_ends_of_steps()
        roles = records.columns.named()
        self._design_columns = {
            role: name for role, name in roles if role in ("weights", "cluster", "strata")
        }
        if not self._people.is_complete:
            raise DataError(
                "Scores need exact times and known causes, but some of this frame's events lie in "
                "an interval or have an unknown cause. Set bt.turnbull beside standardize instead."
            )
        require_enough_clusters(self._people)
        self._first_rows, self._person_of_row = self._people.first_rows()
        persons = frame.iloc[self._people.position[self._first_rows]]
        risks = _predicted_risks(fitted, persons, self._times)
        self._risks = risks[:, self._person_of_row]  # (cause, row, time)

    def scores(self, prob: float) -> pd.DataFrame:
        """The ``Measures`` of each cause at each time."""
        people = self._people
        z = ndtri((1 + probability(prob)) / 2)
        outcomes = Outcomes(people.entry, people.exit, people.cause, people.weight)
        pairs = list(np.ndindex(len(self._causes), len(self._times)))
        rows = [self._measures(outcomes, cause, time, z) for cause, time in pairs]
        index = pd.MultiIndex(
            levels=[self._causes, self._times], codes=np.transpose(pairs), names=["cause", "s"]
        )
        table = pd.DataFrame(rows, index, list(Measures._fields))
        is_undefined = table["auc"].isna()
        if is_undefined.any():
            warn(
                f"The AUC is undefined for {listing(index[is_undefined])}: by then nobody in the "
                "frame has had that cause, or everybody has.",
                DataWarning,
            )
        table.attrs["dropped"] = people.losses
        if people.design is not None:
            table.attrs["design"] = self._design_columns
        return table

    def _measures(self, outcomes: Outcomes, cause: int, time: int, z: float) -> Measures:
        """The measures of the ``cause`` and ``time`` at these positions, with limits at ``z`` sds.

        The limits are from the infinitesimal jackknife, with the fit held fixed. A person with
        the weight f_i has the *influence* d_i, which is f_i times a measure's derivative in f_i.
        """
        people = self._people
        s = self._times[time]
        risk = self._risks[cause, :, time]
        cause_by_then, weights = outcomes.at(s)
        is_case = cause_by_then == cause

        def influence(slopes: np.ndarray) -> np.ndarray:
            """Each person's, on a measure that has these derivatives in the rows' ``weights``."""
            by_row = outcomes.influence(s, slopes) * people.weight
            return np.bincount(self._person_of_row, by_row)

        def margin(influences: np.ndarray) -> float:
            return z * np.sqrt(self._variance(influences))

        brier, brier_null, auc = scores(is_case, weights, risk)
        brier_margin = margin(influence((is_case - risk) ** 2))
        auc_margin = margin(influence(auc_slopes(is_case, weights, risk, auc)))

        observed = weights @ is_case
        if (people.entry[self._first_rows] > people.entry.min()).any():
            # Those who enter late are not a sample of the people at the origin, unless weighted.
            expected = weights @ risk
            on_expected = influence(risk)
        else:
            weight_of_person = people.weight[self._first_rows]
            shares = weight_of_person / weight_of_person.sum()
            expected = shares @ risk[self._first_rows]
            on_expected = shares * (risk[self._first_rows] - expected)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = observed / expected
            on_log_ratio = influence(is_case) / observed - on_expected / expected
        log_ratio_margin = margin(on_log_ratio)

        return Measures(
            brier=brier,
            brier_null=brier_null,
            auc=auc,
            brier_lower=np.clip(brier - brier_margin, 0, 1),
            brier_upper=np.clip(brier + brier_margin, 0, 1),
            auc_lower=np.clip(auc - auc_margin, 0, 1),
            auc_upper=np.clip(auc + auc_margin, 0, 1),
            observed=observed,
            expected=expected,
            oe_ratio=ratio,
            oe_ratio_lower=ratio * np.exp(-log_ratio_margin),
            oe_ratio_upper=ratio * np.exp(log_ratio_margin),
        )

    def _variance(self, influences: np.ndarray) -> float:
        """A measure's variance, from the people's ``influences`` d on it.

        With only frequencies f it is the sum of d^2 / f. With a design it is that of a total of d.
        """
        people = self._people
        if people.design is None:
            return influences**2 @ (1 / people.weight[self._first_rows])
        cluster = people.design.cluster[people.position[self._first_rows]]
        clusters, cluster_of_person = np.unique(cluster, return_inverse=True)
        totals = np.bincount(cluster_of_person, influences)
        return people.design.variance(totals[:, None], clusters).item()

    def calibration(self, risk_groups: int, prob: float) -> xr.Dataset:
        """The Aalen-Johansen estimate and the mean ``predicted`` risk (cause, s, risk_group).

        The groups have equal numbers of people, in order of their predicted risk. Where many risks
        are equal some groups are empty, and have NaN.
        """
        group_count = whole_number(risk_groups, "risk_groups", 1, MAX_RISK_GROUPS)
        prob = probability(prob)
        people = self._people
        _, one_row_each = np.unique(people.person, return_index=True)
        weight = people.weight[one_row_each]

        shape = (len(self._causes), len(self._times), group_count)
        observed = np.full((len(intervals.VARIABLES), *shape), np.nan)
        predicted = np.full(shape, np.nan)
        for cause, time in np.ndindex(len(self._causes), len(self._times)):
            risk = self._risks[cause, :, time]
            shares = np.arange(1, group_count) / group_count * (1 - SHARE_TOLERANCE)
            cuts = np.quantile(risk[one_row_each], shares, weights=weight, method="inverted_cdf")
            risk_group = np.searchsorted(cuts, risk)
            filled = np.unique(risk_group)
            observed[:, cause, time, filled] = self._observed_risks(risk_group, cause, time, prob)
            total_risk = np.bincount(risk_group[one_row_each], weight * risk[one_row_each])
            total_weight = np.bincount(risk_group[one_row_each], weight)
            predicted[cause, time, filled] = total_risk[filled] / total_weight[filled]

        dims = ("cause", "s", "risk_group")
        coords = {
            "cause": label_array(self._causes),
            "s": ("s", self._times, {"long_name": self._time_name}),
        }
        result = intervals.labelled(observed, dims, coords, prob=prob)
        return result.assign(predicted=(dims, predicted))

    def _observed_risks(
        self, risk_group: np.ndarray, cause: int, time: int, prob: float
    ) -> np.ndarray:
        """The Aalen-Johansen estimate, sd and limits (4, group), in the groups that have anyone."""
        filled, position = np.unique(risk_group, return_inverse=True)
        groups = Groups(("risk_group",), tuple((number,) for number in filled.tolist()))
        people = replace(self._people, group=position, groups=groups)
        of_all_causes, has_ended = incidences(people, self._times[[time]], prob)
        values = of_all_causes[:, :, cause, 0]
        # Where a group's follow-up has ended, the risk is known only if it is certain.
        _, sd, _, _ = values
        return np.where(has_ended[:, 0] & (sd != 0), np.nan, values)


def _predicted_risks(fitted: Fitted, persons: pd.DataFrame, times: np.ndarray) -> np.ndarray:
    """The risks (cause, person, time): each cause's incidence, or with a life table any death's."""
    hazards = fitted.hazards.for_estimates()

    def estimate_of(quantity: str) -> np.ndarray:
        result = queries.predict(hazards, persons, quantity, times, given=None, prob=0.95)
        return result["estimate"].values

    if fitted.table.background is None:
        return estimate_of("cif")
    return 1 - estimate_of("overall_survival")[None]
