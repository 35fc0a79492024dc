"""Records prepared against a life table, or against a column of background rates."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import bayestts as bt
from bayestts.data.binned import BinnedData

COHORT, LIFE = bt.datasets.mgus2_deaths(), bt.datasets.minnesota()
ROLES = {"u": "age", "s": "years", "event": "died", "completed_age": False, "rounding": "exact"}
RATES = LIFE.set_index(["sex", "age", "year"]).rate


def rate_at(frame, s):
    age, year = (np.floor(x + s + 1e-9) for x in (frame.age, frame.year + 0.5))
    return RATES[list(zip(frame.sex, age.clip(0, 109), year.clip(1970), strict=True))].to_numpy()


def prepared(frame=COHORT, **options):
    return bt.prepare(frame, **ROLES | {"life_table": LIFE, "year": "year"} | options)


def test_expected_deaths_are_those_of_each_month_at_risk():
    frame = COHORT.assign(entry=COHORT.id % 3 * (COHORT.years > 2), n=COHORT.id % 4)[:300]
    data = prepared(frame, entry="entry", weights="n", by="sex", width=(10, 2), s_range=(0, 12))
    months = frame.loc[frame.index.repeat(np.rint(frame.years * 12))]
    months["s"] = (months.groupby("id").cumcount() + 0.5) / 12
    months = months[(months.s > months.entry) & (months.s < 12)]
    expected = np.zeros(data.exposure.shape)
    row = (months.age - data._table.grid.u.low) // 10
    cells = tuple(x.astype(int) for x in (months.sex == "M", row, months.s // 2))
    np.add.at(expected, cells, months.n * rate_at(months, months.s) / 12)
    background = data._table.background
    np.testing.assert_allclose(background.expected, expected, atol=1e-9)
    np.testing.assert_allclose(background.fine_expected.sum(axis=-1), expected.sum(axis=-1))


def test_a_column_of_rates_stands_in_for_the_table():
    exact = prepared()._table.background
    frame = COHORT.assign(rate=rate_at(COHORT, COHORT.years))
    given = bt.prepare(frame, **ROLES, background="rate")._table.background
    np.testing.assert_array_equal(exact.deaths["rate"], frame.rate[frame.died == 1])
    np.testing.assert_array_equal(given.deaths, exact.deaths)
    assert given.expected.sum() == pytest.approx(exact.expected.sum(), rel=0.05)


def test_those_who_die_do_not_inflate_the_expected_deaths():
    rng = np.random.default_rng(1)
    rate = 0.04 * np.exp(rng.normal(0, 0.7, 20_000))
    s = rng.exponential(1 / (rate + 0.01))
    frame = pd.DataFrame({"s": s.clip(max=10), "died": s < 10, "rate": rate})
    background = bt.prepare(frame, s="s", event="died", background="rate")._table.background
    for expected in (background.expected, background.fine_expected):
        assert expected.sum() == pytest.approx(frame.s @ rate, rel=0.03)


def test_the_report_and_the_printout_say_what_was_assumed():
    data = prepared(life_table=LIFE.query("age < 100 and year < 2000"))
    rows = data.report.set_index("reason")["rows"]
    assert rows["whole years: matched to the life table at mid-year"] == len(COHORT)
    old, late = COHORT.age + COHORT.years > 100, COHORT.year + COHORT.years > 1999.5
    assert rows["beyond the life table's last age: rates of age 99"] == old.sum()
    assert rows["beyond the life table's last year: rates of 1999"] == late.sum()
    assert "life table of ages 0 to 99, years 1970 to 1999, by sex" in repr(data)


def test_dask_and_storage_give_the_same():
    table = prepared(by="sex", open_group=(90, 100))._table
    lazy = prepared(dd.from_pandas(COHORT, npartitions=3), by="sex", open_group=(90, 100))._table
    assert lazy.report == table.report
    np.testing.assert_array_equal(lazy.background.deaths, table.background.deaths)
    for other in (lazy, BinnedData.from_stored(*table.to_stored())):
        np.testing.assert_allclose(other.background.expected, table.background.expected, atol=1e-9)
        assert str(other.background) == str(table.background)
        assert other.background.matching.table.open_group == (90, 100)


def test_missing_years_and_strata():
    frame = COHORT.assign(
        sex=COHORT.sex.mask(COHORT.id == 1), year=COHORT.year.mask(COHORT.id == 2)
    )
    with pytest.raises(bt.DataError, match="'year' is missing in row 1"):
        prepared(frame)
    data = prepared(frame, missing="drop")
    assert data.report.query("action == 'dropped'")["rows"].tolist() == [1, 1]
    assert str(data._table.background) == str(prepared(COHORT[2:])._table.background)


def test_fewer_deaths_than_expected():
    healthy = COHORT.assign(died=COHORT.died * ((COHORT.sex == "M") | (COHORT.id % 2)))
    with pytest.warns(bt.DataWarning, match="fewer deaths in the groups 'F' than"):
        prepared(healthy, by="sex")
    with pytest.warns(bt.DataWarning, match="fewer deaths than .* 963 against"):
        bt.prepare(COHORT.assign(rate=0.5), **ROLES, background="rate")


def test_follow_up_in_days():
    with pytest.warns(bt.DataWarning) as caught:
        prepared(COHORT.assign(years=COHORT.years * 365))
    assert "days divided by 365.25" in str(caught[0].message)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"year": None}, "needs year="),
        ({"life_table": None}, "Give life_table= too"),
        ({"background": "id"}, "not both"),
        ({"u": None}, "each person's age"),
        ({"event": "outcome"}, "death from any cause"),
        ({"year": "dx"}, "no column 'dx'"),
        ({"life_table": None, "year": None, "background": "minus"}, "'minus' is negative"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(bt.DataError, match=message):
        prepared(COHORT.assign(outcome=pd.Series(COHORT.id % 3), minus=-1), **options)
