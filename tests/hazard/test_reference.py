"""The hazard model against TwoTimeScales 1.3.1, mgcv 1.8-41 and the published colon analysis."""

import json
from pathlib import Path

import numpy as np
import pytest
from cohorts import COLON, colon, mgus2
from doubts import FAR
from numpy.testing import assert_allclose

import bayestts as bt

R = {
    name: json.loads((Path(__file__).parents[1] / "reference" / f"{name}.json").read_text())
    for name in ("colon", "mgus2")
}
FORMULA = "rx + sex + adhere + obstruct + node4"


def model_and_answers(name, key):
    data = colon() if name == "colon" else mgus2()
    answers = [R[name][key]] if name == "colon" else R[name][key]
    return bt.HazardModel(data, segments=R[name]["spec"]["segments"]), answers


def fit_missing_early_deaths(model, smoothing):
    """The peers' bins are a year wide, and mgus2 has 70 deaths in its first two months."""
    with pytest.warns(bt.ConvergenceWarning, match=f"'death'.*{FAR}"):
        return model.fit(smoothing=smoothing, draws=0)


def assert_same_surface(fit, cause, answer, spec):
    surface = fit.log_hazard(spec["at_u"], spec["at_s"]).isel(cause=cause)
    assert_allclose(surface.estimate, answer["log_hazard"], rtol=0, atol=1e-5)
    assert_allclose(surface.sd, answer["log_hazard_sd"], rtol=0, atol=1e-4)
    row = fit.summary().iloc[cause]
    assert row["ed"] == pytest.approx(answer["ed"], abs=1e-4)
    for name in ("deviance", "aic", "bic"):  # TwoTimeScales replaces zero counts by 1e-7
        assert row[name] == pytest.approx(answer[name], abs=0.05)


@pytest.mark.parametrize("key", ["fixed", "aic", "bic"])
@pytest.mark.parametrize("name", R)
def test_at_the_peers_rho(name, key):
    model, answers = model_and_answers(name, key)
    for cause, answer in enumerate(answers):
        # Only the little smoothing that AIC chooses for the deaths themselves follows them.
        if name == "colon" or (key == "aic" and model.data.causes[cause] == "death"):
            fit = model.fit(smoothing=answer["log10_rho"], draws=0)
        else:
            fit = fit_missing_early_deaths(model, answer["log10_rho"])
        assert_same_surface(fit, cause, answer, R[name]["spec"])


@pytest.mark.parametrize("key", ["aic", "bic"])
@pytest.mark.parametrize("name", R)
def test_search_reaches_the_peers_minimum(name, key):
    model, answers = model_and_answers(name, key)
    if name == "mgus2" and key == "bic":
        found = fit_missing_early_deaths(model, key).summary()[key]
    else:
        found = model.fit(smoothing=key, draws=0).summary()[key]
    assert (found.to_numpy() <= [answer[key] + 0.05 for answer in answers]).all()


@pytest.mark.parametrize("name", R)
def test_reml(name):
    model, answers = model_and_answers(name, "reml")
    if name == "mgus2":
        found = fit_missing_early_deaths(model, "reml").summary()["ed"]
    else:
        found = model.fit(smoothing="reml", draws=0).summary()["ed"]
    assert_allclose(found, [answer["ed"] for answer in answers], rtol=0, atol=0.1)


def test_cif():
    spec = R["mgus2"]["spec"]
    fit = fit_missing_early_deaths(bt.HazardModel(mgus2(), segments=(10, 10)), (1, 1))
    assert_allclose(
        fit.cif(spec["at_u"], spec["at_s"]).estimate, R["mgus2"]["cif"], rtol=0, atol=1e-4
    )


def test_published_colon_fit():
    row = bt.HazardModel(colon(), segments=(20, 20)).fit(smoothing="aic", draws=0).summary().iloc[0]
    assert_allclose(row[["log10_rho_u", "log10_rho_s", "ed"]], [2.4, 0.3, 11.1], atol=0.06)


def test_proportional_hazards():
    answer = R["colon"]["ph_aic"]
    model = bt.HazardModel(colon(), covariates=FORMULA, segments=(20, 20))
    fit = model.fit(smoothing=answer["log10_rho"], draws=0)
    assert_same_surface(fit, 0, answer, R["colon"]["spec"])
    assert_allclose(fit.coefficients()["estimate"], answer["beta"], rtol=0, atol=1e-5)
    assert_allclose(fit.coefficients()["sd"], answer["beta_sd"], rtol=0, atol=1e-5)

    chosen = model.fit(smoothing="aic", draws=0)
    assert chosen.summary()["aic"].item() <= answer["aic"] + 0.05
    table_1 = [
        [0.067, 0.384, 0.254, 0.154, 0.169, 0.393],
        [0.115, 0.130, 0.101, 0.133, 0.122, 0.105],
    ]
    assert_allclose(chosen.coefficients()[["estimate", "sd"]].T, table_1, rtol=0, atol=0.005)


def test_one_time_scale():
    answer = R["colon"]["one_scale_aic"]
    data = bt.prepare(bt.datasets.colon_recurrence(), width=30, **COLON)
    fit = bt.HazardModel(data, segments=17).fit(smoothing="aic", draws=0)
    row = fit.summary().iloc[0]
    assert_allclose(row[["log10_rho_s", "ed"]], [answer["log10_rho"], answer["ed"]], atol=0.01)
    # On one scale, the peer's figure is that of a deviance with the zero counts set to 1e-4.
    means = (fit.hazard().estimate * data.exposure).values[data.events.values == 0]
    nudge = 2e-4 * np.log(1e-4 / means).sum()
    assert row["aic"] + nudge == pytest.approx(answer["aic"], abs=1e-3)


def test_additive_reml():
    answer = R["colon"]["additive_reml"]
    model = bt.HazardModel(colon(), surface="additive", segments=(20, 20))
    row = model.fit(smoothing="reml", draws=0).summary().iloc[0]
    assert_allclose(row[["log10_rho_u", "log10_rho_s"]], answer["log10_rho"], atol=0.02)
    assert_allclose(row[["ed", "deviance"]], [answer["ed"], answer["deviance"]], rtol=0, atol=0.05)
