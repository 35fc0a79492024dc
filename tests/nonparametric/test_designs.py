"""The nonparametric estimates with sampling weights, clusters and strata."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import small_fits
import state_cohorts
from numpy.testing import assert_allclose
from survey_cohorts import DESIGN, design_sd, with_design

import bayestts as bt
from bayestts.assessment.age_band import Band

OUTCOME = {"s": "years", "event": "outcome", "censored": "censored"}
LIFE = bt.datasets.minnesota()
NET = {"s": "years", "event": "died", "u": "age", "year": "year", "life_table": LIFE}


def with_late_entry(frame):
    return frame.assign(entry=np.where(frame["id"] % 3, 0, frame["years"] / 2))


def colon():
    rows = with_design(state_cohorts.colon())
    is_late = (rows["start"] == 0) & (rows["id"] % 4 == 0)
    return rows.assign(start=rows["start"].mask(is_late, rows["stop"] / 2))


MGUS = with_late_entry(with_design(bt.datasets.mgus2()))
DEATHS = with_late_entry(with_design(bt.datasets.mgus2_deaths()))

incidence = partial(bt.aalen_johansen, **OUTCOME, at=[5, 15])
occupation = partial(bt.aalen_johansen, **state_cohorts.ROLES, initial="surgery", at=[1, 5])
net_survival = partial(bt.pohar_perme, **NET, at=[1, 5])
ESTIMATORS = pytest.mark.parametrize(
    ("estimator", "frame"),
    [(incidence, MGUS), (occupation, colon()), (net_survival, DEATHS)],
    ids=["incidence", "occupation", "net survival"],
)


@pytest.mark.parametrize(
    ("design", "expected"),
    [
        ({"sampling_weights": "w"}, [0.016123701, 0.019071338, 0.006264574, 0.011651458]),
        ({"cluster": "village"}, [0.015200145, 0.013241753, 0.005031267, 0.007187866]),
        (
            {"sampling_weights": "w", "cluster": "village", "entry": "entry"},
            [0.019364949, 0.017927886, 0.007415373, 0.010580295],
        ),
    ],
)
def test_the_errors_of_incidences_are_survfits(design, expected):
    """survival: survfit(weights=, id=, cluster=, robust=TRUE).

    The clusters' figures are from 3.8-12, as 3.5-3 ignores cluster= if there are several states.
    """
    assert_allclose(incidence(MGUS, **design)["sd"].values.ravel(), expected, 0, 1e-8)


@pytest.mark.parametrize(
    ("cluster", "expected"),
    [
        (None, [0.021168958, 0.022258640, 0.018410295, 0.012490478, 0.013133868, 0.023094991]),
        ("village", [0.026877349, 0.028383188, 0.020095653, 0.012789840, 0.013527313, 0.029913496]),
    ],
)
def test_the_errors_of_states_are_survfits(cluster, expected):
    """survival 3.8-12, with a recurrence on the day of death left out."""
    result = occupation(colon(), sampling_weights="w", cluster=cluster)
    assert_allclose(result["sd"].values.ravel(), expected, 0, 1e-8)


def test_the_errors_with_strata_are_close_to_the_survey_packages_jackknife():
    """survey 4.1-1: withReplicates of survfit, on as.svrepdesign(type="JKn")."""
    sd = incidence(MGUS, **DESIGN)["sd"]
    assert_allclose(sd, [[0.01661, 0.02071], [0.00610, 0.01020]], rtol=2e-3)


def assert_has_numerical_errors(estimator, frame, **design):
    def estimate(weight):
        return estimator(frame.assign(w=weight), sampling_weights="w")["estimate"].values

    expected = design_sd(estimate, frame, design["cluster"], design.get("strata"))
    assert_allclose(estimator(frame, **design)["sd"], expected, rtol=1e-6, atol=1e-9)


def in_few_villages(frame):
    """Nine clusters in three strata, which take few derivatives."""
    village = frame["id"] % 9
    return frame.assign(village=village, region=np.digitize(village, [2, 5]))


def test_a_group_keeps_the_whole_design():
    """One group lacks a village, which still counts among its region's."""
    frame = with_design(MGUS[:300]).assign(village=MGUS["id"] % 12, region=MGUS["id"] % 12 // 5)
    frame["arm"] = (frame["sex"] == "F") | (frame["village"] == 3)
    assert_has_numerical_errors(partial(incidence, entry="entry", by="arm"), frame, **DESIGN)


def test_states_with_strata_have_the_errors_of_numerical_derivatives():
    rows = in_few_villages(colon().query("id < 120"))
    assert_has_numerical_errors(occupation, rows, **DESIGN)


@pytest.mark.parametrize("standard", [None, "icss1"])
def test_net_survival_has_the_errors_of_numerical_derivatives(standard):
    """There are deaths at 0, times in one month, and an age group whose follow-up ends early."""
    frame = in_few_villages(DEATHS[::4]).reset_index(drop=True)
    frame["years"] -= frame["id"] % 5 / 100
    frame.loc[:3, ["years", "entry", "died"]] = [0, 0, 1]
    is_cut = (frame["age"] < 45) & (frame["years"] > 0.6)
    frame.loc[is_cut, ["years", "entry", "died"]] = [0.6, 0, 0]
    times = [1.5, 0, 0.05, 0.07, 0.5, 0.65]
    estimator = partial(net_survival, entry="entry", standard=standard, at=times)
    design = DESIGN if standard else {"sampling_weights": "w", "cluster": "village"}
    assert_has_numerical_errors(estimator, frame, **design)


def test_without_background_net_survival_has_kaplan_meiers_errors():
    roles = {"entry": "entry", "at": None} | DESIGN
    frame = DEATHS.assign(died=DEATHS["died"] | (DEATHS["years"] > 30))  # which ends at 0
    net = net_survival(frame, life_table=LIFE.assign(rate=0.0), **roles)
    risk = bt.aalen_johansen(frame, s="years", event="died", **roles)
    assert_allclose(net["sd"], risk["sd"][0], atol=1e-9)


@ESTIMATORS
def test_the_scale_of_sampling_weights_changes_nothing(estimator, frame):
    expected = estimator(frame, sampling_weights="w").to_dataarray()
    whole = frame.assign(w=frame["w"] * 4e6)
    assert_allclose(estimator(whole, sampling_weights="w").to_dataarray(), expected)
    tiny = frame.assign(w=frame["w"] * 1e-9)
    assert_allclose(estimator(tiny, weights="w").to_dataarray(), expected)


@ESTIMATORS
def test_frequencies_in_clusters_are_repeated_rows(estimator, frame):
    frame = frame.assign(n=frame["id"] % 3)
    copies = [frame[frame["n"] > copy].eval(f"id = 2 * id + {copy}") for copy in (0, 1)]
    design = {"cluster": "village", "strata": "region"}
    expected = estimator(pd.concat(copies), **design).to_dataarray()
    assert_allclose(estimator(frame, weights="n", **design).to_dataarray(), expected)


def test_a_persons_rows_are_one_cluster():
    """The weights of a person's rows may differ, as propensity weights do over time."""
    early = MGUS.assign(entry=0.0, years=MGUS["years"] / 2, outcome="censored", w=1.5)
    rows = pd.concat([early, MGUS.assign(entry=MGUS["years"] / 2)])
    roles = {"entry": "entry", "sampling_weights": "w"}
    assert_allclose(incidence(rows, **roles, id="id").sd, incidence(rows, **roles, cluster="id").sd)


@ESTIMATORS
def test_bad_designs_are_refused(estimator, frame):
    frame = frame.assign(side=frame["village"] < 3, gaps=frame["village"].mask(frame["id"] == 7))
    for design, message in [
        ({"weights": "w", "sampling_weights": "w"}, "not both"),
        ({"cluster": "village", "by": "side"}, "too few clusters in 'village' in group True"),
        ({"cluster": "region", "strata": "village"}, "A cluster is in two strata"),
        ({"cluster": "gaps"}, "'gaps' is missing"),
    ]:
        with pytest.raises(bt.DataError, match=message):
            estimator(frame, **design)
    with pytest.raises(bt.DataError, match="'w' is negative"):
        estimator(frame.assign(w=frame["w"] - 0.6), sampling_weights="w")
    dropped = estimator(frame, cluster="gaps", missing="drop")
    assert_allclose(dropped["sd"], estimator(frame.query("id != 7"), cluster="village")["sd"])


def test_deaths_are_weighted_totals_but_their_warning_ignores_the_scale():
    total = (1000 * DEATHS["w"] * DEATHS["died"]).sum()
    result = net_survival(DEATHS.assign(w=1000 * DEATHS["w"]), sampling_weights="w")
    assert result.attrs["deaths"].startswith(f"{total:,.0f} observed")

    survivors = DEATHS.assign(died=DEATHS["id"] == 1)
    for scale in 1e-6, 1e6:
        frame = survivors.assign(w=survivors["w"] * scale)
        net_survival(frame[:6].assign(years=1.0, w=scale), sampling_weights="w")  # may be chance
        with pytest.warns(bt.DataWarning, match="far fewer deaths"):
            net_survival(frame, sampling_weights="w")


def test_turnbull_takes_fractions_on_any_scale():
    visits = pd.DataFrame({"left": [0, 0, 1, 2], "right": [1, 2, 2, None], "w": [1, 2, 2, 3]})
    estimate = partial(bt.turnbull, s=("left", "right"), weights="w", at=[1, 2])
    expected = estimate(visits)["estimate"]
    assert_allclose(estimate(visits.assign(w=visits["w"] / 7e5))["estimate"], expected, rtol=1e-6)


def observed_in_band(data, u):
    return Band(data._table, data._source, u, []).observed(0.95)


@pytest.mark.parametrize(
    ("estimator", "frame", "roles"),
    [(incidence, MGUS, OUTCOME | {"u": "age"}), (net_survival, DEATHS, NET)],
    ids=["incidence", "net survival"],
)
def test_a_band_of_a_models_people_has_the_limits_of_their_design(estimator, frame, roles):
    data = bt.prepare(frame, **roles, **DESIGN, rounding="exact")
    drawn = observed_in_band(data, (60, 70)).isel(s=[20, 90])
    in_band = frame.assign(w=frame["w"] * frame["age"].between(60, 69))
    expected = estimator(in_band, **DESIGN, at=drawn["s"].values)
    assert_allclose(drawn["lower"], expected["lower"])


def test_a_small_band_is_drawn_and_one_cluster_has_no_limits():
    frame = small_fits.people(600).assign(village=lambda people: people["u"] // 3)
    data = bt.prepare(frame, **small_fits.ROLES, **small_fits.GRID, cluster="village")
    assert observed_in_band(data, (60, 66))["lower"].notnull().all()
    assert observed_in_band(data, (60, 63))["lower"].isel(s=-1).isnull().all()
    model = bt.HazardModel(data, segments=3)
    fit = model.fit(smoothing=(1, 1), draws=20, random_seed=1, cores=1)
    model.plot.against_aalen_johansen((60, 63), fits={"Fitted": fit})
