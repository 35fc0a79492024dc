"""Log axes, and bins of s that differ in width."""

import numpy as np
import pytest
import xarray as xr
from _figures import curve, mesh, mgus_fit, panels, rendered
from numpy.testing import assert_allclose

import bayestts as bt
from bayestts.assessment.checks import check_hazards
from bayestts.plots import bins, curves, replicates, surfaces

GROWING = np.concatenate([[0], np.geomspace(0.004, 2, 22), np.arange(2.5, 10.1, 0.5)])


def test_curves_and_surfaces_on_a_log_axis_of_s():
    s = np.append(0, np.geomspace(0.01, 20, 30))
    result = mgus_fit().hazard(u=[60, 70, 80], s=s)
    figure = curves.curves(result, log_s=True)
    for panel in panels(figure):
        assert panel.get_xscale() == "log"
        assert_allclose(panel.get_xlim(), (0.01, 20))
        assert_allclose(curve(panel, "age = 60")[0], s[1:])
    image = surfaces.surface(result, log_s=True)
    for panel in panels(image):
        assert panel.get_yscale() == "log"
        assert_allclose(panel.get_ylim(), (0.01, 20))
    assert rendered(figure) and rendered(image)
    with pytest.raises(bt.DataError, match="along s"):
        curves.curves(result.isel(s=[1, 2]), "u", log_s=True)
    with pytest.raises(bt.DataError, match="image"):
        surfaces.surface(result, kind="3d", log_s=True)


def test_a_wide_band_runs_off_a_log_axis():
    s = np.linspace(0, 10, 50)
    rate, factor = 0.1 * np.exp(-s / 5), np.exp(0.1 + s**3 / 80)
    parts = {"estimate": rate, "lower": rate / factor, "upper": rate * factor}
    result = xr.Dataset({name: ("s", x) for name, x in parts.items()}, {"s": s})
    low, high = curves.curves(result, log=True).axes[0].get_ylim()
    assert 1e-3 < low < rate.min() and rate.max() < high < 1.01


def test_an_even_amount_looks_even_in_unequal_bins():
    amounts = xr.DataArray(np.outer([8, 8], np.diff(GROWING)), dims=("u", "s"))
    bars = bins.histogram(amounts.isel(u=0), "s", GROWING, "Events").axes[0]
    assert_allclose(bars.patches[0].get_data().values, 4)
    assert "width of 0.5" in bars.get_ylabel()
    tiles = bins.mosaic(amounts, (np.arange(3), GROWING), "Events").axes[0]
    assert_allclose(mesh(tiles).get_array(), 4)


def test_checks_give_room_to_narrow_early_bins():
    result = check_hazards(mgus_fit(two_scales=False)._fitted, 0.95).isel(cause=0)
    count = result.sizes["s"]
    edges = np.append(0, np.geomspace(0.01, 30, count))
    result = result.assign_coords(s=(edges[1:] + edges[:-1]) / 2)
    figure = replicates.check(result, s_edges=edges)
    for panel in (figure.axes[0], figure.axes[-1]):
        x = panel.transData.transform(np.column_stack([edges, 0 * edges]))[:, 0]
        assert np.diff(x).min() > np.ptp(x) / (3 * count)
    assert rendered(figure)
