"""Time at risk by covariate pattern, when ``tv()`` lets hazard ratios vary over the grid.

Let z be those columns of the design x whose effects vary. In cell c, pattern i has the log hazard
ratio

    x_i' b + sum_v z_iv curve_v(c),   with   curve_v = basis_v @ a_v

and beta is b followed by each a_v. That ratio cannot be taken out of the sum over a person's cells,
as ``RiskSets`` does. So the times at risk are written out by person and bin, in blocks.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..terms.designs import like
from ..terms.log_hazard import LogHazard
from .risk_sets import DesignRows, EventCounts, RiskSets, dense, hazard_ratio, row_products, scaled
from .time_at_risk import Lines, summed_onwards

# Patterns in a block; its arrays over patterns and bins then stay in the processor's cache.
BLOCK = 768
# With more distinct values of z than this, people are never split into strata by them.
MAX_STRATA = 24
# They are split while the strata's grids have at most this many times the cells of the blocks.
STRATA_ADVANTAGE = 3


class VaryingEffect(NamedTuple):
    """A ``column`` of x, the ``basis`` (u, s, function) of its curve, and the ``place`` of that
    curve's coefficients in beta.
    """

    column: int
    basis: np.ndarray
    place: slice


class RowOfPeople(NamedTuple):
    """A block of patterns in one ``row`` of the grid.

    ``x`` is (pattern, p) and ``z`` (pattern, varying effect). ``time`` (pattern, bin) is their time
    at risk, up to the last bin of s that any of them reaches.
    """

    row: int
    x: DesignRows
    z: np.ndarray
    time: np.ndarray

    @property
    def cells(self) -> tuple[int, slice]:
        """The index of those bins in a grid (u, s)."""
        return self.row, slice(self.time.shape[1])


@dataclass(frozen=True)
class VaryingRiskSets(RiskSets):
    """Risk sets in which the effects of some ``columns`` of x vary, each along one of ``bases``.

    The methods return what those of ``RiskSets`` do, for the whole of beta.
    """

    columns: tuple[int, ...]
    bases: tuple[np.ndarray, ...]
    proportional = False

    @classmethod
    def of(cls, people: RiskSets, model: LogHazard, u: np.ndarray, s: np.ndarray) -> RiskSets:
        """``people`` with any varying effects of the model, on a grid with these midpoints."""
        effects = [effect for term in model.terms for effect in term.varying_effects(u, s)]
        if not effects:
            return people
        return cls(
            x=people.x,
            time_differences=people.time_differences,
            occupied=people.occupied,
            cell_count=people.cell_count,
            columns=tuple(model.linear.columns.index(column) for column, _ in effects),
            bases=tuple(basis for _, basis in effects),
        )

    @cached_property
    def varying(self) -> list[VaryingEffect]:
        effects = []
        start = self.x.shape[1]
        for column, basis in zip(self.columns, self.bases, strict=True):
            stop = start + basis.shape[-1]
            effects.append(VaryingEffect(column, basis, slice(start, stop)))
            start = stop
        return effects

    @property
    def size(self) -> int:
        return self.varying[-1].place.stop

    def _z_of(self, x: DesignRows) -> np.ndarray:
        return dense(x[:, list(self.columns)])

    @cached_property
    def _strata(self) -> list[tuple[np.ndarray, RiskSets]]:
        """Each distinct z with its people, or nothing if there are too many for that to pay.

        Within a stratum hazards are proportional, so nobody needs every bin. But each stratum needs
        a whole grid.
        """
        distinct_z, stratum = np.unique(self._z_of(self.x), axis=0, return_inverse=True)
        if len(distinct_z) > min(
            MAX_STRATA, STRATA_ADVANTAGE * self._cost_by_blocks / self.occupied.size
        ):
            return []
        strata = []
        for index, z in enumerate(distinct_z):
            members = np.flatnonzero(stratum == index)
            people = RiskSets(
                self.x[members], self.time_differences[members], self.occupied, cell_count=0
            )
            strata.append((z, people))
        return strata

    @cached_property
    def _cost_by_blocks(self) -> int:
        return sum(block.time.size for block in self._blocks)

    @cached_property
    def cost(self) -> int:
        if self._strata:
            return self.x.shape[0] + len(self._strata) * self.occupied.size
        return self._cost_by_blocks

    @cached_property
    def working_size(self) -> int:
        if self._strata:
            return max(people.working_size for _, people in self._strata)
        return max(block.time.size for block in self._blocks)

    @cached_property
    def _blocks(self) -> list[RowOfPeople]:
        """Everyone's time at risk, written out.

        A line is one pattern in one row of the grid. A block has lines whose follow-up is about
        equally long, so that its array has few zeros.
        """
        rows, bins = self.occupied.shape
        row_of_line, pattern_of_line, by_line = Lines.of(self.time_differences, bins)
        bins_reached = np.maximum.reduceat(by_line.indices, by_line.indptr[:-1]) + 1
        order = np.lexsort((bins_reached, row_of_line))
        lines_by_row = np.split(order, np.searchsorted(row_of_line[order], range(1, rows)))

        blocks = []
        for row, lines_of_row in enumerate(lines_by_row):
            for start in range(0, len(lines_of_row), BLOCK):
                lines = lines_of_row[start : start + BLOCK]
                reach = bins_reached[lines[-1]]
                in_bins = summed_onwards(by_line[lines].toarray()[:, :reach])
                x = self.x[pattern_of_line[lines]]
                time = in_bins * self.occupied[row, :reach]
                blocks.append(RowOfPeople(row, x, self._z_of(x), time))
        return blocks

    def rows(self, events: EventCounts) -> DesignRows:
        """Each event's x, then each of its z times that effect's basis in the event's cell."""
        x = self.x[events.pattern]
        cells = np.divmod(events.cell, self.occupied.shape[1])
        varying = [
            z[:, None] * basis[cells] for z, basis in zip(self._z_of(x).T, self.bases, strict=True)
        ]
        if sparse.issparse(x):
            return sparse.hstack([x, sparse.csr_array(np.hstack(varying))], format="csr")
        return np.hstack([x, *varying])

    def _weighted_times(self, beta: np.ndarray) -> Iterator[tuple[RowOfPeople, np.ndarray]]:
        """Each block, with its times at risk (pattern, bin) multiplied by the hazard ratios."""
        curves = np.array([basis @ beta[place] for _, basis, place in self.varying])
        for block in self._blocks:
            log_ratio = block.z @ curves[:, *block.cells]
            log_ratio += (block.x @ beta[: self.x.shape[1]])[:, None]
            yield block, hazard_ratio(log_ratio) * block.time

    def expected(self, beta: np.ndarray, rate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        p = self.x.shape[1]
        by_effect = [
            np.tensordot(beta[:, place], like(beta, basis), (1, 2))
            for _, basis, place in self.varying
        ]
        curves = np.stack(by_effect, axis=1)
        add_up = self._expected_by_strata if self._strata else self._expected_by_blocks
        gradient = np.zeros_like(beta)
        sums, gradient[:, :p] = add_up(beta[:, :p], curves, rate)
        for index, (_, basis, place) in enumerate(self.varying, start=1):
            gradient[:, place] = np.tensordot(sums[:, index], like(beta, basis), 2)
        return sums[:, 0], gradient

    def _expected_by_strata(
        self, b: np.ndarray, curves: np.ndarray, rate: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The expected events times 1 and times each z, (k, 1 + effect, u, s); and the gradient of
        their total in b, (k, p). ``curves`` is (k, effect, u, s).
        """
        sums = np.zeros((len(b), 1 + len(self.columns), *rate.shape[1:]), b.dtype)
        gradient = np.zeros_like(b)
        for z, people in self._strata:
            ratios = hazard_ratio(np.einsum("c,kcus->kus", like(b, z), curves))
            means, stratum_gradient = people.expected(b, rate * ratios)
            sums += like(b, np.append(1, z))[:, None, None] * means[:, None]
            gradient += stratum_gradient
        return sums, gradient

    def _expected_by_blocks(
        self, b: np.ndarray, curves: np.ndarray, rate: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same as ``_expected_by_strata``, from every person in every bin."""
        sums = np.zeros((len(b), 1 + len(self.columns), *rate.shape[1:]), b.dtype)
        gradient = np.zeros_like(b)
        for block in self._blocks:
            x = like(b, block.x)
            z = like(b, block.z)
            cells = (..., *block.cells)
            constant_ratio = hazard_ratio(b @ x.T)  # (k, pattern)
            weighted_time = hazard_ratio(z @ curves[cells])  # (k, pattern, bin)
            weighted_time *= like(b, block.time)
            one_and_z = np.vstack([np.ones(len(z), z.dtype), z.T])
            sums[cells] += (
                constant_ratio[:, None] * one_and_z @ weighted_time * rate[cells][:, None]
            )
            cumulative = (weighted_time @ rate[cells][..., None])[..., 0]
            gradient += constant_ratio * cumulative @ x
        return sums, gradient

    def sums(self, beta: np.ndarray, rate: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A curve's columns are z times a basis that is the same for everyone in a cell. So the
        people are summed by cell first, and the bases come in afterwards.
        """
        p = self.x.shape[1]
        total = np.zeros(rate.shape)
        first = np.zeros((self.size, *rate.shape))
        information = np.zeros((self.size, self.size))
        zx_by_effect = np.zeros((len(self.columns), p, *rate.shape))  # weighted sums of z_v x
        for block, time in self._weighted_times(beta):
            cells = block.cells
            total[cells] += time.sum(axis=0)
            first[:p, *cells] += block.x.T @ time
            information[:p, :p] += dense(scaled(block.x, time @ rate[cells]).T @ block.x)
            for zx, z in zip(zx_by_effect, block.z.T, strict=True):
                zx[:, *cells] += scaled(block.x, z).T @ time

        for zx, (column, basis, place) in zip(zx_by_effect * rate, self.varying, strict=True):
            first[place] = first[column] * np.moveaxis(basis, -1, 0)
            information[:p, place] = np.tensordot(zx, basis, 2)
            information[place, :p] = information[:p, place].T
            for other in self.varying:
                weighted = zx[other.column, ..., None] * other.basis
                information[place, other.place] = np.tensordot(basis, weighted, ((0, 1), (0, 1)))
        return total, first, information

    def skewness_sums(
        self, beta: np.ndarray, rate: np.ndarray, with_cells: np.ndarray, covariance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """As in ``RiskSets``, but the variance of a log hazard ratio, and its covariance with the
        log-rate, now depend on the cell: see ``_variance_factors``. A curve's sums are taken by
        cell, weighted by z, and then multiplied by its basis.
        """
        p = self.x.shape[1]
        linear, quadratic = self._variance_factors(with_cells, covariance)
        covariance_of_b = covariance[:p, :p].copy()
        by_cell = np.zeros(rate.shape)
        by_term = np.zeros(self.size)
        by_effect = np.zeros((len(self.columns), *rate.shape))
        for block, time in self._weighted_times(beta):
            cells = block.cells
            variance = row_products(block.x, block.x @ covariance_of_b)[:, None]
            for factors, z in zip(quadratic, block.z.T, strict=True):
                variance = variance + scaled(block.x, z) @ factors[:, *cells]
            means = time * rate[cells]
            by_cell[cells] += np.einsum("ij,ij->j", means, variance)
            weights = np.multiply(means, variance + block.x @ linear[:, *cells], out=means)
            by_term[:p] += weights.sum(axis=1) @ block.x
            by_effect[:, *cells] += block.z.T @ weights
        for sums, (_, basis, place) in zip(by_effect, self.varying, strict=True):
            by_term[place] = np.tensordot(sums, basis, 2)
        return by_cell, by_term

    def _variance_factors(
        self, with_cells: np.ndarray, covariance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Arrays by cell, from which the uncertainty of anybody's log hazard ratio follows.

        Twice its covariance with the cell's log-rate is ``x @ linear``, with ``linear`` (p, u, s).
        Its variance is that of ``x'b``, plus the sum over v of ``z_v * x @ quadratic[v]``, with
        ``quadratic`` (effect, p, u, s).
        """
        p = self.x.shape[1]
        linear = 2 * with_cells[:p]
        quadratic = np.empty((len(self.columns), *linear.shape))
        for factors, (column, basis, place) in zip(quadratic, self.varying, strict=True):
            linear[column] += 2 * np.einsum("kus,usk->us", with_cells[place], basis)
            factors[:] = 2 * np.tensordot(covariance[:p, place], basis, (1, 2))
            for other in self.varying:
                between_curves = np.vecdot(basis @ covariance[place, other.place], other.basis)
                factors[other.column] += between_curves
        return linear, quadratic
