"""Curves for a paper: bands, covariates along the axis, the origin, and late entry."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from _figures import MGUS, band_at, curve, legend, mgus_fit, panels, words
from doubts import doubted
from numpy.testing import assert_allclose

import bayestts as bt

FRAME = bt.datasets.mgus2().assign(z=np.random.default_rng(0).uniform(-1, 1, 1384))
Z = np.linspace(-0.99, 0.99, 40)


@cache
def adjusted():
    model = bt.HazardModel(
        bt.prepare(FRAME, u="age", **MGUS, completed_age=True),
        covariates="sex + z",
        segments=(3, 4),
    )
    return model.fit(random_seed=1)


def test_a_simultaneous_band_is_that_of_summarize():
    fit, where = (
        adjusted(),
        {"u": 70, "s": np.linspace(0, 10, 21), "covariates": {"sex": "F", "z": 0}},
    )
    figure = fit.plot.cif(**where, cause="death", simultaneous=True)
    band = bt.summarize(fit.draws("cif", **where), simultaneous="s").sel(cause="death", u=70, s=5)
    assert_allclose(band_at(figure.axes[0].collections[0], 5), [band.lower, band.upper])
    assert "Simultaneous 95% band" in legend(figure)
    with pytest.raises(bt.DataError, match="bt.summarize"):
        fit.plot.slices(fit.cif(**where), simultaneous=True)


def test_results_are_drawn_against_a_covariate():
    fit, where = adjusted(), {"u": 70, "s": 5, "covariates": {"z": Z, "sex": "M"}}
    result = fit.cif(**where)
    for figure in (fit.plot.slices(result), fit.plot.cif(**where, simultaneous=True)):
        panel = panels(figure)[0]
        assert panel.get_xlabel() == "z" and figure.get_suptitle() == "sex = M"
        assert_allclose(curve(panel, "age = 70, years = 5"), [Z, result.estimate[0, :, 0, 0]])


def test_other_covariates_make_curves():
    fit, grid = (
        adjusted(),
        pd.merge(pd.Series(["M", "F"], name="sex"), pd.Series(Z, name="z"), "cross"),
    )
    gap = fit.contrast("cif", {"age": 80}, {"age": 50}, s=5, covariates=grid)
    panel = panels(fit.plot.slices(gap))[0]
    assert_allclose(curve(panel, "years = 5, sex = M"), [Z, gap.estimate[0, :40, 0]])
    figure = fit.plot.slices(fit.cif(70, covariates={"sex": ["F", "M"], "z": 0.5}))
    assert "sex = M, z = 0.5, age = 70" in legend(figure) and "row" not in words(figure)


@pytest.mark.parametrize(("quantity", "given", "start"), [("cif", None, 0), ("survival", 3, 1)])
def test_standardized_curves_start_at_the_origin(quantity, given, start):
    fit = mgus_fit("sex")
    result = fit.standardize(FRAME, quantity, given=given and 2.5)
    x, y = curve(panels(fit.plot.slices(result))[0], "sex = F")
    assert (x[0], y[0]) == (2.5 if given else 0, start) and x[1] == result.s[0]


@pytest.mark.parametrize("by", [None, "sex"])
def test_late_entry_is_said_in_words_and_fades_only_where_nobody_is_at_risk(by):
    late = FRAME[FRAME.years > 4].assign(entry=4.0)
    with pytest.warns(bt.DataWarning, match="Nobody is at risk until"):
        data = bt.prepare(late, u="age", entry="entry", by=by, **MGUS, s_range=(0, 36))
    with doubted("cover too little", only_if=by):  # each sex has few progressions
        fit = bt.HazardModel(data, segments=(3, 4)).fit(draws=100, random_seed=1, cores=1)
    assert fit.cif(70, [1, 10]).extrapolated.all()
    for figure in (fit.plot.cif(u=70), fit.plot.slices(fit.standardize(late))):
        panel = panels(figure)[0]
        x, y = panel.lines[0].get_xydata().T
        assert 1 < x[np.isfinite(y)][0] <= 4.5 and x[np.isfinite(y)][-1] > 15
        assert "before entry" in figure.get_suptitle().replace("\n", " ")
    assert "before entry" not in words(fit.plot.cif(u=70, given=4)).replace("\n", " ")
