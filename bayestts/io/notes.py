"""What a reader of files leaves in ``frame.attrs`` for `prepare` to pick up.

``attrs["report"]`` lists the rows that were dropped, cut or adjusted. `read_seer` also declares the
open age group in ``attrs["open_group"]``, and its label for unknown causes in ``attrs["unknown"]``.
Users may keep anything else under those keys, or may since have selected other rows, so each is
checked before it is believed. A ``frame`` in this module may be Dask's as well as pandas'.
"""

import sys
from collections.abc import Hashable
from typing import Any, Literal, SupportsInt, TypedDict

import pandas as pd

from .._types import ColumnName

# A row is "dropped" if it is left out, "cut" if its follow-up is shortened, and "adjusted" if it is
# changed or interpreted in any other way.
Action = Literal["dropped", "cut", "adjusted"]


class Note(TypedDict):
    """One line of a report. It is a plain dict, so that pandas can copy and store it."""

    reason: str
    action: Action
    rows: int


def noted(reason: str, action: Action, rows: SupportsInt) -> list[Note]:
    """A list of one note, to add to a report; or an empty list if no row is concerned."""
    return [Note(reason=reason, action=action, rows=int(rows))] if rows else []


def earlier_report(frame: pd.DataFrame) -> list[Note]:
    """What the reader of the file had to drop or change; nothing if there is no such report."""
    report = _attrs(frame).get("report")
    if not isinstance(report, list):
        return []
    is_ours = all(
        isinstance(note, dict) and {"reason", "action", "rows"} <= note.keys() for note in report
    )
    return list(report) if is_ours else []


def declared_open_group(frame: pd.DataFrame, u: ColumnName) -> tuple[float, float] | None:
    """The open group that the reader of the file found in ``u``, if anyone is still in it."""
    if not _is_declared(frame, "open_group", u):
        return None
    low, high = _attrs(frame)["open_group"]["range"]
    is_numeric = getattr(frame[u].dtype, "kind", "O") in "iuf"
    if is_numeric and not _in_any_row(frame, frame[u] >= low):
        return None
    return low, high


def declared_unknown(frame: pd.DataFrame, event: ColumnName) -> str | None:
    """The label that the reader of the file gave to unknown causes, if ``event`` still has it."""
    if not _is_declared(frame, "unknown", event):
        return None
    label = _attrs(frame)["unknown"]["label"]
    return label if _in_any_row(frame, frame[event] == label) else None


def is_dask(frame: pd.DataFrame) -> bool:
    """Whether a frame is Dask's. Dask is not imported for this: if it is not loaded, none is."""
    dask_dataframe = sys.modules.get("dask.dataframe")
    return dask_dataframe is not None and isinstance(frame, dask_dataframe.DataFrame)


def _is_declared(frame: pd.DataFrame, key: str, name: ColumnName) -> bool:
    """Whether ``attrs[key]`` is about the column ``name``, and the frame still has that column."""
    declaration = _attrs(frame).get(key)
    if not isinstance(declaration, dict) or not isinstance(name, str):
        return False
    return declaration.get("column") == name and name in frame.columns


def _in_any_row(frame: pd.DataFrame, condition: pd.Series) -> bool:
    holds = condition.any()
    return bool(holds.compute() if is_dask(frame) else holds)


def _attrs(frame: pd.DataFrame) -> dict[Hashable, Any]:
    """A frame's ``attrs``. Dask keeps them in the empty pandas frame that describes its columns."""
    if is_dask(frame):
        frame = sys.modules["dask.dataframe"].utils.make_meta(frame)
    return frame.attrs if isinstance(frame, pd.DataFrame) else {}
