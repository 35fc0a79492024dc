"""Made-up sample designs, and a design's variance from numerical derivatives, for several tests."""

import numpy as np
import pandas as pd

DESIGN = {"sampling_weights": "w", "cluster": "village", "strata": "region"}


def with_design(frame):
    """The frame with weights, 40 clusters and 6 strata of unequal sizes, all made from its id."""
    person = frame["id"].astype(int)
    village = person % 40
    return frame.assign(w=0.5 + (person % 7) ** 2 / 4, village=village, region=village % 11 // 2)


def influences(estimate, weight, unit):
    """The derivatives (unit, ...) of ``estimate(weight)`` in the log of each unit's weights."""
    step = 1e-5
    derivatives = []
    for label in np.unique(unit):
        change = step * weight * (unit == label)
        derivatives.append((estimate(weight + change) - estimate(weight - change)) / (2 * step))
    return np.array(derivatives)


def design_sd(estimate, frame, cluster="village", strata="region"):
    """The sd of ``estimate(weight)`` by the textbook's formula for clusters within strata."""
    totals = influences(estimate, frame["w"].to_numpy(), frame[cluster].to_numpy())
    stratum = pd.Series(0, frame.index) if strata is None else frame[strata]
    stratum_of_cluster = stratum.groupby(frame[cluster]).first().to_numpy()
    variance = 0
    for label in np.unique(stratum_of_cluster):
        in_stratum = totals[stratum_of_cluster == label]
        variance += len(in_stratum) * in_stratum.var(axis=0, ddof=1)
    return np.sqrt(variance)
