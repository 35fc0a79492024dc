"""Signs, found before fitting, that a regression's numbers should be doubted."""

from collections.abc import Sequence

import numpy as np

from .._errors import DataError, warn
from ..formulas.design import check_independent
from ..io.columns import Label, listing
from .sample import Sample

_FEW_EVENTS = 10


def count_events(sample: Sample, x: np.ndarray, terms: Sequence[str], cause: Label) -> int:
    """The events that cost time before the last horizon. Refuses none, and warns of few."""
    last = sample.horizons[-1]
    losing = (sample.status == 1) & (sample.weights.reached < len(sample.horizons))
    events = int(losing.sum())
    if not events:
        raise DataError(
            f"There are no events of cause {cause!r} before the horizon {last:g}, so no time is "
            "lost. Choose a longer horizon."
        )
    if events < max(_FEW_EVENTS, 2 * len(terms)):
        warn(
            f"There are only {events} events of cause {cause!r} before the horizon {last:g}, so "
            "the intervals are unreliable. Choose a longer horizon or fewer covariates."
        )
        return events
    try:
        check_independent(x[losing], terms)
    except DataError as error:
        warn(
            f"Some covariate level has no events of cause {cause!r} before the horizon {last:g}, "
            f"so its interval is too narrow. Merge rare levels. Among the events: {error}"
        )
    return events


def check_balance(sample: Sample, x: np.ndarray, terms: Sequence[str]) -> None:
    """Warn if the weights clearly fail to restore the covariates' means.

    They do restore them, up to chance, if censoring is independent of the covariates within
    strata. The shift must be both five standard errors and a tenth of a standard deviation.
    """
    excess = sample.weights.table(horizons=slice(-1, None))[:, 0] - 1
    shifted = []
    for term, values in zip(terms, x.T, strict=True):
        centred = values - values.mean()
        parts = excess * centred
        if abs(parts.sum()) > max(5 * np.linalg.norm(parts), 0.1 * len(x) * centred.std()):
            shifted.append(term)
    if shifted:
        warn(
            f"Censoring before the horizon {sample.horizons[-1]:g} depends on {listing(shifted)}, "
            "which biases the effects. Estimate the weights within groups of it, with "
            "censoring_by=, or choose shorter horizons."
        )
