"""That the counts beside an estimate are of the right people, and that the headings are true."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from _figures import MGUS, mgus_data, mgus_fit

import bayestts as bt

FRAME = bt.datasets.mgus2()
QUICK = {"draws": 40, "random_seed": 1}
WITH_GAPS = FRAME.assign(hgb=np.sin(FRAME.id).where(FRAME.id % 4 > 0), odd=FRAME.id % 2 == 1)


@cache
def fitted_with_gaps():
    data = bt.prepare(WITH_GAPS, missing="drop", **MGUS)
    model = bt.HazardModel(data, covariates="I(age > 70) + odd + s(hgb)", segments=4)
    return data, model.fit(**QUICK)


def in_days():
    rng = np.random.default_rng(1)
    days = np.ceil(rng.exponential(2500, 3000))
    days = days[days != 366]  # that day lies across the start of the range
    return pd.DataFrame({"years": days / 365.25, "died": rng.integers(0, 2, len(days))})


def test_people_are_at_risk_at_ends_of_a_range_that_split_a_day():
    frame = in_days()
    data = bt.prepare(frame, s="years", event="died", s_range=(1, 10), rounding="up")
    fit = bt.HazardModel(data, segments=4).fit(**QUICK)
    expected = [f"{(frame.years >= s).sum():,}" for s in (1, 10)]
    assert bt.table(fit.survival(s=[1, 10]), data=data)["At risk"].iloc[0].tolist() == expected
    kept = fit.data._table.on_round_times[0, [0, -1]]  # what at_risk=True draws
    assert [f"{count:,.0f}" for count in kept] == expected


def test_those_who_lack_a_covariate_are_not_counted():
    data, fit = fitted_with_gaps()
    used = WITH_GAPS.dropna(subset="hgb")
    row = bt.table(fit.standardize(used, s=5), data=data).loc["death"]
    assert row["People"].item() == f"{len(used):,}"
    assert row["Events"].item() == str((used.outcome == "death").sum())
    assert row["At risk"].item() == str((used.years >= 5).sum())
    assert "People (in the data)" in bt.table(fit.standardize(used[:99], s=5), data=data)


def test_a_condition_has_two_levels_and_a_curve_is_named():
    data, fit = fitted_with_gaps()
    used = WITH_GAPS.dropna(subset="hgb")
    table = bt.table(fit.coefficients(), data=data)
    for term, is_true in ("I(age > 70)", used.age > 70), ("odd", used.odd):
        assert table.loc[term].index.tolist() == ["False", "True"]
        assert table.loc[term, "People"].tolist() == [str((~is_true).sum()), str(is_true.sum())]
        assert table.loc[(term, "False")].iloc[-1] == "1 (reference)"
    assert table.columns[-1][0].endswith("not shown, as not one number: s(hgb)")


def test_a_level_without_events_is_marked():
    frame = FRAME.assign(rare=np.where((FRAME.outcome == "death") & (FRAME.id < 60), "yes", "no"))
    model = bt.HazardModel(bt.prepare(frame, **MGUS), covariates="rare", segments=4)
    with pytest.warns(bt.ConvergenceWarning, match="hardly bound"):
        fit = model.fit(random_seed=1)
    death, progression = bt.table(fit.coefficients()).loc[("rare", "yes")]
    assert death.endswith(")") and progression.endswith("[poorly determined]")


def test_counts_say_when_each_group_was_applied_to_everyone():
    fit, data = mgus_fit("sex"), mgus_data("sex")
    assert "People (of the group itself)" in bt.table(fit.standardize(FRAME, s=5), data=data)
    assert "People" in bt.table(fit.standardize(FRAME, s=5, by="sex"), data=data)


def test_sampling_weights_are_not_called_people():
    frame = FRAME.assign(w=FRAME.id % 3 + 1)
    fit = bt.HazardModel(bt.prepare(frame, sampling_weights="w", **MGUS), segments=4).fit(**QUICK)
    words = fit.standardize(frame, s=5).attrs["population"]
    assert words == "averaged over a weighted sample of 1,384 people"


def test_predictions_keep_the_index_and_the_ages_that_were_given():
    data = bt.prepare(FRAME, u="age", completed_age=True, **MGUS)
    fit = bt.HazardModel(data, segments=(3, 3)).fit(**QUICK)
    result = fit.predict(pd.DataFrame({"age": [61, 78]}, index=["A", "B"]), "survival", s=5)
    table = bt.table(result)
    assert table.index.tolist() == [("A", "61"), ("B", "78")]
    assert result["u"].values.tolist() == [61.5, 78.5]
    assert table.columns[0][0] == "Event-free survival, % (95% interval)"


def test_a_regression_of_time_lost_says_what_it_estimates_and_for_whom():
    fit = bt.RMTLRegression(FRAME, **MGUS, cause="death", horizons=10, covariates="sex").fit()
    table = bt.table(fit.predict({"sex": ["F", "M"]}))
    assert table.index.tolist() == ["F", "M"]
    assert table.columns[0][0] == "Mean time lost to death (95% interval)"
    assert bt.table(fit.effects()).columns[0][0].startswith("Effect on the mean time lost to death")


def test_pohar_perme_is_named_and_its_groups_are_counted_in_any_data():
    cohort = bt.datasets.mgus2_deaths()
    roles = {"u": "age", "s": "years", "event": "died", "completed_age": True}
    life = {"year": "year", "life_table": bt.datasets.minnesota()}
    net = bt.pohar_perme(cohort, **roles, **life, at=1, by="sex", standard="icss1")
    table = bt.table(net, data=bt.prepare(cohort, **roles))
    assert "Net survival, Pohar Perme, weighted to icss1, % (95% interval)" in table
    assert table["People"].tolist() == ["631", "753"]


def test_a_covariate_may_run_across_the_page():
    result = mgus_fit(covariates="sex").cif(u=70, s=5, covariates={"sex": ["F", "M"]})
    assert bt.table(result, columns="sex").columns.unique(1).tolist() == ["sex = F", "sex = M"]
    assert bt.table(result, columns="age").equals(bt.table(result, columns="u"))


def test_the_tests_of_proportionality_make_a_table():
    tests = mgus_fit(covariates="sex").proportionality()
    chi2, _, p_value = tests.loc[("death", "sex")]
    row = bt.table(tests).loc[("death", "sex")]
    assert row.tolist() == [f"{chi2:.1f}", "1", f"{p_value:.3f}"]


def test_a_printed_table_has_every_cell_and_no_stretched_column():
    table = bt.table(mgus_fit().standardize(FRAME, s=[1, 5, 10]), data=mgus_data())
    title, *lines = repr(table).splitlines()
    assert title == "Cumulative incidence, averaged over 1,384 people, % (95% interval)"
    assert len(lines) == 4 and max(map(len, lines)) < 130
    for line, (cause, cells) in zip(lines[2:], table.iterrows(), strict=True):
        assert line.split() == " ".join([cause, *cells]).split()
    for reshaped in table.T, table.reset_index(), table.iloc[:0], table.map(len):
        assert "..." not in repr(reshaped)


def test_a_long_table_says_how_many_rows_it_leaves_out():
    table = bt.table(mgus_fit().survival(u=np.linspace(50, 80, 100), s=5))
    assert "... 40 more rows" in repr(table)


def test_printed_data_and_fits_explain_their_numbers():
    frame = in_days().assign(x=lambda frame: (frame.index % 2).where(frame.index > 0))
    data = bt.prepare(frame, s="years", event="died", rounding="up", missing="drop")
    for words in "rows whose status is 0", "cause 1: ", "bins of widths from", "0.002738 (a day)":
        assert words in repr(data)
    assert "times are rounded" in repr(data)
    assert "NaN" not in repr(bt.prepare(frame, s="years", event="died", by="x", missing="drop"))
    printed = repr(mgus_fit(covariates="sex"))
    assert "fast Bayesian fit" in printed and "hazard_ratio_lower" in printed


def test_a_life_table_is_printed_with_its_own_last_age():
    roles = {"u": "age", "s": "years", "event": "died", "year": "year", "completed_age": True}
    life_table = bt.datasets.minnesota().query("age <= 95")
    life_table = life_table.assign(rate=4e-5 * np.exp(0.09 * life_table.age))
    data = bt.prepare(bt.datasets.mgus2_deaths(), **roles, life_table=life_table)
    assert "ages 0 to 95" in repr(data) and "extended to age 110" in repr(data)
