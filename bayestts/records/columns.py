"""Which of a user's columns has which role, with the options for reading them.

Options that contradict each other are refused here, before the records are read.
"""

import re
from dataclasses import dataclass

from .._arguments import as_list, one_of
from .._errors import DataError
from .._types import ColumnName
from ..lifetables.matching import Matching
from .censoring import NamedLabels
from .rounding import READINGS
from .sampling import SampleDesign


@dataclass(frozen=True)
class Columns:
    """The user's arguments that describe the records. A role that was not given is None.

    Attributes
    ----------
    s, right
        The column of the time from the origin to the exit. If events are known only to lie in
        intervals, ``s`` has their left ends and ``right`` their right ends.
    event
        The column of the status at exit. With intervals it may be None, for one kind of event.
    u, t
        The column of the other time scale, at the origin or else at the exit.
    entry, weights, id
        The columns of late entry, of either kind of weights, and of the person whose row it is.
    design
        How the rows were sampled, if they have sampling weights, clusters or strata.
    by
        The columns that define the groups.
    missing
        What to do about a row with a missing value: "raise" or "drop".
    censored, unknown
        The labels of ``event`` that mean censoring, and an event of unknown cause.
    background, matching
        For an excess hazard, the column of the population's rate at exit, or else a life table.
    s_range
        The limits of follow-up, which no interval may span.
    rounding
        How the times were rounded, as one of ``READINGS``. None leaves it to be told from them.
    time
        What to call the time scale, if not by its column.
    """

    s: ColumnName
    event: ColumnName | None
    u: ColumnName | None = None
    t: ColumnName | None = None
    entry: ColumnName | None = None
    weights: ColumnName | None = None
    by: tuple[ColumnName, ...] = ()
    missing: str = "raise"
    censored: NamedLabels = None
    background: ColumnName | None = None
    matching: Matching | None = None
    id: ColumnName | None = None
    right: ColumnName | None = None
    unknown: NamedLabels = None
    s_range: tuple[float, float] | None = None
    rounding: str | None = None
    design: SampleDesign | None = None
    time: str | None = None

    def __post_init__(self) -> None:
        has_intervals = self.right is not None
        if has_intervals and self.t is not None:
            raise DataError("With intervals the exit is not known: give u, at the origin, not t.")
        if has_intervals and self.event is None:
            if as_list(self.censored) or as_list(self.unknown):
                raise DataError("censored= and unknown= are labels of a column: name it in event=.")
            object.__setattr__(self, "censored", [])  # only a blank right end means censored
        one_of(self.missing, "missing", ("raise", "drop"))
        if self.rounding is not None:
            one_of(self.rounding, "rounding", READINGS)
        if has_intervals and self.rounding not in (None, "exact"):
            raise DataError("rounding= is for one column of times. Intervals have their own ends.")
        if self.u is not None and self.t is not None:
            raise DataError("Give u (its value at the origin) or t (its value at exit), not both.")
        if len({str(name) for name in self.by}) < len(self.by):
            raise DataError(f"by= names a column twice: {list(self.by)!r}.")
        self._refuse_column_with_two_roles()

    def _refuse_column_with_two_roles(self) -> None:
        """Only the groups and the sampling may come from a column that has another role."""
        role_of_column: dict[str, str] = {}
        for role, name in self.named():
            if role in ("by", "weights", "cluster", "strata") or not isinstance(name, str):
                continue
            if name in role_of_column:
                raise DataError(
                    f"Column {name!r} is given as both {role_of_column[name]} and {role}. Each "
                    "needs a column of its own."
                )
            role_of_column[name] = role

    @property
    def is_weighted(self) -> bool:
        """Whether the rows are anything but independent people who each count once."""
        return self.weights is not None or self.design is not None

    @property
    def weight_unit(self) -> float | None:
        """With sampling weights, what a record's weight of 1 is in the user's column."""
        return None if self.design is None else self.design.weight_unit

    @property
    def may_round_down(self) -> bool:
        """Whether a recorded exit may be earlier than the true one, and so before the entry."""
        return self.rounding in ("down", "nearest")

    @property
    def time_name(self) -> str:
        """What to call the time scale s in figures and tables.

        For intervals it is the words that the names of the ends share, as "months" is for
        ``months_left`` and ``months_right``, or else "time".
        """
        if self.right is None:
            return self.time or str(self.s)
        left_words = re.split(r"[_. ]", str(self.s))
        right_words = re.split(r"[_. ]", str(self.right))
        pairs = zip(left_words, right_words, strict=False)
        shared = "_".join(left for left, right in pairs if left == right)
        return shared if shared else "time"

    def named(self) -> list[tuple[str, ColumnName]]:
        """Each role that was given or is required, with its column."""
        roles: list[tuple[str, ColumnName]] = [("s", self.s)]
        if self.event is not None or self.right is None:
            roles.append(("event", self.event))
        optional = {
            "right": self.right,
            "u": self.u,
            "t": self.t,
            "entry": self.entry,
            "weights": self.weights,
            "id": self.id,
            "cluster": None if self.design is None else self.design.cluster_column,
            "strata": None if self.design is None else self.design.strata_column,
            "background": self.background,
            "year": None if self.matching is None else self.matching.year,
        }
        roles += [(role, name) for role, name in optional.items() if name is not None]
        roles += [("by", name) for name in self.by]
        return roles
