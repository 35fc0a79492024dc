"""Pohar Perme's estimator against relsurv, and against a slow sum over small steps."""

import numpy as np
import pandas as pd
import pytest

import bayestts as bt

COHORT, LIFE = bt.datasets.mgus2_deaths(), bt.datasets.minnesota()
ROLES = {"s": "years", "event": "died", "u": "age", "year": "year", "completed_age": False}


def net(frame=COHORT, life=LIFE, **options):
    return bt.pohar_perme(frame, life_table=life, **ROLES | options)


def test_agrees_with_relsurv():
    # relsurv 2.2-9: rs.surv(add.times=1:6000) at mid-year ages and dates, with survexp.mn's years
    # changing on 1 January.
    at = [1 / 12, 1, 5, 10, 15]
    cohort = COHORT.assign(age=COHORT.age + 0.5)
    everyone, by_sex = net(cohort, at=at), net(cohort, at=at, by="sex")
    np.testing.assert_allclose(
        np.vstack([everyone.estimate, by_sex.estimate]),
        [
            [0.973448, 0.917363, 0.853447, 0.670473, 0.463567],
            [0.971385, 0.939270, 0.895365, 0.711207, 0.441384],
            [0.975177, 0.899045, 0.818296, 0.635561, 0.479287],
        ],
        atol=2e-4,
    )
    np.testing.assert_allclose(
        everyone.sd, [0.00455733, 0.00938284, 0.01858846, 0.03934848, 0.0549702], rtol=1e-3
    )
    assert ((everyone.lower < everyone.estimate) & (everyone.estimate < everyone.upper)).all()


def test_without_background_it_is_kaplan_meier():
    frame = COHORT.assign(entry=np.where(COHORT.id % 3, 0, COHORT.years / 2))
    frame.loc[:5, ["years", "entry"]] = 0
    ours = net(frame, LIFE.assign(rate=0.0), entry="entry")
    theirs = bt.aalen_johansen(frame, s="years", event="died", entry="entry")
    np.testing.assert_array_equal(ours.s, theirs.s)
    np.testing.assert_allclose(ours.estimate, 1 - theirs.estimate[0], atol=1e-10)


def test_late_entry_against_small_steps():
    rng = np.random.default_rng(2)
    exit = rng.integers(1, 2000, 200)
    entry = rng.integers(0, exit) * (rng.random(200) < 0.6)
    rate, died = rng.choice([0.01, 0.2], 200), rng.random(200) < 0.6
    frame = pd.DataFrame({"years": exit / 400, "entry": entry / 400, "died": died, "kind": rate})
    frame = frame.assign(age=70.3, year=2000.1, kind=frame.kind.astype(str))
    life = pd.DataFrame({"age": 70, "year": 2000, "rate": [0.01, 0.2], "kind": ["0.01", "0.2"]})
    step = np.arange(1, 1601)[:, None]
    weight = np.exp(rate * step / 400) * (entry < step) * (step <= exit)
    dying = (weight * died * (step == exit)).sum(axis=1) / weight.sum(axis=1)
    expected = np.cumprod((1 - dying) * np.exp(weight @ rate / weight.sum(axis=1) / 400))
    found = net(frame, life, entry="entry", at=[0.5, 1.2525, 4])
    np.testing.assert_allclose(found.estimate, expected[[199, 500, 1599]], rtol=2e-4)


def test_weights_are_frequencies_and_order_is_nothing():
    counts = COHORT.id % 3
    repeated = COHORT.loc[COHORT.index.repeat(counts)].sample(frac=1, random_state=1)
    weighted = net(COHORT.assign(n=counts), weights="n", at=[2, 9])
    np.testing.assert_allclose(weighted.to_dataarray(), net(repeated, at=[2, 9]).to_dataarray())


def test_an_answer_does_not_depend_on_the_other_times():
    np.testing.assert_allclose(
        net(at=3.3).to_dataarray()[:, 0], net(at=[3.3, 20]).to_dataarray()[:, 0]
    )
    late = net(at=[0, COHORT.years.max(), 50])
    assert late.estimate[0] == 1 and late.estimate[1] == late.estimate[2]
    assert list(late.extrapolated) == [False, False, True]


def test_standardized_by_age():
    bands = COHORT.assign(band=np.digitize(COHORT.age, [45, 55, 65, 75]))
    parts, shares = net(bands, by="band", at=5), np.array([0.07, 0.12, 0.23, 0.29, 0.29])
    whole = net(standard="icss1", at=5)
    np.testing.assert_allclose(whole.estimate, shares @ parts.estimate.values)
    np.testing.assert_allclose(whole.sd**2, shares**2 @ parts.sd.values**2)
    with pytest.raises(bt.DataError, match="nobody is aged '15-44'"):
        net(COHORT[COHORT.age > 50], standard="icss1")


def test_an_open_group_hides_its_ages():
    coded = COHORT.assign(age=COHORT.age.clip(upper=85))
    exact, pooled = net(at=5).estimate, net(coded, open_group=(85, 100), at=5).estimate
    assert pooled == net(open_group=(85, 100), at=5).estimate
    assert abs(pooled - exact) < abs(net(coded, at=5).estimate - exact)


@pytest.mark.parametrize("name", ["year", "sex", "age"])
def test_missing_values(name):
    frame = COHORT.assign(**{name: COHORT[name].mask(COHORT.index < 3)})
    with pytest.raises(bt.DataError, match=f"'{name}' is missing in rows 0, 1, 2"):
        net(frame)
    dropped = net(frame, missing="drop", at=5)
    assert dropped.attrs[f"dropped: {name} missing"] == 3
    assert dropped.estimate == net(COHORT[3:], at=5).estimate


def test_warnings():
    with pytest.warns(bt.DataWarning, match="days divided"):
        assert np.isfinite(net(COHORT.assign(years=COHORT.years * 365), at=365).estimate)
    late = COHORT[COHORT.years > 2].assign(entry=1.0)
    with pytest.warns(bt.DataWarning, match="Nobody is at risk just after s = 0"):
        net(late, entry="entry")
