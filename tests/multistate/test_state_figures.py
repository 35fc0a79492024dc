"""The figures of a model of several states, and of its fit."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from _figures import curve, legend, mesh, panels, rendered, titles, words
from matplotlib.patches import Circle
from numpy.testing import assert_allclose
from returning_cohort import (
    SMALL,
    repeating,
    repeating_model,
    returning,
    returning_fit,
    returning_model,
)
from state_cohorts import QUICK, ROLES, colon, colon_fit, colon_model, markov, markov_fit

import bayestts as bt


def texts(panel):
    return [text.get_text() for text in panel.texts if text.get_text()]


def test_the_stacked_figure_piles_up_the_states():
    fit, arms = colon_fit("rx"), {"rx": ["Obs", "Lev+5FU"]}
    figure = fit.plot.stacked(s=[0, 2, 5], population=colon(), covariates=arms)
    assert titles(figure) == ["rx = Obs", "rx = Lev+5FU"]
    assert legend(figure) == ["surgery", "recurrence", "death"]
    tops = [x.get_paths()[0].vertices for x in panels(figure)[1].collections]
    expected = fit.standardize(colon(), s=5, covariates={"rx": "Lev+5FU"}).estimate.cumsum("state")
    assert_allclose([x[x[:, 0] == 5, 1].max() for x in tops], expected[:, 0])


def test_the_curves_say_whom_they_describe():
    fit = colon_fit("rx")
    figure = fit.plot.occupation([50, 70], state="death", given=("recurrence", 2, 3))
    s, y = curve(panels(figure)[0], "age = 70")
    expected = fit.occupation(70, s, covariates={"rx": "Obs"}, given=("recurrence", 2, 3))
    assert_allclose(y, expected.estimate[2, 0])
    said = " ".join(words(figure).split())
    assert s[0] == 3 and "in recurrence at time = 3, entered at 2" in said and "rx = Obs" in said
    gap = fit.contrast("time_in_state", {"rx": "Lev"}, {"rx": "Obs"}, u=60, s=[1, 3, 5])
    assert titles(fit.plot.occupation(quantity=gap)) == ["surgery", "recurrence", "death"]


def test_the_check_draws_both_estimates_for_the_band():
    figure = colon_model().plot.against_aalen_johansen((60, 70), fits={"Ours": colon_fit()})
    band, panel = colon().query("60 <= age < 70"), panels(figure)[1]
    s, y = curve(panel, "Aalen-Johansen")
    assert_allclose(y, bt.aalen_johansen(band, **ROLES, initial="surgery", at=s).estimate[1])
    s, y = curve(panel, "Ours")
    assert_allclose(y, colon_fit().standardize(band, s=s).estimate[1], 0, 1e-9)
    with pytest.raises(bt.DataError, match="with this model's states"):
        colon_model().plot.against_aalen_johansen(fits={"Other": markov_fit()})


def test_the_check_starts_where_the_bins_do():
    model = bt.MultiStateModel(markov(), **ROLES, s_range=(1, 6), segments=3)
    panel = panels(model.plot.against_aalen_johansen(fits={"Ours": model.fit(**QUICK)}))[1]
    steps, smooth = curve(panel, "Aalen-Johansen"), curve(panel, "Ours")
    assert steps[0][0] == smooth[0][0] == 1 and steps[1][0] == 0
    assert_allclose(np.interp(smooth[0], *steps), smooth[1], 0, 0.05)


def test_labels_stay_text():
    names = ["$a$", "<b>x</b>", "_b", "$\\end"]
    model = bt.MultiStateModel(markov(names=names), **ROLES, initial="$a$", segments=3)
    fit, diagram = model.fit(**QUICK), model.plot.diagram()
    assert "<b>" not in model._repr_html_() + fit._repr_html_()
    assert rendered(diagram) and rendered(fit.plot.stacked()) and rendered(fit.plot.occupation())
    counts = markov().query("start == 0").event.value_counts()
    assert {"\\$a\\$", "600", *map(str, counts[["a", "b", "end"]])} <= {*words(diagram).split()}


def test_the_covariates_are_in_the_heading_or_the_users_title():
    fit = markov_fit("x + arm")
    asked = {"u": 60, "state": "end", "covariates": {"x": 0.03832991102, "arm": "A"}}
    figure = fit.plot.occupation(**asked)
    assert figure.get_suptitle() == "x = 0.03833, arm = A"
    assert figure.axes[0].get_ylabel() == "Probability of being in the state"
    figure, panel = plt.subplots()
    fit.plot.occupation(**asked, ax=panel)
    assert panel.get_title() == "end\nx = 0.03833, arm = A" and not figure.get_suptitle()


def test_states_that_cannot_be_reached_are_left_out():
    fit = markov_fit()
    asked = {"u": 60, "given": ("a", 1, 2)}
    assert titles(fit.plot.occupation(**asked)) == ["a", "b", "end"]
    assert titles(fit.plot.occupation(**asked, quantity="mean_entries")) == ["b", "end"]
    assert titles(fit.plot.occupation(**asked, state="start")) == ["start"]
    fewer = fit.plot.stacked(**asked)
    assert legend(fewer)[:3] == ["a", "b", "end"]
    same_layer = fit.plot.stacked(60).axes[0].collections[1]
    assert_allclose(fewer.axes[0].collections[0].get_facecolor(), same_layer.get_facecolor())


@pytest.mark.parametrize("log_s", [False, True])
def test_each_of_several_givens_has_an_unbroken_curve(log_s):
    fit = returning_fit()
    figure = fit.plot.occupation(given=["low", ("high", None, 2)], prob=None, log_s=log_s)
    panel = panels(figure)[2]
    assert panel.get_xscale() == ("log" if log_s else "linear")
    s, y = curve(panel, "given = high at 2")
    assert s[0] == 2
    assert_allclose(y, fit.occupation(s=s, given=("high", None, 2)).estimate[2], 0, 1e-4)
    from_the_start, _ = curve(panel, "given = low")
    assert set(s[s < from_the_start[-1]]) < set(from_the_start)


def test_entries_pile_up_beyond_one():
    fit = returning_fit()
    figure = fit.plot.stacked(s=[1, 6], quantity="mean_entries", given=["low", "high"], log_s=True)
    assert titles(figure) == ["given = low", "given = high"]
    total = fit.mean_entries(s=6, given=["low", "high"]).estimate.sum("state").max().item()
    assert total > 1 and figure.axes[0].get_ylim() == pytest.approx((0, total))
    with pytest.raises(bt.DataError, match="quantity must be"):
        fit.plot.stacked(quantity="ever_entered")


def test_the_numbers_at_risk_are_those_in_each_state(tmp_path):
    model = returning_model()
    fit = bt.MultiStateFit(returning_fit()._fitted, model._headcounts())
    fit.save(tmp_path / "fit.nc")
    rows = returning()

    def at_risk(rows):
        later = [len(rows[(rows.start < s) & (rows.stop >= s)]) for s in (1, 2, 3, 4)]
        return [str(count) for count in [(rows.start == 0).sum(), *later]]

    in_high = at_risk(rows[rows.state == "high"])
    for source, given in (fit, model), (fit, True), (bt.load(tmp_path / "fit.nc"), True):
        _, high, death = panels(source.plot.occupation(s=[0, 2, 4], at_risk=given))
        assert texts(high) == ["At risk in the state", *in_high] and not texts(death)
    assert texts(fit.plot.stacked(s=[0, 4], at_risk=True).axes[0])[-6:] == ["high", *in_high]
    alone = fit.plot.occupation(s=[0, 4], state="death", at_risk=True).axes[0]
    assert texts(alone) == ["At risk in any state", *at_risk(rows)]

    fit.save(tmp_path / "shared.nc", data=False)
    with pytest.raises(bt.DataError, match="at_risk=model"):
        bt.load(tmp_path / "shared.nc").plot.stacked(at_risk=True)
    with pytest.raises(bt.DataError, match="on a linear axis"):
        fit.plot.stacked(at_risk=True, log_s=True)


def test_the_forest_has_a_panel_for_each_move():
    fit = returning_fit("arm")
    figure = fit.plot.forest(state="high", cause="low")
    assert titles(figure) == ["high \u2192 low", "high (later stays) \u2192 low"]
    ratio = fit.coefficients().loc[("high (later stays)", "low"), "hazard_ratio"].item()
    assert_allclose(panels(figure)[1].lines[1].get_xdata(), [1, ratio])
    assert len(panels(fit.plot.forest())) == 8
    with pytest.raises(bt.DataError, match="No effect on these moves is one number"):
        colon_fit().plot.forest()


def test_the_diagram_has_both_ways_and_the_starts():
    rows = returning()
    (panel,) = returning_model().plot.diagram().axes
    in_high = rows[rows.state == "high"]
    box = f"high\n{in_high.id.nunique()}\n{(in_high.start == 0).sum()} start here"
    assert box in texts(panel)
    places = {text.get_text(): text.get_position() for text in panel.texts}
    there, back = (places[str((rows.event == state).sum())] for state in ("high", "low"))
    assert np.hypot(*np.subtract(there, back)) > 0.4


def test_the_diagram_has_a_loop_for_a_repeat():
    infections = repeating().query("event == 'infection'")
    people = infections.id.nunique()
    (panel,) = repeating_model().plot.diagram().axes
    assert {f"infection\n{people}", str(people), str(len(infections) - people)} <= {*texts(panel)}
    assert [type(patch) for patch in panel.patches] == [Circle]


def test_the_diagram_gives_the_sample_and_its_weighted_totals():
    model = bt.MultiStateModel(colon().assign(w=10), **ROLES, sampling_weights="w")
    assert {"start\n929 (9,290)", "414\n(4,140)"} <= {*texts(model.plot.diagram().axes[0])}


def test_the_check_starts_from_those_who_are_there_at_the_start():
    rows = returning()
    rows = rows[(rows.id % 3 != 1) | (rows.start > 0)]  # these enter late, all in "high"
    model = bt.MultiStateModel(rows, **ROLES, state="state", segments=3)
    figure = model.plot.against_aalen_johansen(fits={"Ours": model.fit(**SMALL)}, state="high")
    steps = curve(figure.axes[0], "Aalen-Johansen")
    s, smooth = curve(figure.axes[0], "Ours")
    share = (rows.query("start == 0").state == "high").mean()
    assert_allclose([steps[1][0], smooth[0]], share, 0, 0.01)
    assert_allclose(np.interp(s, *steps), smooth, 0, 0.07)


def test_a_later_state_is_drawn_on_its_own_scale_of_entry():
    later = colon_fit().transitions["recurrence"]
    grid = later._fitted.table.grid
    surface = later.plot.surface().axes[0]
    along_u = later.plot.slices(s=1).axes[0]
    checks = later.plot.check().axes
    events = colon_model().transitions["recurrence"].data.plot.events().axes[0]
    for panel in surface, along_u, checks[0], checks[-1], events:
        on_page = panel.transData.transform(np.column_stack([grid.u_edges, grid.u_edges + 1]))
        widths = np.diff(on_page[:, 0])
        assert_allclose(widths, widths.mean(), 0.1)
    u = mesh(surface).get_coordinates()[:, 0, 0]
    assert_allclose(np.diff(np.log(u + grid.u_shift), 2), 0, atol=1e-9)


def test_aalen_johansen_by_arm_has_a_row_for_each_arm():
    rows, fit = colon(), colon_fit("rx")
    figure = colon_model("rx").plot.against_aalen_johansen(fits={"Fitted": fit}, by="rx")
    (panel,) = (panel for panel in figure.axes if panel.get_title() == "death\nrx = Obs")
    s, steps = curve(panel, "Aalen-Johansen")
    own = bt.aalen_johansen(rows[rows.rx == "Obs"], **ROLES, initial="surgery", at=s[300])
    assert_allclose(steps[300], own.estimate.sel(state="death"))
    s, smooth = curve(panel, "Fitted")
    average = fit.standardize(rows, s=s[40], by="rx").estimate.sel(state="death", rx="Obs")
    assert_allclose(smooth[40], average, rtol=0.01)


def test_states_line_up_across_the_sets_of_people():
    figure = colon_fit().plot.replicates(colon(), by="rx", draws=3, state=["recurrence", "death"])
    assert figure.axes[0].get_gridspec().get_geometry() == (3, 2)


def test_a_result_is_stacked_unless_it_is_a_contrast():
    fit = colon_fit("rx")
    result = fit.standardize(colon(), s=[0, 2, 4], by="rx")
    figure = fit.plot.stacked(quantity=result, at_risk=colon_model("rx"))
    assert titles(figure) == [f"rx = {arm}" for arm in result.rx.values]
    figure.draw_without_rendering()
    left, right = (panel.get_tightbbox() for panel in figure.axes[:2])
    assert right.x0 - left.x1 > 0.25 * figure.dpi  # the numbers at risk keep apart
    contrast = fit.contrast("occupation", {"rx": "Lev"}, {"rx": "Obs"}, u=60, s=[1, 2])
    with pytest.raises(bt.DataError, match=r"^Only a result .* no contrast"):
        fit.plot.stacked(quantity=contrast)
    with pytest.raises(bt.DataError, match=r"not a DataArray\.$"):
        fit.plot.stacked(quantity=result.estimate)
