"""Lay out the modes of one sampler's run in the two flat arrays that the kernel reads."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ..smoothing.designs import TensorDesign
from ..smoothing.likelihood import Likelihood
from ..smoothing.newton import Mode
from ..smoothing.open_group import OpenGroup
from ..smoothing.whitening import whiten
from . import kernel


class Target:
    """The posterior of some surfaces. With an ``opening``, the last one is the entrants'."""

    def __init__(self, modes: Sequence[Mode], opening: OpenGroup | None = None) -> None:
        self.modes = modes
        self._whitenings = [whiten(mode) for mode in modes]
        self._firsts = np.cumsum([0, *(whitening.size for whitening in self._whitenings)])
        self.size = int(self._firsts[-1])
        blocks, bins = [], 0
        for index in range(len(modes)):
            blocks.append(self._block(index, bins, opening is not None and index < len(modes) - 1))
            bins += len(blocks[-1][kernel.BIN_U])
        blocks.append(_shared(modes[0].likelihood, opening, bins))
        fields = [np.ravel(block.get(f, ())) for block in blocks for f in range(kernel.FIELDS)]
        edges = np.cumsum([0, *map(len, fields)], dtype=np.int64)
        self.values = np.concatenate(fields, dtype=float)
        self.starts = edges[
            np.add.outer(kernel.FIELDS * np.arange(len(blocks)), range(kernel.FIELDS + 1))
        ]

    def parameters(self, points: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """By surface, the solver's parameters and log rho for each row of ``points``."""
        parts = zip(
            self._whitenings, self.modes, np.hsplit(points, self._firsts[1:-1]), strict=True
        )
        return [whitening.parameters(mode, part) for whitening, mode, part in parts]

    def _block(self, index: int, first_bin: int, is_open: bool) -> dict[int, Any]:
        likelihood, whitening = self.modes[index].likelihood, self._whitenings[index]
        design, surface = likelihood.design, likelihood.design.surface
        cell, fine, weight, length = _links(likelihood, is_open)
        bins, link_bin = np.unique(fine, return_inverse=True)
        place = np.argsort(whitening.order) + self._firsts[index] + len(whitening.walks)
        if isinstance(design, TensorDesign):
            left = design.bu @ surface.u.spectrum.vectors
            right = design.bs @ surface.s.spectrum.vectors
            bin_u, bin_s = np.divmod(bins, length)
        else:
            left, right = design.rows.reshape(-1, surface.size)[bins], np.ones((1, 1))
            bin_u, bin_s = np.arange(len(bins)), np.zeros(len(bins))
        shape, unit = (left.shape[1], right.shape[1]), np.exp(likelihood.level)
        return {
            kernel.WALKS: whitening.walks,
            kernel.FIXED: whitening.fixed,
            kernel.INFORMATION: whitening.information,
            kernel.COUPLING: whitening.coupling,
            kernel.PULL: whitening.pull,
            kernel.PRESSURE: whitening.pressure,
            kernel.PLACE: np.append(
                surface.unflatten(place[: surface.size]).T, place[surface.size :]
            ),
            kernel.NUMBERS: [self._firsts[index], first_bin, *shape, whitening.power, unit],
            kernel.LEFT: left,
            kernel.RIGHT: right,
            kernel.BIN_U: bin_u,
            kernel.BIN_S: bin_s,
            kernel.LINK_BIN: link_bin,
            kernel.LINK_CELL: cell,
            kernel.WEIGHT: weight,
            kernel.EVENTS: likelihood.events,
            kernel.EXPECTED: likelihood.expected,
            kernel.CASES: likelihood.case_sums,
        }


def _links(likelihood: Likelihood, is_open: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Each link's cell, fine bin and weight, ordered by bin; and the number of fine bins along s.

    Cells without exposure have none, except in an open row: survival needs all of its bins.
    """
    wanted, composition = likelihood.exposure > 0, likelihood.composition
    if composition is None:
        cells = np.flatnonzero(wanted)
        return cells, cells, np.ones(len(cells)), wanted.shape[1]
    wanted[-1] |= is_open
    pairs = sparse.kron(sparse.coo_array(composition.u), sparse.coo_array(composition.s), "coo")
    order = np.argsort(pairs.col, kind="stable")
    order = order[wanted.ravel()[pairs.row[order]]]
    cell, fine = pairs.row[order], pairs.col[order]
    return cell, fine, pairs.data[order] * composition.weights.ravel()[fine], composition.s.shape[1]


def _shared(likelihood: Likelihood, opening: OpenGroup | None, bins: int) -> dict[int, Any]:
    sizes = [bins, likelihood.events.shape[1], 0, 0.0]
    block: dict[int, Any] = {kernel.SIZES: sizes}
    if (people := likelihood.people) is not None:
        block[kernel.X], block[kernel.STEP_START] = people.x, people.steps.indptr
        block[kernel.STEP_CELL], block[kernel.STEP_TIME] = people.steps.indices, people.steps.data
    if opening is not None:
        sizes[kernel.OPEN_AGES] = opening.rows.stop - opening.rows.start
        sizes[kernel.WIDTH] = opening.width
        block[kernel.WAITING], block[kernel.OPEN_X] = opening.waiting, opening.covariates
    return block
