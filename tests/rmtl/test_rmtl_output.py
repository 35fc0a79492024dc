"""Saved files, printing and figures of RMTL regressions."""

import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayestts as bt

PATIENTS = pd.DataFrame({"sex": ["F", "M"], "age": [60, 80]}, index=["A", "B"])


def mgus(frame=None, **options):
    defaults = {"cause": "progression", "covariates": "sex + age", "horizons": [2, 5, 8, 10.04]}
    frame = bt.datasets.mgus2() if frame is None else frame
    return bt.RMTLRegression(
        frame, s="years", event="outcome", censored="censored", **{**defaults, **options}
    )


@pytest.fixture(scope="module")
def fit():
    return mgus().fit()


@pytest.mark.parametrize("sampled", [False, True])
def test_a_loaded_fit_answers_the_same(tmp_path, sampled):
    frame = bt.datasets.mgus2()
    model = mgus(covariates="sex + cr(age, df=2)", link="log", censoring_by="sex")
    fit = model.sample(draws=20, chains=2, random_seed=1) if sampled else model.fit(select=0.3)
    fit.save(tmp_path / "fit.nc")
    for loaded in (bt.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        assert repr(loaded) == repr(fit)
        xr.testing.assert_identical(loaded.slopes(), fit.slopes())
        xr.testing.assert_identical(loaded.predict(PATIENTS), fit.predict(PATIENTS))
        pd.testing.assert_frame_equal(loaded.validate(frame), fit.validate(frame))
    with xr.open_datatree(tmp_path / "fit.nc") as tree:
        assert max(size for node in tree.subtree for size in node.sizes.values()) <= 20
        assert len(tree.attrs["spec"]) < 2000


def test_a_file_of_format_1_still_opens():
    """It holds mgus2's dynamic model with ``sex + center(age)``; the effects are geepack's."""
    fit = bt.load(Path(__file__).parents[1] / "saved" / "v1-rmtl.nc")
    effects = fit.effects(6.024)
    assert_allclose(effects["estimate"][1:, 0], [-0.045511577, 0.002874828], atol=1e-8)
    assert_allclose(effects["sd"][1:, 0], [0.039484741, 0.001212032], atol=1e-8)
    expected = -0.048366604 + np.array([0, -0.045511577]) + 0.002874828 * PATIENTS["age"]
    assert_allclose(fit.predict(PATIENTS, 6.024)["estimate"][:, 0], expected, atol=1e-7)


@pytest.mark.arviz
def test_changing_an_answer_or_the_frame_changes_no_fit():
    frame = bt.datasets.mgus2()
    model = mgus(frame)
    post = model.sample(draws=5, random_seed=1)
    before = post.effects().copy(deep=True)
    frame.loc[:, ["years", "age"]] = 1
    post.to_arviz()["posterior"]["beta"].values[:] = 0
    post.effects()["estimate"].values[:] = 0
    xr.testing.assert_identical(post.effects(), before)
    xr.testing.assert_identical(model.sample(draws=5, random_seed=1).effects(), before)


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_data()


def test_effect_figures_draw_the_fit(fit):
    figure = fit.plot.effects(slopes=True)
    assert [ax.get_title() for ax in figure.axes[:2]] == ["sex[T.M]", "age"]
    x, y = line(figure.axes[1], "Cumulative effect")
    assert_allclose(y, fit.effects(x)["estimate"].sel(term="age"))
    assert_allclose(line(figure.axes[1], "Chord")[1], y[[0, -1]])
    slope = np.gradient(y, x, edge_order=2)
    assert_allclose(line(figure.axes[3], "Real-time effect")[1], slope)
    own, ax = plt.subplots()
    assert fit.plot.slopes("age", ax=ax) is own
    assert_allclose(ax.lines[-1].get_ydata(), slope)
    with pytest.raises(bt.DataError, match="no term 'sex'"):
        fit.plot.effects("sex")


def test_prediction_and_validation_figures_draw_the_fit(fit):
    frame = bt.datasets.mgus2()
    x, y = line(fit.plot.predict(PATIENTS).axes[0], "B")
    assert_allclose(y, fit.predict(PATIENTS, x)["estimate"].sel(row="B"))
    unnamed = fit.plot.predict({"sex": "M", "age": 80}).axes[0]
    assert_allclose(line(unnamed, "sex = M, age = 80")[1], y)
    drawn = [ax.lines[0].get_ydata() for ax in fit.plot.validate(frame).axes]
    assert_allclose(drawn, fit.validate(frame)[["c_index", "prediction_error"]].T)
    with pytest.raises(bt.DataError, match="1,384 rows to draw"):
        fit.plot.predict(frame)


def test_areas_are_the_time_lost(fit):
    frame = bt.datasets.mgus2()
    s, cif = line(fit.plot.areas(frame).axes[0], "All: 0.343 lost")
    assert cif[:-1] @ np.diff(s) == pytest.approx(0.34331042)  # R's survival
    assert len(fit.plot.areas(frame, by="sex").axes[0].lines) == 2
    with pytest.raises(bt.DataError, match="beyond follow-up"):
        fit.plot.areas(frame, by="sex", horizon=40)


def test_static_figures_and_odd_labels():
    odd = r"<b>$\oops$"
    frame = bt.datasets.mgus2().replace({"M": odd, "progression": odd})
    model = mgus(frame, cause=odd, horizons=10)
    fit = model.fit()
    for shown in (model, fit):
        assert odd in repr(shown)
        assert "<b>" not in shown._repr_html_()
    effects = fit.plot.effects()
    assert_allclose(effects.axes[1].lines[-1].get_ydata(), fit.effects()["estimate"][2])
    for figure in (effects, fit.plot.predict(frame[:3]), fit.plot.areas(frame, by="sex")):
        figure.canvas.draw()
