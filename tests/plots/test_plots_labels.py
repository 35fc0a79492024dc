"""What figures write: numbers at risk, units, reference levels and contour labels."""

from functools import cache
from itertools import combinations

import numpy as np
import pytest
from _figures import MGUS, curve, mesh, mgus_fit, panels, titles, words
from matplotlib.contour import ContourSet
from numpy.testing import assert_allclose
from small_fits import GRID, ROLES, people, small_fit

import bayestts as bt

FRAME = bt.datasets.mgus2()


def under(ax):
    return [x.get_text() for x in ax.texts]


def counted(frame, times):
    entry = frame.get("entry", 0)
    rows = [((entry < s) | (entry == 0)) & (frame.years >= s) for s in times]
    return [f"{(x * frame.get('n', 1)).sum():,}" for x in rows]


@pytest.mark.parametrize("s_range", [(0, 20), (0.37, 12.5)])
def test_numbers_at_risk_are_exact_also_after_saving(s_range, tmp_path):
    frame = FRAME.assign(entry=(FRAME.id % 3 == 0) * np.floor(FRAME.years / 2), n=1 + FRAME.id % 2)
    data = bt.prepare(frame, **MGUS, by="sex", entry="entry", weights="n", s_range=s_range)
    bt.HazardModel(data).fit(draws=0, cores=1).save(tmp_path / "fit.nc")
    for source in True, data:
        for ax in panels(bt.load(tmp_path / "fit.nc").plot.cif(at_risk=source, prob=None)):
            women, men = (counted(frame[frame.sex == x], ax.get_xticks()) for x in "FM")
            assert len(women) > 3
            assert under(ax) == ["Number at risk", "sex = F", *women, "sex = M", *men]


def test_numbers_at_risk_of_the_sets_of_an_average():
    data = bt.prepare(FRAME, **MGUS)
    fit = bt.HazardModel(data, covariates="sex").fit(draws=20, random_seed=1)
    result = fit.standardize(FRAME, "survival", by="sex")
    (ax,) = panels(fit.plot.slices(result, at_risk=data))
    men = counted(FRAME[FRAME.sex == "M"], ax.get_xticks())
    assert under(ax)[-len(men) - 1 :] == ["sex = M", *men]
    assert ax.texts[-1].get_color() == next(x for x in ax.lines if "M" in x.get_label()).get_color()
    with pytest.raises(bt.DataError, match="at_risk=data"):
        fit.plot.slices(result, at_risk=True)
    with pytest.raises(bt.DataError, match="linear axis"):
        fit.plot.cif(at_risk=True, log_s=True)
    with pytest.raises(bt.DataError, match="result of prepare"):
        fit.plot.cif(at_risk=FRAME)
    for end in 1, 3, 15, 24:
        ax = panels(fit.plot.cif(s=np.linspace(0, end, 9), at_risk=True))[0]
        assert under(ax)[1:] == counted(FRAME, ax.get_xticks()) and len(ax.texts) > 3
    assert "at any age" in words(mgus_fit().plot.cif(at_risk=True))


def test_rates_per_thousand():
    fit = small_fit()
    plain, scaled = (fit.plot.slices(u=70, cause="death", per=x).axes[0] for x in (None, 1000))
    assert_allclose(curve(scaled, "u = 70")[1], 1000 * curve(plain, "u = 70")[1])
    assert scaled.get_ylabel() == "Hazard per 1,000"
    plain, scaled = (fit.plot.surface(cause="death", per=x) for x in (None, 1000))
    assert_allclose(mesh(scaled.axes[0]).get_array(), 1000 * mesh(plain.axes[0]).get_array())
    line = small_fit(u=None).plot.slices(observed=True, cause="death", per=100).axes[0]
    assert 3 < np.median(curve(line, "Events / exposure")[1]) < 12
    with pytest.raises(bt.DataError, match="not a ratio"):
        fit.plot.slices("log_hazard", per=1000)


def test_crude_probabilities_are_stacked():
    cohort = bt.datasets.mgus2_deaths()
    roles = {"u": "age", "s": "years", "event": "died", "year": "year", "completed_age": True}
    data = bt.prepare(cohort, **roles, life_table=bt.datasets.minnesota(), s_range=(0, 10))
    fit = bt.HazardModel(data, segments=(3, 8)).fit(draws=20, random_seed=1)
    (ax,) = panels(fit.plot.stacked(quantity="crude_cif", population=cohort))
    tops = [x.get_paths()[0].vertices[:, 1].max() for x in ax.collections[:2]]
    crude = fit.standardize(cohort, "crude_cif", s=10)
    assert_allclose(tops, crude.estimate[:, 0].cumsum())
    table = bt.table(crude, data=data)
    assert table["Deaths"].tolist() == [f"{data.events.sum():.0f}"] * 2
    with pytest.raises(bt.DataError, match="leave out u"):
        fit.plot.stacked(u=70, population=cohort)


@cache
def by_grade(formula):
    frame = people().assign(grade=np.resize(["I", "II", "III"], 2000))
    model = bt.HazardModel(
        bt.prepare(frame, **ROLES, **GRID), covariates=formula, segments=3, s_scale={"death": 0.01}
    )
    return model.fit(draws=20, random_seed=1)


def test_effects_share_their_time_axis_and_name_the_reference():
    axes = panels(by_grade("tv(grade)").plot.effects())
    assert {ax.get_xscale() for ax in axes} == {"log"}
    assert {ax.get_ylabel() for ax in axes} == {"Hazard ratio against grade = I"}


def test_each_level_has_its_own_test():
    fit = by_grade("grade")
    found = [x.split("p = ")[1] for x in titles(fit.plot.proportionality(cause="death"))]
    dummies = by_grade("I(grade == 'II') + I(grade == 'III')").proportionality().loc["death"]
    assert_allclose([*map(float, found)], dummies["p_value"], atol=1e-3)
    assert found[0] != found[1]


def test_a_weighted_typical_value_is_a_number():
    frame = people().assign(n=np.resize([1, 2], 2000), year=lambda x: 2000 + x.score)
    data = bt.prepare(frame, **ROLES, **GRID, weights="n")
    fit = bt.HazardModel(data, covariates="year", segments=3).fit(draws=0)
    median = np.quantile(frame.year.repeat(frame.n), 0.5, method="inverted_cdf")
    assert f"year = {median:.6g}\n" in words(fit.plot.cif()) + "\n"


@pytest.mark.parametrize("how", [{}, {"plane": "ts"}, {"log_s": True}, {"quantity": "cif"}])
def test_contour_labels_are_inside_and_clear(how):
    fit = bt.HazardModel(bt.prepare(FRAME, u="age", **MGUS)).fit(draws=0)
    figure = fit.plot.surface(**how)
    figure.draw_without_rendering()
    for ax in panels(figure):
        (lines,) = (x for x in ax.collections if isinstance(x, ContourSet) and not x.filled)
        sizes = [np.ptp(ax.transData.transform(x.vertices), axis=0) for x in lines.get_paths()]
        long = {f"{x:g}" for x, size in zip(lines.levels, sizes, strict=True) if size.max() > 150}
        assert long and long <= {x.get_text() for x in ax.texts}
        centres = [ax.transData.transform(x.get_position()) for x in ax.texts]
        height = 7 * figure.dpi / 72
        assert all(np.hypot(*(a - b)) > height for a, b in combinations(centres, 2))
        for label, centre in zip(ax.texts, centres, strict=True):
            assert all(ax.bbox.contains(*x) for x in label.get_window_extent().get_points())
            for level, path in zip(lines.levels, lines.get_paths(), strict=True):
                if f"{level:g}" != label.get_text():
                    distances = np.hypot(*(ax.transData.transform(path.vertices) - centre).T)
                    assert distances.min(initial=np.inf) > height / 2
