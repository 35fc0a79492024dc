"""A fit's predicted risks against what happened to other people."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from .._arguments import probability, whole_number
from .._errors import DataError, DataWarning, warn
from ..io.columns import label_array, listing
from ..nonparametric.aalen_johansen import incidences
from ..nonparametric.scores import Outcomes, auc_slopes, scores
from ..quantities import queries
from ..quantities.frames import with_exact_ages
from ..records.groups import Groups
from ..records.times import asked_times, distinct_times
from ..results import intervals
from ..results.fitted import Fitted
from .other_records import OtherRecords

MEASURES = [
    *("brier", "brier_null", "auc", "brier_lower", "brier_upper", "auc_lower", "auc_upper"),
    *("observed", "expected", "oe_ratio", "oe_ratio_lower", "oe_ratio_upper"),
]


class Validation:
    """Each row's ``risks`` (cause, row, s). A person's rows all have those of the first."""

    def __init__(
        self, fitted: Fitted, frame: Any, s: Any, missing: str = "raise", **named: Any
    ) -> None:
        if unknown := named.keys() - {"event", "censored", "entry", "weights"}:
            raise TypeError(f"unexpected keyword argument {listing(unknown)}")
        table = fitted.table
        quantity = "cif" if table.background is None else "overall_survival"
        if table.background is not None and table.background.matching is None:
            raise DataError(
                "Net risks are never observed, and the risk of any death needs a life table. Give "
                "prepare life_table= in place of background=."
            )
        self._times, self._name = distinct_times(asked_times(s, "s"))[0], table.names["s"]
        frame = with_exact_ages(table, frame)
        people = OtherRecords.read(fitted, frame, named, missing).at_ends_of_steps()
        self._people = people
        if not people.is_complete:
            raise DataError(
                "Scores need exact times and known causes, but some of this frame's events lie in "
                "an interval or have an unknown cause. Set bt.turnbull beside standardize instead."
            )
        self._first, self._person = people.first_rows()
        rows = frame.iloc[people.position[self._first]]
        found = queries.predict(
            fitted.hazards.for_estimates(), rows, quantity, self._times, None, 0.95
        )
        risks = found["estimate"].values[..., self._person, :]
        self._causes = list(table.causes) if quantity == "cif" else ["any death"]
        self._risks = risks if quantity == "cif" else 1 - risks[None]

    def _units(self) -> Iterator[tuple[int, int]]:
        return np.ndindex(len(self._causes), len(self._times))  # type: ignore[return-value]

    def _measures(self, outcomes: Outcomes, cause: int, time: int, z: float) -> list[float]:
        """Limits are from the infinitesimal jackknife over the people, with the fit held fixed."""
        people, risk, s = self._people, self._risks[cause, :, time], self._times[time]
        causes, weights = outcomes.at(s)
        case, frequency = causes == cause, people.weight[self._first]

        def influence(slopes: np.ndarray) -> np.ndarray:
            return np.bincount(self._person, outcomes.influence(s, slopes) * people.weight)

        def margin(influences: np.ndarray) -> np.ndarray:
            return z * np.sqrt(influences**2 @ (1 / frequency)) * np.array([-1, 1])

        brier, null, auc = scores(case, weights, risk)
        limits = [
            *brier + margin(influence((case - risk) ** 2)),
            *auc + margin(influence(auc_slopes(case, weights, risk, auc))),
        ]
        if (people.entry[self._first] > people.entry.min()).any():
            # Those who enter late are not a sample of the people at the origin, unless weighted.
            expected, of_expected = weights @ risk, influence(risk)
        else:
            shares = frequency / frequency.sum()
            expected = shares @ risk[self._first]
            of_expected = shares * (risk[self._first] - expected)
        observed = weights @ case
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = observed / expected
            of_ratio = influence(case) / observed - of_expected / expected
        ratios = ratio, *ratio * np.exp(margin(of_ratio))
        return [brier, null, auc, *np.clip(limits, 0, 1), observed, expected, *ratios]

    def scores(self, prob: float) -> pd.DataFrame:
        people, z = self._people, ndtri((1 + probability(prob)) / 2)
        outcomes = Outcomes(people.entry, people.exit, people.cause, people.weight)
        rows = [self._measures(outcomes, *unit, z) for unit in self._units()]
        codes = np.transpose([*self._units()])
        index = pd.MultiIndex([self._causes, self._times], codes, names=["cause", "s"])
        table = pd.DataFrame(rows, index, MEASURES)
        if (undefined := table["auc"].isna()).any():
            warn(
                f"The AUC is undefined for {listing(index[undefined])}: by then nobody in the "
                "frame has had that cause, or everybody has.",
                DataWarning,
            )
        table.attrs["dropped"] = people.losses
        return table

    def calibration(self, count: Any, prob: Any) -> xr.Dataset:
        """Aalen-Johansen's estimate and the mean ``predicted`` risk, in groups of equal size."""
        count, prob = whole_number(count, "risk_groups", 1, 100), probability(prob)
        people = self._people
        once = np.unique(people.person, return_index=True)[1]
        values = np.full((5, len(self._causes), len(self._times), count), np.nan)
        for k, j in self._units():
            risk, weight = self._risks[k, :, j], people.weight[once]
            shares = np.arange(1, count) / count
            cuts = np.quantile(risk[once], shares, weights=weight, method="inverted_cdf")
            group = np.searchsorted(cuts, risk)
            present, code = np.unique(group, return_inverse=True)
            groups = Groups(("risk_group",), tuple((x,) for x in present.tolist()))
            by_risk = replace(people, group=code, groups=groups)
            observed, ended = incidences(by_risk, self._times[[j]], prob)
            sums = [np.bincount(group[once], x)[present] for x in (weight * risk[once], weight)]
            parts = np.vstack([observed[:, :, k, 0], sums[0] / sums[1]])
            # Where a group's follow-up has ended, the risk is known only if it is certain.
            parts[:4, ended[:, 0] & (parts[1] > 0)] = np.nan
            values[:, k, j, present] = parts
        dims = "cause", "s", "risk_group"
        coords = {
            "cause": label_array(self._causes),
            "s": ("s", self._times, {"long_name": self._name}),
        }
        return intervals.labelled(values[:4], dims, coords, prob=prob).assign(
            predicted=(dims, values[4])
        )
