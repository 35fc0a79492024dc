"""The regression of time lost with sampling weights, clusters and strata."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from survey_cohorts import DESIGN, design_sd, with_design

import bayestts as bt

MGUS = with_design(bt.datasets.mgus2())
OUTCOME = {"s": "years", "event": "outcome", "censored": "censored", "cause": "death"}
HORIZONS = np.array([4.04, 7.04, 10.04])


def model(frame=MGUS, **options):
    defaults = {"horizons": HORIZONS, "covariates": "sex + age", "degree": 1}
    return bt.RMTLRegression(frame, **OUTCOME, **defaults | options)


@pytest.mark.parametrize(
    ("link", "estimate", "sd"),
    [
        ("identity", [-3.5368076, 0.8901354, 0.08683028], [0.81496907, 0.23210716, 0.01105836]),
        ("log", [-1.3546514, 0.29787197, 0.03182212], [0.35161834, 0.07764700, 0.00438754]),
    ],
)
def test_the_static_model_is_svyglms(link, estimate, sd):
    """survey 4.1-1, gaussian and quasipoisson, with w over a weighted survfit of the censoring."""
    table = model(horizons=10.04, degree=0, link=link, **DESIGN).fit().coefficients()
    assert_allclose(table[["estimate", "sd"]].T, [estimate, sd], rtol=1e-6)


def censoring_weights(frame):
    """The weights (people, horizons), from the weighted Kaplan-Meier curve by its definition."""
    s = frame["years"].to_numpy()
    weight = frame["w"].to_numpy()
    is_censored = (frame["outcome"] == "censored").to_numpy()
    known_until = np.minimum(s[:, None], HORIZONS)
    uncensored = np.ones_like(known_until)
    for time in np.unique(s[is_censored & (s < HORIZONS[-1])]):
        lost = weight[is_censored & (s == time)].sum()
        uncensored[known_until > time] *= 1 - lost / (lost + weight[s > time].sum())
    return (~is_censored[:, None] | (s[:, None] >= HORIZONS)) / uncensored


@pytest.mark.parametrize("cluster", ["village", None])
def test_the_sandwich_is_that_of_numerical_derivatives(cluster):
    """The censoring weights are held fixed, as they are without a design."""
    frame = MGUS[::7]
    x = np.column_stack([np.ones(len(frame)), frame["sex"] == "M", frame["age"]])
    stacked = np.einsum("ip,jk->ijpk", x, HORIZONS[:, None] ** [0, 1]).reshape(-1, 6)
    is_death = frame[["outcome"]].to_numpy() == "death"
    time_lost = np.maximum(HORIZONS - frame[["years"]].to_numpy(), 0) * is_death
    for_censoring = censoring_weights(frame)

    def least_squares(weight):
        weighted = stacked.T * (weight[:, None] * for_censoring).ravel()
        return np.linalg.solve(weighted @ stacked, weighted @ time_lost.ravel())

    table = model(frame, **DESIGN | {"cluster": cluster}).fit().coefficients()
    assert_allclose(table["estimate"], least_squares(frame["w"].to_numpy()), rtol=1e-7)
    assert_allclose(table["sd"], design_sd(least_squares, frame, cluster or "id"), rtol=1e-5)


def test_the_scale_of_the_weights_changes_nothing():
    results = []
    for scale in 1e-7, 4e6:
        frame = MGUS.assign(w=MGUS["w"] * scale)
        regression = model(frame, **DESIGN, link="log")
        fit = regression.fit()
        drawn = regression.sample(draws=3, random_seed=1)
        results.append([fit.coefficients(), drawn.coefficients(), fit.validate(frame)])
    for of_small, of_large in zip(*results, strict=True):
        assert_allclose(of_small, of_large, rtol=1e-6)


@pytest.mark.parametrize("per_stratum", [2, 4, 40])
def test_the_bootstrap_resamples_clusters_within_strata(per_stratum):
    """Clusters and strata are of like ages, so that ignoring either would change the sd much."""
    frame = MGUS[::2].assign(village=pd.qcut(MGUS["age"] + MGUS["id"] / 2000, 40, labels=False))
    frame["region"] = frame["village"] // per_stratum
    regression = model(frame, **DESIGN, covariates=None, horizons=7.04, degree=0)
    sandwich = regression.fit().coefficients()["sd"]
    bootstrap = regression.sample(draws=600, random_seed=1).coefficients()["sd"]
    assert_allclose(bootstrap, sandwich, rtol=0.1)


def test_whole_weights_give_the_estimates_and_scores_of_repeated_rows():
    frame = MGUS.assign(w=MGUS["id"] % 3)
    repeated = frame.loc[frame.index.repeat(frame["w"])].drop(columns="w")
    weighted = model(frame, sampling_weights="w", censoring_by="sex").fit()
    plain = model(repeated, censoring_by="sex").fit()
    assert_allclose(weighted.coefficients()["estimate"], plain.coefficients()["estimate"])
    assert "461 with a weight of 0" in repr(weighted)

    scores = ["c_index", "prediction_error", "rmse"]
    expected = plain.validate(repeated)[scores]
    assert_allclose(weighted.validate(frame)[scores], expected)
    assert_allclose(weighted.validate(repeated)[scores], expected)
    assert_allclose(plain.validate(frame, sampling_weights="w")[scores], expected)
    assert weighted.validate(frame).attrs["dropped"] == {"zero weight": 461}

    def curve(figure):
        return figure.axes[0].lines[0].get_ydata()[-1]

    assert_allclose(curve(weighted.plot.areas(frame)), curve(plain.plot.areas(repeated)))


def test_a_saved_fit_keeps_its_design(tmp_path):
    fit = model(**DESIGN).fit()
    fit.save(tmp_path / "fit.nc")
    loaded = bt.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit)
    for words in "w, with a total of 5,187.5", "40, by village", "sandwich clustered by village":
        assert words in repr(loaded)
    assert_allclose(loaded.validate(MGUS), fit.validate(MGUS))
    assert "sampling" not in repr(model(cluster="village"))


@pytest.mark.parametrize(
    ("weight", "design", "message"),
    [
        (-1, {}, "'w' is negative"),
        (0, {}, "every weight in column 'w' is 0"),
        (MGUS["village"] < 5, {"cluster": "village"}, "too few clusters in 'village'"),
        (1, {"cluster": "village", "strata": "sex"}, "A cluster is in two strata"),
    ],
)
def test_bad_designs_are_refused(weight, design, message):
    with pytest.raises(bt.DataError, match=message):
        model(MGUS.assign(w=1.0 * weight), sampling_weights="w", **design)
