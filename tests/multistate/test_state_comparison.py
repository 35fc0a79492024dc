"""``bt.compare`` for fits of several states."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from returning_cohort import SMALL, repeating, returning, returning_fit
from state_cohorts import ROLES, markov, markov_fit

import bayestts as bt

ILLNESS = np.array([[0, 0.3, 0.1], [0, 0, 0.4], [0, 0, 0]])


def fitted(rows, covariates=None, segments=3, **arguments):
    model = bt.MultiStateModel(rows, **ROLES | arguments, covariates=covariates, segments=segments)
    return model.fit(**SMALL)


def of_state(fits, state):
    return {name: fit.transitions[state] for name, fit in fits.items()}


@pytest.mark.arviz
def test_the_criteria_are_sums_over_the_states():
    rows = markov(300, rates=ILLNESS)
    fits = {"few": fitted(rows, "x", segments=2), "more": fitted(rows, "x", segments=4)}
    table = bt.compare(fits)
    columns = ["ed", "aic", "bic", "elpd_loo", "high_pareto_k"]
    by_state = [bt.compare(of_state(fits, state))[columns] for state in ("start", "a")]
    assert_allclose(table[columns], sum(by_state))
    assert 0 == table.max_occupation_diff["few"] < table.max_occupation_diff["more"] < 0.05

    # Each state's own records, made by hand, give the same scores by person.
    later = rows[rows.start > 0]
    later = later.assign(**{"time at a": later.start, "time since a": later.stop - later.start})
    records = {"start": rows[rows.start == 0], "a": later}
    by_state = [
        bt.compare(of_state(fits, state), criteria="loo", records=frame).elpd_loo
        for state, frame in records.items()
    ]
    assert_allclose(bt.compare(fits, criteria="loo", records=rows).elpd_loo, sum(by_state))


def test_people_with_returns_are_left_out_whole():
    fits = {"x": returning_fit("x"), "none": returning_fit()}
    table = bt.compare(fits, records=returning())
    assert table.attrs["left_out"]["aic"].startswith("Exits from 'low': 'x' has covariates")
    assert table.elpd_diff["none"] < -table.elpd_diff_se["none"] < 0
    shuffled = bt.compare(fits, records=returning().sample(frac=1, random_state=1))
    assert_allclose(shuffled.filter(like="elpd"), table.filter(like="elpd"))
    with pytest.raises(bt.DataError, match="Exits from 'low': .* Give records="):
        bt.compare(fits, criteria="loo")
    with pytest.raises(bt.DataError, match="records are not those that 'x' was fitted to"):
        bt.compare(fits, records=returning().query("id > 10"))
    with pytest.raises(bt.DataError, match="records lack the columns 'state'"):
        bt.compare(fits, records=returning().drop(columns="state"))


def test_a_frequency_is_scored_as_that_many_people():
    rows = repeating()
    roles = {"initial": "none", "repeats": "infection", "s_range": (0, 6)}
    copies = pd.concat([rows, rows.assign(id=rows.id + 1000)])
    scores = []
    for frame, weights in (rows.assign(n=2), "n"), (copies, None):
        fits = {text: fitted(frame, text, weights=weights, **roles) for text in ("x", "arm")}
        scores.append(bt.compare(fits, criteria="loo", records=frame)[["elpd_loo", "elpd_se"]])
    assert_allclose(*scores, 1e-3)


def test_other_kinds_of_fit_are_refused():
    fit = markov_fit()
    with pytest.raises(bt.DataError, match="'one' is a HazardFit, but a MultiStateFit"):
        bt.compare({"one": fit.transitions["a"], "all": fit})
    with pytest.raises(bt.DataError, match="different states"):
        bt.compare({"a": fit, "b": returning_fit()})
    with pytest.raises(bt.DataError, match="only one fit"):
        bt.compare({"a": fit})
    with pytest.raises(bt.DataError, match="'occupation', not 'cif'"):
        bt.compare({"a": fit, "b": fit}, criteria="cif")
