"""What ``model.plot`` draws."""

import numpy as np
import pandas as pd
import pytest
from _figures import MGUS, band_at, curve, legend, mgus_fit, mgus_model, open_data, panels, titles
from doubts import FAR, doubted
from numpy.testing import assert_allclose

import bayestts as bt


def test_a_criterion_map_marks_each_minimum():
    model, grid = mgus_model(), {"log10_rho_u": [-2, 0, 2, 4], "log10_rho_s": [-3, -1, 1]}
    values = model.criterion("bic", **grid)
    figure = model.plot.criterion("bic", **grid)
    for ax in panels(figure):
        own = values.sel(cause=ax.get_title())
        best = own.isel(own.argmin(...))
        assert_allclose(curve(ax, "Lowest on the grid"), [[best.log10_rho_u], [best.log10_rho_s]])
        assert "age" in ax.get_xlabel()
    assert figure.axes[-1].get_ylabel().startswith("BIC")


def test_a_criterion_curve():
    model = mgus_model("sex", two_scales=False)
    values = model.criterion("bayes").sel(group="M", cause="death")
    (ax,) = model.plot.criterion("bayes", group="M", cause="death").axes
    assert_allclose(ax.lines[0].get_xydata(), np.c_[values.log10_rho_s, values - values.min()])


def test_the_band_has_the_right_people_in_every_curve():
    frame = bt.datasets.mgus2()
    band = frame[(frame.age >= 60) & (frame.age < 70)]
    with doubted(FAR):  # BIC's five equal segments miss the deaths of the first months
        figure = mgus_model().plot.against_aalen_johansen((60, 70))
    with doubted(FAR):
        by_bic = mgus_model().fit(smoothing="bic", draws=0)
    assert legend(figure)[:4] == ["Aalen-Johansen", "Aalen-Johansen limits", "Bayesian", "BIC"]
    for index, ax in enumerate(figure.axes):
        s, steps = curve(ax, "Aalen-Johansen")
        assert_allclose(steps, bt.aalen_johansen(band, at=s, **MGUS).estimate[index])
        s, smooth = curve(ax, "BIC")
        expected = by_bic.standardize(band, s=s)
        assert_allclose(smooth, expected.estimate[index])


@pytest.mark.parametrize("completed_age", [None, False])
def test_whole_ages_are_at_mid_year_unless_they_are_exact(completed_age):
    frame = bt.datasets.mgus2()
    model = bt.HazardModel(bt.prepare(frame, u="age", **MGUS, completed_age=completed_age))
    fit = model.fit(draws=0)
    figure = model.plot.against_aalen_johansen(fits={"Fit": fit}, cause="death")
    s, smooth = curve(figure.axes[0], "Fit")
    assert_allclose(smooth, fit.standardize(frame, s=s).estimate[0])


def test_each_group_is_averaged_over_its_own_people():
    frame, fit = bt.datasets.mgus2(), mgus_fit("sex")
    figure = mgus_model("sex").plot.against_aalen_johansen(fits={"Fit": fit}, cause="death")
    assert titles(figure) == ["death\nsex = F", "death\nsex = M"]
    for ax, sex in zip(figure.axes, "FM", strict=True):
        s, smooth = curve(ax, "Fit")
        expected = fit.standardize(frame[frame.sex == sex], s=s).sel(group=sex, cause="death")
        assert_allclose(smooth, expected.estimate)
        limits = expected.lower[15], expected.upper[15]
        assert_allclose(band_at(ax.collections[0], s[15]), limits, atol=1e-3)


def test_weights_are_repeated_rows_and_gaps_are_left_out():
    frame = bt.datasets.mgus2().assign(n=lambda x: 1 + 2 * (x.age > 70))
    frame.loc[::9, "sex"] = None
    drawn = []
    for rows, weights in ((frame, "n"), (frame.loc[frame.index.repeat(frame.n)].dropna(), None)):
        bins = {"width": (4, None), "u_range": (24, 96), "s_range": (0, 36), "rounding": "exact"}
        data = bt.prepare(rows, u="age", weights=weights, missing="drop", **bins, **MGUS)
        model = bt.HazardModel(data, covariates="sex", segments=(3, 6), s_scale=0.1)
        fits = {"Fit": model.fit(smoothing=(1, 1), draws=0)}
        ax = model.plot.against_aalen_johansen((60, 80), fits=fits).axes[0]
        drawn.append(np.concatenate([curve(ax, name)[1] for name in ("Fit", "Aalen-Johansen")]))
    assert_allclose(*drawn, atol=1e-6)


def test_late_entry_is_averaged_over_the_population_at_the_origin():
    rng, hazards = np.random.default_rng(1), {"death": lambda u, s: 0.25 * np.exp((u - 60) / 6)}
    ages, entry = rng.uniform(50, 70, 12_000), rng.uniform(-0.5, 4, 12_000).clip(0)
    seen = bt.simulate.cohort(hazards, ages, follow_up=6, entry=entry, random_seed=rng)
    roles = {"u": "u", "s": "s", "event": "event", "entry": "entry", "censored": "censored"}
    model = bt.HazardModel(bt.prepare(seen, width=(1, 0.5), **roles), segments=(3, 3))
    fit = model.fit(smoothing=(4, 4), draws=0)
    s, smooth = curve(model.plot.against_aalen_johansen(fits={"Fit": fit}).axes[0], "Fit")
    truth = bt.simulate.true_cif(hazards, np.linspace(50.1, 69.9, 100), s).mean("u")[0]
    assert_allclose(smooth, truth, atol=0.015)
    assert abs(fit.standardize(seen, s=s).estimate[0] - truth).max() > 0.06


def test_a_band_without_events_of_a_cause():
    frame = bt.datasets.mgus2()
    assert set(frame.outcome[frame.age >= 92]) == {"death"}
    figure = mgus_model().plot.against_aalen_johansen((92, 100), fits={"Fit": mgus_fit()})
    death, progression = (curve(ax, "Aalen-Johansen")[1] for ax in figure.axes)
    assert death[-1] > 0.5 and not progression.any()


def test_one_time_scale_from_a_later_start():
    frame = bt.datasets.mgus2()
    model = bt.HazardModel(bt.prepare(frame, width=1, s_range=(2, 20), **MGUS), segments=5)
    s, steps = curve(model.plot.against_aalen_johansen().axes[0], "Aalen-Johansen")
    assert (s[0], s[-1]) == (2, 20)
    assert_allclose(steps, bt.aalen_johansen(frame[frame.years > 2], at=s, **MGUS).estimate[0])


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (mgus_model, {"u": 60}, "pair"),
        (mgus_model, {"u": (70, 60)}, "below"),
        (mgus_model, {"u": (0, 10)}, "Nobody"),
        (mgus_model, {"fits": {"a": pd.DataFrame()}}, "DataFrame"),
        (lambda: mgus_model(two_scales=False), {"u": (60, 70)}, "one time scale"),
        (lambda: bt.HazardModel(open_data()), {"u": (80, 95)}, "End the band at 90"),
        (lambda: bt.HazardModel(mgus_fit().data), {}, "individual records"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(bt.DataError, match=message):
        model().plot.against_aalen_johansen(**options)


def test_a_fit_to_other_groups_is_refused():
    with pytest.raises(bt.DataError, match="'other' differs"):
        mgus_model().plot.against_aalen_johansen(fits={"other": mgus_fit("sex")})


@pytest.mark.parametrize("grouped_by", [None, "sex"])
def test_by_gives_each_set_of_people_its_own_panels(grouped_by):
    frame = bt.datasets.mgus2().eval("old = age > 70")
    data = bt.prepare(frame, by=grouped_by, **MGUS)
    model = bt.HazardModel(data, covariates="old")
    with doubted("constant over time"):
        fit = model.fit(draws=20, random_seed=1, cores=1)
    group = "M" if grouped_by else None
    figure = model.plot.against_aalen_johansen(
        fits={"Fitted": fit}, by="old", cause="death", group=group
    )
    people = frame[frame.sex == "M"] if grouped_by else frame
    for panel, is_old in zip(panels(figure), [False, True], strict=True):
        assert f"old = {is_old}" in panel.get_title()
        s, steps = curve(panel, "Aalen-Johansen")
        own = bt.aalen_johansen(people[people.old == is_old], **MGUS, at=s[100])
        assert_allclose(steps[100], own.estimate.sel(cause="death"), atol=1e-9)
        s, smooth = curve(panel, "Fitted")
        fitted = fit.cif(s=s[10], covariates={"old": is_old}).estimate.sel(cause="death")
        assert_allclose(smooth[10], fitted.sel(group="M") if grouped_by else fitted, rtol=1e-3)


def test_pohar_perme_by_a_column_reaches_the_end_of_the_range():
    roles = {"u": "age", "s": "years", "event": "died", "year": "year"}
    frame = bt.datasets.mgus2_deaths()
    data = bt.prepare(frame, **roles, life_table=bt.datasets.minnesota(), s_range=(0, 9.99))
    model = bt.HazardModel(data)
    fits = {"Fitted": model.fit(draws=20, random_seed=1)}
    figure = model.plot.against_pohar_perme(fits=fits, by="sex")
    assert titles(figure) == [f"sex = {sex}" for sex in sorted(frame.sex.unique())]
    assert [panel.get_xlim()[1] for panel in figure.axes] == [10, 10]
    with pytest.raises(bt.DataError, match=r"without by=\. Leave out group=.*column in by="):
        model.plot.against_pohar_perme(fits=fits, group="M")
