"""The rows in each state that anyone leaves, as the data and the model of its exits."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from .._arguments import as_list, is_sequence, one_of
from .._errors import DataError, held_warnings
from ..data.bins.choice import BinChoice
from ..data.lexis import LexisData
from ..data.source import bin_frame
from ..formulas import levels
from ..formulas.design import formula_columns
from ..formulas.parsing import split_outside
from ..formulas.special_terms import split_formula
from ..hazard.model import HazardModel
from ..inference.smoother import FEW_EVENTS
from ..io.columns import plain
from ..io.notes import declared_open_group
from ..records.ages import is_completed
from ..records.histories import Histories, read_histories, time_name
from ..records.rounding import READINGS
from ..records.rows import Columns, complete_rows
from ..records.spells import SAME
from .rounded_times import has_later_states, spread


def columns_of(formula: str, frame: pd.DataFrame) -> list[str]:
    """Those that a formula reads, with the groupings of its random terms."""
    text, specials = split_formula(formula)
    return [*formula_columns(text, frame), *(x.inner for x in specials if x.kind == "random")]


@dataclass(frozen=True)
class Cohort:
    """A user's ``frame`` with its ``columns``, and the ``histories`` that they tell.

    ``completed`` says whether its ages are in completed years. ``rounding`` is what is left to
    ``prepare``: all of it, if there are no later states and so no stays to spread.
    """

    frame: pd.DataFrame
    columns: Columns
    histories: Histories
    completed: bool
    rounding: str | None

    @classmethod
    def read(
        cls, frame: Any, columns: Columns, initial: Any, completed_age: Any, rounding: str | None
    ) -> Self:
        if rounding is not None:
            one_of(rounding, "rounding", READINGS)
        adjust_times = partial(spread, reading=rounding, name=columns.s)
        histories = read_histories(frame, columns, initial, adjust_times=adjust_times)
        histories.refuse_cycles()
        if message := histories.moves_after_the_end():
            raise DataError(message)
        if not (exits := histories.moves().sum(axis=1)).any():
            raise DataError(f"Nobody leaves {initial!r}. Check event=, censored= and s_range.")
        for state in np.flatnonzero(exits == 0):
            reason = f"in {histories.states[state]!r}, which nobody leaves, so it is taken as final"
            histories = histories.without(histories.stays()[0] == state, reason)
        completed = is_completed(completed_age, frame, columns.u)
        rounding = "exact" if has_later_states(histories) else rounding
        return cls(frame.copy(), columns, histories, completed, rounding)

    @property
    def time(self) -> str:
        return time_name(self.columns.s)

    def rows(self, chosen: np.ndarray, *, exact: bool) -> pd.DataFrame:
        """Those of the histories' rows in the frame, perhaps with ``exact`` ages for a formula."""
        frame = self.frame.iloc[self.histories.rows.position[chosen]].copy(deep=False)
        frame.attrs = {name: x for name, x in frame.attrs.items() if name != "report"}
        if exact and self.columns.u is not None:
            frame[str(self.columns.u)] = self.histories.rows.u[chosen] + 0.5 * self.completed
        return frame

    def is_rare(self, state: int) -> bool:
        """Whether too few leave a later state for more than one time scale, or for covariates."""
        return bool(state and self.histories.moves()[state].sum() < FEW_EVENTS)

    def entry_name(self, state: int) -> str:
        return f"{self.time} at {self.histories.states[state]}"

    def data(self, state: int, u_range: Any) -> LexisData:
        """A later state's u is the time at which it was entered, and its s the time since."""
        histories, columns, (states, since) = self.histories, self.columns, self.histories.stays()
        own = np.flatnonzero(states == state)
        rows, since, frame = histories.rows.take(own), since[own], self.rows(own, exact=state > 0)
        if not (rows.exit > rows.entry).any():
            raise DataError(
                f"Nobody spends any time there: see {histories.whom(states == state)}. Remove "
                "those moves, so that these people go straight on to their next state."
            )
        censored = histories.censoring.labels[: int((rows.cause < 0).any())]
        censored = [*map(plain, censored)]
        labels = np.array([*histories.states, *censored], dtype=object)
        frame[columns.event] = labels[rows.cause]
        roles: dict[str, Any] = {"s": columns.s, "u": columns.u, "completed_age": self.completed}
        roles |= {"u_range": u_range, "s_range": columns.s_range}
        if state:
            frame = frame.drop(columns=columns.s)
            roles = {"s": f"{self.time} since {histories.states[state]}"}
            if not self.is_rare(state) and np.ptp(since) > SAME * since.max():
                roles |= {"u": self.entry_name(state), "completed_age": False}
                frame[roles["u"]] = since
        frame[roles["s"]] = rows.exit - since
        if (rows.entry > since).any():
            given = not state and columns.entry is not None
            roles["entry"] = columns.entry if given else f"{roles['s']} at entry"
            frame[roles["entry"]] = rows.entry - since
            roles["id"] = columns.id
            if state and (rows.entry > since).all():  # a stay's clock always starts at 0
                roles["s_range"] = 0, float((rows.exit - since).max())
        causes = [histories.states[k] for k in np.flatnonzero(histories.moves()[state])]
        completed_age = roles.pop("completed_age", None)
        choice = BinChoice.of(
            two_scales=roles.get("u") is not None,
            width=None,
            u_range=roles.pop("u_range", None),
            s_range=roles.pop("s_range", None),
            open_group=declared_open_group(frame, roles.get("u")),
            s_edges=None,
        )
        of_state = Columns(
            **roles,
            event=columns.event,
            censored=censored,
            weights=columns.weights,
            design=None if columns.design is None else columns.design.of_rows(rows.position),
            missing=columns.missing,
            rounding=self.rounding,
            s_range=choice.s_range,
        )
        data = LexisData(
            *bin_frame(frame, of_state, choice, cause_order=causes, completed_age=completed_age)
        )
        if not (state and self.completed):
            return data
        known = data._table.roles | {"completed_covariate": str(columns.u)}
        return LexisData(replace(data._table, roles=known), data._source)


@dataclass(frozen=True)
class Built:
    """A state's ``model``; the column of u, if its effect was added as ``age``; and the terms
    that were ``left_out``, with the reasons.
    """

    model: HazardModel
    age: str | None
    left_out: dict[str, str]


def terms_of(formula: str | None) -> list[str]:
    return [] if formula is None else split_outside(formula.strip().removeprefix("~"), "+")


def build(
    cohort: Cohort, state: int, data: LexisData, own: Any, common: str | None, **options: Any
) -> Built:
    """The state has its ``own`` covariates, or as many of the ``common`` ones as its rows allow."""
    rare, u = cohort.is_rare(state), cohort.columns.u
    wanted = list(own.values()) if isinstance(own, Mapping) else [own or common]
    used = [x for text in wanted if text is not None for x in columns_of(text, cohort.frame)]
    age = None if u is None or not state or rare or str(u) in used else str(u)
    linear = [] if age is None else [age if age.isidentifier() else f"`{age}`"]
    if common is not None and cohort.columns.missing == "raise" and not rare:
        assert data._source is not None
        frame = data._source.frame
        complete_rows(frame, [(x, levels.gaps(frame, x)) for x in used if x in frame], "raise")

    def model_with(terms: list[str]) -> HazardModel:
        def joined(text: str | None) -> str | None:
            return " + ".join([*as_list(text), *terms]) or None

        if not isinstance(own, Mapping):
            return HazardModel(data, covariates=joined(own), **options)
        texts = dict.fromkeys(data.causes) | {plain(cause): x for cause, x in own.items()}
        return HazardModel(data, covariates={k: joined(x) for k, x in texts.items()}, **options)

    def fault_of(terms: list[str]) -> str:
        """Why these terms cannot be fitted, or could not predict everyone."""
        try:
            with held_warnings():
                formulas = model_with(terms)._formulas
                people = cohort.rows(np.flatnonzero(~cohort.histories.continues), exact=True)
                gaps = [(x, levels.gaps(people, x)) for x in formulas.columns if x in people]
                if common is not None and (known := complete_rows(people, gaps, "drop")[0]).any():
                    formulas.matrix(people[known])
        except DataError as error:
            return str(error)
        return ""

    terms, left_out = terms_of(common), {}
    if rare:
        terms, left_out = [], dict.fromkeys(terms, f"Fewer than {FEW_EVENTS} people leave it.")
    elif terms and fault_of(terms):
        candidates, terms = terms, []
        for term in candidates:
            if fault := fault_of([*terms, term]):
                left_out[term] = fault
            else:
                terms.append(term)
    for term in [f"s({x})" for x in linear] + linear:  # a few different ages allow only a line
        if not (fault := fault_of([*terms, term])):
            return Built(model_with([*terms, term]), age, left_out)
        left_out[term] = fault
    return Built(model_with(terms), None, left_out)


def for_its_scales(data: LexisData, common: dict[str, Any]) -> dict[str, Any]:
    """What arguments for all the states mean for this one, which may have only the scale s."""
    if data._table.grid.u is not None:
        return dict(common)
    pairs = {k: x for k, x in common.items() if k in ("segments", "smoothing") and is_sequence(x)}
    along_s = {name: x[1] for name, x in pairs.items() if len(x) == 2}
    return common | along_s | ({"surface": "tensor"} if "surface" in common else {})
