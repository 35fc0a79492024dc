"""Which labels of the status column mean censoring, and the signs that they are the wrong ones.

The user names them with ``censored=``, and by default they are 0 or False. A mistake there turns
the living into a cause of death without any error later, so whatever looks like one is refused or
warned of. In each function, ``name`` is the status column, and ``censored`` the user's argument.
"""

import difflib
import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._arguments import as_list
from .._errors import DataError, DataWarning, warn
from .._types import ColumnName
from ..io.columns import Label, column, labelled, listing, matching, plain, spelling
from ..io.value_labels import codes_of

# An argument such as ``censored=`` or ``causes=``: one label, several, or None if it was left out.
NamedLabels = Hashable | Iterable[Hashable] | None

# The label of rows whose status is missing.
BLANK = ""
# What is printed in place of the labels if none means censored.
NOBODY = "nobody"
# The label of rows which are censored because their interval has no right end.
NO_RIGHT_END = "no right end"
# A column with more labels than this is no status.
MAX_STATUS_LABELS = 100
BLANK_ADVICE = (
    "If blank means censored, as when the living have no cause of death, say so with censored=''."
)
_CENSORING_WORDS = re.compile(r"(cens|censor|censored|alive|living)\b|0$")
_EVENT_WORDS = re.compile(r"(dead|death|died|deceased|event|failure|failed)\b(?!.free)")
# The names of columns that are 1 for the censored, but not "licensed", "consensus" or "census".
_CENSORING_FLAG_NAME = re.compile(
    r"cnsr|(?<!li)(?<!con)cens(?!us)|alive|survived|event.?free", re.IGNORECASE
)
# Two spellings at least this similar, on difflib's scale from 0 to 1, suggest a typing error.
_TYPO_SIMILARITY = 0.85
# The shares lost of the censored and of the others differ enough to bias a result if they are
# more than this far apart,
_UNEVEN_GAP = 0.1
# and also more than this many standard errors.
_UNEVEN_SES = 3
# A gap this large counts whatever its standard error, unless only one row is lost.
_GLARING_GAP = 0.5


def is_blank(value: Hashable) -> bool:
    """Whether a value of ``censored=`` stands for the rows without a status, as "" and NaN do."""
    return pd.api.types.is_scalar(value) and (pd.isna(value) or not str(value).strip())


def sounds_censored(label: Label) -> bool:
    """Whether a label is a usual word for censoring, such as "alive"."""
    return bool(_CENSORING_WORDS.match(spelling(label)))


def sounds_like_event(label: Label) -> bool:
    """Whether a label is a usual word for an event, such as "died"."""
    return bool(_EVENT_WORDS.match(spelling(label)))


def censoring_labels(labels: Iterable[Label], censored: NamedLabels) -> list[Label]:
    """Those of ``labels`` that ``censored=`` names, by default 0 or False. Nothing is checked."""
    labels = list(labels)
    named = _labels_of_flag(labels, False) if censored is None else named_labels(labels, censored)
    return [label for label in labels if label in named or label == NO_RIGHT_END]


def _labels_of_flag(labels: list[Label], value: bool) -> list[Label]:
    """The labels that spell a Boolean as a word or as 0 or 1, or else those with that code."""
    spellings = ("1", "true") if value else ("0", "false")
    spelled = [label for label in labels if spelling(label) in spellings]
    return spelled if spelled else matching(labels, int(value))


def named_labels(labels: list[Label], named: NamedLabels) -> list[Label]:
    """Those of ``labels`` that an argument names. A blank in it stands for ``BLANK``."""
    values = as_list(named)
    matches = [label for value in values for label in matching(labels, plain(value))]
    if any(map(is_blank, values)):
        matches.append(BLANK)
    return [label for label in labels if label in matches]


def described(labels: Iterable[Label]) -> str:
    """The labels that were taken as censored, for printing, with the codes of any value labels."""

    def in_words(label: Label) -> str:
        codes = [code for code in codes_of(label) if str(plain(code)) != label]
        if codes:
            return f"{label} (code {listing(codes)})"
        return "blank" if label == BLANK else str(label)

    words = sorted(map(in_words, labels))
    return ", ".join(words) if words else NOBODY


def censored_in_words(labels: str) -> str:
    """The ``described`` labels as a printed fact, in which a code cannot be read as a count."""
    return labels if labels == NOBODY else f"rows whose status is {labels}"


def checked_censoring(
    present: list[Label], name: ColumnName, censored: NamedLabels, *, causes_named: bool
) -> list[Label]:
    """The ``censoring_labels`` among those ``present``, with errors and warnings for mistakes.

    If the user has named the causes too, no label can become one by mistake, so less is doubted.
    """
    censoring = censoring_labels(present, censored)
    if censored is None:
        _check_default(censoring, present, name)
        return censoring
    others_by_spelling = {spelling(label): label for label in present if label not in censoring}
    others = list(others_by_spelling.values())
    for value in as_list(censored):
        if named_labels(present, [value]):
            _refuse_label_that_is_a_code(value, others, name)
        else:
            _refuse_typo(value, others_by_spelling, name)
            _doubt_absent_label(
                value, name, censoring=censoring, others=others, causes_named=causes_named
            )
    return censoring


def _refuse_label_that_is_a_code(value: Hashable, others: list[Label], name: ColumnName) -> None:
    """Refuse a value of ``censored=`` that is one label, and also the code behind another."""
    if coded := [label for label in others if plain(value) in codes_of(label)]:
        raise DataError(
            f"censored={value!r} is a label of column {name!r}, but it is also the code of "
            f"{listing(coded)}. To be clear, write the label that you mean as text."
        )


def _refuse_typo(
    value: Hashable, others_by_spelling: Mapping[str, Label], name: ColumnName
) -> None:
    """Refuse a value of ``censored=`` that is not in the column, but is nearly another label."""
    # Codes such as "type 0" and "type 1" look alike, but are no slip.
    digits = re.findall(r"\d", spelling(value))
    candidates = [text for text in others_by_spelling if re.findall(r"\d", text) == digits]
    close = difflib.get_close_matches(spelling(value), candidates, n=1, cutoff=_TYPO_SIMILARITY)
    if close:
        raise DataError(
            f"censored={value!r} is not in column {name!r}. Did you mean "
            f"{others_by_spelling[close[0]]!r}? If nobody is censored, pass censored=[]."
        )


def _doubt_absent_label(
    value: Hashable,
    name: ColumnName,
    *,
    censoring: list[Label],
    others: list[Label],
    causes_named: bool,
) -> None:
    """Refuse or warn of a value of ``censored=`` that is not in the column.

    It is refused if nobody is then censored, and either one of the ``others`` sounds censored or
    the value is a number where the column has only words.
    """
    likely_censored = [label for label in others if sounds_censored(label)]
    suspects = listing(likely_censored if likely_censored else others)
    has_only_words = not any(spelling(label).isdigit() for label in (*censoring, *others))
    is_number_among_words = spelling(value).isdigit() and has_only_words and not causes_named
    if (likely_censored or is_number_among_words) and not censoring:
        raise DataError(
            f"censored={value!r} is not in column {name!r}, so {suspects} would count as a cause. "
            "Name the label that means censored; if nobody is, pass censored=[]."
        )
    # A program names the label "censored" whether or not everyone has had an event.
    may_be_absent = is_blank(value) or (spelling(value) == "censored" and has_only_words)
    if not (causes_named or may_be_absent):
        warn(
            f"censored={value!r} is not in column {name!r}, so {suspects} counts as a cause. Name "
            "only the labels that mean censored, or pass censored=[] if nobody is.",
            DataWarning,
        )


def _check_default(censoring: list[Label], present: list[Label], name: ColumnName) -> None:
    """Without ``censored=``, require a label such as 0 that can be taken as censored."""
    # Rows without a right end serve as well, unless a label such as "alive" would be a cause.
    is_word_overlooked = censoring == [NO_RIGHT_END] and any(map(sounds_censored, present))
    if not censoring or is_word_overlooked:
        raise DataError(
            f"Which label in column {name!r} means censored? Its labels are "
            f"{listing(present)}. Name it with censored=, or pass censored='' if the censored have "
            "a blank status, or censored=[] if nobody is."
        )
    refuse_doubtful_default(present, name)


def refuse_doubtful_default(labels: list[Label], name: ColumnName) -> None:
    """Refuse to take 0 as censored where the column's name or value labels suggest the opposite."""
    labels = [label for label in labels if label != NO_RIGHT_END]
    zeros = censoring_labels(labels, None)
    others = [label for label in labels if label not in zeros]
    doubt = _doubt_about_zero(zeros, others, name)
    if zeros and doubt:
        opposite = [plain(label) for label in others] if others else [1]
        suggestion = opposite[0] if len(opposite) == 1 else opposite
        raise DataError(
            f"Which label in column {name!r} means censored? By default {listing(zeros[:1])} "
            f"would, but {doubt}. Say which is right, with censored={suggestion!r} or "
            f"censored={plain(zeros[0])!r}."
        )


def _doubt_about_zero(zeros: list[Label], others: list[Label], name: ColumnName) -> str:
    """Why the code 0 of a status or a flag may mark the events, or "" if nothing suggests it."""
    words_for_zero = [label for label in zeros if codes_of(label) and spelling(label) != "0"]
    if any(map(sounds_censored, words_for_zero)):
        return ""
    is_zero_an_event = any(map(sounds_like_event, words_for_zero))
    is_another_censored = bool(words_for_zero) and any(map(sounds_censored, others))
    if is_zero_an_event or is_another_censored:
        return f"the value labels, {listing([*zeros, *others])}, suggest that 0 marks the events"
    if _CENSORING_FLAG_NAME.search(str(name)):
        return "the column's name suggests that 0 marks the events, as in CDISC's CNSR"
    return ""


def read_flag(frame: pd.DataFrame, name: ColumnName) -> np.ndarray:
    """A column that says whether an event happened, read as a status with its default censoring.

    The result is 1 for an event, 0 for none, NaN for a blank and -1 for anything else.
    """
    column(frame, name, "a flag")  # refuses a column that is not there, in words that suit a flag
    codes, labels = labelled(frame, name, "event", MAX_STATUS_LABELS)
    zeros = censoring_labels(labels, None)
    ones = _labels_of_flag(labels, True)
    if doubt := _doubt_about_zero(zeros, ones, name):
        zero = plain(zeros[0]) if zeros else 0
        raise DataError(
            f"A flag is 1 where the state was entered, but in column {name!r} {doubt}. If so, "
            f"give the flag 'entered', from frame['entered'] = frame[{name!r}] == "
            f"{zero!r}. Otherwise use != in that line."
        )
    flag_of_label = dict.fromkeys(ones, 1.0) | dict.fromkeys(zeros, 0.0)
    flags = [flag_of_label.get(label, -1.0) for label in labels]
    return np.array([*flags, np.nan])[codes]  # a blank has the code -1


class SharesLost(NamedTuple):
    """The shares of the censored rows, and of those with an event, that are dropped."""

    of_censored: float
    of_events: float


@dataclass(frozen=True)
class CensoredRows:
    """What is taken as censored in a frame, for printing and for checking which rows are dropped.

    ``column`` is the status column, and ``named`` is the user's ``censored=``. ``offered`` counts
    all the frame's rows by status, before any is dropped.
    """

    column: ColumnName
    named: NamedLabels
    offered: Mapping[Label, int]

    @property
    def labels(self) -> list[Label]:
        """The labels that mean censored, even if only rows that are dropped have them."""
        return censoring_labels(self.offered, self.named)

    def __str__(self) -> str:
        return described(self.labels)

    def uneven_loss(self, kept: Mapping[Label, int]) -> SharesLost | None:
        """The shares lost, if they differ enough to bias a result. ``kept`` counts the rows left.

        Without a label for the censored, the rows with a blank status are presumed to be they.
        The standard error of the difference is ``sqrt(p (1 - p) (1 / n0 + 1 / n1))``, where p is
        the share lost of all the rows, n0 of which are censored and n1 not.
        """
        censored = self.labels if self.labels else [BLANK]
        events = [label for label in self.offered if label not in (*censored, BLANK)]

        def censored_and_events(counts: Mapping[Label, int]) -> np.ndarray:
            censored_rows = sum(counts.get(label, 0) for label in censored)
            event_rows = sum(counts.get(label, 0) for label in events)
            return np.array([censored_rows, event_rows])

        before = censored_and_events(self.offered)
        after = censored_and_events(kept)
        if not before.all():
            return None
        of_censored, of_events = 1 - after / before
        of_all = 1 - after.sum() / before.sum()
        gap = abs(of_censored - of_events)
        standard_error = np.sqrt(of_all * (1 - of_all) * (1 / before).sum())

        is_significant = gap > max(_UNEVEN_GAP, _UNEVEN_SES * standard_error)
        is_glaring = gap >= _GLARING_GAP and (before - after).sum() > 1
        leaves_only_events = of_censored == 1 and of_events < 1
        if is_significant or is_glaring or leaves_only_events:
            return SharesLost(of_censored, of_events)
        return None

    def warn_of_uneven_loss(self, kept: Mapping[Label, int]) -> None:
        """Warn if the rows dropped for a missing value are mostly censored, or mostly not."""
        lost = self.uneven_loss(kept)
        if lost is None:
            return
        if self.labels:
            direction = "high" if lost.of_censored > lost.of_events else "low"
            message = (
                f"Dropping incomplete rows removes {lost.of_censored:.0%} of the censored and "
                f"{lost.of_events:.0%} of those with an event, so the risk comes out too "
                f"{direction}. Fill in the values; the time of someone still alive is the end of "
                "their follow-up."
            )
        else:
            message = (
                f"Nobody is censored once the {self.offered[BLANK]:,} rows with a blank "
                f"{self.column!r} are dropped. {BLANK_ADVICE}"
            )
        warn(message, DataWarning)
