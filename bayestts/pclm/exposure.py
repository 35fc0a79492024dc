"""Grouped exposures: ungrouping them, and what the uncertainty of that does to the rates.

The PCLM of rates needs the exposure of each fine bin. If only the groups' totals are known, another
PCLM is fitted to those. Its spline coefficients, the exposures' *shape*, say how to divide each
total among its bins.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import xarray as xr

from .._numbers import batches
from .._saved_names import saved_as, saved_fields
from ..inference.algebra.newton import Mode
from ..inference.smoother import Smoother
from ..likelihoods.links import TINY, Composition
from ..likelihoods.open_group import pclm_likelihood
from ..terms.designs import make_design
from ..terms.priors import Priors
from ..terms.surfaces import Surface
from .grouped import Grouped

# Grouped exposures are ungrouped as if a group's mean were this count, whatever their unit.
EXPOSURE_AS_COUNT = 10_000
# How many draws are worked out on the fine bins at a time, which bounds the memory.
DRAWS_AT_ONCE = 256


def composition_of(data: Grouped) -> Composition:
    """How the fine bins add up to the groups, each weighted by its exposure or else by 1."""
    u_matrix, s_matrix = data.matrices
    weights = np.ones(data.shape) if data.exposure is None else data.exposure
    return Composition(u_matrix, s_matrix, weights)


def _without_peaks(surface: Surface) -> Surface:
    """The surface for the exposures, which need not have a peak where the rates do."""
    return replace(surface, u=replace(surface.u, peak=None), s=replace(surface.s, peak=None))


def exposure_smoother(data: Grouped, surface: Surface, totals: np.ndarray) -> Smoother:
    """Fit a PCLM to the groups' ``totals`` of exposure, and return its smoother at the mode."""
    as_counts = totals * EXPOSURE_AS_COUNT / totals.mean()
    unweighted = composition_of(replace(data, exposure=None))
    likelihood = pclm_likelihood(
        _without_peaks(surface), data.midpoints, as_counts, unweighted, Priors()
    )
    return Smoother.of(likelihood, Priors(), "bayes")


def divide(data: Grouped, surface: Surface, totals: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """Divide each group's total among its fine bins, in proportion to ``exp(B shape)``.

    ``shapes`` is (..., coefficients), and the result (..., u bins, s bins).
    """
    logs = make_design(_without_peaks(surface), *data.midpoints).times(shapes)
    proportions = np.exp(logs - logs.max(axis=(-2, -1), keepdims=True))  # at most 1: no overflow
    return composition_of(data).divide(totals, np.maximum(proportions, TINY))


@saved_as("ExposureDraws")
@dataclass(frozen=True)
class ExposureDraws:
    """For each draw of the rates, one way to divide the exposures, and its effect on that draw.

    The rates are fitted once, with the exposures at their mode. Other exposures E would multiply a
    group's expected count by

        exp(d) = sum(E * rate) / sum(fitted E * rate)

    over its bins. To the first order, the rates' coefficients would then move by

        shift = -H^-1 J' (mean * d)

    where ``mean`` has the groups' expected counts, J the derivatives of their logarithms in the
    coefficients, and H is the penalized information. The counts do not feed back into E.
    """

    shapes: np.ndarray  # (draws, coefficients) of the exposures' own PCLM
    shifts: np.ndarray  # (draws, coefficients) to add to the draws of the rates' coefficients

    @classmethod
    def draw(
        cls, data: Grouped, totals: np.ndarray, mode: Mode, count: int, rng: np.random.Generator
    ) -> Self:
        """Draw ``count`` shapes for the ``totals`` of exposure, and shift the rates' ``mode``."""
        design = mode.likelihood.groups[0].design
        (estimate,) = exposure_smoother(data, design.surface, totals).draw(count, rng).estimates
        shapes = estimate.draws[0]  # its only chain

        composition = composition_of(data)
        rates = np.exp(design.times(mode.parameters))
        fitted_counts = composition.add_up(composition.weights * rates)
        shifts = np.empty_like(shapes)
        for rows in batches(count, DRAWS_AT_ONCE):
            exposure = divide(data, design.surface, totals, shapes[rows])
            other_counts = composition.add_up(exposure * rates)
            log_ratios = np.log((other_counts + TINY) / (fitted_counts + TINY))
            shifts[rows] = mode.factor.solve(mode.state.score_change(log_ratios))
        return cls(shapes=shapes, shifts=shifts)

    def select(self, rows: slice) -> Self:
        """Only these draws."""
        return replace(self, shapes=self.shapes[rows], shifts=self.shifts[rows])

    def to_stored(self, surface: Surface) -> xr.Dataset:
        """The arrays for a saved fit, with the coefficients laid out along the two axes."""
        dims = ("draw", "u_basis", "s_basis")
        return xr.Dataset(
            {name: (dims, surface.unflatten(draws)) for name, draws in saved_fields(self).items()}
        )

    @classmethod
    def from_stored(cls, surface: Surface, arrays: xr.Dataset) -> Self:
        """The inverse of ``to_stored``."""
        return cls(
            shapes=surface.flatten(arrays["shapes"].values),
            shifts=surface.flatten(arrays["shifts"].values),
        )
