"""Warnings and errors name a remedy that the user can follow."""

import pytest
from _figures import MGUS

import bayestts as bt


def test_a_level_without_events_is_named_in_words():
    frame = bt.datasets.mgus2()
    frame["stage"] = 1 + ((frame.outcome != "progression") & (frame.id % 20 == 0))
    model = bt.HazardModel(bt.prepare(frame, **MGUS), covariates="C(stage)")
    message = "'progression'.*'stage = 2'.*no events of this cause: merge it"
    with pytest.warns(bt.ConvergenceWarning, match=message):
        model.fit(draws=0)


def test_a_loose_trend_is_told_of_the_additive_surface():
    late = bt.datasets.mgus2().query("years > 4").assign(entry=4.0)
    with pytest.warns(bt.DataWarning, match="Nobody is at risk until"):
        data = bt.prepare(late, u="age", entry="entry", by="sex", **MGUS, s_range=(0, 36))
    with pytest.warns(bt.ConvergenceWarning, match='cover too little.*surface="additive"'):
        bt.HazardModel(data, segments=(3, 4)).fit(draws=0, cores=1)


def test_a_missing_covariate_says_which_call_takes_missing():
    data = bt.prepare(bt.datasets.mgus2().eval("hgb = age.where(id > 5)"), **MGUS)
    with pytest.raises(bt.DataError, match=r'pass missing="drop" to bt\.prepare'):
        bt.HazardModel(data, covariates="hgb")


def test_years_of_two_digits_get_the_call_that_converts_them():
    frame = bt.datasets.mgus2_deaths().assign(year="26Aug94")
    roles = {"u": "age", "s": "years", "event": "died", "year": "year"}
    with pytest.raises(bt.DataError, match=r"""frame\['year'\], format="mixed"\).*centuries"""):
        bt.prepare(frame, **roles, life_table=bt.datasets.minnesota())
