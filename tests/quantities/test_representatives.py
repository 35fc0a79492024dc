"""Averages from representatives, against everyone in every draw."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from small_fits import GRID, ROLES, people

import bayestts as bt
from bayestts.quantities.averages import representatives
from bayestts.quantities.averages.strata import Strata

S = [0.05, 1, 4, 8]


@cache
def case(name):
    if name == "excess":
        frame = bt.datasets.mgus2_deaths()
        roles = {"u": "age", "s": "years", "event": "died", "year": "year", "s_range": (0, 8)}
        data = bt.prepare(frame, **roles, life_table=bt.datasets.minnesota(), completed_age=True)
        formula, sides = "tv(sex) + s(year)", ({"sex": "M"}, {"sex": "F"})
    else:
        frame = people(1500).assign(clinic=np.arange(1500) % 60)
        frame["s"] *= np.exp(-0.7 * np.random.default_rng(0).random(60))[frame.clinic]
        data = bt.prepare(frame, **ROLES, **GRID)
        formula, sides = "tv(treated) + s(score) + (1 | clinic)", ({"score": 0.1}, {"score": 0})
    fit = bt.HazardModel(data, covariates=formula, segments=(3, 6)).fit(draws=200, random_seed=1)
    return (
        fit,
        frame.assign(clinic=frame.index % 90 + 100) if name == "new levels" else frame,
        sides,
    )


def both_ways(ask, monkeypatch):
    full = ask()
    monkeypatch.setattr(representatives, "SMALL_WORK", 0)
    monkeypatch.setattr(representatives, "_in_full", None)
    return ask(), full


def assert_near(quick, full, fit):
    gaps = abs(quick - full) / full.sd
    assert 0 < gaps[["lower", "upper"]].to_dataarray().max() < 0.1
    assert gaps.estimate.max() < (0.05 if fit._fitted.hazards.untypical.any() else 1e-9)


@pytest.mark.parametrize(
    ("name", "quantity"),
    [
        *(("levels", x) for x in ("cif", "rmst", "hazard")),
        ("new levels", "survival"),
        *(("excess", x) for x in ("survival", "log_hazard", "crude_cif", "life_lost")),
    ],
)
def test_averages(name, quantity, monkeypatch):
    fit, frame, _ = case(name)
    assert_near(*both_ways(lambda: fit.standardize(frame, quantity, s=S), monkeypatch), fit)


@pytest.mark.parametrize("kind", ["difference", "ratio"])
@pytest.mark.parametrize("name", ["levels", "excess"])
def test_contrasts_even_if_small(name, kind, monkeypatch):
    fit, frame, sides = case(name)
    frame = frame.assign(share=np.random.default_rng(0).exponential(size=len(frame)))
    how = {"population": frame, "weights": "share", "s": S[1:], "given": 0.5, "kind": kind}
    assert_near(*both_ways(lambda: fit.contrast("cif", *sides, **how), monkeypatch), fit)


def test_a_measurement_whose_effect_varies_is_right_at_the_start(monkeypatch):
    frame = people(1500)
    data = bt.prepare(frame, **ROLES, s_range=(0, 8))
    model = bt.HazardModel(data, covariates="tv(score) + treated", segments=(3, 6), s_scale=0.01)
    fit = model.fit(draws=200, random_seed=1)
    assert_near(*both_ways(lambda: fit.standardize(frame, s=[0.002, *S]), monkeypatch), fit)


def test_everyone_is_used_if_no_strata_are_fine_enough(monkeypatch):
    fit, frame, _ = case("levels")
    full = fit.standardize(frame[:400], s=4)
    for name, value in {"SMALL_WORK": 0, "TOLERANCE": 0, "MOST_STRATA": 100}.items():
        monkeypatch.setattr(representatives, name, value)
    assert fit.standardize(frame[:400], s=4).identical(full)


def test_estimates_that_are_means_of_the_draws_add_to_one(monkeypatch):
    frame = people(600).assign(pair=np.arange(600) // 2)
    frame["s"] *= np.random.default_rng(0).random(300)[frame.pair] ** 2
    data = bt.prepare(frame, s="s", event="event", censored=["censored", "death"])
    fit = bt.HazardModel(data, covariates="(1 | pair)", segments=4).fit(draws=200, random_seed=1)
    assert fit._fitted.hazards.untypical.all()
    quick, full = both_ways(lambda: fit.standardize(frame, s=[0.1, 1, 4]), monkeypatch)
    assert_near(quick, full, fit)
    assert_allclose(
        quick.estimate[0] + fit.standardize(frame, "survival", s=[0.1, 1, 4]).estimate, 1
    )


@pytest.mark.parametrize("seed", range(5))
def test_strata_are_nested_and_their_means_are_exact(seed):
    rng = np.random.default_rng(seed)
    features = rng.standard_t(3, (300, 1 + 2 * seed)).round(seed)
    shares, values = rng.dirichlet(np.ones(300)), rng.normal(size=300)
    strata = Strata(features, shares, 100)
    leaves = np.bincount(strata.leaf, shares * values) / np.bincount(strata.leaf, shares)
    for round, of_leaf in enumerate(strata.rounds):
        central, totals, means = strata.after(round)
        assert strata.count_after(round) == len(totals)
        stratum = of_leaf[strata.leaf]
        assert stratum[central].tolist() == [*range(len(totals))]
        assert_allclose(totals * (means @ leaves), np.bincount(stratum, shares * values))
    assert len(totals) >= min(100, len(np.unique(features, axis=0)))


def test_the_hazard_of_a_population_is_the_slope_of_its_incidence_over_its_survival():
    fit, frame, _ = case("levels")
    frame, s = frame[:100], np.array([1, 4, 7])
    before, after = (fit.standardize(frame, s=s + x).estimate.values for x in (-0.01, 0.01))
    survival, hazard = (fit.standardize(frame, x, s=s).estimate for x in ("survival", "hazard"))
    assert_allclose(hazard, (after - before) / 0.02 / survival.values, rtol=0.01)
