"""From the flags of ``bayestts fit`` to binned data.

The file is a SEER export, or a table of times, or a table of dates. Each becomes a frame and the
*roles* of its columns, which are the arguments of `prepare` that name them. The frame is indexed by
line, so that messages name rows as the user's editor or spreadsheet does.
"""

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
from ..io.seer.dictionary import export_files
from ..io.seer.reading import cases_by_line
from ..io.value_labels import labels_of_measurement
from ..lifetables.matching import decimal_years
from ..lifetables.reading import read_life_table
from .hints import FILE_OPTIONS, LifeTableError
from .options import one_or_tuple

# Groups of flags, by their names in the parsed arguments.
_WEIGHTING = ("weights", "sampling_weights", "cluster", "strata")
_ROLES = ("u", "t", "s", "event", "entry", "id", *_WEIGHTING, "year", "background")
_DATES = ("origin_date", "exit_date", "birth_date", "entry_date", "last_seen", "date_format")
_SEER_OPTIONS = ("end_year", "unknown_cause")
# In a formula: a name in backticks, or a word that is not called as a function.
_VARIABLE = re.compile(r"`[^`]+`|[^\W\d]\w*\b(?!\s*\()")


def input_files(args: Namespace) -> list[Path]:
    """Every file that the command reads."""
    path = as_path(args.file)
    files = export_files(path) if _is_seer(args) else [path]
    if args.life_table is not None:
        files.append(as_path(args.life_table))
    return files


def binned_data(args: Namespace) -> tuple[LexisData, int]:
    """The data, and how many of its report's first lines only say how the file was read."""
    roles = _given(args, _ROLES)
    censored = args.censored
    if _is_seer(args):
        frame, seer_roles = _read_seer(args)
        roles = seer_roles | roles
        if censored is None and args.event is None:
            censored = "alive"
        reading_notes = 0
    else:
        frame = _read_table(args)
        reading_notes = len(frame.attrs["report"])
        if _given(args, _DATES):
            frame, time_roles = _with_times_from_dates(frame, args)
            roles |= time_roles

    # With --s LEFT RIGHT, a blank right end can mark the censored, so --event may be left out.
    needed = () if isinstance(args.s, tuple) else ("s", "event")
    if lacking := [f"--{role}" for role in needed if role not in roles]:
        raise DataError(
            f"Name the columns with {' and '.join(lacking)} (or see --origin-date and --seer in "
            f"'bayestts fit --help'). The file has {listing(frame.columns, 30)}."
        )
    named_columns = [(role, name) for role, names in roles.items() for name in as_list(names)]
    named_columns += [("by", name) for name in as_list(args.by)]
    named_columns += [("covariates", name) for name in _covariates_named(frame, args)]
    frame = _with_users_spellings(frame, named_columns)
    _warn_if_blanks_are_kept(frame, args)

    data = prepare(
        frame,
        **roles,
        censored=censored,
        causes=args.causes,
        unknown=args.unknown,
        by=args.by,
        width=one_or_tuple(args.width),
        u_range=one_or_tuple(args.u_range),
        s_range=one_or_tuple(args.s_range),
        s_edges=args.s_edges,
        open_group=one_or_tuple(args.open_group),
        life_table=_read_life_table(args),
        completed_age=args.completed_age,
        rounding=args.rounding,
        missing=args.missing,
    )
    return data, reading_notes


def _given(args: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """The values of those of these flags that the user gave, to pass on as keyword arguments."""
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def _refuse(args: Namespace, names: Iterable[str], when: str) -> None:
    """Refuse the first of these flags that was given. ``when`` ends the message."""
    for name in _given(args, names):
        raise DataError(f"{_flag(name)} cannot be used {when}.")


def _flag(name: str) -> str:
    """The flag that has this name in the parsed arguments."""
    return "--" + name.replace("_", "-")


def _is_seer(args: Namespace) -> bool:
    return bool(args.seer or args.file.lower().endswith(".dic"))


def _read_seer(args: Namespace) -> tuple[pd.DataFrame, dict[str, str]]:
    """The cases of a SEER export, and the roles that its columns have by default."""
    _refuse(args, (*FILE_OPTIONS, *_DATES, "t", "u", "s"), "with a SEER export")
    frame = cases_by_line(args.file, **_given(args, _SEER_OPTIONS))
    roles = {"u": "age", "s": "years", "event": "outcome"}
    if args.life_table is not None:
        roles["year"] = "Year of diagnosis"
        if args.event is None:  # net survival counts deaths from any cause
            frame["outcome"] = frame["outcome"].where(frame["outcome"] == "alive", "dead")
    return frame, roles


def _read_table(args: Namespace) -> pd.DataFrame:
    _refuse(args, _SEER_OPTIONS, "without --seer")
    options = _given(args, FILE_OPTIONS)
    if args.separator == r"\t":  # a real tab is hard to type in a shell
        options["separator"] = "\t"
    return table_by_line(args.file, **options)


def _read_life_table(args: Namespace) -> pd.DataFrame | None:
    if args.life_table is None:
        return None
    try:
        return read_life_table(args.life_table)
    except DataError as error:
        raise LifeTableError(str(error)) from error


def _with_times_from_dates(
    frame: pd.DataFrame, args: Namespace
) -> tuple[pd.DataFrame, dict[str, str]]:
    """The frame with the times that its dates give, and the names of those columns by role."""
    roles = _roles_from_dates(args)
    new_names = list(roles.values())
    if args.last_seen is not None:  # from_dates then adds this, whether or not it is the event
        new_names.append("exited")
    # The new columns must not be mistaken for any that the file has.
    taken = {name_key(name) for name in frame.columns}
    prefix = ""
    while any(name_key(prefix + name) in taken for name in new_names):
        prefix += "exact_"
    roles = {role: prefix + name for role, name in roles.items()}

    if "year" in roles:
        origin = find_column(frame, args.origin_date, "--origin-date")
        origin_year = decimal_years(column_days(frame, origin, args.date_format))
        frame = frame.assign(**{roles["year"]: origin_year})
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
    return frame, roles


def _roles_from_dates(args: Namespace) -> dict[str, str]:
    """The column that the dates will give for each role. A flag for the same role is refused."""
    if args.origin_date is None or args.exit_date is None:
        raise DataError("Dates need both --origin-date and --exit-date.")
    _refuse(args, ("s",), "with --exit-date")
    roles = {"s": "years"}
    if args.birth_date is not None:
        _refuse(args, ("u", "t"), "with --birth-date")
        roles["u"] = "age"
    if args.entry_date is not None:
        _refuse(args, ("entry",), "with --entry-date")
        roles["entry"] = "entry_years"
    if args.last_seen is not None and args.event is None:
        roles["event"] = "exited"
    if args.life_table is not None and args.year is None:
        roles["year"] = "origin_year"
    return roles


def _covariates_named(frame: pd.DataFrame, args: Namespace) -> list[str]:
    """The names in any of the formulas that stand for a column, however they are spelled."""
    formulas = as_list(args.covariates) + [formula for _, formula in args.cause_covariates]
    column_keys = {name_key(name) for name in frame.columns}
    names = [name.strip("`") for name in _VARIABLE.findall(" ".join(formulas))]
    return [name for name in names if name_key(name) in column_keys]


def _with_users_spellings(
    frame: pd.DataFrame, named_columns: list[tuple[str, str]]
) -> pd.DataFrame:
    """The frame with each column that a flag names also under the spelling that the flag has.

    So ``--u age`` finds the column "AGE", and the results say "age". ``named_columns`` has pairs of
    a role and the name given for it.
    """
    files_spellings = {name: find_column(frame, name, _flag(role)) for role, name in named_columns}
    frame = frame.copy(deep=False)
    for users_spelling, files_spelling in files_spellings.items():
        if users_spelling != files_spelling:
            frame[users_spelling] = frame[files_spelling]
            if labels := labels_of_measurement(frame, files_spelling):
                frame.attrs["value_labels"][users_spelling] = list(labels.items())
    return frame


def _warn_if_blanks_are_kept(frame: pd.DataFrame, args: Namespace) -> None:
    """Warn a user who may expect --missing drop to drop the rows that --censored '' censors."""
    if args.censored != [""] or args.missing != "drop" or not args.event:
        return
    if frame[args.event].isna().any():
        warn(
            f"With --censored '', a blank {args.event!r} means censored, so --missing drop "
            "keeps those rows. If it means unknown, remove them from the file.",
            DataWarning,
        )
