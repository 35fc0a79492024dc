"""The banded solver, the search for rho and the draws, against dense algebra."""

from importlib import import_module
from itertools import product
from pathlib import Path
from types import SimpleNamespace

import dense
import numpy as np
import pytest
from cohorts import registry, women
from doubts import FAR, FEW, doubted
from numpy.testing import assert_allclose
from scipy.special import expit, logsumexp
from scipy.stats import gamma
from threadpoolctl import threadpool_info, threadpool_limits
from xarray import DataArray

import bayestts as bt
from bayestts.inference.algebra.banded import Factor, LevelsFactor, LowRank
from bayestts.inference.algebra.newton import Mode
from bayestts.inference.algebra.threads import one_thread
from bayestts.inference.draws import importance
from bayestts.inference.joint import JointFit
from bayestts.inference.smoothing import search
from bayestts.inference.smoothing.search import Bounds, bounds_for, choose
from bayestts.terms.bands import Bordered, to_band


@pytest.mark.parametrize("levels", [0, 7])
@pytest.mark.parametrize("seed", range(12))
def test_factor_against_dense(seed, levels):
    rng = np.random.default_rng(seed)
    n, p, k = rng.integers(2, 90), rng.choice([0, 3]) + levels, rng.choice([0, 2])
    first = (p - levels) // 2
    own = slice(first, first + levels)
    width = rng.integers(0, min(n, 40))
    root = np.tril(np.triu(rng.normal(size=(n, n)), -width)) + 6 * np.eye(n)
    cross, directions = rng.normal(size=(n, p)), rng.normal(size=(n, k)) / np.sqrt(n)
    inner, corner = root @ root.T + np.eye(n) * 4, cross.T @ cross + np.eye(p)
    corner[own, own] = np.diag(np.abs(corner[own, own]).sum(axis=0))
    signs = np.array([3.0, -1.0])[:k]
    whole = np.block([[inner + directions * signs @ directions.T, cross], [cross.T, corner]])
    parts = (
        Bordered(to_band(inner, width), cross, corner),
        LowRank(directions, signs) if k else None,
    )
    factor = LevelsFactor(*parts, slice(n + own.start, n + own.stop)) if levels else Factor(*parts)

    inverse, identity = np.linalg.inv(whole), np.eye(n + p)
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(whole)[1])
    coloured = factor.correlate(identity)
    for found in factor.solve(identity), factor.inverse(), coloured.T @ coloured:
        assert_allclose(found, inverse, atol=1e-11)
    expected = to_band(inverse[:n, :n], width), inverse[:n, n:], inverse[n:, n:]
    for found, wanted in zip(factor.selected_inverse, expected, strict=True):
        assert_allclose(found, wanted, atol=1e-11)


def dense_problem(data, segments, degree=3):
    bases = (
        dense.basis(data.exposure.u, 50, 100, segments[0], degree),
        dense.basis(data.exposure.s, 0, 10.5, segments[1], degree),
    )
    seen = data.exposure.values.ravel() > 0
    parts = np.kron(*bases), data.events[0].values.ravel(), data.exposure.values.ravel()
    return [part[seen] for part in parts], seen, tuple(b.shape[1] for b in bases)


@pytest.mark.parametrize(
    ("segments", "degree", "order"),
    [
        ((5, 3), 3, 2),
        ((2, 6), 3, 2),
        ((4, 4), 1, 3),
        ((6, 2), 2, 1),
        ((1, 1), 3, 2),
        ((2, 3), 1, 2),
    ],
)
def test_fixed_rho_against_dense(segments, degree, order):
    data = registry(women())
    parts, seen, shape = dense_problem(data, segments, degree)
    x, covariance, ed, deviance = dense.poisson_fit(*parts, dense.penalty(shape, (10, 0.1), order))
    model = bt.HazardModel(data, segments=segments, degree=degree, order=order)
    with doubted(FAR, only_if=segments == (1, 1)):  # one cubic misses the early peak
        fit = model.fit(smoothing=(1, -1), draws=0)
    found, design = fit.log_hazard().isel(cause=0), parts[0]
    assert_allclose(found.estimate.values.ravel()[seen], design @ x, atol=1e-7)
    assert_allclose(
        found.sd.values.ravel()[seen] ** 2, np.diag(design @ covariance @ design.T), rtol=1e-6
    )
    assert_allclose(fit.summary().iloc[0][["ed", "deviance"]], [ed, deviance], atol=1e-6)


@pytest.mark.parametrize("kind", ["additive", "two_way", "varying"])
def test_simpler_surfaces_against_dense(kind):
    data = registry(women())
    seen = data.exposure.values > 0
    u, s = (x[seen] for x in np.meshgrid(data.exposure.u, data.exposure.s, indexing="ij"))
    along_s = dense.basis(s, 0, 10.5, 4)
    second = {
        "additive": dense.basis(u, 50, 100, 5),
        "two_way": dense.basis(u + s, 50, 110.5, 5),
        "varying": along_s * ((u - 75) / (50 / np.sqrt(12)))[:, None],
    }[kind]
    size = second.shape[1]
    precision = np.zeros((7 + size, 7 + size))
    precision[:7, :7], precision[7:, 7:] = 0.1 * dense.roughness(7), 10 * dense.roughness(size)
    precision[7:, 7:] += kind != "varying"  # fixes the level that both curves share
    design = np.hstack([along_s, second])
    counts = data.events[0].values[seen], data.exposure.values[seen]
    x, _, ed, _ = dense.poisson_fit(design, *counts, precision)
    fit = bt.HazardModel(data, surface=kind, segments=(5, 4)).fit(smoothing=(1, -1), draws=0)
    assert_allclose(fit.log_hazard().estimate[0].values[seen], design @ x, atol=1e-7)
    assert fit.summary()["ed"].iloc[0] == pytest.approx(ed, abs=1e-6)


def dense_log_posterior(parts, shape, log10_rho):
    """The Laplace approximation, with the full determinant of the prior's precision."""
    rho = 10.0 ** np.array(log10_rho)
    precision = dense.prior_precision(shape, rho)
    crude = np.log(parts[1].sum() / parts[2].sum())
    x, covariance, _, deviance = dense.poisson_fit(*parts, precision, mean=crude)
    sd = np.sqrt(dense.sd_to_rho(shape, 1.0) / rho)
    determinants = np.linalg.slogdet(precision)[1] + np.linalg.slogdet(covariance)[1]
    misfit = deviance + (x - crude) @ precision @ (x - crude)
    return (determinants - misfit) / 2 + (np.log(sd) - sd).sum(), sd


def test_marginal_posterior_and_its_draws_against_dense():
    data = registry(women())
    parts, _, shape = dense_problem(data, (3, 3))
    model, values = (
        bt.HazardModel(data, segments=(3, 3), s_scale="linear"),
        np.arange(-3.5, 7.6, 0.5),
    )
    pairs = [[dense_log_posterior(parts, shape, (a, b)) for b in values] for a in values]
    expected, sds = (np.array([[pair[k] for pair in row] for row in pairs]) for k in (0, 1))
    found = model.criterion("bayes", log10_rho_u=values, log10_rho_s=values)[0]
    assert np.ptp(found.values / 2 + expected) < 1e-3

    weights = np.exp(expected - logsumexp(expected))[..., None]
    mean = (weights * np.log(sds)).sum(axis=(0, 1))
    spread = np.sqrt((weights * (np.log(sds) - mean) ** 2).sum(axis=(0, 1)))
    fit = model.fit(draws=20_000, random_seed=0)
    drawn = (
        np.log(dense.sd_to_rho(shape, 1.0)) / 2
        - fit._fitted.solutions[0].estimates[0].log_rho_draws[0] / 2
    )
    assert_allclose((drawn.mean(axis=0) - mean) / spread, 0, atol=0.04)
    assert_allclose(drawn.std(axis=0), spread, rtol=0.05)


@pytest.mark.parametrize("name", ["reml", "bayes"])
@pytest.mark.parametrize("covariates", [None, "x + treated"])
@pytest.mark.parametrize("open_group", [None, (80, 100)])
def test_gradient_in_rho(name, covariates, open_group):
    data = registry(women(), open_group=open_group)
    model = bt.HazardModel(data, segments=(5, 3), covariates=covariates)
    point = np.array([1.0, -0.5])
    mode = JointFit.of(model._problems, name).smoothers[0].mode.at(point)
    ends = [[mode.at(point + h).criterion(name) for h in (e, -e)] for e in 1e-4 * np.eye(2)]
    assert_allclose(mode.gradient(name)[0], -np.diff(ends)[:, 0] / 2e-4, atol=2e-5)


@pytest.mark.parametrize("name", ["bayes", "reml", "aic", "bic"])
@pytest.mark.parametrize("seed", [2, 3])
def test_the_choice_beats_a_whole_grid(name, seed):
    model = bt.HazardModel(registry(women(1500, seed)), segments=(4, 4))
    values = np.arange(-4, 8.1, 0.75)
    grid = model.criterion(name, log10_rho_u=values, log10_rho_s=values)
    assert grid.dims == ("cause", "log10_rho_u", "log10_rho_s")
    for cause, row in model.fit(smoothing=name, draws=0).summary().iterrows():
        at = model.criterion(name, **row[["log10_rho_u", "log10_rho_s"]]).sel(cause=cause).item()
        assert at <= grid.sel(cause=cause).min() + 0.02
        if name in row:
            assert at == pytest.approx(row[name], abs=1e-3)


@pytest.mark.parametrize("events", [4, 30])
def test_draws_have_the_skew_of_a_poisson_posterior(events):
    # With the walks held straight and a wide prior, the expected total is close to Gamma(events).
    s = {"s": np.arange(2) + 0.5}
    data = bt.from_counts(DataArray([events / 2] * 2, s), DataArray([50.0] * 2, s))
    model = bt.HazardModel(data, order=1, priors=bt.Priors(sd_s=1e-3, unpenalized_sd=100))
    with doubted(FEW, only_if=events == 4):
        draws = model.fit(draws=40_000, random_seed=0).draws("hazard", s=1) * 100
    levels = [0.025, 0.5, 0.975]
    assert_allclose(gamma(events).cdf(np.quantile(draws, levels)), levels, atol=0.0045)


def test_a_slope_that_only_empty_bins_bound():
    # With the walk held straight, the posterior of its level and slope is a double sum.
    s, events = np.arange(8) + 0.5, np.array([300, 0, 0, 0, 0, 0, 0, 0])
    data = bt.from_counts(DataArray(events, {"s": s}), DataArray([1000.0] * 8, {"s": s}))
    model = bt.HazardModel(
        data, segments=4, priors=bt.Priors(sd_s=1e-3, level=-3), s_scale="linear"
    )
    z = (s - 4) / np.std(2.0 * np.arange(7))
    first, slope = np.meshgrid(np.linspace(-1.6, -0.8, 201), np.linspace(-60, 0, 3001))
    eta = first[..., None] + slope[..., None] * (z - z[0])
    prior = ((first - slope * z[0] + 3) ** 2 + slope**2) / 50
    log_density = eta @ events - 1000 * np.exp(eta).sum(axis=-1) - prior
    weights = np.exp(log_density - logsumexp(log_density))
    drawn = model.fit(draws=20_000, random_seed=0).draws("log_hazard", s=1.5).values
    levels = [0.025, 0.5, 0.975]
    found = [weights[eta[..., 1] < limit].sum() for limit in np.quantile(drawn, levels)]
    assert_allclose(found, levels, atol=0.01)


def test_no_draw_expects_many_events_where_many_people_had_none():
    grid = {"u": np.arange(41, 90, 2), "s": np.arange(10) + 0.5}
    exposure = DataArray(np.full((25, 10), 1000.0), grid)
    means = exposure * 0.02 * np.exp(-(np.maximum(75 - exposure.u, 0) ** 2) / 30)
    events = means.copy(data=np.random.default_rng(0).poisson(means))
    young = exposure.u.values[:8]
    assert not events.sel(u=young).any()
    fit = bt.HazardModel(bt.from_counts(events, exposure), segments=(7, 4)).fit(random_seed=0)
    # No events where T are expected has the likelihood exp(-T).
    expected = (fit.draws("hazard", u=young) * exposure).sum(["u", "s"])
    assert expected.quantile(0.975) < 3.7 and expected.max() < 15


def test_a_node_without_a_mode_gets_no_draws(monkeypatch):
    model = bt.HazardModel(registry(women()), segments=3)
    mode, solve = JointFit.of(model._problems, "bayes").smoothers[0].mode, importance.attempt
    cut = mode.log_rho[1] + 1

    def attempt(near, log_rho, *rest):
        return None if log_rho[1] > cut else solve(near, log_rho, *rest)

    monkeypatch.setattr(importance, "attempt", attempt)
    nodes = importance.ImportanceSample(mode, bounds_for(mode, "bayes"))
    parts = list(nodes.sample(1000, np.random.default_rng(0))[1])
    assert sum(len(rows) for _, rows in parts) == 1000
    assert all(gaussian.mode.log_rho[1] <= cut for gaussian, _ in parts)


def test_threads_are_given_back():
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(3, user_api="blas"):  # whatever the environment or earlier fits set
        with one_thread():
            assert counts() == {1}
        bt.HazardModel(registry(women()), segments=2).fit(draws=5).cif()
        assert counts() == {3}


@pytest.mark.parametrize(("name", "seed"), [("bic", 84), ("bic", 113), ("aic", 90)])
def test_the_search_is_not_left_in_a_local_minimum(name, seed, monkeypatch):
    """Simulated cohorts with a lower minimum between the coarse grid's nodes, or at its edge."""
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    study = import_module("search")
    monkeypatch.setattr(study, "GRID", study.GRID[5:])
    assert max(study.run(seed, [name])) < 0.02


class Valley:
    """In place of a mode: a criterion whose valley runs aslant from a plateau to a narrow pit."""

    converged = factor = True
    criterion_error, ed, parameters, rho = 0.0, 5, None, np.ones(2)
    penalty = SimpleNamespace(log_hazard=SimpleNamespace(has_smoothed_terms=False))
    gradient = Mode.gradient

    def __init__(self, log_rho):
        self.log_rho = log_rho

    def at(self, log_rho, *rest):
        return Valley(log_rho)

    def criterion(self, name):
        u, s = self.log_rho / np.log(10)
        floor = (
            6 * expit(3 * (0.3 - s)) + np.exp(-((s - 2) ** 2)) - 2.6 * np.exp(-4 * (s - 0.7) ** 2)
        )
        return floor + 8 * (u - 2 * expit(2 * (1.2 - s))) ** 2


def test_the_search_follows_a_valley_that_runs_aslant():
    bounds = Bounds(np.log(10) * np.full(2, -4.0), np.log(10) * np.full(2, 9.0))
    lowest = min(
        Valley(np.log(10) * np.array(x)).criterion("bic")
        for x in product(np.arange(0, 3, 0.02), repeat=2)
    )
    assert lowest < Valley(np.log(10) * np.array([0, 6.5])).criterion("bic") - 0.3
    assert choose(Valley(np.zeros(2)), "bic", bounds).criterion("bic") < lowest + 0.01


@pytest.mark.script
def test_an_expansion_short_of_the_mode_promises_nothing(monkeypatch):
    """An awkward simulated cohort, with huge weights, in which the solver does not converge."""
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    assert import_module("awkward").run(206) == "sound, with a warning"


def test_a_long_straight_slope_does_not_stop_the_search():
    hessian, gradient = np.eye(2), np.array([0.01, 0.01])
    for _ in range(50):  # the gradient never turns, so each update takes off 80% of the curvature
        hessian = search._bfgs(hessian, -np.ones(2), np.zeros(2))
    for matrix in hessian, np.ones((2, 2)), np.zeros((2, 2)):
        step = search._newton_step(matrix, gradient, np.arange(2))
        assert gradient @ step < 0 and np.abs(step).max() <= search.MAX_STEP
