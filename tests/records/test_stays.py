"""From one row per person to a row per stay."""

import re

import numpy as np
import pandas as pd
import pytest

import bayestts as bt

TIMES = {"death": ("last", "died"), "ill": ("first", "fell"), "cured": "cure"}
WIDE = pd.DataFrame(
    [
        ("plain", 1, 1, np.nan, 3, 1),
        ("well", 4, 0, np.nan, 4, 0),
        ("cured first", 2, 1, 1, 5, 0),
        ("tie", 2, 1, 2, 2 + 1e-12, 1),
        ("too late", 6, 1, np.nan, 5, 1),
        ("unwatched", 1, 0, np.nan, 2, 1),
        ("on the last day", 3, 1, np.nan, 3, 0),
        ("at once", 0, 1, np.nan, 1, 0),
        ("never seen", np.nan, np.nan, np.nan, 0, 0),
    ],
    columns=["id", "first", "fell", "cure", "last", "died"],
).assign(size=range(9))


def test_each_kind_of_person_gets_their_stays():
    kept = WIDE.copy()
    rows = bt.stays(WIDE, TIMES, final="death")
    assert list(rows) == ["id", "start", "stop", "event", "last_seen", "size"]
    assert rows.set_index("id").loc["unwatched", "last_seen"] == 1
    assert {k: x.iloc[:, 1:4].values.tolist() for k, x in rows.groupby("id")} == {
        "plain": [[0, 1, "ill"], [1, 3, "death"]],
        "well": [[0, 4, "censored"]],
        "cured first": [[0, 1, "cured"], [1, 2, "ill"], [2, 5, "censored"]],
        "tie": [[0, 2, "ill"], [2, 2, "cured"], [2, 2, "death"]],
        "too late": [[0, 5, "death"]],
        "unwatched": [[0, 2, "death"]],
        "on the last day": [[0, 3, "ill"]],
        "at once": [[0, 0, "ill"], [0, 1, "censored"]],
        "never seen": [[0, 0, "censored"]],
    }
    assert [(x["reason"][:19], x["rows"]) for x in rows.attrs["report"]] == [
        ("two moves at the sa", 1),
        ("two moves at the sa", 1),
        ("'ill' after a final", 1),
        ("neither a time nor ", 1),
        ("follow-up for 'ill'", 1),
    ]
    pd.testing.assert_frame_equal(WIDE, kept)
    assert not WIDE.attrs


def test_the_first_final_state_ends_the_history():
    rows = bt.stays(WIDE, TIMES, final=["death", "cured"]).groupby("id").event.agg(list)
    assert rows["cured first"] == ["cured"] and rows["tie"] == ["ill", "death"]


def test_flags_may_be_booleans_and_the_id_any_column_or_the_index():
    expected = bt.stays(WIDE, TIMES, final="death")
    frame = WIDE.astype({"died": bool, "fell": "boolean"})
    pd.testing.assert_frame_equal(bt.stays(frame.set_index("id"), TIMES, final="death"), expected)
    named = bt.stays(frame.rename(columns={"id": "who"}), TIMES, final="death", id="who")
    pd.testing.assert_frame_equal(named.drop(columns="who"), expected)


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        ({"died": WIDE.died + 1}, {}, "'died' must be 1 or 0.* 4 people with id 'plain'"),
        ({"died": "yes"}, {}, "'died' must be 1 or 0"),
        ({"fell": 1}, {}, "'first' is missing although .* id 'never seen'"),
        ({"last": WIDE["last"] - 1}, {}, "'last' is negative for the person with id 'never seen'"),
        ({"id": 1}, {}, "must name each person once"),
        ({"start": 1}, {}, "needs the column name 'start'"),
        ({}, {"id": "size"}, "needs the column name 'id'"),
        ({}, {"final": "dead"}, "final must be among"),
        ({}, {"times": {"death": "cure"}}, "end of follow-up is not known for 7 people"),
        ({}, {"times": {"death": ("last", "dead")}}, "no column 'dead'"),
        ({}, {"times": ["last"]}, "times must be a dict"),
        ({}, {"times": TIMES | {"Censored": "cure"}}, "No state can be called"),
    ],
)
def test_what_cannot_be_read_is_refused(change, arguments, message):
    with pytest.raises(bt.DataError, match=message):
        bt.stays(WIDE.assign(**change), **{"times": TIMES, "final": "death"} | arguments)


TRIAL = pd.DataFrame(
    {"t_rel": [1.0, 4, 2, 5], "rel": [1, 0, 1, 0], "t": [3.0, 4, 6, 5], "died": [1, 1, 0, 0]}
)
RELAPSE = {"relapse": ("t_rel", "rel"), "death": ("t", "died")}
STAYS = [
    [1, "relapse"],
    [3, "death"],
    [4, "death"],
    [2, "relapse"],
    [6, "censored"],
    [5, "censored"],
]


def ends(frame, times=RELAPSE, final="death"):
    return bt.stays(frame, times, final=final)[["stop", "event"]].values.tolist()


def with_value_labels(folder, labels):
    TRIAL.to_stata(folder / "trial.dta", value_labels=labels, write_index=False)
    return bt.read_table(folder / "trial.dta")


@pytest.mark.parametrize("name", ["CNSR_OS", "os_censored", "alive"])
def test_a_flag_named_for_censoring_is_refused_with_a_line_that_recodes_it(name):
    frame = TRIAL.assign(**{name: 1 - TRIAL.died})
    with pytest.raises(bt.DataError, match="name suggests") as caught:
        ends(frame, RELAPSE | {"death": ("t", name)})
    exec(re.search(r"frame\['entered'\] = .* == 0", str(caught.value))[0], {"frame": frame})
    assert ends(frame, RELAPSE | {"death": ("t", "entered")}) == STAYS


def test_labelled_flags_are_read_by_their_codes(tmp_path):
    labels = {"rel": {0: "no", 1: "yes"}, "died": {0: "alive", 1: "dead"}}
    assert ends(with_value_labels(tmp_path, labels)) == STAYS
    with pytest.raises(bt.DataError, match="value labels, 'dead', 'alive', suggest"):
        ends(with_value_labels(tmp_path, {"died": {0: "dead", 1: "alive"}}))


@pytest.mark.parametrize("texts", [("0", "1"), ("FALSE", "True"), (0.0, 1.0)])
def test_flags_as_files_spell_them(texts):
    assert ends(TRIAL.assign(died=np.take(texts, TRIAL.died))) == STAYS


@pytest.mark.parametrize("never", [np.inf, np.nan, 99, 9999, 20])
def test_the_time_of_a_state_not_entered_does_not_prolong_follow_up(never):
    assert ends(TRIAL.assign(t_rel=TRIAL.t_rel.where(TRIAL.rel == 1, never))) == STAYS


def test_a_lone_column_of_times_has_infinity_for_never_but_no_code():
    times = RELAPSE | {"relapse": "t_rel"}
    assert ends(TRIAL.assign(t_rel=[1, np.inf, 2, np.inf]), times) == STAYS
    with pytest.raises(bt.DataError, match="'t_rel' is 999 for 2 people"):
        ends(TRIAL.assign(t_rel=[1, 999, 2, 999]), times)


def test_a_code_for_one_final_state_leaves_the_time_of_the_other():
    frame = TRIAL.assign(t_graft=999, graft=0)
    assert ends(frame, RELAPSE | {"graft": ("t_graft", "graft")}, ["death", "graft"]) == STAYS


def test_everyone_may_reach_a_final_state():
    rows = bt.stays(TRIAL.assign(died=1), RELAPSE, final="death")
    roles = {"id": "id", "entry": "start", "s": "stop", "event": "event", "censored": "censored"}
    result = bt.aalen_johansen(rows, **roles, initial="well", at=4.5)
    assert result.estimate.sel(state="death").item() == pytest.approx(0.5)


def test_nines_without_a_flag_after_the_end_of_follow_up_are_refused():
    frame = pd.DataFrame({"ill": [80, 99, None], "seen": [120, 50, 90], "died": [1, 0, 0]})
    with pytest.raises(bt.DataError, match="'ill' is 99 .* after the end"):
        bt.stays(frame, {"ill": "ill", "dead": ("seen", "died")}, final="dead")


def test_a_follow_up_of_99_is_no_code():
    frame = pd.DataFrame({"seen": [20, 99, 99], "died": [1, 0, 0]})
    rows = bt.stays(frame, {"dead": ("seen", "died")}, final="dead")
    assert rows["stop"].tolist() == [20, 99, 99]


def test_ties_are_counted_for_each_pair_of_states():
    report = bt.stays(WIDE, TIMES, final="death").attrs["report"]
    assert [note["reason"] for note in report[:2]] == [
        "two moves at the same time, to 'ill' and on to 'cured': both count",
        "two moves at the same time, to 'cured' and on to 'death': both count",
    ]


def test_moves_up_to_a_late_entry_decide_the_state_entered_in():
    people = WIDE.assign(joined=[1, 2, 1.5, 0.5, 5, 3, 0, 0, 0])
    rows = bt.stays(people, TIMES, final="death", entry="joined", initial="well")
    assert list(rows) == ["id", "start", "stop", "state", "event", "size"]
    assert rows.iloc[:, :5].values.tolist() == [
        ["plain", 1, 3, "ill", "death"],
        ["well", 2, 4, "well", "censored"],
        ["cured first", 1.5, 2, "cured", "ill"],
        ["cured first", 2, 5, "ill", "censored"],
        ["tie", 0.5, 2, "well", "ill"],
        ["tie", 2, 2, "ill", "cured"],
        ["tie", 2, 2, "cured", "death"],
        ["on the last day", 0, 3, "well", "ill"],
        ["at once", 0, 1, "ill", "censored"],
    ]
    report = {note["reason"]: note["rows"] for note in rows.attrs["report"]}
    assert report["never at risk: follow-up ends at or before entry"] == 3
    assert report["a move at or before entry: enters in the state reached"] == 3


@pytest.mark.parametrize(
    ("columns", "initial", "message"),
    [
        ({"joined": np.nan}, "well", "'joined' is missing or negative for 9 people"),
        ({"joined": -1}, "well", "'joined' is missing or negative"),
        ({"joined": 60}, "well", "Nobody is followed after their entry"),
        ({"joined": 0}, "Ill", "initial='Ill' is also a state"),
        ({"joined": 0}, None, "initial must be one label"),
        ({"joined": 0, "state": "Ohio"}, "well", "needs the column name 'state'"),
        ({}, "well", "no column 'joined'"),
    ],
)
def test_a_late_entry_that_cannot_be_read_is_refused(columns, initial, message):
    with pytest.raises(bt.DataError, match=message):
        bt.stays(WIDE.assign(**columns), TIMES, final="death", entry="joined", initial=initial)
