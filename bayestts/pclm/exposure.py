"""Grouped exposures: ungrouping them, and what the uncertainty of that does to the rates."""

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
CHUNK = 256


def composition_of(data: Grouped) -> Composition:
    return Composition(
        *data.matrices, np.ones(data.shape) if data.exposure is None else data.exposure
    )


def _smooth(surface: Surface) -> Surface:
    """A peak of the rates is none of the exposures."""
    return replace(surface, u=replace(surface.u, peak=None), s=replace(surface.s, peak=None))


def exposure_smoother(data: Grouped, surface: Surface, totals: np.ndarray) -> Smoother:
    """The PCLM of the groups' ``totals`` of exposure, at its mode."""
    counts, even = totals * EXPOSURE_AS_COUNT / totals.mean(), replace(data, exposure=None)
    likelihood = pclm_likelihood(
        _smooth(surface), data.midpoints, counts, composition_of(even), Priors()
    )
    smoother = Smoother(likelihood, Priors(), "bayes")
    smoother.choose()
    return smoother


def divide(data: Grouped, surface: Surface, totals: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """Each group's total over its fine bins, in proportion to the exp of the splines ``shapes``."""
    logs = make_design(_smooth(surface), *data.midpoints).times(shapes)
    weights = np.exp(logs - logs.max(axis=(-2, -1), keepdims=True))
    return composition_of(data).divide(totals, np.maximum(weights, TINY))


@saved_as("ExposureDraws")
@dataclass(frozen=True)
class ExposureDraws:
    """For each draw of the rates, one way to divide the exposures, and its effect on that draw.

    Both are (draw, coefficient). Other exposures E multiply a group's expected count by
    ``exp(d) = sum(E * rate) / sum(fitted E * rate)``, to which the mode's linear response is
    ``shift = -H^-1 J' (mean * d)``. The counts do not feed back into the exposures.
    """

    shapes: np.ndarray
    shifts: np.ndarray

    @classmethod
    def draw(
        cls, data: Grouped, totals: np.ndarray, mode: Mode, count: int, rng: np.random.Generator
    ) -> Self:
        """``count`` draws for the rates' ``mode``."""
        design, composition = mode.likelihood.groups[0].design, composition_of(data)
        shapes = exposure_smoother(data, design.surface, totals).finish(count, rng)[0].draws[0]
        rates = np.exp(design.times(mode.parameters))
        fitted, shifts = composition.add_up(composition.weights * rates), np.empty_like(shapes)
        for rows in batches(count, CHUNK):
            exposure = divide(data, design.surface, totals, shapes[rows])
            changes = np.log((composition.add_up(exposure * rates) + TINY) / (fitted + TINY))
            shifts[rows] = mode.factor.solve(mode.state.score_change(changes))
        return cls(shapes, shifts)

    def to_stored(self, surface: Surface) -> xr.Dataset:
        dims = ("draw", "u_basis", "s_basis")
        return xr.Dataset(
            {name: (dims, surface.unflatten(x)) for name, x in saved_fields(self).items()}
        )

    @classmethod
    def from_stored(cls, surface: Surface, arrays: xr.Dataset) -> Self:
        return cls(*(surface.flatten(arrays[name].values) for name in ("shapes", "shifts")))
