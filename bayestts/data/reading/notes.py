"""What a reader dropped, cut or adjusted, kept in ``frame.attrs["report"]``."""

from typing import Literal, SupportsInt, TypedDict

Action = Literal["dropped", "cut", "adjusted"]


class Note(TypedDict):
    """One line of a report. A plain dict, so that pandas can copy and store it."""

    reason: str
    action: Action
    rows: int


def noted(reason: str, action: Action, rows: SupportsInt) -> list[Note]:
    """A note, or none if no row is concerned."""
    return [Note(reason=reason, action=action, rows=int(rows))] if rows else []
