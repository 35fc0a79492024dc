"""Estimates and errors, against R and against a slow fit to the stacked table."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.optimize import root
from scipy.stats import norm

import bayestts as bt

MGUS = {"s": "years", "event": "outcome", "censored": "censored", "cause": "progression"}
HORIZONS = np.array([3.0, 4.5, 6.0, 8.0])


def mgus(frame=None, **options):
    frame = bt.datasets.mgus2() if frame is None else frame
    return bt.RMTLRegression(frame, **{**MGUS, "covariates": "sex + age", **options})


def simulated(seed, n=150):
    """Whole-number times, so that events, censorings and horizons tie."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"a": rng.integers(0, 2, n), "b": rng.integers(-2, 3, n) / 2})
    time = np.floor(rng.exponential(8 / (1 + frame["a"])))
    limit = rng.integers(0, 25, n)
    event = np.where(time <= limit, rng.choice([1, 1, 2], n), 0)
    return frame.assign(s=np.minimum(time, limit), event=event, site=rng.choice(["x", "y"], n))


def model(frame, **options):
    defaults = {"cause": 1, "horizons": HORIZONS, "covariates": "a + b"}
    return bt.RMTLRegression(frame, s="s", event="event", **{**defaults, **options})


def uncensored(frame, by, frequency=None):
    """G(t-) for person i, as a function of i and t."""
    s, event = frame["s"].to_numpy(), frame["event"].to_numpy()
    site = frame[by].to_numpy() if by else np.zeros(len(s))
    frequency = np.ones(len(s)) if frequency is None else frequency

    def before(i, t):
        peers, result = frequency * (site == site[i]), 1.0
        for c in set(s[(event == 0) & (s < t) & (peers > 0)]):
            lost = peers[(s == c) & (event == 0)].sum()
            result *= 1 - lost / (lost + peers[s > c].sum())
        return result

    return before


def stacked(frame, by=None, frequency=None):
    """Design, time lost and weight, each (people, horizons, ...)."""
    before = uncensored(frame, by, frequency)
    weight = [
        [(event > 0 or s >= h) / before(i, min(s, h)) for h in HORIZONS]
        for i, (s, event) in enumerate(zip(frame["s"], frame["event"], strict=True))
    ]
    lost = np.maximum(HORIZONS - frame[["s"]].to_numpy(), 0) * (frame[["event"]].to_numpy() == 1)
    x = np.column_stack([np.ones(len(frame)), frame["a"], frame["b"]])
    design = np.einsum("ip,jk->ijpk", x, HORIZONS[:, None] ** [0, 1, 2]).reshape(len(x), 4, 9)
    return design, lost, np.array(weight) * (1 if frequency is None else frequency[:, None])


def slow_fit(design, lost, weight, link):
    mean = np.exp if link == "log" else np.positive

    def scores(beta):
        return np.einsum("ijp,ij->ip", design, weight * (lost - mean(design @ beta)))

    def slope(beta):
        change = np.exp(design @ beta) if link == "log" else 1
        return -np.einsum("ijp,ij,ijq->pq", design, weight * change, design)

    beta = root(lambda b: scores(b).sum(0), np.zeros(design.shape[-1]), jac=slope, method="lm").x
    influence = np.linalg.solve(slope(beta), scores(beta).T)
    return beta, influence @ influence.T


@pytest.mark.parametrize(
    ("link", "beta", "sd"),
    [
        ("identity", [0.107066841, -0.099584851, 0.004127902], [0.1746579, 0.0827219, 0.002496905]),
        ("log", [-1.840052528, -0.288098974, 0.012842061], [0.583224544, 0.237171309, 0.007897023]),
    ],
)
def test_static_agrees_with_geepack(link, beta, sd):
    fit = mgus(horizons=10.04, link=link).fit()
    table = fit.coefficients(prob=0.9)
    assert list(table.index) == [("Intercept", 0), ("sex[T.M]", 0), ("age", 0)]
    assert_allclose(table[["estimate", "sd"]].T, [beta, sd], rtol=0, atol=1e-8)
    assert_allclose(table["p"], 2 * norm.sf(np.abs(beta) / sd), atol=1e-6)
    assert_allclose(table["upper"], norm.ppf(0.95, beta, sd), atol=1e-7)
    assert_allclose(fit.effects(10.04)["estimate"][:, 0], beta, atol=1e-8)


def test_dynamic_agrees_with_geepack():
    effects = mgus(horizons=1.004 * np.arange(2, 11)).fit().effects(6.024)
    assert effects["estimate"].dims == ("term", "horizon")
    expected = [-0.048366604, -0.045511577, 0.002874828], [0.080645305, 0.039484741, 0.001212032]
    assert_allclose([effects["estimate"][:, 0], effects["sd"][:, 0]], expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize(("cause", "area"), [("progression", 0.34331042), ("death", 3.135190327)])
def test_no_covariates_agrees_with_r_survival(cause, area):
    fit = mgus(horizons=10.04, covariates=None, cause=cause).fit()
    assert fit.predict()["estimate"].item() == pytest.approx(area, abs=1e-8)


@pytest.mark.parametrize("link", ["identity", "log"])
@pytest.mark.parametrize("seed", range(3))
def test_saturated_model_is_the_aalen_johansen_area_with_ties(seed, link):
    frame = simulated(seed)
    cif = bt.aalen_johansen(frame, s="s", event="event", by="site", at=np.arange(0, 8, 0.5))
    area = cif["estimate"].sel(cause=1).values.cumsum(axis=1) / 2
    fit = model(frame, covariates="site", censoring_by="site", degree=3, link=link).fit()
    assert_allclose(fit.predict({"site": ["x", "y"]})["estimate"], area[:, [5, 8, 11, 15]], 1e-11)


@pytest.mark.parametrize("by", [None, "site"])
@pytest.mark.parametrize("link", ["identity", "log"])
def test_agrees_with_the_stacked_table(link, by):
    frame = simulated(5)
    beta, covariance = slow_fit(*stacked(frame, by), link)
    fit = model(frame, link=link, censoring_by=by).fit()

    def expected(rows):
        return rows @ beta, np.sqrt(np.einsum("ip,pq,iq->i", rows, covariance, rows))

    def found(result):
        return np.ravel(result["estimate"]), np.ravel(result["sd"])

    assert_allclose(found(fit.coefficients()), expected(np.eye(9)), rtol=1e-6)
    assert_allclose(found(fit.effects(5)), expected(np.kron(np.eye(3), [1, 5, 25])), rtol=1e-6)
    assert_allclose(found(fit.slopes(5)), expected(np.kron(np.eye(3), [0, 1, 10])), rtol=1e-6)
    linear, sd = expected(np.kron([[1, 1, 0.3]], [1, 5, 25]))
    limits = linear + norm.ppf([0.025, 0.5, 0.975]) * sd
    predicted = fit.predict({"a": 1, "b": 0.3}, 5).squeeze()
    found_limits = [predicted[name] for name in ("lower", "estimate", "upper")]
    assert_allclose(found_limits, np.exp(limits) if link == "log" else limits, rtol=1e-6)
    assert_allclose(predicted["sd"], sd * (np.exp(linear) if link == "log" else 1), rtol=1e-6)


@pytest.mark.parametrize("link", ["identity", "log"])
def test_backward_selection_agrees_with_dropping_columns(link):
    frame = simulated(6)
    design, lost, weight = stacked(frame)
    kept = list(range(9))
    while True:
        beta, covariance = slow_fit(design[:, :, kept], lost, weight, link)
        p = 2 * norm.sf(np.abs(beta) / np.sqrt(np.diag(covariance)))
        if p[1:].max() <= 0.1:
            break
        del kept[1 + p[1:].argmax()]
    assert 2 < len(kept) < 8
    table = model(frame, link=link).fit(select=0.1).coefficients()
    assert list(table.index) == [(["Intercept", "a", "b"][k // 3], k % 3) for k in kept]
    assert_allclose(table[["estimate", "sd"]].T, [beta, np.sqrt(np.diag(covariance))], rtol=1e-6)
    sampled = model(frame, link=link).sample(draws=5, select=0.1, random_seed=1)
    assert sampled.coefficients().index.equals(table.index)


@pytest.mark.parametrize("link", ["identity", "log"])
@pytest.mark.arviz
def test_each_draw_estimates_the_censoring_weights_again(link):
    frame = simulated(5)
    post = model(frame, link=link, censoring_by="site").sample(draws=2, random_seed=3)
    frequencies = np.random.default_rng(3).standard_exponential((2, len(frame)))
    expected = [slow_fit(*stacked(frame, "site", f), link)[0] for f in frequencies]
    beta = post.to_arviz()["posterior"]["beta"]
    assert list(beta["term"].values[3:6]) == ["a", "a:horizon", "a:horizon^2"]
    assert_allclose(beta[0], expected, rtol=1e-6)
    assert_allclose(post.coefficients()["estimate"], np.mean(expected, axis=0), rtol=1e-6)
    means = np.array(expected) @ np.kron([1, 1, 2], [1, 5, 25])
    upper = np.quantile(np.exp(means) if link == "log" else means, 0.975)
    assert_allclose(post.predict({"a": 1, "b": 2}, 5)["upper"], upper, rtol=1e-6)


@pytest.mark.arviz
def test_bootstrap_is_close_to_the_sandwich():
    regression = mgus(horizons=[4, 7, 10], cause="death")
    fit, post = regression.fit(), regression.sample(draws=250, chains=2, random_seed=1)
    for name in ("effects", "slopes"):
        normal, drawn = getattr(fit, name)(6), getattr(post, name)(6)
        assert_allclose(drawn["sd"] / normal["sd"], 1, atol=0.12)
        assert_allclose((drawn["lower"] - normal["lower"]) / normal["sd"], 0, atol=0.45)
    assert post.to_arviz()["posterior"]["beta"].shape == (2, 250, 9)


@pytest.mark.parametrize("by", [None, "site"])
@pytest.mark.parametrize("link", ["identity", "log"])
def test_validation_agrees_with_all_pairs(link, by):
    fit, frame = model(simulated(8), link=link, censoring_by=by).fit(), simulated(9, n=90)
    table, predicted = fit.validate(frame), fit.predict(frame)["estimate"].values
    _, lost, weight = stacked(frame, by)
    error = np.abs(lost - predicted)
    assert_allclose(table["prediction_error"], (weight * error).mean(axis=0))
    assert_allclose(table["rmse"] ** 2, (weight * error**2).mean(axis=0))

    s, event, before = frame["s"].to_numpy(), frame["event"].to_numpy(), uncensored(frame, by)
    pairs = np.zeros((len(s), len(s)))
    for i in np.flatnonzero((event == 1) & (s <= HORIZONS[-1])):
        for j in range(len(s)):
            if s[j] > s[i] or (s[j] == s[i] and event[j] == 0) or event[j] == 2:
                pairs[i, j] = 1 / (before(i, s[i]) * before(j, min(s[i], s[j])))
    for k, horizon in enumerate(HORIZONS):
        agreement = (1 + np.sign(predicted[:, k, None] - predicted[:, k])) / 2
        expected = np.average(agreement, weights=pairs * (s <= horizon)[:, None])
        assert table["c_index"][horizon] == pytest.approx(expected)
        assert table["events"][horizon] == ((event == 1) & (s <= horizon)).sum()


def test_weights_undo_censoring_that_depends_on_a_stratum():
    """Exponential causes of rates a + 1 and 1 have a closed form."""
    rng = np.random.default_rng(10)
    a = rng.integers(0, 2, 60_000)
    time, limit = rng.exponential(1 / (a + 2)), rng.exponential(1 / (0.1 + 1.5 * a))
    event = np.where(time > limit, 0, np.where(rng.random(len(a)) < 1 / (a + 2), 2, 1))
    frame = pd.DataFrame({"a": a, "s": np.minimum(time, limit), "event": event})
    rate = np.array([2, 3])
    truth = (rate - 1) / rate * (1 + np.expm1(-rate) / rate)
    fit = model(frame, horizons=1, covariates="a", censoring_by="a").fit()
    assert_allclose(fit.predict({"a": [0, 1]})["estimate"][:, 0], truth, atol=0.007)
    with pytest.warns(bt.ConvergenceWarning, match="Censoring .* depends on 'a'"):
        model(frame, horizons=1, covariates="a")


@pytest.mark.parametrize("link", ["identity", "log"])
def test_units_origins_row_order_and_dtypes_do_not_matter(link):
    frame = bt.datasets.mgus2()
    horizons = np.arange(2.0, 13)
    other = frame.assign(years=frame["years"] * 365.25, age=frame["age"] * 1e6 + 2e11)
    other = other.sample(frac=1, random_state=1).convert_dtypes(dtype_backend="pyarrow")
    other = other.astype({"outcome": "category"}).set_axis([0] * len(frame))
    untouched = other.copy()
    years = mgus(frame, horizons=horizons, link=link, degree=4).fit()
    days = mgus(other, horizons=horizons[::-1] * 365.25, link=link, degree=4).fit()
    expected = years.predict({"sex": "M", "age": 70}).to_dataarray()
    found = days.predict({"sex": "M", "age": 70e6 + 2e11}).to_dataarray()
    assert_allclose(found / 365.25, expected, rtol=1e-6)
    assert_allclose(days.validate(other)["c_index"], years.validate(frame)["c_index"])
    pd.testing.assert_frame_equal(other, untouched)


def test_missing_values_are_refused_or_reported():
    frame = bt.datasets.mgus2()
    gaps = frame.assign(age=frame["age"].mask(frame.index < 3), years=frame["years"].drop([2, 3]))
    with pytest.raises(bt.DataError, match="'age' is missing in rows 0, 1, 2"):
        mgus(gaps.assign(years=frame["years"]), horizons=10)
    fit = mgus(gaps, horizons=10, missing="drop").fit()
    xr.testing.assert_allclose(fit.effects(), mgus(frame[4:], horizons=10).fit().effects())
    assert "2 missing years; 2 missing age" in repr(fit)
    assert fit.validate(gaps, missing="drop").attrs["dropped"] == {"years": 2, "age": 2}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizons": 36}, "36 is beyond follow-up: column 'years' ends at 35.33"),
        ({"horizons": 30, "censoring_by": "site"}, "beyond follow-up in stratum 'short'"),
        ({"horizons": [0, 5]}, "positive"),
        ({"horizons": [5, np.nan]}, "finite"),
        ({"horizons": [5, 5]}, "twice"),
        ({"horizons": None}, "horizons must be"),
        ({"horizons": np.linspace(1, 9, 5000)}, "limit is 1,000"),
        ({"horizons": 0.01}, "no events"),
        ({"horizons": [4, 8], "degree": 2}, "at least 3 horizons"),
        ({"cause": "censored"}, "Choose one of 'death', 'progression'"),
        ({"censored": None}, "Which label"),
        ({"link": "logit"}, "link must be"),
        ({"covariates": "age + I(age / 2)"}, "collinear"),
        ({"covariates": "age + years"}, "part of the outcome"),
        ({"censoring_by": "id"}, "identifier"),
    ],
)
def test_bad_input(options, message):
    frame = bt.datasets.mgus2()
    frame["site"] = np.where((frame["years"] < 5) & (frame["outcome"] == "censored"), "short", "b")
    with pytest.raises(bt.DataError, match=message):
        mgus(frame, **{"horizons": 10, **options})


def test_doubtful_data_warn():
    with pytest.warns(bt.ConvergenceWarning, match="weights are unstable at the horizon 32"):
        mgus(horizons=32)
    with pytest.warns(bt.ConvergenceWarning, match="only 2 events"):
        mgus(horizons=0.2)


@pytest.mark.parametrize("level", ["a_reference", "other"])
def test_a_level_without_events(level):
    frame = bt.datasets.mgus2()
    spared = (frame["outcome"] != "progression") & (frame["id"] % 10 == 0)
    frame["arm"] = np.where(spared, level, "main")
    with pytest.warns(bt.ConvergenceWarning, match="no events.*arm"):
        regression = mgus(frame, horizons=[4, 7, 10], covariates="age + arm", link="log")
    with pytest.raises(bt.DataError, match=r"effect of 'arm\[T.\w+\]' cannot be estimated"):
        regression.fit()


def test_a_level_that_nobody_is_followed_in():
    frame = bt.datasets.mgus2()
    frame["lost"] = (frame["outcome"] == "censored") & (frame["years"] < 4)
    with pytest.warns(bt.ConvergenceWarning):
        regression = mgus(frame, horizons=10, covariates="age + lost")
    with pytest.raises(bt.DataError, match="'lost' cannot be estimated"):
        regression.fit()


def test_bad_requests():
    frame = bt.datasets.mgus2()
    regression, static = mgus(horizons=[2, 5, 10]), mgus(horizons=10).fit()
    fit = regression.fit()
    for call, message in [
        (lambda: fit.effects(11), "fitted from 2 to 10"),
        (lambda: static.effects(5), "only at 10"),
        (lambda: static.slopes(), "no slopes"),
        (lambda: fit.effects(prob=95), "prob"),
        (lambda: fit.predict(), "'sex', 'age'"),
        (lambda: fit.predict({"sex": ["F", "M"], "age": [1, 2, 3]}), "must have the same length"),
        (lambda: fit.to_arviz(), "no draws"),
        (lambda: fit.validate(frame.replace({"censored": "alive"})), "has 'alive'"),
        (lambda: fit.validate(frame[frame["years"] < 9]), "beyond follow-up"),
        (lambda: regression.fit(select=5), "between 0 and 1"),
        (lambda: regression.sample(draws=0), "draws"),
    ]:
        with pytest.raises(bt.DataError, match=message):
            call()
    with pytest.warns(bt.DataWarning, match="undefined"):
        assert fit.validate(frame[frame["outcome"] != "progression"])["c_index"].isna().all()
