import numpy as np
import pytest
import xarray as xr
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
