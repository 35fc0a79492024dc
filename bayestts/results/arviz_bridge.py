"""Everything that differs between the two generations of ArviZ (0.23 and 1).

ArviZ is slow to import, so each function imports it when it is called.
"""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import xarray as xr

if TYPE_CHECKING:
    from arviz import InferenceData

# Draws in named groups, such as "posterior": a DataTree, or an InferenceData before ArviZ 1.
Trace: TypeAlias = "xr.DataTree | InferenceData"

# A log-likelihood whose draws all lie this close together is taken to be constant.
CONSTANT_TO_ROUNDING = 1e-8
# ArviZ needs this many draws in each chain to judge convergence.
FEWEST_DRAWS = 4


def _is_arviz_1() -> bool:
    import arviz as az

    return int(az.__version__.split(".")[0]) >= 1


def container(groups: Mapping[str, xr.Dataset]) -> Trace:
    """Return the groups in the container that the installed ArviZ uses."""
    import arviz as az

    if _is_arviz_1():
        return xr.DataTree.from_dict(dict(groups))
    return az.InferenceData(**groups)


def group(trace: Trace, name: str) -> xr.Dataset:
    """Return one group of either container, as a plain Dataset."""
    node = trace[name]
    if isinstance(node, xr.DataTree):
        return node.to_dataset()
    if isinstance(node, xr.DataArray):
        raise KeyError(f"{name!r} is a variable, and not a group.")
    return node


def pointwise_loo(log_likelihood: np.ndarray) -> np.ndarray:
    """Return each bin's elpd by PSIS-LOO in one row, and its Pareto k in a second.

    ``log_likelihood`` is (chain, draw, bin). ArviZ's warnings are held back, since the caller has
    k and reports it.
    """
    # Where all draws agree there is no tail to fit: one generation raises, the other has k = inf.
    elpd = log_likelihood.mean(axis=(0, 1))
    pareto_k = np.zeros(log_likelihood.shape[-1])
    varies = np.ptp(log_likelihood, axis=(0, 1)) > CONSTANT_TO_ROUNDING
    if not varies.any():
        return np.stack([elpd, pareto_k])

    varying = xr.Dataset({"y": (("chain", "draw", "bin"), log_likelihood[..., varies])})
    with warnings.catch_warnings(action="ignore"):
        import arviz as az

        trace = container({"log_likelihood": varying})
        if _is_arviz_1():
            loo = az.loo(trace, pointwise=True, reff=1.0)
            elpd[varies] = loo.elpd_i.values
        else:
            loo = az.loo(trace, pointwise=True, reff=1.0, scale="log")
            elpd[varies] = loo.loo_i.values
        pareto_k[varies] = loo.pareto_k.values
    return np.stack([elpd, pareto_k])


def convergence(draws: np.ndarray) -> tuple[float, float]:
    """Return the largest R-hat and the smallest bulk ESS of draws (chain, draw, quantity).

    A single chain is judged by its halves. Chains that are too short to judge, or stuck, get the
    worst of both.
    """
    import arviz as az

    if len(draws) == 1:
        half = draws.shape[1] // 2
        draws = draws[0, : 2 * half].reshape(2, half, draws.shape[2])
    if draws.shape[1] < FEWEST_DRAWS or not np.ptp(draws, axis=1).all():
        return np.inf, 0.0
    dataset = xr.Dataset({"draws": (("chain", "draw", "quantity"), draws)})
    r_hat = az.rhat(dataset)["draws"].max()
    ess = az.ess(dataset, method="bulk")["draws"].min()
    return float(r_hat), float(ess)
