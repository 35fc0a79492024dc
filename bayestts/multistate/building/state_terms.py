"""Which terms the model of one set of stays has.

A formula for that state alone is taken as it is. Of one that is common to all the states, the set
keeps the terms that its rows can estimate. On the clock of entry, u is no time scale, so its smooth
effect is added as a term.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pandas as pd

from ..._errors import DataError, held_warnings
from ...data.covariates import require_estimable
from ...data.lexis import LexisData
from ...formulas import levels
from ...formulas.complete_records import formula_columns
from ...formulas.model_formulas import Formulas
from ...formulas.parsing import parse_terms, split_outside
from ...formulas.special_terms import split_formula
from ...inference.smoother import FEW_EVENTS
from ...io.columns import Label, labelled, plain
from ...records.rows import complete_rows
from ...terms.surfaces import Surface
from .cohort import Cohort
from .stay_sets import StaySet

# One formula for all the exits from a state, or a formula for each by where it leads.
Formula: TypeAlias = str | Mapping[Label, str | None] | None


@dataclass(frozen=True)
class StateTerms:
    """A set's ``covariates``, as ``HazardModel`` takes them.

    ``age`` is the column of u, if its effect was added. ``left_out`` has each of the user's terms
    that the rows cannot estimate, with the reason, and ``ages_left_out`` any such effects of u.
    """

    covariates: Formula
    age: str | None = None
    left_out: dict[str, str] = field(default_factory=dict)
    ages_left_out: tuple[str, ...] = ()


def terms_of(formula: str | None) -> list[str]:
    """The pieces of a formula between its plus signs."""
    return [] if formula is None else split_outside(formula.strip().removeprefix("~"), "+")


def texts_of(formula: Formula) -> list[str]:
    """All the formulas that a state's ``covariates`` hold."""
    texts = formula.values() if isinstance(formula, Mapping) else [formula]
    return [text for text in texts if text is not None]


def groupings_of(text: str) -> list[str]:
    """The columns g of a formula's random terms ``(1 | g)``."""
    _, specials = split_formula(text)
    return [special.inner for special in specials if special.kind == "random"]


def columns_of(text: str, frame: pd.DataFrame) -> list[str]:
    """All the columns that a formula reads."""
    plain_formula, _ = split_formula(text)
    return [*formula_columns(plain_formula, frame), *groupings_of(text)]


def state_terms(
    cohort: Cohort,
    stay_set: StaySet,
    data: LexisData,
    surface: Surface,
    *,
    own: Formula,
    common: str | None,
) -> StateTerms:
    """The terms of a set that has its ``own`` formula, or else a ``common`` one."""
    used = [name for text in texts_of(own or common) for name in columns_of(text, cohort.frame)]
    if stay_set.is_rare:
        reason = f"Fewer than {FEW_EVENTS} people leave it."
        return StateTerms(own, left_out=dict.fromkeys(terms_of(common), reason))
    if cohort.columns.missing == "raise":  # a gap is no reason to do without a term
        frame = cohort.rows(stay_set.rows, exact_ages=False)
        gaps = [(name, levels.gaps(frame, name)) for name in used if name in frame]
        complete_rows(frame, gaps, "raise")

    chooser = _Chooser(data, surface)
    chooser.add_as_many_as_possible(terms_of(common))
    left_out = dict(chooser.left_out)
    age = None
    u = cohort.columns.u
    if stay_set.clock == "entry" and u is not None and str(u) not in used:
        linear = str(u) if str(u).isidentifier() else f"`{u}`"
        # A few different ages allow only a line.
        if chooser.add(f"s({linear})") or chooser.add(linear):
            age = str(u)
    ages_left_out = tuple(term for term in chooser.left_out if term not in left_out)
    return StateTerms(_with_terms(own, chooser.kept, data), age, left_out, ages_left_out)


class _Chooser:
    """Gathers the terms that some ``data`` can estimate beside a ``surface``, and the others."""

    def __init__(self, data: LexisData, surface: Surface) -> None:
        self._data = data
        self._surface = surface
        self.kept: list[str] = []
        self.left_out: dict[str, str] = {}

    def add(self, term: str) -> bool:
        """Keep a term if it can be estimated with those so far, and say whether it can."""
        if fault := self._fault_of([*self.kept, term]):
            self.left_out[term] = fault
        else:
            self.kept.append(term)
        return not fault

    def add_as_many_as_possible(self, terms: list[str]) -> None:
        """Keep all the terms or else each in turn. Of ``a * b``, a part may remain."""
        if not terms or not self._fault_of(terms):
            self.kept += terms
            return
        for term in terms:
            parts = [term] if not self._fault_of([*self.kept, term]) else _parts_of(term)
            for part in parts:
                self.add(part)

    def _fault_of(self, terms: list[str]) -> str:
        """Why these terms cannot be estimated together, or "" if they can."""
        source = self._data._source
        assert source is not None
        try:
            with held_warnings():  # the model gives those of the terms that it keeps
                require_estimable(self._data._table, source, " + ".join(terms), self._surface)
        except DataError as error:
            return str(error)
        return ""


def _parts_of(term: str) -> list[str]:
    """The main effects and interactions that a plain term stands for, such as a, b and a:b."""
    _, specials = split_formula(term)
    products = [] if specials else parse_terms(term)
    if len(products) < 2:
        return [term]
    return [":".join(_as_written(factor.text) for factor in product) for product in products]


def _as_written(factor: str) -> str:
    """A factor's text with backticks again, if it is a column's name that needs them."""
    return factor if factor.isidentifier() or "(" in factor else f"`{factor.strip('`')}`"


def _with_terms(formula: Formula, terms: list[str], data: LexisData) -> Formula:
    """A formula, or each cause's, with some more ``terms``."""

    def joined(text: str | None) -> str | None:
        return " + ".join([*texts_of(text), *terms]) or None

    if not isinstance(formula, Mapping):
        return joined(formula)
    by_cause: dict[Label, str | None] = dict.fromkeys(data.causes)
    by_cause |= {plain(cause): text for cause, text in formula.items()}
    return {cause: joined(text) for cause, text in by_cause.items()}


def unseen_levels(cohort: Cohort, formulas: Formulas) -> dict[str, list[Label]]:
    """By factor of a set's ``formulas``, the levels that the cohort has but the set lacks."""
    everyone = cohort.rows(np.arange(len(cohort.histories.rows)), exact_ages=True)
    unseen = {}
    for design in formulas.designs:
        for name in filter(design.is_factor, design.columns):
            _, labels = labelled(everyone, name, levels.ROLE, len(everyone))
            known = design.levels_of(name)
            unseen[name] = [plain(label) for label in labels if plain(label) not in known]
    return {name: labels for name, labels in unseen.items() if labels}
