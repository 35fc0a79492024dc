"""Net survival from the command line is the library's."""

import datetime
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import bayestts as bt
from bayestts.cli import main

COHORT, LIFE = bt.datasets.mgus2_deaths(), bt.datasets.minnesota()
QUICK = "--event died --segments 4 8 --draws 50 --seed 1 --at-s 5 --at-u 70"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    LIFE.to_csv("life.csv", index=False)

    def run(line, frame=COHORT, status=0):
        frame.to_csv("people.csv", index=False)
        assert main(f"fit people.csv {QUICK} {line}".split()) == status
        return "".join(capsys.readouterr())

    return run


def test_the_averages_are_the_librarys(run):
    printed = run(
        "--u age --completed-age --s years --life-table life.csv --year year --standard icss1 "
        "--out fit.nc --figures figures --cif net.csv"
    )
    fit = bt.load("fit.nc")
    for quantity in ("survival", "crude_cif"):
        for value in fit.standardize(COHORT, quantity, s=5, standard="icss1").estimate.values.flat:
            assert f" {value:.3f} (" in printed
    assert "Net survival (95% interval), averaged over 1,384 people, weighted to icss1" in printed
    assert "Saved the net probability of death" in printed
    assert Path("figures/net_survival.png").exists()


def test_the_date_of_the_origin_is_the_year(run):
    start = pd.to_datetime(COHORT.year.astype(str) + "-07-02")
    end = start + pd.to_timedelta(COHORT.years * 365.25, unit="D")
    dated = COHORT.assign(start=start.dt.strftime("%d/%m/%Y"), end=end.dt.strftime("%d/%m/%Y"))
    line = "--u age --completed-age --origin-date start --exit-date end --date-format dmy"
    run(f"{line} --life-table life.csv --out fit.nc", dated.drop(columns=["year", "years"]))
    data = bt.prepare(
        COHORT, u="age", s="years", event="died", life_table=LIFE, year="year", completed_age=True
    )
    expected = [x._table.background.expected.sum() for x in (bt.load("fit.nc").data, data)]
    assert expected[0] == pytest.approx(expected[1], rel=1e-3)


def test_day_numbers_give_the_year_by_the_workbooks_own_epoch(run):
    book = openpyxl.Workbook()
    book.epoch = datetime.datetime(1904, 1, 1)
    start = (pd.to_datetime(COHORT.year.astype(str) + "-07-02") - book.epoch).dt.days
    end = start + (COHORT.years * 365.25).round()
    dated = COHORT[["age", "sex", "died"]].assign(start=start, end=end)
    for row in [dated.columns, *dated.itertuples(index=False)]:
        book.active.append(list(row))
    book.save("people.xlsx")
    line = "--u age --completed-age --origin-date start --exit-date end --life-table life.csv"
    assert main(f"fit people.xlsx {QUICK} {line} --date-format excel --out own.nc".split()) == 0
    run(f"{line} --date-format excel1904 --out named.nc", dated)
    own, named = (bt.load(x).data._table.background.expected.sum() for x in ("own.nc", "named.nc"))
    assert own == pytest.approx(named)


def test_the_year_of_the_origin_replaces_no_column_of_the_file(run):
    start = pd.to_datetime(COHORT.year.astype(str) + "-07-02")
    end = start + pd.to_timedelta(COHORT.years * 365.25, unit="D")
    era = COHORT.year.lt(1985).map({True: "early", False: "late"})
    dated = COHORT[["age", "sex", "died"]].assign(start=start, end=end, origin_year=era)
    line = "--u age --completed-age --origin-date start --exit-date end --life-table life.csv"
    assert "origin_year[T.late]" in run(f"{line} --covariates origin_year", dated)


def test_a_seer_export_needs_only_a_life_table(run, monkeypatch, capsys):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "models")
    from _simulated_seer import write_export

    path = write_export("seer", scale=0.02)
    LIFE.query("sex == 'F'").to_csv("life.csv", index=False)
    assert main(f"fit {path} --seer --life-table life.csv --draws 50 --out fit.nc".split()) == 0
    assert "open age group: the life table's mean" in capsys.readouterr().out
    assert bt.load("fit.nc").data.events.sum() == (bt.read_seer(path).outcome != "alive").sum()


def test_a_column_of_rates(run):
    printed = run(
        "--u age --completed-age --s years --background rate --by sex", COHORT.assign(rate=0.03)
    )
    assert "Net survival" in printed and "Crude" not in printed


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--life-table life.csv", "year= is --year"),
        ("--standard icss1", "Give --life-table"),
        ("--life-table life.csv --year year --out life.csv", "never overwritten"),
    ],
)
def test_refusals(run, flags, message):
    assert message in run(f"--u age --completed-age --s years {flags}", status=2)


def test_the_records_flags_are_not_offered_as_a_remedy_for_the_life_table(run):
    with pd.ExcelWriter("life.xlsx") as book:
        for sex, own in LIFE.query("year > 2010").groupby("sex"):
            own.to_excel(book, sheet_name=sex, index=False)
    printed = run("--u age --completed-age --s years --year year --life-table life.xlsx", status=2)
    assert "Several sheets hold a table: 'F', 'M'." in printed
    assert "Save the life table by itself" in printed
    assert "--sheet" not in printed
