"""The candidate histories of a cohort's spells, on the grids of the tied states."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple, Self

import numpy as np

from ..._errors import held_warnings
from ..._numbers import WEYL_ROOTS, distinct_rows, runs
from ...data.bins.grid import Grid
from ...data.covariates import constant_design
from ...formulas import levels
from ...formulas.model_formulas import Formulas
from ...likelihoods.tied.histories import CHUNK, UnseenHistories
from ...likelihoods.tied.moves import Move, Pieces
from ...terms.designs import make_design
from ...terms.log_hazard import LogHazard
from ..building.cohort import Cohort
from ..exits import ExitRole
from .guide import crude_rates
from .spells import HistoryRows, Spells

# A window is cut into at least this many parts, each with two nodes.
FEWEST_PARTS = 2
MOST_PARTS = 24


@dataclass(frozen=True)
class ExitSet:
    """What the likelihood needs of the model of one set of stays, whether fitted or not.

    ``to`` has the position among the cohort's states that each of the ``log_hazards`` leads to, and
    ``role.state`` is such a position too. Without ``log_hazards``, the set is tied to no other.
    """

    role: ExitRole
    grid: Grid
    formulas: Formulas
    to: tuple[int, ...]
    log_hazards: tuple[LogHazard, ...] = ()
    levels: tuple[float, ...] = ()


def set_of_rows(roles: Sequence[ExitRole], state: np.ndarray, is_first: np.ndarray) -> np.ndarray:
    """The position among the ``roles`` of the model of each stay, or -1 in a final state.

    Where a state has two models, the second is that of its later stays.
    """
    positions = np.full((state.max() + 1, 2), -1)  # by state, for later and for first stays
    for position, role in enumerate(roles):
        if role.state < len(positions):
            is_second = positions[role.state, 1] >= 0
            positions[role.state, : 1 if is_second else 2] = position
    return positions[state, is_first.astype(np.intp)]


def tied_sets(spells: Spells, roles: Sequence[ExitRole]) -> list[int]:
    """The positions of the sets of stays in which an uncertain spell can spend time."""
    first_rows = spells.first_row[spells.is_uncertain]
    stays = spells.cohort.stays
    state = np.append(stays.state[first_rows], spells.unseen)
    return np.unique(
        set_of_rows(roles, state, np.append(stays.is_first[first_rows], False))
    ).tolist()


class Placed(NamedTuple):
    """One set's ``pieces``, the design matrix ``x`` of their patterns, and their ``source``."""

    pieces: Pieces
    x: np.ndarray
    source: np.ndarray


@dataclass(frozen=True)
class PlacedHistories:
    """The likelihood of the tied sets.

    Attributes
    ----------
    tie
        Its moves are the causes of each tied one of the ``sets`` in turn.
    placed
        Each of those sets' pieces.
    first_row : (spell,)
        For each of the tie's spells, a row of the cohort that belongs to it.
    is_left_out : (spell,)
        For each of the cohort's spells, whether it lacks a covariate or lies outside u's range.
    """

    tie: UnseenHistories
    sets: Sequence[ExitSet]
    placed: Sequence[Placed]
    first_row: np.ndarray
    is_left_out: np.ndarray

    @classmethod
    def of(cls, spells: Spells, sets: Sequence[ExitSet], weight_scale: float = 1.0) -> Self:
        """``sets`` are all of the model's, and the weights are multiplied by ``weight_scale``."""
        is_left_out = left_out(spells, sets)
        windows = _sorted(spells, np.flatnonzero(spells.is_uncertain & ~is_left_out))
        window, onset, quadrature = _candidates(spells, windows, sets)
        unseen = _after_last_seen(spells, spells.histories(windows[window], onset))
        seen, seen_spells = _as_far_as_seen(spells, ~is_left_out, sets)
        rows = HistoryRows.joined(unseen, seen._replace(history=seen.history + len(window)))

        tied = [each for each in sets if each.log_hazards]
        placed = place(spells.cohort, rows, sets)
        count = len(window) + len(seen_spells)
        moves = [move for pair in zip(tied, placed, strict=True) for move in _moves(*pair, count)]
        of_tie = np.append(windows, seen_spells)
        tie = UnseenHistories(
            moves,
            spell=np.append(window, len(windows) + np.arange(len(seen_spells))),
            log_quadrature=np.append(np.log(quadrature), np.zeros(len(seen_spells))),
            weight=spells.weight[of_tie] * weight_scale,
        )
        return cls(tie, sets, placed, spells.first_row[of_tie], is_left_out)


def left_out(spells: Spells, sets: Sequence[ExitSet]) -> np.ndarray:
    """Which spells lack a covariate or a u that some history of theirs needs in a tied set."""
    cohort = spells.cohort
    everyone = np.arange(len(spells))
    uncertain = np.flatnonzero(spells.is_uncertain)
    middles = (spells.left + spells.right)[uncertain] / 2
    rows = HistoryRows.joined(
        spells.histories(everyone, np.full(len(spells), np.inf)),
        spells.histories(uncertain, middles),
    )
    set_of_row = set_of_rows([each.role for each in sets], rows.state, rows.is_first)
    is_left_out = np.zeros(len(spells), dtype=bool)
    for position, exits in enumerate(sets):
        if not exits.log_hazards:
            continue
        source = rows.source[set_of_row == position]
        frame = cohort.rows(source, exact_ages=True)
        is_unusable = np.zeros(len(source), dtype=bool)
        for name in exits.formulas.columns:
            is_unusable |= levels.gaps(frame, name)
        has_everyone = exits.role.clock == "origin" and exits.role.state != spells.unseen
        if has_everyone and exits.grid.u is not None:  # so its bins are the user's u_range
            position_of_u = exits.grid.u.position(cohort.ages[source])
            is_unusable |= (position_of_u < 0) | (position_of_u > exits.grid.u.count)
        is_left_out[spells.of_row[source[is_unusable]]] = True
    return is_left_out


def _sorted(spells: Spells, windows: np.ndarray) -> np.ndarray:
    """In bands of u, and within those by time, so that neighbours meet the same splines."""
    u = spells.cohort.ages[spells.first_row[windows]]
    middles = spells.left[windows] + spells.right[windows]
    bands = max(round(np.sqrt(3 * FEWEST_PARTS * len(windows) / CHUNK)), 1)
    band = np.searchsorted(np.quantile(u, np.arange(1, bands) / bands), u)
    return windows[np.lexsort((u, middles, spells.cause[windows] == spells.unseen, band))]


def _candidates(
    spells: Spells, windows: np.ndarray, sets: Sequence[ExitSet]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By history: its position among the ``windows``, its onset, and its weight in the quadrature.

    A window is cut into equal parts, and each has two nodes that lie equally far from its ends.
    That distance differs from one spell to the next, so that the rule's errors cancel. With the
    same nodes for all who share their visits, the fit would follow the errors wherever the data say
    nothing. Unless the unseen state was found, a last history has no onset.
    """
    parts = _part_counts(spells, windows, sets)
    window, index = runs(2 * parts + ~spells.is_found[windows])
    part, is_second = np.divmod(index, 2)
    per_spell, per_part = WEYL_ROOTS[2:4]  # the guide has the first two
    from_end = ((spells.rank[windows][window] * per_spell + part * per_part) % 1) / 2
    width = ((spells.right - spells.left)[windows] / parts)[window]
    onset = spells.left[windows][window] + width * (
        part + np.where(is_second, 1 - from_end, from_end)
    )
    has_onset = part < parts[window]
    return window, np.where(has_onset, onset, np.inf), np.where(has_onset, width / 2, 1.0)


def _part_counts(spells: Spells, windows: np.ndarray, sets: Sequence[ExitSet]) -> np.ndarray:
    """Enough to follow the splines of the onset's hazard, and the losses from its state.

    A row that stands for many people has more, since its errors have fewer others to cancel with.
    """
    ends = np.array([spells.left[windows], spells.right[windows]])
    first_rows = spells.first_row[windows]
    stays = spells.cohort.stays
    set_of_window = set_of_rows(
        [each.role for each in sets], stays.state[first_rows], stays.is_first[first_rows]
    )
    segments = np.zeros(len(windows))
    for position in np.unique(set_of_window):
        exits = sets[position]
        is_in_set = set_of_window == position
        on_clock = ends[:, is_in_set]
        if exits.role.clock == "entry":
            on_clock = on_clock - stays.since[first_rows[is_in_set]]
        for log_hazard in compress(exits.log_hazards, np.equal(exits.to, spells.unseen)):
            knots = log_hazard.surface.s.knots
            segments[is_in_set] = np.ptp(np.interp(on_clock, knots, range(len(knots))), axis=0)
    typical_stays = crude_rates(spells)[spells.unseen].sum() * (ends[1] - ends[0])
    parts = (1 + segments + typical_stays) / 2 * np.sqrt(spells.cohort.people_seen[first_rows])
    return np.ceil(parts).clip(FEWEST_PARTS, MOST_PARTS).astype(np.intp)


def _after_last_seen(spells: Spells, rows: HistoryRows) -> HistoryRows:
    """The part of uncertain spells' histories in which they differ."""
    left = spells.left[spells.of_row[rows.source]]
    return rows._replace(entry=np.maximum(rows.entry, left)).take(rows.exit > left)


def _as_far_as_seen(
    spells: Spells, is_kept: np.ndarray, sets: Sequence[ExitSet]
) -> tuple[HistoryRows, np.ndarray]:
    """All the rest in the tied sets, as one history for each spell; and which spells those are."""
    rows = spells.histories(np.arange(len(spells)), np.full(len(spells), np.inf))
    spell = rows.history
    seen_until = np.where(spells.is_uncertain, spells.left, np.inf)[spell]
    rows = rows._replace(
        exit=np.minimum(rows.exit, seen_until),
        cause=np.where(rows.exit <= seen_until, rows.cause, -1),
    )
    is_tied = np.array([*(bool(each.log_hazards) for each in sets), False])
    is_in_tied_set = is_tied[set_of_rows([each.role for each in sets], rows.state, rows.is_first)]
    rows = rows.take(is_kept[spell] & is_in_tied_set & (rows.entry < seen_until))
    seen_spells, history = np.unique(rows.history, return_inverse=True)
    return rows._replace(history=history), seen_spells


def place(cohort: Cohort, rows: HistoryRows, sets: Sequence[ExitSet]) -> list[Placed]:
    """The ``rows`` on the grid of each of the tied sets."""
    set_of_row = set_of_rows([each.role for each in sets], rows.state, rows.is_first)
    return [
        _placed(cohort, rows.take(set_of_row == position), exits)
        for position, exits in enumerate(sets)
        if exits.log_hazards
    ]


def _placed(cohort: Cohort, rows: HistoryRows, exits: ExitSet) -> Placed:
    """Beyond its bins a hazard stays as it is at their edge, as it does in predictions."""
    grid = exits.grid
    u = cohort.ages[rows.source]
    zero = np.zeros(len(u))
    if exits.role.clock == "entry":
        u = zero = np.where(rows.is_first, cohort.start, rows.since)
    row = np.zeros(len(u), dtype=np.intp)
    if grid.u is not None:
        row = grid.u.position(u).clip(0, grid.u.count - 1).astype(np.intp)
    entry, exit = (grid.s.position(time - zero).clip(0) for time in (rows.entry, rows.exit))
    cause_of_state = np.full(len(cohort.histories.states) + 1, -1)
    cause_of_state[list(exits.to)] = range(len(exits.to))
    cause = cause_of_state[rows.cause]
    exit[(exit == 0) & (cause >= 0)] = 0.5  # as elsewhere, a move at once lies in the first bin

    sources, source_of_row = np.unique(rows.source, return_inverse=True)
    frame, _ = exits.role.with_seen_levels(cohort.rows(sources, exact_ages=True), exits.formulas)
    pattern = np.zeros(len(sources), dtype=np.intp)
    x = np.empty((1, 0))
    if exits.formulas:
        with held_warnings():  # a level that is new here gets the typical intercept
            pattern, x = distinct_rows(exits.formulas.matrix(frame))
    pieces = Pieces(rows.history, pattern[source_of_row], row, entry, exit, cause)
    return Placed(pieces, x, rows.source)


def _moves(exits: ExitSet, placed: Placed, histories: int) -> list[Move]:
    grid = exits.grid
    u = grid.fine_u
    s = grid.s.midpoints
    return [
        Move(
            log_hazard=model,
            design=make_design(model.surface, u, s),
            level=level,
            u=u,
            s=s,
            widths=grid.s.widths,
            x=constant_design(placed.x, model.terms) if model.terms else placed.x[:, :0],
            pieces=placed.pieces,
            cause=cause,
            histories=histories,
        )
        for cause, (model, level) in enumerate(zip(exits.log_hazards, exits.levels, strict=True))
    ]
