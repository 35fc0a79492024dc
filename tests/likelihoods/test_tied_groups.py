"""The maps between tied entries and pooled groups' parameters, against the matrices written out."""

import numpy as np
from numpy.testing import assert_allclose
from rounded_cohorts import ROLES, cohort

import bayestts as bt
from bayestts.inference.joint import JointFit


def test_information_and_covariance_follow_each_groups_linear_map():
    frame = cohort(900).assign(site=np.arange(900) % 3)
    frame["cause"] = frame.cause.mask((frame.index % 2 == 0) & (frame.cause > 0), 9)
    data = bt.prepare(frame, u="age", **ROLES, unknown=9, by="site")
    model = bt.HazardModel(data, covariates="treated", segments=2, pooling="partial")
    mode = JointFit.of(model._problems, "bayes", choose=False).hazards.mode
    maps = mode.likelihood.group_parameters(np.eye(len(mode.parameters)))
    covariance = mode.factor.selected_inverse
    information = 0
    for to_group, (tie, of_group) in zip(maps, mode.state.by_group(covariance), strict=True):
        assert_allclose(of_group, to_group.T @ covariance.matrix @ to_group, atol=1e-10)
        information += to_group @ tie.information(observed=True) @ to_group.T
    assert_allclose(mode.state.information(observed=True).dense(), information, atol=1e-9)
