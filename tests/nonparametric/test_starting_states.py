"""The Aalen-Johansen estimate when people start in several states, against R and its definition."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from state_cohorts import COLON, ROLES
from survey_cohorts import design_sd, with_design

import bayestts as bt


def colon_from_one_year():
    """Everyone enters after a year or later, many of them with a recurrence."""
    patients = with_design(bt.datasets.colon())
    patients["entry"] = 1 + (patients["id"] % 3 == 0) * (patients["id"] % 7) / 4
    patients.loc[patients["recurrence_years"] == patients["years"], "recurred"] = 0
    return bt.stays(patients, COLON, final="death", entry="entry", initial="surgery")


def occupation(rows, **options):
    return bt.aalen_johansen(rows, **ROLES, state="state", at=[2, 5], **options)


@pytest.mark.parametrize(
    ("options", "estimate", "sd"),
    [
        (
            {},
            [0.646232200, 0.524915907, 0.196648969, 0.086998445, 0.157118831, 0.388085649],
            [0.018937840, 0.018712414, 0.015537667, 0.009740070, 0.014020129, 0.018303680],
        ),
        (
            {"sampling_weights": "w"},
            [0.650603288, 0.523425428, 0.210742966, 0.089092852, 0.138653746, 0.387481719],
            [0.025093105, 0.024237947, 0.021320865, 0.012881545, 0.017503201, 0.024112431],
        ),
        (
            {"by": "sex"},
            [0.624937439, 0.519728187, 0.222063759, 0.100149767, 0.152998802, 0.380122046],
            [0.027451377, 0.027181891, 0.023037725, 0.015158021, 0.019955030, 0.026487591],
        ),
    ],
)
def test_colon_agrees_with_survfit(options, estimate, sd):
    """survival 3.5-3: survfit(id=, istate=, influence=TRUE); by sex, the first group.

    Without influence=TRUE, that version takes the starting shares as known.
    """
    result = occupation(colon_from_one_year(), **options)
    assert result["state"].values.tolist() == ["surgery", "recurrence", "death"]
    assert_allclose(result["estimate"].values.ravel()[:6], estimate, 0, 1e-8)
    assert_allclose(result["sd"].values.ravel()[:6], sd, 0, 1e-8)


@pytest.mark.parametrize("strata", [None, "region"])
def test_clusters_have_the_errors_of_numerical_derivatives(strata):
    rows = colon_from_one_year().query("id < 200")
    rows = rows.assign(village=rows["id"] % 11, region=rows["id"] % 11 // 4)

    def estimate(weight):
        return occupation(rows.assign(w=weight), sampling_weights="w", by="sex")["estimate"].values

    expected = design_sd(estimate, rows, strata=strata)
    if strata is None:
        expected *= np.sqrt(10 / 11)  # survfit leaves out m / (m - 1)
    result = occupation(rows, sampling_weights="w", cluster="village", strata=strata, by="sex")
    assert_allclose(result["sd"], expected, rtol=1e-6)


def wandering(rng):
    """Any starting state, returns, repeats, late entry, and gaps that hide a move."""
    rows = []
    for person in range(30):
        state = rng.integers(3)
        time = rng.integers(3) * (person > 9)
        weight = rng.integers(1, 4)
        for _ in range(rng.integers(1, 5)):
            stop = time + rng.integers(1, 4)
            event = rng.integers(-1, 4)
            rows.append((person, time, stop, state, event, weight))
            if event == 3:
                break
            time = stop
            if rng.random() < 0.2:
                time += 1
                state = rng.integers(3)
            elif event >= 0:
                state = event
    return pd.DataFrame(rows, columns=["id", "start", "stop", "state", "event", "w"])


def by_definition(rows, weight, times):
    start, stop, state, event = rows[["start", "stop", "state", "event"]].to_numpy().T
    identity = np.eye(4, dtype=weight.dtype)
    first_move = stop[event >= 0].min()
    starting = weight * (start < first_move) * (stop >= first_move)
    shares = starting @ identity[state] / starting.sum()
    curves = []
    for time in times:
        step = identity.copy()
        for row in np.flatnonzero((stop == time) & (event >= 0)):
            at_risk = weight[(state == state[row]) & (start < time) & (stop >= time)].sum()
            step[state[row]] += (
                weight[row] / at_risk * (identity[event[row]] - identity[state[row]])
            )
        shares = shares @ step
        curves.append(shares)
    return np.transpose(curves)


@pytest.mark.filterwarnings("ignore:Everyone at risk")
@pytest.mark.parametrize("seed", range(6))
def test_the_errors_are_the_derivatives_in_each_persons_weight(seed):
    rows = wandering(np.random.default_rng(seed))
    times = np.arange(16)
    result = bt.aalen_johansen(
        rows.sample(frac=1, random_state=0),
        **ROLES | {"censored": -1},
        state="state",
        repeats=[0, 1, 2],
        causes=[0, 1, 2, 3],
        weights="w",
        at=times,
    )
    weight = rows["w"].to_numpy(float)
    assert_allclose(result["estimate"], by_definition(rows, weight, times), 0, 1e-12)
    variance = 0
    for person, frequency in rows.groupby("id")["w"].first().items():
        nudged = weight + 1e-20j * (rows["id"] == person).to_numpy()
        variance += frequency * (by_definition(rows, nudged, times).imag / 1e-20) ** 2
    assert_allclose(result["sd"], np.sqrt(variance), 0, 1e-7)


def test_a_group_without_moves_keeps_its_shares_with_binomial_errors():
    rows = pd.DataFrame({"id": range(5), "start": 0, "stop": 6, "state": list("aaaba")})
    rows = rows.assign(event=["censored"] * 4 + ["b"], arm=[1, 1, 1, 1, 2])
    result = occupation(rows, by="arm").isel(group=0)
    assert_allclose(result["estimate"].sel(state="a"), 3 / 4)
    assert_allclose(result["sd"], np.sqrt(3 / 4 * 1 / 4 / 4))


def test_a_state_that_is_filled_again_by_returns_is_not_warned_of():
    rows = [(1, 0, 1, "a", "b"), (1, 1, 2, "b", "a"), (1, 2, 3, "a", "b"), (1, 3, 6, "b", "b")]
    rows = pd.DataFrame(rows, columns=["id", "start", "stop", "state", "event"])
    result = bt.aalen_johansen(rows, **ROLES | {"censored": None}, state="state", at=[1, 2, 3])
    assert result["estimate"].sel(state="a").values.tolist() == [0, 1, 0]


def test_arguments_that_do_not_go_together_are_refused():
    rows = colon_from_one_year()
    with pytest.raises(bt.DataError, match="initial=.* or state=.* not both"):
        occupation(rows, initial="surgery")
    with pytest.raises(bt.DataError, match="Give initial= or state= too"):
        bt.aalen_johansen(rows, **ROLES, repeats="recurrence")


@pytest.mark.parametrize("initial", [None, "well"])
@pytest.mark.parametrize("name", ["stop", "Tstop", "t.stop", "time2", "END", "exit_time", "months"])
def test_no_time_scale_is_called_stop(name, initial):
    rows = pd.DataFrame({name: [1, 2, 3], "event": [1, 0, 1]})
    result = bt.aalen_johansen(rows, s=name, event="event", initial=initial)
    assert result["s"].attrs["long_name"] == ("months" if name == "months" else "time")
