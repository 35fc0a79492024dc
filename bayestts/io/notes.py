"""What a reader dropped, cut or adjusted, kept in ``frame.attrs["report"]``."""

import sys
from typing import Any, Literal, SupportsInt, TypedDict

import pandas as pd

Action = Literal["dropped", "cut", "adjusted"]


class Note(TypedDict):
    """One line of a report. A plain dict, so that pandas can copy and store it."""

    reason: str
    action: Action
    rows: int


def noted(reason: str, action: Action, rows: SupportsInt) -> list[Note]:
    """A note, or none if no row is concerned."""
    return [Note(reason=reason, action=action, rows=int(rows))] if rows else []


def earlier_report(frame: Any) -> list[dict[str, Any]]:
    """What the reader of the file had to drop or change."""
    lines = _attrs(frame).get("report")
    fields = {"reason", "action", "rows"}
    ours = isinstance(lines, list) and all(isinstance(x, dict) and fields <= set(x) for x in lines)
    return list(lines or []) if ours else []


def declared_open_group(frame: Any, u: Any) -> Any:
    """The open group that the reader of the file found in ``u``, if anyone is still in it."""
    declared = _attrs(frame).get("open_group")
    matches = isinstance(declared, dict) and isinstance(u, str) and declared.get("column") == u
    if not declared or not matches or u not in frame.columns:
        return None
    if getattr(frame[u].dtype, "kind", "O") in "iuf":
        anyone = (frame[u] >= declared["range"][0]).any()
        if not (anyone.compute() if is_dask(frame) else anyone):
            return None
    return declared["range"]


def declared_unknown(frame: Any, event: Any) -> str | None:
    """The label that the reader of the file gave to unknown causes, if ``event`` still has it."""
    declared = _attrs(frame).get("unknown")
    matches = (
        isinstance(declared, dict) and isinstance(event, str) and declared.get("column") == event
    )
    if not declared or not matches or event not in frame.columns:
        return None
    anyone = (frame[event] == declared["label"]).any()
    return declared["label"] if (anyone.compute() if is_dask(frame) else anyone) else None


def _attrs(frame: Any) -> dict[Any, Any]:
    frame = frame._meta if is_dask(frame) else frame
    return frame.attrs if isinstance(frame, pd.DataFrame) else {}


def is_dask(frame: Any) -> bool:
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(frame, module.DataFrame)
