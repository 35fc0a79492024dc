"""The likelihood of an unseen state, against slow integration, differences and PyMC's graph."""

from functools import cache

import numpy as np
import pytensor
import pytest
import visit_cohorts
from numpy.testing import assert_allclose

from bayestts.inference.tied.factor import BlocksFactor, DenseFactor

PEOPLE = visit_cohorts.people(300).assign(clinic=np.arange(300) % 4)
CASES = {
    "plain": {},
    "age": {"u": "age", "covariates": "x"},
    "terms": {"covariates": "tv(x) + s(age) + (1 | clinic)"},
}


@cache
def tie_and_point(name):
    """Away from the mode."""
    tie = visit_cohorts.model(PEOPLE, **CASES[name])._tied_at_mode().histories.tie
    return tie, np.random.default_rng(0).normal(0, 0.3, tie.places[-1].stop)


def slow_log_likelihoods(model, tie, parameters, frame):
    """Each person's, by the midpoint rule on 4,000 onsets, as in Joly et al. (2002)."""
    grids = [model.transitions[name]._table.grid for name in ("well", "well", "ill")]
    rates = [
        np.exp(move.design.times(parameters[place]) + move.level)
        for move, place in zip(tie.moves, tie.places, strict=True)
    ]

    def hazard_and_cumulative(move, s, u=0.0):
        edges = grids[move].s.edges
        row = 0
        if grids[move].u is not None:
            row = np.searchsorted(grids[move].u.edges[1:-1], u, side="right")
        bin = np.searchsorted(edges[1:-1], s)
        before = np.cumsum(rates[move] * np.diff(edges), axis=1) - rates[move] * np.diff(edges)
        return rates[move][row, bin], before[row, bin] + rates[move][row, bin] * (s - edges[bin])

    def stays_well(s):
        return np.exp(-hazard_and_cumulative(0, s)[1] - hazard_and_cumulative(1, s)[1])

    logs = []
    for person in frame.itertuples():
        width = (person.first_ill if person.found else person.years) - person.last_well
        onset = person.last_well + width * (np.arange(4000) + 0.5) / 4000
        dying, cumulative = hazard_and_cumulative(2, person.years - onset, onset)
        density = stays_well(onset) * hazard_and_cumulative(0, onset)[0]
        likelihood = width * np.mean(density * np.exp(-cumulative) * dying**person.died)
        if not person.found:
            dying_well = hazard_and_cumulative(1, person.years)[0]
            likelihood += stays_well(person.years) * dying_well**person.died
        logs.append(np.log(likelihood))
    return np.array(logs)


@pytest.mark.parametrize(("people_per_row", "tolerance"), [(1, 0.01), (400, 0.002)])
def test_the_likelihood_is_that_of_slow_integration(people_per_row, tolerance):
    model = visit_cohorts.model(PEOPLE.assign(k=people_per_row), weights="k")
    solved = model._tied_at_mode()
    tie = solved.histories.tie
    parameters = np.random.default_rng(0).normal(0, 0.3, tie.places[-1].stop)
    person = model._cohort.histories.rows.person[solved.histories.first_row]
    by_person = np.bincount(person, tie.evaluated(parameters[None]).log_likelihoods[:, 0])
    slow = slow_log_likelihoods(model, tie, parameters, PEOPLE)
    errors = by_person - slow[model._cohort.histories.ids.astype(int)]
    assert abs(errors).mean() < tolerance
    assert abs(errors.mean()) < tolerance / 10


@pytest.mark.parametrize("name", CASES)
def test_the_gradient_and_louiss_information_are_the_derivatives(name):
    tie, point = tie_and_point(name)
    directions = np.random.default_rng(1).normal(size=(4, len(point)))
    ahead, behind = (tie.scores(point + sign * 1e-5 * directions) for sign in (1, -1))
    state = tie.at(point)
    assert_allclose(directions @ state.gradient(), (ahead[0] - behind[0]) / 2e-5, rtol=1e-6)
    assert_allclose(directions @ state.information(True), (behind[1] - ahead[1]) / 2e-5, atol=1e-5)
    assert np.linalg.eigvalsh(state.information(False)).min() > -1e-9


@pytest.mark.parametrize("name", CASES)
def test_the_expected_complete_data_have_the_same_gradient(name):
    tie, point = tie_and_point(name)
    state = tie.at(point)
    alone = [x.at(point[at]).gradient() for x, at in zip(state.alone, tie.places, strict=True)]
    assert_allclose(np.concatenate(alone), state.gradient(), atol=1e-9)


def test_single_precision_agrees_with_double():
    tie, point = tie_and_point("terms")
    double, single = (tie.scores(point[None].astype(dtype)) for dtype in (float, np.float32))
    assert_allclose(single[0], double[0], atol=1e-3)
    assert_allclose(single[1], double[1], atol=1e-3)


def test_eliminating_small_blocks_first_changes_nothing():
    rng = np.random.default_rng(0)
    design = np.hstack([rng.normal(size=(90, 5)), np.kron(np.eye(10), np.ones((9, 2)))])
    design *= rng.uniform(0.5, 1.5, design.shape)
    information, prior = design.T @ design, rng.uniform(1, 2, 25)
    covariance = np.linalg.inv(information + np.diag(prior))
    for factor in DenseFactor(information, prior), BlocksFactor(information, prior, np.r_[5:25]):
        assert factor.log_determinant == pytest.approx(-np.linalg.slogdet(covariance)[1])
        assert_allclose(factor.solve(np.eye(25)), covariance, atol=1e-12)
        assert_allclose(factor.selected_inverse.matrix, covariance, atol=1e-12)
        assert_allclose(factor.selected_inverse.variances, covariance.diagonal())
        root = factor.correlate(np.eye(25))
        assert_allclose(root.T @ root, covariance, atol=1e-12)


@pytest.mark.compiles
@pytest.mark.filterwarnings("ignore::UserWarning:pytensor")
@pytest.mark.parametrize("name", CASES)
def test_the_pymc_graph_has_the_same_likelihood(name):
    model = visit_cohorts.model(PEOPLE, **CASES[name])
    tie = model._tied_at_mode().histories.tie
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        graph = model.to_pymc()
        outputs = [graph[name] for name in ("histories", "well::entries", "ill::entries")]
        evaluate = graph.compile_fn(graph.replace_rvs_by_values(outputs), inputs=graph.value_vars)
    rng = np.random.default_rng(0)
    point = {name: rng.normal(size=x.shape) for name, x in graph.initial_point().items()}
    value, of_well, of_ill = evaluate(point)
    parameters = [
        move.log_hazard.in_solver_units(move.log_hazard.from_eigen(entries[None]), move.level)
        for move, entries in zip(tie.moves, [*np.split(of_well, 2), of_ill], strict=True)
    ]
    assert value == pytest.approx(tie.at(np.hstack(parameters)[0]).value, abs=1e-6)
