"""Time at risk when hazard ratios vary over the grid, so that each person needs every bin."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..terms.designs import like
from ..terms.log_hazard import LogHazard
from .risk_sets import EventCounts, RiskSets, dense, hazard_ratio, row_products, scaled

# People in a block; its arrays over people and bins then stay in the processor's cache.
BLOCK = 768
MAX_STRATA = 24


class RowOfPeople(NamedTuple):
    """Patterns in one ``row`` of the grid, with their ``time`` at risk in its first few bins.

    ``z`` (patterns, varying) has the columns of ``x`` whose effects vary.
    """

    row: int
    x: Any
    z: np.ndarray
    time: np.ndarray

    @property
    def cells(self) -> tuple[int, slice]:
        return self.row, slice(self.time.shape[1])


@dataclass(frozen=True)
class VaryingRiskSets(RiskSets):
    """The effect of each of the ``columns`` of x departs from its constant by ``basis @ c``.

    A basis is (u, s, functions). Their coefficients c follow those of x.
    """

    columns: tuple[int, ...]
    bases: tuple[np.ndarray, ...]
    proportional = False

    @classmethod
    def of(cls, people: RiskSets, model: LogHazard, u: np.ndarray, s: np.ndarray) -> RiskSets:
        """``people`` with any varying effects of the model, on a grid with these midpoints."""
        if not (effects := [x for term in model.terms for x in term.varying_effects(u, s)]):
            return people
        columns = tuple(model.linear.columns.index(column) for column, _ in effects)
        own = {field.name: getattr(people, field.name) for field in fields(RiskSets)}
        return cls(**own, columns=columns, bases=tuple(basis for _, basis in effects))

    @cached_property
    def varying(self) -> list[tuple[int, np.ndarray, slice]]:
        """Each varying column, its basis, and the place of its coefficients."""
        ends = self.x.shape[1] + np.cumsum([0, *(basis.shape[-1] for basis in self.bases)])
        places = map(slice, ends[:-1].tolist(), ends[1:].tolist())
        return list(zip(self.columns, self.bases, places, strict=True))

    @property
    def size(self) -> int:
        return self.varying[-1][2].stop

    @cached_property
    def strata(self) -> list[tuple[np.ndarray, RiskSets]]:
        """Each set of the varying columns' values, with its people, if a factor leaves few such.

        Within a stratum hazards are proportional, so nobody needs every bin.
        """
        z = dense(self.x[:, list(self.columns)])
        values, which = np.unique(z, axis=0, return_inverse=True)
        if len(values) > min(MAX_STRATA, 3 * self._cost_by_blocks / self.occupied.size):
            return []
        members = (np.flatnonzero(which == k) for k in range(len(values)))
        people = (RiskSets(self.x[k], self.steps[k], self.occupied, 0) for k in members)
        return list(zip(values, people, strict=True))

    @cached_property
    def _cost_by_blocks(self) -> int:
        return sum(block.time.size for block in self.blocks)

    @cached_property
    def cost(self) -> int:
        by_strata = self.x.shape[0] + len(self.strata) * self.occupied.size
        return by_strata if self.strata else self._cost_by_blocks

    @cached_property
    def held(self) -> int:
        return max([x.held for _, x in self.strata] or [x.time.size for x in self.blocks])

    @cached_property
    def blocks(self) -> list[RowOfPeople]:
        (rows, bins), steps = self.occupied.shape, self.steps.tocoo()
        keys, line = np.unique(
            steps.col // bins * np.int64(steps.shape[0]) + steps.row, return_inverse=True
        )
        row, pattern = np.divmod(keys, steps.shape[0])
        by_line = sparse.csr_array((steps.data, (line, steps.col % bins)), (len(keys), bins))
        reach = np.maximum.reduceat(by_line.indices, by_line.indptr[:-1]) + 1
        order, blocks = np.lexsort((reach, row)), []
        for lines in np.split(order, np.searchsorted(row[order], range(1, rows))):
            for start in range(0, len(lines), BLOCK):
                some = lines[start : start + BLOCK]
                own, last, x = int(row[some[0]]), reach[some[-1]], self.x[pattern[some]]
                shares = np.cumsum(by_line[some].toarray()[:, last - 1 :: -1], axis=1)[:, ::-1]
                shares[shares < 1e-13 * shares.max(axis=1, keepdims=True)] = 0
                z = dense(x[:, list(self.columns)])
                blocks.append(RowOfPeople(own, x, z, shares * self.occupied[own, :last]))
        return blocks

    def rows(self, events: EventCounts) -> Any:
        x = self.x[events.pattern]
        z, place = dense(x[:, list(self.columns)]), np.divmod(events.cell, self.occupied.shape[1])
        varying = [own[:, None] * basis[place] for own, basis in zip(z.T, self.bases, strict=True)]
        if sparse.issparse(x):
            return sparse.hstack([x, sparse.csr_array(np.hstack(varying))], format="csr")
        return np.hstack([x, *varying])

    def _weighted(self, beta: np.ndarray) -> Iterator[tuple[RowOfPeople, np.ndarray]]:
        """Each block with its time at risk times the hazard ratio."""
        curves = np.array([basis @ beta[own] for _, basis, own in self.varying])
        for block in self.blocks:
            ratio = block.z @ curves[:, *block.cells]
            ratio += (block.x @ beta[: self.x.shape[1]])[:, None]
            yield block, hazard_ratio(ratio) * block.time

    def expected(self, beta: np.ndarray, rate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        p, slopes = self.x.shape[1], np.zeros_like(beta)
        each = [np.tensordot(beta[:, own], like(beta, b), (1, 2)) for _, b, own in self.varying]
        curves = np.stack(each, axis=1)  # (k, column, u, s)
        # The expected events, then the same times each varying column.
        sums = np.zeros((len(beta), 1 + len(self.columns), *rate.shape[1:]), beta.dtype)
        for z, people in self.strata:
            ratios = hazard_ratio(np.einsum("c,kcus->kus", like(beta, z), curves))
            means, by_term = people.expected(beta[:, :p], rate * ratios)
            sums += like(beta, np.append(1, z))[:, None, None] * means[:, None]
            slopes[:, :p] += by_term
        for block in () if self.strata else self.blocks:
            (x, z, time), cells = (like(beta, part) for part in block[1:]), (..., *block.cells)
            weighted, constant = hazard_ratio(z @ curves[cells]), hazard_ratio(beta[:, :p] @ x.T)
            weighted *= time
            columns = constant[:, None] * np.vstack([np.ones(len(z), z.dtype), z.T])
            sums[cells] += columns @ weighted * rate[cells][:, None]
            slopes[:, :p] += constant * (weighted @ rate[cells][..., None])[..., 0] @ x
        for column, (_, basis, own) in enumerate(self.varying, start=1):
            slopes[:, own] = np.tensordot(sums[:, column], like(beta, basis), 2)
        return sums[:, 0], slopes

    def sums(self, beta: np.ndarray, rate: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        p, total = self.x.shape[1], np.zeros(rate.shape)
        first, information = np.zeros((self.size, *rate.shape)), np.zeros((self.size, self.size))
        second = np.zeros((len(self.columns), p, *rate.shape))  # of each z times x
        for block, time in self._weighted(beta):
            cells = block.cells
            total[cells] += time.sum(axis=0)
            first[:p, *cells] += block.x.T @ time
            information[:p, :p] += dense(scaled(block.x, time @ rate[cells]).T @ block.x)
            for sums, z in zip(second, block.z.T, strict=True):
                sums[:, *cells] += scaled(block.x, z).T @ time
        for sums, (column, basis, own) in zip(second * rate, self.varying, strict=True):
            first[own] = first[column] * np.moveaxis(basis, -1, 0)
            information[:p, own] = np.tensordot(sums, basis, 2)
            information[own, :p] = information[:p, own].T
            for other, functions, theirs in self.varying:
                weighted = sums[other, ..., None] * functions
                information[own, theirs] = np.tensordot(basis, weighted, ((0, 1), (0, 1)))
        return total, first, information

    def third_sums(
        self, beta: np.ndarray, rate: np.ndarray, with_cells: np.ndarray, covariance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        # Beyond its constant part, a person's variance in a cell is the sum over z of
        # ``z * x @ quadratic``, and twice their covariance with the cell is ``x @ linear``.
        p, count = self.x.shape[1], len(self.columns)
        linear, quadratic = 2 * with_cells[:p], np.empty((count, p, *rate.shape))
        for factors, (column, basis, own) in zip(quadratic, self.varying, strict=True):
            linear[column] += 2 * np.einsum("kus,usk->us", with_cells[own], basis)
            factors[:] = 2 * np.tensordot(covariance[:p, own], basis, (1, 2))
            for other, functions, theirs in self.varying:
                factors[other] += np.vecdot(basis @ covariance[own, theirs], functions)
        by_cell, by_term = np.zeros(rate.shape), np.zeros(self.size)
        by_column, constant = np.zeros((count, *rate.shape)), covariance[:p, :p].copy()
        for block, time in self._weighted(beta):
            cells, means = block.cells, time * rate[block.cells]
            variance = row_products(block.x, block.x @ constant)[:, None]
            for factors, z in zip(quadratic, block.z.T, strict=True):
                variance = variance + scaled(block.x, z) @ factors[:, *cells]
            by_cell[cells] += np.einsum("ij,ij->j", means, variance)
            means *= variance + block.x @ linear[:, *cells]
            by_term[:p] += means.sum(axis=1) @ block.x
            by_column[:, *cells] += block.z.T @ means
        for sums, (_, basis, own) in zip(by_column, self.varying, strict=True):
            by_term[own] = np.tensordot(sums, basis, 2)
        return by_cell, by_term
