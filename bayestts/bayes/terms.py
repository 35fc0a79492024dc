"""From a log-hazard's entries to its values, as PyTensor graphs.

The *entries* are a log-hazard's coefficients in the basis in which their priors are independent:
the surface's, turned into the eigenbasis of its penalties, and then each term's.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from ..inference.algebra.newton import Mode
from ..terms.designs import GridDesign, TensorDesign
from ..terms.surfaces import Surface, Tensor
from .variables import as_data

# The same arithmetic serves NumPy's arrays and PyTensor's tensors.
ArrayOrTensor: TypeAlias = np.ndarray | TensorVariable


def split(vector: TensorVariable, sizes: Sequence[int]) -> list[TensorVariable]:
    """Cut a vector into consecutive pieces of these sizes."""
    if len(sizes) == 1:
        return [vector]
    ends = np.cumsum(sizes).tolist()
    return [vector[end - size : end] for size, end in zip(sizes, ends, strict=True)]


def unflatten(surface: Surface, entries: TensorVariable) -> TensorVariable:
    """Do for a tensor what ``surface.unflatten`` does for an array."""
    if isinstance(surface, Tensor) and surface.flipped:
        return entries.reshape(surface.shape[::-1]).T
    return entries.reshape(surface.shape)


def spline_coefficients(surface: Surface, entries: TensorVariable) -> TensorVariable:
    """Return ``A = Vu C Vs'``, from the entries C and the penalties' eigenvectors Vu and Vs.

    The coefficients of a sum of curves are its entries.
    """
    if not isinstance(surface, Tensor):
        return entries
    return surface.u.spectrum.vectors @ unflatten(surface, entries) @ surface.s.spectrum.vectors.T


class SurfaceBasis:
    """A surface's splines at the midpoints of the bins, held as data of the model."""

    def __init__(self, design: GridDesign) -> None:
        self._surface = design.surface
        if isinstance(design, TensorDesign):
            along_u = design.bu @ design.surface.u.spectrum.vectors
            along_s = design.bs @ design.surface.s.spectrum.vectors
            self._along_u = as_data("u_basis", along_u, fixed_axes=[1])
            self._along_s = as_data("s_basis", along_s.T, fixed_axes=[0])
        else:
            self._grid_shape = design.rows.shape[:2]
            rows = design.rows.reshape(-1, design.surface.size)
            self._rows = as_data("basis", rows, fixed_axes=[1])

    def on_grid(self, entries: TensorVariable) -> TensorVariable:
        """Return the surface in the bins (u, s).

        A tensor product is ``(Bu Vu) C (Bs Vs)'``, where Bu and Bs are the splines, Vu and Vs the
        penalties' eigenvectors, and C the entries. A sum of curves has a plain design matrix.
        """
        if isinstance(self._surface, Tensor):
            return self._along_u @ (unflatten(self._surface, entries) @ self._along_s)
        return (self._rows @ entries).reshape(self._grid_shape)


def surfaces_by_group(mode: Mode, entries: TensorVariable) -> list[TensorVariable]:
    """Return the entries of each group's surface. A pooled group adds its departure to them."""
    log_hazard = mode.penalty.log_hazard
    common = entries[: log_hazard.surface.size]
    if log_hazard.pooling is None:
        return [common]
    term, place, _ = log_hazard.pooling
    departures = entries[place].reshape((term.groups, -1))
    return [common[term.entries].inc(departures[group]) for group in range(term.groups)]


@dataclass(frozen=True)
class Units:
    """Converts one log-hazard's entries between the solver's units and the user's.

    The solver and the priors take the covariates standardized, and the surface as the average
    person's log-hazard less a constant level. Users get the effects of the covariates as they gave
    them, and the surface as the log-hazard of someone whose covariates are all 0.

    Each array has a number for every entry.

    Attributes
    ----------
    constant
        The entries of a surface that is 1 everywhere.
    level
        The entries of a surface that is at the level everywhere.
    centre, scale
        What standardizes the covariate of each linear effect. For other entries they are 0 and 1.
    """

    constant: ArrayOrTensor
    level: ArrayOrTensor
    centre: ArrayOrTensor
    scale: ArrayOrTensor
    has_covariates: bool

    @classmethod
    def of(cls, mode: Mode) -> Self:
        """Return the units of the log-hazard at a mode, as NumPy arrays."""
        log_hazard = mode.penalty.log_hazard
        surface = log_hazard.surface
        constant = np.zeros(log_hazard.size)
        constant[: surface.size] = surface.to_eigen(surface.constant)
        centre = np.zeros(log_hazard.size)
        centre[log_hazard.beta] = log_hazard.linear.centre
        scale = np.ones(log_hazard.size)
        scale[log_hazard.beta] = log_hazard.linear.scale
        return cls(
            constant=constant,
            level=constant * mode.likelihood.level,
            centre=centre,
            scale=scale,
            has_covariates=log_hazard.linear.size > 0,
        )

    def in_model(self) -> Self:
        """Return the same units, with the arrays that they use held as data of the model."""
        level = as_data("level", self.level, fixed_axes=[0])
        if not self.has_covariates:
            return replace(self, level=level)
        return replace(
            self,
            constant=as_data("constant", self.constant, fixed_axes=[0]),
            level=level,
            centre=as_data("covariate_centre", self.centre, fixed_axes=[0]),
            scale=as_data("covariate_scale", self.scale, fixed_axes=[0]),
        )

    def to_user(self, entries: ArrayOrTensor) -> ArrayOrTensor:
        """Convert one vector of entries from the solver's units to the user's."""
        if self.has_covariates:
            entries = entries / self.scale
            effect_of_means = (self.centre * entries).sum()
            entries = entries - self.constant * effect_of_means
        return entries + self.level

    def to_solver(self, entries: ArrayOrTensor) -> ArrayOrTensor:
        """Convert entries (..., entry) from the user's units to the solver's."""
        if self.has_covariates:
            effect_of_means = (self.centre * entries).sum(axis=-1, keepdims=True)
            entries = entries * self.scale + self.constant * effect_of_means
        return entries - self.level

    def log_jacobian_to_solver(self) -> TensorVariable | float:
        """Return the log-Jacobian of ``to_solver``, which is triangular with diagonal ``scale``."""
        return pt.log(self.scale).sum() if self.has_covariates else 0.0


@dataclass(frozen=True)
class EntryPrior:
    """The prior of one log-hazard's entries, given its smoothing sds.

    In the solver's ``units`` the entries are independent normals, with the precisions

        fixed_precision + sum_k penalties[k] / sd[k] ** 2.

    ``penalties`` is (sd, entry). ``fixed_precision`` is 0 but for the entries that no sd bears on,
    and the ``mean`` is 0 but for the linear effects.
    """

    mean: TensorVariable | float
    fixed_precision: TensorVariable
    penalties: TensorVariable
    units: Units
    sd_count: int
    size: int

    @classmethod
    def of(cls, mode: Mode) -> Self:
        """Return the prior of the log-hazard at a mode, with its arrays as data of the model."""
        log_hazard = mode.penalty.log_hazard
        fixed_precision = mode.penalty.precisions(np.zeros_like(mode.rho))
        penalties = log_hazard.variances[:, None] * log_hazard.eigenvalues
        has_covariates = log_hazard.linear.size > 0
        return cls(
            mean=as_data("mean", mode.penalty.mean, fixed_axes=[0]) if has_covariates else 0.0,
            fixed_precision=as_data("fixed_precision", fixed_precision, fixed_axes=[0]),
            penalties=as_data("penalties", penalties, fixed_axes=[0, 1]),
            units=Units.of(mode).in_model(),
            sd_count=len(log_hazard.axes),
            size=log_hazard.size,
        )

    def precision(self, sds: TensorVariable) -> TensorVariable:
        return self.fixed_precision + sds**-2 @ self.penalties


def prior_precisions(priors: Sequence[EntryPrior], sds: TensorVariable) -> list[TensorVariable]:
    """Return each log-hazard's prior precisions, from a vector with the sds of each in turn."""
    sds_by_prior = split(sds, [prior.sd_count for prior in priors])
    return [prior.precision(its_sds) for prior, its_sds in zip(priors, sds_by_prior, strict=True)]
