"""Coarse steps, in cohorts whose likelihood has no clear peak."""

import numpy as np
import pytest
from cohorts import women

import bayestts as bt
from bayestts.inference.draws.importance import ImportanceSample


def test_two_step_ungrouping_leaves_each_event_its_half_step():
    frame = women(1500).assign(years=lambda rows: np.ceil(rows["years"] / 2) * 2)
    frame.loc[frame["age"] > 85, ["years", "outcome"]] = 2.0, "other"
    roles = {"u": "age", "s": "years", "event": "outcome", "censored": "alive", "rounding": "up"}
    data = bt.prepare(frame.assign(age=frame["age"].clip(upper=85)), **roles, open_group=(85, 100))
    table = bt.HazardModel(data, ungroup="two_step", segments=3)._table
    assert table.steps.events[:, -3:].sum() > 0
    assert (table.steps.time / 2 <= table.exposure + 1e-12).all()


def test_a_fit_says_so_if_no_other_smoothing_has_a_mode(monkeypatch):
    data = bt.prepare(women(), s="years", event="outcome", censored="alive")
    expected = bt.HazardModel(data).fit(random_seed=1).cif(s=5)
    monkeypatch.setattr(ImportanceSample, "_gaussian", lambda self, node: None)
    with pytest.warns(bt.ConvergenceWarning, match="intervals may be off"):
        found = bt.HazardModel(data).fit(random_seed=1).cif(s=5)
    assert np.allclose(found["upper"], expected["upper"], atol=0.003)
