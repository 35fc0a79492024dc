"""Which labels of the status column are causes."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._arguments import as_list
from .._errors import DataError, DataWarning, warn
from ..io.columns import Label, code_spelling, listing, matching, ordered, plain, spelling
from .censoring import censoring_labels, checked_censoring, named_labels

MAX_CAUSES = 30
_MISSING_WORDS = {"nan", "na", "<na>", "n/a", "null", "."}


def resolve_causes(
    labels: Iterable[Label], name: Any, censored: Any, causes: Any, unknown: Any = None
) -> list[Label]:
    """The causes in their final order. Every other label is ``unknown`` or means censoring."""
    present = ordered(labels, name)
    present = _without_unknown(present, name, censored, causes, unknown)
    censoring = checked_censoring(present, name, censored, causes_named=causes is not None)
    found = [label for label in present if label not in censoring]
    if causes is not None:
        found = _in_given_order(found, censoring, name, causes)
    elif vague := [label for label in found if spelling(label) in _MISSING_WORDS]:
        raise DataError(
            f"{listing(vague)} in column {name!r} would count as a cause. If it stands for a "
            "missing value, set it to missing; if it is a cause, name it in causes=."
        )
    if not found and name is None:
        raise DataError(
            "There are no events: every right end of s=(left, right) is blank or infinite, which "
            "means censored. Check those columns."
        )
    if not found:
        raise DataError(
            f"There are no events: column {name!r} holds only {listing(present)}, which means "
            "censored. Check event= and censored=."
        )
    if len(found) > MAX_CAUSES:
        raise DataError(
            f"Column {name!r} has {len(found)} causes; the limit is {MAX_CAUSES}. Is it an "
            "identifier? Otherwise merge the rare causes."
        )
    return list(map(plain, found))


def _without_unknown(
    present: list[Label], name: Any, censored: Any, causes: Any, unknown: Any
) -> list[Label]:
    found = named_labels(present, unknown)
    taken = *censoring_labels(present, censored), *named_labels(present, causes)
    if both := [label for label in found if label in taken]:
        raise DataError(f"{listing(both)} is in unknown=, but also a cause or censoring.")
    if absent := [value for value in as_list(unknown) if not named_labels(present, [value])]:
        warn(
            f"unknown={absent[0]!r} is not in column {name!r}, which has {listing(present)}.",
            DataWarning,
        )
    return [label for label in present if label not in found]


def cause_codes(
    codes: np.ndarray, labels: list[Label], causes: list[Label], unknown: Any = None
) -> np.ndarray:
    """Each row's position in ``causes``: -1 if it is censored, and past them if ``unknown``."""
    position = dict.fromkeys(named_labels(labels, unknown), len(causes))
    position |= {cause: index for index, cause in enumerate(causes)}
    return np.array([position.get(label, -1) for label in labels], dtype=np.intp)[codes]


def _in_given_order(
    found: list[Label], censoring: list[Label], name: Any, causes: Any
) -> list[Label]:
    wanted = as_list(causes)
    result = [(matching(found + censoring, value) or [plain(value)])[0] for value in wanted]
    if both := [value for value, label in zip(wanted, result, strict=True) if label in censoring]:
        raise DataError(f"{listing(both)} is both a cause and censoring. Check causes=.")
    if len({code_spelling(label) for label in result}) < len(result):
        raise DataError(f"causes= names a cause twice: {listing(wanted)}.")
    unlisted = [label for label in found if label not in result]
    if unlisted:
        raise DataError(
            f"Column {name!r} also has {listing(unlisted)}. Add to causes= or to censored=."
        )
    return result


def require_one_cause(causes: list[Label], name: Any) -> None:
    if len(causes) > 1:
        raise DataError(
            f"Against a background rate, the event is death from any cause, but column {name!r} "
            f"has {listing(causes)} besides censoring. Give a column that says only who died, or "
            "add to censored= any that is not a death."
        )
