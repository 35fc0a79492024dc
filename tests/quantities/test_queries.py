"""The arguments and shapes of a fit's quantities, its draws and its predictions."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from small_fits import GRID, QUANTITIES, ROLES, assert_close, assert_summarizes, people, small_fit

import bayestts as bt
from bayestts.quantities.integrals import GAUSS_POINTS, Steps
from bayestts.results import intervals

FORMULA = "treated + score"


def along(values, dim="point", **coords):
    return xr.DataArray(values, coords or None, dim)


@pytest.mark.parametrize("quantity", QUANTITIES)
@pytest.mark.parametrize(("by", "u"), [(None, "u"), ("sex", "u"), (None, None)])
def test_shapes_and_intervals(quantity, by, u):
    fit, where = small_fit(by=by, u=u), {"u": [80, 60, 70] if u else None, "s": [5, 1]}
    result, draws = getattr(fit, quantity)(**where, prob=0.8), fit.draws(quantity, **where)
    applies = {"group": by, "cause": quantity != "survival", "u": u, "s": True}
    dims = tuple(dim for dim, does in applies.items() if does)
    assert list(result) == ["estimate", "sd", "lower", "upper"]
    assert all(result[name].dims == dims for name in result)
    assert draws.dims == ("chain", "draw", *dims)
    assert result.s.values.tolist() == [5, 1]
    assert result.coords["extrapolated"].dtype == bool
    assert_summarizes(result, draws, 0.8)


def test_defaults_are_the_midpoints_and_a_number_is_a_list_of_one():
    fit = small_fit()
    everywhere = fit.cif()
    for dim in "us":
        xr.testing.assert_equal(everywhere[dim], fit.data.events[dim])
    expected = everywhere.sel(u=[64], s=[2.5])
    for u in (64, np.int8(64), (64,), range(64, 65), pd.Series([64]), everywhere.u[3]):
        xr.testing.assert_allclose(fit.cif(u, 2.5), expected, rtol=1e-12)


@pytest.mark.parametrize("quantity", QUANTITIES)
def test_arrays_on_a_shared_dimension_go_point_by_point(quantity):
    ask = getattr(small_fit(by="sex"), quantity)
    u, s = along([70, 55, 70, 90], point=[*"abcd"]), along([8, 0, 2, 2])
    result = ask(u, s)
    assert result.point.values.tolist() == [*"abcd"]
    assert result.u.dims == result.s.dims == ("point",)
    grid = ask([55, 70, 90], [0, 2, 8])
    assert_close(result.to_dataarray(), grid.sel(u=u, s=s).to_dataarray())
    assert ask(u, [1, 2]).estimate.dims[-2:] == ("point", "s")


def test_arrays_made_from_a_results_own_coordinates():
    fit = small_fit()
    grid = fit.cif(u=[60, 70], s=[1, 4, 6])
    assert_close(fit.cif(t=grid.u + grid.s, s=grid.s).estimate, grid.estimate)
    assert_close(fit.cif(u=75 - grid.s, s=grid.s).sd, fit.cif(t=75, s=grid.s).sd.squeeze("t"))
    stacked = grid.stack(point=["u", "s"])
    assert_close(fit.cif(stacked.u, stacked.s).upper, stacked.upper)


@pytest.mark.parametrize("quantity", ["hazard", "cif", "survival"])
@pytest.mark.parametrize("smoothing", ["bayes", "reml"])
def test_the_lexis_plane(quantity, smoothing):
    fit = small_fit(smoothing=smoothing)
    ask = getattr(fit, quantity)
    plane = ask(t=[52, 70, 95], s=[2, 5, 9])
    inside = [[True, False, False], [True, True, False], [False, True, False]]
    assert (plane.to_dataarray().notnull() == xr.DataArray(inside, dims=("t", "s"))).all()
    assert (plane.extrapolated.values | inside).all()
    for t, s in [(52, 2), (70, 5), (95, 5)]:
        assert_close(plane.sel(t=t, s=s).to_dataarray(), ask(t - s, s).squeeze().to_dataarray())
    assert ask(t=10, s=[1, 2]).estimate.isnull().all()
    assert fit.draws(quantity, t=[10, 70], s=2).isnull().sum("t").min() == 1


@pytest.mark.parametrize("given", [0, 2, 2.345])
def test_given_conditions_every_draw(given):
    fit, s = small_fit(), [given, 3, 8]
    survival, cif, spent = (fit.draws(x, 70, s) for x in ("survival", "cif", "cumulative_hazard"))
    alive = survival.isel(s=0, drop=True)
    assert_close(fit.draws("survival", 70, s, given=given), survival / alive)
    assert_close(fit.draws("cif", 70, s, given=given), (cif - cif.isel(s=0)) / alive)
    assert_close(fit.draws("cumulative_hazard", 70, s, given=given), spent - spent.isel(s=0))
    assert_close(fit.draws("hazard", 70, s, given=given), fit.draws("hazard", 70, s))
    curve = fit.cif(70, np.linspace(given, 8, 800), given=given).estimate
    assert_close(fit.rmtl(70, 8, given=given).estimate.isel(s=0), curve.integrate("s"), 1e-5)
    assert fit.cif(70, given=given).s[0] == (2.5 if given else 0.5)


def test_a_late_start_of_s_range_is_given():
    data = bt.prepare(people(), **ROLES, **GRID | {"s_range": (2, 8)})
    fit = bt.HazardModel(data, segments=3).fit(draws=0)
    survival = fit.survival(70, [2, 5])
    assert (survival.estimate[0, 0], survival.attrs["given"]) == (1, 2)
    assert survival.sd.isnull().all()
    with pytest.raises(bt.DataError, match="widen s_range"):
        fit.cif(70, 1)
    with pytest.raises(bt.DataError, match="draws=0"):
        fit.draws("cif")


def test_covariates_as_a_dict_lists_or_a_frame():
    fit = small_fit(FORMULA)
    frame = pd.DataFrame({"treated": [0, 1], "score": [0, 1.5], "name": "x"}, ["p", "q"])
    rows = fit.log_hazard(70, [1, 5], covariates=frame).estimate
    assert rows.dims == ("cause", "row", "u", "s")
    beta = fit.coefficients().estimate.unstack()
    gap = rows.sel(row="q") - rows.sel(row="p")
    np.testing.assert_allclose(gap[:, 0, 1], beta.treated + 1.5 * beta.score)
    assert_close(rows.sel(row="p"), fit.log_hazard(70, [1, 5]).estimate)
    for one in ({"score": 1.5, "treated": 1}, frame.loc["q"]):
        assert_close(rows.sel(row="q"), fit.log_hazard(70, [1, 5], covariates=one).estimate)
    lists = {"treated": [0, 1], "score": np.array([0, 1.5])}
    assert_close(rows, fit.log_hazard(70, [1, 5], covariates=lists).estimate)
    assert_close(small_fit().cif(covariates={}).sd, small_fit().cif().sd)


def test_extrapolated_marks_points_and_paths_without_data_by_group():
    frame = people().query("sex == 'F' or u < 70")
    early = frame.s < 3
    frame = frame.assign(entry=np.where(frame.u < 60, 3, 0))[~(early & (frame.u < 60))]
    data = bt.prepare(frame, **ROLES, entry="entry", by="sex", width=(1, 0.5), s_range=(0, 12))
    fit = bt.HazardModel(data, segments=3).fit(draws=0, cores=1)
    hazard = fit.hazard([52, 65, 85], [1, 5, 11]).extrapolated
    assert hazard.sel(group="F").values.tolist() == [[1, 0, 1], [0, 0, 1], [0, 0, 1]]
    assert hazard.sel(group="M", u=85).all()
    assert fit.cif(52, 5).extrapolated.all()
    assert not fit.cif(52, 5, given=3).extrapolated.any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"u": [60, 91]}, "u = 91 is outside.*widen u_range"),
        ({"s": -1}, "outside"),
        ({"s": 8.01}, "widen s_range"),
        ({"u": 60, "t": 70}, "not u and t"),
        ({"u": []}, "finite number"),
        ({"u": [np.nan]}, "finite number"),
        ({"u": "old"}, "must be numbers"),
        ({"u": [[60], [70]]}, "DataArray"),
        ({"u": along([60, 70]), "s": along([1, 2, 3])}, "do not line up"),
        ({"u": along([60, 70], point=[1, 2]), "s": along([1, 2], point=[2, 1])}, "line up"),
        ({"u": along([60, 70], "cause")}, "Rename"),
        ({"u": along([60, 70], "estimate")}, "Rename"),
        ({"u": along([60, 70], "sex")}, "Rename"),
        ({"u": along([60, 70], "s"), "s": along([1, 2])}, "Rename"),
        ({"u": np.full(3000, 60), "s": np.ones(3000)}, "limit"),
        ({"s": [1, 5], "given": 2}, "before given"),
        ({"given": 9}, "given = 9 is outside"),
        ({"given": [1, 2]}, "given must be"),
        ({"prob": 95}, "between 0 and 1"),
        ({"prob": None}, "prob"),
        ({"covariates": "treated"}, "dict or a DataFrame"),
        ({"covariates": {"treated": 1}}, "no value for the covariate 'score'"),
        ({"covariates": {"treated": 1, "score": 0, "sex": "F"}}, "'sex' is not a covariate"),
        ({"covariates": {"treated": 1, "score": None}}, "'score' is missing"),
        ({"covariates": {"treated": [0, 1], "score": [1, 2, 3]}}, "same length"),
        ({"covariates": {"treated": {0, 1}, "score": 0}}, "one value or a list"),
        ({"covariates": {"treated": [[0], [1]], "score": 0}}, "one value or a list"),
    ],
)
def test_bad_questions(options, message):
    with pytest.raises(bt.DataError, match=message):
        small_fit(FORMULA, "sex").cif(**options)


def test_questions_that_do_not_apply():
    with pytest.raises(bt.DataError, match="one time scale"):
        small_fit(u=None).cif([1, 2])
    with pytest.raises(bt.DataError, match="no covariates"):
        small_fit().cif(covariates={"treated": 1})
    with pytest.raises(bt.DataError, match="quantity must be one of"):
        small_fit().draws("risk")


@pytest.mark.parametrize("quantity", ["cif", "survival", "hazard"])
@pytest.mark.parametrize("model", [(), (FORMULA, ("sex", "site")), (FORMULA, None, None)])
def test_predict_asks_for_each_row(quantity, model):
    fit, frame = small_fit(*model), people().iloc[[4, 9, 1, 4, 30]]
    result = fit.predict(frame, quantity, s=[2, 6], given=1, prob=0.5)
    assert result.estimate.dims[-2:] == ("row", "s")
    assert result.row.values.tolist() == [4, 9, 1, 4, 30]
    for i, person in enumerate(frame.itertuples()):
        setting = {"treated": person.treated, "score": person.score} if model else None
        u = None if len(model) == 3 else person.u
        one = getattr(fit, quantity)(u, [2, 6], covariates=setting, given=1, prob=0.5)
        if "group" in one.dims:
            one = one.sel(group=f"{person.sex}, {person.site}")
            assert result.group[i] == one.group
        assert_close(result.isel(row=i).to_dataarray(), one.squeeze().to_dataarray())


def test_predict_with_own_times_any_index_and_without_the_by_columns():
    fit, frame = small_fit(by="sex"), people().head(3).set_index(["sex", "site"])
    result = fit.predict(frame, s=along(frame.s.to_numpy(), "row"))
    assert result.estimate.dims == ("group", "cause", "row")
    assert result.row.values.tolist() == frame.index.tolist()
    assert_close(result.sd.isel(row=2), fit.cif(frame.u.iloc[2], frame.s.iloc[2]).sd.squeeze())


def test_predict_finds_the_columns_that_prepare_was_given():
    frame = people().assign(t=lambda x: x.u + x.s).rename(columns={"u": "age", "sex": 7})
    data = bt.prepare(frame, **ROLES | {"u": None}, t="t", by=7, **GRID)
    fit, few = bt.HazardModel(data, segments=3).fit(draws=0, cores=1), frame.head(4)
    expected = small_fit(by="sex").predict(people().head(4), s=5).estimate
    for rows in (few, few[["age", 7]].rename(columns={"age": "u"})):
        assert_close(fit.predict(rows, s=5).estimate, expected, 1e-7)
    with pytest.raises(bt.DataError, match="needs each row's 't - s'"):
        fit.predict(few[["age"]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"u": [60, 95]}, "outside the basis.*row 1.*widen u_range"),
        ({"u": [None, 60]}, "missing in row 0"),
        ({"sex": ["F", "X"]}, "No group .* row 1"),
        ({"sex": ["F", None]}, "'sex' is missing in row 1"),
        ({"score": [np.nan, 1]}, "'score' is missing in row 0"),
    ],
)
def test_predict_names_the_rows_at_fault(change, message):
    with pytest.raises(bt.DataError, match=message):
        small_fit(FORMULA, "sex").predict(people().head(2).assign(**change))


def test_results_share_no_memory_with_the_fit_or_the_question():
    fit, u = small_fit(FORMULA), along([60.0, 70.0])
    result = fit.cif(u, 5)
    before, summary = result.copy(deep=True), fit.summary()
    u.values[:] = 80
    xr.testing.assert_identical(result, before)
    for array in (result.estimate, result.extrapolated, fit.draws("log_hazard"), fit.data.events):
        array.values[:] = 1
    xr.testing.assert_identical(fit.cif(along([60.0, 70.0]), 5), before)
    pd.testing.assert_frame_equal(fit.summary(), summary)
    for name in ("data", "cif", "anything"):
        with pytest.raises(AttributeError):
            setattr(fit, name, None)


@pytest.mark.parametrize("count", [2, 3, 41, 1000])
def test_intervals_are_numpys_quantiles(count):
    draws = np.random.default_rng(count).gamma(2, size=(3, count))
    result = intervals.from_draws(np.zeros(3), draws, 0.9)
    np.testing.assert_allclose(result[2:], np.quantile(draws, [0.05, 0.95], axis=1))


def test_a_covariate_may_be_the_mean_of_a_data_array():
    fit, mean = small_fit("score"), xr.DataArray([0.0, 1.0]).mean()
    xr.testing.assert_identical(*(fit.cif(70, 5, covariates={"score": x}) for x in (mean, 0.5)))


def test_within_a_step_the_earlier_cause_takes_more_of_the_loss():
    """Two straight hazards that cross, with a sum of 1: the first has ``int 0.9 - 0.8 s dF``."""
    first = 0.9 - 0.8 * GAUSS_POINTS
    steps = Steps(*np.array([first, 1 - first]).T / 2)
    exact = 0.9 * (1 - 1 / np.e) - 0.8 * (1 - 2 / np.e)
    assert steps.gain(None, 1.0)[0] == pytest.approx(exact, abs=1e-3)
