"""Reading rows of stays, with and without a column of states. The answers are worked by hand."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import bayestts as bt
from bayestts.multistate.building.rounded_times import has_later_states, spread
from bayestts.records.columns import Columns
from bayestts.records.states.reading import read_histories

UNCHANGED = "a row that ends in its own state: no move"


def frame(*people):
    """Each person is a list of (start, stop, state, event)."""
    rows = [(person, *row) for person, history in enumerate(people) for row in history]
    return pd.DataFrame(rows, columns=["id", "start", "stop", "from", "to"])


def read(rows, initial=None, *, censored=None, missing="raise", **options):
    columns = Columns(
        s="stop", event="to", entry="start", id="id", censored=censored, missing=missing
    )
    state = "from" if initial is None else None
    return read_histories(rows, columns, initial, state=state, **options)


def moves(histories):
    counts = histories.moves()
    states = histories.states
    return {(states[h], states[k]): counts[h, k] for h, k in np.argwhere(counts)}


def report(histories):
    return {note["reason"]: note["rows"] for note in histories.report}


LEXIS = frame(
    [(0, 1, "well", "well"), (1, 2, "well", "ill"), (2, 4, "ill", "ill"), (4, 5, "ill", "dead")],
    [(0, 3, "well", "ill"), (3, 4, "ill", "well"), (4, 6, "well", "well")],
)
LEXIS_MOVES = {("well", "ill"): 2, ("ill", "well"): 1, ("ill", "dead"): 1}
GAPS = frame(
    [(1, 2, "b", "a"), (3, 4, "a", 0), (5, 6, "b", 0), (6, 7, "b", "end")],
    [(0, 2, "a", "b"), (2, 8, "b", 0)],
    [(0, 1, "a", 0)],
)


def test_stays_know_their_beginnings():
    histories = read(GAPS.iloc[::-1].sort_values("id", kind="stable"))
    stays = histories.stays()
    assert [histories.states[state] for state in stays.state] == list("babbaba")
    assert stays.since.tolist() == [0, 2, 0, 0, 0, 2, 0]
    assert stays.is_first.tolist() == [True, False, True, True, True, False, True]
    assert stays.number.tolist() == [0, 1, 2, 2, 3, 4, 5]
    assert not has_later_states(histories)
    assert (
        report(histories)["another state after a gap: no move is counted, as its time is not known"]
        == 1
    )


def test_a_later_start_keeps_those_who_have_moved_only_with_a_column_of_states():
    later = read(LEXIS).after(2.5)
    assert later.rows.entry.tolist() == [2.5, 4, 2.5, 3, 4]
    assert later.state.tolist() == [1, 1, 0, 1, 0]
    assert read(LEXIS, "well", censored=[]).after(2.5).rows.entry.tolist() == [2.5, 3, 4]


def test_the_states_go_from_the_starts_to_the_ends():
    rows = frame(
        [(0, 1, "z", "y"), (1, 2, "y", "c"), (2, 3, "c", "y"), (3, 4, "y", "b"), (4, 5, "b", "a")],
        [(0, 1, "z", "a")],
        [(0, 1, "x", "b")],
        [(0, 1, "stuck", 0)],
    )
    assert read(rows).states == ("z", "x", "y", "c", "b", "stuck", "a")
    order = ["a", "b", "c", "x", "y", "z", "stuck"]
    assert read(rows, order=order).states == tuple(order)


@pytest.mark.parametrize("options", [{}, {"initial": "well", "censored": []}])
def test_a_row_that_ends_in_its_own_state_is_no_move(options):
    histories = read(LEXIS, **options)
    assert moves(histories) == LEXIS_MOVES
    assert report(histories) == {UNCHANGED: 3}


def test_panel_rows_need_only_the_time_and_state_of_each_visit():
    visits = pd.DataFrame({"id": [1, 1, 1, 2, 2], "t": [0, 1, 2, 0, 3], "seen": [1, 1, 2, 1, 2]})
    histories = read_histories(visits, Columns(s="t", event="seen", id="id", censored=[]), 1)
    assert moves(histories) == {(1, 2): 2}


CODES = {"well": 0, "ill": 1, "dead": 2}


@pytest.mark.parametrize("dtype", [int, float, str, "category"])
def test_a_state_coded_zero_is_not_taken_as_censoring(dtype):
    rows = LEXIS.assign(
        **{"from": LEXIS["from"].map(CODES).astype(dtype), "to": LEXIS["to"].map(CODES)}
    )
    assert moves(read(rows)) == {(0, 1): 2, (1, 0): 1, (1, 2): 1}


def test_labels_match_whatever_their_case_and_spaces():
    assert moves(read(LEXIS.assign(**{"from": " " + LEXIS["from"].str.upper()}))) == LEXIS_MOVES


def test_a_zero_that_may_be_a_return_or_censoring_is_refused():
    rows = frame([(0, 1, 0, 1), (1, 2, 1, 0)], [(0, 3, 0, 0)])
    with pytest.raises(bt.DataError, match=r"id 0. Pass censored=0 .* censored=\[\]"):
        read(rows)
    assert moves(read(rows, censored=0)) == {(0, 1): 1}
    assert read(rows, censored=0, order=[1, 0]).states == (1, 0)
    assert moves(read(rows, censored=[])) == {(0, 1): 1, (1, 0): 1}


@pytest.mark.parametrize("state", [0, "well"])
def test_a_word_for_censoring_is_not_taken_as_a_state(state):
    rows = frame([(0, 1, state, state)], [(0, 3, state, "censored")], [(0, 3, state, "dead")])
    with pytest.raises(bt.DataError, match="Which label in column 'to' means censored"):
        read(rows)


def test_a_row_must_be_in_the_state_that_the_last_one_led_to():
    rows = frame([(0, 1, "a", 0)], [(0, 1, "a", "b"), (1, 2, "a", 0)])
    with pytest.raises(
        bt.DataError, match="id 1. At time 1, one row ends in 'b' and the next is in 'a'"
    ):
        read(rows)


def test_a_blank_state_is_refused_or_drops_the_person():
    rows = LEXIS.copy()
    rows.loc[5, "from"] = " "
    with pytest.raises(bt.DataError, match="'from' is missing in row 5"):
        read(rows)
    histories = read(rows, missing="drop")
    assert moves(histories) == {("well", "ill"): 1, ("ill", "dead"): 1}
    assert report(histories)["missing value in 'from'"] == 1
    assert report(histories)["another row of the person has a missing value"] == 2


INFECTIONS = frame(
    [(0, 1, "well", "infection"), (1, 2, "infection", "infection"), (2, 3, "infection", 0)],
    [(0, 3, "well", 0)],
)


@pytest.mark.parametrize("initial", [None, "well"])
def test_repeated_events_count_with_repeats_and_are_refused_without(initial):
    with pytest.raises(bt.DataError, match="id 0.* repeats='infection'.* the censored status too"):
        read(INFECTIONS, initial)
    histories = read(INFECTIONS, initial, repeats="Infection")
    assert moves(histories) == {("well", "infection"): 1, ("infection", "infection"): 1}
    assert histories.stays().since.tolist() == [0, 1, 2, 0]
    assert has_later_states(histories)
    with pytest.raises(bt.DataError, match="repeats='flu' is not among the states"):
        read(INFECTIONS, initial, repeats=["infection", "flu"])


FROM_VENTILATOR = [(0, 4, "ventilator", "ward"), (4, 9, "ward", "home")]


@pytest.mark.parametrize(
    ("last_status", "censored", "columns_dropped"),
    [("home", [], ["from"]), (0, None, ["from"]), ("ward", [], [])],
    ids=["nobody is censored", "a censored status", "Lexis rows"],
)
def test_a_first_move_into_the_initial_state_is_refused(last_status, censored, columns_dropped):
    rows = frame([(0, 6, "ward", last_status)], FROM_VENTILATOR)
    with pytest.raises(bt.DataError, match="move to 'ward' for the person with id 1.* state="):
        read(rows.drop(columns=columns_dropped), "ward", censored=censored)
    assert moves(read(rows, censored=censored))["ventilator", "ward"] == 1


def test_initial_may_not_name_a_column_of_labels():
    coded = LEXIS.assign(**{name: LEXIS[name].map(CODES) for name in ("from", "to")})
    for rows in LEXIS, coded:
        with pytest.raises(bt.DataError, match="initial='from' is the name of a column.* state="):
            read(rows, "from", censored=[])
    assert read(INFECTIONS, "start", repeats="infection").states[0] == "start"


def test_a_row_for_each_possible_move_is_named():
    with pytest.raises(bt.DataError, match="msprep or Stata's msset.* id 0"):
        read(frame([(0, 3, 1, 2), (0, 3, 1, 0), (3, 5, 2, 3)]), 1)


def test_stray_rows_after_a_final_state_are_found():
    people = [[(0, 1, "well", "gone")]] * 30 + [[(0, 1, "well", "gone"), (1, 2, "gone", "ill")]]
    visits = [(0, 1, "well", "well"), (1, 2, "well", "well")]
    for rows in frame(*people), frame(*people, visits):
        message = read(rows, censored=[]).moves_after_the_end()
        assert "'gone' seems to be a final state, but is left by the person with id 30" in message


@pytest.mark.parametrize(
    ("common", "rare", "repeats"),
    [
        ([(0, 1, "a", "a"), (1, 2, "a", "b")], [(0, 1, "a", "b"), (1, 2, "b", "c")], None),
        ([(0, 1, "a", "b")], [(0, 1, "a", "b"), (1, 2, "b", "b")], "b"),
        ([(0, 1, "b", "a"), (1, 2, "a", "b")], [(0, 1, "a", "b")], None),
    ],
    ids=["found at the last visit", "repeats", "returns"],
)
def test_a_state_in_which_follow_up_often_ends_need_not_be_final(common, rare, repeats):
    rows = frame(*[common] * 9, rare)
    assert not read(rows, censored=[], repeats=repeats).moves_after_the_end()


def test_ties_are_counted_for_each_pair_of_states_even_if_the_times_are_spread():
    dies = [(0, 2, "well", "ill"), (2, 2, "ill", "dead")]
    recovers = [(0, 1, "well", "ill"), (1, 1, "ill", "well"), (1, 3, "well", 0)]
    adjust_times = partial(spread, reading="up", name="stop")
    lines = report(read(frame(dies, dies, recovers), adjust_times=adjust_times))
    assert lines["two moves at the same time, to 'ill' and on to 'dead': both count"] == 2
    assert lines["two moves at the same time, to 'ill' and on to 'well': both count"] == 1


def test_spread_times_stay_in_their_steps_and_states():
    rows = pd.concat([LEXIS, frame([], [], [(0, 2, "ill", "well")])], ignore_index=True)
    histories = read(rows, adjust_times=partial(spread, reading="up", name="stop"))
    assert moves(histories) == LEXIS_MOVES | {("ill", "well"): 2}
    is_move = histories.rows.cause >= 0
    assert np.ceil(histories.rows.exit[is_move]).tolist() == [2, 5, 3, 4, 2]
    assert (histories.rows.exit[is_move] % 1 > 0).all()
    assert histories.stays().is_first.tolist()[-2:] == [True, False]
    assert histories.states[histories.state[-1]] == "well"
