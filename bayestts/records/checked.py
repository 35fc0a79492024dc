"""``Records``, which are a frame's valid rows as arrays, and what follows from those alone.

``rows`` makes them. Their status is still a label, as the causes are settled only afterwards,
when the labels of all the partitions of a large frame are known.
"""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from ..io.columns import Label
from ..lifetables.life_table import Paths
from ..lifetables.matching import Matching
from .censoring import BLANK
from .columns import Columns
from .sampling import are_whole
from .spells import Changes, Neighbours, time_shares


@dataclass(frozen=True)
class Records:
    """Complete, valid rows. Each array has an entry for every row, or is None if not given.

    Attributes
    ----------
    s, u, entry, weight
        The exit, the other time scale at the origin, the entry and the weight. Sampling weights
        have been divided by their mean.
    status, labels
        Each row's status as a position in ``labels``.
    group, keys
        Each row's values of the ``by`` columns, as a position in ``keys``.
    position
        Each row's place in the frame.
    lacking
        By column, the number of rows that were dropped for a missing value in it.
    offered
        All the frame's rows counted by status, with those that were dropped.
    background
        The population's rate at the exit, if it was given as a column.
    stratum, year
        With a life table, the row's stratum of it, and its decimal year at the origin.
    person
        With an ``id``, a number for the person whose row it is.
    share
        Once a person's rows are ``joined``, each one's share of their time at risk.
    links, changes
        With an ``id``, which rows take over from another or hand over to one. See ``spells``.
    left, changed
        With intervals, the left end, while ``s`` is the right one; and what was ignored in the row.
        See ``Intervals``.
    """

    s: np.ndarray
    status: np.ndarray
    position: np.ndarray
    u: np.ndarray | None
    entry: np.ndarray | None
    weight: np.ndarray | None
    group: np.ndarray | None
    labels: list[Label]
    keys: list[tuple[Label, ...]]
    lacking: dict[str, int]
    offered: Counter[Label]
    background: np.ndarray | None = None
    stratum: np.ndarray | None = None
    year: np.ndarray | None = None
    person: np.ndarray | None = None
    share: np.ndarray | None = None
    left: np.ndarray | None = None
    changed: np.ndarray | None = None
    links: np.ndarray | None = None
    changes: Changes = field(default_factory=Changes)

    def by_status(self) -> Counter[Label]:
        """How many of these rows have each status."""
        return count_by_status(self.status, self.labels)

    @property
    def has_fractions(self) -> bool:
        """Whether any weight is not a whole number."""
        return self.weight is not None and not are_whole(self.weight)

    def take(self, rows: np.ndarray | slice) -> Self:
        """Only some of the rows."""
        fields = vars(self).copy()
        for name, value in fields.items():
            if isinstance(value, np.ndarray):
                fields[name] = value[rows]
        return type(self)(**fields)


def count_by_status(status: np.ndarray, labels: list[Label]) -> Counter[Label]:
    """The number of rows with each label that occurs. A ``status`` of -1 counts as ``BLANK``."""
    counts: Counter[Label] = Counter()
    for label, count in zip([BLANK, *labels], np.bincount(status + 1).tolist(), strict=False):
        counts[label] += count
    return +counts  # which drops the counts of 0


def linked(records: Records, neighbours: Neighbours) -> Records:
    """The same with a note of which rows take over from another, by their ``neighbours``."""
    links = neighbours.links()
    return replace(records, links=links, changes=Changes.of(records.entry, records.s, links))


def joined(records: Records, covariates: pd.DataFrame | None = None) -> Records:
    """One row for each run of a person's linked rows that differ only in their times and status.

    So it makes no difference to a fit whether the user has split a row in two. ``covariates`` has
    a row for each record, and a change in any of them ends a run.
    """
    if records.person is None:
        return records
    optional = records.weight, records.group, records.stratum
    attributes = [values for values in optional if values is not None]
    if covariates is not None:
        attributes += [pd.factorize(values)[0] for _, values in covariates.items()]
    first, last = Neighbours.of(records.person, records.entry, records.s).runs(attributes)

    # A run has the exit and the status of its last row, and the entry and the place of its first.
    runs = records.take(last)
    person = records.person[last]
    entry = None if records.entry is None else records.entry[first]
    offered = records.offered.copy()
    # This keeps the censored label, with a count of 0, even if no row is left with it.
    offered.subtract(records.by_status() - runs.by_status())
    return replace(
        runs,
        entry=entry,
        position=records.position[first],
        offered=offered,
        share=time_shares(person, entry, runs.s),
        links=Neighbours.of(person, entry, runs.s).links(),
    )


def paths_of(matching: Matching, records: Records) -> Paths:
    """Each record's path through the life table with which it was read."""
    assert records.stratum is not None and records.u is not None and records.year is not None
    return matching.paths(records.stratum, records.u, records.year)


def exit_rates(columns: Columns, records: Records, exit: np.ndarray) -> np.ndarray | None:
    """The population's rate at each record's ``exit``, or None if the model has no background."""
    if columns.matching is None:
        return records.background
    return columns.matching.table.rate(paths_of(columns.matching, records), exit)
