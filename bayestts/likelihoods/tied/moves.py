"""One log-hazard's part in the log-likelihood of many exact histories.

A history consists of *pieces*, each a stretch of time at risk that may end in an event. For one
log-hazard, its log-likelihood is the ordinary one,

    sum over its events of (eta_c + x' beta)  -  sum over its pieces of exp(x' beta) T' rate

where T is a piece's time at risk by cell, kept as differences along s as in ``RiskSets``.

Arrays over histories, pieces or cells have those along their first axis, and the k vectors of
parameters along their last.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from ..._numbers import runs
from ...terms.bands import to_dense
from ...terms.designs import GridDesign, like
from ...terms.log_hazard import LogHazard
from ..links import capped
from ..poisson import PoissonLikelihood
from ..risk_sets import DesignRows, EventCounts, RiskSets, dense, scaled
from ..time_at_risk import summed_onwards
from ..varying_risk_sets import VaryingRiskSets

# Log-rates and log hazard ratios are capped here, so that their product fits single precision.
MAX_LOG = 30.0


@dataclass(frozen=True)
class Pieces:
    """Stretches of time at risk on the grid of one state's exits.

    Attributes
    ----------
    history, pattern, row
        Whose piece it is, their row of covariates, and their bin of u.
    entry, exit
        Positions among the bins of s. An exit may lie beyond them, where the last hazard goes on.
    cause
        The position among the state's exits of the one that ends the piece, or else -1.
    """

    history: np.ndarray
    pattern: np.ndarray
    row: np.ndarray
    entry: np.ndarray
    exit: np.ndarray
    cause: np.ndarray

    def take(self, chosen: np.ndarray) -> Self:
        return type(self)(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def entry_bin(self, bins: int) -> np.ndarray:
        return np.minimum(self.entry.astype(np.intp), bins - 1)

    def exit_bin(self, bins: int) -> np.ndarray:
        """An exit on an edge belongs to the bin that ends there."""
        return np.clip(np.ceil(self.exit).astype(np.intp) - 1, self.entry_bin(bins), bins - 1)

    def by_bin(self, bins: int) -> Self:
        """The same time at risk, cut at every edge of the bins. Only the times are kept right."""
        first = self.entry_bin(bins)
        last = self.exit_bin(bins)
        source, offset = runs(last - first + 1)
        bin = first[source] + offset
        whole = self.take(source)
        exit = np.where(bin == last[source], whole.exit, bin + 1)
        return replace(whole, entry=np.maximum(whole.entry, bin), exit=exit)

    def time_differences(self, shape: tuple[int, int]) -> sparse.csr_array:
        """The matrix (piece, cell): see ``data/covariates.time_differences``."""
        rows, bins = shape
        values = []
        cells = []
        for position, bin, sign in (
            (self.exit, self.exit_bin(bins), 1),
            (self.entry, self.entry_bin(bins), -1),
        ):
            fraction = position - bin
            values += [sign * fraction, sign * (1 - fraction) * (bin > 0)]
            cells += [self.row * bins + bin, self.row * bins + np.maximum(bin - 1, 0)]
        piece = np.tile(np.arange(len(self.row)), len(cells))
        positions = (piece.astype(np.int32), np.concatenate(cells).astype(np.int32))
        matrix = sparse.csr_array((np.concatenate(values), positions), (len(self.row), rows * bins))
        matrix.eliminate_zeros()
        return matrix


@dataclass(frozen=True)
class Move:
    """The hazard of the exit ``cause`` from a state, and everyone's ``pieces`` in that state.

    Attributes
    ----------
    log_hazard, design, level
        As in ``PoissonLikelihood``.
    u, s, widths
        The midpoints of the bins, and the widths of those of s.
    x : (pattern, p)
        The design matrix of the terms that are constant in time.
    histories
        How many there are.
    """

    log_hazard: LogHazard
    design: GridDesign
    level: float
    u: np.ndarray
    s: np.ndarray
    widths: np.ndarray
    x: DesignRows
    pieces: Pieces
    cause: int
    histories: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.u), len(self.s)

    def of_histories(self, chosen: np.ndarray) -> Self:
        """Only those that a mask marks."""
        pieces = self.pieces.take(chosen[self.pieces.history])
        patterns, pattern = np.unique(pieces.pattern, return_inverse=True)
        pieces = replace(pieces, history=(np.cumsum(chosen) - 1)[pieces.history], pattern=pattern)
        return replace(self, x=self.x[patterns], pieces=pieces, histories=int(chosen.sum()))

    @cached_property
    def events(self) -> Pieces:
        """The pieces that end in this move."""
        return self.pieces.take(self.pieces.cause == self.cause)

    @cached_property
    def event_cells(self) -> np.ndarray:
        return self.events.row * len(self.s) + self.events.exit_bin(len(self.s))

    @cached_property
    def _varying(self) -> list[tuple[int, np.ndarray]]:
        """For each effect that varies: its column of x, and its basis (cell, function)."""
        model = self.log_hazard
        return [
            (model.linear.columns.index(column), basis.reshape(-1, basis.shape[-1]))
            for term in model.terms
            for column, basis in term.varying_effects(self.u, self.s)
        ]

    @cached_property
    def segments(self) -> Pieces:
        """The pieces, cut so that the hazard ratio is constant within each."""
        return self.pieces.by_bin(len(self.s)) if self._varying else self.pieces

    @cached_property
    def occupied(self) -> np.ndarray:
        """See ``RiskSets``."""
        return (self.time_at_risk(np.ones(self.histories)) > 0) * self.widths

    def time_at_risk(self, weights: np.ndarray) -> np.ndarray:
        """(u, s), if the histories have these ``weights``."""
        differences = weights[self.pieces.history] @ self._time_of_pieces
        return summed_onwards(differences.reshape(self.shape)) * self.widths

    @cached_property
    def _time_of_pieces(self) -> sparse.csr_array:
        return self.pieces.time_differences(self.shape)

    def _picks(self, pieces: Pieces) -> sparse.csr_array:
        """The sparse matrix that gives the terms' design rows of some ``pieces`` from the table."""
        cell = pieces.row * len(self.s) + pieces.exit_bin(len(self.s))
        blocks = [_indicators(pieces.pattern, self.x.shape[0])]
        for column, basis in self._varying:
            z = dense(self.x[:, [column]])[pieces.pattern, 0]
            blocks.append(scaled(_indicators(cell, len(basis)), z))
        return sparse.hstack(blocks, format="csr")

    @cached_property
    def matrices(self) -> "Matrices":
        segments = self.segments
        of_events = _indicators(self.events.history, self.histories).T
        table = self.x
        if self._varying:
            blocks = [table, *(basis for _, basis in self._varying)]
            table = sparse.block_diag(list(map(sparse.csr_array, blocks)), "csr")
        return Matrices(
            time=segments.time_differences(self.shape) if self._varying else self._time_of_pieces,
            by_history=_indicators(segments.history, self.histories).T.tocsr(),
            picks=self._picks(segments),
            table=table,
            event_cells=(of_events @ _indicators(self.event_cells, self.occupied.size)).tocsr(),
            event_picks=(of_events @ self._picks(self.events)).tocsr(),
        )

    @cached_property
    def _single_precision(self) -> "Matrices":
        return Matrices(*(matrix.astype(np.float32) for matrix in self.matrices))

    def at(self, parameters: np.ndarray, offsets: np.ndarray | float = 0.0) -> "MoveState":
        """At the rows of ``parameters``, with any ``offsets`` (k, u, s) added to the log-hazard."""
        is_single = parameters.dtype == np.float32
        return MoveState(
            self, self._single_precision if is_single else self.matrices, parameters, offsets
        )

    def as_exact(self, weights: np.ndarray) -> PoissonLikelihood:
        """The ordinary likelihood, as if each history had been seen as often as its weight says."""
        exposure = self.time_at_risk(weights)
        # A history can have so small a share that rounding leaves its event no time at risk.
        of_events = weights[self.events.history] * (exposure.flat[self.event_cells] > 0)
        cases = EventCounts(self.event_cells, of_events, self.events.pattern)
        events = np.bincount(cases.cell, cases.weight, exposure.size).reshape(self.shape)
        if not self.log_hazard.terms:
            return PoissonLikelihood(self.design, events, exposure, self.level)
        by_pattern = _indicators(self.pieces.pattern, self.x.shape[0]).T
        weighted_time = scaled(self._time_of_pieces, weights[self.pieces.history])
        bins_at_risk = np.ceil(self.pieces.exit) - np.floor(self.pieces.entry)
        people = RiskSets(
            x=self.x,
            time_differences=sparse.csr_array(by_pattern @ weighted_time),
            occupied=(exposure > 0) * self.widths,
            cell_count=float(weights[self.pieces.history] @ bins_at_risk),
        )
        return PoissonLikelihood(
            self.design,
            events,
            exposure,
            self.level,
            people=VaryingRiskSets.of(people, self.log_hazard, self.u, self.s),
            cases=cases,
            terms=self.log_hazard.terms,
        )

    @cached_property
    def jacobian(self) -> np.ndarray:
        """The surface's design matrix written out: (n, u, s)."""
        return self.design.times(np.eye(self.design.surface.size))


class Matrices(NamedTuple):
    """A move's data as matrices.

    The design rows of the terms are ``picks @ table``. The table has a row for each pattern, and
    then for each varying effect one for each cell. Those rows are called its *features*.

    Attributes
    ----------
    time : (segment, cell)
    by_history : (history, segment)
    picks : (segment, feature)
    table : (feature, p)
    event_cells, event_picks : (history, cell or feature)
        Summed over each history's events.
    """

    time: sparse.csr_array
    by_history: sparse.csr_array
    picks: sparse.csr_array
    table: DesignRows
    event_cells: sparse.csr_array
    event_picks: sparse.csr_array


class Linearized(NamedTuple):
    """The histories' scores along some directions, which are ``features @ table``.

    ``features`` is (history, feature), and ``table`` is (feature, direction).
    """

    features: sparse.csr_array
    table: DesignRows


class MoveState:
    """A ``Move`` at k vectors of parameters. ``values`` (history, k) are the log-likelihoods.

    The methods that take ``weights`` (history, k) are of the weighted sum of those.
    """

    def __init__(
        self, move: Move, matrices: Matrices, parameters: np.ndarray, offsets: np.ndarray | float
    ) -> None:
        self.move = move
        self._matrices = matrices
        surface, beta = np.hsplit(parameters, [move.design.surface.size])
        log_rate = capped(move.design.times(surface) + offsets, MAX_LOG) + float(move.level)
        # By cell (k, u, s): the cumulative hazard over a whole bin, where x is 0.
        self._mass = np.exp(log_rate) * like(log_rate, move.occupied)
        self._cumulative = matrices.time @ _by_cell(np.cumsum(self._mass, axis=-1))
        self.values = matrices.event_cells @ _by_cell(log_rate)
        self._ratio: np.ndarray | None = None
        if beta.shape[1]:
            by_feature = matrices.table @ beta.T
            self.values += matrices.event_picks @ by_feature
            self._ratio = np.exp(capped(matrices.picks @ by_feature, MAX_LOG))
            self._cumulative *= self._ratio
        self.values -= matrices.by_history @ self._cumulative

    def _means(self, by_segment: np.ndarray) -> np.ndarray:
        """The expected events (k, u, s), if the segments have these weights."""
        weighted = by_segment if self._ratio is None else by_segment * self._ratio
        return self._times_mass(self._matrices.time.T @ weighted)

    def _times_mass(self, differences: np.ndarray) -> np.ndarray:
        """From differences (cell, k) of the time at risk, the expected events (k, u, s)."""
        grids = differences.T.reshape(-1, *self.move.shape)
        return np.cumsum(grids[..., ::-1], axis=-1)[..., ::-1] * self._mass

    def means(self, weights: np.ndarray) -> np.ndarray:
        return self._means(weights[self.move.segments.history])

    def residuals(self, weights: np.ndarray) -> np.ndarray:
        """The gradient (k, u, s) in the cells' log-rates."""
        return self._residuals(weights, weights[self.move.segments.history])

    def _residuals(self, weights: np.ndarray, by_segment: np.ndarray) -> np.ndarray:
        events = self._matrices.event_cells.T @ weights
        return events.T.reshape(-1, *self.move.shape) - self._means(by_segment)

    def gradient(self, weights: np.ndarray) -> np.ndarray:
        """(k, parameter)."""
        matrices = self._matrices
        by_segment = weights[self.move.segments.history]
        of_surface = self.move.design.transposed(self._residuals(weights, by_segment))
        if self._ratio is None:
            return of_surface
        by_segment *= self._cumulative
        by_feature = matrices.event_picks.T @ weights - matrices.picks.T @ by_segment
        return np.hstack([of_surface, (matrices.table.T @ by_feature).T])

    # The rest is for one vector of parameters, and takes weights (history,).

    def information(self, weights: np.ndarray) -> np.ndarray:
        """That of the complete data: see ``PoissonState.information``."""
        design = self.move.design
        matrices = self._matrices
        by_segment = weights[self.move.segments.history]
        of_surface = to_dense(design.gram(self._means(by_segment[:, None])[0], design.width))
        if self._ratio is None:
            return of_surface
        by_cell = matrices.time.T @ scaled(matrices.picks, by_segment * self._ratio[:, 0])
        cross = design.transposed(self._times_mass(dense(by_cell @ matrices.table)))
        by_feature = matrices.picks.T @ scaled(matrices.picks, by_segment * self._cumulative[:, 0])
        of_terms = dense(matrices.table.T @ (by_feature @ matrices.table))
        return np.block([[of_surface, cross.T], [cross, of_terms]])

    def _cell_features(self, factors: np.ndarray | None = None) -> sparse.csr_array:
        """Each history's events, and minus its weighted time at risk: (history, 2 cells).

        Both are multiplied by any ``factors`` of the patterns.
        """
        move = self.move
        by_segment = np.ones(len(move.segments.row)) if self._ratio is None else self._ratio[:, 0]
        events = self._matrices.event_cells
        if factors is not None:
            by_segment = by_segment * factors[move.segments.pattern]
            positions = (move.events.history, move.event_cells)
            events = sparse.csr_array((factors[move.events.pattern], positions), events.shape)
        time = self._matrices.by_history @ scaled(self._matrices.time, -by_segment)
        return sparse.hstack([events, time], format="csr")

    def along_cells(self, changes: np.ndarray, factors: np.ndarray | None = None) -> Linearized:
        """The scores for ``changes`` (direction, u, s) in the log-hazard.

        Each person's change is multiplied by any ``factors`` of the patterns.
        """
        cumulative = np.cumsum(changes * self._mass, axis=-1)
        table = np.vstack([_by_cell(changes), _by_cell(cumulative)])
        return Linearized(self._cell_features(factors), table)

    @cached_property
    def along_parameters(self) -> list[Linearized]:
        """The scores for the surface's coefficients, and then for any terms'."""
        of_surface = self.along_cells(self.move.jacobian)
        if self._ratio is None:
            return [of_surface]
        matrices = self._matrices
        expected = matrices.by_history @ scaled(matrices.picks, self._cumulative[:, 0])
        return [of_surface, Linearized(matrices.event_picks - expected, matrices.table)]


def _by_cell(grids: np.ndarray) -> np.ndarray:
    """From (k, u, s) to (cell, k)."""
    return np.ascontiguousarray(grids.reshape(len(grids), -1).T)


def _indicators(columns: np.ndarray, count: int) -> sparse.csr_array:
    """The 0/1 matrix that has in each row a 1 in its one of ``count`` columns."""
    starts = np.arange(len(columns) + 1, dtype=np.int32)
    return sparse.csr_array(
        (np.ones(len(columns)), columns.astype(np.int32), starts), (len(columns), count)
    )
