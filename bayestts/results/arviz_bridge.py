"""Everything that differs between the two generations of ArviZ (0.23 and 1)."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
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


def pointwise_loo(log_likelihood: np.ndarray) -> np.ndarray:
    """The PSIS-LOO elpd and Pareto k, stacked, of each bin in (chain, draw, bin).

    ArviZ's warnings are held back: the caller has k, and reports it.
    """
    result = np.stack([log_likelihood.mean(axis=(0, 1)), np.zeros(log_likelihood.shape[-1])])
    # Where all draws agree there is no tail to fit: one generation raises, the other has k = inf.
    varies = np.ptp(log_likelihood, axis=(0, 1)) > 1e-8
    if not varies.any():
        return result
    values = xr.Dataset({"y": (("chain", "draw", "bin"), log_likelihood[..., varies])})
    with warnings.catch_warnings(action="ignore"):
        import arviz as az

        trace = container({"log_likelihood": values})
        if _is_modern(az):
            found = az.loo(trace, pointwise=True, reff=1.0)
            result[:, varies] = found.elpd_i.values, found.pareto_k.values
        else:
            found = az.loo(trace, pointwise=True, reff=1.0, scale="log")
            result[:, varies] = found.loo_i.values, found.pareto_k.values
    return result


def convergence(draws: np.ndarray) -> tuple[float, float]:
    """The largest R-hat and the smallest bulk ESS of (chain, draw, quantity) draws."""
    import arviz as az

    if len(draws) == 1:  # a single chain is judged by its halves
        draws = draws[0, : draws.shape[1] // 2 * 2].reshape(2, -1, draws.shape[2])
    if draws.shape[1] < 4 or not np.ptp(draws, axis=1).all():  # too short to judge, or stuck
        return np.inf, 0.0
    dataset = xr.Dataset({"x": (("chain", "draw", "quantity"), draws)})
    return float(az.rhat(dataset)["x"].max()), float(az.ess(dataset, method="bulk")["x"].min())
