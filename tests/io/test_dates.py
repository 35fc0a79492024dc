"""from_dates against day counts worked out by hand."""

import numpy as np
import pandas as pd
import pytest

import bayestts as bt

DATES = pd.DataFrame(
    {
        "born": pd.to_datetime(["1950-03-01", "1930-12-25"]),
        "ill": pd.to_datetime(["2010-03-01", "2000-01-31"]),
        "end": pd.to_datetime(["2014-03-01", "2000-02-14"]),
    },
    index=[7, 7],
)
AGE_DAYS = [60 * 365 + 15, 69 * 365 + 17 + 37]
FOLLOW_UP_DAYS = [4 * 365 + 1, 14]


def scales(frame, **options):
    return bt.from_dates(frame, birth="born", origin="ill", exit="end", **options)


def written(pattern):
    return DATES.apply(lambda dates: dates.dt.strftime(pattern))


def counted(epoch):
    return DATES.apply(lambda dates: (dates - pd.Timestamp(epoch)).dt.days)


@pytest.mark.parametrize(
    ("frame", "date_format"),
    [
        (DATES, None),
        (DATES.apply(lambda dates: dates.dt.date), None),
        (DATES.astype("timestamp[us][pyarrow]"), None),
        (DATES.apply(lambda dates: dates.dt.tz_localize("Asia/Tokyo")), None),
        (DATES.assign(ill=DATES["ill"] + pd.Timedelta(hours=23)), None),
        (written("%Y-%m-%d").astype("category"), None),
        (written("%Y-%m-%dT10:30:00+02:00"), None),
        (written("%Y/%m/%d"), None),
        (written("%Y%m%d").astype(int), None),
        (written("%d.%m.%Y"), None),
        (written("%m/%d/%Y 1:05 PM"), None),
        (written("%d %b %Y"), None),
        (written("%B %d, %Y"), None),
        (written("%d%b%Y:00:00:00"), None),
        (written("%d%m%Y"), "dmy"),
        (counted("1899-12-30") + 0.5, "excel"),
        (counted("1960-01-01"), "stata"),
    ],
)
def test_every_way_of_writing_dates_gives_the_same_times(frame, date_format):
    before = frame.copy()
    result = scales(frame, date_format=date_format)
    np.testing.assert_allclose(result["age"] * 365.25, AGE_DAYS)
    np.testing.assert_allclose(result["years"] * 365.25, FOLLOW_UP_DAYS)
    pd.testing.assert_frame_equal(frame, before)
    assert frame.attrs == {}


def test_day_and_month_are_not_guessed_even_from_another_column():
    frame = pd.DataFrame({"ill": ["01/02/2020"], "end": ["25/12/2020"]})
    with pytest.raises(bt.DataError, match="'ill' has '01/02/2020'.*date_format='dmy'"):
        bt.from_dates(frame, origin="ill", exit="end")
    result = bt.from_dates(frame, origin="ill", exit="end", date_format="dmy")
    assert result["years"].item() == 328 / 365.25
    with pytest.raises(bt.DataError, match="'25/12/2020'.*'mdy'"):
        bt.from_dates(frame, origin="ill", exit="end", date_format="mdy")


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["03/25/2014", "25/03/2014"], "month first.*day first"),
        (["2014-03-01", "25/03/14"], "'25/03/14' in row 1.*century"),
        (["2014-03-01", "2014-02-30"], "not in the calendar"),
        (["2014-03-01", "31/31/2014"], "not in the calendar"),
        (["2014-03-01", "2014-03"], "not a complete date"),
        (["2014-03-01", "alive"], "'alive'.*not a complete date"),
        (["2014-03-01", "today"], "'today'.*not a complete date"),
        (["2014-03-01", "2 Mai 2014"], "not a complete date"),
        (["2014-03-01", "20140230"], "not in the calendar"),
        (["2014-03-01", "9999-12-31"], "year 9999"),
        (["2014-03-01", "01/01/2250"], "year 2250"),
        ([41699, 41700], "date_format='excel'"),
        ([2014.2, 2015.7], "calendar year"),
        (["2014-03-01", "1999-01-01"], "exit .*before that of origin.*row 1"),
    ],
)
def test_doubtful_dates_are_refused(values, message):
    with pytest.raises(bt.DataError, match=message):
        scales(DATES.reset_index(drop=True).assign(end=values))


def test_spellings_may_differ_within_a_column():
    frame = pd.DataFrame({"ill": "2020-09-01", "end": ["2nd Sept 2020", "2020-9-2", "02SEP2020"]})
    assert bt.from_dates(frame, origin="ill", exit="end")["years"].tolist() == [1 / 365.25] * 3


def test_origin_before_birth_is_refused():
    with pytest.raises(bt.DataError, match="origin .*before that of birth"):
        scales(DATES.assign(born="2005-01-01"))


@pytest.mark.parametrize("end", [["2014-03-01", None], ["2014-03-01", " "], [20140301, np.nan]])
def test_a_missing_date_gives_a_missing_time(end):
    np.testing.assert_array_equal(scales(DATES.assign(end=end))["years"], [4, np.nan])


def test_entry_before_the_origin_is_zero_and_reported_after_earlier_notes():
    frame = DATES.assign(joined=["2010-03-11", "1999-01-01"])
    earlier = {"reason": "a total", "action": "dropped", "rows": 1}
    frame.attrs["report"] = [earlier]
    result = scales(frame, entry="joined")
    assert result["entry_years"].tolist() == [10 / 365.25, 0]
    assert [note["action"] for note in result.attrs["report"]] == ["dropped", "adjusted"]
    assert frame.attrs["report"] == [earlier]


def test_no_column_is_overwritten():
    frame = DATES.assign(age=[60, 69])
    with pytest.raises(bt.DataError, match="'age' already.*prefix"):
        scales(frame)
    result = scales(frame, prefix="exact_")
    assert list(result) == [*frame, "exact_age", "exact_years"]
    assert result["age"].tolist() == [60, 69]


def test_names_match_whatever_their_case_and_spacing():
    frame = DATES.rename(columns={"ill": "Diagnosis Date"})
    result = bt.from_dates(frame, origin="diagnosis_date", exit="END")
    assert list(result) == [*frame, "years"]
    with pytest.raises(bt.DataError, match="could be"):
        bt.from_dates(frame.assign(End=frame["end"]), origin="born", exit="END")


@pytest.mark.parametrize("last_seen", ["seen", "2014-03-01", pd.Timestamp("2014-03-01")])
def test_the_living_have_no_date_of_death(last_seen):
    frame = DATES.assign(end=[None, "2000-02-14"], seen=["2014-03-01", None])
    timed = bt.from_dates(frame, origin="ill", exit="end", last_seen=last_seen)
    np.testing.assert_allclose(timed["years"] * 365.25, FOLLOW_UP_DAYS)
    assert timed["exited"].tolist() == [False, True]
    assert timed.attrs["report"][0]["rows"] == 1


def test_deaths_after_the_end_of_follow_up_warn():
    with pytest.warns(bt.DataWarning, match="after last_seen in row 7"):
        bt.from_dates(DATES, origin="ill", exit="end", last_seen="2012-12-31")


def test_an_origin_after_the_end_of_follow_up_is_put_down_to_last_seen():
    with pytest.raises(bt.DataError, match="last_seen=2005-01-01.*comes before that of origin"):
        scales(DATES.assign(end=[pd.NaT, DATES.end.iloc[1]]), last_seen="2005-01-01")


def test_nobody_enters_before_birth():
    with pytest.raises(bt.DataError, match="'joined'.*comes before that of birth"):
        scales(DATES.assign(joined=pd.Timestamp("1940-01-01")), entry="joined")
