"""``sample()``: sound by default, reproducible, compiled once, and in agreement with ``fit()``."""

import signal
import threading
import warnings

import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytest
import xarray as xr
from cohorts import mgus2, registry, women
from doubts import FAR, short_run
from numpy.testing import assert_allclose
from nuts_checks import QUIET, SHORT, assert_agree, assert_sound

import bayestts as bt
from bayestts.bayes import nutpie_models, samplers
from bayestts.bayes.variables import SamplerModel
from bayestts.results import arviz_bridge

# Compiling is what takes the time, so the models here have (5, 5) segments wherever they can.
pytestmark = pytest.mark.compiles


def test_mgus2(tmp_path):
    model = bt.HazardModel(mgus2(width=(3, None), u_range=(24, 99)), segments=(5, 5))
    posterior, exposure = model.sample(**QUIET), model.data.exposure[::2, ::2]
    assert_sound(posterior)
    u, s = exposure.u, exposure.s
    assert_agree(posterior.cif(u, s), model.fit(draws=4000, random_seed=1).cif(u, s), exposure > 0)
    draws = posterior.draws("log_hazard", 70, 5)
    assert draws.shape[:2] == (4, 1000)
    assert_allclose(posterior.log_hazard(70, 5).estimate, draws.mean(["chain", "draw"]))

    posterior.save(tmp_path / "fit.nc")
    again = bt.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(again.cif(u, s), posterior.cif(u, s))
    assert again.summary().equals(posterior.summary())
    statistics = arviz_bridge.group(again.to_arviz(), "sample_stats")
    assert statistics["energy"].std() > 1 and statistics["n_steps"].min() >= 2


def test_joint_open_group_with_covariates_and_late_entry():
    data = registry(women(2000), open_group=(86, 100), entry="entry")
    model = bt.HazardModel(data, segments=(3, 3), covariates="treated")
    # The limits truly differ by up to 0.08 sd. NUTS takes another path on another processor, and
    # 2,000 draws would leave as much again to chance.
    posterior, quick = model.sample(draws=2000, **QUIET), model.fit(draws=16000, random_seed=1)
    assert_sound(posterior, 8000)
    assert_agree(*(fit.cif([55, 70, 80, 88, 92], [2, 4, 6]) for fit in (posterior, quick)))
    assert_allclose(posterior.coefficients(), quick.coefficients(), atol=0.025)
    assert not posterior.check().flagged.any()


def test_an_extension_enters_the_fit(tmp_path):
    def doubled_later(log_hazard):
        size = pm.Normal("size", np.log(2), 1e-3, dims="cause")[:, None, None]
        pm.Deterministic("beta", pm.math.exp(size))  # a name that this model leaves free
        return log_hazard + size * (np.arange(7) >= 2)

    data = registry(women(), censored=["alive", "other"])
    model = bt.HazardModel(data, segments=(2, 1), priors=bt.Priors(sd_s=1e-3), s_scale="linear")
    # The data have no such jump, and the prior leaves the surface no way to undo it.
    with pytest.warns(bt.ConvergenceWarning, match=FAR):
        model.sample(extend=doubled_later, **QUIET).save(tmp_path / "fit.nc")
    fit = bt.load(tmp_path / "fit.nc")
    before, after = fit.hazard(70, [2.999, 3.001]).estimate.values.ravel()
    assert after / before == pytest.approx(2, rel=0.01)
    s = np.arange(0.005, 6, 0.01)
    integral = 0.01 * fit.hazard(70, s).estimate.sum().item()
    assert fit.cif(70, 6).estimate.item() == pytest.approx(-np.expm1(-integral), rel=1e-4)
    assert np.isfinite(fit.summary()["ed"]).all() and fit.check() and repr(fit)

    trace, graph = fit.to_arviz(prior=True), model.to_pymc(extend=doubled_later)
    assert arviz_bridge.group(trace, "posterior")["size"].cause.values.tolist() == ["cancer"]
    posterior, prior = (arviz_bridge.group(trace, name) for name in ("posterior", "prior"))
    for draws in posterior, prior:
        assert_allclose(draws["beta"].squeeze(), np.exp(draws["size"]).squeeze())
        assert_allclose(draws["extension"].isel(u=0, s=2), draws["size"], atol=1e-9)
    assert "size" in arviz_bridge.group(trace, "log_prior")
    how = {"extend_inferencedata": False, "progressbar": False}
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        exact = pm.compute_log_likelihood(trace.isel(draw=slice(9)), model=graph, **how)["events"]
    assert_allclose(exact, arviz_bridge.group(trace, "log_likelihood")["events"][:, :9], atol=1e-8)


def test_a_named_prior_gives_the_precision_weighted_posterior():
    how = {"covariates": "treated", "segments": (3, 3)}
    data = registry(women(), censored=["alive", "other"])
    vague = bt.HazardModel(data, **how).fit(random_seed=1).coefficients().iloc[0]
    model = bt.HazardModel(data, **how, priors=bt.Priors(beta={"treated": (0.2, 0.05)}))
    found = model.sample(**QUIET).coefficients().iloc[0]
    sd = (vague["sd"] ** -2 + 0.05**-2) ** -0.5
    mean = sd**2 * (vague["estimate"] / vague["sd"] ** 2 + 0.2 / 0.05**2)
    assert [found["estimate"], found["sd"]] == pytest.approx([mean, sd], abs=0.1 * sd)


def test_seeds_and_one_compilation_for_all_causes_and_groups():
    compiled_before = len(nutpie_models._compiled)
    data = registry(women().query("treated or age < 80"), by="treated")
    model = bt.HazardModel(data, segments=(5, 5))
    with short_run():
        a, b, c = (
            model.sample(**SHORT | change).draws("cif", 70, 5)
            for change in ({"cores": 1}, {"cores": 2}, {"random_seed": 2})
        )
    assert a.equals(b) and not a.equals(c)
    assert len(nutpie_models._compiled) <= compiled_before + 1


def test_sampling_changes_no_setting_and_prints_nothing(capfd):
    def settings():
        return pytensor.config.numba__cache, pytensor.config.numba__fastmath, [*warnings.filters]

    model = bt.HazardModel(registry(women()), segments=(5, 5))
    with short_run():
        before = settings()
        model.sample(**SHORT)
        assert settings() == before
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("chains", [1, 3])
def test_one_interrupt_stops_pymcs_sampler(monkeypatch, chains):
    step, calls = pm.NUTS.step, []

    def interrupted(self, point):
        calls.append(point)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return step(self, point)

    monkeypatch.setattr(pm.NUTS, "step", interrupted)
    model = bt.HazardModel(registry(women()), segments=1)
    with (
        pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""),
        pytest.raises(KeyboardInterrupt),
    ):
        model.sample(**SHORT | {"chains": chains}, sampler="pymc")
    assert len(calls) <= 4


def test_one_interrupt_stops_nutpie(monkeypatch, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    sample = nutpie.sample

    def interrupted(*arguments, **options):
        threading.Timer(0.2, signal.raise_signal, [signal.SIGINT]).start()
        return sample(*arguments, **options)

    monkeypatch.setattr(nutpie, "sample", interrupted)
    with pytest.raises(KeyboardInterrupt):
        bt.HazardModel(registry(women()), segments=(5, 5)).sample(**SHORT | {"tune": 100_000})


@pytest.mark.parametrize(
    ("divergences", "tried"),
    [
        ([0], [0.8]),
        ([400, 0], [0.8, 0.95]),
        ([9, 4, 2, 1], [0.8, 0.95, 0.99, 0.999]),
        ([90, 40, 20], [0.8, 0.95, 0.99]),
    ],
)
def test_steps_shrink_while_that_may_help(monkeypatch, divergences, tried):
    seen = []

    def once(target_accept):
        seen.append(target_accept)
        return {"sample_stats": {"diverging": np.arange(1000) < divergences[len(seen) - 1]}}

    monkeypatch.setattr(samplers, "_make_sampler", lambda model, settings, seed: once)
    settings = samplers.Settings(250, 1, 4, None, "nutpie", 1, False)
    found = samplers.run(SamplerModel(), settings, np.random.SeedSequence(0))["sample_stats"]
    assert seen == tried and found["diverging"].sum() == divergences[-1]


def test_trouble_is_reported_with_a_remedy():
    model = bt.HazardModel(registry(women()), segments=(5, 5))
    with pytest.warns(bt.ConvergenceWarning) as caught:
        model.sample(**SHORT, target_accept=0.01)
    text = " ".join(str(warning.message) for warning in caught)
    assert all(
        word in text for word in ("'cancer'", "target_accept", "R-hat", "ESS", "Raise draws")
    )


def test_pymcs_own_sampler_and_priors():
    data = registry(women(), censored=["alive", "other"])
    model = bt.HazardModel(data, segments=2, priors=bt.Priors(sd_u=0.002))
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""), short_run():
        posterior = model.sample(draws=1000, tune=150, chains=2, sampler="pymc", **QUIET)
    exact, quick = posterior.cif(70, 5), model.fit(draws=4000, random_seed=1).cif(70, 5)
    assert_allclose(exact.to_dataarray(), quick.to_dataarray(), atol=0.4 * exact.sd.item())
    sd = arviz_bridge.group(posterior.to_arviz(), "posterior")["smoothing_sd"].sel(axis="u")
    assert float(sd.mean()) == pytest.approx(0.002, rel=0.3)


@pytest.mark.parametrize(
    "bad", [{"draws": 0}, {"chains": 1.5}, {"sampler": "stan"}, {"target_accept": 1}]
)
def test_bad_arguments_are_named(bad):
    with pytest.raises(bt.DataError, match=next(iter(bad))):
        bt.HazardModel(registry(women())).sample(**bad)
