"""How intervals and unknown causes are read, and what is refused."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from incomplete_cohorts import GRID, ROLES, coarsened, exact_cohort, mixed_cohort

import bayestts as bt

S = ("left", "right")
NAN, INF = np.nan, np.inf


def rows(**changes):
    frame = {"left": [NAN, 1, 2, 3, 2], "right": [2, 3, 2, INF, NAN], "entry": [0, 0, 1, 0, 0]}
    return pd.DataFrame(frame | {"outcome": ["a", "?", "b", "alive", "alive"]} | changes)


@pytest.fixture
def warned_of_visits():
    """In ``rows``, the cause "a" has only an interval and "b" only an exact time."""
    with pytest.warns(bt.DataWarning, match="'a' is found at visits, .* bt.MultiStateModel"):
        yield


def test_without_a_status_the_right_end_says_who_is_censored():
    data = bt.prepare(rows(), s=S, width=1)
    assert data.causes == ("event",)
    np.testing.assert_allclose(data.events[0], [0.5, 2, 0.5])
    np.testing.assert_allclose(data.exposure, [4.75, 4, 1.25])
    assert "3 (2 known only to an interval)" in str(data)


@pytest.mark.parametrize("status", [None, "alive", 0, "a"])
@pytest.mark.usefixtures("warned_of_visits")
def test_no_right_end_is_censoring_whatever_the_status(status):
    data = bt.prepare(
        rows(outcome=["a", "?", "b", status, status]), s=S, event="outcome", unknown="?"
    )
    assert data.causes == ("a", "b")
    assert "a: 1, b: 1, of unknown cause: 1" in str(data)
    assert data.report["rows"].tolist() == [2] * (status == "a")


@pytest.mark.usefixtures("warned_of_visits")
def test_a_censored_row_with_both_ends_is_censored_at_the_left():
    data = bt.prepare(rows(right=[2, 3, 2, 9, 2]), **ROLES)
    xr.testing.assert_identical(data.exposure, bt.prepare(rows(), **ROLES).exposure)
    assert data.report[["action", "rows"]].values.tolist() == [["adjusted", 1]]


@pytest.mark.usefixtures("warned_of_visits")
def test_a_blank_left_end_is_the_entry():
    blank, given = (rows(left=[x, 1, 2, 3, 2], entry=[1, 0, 1, 0, 0]) for x in (NAN, 1))
    found = [bt.prepare(x, **ROLES, entry="entry", width=1) for x in (blank, given)]
    xr.testing.assert_identical(found[0].events, found[1].events)
    assert found[0].events.sel(cause="a", s=0.5) == 0


@pytest.mark.usefixtures("warned_of_visits")
def test_a_blank_status_can_mean_unknown():
    data = bt.prepare(rows(outcome=["a", None, "b", None, None]), s=S, event="outcome", unknown="")
    assert "of unknown cause: 1" in str(data)


@pytest.mark.parametrize(
    ("changes", "how", "words"),
    [
        ({"right": [2, 0.5, 2, INF, NAN]}, {}, "right end .* comes before the left .* row 1"),
        ({"left": [0, 1, 0.5, 3, 2]}, {"entry": "entry"}, "starts .* before entry .* row 2"),
        ({"left": [-1, 1, 2, 3, 2]}, {}, "'left' is negative in row 0"),
        ({"left": [0, 1, 2, NAN, 2]}, {}, "'left' is missing in row 3"),
        ({"left": [0, 1, 2, INF, 2]}, {}, "'left' is infinite in row 3"),
        ({"outcome": [*"???", "alive", "alive"]}, {}, r"Every event .* \(rows 0, 1, 2\)"),
        ({}, {"s_range": (0, 2.5)}, "limited at 2.5, .* row 1"),
        ({}, {"s_edges": [1, 2, 3]}, "limited at 1, .* row 0"),
        ({}, {"t": "entry"}, "give u, at the origin"),
        ({}, {"unknown": ["?", "alive"]}, "'alive' is in unknown="),
        ({}, {"causes": ["a", "b", "?"]}, r"'\?' is in unknown="),
        ({}, {"event": None}, "name it in event="),
        ({"g": [*"xyxxy"]}, {"by": "g"}, "No event in the groups 'y' has a known cause"),
        (
            {"outcome": [*"aaa", "alive", "alive"]},
            {"background": "entry", "unknown": None},
            "exact",
        ),
    ],
)
def test_bad_input(changes, how, words):
    with pytest.raises(bt.DataError, match=words):
        bt.prepare(rows(**changes), **ROLES | how)


def test_an_unknown_label_that_is_absent_is_probably_a_slip():
    with pytest.warns(bt.DataWarning, match="unknown='n/k' is not in column"):
        bt.prepare(rows(right=[2, 3, 3, INF, NAN]), **ROLES | {"unknown": ["?", "n/k"]})


def test_what_needs_exact_times_says_so():
    frame = mixed_cohort(100)
    with pytest.raises(bt.DataError, match=r"not intervals.*turnbull"):
        bt.aalen_johansen(frame, s=S, event="outcome", censored="alive")
    data = bt.prepare(frame, **ROLES, **GRID, open_group=(80, 90))
    with pytest.raises(bt.DataError, match='needs exact times.*ungroup="joint"'):
        bt.HazardModel(data, ungroup="two_step")
    with pytest.raises(bt.DataError, match="against_turnbull"):
        bt.HazardModel(data).plot.against_aalen_johansen()
    with pytest.raises(bt.DataError, match="'right' is part of the outcome"):
        bt.HazardModel(data, covariates="right")


def test_partitions_and_split_rows_change_nothing():
    frame = mixed_cohort(200).assign(id=range(200))
    how = ROLES | {"u": "age", "entry": "entry", "weights": "count"}
    whole = bt.prepare(frame, **how)
    middle = (frame.entry + frame.left) / 2
    first = frame.assign(left=middle, right=NAN, outcome="alive")[middle > frame.entry]
    split = pd.concat([first, frame.assign(entry=middle)])
    for other in bt.prepare(dd.from_pandas(frame, 3), **how), bt.prepare(split, **how, id="id"):
        xr.testing.assert_allclose(other.events, whole.events)
        xr.testing.assert_allclose(other.exposure, whole.exposure)


def test_the_bins_do_not_take_visits_for_event_times():
    data = bt.prepare(coarsened(exact_cohort(500), gaps=(2, 2), unknown=0.1), **ROLES)
    assert (data.events.s_end - data.events.s_start).max() <= 0.5
    assert data.report.empty


READERS = [bt.prepare, bt.turnbull]


@pytest.mark.parametrize("read", READERS)
@pytest.mark.parametrize("last", ["censored", "lost", None])
def test_a_cause_without_right_ends_does_not_vanish(read, last):
    frame = pd.DataFrame(
        [(1, 2, "progression"), (0.5, NAN, "death"), (3, NAN, last)], columns=[*S, "status"]
    )
    with pytest.raises(bt.DataError, match="'death' in row 1.*copy 'left' into 'right'.*censored="):
        read(frame, s=S, event="status", censored=last)


@pytest.mark.parametrize("read", READERS)
@pytest.mark.parametrize("first_left", [1, NAN])
def test_a_flag_of_exact_times_is_refused(read, first_left):
    frame = pd.DataFrame([(first_left, 2, 0), (2.5, 2.5, 1), (3, INF, 0)], columns=[*S, "observed"])
    with pytest.raises(bt.DataError, match="mark the exact times.*leave out event="):
        read(frame, s=S, event="observed")
    assert bt.turnbull(frame, s=S, at=3).estimate.item() == pytest.approx(2 / 3)


@pytest.mark.parametrize("how", [{"id": "id"}, {}])
def test_start_and_stop_are_no_interval(how):
    frame = pd.DataFrame({"id": [1, 1, 2], "start": [0, 1, 0], "stop": [1, 2, 3], "d": [0, 1, 1]})
    with pytest.raises(bt.DataError, match="give entry='start' and s='stop'"):
        bt.prepare(frame, s=("start", "stop"), event="d", **how)


def test_a_flag_for_the_censored_is_told_how_to_say_so():
    frame = pd.DataFrame(
        {"left": [0, 1, 5], "right": [1, 3, NAN], "is_censored": [False, False, True]}
    )
    with pytest.raises(bt.DataError, match="censored=True"):
        bt.turnbull(frame, s=S, event="is_censored")
    result = bt.turnbull(frame, s=S, event="is_censored", censored=True, at=4)
    assert result.estimate.item() == pytest.approx(2 / 3)


def test_no_right_ends_at_all():
    with pytest.raises(bt.DataError, match="no events: every right end"):
        bt.turnbull(pd.DataFrame({"left": [1.0, 2.0], "right": NAN}), s=S)
