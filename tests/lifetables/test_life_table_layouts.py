"""Layouts that invite a misreading give the rates that were written into them, or say why not."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayestts as bt

LIFE = pd.MultiIndex.from_product(
    [["Female", "Male"], range(2000, 2004), range(100)], names=["sex", "year", "age"]
).to_frame(index=False)
LIFE["rate"] = (4e-4 + 1.5e-5 * np.exp(0.1 * LIFE.age)) * (1 + 0.5 * (LIFE.sex == "Male"))
LIFE["rate"] *= 0.97 ** (LIFE.year - 2000)
BARE, DYING = LIFE.drop(columns="rate"), -np.expm1(-LIFE.rate)


def reasons(table):
    return " | ".join(note["reason"] for note in table.attrs["report"])


def assert_same(table, expected=LIFE):
    assert list(table.columns) == ["age", "year", "rate", "sex"]
    assert_allclose(table[["age", "year", "rate"]], expected[["age", "year", "rate"]], rtol=1e-9)


@pytest.mark.parametrize("starts", [range(0, 90, 5), [0, 1, *range(5, 90, 5)], range(0, 90, 10)])
@pytest.mark.parametrize("name", ["qx", "nqx", "5qx", "q(x)", "nq_x", "px", "npx", "lx"])
@pytest.mark.parametrize("last", [1.0, 0.6])
def test_a_probability_is_spread_over_its_group_of_ages(starts, name, last):
    short = LIFE[LIFE.age.isin(starts)].reset_index(drop=True)
    widths = np.tile(np.diff(starts, append=0), 8)
    dying = np.where(widths > 0, -np.expm1(-widths * short.rate), last)
    alive = 1e5 * np.cumprod(np.c_[np.ones(8), 1 - dying.reshape(8, -1)[:, :-1]], axis=1).ravel()
    values = alive if name == "lx" else dying if "q" in name else 1 - dying
    given = short.drop(columns="rate").assign(n=np.maximum(widths, 0), **{name: values})
    table = bt.read_life_table(given.sample(frac=1, random_state=1))
    assert_same(table, short.assign(rate=short.rate.where(widths > 0).ffill()))
    assert "divided by that width" in reasons(table) and "age before" in reasons(table)
    assert_same(bt.read_life_table(table), table)


def test_statas_prob_is_over_one_year_whatever_the_groups():
    short = LIFE[LIFE.age % 5 == 0]
    assert_same(bt.read_life_table(BARE.assign(prob=1 - DYING).loc[short.index]), short)
    with pytest.warns(bt.DataWarning, match="taken as probabilities over one year"):
        assert_same(bt.read_life_table(BARE.assign(qx=DYING).loc[short.index]), short)


@pytest.mark.parametrize(
    ("age", "name"),
    [
        ("x", "q(x)"),
        ("Age (x)", "Q_x"),
        ("Age (years)", "Probability of dying between ages x and x + 1 (qx)"),
    ],
)
def test_names_with_brackets(age, name):
    others = {"l(x)": 100_000 - 7 * LIFE.age, "e(x)": 80.5 - LIFE.age / 2, "L(x)": 99_000}
    assert_same(
        bt.read_life_table(BARE.rename(columns={"age": age}).assign(**{name: DYING}, **others))
    )


def test_a_refusal_does_not_advise_calling_a_probability_a_rate():
    with pytest.raises(bt.DataError, match="'qx' .the probability of dying"):
        bt.read_life_table(BARE.assign(risk=DYING))
    with pytest.raises(bt.DataError, match="could be in 'qx urban', 'qx rural'"):
        bt.read_life_table(BARE.assign(**{"qx urban": DYING, "qx rural": DYING / 2}))


def wide(values):
    return (
        BARE.assign(x=values).pivot(index=["year", "age"], columns="sex", values="x").reset_index()
    )


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize(
    ("title", "values"),
    [
        ("Mortality rates (qx)", DYING),
        ("Table 3\nProbability of dying within a year", DYING),
        ("Survival probabilities", 1 - DYING),
        ("Life tables for males and females: m(x)", LIFE.rate),
    ],
)
def test_a_title_says_what_the_sexes_columns_hold(title, values, suffix, tmp_path):
    frame, path = wide(values).assign(Total=0.5), tmp_path / f"table.{suffix}"
    rows = pd.DataFrame(
        [*([x, *[None] * 4] for x in title.splitlines()), list(frame), *frame.values.tolist()]
    )
    (rows.to_csv if suffix == "csv" else rows.to_excel)(path, index=False, header=False)
    assert_same(bt.read_life_table(path))
    assert_same(bt.read_life_table(bt.read_table(path)))


def test_so_do_their_names_and_a_column_that_names_the_measure():
    named = wide(DYING).rename(columns={"Female": "qx_female", "Male": "Male q(x)"})
    assert_same(bt.read_life_table(named.assign(lx_male=7, qx_total=0.5)))
    assert_same(bt.read_life_table(BARE.assign(freq="A", indic_de="PROBDEATH", OBS_VALUE=DYING)))
    assert_same(bt.read_life_table(BARE.assign(freq="A", value=LIFE.rate)))
    twofold = wide(LIFE.rate)
    twofold.attrs["title"] = "mx and qx"
    with pytest.warns(bt.DataWarning, match="title names 'mx', 'qx'"):
        assert_same(bt.read_life_table(twofold))


@pytest.mark.parametrize(
    ("title", "sex"),
    [
        ("Life table, males and females combined", None),
        ("Life table for women and men", None),
        ("Life table, both sexes", None),
        ("Male life table", "Male"),
        ("Life tables (period 1x1), Females", "Female"),
    ],
)
def test_the_sex_in_a_title(title, sex, tmp_path):
    men = LIFE[LIFE.sex == "Male"].drop(columns="sex")
    (path := tmp_path / "table.csv").write_text(f"{title}\n\n{men.to_csv(index=False)}")
    assert set(bt.read_life_table(path).get("sex", [None])) == {sex}


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("groups", [range(0, 90, 5), range(0, 90, 10)])
def test_numbered_age_groups_are_refused_but_a_table_of_children_is_not(first, groups):
    short = LIFE[LIFE.age.isin(groups)]
    with pytest.raises(bt.DataError, match="number the age groups"):
        bt.read_life_table(short.assign(age=short.age // groups.step + first))
    assert_same(bt.read_life_table(LIFE[LIFE.age < 19]), LIFE[LIFE.age < 19])


@pytest.mark.parametrize("form", ["{}-{}", "{} to {}", "{}/{}", "{}\N{EN DASH}{}"])
@pytest.mark.parametrize("digits", [2, 4])
def test_overlapping_periods_stand_for_their_middle(form, digits):
    labels = [form.format(y - 1, str(y + 1)[-digits:]) for y in LIFE.year]
    table = bt.read_life_table(LIFE.assign(year=labels))
    assert_same(table)
    assert "middle year" in reasons(table)


@pytest.mark.parametrize("length", [4, 5])
def test_periods_in_a_row_stand_for_their_start(length):
    spaced = LIFE.assign(year=1950 + 5 * (LIFE.year - 2000))
    table = bt.read_life_table(spaced.assign(year=[f"{y}-{y + length}" for y in spaced.year]))
    assert_same(table, spaced)
    assert not reasons(table)


@pytest.mark.parametrize(
    "extra",
    [
        {"origin": np.where(LIFE.year < 2002, "archive", "register")},
        {"Source": "HMD"},
        {"remarks": np.where(LIFE.age > 94, "smoothed", None)},
        {"label": LIFE.sex.str[0]},
        {"key": "row " + LIFE.index.astype(str)},
    ],
)
def test_a_column_that_separates_no_rows_is_no_stratum(extra):
    table = bt.read_life_table(pd.concat([pd.DataFrame(extra, LIFE.index), LIFE], axis=1))
    assert_same(table)
    assert f"separates no two rows: {next(iter(extra))!r}" in reasons(table)


def test_a_stratum_stays_beside_such_columns():
    areas = LIFE.rename(columns={"sex": "area"})
    extra = pd.DataFrame({"source": areas.area + "'s office", "key": "r" + LIFE.index.astype(str)})
    table = bt.read_life_table(pd.concat([extra, areas.assign(country="NO")], axis=1))
    assert list(table.columns[3:]) == ["area", "country"]


def test_it_takes_the_options_of_read_table(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "table.xlsx") as book:
        LIFE.assign(rate=0.5).to_excel(book, sheet_name="other", index=False)
        LIFE.to_excel(book, sheet_name="rates", index=False)
    with pytest.raises(bt.DataError, match="sheet="):
        bt.read_life_table(path)
    assert_same(bt.read_life_table(path, sheet="rates"))
    LIFE.to_csv(
        path := tmp_path / "table.csv", sep="!", decimal=",", encoding="utf-16", index=False
    )
    options = {
        "separator": "!",
        "decimal": ",",
        "encoding": "utf-16",
        "header": 1,
        "na_values": "-",
    }
    assert_same(bt.read_life_table(path, **options))
    with pytest.raises(bt.DataError, match="sheet= is for reading a file"):
        bt.read_life_table(LIFE, sheet="rates")


def test_the_manuals_recipe_for_a_year_on_each_sheet(tmp_path, monkeypatch):
    manual = (Path(__file__).parents[2] / "docs" / "net-survival.md").read_text()
    life = BARE.assign(qx=DYING, year=LIFE.year + 19).query("year <= 2020")
    with pd.ExcelWriter(tmp_path / "tables.xlsx") as book:
        for (sex, year), own in life.groupby(["sex", "year"]):
            place = {"startrow": 5, "startcol": 3 * (sex == "Female")}
            own[["age", "qx"]].to_excel(book, sheet_name=str(year), index=False, **place)
    monkeypatch.chdir(tmp_path)
    recipe = re.search(r"```python\n(sheets = .*?)```", manual, re.DOTALL)[1]
    exec(recipe, found := {"pd": pd, "bt": bt})
    stacked = bt.read_life_table(pd.concat(found["parts"]))
    assert_same(stacked, LIFE.loc[life.index].assign(year=life.year))
