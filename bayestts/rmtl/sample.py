"""People's follow-up for one cause, with censoring weights, for fitting or for validation.

``Outcome`` remembers how the fitted frame was read, so that another frame can be read in the same
way. ``Sample`` is one frame's people.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from .._arguments import as_list
from .._errors import DataError, warn
from .._saved_names import saved_as
from .._types import ColumnName
from ..io.columns import Label, listing, matching, ordered, plain
from ..records.censoring import BLANK, censoring_labels, described, is_blank
from ..records.groups import Groups
from ..records.outcomes import resolve_causes
from ..records.rows import ROUNDING, Columns, Records
from .censoring import Censoring, Weights

# The codes of a person's status at exit.
CENSORED = 0
CAUSE = 1
COMPETING = 2

# A censoring weight above this is called unstable.
LARGE_WEIGHT = 20
# Fewer people than this who are still followed at the last horizon count as few.
FEW_PEOPLE = 10
# If few people carry the weight, it is called unstable above this.
LARGE_WEIGHT_FOR_FEW = 2


@saved_as("Outcome")
@dataclass(frozen=True)
class Outcome:
    """The columns in which a frame keeps its follow-up, and what the status labels mean."""

    s: ColumnName
    event: ColumnName
    censoring_by: tuple[ColumnName, ...]
    cause: Label
    competing: tuple[Label, ...]
    censored: tuple[Label, ...]
    # In words, which of the fitted frame's labels meant censoring. Files of format 1 lack it.
    taken_as_censored: str | None = None

    @classmethod
    def from_labels(cls, columns: Columns, labels: list[Label], cause: Label) -> Self:
        """Sort the status column's ``labels`` into the ``cause``, competing ones and censoring."""
        causes = resolve_causes(labels, columns.event, columns.censored, None)
        matches = [plain(label) for label in matching(labels, cause) if label in causes]
        if not matches:
            raise DataError(
                f"cause={cause!r} is not a cause in column {columns.event!r}. Choose one of "
                f"{listing(causes)}."
            )
        cause_label = matches[0]
        censored_here = [label for label in labels if label not in causes]
        # Another frame may have those of the user's labels for censoring that this one lacks.
        censored_elsewhere = [
            BLANK if is_blank(label) else label
            for label in as_list(columns.censored)
            if not censoring_labels(labels, [label])
        ]
        censored = {plain(label) for label in censored_here + censored_elsewhere}
        return cls(
            s=plain(columns.s),
            event=plain(columns.event),
            censoring_by=tuple(plain(name) for name in columns.by),
            cause=cause_label,
            competing=tuple(label for label in causes if label != cause_label),
            censored=tuple(sorted(censored, key=str)),
            taken_as_censored=described(censored_here),
        )

    def columns(self, missing: str) -> Columns:
        """The columns to read from another frame."""
        return Columns(
            s=self.s,
            event=self.event,
            by=self.censoring_by,
            missing=missing,
            censored=self.censored,
        )

    def status(self, records: Records) -> np.ndarray:
        """Each person's code: ``CAUSE``, ``COMPETING`` or ``CENSORED``. Refuses other labels."""
        fitted_codes = dict.fromkeys(self.censored, CENSORED)
        fitted_codes |= dict.fromkeys(self.competing, COMPETING)
        fitted_codes[self.cause] = CAUSE

        # The records may write a label in another way, but an exact match prevails.
        codes: dict[Label, int] = {}
        for fitted_label, code in fitted_codes.items():
            codes |= dict.fromkeys(matching(records.labels, fitted_label), code)
        codes |= {label: fitted_codes[label] for label in records.labels if label in fitted_codes}

        labels = ordered(records.labels, self.event)
        if unknown := [label for label in labels if label not in codes]:
            raise DataError(
                f"Column {self.event!r} has {listing(unknown)}, but the model was fitted with "
                f"{listing(fitted_codes)}. Recode to those labels."
            )
        code_by_label = np.array([codes[label] for label in records.labels], dtype=np.int8)
        return code_by_label[records.status]


def with_some_weight(
    records: Records, covariates: pd.DataFrame, columns: Columns
) -> tuple[Records, pd.DataFrame, int]:
    """The records whose weight is not 0, their covariates, and the number of the others."""
    if records.weight is None or records.weight.all():
        return records, covariates, 0
    has_weight = records.weight > 0
    if not has_weight.any():
        raise DataError(f"No rows are left: every weight in column {columns.weights!r} is 0.")
    return records.take(has_weight), covariates[has_weight], int((~has_weight).sum())


@dataclass(frozen=True)
class Sample:
    """People's outcomes, weighted for censoring at each of some increasing horizons."""

    horizons: np.ndarray
    status: np.ndarray  # (people,) CAUSE, COMPETING or CENSORED
    onset: np.ndarray  # (people,) the time of the event of interest; infinite without one
    censoring: Censoring
    weights: Weights

    @classmethod
    def weigh(cls, records: Records, outcome: Outcome, horizons: np.ndarray) -> Self:
        """Estimate the weights. Refuses horizons beyond follow-up, and warns of large weights."""
        last = horizons[-1]
        end = records.s.max()
        if last > end * (1 + ROUNDING):
            raise DataError(
                f"The horizon {last:g} is beyond follow-up: column {outcome.s!r} ends at "
                f"{end:.10g}. Choose shorter horizons, in the unit of that column."
            )
        strata = Groups.found(outcome.censoring_by, records.keys)
        present, stratum = np.unique(strata.codes(records), return_inverse=True)
        status = outcome.status(records)
        censoring = Censoring(records.s, status == CENSORED, stratum, horizons)
        weights = censoring.weights(records.weight)

        in_stratum = [
            f" in stratum {strata.labels[k]!r}" if strata.columns else "" for k in present
        ]
        _check_last_weights(weights, last, records.s, in_stratum)
        onset = np.where(status == CAUSE, records.s, np.inf)
        return cls(horizons, status=status, onset=onset, censoring=censoring, weights=weights)


def _check_last_weights(
    weights: Weights, horizon: float, exit_times: np.ndarray, in_stratum: list[str]
) -> None:
    """Refuse an infinite weight, and warn of a large one. They are largest at the last horizon.

    ``in_stratum`` has the words that name each stratum in a message.
    """
    largest = weights.at_horizon[:, -1]
    worst = int(largest.argmax())
    if np.isinf(largest[worst]):
        end = exit_times[weights.stratum == worst].max()
        raise DataError(
            f"The horizon {horizon:g} is beyond follow-up{in_stratum[worst]}, which ends at "
            f"{end:.10g}. Shorten the horizons or merge strata."
        )

    reaches_last = weights.horizons_reached == weights.at_horizon.shape[1]
    followed = np.bincount(weights.stratum, reaches_last)
    are_few = (followed > 0) & (followed < FEW_PEOPLE)
    unstable = largest > np.where(are_few, LARGE_WEIGHT_FOR_FEW, LARGE_WEIGHT)
    if unstable.any():
        worst = int(np.where(unstable, largest, 0).argmax())
        warn(
            f"The censoring weights are unstable at the horizon {horizon:g}{in_stratum[worst]}: "
            f"{followed[worst]:,.0f} still followed there stand for {largest[worst]:.3g} "
            "people each. Choose shorter horizons."
        )
