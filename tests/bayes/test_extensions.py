"""Users' own variables and traces. Draws from a fit or from the priors stand in for NUTS."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from cohorts import registry, women
from doubts import short_run
from numpy.testing import assert_allclose
from state_cohorts import ROLES, WITH_STATE, markov, returning

import bayestts as bt
from bayestts.results.arviz_bridge import container, group

# PyTensor advises on its own set-up, such as a missing BLAS.
pytestmark = [pytest.mark.compiles, pytest.mark.filterwarnings("ignore::UserWarning:pytensor")]


@pytest.fixture(autouse=True)
def _interpret():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def people():
    return women(900).assign(site=np.arange(900) % 4, coin=np.arange(900) % 2)


def model_of(covariates=None, frame=None, bins=(), **options):
    data = registry(people() if frame is None else frame, **dict(bins))
    return bt.HazardModel(data, covariates=covariates, **{"segments": 2} | options)


def bare_posterior(model, draws=40):
    """A fit's draws, with nothing but their labels to say where they are from."""
    trace = model.fit(draws=draws, random_seed=1).to_arviz()
    return xr.Dataset(dict(group(trace, "posterior").data_vars))


def states_model(**options):
    return bt.MultiStateModel(markov(), **ROLES, covariates="x", segments=2, **options)


@pytest.mark.parametrize("options", [{}, {"bins": {"by": "coin"}, "pooling": "partial"}])
def test_the_graphs_terms_are_those_of_to_arviz(options):
    formulas = {"cancer": 'tv(treated, along="both") + s(x) + (1 | site)', "other": "(1 | site)"}
    model = model_of(formulas, **options)
    posterior = bare_posterior(model, 5)
    names = [name for name in posterior if "(" in name]
    assert len(names) == 3
    graph = model.to_pymc()
    theirs = pm.compute_deterministics(posterior, var_names=names, model=graph, progressbar=False)
    for name in names:
        xr.testing.assert_allclose(theirs[name], posterior[name])


def test_a_named_prior_is_the_graphs_too():
    model = model_of("x", priors=bt.Priors(beta={"x": (0.3, 0.1)}))
    graph = model.to_pymc()
    draws = pm.draw(graph["beta"], 500, random_seed=0)
    assert [draws.mean(), draws.std()] == pytest.approx([0.3, 0.1], abs=0.012)

    trace = model.fit(draws=10, random_seed=1).to_arviz(prior=True)
    vague = model_of("x")
    ours = group(trace, "log_prior")["beta"].sum(("cause", "term"))
    of_vague = -((group(trace, "posterior")["beta"] * people()["x"].std(ddof=0) / 5) ** 2) / 2
    theirs = [
        pm.stats.compute_log_prior(trace, model=each, extend_inferencedata=False, progressbar=False)
        for each in (graph, vague.to_pymc())
    ]
    gaps = theirs[0]["entries"] - theirs[1]["entries"] - ours + of_vague.sum(("cause", "term"))
    assert np.ptp(gaps.values) < 1e-4


OTHER_MODELS = {
    "another column": {"covariates": "coin"},
    "other values in it": {"frame": people().assign(treated=lambda rows: rows["treated"] * 2)},
    "other people with them": {
        "frame": people().assign(treated=people()["treated"].to_numpy()[::-1])
    },
    "other priors": {"priors": bt.Priors(beta={"treated": (2, 0.1)})},
    "another time scale": {"s_scale": 0.5},
    "another unit of time": {
        "frame": people().assign(years=lambda rows: rows["years"] * 12),
        "bins": {"width": (2, 18), "s_range": (0, 126)},
    },
    "another u": {"frame": people().assign(age=lambda rows: rows["age"].to_numpy()[::-1])},
    "the causes in another order": {"bins": {"causes": ["other", "cancer"]}},
}


@pytest.mark.parametrize("other", OTHER_MODELS)
def test_a_trace_of_another_model_is_refused(other):
    how = {"covariates": "treated", "s_scale": "linear"}
    trace = {"posterior": bare_posterior(model_of(**how))}
    with pytest.raises(bt.DataError, match="another model"):
        model_of(**how | OTHER_MODELS[other]).from_trace(trace)


def test_a_trace_of_an_excess_hazard_is_not_one_of_all_deaths():
    frame = people().assign(rate=0.01)
    bins = {"censored": ["alive", "other"]}
    excess = model_of(frame=frame, bins=bins | {"background": "rate"}, s_scale="linear")
    with warnings.catch_warnings(action="ignore", category=bt.ConvergenceWarning):
        trace = excess.fit(draws=10, random_seed=1).to_arviz()
    with pytest.raises(bt.DataError, match="another model"):
        model_of(frame=frame, bins=bins, s_scale="linear").from_trace(trace)


def test_a_pclms_trace_of_other_ages_is_refused():
    trace = bt.PCLM([10, 40, 25], [0, 5, 10, 20]).fit(draws=10).to_arviz()
    with pytest.raises(bt.DataError, match="another model"):
        bt.PCLM([10, 40, 25], [50, 55, 60, 70]).from_trace(trace)


def test_a_trace_without_labels_is_taken():
    model = model_of("treated")
    posterior = bare_posterior(model)
    with short_run():
        fit = model.from_trace({"posterior": posterior.drop_vars(["entry", "term", "cause"])})
    assert_allclose(group(fit.to_arviz(), "posterior")["beta"], posterior["beta"])


@pytest.mark.parametrize("name", ["z", "beta", "events", "extension", "u", "bin"])
def test_a_name_that_the_model_has_is_refused(name):
    def extend(log_hazard):
        return log_hazard + pm.Normal(name)

    with pytest.raises(bt.DataError, match=f"taken by bayestts.*{name}"):
        model_of("x").to_pymc(extend=extend)


def test_a_graph_keeps_its_log_density_after_replicates():
    model = model_of()
    graph = model.to_pymc()
    pm.sample_posterior_predictive(model.fit(draws=5).to_arviz(), model=graph, progressbar=False)
    assert len(graph.observed_RVs) == 1
    assert np.isfinite(graph.compile_logp()(graph.initial_point()))


def shifted(log_hazard):
    return log_hazard + pm.Normal("beta", 3, 0.01)


def test_prior_draws_have_the_extension():
    model = model_of(priors=bt.Priors(sd_u=0.01, sd_s=0.01, unpenalized_sd=0.01, level=-4))
    drawn = model.sample_prior(extend=shifted, draws=20, random_seed=1)
    assert_allclose(drawn.draws("log_hazard", u=70, s=3), -1, atol=0.3)
    with pytest.raises(bt.DataError, match="flat prior"):
        model.sample_prior(extend=lambda log_hazard: log_hazard + pm.Flat("shift"))


def test_a_users_variables_survive_a_file_whatever_their_labels(tmp_path):
    frame = people().assign(outcome=lambda rows: rows["outcome"] != "alive")
    model = model_of(frame=frame, bins={"censored": False})
    posterior = bare_posterior(model)
    rng = np.random.default_rng(0)
    coords = {
        "day": pd.date_range("2020-01-01", periods=2),
        "mixed": np.array([1, "a"], dtype=object),
        "flag": [False, True],
    }
    added = xr.Dataset(
        {
            "beta": (("chain", "draw", "cause"), rng.random((1, 40, 1))),
            "is_high": (("chain", "draw", *coords), rng.random((1, 40, 2, 2, 2)) < 0.5),
            "count": (("chain", "draw"), rng.poisson(3, (1, 40))),
        },
        coords,
    )
    with short_run():
        model.from_trace({"posterior": posterior.merge(added)}).save(tmp_path / "fit.nc")
    after = group(bt.load(tmp_path / "fit.nc").to_arviz(), "posterior")
    for name in added:
        xr.testing.assert_identical(after[name], posterior.merge(added)[name])
        assert after[name].dtype == added[name].dtype


def extended_trace(model, shift):
    posterior = bare_posterior(model, 100)
    shape = 1, 100, *model.data.events.shape
    dims = "chain", "draw", *model.data.events.dims
    return posterior.assign(extension=(dims, np.full(shape, shift)))


def test_an_extension_goes_through_arviz_and_back_with_its_priors(tmp_path):
    model = model_of()
    posterior = extended_trace(model, 0.01).assign(
        beta=(("chain", "draw"), np.full((1, 100), 0.01))
    )
    with short_run():
        without_priors = model.from_trace({"posterior": posterior})
    with pytest.warns(bt.DataWarning, match="lack what extend added"):
        without_priors.to_arviz(prior=True)

    drawn = pm.sample_prior_predictive(30, model=model.to_pymc(extend=shifted), random_seed=0)
    prior = group(drawn, "prior")
    with short_run():
        model.from_trace({"posterior": posterior, "prior": prior}).save(tmp_path / "fit.nc")
        trace = bt.load(tmp_path / "fit.nc").to_arviz(prior=True, records=people())
        again = model.from_trace(trace)
    for name in "beta", "extension", "coefficients":
        assert_allclose(group(trace, "prior")[name], prior[name], atol=1e-9)
    assert group(trace, "prior_predictive")["time"].shape == (1, 30, 900)
    xr.testing.assert_allclose(again.cif(u=70, s=5), without_priors.cif(u=70, s=5))
    assert group(again.to_arviz(prior=True), "prior_predictive").sizes["draw"] == 30


@pytest.mark.parametrize("options", [{}, {"covariates": "x", "pooling": "partial"}])
def test_the_check_of_intervals_sees_the_extension(options):
    frame = people()
    ended = frame["outcome"] != "alive"
    frame["left"] = frame["years"].mask(ended, frame["years"] // 1.5 * 1.5)
    frame["right"] = (frame["left"] + 1.5).where(ended)
    model = model_of(frame=frame, bins={"s": ("left", "right"), "by": "coin"}, **options)

    def expected(shift):
        with warnings.catch_warnings(action="ignore", category=bt.ConvergenceWarning):
            fit = model.from_trace({"posterior": extended_trace(model, shift)})
        return fit.check(along="cumulative")["expected_cumulative"].isel(fine_s=-1), fit.check()

    as_fitted = model.fit(random_seed=1).check(along="cumulative").isel(fine_s=-1)
    unchanged, checks = expected(0.0)
    assert_allclose(unchanged, as_fitted["expected_cumulative"], rtol=0.05)
    assert not checks["flagged"].any()
    tripled, checks = expected(np.log(3))
    assert_allclose(tripled / unchanged, 3, rtol=0.05)
    assert checks["flagged"].sel(check="cumulative").all()


@pytest.mark.parametrize(
    ("name", "value"), [("reached_max_treedepth", 1), ("maxdepth_reached", 1), ("tree_depth", 10)]
)
def test_trees_that_hit_their_depth_are_reported(name, value):
    model = model_of()
    statistics = xr.Dataset({name: (("chain", "draw"), [[value] * 200 + [0] * 800])})
    trace = container({"posterior": bare_posterior(model, 1000), "sample_stats": statistics})
    with short_run(), pytest.warns(bt.ConvergenceWarning, match="200 of NUTS's trees"):
        fit = model.from_trace(trace)
    assert fit.summary()["max_treedepth_hits"].tolist() == [200, 200]


def test_the_states_graph_is_the_product_of_their_own():
    model = states_model()
    whole = model.to_pymc()
    rng = np.random.default_rng(0)
    point = {name: rng.normal(size=start.shape) for name, start in whole.initial_point().items()}
    total = 0.0
    for state, of_state in model.transitions.items():
        graph = of_state.to_pymc()
        total += graph.compile_logp()({x: point[f"{state}::{x}"] for x in graph.initial_point()})
    assert whole.compile_logp()(point) == pytest.approx(total)
    for_sampler = model._graph(None, model._apart).build(None, for_sampler=True)
    assert for_sampler.compile_logp()(point) == pytest.approx(total)


def test_pymc_and_from_trace_take_the_states_draws():
    model = states_model()
    fit = model.fit(draws=40, random_seed=1)
    trace = fit.to_arviz()
    how = {"model": model.to_pymc(), "extend_inferencedata": False, "progressbar": False}
    for name, theirs in pm.compute_log_likelihood(trace, **how).items():
        assert abs(theirs - group(trace, "log_likelihood")[name]).mean() < 0.01
    with short_run():
        again = model.from_trace(trace)
    question = {"s": 3, "covariates": {"x": 1}}
    assert_allclose(*(each.draws("occupation", **question) for each in (again, fit)), atol=1e-3)
    with pytest.raises(bt.DataError, match="another model"):
        states_model(s_scale=0.37).from_trace(trace)


def test_moves_share_a_users_variable(tmp_path):
    def share(log_hazards):
        shift = pm.Normal("shift", 0, 0.1)
        return log_hazards | {state: log_hazards[state] + shift for state in ("a", "b")}

    model = states_model()
    prior = group(pm.sample_prior_predictive(40, model=model.to_pymc(extend=share)), "prior")
    added = prior[["shift", *(f"{state}::extension" for state in model.transitions)]]
    posterior = bare_posterior(model)
    with short_run():
        plain = model.from_trace({"posterior": posterior})
        fit = model.from_trace({"posterior": posterior.merge(added), "prior": prior})
    fit.save(tmp_path / "fit.nc")
    fit = bt.load(tmp_path / "fit.nc")
    for state, times in {"start": 0, "a": 1, "b": 1}.items():
        how = {"s": 1, "u": None if state == "start" else 2, "covariates": {"x": 0}}
        a, b = (each.transitions[state].draws("log_hazard", **how) for each in (fit, plain))
        assert_allclose((a - b).isel(cause=0).squeeze(), times * added["shift"][0], atol=1e-9)
    trace = fit.to_arviz(prior=True)
    assert all("shift" in group(trace, name) for name in ("posterior", "prior"))
    assert model.sample_prior(extend=share, draws=5).occupation(s=1).sizes["state"] == 4

    with pytest.raises(bt.DataError, match="for each of 'start', 'a', 'b'"):
        model.to_pymc(extend=lambda log_hazards: {"a": log_hazards["a"]})
    with pytest.raises(bt.DataError, match="clusters"):
        bt.MultiStateModel(returning(200), **WITH_STATE, segments=2).sample(extend=share)
