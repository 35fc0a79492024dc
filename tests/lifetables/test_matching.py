"""People's paths through a life table, against look-ups in the table itself."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayestts as bt
from bayestts.lifetables.life_table import LifeTable
from bayestts.lifetables.matching import Matching, all_whole, calendar_time

LIFE = bt.datasets.minnesota().query("20 <= age <= 99 and year in (1980, 1981, 1982, 1990, 1991)")
RNG = np.random.default_rng(1)
PEOPLE = pd.DataFrame(
    {
        "age": RNG.uniform(15, 104, 60),
        "year": RNG.uniform(1970, 1995, 60),
        "sex": RNG.choice(["F", "M"], 60),
        "s": RNG.uniform(0, 14, 60),
    }
)


def looked_up(sex, age, year):
    own = LIFE[LIFE.sex == sex].pivot(index="age", columns="year", values="rate")
    row = np.maximum(np.searchsorted(own.index, age, side="right") - 1, 0)
    return own.to_numpy()[row, np.maximum(np.searchsorted(own.columns, year, side="right") - 1, 0)]


def matched(frame=PEOPLE, life=LIFE, open_group=None):
    ages, matching = frame.age.to_numpy(float), Matching.of(life, "year")
    stratum, years, _ = matching.read(frame)
    matching = replace(matching, whole_years=all_whole(years)).with_open_group(open_group)
    return matching, matching.paths(stratum, ages, years)


def test_the_rate_is_that_at_the_age_and_year_of_exit():
    matching, paths = matched()
    expected = [looked_up(x.sex, x.age + x.s, x.year + x.s) for x in PEOPLE.itertuples()]
    np.testing.assert_array_equal(matching.table.rate(paths, PEOPLE.s.to_numpy()), expected)


def test_the_cumulative_hazard_follows_the_whole_path():
    matching, paths = matched()
    steps, s = (np.arange(20_000) + 0.5) / 20_000, PEOPLE.s.to_numpy()
    expected = [
        x.s * looked_up(x.sex, x.age + x.s * steps, x.year + x.s * steps).mean()
        for x in PEOPLE.itertuples()
    ]
    cumulative = matching.table.cumulative(paths, s)
    np.testing.assert_allclose(cumulative, expected, rtol=1e-4)
    total = np.zeros(len(s))
    for person, time, step in matching.table.changes(paths, s / 3, s):
        total[person] += step * (s[person] - time)
    np.testing.assert_allclose(total, cumulative - matching.table.cumulative(paths, s / 3))


def test_whole_years_are_matched_at_their_middle_and_ages_as_they_are():
    whole = PEOPLE.assign(age=PEOPLE.age // 1, year=PEOPLE.year.astype(int))
    paths = matched(whole)[1]
    np.testing.assert_array_equal([paths.age, paths.year], [whole.age, whole.year + 0.5])
    some = PEOPLE.assign(year=np.append(1990.0, PEOPLE.year[1:]))
    assert matched(some)[1].year[0] == 1990


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x,
        pd.to_datetime,
        lambda x: pd.to_datetime(x).dt.date,
        lambda x: pd.to_datetime(x).dt.tz_localize("Asia/Tokyo"),
        lambda x: pd.to_datetime(x).astype("timestamp[s][pyarrow]"),
        lambda x: pd.to_datetime(x).astype("date32[pyarrow]"),
    ],
)
def test_dates(convert):
    frame = pd.DataFrame({"d": convert(pd.Series(["1965-01-01", "2000-12-31", None]))})
    expected = [1965 + 0.5 / 365, 2001 - 0.5 / 366, np.nan]
    np.testing.assert_allclose(calendar_time(frame, "d"), expected, rtol=1e-12)


def test_an_open_group_has_the_mean_rate_of_its_ages():
    people = pd.DataFrame({"age": [85, 93, 84], "year": 1990.2, "sex": "F"})
    matching, paths = matched(people, open_group=(85, 95))
    rates = looked_up("F", np.arange(87, 97), 1992)
    alive = np.exp(rates / 2 - np.cumsum(rates))
    mean = np.average(rates, weights=alive)
    np.testing.assert_allclose(
        matching.table.rate(paths, 2.0), [mean, mean, looked_up("F", 86, 1992)]
    )


def test_the_notes_count_those_outside_the_table():
    people = pd.DataFrame({"age": [60.1, 98, 98], "year": [1979.5, 1985, 1990], "sex": "F"})
    matching, paths = matched(people)
    notes = matching.notes(matching.counts(paths, 0.0, np.array([1, 3, 2.5])), people)
    assert {note["reason"]: note["rows"] for note in notes} == {
        "beyond the life table's last age: rates of age 99": 2,
        "before the life table's first year: rates of 1980": 1,
        "beyond the life table's last year: rates of 1991": 1,
    }
    with pytest.warns(bt.DataWarning, match="far outside"):
        counts = matching.counts(matched(people.assign(year=2020.3))[1], 0.0, np.ones(3))
        matching.notes(counts, people)


def test_value_labels_match_by_text_or_else_by_code(tmp_path):
    def from_stata(frame, codes, labels):
        path, coded = tmp_path / "file.dta", frame.assign(sex=frame.sex.map(codes))
        coded.to_stata(path, write_index=False, value_labels={"sex": labels} if labels else None)
        return bt.read_table(path)

    def rates(*sides):
        matching, paths = matched(*sides)
        stored = LifeTable.from_stored(*matching.table.to_stored())
        np.testing.assert_array_equal(Matching(stored, "year").read(sides[0])[0], paths.stratum)
        return list(matching.table.rate(paths, 1.0))

    codes, labels = {"M": 1, "F": 2}, {1: "Male", 2: "Female"}
    life, people = from_stata(LIFE, codes, labels), from_stata(PEOPLE, codes, labels)
    right = rates(PEOPLE, LIFE)
    assert rates(from_stata(PEOPLE, codes, None), life) == right
    assert rates(people, from_stata(LIFE, codes, None)) == right
    assert rates(from_stata(PEOPLE, {"M": 2, "F": 1}, {2: "male", 1: "female"}), life) == right
    with pytest.raises(bt.DataError, match="Recode"):
        rates(from_stata(PEOPLE, codes, {1: "Woman", 2: "Man"}), life)


def test_strata_are_matched_by_name_and_value():
    life = pd.concat([LIFE.assign(region=1), LIFE.assign(region=2, rate=2 * LIFE.rate)])
    region = np.arange(60) % 2 + 1
    people = PEOPLE.assign(sex=PEOPLE.sex.str.lower(), Region=region.astype(str))
    matching, paths = matched(people, life.assign(country="US").sample(frac=1, random_state=1))
    plain, same = matched()
    np.testing.assert_allclose(matching.table.rate(paths, 1), region * plain.table.rate(same, 1))
    with pytest.raises(bt.DataError, match="lacks the combination"):
        matched(people, life.query("region == 1 or sex == 'F'"))


@pytest.mark.parametrize(
    ("people", "life", "message"),
    [
        (PEOPLE.assign(sex=[1, 2] * 30), LIFE, "has 1, 2 in the records, but 'F', 'M' in the life"),
        (PEOPLE, LIFE.query("sex == 'F'"), "has 'F', 'M' in the records, but 'F' in"),
        (PEOPLE.drop(columns="sex"), LIFE, "rates by 'sex'"),
        (PEOPLE.assign(year=12_656), LIFE, "calendar years"),
        (PEOPLE.assign(year="01/02/1990"), LIFE, "pd.to_datetime"),
        (PEOPLE.assign(age=PEOPLE.age * 365), LIFE, "all times are in years"),
        (PEOPLE, LIFE.query("age != 60 or year != 1990"), "no row for age 60 in 1990"),
        (PEOPLE, "popmort.dta", "read_life_table"),
    ],
)
def test_refusals(people, life, message):
    with pytest.raises(bt.DataError, match=message):
        matched(people, life)


def test_an_abridged_table_holds_until_the_next_age():
    table = LifeTable.of(LIFE[LIFE.age % 5 == 0])
    np.testing.assert_array_equal(table.rates[0, 40:45, 0], looked_up("F", 60, 1980))
