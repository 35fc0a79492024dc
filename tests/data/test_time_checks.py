"""Mixed units are doubted where they are added, and so is a start with nobody at risk."""

from functools import cache

import numpy as np
import pytest
import xarray as xr

import bayestts as bt

PEOPLE = bt.datasets.mgus2().eval("days = years * 365.25").eval("time = years * 12")
OUTCOME = {"event": "outcome", "censored": "censored"}


@cache
def fitted(data):
    """With the default bins and smoothing along s, which follow the many early deaths."""
    return bt.HazardModel(data, segments=(2, 6)).fit(draws=10, random_seed=1)


@pytest.fixture(scope="module")
def in_days():
    return bt.prepare(PEOPLE, u="age", s="days", **OUTCOME, width=(10, None))


ADDITIONS = {
    "two_way": lambda data: bt.HazardModel(data, surface={"death": "two_way"}),
    "t": lambda data: fitted(data).hazard(t=80, s=5),
    "surface": lambda data: fitted(data).plot.surface("hazard", plane="ts"),
    "lexis": lambda data: data.plot.lexis(plane="ts"),
    "events": lambda data: data.plot.events(plane="ts"),
}


@pytest.mark.parametrize("name", ADDITIONS)
def test_years_and_days_are_doubted_only_where_they_are_added(name, in_days):
    fitted(in_days).cif(u=70, s=1000)
    with pytest.warns(bt.DataWarning, match="'age' seems to be in years and 'days' in days"):
        ADDITIONS[name](in_days)


@pytest.mark.parametrize(
    ("u", "s", "frame"),
    [
        ("age", "time", PEOPLE),
        ("age", "days", PEOPLE.assign(days=PEOPLE["years"] / 2)),
        ("diagnosed", "time", PEOPLE.eval("diagnosed = 1960 + id % 30")),
    ],
)
def test_months_short_follow_up_and_calendar_years(u, s, frame):
    with pytest.warns(bt.DataWarning, match="one unit"):
        ADDITIONS["two_way"](bt.prepare(frame, u=u, s=s, **OUTCOME))


@pytest.mark.parametrize(
    ("u", "s", "frame"),
    [
        ("age", "years", PEOPLE),
        ("age", "days", PEOPLE.eval("age = age * 365.25")),
        ("age_days", "days", PEOPLE.eval("age_days = age")),
    ],
)
def test_one_unit_is_not_doubted(u, s, frame):
    ADDITIONS["two_way"](bt.prepare(frame, u=u, s=s, **OUTCOME))


def test_years_and_days_have_no_check_along_their_sum(in_days):
    checks = fitted(in_days).check().check.values.tolist()
    assert checks == ["u", "s", "dispersion", "empty", "cumulative"]


@pytest.mark.parametrize(("first_u", "has_t"), [(2000, False), (50, True)])
def test_counts_by_calendar_year_have_no_check_along_year_plus_age(first_u, has_t):
    coords = {"u": first_u + np.arange(8) + 0.5, "s": np.arange(8) + 0.5}
    exposure = xr.DataArray(np.full((8, 8), 1000.0), coords)
    fit = fitted(bt.from_counts(exposure / 100, exposure))
    assert ("t" in fit.check().check) == has_t


def test_an_attained_age_in_years_beside_days():
    with pytest.warns(bt.DataWarning, match="one unit"):
        bt.prepare(PEOPLE.assign(days=PEOPLE["years"] / 2), t="age", s="days", **OUTCOME)


def test_nobody_at_risk_at_the_start():
    late, roles = PEOPLE.query("years > 5").assign(entry=5), {"s": "years", "entry": "entry"}
    with pytest.warns(bt.DataWarning, match=r"prior.*s_range=\(5, 36\).*given=5"):
        bt.prepare(late, **roles, **OUTCOME, s_range=(0, 36))
    assert bt.prepare(late, **roles, **OUTCOME).exposure.s_start[0] == 5
    with pytest.warns(bt.DataWarning, match="in the groups 'M' until"):
        bt.prepare(late.assign(entry=5 * (late["sex"] == "M")), **roles, **OUTCOME, by="sex")
    bt.prepare(late, **roles, **OUTCOME, s_range=(5, 36))
    bt.prepare(late.assign(entry=0.5), **roles, **OUTCOME)
