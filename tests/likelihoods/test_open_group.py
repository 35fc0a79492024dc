"""Hazards from data whose last age group is open."""

import dense
import numpy as np
import pandas as pd
import pytest
from cohorts import registry, women
from numpy.testing import assert_allclose

import bayestts as bt
from bayestts.likelihoods.open_group import exposure_shares, survival_clock


def error_inside(fit, other, exposure, cut):
    weights = exposure * (exposure.u > cut)
    squares = (fit.log_hazard().estimate - other) ** 2
    return np.sqrt(squares.weighted(weights).mean(["u", "s"]))


@pytest.mark.parametrize("cut", [90, 85])
def test_flchain_with_true_ages_hidden(cut):
    frame = bt.datasets.flchain().query("years > 0").replace({"outcome": {"circulatory": "other"}})
    bins = {"width": (1, 0.5), "u_range": (50, 102), "s_range": (0, 14.5)}
    known = registry(frame, **bins)
    hidden = registry(frame.assign(age=frame["age"].clip(upper=cut)), open_group=(cut, 102), **bins)
    exact, joint = (bt.HazardModel(data, segments=(13, 7)).fit(draws=0) for data in (known, hidden))
    assert error_inside(joint, exact.log_hazard().estimate, known.exposure, cut).max() < 0.06


def test_the_entrants_bend_into_the_group():
    ages = np.arange(50.5, 100)
    people = np.rint(3000 * np.exp(-(((ages - 66) / 12) ** 2) / 2))
    frame = pd.concat(
        pd.DataFrame({"age": ages, "years": years, "outcome": outcome, "count": people})
        for years, outcome in ((2.2, "other"), (6.7, "other"), (10, "alive"))
    )
    data = registry(frame, open_group=(84, 100), weights="count", width=(1, 3.5))
    fit = bt.HazardModel(data, segments=(10, 2)).fit(smoothing=(2, 2), draws=1)
    shares = np.exp(fit._fitted.solutions[0].log_entrants.ravel())
    assert_allclose(shares, people[34:] / people[34:].sum(), atol=0.002)


def late_entrants(n, beta=None):
    rng = np.random.default_rng(2)
    people = bt.simulate.cohort(
        bt.simulate.registry_hazards(),
        50 + 50 * rng.beta(2, 1.5, n),
        follow_up=10,
        entry=rng.uniform(0, 5, n),
        covariates=pd.DataFrame({"x": rng.normal(0.5, 1, n)}),
        beta=beta,
        random_seed=rng,
    )
    return people.rename(columns={"u": "age", "s": "years", "event": "outcome"})


LATE = {"entry": "entry", "censored": "censored", "width": (3, 0.5), "u_range": (49, 100)}


def test_shares_of_exposure_with_late_entry():
    people = late_entrants(60_000)
    known, hidden = registry(people, **LATE), registry(people, open_group=(85, 100), **LATE)
    exposure = known.exposure.sel(u=slice(85, None), s=slice(10))
    hazards = [
        f(exposure.u, known.exposure.s).values for f in bt.simulate.registry_hazards().values()
    ]
    entrants = np.log(np.histogram(people["age"], np.arange(85, 101, 3))[0])
    waiting, errors = hidden._table.opening.waiting[0], []
    for clock in survival_clock(waiting, 0.5), survival_clock(0 * waiting, 0.5):
        shares = exposure_shares(np, entrants, hazards, [1, 1], clock, 0.5)[:, :-1]
        errors.append(np.abs(shares - exposure / exposure.sum("u"))[:, 2:].mean())
    assert errors[0] < 0.006 and errors[1] > 3 * errors[0]


def test_covariates_with_late_entry():
    people = late_entrants(40_000, {"other": {"x": 0.4}})
    known, hidden = registry(people, **LATE), registry(people, open_group=(91, 100), **LATE)
    exact, joint = (
        bt.HazardModel(x, segments=(8, 6), covariates="x").fit(draws=0) for x in (known, hidden)
    )
    assert error_inside(joint, exact.log_hazard().estimate, known.exposure, 91).max() < 0.06
    assert_allclose(joint.coefficients()["estimate"], [0, 0.4], atol=0.03)


def test_intervals_carry_the_ungrouping():
    frame, widths = women(20_000), []
    for open_group in (None, (80, 100)):
        model = bt.HazardModel(registry(frame, open_group=open_group), segments=(6, 3))
        widths.append(
            model.fit(random_seed=0).cif([60, 93], 3).sd.sel(cause="other").values.ravel()
        )
    young, old = widths[1] / widths[0]
    assert 0.85 < young < 1.2 and old > 1.3


def test_two_step_is_the_papers_method():
    frame = women(20_000)
    data = registry(frame, open_group=(90, 100))
    model = bt.HazardModel(data, segments=(5, 3), ungroup="two_step")
    fine = model.ungrouped
    assert_allclose(fine.events[:, :20], data.events[:, :20])
    assert_allclose(fine.exposure[:20], data.exposure[:20])
    assert_allclose(fine.exposure[20:].sum(), data.exposure[20].sum(), rtol=0.05)

    pool = np.eye(21, 25)
    pool[20, 20:] = 1
    design = np.kron(dense.basis(fine.events.u, 50, 100, 5), dense.basis(fine.events.s, 0, 10.5, 3))
    fixed = design, data.events[1].values.ravel(), np.ones(175)
    phis = 10 ** np.arange(-1, 2.01, 0.25)
    fits = [
        dense.poisson_fit(*fixed, dense.penalty((8, 6), (a, b)), np.kron(pool, np.eye(7)))
        for a in phis
        for b in phis
    ]
    best = min(fits, key=lambda fit: fit[3] + 2 * fit[2])[0]
    assert_allclose(
        fine.events[1, 20:], np.exp(design @ best).reshape(25, 7)[20:], rtol=0.05, atol=0.02
    )

    as_observed = bt.HazardModel(bt.from_counts(fine.events, fine.exposure), segments=(5, 3))
    assert_allclose(
        *(m.fit(smoothing="bic", draws=0).cif().estimate for m in (model, as_observed)), atol=1e-8
    )


def test_two_step_keeps_the_time_of_those_who_enter_within_a_bin():
    frame, fits = women(20_000), []
    for entry in (0, 1e-4):
        data = registry(frame.assign(entry=entry), entry="entry", open_group=(90, 100))
        model = bt.HazardModel(data, segments=(5, 3), ungroup="two_step")
        assert_allclose(model.ungrouped.exposure[20:, 0].sum(), data.exposure[20, 0], rtol=0.1)
        fits.append(model.fit(draws=0).cif(92, 1).estimate)
    assert_allclose(*fits, rtol=0.1)


def test_a_group_wider_than_the_ages_below_it_warns():
    data = registry(women(20_000).query("age >= 80"), open_group=(86, 100))
    with pytest.warns(bt.ConvergenceWarning, match="wider than the range of u below it"):
        bt.HazardModel(data, segments=3).fit(draws=0)


@pytest.mark.parametrize("ungroup", ["joint", "two_step"])
def test_an_empty_group_changes_nothing(ungroup):
    young = women().query("age < 90")
    grouped = bt.HazardModel(registry(young, open_group=(90, 100)), segments=3, ungroup=ungroup)
    plain = bt.HazardModel(registry(young), segments=3)
    first, second = (
        model.fit(draws=20, random_seed=0).cif([60, 97], 5) for model in (grouped, plain)
    )
    assert_allclose(first.estimate, second.estimate, atol=1e-3)
    assert first.extrapolated.values.ravel().tolist() == [False, True]


@pytest.mark.parametrize("ungroup", ["joint", "two_step"])
def test_three_causes_one_absent_from_the_group(ungroup):
    frame = women().copy()
    frame.loc[
        (frame["outcome"] == "cancer") & (frame["age"] < 88) & (frame["x"] > 3), "outcome"
    ] = "third"
    data = registry(frame, open_group=(90, 100))
    fit = bt.HazardModel(data, segments=(4, 3), ungroup=ungroup).fit(draws=100, random_seed=0)
    cif = fit.cif(93, 5)
    assert abs(cif.estimate.sum() + fit.survival(93, 5).estimate - 1) < 1e-10
    assert cif.upper.sel(cause="third") < cif.lower.sel(cause="other")
    assert np.isfinite(fit.check().p_value).all()


def test_two_step_refuses_covariates_and_joint_has_no_ungrouped_arrays():
    data = registry(women(), open_group=(90, 100))
    with pytest.raises(bt.DataError, match="joint"):
        bt.HazardModel(data, covariates="x", ungroup="two_step")
    with pytest.raises(bt.DataError, match="two_step"):
        _ = bt.HazardModel(data).ungrouped


def test_two_step_warns_when_its_rates_run_away_and_thin_ages_are_marked():
    frame = women(20_000, 3)
    frame = frame[
        np.random.default_rng(0).random(len(frame)) < np.exp(-np.maximum(frame["age"] - 80, 0) / 5)
    ]
    data = registry(frame, width=(1, 1.5), open_group=(90, 100))
    joint = bt.HazardModel(data, segments=(13, 3)).fit(draws=0).hazard([90.5, 99.5], 1)
    assert joint.extrapolated.values.ravel().tolist() == [False, True]
    model = bt.HazardModel(data, segments=(13, 3), ungroup="two_step")
    model._table.exposure[:, 44:] /= 10.0 ** np.arange(1, 7)[:, None]
    model._specified[0].exposure[:] = model._table.exposure[0]
    with pytest.warns(bt.ConvergenceWarning, match="run away.*joint"):
        found = model.fit(smoothing=(0, 2), draws=0).hazard([90.5, 99.5], 1)
    assert found.extrapolated.values.ravel().tolist() == [False, True] and found.estimate.max() > 10


def test_shares_under_constant_hazards_are_those_of_exponential_times():
    rates, entrants, edges = np.array([[0.1], [0.9]]), np.array([0.7, 0.3]), np.array([0, 1, 3.0])
    widths = np.diff(edges)
    clock = survival_clock(np.zeros(2), widths)
    found = exposure_shares(np, np.log(entrants), [np.tile(rates, 2)], [1.0], clock, widths)
    times = -entrants[:, None] * np.diff(np.exp(-rates * edges)) / rates
    np.testing.assert_allclose(found, times / times.sum(axis=0), rtol=1e-9)


def test_two_step_keeps_the_time_at_risk_of_the_last_bin_too():
    rng = np.random.default_rng(0)
    time = rng.exponential(2, 40_000)
    frame = pd.DataFrame(
        {"u": rng.uniform(60, 90, 40_000), "s": time.clip(max=4), "died": time < 4}
    )
    data = bt.prepare(frame, u="u", s="s", event="died", width=(2, 1), open_group=(80, 90))
    spread = bt.HazardModel(data, ungroup="two_step", segments=4).ungrouped.exposure
    np.testing.assert_allclose(spread[10:].sum("u"), data.exposure[-1], rtol=0.06)
