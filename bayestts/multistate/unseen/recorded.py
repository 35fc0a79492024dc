"""What was seen of tied hazards, for a fit's tables, its checks and its marks of extrapolation.

A move is *recorded* as the rows have it: the unseen state is entered when it is found, and whoever
was not found in it goes straight on. The checks are those of ``RecordedCounts``. They set each
recorded count beside that count less a score, whose variance comes from the people's own scores.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse

from ..._numbers import places_of, round_step, to_step
from ...data.binned import BinnedData
from ...data.bins.blind import ROUND_ENDS, Stretch, blind_stretches
from ...data.incomplete import Incomplete
from ...data.weighting import POWERS
from ...inference.algebra.newton import Mode
from ...inference.estimate import Estimate, shares_so_far
from ...likelihoods.candidates import Candidates
from ...likelihoods.people_sums import RecordedCounts, count_totals
from ...likelihoods.risk_sets import dense
from ...likelihoods.tied.histories import HistoriesState
from ...likelihoods.tied.moves import Linearized, Pieces
from ...likelihoods.tied.together import TiedLikelihood
from ...likelihoods.time_at_risk import summed_onwards
from ...records.sampling import SampleDesign
from .likelihood import ExitSet, Placed, place
from .spells import Spells

# The hazards in the unseen state count as seen for as long as this many people are known to stay.
FEWEST_SEEN = 3


def recorded_tables(
    spells: Spells, sets: Sequence[ExitSet], is_left_out: np.ndarray, tables: Sequence[BinnedData]
) -> list[BinnedData]:
    """The guide's ``tables`` of the tied sets, with the recorded moves in place of the guide's."""
    kept = np.flatnonzero(~is_left_out)
    rows = spells.histories(kept, np.full(len(kept), np.inf))
    last_seen = spells.cohort.last_seen[rows.source].clip(rows.entry, rows.exit)
    as_recorded = place(spells.cohort, rows, sets)
    until_seen = place(spells.cohort, rows._replace(exit=last_seen), sets)
    tied = [each for each in sets if each.log_hazards]
    by_set = zip(tied, tables, as_recorded, until_seen, strict=True)
    return [_recorded_table(spells, *of_set) for of_set in by_set]


def _recorded_table(
    spells: Spells, exits: ExitSet, table: BinnedData, recorded: Placed, until_seen: Placed
) -> BinnedData:
    pieces = recorded.pieces
    weight = spells.cohort.histories.rows.weight[recorded.source]
    is_move = pieces.cause >= 0
    moves = pieces.take(is_move)
    bins = table.grid.s.count
    events = np.zeros_like(table.events)
    np.add.at(events[0], (moves.cause, moves.row, moves.exit_bin(bins)), weight[is_move])

    # Only the onset lies in an interval. Any other move is exact, whatever came before it.
    is_onset = np.isin(moves.cause, np.flatnonzero(np.equal(exits.to, spells.unseen)))
    right = np.minimum(moves.exit, bins)
    onsets = Candidates(
        row=moves.row,
        left=np.where(is_onset, np.minimum(until_seen.pieces.exit[is_move], right), right),
        right=right,
        cause=moves.cause,
        pattern=moves.pattern,
        weight=weight[is_move],
        exposure=_time_at_risk(until_seen.pieces, table),
        widths=table.grid.s.widths,
    )
    if exits.role.state == spells.unseen:
        blind = _blind_in_unseen_state(spells, exits, pieces)
    else:
        entries = np.bincount(pieces.entry_bin(bins)[_is_first_piece(pieces)])
        blind = blind_stretches(
            onsets, table.grid.s, start_together=entries.max() >= entries.sum() / 2
        )
    incomplete = Incomplete(
        blind=[blind],
        recorded=[[*events[0].sum(axis=(1, 2)).tolist(), 0.0]],
        in_intervals=[float(onsets.weight @ ~onsets.exact)],
    )
    weighting = table.weighting
    if weighting is not None:
        labels = len(table.causes) + 1
        sums = [np.bincount(moves.cause, weight[is_move] ** power, labels) for power in POWERS]
        weighting = replace(weighting, sums=replace(weighting.sums, events=np.array(sums)[:, None]))
    return replace(table, events=events, incomplete=incomplete, weighting=weighting, fine=None)


def _is_first_piece(pieces: Pieces) -> np.ndarray:
    return np.diff(pieces.history, prepend=-1) != 0


def _time_at_risk(pieces: Pieces, table: BinnedData) -> np.ndarray:
    """(u, s), in widths of a bin."""
    shape = table.exposure[0].shape
    return summed_onwards(pieces.time_differences(shape).sum(axis=0).reshape(shape))


def _blind_in_unseen_state(spells: Spells, exits: ExitSet, pieces: Pieces) -> list[Stretch]:
    """The stretches in which hardly anyone is known to be in the unseen state.

    On the clock of entry, a stay is typically found half a window after its onset. Nobody sees what
    happens before that. On either clock, few are followed in it to the very end.
    """
    bins = exits.grid.s
    delay = 0.0
    if exits.role.clock == "entry":
        delay = spells.typical_window / 2
    is_last_piece = np.append(_is_first_piece(pieces)[1:], True)
    ends = np.sort(bins.at(pieces.exit[is_last_piece]))[-FEWEST_SEEN:] + delay
    step = round_step((bins.high - bins.low) / ROUND_ENDS)
    stretches = [
        (bins.low, to_step(bins.low + delay, step)),
        (to_step(ends[0], step), 2 * bins.high),
    ]
    return [(start, end) for start, end in stretches if start < min(end, bins.high)]


@dataclass(frozen=True)
class Checker:
    """Makes what the checks need, from the ``state`` at the joint ``mode``.

    Attributes
    ----------
    unit : (spell,)
        The cluster of each of the tie's spells if there is a ``design``, and otherwise its person.
    """

    mode: Mode
    state: HistoriesState
    unit: np.ndarray
    design: SampleDesign | None

    @cached_property
    def _units(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct units, and each history's position among them."""
        units, position = np.unique(self.unit, return_inverse=True)
        return units, position[self.state.tie.spell]

    @cached_property
    def _by_unit(self) -> sparse.csr_array:
        """The matrix (unit, history) that adds up scores.

        Without a design, a frequency of 3 is three people, whose squared scores add up.
        """
        units, position = self._units
        tie = self.state.tie
        weight = np.sqrt(tie.weight) if self.design is None else tie.weight
        values = self.state.shares * weight[tie.spell]
        return sparse.csr_array(
            (values, (position, np.arange(len(values)))), (len(units), len(values))
        )

    def _scores(self, linearized: Linearized) -> np.ndarray:
        """(unit, direction)."""
        return dense(self._by_unit @ linearized.features @ linearized.table)

    def _covariance(self, scores: np.ndarray) -> np.ndarray:
        if self.design is None:
            return scores.T @ scores
        return self.design.covariance(scores, self._units[0])

    def counts(self, move: int, recorded: np.ndarray, residuals: np.ndarray) -> RecordedCounts:
        """From one move's ``recorded`` events (u, s), and its ``residuals`` (1 + draw, u, s)."""
        rows, bins = recorded.shape
        each_row = np.broadcast_to(np.eye(rows)[..., None], (rows, rows, bins))
        so_far = np.broadcast_to(np.tri(bins)[:, None], (bins, rows, bins))
        scores = self._scores(self.state.moves[move].along_cells(np.vstack([each_row, so_far])))
        return RecordedCounts(
            counts=count_totals(recorded),
            expected=count_totals(recorded - residuals),
            covariance=self._covariance(scores),
        )

    def with_trend(self, move: int, estimate: Estimate) -> Estimate:
        """The ``estimate`` with its test of proportionality: see ``estimate._proportionality``.

        A unit's efficient score is that for the trend, less what all the tied parameters take of
        it. Their information with the trend is the sum of the products of the two scores.
        """
        state = self.state.moves[move]
        effects = state.move.log_hazard.linear.size
        if not effects:
            return estimate
        along_s = shares_so_far(self.state.alone[move].events.sum(axis=0)) - 0.5
        trend = np.broadcast_to(along_s, (1, *state.move.shape))
        by_history = np.hstack(
            [
                dense(features @ table)
                for column in dense(state.move.x[:, :effects]).T
                for features, table in [state.along_cells(trend, factors=column)]
            ]
        )
        tie = self.state.tie
        by_spell = tie.by_spell @ (by_history * self.state.shares[:, None])
        weighted = by_spell[tie.spell] * self.state.weights[:, None]
        blocks = self.state.along_parameters
        cross = np.hstack(
            [dense(table.T @ (features.T @ weighted)).T for features, table in blocks]
        )

        likelihood = cast(TiedLikelihood, self.mode.likelihood)
        responses = self.mode.factor.solve(likelihood.collect([cross]))
        (changes,) = likelihood.group_parameters(responses)
        places = places_of(table.shape[1] for _, table in blocks)
        taken = sum(
            features @ (table @ changes[:, place].T)
            for (features, table), place in zip(blocks, places, strict=True)
        )
        of_prior = responses * self.mode.penalty.precisions(self.mode.rho) @ responses.T
        return replace(
            estimate,
            trend_score=self.state.weights @ by_history,
            trend_variance=self._covariance(self._by_unit @ (by_history - taken)) + of_prior,
        )
