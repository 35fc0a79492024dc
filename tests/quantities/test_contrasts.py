"""``contrast`` and ``standardize``: against sums of ``draws``, and against a known truth."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from small_fits import (
    BETA,
    GRID,
    HAZARDS,
    QUANTITIES,
    ROLES,
    assert_close,
    assert_summarizes,
    people,
    small_fit,
)

import bayestts as bt
from bayestts.quantities.averages import curves
from bayestts.quantities.averages.quadrature import condense

FORMULA = "treated + score"
WHERE = {"u": [55, 80], "s": [2, 7]}
KINDS = {"difference": np.subtract, "ratio": np.divide}
TREATED, UNTREATED = {"treated": 1}, {"treated": 0}


def average_draws(fit, frame, quantity, weights=None, **options):
    """The population's draws, from those of each of its people."""
    u = xr.DataArray(frame.u.to_numpy(), dims="row") if "u" in fit.data.events.dims else None
    options |= {"u": u, "covariates": frame if len(fit.coefficients()) else None}
    weight = xr.DataArray(
        np.ones(len(frame)) if weights is None else frame[weights].values, dims="row"
    )
    if quantity.endswith("hazard"):
        weight = weight * fit.draws("survival", **options)
    values = fit.draws(quantity.removeprefix("log_"), **options)
    average = (values * weight).sum("row") / weight.sum("row")
    return np.log(average) if quantity == "log_hazard" else average


@pytest.mark.parametrize("quantity", QUANTITIES)
@pytest.mark.parametrize("kind", KINDS)
def test_contrast_of_groups(quantity, kind):
    fit = small_fit(by="sex")
    if (quantity, kind) == ("log_hazard", "ratio"):
        with pytest.raises(bt.DataError, match="hazard ratio"):
            fit.contrast(quantity, "M", "F", kind=kind)
        return

    def compared(x):
        return KINDS[kind](x.sel(group="M", drop=True), x.sel(group="F", drop=True))

    result = fit.contrast(quantity, "M", "F", kind=kind, **WHERE, given=1, prob=0.9)
    assert_summarizes(result, compared(fit.draws(quantity, **WHERE, given=1)), 0.9)
    assert_close(result.estimate, compared(getattr(fit, quantity)(**WHERE, given=1).estimate))


def test_the_ratio_of_hazards_is_the_coefficient():
    fit = small_fit(FORMULA)
    ratio = fit.contrast("hazard", TREATED, UNTREATED, kind="ratio", covariates={"score": 2})
    expected = fit.coefficients().xs("treated", level="term").hazard_ratio
    np.testing.assert_allclose(ratio.estimate.T / expected.to_numpy(), 1)


def test_by_columns_that_are_left_out_remain_as_groups():
    fit = small_fit(FORMULA, ("sex", "site"))
    shared = pd.DataFrame({"score": [-1, 1]})
    a, b = {"sex": "M", **TREATED}, {"sex": "F", **UNTREATED}
    result = fit.contrast("cif", a, b, covariates=shared, **WHERE)
    assert result.estimate.dims == ("group", "cause", "row", "u", "s")
    assert list(shared) == ["score"]
    men, women = (fit.draws("cif", **WHERE, covariates=shared.assign(treated=x)) for x in (1, 0))
    for site in (1, 2):
        gap = men.sel(group=f"M, {site}") - women.sel(group=f"F, {site}")
        assert_summarizes(result.sel(group=site), gap)


def test_three_ways_to_name_a_group():
    fit = small_fit(by=("sex", "site"))
    results = [
        fit.contrast("rmtl", side, "F, 1", t=[40, 70], s=5)
        for side in ("M, 2", ("M", 2), {"site": 2.0, "sex": "M"})
    ]
    for result in results:
        xr.testing.assert_equal(result, results[0])
    assert results[0].estimate.isnull().values.ravel().tolist() == [True, False] * 2


@pytest.mark.parametrize("quantity", ["cif", "survival", "rmtl", "hazard", "log_hazard"])
@pytest.mark.parametrize("model", [(), (FORMULA, "sex"), (FORMULA, None, None)])
def test_standardize_is_the_weighted_average(quantity, model):
    fit, frame = small_fit(*model), people().iloc[[*range(20), 3, 3]]
    result = fit.standardize(frame, quantity, s=[6, 2], weights="site", given=1)
    assert_summarizes(result, average_draws(fit, frame, quantity, "site", s=[6, 2], given=1))
    assert not {"u", "row"} & set(result.coords)


@pytest.mark.parametrize(("surface", "tolerance"), [("tensor", 1e-11), ("two_way", 1e-7)])
def test_standardize_over_many_different_ages(surface, tolerance, monkeypatch):
    monkeypatch.setattr(curves, "MAX_FLAGS", 50)
    monkeypatch.setattr(curves, "BLOCK", 200)
    fit, frame = small_fit("treated", surface=surface), people().head(400)
    result = fit.standardize(frame, s=[2, 8])
    draws = average_draws(fit, frame, "cif", s=[2, 8])
    assert_close(result.upper, draws.quantile(0.975, ["chain", "draw"]), tolerance)
    assert_close(result.estimate, fit.predict(frame, s=[2, 8]).estimate.mean("row"), tolerance)
    alive = fit.standardize(frame, "survival", s=[2, 8]).estimate
    np.testing.assert_allclose(result.estimate.sum("cause") + alive, 1, atol=1e-12)


@pytest.mark.parametrize("spread", [1, 1e-13])
def test_condensed_ages_keep_each_patterns_moments(spread):
    rng = np.random.default_rng(0)
    u = rng.choice([0.2, 0.7, 1.5], 3000) + spread * rng.uniform(-0.2, 0.2, 3000)
    pattern, weight = rng.integers(2, size=3000), rng.lognormal(0, 4, 3000)
    nodes, own, shares = condense(u, pattern, weight, np.array([0, 1, 2]))
    assert len(nodes) == 32
    assert shares.min() >= 0
    for power in (0, 1, 15):
        expected = np.bincount(pattern, weight * u**power)
        np.testing.assert_allclose(np.bincount(own, shares * nodes**power), expected, rtol=1e-11)


def test_rows_of_weight_zero_may_lie_outside_the_basis():
    fit, standard = small_fit(), pd.DataFrame({"u": [20, 70], "share": [0, 3]})
    assert_close(fit.standardize(standard, weights="share").sd, fit.cif(70).sd.squeeze("u"))


def test_an_average_is_extrapolated_where_many_of_its_people_are():
    data = bt.prepare(people().query("u < 70"), **ROLES, **GRID)
    fit = bt.HazardModel(data, segments=3).fit(draws=0)
    for old, expected in [(4, False), (6, True)]:
        frame = pd.DataFrame({"u": [60, 88], "n": [100 - old, old]})
        assert fit.standardize(frame, s=2, weights="n").extrapolated.item() is expected


@pytest.mark.parametrize("kind", KINDS)
def test_contrast_in_a_population(kind):
    fit, frame = small_fit(FORMULA, "sex"), people().head(15)
    options = {"kind": kind, "s": [2, 6], "covariates": {"score": 1}, "weights": "site"}
    result = fit.contrast("cif", TREATED, UNTREATED, population=frame, **options)
    a, b = (
        average_draws(fit, frame.assign(treated=x, score=1), "cif", "site", s=[2, 6])
        for x in (1, 0)
    )
    assert_summarizes(result, KINDS[kind](a, b))
    pd.testing.assert_frame_equal(frame, people().head(15))


def test_contrasts_and_standardized_risks_cover_the_truth():
    """Over 30 simulated cohorts with confounding by age, the errors match the stated sd."""
    standard = pd.DataFrame({"u": [55, 70, 85], "score": [1, 0, -1], "n": [5, 3, 2]})

    def true_risk(treated):
        def person(row):
            ratio = {
                c: np.exp(b["treated"] * treated + b["score"] * row.score) for c, b in BETA.items()
            }
            own = {c: lambda u, s, c=c: HAZARDS[c](u, s) * ratio[c] for c in HAZARDS}
            return bt.simulate.true_cif(own, row.u, [3, 7]).values[:, 0] * row.n / 10

        return sum(map(person, standard.itertuples()))

    truth, covered, errors = np.array([true_risk(1), true_risk(1) - true_risk(0)]), [], []
    for seed in range(30):
        data = bt.prepare(people(1500, seed), **ROLES, **GRID | {"width": (2, 0.5)})
        fit = bt.HazardModel(data, covariates=FORMULA, segments=1).fit(draws=200, random_seed=seed)
        options = {"s": [3, 7], "weights": "n"}
        risk = fit.standardize(standard, covariates=TREATED, **options)
        gap = fit.contrast("cif", TREATED, UNTREATED, population=standard, **options)
        estimate, sd, lower, upper = np.stack([risk.to_dataarray(), gap.to_dataarray()], axis=1)
        covered.append((lower <= truth) & (truth <= upper))
        errors.append((estimate - truth) / sd)
    assert np.mean(covered, axis=(0, 2, 3)).min() >= 0.88
    assert np.abs(np.mean(errors, axis=0)).max() < 0.55  # three standard errors
    assert 0.8 < np.std(errors) < 1.2


@pytest.mark.parametrize(
    ("sides", "options", "message"),
    [
        (("M", "X"), {}, "no group 'X'.*'F', 'M'"),
        (({"sex": "X"}, "F"), {}, "No group has sex = 'X'"),
        (({"sex": "M"}, TREATED), {}, "same by= columns"),
        (({"traeted": 1}, UNTREATED), {}, "'traeted' is not a covariate"),
        ((TREATED, UNTREATED), {}, "no value for the covariate 'score'"),
        (({"treated": [0, 1]}, UNTREATED), {}, "one value"),
        (("M", "F"), {"kind": "odds"}, "kind must be"),
        (("M", "F"), {"population": people(5), "u": 70}, "leave out u"),
        (("M", "F"), {"weights": "site"}, "population must be"),
    ],
)
def test_bad_contrasts(sides, options, message):
    with pytest.raises(bt.DataError, match=message):
        small_fit(FORMULA, "sex").contrast("cif", *sides, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quantity": "cumulative_hazard"}, "not cumulative_hazard"),
        ({"quantity": "risk"}, "quantity must be"),
        ({"weights": "score"}, "'score' is negative or missing in"),
        ({"covariates": {"dose": [1, 2]}}, "'dose' is not a covariate"),
        ({"s": xr.DataArray(np.ones(20), dims="row")}, "common to the population"),
    ],
)
def test_bad_populations(options, message):
    with pytest.raises(bt.DataError, match=message):
        small_fit(FORMULA).standardize(people(20), **options)
