"""From a log-hazard's entries, its coefficients in the prior's eigenbasis, to its values."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from ..inference.algebra.newton import Mode
from ..terms.designs import GridDesign, TensorDesign
from ..terms.log_hazard import LogHazard
from ..terms.surfaces import Surface, Tensor


def split(vector: Any, modes: Sequence[Mode]) -> list[Any]:
    """One piece for each mode's parameters."""
    edges = np.cumsum([0, *(len(mode.parameters) for mode in modes)]).tolist()
    return [vector[a:b] for a, b in pairwise(edges)] if modes[1:] else [vector]


def shaped(surface: Surface, entries: Any) -> Any:
    """``surface.unflatten`` for a tensor."""
    if isinstance(surface, Tensor) and surface.flipped:
        return entries.reshape(surface.shape[::-1]).T
    return entries.reshape(surface.shape)


def coefficients(surface: Surface, entries: Any) -> Any:
    if isinstance(surface, Tensor):
        return surface.u.spectrum.vectors @ shaped(surface, entries) @ surface.s.spectrum.vectors.T
    return entries


def on_grid(design: GridDesign, entries: Any, other: Any = None, pick: Any = None) -> Any:
    """A surface in the bins (u, s). ``pick`` chooses between its splines and an ``other``'s."""

    def matrix(of: Any) -> Any:
        return of(design) if other is None else pick(of(design), of(other))

    surface = design.surface
    if isinstance(design, TensorDesign):
        along_s = shaped(surface, entries) @ matrix(
            lambda x: (x.bs @ x.surface.s.spectrum.vectors).T
        )
        return (design.bu @ surface.u.spectrum.vectors) @ along_s
    return (matrix(lambda x: x.rows.reshape(-1, surface.size)) @ entries).reshape(
        design.rows.shape[:2]
    )


def by_group(mode: Mode, entries: Any) -> list[tuple[Any, Any]]:
    """For each group of a mode: its surface's entries, and the coefficients of its other terms."""
    first = mode.likelihood.groups[0]
    surface, rest = entries[: first.n], entries[first.n : first.log_hazard.size]
    if pooling := mode.penalty.log_hazard.pooling:
        term, place, _ = pooling
        departures = entries[place].reshape((term.groups, -1))
        return [(surface[term.entries].inc(departures[k]), rest) for k in range(term.groups)]
    return [(surface, rest)]


def units(model: LogHazard) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The entries of a constant 1, and the centre and scale of each entry's covariate."""
    constant, centre, scale = np.zeros(model.size), np.zeros(model.size), np.ones(model.size)
    constant[: model.surface.size] = model.surface.to_eigen(model.surface.constant)
    centre[model.beta], scale[model.beta] = model.linear.centre, model.linear.scale
    return constant, centre, scale


def to_user_units(mode: Mode, entries: Any) -> Any:
    """The priors are for standardized covariates and the average person's log-hazard, less its
    level. The results are for covariates as they were given, and the log-hazard where they are 0.
    """
    constant, centre, scale = units(mode.penalty.log_hazard)
    if mode.penalty.log_hazard.linear.size:
        entries = entries / scale - constant * (centre / scale * entries).sum()
    return entries + constant * mode.likelihood.level


def from_user_units(mode: Mode, entries: Any) -> Any:
    constant, centre, scale = units(mode.penalty.log_hazard)
    if mode.penalty.log_hazard.linear.size:
        entries = entries * scale + constant * (centre * entries).sum(axis=-1, keepdims=True)
    return entries - constant * mode.likelihood.level
