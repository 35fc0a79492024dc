"""Validation in people who have sampling weights, clusters and strata."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from _figures import MGUS, mgus_fit
from numpy.testing import assert_allclose
from scipy.stats import norm
from survey_cohorts import DESIGN, design_sd, with_design

import bayestts as bt
from bayestts.assessment.other_records import OtherRecords
from bayestts.assessment.validation import Validation

SOME = with_design(bt.datasets.mgus2()[::3])
SOME = SOME.assign(village=SOME["village"] % 9, region=SOME["village"] % 9 // 5)


@cache
def fit_with_design():
    """The plain fit, as if it had been given the design's columns."""
    fitted = mgus_fit()._fitted
    roles = fitted.table.roles
    columns = roles["columns"] | {"weights": "w", "cluster": "village", "strata": "region"}
    table = replace(fitted.table, roles=roles | {"columns": columns, "sampled": True})
    return replace(fitted, table=table)


@pytest.mark.parametrize("entry", [None, "entry"])
def test_the_limits_are_those_of_numerical_derivatives(entry):
    frame = SOME.assign(entry=np.where(SOME["id"] % 2, 0, SOME["years"] // 2))

    def validate(frame, **design):
        return mgus_fit().validate(frame, s=5, entry=entry, **design).loc["death", 5]

    def measures(weight):
        row = validate(frame.assign(w=weight), sampling_weights="w")
        return np.array([row["brier"], row["auc"], np.log(row["oe_ratio"])])

    row = validate(frame, **DESIGN)
    margins = [
        row["brier_upper"] - row["brier"],
        row["auc_upper"] - row["auc"],
        np.log(row["oe_ratio_upper"] / row["oe_ratio"]),
    ]
    assert_allclose(margins, norm.ppf(0.975) * design_sd(measures, frame), rtol=1e-6)


def test_the_scale_of_sampling_weights_changes_nothing():
    expected = mgus_fit().validate(SOME, s=5, sampling_weights="w")
    whole = SOME.assign(w=SOME["w"] * 4e6)
    assert_allclose(mgus_fit().validate(whole, s=5, sampling_weights="w"), expected)
    assert_allclose(mgus_fit().validate(SOME.assign(w=SOME["w"] / 1e12), 5, weights="w"), expected)


def test_the_fits_design_is_read_where_the_frame_has_its_columns():
    whole = SOME.assign(w=SOME["w"] * 4)
    table = Validation(fit_with_design(), whole, 5).scores(0.95)
    assert_allclose(table, mgus_fit().validate(SOME, s=5, **DESIGN))
    assert table.attrs["design"] == {"weights": "w", "cluster": "village", "strata": "region"}
    assert OtherRecords.read(fit_with_design(), whole, {}, "raise").people.design is not None

    plain = SOME.drop(columns=list(DESIGN.values()))
    table = Validation(fit_with_design(), plain, 5).scores(0.95)
    assert_allclose(table, mgus_fit().validate(plain, s=5))
    assert "design" not in table.attrs


def test_calibration_has_the_limits_of_the_design():
    result = Validation(mgus_fit()._fitted, SOME, 5, **DESIGN).calibration(2, 0.95)
    risk = mgus_fit().predict(SOME, s=5)["estimate"].sel(cause="death").values[:, 0]
    median = np.quantile(risk, 0.5, weights=SOME["w"], method="inverted_cdf")
    expected = bt.aalen_johansen(SOME.assign(high=risk > median), **MGUS, **DESIGN, by="high", at=5)
    assert_allclose(result["lower"].sel(cause="death", s=5), expected["lower"][:, 0, 0])
    # Groups this small have fewer clusters than an estimate by itself may have.
    mgus_fit().plot.calibration(SOME, s=5, risk_groups=60, **DESIGN)


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"weights": "w", "sampling_weights": "w"}, "not both"),
        ({"cluster": "region"}, "too few clusters"),
        ({"cluster": "town"}, "no column 'town'"),
    ],
)
def test_bad_designs_are_refused(design, message):
    with pytest.raises(bt.DataError, match=message):
        mgus_fit().validate(SOME, s=5, **design)
