"""Which labels of the status column mean censoring, and the signs that they are the wrong ones."""

import difflib
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._arguments import as_list
from .._errors import DataError, DataWarning, warn
from ..io.columns import Label, column, labelled, listing, matching, plain, spelling
from ..io.value_labels import codes_of

# The label of rows whose status is missing.
BLANK = ""
# That of rows which are censored because their interval has no right end.
NO_RIGHT_END = "no right end"
MAX_STATUS_LABELS = 100
BLANK_ADVICE = (
    "If blank means censored, as when the living have no cause of death, say so with censored=''."
)
_CENSORING_WORDS = re.compile(r"(cens|censor|censored|alive|living)\b|0$")
_EVENT_WORDS = re.compile(r"(dead|death|died|deceased|event|failure|failed)\b(?!.free)")
_FLAG_NAME = re.compile(r"cnsr|(?<!li)(?<!con)cens(?!us)|alive|survived|event.?free", re.IGNORECASE)


def is_blank(value: Any) -> bool:
    """Whether a value of ``censored=`` stands for the rows without a status."""
    return pd.api.types.is_scalar(value) and (pd.isna(value) or not str(value).strip())


def sounds_censored(label: Label) -> bool:
    """Whether a label is a usual word for censoring, such as "alive"."""
    return bool(_CENSORING_WORDS.match(spelling(label)))


def sounds_like_event(label: Label) -> bool:
    """Whether a label is a usual word for an event, such as "died"."""
    return bool(_EVENT_WORDS.match(spelling(label)))


def censoring_labels(labels: Iterable[Label], censored: Any) -> list[Label]:
    """Those of ``labels`` that ``censored=`` names, by default 0 or False. Nothing is checked."""
    labels = list(labels)
    if censored is None:
        found = [x for x in labels if spelling(x) in ("0", "false")] or matching(labels, 0)
    else:
        found = named_labels(labels, censored)
    return [label for label in labels if label in (*found, NO_RIGHT_END)]


def named_labels(labels: list[Label], named: Any) -> list[Label]:
    """Those that one value or a list names, where a blank stands for ``BLANK``."""
    wanted = as_list(named)
    found = [label for value in wanted for label in matching(labels, plain(value))]
    found += [BLANK] * any(map(is_blank, wanted))
    return [label for label in labels if label in found]


def described(labels: Iterable[Label]) -> str:
    """What was taken as censored, for printing."""

    def shown(label: Label) -> str:
        codes = [code for code in codes_of(label) if str(plain(code)) != label]
        return f"{label} (code {listing(codes)})" if codes else str(label) or "blank"

    return ", ".join(sorted(map(shown, labels))) or "nobody"


def checked_censoring(
    present: list[Label], name: Any, censored: Any, *, causes_named: bool
) -> list[Label]:
    """`censoring_labels`, with errors and warnings. Once the causes are named, fewer are needed."""
    found = censoring_labels(present, censored)
    others = {spelling(label): label for label in present if label not in found}
    likely = [label for label in others.values() if sounds_censored(label)]
    if censored is None:
        _check_default(found, present, name)
        return found
    for value in as_list(censored):
        named = named_labels(present, [value])
        if named and (coded := [x for x in others.values() if plain(value) in codes_of(x)]):
            raise DataError(
                f"censored={value!r} is a label of column {name!r}, but it is also the code of "
                f"{listing(coded)}. To be clear, write the label that you mean as text."
            )
        if named:
            continue
        _refuse_slip(value, others, name)
        all_words = not any(spelling(label).isdigit() for label in present)
        is_lost_code = spelling(value).isdigit() and all_words and not causes_named
        if (likely or is_lost_code) and not found:
            raise DataError(
                f"censored={value!r} is not in column {name!r}, so "
                f"{listing(likely or others.values())} would count as a cause. Name the label that "
                "means censored; if nobody is, pass censored=[]."
            )
        # A program names the label "censored" whether or not everyone has had an event.
        may_be_absent = is_blank(value) or (spelling(value) == "censored" and all_words)
        if not (causes_named or may_be_absent):
            warn(
                f"censored={value!r} is not in column {name!r}, so "
                f"{listing(likely or others.values())} counts as a cause. Name only the labels "
                "that mean censored, or pass censored=[] if nobody is.",
                DataWarning,
            )
    return found


def _check_default(zeros: list[Label], present: list[Label], name: Any) -> None:
    if not zeros or (zeros == [NO_RIGHT_END] and any(map(sounds_censored, present))):
        raise DataError(
            f"Which label in column {name!r} means censored? Its labels are "
            f"{listing(present)}. Name it with censored=, or pass censored='' if the censored have "
            "a blank status, or censored=[] if nobody is."
        )
    refuse_doubtful_default(present, name)


def refuse_doubtful_default(labels: list[Label], name: Any) -> None:
    """Refuse to take 0 as censored where the column's name or value labels suggest the opposite."""
    labels = [label for label in labels if label != NO_RIGHT_END]
    zeros = censoring_labels(labels, None)
    others = [label for label in labels if label not in zeros]
    if zeros and (doubt := _doubt_about_zero(zeros, others, name)):
        opposite = [*map(plain, others)] or [1]
        raise DataError(
            f"Which label in column {name!r} means censored? By default {listing(zeros[:1])} "
            f"would, but {doubt}. Say which is right, with "
            f"censored={opposite[0] if len(opposite) == 1 else opposite!r} or "
            f"censored={plain(zeros[0])!r}."
        )


def _doubt_about_zero(zeros: list[Label], others: list[Label], name: Any) -> str:
    """Why code 0 of a status or a flag may mark the events; empty if nothing suggests it."""
    worded = [label for label in zeros if codes_of(label) and spelling(label) != "0"]
    if any(map(sounds_censored, worded)):
        return ""
    if any(map(sounds_like_event, worded)) or (worded and any(map(sounds_censored, others))):
        return f"the value labels, {listing([*zeros, *others])}, suggest that 0 marks the events"
    if _FLAG_NAME.search(str(name)):
        return "the column's name suggests that 0 marks the events, as in CDISC's CNSR"
    return ""


def read_flag(frame: pd.DataFrame, name: Any) -> np.ndarray:
    """A column that says whether an event happened, read as a status with its default censoring.

    The result is 1 for an event, 0 for none, NaN for a blank and -1 for anything else.
    """
    column(frame, name, "a flag")
    codes, labels = labelled(frame, name, "event", MAX_STATUS_LABELS)
    zeros = censoring_labels(labels, None)
    ones = [label for label in labels if spelling(label) in ("1", "true")] or matching(labels, 1)
    if doubt := _doubt_about_zero(zeros, ones, name):
        coded = (zeros or [0])[0]
        raise DataError(
            f"A flag is 1 where the state was entered, but in column {name!r} {doubt}. If so, "
            f"give the flag 'entered', from frame['entered'] = frame[{name!r}] == "
            f"{plain(coded)!r}. Otherwise use != in that line."
        )
    meanings = [0.0 if label in zeros else 1.0 if label in ones else -1.0 for label in labels]
    return np.array([*meanings, np.nan])[codes]


def _refuse_slip(value: Any, others: Mapping[str, Label], name: Any) -> None:
    # Codes such as "type 0" and "type 1" look alike, but are no slip.
    digits = re.findall(r"\d", spelling(value))
    alike = [text for text in others if re.findall(r"\d", text) == digits]
    if close := difflib.get_close_matches(spelling(value), alike, n=1, cutoff=0.85):
        raise DataError(
            f"censored={value!r} is not in column {name!r}. Did you mean {others[close[0]]!r}?"
            " If nobody is censored, pass censored=[]."
        )


@dataclass(frozen=True)
class CensoredRows:
    """The status column, the user's ``censored=``, and all the frame's rows counted by status."""

    column: Any
    named: Any
    offered: Mapping[Label, int]

    @property
    def labels(self) -> list[Label]:
        """Those that mean censored, also on rows that are dropped."""
        return censoring_labels(self.offered, self.named)

    def __str__(self) -> str:
        return described(self.labels)

    def uneven_loss(self, kept: Mapping[Label, int]) -> tuple[float, float] | None:
        """The shares lost of the censored and of the rest, if they differ enough to bias a result.

        Without a label for the censored, the rows with a blank status are presumed to be they.
        """
        censored = self.labels or [BLANK]
        parts = censored, [label for label in self.offered if label not in (*censored, BLANK)]
        before, after = (
            np.array([sum(rows.get(label, 0) for label in part) for part in parts])
            for rows in (self.offered, kept)
        )
        if not before.all():
            return None
        (own, other), overall = 1 - after / before, 1 - after.sum() / before.sum()
        gap, error = abs(own - other), np.sqrt(overall * (1 - overall) * (1 / before).sum())
        clear = gap > max(0.1, 3 * error) or (gap >= 0.5 and (before - after).sum() > 1)
        return (own, other) if clear or own == 1 > other else None

    def warn_of_uneven_loss(self, kept: Mapping[Label, int]) -> None:
        """Warn if the rows dropped for a missing value are mostly censored, or mostly not."""
        if (shares := self.uneven_loss(kept)) is None:
            return
        if self.labels:
            message = (
                f"Dropping incomplete rows removes {shares[0]:.0%} of the censored and "
                f"{shares[1]:.0%} of those with an event, so the risk comes out too "
                f"{'high' if shares[0] > shares[1] else 'low'}. Fill in the values; the time of "
                "someone still alive is the end of their follow-up."
            )
        else:
            message = (
                f"Nobody is censored once the {self.offered[BLANK]:,} rows with a blank "
                f"{self.column!r} are dropped. {BLANK_ADVICE}"
            )
        warn(message, DataWarning)
