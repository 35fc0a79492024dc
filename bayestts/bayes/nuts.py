"""Sample a hazard model by NUTS, in the smallest pieces whose posteriors are independent.

Groups that are not pooled share no parameters, and mostly the causes share none either. Such pieces
mix better apart, and all of them can run on the same compiled code.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._progress import progress
from ..inference.algebra.newton import Mode
from ..inference.algebra.threads import one_thread
from ..inference.draws.posterior import Posterior
from ..inference.joint import JointFit, Solution
from ..inference.problem import Problem
from ..results.variables.layouts import Layout, Owners
from . import traces
from .graph import ONLY, Part, entrants_of, hazard_model, modes_of
from .runs import Run, share_among
from .samplers import Settings, run

# One group's random streams: one for each cause, and a last one for the group as a whole.
Streams = Sequence[np.random.SeedSequence]


def sample_groups(
    pools: Sequence[Sequence[Problem]], settings: Settings, streams: Sequence[Sequence[Streams]]
) -> list[Solution]:
    """Return each group's solution. ``streams`` are arranged as the groups in ``pools`` are.

    A pool has the groups that are fitted together: one alone, or all under partial pooling. With
    several pools, one progress bar counts them in place of the sampler's own.
    """
    several = len(pools) > 1
    pool_settings = replace(settings, progressbar=settings.progressbar and not several)
    solutions: list[Solution] = []
    with (
        one_thread(),
        progress("Sampling groups", len(pools), settings.progressbar and several) as show_progress,
    ):
        for problems, pool_streams in zip(pools, streams, strict=True):
            fit = JointFit.of(problems, "bayes")
            # An open group ties the causes together, as do events that they may share.
            if fit.entrants or problems[0].has_tied_causes:
                solutions += _sample_causes_together(fit, pool_settings, pool_streams[0])
            else:
                solutions += _sample_causes_apart(fit, pool_settings, pool_streams[0])
            show_progress(len(solutions))
    return solutions


def _sample_causes_together(fit: JointFit, settings: Settings, streams: Streams) -> list[Solution]:
    part = _part(fit, modes_of([fit]), with_causes=True)
    model = hazard_model({ONLY: part}, for_sampler=True)
    return traces.solutions([fit], Run.of(run(model, settings, streams[-1])))


def _sample_causes_apart(fit: JointFit, settings: Settings, streams: Streams) -> list[Solution]:
    estimates = []
    runs = []
    for smoother, mode, stream in zip(fit.smoothers, modes_of([fit]), streams[:-1], strict=True):
        model = hazard_model({ONLY: _part(fit, [mode], with_causes=False)}, for_sampler=True)
        of_cause = Run.of(run(model, settings, stream, laplace_gap=Posterior(mode).gap))
        estimates += traces.estimates([smoother], of_cause)
        runs.append(of_cause.statistics)

    of_all_runs = {name: np.concatenate([one_run[name] for one_run in runs]) for name in runs[0]}
    statistics = share_among(of_all_runs, len(fit.problems))
    return [replace(solution, statistics=statistics) for solution in fit.solutions(estimates)]


def _part(fit: JointFit, modes: Sequence[Mode], with_causes: bool) -> Part:
    """Return some of a pool's ``modes`` for a graph. No user sees it, so numbers are labels."""
    groups: Layout = {"group": range(len(fit.problems))} if len(fit.problems) > 1 else {}
    owners = Owners(groups, causes=range(len(modes)) if with_causes else None)
    grid = {**groups, **owners.cause_layout, "u": fit.problems[0].u, "s": fit.problems[0].s}
    return Part(modes, owners, grid, entrants=entrants_of([fit]))
