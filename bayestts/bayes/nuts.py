"""Sample a hazard model's graph in its independent parts, which mix better apart."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._progress import progress
from ..inference.algebra.threads import one_thread
from ..inference.causes import JointFit, Solution
from ..inference.draws.posterior import Posterior
from ..inference.problem import Problem
from . import traces
from .graph import hazard_model, modes_of
from .samplers import Settings, run


def sample_groups(
    parts: Sequence[Sequence[Problem]],
    settings: Settings,
    streams: Sequence[Sequence[Sequence[np.random.SeedSequence]]],
) -> list[Solution]:
    """Each part is one group, or all if they are pooled. With several, one bar counts them."""
    several, solutions = len(parts) > 1, []
    each = replace(settings, progressbar=settings.progressbar and not several)
    with (
        one_thread(),
        progress("Sampling groups", len(parts), settings.progressbar and several) as show,
    ):
        for problems, seeds in zip(parts, streams, strict=True):
            solutions += _sample(JointFit(problems, "bayes"), each, seeds[0])
            show(len(solutions))
    return solutions


def _sample(
    fit: JointFit, settings: Settings, seeds: Sequence[np.random.SeedSequence]
) -> list[Solution]:
    groups, (modes, entrants) = range(len(fit.problems)), modes_of([fit])
    lead = {"group": groups} if len(groups) > 1 else {}
    bins = {"u": fit.problems[0].u, "s": fit.problems[0].s}
    if entrants or fit.coupled:  # an open group or incomplete events tie the causes together
        model = hazard_model(modes, lead | {"cause": range(len(modes))} | bins, entrants)
        return traces.solutions([fit], run(model, settings, seeds[-1]))
    estimates, runs = [], []
    for smoother, mode, seed in zip(fit.smoothers, modes, seeds, strict=False):
        trace = run(hazard_model([mode], lead | bins), settings, seed, Posterior(mode).gap)
        estimates += traces.estimates([smoother], trace)
        runs.append(traces.statistics(trace))
    shared = traces.shares({k: np.concatenate([x[k] for x in runs]) for k in runs[0]}, len(groups))
    return [replace(x, statistics=shared) for x in fit.solutions(estimates)]
