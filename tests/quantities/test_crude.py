"""Crude probabilities and life lost, against sums over small steps and against each other."""

import numpy as np
import pandas as pd
import pytest

import bayestts as bt

COHORT, LIFE = bt.datasets.mgus2_deaths(), bt.datasets.minnesota()
ROLES = {"u": "age", "s": "years", "event": "died", "completed_age": False}
RATES = LIFE.set_index(["sex", "age", "year"]).rate
CRUDE = ["crude_cif", "crude_rmtl", "overall_survival", "life_lost"]


def fitted(by=None, **options):
    data = bt.prepare(COHORT, **ROLES, life_table=LIFE, year="year", by=by)
    return bt.HazardModel(data, segments=(4, 8), **options).fit(draws=50, random_seed=1, cores=1)


@pytest.fixture(scope="module")
def fit():
    return fitted(covariates="sex")


@pytest.mark.parametrize(("given", "end"), [(0, 0.3), (0, 12), (2.5, 9.1)])
@pytest.mark.parametrize(("age", "year"), [(55.2, 1975.9), (86.7, 1990.4)])
def test_against_small_steps(fit, given, end, age, year):
    s = given + (end - given) * np.linspace(0, 1, 4001) ** 2
    steps, middles = np.diff(s), (s[1:] + s[:-1]) / 2
    keys = [("M", int(age + x), int(year + x)) for x in middles]
    expected = np.exp(-np.append(0, np.cumsum(RATES[keys].to_numpy() * steps)))
    net = fit.survival(age, s, covariates={"sex": "M"}, given=given).estimate.values[0]

    def integral(values, against):
        return np.append(0, np.cumsum((values[1:] + values[:-1]) / 2 * np.diff(against)))

    cifs = [integral(expected, -net), integral(net, -expected)]
    answers = {
        "crude_cif": [cif[-1] for cif in cifs],
        "crude_rmtl": [integral(cif, s)[-1] for cif in cifs],
        "overall_survival": (expected * net)[-1],
        "life_lost": integral(expected - expected * net, s)[-1],
    }
    person = pd.DataFrame({"age": [age], "year": year, "sex": "M"})
    for quantity, answer in answers.items():
        found = fit.predict(person, quantity, s=end, given=given).estimate.squeeze()
        np.testing.assert_allclose(found, answer, rtol=3e-4, atol=1e-5)


def test_the_probabilities_add_to_one_in_every_draw(fit):
    crude, alive = (
        fit.draws(quantity, s=[0, 0.01, 7, 30], population=COHORT)
        for quantity in ("crude_cif", "overall_survival")
    )
    assert list(crude.cause) == ["excess", "background"] and (crude >= 0).all()
    np.testing.assert_allclose(crude.sum("cause") + alive, 1, atol=1e-12)


@pytest.mark.parametrize("quantity", CRUDE)
def test_standardizing_averages_the_predictions(quantity, fit):
    rng = np.random.default_rng(1)
    people = COHORT[:250].assign(age=rng.uniform(40, 95, 250), w=rng.random(250))
    own = fit.predict(people, quantity, s=[1, 10]).estimate
    mean = np.average(own, weights=people.w, axis=own.get_axis_num("row"))
    average = fit.standardize(people, quantity, s=[1, 10], weights="w")
    np.testing.assert_allclose(average.estimate, mean, rtol=1e-5)
    alone = fit.standardize(people, quantity, s=10, weights="w")
    np.testing.assert_allclose(alone.to_dataarray(), average.sel(s=[10]).to_dataarray(), rtol=1e-12)


@pytest.mark.parametrize("whole", [False, True])
def test_a_large_population_is_the_mean_of_its_parts(fit, whole):
    rng = np.random.default_rng(2)
    people = pd.DataFrame({"age": rng.uniform(40, 95, 6000), "year": rng.uniform(1975, 1995, 6000)})
    people = (people // 1 if whole else people).assign(sex=rng.choice(["F", "M"], 6000))
    all_at_once, *halves = (
        fit.standardize(x, "crude_cif", s=[0.4, 7.7]).estimate
        for x in (people, people[:3000], people[3000:])
    )
    np.testing.assert_allclose(all_at_once, sum(halves) / 2, atol=2e-6)


def test_a_contrast_changes_the_background_too():
    fit = fitted()
    sides = {"sex": "M"}, {"sex": "F"}
    men, women = (fit.standardize(COHORT.assign(**x), "crude_cif", s=10).estimate for x in sides)
    gap = fit.contrast("crude_cif", *sides, s=10, population=COHORT)
    np.testing.assert_allclose(gap.estimate, men - women)
    assert gap.lower.sel(cause="background") > 0 > gap.upper.sel(cause="excess")
    at_70 = fit.contrast("life_lost", *sides, u=70, s=10, covariates={"year": 1990})
    pair = pd.DataFrame({"age": 70, "year": 1990, "sex": ["F", "M"]})
    np.testing.assert_allclose(
        at_70.estimate, fit.predict(pair, "life_lost", s=10).estimate.diff("row")
    )
    with pytest.raises(bt.DataError, match="'sex' is not a covariate"):
        fit.contrast("survival", *sides, s=10, population=COHORT)


def test_a_group_has_its_own_stratum():
    fit, people = fitted(by="sex"), COHORT[:20]
    average = fit.standardize(people.drop(columns="sex"), "crude_cif", s=5).estimate
    for sex in "FM":
        own = fit.predict(people.assign(sex=sex), "crude_cif", s=5).estimate.mean("row")
        np.testing.assert_allclose(average.sel(group=sex), own)


@pytest.mark.parametrize("quantity", ["survival", "crude_cif"])
def test_the_international_standard(fit, quantity):
    bands = COHORT.groupby(np.digitize(COHORT.age, [45, 55, 65, 75]))
    parts = [fit.standardize(own, quantity, s=5).estimate for _, own in bands]
    expected = np.average(parts, axis=0, weights=[28, 17, 21, 20, 14])
    found = fit.standardize(COHORT, quantity, s=5, standard="icss2")
    np.testing.assert_allclose(found.estimate, expected, rtol=1e-5)
    with pytest.raises(bt.DataError, match="'icss1', 'icss2', 'icss3'"):
        fit.standardize(COHORT, quantity, s=5, standard="world")


def test_refusals(fit):
    with pytest.raises(bt.DataError, match="needs a value of 'year'"):
        fit.predict(COHORT.drop(columns="year"), "life_lost")
    with pytest.raises(bt.DataError, match="'year' is missing in row 1"):
        fit.standardize(COHORT.assign(year=COHORT.year.mask(COHORT.id == 2)), "life_lost")
    data = bt.prepare(COHORT.assign(r=0.01), **ROLES, background="r")
    with pytest.raises(bt.DataError, match="Give life_table="):
        bt.HazardModel(data, segments=(3, 5)).fit(draws=0).standardize(COHORT, "crude_cif")
