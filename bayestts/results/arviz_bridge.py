"""Everything that differs between the two generations of ArviZ (0.23 and 1)."""

from collections.abc import Mapping
from typing import Any

import xarray as xr


def _is_modern(az: Any) -> bool:
    return int(az.__version__.split(".")[0]) >= 1


def container(groups: Mapping[str, xr.Dataset]) -> Any:
    """The installed ArviZ's container: a DataTree, or an InferenceData before version 1."""
    import arviz as az

    return xr.DataTree.from_dict(dict(groups)) if _is_modern(az) else az.InferenceData(**groups)


def group(trace: Any, name: str) -> xr.Dataset:
    """One group of either container, as a plain Dataset."""
    node = trace[name]
    return node.to_dataset() if isinstance(node, xr.DataTree) else node


def loo(trace: Any) -> tuple[float, float, xr.DataArray, xr.DataArray]:
    """PSIS-LOO: the elpd, its standard error, and the pointwise elpd and Pareto k."""
    import arviz as az

    result = az.loo(trace, pointwise=True)
    if _is_modern(az):
        return float(result.elpd), float(result.se), result.elpd_i, result.pareto_k
    return float(result.elpd_loo), float(result.se), result.loo_i, result.pareto_k
