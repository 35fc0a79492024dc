"""Fits that are saved without their data."""

import json
import re
import warnings
from dataclasses import astuple, replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from _figures import mgus_fit, rendered
from numpy.testing import assert_allclose

import bayestts as bt
from bayestts.terms.linear import Linear

SAVED = Path(__file__).parents[1] / "saved"
ROLES = {"u": "u", "s": "s", "event": "event", "censored": "censored"}
# Many of these fits need chains, whose time grows with the bins.
FEW_BINS = {"width": (5, None)}
HAZARDS = {"a": lambda u, s: 0.05 + 0 * u * s, "b": lambda u, s: u / 900 + 0 * s}


@cache
def cohort(steep=False):
    rng, n = np.random.default_rng(3), 1500
    x = pd.DataFrame({"x": rng.lognormal(0, 0.5, n), "z": rng.normal(5, 2, n)})
    x["g"] = rng.choice(["p", "q"], n)
    hazards = HAZARDS | ({"a": lambda u, s: 0.05 + 150 * np.exp(-500 * s) + 0 * u} if steep else {})
    ages, ends = rng.uniform(40, 80, n), rng.uniform(2, 9.7, n)
    return bt.simulate.cohort(hazards, ages, follow_up=ends, covariates=x, random_seed=rng)


def shared(fit, folder):
    fit.save(folder / "model.nc", data=False)
    return bt.load(folder / "model.nc")


def contents(path):
    """The names of a file's arrays, and every number in it but the draws."""
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        text = json.dumps(json.loads(tree.attrs["spec"]))
        arrays = {k: x.values for node in tree.children.values() for k, x in node.variables.items()}
    numbers = [np.array(re.findall(r"\d+\.\d+(?:e-?\d+)?", text), dtype=float)]
    numbers += [x.ravel() for k, x in arrays.items() if x.dtype.kind == "f" and "draws" not in k]
    return set(arrays), np.concatenate(numbers)


def holds_any(numbers, values):
    return np.isin(np.round(numbers, 9), np.round(values, 9)).any()


@pytest.mark.parametrize(
    ("covariates", "options", "tolerance"),
    [
        (None, {"by": "g", "open_group": (75, 80)}, 1e-12),
        ("s(x) + g * center(z) + poly(x * z, 2) + scale(z**2)", {}, 1e-9),
        # Other knots or another centre make a slightly different set of curves.
        ("bs(x, df=5) + g * cr(z, df=3)", {}, 1e-3),
        ("s(x) + tv(g) + bs(np.log(z + 9), df=4, degree=2)", {}, 1e-3),
    ],
)
def test_it_predicts_as_before_and_holds_nobodys_value(covariates, options, tolerance, tmp_path):
    frame = cohort()
    model = bt.HazardModel(
        bt.prepare(frame, **ROLES, **FEW_BINS, **options), covariates=covariates, segments=(3, 4)
    )
    fit = model.fit(draws=50, random_seed=1, cores=1)
    again, new = shared(fit, tmp_path), frame[:200]
    before, after = (x.predict(new, s=[1, 5]).to_dataarray() for x in (fit, again))
    assert_allclose(after, before, rtol=0, atol=tolerance)
    if "tv(g)" in (covariates or ""):
        assert_allclose(again.sds(), fit.sds())

    names, numbers = contents(tmp_path / "model.nc")
    assert not [
        x
        for x in names
        if re.search("events|exposure|x_mean|at_risk|entrants|score$", x) and x != "normal_score"
    ]
    own = [
        *frame[["u", "s", "x", "z"]].to_numpy().ravel(),
        *np.log(frame.z + 9),
        frame.s.max() / 4000,
    ]
    assert not holds_any(numbers, own)
    fit.save(tmp_path / "whole.nc")
    assert holds_any(contents(tmp_path / "whole.nc")[1], own)
    assert again.summary()[["events", "deviance"]].isna().all(axis=None) and "left out" in repr(
        again
    )
    assert rendered(again.plot.cif()) and rendered(again.plot.surface())
    if "tv" in (covariates or ""):
        assert rendered(again.plot.effects())
    again.save(tmp_path / "twice.nc")
    xr.testing.assert_identical(
        bt.load(tmp_path / "twice.nc").predict(new, s=2), again.predict(new, s=2)
    )


@pytest.mark.parametrize("smoothing", ["bayes", "reml"])
def test_limits_follow_the_rounding(smoothing, tmp_path):
    frame = cohort()
    model = bt.HazardModel(bt.prepare(frame, **ROLES), covariates="scale(x) + s(z)", segments=2)
    fit = model.fit(smoothing=smoothing, draws=20, random_seed=1)
    again, sd = shared(fit, tmp_path), frame["x"].std()
    before, after = (x.predict(frame[:9], "log_hazard", s=2).to_dataarray() for x in (fit, again))
    assert_allclose(after, before, atol=1e-9)
    before, after = (x.coefficients()[["estimate", "lower", "upper"]] for x in (fit, again))
    assert round(sd, 2) != pytest.approx(sd, rel=1e-3)
    assert_allclose(after, before * round(sd, 2) / sd, rtol=1e-9)


def test_the_first_bins_do_not_tell_the_longest_follow_up(tmp_path):
    frame = cohort(steep=True)
    fit = bt.HazardModel(bt.prepare(frame, **ROLES)).fit(draws=0)
    assert fit._fitted.log_hazards[0].surface.s.flat
    again = shared(fit, tmp_path)
    assert not holds_any(contents(tmp_path / "model.nc")[1], frame.s.max() / 4000 * np.arange(1, 5))
    assert_allclose(again.cif(60, [0.1, 5]).estimate, fit.cif(60, [0.1, 5]).estimate, atol=1e-3)


def test_whatever_needs_the_data_says_so(tmp_path):
    fit = mgus_fit(covariates="sex")
    again = shared(fit, tmp_path)
    at = {"u": np.arange(26, 96, 4), "s": np.arange(1, 35, 2), "covariates": {"sex": "F"}}
    after, before = again.cif(**at), fit.cif(**at)
    xr.testing.assert_identical(after.drop_vars("extrapolated"), before.drop_vars("extrapolated"))
    marked = after["extrapolated"], before["extrapolated"]
    assert (marked[0] < marked[1]).mean() < 0.02 and (marked[0] > marked[1]).mean() < 0.2
    pd.testing.assert_frame_equal(again.coefficients(), fit.coefficients())
    for ask in (
        again.check,
        again.plot.check,
        again.proportionality,
        again.plot.proportionality,
        again.to_arviz,
        lambda: again.data,
        lambda: again.plot.surface(observed=True),
        lambda: bt.compare({"a": fit, "b": again}, criteria="aic"),
    ):
        with pytest.raises(bt.DataError, match="data=False"):
            ask()


def test_knots_that_the_formula_gives_are_kept_and_others_may_be_refused(tmp_path):
    data = bt.prepare(cohort(), **ROLES, width=(5, 1))
    own = "bs(x, knots=[1, 2], degree=0, lower_bound=0, upper_bound=9)"
    fit = bt.HazardModel(data, covariates=own).fit(draws=0)
    found, expected = (x.predict(cohort(), s=3) for x in (shared(fit, tmp_path), fit))
    xr.testing.assert_identical(*(x.drop_vars("extrapolated") for x in (found, expected)))
    assert 0 < (found.extrapolated > expected.extrapolated).sum() <= 18  # the most extreme people
    with pytest.raises(bt.DataError, match="round knots="):
        shared(bt.HazardModel(data, covariates="cc(x, df=3)").fit(draws=0), tmp_path)


@pytest.mark.parametrize("name", ["v1-hazard", "v2-terms"])
def test_a_file_of_an_earlier_version_can_be_shared(name, tmp_path):
    fit = bt.load(SAVED / f"{name}.nc")
    person = fit._fitted.formulas.typical
    with warnings.catch_warnings(action="ignore", category=bt.DataWarning):
        after, before = (x.cif(covariates=person) for x in (shared(fit, tmp_path), fit))
    assert_allclose(after.to_dataarray(), before.to_dataarray(), atol=1e-3)


def test_a_model_that_an_earlier_version_shared_is_not_vouched_for(tmp_path):
    with pytest.warns(bt.DataWarning, match="earlier release"):
        shared(bt.load(SAVED / "v2-net-shared.nc"), tmp_path)


def leaves(value, path=""):
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from leaves(item, f"{path}/{key}")
    else:
        yield path, value


def everything(frame, path, covariates, smoothing="bayes", pooling="none", **options):
    data = bt.prepare(frame, **ROLES, **FEW_BINS, **options)
    model = bt.HazardModel(data, covariates=covariates, segments=(3, 4), pooling=pooling)
    how = {"smoothing": smoothing, "draws": 5, "random_seed": 1, "cores": 1}
    if smoothing == "reml":
        # Without priors, one outlier stretches u and the splines of x far beyond the other events.
        with pytest.warns(bt.ConvergenceWarning, match="hardly bound|cover too little"):
            fit = model.fit(**how)
    else:
        fit = model.fit(**how)
    fit.save(path, data=False)
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        arrays = {f"{x.name}/{k}": v.values for x in tree.subtree for k, v in x.variables.items()}
        return dict(leaves(json.loads(tree.attrs["spec"]))), arrays


@pytest.mark.parametrize(
    ("covariates", "options"),
    [
        ("s(x) + tv(x) + (1 | site)", {}),
        ("bs(x, df=4) + cr(z, df=3) + scale(np.log(x))", {"smoothing": "reml"}),
        ("poly(x, 2) + center(z)", {"by": "g", "pooling": "partial"}),
    ],
)
def test_only_coefficients_and_round_numbers_move_with_one_person(covariates, options, tmp_path):
    files, frame = [], cohort(steep=True)[:500].assign(site=np.arange(500) % 7)
    for person in (
        [89.3171, 11.92317, 43.72913, 17.1234],
        [89.3172, 11.92318, 43.72914, 17.1235],
        [97.6543, 14.56789, 21.98765, 25.4321],
    ):
        frame.loc[0, ["u", "s", "x", "z"]] = person
        files.append(everything(frame, tmp_path / "model.nc", covariates, **options))
    (spec, arrays), nudged, moved = files
    assert spec == nudged[0]
    coefficients = "cause_./(coefficients|beta|effects|log_rho|spare|covariance)"
    for name in (x for x in arrays if not re.match(coefficients, x)):
        np.testing.assert_array_equal(arrays[name], nudged[1][name], name)
    # The edges of the bins follow from their round end alone.
    changed = {k: x for k, x in moved[0].items() if spec.get(k) != x and "/breaks/" not in k}
    numbers = {k: x for k, x in changed.items() if isinstance(x, float)}
    assert numbers and not {k: x for k, x in numbers.items() if abs(float(f"{x:.4g}") - x) > 1e-12}


def test_small_levels_are_left_out_and_predict_as_new_ones(tmp_path):
    site = np.r_[np.arange(1470) % 5, [5] * 10, [6] * 9, 100 + np.arange(11)]
    frame = cohort().assign(site=[f"MRN{x}" for x in site])
    fit = bt.HazardModel(bt.prepare(frame, **ROLES), covariates="(1 | site)", segments=3)
    fit = fit.fit(draws=400, random_seed=1)
    with pytest.warns(bt.DataWarning, match="12 of the 18 levels of 'site'.*new levels"):
        again = shared(fit, tmp_path)
    assert set(re.findall(rb"MRN\d+", (tmp_path / "model.nc").read_bytes())) == {
        b"MRN%d" % k for k in range(6)
    }

    def risk(model, site):
        return model.cif(60, 5, covariates={"site": site}).to_dataarray()

    assert_allclose(risk(again, "MRN5"), risk(fit, "MRN5"), atol=1e-12)
    assert_allclose(risk(again, "MRN6")[0], risk(fit, "elsewhere")[0], atol=1e-3)
    assert_allclose(risk(again, "MRN6")[1], risk(fit, "elsewhere")[1], rtol=0.25)  # the sds


@pytest.mark.parametrize("smoothing", ["bayes", "reml"])
def test_a_model_without_any_of_its_levels_answers_every_question(smoothing, tmp_path):
    frame = cohort()[:120].assign(pair=np.arange(120) // 2)
    data = bt.prepare(frame, **ROLES, **FEW_BINS)
    model = bt.HazardModel(data, covariates="tv(g) + (1 | pair)", segments=2)
    if smoothing == "reml":  # which is biased in clusters of two
        with pytest.warns(bt.ConvergenceWarning, match="are so small"):
            fit = model.fit(smoothing=smoothing, draws=50, random_seed=1)
    else:
        fit = model.fit(smoothing=smoothing, draws=50, random_seed=1)
    with pytest.warns(bt.DataWarning, match="60 of the 60 levels"):
        again = shared(fit, tmp_path)
    for quantity in "cif", "log_hazard":
        assert np.isfinite(again.predict(frame, quantity, s=3).to_dataarray()).all()
    assert np.isfinite(again.standardize(frame, s=3).to_dataarray()).all()
    assert rendered(again.plot.effects()) and len(again.summary()) and repr(again)


def test_a_level_must_be_large_in_each_group_that_is_fitted_apart(tmp_path):
    frame = cohort().assign(site=np.arange(1500) % 4)
    frame.loc[frame.query("site == 3 and g == 'p'").index[2:], "site"] = 0
    data = bt.prepare(frame, **ROLES, by="g")
    fit = bt.HazardModel(data, covariates="(1 | site)", segments=2).fit(draws=0, cores=1)
    with pytest.warns(bt.DataWarning, match="1 of the 4 levels"):
        assert shared(fit, tmp_path)._fitted.formulas.levels == {"site": [0, 1, 2]}


@pytest.mark.parametrize("size", [9, 10])
def test_a_group_needs_ten_people_at_risk(size, tmp_path):
    frame = cohort().sort_values(ROLES["s"], ascending=False)
    frame["site"] = np.where(np.arange(1500) < size, "rare", "common")
    model = bt.HazardModel(bt.prepare(frame, **ROLES, by="site"), segments=2)
    with pytest.warns(bt.ConvergenceWarning, match="'rare': too few events"):
        fit = model.fit(smoothing=(2, 2), draws=0, cores=1)
    with warnings.catch_warnings(record=True, action="always", category=bt.DataWarning) as caught:
        shared(fit, tmp_path)
    assert any("never 10 people" in str(x.message) for x in caught) == (size == 9)


def test_the_map_of_support_shows_no_one_of_a_small_group(tmp_path):
    frame = cohort().assign(site=np.where(np.arange(1500) < 4, "rare", "common"))
    data = bt.prepare(frame, **ROLES, by="site", width=(2, 0.5))
    with pytest.warns(bt.ConvergenceWarning, match="'rare': too few events"):
        fit = bt.HazardModel(data, covariates="tv(x)", segments=2).fit(draws=9, cores=1)
    with pytest.warns(bt.DataWarning, match="never 10 people at risk in the groups 'rare'"):
        again = shared(fit, tmp_path)
    common, rare = again._fitted.supported
    assert not rare.any() and common.mean() > 0.8
    assert len(np.unique(common, axis=0)) <= 10 and rendered(again.plot.effects())
    assert rendered(again.plot.cif()) and rendered(again.plot.surface())


def test_a_typical_whole_number_is_rounded_unless_it_is_a_level(tmp_path):
    frame = cohort().assign(income=np.arange(1500) * 7 + 123_456, code=np.arange(1500) % 3 + 70_001)
    model = bt.HazardModel(bt.prepare(frame, **ROLES), covariates="income + C(code)", segments=2)
    typical = shared(model.fit(draws=0), tmp_path)._fitted.formulas.typical
    assert typical == {"income": 128_700, "code": 70_002}


def test_what_is_not_listed_is_left_out_or_refused(tmp_path):
    fit = bt.HazardModel(bt.prepare(cohort(), **ROLES), covariates="x", segments=2).fit(draws=0)
    solution = fit._fitted.solutions[0]
    first = solution.estimates[0]
    solution.statistics["energy"] = np.full((1, 1, 1), 437.2913)
    first.sums.log_exposure[:] = 437.2913
    first.diagnostics["new"] = fit._fitted.table.roles["new"] = 437.2913
    shared(fit, tmp_path)
    assert not holds_any(contents(tmp_path / "model.nc")[1], [437.2913])

    unknown = type("Unknown", (Linear,), {})(*astuple(first.log_hazard.linear))
    solution.estimates[0] = replace(first, log_hazard=replace(first.log_hazard, terms=(unknown,)))
    with pytest.raises(bt.DataError, match="cannot be saved with data=False"):
        shared(fit, tmp_path)
