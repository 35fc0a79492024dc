"""The PyMC graph against dense densities, against the solver, and under PyMC's own functions."""

import re
import runpy
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import dense
import incomplete_cohorts
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import rounded_cohorts
from cohorts import mgus2, registry, women
from doubts import FAR, short_run
from numpy.testing import assert_allclose
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import stats

import bayestts as bt
from bayestts.bayes import samplers
from bayestts.bayes.graph import modes_of
from bayestts.results.arviz_bridge import group

# PyTensor advises on its own set-up, such as a missing BLAS.
pytestmark = [pytest.mark.compiles, pytest.mark.filterwarnings("ignore::UserWarning:pytensor")]


@pytest.fixture(autouse=True)
def _interpret():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def function_of(model, outputs):
    outputs = model.replace_rvs_by_values(outputs)
    return model.compile_fn(outputs, inputs=model.value_vars, on_unused_input="ignore")


def jacobian(function, x):
    steps = 1e-5 * np.eye(len(x))
    return np.array([np.ravel(function(x + h) - function(x - h)) / 2e-5 for h in steps]).T


def one_cause():
    return registry(women(), censored=["alive", "other"])


def test_the_posterior_is_that_of_dense_matrices():
    data, shape, rng = one_cause(), (6, 5), np.random.default_rng(0)
    model = remove_value_transforms(
        bt.HazardModel(data, segments=(3, 2), s_scale="linear").to_pymc()
    )
    values = function_of(model, [model[name] for name in ("coefficients", "log_hazard", "z")])
    crude = np.log(data.events.sum() / data.exposure.sum()).item()
    design = np.kron(dense.basis(data.events.u, 50, 100, 3), dense.basis(data.events.s, 0, 10.5, 2))
    exposure, events = data.exposure.values.ravel(), data.events.values.ravel()
    log_density = model.compile_logp()
    for sd in ([0.05, 2.0], [0.7, 0.3]):
        point = {"smoothing_sd": np.array([sd]), "entries": rng.normal(size=30) * 0.3}
        a, log_hazard, z = map(np.ravel, values(point))
        precision = dense.prior_precision(shape, dense.sd_to_rho(shape, sd))
        prior = stats.multivariate_normal(np.full(30, crude), np.linalg.inv(precision))
        counts = stats.poisson(exposure * np.exp(design @ a)).logpmf(events)[exposure > 0]
        assert log_density(point) == pytest.approx(prior.logpdf(a) - sum(sd) + counts.sum())
        assert_allclose(log_hazard, design @ a, atol=1e-12)
        assert z @ z == pytest.approx((a - crude) @ precision @ (a - crude))


EXCESS = {"event": "died", "censored": 0, "background": "rate"}
CASES = {
    "plain": ({}, {"segments": (5, 4)}),
    "u inside": ({}, {"segments": (1, 3), "priors": bt.Priors(family="half_normal", sd_s=0.4)}),
    "one scale": ({"u": None, "u_range": None, "width": 0.5}, {"segments": 5}),
    "ragged": ({}, {"segments": 2, "surface": {"cancer": "varying", "other": "two_way"}}),
    "covariates": ({"entry": "entry"}, {"segments": 2, "covariates": "x + treated"}),
    "groups": ({"by": "treated"}, {"segments": 2, "covariates": "x"}),
    "tv": ({}, {"segments": 2, "covariates": {"cancer": "tv(treated) + x"}}),
    "tv over both": (
        {"entry": "entry"},
        {"segments": 2, "covariates": 'tv(x, along="both") + tv(treated, along="u")'},
    ),
    "skewed": ({}, {"segments": 2, "covariates": "s(exp(x))"}),
    "smooth and random": (
        {},
        {
            "segments": 2,
            "covariates": {"cancer": "s(x) + (1 | clinic)", "other": "(1 | region)"},
        },
    ),
    "pooled": ({"by": "region"}, {"segments": 2, "covariates": "x", "pooling": "partial"}),
    "excess": (EXCESS, {"segments": 2}),
    "excess with terms": (
        EXCESS | {"by": "region"},
        {"segments": 2, "covariates": "tv(treated)", "pooling": "partial"},
    ),
    "open with terms": (
        {"open_group": (86, 100), "by": "treated"},
        {"segments": 2, "covariates": "tv(x)", "pooling": "partial"},
    ),
    "open": ({"open_group": (86, 100)}, {"segments": 2, "surface": {"other": "additive"}}),
    "everything": (
        {"open_group": (86, 96), "entry": "entry", "weights": "w"},
        {"segments": (2, 1), "covariates": "x"},
    ),
    "two step": ({"open_group": (86, 100)}, {"segments": 2, "ungroup": "two_step"}),
}


KINDS = "groups", "everything", "tv", "smooth and random", "pooled", "excess", "open with terms"


def model_of(case, **changes):
    if case.startswith("pclm"):
        size = np.array([[1], [9], [2], [5]]) * (4000 if "sharp" in case else 40)
        counts, exposure = np.random.default_rng(0).poisson(size, (4, 3)), np.linspace(1, 3, 48)
        how = {"s_edges": [0, 1, 2, 4], "exposure": exposure.reshape(12, 4), "segments": 2}
        return bt.PCLM(counts, [0, 1, 3.5, 5, 12], **how)
    how, options = CASES[case]
    frame, order = women(1500), np.arange(1500)
    frame = frame.assign(w=1 + order % 2, clinic=order % 90, region=order % 3)
    frame = frame.assign(
        died=(frame["outcome"] != "alive") * 1, rate=np.exp(frame["age"] / 12 - 10)
    )
    return bt.HazardModel(registry(frame, **how), **options, **changes)


@pytest.mark.parametrize("case", [x for x in CASES if "open_group" not in CASES[x][0]])
def test_the_log_density_is_the_solvers(case):
    hazards, rng, gaps = model_of(case), np.random.default_rng(0), []
    model = remove_value_transforms(hazards.to_pymc())
    modes = modes_of(hazards._joint_fits())
    log_density, start = model.compile_logp(), model.initial_point()
    for _ in range(3):
        total, parts = 0.0, {"entries": [], "smoothing_sd": [], "term_sd": []}
        for mode in modes:
            terms, log_rho = mode.penalty.log_hazard, mode.log_rho + rng.normal(size=len(mode.rho))
            precision, sds = mode.penalty.precisions(np.exp(log_rho)), terms.to_sd(log_rho)
            own = terms.to_eigen(mode.parameters) + 0.1 * rng.normal(size=len(precision))
            parameters, walks = terms.from_eigen(own), len(terms.surface.axes)
            parts["entries"] += [
                terms.to_eigen(terms.in_user_units(parameters, mode.likelihood.level))
            ]
            parts["smoothing_sd"] += [sds[:walks]]
            parts["term_sd"] += [sds[walks:]]
            total += mode.likelihood.at(parameters).value
            total += (np.log(precision).sum() - precision @ own**2) / 2
            total += mode.penalty.hyperprior(log_rho)[0] - np.log(sds).sum()
        point = {name: np.hstack(parts[name]).reshape(x.shape) * 1.0 for name, x in start.items()}
        gaps.append(log_density(point) - total)
    assert np.ptp(gaps) < 1e-5


@pytest.mark.parametrize(
    ("bins", "how"),
    [
        ({"by": "treated"}, {"covariates": {"cancer": "tv(score) + (1 | clinic)"}}),
        ({"by": "treated"}, {"covariates": "score", "pooling": "partial"}),
        ({"u": None, "u_range": None, "width": 1}, {}),
    ],
)
def test_incomplete_events_have_the_solvers_likelihood(bins, how):
    roles = incomplete_cohorts.ROLES | incomplete_cohorts.GRID | bins
    data = bt.prepare(incomplete_cohorts.mixed_cohort(300), **roles, entry="entry", weights="count")
    hazards = bt.HazardModel(data, segments=2, s_scale=1.0, **how)
    model, rng = remove_value_transforms(hazards.to_pymc()), np.random.default_rng(0)
    total, entries = 0.0, []
    for fit in hazards._joint_fits():
        modes = [x.mode for x in fit.smoothers]
        states = [x.likelihood.at(rng.normal(0, 0.3, len(x.parameters))) for x in modes]
        for groups in zip(*(x.groups for x in states), strict=True):
            rates = np.array([x.hazard for x in groups])
            settled = [replace(x.likelihood, hazards=rates).at(x.parameters) for x in groups]
            total += sum(x.value - x.likelihood.saturated for x in settled)
        for mode, state in zip(modes, states, strict=True):
            terms = mode.penalty.log_hazard
            entries += [
                terms.to_eigen(terms.in_user_units(state.parameters, mode.likelihood.level))
            ]
    point = model.initial_point() | {"entries": np.hstack(entries)}
    assert function_of(model, model.potentials)(point)[0] == pytest.approx(total, abs=1e-6)


@pytest.mark.parametrize(
    ("bins", "how"),
    [
        ({"rounding": "down", "by": "treated"}, {"pooling": "partial"}),
        ({"rounding": "exact"}, {"covariates": "tv(treated) + (1 | clinic)"}),
        ({"rounding": "up", "event": "died", "background": "rate"}, {"covariates": "treated"}),
    ],
)
def test_events_known_to_a_step_have_the_solvers_likelihood(bins, how):
    frame = rounded_cohorts.rounded(rounded_cohorts.cohort(400, 0.4), bins["rounding"])
    frame = frame.assign(clinic=np.arange(400) % 70, died=frame.cause > 0, rate=0.03)
    data = bt.prepare(frame, **rounded_cohorts.ROLES | bins, u="age", width=(10, None))
    hazards = bt.HazardModel(data, segments=(2, 3), s_scale=1.0, **how)
    model, rng, gaps = remove_value_transforms(hazards.to_pymc()), np.random.default_rng(0), []
    log_likelihood = model.compile_fn(
        model.observedlogp, inputs=model.value_vars, on_unused_input="ignore"
    )
    modes = [x.mode for x in hazards._joint_fits()[0].smoothers]
    for _ in range(3):
        points = [x.parameters + rng.normal(0, 0.2, len(x.parameters)) for x in modes]
        states = [x.likelihood.at(point) for x, point in zip(modes, points, strict=True)]
        total = 0.0
        for causes in zip(*(x.groups for x in states), strict=True):
            rates = np.array([x.hazard for x in causes])
            settled = [replace(x.likelihood, hazards=rates).at(x.parameters) for x in causes]
            total += sum(x.value - x.likelihood.saturated for x in settled)
        entries = [
            terms.to_eigen(terms.in_user_units(point, mode.likelihood.level))
            for mode, point in zip(modes, points, strict=True)
            for terms in [mode.penalty.log_hazard]
        ]
        gaps.append(log_likelihood(model.initial_point() | {"entries": np.hstack(entries)}) - total)
    assert np.ptp(gaps) < 1e-3


@pytest.mark.parametrize("case", ["covariates", "everything", "pclm", "pclm sharp"])
def test_the_transforms_are_exact_and_centred_on_the_mode(case):
    model = model_of(case).to_pymc()
    start, free = model.initial_point(), model.free_RVs
    edges = np.cumsum([start[x.name].size for x in model.value_vars])

    def point(x):
        parts = zip(model.value_vars, np.split(x, edges[:-1]), strict=True)
        return {v.name: part.reshape(start[v.name].shape) for v, part in parts}

    x, values = 0.5 * np.random.default_rng(0).normal(size=edges[-1]), function_of(model, free)
    stretch = jacobian(lambda x: np.concatenate(values(point(x)), axis=None), x)
    gap = model.compile_logp()(point(x)) - model.compile_logp(jacobian=False)(point(x))
    assert gap == pytest.approx(np.linalg.slogdet(stretch)[1], abs=1e-4)

    for variable, value in zip(free, values(point(x)), strict=True):
        model.set_initval(variable, value)
    again = model.initial_point()
    assert_allclose(
        np.concatenate([again[v.name] for v in model.value_vars], axis=None), x, atol=1e-6
    )


@pytest.mark.parametrize("case", ["ragged", "smooth and random", "open with terms", "pclm sharp"])
def test_sample_runs_the_same_model_in_the_same_coordinates(case):
    model = model_of(case)
    if isinstance(model, bt.PCLM):
        for_sampler = model._graph(for_sampler=True)
    else:
        for_sampler = model._graph().build(None, for_sampler=True)
    rng, start = np.random.default_rng(0), for_sampler.initial_point()
    assert not any(values.any() for values in start.values())
    point = {name: rng.normal(0, 0.5, values.shape) for name, values in start.items()}
    ours, theirs = (
        function_of(graph, [graph.logp(), *(graph[name] for name in for_sampler.kept_names)])(point)
        for graph in (for_sampler, model.to_pymc())
    )
    assert_allclose(np.concatenate(ours, axis=None), np.concatenate(theirs, axis=None), atol=1e-8)


@pytest.mark.parametrize("smoothing", ["bayes", "reml"])
@pytest.mark.parametrize(
    "case", ["plain", "one scale", "ragged", "open", "two step", *KINDS, "pclm"]
)
def test_pymcs_functions_take_any_fit(case, smoothing, tmp_path):
    model = model_of(case) if smoothing == "bayes" else model_of(case, s_scale="linear")
    model.fit(smoothing=smoothing, draws=40, random_seed=1).save(tmp_path / "fit.nc")
    trace, graph = bt.load(tmp_path / "fit.nc").to_arviz(), model.to_pymc()
    name = graph.observed_RVs[-1].name
    found = pm.compute_log_likelihood(
        trace, model=graph, extend_inferencedata=False, progressbar=False
    )
    # The graph has the people themselves; a fit keeps only a series in their effects, by bin.
    gaps = abs(found[name] - group(trace, "log_likelihood")[name])
    assert gaps.mean() < 0.01 if case in KINDS else gaps.max() < 1e-8
    new = pm.sample_posterior_predictive(trace, model=graph, progressbar=False, random_seed=1)
    for variable in graph.observed_RVs:
        totals = group(new, "posterior_predictive")[variable.name].values[0].sum(axis=1)
        observed = group(new, "observed_data")[variable.name].sum().item()
        assert np.abs(totals - observed).max() < 6 * np.sqrt(2 * observed)


@pytest.mark.parametrize("case", ["one scale", "ragged", *KINDS, "pclm"])
def test_from_trace_gives_back_a_fits_draws(case):
    model = model_of(case)
    fit = model.fit(draws=40, random_seed=1)
    with short_run():
        first, again = fit.to_arviz(), model.from_trace(fit.to_arviz()).to_arviz()
    for name, draws in group(first, "posterior").items():
        if not name.startswith("entrants"):
            assert_allclose(group(again, "posterior")[name], draws, atol=1e-9)
    gaps = np.subtract(*(group(x, "log_likelihood").to_dataarray().values for x in (first, again)))
    assert np.abs(gaps).mean() < 0.01


def test_from_trace_refuses_what_is_not_this_models():
    model = bt.HazardModel(one_cause(), segments=2)
    others = {
        "another model": bt.HazardModel(one_cause(), segments=3).fit(draws=5).to_arviz(),
        "other data": bt.HazardModel(
            registry(women(seed=2), censored=["alive", "other"]), segments=2
        )
        .fit(draws=5)
        .to_arviz(),
        "must have 'entries'": model.fit(draws=5),
    }
    for message, trace in others.items():
        with pytest.raises(bt.DataError, match=message):
            model.from_trace(trace)


def test_draws_on_other_knots_than_the_graphs_are_not_taken_silently(tmp_path):
    data = mgus2(width=(10, None), u_range=(20, 100))  # whose early deaths choose a log scale
    model = bt.HazardModel(data, segments=(2, 8))
    assert "linear_knots" not in model.to_pymc().named_vars
    # Equally spaced knots cannot follow those deaths.
    with pytest.warns(bt.ConvergenceWarning, match=FAR):
        model.fit(smoothing="reml", draws=20, random_seed=1).save(tmp_path / "fit.nc")
    with pytest.warns(bt.DataWarning, match='s_scale="linear"'):
        model.to_pymc()
    trace = bt.load(tmp_path / "fit.nc").to_arviz()
    with pytest.raises(bt.DataError, match='s_scale="linear"'):
        model.from_trace(trace)

    chosen = model.fit(draws=20, random_seed=1).to_arviz()
    with pytest.raises(bt.DataError, match="different s_scale"):
        bt.HazardModel(data, segments=(2, 8), s_scale=3.0).from_trace(chosen)


def test_a_trace_does_not_get_the_peoples_covariates():
    prior = pm.sample_prior_predictive(2, model=model_of("covariates").to_pymc(), random_seed=0)
    assert "constant_data" not in dir(prior) or not group(prior, "constant_data").data_vars


def test_hyperpriors_that_differ_by_cause():
    priors = {
        "cancer": bt.Priors(sd_u=0.2, sd_s=3),
        "other": bt.Priors(family="half_normal", sd_u=2),
    }
    model = bt.HazardModel(registry(women()), segments=1, priors=priors).to_pymc()
    sds = pm.draw(model["smoothing_sd"], 600, random_seed=0, mode="FAST_COMPILE")
    assert stats.kstest(sds[:, 0, 1], stats.expon(scale=3).cdf).pvalue > 0.01
    assert stats.kstest(sds[:, 1, 0], stats.halfnorm(scale=2).cdf).pvalue > 0.01


@pytest.mark.parametrize("options", [{}, {"covariates": "x"}])
@pytest.mark.parametrize("weights", [None, "w"])
def test_groups_and_predictive_sampling(options, weights):
    lone = pd.DataFrame({"age": [70.0], "years": 0.0, "outcome": "cancer", "x": 1.0, "treated": 1})
    frame = pd.concat([women(600), lone]).assign(w=[0.5, 1.5] * 300 + [1])
    data = registry(frame, by="treated", open_group=(90, 100), weights=weights)
    uncorrected = pytest.warns(bt.DataWarning, match="own draws lack the correction")
    with uncorrected if weights else nullcontext():  # fractions are sampling weights
        model = bt.HazardModel(data, segments=1, **options).to_pymc()
    assert model.named_vars_to_dims["coefficients"] == ("group", "cause", "u_basis", "s_basis")
    assert np.isfinite(model.compile_logp()(model.initial_point()))
    prior = pm.sample_prior_predictive(20, model=model, random_seed=0)
    # Under sampling weights, each group's events of a cause count as Kish's effective number.
    events = frame.query("outcome != 'alive'")
    effective = events.groupby(["treated", "outcome"])["w"].agg(lambda w: w.sum() ** 2 / (w @ w))
    expected = effective.sum() if weights else data.events.sum().item()
    assert group(prior, "observed_data")["events"].sum().item() == pytest.approx(
        expected, rel=1e-12
    )
    assert group(prior, "prior_predictive")["events"].min() >= 0


def test_the_extended_example_ends_with_its_cif(monkeypatch, capsys):
    def prior_draws(target_accept):  # in place of a minute of NUTS
        drawn = pm.sample_prior_predictive(20, model=script["build"](), random_seed=0)
        known = group(script["hazards"]().fit(draws=20, random_seed=0).to_arviz(), "posterior")
        posterior = group(drawn, "prior")[["frailty", "frailty_sd", "extension"]].merge(known)
        return {"posterior": posterior, "sample_stats": {"diverging": np.zeros((1, 20))}}

    path = Path(__file__).parents[2] / "models" / "extend_with_frailty.py"
    script = runpy.run_path(path)
    assert {"frailty", "frailty_sd"} < {variable.name for variable in script["build"]().free_RVs}
    monkeypatch.setattr(samplers, "_make_sampler", lambda model, settings, seed: prior_draws)
    with short_run():
        runpy.run_path(path, run_name="__main__")
    assert re.search(
        r"frailty_sd(.|\n)*Cumulative incidence(.|\n)*progression", capsys.readouterr().out
    )


@pytest.mark.parametrize("case", ["groups", "smooth and random", "pooled", "pclm"])
def test_the_prior_group_is_the_graphs_prior(case):
    model = model_of(case)
    ours, graph = (
        group(model.fit(draws=400, random_seed=0).to_arviz(prior=True), "prior"),
        model.to_pymc(),
    )
    theirs = pm.sample_prior_predictive(400, model=graph, var_names=list(ours), random_seed=0)
    for name, draws in group(theirs, "prior").items():
        assert draws.dims == ours[name].dims
        a, b = (x.values.reshape(400, -1) for x in (draws, ours[name]))
        assert stats.ks_2samp(a, b, method="asymp").pvalue.min() > 1e-3 / a.shape[1]


def test_extend_must_return_the_log_hazard():
    with pytest.raises(bt.DataError, match="must return"):
        bt.HazardModel(one_cause(), segments=1).to_pymc(extend=lambda log_hazard: None)
