"""Models of the excess hazard, against the ordinary fit, known truth and Pohar Perme."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayestts as bt

COHORT, LIFE = bt.datasets.mgus2_deaths(), bt.datasets.minnesota()
ROLES = {"u": "age", "s": "years", "event": "died", "completed_age": False}
SMALL = {"segments": (4, 8)}


def prepared(frame=COHORT, **options):
    return bt.prepare(frame, **ROLES, **{"life_table": LIFE, "year": "year"} | options)


def fitted(data, **options):
    return bt.HazardModel(data, **SMALL | options).fit(draws=200, random_seed=1, cores=1)


@pytest.fixture(scope="module")
def fit():
    return fitted(prepared())


@pytest.fixture(scope="module")
def registry():
    """Simulated: an excess of 0.1 a year, twice that if treated, over a Gompertz background."""
    rng, n = np.random.default_rng(5), 6000
    people = pd.DataFrame({"treated": rng.integers(0, 2, n), "year": rng.uniform(2000, 2001, n)})
    hazards = {"excess": lambda u, s: 0.1, "other": lambda u, s: 2e-5 * np.exp(0.1 * (u + s))}
    frame = bt.simulate.cohort(
        hazards,
        rng.uniform(55, 95, n),
        follow_up=8,
        covariates=people,
        beta={"excess": {"treated": np.log(2)}},
        random_seed=rng,
    )
    ages = np.arange(120)
    life = pd.DataFrame({"age": ages, "year": 2000, "rate": hazards["other"](ages, 0.5)})
    life = pd.concat([life, life.assign(year=2010)])
    return frame.assign(age=frame.u, years=frame.s, died=frame.event != "censored"), life


@pytest.mark.parametrize(
    ("binning", "model"),
    [
        ({}, {}),
        ({}, {"covariates": "sex"}),
        ({"open_group": (88, 100)}, {"covariates": "tv(sex)"}),
        ({"by": "sex"}, {"pooling": "partial"}),
    ],
)
@pytest.mark.arviz
def test_a_background_of_zero_gives_the_ordinary_fit(binning, model):
    zero = fitted(bt.prepare(COHORT.assign(r=0.0), **ROLES, background="r", **binning), **model)
    plain = fitted(bt.prepare(COHORT, **ROLES, **binning), **model)
    ours, theirs = (x.predict(COHORT[:3], s=[0.1, 5]).to_dataarray() for x in (zero, plain))
    np.testing.assert_allclose(ours, theirs, rtol=2e-3)
    np.testing.assert_allclose(zero.summary().aic, plain.summary().aic, rtol=1e-4)
    ours, theirs = (x.to_arviz()["log_likelihood"]["events"].sum("bin") for x in (zero, plain))
    np.testing.assert_allclose(ours.mean(), theirs.mean(), atol=0.05)


@pytest.mark.parametrize("period", [False, True])
def test_a_known_excess_is_recovered(registry, period):
    frame, life = registry
    if period:
        frame = frame.assign(entry=frame.index % 5).query("entry < years")
    data = prepared(frame, life_table=life, entry="entry" if period else None, open_group=(90, 95))
    fit = fitted(data, covariates="treated")
    ratio = fit.coefficients().iloc[0]
    assert abs(ratio["estimate"] - np.log(2)) < 2.5 * ratio["sd"] < 0.25
    net = fit.survival(u=[60, 75, 88], s=5, covariates={"treated": 0})
    assert (abs(net.estimate - np.exp(-0.5)) < 3 * net.sd).all() and (net.sd < 0.05).all()
    assert not fit.check().flagged.any()


@pytest.mark.arviz
def test_loo_sees_a_covariate_of_the_excess(registry):
    data = prepared(registry[0], life_table=registry[1], width=(5, 1))
    fits = {"plain": fitted(data), "adjusted": fitted(data, covariates="treated")}
    gain = -bt.compare(fits, criteria="loo").loc["plain", "elpd_diff"]
    ratio = fits["adjusted"].coefficients().iloc[0]
    assert gain == pytest.approx((ratio["estimate"] / ratio["sd"]) ** 2 / 2, rel=0.2)


def test_the_fit_agrees_with_pohar_perme(fit):
    s = [1 / 12, 1, 5, 10]
    free = bt.pohar_perme(COHORT, **ROLES, year="year", life_table=LIFE, at=s)
    assert (abs(fit.standardize(COHORT, "survival", s=s) - free).estimate < 1.5 * free.sd).all()


@pytest.mark.arviz
def test_predicted_deaths_include_the_background(fit):
    replicated = fit.to_arviz()["posterior_predictive"]["events"].sum("bin").mean()
    assert replicated == pytest.approx(COHORT.died.sum(), rel=0.03)


def test_too_few_deaths_are_put_down_to_the_life_table():
    with pytest.warns(bt.DataWarning, match="fewer deaths"):
        data = prepared(COHORT.assign(died=COHORT.died * (COHORT.id % 3 == 0)))
    with pytest.warns(bt.ConvergenceWarning, match="Pohar Perme .* alone expect too many"):
        assert fitted(data).survival(70, 10).estimate > 0.9


def test_labels(fit):
    assert fit.survival(70, 5).attrs["long_name"] == "net survival"
    assert "excess hazard" in repr(fit) and "life table of ages 0 to 109" in repr(fit)
    for quantity, words in {"hazard": "Excess hazard", "survival": "Net survival"}.items():
        assert fit.plot.slices(quantity).axes[0].get_ylabel() == words
    assert "Net survival" in str(bt.table(fit.survival(70, 5)).columns[0])


def test_saving(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bt.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit)
    for ask in (lambda x: x.predict(COHORT[:4], "crude_cif", s=5), lambda x: x.check()):
        xr.testing.assert_identical(ask(loaded), ask(fit))
    with pytest.raises(bt.DataError, match="cannot be fitted again"):
        bt.HazardModel(loaded.data)


def test_rows_without_a_covariate_leave_the_expected_deaths_too():
    frame = COHORT.assign(x=(COHORT.id % 2).mask(COHORT.id <= 100))
    model = bt.HazardModel(prepared(frame, missing="drop"), covariates="x")
    assert str(model.data._table.background) == str(prepared(COHORT[100:])._table.background)


@pytest.mark.parametrize("options", [{}, {"by": "sex", "entry": "entry"}])
def test_pohar_perme_is_drawn_beside_the_fit(options):
    frame = COHORT.assign(entry=COHORT.years * (COHORT.id % 2) / 2)
    model = bt.HazardModel(prepared(frame, **options), **SMALL)
    panel = model.plot.against_pohar_perme((50, 85)).axes[0]
    lines = {line.get_label(): line.get_data() for line in panel.lines}
    band = frame.query("50 <= age < 85")
    free = bt.pohar_perme(band, **ROLES, year="year", life_table=LIFE, at=4.96, **options)
    net, sd = free.estimate.values.flat[0], free.sd.values.flat[0]
    assert np.interp(4.96, *lines["Pohar Perme"]) == pytest.approx(net, abs=1e-3)
    assert np.interp(4.96, *lines["Fitted"]) == pytest.approx(net, abs=1.5 * sd)


def test_late_entrants_stand_for_those_who_died_before_of_either_hazard():
    frame = COHORT.assign(age=COHORT.age + 0.25, entry=8.0 * (COHORT.id % 4 > 0))
    frame = frame.query("years > entry")
    model = bt.HazardModel(prepared(frame, entry="entry"), **SMALL)
    fit = model.fit(draws=50, random_seed=1)
    lines = model.plot.against_pohar_perme(fits={"Fitted": fit}).axes[0].lines
    s, drawn = next(x.get_data() for x in lines if x.get_label() == "Fitted")
    seen = fit.predict(frame, "overall_survival", s=8).estimate.values.ravel()
    everyone = frame.assign(w=np.where(frame.entry > 0, 1 / seen, 1))
    expected = fit.standardize(everyone, "survival", s=s[20], weights="w").estimate
    assert drawn[20] == pytest.approx(expected.item(), abs=1e-6)


def test_refusals(fit):
    with pytest.raises(bt.DataError, match="against_pohar_perme"):
        bt.HazardModel(prepared()).plot.against_aalen_johansen()
    with pytest.raises(bt.DataError, match="needs life_table="):
        bt.HazardModel(bt.prepare(COHORT, **ROLES)).plot.against_pohar_perme()
    with pytest.raises(bt.DataError, match='use "joint"'):
        bt.HazardModel(prepared(open_group=(90, 100)), ungroup="two_step")
    with pytest.raises(bt.DataError, match="one of the excess hazard"):
        bt.compare({"excess": fit, "all": fitted(bt.prepare(COHORT, **ROLES))})
