"""A frame's rows as checked arrays, one entry per person."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from .._arguments import as_list, one_of
from .._errors import DataError, DataWarning, warn
from ..io.columns import Label, as_written, is_single, labelled, numbers, rows_at_fault
from ..lifetables.life_table import Paths
from ..lifetables.matching import Matching
from . import spells
from .censoring import (
    BLANK,
    BLANK_ADVICE,
    MAX_STATUS_LABELS,
    CensoredRows,
    censoring_labels,
    is_blank,
    named_labels,
)
from .intervals import end_columns, read_intervals
from .rounding import READINGS

MAX_GROUPS = 500
# Two times this close, relative to their size, are one time computed in two ways.
ROUNDING = 1e-12


@dataclass(frozen=True)
class Columns:
    """The user's column names by role, what to do about gaps, and what means censored or unknown.

    With a ``right`` end, ``s`` is the left one, and no interval may span a limit of ``s_range``.
    """

    s: Any
    event: Any
    u: Any = None
    t: Any = None
    entry: Any = None
    weights: Any = None
    by: tuple[Any, ...] = ()
    missing: str = "raise"
    censored: Any = None
    background: Any = None
    matching: Matching | None = None
    id: Any = None
    right: Any = None
    unknown: Any = None
    s_range: tuple[float, float] | None = None
    rounding: str | None = None

    def __post_init__(self) -> None:
        if self.right is not None and self.t is not None:
            raise DataError("With intervals the exit is not known: give u, at the origin, not t.")
        if self.right is not None and self.event is None:
            if as_list(self.censored) or as_list(self.unknown):
                raise DataError("censored= and unknown= are labels of a column: name it in event=.")
            object.__setattr__(self, "censored", [])
        one_of(self.missing, "missing", ("raise", "drop"))
        if self.rounding is not None:
            one_of(self.rounding, "rounding", READINGS)
        if self.right is not None and self.rounding not in (None, "exact"):
            raise DataError("rounding= is for one column of times. Intervals have their own ends.")
        if self.u is not None and self.t is not None:
            raise DataError("Give u (its value at the origin) or t (its value at exit), not both.")
        if len({str(name) for name in self.by}) < len(self.by):
            raise DataError(f"by= names a column twice: {list(self.by)!r}.")
        roles: dict[str, str] = {}
        for role, name in self.named():
            if role not in ("by", "weights") and isinstance(name, str):
                if name in roles:
                    raise DataError(
                        f"Column {name!r} is given as both {roles[name]} and {role}. Each needs a "
                        "column of its own."
                    )
                roles[name] = role

    @property
    def may_round_down(self) -> bool:
        return self.rounding in ("down", "nearest")

    @property
    def time_name(self) -> str:
        """For an interval, the words that the names of its ends share, or else "time"."""
        if self.right is None:
            return str(self.s)
        words = zip(*(re.split(r"[_. ]", str(x)) for x in (self.s, self.right)), strict=False)
        return "_".join(a for a, b in words if a == b) or "time"

    def named(self) -> list[tuple[str, Any]]:
        """Each role that was given, with its column."""
        optional = [
            (role, getattr(self, role)) for role in ("right", "u", "t", "entry", "weights", "id")
        ]
        optional += [
            ("background", self.background),
            ("year", self.matching and self.matching.year),
        ]
        given = [pair for pair in optional if pair[1] is not None]
        event = [("event", self.event)] * (self.event is not None or self.right is None)
        return [("s", self.s), *event, *given, *(("by", x) for x in self.by)]


@dataclass(frozen=True)
class Records:
    """Complete, valid rows. Optional columns that were not given are None.

    ``status`` and ``group`` are codes into ``labels`` and ``keys``; ``position`` is each row's
    place in the frame; ``incomplete`` counts the rows dropped for a missing value, by column,
    and ``offered`` counts all the frame's rows by status. With an ``id``, ``person`` numbers
    the people, ``share`` is a joined row's share of its person's time at risk, and ``links`` are
    as in ``spells``. With intervals, ``s`` is the right end; ``left`` and ``changed`` are as in
    ``Intervals``.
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
    incomplete: dict[str, int]
    offered: Counter[Label]
    background: np.ndarray | None = None
    stratum: np.ndarray | None = None
    year: np.ndarray | None = None
    person: np.ndarray | None = None
    share: np.ndarray | None = None
    left: np.ndarray | None = None
    changed: np.ndarray | None = None
    links: np.ndarray | None = None
    changes: spells.Changes = field(default_factory=spells.Changes)

    def by_status(self) -> Counter[Label]:
        """How many of these rows have each status."""
        return _counts(self.status, self.labels)

    @property
    def has_fractions(self) -> bool:
        """Whether any weight is not a whole number."""
        return self.weight is not None and not np.allclose(self.weight, np.rint(self.weight), 1e-6)

    def take(self, rows: np.ndarray | slice) -> Self:
        """Only some of the rows."""
        arrays: dict[str, Any] = {
            name: value[rows] for name, value in vars(self).items() if isinstance(value, np.ndarray)
        }
        return replace(self, **arrays)


def settings_frame(covariates: Any) -> tuple[pd.DataFrame | None, bool]:
    """The covariates as a frame, and whether its rows make a dimension of the result."""
    if covariates is None or isinstance(covariates, pd.DataFrame):
        return covariates, covariates is not None
    if isinstance(covariates, pd.Series):
        covariates = covariates.to_dict()
    if not isinstance(covariates, Mapping):
        raise DataError(f"covariates must be a dict or a DataFrame, not {covariates!r}.")
    if not covariates:
        return None, False
    columns = {}
    for name, value in covariates.items():
        cells = np.asarray(value, dtype=object)
        if cells.ndim > 1 or not all(map(pd.api.types.is_scalar, cells.flat)):
            raise DataError(f"Covariate {name!r} must be one value or a list, not {value!r}.")
        columns[name] = value if cells.ndim else cells.item()
    several = any(map(np.ndim, columns.values()))
    try:
        return pd.DataFrame(columns, index=None if several else [0]), several
    except ValueError as error:
        raise DataError(f"The lists in covariates must have the same length ({error}).") from None


def read_records(frame: pd.DataFrame, columns: Columns, *, join: bool = True) -> Records:
    """Check the named columns and convert them. The frame is not changed.

    With ``join``, a person's consecutive rows become one.
    """
    numeric = "s", "u", "t", "entry", "weights", "background"
    roles = [r for r in numeric if getattr(columns, r) is not None]
    if "s" not in roles:
        raise DataError("s= must name the column of times since the origin.")
    if end_columns(columns.s, frame)[1] is not None:
        raise DataError(
            "This needs exact times in one column, not intervals. For those, use bt.turnbull or "
            "bt.prepare."
        )
    timed = columns.right is None
    values = {x: numbers(frame, getattr(columns, x), x) for x in roles if timed or x != "s"}
    if (
        timed
        and "entry" in values
        and (is_single(frame[columns.entry]) or is_single(frame[columns.s]))
    ):
        same = np.abs(values["entry"] - values["s"]) <= spells.SAME * values["s"]
        values["entry"] = np.where(same, values["s"], values["entry"])
    (status, labels), left, changed = _statuses(frame, columns), None, None
    if not timed:
        intervals = read_intervals(frame, columns, values.get("entry"), status, labels)
        left, values["s"], status, labels, changed = intervals
    by = [labelled(frame, name, "by", MAX_GROUPS) for name in columns.by]

    gaps = [(getattr(columns, role), np.isnan(values[role])) for role in roles]
    gaps.append((columns.event, status < 0))
    gaps += [(name, codes < 0) for name, (codes, _) in zip(columns.by, by, strict=True)]
    stratum, year, unmatched = (
        columns.matching.read(frame) if columns.matching else (None, None, [])
    )
    gaps += unmatched
    person = None if columns.id is None else labelled(frame, columns.id, "id", len(frame))[0]
    gaps += [] if person is None else [(columns.id, person < 0)]
    if columns.missing == "raise":
        _refuse_gaps_of_the_living(frame, columns, np.isnan(values["s"]), status, labels)
    complete, incomplete = complete_rows(frame, gaps, columns.missing)
    _check_times(frame, columns, values)

    group, keys = _combinations(by, complete) if by else (None, [])
    records = Records(
        s=values["s"],
        status=status,
        position=np.arange(len(frame)),
        u=origins(frame, columns.t, columns.s, values) if "t" in values else values.get("u"),
        entry=values.get("entry"),
        weight=values.get("weights"),
        group=group,
        labels=labels,
        keys=keys,
        incomplete=incomplete,
        background=values.get("background"),
        stratum=stratum,
        year=year,
        person=person,
        offered=_counts(status, labels),
        left=left,
        changed=changed,
    )
    records = records.take(complete) if incomplete else records
    if records.person is not None:
        censored = [labels.index(x) for x in censoring_labels(labels, columns.censored)]
        known = bool(censored) or columns.censored is not None  # otherwise that is refused later
        spells.check(frame, columns.id, records, ~np.isin(records.status, censored) & known)
        records = replace(records, links=spells.links(records))
        records = replace(records, changes=spells.Changes.of(records))
    return joined(records) if join else records


def _statuses(frame: pd.DataFrame, columns: Columns) -> tuple[np.ndarray, list[Label]]:
    if columns.event is None:
        if columns.right is None:
            raise DataError("event= must name the column of the status at exit.")
        return np.zeros(len(frame), dtype=np.intp), ["event"]
    status, labels = labelled(frame, columns.event, "event", MAX_STATUS_LABELS)
    named = *as_list(columns.censored), *as_list(columns.unknown)
    if any(map(is_blank, named)) and (status < 0).any():
        return np.where(status < 0, len(labels), status), [*labels, BLANK]
    return status, labels


def require_known_cause(frame: Any, columns: Columns, labels: Iterable[Label]) -> None:
    """Refuse events that are all of unknown cause. ``labels`` are those that occur."""
    unknown = named_labels(labels := list(labels), columns.unknown)
    if unknown and {*labels} <= {*unknown, *censoring_labels(labels, columns.censored)}:
        where = ""
        if isinstance(frame, pd.DataFrame):
            status, own = _statuses(frame, columns)
            where = f" ({rows_at_fault(frame, np.isin(status, [*map(own.index, unknown)]))})"
        raise DataError(
            f"Every event in column {columns.event!r} is of unknown cause{where}. Some must have "
            "a known one; for the risk of any event, leave out unknown=."
        )


def joined(records: Records, covariates: pd.DataFrame | None = None) -> Records:
    """One row for each run of a person's rows that differ only in their times and status.

    Splitting a row then changes nothing. ``covariates`` has a row for each record.
    """
    if records.person is None:
        return records
    first, last = spells.runs(records, covariates)
    entry = None if records.entry is None else records.entry[first]
    result = replace(records.take(last), entry=entry, position=records.position[first])
    offered = records.offered.copy()  # the censored label stays, even if no row keeps it
    offered.subtract(records.by_status() - result.by_status())
    return replace(
        result, offered=offered, share=spells.time_shares(result), links=spells.links(result)
    )


def warn_of_fractions(name: Any) -> None:
    warn(
        f"The weights in {name!r} are not whole numbers, but are taken as frequencies. Sampling, "
        "case-cohort and inverse-probability weights are not supported: with them the estimates "
        "hold, but the intervals and tests do not. Bootstrap the whole analysis for those.",
        DataWarning,
    )


def _counts(status: np.ndarray, labels: list[Label]) -> Counter[Label]:
    counts: Counter[Label] = Counter()
    for label, count in zip([BLANK, *labels], np.bincount(status + 1).tolist(), strict=False):
        counts[label] += count
    return +counts


def _refuse_gaps_of_the_living(
    frame: pd.DataFrame,
    columns: Columns,
    no_time: np.ndarray,
    status: np.ndarray,
    labels: list[Label],
) -> None:
    """The living often have no date or cause of death. Dropping them is no remedy."""
    if no_time.any():
        rows = CensoredRows(columns.event, columns.censored, _counts(status, labels))
        shares = rows.uneven_loss(_counts(status[~no_time], labels))
        if shares and shares[0] > shares[1]:
            raise DataError(
                f"Column {columns.s!r} is missing in {rows_at_fault(frame, no_time)}, above all "
                "for the censored. Give them the time to the end of their follow-up; with dates, "
                "use last_seen= in from_dates."
            )
    if (blank := status < 0).any():
        # Beside a label for the censored, a few blanks are more likely unknown.
        unknown = censoring_labels(labels, columns.censored) and blank.mean() <= 0.25
        remedy = ' If it means unknown, fill it in or pass missing="drop".' if unknown else ""
        raise DataError(
            f"Column {columns.event!r} is missing in {rows_at_fault(frame, blank)}. {BLANK_ADVICE}"
            f"{remedy or ' Otherwise fill in the values.'}"
        )


def origins(frame: pd.DataFrame, t: Any, s: Any, values: dict[str, np.ndarray]) -> np.ndarray:
    """u = t - s, from the ``values`` of the columns ``t`` and ``s``."""
    u = values["t"] - values["s"]
    return as_written(u, values["t"]) if is_single(frame[t]) or is_single(frame[s]) else u


def complete_rows(
    frame: pd.DataFrame, gaps: list[tuple[Any, np.ndarray]], missing: str
) -> tuple[np.ndarray, dict[str, int]]:
    """The rows without a gap, and how many were lost to each column (the first, for a row)."""
    complete = np.ones(len(frame), dtype=bool)
    incomplete: dict[str, int] = {}
    for name, gap in gaps:
        if not gap.any():
            continue
        if missing == "raise":
            raise DataError(
                f"Column {name!r} is missing in {rows_at_fault(frame, gap)}. Fill in the values, "
                'or pass missing="drop" to drop and report those rows.'
            )
        if lost := int((gap & complete).sum()):
            incomplete[str(name)] = lost
        complete &= ~gap
    return complete, incomplete


def _check_times(frame: pd.DataFrame, columns: Columns, values: dict[str, np.ndarray]) -> None:
    for role, value in values.items():
        if (value < 0).any():
            raise DataError(
                f"Column {getattr(columns, role)!r} is negative in "
                f"{rows_at_fault(frame, value < 0)}, but {role} cannot be. Correct or remove "
                "those rows, and set codes for 'unknown' to missing."
            )
    s = values["s"]
    has_exact_entry = "entry" in values and not columns.may_round_down
    if has_exact_entry and (late := values["entry"] > s * (1 + ROUNDING)).any():
        raise DataError(
            f"Exit ({columns.s!r}) comes before entry ({columns.entry!r}) in "
            f"{rows_at_fault(frame, late)}. Both must be times since the origin; correct or "
            "remove those rows. If the exits are completed years or months, say rounding='down'."
        )
    if "t" in values and (early := values["t"] < s * (1 - ROUNDING)).any():
        raise DataError(
            f"Column {columns.t!r} is less than {columns.s!r} in {rows_at_fault(frame, early)}, "
            "so u = t - s would be negative. t is the value at exit, in the unit of s."
        )


def _combinations(
    by: list[tuple[np.ndarray, list[Label]]], complete: np.ndarray
) -> tuple[np.ndarray, list[tuple[Label, ...]]]:
    """Codes of the combinations of labels that occur among the complete rows."""
    if len(by) == 1 and complete.all():
        return by[0][0], [(label,) for label in by[0][1]]
    codes = np.zeros(int(complete.sum()), dtype=np.intp)
    keys: list[tuple[Label, ...]] = [()]
    for own, labels in by:
        codes, seen = pd.factorize(codes * len(labels) + own[complete])
        check_group_count(len(seen))
        keys = [(*keys[value // len(labels)], labels[value % len(labels)]) for value in seen]
    group = np.zeros(len(complete), dtype=np.intp)
    group[complete] = codes
    return group, keys


def check_group_count(count: int) -> None:
    """Refuse more groups than could be fitted."""
    if count > MAX_GROUPS:
        raise DataError(
            f"by= makes {count:,} groups or more; the limit is {MAX_GROUPS}. Use fewer columns, "
            "or give some as covariates."
        )


def paths_of(matching: Matching, records: Records) -> Paths:
    assert records.stratum is not None and records.u is not None and records.year is not None
    return matching.paths(records.stratum, records.u, records.year)


def exit_rates(columns: Columns, records: Records, exit: np.ndarray) -> np.ndarray | None:
    """The background rate at each record's ``exit``, if there is a background."""
    if columns.matching is None:
        return records.background
    return columns.matching.table.rate(paths_of(columns.matching, records), exit)
