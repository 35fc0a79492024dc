"""Run nutpie or PyMC's own NUTS on a model, whichever generation is installed."""

import ctypes
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor
import xarray as xr
from nutpie.compiled_pyfunc import from_pyfunc

from .._arguments import MAX_DRAWS, core_count, finite_number, one_of, whole_number
from .._errors import DataError, warn
from ..inference.algebra.threads import one_thread
from ..results import arviz_bridge
from .compiling import INTERPRETED, compiled
from .transforms import NormalScore, Whitened

# Each target_accept in turn, with the share of divergences above which the next is hopeless.
ATTEMPTS = (0.8, 1.0), (0.95, 1.0), (0.99, 0.005), (0.999, 0.0)
# Under this ``Posterior.gap`` longer steps do not diverge, and nearly double the ESS per second.
NEARLY_GAUSSIAN, FIRST_ATTEMPT = 0.3, (0.65, 1.0)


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


def run(
    model: pm.Model, settings: Settings, stream: np.random.SeedSequence, gap: float = np.inf
) -> Any:
    """A trace of the model's free variables, and of what ``extend`` added to the log-hazard."""
    kept = [*model.free_RVs, *(x for x in model.deterministics if x.name == "extension")]
    if _is_hopeless(model):
        warn(
            "The counts fix the wide groups' totals so tightly, and the shape inside them so "
            "loosely, that NUTS will be very slow and may not converge. A sharp peak beside wide "
            "groups often does this: leave that group out."
        )
    once = _nutpie if settings.sampler == "nutpie" else _pymc
    given, seed = settings.target_accept, int(stream.generate_state(1)[0])
    attempts = [FIRST_ATTEMPT] * (gap < NEARLY_GAUSSIAN) + [*ATTEMPTS]
    for accept, hopeless in attempts if given is None else [(given, 0.0)]:
        with one_thread():
            trace = once(model, kept, replace(settings, target_accept=accept), seed)
        if not 0 < arviz_bridge.group(trace, "sample_stats")["diverging"].mean() <= hopeless:
            break
    return trace


def _is_hopeless(model: pm.Model) -> bool:
    """Whether the start, or many typical points of the whitened entries, miss a sharp ridge."""
    found = {x: t for x, t in model.rvs_to_transforms.items() if isinstance(t, Whitened)}
    if not any(ridge and ridge.sharp for x in found.values() for ridge in x.ridges):
        return False
    logp = pytensor.function(model.value_vars, model.logp(), mode=INTERPRETED)
    start, rng = _start(model), np.random.default_rng(0)
    moved = [
        [
            x + (v in found) * rng.normal(size=x.shape)
            for v, x in zip(model.free_RVs, start, strict=True)
        ]
        for _ in range(40)
    ]
    with np.errstate(all="ignore"):
        falls = logp(*start) - np.array([logp(*point) for point in moved])
    return bool((abs(falls) < 100 + sum(x.size for x in start)).mean() < 0.8)


def _options(settings: Settings) -> dict[str, Any]:
    return {name: getattr(settings, name) for name in ("draws", "tune", "chains", "target_accept")}


def _start(model: pm.Model) -> list[np.ndarray]:
    """Our own variables start at the mode, and those that a user added where PyMC puts them."""
    ours = [isinstance(model.rvs_to_transforms[x], NormalScore | Whitened) for x in model.free_RVs]
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        point = {} if all(ours) else model.initial_point(0)
    return [
        np.zeros(x.type.shape) if own else point[model.rvs_to_values[x].name]
        for x, own in zip(model.free_RVs, ours, strict=True)
    ]


def _nutpie(model: pm.Model, kept: list[Any], settings: Settings, seed: int) -> Any:
    if model.discrete_value_vars:
        raise DataError('nutpie cannot sample discrete variables. Use sampler="pymc".')
    parts, outputs = _start(model), model.replace_rvs_by_values(kept)
    first = pytensor.function(
        model.value_vars, outputs, mode=INTERPRETED, on_unused_input="ignore"
    )(*parts)
    # A user's extension may have operations whose form does not tell them apart.
    function = compiled(model, parts, outputs, share="extension" not in model.named_vars)
    start, sizes = np.concatenate(parts, axis=None), [x.size for x in first]
    logp, whole = (partial(function, np.array([n])) for n in (len(start), len(start) + sum(sizes)))

    def in_thread() -> Any:
        # Without this reference, Python would build and free the thread's state at every step.
        ctypes.pythonapi.PyGILState_Ensure()
        return logp

    target = from_pyfunc(
        len(start),
        in_thread,
        lambda *_: lambda x: {"kept": whole(x)[1][len(start) :]},
        [np.dtype(float)],
        [(sum(sizes),)],
        ["kept"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(
            start - 1, start + 1
        ),
    )
    how = {"cores": settings.cores, "progress_bar": settings.progressbar, "save_warmup": False}
    # Left to wait by itself, nutpie would catch Ctrl-C and return the draws that it has.
    sampler = nutpie.sample(target, seed=seed, blocking=False, **how, **_options(settings))
    try:
        trace = sampler.wait()
    except BaseException:
        sampler.cancel()
        raise
    draws, posterior = arviz_bridge.group(trace, "posterior")["kept"].values, xr.Dataset()
    for x, one, own in zip(kept, first, np.split(draws, np.cumsum(sizes), -1), strict=False):
        named = enumerate(model.named_vars_to_dims.get(x.name, [None] * one.ndim))
        dims = "chain", "draw", *(dim or f"{x.name}_dim_{k}" for k, dim in named)
        posterior[x.name] = dims, own.reshape(*own.shape[:2], *one.shape)
    coords = {k: list(x) for k, x in model.coords.items() if x and k in posterior.dims}
    statistics = arviz_bridge.group(trace, "sample_stats")
    return {"posterior": posterior.assign_coords(coords), "sample_stats": statistics}


def _pymc(model: pm.Model, kept: list[Any], settings: Settings, seed: int) -> Any:
    """PyMC takes Ctrl-C for the end of a chain, and goes on. A gap in the draws gives that away."""
    length, done = settings.tune + settings.draws, 0

    def count(trace: Any, draw: Any) -> None:
        nonlocal done
        if draw.chain * length + draw.draw_idx != done:
            raise InterruptedError
        done += 1

    try:
        # PyMC 6 compiles the data into its machine code, which must not stay on disk.
        # A step that overflows counts as a divergence, so NumPy need not warn of it too.
        with pytensor.config.change_flags(numba__cache=False), np.errstate(all="ignore"):
            trace = pm.sample(
                model=model,
                var_names=[x.name for x in kept],
                nuts_sampler="pymc",
                random_seed=seed,
                cores=1,
                callback=count,
                progressbar=settings.progressbar,
                compute_convergence_checks=False,
                **_options(settings),
            )
    except (InterruptedError, ValueError) as error:
        if isinstance(error, ValueError) and "Not enough samples" not in str(error):
            raise
        raise KeyboardInterrupt from None
    if done < settings.chains * length:
        raise KeyboardInterrupt
    return trace
