"""Run nutpie or PyMC's own NUTS on a target, whichever generation is installed."""

import threading
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import nutpie
import pymc as pm

from .._arguments import MAX_DRAWS, core_count, finite_number, one_of, whole_number
from .._errors import DataError
from ..results import arviz_bridge
from .packing import Target
from .whitened import whitened_model

# Our name for each statistic, then nutpie's where it differs. PyMC's are the same as ours.
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "lp": "logp",
    "tree_depth": "depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
}
# Each target_accept in turn, with the share of divergences above which the next is hopeless.
ATTEMPTS = (0.9, 1.0), (0.99, 0.005), (0.999, 0.0)
_compiled: dict[int, Any] = {}
_lock = threading.Lock()


@dataclass(frozen=True)
class Settings:
    """A user's arguments to ``sample``."""

    draws: int
    tune: int
    chains: int
    target_accept: float | None
    sampler: str
    cores: int | None
    progressbar: bool

    def __post_init__(self) -> None:
        for name, fewest, most in (
            ("draws", 1, MAX_DRAWS),
            ("tune", 1, MAX_DRAWS),
            ("chains", 1, 256),
        ):
            object.__setattr__(self, name, whole_number(getattr(self, name), name, fewest, most))
        object.__setattr__(self, "cores", min(core_count(self.cores), self.chains))
        one_of(self.sampler, "sampler", ("nutpie", "pymc"))
        given = self.target_accept
        if given is not None and not 0 < finite_number(given, "target_accept") < 1:
            raise DataError(f"target_accept must lie between 0 and 1, not {self.target_accept}.")


def compiled_for(target: Target) -> Any:
    """nutpie's model for a target. Each size of target is compiled once in a process."""
    with _lock:
        if target.size not in _compiled:
            model = nutpie.compile_pymc_model(whitened_model(target))
            empty = {"values": target.values[:0], "starts": target.starts[:0]}
            for shared in model.logp_func.get_shared():  # keep the code, but nobody's data
                shared.set_value(empty[shared.name])
            _compiled[target.size] = model.with_data(**empty)
    return _compiled[target.size].with_data(values=target.values, starts=target.starts)


def run(target: Target, settings: Settings, seed: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The draws (chain, draw, size) and the sampler's statistics (chain, draw)."""
    if settings.target_accept is not None:
        return _run_once(target, settings, seed)
    for accept, hopeless in ATTEMPTS:
        found = _run_once(target, replace(settings, target_accept=accept), seed)
        if not 0 < found[1]["diverging"].mean() <= hopeless:
            break
    return found


def _run_once(
    target: Target, settings: Settings, seed: int
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    common = {
        name: getattr(settings, name) for name in ("draws", "tune", "chains", "target_accept")
    }
    if settings.sampler == "nutpie":
        trace = nutpie.sample(
            compiled_for(target),
            seed=seed,
            cores=settings.cores,
            progress_bar=settings.progressbar,
            save_warmup=False,
            **common,
        )
    else:
        trace = pm.sample(
            model=whitened_model(target),
            nuts_sampler="pymc",
            random_seed=seed,
            cores=1,
            progressbar=settings.progressbar,
            compute_convergence_checks=False,
            **common,
        )
    points = arviz_bridge.group(trace, "posterior")["x"].values
    if points.shape[:2] != (settings.chains, settings.draws) or np.isnan(points).any():
        raise KeyboardInterrupt  # both samplers catch it, and return what they have
    found = arviz_bridge.group(trace, "sample_stats")
    names = {ours: ours if ours in found else theirs for ours, theirs in _STATISTICS.items()}
    return points, {ours: found[name].values for ours, name in names.items()}
