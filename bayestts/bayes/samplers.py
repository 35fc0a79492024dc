"""Run NUTS on a PyMC model, by nutpie or by PyMC itself, and repeat a run that diverges."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import nutpie
import pymc as pm
import pytensor
from nutpie.sample import CompiledModel
from pymc.backends.base import BaseTrace
from pymc.sampling.parallel import Draw
from pytensor.compile.mode import Mode

from .._arguments import MAX_DRAWS, core_count, finite_number, one_of, whole_number
from .._errors import DataError, warn
from ..inference.algebra.threads import one_thread
from ..results import arviz_bridge
from ..results.arviz_bridge import Trace
from .nutpie_models import compile_model
from .transforms import Whitened
from .variables import SamplerModel


class Attempt(NamedTuple):
    """One run's ``target_accept``, and the largest share of divergent draws that is worth another.

    Above that share, the next attempt's smaller steps would not help.
    """

    target_accept: float
    retry_up_to: float


# The runs that are tried in turn, until one has no divergences.
ATTEMPTS = (
    Attempt(target_accept=0.8, retry_up_to=1.0),
    Attempt(target_accept=0.95, retry_up_to=1.0),
    Attempt(target_accept=0.99, retry_up_to=0.005),
    Attempt(target_accept=0.999, retry_up_to=0.0),
)
# A posterior is nearly Gaussian if its ``laplace_gap`` is below this. That is about the sd, over
# draws, of the exact log-posterior less the Gaussian's.
NEARLY_GAUSSIAN = 0.3
# Such a posterior gets this run first. Its longer steps do not diverge there, and they nearly
# double the effective draws per second.
LONG_STEPS = Attempt(target_accept=0.65, retry_up_to=1.0)
MAX_CHAINS = 256

# Whether a sharp ridge can be followed is judged at this many typical points.
RIDGE_TRIALS = 40
# A point is off the ridge if its log-density differs from the start's by this much, plus 1 for
# each parameter. Under a standard normal it would differ by about a half for each.
RIDGE_MISS = 100
# NUTS has no hope if a smaller share of the points is on the ridge.
LEAST_SHARE_ON_RIDGE = 0.8

# Runs the sampler once, at a ``target_accept``.
Sampler = Callable[[float], Trace]


@dataclass(frozen=True)
class Settings:
    """A user's arguments to ``sample``, checked. ``cores`` becomes the number that is used."""

    draws: int
    tune: int
    chains: int
    target_accept: float | None
    sampler: str
    cores: int | None
    progressbar: bool

    def __post_init__(self) -> None:
        for name, most in {"draws": MAX_DRAWS, "tune": MAX_DRAWS, "chains": MAX_CHAINS}.items():
            object.__setattr__(self, name, whole_number(getattr(self, name), name, 1, most))
        object.__setattr__(self, "cores", min(core_count(self.cores), self.chains))
        one_of(self.sampler, "sampler", ("nutpie", "pymc"))
        accept = self.target_accept
        if accept is not None and not 0 < finite_number(accept, "target_accept") < 1:
            raise DataError(f"target_accept must lie between 0 and 1, not {accept}.")


def run(
    model: SamplerModel,
    settings: Settings,
    stream: np.random.SeedSequence,
    laplace_gap: float = np.inf,
) -> Trace:
    """Return a trace with the model's ``kept_names``.

    ``laplace_gap`` says how far the posterior is from a Gaussian, if that is known.
    """
    if _cannot_follow_ridge(model):
        warn(
            "The counts fix the wide groups' totals so tightly, and the shape inside them so "
            "loosely, that NUTS will be very slow and may not converge. A sharp peak beside wide "
            "groups often does this: leave that group out."
        )
    seed = int(stream.generate_state(1)[0])

    with one_thread():
        sample = _make_sampler(model, settings, seed)
        for attempt in _attempts(settings.target_accept, laplace_gap):
            trace = sample(attempt.target_accept)
            divergent_share = arviz_bridge.group(trace, "sample_stats")["diverging"].mean()
            if divergent_share == 0 or divergent_share > attempt.retry_up_to:
                break
    return trace


def _attempts(target_accept: float | None, laplace_gap: float) -> list[Attempt]:
    """Return the runs to try. A ``target_accept`` that the user gave is the only one."""
    if target_accept is not None:
        return [Attempt(target_accept=target_accept, retry_up_to=0.0)]
    if laplace_gap < NEARLY_GAUSSIAN:
        return [LONG_STEPS, *ATTEMPTS]
    return list(ATTEMPTS)


def _make_sampler(model: SamplerModel, settings: Settings, seed: int) -> Sampler:
    if settings.sampler == "pymc":
        return partial(_sample_by_pymc, model, settings, seed)
    if model.discrete_value_vars:
        raise DataError('nutpie cannot sample discrete variables. Use sampler="pymc".')
    return partial(_sample_by_nutpie, compile_model(model), settings, seed)


def _cannot_follow_ridge(model: SamplerModel) -> bool:
    """Say whether the start, or many typical points of the whitened entries, miss a sharp ridge.

    That is the thin, curved region in which wide groups keep their totals (``likelihoods/ridge``).
    """
    whitened = {
        name: transform
        for name, transform in model.transforms.items()
        if isinstance(transform, Whitened)
    }
    if not any(transform.has_sharp_ridge for transform in whitened.values()):
        return False

    # So few evaluations are quicker in Python than a compilation would be.
    log_density = pytensor.function(model.value_vars, model.logp(), mode=Mode("py", None))
    start = model.initial_point(random_seed=0)
    rng = np.random.default_rng(0)

    def typical_point() -> dict[str, np.ndarray]:
        return start | {name: rng.normal(size=start[name].shape) for name in whitened}

    with np.errstate(all="ignore"):
        at_trials = np.array([log_density(**typical_point()) for _ in range(RIDGE_TRIALS)])
        falls = log_density(**start) - at_trials
    on_ridge = abs(falls) < RIDGE_MISS + sum(values.size for values in start.values())
    return bool(on_ridge.mean() < LEAST_SHARE_ON_RIDGE)


def _sample_by_nutpie(
    code: CompiledModel, settings: Settings, seed: int, target_accept: float
) -> Trace:
    """Run nutpie on a model's compiled ``code``. Ctrl-C stops it, and returns no draws."""
    # Left to wait by itself, nutpie would catch Ctrl-C and return the draws that it has.
    running = nutpie.sample(
        code,
        draws=settings.draws,
        tune=settings.tune,
        chains=settings.chains,
        cores=settings.cores,
        target_accept=target_accept,
        seed=seed,
        progress_bar=settings.progressbar,
        save_warmup=False,
        blocking=False,
    )
    try:
        return running.wait()
    except BaseException:
        running.cancel()
        raise


def _sample_by_pymc(
    model: SamplerModel, settings: Settings, seed: int, target_accept: float
) -> Trace:
    """Run PyMC's own NUTS, one chain after another. Ctrl-C stops it, and returns no draws.

    PyMC takes Ctrl-C for the end of a chain, and goes on with the next. So the draws are counted,
    and a gap in them gives the interruption away.
    """
    chain_length = settings.tune + settings.draws
    draws_seen = 0

    def count_draw(trace: BaseTrace, draw: Draw) -> None:
        nonlocal draws_seen
        if draw.chain * chain_length + draw.draw_idx != draws_seen:
            raise InterruptedError
        draws_seen += 1

    try:
        # What a user added may have data in its constants, so the code must not stay on disk.
        # A step that overflows counts as a divergence, so NumPy need not warn of it too.
        with pytensor.config.change_flags(numba__cache=False), np.errstate(all="ignore"):
            trace = pm.sample(
                model=model,
                var_names=model.kept_names,
                nuts_sampler="pymc",
                draws=settings.draws,
                tune=settings.tune,
                chains=settings.chains,
                cores=1,
                target_accept=target_accept,
                random_seed=seed,
                callback=count_draw,
                progressbar=settings.progressbar,
                compute_convergence_checks=False,
            )
    except InterruptedError:
        raise KeyboardInterrupt from None
    except ValueError as error:
        if "Not enough samples" in str(error):  # it was interrupted while it tuned
            raise KeyboardInterrupt from None
        raise
    if draws_seen < settings.chains * chain_length:
        raise KeyboardInterrupt
    return trace
