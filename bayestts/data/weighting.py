"""What a table keeps of its records' weights and design: how many people the weighted counts are.

Sampling weights enter a table divided by their mean, so that its counts are about as large as the
sample's, whatever the weights' scale. They are multiplied back wherever a user sees a total.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._display import amount
from .._types import Spec
from ..records.columns import Columns
from .placing.placed import Placed

# The sums below have these powers of the weights along their first axis.
POWERS = np.arange(3)


@dataclass(frozen=True)
class WeightSums:
    """Sums of 1, of the weights w and of their squares, over the records that count.

    Attributes
    ----------
    people : (power, group)
        Over the people, each of whom counts once however many rows they have.
    events : (power, group, cause + 1)
        Over the events of each cause, and last over those of unknown cause.
    rows, heaviest
        The number of the records, and the largest of their weights.
    """

    people: np.ndarray
    events: np.ndarray
    rows: int = 0
    heaviest: float = 0.0

    @classmethod
    def empty(cls, groups: int, causes: int) -> Self:
        return cls(np.zeros((len(POWERS), groups)), np.zeros((len(POWERS), groups, causes + 1)))

    def __add__(self, other: "WeightSums") -> "WeightSums":
        return WeightSums(
            people=self.people + other.people,
            events=self.events + other.events,
            rows=self.rows + other.rows,
            heaviest=max(self.heaviest, other.heaviest),
        )

    def plus(self, placed: Placed) -> "WeightSums":
        """The sums with those over some more records."""
        _, groups, labels = self.events.shape
        powers = np.stack([np.ones(len(placed.weight)), placed.weight, placed.weight**2])
        share_of_person = placed.people / placed.weight
        is_event = placed.is_event
        label_in_group = (placed.group * labels + placed.cause)[is_event]
        people = [np.bincount(placed.group, share_of_person * each, groups) for each in powers]
        events = [np.bincount(label_in_group, each[is_event], groups * labels) for each in powers]
        return self + WeightSums(
            people=np.array(people),
            events=np.reshape(events, self.events.shape),
            rows=len(placed.weight),
            heaviest=float(placed.weight.max(initial=0)),
        )


@dataclass(frozen=True)
class Weighting:
    """The weights and the design of a table's records.

    Attributes
    ----------
    unit
        With sampling weights, their mean. It is None for frequencies, or without weights.
    has_design
        Whether there are sampling weights, clusters or strata, for which a fit must allow.
    clusters, strata
        How many there are, or 0 if the user gave no such column.
    """

    sums: WeightSums
    unit: float | None
    has_design: bool
    clusters: int
    strata: int

    @classmethod
    def of(cls, columns: Columns, sums: WeightSums) -> Self:
        design = columns.design
        clusters = strata = 0
        if design is not None and design.cluster_column is not None:
            clusters = len(design.stratum)
        if design is not None and design.strata_column is not None:
            strata = len(design.sizes)
        return cls(sums, columns.weight_unit, design is not None, clusters, strata)

    def of_groups(self, rows: list[int]) -> Self:
        sums = replace(
            self.sums, people=self.sums.people[:, rows], events=self.sums.events[:, rows]
        )
        return replace(self, sums=sums)

    def event_scale(self, groups: int | slice, causes: int | slice) -> float:
        """``sum(w) / sum(w^2)`` over some events, or 1 without sampling weights.

        With the weights multiplied by this, the weighted number of those events equals its own
        variance, as a Poisson count does. It is then Kish's effective number of events.
        """
        _, total, squares = self.sums.events[:, groups, causes].reshape(len(POWERS), -1).sum(axis=1)
        if self.unit is None:
            return 1.0
        return float(total / squares) if total else self.people_scale(groups)

    def people_scale(self, groups: int | slice) -> float:
        """The same over the people."""
        _, total, squares = self.sums.people[:, groups].reshape(len(POWERS), -1).sum(axis=1)
        return 1.0 if self.unit is None else float(total / squares)

    def sampled_events(self, group: int, cause: int) -> float:
        """The number of a cause's events in the sample itself, without any sampling weights."""
        return float(self.sums.events[1 if self.unit is None else 0, group, cause])

    def in_words(self, weights_column: str | None) -> dict[str, str]:
        """The lines, by heading, that say whom the counts stand for."""
        people, weighted, _ = self.sums.people.sum(axis=1)
        lines = {}
        if self.unit is not None:
            lines["weights"] = (
                f"{amount(people)} people stand for {amount(weighted * self.unit)}, by the "
                f"sampling weights in {weights_column!r}"
            )
        elif weights_column is not None:
            lines["weights"] = (
                f"{self.sums.rows:,} rows stand for {amount(weighted)} people, by the frequencies "
                f"in {weights_column!r}"
            )
        if self.clusters:
            lines["clusters"] = f"{self.clusters:,}"
        if self.strata:
            lines["strata"] = f"{self.strata:,}"
        return lines

    def to_spec(self) -> Spec:
        return {
            "unit": self.unit,
            "design": self.has_design,
            "clusters": self.clusters,
            "strata": self.strata,
            "people": self.sums.people.tolist(),
            "events": self.sums.events.tolist(),
            "rows": self.sums.rows,
            "heaviest": self.sums.heaviest,
        }

    @classmethod
    def from_spec(cls, spec: Spec) -> Self:
        people = np.array(spec["people"])
        sums = WeightSums(people, np.array(spec["events"]), spec["rows"], spec["heaviest"])
        return cls(sums, spec["unit"], spec["design"], spec["clusters"], spec["strata"])
