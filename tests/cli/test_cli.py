"""The command line gives the library's numbers, and one message for bad input."""

import csv
import errno
import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayestts as bt
from bayestts.cli import main
from bayestts.cli.hints import hint_for
from bayestts.cli.options import parser

COLUMNS = "--u age --s years --event outcome --censored censored"
QUICK = "--width 5 2 --segments 3 3 --smoothing 1 1 --draws 50 --seed 1"
ROLES = {"u": "age", "s": "years", "event": "outcome", "censored": "censored"}


@pytest.fixture
def people(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Without the steep first half-year, which the coarse bins of these tests could not follow.
    frame = bt.datasets.mgus2().query("years > 0.5").reset_index(drop=True)
    frame["years"] -= 0.5
    frame.to_csv("people.csv", index=False)
    return frame


@pytest.fixture
def run(people, capsys):
    def run(line, *more, status=0):
        found = main([*line.split(), *more])
        printed = capsys.readouterr()
        assert found == status, printed.err
        return printed

    return run


def quick_fit(frame, covariates=None, **roles):
    data = bt.prepare(frame, **{**ROLES, "width": (5, 2), **roles})
    model = bt.HazardModel(data, segments=(3, 3), covariates=covariates)
    return model.fit(smoothing=(1, 1), draws=50, random_seed=1)


def assert_saved(expected):
    points = {"u": [60, 80], "s": [2, 4]}
    xr.testing.assert_allclose(bt.load("fit.nc").cif(**points), expected.cif(**points))


def test_demo(run):
    out = run("demo").out
    estimate = bt.load("output/fit.nc").cif(u=70, s=10).estimate.sel(cause="death").item()
    assert f"{estimate:.3f} (" in out
    assert "log10_rho_u" in out
    assert str(Path("output/cif.png")) in out
    assert Path("output/cif.png").read_bytes().startswith(b"\x89PNG")


def test_fit_prints_and_writes_the_librarys_numbers(run, people):
    where = "--at-u 60 80 --at-s 5 10 --out fit.nc --cif cif.csv --figures new/figures"
    out, err = run(f"fit people.csv {COLUMNS} {QUICK} {where}")
    fit = quick_fit(people)
    assert_saved(fit)
    expected = fit.cif(u=[60, 80], s=[5, 10]).to_dataframe().reset_index()
    table = pd.read_csv("cif.csv")
    pd.testing.assert_frame_equal(table, expected[table.columns], check_dtype=False)
    for row in expected.itertuples():
        assert f"{row.estimate:.3f} ({row.lower:.3f}, {row.upper:.3f})" in out
    assert "Rows dropped" not in out
    assert err == ""
    assert sorted(os.listdir("new/figures")) == ["cif.pdf", "cif.png", "hazard.pdf", "hazard.png"]


def test_nothing_is_written_unasked(run):
    assert "Cumulative incidence" in run(f"fit people.csv {COLUMNS} {QUICK}").out
    assert os.listdir() == ["people.csv"]


def test_the_spelling_of_headers_and_labels_does_not_matter(run, people):
    line = f"{COLUMNS} {QUICK} --covariates sex"
    people.rename(columns=lambda name: f" {name.upper()} ").to_csv("loud.csv", sep=";", decimal=",")
    loud = run(f"fit loud.csv {line.replace('d censored', 'd CENSORED')}").out
    assert loud == run(f"fit people.csv {line}").out


def test_how_the_file_was_read_is_noted_apart_from_the_results(run):
    Path("titled.csv").write_text("A title\n\n" + Path("people.csv").read_text())
    out, err = run(f"fit titled.csv {COLUMNS} {QUICK}")
    assert err == "bayestts: note: 1 dropped: lines above the column names\n"
    assert out == run(f"fit people.csv {COLUMNS} {QUICK}").out


def test_every_role_reaches_prepare(run, people):
    # Entries that do not depend on the exits. Those who left before theirs are never seen.
    # Few rows count twice, since made-up frequencies magnify chance departures from the fit.
    frame = people.assign(
        t=people["age"] + people["years"],
        start=people["id"] % 4 / 4,
        n=np.where(people["id"] % 20, 1, 2),
    )
    frame = frame.query("start + 0.01 < years").reset_index(drop=True)
    frame.loc[5, "years"] = np.nan
    frame.to_csv("all.csv", index=False)
    out = run(
        "fit all.csv --t t --s years --event outcome --censored censored --entry start --weights n "
        "--by sex --causes progression death --missing drop --u-range 40 100 --s-range 0 20 "
        f"--open-group 90 100 {QUICK} --out fit.nc"
    ).out
    roles = {"u": None, "t": "t", "entry": "start", "weights": "n", "by": "sex", "missing": "drop"}
    bins = {"u_range": (40, 100), "s_range": (0, 20), "open_group": (90, 100)}
    assert_saved(quick_fit(frame, causes=["progression", "death"], **roles, **bins))
    assert "1 dropped: missing value in 'years'" in out


def test_a_sample_design_reaches_prepare(run, people):
    frame = people.assign(w=1 + people["id"] % 2, town=people["id"] % 60, area=people["id"] % 3)
    frame.to_csv("survey.csv", index=False)
    line = f"fit survey.csv {COLUMNS} {QUICK}"
    run(f"{line} --sampling-weights w --cluster town --strata area --out fit.nc")
    assert_saved(quick_fit(frame, sampling_weights="w", cluster="town", strata="area"))
    columns = bt.load("fit.nc")._fitted.table.roles["columns"]
    assert [columns[role] for role in ("weights", "cluster", "strata")] == ["w", "town", "area"]

    err = run(f"{line} --weights w --sampling-weights w", status=2).err
    assert "sampling_weights= is --sampling-weights" in err
    assert "--sampling-weights" in run(f"{line} --sampling-weights absent", status=2).err


def test_one_time_scale(run):
    run(
        "fit people.csv --s years --event outcome --censored censored --censored progression "
        "--width 1 --segments 5 --smoothing bic --draws 0 --cif cif.csv --figures ."
    )
    table = pd.read_csv("cif.csv")
    assert "u" not in table
    assert set(table["cause"]) == {"death"}


def test_with_covariates_the_cif_is_for_a_typical_person(run, people):
    formula = "sex + np.log(id)"
    line = f"fit people.csv {COLUMNS} {QUICK} --at-u 70 --at-s 5 --cif cif.csv --covariates"
    middle = people["id"].quantile(0.5, interpolation="lower")
    assert f"for sex = M, id = {middle}" in run(line, formula).out
    expected = quick_fit(people, formula).cif(70, 5, covariates={"sex": "M", "id": middle})
    table = pd.read_csv("cif.csv")
    np.testing.assert_allclose(table["estimate"], expected.estimate.values.ravel())
    assert set(table["sex"]) == {"M"}


def test_dates(run, people):
    ill = pd.Timestamp("1990-01-01") + pd.to_timedelta(people["id"], "D")
    days = (people[["age", "years"]] * 365.25).round()
    dates = {
        "Birth Date": ill - pd.to_timedelta(days["age"], "D"),
        "ill": ill,
        "end": ill + pd.to_timedelta(days["years"], "D"),
    }
    people.assign(**dates).to_csv("dates.csv", index=False, date_format="%d/%m/%Y")
    run(
        "fit dates.csv --birth-date birth_date --origin-date ill --exit-date end --event outcome "
        f"--censored censored {QUICK} --out fit.nc"
    )
    assert_saved(quick_fit(people.assign(**days / 365.25)))


def test_a_seer_export_needs_no_column_names(run, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "models")
    from _simulated_seer import write_export

    path = write_export(".", scale=0.02)
    line = f"fit {path} --seer --end-year 2019 {QUICK}"
    assert "cut: censored at the end of 2019" in run(f"{line} --out fit.nc").out
    assert_saved(quick_fit(bt.read_seer(path, end_year=2019), censored="alive"))
    assert "open group" in repr(bt.load("fit.nc"))
    assert "is the input" in run(f"{line} --cif {path.with_suffix('.dic')}", status=2).err


def test_nuts_is_reached(run, monkeypatch):
    calls = []

    def sample(model, **options):
        calls.append(options)
        return model.fit(smoothing="reml", draws=10)

    monkeypatch.setattr(bt.HazardModel, "sample", sample)
    run(f"fit people.csv {COLUMNS} --width 5 2 --segments 3 3 --nuts --draws 20 --seed 4")
    assert calls == [{"draws": 20, "random_seed": 4, "progressbar": False}]


def test_labels_stay_text_in_spreadsheets_and_terminals(run, people):
    labels = {"death": "=1+1", "progression": "r\x1b[2Jé"}
    people.replace(labels).to_csv("labels.csv", index=False)
    out = run(f"fit labels.csv {COLUMNS} {QUICK} --at-u 70 --cif cif.csv").out
    assert "\x1b" not in out
    assert set(pd.read_csv("cif.csv")["cause"]) == {"'=1+1", "r\x1b[2Jé"}


def test_a_carriage_return_in_a_label_starts_no_row(run, people):
    people.replace({"death": "x\r=2+2"}).to_parquet("labels.parquet")
    run(f"fit labels.parquet {COLUMNS} {QUICK} --at-u 70 --at-s 5 --cif cif.csv")
    with open("cif.csv", newline="") as file:
        assert [row[0] for row in csv.reader(file)] == ["cause", "progression", "x\r=2+2"]


def test_a_code_names_the_censored_and_is_printed(run, people):
    codes = people["outcome"].map({"censored": 0, "death": 1, "progression": 2})
    labels = {"outcome": {0: "no event", 1: "death", 2: "progression"}}
    people.assign(outcome=codes).to_stata("a.dta", value_labels=labels)
    out = run(f"fit a.dta --u age --s years --event OUTCOME --censored 0 {QUICK} --out fit.nc").out
    assert re.search(r"censored +rows whose status is no event \(code 0\)", out)
    assert "no event (code 0)" in repr(bt.load("fit.nc").data)
    assert_saved(quick_fit(people))


def test_the_living_may_have_a_blank_cause(run, people):
    people.replace({"censored": ""}).to_csv("blank.csv", index=False)
    line = f"fit blank.csv --u age --s years --event outcome {QUICK} --out fit.nc"
    assert "--censored ''" in run(line, status=2).err
    assert re.search("censored +rows whose status is blank", run(line, "--censored", "").out)
    assert_saved(quick_fit(people))
    assert "keeps those rows" in run(line, "--censored", "", "--missing", "drop").err


def test_the_living_may_have_a_blank_date_of_death(run):
    Path("a.csv").write_text("dx,died\n" + "2000-01-01,2004-01-01\n2000-01-01,\n" * 20)
    line = "fit a.csv --origin-date dx --exit-date died --last-seen 2008-01-01 --out fit.nc"
    run(f"{line} --segments 2 --smoothing 1 --draws 20")
    data = bt.load("fit.nc").data
    assert (data.events.sum(), data.exposure.sum()) == (20, pytest.approx(20 * 4 + 20 * 8))


def test_any_edges_of_s(run):
    run(f"fit people.csv {COLUMNS} --s-edges 0 1 5 20 --segments 2 2 --smoothing 1 1 --out fit.nc")
    assert bt.load("fit.nc").data.events["s_end"].values.tolist() == [1, 5, 20]


@pytest.mark.parametrize("scale", ["linear", 0.5])
def test_the_scale_of_s(run, people, scale):
    flags = f"--width 5 2 --segments 3 3 --seed 1 --s-scale {scale}"
    run(f"fit people.csv {COLUMNS} {flags} --out fit.nc")
    model = bt.HazardModel(bt.prepare(people, **ROLES, width=(5, 2)), segments=3, s_scale=scale)
    assert_saved(model.fit(random_seed=1))


def test_warnings_are_single_lines(run, people):
    people.assign(outcome=["rare"] * 2 + [*people["outcome"][2:]]).to_csv("rare.csv", index=False)
    (line,) = run(f"fit rare.csv {COLUMNS} {QUICK}").err.splitlines()
    assert line.startswith("bayestts: warning: Cause 'rare'")


def test_rows_are_named_by_their_line_in_the_file(run):
    Path("gap.csv").write_text("Title\n\nage,years,outcome\n60,1,death\n\n70,,censored\n")
    assert "'years' is missing in row 6" in run(f"fit gap.csv {COLUMNS}", status=2).err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required"),
        (f"fit nothing.csv {COLUMNS}", "no file nothing.csv"),
        ("fit people.csv --u age", "--s and --event.*'years'"),
        ("fit people.csv --s yaers --event outcome", "Did you mean 'years'"),
        (
            "fit people.csv --s years --event outcome",
            "Name it with censored=.*\n.*censored= is --censored LABEL",
        ),
        ("fit people.csv --s years --event id", "identifier"),
        ("fit people.csv --event outcome --origin-date age", "--exit-date"),
        (
            "fit people.csv --event outcome --origin-date age --exit-date id",
            "date_format='excel'.*\n.*date_format= is --date-format",
        ),
        ("fit people.csv --seer", "Survival months"),
        *(
            (f"fit people.csv {COLUMNS} {flags}", message)
            for flags, message in [
                ("--sede 1", "unrecognized"),
                ("--seed one", "invalid int"),
                ("--seed -1", "seed"),
                ("--smoothing best", "smoothing"),
                ("--smoothing bic 2", "smoothing"),
                ("--s-scale log", "s.scale"),
                ("--width 1 2 3", "width"),
                ("--nuts --smoothing bic", "Leave out --smoothing"),
                ("--end-year 2019", "without --seer"),
                ("--covariates stage", "no column 'stage'"),
                ("--at-u 500", "--at-u 500 is outside"),
                ("--out people.csv", "is the input"),
                ("--cif ./people.csv", "is the input"),
                ("--out a --cif a", "Two results"),
                ("--out nowhere/fit.nc", "does not exist"),
                ("--out .", "is a folder"),
                ("--figures people.csv", "not a folder"),
            ]
        ),
    ],
)
def test_bad_input_prints_one_message(run, line, message):
    before = Path("people.csv").read_bytes()
    out, err = run(line, status=2)
    assert out == ""
    assert re.fullmatch(f"bayestts: error: .*{message}.*\n(bayestts: hint: .*\n)?", err)
    assert os.listdir() == ["people.csv"]
    assert Path("people.csv").read_bytes() == before


@pytest.mark.parametrize(
    ("message", "flags"),
    [
        ("u_range=(50, 95) ends inside open_group=(90, 100).", ["--u-range", "--open-group"]),
        ("Leave those rows out, or widen u_range.", ["--u-range"]),
        ("Give censored=[] or censored=[1, 2].", ["--censored", "--censored"]),
        ("Say completed_age=False.", ["--completed-age", "--no-completed-age"]),
        ("Use bt.from_dates, or divide.", ["--origin-date", "--exit-date"]),
        ("The intervals may be off. Use sample().", ["--nuts"]),
        ("Sorted by year, the event is missing. Widen --u-range.", []),
    ],
)
def test_a_hint_gives_the_flag_for_each_argument_that_a_message_names(message, flags):
    assert re.findall("--[a-z-]+", hint_for(message) or "") == flags


def test_every_flag_that_is_an_argument_has_its_hint():
    functions = bt.read_table, bt.read_seer, bt.from_dates, bt.prepare, bt.HazardModel
    arguments = {name for function in functions for name in inspect.signature(function).parameters}
    for name in arguments & vars(parser().parse_args(["fit", "x"])).keys():
        assert f"--{name.replace('_', '-')}" in hint_for(f"Give {name}=.")


def test_the_users_own_text_is_quoted_as_it_is(run):
    err = run("fit people.csv --s years --event", "dose by=[1, 2]", status=2).err
    assert "There is no column 'dose by=[1, 2]'" in err


def test_a_file_that_cannot_be_written_harms_no_other(run, monkeypatch):
    def fill_the_disk(fit, path):
        Path(path).write_text("half a fit")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(bt.HazardFit, "save", fill_the_disk)
    for name in "fit.nc", "cif.csv":
        Path(name).write_text("earlier")
    out, err = run(f"fit people.csv {COLUMNS} {QUICK} --out fit.nc --cif cif.csv", status=2)
    assert err == "bayestts: error: Could not save the fit to fit.nc: No space left on device.\n"
    assert "Cumulative incidence" in out
    assert Path("fit.nc").read_text() == "earlier"
    assert "estimate" in pd.read_csv("cif.csv")
    assert sorted(os.listdir()) == ["cif.csv", "fit.nc", "people.csv"]


def test_a_read_only_file_is_not_replaced(run):
    Path("cif.csv").write_text("earlier")
    Path("cif.csv").chmod(0o444)
    if os.access("cif.csv", os.W_OK):
        pytest.skip("This user may write any file.")
    err = run(f"fit people.csv {COLUMNS} {QUICK} --cif cif.csv", status=2).err
    assert "cif.csv: Permission denied" in err
    assert Path("cif.csv").read_text() == "earlier"


def test_the_manual_lists_every_flag(run):
    manual = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text(encoding="utf-8")
    flags = {f"--{name.replace('_', '-')}" for name in vars(parser().parse_args(["fit", "x"]))}
    assert flags - set(re.findall(r"--[a-z-]+", manual)) == {"--command", "--file"}
    assert "--open-group" in run("fit --help").out


@pytest.mark.script
def test_as_a_program_under_an_ascii_locale(people):
    people.replace({"death": "décès"}).to_csv("french.csv", index=False)
    command = [sys.executable, "-m", "bayestts", *f"fit french.csv {COLUMNS} {QUICK}".split()]
    done = subprocess.run(
        command, capture_output=True, env={**os.environ, "PYTHONIOENCODING": "ascii"}
    )
    assert (done.returncode, done.stderr) == (0, b"")
    assert rb"d\xe9c\xe8s" in done.stdout


def test_intervals_and_unknown_causes(people, run):
    years, died = people["years"], people["outcome"] != "censored"
    frame = people.assign(
        Left=(years // 2 * 2).where(died, years), Right=(years // 2 * 2 + 2).where(died)
    )
    frame.loc[died & (frame.index % 5 == 0), "outcome"] = "not known"
    frame.to_csv("visits.csv", index=False)
    flags = f"--u age --event outcome {QUICK} --out fit.nc --s left right visits.csv"
    assert "of unknown cause: " in run(f"fit {flags}", "--unknown", "not known").out
    expected = quick_fit(frame, s=("Left", "Right"), unknown="not known").summary()
    pd.testing.assert_frame_equal(bt.load("fit.nc").summary(), expected)
    assert "two ends" in run("fit visits.csv --s a b c", status=2).err


def test_the_file_may_follow_the_column_of_times(run):
    assert (
        "progression"
        in run(f"fit --u age --event outcome --censored censored {QUICK} --s years people.csv").out
    )
    assert "required: FILE" in run("fit --s years", status=2).err
