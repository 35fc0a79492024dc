"""People with several rows."""

import numpy as np
import pandas as pd
import pytest
import split_rows
import xarray as xr
from numpy.testing import assert_allclose
from slow_binning import assert_same_data

import bayestts as bt

PEOPLE = split_rows.cohort().reset_index(names="id")
ROLES = {"u": "u", "s": "s", "entry": "entry", "event": "event", "censored": "censored"}


def cut(people, seed):
    """Half of the rows cut in two, and all shuffled."""
    rng = np.random.default_rng(seed)
    chosen = rng.random(len(people)) < 0.5
    at = people["entry"] + rng.random(len(people)) * (people["s"] - people["entry"])
    parts = (
        people[~chosen],
        people.assign(s=at, event="censored")[chosen],
        people.assign(entry=at)[chosen],
    )
    return pd.concat(parts).sample(frac=1, random_state=seed).reset_index(drop=True)


@pytest.mark.parametrize("how", [{}, {"open_group": (80, 90), "s_range": (0.5, 5)}])
def test_splitting_rows_changes_nothing(how):
    whole, pieces = (
        bt.prepare(x, id="id", **ROLES, **how) for x in (PEOPLE, cut(cut(PEOPLE, 0), 1))
    )
    assert_same_data(whole, pieces)
    fits = [
        bt.HazardModel(x, covariates="I(site > 5) + bs(score, df=4)", segments=3).fit(
            smoothing="bic", draws=0
        )
        for x in (whole, pieces)
    ]
    assert_allclose(*(fit.summary()[["ed", "deviance", "bic"]] for fit in fits), rtol=1e-5)
    assert_allclose(*(fit.coefficients() for fit in fits), rtol=1e-5)


def test_aalen_johansen_counts_people_once():
    roles = {k: v for k, v in ROLES.items() if k != "u"} | {"at": [1, 4], "id": "id"}
    xr.testing.assert_allclose(*(bt.aalen_johansen(x, **roles) for x in (PEOPLE, cut(PEOPLE, 0))))


def test_someone_who_leaves_and_returns_enters_once():
    rows = cut(PEOPLE, 0)
    rows["entry"] += 0.5 * (rows["s"] - rows["entry"])
    bars = bt.prepare(rows, id="id", **ROLES, open_group=(80, 90))._table.opening.entrants
    assert bars.sum() == pytest.approx(len(PEOPLE))


def test_a_covariate_that_changes_has_its_true_effect():
    rng, n = np.random.default_rng(0), 4000
    change, budget = rng.exponential(2, n), rng.exponential(1 / 0.3, n)
    exit = np.where(budget < change, budget, change + (budget - change) * 2)  # the hazard halves
    people = pd.DataFrame(
        {"id": range(n), "entry": 0.0, "s": exit.clip(max=6), "died": exit < 6, "x": 0}
    )
    later = people.assign(entry=change, x=1)[change < people["s"]]
    people.loc[later.index, ["s", "died"]] = later[["entry"]].assign(died=False).values.tolist()
    data = bt.prepare(pd.concat([people, later]), s="s", entry="entry", event="died", id="id")
    found = bt.HazardModel(data, covariates="x").fit().coefficients().iloc[0]
    assert found["hazard_ratio_lower"] < 0.5 < found["hazard_ratio_upper"] < 0.6


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"entry": [0, 0.9]}, "overlap in time.*rows 0, 1"),
        ({"event": ["death", "censored"]}, "go on after an event"),
        ({"u": [60, 61]}, "differ in u"),
        ({"id": ["a", None]}, "'id' is missing"),
    ],
)
def test_rows_that_cannot_be_one_persons_are_refused(change, words):
    rows = {"id": "a", "u": 60, "entry": [0, 1], "s": [1, 2], "event": ["censored", "death"]}
    with pytest.raises(bt.DataError, match=words):
        bt.prepare(pd.DataFrame(rows | change), id="id", **ROLES, u_range=(50, 70))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("censored", [None, 0])
def test_the_censored_label_may_be_only_on_rows_that_go_on(censored):
    rows = pd.DataFrame({"id": [1, 1, 2], "entry": [0, 1, 0], "s": [1, 3, 2], "died": [0, 1, 1]})
    roles = {"id": "id", "entry": "entry", "s": "s", "event": "died", "censored": censored}
    assert bt.prepare(rows, **roles).events.sum() == 2
    assert bt.aalen_johansen(rows, **roles, at=[2])["estimate"].item() == 0.5
