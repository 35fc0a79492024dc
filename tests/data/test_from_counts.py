import numpy as np
import pytest
import xarray as xr
from _figures import mesh, panels, words
from slow_binning import ROLES, assert_same_data, awkward_cohort

import bayestts as bt


@pytest.fixture(scope="module")
def data():
    return bt.prepare(awkward_cohort(0, 900), **ROLES, by="arm", width=(2, 0.5))


@pytest.mark.parametrize("options", [{}, {"by": "arm"}, {"u": None}, {"s_range": (1, 5)}])
def test_prepared_arrays_give_the_same_fit(options):
    data = bt.prepare(awkward_cohort(0, 900), **ROLES | options, width=0.5)
    again = bt.from_counts(data.events, data.exposure)
    assert_same_data(again, data, report=False)
    first, second = (
        bt.HazardModel(x, segments=3).fit(draws=10, random_seed=1, cores=1).cif(s=4)
        for x in (data, again)
    )
    np.testing.assert_allclose(first.to_dataarray(), second.to_dataarray(), atol=1e-9)
    assert second.s.long_name == "years"


def test_arrays_are_matched_by_label_not_by_position(data):
    backwards = slice(None, None, -1)
    events = data.events.isel(u=backwards).transpose("s", "cause", "group", "u")
    exposure = data.exposure.isel(s=backwards, group=backwards).T
    assert_same_data(bt.from_counts(events, exposure), data, report=False)


def test_one_cause_needs_no_dimension(data):
    assert bt.from_counts(data.events.sel(cause="b"), data.exposure).causes == ("b",)
    assert bt.from_counts(data.events.sum("cause"), data.exposure).causes == ("event",)


def test_the_arrays_are_copied(data):
    events, exposure = data.events, data.exposure
    counted = bt.from_counts(events, exposure)
    events.values[:], exposure.values[:] = 0, 0
    assert_same_data(counted, data, report=False)


@pytest.mark.parametrize("stored", [np.asarray, np.float32, lambda x: x.round(6)])
def test_rounded_midpoints_reach_the_ends_of_their_range(stored):
    s = {"s": stored((np.arange(600) + 0.5) / 12)}
    data = bt.from_counts(xr.DataArray(np.full(600, 2), s), xr.DataArray(np.full(600, 100), s))
    survival = bt.HazardModel(data, segments=3).fit(draws=0).survival(s=[0, 50]).estimate
    np.testing.assert_allclose(survival, [1, np.exp(-1)], rtol=1e-3)


def by_year_and_age(years=(2000, 2001, 2005), ages=(0, 1, 5, 10)):
    """Deaths and person-years at a rate of 1%, with each class labelled by its start."""
    coords = {"age": list(ages), "year": list(years)}
    person_years = xr.DataArray(np.full((len(ages), len(years)), 10_000.0), coords)
    return person_years / 100, person_years


ABRIDGED = {
    "u_edges": [2000, 2001, 2005, 2015],
    "s_edges": [0, 1, 5, 10, 17],
    "names": ("year", "age"),
}


def test_edges_make_unequal_bins_on_both_scales():
    deaths, person_years = by_year_and_age()
    deaths.loc[{"year": 2001, "age": 5}] = 7
    data = bt.from_counts(deaths.isel(age=[2, 0, 3, 1]), person_years, **ABRIDGED)
    assert data.events.u.values.tolist() == [2000.5, 2003, 2010]
    assert data.events.s.values.tolist() == [0.5, 3, 7.5, 13.5]
    assert data.events.sel(u=2003, s=7.5).item() == 7
    assert_same_data(bt.from_counts(data.events, data.exposure), data, report=False)


@pytest.mark.parametrize("with_data", [True, False])
def test_edges_and_names_survive_a_file(tmp_path, with_data):
    data = bt.from_counts(*by_year_and_age(), **ABRIDGED)
    fit = bt.HazardModel(data).fit(draws=50, random_seed=1)
    fit.save(tmp_path / "fit.nc", data=with_data)
    survival = bt.load(tmp_path / "fit.nc").survival()
    xr.testing.assert_allclose(survival.estimate.variable, fit.survival().estimate.variable)
    np.testing.assert_allclose(survival.estimate[0], np.exp(-survival.s / 100), rtol=1e-3)
    assert (survival.u.long_name, survival.s.long_name) == ("year", "age")


def test_names_label_the_figures(data):
    counted = bt.from_counts(data.events, data.exposure, names=("born", "a$g$e"))
    shown = words(counted.plot.exposure(plane="ts"))
    assert r"born + a\$g\$e" in shown
    assert "years" not in shown


def test_a_figure_scales_unequal_rows_to_one_width():
    figure = bt.from_counts(*by_year_and_age(), **ABRIDGED).plot.events()
    heights = mesh(panels(figure)[0]).get_array()
    np.testing.assert_allclose(heights[:, 0] / heights[1, 0], [4, 1, 0.4])
    assert "scaled to a width of 4 in year" in words(figure)


def test_unequal_bins_are_described_even_if_the_first_is_the_widest():
    edges = {"u_edges": [1990, 2001, 2005, 2007]}
    assert "3 bins of widths from 2 to 11" in str(
        bt.from_counts(*by_year_and_age(), **ABRIDGED | edges)
    )


def test_curves_along_calendar_years_have_whole_ticks():
    data = bt.from_counts(*by_year_and_age(), **ABRIDGED | {"u_edges": [2000, 2001, 2005, 2020]})
    (panel,) = panels(bt.HazardModel(data).fit(draws=0).plot.slices(s=5, prob=None))
    assert panel.get_xticks().tolist() == [2000, 2005, 2010, 2015, 2020]


def test_completed_ages_are_not_silently_taken_as_midpoints():
    deaths, person_years = by_year_and_age(years=(2000.5, 2001.5), ages=(40, 41, 42))
    with pytest.warns(bt.DataWarning, match="from 39.5 to 40.5.*give s_edges"):
        bt.from_counts(deaths, person_years, names=("year", "age"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"names": None}, "give those, as in names="),
        ({"names": ("age", "age")}, "two different names"),
        ({"names": ("year", "age", "sex")}, "two different names"),
        ({"u_edges": None}, "For unequal bins, give u_edges"),
        ({"s_edges": [0, 1, 5, 10]}, "s_edges needs 5 values, not 4"),
        ({"s_edges": [0, 5, 10, 15, 20]}, "s = 1 where s_edges has the bin from 5 to below 10"),
        ({"u_edges": [2000, 2005, 2001, 2015]}, "u_edges must be two or more increasing"),
    ],
)
def test_bad_edges_and_names(options, message):
    with pytest.raises(bt.DataError, match=message):
        bt.from_counts(*by_year_and_age(), **ABRIDGED | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"names": ("year", "age")}, "one name for each"), ({"u_edges": [0, 1]}, "Leave out u_edges")],
)
def test_one_time_scale_has_no_u(options, message):
    arrays = [array.sum("year") for array in by_year_and_age()]
    with pytest.raises(bt.DataError, match=message):
        bt.from_counts(*arrays, **{"names": "age"} | options)


def spoiled(array, value):
    array = array.copy()
    array.loc[{"group": "y", "u": 53, "s": 1.25}] = value
    return array


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y, r: (y.values, r.values), "DataArray"),
        (lambda y, r: (y.rename(u="age"), r), "DataArray over 's'"),
        (lambda y, r: (y, r.sum("u")), "must be the same"),
        (lambda y, r: (y.drop_vars("s"), r), "midpoints"),
        (lambda y, r: (y.isel(cause=[]), r), "empty"),
        (lambda y, r: (y.isel(u=[0, 1, 3]), r.isel(u=[0, 1, 3])), "equally spaced"),
        (lambda y, r: (y.isel(u=[0]), r.isel(u=[0])), "two bins"),
        (lambda y, r: (y, r.assign_coords(u=r.u + 1)), "different coordinates"),
        (lambda y, r: (y, r.assign_coords(u=r.u.where(r.u < 61))), "missing"),
        (lambda y, r: (y, r.isel(s=slice(3))), "different coordinates"),
        (lambda y, r: [x.assign_coords(s=x.s - 0.25) for x in (y, r)], "lower edges, add 0.25"),
        (lambda y, r: (y, r.assign_coords(group=["x", "z"])), "same groups"),
        (lambda y, r: (y.assign_coords(cause=[*"aab"]), r), "repeats"),
        (lambda y, r: (y.assign_coords(cause=[*"aAb"]), r), "differ only in case"),
        (lambda y, r: (y.assign_coords(cause=[1, 2, np.nan]), r), "missing label"),
        (lambda y, r: (spoiled(y, -1), r), "events is .*group = 'y'.*u = 53, s = 1.25"),
        (lambda y, r: (y, spoiled(r, np.nan)), "exposure is missing"),
        (lambda y, r: (spoiled(y, 1), spoiled(r, 0)), "no exposure.*u = 53, s = 1.25"),
        (lambda y, r: (y.astype(str), r), "must hold numbers"),
        (lambda y, r: (0 * y, r), "no events"),
        (lambda y, r: (y.isel(cause=[0] * 40).drop_vars("cause"), r), "limit is 30"),
    ],
)
def test_bad_arrays(data, change, message):
    with pytest.raises(bt.DataError, match=message):
        bt.from_counts(*change(data.events, data.exposure))
