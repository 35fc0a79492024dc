"""A frame as one cause's follow-up with censoring weights, for fitting or for validation."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._arguments import as_list
from .._errors import DataError, warn
from .._saved_names import saved_as
from ..io.columns import Label, listing, matching, ordered, plain
from ..records.censoring import BLANK, censoring_labels, described, is_blank
from ..records.groups import Groups
from ..records.outcomes import resolve_causes
from ..records.rows import ROUNDING, Columns, Records
from .censoring import Censoring, Weights

# Weights are unstable above this size, or above a tenth of it if few people carry them.
_LARGE_WEIGHT = 20
_FEW_PEOPLE = 10


@saved_as("Outcome")
@dataclass(frozen=True)
class Outcome:
    """Where a frame keeps its follow-up, and what the status labels mean."""

    s: Any
    event: Any
    censoring_by: tuple[Any, ...]
    cause: Label
    competing: tuple[Label, ...]
    censored: tuple[Label, ...]
    taken_as_censored: str | None = None  # files of format 1 lack it

    @classmethod
    def found(cls, columns: Columns, labels: list[Label], cause: Any) -> Self:
        """Sort the labels of the status column."""
        causes = resolve_causes(labels, columns.event, columns.censored, None)
        chosen = [plain(label) for label in matching(labels, cause) if label in causes]
        if not chosen:
            raise DataError(
                f"cause={cause!r} is not a cause in column {columns.event!r}. Choose one of "
                f"{listing(causes)}."
            )
        censoring = [label for label in labels if label not in causes]
        # Another frame may have the labels that this one lacks.
        absent = [
            BLANK if is_blank(value) else value
            for value in as_list(columns.censored)
            if not censoring_labels(labels, [value])
        ]
        return cls(
            plain(columns.s),
            plain(columns.event),
            tuple(map(plain, columns.by)),
            chosen[0],
            tuple(label for label in causes if label != chosen[0]),
            tuple(sorted({*map(plain, censoring + absent)}, key=str)),
            described(censoring),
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
        """1 for the cause, 2 for a competing one, and 0 for censoring."""
        known = dict.fromkeys(self.censored, 0) | dict.fromkeys(self.competing, 2) | {self.cause: 1}
        codes = {x: code for label, code in known.items() for x in matching(records.labels, label)}
        codes |= {x: known[x] for x in records.labels if x in known}
        labels = ordered(records.labels, self.event)
        if unknown := [label for label in labels if label not in codes]:
            raise DataError(
                f"Column {self.event!r} has {listing(unknown)}, but the model was fitted with "
                f"{listing(known)}. Recode to those labels."
            )
        return np.array([codes[x] for x in records.labels], dtype=np.int8)[records.status]


@dataclass(frozen=True)
class Sample:
    """People's outcomes, weighted for censoring at each of some increasing horizons."""

    horizons: np.ndarray
    status: np.ndarray
    onset: np.ndarray  # the time of the event of interest; infinite without one
    censoring: Censoring
    weights: Weights

    @classmethod
    def weigh(cls, records: Records, outcome: Outcome, horizons: np.ndarray) -> Self:
        """Refuses horizons beyond follow-up, and warns of unstable weights."""
        last, end = horizons[-1], records.s.max()
        if last > end * (1 + ROUNDING):
            raise DataError(
                f"The horizon {last:g} is beyond follow-up: column {outcome.s!r} ends at "
                f"{end:.10g}. Choose shorter horizons, in the unit of that column."
            )
        groups = Groups.found(outcome.censoring_by, records.keys)
        present, stratum = np.unique(groups.codes(records), return_inverse=True)
        places = [f" in stratum {groups.labels[k]!r}" if groups.columns else "" for k in present]
        status = outcome.status(records)
        censoring = Censoring(records.s, status == 0, stratum, horizons)
        weights = censoring.weights()

        largest = weights.at_horizon[:, -1]
        if np.isinf(largest[worst := int(largest.argmax())]):
            raise DataError(
                f"The horizon {last:g} is beyond follow-up{places[worst]}, which ends at "
                f"{records.s[stratum == worst].max():.10g}. Shorten the horizons or merge strata."
            )
        followed = np.bincount(stratum, weights.reached == len(horizons))
        few = (followed > 0) & (followed < _FEW_PEOPLE)
        unstable = largest > np.where(few, _LARGE_WEIGHT / 10, _LARGE_WEIGHT)
        if unstable.any():
            worst = int((largest * unstable).argmax())
            warn(
                f"The censoring weights are unstable at the horizon {last:g}{places[worst]}: "
                f"{followed[worst]:,.0f} still followed there stand for {largest[worst]:.3g} "
                "people each. Choose shorter horizons."
            )
        return cls(horizons, status, np.where(status == 1, records.s, np.inf), censoring, weights)
