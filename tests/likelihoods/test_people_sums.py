"""The sums that a fit keeps in place of its people, against the simulated people themselves."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from small_fits import ROLES, people

import bayestts as bt
from bayestts.inference.joint import JointFit
from bayestts.likelihoods.people_sums import PeopleSums


def test_with_many_coefficients_the_exposure_is_its_posterior_mean():
    frame = people(600).assign(clinic=np.arange(600) % 30)
    data = bt.prepare(frame, **ROLES | {"u": None}, width=2)
    model = bt.HazardModel(data, covariates="C(clinic)", segments=2)
    mode = JointFit.of(model._problems, "bayes").smoothers[0].polish()
    risk_sets, exposed = mode.likelihood.people, mode.likelihood.exposure > 0
    beta, covariance = mode.parameters[mode.likelihood.n :], mode.factor.selected_inverse.corner
    moves = np.random.default_rng(0).multivariate_normal(0 * beta, covariance, 200)
    logs = [np.log(risk_sets.sums(beta + x, exposed)[0][exposed]) for x in [*moves, *-moves]]
    sums = PeopleSums.of(risk_sets, beta, covariance, exposed, None)
    assert_allclose(sums.log_exposure, np.mean(logs, axis=0), atol=0.005)


def test_who_died_against_a_background():
    rng, n = np.random.default_rng(0), 2000
    x, rate = rng.integers(2, size=n), rng.uniform(0.02, 0.3, n)
    time = rng.exponential(1 / (rate + 0.05 * np.exp(1.5 * x)))
    frame = pd.DataFrame({"x": x, "rate": rate, "s": time.clip(max=2), "dead": time < 2})
    data = bt.prepare(frame, s="s", event="dead", background="rate", s_edges=[0, 2])
    fit = bt.HazardModel(data, covariates="x", order=1).fit(smoothing=9, draws=0)
    hazard = fit.hazard(s=1, covariates=frame).estimate.values.ravel()
    mean, estimate = np.average(hazard, weights=frame.s), fit._fitted.solutions[0].estimates[0]
    expected = np.log((rate + hazard) / (rate + mean)) @ frame.dead
    ratio = estimate.sums.log_exposure - np.log(frame.s.sum())
    found = estimate.sums.log_shares(estimate.centre[None, -1:], ratio, data.events.values)
    assert_allclose(found, expected, atol=0.01)
