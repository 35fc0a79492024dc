"""Which labels of the status column are causes, and in what order.

Every label is a cause, unless it means censoring or an event of unknown cause. In each function,
``name`` is the status column.
"""

from collections.abc import Iterable

import numpy as np

from .._arguments import as_list
from .._errors import DataError, DataWarning, warn
from .._types import ColumnName
from ..io.columns import Label, code_spelling, listing, matching, ordered, plain, spelling
from .censoring import NamedLabels, censoring_labels, checked_censoring, named_labels

# The most causes that a model may have.
MAX_CAUSES = 30
# What programs write for a missing value.
_MISSING_WORDS = {"nan", "na", "<na>", "n/a", "null", "."}


def resolve_causes(
    labels: Iterable[Label],
    name: ColumnName | None,
    censored: NamedLabels,
    causes: NamedLabels,
    unknown: NamedLabels = None,
) -> list[Label]:
    """The causes in their final order, from the ``labels`` that occur and the user's arguments.

    They are sorted, unless ``causes=`` gives the order. It may also name causes that nobody had.
    """
    present = ordered(labels, name)
    present = _without_unknown(present, name, censored=censored, causes=causes, unknown=unknown)
    censoring = checked_censoring(present, name, censored, causes_named=causes is not None)
    events = [label for label in present if label not in censoring]
    if causes is None:
        _refuse_words_for_missing(events, name)
    else:
        events = _in_given_order(events, censoring, name, causes)
    if not events and name is None:
        raise DataError(
            "There are no events: every right end of s=(left, right) is blank or infinite, which "
            "means censored. Check those columns."
        )
    if not events:
        raise DataError(
            f"There are no events: column {name!r} holds only {listing(present)}, which means "
            "censored. Check event= and censored=."
        )
    if len(events) > MAX_CAUSES:
        raise DataError(
            f"Column {name!r} has {len(events)} causes; the limit is {MAX_CAUSES}. Is it an "
            "identifier? Otherwise merge the rare causes."
        )
    return list(map(plain, events))


def _without_unknown(
    present: list[Label],
    name: ColumnName,
    *,
    censored: NamedLabels,
    causes: NamedLabels,
    unknown: NamedLabels,
) -> list[Label]:
    """The labels that ``unknown=`` does not name, after checking that argument."""
    unknown_labels = named_labels(present, unknown)
    with_other_meaning = [*censoring_labels(present, censored), *named_labels(present, causes)]
    if both := [label for label in unknown_labels if label in with_other_meaning]:
        raise DataError(f"{listing(both)} is in unknown=, but also a cause or censoring.")
    if absent := [value for value in as_list(unknown) if not named_labels(present, [value])]:
        warn(
            f"unknown={absent[0]!r} is not in column {name!r}, which has {listing(present)}.",
            DataWarning,
        )
    return [label for label in present if label not in unknown_labels]


def _refuse_words_for_missing(events: list[Label], name: ColumnName) -> None:
    if suspects := [label for label in events if spelling(label) in _MISSING_WORDS]:
        raise DataError(
            f"{listing(suspects)} in column {name!r} would count as a cause. If it stands for a "
            "missing value, set it to missing; if it is a cause, name it in causes=."
        )


def _in_given_order(
    events: list[Label], censoring: list[Label], name: ColumnName, causes: NamedLabels
) -> list[Label]:
    """The ``causes`` as the column spells them. They must include all the ``events`` in it."""
    wanted = as_list(causes)
    labels = []
    for value in wanted:
        matches = matching(events + censoring, value)
        labels.append(matches[0] if matches else plain(value))
    if both := [value for value, label in zip(wanted, labels, strict=True) if label in censoring]:
        raise DataError(f"{listing(both)} is both a cause and censoring. Check causes=.")
    if len({code_spelling(label) for label in labels}) < len(labels):
        raise DataError(f"causes= names a cause twice: {listing(wanted)}.")
    if unlisted := [label for label in events if label not in labels]:
        raise DataError(
            f"Column {name!r} also has {listing(unlisted)}. Add to causes= or to censored=."
        )
    return labels


def cause_codes(
    codes: np.ndarray, labels: list[Label], causes: list[Label], unknown: NamedLabels = None
) -> np.ndarray:
    """Each row's position in ``causes``, from its position (``codes``) in ``labels``.

    It is -1 for the censored, and ``len(causes)`` for an event of ``unknown`` cause.
    """
    position = dict.fromkeys(named_labels(labels, unknown), len(causes))
    position |= {cause: index for index, cause in enumerate(causes)}
    return np.array([position.get(label, -1) for label in labels], dtype=np.intp)[codes]


def require_one_cause(causes: list[Label], name: ColumnName) -> None:
    """Refuse several causes for an excess hazard, whose only event is death."""
    if len(causes) > 1:
        raise DataError(
            f"Against a background rate, the event is death from any cause, but column {name!r} "
            f"has {listing(causes)} besides censoring. Give a column that says only who died, or "
            "add to censored= any that is not a death."
        )
