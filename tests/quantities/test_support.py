"""What is marked as extrapolated, given the covariates and calendar time; and new levels."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import bayestts as bt
from bayestts.formulas.covariate_support import Cells
from bayestts.io.value_labels import as_categories


@cache
def registry():
    """Diagnoses from 1975 to 1995, followed until 1996. Site 2 opened in 1990."""
    rng = np.random.default_rng(1)
    year, time = rng.uniform(1975, 1995, 3000), rng.exponential(15, 3000)
    return pd.DataFrame(
        {
            "year": year,
            "years": np.minimum(time, 1996 - year),
            "died": time < 1996 - year,
            "period": np.select([year > 1990, year > 1985], ["A: late", "B"], "C"),
            "site": np.where(year > 1990, 2, rng.choice([1, 3], 3000)),
        }
    )


@cache
def fitted(formula, by=None):
    data = bt.prepare(registry(), s="years", event="died", by=by)
    return bt.HazardModel(data, covariates=formula, segments=4).fit(
        draws=20, random_seed=1, cores=1
    )


def marked(fit, s, **who):
    return fit.survival(s=s, covariates=who).extrapolated.values.tolist()


@pytest.mark.parametrize("data", [None, True, False], ids=["fitted", "saved", "shared"])
def test_values_outside_the_range_and_times_beyond_similar_people(data, tmp_path):
    fits = [fitted(x) for x in ("s(year)", "period", "C(site)")]
    if data is not None:
        for k, fit in enumerate(fits):
            fit.save(tmp_path / "fit.nc", data=data)
            fits[k] = bt.load(tmp_path / "fit.nc")
    assert marked(fits[0], [1], year=[1970, 1976, 1993, 2030]) == [[1], [0], [0], [1]]
    assert marked(fits[0], [10, 13], year=1985) == [False, True]
    assert marked(fits[0], [18], year=1976) == [False]
    assert marked(fits[1], [5, 7, 12], period=["A: late", "B"]) == [[0, 1, 1], [0, 0, 1]]
    assert marked(fits[2], [5, 7], site=[1, 2, 3]) == [[0, 0], [0, 1], [0, 0]]


def test_every_way_to_ask_is_marked():
    fit, frame = fitted("s(year)"), registry()
    own = fit.predict(frame, s=[0.5, 10]).extrapolated.values
    assert not own[:, 0].any() and not own[frame.years >= 10, 1].any()
    assert own[frame.year > 1987.5, 1].all()
    average = fit.standardize(frame, s=[0.5, 10], by="period")
    assert average.extrapolated.values.tolist() == [[0, 1], [0, 1], [0, 0]]
    sides = {"year": 1976}, {"year": 1990}
    for how in {}, {"population": frame}:
        assert fit.contrast("hazard", *sides, s=[2, 10], **how).extrapolated.values.tolist() == [
            0,
            1,
        ]
    assert fit.quantile([0.1, 0.5], covariates=sides[1]).extrapolated.values.tolist() == [0, 1]
    with pytest.warns(bt.DataWarning, match="outside the data"):
        assert fit.survival(s=1).extrapolated.all()


def test_each_group_has_its_own_people():
    fit = fitted("year", by="period")
    assert marked(fit, [1], year=1980) == [[True], [True], [False]]
    only = fit._fitted.of_groups("C").hazards.covariate_support.until
    assert (only == fit._fitted.covariate_support.until[2:]).all()


def test_calendar_years_beyond_the_follow_up_with_birth_year_as_u():
    rng = np.random.default_rng(1)
    start, age = rng.uniform(1995, 2010, 5000), rng.uniform(0, 95, 5000)
    time = rng.exponential(1 / (0.02 * np.exp(0.07 * (age - 60))))
    exit = age + np.minimum(time, 2010 - start)
    frame = pd.DataFrame(
        {"born": start - age, "entry": age, "exit": exit, "died": time < 2010 - start}
    )
    data = bt.prepare(frame, u="born", entry="entry", s="exit", event="died")
    found = (
        bt.HazardModel(data, segments=5).fit(draws=0).hazard(t=[1989, 1995, 2002, 2010, 2016], s=70)
    )
    assert found.extrapolated.values.ravel().tolist() == [1, 0, 0, 0, 1]


@pytest.mark.parametrize("seed", range(20))
def test_cells_hold_everyone_and_their_cuts_are_nobodys_value(seed):
    rng = np.random.default_rng(seed)
    n = rng.choice([3, 25, 400, 5000])
    values = rng.pareto(1, n) * 10.0 ** rng.integers(-6, 6) * (rng.random(n) < rng.choice([0.4, 1]))
    cells = Cells.of(values, np.ones(n), ordered=True)
    assert np.bincount(cells.place(values), minlength=len(cells.people)).tolist() == cells.people
    assert min(cells.people) >= min(n, 10) and len(cells.people) <= 40
    assert not {*cells.cuts, *cells.round_ends} & {*values[values > 0]}
    assert cells.place(np.array([-0.1, 1.1]) * (values.max() or 1)).tolist() == [-1, -1]


def test_random_levels_match_as_a_factors_do(tmp_path):
    numbers = registry()
    names = as_categories(numbers.site, {1: "North", 2: "East", 3: "West"})
    for site, known, equal, new in [
        (numbers.site, 3, ["3", " 3.0", 3.0], []),
        (numbers.site.astype(str), "3", [3], ["3 ", "03"]),
        (names, "West", [3], ["west"]),
    ]:
        data = bt.prepare(numbers.assign(site=site), s="years", event="died")
        model = bt.HazardModel(data, covariates="(1 | site)", segments=3)
        model.fit(draws=20, random_seed=1).save(tmp_path / "fit.nc")
        fit = bt.load(tmp_path / "fit.nc")
        expected = fit.cif(s=5, covariates={"site": known})
        for level in equal:
            assert fit.cif(s=5, covariates={"site": level}).identical(expected)
        for level in new:
            with pytest.warns(bt.DataWarning, match="taken as new levels"):
                assert not fit.cif(s=5, covariates={"site": level}).identical(expected)
        fit.cif(s=5, covariates={"site": "elsewhere"})


def test_a_baseline_just_outside_the_data_is_marked_as_an_explicit_0_is():
    frame = bt.datasets.mgus2().eval("dose = 0.1 + id % 30")
    data = bt.prepare(frame, s="years", event="outcome", censored="censored")
    fit = bt.HazardModel(data, covariates="dose").fit(draws=0)
    assert fit.cif(s=5, covariates={"dose": 0}).extrapolated.all()
    with pytest.warns(bt.DataWarning, match="'dose' at 0, which is outside the data"):
        assert fit.cif(s=5).extrapolated.all()
