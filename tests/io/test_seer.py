"""read_seer on simulated rows in the layout of SEER*Stat's case listings."""

import gzip
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayestts as bt

AGE = "Age recode with single ages and 90+"
RACE = "Race recode (W, B, AI, API)"
CANCER = "SEER cause-specific death classification"
OTHER = "SEER other cause of death classification"
VITAL = "Vital status recode (study cutoff used)"
STATES = {
    "alive": ("Alive or dead of other cause", "Alive or dead due to cancer", "Alive"),
    "cancer": ("Dead (attributable to this cancer dx)", "Alive or dead due to cancer", "Dead"),
    "other": (
        "Alive or dead of other cause",
        "Dead (attributable to causes other than this cancer dx)",
        "Dead",
    ),
    "unknown": ("Dead (missing/unknown COD)", "Dead (missing/unknown COD)", "Dead"),
    "second": ("N/A not first tumor", "N/A not seq 0-59", "Alive"),
}


def listing(*cases):
    names = ["Patient ID", AGE, "Year of diagnosis", "Survival months", RACE, CANCER, OTHER, VITAL]
    return pd.DataFrame([(*case[:-1], *STATES[case[-1]]) for case in cases], columns=names)


CASES = listing(
    (1, "67 years", 2012, "0012", "White", "cancer"),
    (2, "90+ years", 2010, "0000", "Blank(s)", "other"),
    (3, "55 years", 2015, "0066", "Asian or Pacific Islander", "alive"),
    (4, "70 years", 2011, "0030", "Black", "unknown"),
    (5, "71 years", 2011, "Unknown", "White", "cancer"),
    (6, "72 years", 2011, "9999", "White", "other"),
    (7, "73 years", 2013, "0080", "White", "second"),
)


def export(folder, cases=CASES, **options):
    path = folder / "export.txt"
    cases.to_csv(path, index=False, **{"sep": "\t", "quoting": 2, **options})
    return path


def dictionary(folder, names, formats="", **options):
    lines = ["[System]", "Database name=Simulated, 100%", "", "[Export Options]"]
    lines += [r"Data file name=C:\Users\Public\export.txt"]
    lines += [f"{key.replace('_', ' ')}={value}" for key, value in options.items()]
    lines += ["[Variables]", *(f"Var{i}Name={name}" for i, name in enumerate(names, 1))]
    (folder / "export.dic").write_bytes("\r\n".join([*lines, formats]).encode())
    return folder / "export.dic"


def report(frame):
    return {note["reason"]: (note["action"], note["rows"]) for note in frame.attrs["report"]}


def assert_read(frame):
    assert frame["age"].tolist() == [67, 90, 55]
    np.testing.assert_allclose(frame["years"], np.array([12.5, 0.5, 66.5]) / 12)
    assert frame["outcome"].tolist() == ["cancer", "other", "alive"]
    assert frame[RACE].isna().tolist() == [False, True, False]
    assert frame.attrs["open_group"] == {"column": "age", "range": [90, 100]}
    assert report(frame)["death of unknown cause"] == ("dropped", 1)
    assert report(frame)["unknown survival time"] == ("dropped", 2)
    assert sum(rows for action, rows in report(frame).values() if action == "dropped") == 4
    json.dumps(frame.attrs)


@pytest.mark.parametrize("separator", ["\t", ",", ";", " "])
def test_the_text_file_alone(tmp_path, separator):
    assert_read(bt.read_seer(export(tmp_path, sep=separator)))


def test_bare_commas_in_the_header(tmp_path):
    path = export(tmp_path, sep=",", quoting=0, header=False)
    path.write_text(",".join(CASES) + "\n" + path.read_text())
    assert_read(bt.read_seer(path))
    dictionary(tmp_path, CASES, Field_delimiter="comma", Variable_names_included="true")
    assert_read(bt.read_seer(path))


@pytest.mark.parametrize("given", ["export.dic", "export.txt.gz"])
def test_names_from_the_dictionary_of_a_gzipped_export(tmp_path, given):
    path = export(tmp_path, sep=";", header=False)
    (tmp_path / "export.txt.gz").write_bytes(gzip.compress(path.read_bytes()))
    with pytest.raises(bt.DataError, match=r"\.dic"):
        bt.read_seer(path)
    path.unlink()
    dictionary(tmp_path, CASES, Field_delimiter="semi-colon", Variable_names_included="false")
    assert_read(bt.read_seer(tmp_path / given))


def test_a_space_as_both_delimiter_and_missing_value(tmp_path):
    path = export(tmp_path, sep=" ")
    path.write_text(path.read_text().replace('"Blank(s)"', " "))
    assert_read(
        bt.read_seer(dictionary(tmp_path, CASES, Field_delimiter="space", Missing_character=" "))
    )


def test_numeric_codes_take_their_labels_from_the_dictionary(tmp_path):
    coded, formats = CASES.copy(), ""
    for name in (AGE, RACE, CANCER, OTHER, VITAL, "Year of diagnosis"):
        coded[name], labels = pd.factorize(CASES[name])
        formats += f"[Format={name}]\n"
        formats += "".join(f'{code:02}="{label}"\n' for code, label in enumerate(labels))
    export(tmp_path, coded)
    frame = bt.read_seer(dictionary(tmp_path, CASES, formats, Variable_format="numeric"))
    assert_read(frame)
    assert frame["Year of diagnosis"].tolist() == [2012, 2010, 2015]


def test_numeric_codes_without_a_dictionary(tmp_path):
    codes = {AGE: [67, 90, 55, 70], "Survival months": [12, 0, 66, 30]}
    codes |= {CANCER: [1, 0, 0, 8], VITAL: [0, 0, 1, 0]}
    frame = bt.read_seer(export(tmp_path, pd.DataFrame(codes)))
    assert frame["outcome"].tolist() == ["cancer", "other", "alive"]
    assert frame.attrs["open_group"]["range"] == [90, 100]


@pytest.mark.parametrize("absent", [CANCER, OTHER, VITAL])
def test_any_two_status_columns_suffice(tmp_path, absent):
    assert_read(bt.read_seer(export(tmp_path, CASES.drop(columns=absent))))


def test_an_export_that_went_through_a_spreadsheet(tmp_path):
    CASES.to_excel(tmp_path / "export.xlsx", index=False)
    assert_read(bt.read_seer(tmp_path / "export.xlsx"))


def test_the_open_group_can_start_at_85(tmp_path):
    cases = CASES.replace("90+ years", "85+ years").rename(columns={AGE: AGE.replace("90", "85")})
    frame = bt.read_seer(export(tmp_path, cases))
    assert frame["age"].tolist() == [67, 85, 55]
    assert frame.attrs["open_group"]["range"] == [85, 100]


def test_single_ages_are_preferred_to_groups(tmp_path):
    cases = CASES.copy()
    cases.insert(0, "Age recode with <1 year olds and 90+", "65-69 years")
    assert_read(bt.read_seer(export(tmp_path, cases)))


@pytest.mark.parametrize(
    ("cases", "message"),
    [
        (CASES.rename(columns={AGE: "Age recode with <1 year olds"}), "five-year"),
        (CASES.replace("67 years", "65-69 years"), "'65-69 years' in row 2"),
        (CASES.replace("0012", "a year"), "'a year'"),
        (CASES.replace("Alive", "Emigrated"), "'Emigrated'"),
        (CASES.assign(**{VITAL: "Alive"}), "disagree"),
        (CASES.drop(columns=[OTHER, VITAL]), "two of the columns"),
        (CASES.drop(columns="Survival months"), "Survival months"),
        (CASES.assign(age=1), "'age' already"),
        (CASES.iloc[3:], "No case is left"),
    ],
)
def test_what_is_not_understood_is_named(tmp_path, cases, message):
    with pytest.raises(bt.DataError, match=message):
        bt.read_seer(export(tmp_path, cases))


def test_a_dictionary_without_its_data(tmp_path):
    with pytest.raises(bt.DataError, match=r"only the dictionary.*export\.txt"):
        bt.read_seer(dictionary(tmp_path, CASES))


@pytest.mark.parametrize("choice", ["cancer", "other", "unknown", "alive"])
def test_deaths_of_unknown_cause_can_be_kept(tmp_path, choice):
    frame = bt.read_seer(export(tmp_path), unknown_cause=choice)
    assert frame["outcome"].tolist() == ["cancer", "other", "alive", choice]
    assert ("adjusted", 1) in report(frame).values()


def test_deaths_of_unknown_cause_can_be_declared_to_prepare(tmp_path):
    frame = bt.read_seer(export(tmp_path), unknown_cause="estimate")
    roles = {"s": "years", "event": "outcome", "censored": "alive"}
    assert "cancer: 1, other: 1, of unknown cause: 1" in str(bt.prepare(frame, **roles))
    assert "unknown cause" not in str(bt.prepare(frame[:3], **roles))


def test_a_death_with_blank_causes_is_not_alive(tmp_path):
    cases = CASES.iloc[:3].copy()
    cases.loc[0, [CANCER, OTHER]] = "Blank(s)"
    frame = bt.read_seer(export(tmp_path, cases))
    assert frame["outcome"].tolist() == ["other", "alive"]
    assert report(frame)["death of unknown cause"] == ("dropped", 1)


def test_a_patient_counts_once(tmp_path):
    cases = listing(
        (1, "64 years", 2014, "0010", "White", "cancer"),
        (2, "70 years", 2012, "0020", "White", "other"),
        (1, "60 years", 2010, "0058", "White", "cancer"),
    )
    frame = bt.read_seer(export(tmp_path, cases))
    assert frame["age"].tolist() == [70, 60]
    assert list(report(frame).values()) == [("dropped", 1)]
    frame = bt.read_seer(export(tmp_path, cases), tumours="all")
    assert len(frame) == 3
    assert list(report(frame).values()) == [("adjusted", 1)]


FOLLOWED = listing(
    (1, "60 years", 2015, "0040", "White", "cancer"),
    (2, "60 years", 2015, "0068", "White", "alive"),
    (3, "60 years", 2015, "0063", "White", "other"),
    (4, "60 years", 2015, "0061", "White", "unknown"),
    (5, "60 years", 2020, "0003", "White", "cancer"),
)


def test_the_cut_follows_the_paper_given_the_year_of_last_contact(tmp_path):
    cases = FOLLOWED.assign(**{"Year of follow-up recode": [2018, 2020, 2020, 2020, 2020]})
    frame = bt.read_seer(export(tmp_path, cases), end_year=2019)
    np.testing.assert_allclose(frame["years"] * 12 - 0.5, [40, 68 - 12, 63 - 6, 61 - 6])
    assert frame["outcome"].tolist() == ["cancer", "alive", "alive", "alive"]
    assert list(report(frame).values()) == [("dropped", 1), ("cut", 3)]


def test_without_it_the_cut_takes_diagnoses_at_mid_year(tmp_path):
    frame = bt.read_seer(export(tmp_path, FOLLOWED), end_year=2019)
    np.testing.assert_allclose(frame["years"], [40.5 / 12, 4.5, 4.5, 4.5])
    assert frame["outcome"].tolist() == ["cancer", "alive", "alive", "alive"]


def test_a_cut_at_the_end_of_the_export_changes_nothing(tmp_path):
    path = export(tmp_path, FOLLOWED)
    pd.testing.assert_frame_equal(bt.read_seer(path, end_year=2020), bt.read_seer(path))


def test_the_simulated_export_has_the_papers_subgroups(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "models")
    import breast_cancer

    women = breast_cancer.read_women(breast_cancer.write_export(tmp_path, scale=0.05))
    sizes = women.groupby(["race", "subtype", "therapy"]).size()
    assert len(sizes) == 12
    # Table 1 of the paper; a few simulated women have unknown values.
    assert sizes["White", "Other subtype", "Chemotherapy"] == pytest.approx(25_878 * 0.05, rel=0.04)
    assert sizes["White", "Luminal A", "No chemotherapy"] == pytest.approx(95_424 * 0.05, rel=0.04)
    assert women["years"].max() < 10
    assert women.attrs["open_group"]["range"] == [90, 100]


def test_no_open_group_without_anyone_in_it(tmp_path):
    assert "open_group" not in bt.read_seer(export(tmp_path, CASES.drop(1))).attrs
    younger = bt.read_seer(export(tmp_path)).query("age < 80")
    data = bt.prepare(younger, u="age", s="years", event="outcome", censored="alive")
    assert data.events["u"].max() < 70


@pytest.mark.parametrize("position", [0, 8])
def test_the_finest_age_is_used(tmp_path, position):
    cases = CASES.copy()
    cases.insert(position, AGE.replace("90", "85"), cases[AGE].replace("90+ years", "85+ years"))
    cases.insert(0, "Age at diagnosis", "65-69 years")
    assert_read(bt.read_seer(export(tmp_path, cases)))


@pytest.mark.parametrize("given", ["session.dic", "export.txt"])
def test_the_dictionary_names_its_data_file(tmp_path, given):
    export(tmp_path, header=False)
    path = dictionary(tmp_path, CASES, Field_delimiter="tab", Variable_names_included="false")
    text = path.read_text().replace("Data file name", "Other")
    path.unlink()
    (tmp_path / "words.dic").write_text("aardvark\n")
    system = "[System]\nOutput filename=C:\\My data\\EXPORT.TXT"
    (tmp_path / "session.dic").write_text(text.replace("[System]", system))
    assert_read(bt.read_seer(tmp_path / given))
