"""A fit without its data: what it needs to predict, and nothing that is one person's own value."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from .._errors import DataError
from ..data.bin_choice import NARROWEST
from ..data.binned import BinnedData
from ..data.grid import TimeBins, UnequalBins, round_step
from ..inference.causes import Solution
from ..inference.estimate import Estimate
from ..inference.time_scale import MAX_FLAT_BINS
from ..terms.bin_effects import BinEffects
from ..terms.linear import Linear
from ..terms.log_hazard import LogHazard
from ..terms.smooth import Smooth
from .fitted import Fitted

# Only these of an estimate's arrays and diagnostics are kept, so that new ones are left out.
ARRAYS = ("term_ed", "beta_quantiles")
DIAGNOSTICS = (
    *("trend", "wide group", "terms", "not flat", "not converged", "sampler"),
    *("check", "unsettled", "small clusters", "swings"),
)
IN_WORDS = {
    "few events": "it rests on few events, so the prior matters.",
    "far from the data": "it was far from the data that it was fitted to.",
    "runaway rates": "its ungrouped rates ran away.",
}


def without_data(fitted: Fitted) -> Fitted:
    table = fitted.table
    if not table.has_counts:
        return fitted
    old = table.grid.s
    derived = isinstance(old, UnequalBins) and not table.roles.get("own_bins")
    bins = _round_bins(old) if derived else old
    columns = np.clip(np.ceil(old.position(bins.midpoints)).astype(np.intp) - 1, 0, None)
    solutions = [
        Solution(
            [_estimate(x, old if derived else None) for x in solution.estimates],
            {"supported": near[:, columns].astype(np.int8)},
        )
        for solution, near in zip(fitted.solutions, fitted.supported, strict=True)
    ]
    design = fitted.design and fitted.design.without_data()
    bare = _labels_of(table, bins)
    return replace(fitted, table=bare, design=design, solutions=solutions, added=xr.Dataset())


def _round_bins(bins: TimeBins) -> UnequalBins:
    """Default edges are fractions of the longest follow-up, and the last but one is that itself."""
    step, inner = round_step((bins.high - bins.low) / 80), bins.edges[1:-2]
    rounded = {
        float(f"{x:.1g}" if x < 10 * step else f"{step * round(x / step):.12g}") for x in inner
    }
    return UnequalBins(
        (bins.low, *sorted(x for x in rounded if bins.low < x < bins.high), bins.high)
    )


def _labels_of(table: BinnedData, bins: TimeBins) -> BinnedData:
    grid = replace(table.grid, s=bins)
    events = np.full((*table.events.shape[:2], *grid.shape), np.nan)
    return BinnedData(
        grid,
        table.causes,
        table.groups,
        table.names,
        events,
        events[:, 0],
        censored=table.censored,
        background=table.background and table.background.without_data(),
        roles=table.roles,
    )


def _estimate(estimate: Estimate, derived: TimeBins | None) -> Estimate:
    found = estimate.diagnostics
    diagnostics: dict[str, Any] = {name: found[name] for name in DIAGNOSTICS if name in found}
    if words := [text for name, text in IN_WORDS.items() if name in found]:
        diagnostics["in words"] = " Also, ".join(words)
    return replace(
        estimate,
        log_hazard=_log_hazard(estimate.log_hazard, derived),
        deviance=np.nan,
        aic=np.nan,
        bic=np.nan,
        diagnostics=diagnostics,
        arrays={name: estimate.arrays[name] for name in ARRAYS if name in estimate.arrays},
    )


def _log_hazard(model: LogHazard, derived: TimeBins | None) -> LogHazard:
    """Without the covariates' means and sds, or any times that follow from ``derived`` bins."""
    smooths = {x.columns[0]: x for x, _, _ in model.placed(Smooth)}
    if linear := model.linear.size and model.linear:
        # A figure of s(x) is drawn against a round value near the mean.
        centre = tuple(
            smooths[k].rounded(mean) if k in smooths else 0.0
            for k, mean in zip(linear.columns, linear.centre, strict=True)
        )
        bare = replace(linear, centre=centre, scale=(1.0,) * linear.size)
        model = replace(
            model, terms=tuple(bare if isinstance(x, Linear) else x for x in model.terms)
        )
    if derived is None:
        return model
    if any(term.breaks for term, _, _ in model.placed(BinEffects)):
        raise DataError(
            "What extend= added changes at the default edges of the bins of s, one of which is the "
            "longest follow-up. Give prepare a round s_range, and sample again."
        )
    axis = model.surface.s
    if len(axis.flat) > MAX_FLAT_BINS + 2:  # a fit that swung: these reach the last exit
        return model.on_scale(
            axis.shift, tuple(dict.fromkeys(float(f"{x:.2g}") for x in axis.flat))
        )
    if axis.flat and np.isclose(derived.widths[0], NARROWEST * derived.edges[-2:], 1e-6, 0).any():
        factor = float(f"{axis.flat[1]:.3g}") / axis.flat[1]
        return model.on_scale(axis.shift, tuple(float(f"{x * factor:.6g}") for x in axis.flat))
    return model
