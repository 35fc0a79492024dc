"""Checks of the people, made before fitting, that warn if a regression should be doubted."""

from collections.abc import Sequence

import numpy as np

from .._errors import DataError, warn
from ..formulas.design import check_independent
from ..io.columns import Label, listing
from .clusters import Clusters
from .sample import CAUSE, Sample

# With fewer events than this, the intervals are called unreliable.
FEWEST_EVENTS = 10
# So they are with fewer events than this for each covariate.
FEWEST_EVENTS_PER_TERM = 2
# The weights fail to restore a covariate's mean if they move it by this many standard errors,
SHIFT_IN_STANDARD_ERRORS = 5
# and by this many of its standard deviations too.
SHIFT_IN_SDS = 0.1


def count_events(sample: Sample, x: np.ndarray, terms: Sequence[str], cause: Label) -> int:
    """Count the events of the cause before the last horizon, which are those that cost time.

    Refuses a sample that has none. Warns if there are few, or none at some level of the covariates
    ``x`` (people, terms).
    """
    last = sample.horizons[-1]
    leaves_before_last = sample.weights.horizons_reached < len(sample.horizons)
    loses_time = (sample.status == CAUSE) & leaves_before_last
    events = int(loses_time.sum())
    if not events:
        raise DataError(
            f"There are no events of cause {cause!r} before the horizon {last:g}, so no time is "
            "lost. Choose a longer horizon."
        )
    if events < max(FEWEST_EVENTS, FEWEST_EVENTS_PER_TERM * len(terms)):
        warn(
            f"There are only {events} events of cause {cause!r} before the horizon {last:g}, so "
            "the intervals are unreliable. Choose a longer horizon or fewer covariates."
        )
        return events
    try:
        # A level without events makes the columns linearly dependent among those with events.
        check_independent(x[loses_time], terms)
    except DataError as error:
        warn(
            f"Some covariate level has no events of cause {cause!r} before the horizon {last:g}, "
            f"so its interval is too narrow. Merge rare levels. Among the events: {error}"
        )
    return events


def check_balance(
    sample: Sample, x: np.ndarray, terms: Sequence[str], clusters: Clusters | None
) -> None:
    """Warn if the weights at the last horizon clearly fail to restore the covariates' means.

    They do restore them, up to chance, if censoring is independent of the covariates within strata.
    Then ``sum((weight - 1) * (x - mean of x))``, which is n times the shift of the mean, has the
    expectation 0. Its standard error is taken as the root of the sum of its squared terms.
    With a design, each term has its sampling weight, and the error is that of the ``clusters``.
    """
    weights = sample.weights.table(horizons=slice(-1, None))[:, 0]
    counts = sample.weights.counts()
    shifted = []
    for term, values in zip(terms, x.T, strict=True):
        centred = values - np.average(values, weights=counts)
        contributions = (weights - counts) * centred
        if clusters is None:
            variance = contributions @ contributions
        else:
            variance = max(clusters.covariance(contributions[:, None]).item(), 0)
        by_chance = SHIFT_IN_STANDARD_ERRORS * np.sqrt(variance)
        negligible = SHIFT_IN_SDS * counts.sum() * np.sqrt(np.average(centred**2, weights=counts))
        if abs(contributions.sum()) > max(by_chance, negligible):
            shifted.append(term)
    if shifted:
        warn(
            f"Censoring before the horizon {sample.horizons[-1]:g} depends on {listing(shifted)}, "
            "which biases the effects. Estimate the weights within groups of it, with "
            "censoring_by=, or choose shorter horizons."
        )
