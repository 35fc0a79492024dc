"""A background that does not suit the records is warned of, by every function that takes one."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import bayestts as bt
from bayestts.data.excess import expected_deaths
from bayestts.lifetables.national_rates import national_deaths, national_rates

COHORT, LIFE = bt.datasets.mgus2_deaths(), bt.datasets.minnesota()
ROLES = {"u": "age", "s": "years", "event": "died", "completed_age": False}


def prepared(frame=COHORT, table=LIFE):
    return bt.prepare(frame, **ROLES, year="year", life_table=table, rounding="exact")


def partitioned(frame=COHORT, table=LIFE):
    return prepared(dd.from_pandas(frame, 3), table)


def estimated(frame=COHORT, table=LIFE):
    return bt.pohar_perme(frame, **ROLES, year="year", life_table=table, at=5)


def lines(result):
    if isinstance(result, bt.LexisData):
        return " | ".join(result.report["reason"])
    return " | ".join(result.attrs)


each_use = pytest.mark.parametrize("use", [prepared, partitioned, estimated])


def test_a_real_table_lies_between_the_national_extremes():
    low, high = national_rates(LIFE.age.to_numpy() + 0.5)
    assert (LIFE.rate > low).all() and (LIFE.rate < high).all()
    ages = np.arange(61.005, 77, 0.01)
    summed = 3 * national_rates(ages).sum(axis=1) / 100
    assert national_deaths(np.array([61.0]), np.array([77.0]), 3) == pytest.approx(
        summed, rel=0.002
    )


def test_the_deaths_are_printed_with_the_data():
    data = prepared()
    deaths = expected_deaths(data._table)
    assert deaths.observed == 963 and deaths.national[0] < deaths.expected < deaths.national[1]
    assert f"963 observed, {deaths.expected:.1f} expected; the plausible range" in repr(data)
    assert estimated().attrs["deaths"].startswith(f"963 observed, {deaths.expected:.1f} expected")


@each_use
@pytest.mark.parametrize(
    ("factor", "words"), [(5, "too high"), (1 / 45, "too low"), (1 / 12, "too low")]
)
def test_rates_that_no_population_has(use, factor, words):
    with pytest.warns(bt.DataWarning, match=f"{words}.*963 observed.*plausible range") as said:
        use(table=LIFE.assign(rate=LIFE.rate * factor))
    assert len(said) == 1


@pytest.mark.parametrize("roles", [ROLES, {"s": "years", "event": "died"}])
def test_a_column_of_daily_rates(roles):
    frame = COHORT.assign(yearly=2e-5 * np.exp(0.095 * (COHORT.age + COHORT.years)))
    bt.prepare(frame, **roles, background="yearly")
    with pytest.warns(bt.DataWarning, match="too low.*per day"):
        bt.prepare(frame.assign(daily=frame.yearly / 365.25), **roles, background="daily")
    days = frame.assign(age=frame.age * 365.25, years=frame.years * 365.25)
    bt.prepare(days.assign(daily=frame.yearly / 365.25), **roles, background="daily")


def test_short_follow_up_in_months():
    months = COHORT.assign(
        years=12 * COHORT.years.clip(upper=1), died=COHORT.died * (COHORT.years < 1)
    )
    with pytest.warns(bt.DataWarning, match="far fewer deaths.*not months"):
        estimated(months)


@each_use
def test_a_table_that_ends_young(use):
    with pytest.warns(bt.DataWarning) as said:
        use(table=LIFE[LIFE.age < 75])
    assert "ages 0 to 74" in str(said[0].message) and "% of the time at risk" in str(
        said[0].message
    )
    assert "along their trend from age 89" in lines(use(table=LIFE[LIFE.age < 90]))


@each_use
@pytest.mark.parametrize(
    ("lacking", "line"),
    [
        ("year > 1975", "last year: rates of 1975"),
        ("year < 2005", "first year: rates of 2005"),
        ("1972 < year < 2010", ""),
    ],
)
def test_a_stratum_that_lacks_years_is_as_a_whole_table(use, lacking, line):
    for rows, words in (f"sex == 'F' and {lacking}", "fewer for 'F'.*"), (lacking, ""):
        with pytest.warns(bt.DataWarning, match=f"{words}far outside those years"):
            assert line in lines(use(table=LIFE.query(f"not ({rows})")))


def test_an_open_group_of_probabilities_has_no_rate_of_its_own():
    short = LIFE.query("age % 5 == 0 and age <= 85")
    prepared(table=short)
    dying = short.assign(qx=-np.expm1(-5 * short.rate)).drop(columns="rate")
    assert "extended along their trend from age 80" in lines(prepared(table=dying))


def test_a_stratum_that_lacks_the_old_ages():
    table = LIFE.query("sex == 'M' or age <= 85")
    report = prepared(table=table).report.set_index("reason")["rows"]
    old = COHORT.query("sex == 'F' and age + years > 86")
    assert report[
        "beyond the life table's last age: rates extended along their trend from age 85"
    ] == len(old)
    level = table.assign(rate=table.rate.mask((table.sex == "F") & (table.age > 40), 0.05))
    with pytest.warns(bt.DataWarning, match="fewer for 'F'.*time at risk is at older ages"):
        prepared(COHORT.query("age > 80"), level)


def test_the_share_of_time_beyond_the_table_counts_from_each_persons_entry():
    share = (COHORT.age + COHORT.years - 65).clip(0, COHORT.years).sum() / COHORT.years.sum()
    with pytest.warns(bt.DataWarning, match=f" {share:.0%} of the time at risk"):
        prepared(table=LIFE.query("age <= 64"))


@each_use
def test_a_table_for_some_that_is_used_for_all(use):
    frame, men = COHORT.rename(columns={"sex": "gender"}), LIFE[LIFE.sex == "M"]
    with pytest.warns(bt.DataWarning, match="only for sex 'M'.*no column 'sex'.*'gender'"):
        assert "no column 'sex'" in lines(use(frame, men))
    assert "no column 'sex'" in lines(use(frame, men.assign(sex="Both sexes")))
    assert "'Olmsted' is used for everyone" in lines(use(table=LIFE.assign(county="Olmsted")))


@each_use
def test_the_readers_adjustments_reach_the_report(use):
    rolling = LIFE.assign(year=[f"{y - 1}-{y + 1}" for y in LIFE.year])
    assert "in the life table, overlapping periods" in lines(use(table=rolling))


@pytest.mark.parametrize("kind", [int, float, str, "Int64"])
def test_dates_in_digits(kind):
    digits = (COHORT.year * 10_000 + 131).astype(kind)
    dates = pd.to_datetime(COHORT.year.astype(str) + "-01-31")
    assert estimated(COHORT.assign(year=digits)).equals(estimated(COHORT.assign(year=dates)))
    with pytest.raises(bt.DataError, match="99999999"):
        estimated(COHORT.assign(year=(COHORT.year * 10_000 + 131).replace(19800131, 99999999)))


def test_the_limits_of_a_life_table_are_as_stated():
    def table(strata, years):
        cells = pd.MultiIndex.from_product(
            [range(strata), [0, 60, 80, 99], years], names=["area", "age", "year"]
        )
        return cells.to_frame(index=False).assign(rate=lambda x: 2e-5 * np.exp(x.age / 10))

    frame = COHORT.assign(area=COHORT.id % 20)
    assert "in the life table" not in lines(prepared(frame, table(500, range(1960, 2000, 5))))
    with pytest.raises(bt.DataError, match="500 strata, 100 ages and 201 years"):
        prepared(frame, table(500, [1800, 2000]))
    twice = pd.concat([table(251, [2000]).assign(sex=x) for x in "FM"])
    with pytest.raises(bt.DataError, match="502 strata"):
        prepared(frame, twice)


@pytest.mark.parametrize("single", ["start", "stop"])
def test_starts_and_stops_that_differ_in_precision(single):
    exit = np.random.default_rng(1).uniform(0.1, 9, len(COHORT))
    first = COHORT.assign(start=0.0, stop=exit / 3, died=0)
    empty, last = first.assign(start=first.stop), COHORT.assign(start=first.stop, stop=exit)
    rows = pd.concat([first, empty, last]).astype({single: "float32"})
    split = bt.prepare(rows, id="id", entry="start", s="stop", event="died", width=1)
    whole = bt.prepare(last, s="stop", event="died", width=1)
    assert split.events.equals(whole.events)
    np.testing.assert_allclose(split.exposure, whole.exposure, rtol=1e-6)


def test_weights_that_are_not_whole_are_sampling_weights():
    frame = COHORT.assign(w=1 + COHORT.id % 2 * 4.9)
    roles = {"s": "years", "event": "died", "weights": "w"}
    # None of these may warn.
    bt.prepare(frame, **roles)
    bt.aalen_johansen(frame, **roles)
    bt.pohar_perme(frame, **ROLES, year="year", life_table=LIFE, weights="w")
    bt.prepare(dd.from_pandas(frame.assign(w=frame.w.round()), 2), **roles)
    with pytest.raises(bt.DataError, match="need the individual records"):
        bt.prepare(dd.from_pandas(frame, 2), **roles)
