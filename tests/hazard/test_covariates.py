"""Covariates from the records to the fit, against a Poisson regression on person-by-bin rows."""

import warnings

import numpy as np
import pandas as pd
import pytest
from small_fits import BETA, GRID, ROLES, people

import bayestts as bt

FORMULA = "treated + score"


def fitted(frame, formula=FORMULA, smoothing=(1, 1), **options):
    data = bt.prepare(frame, **ROLES, **GRID | options)
    model = bt.HazardModel(data, covariates=formula, segments=3)
    return model.fit(smoothing=smoothing, draws=30, random_seed=0, cores=1)


def assert_same_fit(first, second):
    for table in ("coefficients", "summary"):
        numbers = (getattr(fit, table)() for fit in (first, second))
        np.testing.assert_allclose(*numbers, rtol=1e-6)


def late_entrants(n=900):
    rng = np.random.default_rng(5)
    frame = people(n, entry=np.maximum(rng.uniform(-3, 4, n), 0).round(1))
    # Copies share their time of exit, so larger counts would be too lumpy for a smooth hazard.
    return frame.assign(count=rng.integers(0, 3, len(frame)))


@pytest.mark.parametrize("formula", [FORMULA, "treated"])
def test_late_entry_weights_and_ranges_against_a_poisson_regression(formula):
    """With one linear segment on each axis, the surface is exactly 1 + u + s + u s."""
    frame, terms = late_entrants(), formula.split(" + ")
    grid = {"width": (4, 1), "u_range": (54, 86), "s_range": (1, 7)}
    data = bt.prepare(frame, **ROLES, entry="entry", weights="count", **grid)
    model = bt.HazardModel(data, covariates=formula, segments=2, degree=1)
    found = model.fit(smoothing=(11, 11), draws=0).coefficients()

    rows = frame.query("54 <= u <= 86").merge(pd.Series(range(1, 7), name="k"), how="cross")
    rows["time"] = np.minimum(rows.s, rows.k + 1) - np.maximum(rows.entry, rows.k)
    rows = rows[rows.time > 0]
    u, s = (rows.u - 54) // 4 - 4, rows.k - 3
    x = np.column_stack([rows[terms], u**0, u, s, u * s])
    for cause in data.causes:
        y = ((rows.event == cause) & (rows.s <= rows.k + 1)).to_numpy() * rows["count"].to_numpy()
        beta = np.zeros(x.shape[1])
        for _ in range(30):
            mean = (rows["count"] * rows.time).to_numpy() * np.exp(x @ beta)
            information = (x.T * mean) @ x
            beta += np.linalg.solve(information, x.T @ (y - mean))
        sd = np.sqrt(np.linalg.inv(information).diagonal())
        expected = np.column_stack([beta, sd])[: len(terms)]
        np.testing.assert_allclose(found.loc[cause, ["estimate", "sd"]], expected, atol=1e-5)


@pytest.mark.parametrize("options", [{}, {"open_group": (82, 90)}])
def test_late_entrants_give_the_true_coefficients(options):
    found = fitted(late_entrants(8000), smoothing="reml", entry="entry", **options).coefficients()
    truth = [BETA[cause][term] for cause, term in found.index]
    assert (abs(found.estimate - truth) < 3 * found.sd).all()
    assert found.sd.max() < 0.06


@pytest.mark.parametrize("smoothing", ["bayes", (1, 1)])
def test_weights_are_repeated_rows(smoothing):
    frame = late_entrants()
    repeated = frame.loc[frame.index.repeat(frame["count"])].sample(frac=1, random_state=0)
    options = {"smoothing": smoothing, "entry": "entry"}
    assert_same_fit(fitted(frame, weights="count", **options), fitted(repeated, **options))


def test_each_group_has_the_fit_of_its_own_rows():
    frame = late_entrants()
    together = fitted(frame, by="sex", entry="entry").coefficients()
    for sex, rows in frame.groupby("sex"):
        alone = fitted(rows, entry="entry").coefficients()
        np.testing.assert_allclose(together.loc[sex], alone, rtol=1e-6)


def test_missing_covariates_are_refused_or_reported():
    frame = people(900).set_axis(range(1000, 1900))
    frame.loc[[1003, 1005], "score"] = np.nan
    with pytest.raises(bt.DataError, match="'score' is missing in rows 1003, 1005"):
        fitted(frame)
    frame.loc[[1001, 1003], "u"] = np.nan
    fit = fitted(frame, missing="drop")
    assert_same_fit(fit, fitted(frame.dropna()))
    assert fit.data.report[["reason", "rows"]].to_numpy().tolist() == [
        ["missing value in 'score'", 1],
        ["missing value in 'u'", 2],
    ]


def test_a_group_whose_covariate_is_always_missing_is_left_out_with_a_warning():
    frame = people(900).assign(score=lambda x: x.score.where(x.sex == "M"))
    with pytest.warns(bt.DataWarning, match="'F'"):
        fit = fitted(frame, by="sex", missing="drop")
    assert_same_fit(fit, fitted(frame.dropna()))


def test_events_at_zero_leave_the_fit_finite():
    frame = people(900).query("u < 86").copy()
    frame.loc[frame.index[:2], ["u", "s", "event"]] = [[89, 0, "death"], [60, 0, "relapse"]]
    fit = fitted(frame)
    assert np.isfinite(fit.summary()).all(axis=None)
    assert np.isfinite(fit.coefficients()).all(axis=None)


def test_a_level_with_only_events_at_zero_has_half_a_bin_at_risk():
    frame = people(900).assign(certificate=0)
    frame.loc[frame.index[frame.event == "death"][:30], ["s", "certificate"]] = 0, 1
    later = frame.assign(s=frame.s.mask(frame.s == 0, 0.5))
    tables = []
    for rows in frame, later:
        # Nobody with a certificate has a relapse.
        with pytest.warns(bt.ConvergenceWarning, match="'relapse'.*hardly bound.*'certificate'"):
            tables.append(fitted(rows, "score + certificate", "bayes").coefficients())
    np.testing.assert_allclose(*tables, rtol=1e-3)  # the prior's crude rate differs a little


def test_a_covariates_unit_and_origin_do_not_change_the_risks():
    frame = people(900)
    moved = frame.assign(score=2e6 + 1e3 * frame.score)
    first, second = (fitted(x, smoothing="bayes").predict(x.head(5), s=5) for x in (frame, moved))
    np.testing.assert_allclose(first.to_dataarray(), second.to_dataarray(), atol=1e-6)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("score + double", "'double' is collinear with 'score'"),
        ("treated + one", "'one' is constant"),
        ("treated + u", "'u' is collinear with u"),
        ("treated + midpoint", "'midpoint' is collinear with u"),
        ("born + treated + year", "'born', 'year' is collinear with u"),
        ("1", "no terms"),
        ("treated + log1p(s)", "'s' is part of the outcome"),
        ("C(event)", "'event' is part of the outcome"),
        ("weight", "no column 'weight'"),
    ],
)
def test_terms_that_cannot_be_estimated_are_named(formula, message):
    frame = people(900).assign(one=1, year=np.arange(900) % 20 + 2000)
    frame = frame.assign(double=2 * frame.score, born=frame.year - frame.u)
    with pytest.raises(bt.DataError, match=message):
        fitted(frame.assign(midpoint=(frame.u - 50) // 4), formula)


def test_an_interaction_with_u_is_allowed():
    found = fitted(people(900), "treated + treated:I(u - 70)").coefficients()
    assert found.sd.max() < 0.2


def test_the_age_at_exit_may_only_stand_for_u():
    frame = people(900).eval("t = u + s")
    data = bt.prepare(frame, **ROLES | {"u": None, "t": "t"}, **GRID)
    with pytest.raises(bt.DataError, match="'t' is part of the outcome"):
        bt.HazardModel(data, covariates="treated + t")
    model = bt.HazardModel(data, covariates="treated + treated:I(t - s - 70)", segments=3)
    assert_same_fit(model.fit(smoothing=(1, 1)), fitted(frame, "treated + treated:I(u - 70)"))


@pytest.mark.parametrize("smoothing", ["bayes", "reml", "bic", (1, 1)])
@pytest.mark.parametrize("case", ["separates", "constant in a group"])
def test_a_term_without_information_warns_and_stays_finite(smoothing, case):
    frame = people(900)
    if case == "separates":
        frame["flag"], by = (frame.event != "death") & (frame.site == 1), None
    else:
        frame["flag"], by = (frame.sex == "F") & (frame.site == 1), "sex"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bt.ConvergenceWarning)
        fit = fitted(frame, "score + flag", smoothing, by=by)
    assert any("'flag" in str(warning.message) for warning in caught)
    assert np.isfinite(fit.coefficients()).all(axis=None)
    assert np.isfinite(fit.predict(frame.head(20), s=5).to_dataarray()).all()


def test_counts_have_no_covariates():
    data = bt.prepare(people(200), **ROLES, **GRID)
    with pytest.raises(bt.DataError, match="individual records"):
        bt.HazardModel(bt.from_counts(data.events, data.exposure), covariates="score")
