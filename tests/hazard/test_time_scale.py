"""The time scale, and the agreement of fits with the data from the first month on."""

from functools import cache

import dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayestts as bt

ROLES = {"s": "years", "event": "outcome"}
TIMES = np.array([1 / 12, 0.25, 0.5, 1, 2, 5])


@cache
def surgery(whole_months=False, n=6000):
    return bt.simulate.surgery(n, whole_months=whole_months, random_seed=1)


def prepared(frame, u="age", **how):
    censored = "alive" if (frame["outcome"] == "alive").any() else "censored"
    return bt.prepare(frame, u=u, **ROLES, censored=censored, **how), censored


def z_scores(frame, fit, censored):
    observed = bt.aalen_johansen(frame, **ROLES, censored=censored, at=TIMES)
    gap = fit.standardize(frame, s=TIMES).estimate - observed.estimate
    return abs(gap / observed.sd).where(observed.estimate * len(frame) >= 10)


@pytest.mark.parametrize(
    "frame", [bt.datasets.mgus2(), bt.datasets.flchain(), surgery(), surgery(True)]
)
def test_the_default_fit_agrees_with_aalen_johansen(frame):
    data, censored = prepared(frame)
    fit = bt.HazardModel(data).fit(draws=200, random_seed=1)
    assert z_scores(frame, fit, censored).max() < 1.5
    assert not fit.check().flagged.sel(check="cumulative").any()


@pytest.mark.parametrize("surface", ["tensor", "additive", "two_way", "varying", None])
def test_every_surface_takes_the_scale(surface):
    data, censored = prepared(surgery(), u="age" if surface else None)
    fit = bt.HazardModel(data, surface=surface or "tensor").fit(draws=0)
    assert 0 < fit.summary().loc["disease", "s_scale"] < 0.5
    assert z_scores(surgery(), fit, censored).max() < 1.5


def test_a_drop_within_one_recorded_step_is_not_overshot():
    hazards = {"death": lambda u, s: 0.1 + 25 * np.exp(-150 * s)}
    people = bt.simulate.cohort(hazards, np.full(30_000, 70), follow_up=10, random_seed=0)
    people["s"] = (np.ceil(people["s"] * 12) - 0.5) / 12
    fit = bt.HazardModel(bt.prepare(people, s="s", event="event", censored="censored")).fit(draws=0)
    observed = bt.aalen_johansen(people, s="s", event="event", censored="censored", at=TIMES)
    assert abs((fit.cif(s=TIMES).estimate - observed.estimate) / observed.sd).max() < 1


def test_knots_in_log_time_against_dense():
    data = prepared(bt.datasets.mgus2(), u=None)[0]
    fit = bt.HazardModel(data, s_scale={"death": 0.2}, segments=9).fit(smoothing=0.5, draws=0)
    events, exposure = data.events.sel(cause="death"), data.exposure.values
    x = dense.basis(np.log(events.s.values + 0.2), np.log(0.2), np.log(35.7), 9)
    seen = exposure > 0
    mode = dense.poisson_fit(
        x[seen], events.values[seen], exposure[seen], 10**0.5 * dense.roughness(12)
    )[0]
    assert_allclose(fit.log_hazard().estimate.sel(cause="death"), x @ mode, atol=1e-7)
    assert fit.summary()["s_scale"].tolist() == [0.2, 0]
    assert "log(s + 0.2)" in repr(fit) and "linear" in repr(fit)


@pytest.mark.parametrize("whole_months", [False, True])
@pytest.mark.parametrize("given", [0, 0.013])
def test_integrals_follow_the_knots(whole_months, given):
    fit = bt.HazardModel(prepared(surgery(whole_months))[0], s_scale={"other": "linear"}).fit(
        draws=0
    )
    edges = np.union1d(np.geomspace(given + 1e-7, 5, 4000), [given, *TIMES, *np.arange(1, 6) / 12])
    rates = fit.hazard(80, (edges[1:] + edges[:-1]) / 2).estimate.values[:, 0]
    survival = np.exp(-np.append(0, np.cumsum(rates.sum(axis=0) * np.diff(edges))))
    cif = np.cumsum(-np.diff(survival) * rates / rates.sum(axis=0), axis=1)
    lost = np.cumsum((cif - np.diff(cif, prepend=0) / 2) * np.diff(edges), axis=1)
    at = np.searchsorted(edges, TIMES) - 1
    assert_allclose(fit.cif(80, TIMES, given=given).estimate[:, 0], cif[:, at], rtol=1e-3)
    assert_allclose(fit.rmtl(80, TIMES, given=given).estimate[:, 0], lost[:, at], rtol=1e-3)


@pytest.mark.parametrize("frame", [bt.datasets.mgus2(), surgery(n=1500)])
@pytest.mark.parametrize("unit", [12, 365.25])
def test_default_fits_do_not_depend_on_the_time_unit(frame, unit):
    found, ages = [], frame["age"] + 0.5 * (frame["age"] % 1 == 0)
    for k in 1, unit:
        data = prepared(frame.assign(age=ages * k, years=frame["years"] * k), completed_age=False)[
            0
        ]
        cif = bt.HazardModel(data).fit(random_seed=1).cif(np.multiply([60, 80], k), TIMES * k)
        found.append(cif.to_dataarray().values)
    gaps = np.abs(found[0] - found[1]) / found[0][1]
    assert gaps[:2].max() < 0.1 and gaps[2:].mean() < 0.1


@pytest.mark.parametrize("smoothing", ["bayes", "bic", (2, 2)])
@pytest.mark.parametrize("how", [{"width": (2, 0.5)}, {"s_edges": [0, 1, 2, 5, 12]}, {}])
def test_a_fit_that_misses_the_early_deaths_warns_and_is_flagged(smoothing, how, tmp_path):
    model = bt.HazardModel(prepared(surgery(), **how)[0], s_scale="linear", segments=(4, 10))
    with pytest.warns(bt.ConvergenceWarning, match="'disease'.*Aalen-Johansen.*s_scale") as caught:
        model.fit(smoothing=smoothing, draws=200, random_seed=1).save(tmp_path / "fit.nc")
    assert ("leave out width" in str(caught[0].message)) == bool(how)
    flagged = bt.load(tmp_path / "fit.nc").check().flagged.sel(check="cumulative")
    assert flagged.values.tolist() == [True, False]


def test_times_rounded_up_to_coarse_steps_are_their_intervals():
    hazards = {"death": lambda u, s: 0.4}
    people = bt.simulate.cohort(hazards, np.full(3000, 70), follow_up=10, random_seed=0)
    people["s"] = np.ceil(people["s"])
    people["left"] = people["s"] - (people["event"] == "death")
    rounded, risks = (
        bt.HazardModel(data).fit(draws=0).cif(s=[1, 2, 5])["estimate"].squeeze()
        for s in ("s", ("left", "s"))
        for data in [bt.prepare(people, s=s, event="event", censored="censored")]
    )
    np.testing.assert_allclose(rounded, risks, atol=0.002)
    np.testing.assert_allclose(risks, 1 - np.exp(-0.4 * risks["s"]), atol=0.015)


def test_each_group_chooses_its_own_scale():
    frame = bt.simulate.registry(6000, random_seed=1).replace(
        {"other": "disease", "cancer": "other"}
    )
    frame = pd.concat([frame.assign(kind="slow"), surgery().assign(kind="fast")])
    fit = bt.HazardModel(prepared(frame, by="kind")[0]).fit(draws=0)
    scales = fit.summary()["s_scale"].xs("disease", level="cause")
    assert 0 < scales["fast"] < 0.1 and scales["slow"] == 0


def test_figures_on_a_log_axis():
    fit = bt.HazardModel(prepared(surgery())[0], segments=(3, 12)).fit(draws=20)
    for figure in fit.plot.cif(log_s=True), fit.plot.slices(log_s=True):
        assert figure.axes[0].get_xscale() == "log" and figure.axes[0].get_xlim()[0] < 0.01
    assert fit.plot.surface(log_s=True).axes[0].get_yscale() == "log"


@pytest.mark.parametrize("s_scale", ["log", 0, -1, np.nan, True, {"heart": 1}])
def test_bad_scales_are_refused(s_scale):
    with pytest.raises(bt.DataError, match="s_scale"):
        bt.HazardModel(prepared(surgery())[0], s_scale=s_scale)
