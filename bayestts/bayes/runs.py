"""Read a trace: its draws, the sampler's statistics, and whether it is of the model at hand.

The trace may come from ``sample()``, from a user's own sampler, or from a fit's ``to_arviz()``. So
nothing about it is taken on trust.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from itertools import zip_longest
from math import prod
from typing import Self

import numpy as np
import xarray as xr

from .._errors import DataError
from ..io.columns import listing
from ..results import arviz_bridge
from ..results.arviz_bridge import Trace
from ..results.estimates import FLAGS, STATISTICS
from ..results.variables.entry_labels import part_of
from ..results.variables.layouts import Labels, Layout

# What nutpie calls the sampler's statistics, where PyMC calls them otherwise.
NUTPIE_NAMES = {"lp": "logp", "tree_depth": "depth", "reached_max_treedepth": "maxdepth_reached"}
# The depth at which every common NUTS cuts its trees short, unless it is told otherwise.
USUAL_MAX_DEPTH = 10
# The statistics that add up over independent runs.
ADDITIVE_STATISTICS = ("energy", "lp", "n_steps")


@dataclass(frozen=True)
class Run:
    """The ``draws`` of one model's own variables, and of any that a user ``added``.

    Each of the sampler's ``statistics`` is (1, chain, draw). Draws from the priors have none.
    """

    draws: xr.Dataset
    statistics: dict[str, np.ndarray] = field(default_factory=dict)
    added: xr.Dataset = field(default_factory=xr.Dataset)

    @classmethod
    def of(cls, trace: Trace) -> Self:
        """Return a whole posterior as one model's."""
        return cls(group_of(trace, "posterior"), statistics_of(trace))

    @property
    def is_extended(self) -> bool:
        """Whether a user has extended the log-hazard."""
        return "extension" in self.draws

    def values(self, name: str, size: int) -> np.ndarray:
        """Return a variable's draws as (chain, draw, size), or say what is wrong with the trace."""
        if name not in self.draws or not {"chain", "draw"} <= set(self.draws[name].dims):
            raise DataError(
                f"The trace must have {name!r} by chain and draw in its posterior group. Give "
                "from_trace the result of pm.sample on this model's to_pymc(), with all its "
                "variables."
            )
        variable = self.draws[name].transpose("chain", "draw", ...)
        if prod(variable.shape[2:]) != size:
            raise DataError(f"The trace is of another model: its {name!r} has a different size.")
        if not variable.size or not np.isfinite(variable.values).all():
            raise DataError(f"The trace lacks draws of {name!r}. Was the sampling interrupted?")
        return variable.values.reshape(*variable.shape[:2], size)


def group_of(trace: Trace, name: str) -> xr.Dataset:
    """Return a group of the trace. If there is none, or this is no trace, it is empty."""
    try:
        group = arviz_bridge.group(trace, name)
    except (AttributeError, KeyError, TypeError, ValueError):
        return xr.Dataset()
    return group if isinstance(group, xr.Dataset) else xr.Dataset()


def statistics_of(trace: Trace) -> dict[str, np.ndarray]:
    """Return the sampler's statistics, each (1, chain, draw). Those that it does not keep are 0."""
    sizes = group_of(trace, "posterior").sizes
    shape = sizes.get("chain", 1), sizes.get("draw", 1)
    recorded = group_of(trace, "sample_stats")
    by_name = {}
    for name in STATISTICS:
        recorded_name = name if name in recorded else NUTPIE_NAMES.get(name, name)
        if recorded_name in recorded:
            # A compound sampler has a last axis, over its step methods.
            by_name[name] = recorded[recorded_name].values.reshape(1, *shape, -1).max(axis=-1)
    if "tree_depth" in by_name:
        by_name.setdefault("reached_max_treedepth", by_name["tree_depth"] >= USUAL_MAX_DEPTH)
    filled = {name: by_name.get(name, np.zeros((1, *shape))) for name in STATISTICS}
    return filled | {name: filled[name] > 0 for name in FLAGS}


def share_among(statistics: dict[str, np.ndarray], count: int) -> dict[str, np.ndarray]:
    """Return the share of each of so many groups or states in one run. ``to_arviz`` adds them."""
    if count == 1:
        return dict(statistics)
    return statistics | {name: statistics[name] / count for name in ADDITIVE_STATISTICS}


def own_variables(group: xr.Dataset, prefix: str, names: Collection[str]) -> xr.Dataset:
    """Return those of one part's variables that the ``group`` has, without the part's prefix."""
    variables = group[[prefix + name for name in names if prefix + name in group]]
    full_names = map(str, {*variables.variables, *variables.dims})
    return variables.rename({name: name.removeprefix(prefix) for name in full_names})


def added_variables(group: xr.Dataset, own_names: Collection[str]) -> xr.Dataset:
    """Return the variables that are not the model's own, nor in a sampler's coordinates."""
    names = [name for name in group if name not in own_names and not str(name).endswith("__")]
    if not names:
        return xr.Dataset()
    added = group[names].reset_coords(drop=True).drop_attrs()
    return added.transpose("chain", "draw", ..., missing_dims="ignore")


def require_counts(trace: Trace, name: str, counts: np.ndarray) -> None:
    """Refuse a trace that says it was drawn given other counts."""
    observed = group_of(trace, "observed_data").get(name, counts)
    if observed.shape != counts.shape or not np.allclose(observed, counts):
        raise DataError(f"The trace is of other data: its observed {name} are not the model's.")


def require_labels(draws: xr.Dataset, layouts: Mapping[str, Layout]) -> None:
    """Refuse ``draws`` whose labels are not those of the model's variables, which are by name."""
    for name, layout in layouts.items():
        for dim, labels in layout.items():
            if name in draws and dim in draws[name].coords:
                _require_same_labels(dim, draws[dim].values, labels)


def _require_same_labels(dim: str, of_trace: np.ndarray, of_model: Labels) -> None:
    is_only_numbered = of_trace.tolist() == list(range(len(of_model)))
    theirs = _as_text(of_trace)
    ours = _as_text(of_model)
    if is_only_numbered or theirs == ours:
        return
    if not dim.endswith("entry"):
        raise DataError(
            f"The trace is of another model: along {dim!r} it has {listing(theirs)}, where this "
            f"model has {listing(ours)}."
        )
    pairs = zip_longest(theirs, ours, fillvalue="")
    their_label, our_label = next(pair for pair in pairs if pair[0] != pair[1])
    raise DataError(
        f"The trace is of another model: its entries for {part_of(our_label or their_label)!r} "
        "come from other data or priors, or a different s_scale, range, segments or formula. "
        'For the draws of a frequentist fit, give the model s_scale="linear".'
    )


def _as_text(labels: Labels) -> list[str]:
    """Labels for comparison, whatever their types have become in a sampler or in a file."""
    return [f"{label:.9g}" if isinstance(label, float) else str(label) for label in labels]
