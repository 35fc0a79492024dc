"""Life tables that end early, against the simulated Gompertz law that they were made from."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayestts as bt
from bayestts.lifetables.life_table import LifeTable

TRUE = 5e-5 * np.exp(0.092 * np.arange(131))
SURVIVORS = np.exp(-np.append(0, TRUE.cumsum()))
LIVED = -np.diff(SURVIVORS) / TRUE


def published(starts, kind):
    """With an open last group."""
    deaths = np.add.reduceat(-np.diff(SURVIVORS), starts)
    values = {
        "mx": deaths / np.add.reduceat(LIVED, starts),
        "qx": np.append((deaths / SURVIVORS[starts])[:-1], 1),
        "lx": SURVIVORS[starts],
    }
    return pd.DataFrame({"age": [*starts[:-1], f"{starts[-1]}+"], "year": 2000, kind: values[kind]})


@pytest.mark.parametrize("kind", ["mx", "qx", "lx"])
@pytest.mark.parametrize("step", [1, 5])
@pytest.mark.parametrize("last", [75, 85, 95])
def test_the_log_rate_goes_on_along_its_line(kind, step, last):
    rates = LifeTable.of(published([*range(0, last + 1, step)], kind)).rates[0, :, 0]
    assert_allclose(rates[last:106], TRUE[last:106], rtol=0.04)


@pytest.mark.parametrize("factor", [0.85, 1.3])
def test_it_agrees_with_the_open_groups_own_rate(factor):
    table = published([*range(86)], "mx")
    table.loc[85, "mx"] *= factor
    rates = np.repeat(LifeTable.of(table).rates[0, 85:, 0], 1000)
    expectation = np.exp(-rates.cumsum() / 1000).sum() / 1000
    assert 1 / expectation == pytest.approx(table["mx"].iloc[-1], rel=1e-3)


def test_a_last_age_that_is_closed_keeps_its_rate():
    table = pd.DataFrame({"age": range(90), "year": 2000, "rate": TRUE[:90]})
    assert_allclose(LifeTable.of(table).rates[0, :, 0], TRUE[:111])


@pytest.mark.parametrize("rates", [TRUE[:100], np.full(86, 0.02), TRUE[:86][::-1], TRUE[:40]])
def test_full_tables_and_those_without_a_rise_stay_as_they_are(rates):
    table = pd.DataFrame({"age": range(len(rates)), "year": 2000, "rate": rates})
    with warnings.catch_warnings(action="ignore", category=bt.DataWarning):  # unlike human rates
        assert_allclose(LifeTable.of(table).rates[0, :, 0], rates)


def test_a_real_table_cut_at_85_gives_the_net_survival_of_the_whole():
    life, people = bt.datasets.minnesota(), bt.datasets.mgus2_deaths()
    roles = {"u": "age", "s": "years", "event": "died", "year": "year"}
    whole, cut = (
        bt.pohar_perme(people, **roles, life_table=x, at=[5, 10])
        for x in (life, life[life.age < 85])
    )
    assert (abs(cut.estimate - whole.estimate) < whole.sd / 3).all()
    assert any("extended along their trend from age 84" in line for line in cut.attrs)


@pytest.mark.parametrize(
    "ages",
    [
        ["Y_LT1", "Y1", "Y2-4", "Y_GE5"],
        ["Less than 1 year", "1 year", "From 2 to 4 years", "5 years or over"],
    ],
)
def test_eurostats_ages(ages):
    export = pd.DataFrame({"indic_de": "DEATHRATE", "age": ages, "TIME_PERIOD": 2019})
    table = bt.read_life_table(export.assign(OBS_VALUE=[4e-3, 3e-4, 2e-4, 1e-2]))
    assert table["age"].tolist() == [0, 1, 2, 5]


def test_the_uns_year_is_called_time():
    export = pd.DataFrame(
        {"Time": 2019, "MidPeriod": 2019.5, "AgeGrp": range(101), "mx": TRUE[:101]}
    )
    table = bt.read_life_table(export.assign(AgeGrpStart=range(101), AgeGrpSpan=1))
    assert table["year"].eq(2019).all()
    assert_allclose(table["rate"], TRUE[:101])
