"""The tables and checks of a fit of several states, and the people who are counted beside them."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from returning_cohort import returning, returning_fit, returning_model
from state_cohorts import QUICK, ROLES, colon, colon_fit, colon_model, markov, markov_fit

import bayestts as bt


def test_the_tables_have_every_transition():
    fit, model = colon_fit("rx"), colon_model("rx")
    assert fit.summary()["events"].to_dict() == {
        ("surgery", "recurrence"): 468,
        ("surgery", "death"): 38,
        ("recurrence", "death"): 414,
    }
    own = fit.transitions["recurrence"].coefficients(prob=0.9)
    assert_allclose(fit.coefficients(prob=0.9).loc["recurrence"], own)
    table = bt.table(fit.coefficients(), data=model)
    assert table.loc[("recurrence", "rx", "Obs")].tolist() == [
        "176",
        "0",
        "155",
        "",
        "1 (reference)",
    ]
    assert "rx[T.Lev+5FU]" in repr(fit) and markov_fit().coefficients().empty


def test_a_table_counts_those_in_each_state():
    rows, result = colon(), colon_fit("rx").standardize(colon(), s=[0, 5], by="rx")
    line = bt.table(result, data=colon_model("rx")).loc[("recurrence", "Obs")]
    own = rows[rows.rx == "Obs"]
    there = (own.start > 0) & (own.start < 5) & (own.stop >= 5)
    assert line.tolist()[:2] + line.tolist()[4:] == ["315", "177", "0", str(there.sum())]
    assert line.iloc[3].startswith(
        f"{100 * result.estimate.sel(state='recurrence', rx='Obs', s=5):.1f} ("
    )
    steps = bt.aalen_johansen(rows, **ROLES, initial="surgery", by="rx", at=5)
    line = bt.table(steps, data=colon_model("rx")).loc[("Obs", "recurrence")]
    assert line.iloc[[0, 1, 3]].tolist() == ["315", "177", str(there.sum())]
    given = bt.table(colon_fit().occupation(60, 5, given=("recurrence", 2, 3)))
    assert "if in recurrence at time = 3, entered at 2" in given.columns[0][0]


def test_a_table_tells_people_from_entries():
    rows = returning()
    result = returning_fit().occupation(s=[0, 2], given=["low", "high"])
    table = bt.table(result, data=returning_model())
    in_high = rows[rows.state == "high"]
    expected = {
        ("People (whole cohort)", ""): rows.id.nunique(),
        ("People ever in the state (whole cohort)", ""): in_high.id.nunique(),
        ("Entries into the state (whole cohort)", ""): (rows.event == "high").sum(),
        ("At risk (whole cohort)", "time = 0"): (in_high.start == 0).sum(),
        ("At risk (whole cohort)", "time = 2"): len(in_high.query("start < 2 <= stop")),
    }
    for given in "low", "high":
        assert table.loc[("high", given), list(expected)].tolist() == [*map(str, expected.values())]


def test_the_coefficients_of_later_stays_count_each_person_once():
    table = bt.table(returning_fit("arm").coefficients(), data=returning_model("arm"))
    later = returning().query("state == 'high' and start > 0 and arm == 'B'")
    line = table.loc[("high (later stays)", "arm", "B")]
    assert (
        line["People with time in the state"].item() == str(later.id.nunique()) != str(len(later))
    )
    assert line["Events", "low"] == str((later.event == "low").sum())


def test_the_check_has_every_move_that_is_made():
    fit = markov_fit("x", draws=100)
    checks = fit.check()
    for state, exits in fit.transitions.items():
        alone = exits.check()
        xr.testing.assert_equal(checks.sel(state=state, cause=alone.cause, drop=True), alone)
    never_made = checks.sel(state="b", cause="a")
    assert never_made.p_value.isnull().all() and not never_made.flagged.any()
    table = bt.table(checks)
    p_value = checks.p_value.sel(state="a", cause="end", check="u").item()
    assert len(table) == 6 * 7
    assert table.loc[("a", "end", "u"), "p-value"] == f"{p_value:.2f}"


def test_clustered_stays_have_fewer_checks():
    table = bt.table(returning_fit().check())
    assert type(table) is type(bt.table(markov_fit().occupation(60, 1)))
    assert table.loc[("low", "high")].index.tolist() == ["cumulative"]
    assert table.loc[("low (later stays)", "high")].index.tolist() == ["u", "cumulative"]


def test_proportionality_is_tested_in_the_states_with_covariates():
    fit = bt.MultiStateModel(markov(), **ROLES, covariates={"a": "x"}, segments=3).fit(**QUICK)
    tests = fit.proportionality()
    assert tests.index.tolist() == [("a", "b", "x"), ("a", "end", "x")]
    assert_allclose(tests, fit.transitions["a"].proportionality())
    with pytest.raises(bt.DataError, match="no covariates"):
        returning_fit().proportionality()


def test_a_failed_check_of_proportionality_names_the_state():
    rows = markov()
    rows["late"] = np.where(rows.stop > 1.5, rows.id % 4 > 0, rows.id % 4 == 0) * 1.0
    with pytest.warns(bt.ConvergenceWarning):
        fit = bt.MultiStateModel(rows, **ROLES, covariates={"start": "late"}, segments=3).fit(
            **QUICK
        )
        checks = fit.check()
    assert checks.attrs["advice"].startswith("Exits from 'start': For 'late' (cause")
    assert "Write tv(late)" in checks.attrs["advice"]
