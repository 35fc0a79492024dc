"""The Aalen-Johansen estimate of several states, against R and its definition."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from state_cohorts import ROLES, by_hand, colon

import bayestts as bt

# survival 3.5-3: survfit(Surv(start, stop, event) ~ 1, id = id, conf.type = "log-log") at 1 and 5
# years, with a recurrence on the day of death left out. The estimate, its error and its limits.
SURVFIT = {
    "all": [
        [0.752421959, 0.484872505, 0.163616792, 0.079898264, 0.083961249, 0.435229231],
        [0.014160511, 0.016412601, 0.012136927, 0.008910309, 0.009098892, 0.016275887],
        [0.723364005, 0.452327861, 0.140631224, 0.063589351, 0.067261144, 0.403127110],
        [0.778907394, 0.516605733, 0.188148209, 0.098508650, 0.102915315, 0.466861096],
    ],
    "late": [
        [0.696076825, 0.409140112, 0.198811423, 0.083159957, 0.105111752, 0.507699931],
        [0.016884275, 0.017253855, 0.014449378, 0.009229072, 0.011313996, 0.017835475],
        [0.661598034, 0.375200771, 0.171303961, 0.066251224, 0.084256338, 0.472207647],
        [0.727791340, 0.442749606, 0.227853893, 0.102415848, 0.128562240, 0.542052369],
    ],
}


@pytest.mark.parametrize("entry", SURVFIT)
def test_colon_agrees_with_survfit(entry):
    rows = colon()
    if entry == "late":
        rows["start"] = rows.start.mask((rows.start == 0) & (rows.id % 4 == 0), rows.stop / 2)
    found = bt.aalen_johansen(rows, **ROLES, initial="surgery", at=[1, 5])
    assert found.state.values.tolist() == ["surgery", "recurrence", "death"]
    assert_allclose(found.to_dataarray().values.reshape(4, 6), SURVFIT[entry], 0, 1e-8)
    assert any("same time, to 'recurrence' and on to 'death'" in key for key in found.attrs)


def wandering(rng):
    """Tied times, returns, gaps, late entry, split stays, and states that run empty."""
    rows = []
    for person in range(rng.integers(8, 30)):
        state, time, weight = 0, rng.integers(3) * (person > 5), rng.integers(1, 4)
        for _ in range(rng.integers(1, 5)):
            stop, to = time + rng.integers(1, 4), rng.integers(-1, 4)
            rows.append((person, time, stop, state, to, weight))
            state, time = state if to < 0 else to, stop + (rng.random() < 0.2)
            if state == 3:
                break
    return pd.DataFrame(rows, columns=["id", "start", "stop", "state", "event", "w"])


def by_definition(rows, weight, times):
    now, found = np.eye(4)[0].astype(weight.dtype), []
    start, stop, state, to = (rows[x].to_numpy() for x in ("start", "stop", "state", "event"))
    for time in times:
        step = np.eye(4, dtype=weight.dtype)
        for row in np.flatnonzero((stop == time) & (to >= 0)):
            at_risk = weight[(state == state[row]) & (start < time) & (stop >= time)].sum()
            step[state[row]] += weight[row] / at_risk * (np.eye(4)[to[row]] - np.eye(4)[state[row]])
        found.append(now := now @ step)
    return np.transpose(found)


@pytest.mark.filterwarnings("ignore:Everyone at risk")
@pytest.mark.parametrize("seed", range(12))
def test_the_errors_are_the_derivatives_in_each_persons_weight(seed):
    rows, times = wandering(np.random.default_rng(seed)), np.arange(1, 16)
    roles = ROLES | {"censored": -1, "initial": 0, "causes": [0, 1, 2, 3], "weights": "w"}
    roles["repeats"] = [0, 1, 2]
    found = bt.aalen_johansen(rows.sample(frac=1, random_state=0), **roles, at=times)
    assert_allclose(found.estimate, by_definition(rows, 1.0 * rows.w.values, times), 0, 1e-12)
    variance = 0
    for person, weight in rows.groupby("id").w.first().items():
        nudged = rows.w.values + 1e-20j * (rows.id.values == person)
        variance += weight * (by_definition(rows, nudged, times).imag / 1e-20) ** 2
    assert_allclose(found.sd, np.sqrt(variance), 0, 1e-7)


def test_with_only_final_states_it_is_the_cumulative_incidence_of_each_group():
    """Three of these deaths are at time 0."""
    roles = {"s": "years", "event": "outcome", "censored": "alive", "by": "sex", "at": [0, 3, 20]}
    found = bt.aalen_johansen(bt.datasets.flchain(), **roles, initial="well")
    expected = bt.aalen_johansen(bt.datasets.flchain(), **roles)
    assert_allclose(found.drop_sel(state="well").to_dataarray(), expected.to_dataarray(), 0, 1e-9)
    assert (found.extrapolated == expected.extrapolated).all()


def test_moves_at_one_time_go_straight_to_the_last():
    rows = by_hand(
        [(0, 0, "a"), (0, 0, "b"), (0, 2, "end")],
        [(0, 1, "a"), (1, 1, "end")],
        [(0, 3, "censored")],
    )
    found = bt.aalen_johansen(rows, **ROLES, initial="start")
    assert found.s.values.tolist() == [0, 1, 2, 3]
    assert_allclose(3 * found.estimate, [[2, 1, 1, 1], [0, 0, 0, 0], [1, 1, 0, 0], [0, 1, 2, 2]])


def test_an_initial_state_that_runs_empty_before_others_enter_is_warned_of():
    rows = by_hand([(0, 1, "a"), (1, 2, "end")], [(3, 4, "end")], [(0, 0.5, "censored")])
    with pytest.warns(bt.DataWarning, match="Everyone at risk in 'start' has left"):
        bt.aalen_johansen(rows, **ROLES, initial="start")


def test_a_move_after_death_is_warned_of():
    rows = pd.concat([colon(), by_hand([(0, 1, "death"), (1, 2, "recurrence")])])
    with pytest.warns(bt.DataWarning, match="'death' seems to be a final state.* id 'p0'"):
        bt.aalen_johansen(rows, **ROLES, initial="surgery")


def test_moves_at_time_zero_are_like_those_just_after_it():
    rows = colon()
    early = rows.id.map(rows.query("start == 0 and stop < 0.5").set_index("id").stop).fillna(0)

    def moved_to(time):
        times = {x: rows[x].mask((rows[x] == early) & (early > 0), time) for x in ("start", "stop")}
        return bt.aalen_johansen(rows.assign(**times), **ROLES, initial="surgery", at=[0.01, 3])

    assert_allclose(moved_to(0).to_dataarray(), moved_to(1e-6).to_dataarray(), 0, 1e-12)
