"""Partial pooling, against a dense fit and simulated groups."""

from dataclasses import replace

import dense
import numpy as np
import pytest
import split_rows
import xarray as xr
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.special import softmax

import bayestts as bt
from bayestts.inference import heavy_tails
from bayestts.inference.algebra.newton import Mode
from bayestts.inference.algebra.penalty import Penalty
from bayestts.inference.joint import JointFit

PEOPLE = split_rows.cohort().assign(arm=lambda x: x["site"] % 3)


def test_against_a_dense_fit_on_split_rows():
    fit = split_rows.model(PEOPLE, "score", "partial", by="arm").fit(
        smoothing="reml", draws=4000, random_seed=0
    )
    rho, rows = np.exp(fit._fitted.solutions[0].estimates[0].log_rho), split_rows.split(PEOPLE)
    # With so few splines, a departure has them all.
    surface, null = (
        split_rows.surface(rows),
        np.linalg.eigh(dense.penalty((6, 7), (1, 1)))[1][:, :4],
    )
    level = np.full((42, 42), 1 / 42)
    own = dense.penalty((6, 7), rho[4:]) + (rho[2] * level + rho[3] * (null @ null.T - level)) / 42
    x = np.hstack(
        [surface, rows[["score"]], *(surface * (rows[["arm"]] == k).values for k in range(3))]
    )
    precision = block_diag(dense.penalty((6, 7), rho[:2]), 0, own, own, own)
    mode, covariance, ed, deviance = dense.poisson_fit(
        x, rows.y.values, rows.time.values, precision
    )
    some, x = rows[::101].reset_index(drop=True), x[::101]
    u, s, arm = (xr.DataArray(some[name].to_numpy(), dims="row") for name in ("u", "s", "arm"))
    found = fit.log_hazard(u, s, covariates=some).isel(cause=0).sel(group=arm)
    assert_allclose(found.estimate, x @ mode, atol=1e-5)
    assert_allclose(found.sd**2, np.vecdot(x @ covariance, x), rtol=0.1)
    assert_allclose(fit.summary()[["ed", "deviance"]].sum(), [ed, deviance], rtol=1e-5)
    beta = fit.coefficients()
    assert_allclose(
        beta[["estimate", "sd"]], [[mode[42], np.sqrt(covariance[42, 42])]] * 3, rtol=1e-4
    )


def test_small_groups_borrow_strength_and_an_unlike_one_stays_apart(tmp_path):
    women = bt.simulate.registry(9000, random_seed=2)
    women["group"] = np.repeat(range(6), [100, 100, 100, 100, 7600, 1000])
    women.loc[women["group"] == 5, "years"] /= 3
    data = bt.prepare(
        women, u="age", s="years", event="outcome", censored="alive", by="group", width=(5, 1)
    )
    u, s = np.meshgrid([55.0, 70, 85], [1.0, 3], indexing="ij")
    truth, errors = np.log([hazard(u, s) for hazard in bt.simulate.registry_hazards().values()]), []
    for pooling in "none", "partial":
        with pytest.warns(bt.ConvergenceWarning) if pooling == "none" else np.errstate():
            fit = bt.HazardModel(data, segments=5, pooling=pooling).fit(
                draws=200, random_seed=1, cores=1
            )
        errors.append(np.sqrt(((fit.log_hazard(u[:, 0], s[0]).estimate[:4] - truth) ** 2).mean()))
    assert errors[1] < 0.7 * errors[0]
    assert fit.contrast("hazard", 5, 4, kind="ratio", u=70, s=1).lower.min() > 2
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(bt.load(tmp_path / "fit.nc").cif(70, 3), fit.cif(70, 3))
    assert "partial" in repr(fit)


def test_with_an_open_group_and_in_the_prior():
    exact, grouped = (
        split_rows.model(PEOPLE, None, "partial", by="arm", open_group=x) for x in (None, (80, 90))
    )
    first, second = (
        x.fit(draws=300, random_seed=1).cif([60, 82], [1, 5]) for x in (exact, grouped)
    )
    assert abs((first.estimate - second.estimate) / first.sd).max() < 1
    assert_allclose(first.sd, second.sd, rtol=0.35)
    prior = exact.sample_prior(random_seed=1).draws("log_hazard", 70, 2).values.reshape(-1, 3)
    assert np.corrcoef(prior.T)[0, 1] > 0.7
    assert exact.criterion("reml", log10_rho_u=1, log10_rho_s=[0, 1]).dims[0] == "cause"


def test_pooling_needs_groups():
    with pytest.raises(bt.DataError, match="by="):
        split_rows.model(PEOPLE, None, "partial")


def test_only_the_unlike_group_gets_wider_departures():
    women = bt.simulate.registry(24_000, random_seed=2).assign(group=lambda x: x.index % 8)
    women.loc[women["group"] == 5, "years"] /= 2
    roles = {"s": "years", "event": "outcome", "censored": "alive"}
    fit = bt.HazardModel(bt.prepare(women, **roles, by="group"), pooling="partial").fit(draws=0)
    ratio = fit.contrast("cif", 5, 4, kind="ratio", s=20 / 12).estimate.sel(cause="other")
    factors = [x.estimates[1].log_hazard.terms[-1].inflation[0][0] for x in fit._fitted.solutions]
    # Halving its times doubles the level, by 0.69 on the log scale. The others differ by chance,
    # by about 0.04, so its variance is some 300 times theirs; the prior shrinks that.
    assert factors[5] > 20 * np.delete(factors, 5).max() and ratio > 1.8


def test_a_groups_factors_are_means_over_their_marginal_posterior():
    """Geometric for the level and the trend, and arithmetic for the bends."""
    data = bt.prepare(PEOPLE, s="s", entry="entry", event="event", censored="censored", by="arm")
    model = bt.HazardModel(data, segments=4, pooling="partial", s_scale="linear")
    mode = JointFit.of(model._problems, "bayes", choose=False).smoothers[0].mode
    found = heavy_tails._inflation(mode)

    def deviance(part, factor):
        inflation = np.ones((3, 3))
        inflation[1, part] = factor
        groups = replace(mode.likelihood, inflation=tuple(map(tuple, inflation)))
        penalty = Penalty(groups.log_hazard, mode.penalty.priors)
        return Mode(groups, penalty, mode.log_rho, mode.parameters).criterion("bayes")

    factors = heavy_tails.FACTORS
    for part in range(3):
        deviances = np.array([deviance(part, factor) for factor in factors])
        weights = softmax(np.log(heavy_tails.PROBABILITIES) - deviances / 2)
        mean = weights @ factors if part == 2 else np.exp(weights @ np.log(factors))
        assert found[1, part] == pytest.approx(mean, rel=0.03)
