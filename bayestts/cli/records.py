"""From the flags of ``bayestts fit`` to binned data."""

import re
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from .._arguments import as_list
from .._errors import DataError, DataWarning, warn
from ..data.lexis import LexisData
from ..data.prepare import prepare
from ..io.columns import listing
from ..io.dates import column_days, from_dates
from ..io.decoding import as_path
from ..io.files import table_by_line
from ..io.names import find_column, name_key
from ..io.seer.export import export_files
from ..io.seer.reading import cases_by_line
from ..io.value_labels import labels_of_measurement
from ..lifetables.matching import decimal_years
from ..lifetables.reading import read_life_table

_ROLES = ("u", "t", "s", "event", "entry", "id", "weights", "year", "background")
_FILE = ("sheet", "header", "separator", "decimal", "encoding", "na_values")
_DATES = ("origin_date", "exit_date", "birth_date", "entry_date", "last_seen", "date_format")
_SEER = ("end_year", "unknown_cause")
# In a formula: a name in backticks, or a word that is not called as a function.
_VARIABLE = re.compile(r"`([^`]+)`|([^\W\d]\w*)\b(?!\s*\()")


def one_or_pair(values: list[Any] | None) -> Any:
    """A flag's values as the library takes them: one alone, or else a tuple."""
    return None if values is None else values[0] if len(values) == 1 else tuple(values)


def input_files(args: Namespace) -> list[Path]:
    """Every file that the command reads."""
    path = as_path(args.file)
    tables = [] if args.life_table is None else [as_path(args.life_table)]
    return [*(export_files(path) if _is_seer(args) else [path]), *tables]


def _is_seer(args: Namespace) -> bool:
    return bool(args.seer or args.file.lower().endswith(".dic"))


def binned(args: Namespace) -> tuple[LexisData, int]:
    """The data, and how many of its report's first lines only say how the file was read.

    Messages give rows as the file's line numbers.
    """
    roles, remarks = _given(args, _ROLES), 0
    if _is_seer(args):
        _refuse(args, (*_FILE, *_DATES, "t", "u", "s"), "with a SEER export")
        frame = cases_by_line(args.file, **_given(args, _SEER))
        roles = {"u": "age", "s": "years", "event": "outcome", **roles}
        censored = args.censored or (None if args.event else "alive")
        if args.life_table is not None:
            roles.setdefault("year", "Year of diagnosis")
            if args.event is None:
                frame["outcome"] = frame["outcome"].where(frame["outcome"] == "alive", "dead")
    else:
        _refuse(args, _SEER, "without --seer")
        options = _given(args, _FILE)
        if args.separator == r"\t":
            options["separator"] = "\t"
        frame, censored = table_by_line(args.file, **options), args.censored
        remarks = len(frame.attrs["report"])
        if _given(args, _DATES):
            frame, added = _with_times(frame, args)
            roles |= added
    needed = () if isinstance(args.s, tuple) else ("s", "event")
    if lacking := [f"--{role}" for role in needed if role not in roles]:
        raise DataError(
            f"Name the columns with {' and '.join(lacking)} (or see --origin-date and --seer in "
            f"'bayestts fit --help'). The file has {listing(frame.columns, 30)}."
        )
    formulas = [args.covariates or "", *(formula for _, formula in args.cause_covariates or ())]
    frame = _as_typed(frame, roles, args.by or [], " ".join(formulas))
    if (
        censored == [""]
        and args.missing == "drop"
        and args.event
        and frame[roles["event"]].isna().any()
    ):
        warn(
            f"With --censored '', a blank {roles['event']!r} means censored, so --missing drop "
            "keeps those rows. If it means unknown, remove them from the file.",
            DataWarning,
        )
    data = prepare(
        frame,
        **roles,
        censored=censored,
        causes=args.causes,
        unknown=args.unknown,
        by=args.by,
        width=one_or_pair(args.width),
        u_range=one_or_pair(args.u_range),
        s_range=one_or_pair(args.s_range),
        s_edges=args.s_edges,
        open_group=one_or_pair(args.open_group),
        life_table=None if args.life_table is None else _life_table(args.life_table),
        completed_age=args.completed_age,
        rounding=args.rounding,
        missing=args.missing,
    )
    return data, remarks


def _life_table(path: str) -> pd.DataFrame:
    """The flags for reading a file are the records', so they are no remedy here."""
    try:
        return read_life_table(path)
    except DataError as error:
        remedy = r"[^.]*\b(sheet|header|separator|decimal|encoding|na_values)=.*"
        plain = " Save the life table by itself, as a plain CSV file."
        raise DataError(re.sub(remedy, plain, str(error), flags=re.DOTALL)) from None


def _given(args: Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(args, name)) is not None}


def _refuse(args: Namespace, names: Iterable[str], when: str) -> None:
    for name in _given(args, names):
        raise DataError(f"--{name.replace('_', '-')} cannot be used {when}.")


def _with_times(frame: pd.DataFrame, args: Namespace) -> tuple[pd.DataFrame, dict[str, str]]:
    """The frame with the times that its dates give, and those columns by role."""
    if args.origin_date is None or args.exit_date is None:
        raise DataError("Dates need both --origin-date and --exit-date.")
    _refuse(args, ("s",), "with --exit-date")
    made = {"s": "years"}
    if args.birth_date is not None:
        _refuse(args, ("u", "t"), "with --birth-date")
        made["u"] = "age"
    if args.entry_date is not None:
        _refuse(args, ("entry",), "with --entry-date")
        made["entry"] = "entry_years"
    if args.last_seen is not None and args.event is None:
        made["event"] = "exited"
    if args.life_table is not None and args.year is None:
        made["year"] = "origin_year"
    prefix, taken = "", {name_key(name) for name in frame.columns}
    new = [*made.values(), *["exited"] * (args.last_seen is not None)]
    while any(name_key(prefix + name) in taken for name in new):
        prefix += "exact_"
    if "year" in made:
        origin = find_column(frame, args.origin_date, "--origin-date")
        year = decimal_years(column_days(frame, origin, args.date_format))
        frame = frame.assign(**{prefix + made["year"]: year})
    frame = from_dates(
        frame,
        origin=args.origin_date,
        exit=args.exit_date,
        birth=args.birth_date,
        entry=args.entry_date,
        last_seen=args.last_seen,
        date_format=args.date_format,
        prefix=prefix,
    )
    return frame, {role: prefix + name for role, name in made.items()}


def _as_typed(
    frame: pd.DataFrame, roles: dict[str, Any], by: list[str], formula: str
) -> pd.DataFrame:
    """The frame with each column that the flags name also under the spelling they gave it."""
    keys = {name_key(name) for name in frame.columns}
    words = [quoted or word for quoted, word in _VARIABLE.findall(formula)]
    named = [(role, name) for role, x in (roles | {"by": by}).items() for name in as_list(x)]
    named += [("covariates", word) for word in words if name_key(word) in keys]
    own = {name: find_column(frame, name, f"--{role}") for role, name in named}
    frame = frame.copy(deep=False)
    for name, found in own.items():
        if name != found:
            frame[name] = frame[found]
            if labels := labels_of_measurement(frame, found):
                frame.attrs["value_labels"][name] = list(labels.items())
    return frame
