"""read_table gives the clean table for every way of saving it, or says why it cannot."""

import bz2
import datetime
import gzip
import json
import lzma
import unicodedata
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import bayestts as bt

CLEAN = pd.DataFrame(
    {
        "id": [1, 2, 3, 4, 5],
        "age": [68, 73, 89, 74, 80],
        "years": [7.667, 0.0, 13.25, 5.5, 0.167],
        "outcome": ["death", "censored", "rückfall", "death", "censored"],
    }
)
CSV = CLEAN.to_csv(index=False, lineterminator="\n")
HEADER, BODY = CSV.split("\n", 1)


@pytest.fixture
def read(tmp_path):
    def read(content, name="table.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return bt.read_table(path, **options)

    return read


def assert_clean(frame):
    pd.testing.assert_frame_equal(frame, CLEAN, check_dtype=False, check_exact=True)
    assert frame["years"].dtype == float


def dropped(frame):
    return sum(note["rows"] for note in frame.attrs["report"] if note["action"] == "dropped")


def test_a_plain_file_is_read_as_pandas_reads_it(tmp_path):
    table = bt.datasets.flchain().assign(old=lambda frame: frame["age"] > 80)
    table.to_csv(tmp_path / "plain.csv", index=False)
    frame = bt.read_table(str(tmp_path / "plain.csv"))
    pd.testing.assert_frame_equal(frame, table, check_exact=True)
    assert frame.attrs == {"report": []}


SAME_TABLE = {
    "mark": CSV.encode("utf-8-sig"),
    "tabs": CSV.replace(",", "\t"),
    "decomposed": unicodedata.normalize("NFD", CSV),
    "windows line ends": CSV.replace("\n", "\r\n") + "\x1a",
    "mac line ends": CSV.replace("\n", "\r"),
    "no last line end": CSV.rstrip(),
    "semicolons": CSV.replace(",", ";"),
    "decimal commas": CSV.replace(",", ";").replace(".", ","),
    "quoted decimal commas": CLEAN.to_csv(index=False, decimal=","),
    "bars": CSV.replace(",", "|"),
    "aligned": CLEAN.to_string(index=False),
    "quoted": CLEAN.to_csv(index=False, quoting=1),
    "spaces before quotes": CLEAN.to_csv(index=False, quoting=1).replace(",", ", "),
    "padded": CSV.replace(",", " ,\xa0"),
    "nul padding": CSV.replace("death", "death\0\0"),
    "full width": CSV.replace("68", "６８").replace("death", "ｄｅａｔｈ", 1),
    "exponents": CSV.replace("13.25", "1.325E+01"),
    "blank rows": CSV.replace("\n3", "\n\n  \n,,,\n3") + "\n,,,\n",
    "empty last column": CSV.replace("\n", ",\n"),
    "separator after records only": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "gzip": gzip.compress(CSV.encode()),
    "bzip2": bz2.compress(CSV.encode()),
    "xz": lzma.compress(CSV.encode()),
}


@pytest.mark.parametrize("kind", SAME_TABLE)
def test_text_as_programs_save_it(read, kind):
    frame = read(SAME_TABLE[kind])
    assert_clean(frame)
    assert frame.attrs["report"] == []


@pytest.mark.parametrize(
    ("text", "lines"),
    [
        ("sep=;\n" + CSV.replace(",", ";"), 0),
        ("Cohort 2020,,,\n,,,\n" + CSV, 1),
        ("All patients, by age, sex, and centre\n\n" + CSV, 1),
        ("# Exported: 2020-01-31\nRows,5\n" + CSV, 2),
        ("Exported,2020-01-31,by the,registry\n\n" + CSV, 1),
        ("Person,,Follow-up,\n" + CSV, 1),
        (f"{HEADER}\n,years,years,\n{BODY}", 1),
        (f"{HEADER}\nNumber,Age at entry,Follow-up,Status\n{BODY}", 1),
        (CSV + "Total,384,26.584,\n", 1),
        (CSV + "\nSource: the registry, in 2020, all sites, both sexes, all ages\n", 1),
        (f"```csv\n{CSV}```\n", 2),
        (CSV.replace("\n3", f"\n{HEADER}\n3"), 1),
    ],
)
def test_what_surrounds_the_table_is_skipped_and_reported(read, text, lines):
    frame = read(text)
    assert_clean(frame)
    assert dropped(frame) == lines
    json.dumps(frame.attrs)


@pytest.mark.parametrize("odd", ["NA,unknown,NA,death", "P6,,,", "no id,70,1.5,a", ",,,not seen"])
@pytest.mark.parametrize("place", ["first", "last"])
def test_an_odd_record_is_not_taken_for_units_or_a_footnote(read, odd, place):
    frame = read(f"{HEADER}\n{odd}\n{BODY}" if place == "first" else f"{CSV}{odd}\n")
    assert list(frame) == list(CLEAN)
    assert len(frame) == 6


def test_total_can_be_a_label(read):
    frame = read("surgery,years,outcome\npartial,1.5,death\nnone,2,death\ntotal,3,censored\n")
    assert frame["surgery"].tolist() == ["partial", "none", "total"]


def test_row_names_from_r_do_not_shift_the_columns(read):
    frame = read('"age" "outcome"\n"1" 68 "other death"\n"2" 73 NA\n')
    assert frame["age"].tolist() == [68, 73]
    assert frame["outcome"].iloc[0] == "other death"


def test_quoted_text_may_hold_separators_and_line_breaks(read):
    frame = read('age,note\n68,"one, two\nthree"\n73,"5"" tall"\n')
    assert frame["note"].tolist() == ["one, two\nthree", '5" tall']


def test_rows_may_leave_out_an_empty_last_field(read):
    frame = read("age,years,note\n68,1.5\n73,2.5,moved\n80,3.5\n")
    assert frame["years"].tolist() == [1.5, 2.5, 3.5]
    assert frame["note"].isna().tolist() == [True, False, True]


def test_one_column_of_words_is_not_split(read):
    assert read("cause\nbreast cancer\nother cause\n").shape == (2, 1)


def test_names_may_be_numbers(read):
    assert list(read("age,2010,2011\n50,3,4\n55,5,6\n")) == ["age", "2010", "2011"]
    assert list(read("2010,2011\n3,4\n5,6\n", header=1)) == ["2010", "2011"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (HEADER, "no rows"),
        (BODY, "No line names the columns.*header=1"),
        (CSV.replace("13.25", "13,25"), "Line 4 has 5 fields.*quotation marks"),
        (CSV.replace(".", ","), "Line 2 has 5 fields"),
        (CSV.replace("89,", ""), "Line 4 has 3 fields"),
        (CSV.replace("rück", '"rück'), "line 4 is not closed"),
        (CSV.replace("death", '"death'), "line 2 is not closed"),
        (CSV.replace("death", '"'), "line 2 is not closed"),
        (CSV + '6,70,1.5,"death\n', "line 7 is not closed"),
        (
            CSV.replace("rückfall", "рецидив").encode("cp1251"),
            "not UTF-8.*encoding=",
        ),
        (gzip.compress(CSV.encode())[:-20], "cut short"),
        (b"PAR1\x15\x04 and no more", "Parquet file cannot be read"),
        (b"<stata_dta><header>", "Stata file cannot be read"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "workbook cannot be read"),
        (CLEAN.to_json(orient="records"), "JSON"),
        (bytes(range(128)), "not a table"),
        (bytes(range(256)), "not UTF-8 text"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_a_broken_file_is_refused_by_name_and_cause(read, content, message):
    with pytest.raises(bt.DataError, match=f"table.csv.*{message}"):
        read(content)


def test_paths_and_options_are_checked(read, tmp_path):
    for path, message in [(tmp_path, "folder"), (tmp_path / "no.csv", "no file"), (3, "int")]:
        with pytest.raises(bt.DataError, match=message):
            bt.read_table(path)
    bad = {"header": 0, "decimal": ";", "separator": "ab", "encoding": "klingon", "sheet": "a"}
    for name, value in bad.items():
        with pytest.raises(bt.DataError, match=name):
            read(CSV, **{name: value})


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_any_encoding_but_utf8_is_reported(read, encoding):
    frame = read(CSV.replace(",", "\t").encode(encoding))
    assert_clean(frame)
    (note,) = frame.attrs["report"]
    assert f"read as {encoding}; set encoding=" in note["reason"]


@pytest.mark.parametrize(
    ("content", "encoding", "labels"),
    [
        ("age,sex\n68,男\n73,女\n", "gbk", ["男", "女"]),
        ("age,status\n68,смерть\n73,жив\n", "cp1251", ["смерть", "жив"]),
        ("age,status\n68,décédé\n73,guéri\n", "cp1252", ["décédé", "guéri"]),
    ],
)
def test_a_code_page_that_cannot_be_told_is_never_guessed_in_silence(
    read, content, encoding, labels
):
    # Whether so little text is refused or taken for cp1252 is up to charset_normalizer.
    try:
        message = read(content.encode(encoding)).attrs["report"][0]["reason"]
    except bt.DataError as error:
        message = str(error)
    assert "encoding=" in message
    frame = read(content.encode(encoding), encoding=encoding)
    assert frame.iloc[:, 1].tolist() == labels
    assert frame.attrs["report"] == []


@pytest.mark.parametrize("rows", [1, 2, 20, 2000])
@pytest.mark.parametrize(
    ("labels", "encoding"),
    [
        (["décédé", "vivant"], "cp1252"),
        (["décédé", "guéri"], "cp1252"),
        (["óbito", "recaída"], "cp1252"),
        (["✓", "€"], "utf-8"),
        (["död", "återfall"], "cp1252"),
        (["décédé", "décédée"], "utf-8"),
        (["≥90", "≤89"], "utf-8"),
        (["死亡", "生存"], "utf-8"),
    ],
)
def test_labels_full_of_accents_and_signs_are_read_as_written(read, labels, encoding, rows):
    content = "age,years,status\n" + f"68,1.25,{labels[0]}\n73,4.75,{labels[1]}\n" * rows
    assert read(content.encode(encoding))["status"].tolist() == labels * rows


def test_a_file_of_mixed_encodings_is_reported_and_utf8_finds_the_line(read):
    mixed = (CSV * 9).encode() + "6,1,1,é\n".encode("cp1252")
    assert "read as cp1252" in read(mixed).attrs["report"][-1]["reason"]
    with pytest.raises(bt.DataError, match="Line 55 is not utf-8"):
        read(mixed, encoding="utf-8")


@pytest.mark.parametrize("marked", ["utf-8-sig", "utf-16"])
def test_a_byte_order_mark_overrides_the_encoding_given(read, marked):
    assert_clean(read(CSV.encode(marked), encoding="cp1251"))


@pytest.mark.parametrize(
    ("text", "options", "days"),
    [
        ("days;age\n1.234;60,5\n987;70\n", {}, [1234, 987]),
        ("days;age\n1.234;60.5\n987;70\n", {}, [1.234, 987]),
        ("days,age\n1.234,60\n987,70\n", {}, [1.234, 987]),
        ('days,age\n"1,234",60.5\n987,70\n', {}, [1234, 987]),
        ("days;age\n1 234,5;60\n−2;70\n", {}, [1234.5, -2]),
        ("days;age\n1,234;60\n987;70\n", {"decimal": ","}, [1.234, 987]),
        ("days;age\n1.234;60\n987;70\n", {"decimal": ","}, [1234, 987]),
    ],
)
def test_thousands_and_decimals(read, text, options, days):
    assert read(text, **options)["days"].tolist() == days


@pytest.mark.parametrize("value", ["1.234", "1,234"])
def test_a_mark_that_could_be_either_is_not_guessed(read, value):
    with pytest.raises(bt.DataError, match=f"'days' has '{value}'.*decimal="):
        read(f"days;age\n{value};60\n987;70\n")


def test_missing_values_and_labels_that_resemble_them(read):
    text = "age,therapy,code,region\n68,None,None,NA\nNA,drug,1,EU\n.,None,2,\n999,drug,1,EU\n"
    frame = read(text)
    np.testing.assert_array_equal(frame["age"], [68, np.nan, np.nan, 999])
    assert frame["therapy"].tolist() == ["None", "drug", "None", "drug"]
    assert frame["code"].tolist() == ["None", "1", "2", "1"]
    assert frame["region"].isna().tolist() == [True, False, True, False]
    (note,) = frame.attrs["report"]
    assert note["rows"] == 1
    assert "'NA' in 'region'" in note["reason"]

    frame = read(text, na_values=[999])
    assert frame["region"].iloc[0] == "NA"
    assert frame["age"].isna().tolist() == [False, False, False, True]


def test_a_dash_among_measurements_is_missing(read):
    frame = read("id,age\n" + "".join(f"{i},{50 + i}\n" for i in range(20)) + "20,-\n")
    assert frame["age"].isna().sum() == 1
    assert frame["age"].max() == 69


def test_a_stray_full_stop_makes_no_second_label(read):
    frame = read(CSV.replace("death", "death.", 1))
    assert_clean(frame)
    assert frame.attrs["report"][0]["rows"] == 1


def test_long_identifiers_keep_their_digits(read):
    ids = ["123456789012345678901", "123456789012345678902"]
    assert read(f"id,age\n{ids[0]},60\n{ids[1]},70\n")["id"].tolist() == ids


@pytest.mark.parametrize(
    "codes", [("01882", "1882"), ("250.10", "250.1"), ("250.0", "250"), ("1.1", "1.10")]
)
def test_codes_that_look_like_one_number_stay_apart(read, codes):
    frame = read(f"years,cause\n1.50,{codes[0]}\n1.5,{codes[1]}\n3,0\n4,{codes[1]}\n")
    assert frame["years"].tolist() == [1.5, 1.5, 3, 4]
    assert "kept as text" in frame.attrs["report"][0]["reason"]
    assert set(bt.prepare(frame, s="years", event="cause").causes) == set(codes)
    for one, other in codes, codes[::-1]:
        assert bt.prepare(frame, s="years", event="cause", censored=[0, one]).causes == (other,)
        model = bt.aalen_johansen(frame, s="years", event="cause", causes=[one, other])
        assert model["cause"].values.tolist() == [one, other]


def test_codes_stay_apart_in_a_long_list_with_gaps(read):
    codes = [f"{whole}.{part}" for whole in range(100, 400) for part in ("1", "10")]
    frame = read("n,icd\n0,\n" + "".join(f"1,{code}\n" for code in codes))
    assert frame["icd"].dropna().tolist() == codes


def test_numbers_written_in_two_ways_stay_numbers(read):
    frame = read("status,code,Age\n1,01,07\n1.0,02,7\n0,02,7.0\n")
    assert frame.to_numpy().tolist() == [[1, 1, 7], [1, 2, 7], [0, 2, 7]]


def test_full_width_signs_count_only_in_numbers(read):
    frame = read("age,change,site\n６７．９,－１,胃－腸\n70.5,2,肺\n")
    assert frame.iloc[0].tolist() == [67.9, -1, "胃－腸"]


WONDER = [
    ["Notes", "Age", "Deaths", "Population"],
    ["", "60", "10", "900"],
    ["Total", "", "10", "900"],
    ["", "61", "12", "880"],
    ["Total", "", "22", "1780"],
]
FOOTER = [
    "Dataset: simulated, 1999 to 2020",
    "Caveats:",
    "---",
    "2020",
    "States",
    "1. A b 2 c",
] * 50


@pytest.mark.parametrize("kind", ["\t", ",", "padded", "xlsx"])
def test_a_footer_longer_than_its_table(read, tmp_path, kind):
    rows = [*WONDER, ["---"], *([line] for line in FOOTER)]
    if kind == "xlsx":
        frame = bt.read_table(workbook(tmp_path / "a.xlsx", Data=rows))
    elif kind == "padded":
        frame = read(pd.DataFrame(map(pd.Series, rows)).to_csv(header=False, index=False))
    else:
        frame = read("".join(kind.join(f'"{x}"' for x in row) + "\r\n" for row in rows))
    assert frame.iloc[:, 1:].to_numpy().tolist() == [[60, 10, 900], [61, 12, 880]]
    assert dropped(frame) == 303


def test_notes_without_a_rule_may_have_lines_of_one_word(read):
    frame = read(CSV + "Notes:\nRegistry\n2020\nAll sites included\nEnd\n")
    assert_clean(frame)
    assert dropped(frame) == 5


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
def test_a_note_may_stand_between_the_table_and_its_footer(read, tmp_path, kind):
    rows = [["age", "years"], ["60", "1.5"], ["70", "2"], ["Source: us"], ["---"], ["Registry"]]
    if kind == "xlsx":
        frame = bt.read_table(workbook(tmp_path / "a.xlsx", Data=rows))
    else:
        frame = read("".join(",".join(row) + "\n" for row in rows))
    assert frame.to_numpy().tolist() == [[60, 1.5], [70, 2]]
    assert dropped(frame) == 3


def test_a_rule_below_a_title_starts_no_footer(read):
    assert_clean(read("Exported,2020-01-31\nCohort\n---\n" + CSV))


def test_records_below_a_rule_are_kept(read):
    frame = read(CSV.replace("\n3", "\n---\n3") + "---\nRegistry\n")
    assert frame["years"].dropna().tolist() == CLEAN["years"].tolist()


def test_a_second_data_set_is_not_read_as_rows_of_the_first(read, tmp_path):
    pyreadstat.write_xport(CLEAN, tmp_path / "a.xpt")
    one = (tmp_path / "a.xpt").read_bytes()
    with pytest.raises(bt.DataError, match="several data sets"):
        read(one + one[one.index(b"HEADER RECORD*******MEMB") :])


def test_a_portable_spss_file(tmp_path):
    table = pd.DataFrame({"AGE": [60.5, 70], "SEX": ["F", "M"]})
    pyreadstat.write_por(table, tmp_path / "a")
    pd.testing.assert_frame_equal(bt.read_table(tmp_path / "a"), table)


def test_a_zip_of_one_file(tmp_path):
    with zipfile.ZipFile(tmp_path / "one.zip", "w") as archive:
        archive.writestr("table.csv", CSV)
    assert_clean(bt.read_table(tmp_path / "one.zip"))
    with zipfile.ZipFile(tmp_path / "one.zip", "a") as archive:
        archive.writestr("other.csv", CSV)
    with pytest.raises(bt.DataError, match="several files"):
        bt.read_table(tmp_path / "one.zip")


WRITERS = {
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.set_index("id").to_parquet(path),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "old.dta": lambda frame, path: frame.to_stata(path, write_index=False, version=114),
    "xpt": pyreadstat.write_xport,
    "sav": pyreadstat.write_sav,
    "sas7bdat": pyreadstat.write_sas7bdat,
}


@pytest.mark.parametrize("ending", WRITERS)
def test_other_formats_whatever_the_file_is_called(tmp_path, ending):
    seen = pd.to_datetime(["2020-01-02", "1955-03-04", "2020-05-06", "2020-07-08", "2020-09-10"])
    WRITERS[ending](CLEAN.assign(seen=seen), tmp_path / f"table.{ending}")
    frame = bt.read_table((tmp_path / f"table.{ending}").rename(tmp_path / "table.DAT"))
    assert pd.to_datetime(frame.pop("seen")).tolist() == seen.tolist()
    assert_clean(frame)


def test_stata_labels_and_single_precision(tmp_path):
    table = pd.DataFrame({"status": [2, 0, 1, 7], "years": np.float32([0.3, 1, 2, 3])})
    labels = {"status": {0: "alive", 1: "cancer", 2: "another"}}
    table.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    frame = bt.read_table(tmp_path / "a.dta")
    assert frame["status"].tolist() == ["another", "alive", "cancer", "7"]
    assert list(frame["status"].cat.categories) == ["alive", "cancer", "another", "7"]
    assert frame["years"].dtype == np.float32
    frame = bt.read_table(tmp_path / "a.dta", na_values=[7, 2])
    assert frame.isna().sum().tolist() == [2, 1]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(path)
    return path


def test_a_workbook_with_notes_a_title_and_a_margin(tmp_path):
    rows = [[None, *row] for row in [list(CLEAN), *CLEAN.to_numpy().tolist()]]
    rows[1][2] = " 68"
    rows = [["Cohort"], [], *rows, [None, "Total", 384]]
    frame = bt.read_table(workbook(tmp_path / "a.xlsx", Notes=[["Read me"]], Data=rows))
    assert_clean(frame)
    assert dropped(frame) == 2


def test_the_sheet_is_not_guessed(tmp_path):
    women, men = [["age", "years"], [60, 1.234], [61, 2]], [["age", "years"], [70, 2.5]]
    path = workbook(tmp_path / "a.xlsx", Women=women, Men=men)
    with pytest.raises(bt.DataError, match="'Women', 'Men'.*sheet="):
        bt.read_table(path)
    assert bt.read_table(path, sheet="women")["years"].tolist() == [1.234, 2]
    with pytest.raises(bt.DataError, match="no sheet 'All'"):
        bt.read_table(path, sheet="All")


def test_dates_that_a_spreadsheet_half_converted_are_caught(tmp_path):
    rows = [["start", "end"], [datetime.date(2020, 1, 2), "2021-01-01"], ["25/02/2020", None]]
    frame = bt.read_table(workbook(tmp_path / "a.xlsx", Data=rows))
    with pytest.raises(bt.DataError, match="swapped their day and month"):
        bt.from_dates(frame, origin="start", exit="end")
