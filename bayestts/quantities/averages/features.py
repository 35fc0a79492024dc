"""What makes two people alike enough to share a representative.

To average over many people quickly, they are divided into *strata* of similar ones, which have
nothing to do with sampling, and the quantity is computed for one *representative* of each.

A representative is shifted to its stratum's mean hazard (see ``shifts``). That leaves an error
where the people in a stratum differ much in the level of their log-hazards, in its course in time,
or in their background mortality. So those are the features that ``strata`` divides people by.
"""

from dataclasses import replace

import numpy as np

from ..._numbers import batches
from ..._quantities import CRUDE
from ...results.predictive import spaced
from ..crude import Mortality
from ..evaluation import in_threads
from .curves import Curves

# Log-hazards are compared at the times by which these shares of the events have happened.
EVENT_SHARES = np.array([0.1, 0.5, 0.9])
# The place of the median among those times.
MIDDLE = 1
# The places of the two others.
EARLY_AND_LATE = slice(None, None, 2)
# Those times are found from the central survival of this many people.
SAMPLED_PEOPLE = 64
# That survival is taken at this many times.
GRID_TIMES = 60
# The features use this many positions along the width, of which the first is the centre.
FEATURE_DRAWS = 7
# The weight of how unsure a log-hazard's level is, against that of the level itself.
UNCERTAINTY_WEIGHT = 3
# Added to a background's cumulative hazard, so that negligible ones are alike in their logs.
NEGLIGIBLE_BACKGROUND = 1e-4
# The people whose log-hazards are held at once, where there are few draws or times.
PEOPLE_PER_BATCH = 2048


def typical_times(curves: Curves) -> np.ndarray:
    """Return by when a tenth, half and nine tenths of the events up to the last time happen."""
    # The cube crowds the grid at the start, where a hazard may be steep.
    grid = curves.given + (curves.times.max() - curves.given) * np.linspace(0, 1, GRID_TIMES) ** 3
    central_survival = replace(curves, quantity="survival", times=grid, only=[0])
    rows = spaced(len(curves.people.u), SAMPLED_PEOPLE)
    survivors = central_survival.total(curves.people.u[rows], rows, np.ones(len(rows)))[0, :, 0]
    risk = 1 - survivors / len(rows)
    return np.interp(EVENT_SHARES * risk[-1], risk, grid)


def features_of(curves: Curves, times: np.ndarray) -> np.ndarray:
    """Return everyone's features (person, feature), at the three ``typical_times``.

    They come in two sets, which are scaled to the same total variance. The first has the centre's
    level and course in time, how unsure that level is, and any background. The second has how the
    course in time varies between draws.
    """
    departures = _departures(curves, times)
    people = len(departures)
    level_and_course = departures[..., 0].reshape(people, -1)
    uncertainty = np.abs(departures[:, :, MIDDLE, 1:]).max(axis=-1)
    central = np.hstack([level_and_course, UNCERTAINTY_WEIGHT * uncertainty])
    if curves.quantity in CRUDE:
        central = np.hstack([central, _log_background(curves, times[MIDDLE:])], dtype=np.float32)
    course_in_draws = departures[:, :, EARLY_AND_LATE, 1:].reshape(people, -1)
    return np.hstack([_to_unit_variance(central), _to_unit_variance(course_in_draws)])


def _departures(curves: Curves, times: np.ndarray) -> np.ndarray:
    """Return the log-hazards (person, cause, time, draw) in a few draws, as differences.

    The early and the late time have their departure from the middle one, which is the course in
    time. Each draw then has its departure from the centre.
    """
    in_few_draws = replace(curves, only=spaced(curves.hazards.width, FEATURE_DRAWS))

    def work(batch: slice) -> np.ndarray:
        log_hazards = in_few_draws.log_hazards(np.arange(batch.start, batch.stop), times)
        log_hazards[:, :, EARLY_AND_LATE] -= log_hazards[:, :, MIDDLE, None]
        log_hazards[..., 1:] -= log_hazards[..., :1]
        return np.moveaxis(log_hazards, 1, 0).astype(np.float32)

    by_batch = in_threads(work, batches(len(curves.people.u), PEOPLE_PER_BATCH))
    return np.concatenate([values for _, values in by_batch])


def _log_background(curves: Curves, times: np.ndarray) -> np.ndarray:
    """Return the log of the life table's cumulative hazard (person, time) since the start."""
    mortality = Mortality(curves.hazards, curves.group)
    paths = mortality.paths(curves.people.u, curves.people.x)
    expected = mortality.survival(paths, np.append(curves.given, times))[:, 1:]
    cumulative_hazard = -np.log(expected + 1e-30)  # finite even if nobody would survive
    return np.log(NEGLIGIBLE_BACKGROUND + cumulative_hazard)


def _to_unit_variance(features: np.ndarray) -> np.ndarray:
    """Scale the features together. The floor keeps mere rounding from being blown up."""
    return features / (np.sqrt(features.var(axis=0).sum()) + 1e-6)
