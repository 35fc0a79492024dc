"""The short cut that ``predict`` takes for thousands of people at the same times.

Nearly all the work of a prediction is to integrate the hazards in every draw. ``few_steps`` does
that roughly, and so much faster. This module decides whether to use it. It tries the short cut on
a few of the people, and adds steps until their intervals agree with the full computation. If they
never do, ``predict`` computes everything in full.
"""

from collections.abc import Callable

import numpy as np

from .._numbers import batches
from ..inference.algebra.threads import one_thread
from ..results.predictive import spaced
from .evaluation import Block, Evaluator, in_threads
from .few_steps import FewSteps
from .requests import AtPoints
from .summaries import VARIABLE_COUNT

# The quantities that ``FewSteps`` can give.
KNOWN = ("cumulative_hazard", "survival", "cif", "rmtl", "rmst")
# With fewer different people than this, the short cut is not tried.
MIN_PEOPLE = 2_000
# Nor is it with fewer draws than this.
MIN_DRAWS = 100
# The numbers of steps that are tried, in turn.
STEPS = (8, 12, 18, 27, 40)
# They are tried on this many people, evenly spread among all.
TRIED_PEOPLE = 48
# They are also tried on those with the extremes of u, and of this many of the covariates' columns.
TRIED_COLUMNS = 12
# By how many posterior sds the intervals of those tried may be off, as a root mean square.
TYPICAL_ERROR = 0.015
# The same for the worst of them. It is the Monte Carlo error of a 95% limit from 1,000 draws.
MAX_ERROR = 0.085
# Errors are judged against the sd plus this share of the estimate, as the work is in single
# precision.
PRECISION = 1e-4
# One thread takes this many people at a time.
PEOPLE_PER_TASK = 1024
# It takes fewer in proportion if there are more times than this.
TIMES_PER_TASK = 8


def summaries(
    request: AtPoints, group: int, prob: float, done: Callable[[int], None]
) -> np.ndarray | None:
    """Return the summaries (variable, layer, point), or None if the short cut does not serve.

    ``done`` is told the number of points in each batch that is finished.
    """
    quantity = request.quantity
    points = request.points
    if quantity not in KNOWN or request.hazards.width <= MIN_DRAWS:
        return None
    # A person is a pair of a setting and a u. As complex numbers, pairs are quick to sort.
    people, person_of_point = np.unique(points.setting + 1j * points.u, return_inverse=True)
    times, time_of_point = np.unique(points.s, return_inverse=True)
    have_same_times = len(people) * len(times) <= len(points.s)
    if len(people) < MIN_PEOPLE or not have_same_times or times[-1] == points.given:
        return None
    u = people.imag
    setting = people.real.astype(np.intp)

    tried = _people_to_try(u, request.x[setting, :TRIED_COLUMNS])
    with one_thread():
        few_steps = _fewest_accurate_steps(request, group, u[tried], setting[tried], times, prob)
    if few_steps is None:
        return None

    def work(batch: slice) -> np.ndarray:
        return few_steps.summaries(quantity, u[batch], setting[batch], prob)

    batch_size = PEOPLE_PER_TASK // max(len(times) // TIMES_PER_TASK, 1)
    result = np.empty((VARIABLE_COUNT, request.layers, len(people), len(times)))
    for batch, values in in_threads(work, batches(len(people), batch_size)):
        result[:, :, batch] = values
        done((batch.stop - batch.start) * len(times))
    return result[:, :, person_of_point, time_of_point]


def _people_to_try(u: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the positions of those with the most extreme ages and covariates, and some others."""
    features = np.column_stack([u, x])
    lowest = features.argmin(axis=0)
    highest = features.argmax(axis=0)
    return np.unique(np.concatenate([lowest, highest, spaced(len(u), TRIED_PEOPLE)]))


def _fewest_accurate_steps(
    request: AtPoints,
    group: int,
    u: np.ndarray,
    setting: np.ndarray,
    times: np.ndarray,
    prob: float,
) -> FewSteps | None:
    """Return the first of the ``STEPS`` that gets these people's summaries right, if any does."""
    hazards = request.hazards
    given = request.points.given
    in_full = Evaluator(hazards, group, request.x, given)
    lines = [Block.grid(u[[person]], setting[[person]], times) for person in range(len(u))]
    exact = np.stack([in_full.summary(request.quantity, line, prob) for line in lines], axis=2)
    for count in STEPS:
        few_steps = FewSteps(
            hazards, group, request.x, given, times, count, sample_u=u, sample_setting=setting
        )
        errors = _errors_in_sds(few_steps.summaries(request.quantity, u, setting, prob), exact)
        if not hazards.untypical[group].any():
            errors = errors[1:]  # estimates at the centre are exact, and would dilute the mean
        if np.mean(errors**2) <= TYPICAL_ERROR**2 and errors.max() <= MAX_ERROR:
            return few_steps
    return None


def _errors_in_sds(approximate: np.ndarray, exact: np.ndarray) -> np.ndarray:
    """Compare two arrays of summaries (variable, ...), in units of the exact posterior sds."""
    estimate, sd, _, _ = exact
    # Without draws there are no sds, and a twentieth of the estimate stands in for them.
    unit = np.nan_to_num(sd, nan=estimate / 20) + PRECISION * estimate + 1e-30
    return np.nan_to_num(np.abs(approximate - exact) / unit)
