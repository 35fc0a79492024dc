"""Curves against t, such as a hazard against attained age."""

import pytest
from _figures import band_at, curve, legend, mgus_fit, panels, words
from numpy.testing import assert_allclose

import bayestts as bt


def test_each_age_at_diagnosis_starts_at_that_attained_age():
    fit = mgus_fit()
    figure = fit.plot.slices("hazard", u=[60, 80], s=[0, 5, 10], plane="ts", cause="death")
    (panel,) = panels(figure)
    expected = fit.hazard(u=80, s=[0, 5, 10]).sel(cause="death").squeeze()
    t, hazard = curve(panel, "age = 80")
    assert_allclose(t, [80, 85, 90])
    assert_allclose(hazard, expected.estimate)
    assert_allclose(band_at(panel.collections[1], 85), (expected.lower[1], expected.upper[1]))
    assert panel.get_xlabel() == "age + years"


def test_curves_for_a_time_since_diagnosis_run_along_t():
    fit = mgus_fit()
    by_plane = fit.plot.slices("hazard", u=[60, 70, 80], s=5, plane="ts", cause="death")
    by_t = fit.plot.slices("hazard", t=[65, 75, 85], s=5, cause="death", simultaneous=True)
    expected = fit.hazard(t=[65, 75, 85], s=5).estimate.sel(cause="death").squeeze()
    for figure in by_plane, by_t:
        (panel,) = panels(figure)
        assert_allclose(panel.lines[0].get_xydata().T, [[65, 75, 85], expected])
        assert panel.get_xlabel() == "age + years"


def test_a_loaded_fit_is_drawn_against_t(tmp_path):
    mgus_fit().save(tmp_path / "fit.nc", data=False)
    figure = bt.load(tmp_path / "fit.nc").plot.slices(plane="ts")
    assert panels(figure)[0].get_xlabel() == "age + years"


def test_a_few_values_of_t_make_curves_along_s():
    assert "age + years = 80" in legend(mgus_fit().plot.slices("hazard", t=[70, 80]))


def test_a_result_is_drawn_against_t():
    ratio = mgus_fit(by="sex").contrast("hazard", "M", "F", kind="ratio", u=[60, 80])
    assert "age + years" in words(mgus_fit(by="sex").plot.slices(ratio, plane="ts"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"plane": "t"}, "plane must be"),
        ({"u": 70, "t": 80}, "not u and t"),
        ({"plane": "ts", "t": [70, 80]}, "one u and many s"),
        ({"plane": "ts", "log_s": True}, "run along t"),
        ({"plane": "ts", "at_risk": True}, "at_risk needs curves along s"),
    ],
)
def test_what_cannot_be_drawn_against_t(options, message):
    with pytest.raises(bt.DataError, match=message):
        mgus_fit().plot.slices("hazard", **options)


def test_one_time_scale_has_no_t():
    with pytest.raises(bt.DataError, match="one time scale"):
        mgus_fit(two_scales=False).plot.slices(plane="ts")
