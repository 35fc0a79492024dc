"""Each published layout of a life table gives the rates that were written into it."""

import numpy as np
import pandas as pd
import pytest

import bayestts as bt

TRUE = pd.MultiIndex.from_product(
    [["Female", "Male"], [2000, 2001, 2005], range(111)], names=["sex", "year", "age"]
).to_frame(index=False)
TRUE["rate"] = (
    (4e-4 + 2e-5 * np.exp(0.098 * TRUE.age))
    * np.where(TRUE.sex == "Male", 1.4, 1)
    * 0.98 ** (TRUE.year - 2000)
).round(6)
CODE = (TRUE.sex == "Female") + 1


def assert_true(life, sexes=("Female", "Male"), tolerance=1e-9):
    life = life.assign(
        sex=life.sex.astype(object).map(dict(zip(sexes, TRUE.sex.unique(), strict=True)))
    )
    both = TRUE.merge(life, on=["sex", "year", "age"], validate="1:1")
    assert len(both) == len(TRUE) == len(life)
    np.testing.assert_allclose(both.rate_y, both.rate_x, atol=tolerance, rtol=tolerance)


def hmd(path, title, frame):
    frame = frame.assign(Age=frame.Age.astype(str).replace("110", "110+"))
    text = frame.to_string(index=False, na_rep=".", float_format="{:.6f}".format, col_space=12)
    path.write_text(
        f"{title}\tLast modified: 03 May 2024;  Methods Protocol: v6 (2017)\n\n{text}\n"
    )
    return path


def by_sex():
    wide = TRUE.pivot(index=["year", "age"], columns="sex", values="rate").reset_index()
    return wide.rename(columns=str.capitalize).assign(Total=lambda x: (x.Male + x.Female) / 2)


def test_human_mortality_database_rates(tmp_path):
    life = bt.read_life_table(
        hmd(tmp_path / "Mx.txt", "Norway, Death rates (period 1x1), ", by_sex())
    )
    assert list(life.columns) == ["age", "year", "rate", "sex"]
    assert_true(life)


def test_gaps_and_extremes_at_the_oldest_ages(tmp_path):
    wide = by_sex()
    wide.loc[wide.Age == 106, "Male"], wide.loc[wide.Age == 107, "Male"] = 0.0, 6.0
    wide.loc[wide.Age > 107, "Male"] = np.nan
    wide.loc[wide.Year == 2001, ["Female", "Male"]] = np.nan
    life = bt.read_life_table(hmd(tmp_path / "Mx.txt", "Norway, Death rates (period 1x1)", wide))
    assert list(life.query("sex == 'Male' and year == 2005 and age > 105").rate) == [0, 6, 6, 6, 6]
    assert set(life.year) == {2000, 2005}
    assert [line["rows"] for line in life.attrs["report"][-2:]] == [222, 6]


def test_human_mortality_database_life_tables(tmp_path):
    parts = []
    for sex, own in TRUE.groupby("sex"):
        qx, lx = np.where(own.age < 110, 1 - np.exp(-own.rate), 1), 100_000 - own.age
        table = pd.DataFrame({"Year": own.year, "Age": own.age, "mx": own.rate, "qx": qx})
        table = table.assign(ax=0.5, lx=lx, dx=7, Lx=lx - 3, Tx=lx * 9, ex=31.25)
        title = f"Norway, Life tables (period 1x1), {sex}s"
        parts.append(bt.read_life_table(hmd(tmp_path / "lt.txt", title, table)))
    assert_true(pd.concat(parts))
    both = hmd(tmp_path / "lt.txt", "Norway, Life tables (period 1x1), Total", table)
    assert list(bt.read_life_table(both).columns) == ["age", "year", "rate"]
    with pytest.raises(bt.DataError, match="years of birth"):
        bt.read_life_table(hmd(tmp_path / "lt.txt", "Norway, Life tables (cohort 1x1)", table))


@pytest.mark.parametrize("values", [["rate"], ["prob"], ["prob", "rate"]])
@pytest.mark.parametrize("suffix", ["csv", "dta"])
def test_popmort(tmp_path, values, suffix):
    popmort = TRUE.assign(sex=CODE, _year=TRUE.year, _age=TRUE.age, prob=np.exp(-TRUE.rate))
    popmort = popmort[["sex", "_year", "_age", *values]].sample(frac=1, random_state=1)
    path = tmp_path / f"popmort.{suffix}"
    if suffix == "csv":
        popmort.to_csv(path, index=False)
    else:
        popmort.astype(dict.fromkeys(values, "float32")).to_stata(path, write_index=False)
    assert_true(bt.read_life_table(path), (2, 1), 1e-6)


def test_popepi_as_a_frame_that_is_left_unchanged():
    popmort = TRUE.assign(sex=CODE - 1).rename(columns={"age": "agegroup", "rate": "haz"})
    before = popmort.copy()
    life = bt.read_life_table(popmort)
    assert_true(life, (1, 0))
    pd.testing.assert_frame_equal(popmort, before)
    pd.testing.assert_frame_equal(bt.read_life_table(life), life)


def test_seer_expected_rates(tmp_path):
    race = "Race recode (White, Black, Other)"
    export = pd.DataFrame(
        {
            "Age": TRUE.age.map("{:02d} years".format).replace("110 years", "110+ years"),
            "Year": TRUE.year,
            "Sex": TRUE.sex,
            race: "White",
            "Expected rate": np.rint(1e6 * np.exp(-TRUE.rate)).astype(int),
        }
    )
    export.to_csv(tmp_path / "expected.txt", sep="\t", index=False)
    life = bt.read_life_table(tmp_path / "expected.txt")
    assert list(life.columns[3:]) == ["sex", race]
    assert_true(life, tolerance=2e-6)


def test_a_rate_table_from_r(tmp_path):
    daily = TRUE.assign(rate=TRUE.rate / 365.25)
    daily.rename(columns={"rate": "Freq"}).to_csv(tmp_path / "r.csv")
    assert_true(bt.read_life_table(tmp_path / "r.csv"))
    cuts = daily.assign(age=daily.age * 365.241, year=daily.year.astype(str) + "-01-01")
    assert_true(bt.read_life_table(cuts, per="day"))
    with pytest.warns(bt.DataWarning, match="taken as deaths per day"):
        assert_true(bt.read_life_table(daily))


def test_certain_death_closes_a_table_of_probabilities():
    qx = np.where(TRUE.age < 110, 1 - np.exp(-TRUE.rate), 1)
    life = bt.read_life_table(TRUE.drop(columns="rate").assign(qx=qx)).set_index("age").rate
    np.testing.assert_allclose(life[110], TRUE.rate[TRUE.age == 109])


@pytest.mark.parametrize("rate", [TRUE.rate * 1000, np.exp(-TRUE.rate), TRUE.rate / 1e5])
def test_rates_that_cannot_be_yearly(rate):
    with pytest.warns(bt.DataWarning, match="usual human death rates"):
        bt.read_life_table(TRUE.assign(rate=rate))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TRUE.drop(columns="year"), "column called 'year'"),
        (TRUE.drop(columns="rate"), "column called 'rate'"),
        (TRUE.drop(columns="sex"), "different rates for the same"),
        (TRUE.assign(rate=-TRUE.rate), "0 or more"),
        (TRUE.rename(columns={"rate": "prob"}), "between 0 and 1"),
        (TRUE.assign(age=TRUE.age + 0.5), "whole years"),
        (TRUE.assign(age="adult"), "must be a number"),
        (TRUE.assign(year=TRUE.year - 1950), "whole years from 1700"),
        (TRUE.assign(rate=TRUE.rate.mask(TRUE.age == 50)), "no rate for .*50"),
        (TRUE.assign(rate=np.nan), "Every rate"),
        (TRUE.assign(sex=TRUE.sex.mask(TRUE.age == 50)), "'sex' is missing"),
    ],
)
def test_refusals(table, message):
    with pytest.raises(bt.DataError, match=message):
        bt.read_life_table(table)
