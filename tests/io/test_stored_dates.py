"""A column's own format, and a workbook's epoch, say what its numbers count."""

import datetime
import struct
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import bayestts as bt

JULY = datetime.date(2010, 7, 1)
DAYS = (JULY - datetime.date(1960, 1, 1)).days
SPSS_SECONDS = (JULY - datetime.date(1582, 10, 14)).days * 86_400


def stored(folder, writer, display, *values):
    path = folder / "dates"
    frame = pd.DataFrame({"X": np.array(values, dtype=float), "N": 1.0})
    getattr(pyreadstat, f"write_{writer}")(frame, path, variable_format={"X": display})
    return bt.read_table(path)


@pytest.mark.parametrize(
    ("writer", "display", "value"),
    [
        *(("dta", x, DAYS) for x in ("%td", "%d", "%dDmCY", "%-tdDD/NN/CCYY")),
        *(("dta", x, DAYS * 86_400_000) for x in ("%tc", "%tcHH:MM", "%tCDDmonCCYY_HH:MM")),
        ("dta", "%tmMon_CCYY", 50 * 12 + 6),
        ("dta", "%tq", 50 * 4 + 2),
        ("dta", "%th", 50 * 2 + 1),
        *(("xport", x, DAYS) for x in ("DATE9.", "MONYY7.", "YYMMN6.", "YYQ6.", "WORDDATE.")),
        *(("xport", x, DAYS * 86_400) for x in ("DATETIME20.", "DTDATE9.")),
        *((w, x, SPSS_SECONDS) for w in ("sav", "por") for x in ("EDATE10", "MOYR8", "QYR8")),
    ],
)
def test_the_display_format_says_what_is_counted(tmp_path, writer, display, value):
    dates = stored(tmp_path, writer, display, value, np.nan)["X"]
    assert pd.Timestamp(dates[0]) == pd.Timestamp(JULY)
    assert pd.isna(dates[1])


@pytest.mark.parametrize("unit", ["tw", "tm", "tq", "th"])
def test_periods_start_where_pandas_starts_them(tmp_path, unit):
    frame = stored(tmp_path, "dta", f"%{unit}", *range(-110, 110))
    assert pd.to_datetime(frame["X"]).tolist() == pd.read_stata(tmp_path / "dates")["X"].tolist()
    assert "first day" in frame.attrs["report"][0]["reason"]


@pytest.mark.parametrize(
    ("writer", "display"), [("dta", "%9.0g"), ("dta", "%tg"), ("xport", "YEARGRP."), ("sav", "F8")]
)
def test_other_formats_leave_numbers(tmp_path, writer, display):
    assert stored(tmp_path, writer, display, 3, 4)["X"].tolist() == [3, 4]


def test_a_stata_year_stays_a_number_but_is_never_taken_for_days(tmp_path):
    frame = stored(tmp_path, "dta", "%ty", 2006).assign(end="2010-01-01")
    assert frame["X"].tolist() == [2006]
    assert bt.from_dates(frame, origin="X", exit="end", date_format="stata")["years"][0] == 4
    with pytest.warns(bt.DataWarning, match="looks like calendar years"):
        bt.from_dates(frame.rename(columns={"X": "Y"}), origin="Y", exit="end", date_format="stata")


@pytest.mark.parametrize("display", ["%td", "%tm", "%tw", "%tc"])
def test_a_column_beyond_the_calendar_does_not_stop_the_others(tmp_path, display):
    frame = stored(tmp_path, "dta", display, 3, 1e20)
    assert frame["X"].tolist() == [3, 1e20]
    with pytest.raises(bt.DataError, match="calendar does not have"):
        bt.from_dates(frame[:1], origin="X", exit="X", date_format="stata")


def test_a_business_calendar_is_refused(tmp_path):
    frame = stored(tmp_path, "dta", "%tbclinic", 3)
    with pytest.raises(bt.DataError, match="business days"):
        bt.from_dates(frame, origin="X", exit="X", date_format="stata")


ZERO = {1900: datetime.date(1899, 12, 30), 1904: datetime.date(1904, 1, 1)}
ROWS = [("death", datetime.date(2001, 3, 15)), ("rückfall", datetime.date(2010, 3, 15))]


def write_xlsx(path, epoch):
    book = openpyxl.Workbook()
    book.epoch = datetime.datetime.combine(ZERO[epoch], datetime.time())
    book.active.append(["outcome", "dx", "exit"])
    for outcome, dx in ROWS:
        book.active.append([outcome, (dx - ZERO[epoch]).days, dx.replace(year=dx.year + 4)])
    book.save(path)


def write_xlsb(path, epoch):
    """The fewest records of [MS-XLSB] that make a workbook. No free program writes them."""

    def record(kind, body=b""):
        head = [kind] if kind < 128 else [kind % 128 + 128, kind // 128]
        return bytes([*head, len(body)]) + body

    def text(value):
        return struct.pack("<I", len(value)) + value.encode("utf-16-le")

    rows = [["outcome", "dx", "exit"]]
    rows += [[x, (dx - ZERO[epoch]).days, f"{dx.year + 4}-03-15"] for x, dx in ROWS]
    cells = record(148, struct.pack("<4I", 0, 2, 0, 2)) + record(145)
    for i, row in enumerate(rows):
        cells += record(0, struct.pack("<I13x", i))
        for j, value in enumerate(row):
            kind, body = (
                (6, text(value)) if isinstance(value, str) else (5, struct.pack("<d", value))
            )
            cells += record(kind, struct.pack("<2I", j, 0) + body)
    book = record(153, struct.pack("<3I", 0x10020 + (epoch == 1904), 0, 0))
    book += record(156, struct.pack("<2I", 0, 1) + text("rId1") + text("Data"))
    kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    link = '<Relationships><Relationship Id="rId1" Type="{}" Target="{}"/></Relationships>'.format
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("_rels/.rels", link(f"{kind}/officeDocument", "xl/workbook.bin"))
        archive.writestr("xl/workbook.bin", record(131) + book + record(144) + record(132))
        archive.writestr(
            "xl/_rels/workbook.bin.rels", link(f"{kind}/worksheet", "worksheets/1.bin")
        )
        archive.writestr("xl/worksheets/1.bin", record(129) + cells + record(146) + record(130))


@pytest.mark.parametrize(
    "name", ["1900.ods", *(f"{epoch}.{x}" for epoch in ZERO for x in ("xls", "xlsx", "xlsb"))]
)
def test_day_numbers_count_from_the_workbooks_own_epoch(tmp_path, name):
    path = Path(__file__).parent / "workbooks" / name  # ROWS, as xlwt and odfpy write them
    if writer := {".xlsx": write_xlsx, ".xlsb": write_xlsb}.get(path.suffix):
        writer(path := tmp_path / name, int(name[:4]))
    frame = bt.read_table(path)
    assert frame["outcome"].tolist() == ["death", "rückfall"]
    timed = bt.from_dates(frame, origin="dx", exit="exit", date_format="excel")
    assert timed["years"].tolist() == [4, 4]


@pytest.mark.parametrize("display", ["DTHCAUS.", "DTYPE.", "TIMEGRP.", "YEARGRP."])
def test_a_users_own_format_is_no_date_though_it_starts_like_one(tmp_path, display):
    assert stored(tmp_path, "xport", display, 1, 2)["X"].tolist() == [1, 2]
