"""What ``fit.plot`` draws."""

import subprocess
import sys

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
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
    mgus_model,
    open_data,
    panels,
    rendered,
    titles,
    words,
)
from doubts import FAR, doubted
from matplotlib.colors import LogNorm
from matplotlib.contour import ContourSet
from numpy.testing import assert_allclose

import bayestts as bt


def nodes(ax):
    """The mesh's own points, as arguments that go point by point."""
    x, s = np.moveaxis(np.asarray(mesh(ax).get_coordinates()), -1, 0)
    return xr.DataArray(x, dims=("i", "j")), xr.DataArray(s, dims=("i", "j"))


def hatched(ax):
    return any(isinstance(x, ContourSet) and any(x.hatches) for x in ax.collections)


def test_curves_and_bands_are_the_fits_numbers():
    fit = mgus_fit()
    figure = fit.plot.cif(u=[60, 75], prob=0.8)
    assert titles(figure) == ["death", "progression"]
    for ax in panels(figure):
        s, drawn = curve(ax, "age = 60")
        expected = fit.cif(u=60, s=s, prob=0.8).sel(cause=ax.get_title(), u=60)
        assert_allclose(drawn, expected.estimate)
        assert_allclose(band_at(ax.collections[0], s[30]), (expected.lower[30], expected.upper[30]))
        assert ax.get_xlabel() == "years"
    left, right = panels(figure)
    assert left.get_ylabel() == "Cumulative incidence"
    assert left.get_ylim() == right.get_ylim() and left.get_ylim()[0] == 0
    assert len({x.get_linestyle() for x in left.lines if x.get_label().startswith("age")}) == 2


def test_default_ages_are_round_and_among_the_patients():
    ages = [float(x.split("=")[1]) for x in legend(mgus_fit().plot.cif()) if "=" in x]
    assert len(ages) == 3 and all(50 <= age <= 90 and age % 5 == 0 for age in ages)


def test_extrapolated_stretches_fade_and_do_not_set_the_scale():
    fit = mgus_fit()
    figure = fit.plot.slices(u=92, cause="death", log=False)
    solid, faded = figure.axes[0].lines
    result = fit.hazard(u=92, s=solid.get_xdata()).sel(cause="death", u=92)
    beyond = result.extrapolated.values
    assert beyond.any() and (np.isnan(solid.get_ydata()) == beyond).all()
    assert_allclose(faded.get_ydata()[beyond], result.estimate[beyond])
    assert faded.get_alpha() < 0.5 and "Faded: extrapolated" in legend(figure)
    assert result.upper[~beyond].max() < figure.axes[0].get_ylim()[1] < result.upper.max() / 2


def test_slices_along_u_with_a_condition():
    fit = mgus_fit()
    (ax,) = fit.plot.slices("survival", s=[8, 12], given=5).axes
    u, drawn = curve(ax, "years = 12")
    assert_allclose(drawn, fit.survival(u=u, s=12, given=5).estimate[:, 0])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("age", "Event-free survival")
    assert ax.figure.get_suptitle() == "If event-free at years = 5"


def test_groups_share_a_panel_only_when_each_has_one_curve():
    fit = mgus_fit("sex")
    assert titles(fit.plot.cif(u=[60, 70]))[1:3] == ["progression\nsex = F", "death\nsex = M"]
    s, drawn = curve(fit.plot.cif(u=70).axes[0], "sex = M, age = 70")
    expected = fit.cif(u=70, s=s).estimate.sel(group="M", cause="death", u=70)
    assert_allclose(drawn, expected)
    (ax,) = fit.plot.cif(u=70, group={"sex": "M"}, cause="death").axes
    assert_allclose(curve(ax, "age = 70")[1], expected)


def test_covariate_settings_are_named():
    fit = mgus_fit(covariates="sex")
    assert "typical person: sex = M" in fit.plot.cif().get_suptitle()
    assert "sex = M" in fit.plot.cif(covariates={"sex": "M"}).get_suptitle()
    ax = fit.plot.cif(u=70, covariates={"sex": ["F", "M"]}).axes[0]
    s, drawn = curve(ax, "sex = M, age = 70")
    assert_allclose(drawn, fit.cif(u=70, s=s, covariates={"sex": "M"}).estimate[0, 0])


def test_crude_rates_and_a_reference_over_one_time_scale():
    simple, data = mgus_fit(two_scales=False), mgus_data(two_scales=False)
    ax = simple.plot.slices(observed=True).axes[1]
    crude = (data.events[1] / data.exposure).dropna("s")
    assert_allclose(curve(ax, "Events / exposure")[1], crude)
    assert ax.get_yscale() == "linear"
    (ax,) = mgus_fit().plot.slices(cause="progression", reference=simple).axes
    s, drawn = curve(ax, "One time scale")
    assert_allclose(drawn, simple.hazard(s=s).estimate.sel(cause="progression"))


def test_the_users_axes():
    fit = mgus_fit()
    figure, (one, *two) = plt.subplots(1, 3)
    assert fit.plot.cif(u=70, ax=one) is figure
    named = [x.get_text() for x in one.get_legend().get_texts()]
    assert named[:2] == ["death, age = 70", "progression, age = 70"]
    assert fit.plot.cif(u=70, ax=two) is figure
    assert two[0].get_ylim() == two[1].get_ylim() and two[1].get_ylabel()
    assert len(plt.get_fignums()) == 1


def test_stacked_incidences_reach_one_minus_survival():
    fit = mgus_fit()
    (ax,) = fit.plot.stacked(u=70, cause=["progression", "death"]).axes
    s = ax.collections[0].get_paths()[0].vertices[40, 0]
    first = fit.cif(u=70, s=s).estimate.sel(cause="progression").item()
    assert_allclose(band_at(ax.collections[0], s), (0, first))
    assert_allclose(band_at(ax.collections[1], s), (first, 1 - fit.survival(70, s).estimate.item()))
    assert ax.collections[0].get_hatch() != ax.collections[1].get_hatch()


def test_surfaces_share_a_scale_that_extrapolation_does_not_set():
    fit = mgus_fit()
    figure = fit.plot.surface()
    left, right = panels(figure)
    result = fit.hazard(*nodes(left))
    assert_allclose([mesh(left).get_array(), mesh(right).get_array()], result.estimate)
    norm, near = mesh(left).norm, result.estimate.where(~result.extrapolated)
    assert norm is mesh(right).norm and isinstance(norm, LogNorm)
    assert_allclose((norm.vmin, norm.vmax), (near.min(), near.max()))
    assert norm.vmax < result.estimate.max()
    assert hatched(left) and legend(figure) == ["Extrapolated"]
    assert (left.get_xlabel(), left.get_ylabel()) == ("age", "years")
    lightness = mesh(left).cmap(np.linspace(0, 1, 20))[:, :3] @ [0.3, 0.59, 0.11]
    assert (np.diff(lightness) < 0).all()


def test_the_lexis_plane_masked():
    fit = mgus_fit()
    figure = fit.plot.surface("cif", plane="ts", cause="death", extrapolated="mask", limits=(0, 1))
    (ax,) = panels(figure)
    t, s = nodes(ax)
    expected, drawn = fit.cif(t=t, s=s).sel(cause="death"), mesh(ax).get_array()
    assert_allclose(drawn.data[~drawn.mask], expected.estimate.values[~drawn.mask])
    assert drawn.mask.mean() > 0.1 and (drawn.mask == expected.extrapolated).mean() > 0.99
    assert not hatched(ax) and ax.get_xlabel() == "age + years" and mesh(ax).get_clim() == (0, 1)


@pytest.mark.parametrize(
    ("show", "label"),
    [("relative_sd", "Relative standard"), ("upper", "Upper 90% limit of hazard")],
)
def test_uncertainty_surfaces(show, label):
    fit = mgus_fit()
    figure = fit.plot.surface(show=show, cause="death", prob=0.9)
    result = fit.hazard(*nodes(figure.axes[0]), prob=0.9).sel(cause="death")
    expected = result.upper if show == "upper" else result.sd / result.estimate
    assert_allclose(mesh(figure.axes[0]).get_array(), expected)
    assert label in figure.axes[1].get_ylabel()


@pytest.mark.parametrize(("kind", "level"), [("ratio", 1), ("difference", 0)])
def test_contrasts_are_centred_on_no_effect(kind, level):
    fit = mgus_fit("sex")
    contrast = fit.contrast("hazard", "M", "F", kind=kind)
    figure = fit.plot.surface(contrast)
    assert_allclose(mesh(figure.axes[1]).get_array(), contrast.estimate[1])
    assert mesh(figure.axes[0]).norm(level) == pytest.approx(0.5)
    assert figure.get_suptitle() == "M against F"
    ax = fit.plot.slices(contrast.isel(u=[10])).axes[0]
    assert list(ax.lines[0].get_ydata()) == [level, level]


def test_observations_on_a_surface():
    frame, fit = bt.datasets.mgus2(), mgus_fit("sex")
    chosen = {"cause": "progression", "group": "F"}
    ax = fit.plot.surface(plane="ts", observed=mgus_data("sex"), **chosen).axes[0]
    women = frame[frame.sex == "F"]
    cases = women[women.outcome == "progression"]
    assert_allclose(marks(ax, "Event"), np.c_[cases.age + cases.years, cases.years])
    assert len(marks(ax, "Other exit")) == len(women) - len(cases)
    ax = fit.plot.surface(observed=True, **chosen).axes[0]
    assert len(marks(ax, "Bin with events")) == (fit.data.events.sel(chosen) > 0).sum()


def test_perspective():
    figure = mgus_fit().plot.surface("cif", kind="3d", cause="death")
    ax = figure.axes[0]
    assert ax.name == "3d" and ax.get_zlim() == pytest.approx((0, 1), abs=0.05)
    assert len(ax.collections) == 2 and rendered(figure, "pdf").startswith(b"%PDF")


def test_forest():
    fit = mgus_fit(covariates="sex")
    for ax in fit.plot.forest(prob=0.9).axes:
        row = fit.coefficients(prob=0.9).loc[ax.get_title()].iloc[0]
        ratio, limits = row.hazard_ratio, [row.hazard_ratio_lower, row.hazard_ratio_upper]
        assert_allclose(ax.lines[1].get_xdata(), [1, ratio])
        assert_allclose(ax.collections[0].get_segments()[1][:, 0], limits)
        printed = ax.child_axes[0].get_yticklabels()[1].get_text()
        assert printed == f"{ratio:.2f} ({limits[0]:.2f} to {limits[1]:.2f})"
        assert ax.get_xscale() == "log" and "90%" in ax.get_xlabel()


def test_check_draws_the_checks_own_numbers():
    fit = mgus_fit("sex")
    parts = [fit.check(along=x) for x in (None, "u", "s", "t", "cumulative", "bins")]
    expected = xr.merge(parts, compat="equals", join="exact").sel(group="M", cause="death")
    axes = fit.plot.check(group="M", cause="death").axes
    assert [ax.get_xlabel() for ax in axes[:3]] == ["age", "years", "age + years"]
    for ax, name in zip(axes, expected.check.values[:5], strict=False):
        assert_allclose(curve(ax, "Observed")[1], expected[f"observed_{name}"])
        assert ("flagged" in ax.get_title()) == expected.flagged.sel(check=name)
    so_far = curve(axes[5], "Observed")[1]
    assert_allclose(
        so_far, (expected.observed_cumulative / expected.expected_cumulative)[-len(so_far) :]
    )
    assert_allclose(mesh(axes[6]).get_array().filled(np.nan), expected.residual)


def test_a_failed_check_is_flagged():
    heaped = bt.datasets.mgus2().assign(years=lambda x: 5 * np.ceil(x.years / 5))
    data = bt.prepare(heaped, width=1, **MGUS, rounding="exact")
    model = bt.HazardModel(data, segments=3, s_scale="linear")
    with doubted(FAR):  # a smooth hazard cannot follow the heaps
        fit = model.fit(random_seed=1)
    assert fit.plot.check(cause="death").axes[0].get_title() == "death\np < 0.01, flagged"


def test_a_loaded_fit_draws_the_same_figure(tmp_path):
    mgus_fit().save(tmp_path / "fit.nc")
    assert rendered(bt.load(tmp_path / "fit.nc").plot.cif()) == rendered(mgus_fit().plot.cif())


def test_without_draws_there_are_curves_but_no_bands():
    fit = mgus_fit(covariates="sex", draws=0)
    ax = fit.plot.cif(u=70).axes[0]
    assert len(curve(ax, "age = 70")[0]) > 50
    assert not any(x.get_paths() for x in ax.collections)
    assert fit.plot.forest().axes[0].get_xlabel() == "Hazard ratio"
    with pytest.raises(bt.DataError, match="draws=0"):
        fit.plot.surface("cif", show="sd")


def test_the_priors_flat_estimate_and_wide_bands():
    prior = mgus_model().sample_prior(draws=50, random_seed=1)
    flat, wide = prior.plot.surface(cause="death"), prior.plot.slices(u=70)
    low, high = mesh(flat.axes[0]).get_clim()
    assert low < prior.hazard(70, 1).estimate[0].item() < high
    assert wide.axes[0].get_yscale() == "log"
    assert rendered(flat) and rendered(wide)
    with pytest.raises(bt.DataError, match="need a fit"):
        prior.plot.check()


def test_an_open_group_is_drawn_to_its_end():
    fit = bt.HazardModel(open_data(), segments=(4, 3)).fit(draws=50, random_seed=1)
    assert fit.plot.surface(cause="other").axes[0].get_xlim() == (50, 102)
    residuals = fit.plot.check(cause="other").axes[6]
    assert list(mesh(residuals).get_coordinates()[-2:, 0, 0]) == [90, 102]


def test_labels_stay_text():
    u, s, by = r"$\oops$", "_s", "$g$"
    frame = bt.datasets.mgus2().rename(columns={"age": u, "years": s, "sex": by})
    frame = frame.replace({"death": "_a", "progression": r"$\frac$", "F": "_f", "M": r"$\m$"})
    data = bt.prepare(frame, **MGUS | {"s": s}, u=u, by=by, width=(8, None))
    model = bt.HazardModel(data, segments=(3, 6), s_scale=0.1)
    fit = model.fit(smoothing=(1, 1), draws=20, cores=1, progressbar=False)
    stacked = fit.plot.stacked(u=70)
    assert {" _a", r"\$\frac\$"} <= set(legend(stacked))
    one = {"group": r"$\m$", "cause": r"$\frac$"}
    others = [
        fit.plot.cif(u=70),
        fit.plot.surface(fit.contrast("rmtl", "_f", r"$\m$"), plane="ts", cause="_a"),
        fit.plot.check(**one),
        data.plot.lexis(group="_f"),
        data.plot.events(plane="ts", **one),
        model.plot.criterion(log10_rho_u=[0, 1], log10_rho_s=[0, 1], **one),
        model.plot.against_aalen_johansen((60, 80), fits={r"_$\x$": fit}, **one),
    ]
    for figure in (stacked, *others):
        assert rendered(figure)  # matplotlib raises on any of these labels as mathematics
        assert r"\$\oops\$" in words(figure)
    assert r" _\$\x\$" in legend(others[-1])


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda plot: plot.cif(cause="cure"), "'death', 'progression'"),
        (lambda plot: plot.cif(group="F"), "without by="),
        (lambda plot: plot.cif(u=range(40, 90)), "50 curves"),
        (lambda plot: plot.cif(given=100), "given"),
        (lambda plot: plot.cif(ax="left"), "Axes"),
        (lambda plot: plot.slices("risk"), "quantity"),
        (lambda plot: plot.slices("survival", cause="death"), "no cause"),
        (lambda plot: plot.slices("log_hazard", log=True), "above 0"),
        (lambda plot: plot.slices(observed=True), "one time scale"),
        (lambda plot: plot.slices(reference=mgus_fit()), "one time scale"),
        (lambda plot: plot.surface(plane="tu"), "plane"),
        (lambda plot: plot.surface(show="se"), "show"),
        (lambda plot: plot.surface(limits=(0, 1), log=True), "limits"),
        (lambda plot: plot.surface(ax=plt.subplots()[1]), "needs 2 axes"),
        (lambda plot: plot.surface(kind="3d", ax=plt.subplots(1, 2)[1]), "projection"),
        (lambda plot: plot.surface(observed=bt.datasets.mgus2()), "observed"),
        (lambda plot: plot.surface(mgus_fit().cif(u=70)), "two or more"),
        (lambda plot: plot.forest(), "no covariates"),
        (lambda plot: mgus_fit(two_scales=False).plot.surface(), "one time scale"),
    ],
)
def test_refusals(draw, message):
    with pytest.raises(bt.DataError, match=message):
        draw(mgus_fit().plot)


def test_global_settings_are_left_alone():
    before = dict(matplotlib.rcParams)
    mgus_fit().plot.surface()
    mgus_fit().plot.stacked()
    assert dict(matplotlib.rcParams) == before


def test_matplotlib_is_imported_on_first_use():
    modules = ", ".join(f"bayestts.{x}figures" for x in ("hazard.", "data.", "hazard.model_"))
    code = f"import sys, {modules}; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
