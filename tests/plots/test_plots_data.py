"""What ``data.plot`` draws, and the figures of plain arrays."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from _figures import (
    MGUS,
    band_at,
    curve,
    legend,
    marks,
    mesh,
    mgus_data,
    mgus_fit,
    open_data,
    panels,
    words,
)
from numpy.testing import assert_allclose

import bayestts as bt
from bayestts.assessment.checks import check_hazards
from bayestts.plots import curves, replicates, surfaces
from bayestts.plots.ungrouped import ungrouped

THREE = pd.DataFrame(
    {"age": [50, 61, 72], "in": [0, 2, 1], "out": [3, 5, 9], "why": [1, 0, 1], "n": [1, 2, 4]}
)


def three(**options):
    roles = {"s": "out", "entry": "in", "event": "why", "weights": "n", "s_range": (0, 8)}
    return bt.prepare(THREE, **roles, **options, completed_age=False)


@pytest.mark.parametrize(
    ("plane", "paths"),
    [
        ("ts", [[[50, 0], [53, 3]], [[73, 1], [80, 8]], [[63, 2], [66, 5]]]),
        ("us", [[[50, 0], [50, 3]], [[72, 1], [72, 8]], [[61, 2], [61, 5]]]),
    ],
)
def test_paths_run_from_entry_to_the_exit_that_counts(plane, paths):
    (ax,) = three(u="age", width=(10, 1)).plot.lexis(plane=plane).axes
    assert_allclose(ax.collections[0].get_segments(), paths)
    assert_allclose(marks(ax, "Event"), [paths[0][1]])
    assert_allclose(marks(ax, "Censored"), [paths[1][1], paths[2][1]])


def test_paths_on_one_time_scale():
    (ax,) = three(width=1).plot.lexis().axes
    assert_allclose(np.array(ax.collections[0].get_segments())[..., 0], [[0, 3], [1, 8], [2, 5]])


def test_a_sample_of_each_group_is_called_a_sample():
    figure = mgus_data("sex").plot.lexis(people=15)
    assert [len(ax.collections[0].get_segments()) for ax in figure.axes] == [15, 15]
    assert "A random 30 of 1,384" in words(figure)
    everyone = mgus_data().plot.lexis(paths=False)
    assert len(marks(everyone.axes[0], "death")) == 860 and "random" not in words(everyone)


def test_events_and_exposure_by_bin():
    data = bt.prepare(bt.datasets.mgus2(), u="age", by="sex", width=(4, 2), **MGUS)
    ax = data.plot.events(group="M").axes[1]
    assert_allclose(mesh(ax).get_array().filled(0), data.events.sel(group="M", cause="progression"))
    women, men = panels(data.plot.exposure(plane="ts"))
    assert_allclose(mesh(men).get_array().filled(0), data.exposure.sel(group="M"))
    assert mesh(women).get_clim() == mesh(men).get_clim() == (0, data.exposure.max())
    t, s = np.moveaxis(mesh(men).get_coordinates(), -1, 0)
    assert np.ptp(t - s, axis=1).max() < 1e-9 and men.get_xlabel() == "age + years"
    simple = bt.prepare(bt.datasets.mgus2(), width=2, **MGUS)
    assert_allclose(simple.plot.exposure().axes[0].patches[0].get_data().values, simple.exposure)


def test_entrants_count_weights():
    data = three(u="age", width=(10, 1), u_range=(50, 80))
    heights, edges, _ = data.plot.entrants().axes[0].patches[0].get_data()
    assert (list(heights), list(edges)) == ([1, 2, 4], [50, 60, 70, 80])


def test_an_open_group_keeps_its_area():
    (ax,) = open_data().plot.entrants().axes
    heights, edges, _ = ax.patches[0].get_data()
    assert list(edges[-2:]) == [90, 102] and heights[-1] * 6 == pytest.approx(104)
    assert "spread evenly" in ax.get_ylabel()


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: mgus_fit().data.plot.lexis(), "individual records"),
        (lambda: mgus_fit().data.plot.entrants(), "individual records"),
        (lambda: mgus_data(two_scales=False).plot.entrants(), "one time scale"),
        (lambda: mgus_data().plot.lexis(people=0), "people"),
        (lambda: mgus_data("sex").plot.events(group="X"), "'F', 'M'"),
    ],
)
def test_refusals(draw, message):
    with pytest.raises(bt.DataError, match=message):
        draw()


def plain(**coords):
    estimate = 1 + sum(xr.DataArray(x, {name: x}) for name, x in coords.items())
    return xr.Dataset({"estimate": estimate, "lower": estimate - 1, "upper": estimate + 2})


def test_grouped_counts_are_a_density_per_fine_bin():
    fine = plain(u=np.arange(0.25, 6, 0.5))
    figure = ungrouped(np.array([8, 40]), np.array([0, 2, 6]), None, fine)
    (ax,) = figure.axes
    assert_allclose(ax.patches[0].get_data().values, [2, 5])
    assert_allclose(curve(ax, "Ungrouped")[1], fine.estimate)
    assert_allclose(band_at(ax.collections[0], 0.25), (0.25, 3.25))
    assert legend(figure) == ["Grouped", "Ungrouped"]

    fine = plain(u=np.arange(0.5, 6), s=np.arange(1.0, 6, 2))
    counts = np.array([[8, 8], [40, 40]])
    left, right = panels(ungrouped(counts, np.array([0, 2, 6]), np.array([0, 2, 6]), fine))
    assert_allclose(mesh(left).get_array(), [[4, 2], [10, 5]])
    assert_allclose(mesh(right).get_array(), fine.estimate)
    assert mesh(left).get_clim() == mesh(right).get_clim()


def test_curves_and_surfaces_of_plain_datasets():
    line, sheet = plain(u=np.arange(4.0)), plain(u=np.arange(4.0), s=np.arange(3.0))
    (ax,) = curves.curves(line, "u", label="Rate").axes
    assert_allclose(ax.lines[0].get_ydata(), line.estimate)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("u", "Rate")
    ax, bar = surfaces.surface(sheet, show="upper", label="Rate").axes
    assert_allclose(mesh(ax).get_array(), sheet.upper)
    assert bar.get_ylabel() == "Rate"


def test_a_check_with_only_u():
    full = check_hazards(mgus_fit()._fitted, 0.95).isel(cause=0, s=0, t=0, drop=True)
    result = full.sel(check=["u", "dispersion", "empty"])
    axes = replicates.check(result, label="Count").axes
    assert len(axes) == 4 and axes[0].get_ylabel() == "Count"
    assert_allclose(axes[3].lines[-1].get_ydata(), result.residual)


def test_a_pclms_residual_tiles_are_its_groups():
    edges, s_edges = [0, 5, 10, 20], [0, 1, 2, 8]
    counts = [[10, 8, 20], [40, 30, 70], [25, 20, 50]]
    figure = bt.PCLM(counts, edges, s_edges=s_edges).fit(draws=100, random_seed=1).plot.check()
    corners = figure.axes[-1].collections[0].get_coordinates()
    assert corners[:, 0, 0].tolist() == edges
    assert corners[0, :, 1].tolist() == s_edges


def test_printing_plot_lists_the_figures():
    fit = bt.PCLM([10, 40, 25], [0, 5, 10, 20]).fit(draws=0)
    assert repr(fit.plot) == "Figures: .check(), .counts(), .rates()"
