"""A normal prior on one log hazard ratio, against the product of two normal densities."""

import numpy as np
import pytest
from cohorts import registry, women
from state_cohorts import ROLES, markov

import bayestts as bt
from bayestts.bayes.graph import modes_of
from bayestts.inference.draws.target import Target


def precision_weighted(vague, mean, sd):
    precision = vague["sd"] ** -2 + sd**-2
    return (vague["estimate"] * vague["sd"] ** -2 + mean * sd**-2) / precision, precision**-0.5


@pytest.mark.parametrize(
    ("term", "mean", "sd"), [("treated", 0.2, 0.05), ("x", 0.03, 0.01), ("treated", 0.1, 1e-7)]
)
def test_the_posterior_is_the_precision_weighted_one(term, mean, sd):
    data = registry(women())
    how = {"covariates": "x + treated", "segments": 3}
    vague = bt.HazardModel(data, **how).fit(random_seed=1).coefficients()
    priors = {"cancer": bt.Priors(beta={term: (mean, sd)})}
    found = bt.HazardModel(data, **how, priors=priors).fit(random_seed=1).coefficients()
    expected, expected_sd = precision_weighted(vague.loc["cancer", term], mean, sd)
    assert found.loc[("cancer", term), "estimate"] == pytest.approx(expected, abs=0.1 * expected_sd)
    assert found.loc[("cancer", term), "sd"] == pytest.approx(expected_sd, rel=0.03)
    assert found.loc["other"].equals(vague.loc["other"])


def test_the_chains_see_the_prior():
    priors = bt.Priors(beta={"treated": (1.5, 0.05)})
    model = bt.HazardModel(registry(women(60)), covariates="treated", segments=2, priors=priors)
    with pytest.warns(bt.ConvergenceWarning):  # of so few events
        fit = model.fit(random_seed=1)
    assert fit.summary()["sweeps"].any()
    assert np.allclose(fit.coefficients()[["estimate", "sd"]], [1.5, 0.05], atol=0.03)

    target = Target(modes_of(model._joint_fits())[0], fixed_rho=False)
    point = np.random.default_rng(0).normal(size=(target.size + 2, 1))
    nudges = 0.01 * np.eye(len(point))
    slopes = (target.at(point + nudges).log_density - target.at(point - nudges).log_density) / 0.02
    assert np.allclose(target.at(point).gradient.ravel(), slopes, atol=0.02)


def test_it_holds_in_the_prior_draws_and_in_a_file(tmp_path):
    priors = {"beta": {"x": (0.3, 0.1)}}  # as a dict of the fields
    model = bt.HazardModel(registry(women()), covariates="x", segments=2, priors=priors)
    assert "Normal(0.3, 0.1)" in repr(model)
    drawn = model.sample_prior(draws=2000, random_seed=1)
    at_0, at_1 = (drawn.draws("log_hazard", u=70, s=1, covariates={"x": x}) for x in (0, 1))
    log_ratios = at_1.values - at_0.values
    assert [log_ratios.mean(), log_ratios.std()] == pytest.approx([0.3, 0.1], abs=0.006)

    model.fit(draws=0).save(tmp_path / "fit.nc")
    assert bt.load(tmp_path / "fit.nc")._fitted.priors[0] == bt.Priors(**priors)


def test_a_name_that_is_no_coefficient_is_refused_with_those_that_are():
    data = registry(women())
    for name in "Treated", "x":
        with pytest.raises(bt.DataError, match=f"'{name}', but the coefficients are 'treated'"):
            bt.HazardModel(data, covariates="treated + tv(x)", priors={"beta": {name: (0, 1)}})
    priors = bt.Priors(beta={"x": (0, 1)})
    with pytest.raises(bt.DataError, match="are none"):
        bt.HazardModel(data, covariates={"cancer": "x"}, priors={"other": priors})
    with pytest.raises(bt.DataError, match="are none"):
        bt.PCLM([10, 40, 25], [0, 5, 10, 20], priors=priors)
    with pytest.raises(bt.DataError, match="are none"):
        bt.MultiStateModel(markov(), **ROLES, priors=priors)
    assert bt.MultiStateModel(markov(), **ROLES, covariates={"a": "x"}, priors=priors)


@pytest.mark.parametrize("beta", [(0, 1), {"x": 0.3}, {"x": (0, 0)}, {"x": (np.nan, 1)}])
def test_a_prior_must_be_a_mean_and_an_sd(beta):
    with pytest.raises(bt.DataError, match=r"mean, sd|finite"):
        bt.Priors(beta=beta)


def test_a_frequentist_fit_says_that_it_has_no_prior():
    priors = bt.Priors(beta={"x": (0.3, 0.1)})
    model = bt.HazardModel(registry(women()), covariates="x", segments=3, priors=priors)
    with pytest.warns(bt.DataWarning, match="does not use the priors"):
        model.fit(smoothing="reml", draws=0)
