"""The probabilities of the states, against closed forms, simulation and slow integration."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.integrate import cumulative_trapezoid
from scipy.linalg import expm
from small_fits import assert_summarizes
from state_cohorts import QUICK, RATES, ROLES, colon, colon_fit, markov, markov_fit, with_estimates

import bayestts as bt
from bayestts.multistate.flow import flow
from bayestts.multistate.questions import Questions
from bayestts.quantities.averages.curves import Shift

TIMES = np.array([0, 0.003, 0.1, 0.77, 2, 5, 8])
QUANTITIES = "occupation", "time_in_state", "ever_entered"


def with_hazards(fit, log_hazard):
    """The fit with the splines of ``log_hazard(state, to, u, s)``, and no other effects."""

    def change(position, cause, estimate):
        surface = estimate.log_hazard.surface
        u, s = np.meshgrid(*(replace(x, segments=40).knots for x in (surface.u, surface.s)))
        values = log_hazard(position, fit._fitted.states.index(cause), u.ravel(), s.ravel())
        centre = 0 * estimate.centre
        centre[: surface.size] = np.linalg.lstsq(surface.rows(u.ravel(), s.ravel()), values)[0]
        return replace(estimate, centre=centre)

    return with_estimates(fit, change)


def constant(rates):
    return with_hazards(markov_fit(), lambda j, k, u, s: np.log(rates[j, k]) + 0 * s)


def generator(rates):
    return rates - np.diag(rates.sum(axis=1))


@pytest.mark.parametrize("faster", [1, 30, 3000])
def test_constant_hazards_give_the_matrix_exponential(faster):
    """Also where the stays in one state are far shorter than the steps."""
    rates = RATES * np.array([1, faster, 1, 1])[:, None]
    fit, q = constant(rates), generator(rates)
    assert_allclose(
        fit.occupation(60, TIMES).estimate[:, 0].T, [expm(q * s)[0] for s in TIMES], 0, 5e-4
    )
    areas = [expm(np.block([[q, np.eye(4)], [np.zeros((4, 8))]]) * s)[0, 4:] for s in TIMES]
    assert_allclose(fit.time_in_state(60, TIMES).estimate[:, 0].T, areas, 0, 2e-3)
    for k in range(4):
        kept = generator(rates * (np.arange(4) != k)[:, None])
        assert_allclose(
            fit.ever_entered(60, TIMES).estimate[k, 0],
            [expm(kept * s)[0, k] for s in TIMES],
            0,
            5e-4,
        )


@pytest.mark.parametrize("given", [1.5, ("a", 0.5, 1.5), ("b", 1.5, 1.5), ("start", 0, 1.5)])
def test_with_constant_hazards_only_the_present_state_matters(given):
    row, times = ["start", "a", "b"].index(given[0]) if given != 1.5 else 0, np.array([1.5, 2, 8])
    found = constant(RATES).occupation(60, times, given=given).estimate[:, 0].T
    assert_allclose(found, [expm(generator(RATES) * (s - 1.5))[row] for s in times], 0, 5e-4)


def two_scales(state, to, u, s):
    """After a move, the hazards fall with its time and change with the time since."""
    if not state:
        return np.log(RATES[0, to]) + 0.03 * (u - 65) - 0.1 * s * (to == 1)
    return np.log(3 * RATES[state, to]) - 0.35 * u + (0.2 - 0.25 * to) * s + 0.03 * u * s


def simulated(fit, state, since, start, n=200_000):
    """Each one's state at every step of 0.01. Beyond the bins, hazards stay as they are."""
    rng, paths = np.random.default_rng(0), [np.full(n, state, dtype=np.int8)]
    entered, grids = np.full(n, float(since)), [x.table.grid for x in fit._fitted.parts]
    for t in np.arange(start + 0.005, 6, 0.01):
        now = paths[-1].copy()
        for j, grid in enumerate(grids):  # whoever has just moved has half a step there
            rows = np.flatnonzero(now == j)
            u = entered[rows].clip(grid.u.low, grid.u.high) if j else 70.0
            s, span = t - entered[rows], np.where(paths[-1][rows] == j, 0.01, 0.005)
            rates = np.array([np.exp(two_scales(j, k, u, s)) for k in range(j + 1, 4)])
            moves = rng.random(len(rows)) < -np.expm1(-span * rates.sum(axis=0))
            shares = np.cumsum(rates[:, moves], axis=0) / rates[:, moves].sum(axis=0)
            now[rows[moves]] = j + 1 + (rng.random(moves.sum()) > shares).sum(axis=0)
            entered[rows[moves]] = t
        paths.append(now)
    return np.array([np.bincount(x, minlength=4) / n for x in paths]).T


@pytest.mark.parametrize(("state", "since", "start"), [(0, 0, 0), (1, 1, 3)])
def test_hazards_on_two_scales_give_what_a_large_simulation_does(state, since, start):
    fit, given = with_hazards(markov_fit(), two_scales), (["start", "a"][state], since, start)
    shares, steps = simulated(fit, state, since, start), np.array([30, 100, 300, 600 - 100 * start])
    times = start + steps / 100
    assert_allclose(
        fit.occupation(70, times, given=given).estimate[:, 0], shares[:, steps], 0, 4e-3
    )
    areas = cumulative_trapezoid(shares, dx=0.01, initial=0)[:, steps]
    assert_allclose(fit.time_in_state(70, times, given=given).estimate[:, 0], areas, 0, 0.012)


def test_each_draw_is_the_slow_integral_of_the_states_own_draws():
    rows = colon().assign(site=lambda x: x.id % 7)
    rows["sex"] = 1 * (((rows.stop - rows.start > 1) == (rows.start > 1)) ^ (rows.id % 3 == 0))
    formula = "tv(node4) + tv(sex, along='both') + s(id) + (1 | site)"
    model = bt.MultiStateModel(
        rows, **ROLES, u="age", covariates={"recurrence": formula}, segments=5
    )
    fit, person = model.fit(**QUICK | {"draws": 4}), {"node4": 1, "sex": 0, "id": 40, "site": 3}
    edges = np.linspace(0, 5, 1001)
    v = xr.DataArray(edges[1:] - 0.0025, dims="v")
    entering = fit.transitions["start"].draws("cif", 47, edges).sel(cause="recurrence").diff("s")
    staying = fit.transitions["recurrence"].draws(
        "survival", v, 5 - v, covariates=person | {"age": 47}
    )
    expected = (entering.values[0, :, 0] * staying.values[0]).sum(axis=1)
    found = fit.draws("occupation", 47, 5, covariates=person).sel(state="recurrence")
    assert_allclose(found.values.ravel(), expected, 0, 4e-4)
    assert np.ptp(expected) > 0.01


def test_a_shift_of_the_log_hazards_turns_one_person_into_another():
    """As it does a representative. Each state's part of it runs on that state's own clock."""
    hazards = Questions(markov_fit("arm + tv(x)")._fitted, ("a", 1, 2)).hazards
    x = hazards.formulas.matrix(pd.DataFrame({"arm": ["A", "B"], "x": [-3, 4]}))
    assert hazards.varying_columns == np.flatnonzero(x[0] == -3).tolist()
    own, u, knots = flow.Flow(hazards, 2.0).of(x), np.array([60.0, 60.0]), np.linspace(2, 8, 200)
    shift = Shift(knots, np.diff(own.unfolded(u, np.arange(2), knots), axis=1))
    found = own.of_people("occupation", u[:1], np.array([0]), TIMES[-2:], shift)
    assert_allclose(found, own.of_people("occupation", u[:1], np.array([1]), TIMES[-2:]), 0, 1e-5)


def test_the_conditional_question_is_the_later_states_own():
    fit, person = colon_fit("rx"), {"rx": "Lev"}
    found = fit.occupation(55, [3, 4, 6], covariates=person, given=("recurrence", 2, 3))
    own = fit.transitions["recurrence"].cif(2, [1, 2, 4], covariates=person | {"age": 55}, given=1)
    assert_allclose(
        found.sel(state="death").to_dataarray(), own.isel(cause=0).to_dataarray(), 0, 1e-12
    )
    assert not found.estimate.sel(state="surgery").any()
    assert (found.attrs["given"], found.attrs["given_state"]) == (3, "recurrence")


@pytest.mark.parametrize("given", [None, 2.5])
def test_with_only_final_states_they_are_the_cif_and_the_time_lost(given):
    people = bt.datasets.mgus2()
    roles = {"u": "age", "s": "years", "event": "outcome", "censored": "censored"}
    roles |= {"completed_age": True}
    fit = bt.MultiStateModel(people, id="id", **roles, covariates="sex").fit(
        draws=50, random_seed=3
    )
    plain = bt.HazardModel(bt.prepare(people, **roles), covariates="sex").fit(
        draws=50, random_seed=3
    )
    asked = {"u": [50, 81], "covariates": {"sex": "M"}, "given": given}
    for ours, first, rest in ("occupation", "survival", "cif"), ("time_in_state", "rmst", "rmtl"):
        found = getattr(fit, ours)(**asked).to_dataarray()
        assert_allclose(found[:, 0], getattr(plain, first)(**asked).to_dataarray(), 0, 1e-11)
        assert_allclose(found[:, 1:], getattr(plain, rest)(**asked).to_dataarray(), 0, 1e-11)
        found, expected = (
            x.standardize(people, name, s=9, given=given).to_dataarray()
            for x, name in ((fit, ours), (plain, rest))
        )
        assert_allclose(found[:, 1:], expected, 0, 1e-11)


@pytest.mark.parametrize("given", [None, 1.0, ("a", 0.2, 1.0)])
def test_every_draw_is_a_distribution_that_moves_on(given):
    fit, times = (
        markov_fit("tv(x) + (1 | site)"),
        np.sort(np.random.default_rng(0).uniform(1, 8, 40)),
    )
    asked = {"u": [50, 80], "s": times, "covariates": {"x": [-6, 9], "site": 99}, "given": given}
    now, spent, ever = (fit.draws(name, **asked) for name in QUANTITIES)
    assert_allclose(now.sum("state"), 1)
    assert_allclose(spent.sum("state") - (now.s - bool(given)), 0, atol=1e-12)
    assert now.min() >= 0 and spent.min() >= 0 and (now <= ever + 1e-12).all()
    assert ever.diff("s").min() > -1e-12
    assert_allclose(now.sel(state="end"), ever.sel(state="end"))
    assert_summarizes(fit.occupation(**asked, prob=0.8), now, 0.8)


@pytest.mark.parametrize("quantity", QUANTITIES)
def test_an_answer_does_not_depend_on_what_else_is_asked(quantity, monkeypatch):
    ask, times = getattr(markov_fit(), quantity), [7, 0.3, 2.5, 0, 1]
    together = ask([55, 72], times)
    alone = [ask(u, s).to_dataarray().values for u in (55, 72) for s in times]
    assert_allclose(
        np.moveaxis(together.to_dataarray().values.reshape(4, 4, 10), -1, 0),
        np.squeeze(alone),
        0,
        1e-12,
    )
    pairs = ask(xr.DataArray([72, 55], dims="point"), xr.DataArray([0.3, 7], dims="point"))
    assert_allclose(pairs.upper.T, [together.upper[:, 1, 1], together.upper[:, 0, 0]])
    monkeypatch.setattr(flow, "MAX_TIMES", 2)
    xr.testing.assert_allclose(ask([55, 72], times), together)


@pytest.mark.parametrize("unit", [1 / 365.25, 12])
def test_the_unit_of_time_does_not_matter(unit):
    def asked(k):
        rows = markov().assign(start=lambda x: x.start * k, stop=lambda x: x.stop * k)
        fit = bt.MultiStateModel(rows, **ROLES, segments=4).fit(**QUICK)
        return fit.time_in_state(s=np.array([1, 6]) * k).estimate.values / k

    assert_allclose(asked(unit), asked(1), 0.02)


def test_the_default_fit_of_the_colon_trial_follows_aalen_johansen():
    times, rows = np.arange(0.5, 9, 0.5), colon()
    observed = bt.aalen_johansen(rows, **ROLES, initial="surgery", at=times)
    fitted = colon_fit().standardize(rows, s=times)
    assert abs((fitted.estimate - observed.estimate) / observed.sd).max() < 1.5
    assert (fitted.sd / observed.sd).sel(s=slice(1, 5)).pipe(lambda x: (x > 0.7) & (x < 1.1)).all()


def test_answers_are_extrapolated_where_much_probability_meets_such_hazards():
    fit = colon_fit("rx + tv(node4)")
    marks = lambda **asked: fit.occupation(60, **asked).extrapolated.values.ravel().tolist()  # noqa: E731
    person = {"covariates": {"node4": 0, "rx": "Obs"}}
    assert marks(s=[1, 5, 9.1], **person) == [False, False, True]
    assert marks(s=[1], covariates={"node4": 3, "rx": "Obs"}) == [True]
    assert marks(s=[4], **person, given=("recurrence", 2, 3)) == [False]
    assert marks(s=[9], **person, given=("recurrence", 8.8, 8.9)) == [True]
    assert fit.standardize(colon(), s=[5, 9.2]).extrapolated.values.tolist() == [False, True]


def test_a_later_state_marks_answers_only_as_far_as_people_reach_it():
    """Nobody is followed for more than a year after moving, though the initial state has data."""
    rows = markov(rates=RATES[np.ix_([0, 1, 3], [0, 1, 3])], names=["start", "a", "end"])
    long = (rows.start > 0) & (rows.stop > rows.start + 1)
    rows = rows.assign(
        stop=rows.stop.mask(long, rows.start + 1), event=rows.event.mask(long, "censored")
    )
    fit = bt.MultiStateModel(rows, **ROLES, segments=4).fit(**QUICK)
    assert fit.occupation(s=[0.9, 1.1, 2, 6]).extrapolated.values.tolist() == [0, 0, 1, 1]
    assert not fit.transitions["start"].cif(s=6).extrapolated.any()
    assert fit.occupation(s=[2.5, 3.5], given=("a", 2, 2)).extrapolated.values.tolist() == [0, 1]


def test_an_age_that_a_later_state_lacks_is_extrapolated():
    rows = markov()
    rows = rows[(rows.start == 0) | (rows.age < 65)]
    rows = rows.assign(event=rows.event.mask((rows.age >= 65) & (rows.event != "end"), "censored"))
    fit = bt.MultiStateModel(rows, **ROLES, u="age", segments=4).fit(**QUICK)
    marks = fit.predict(pd.DataFrame({"age": [58, 75]}), s=2, given=("a", 1, 1)).extrapolated
    assert marks.values.ravel().tolist() == [False, True]
