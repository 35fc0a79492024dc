"""Causes that are hardly tied are solved apart, and give what the joint solution gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from rounded_cohorts import ROLES, cohort, rounded
from scipy.linalg import block_diag, eigvalsh

import bayestts as bt
from bayestts.inference.joint import Apart, JointFit
from bayestts.inference.tied import smoother as tied_smoother
from bayestts.inference.tied import weak

UNKNOWN = 9


def with_unknown(share, people=3000, from_age=0):
    frame = cohort(people, 0)
    is_lost = np.random.default_rng(1).random(people) < share
    is_lost &= (frame.cause > 0) & (frame.age > from_age)
    return frame.assign(cause=frame.cause.mask(is_lost, UNKNOWN), site=np.arange(people) % 3)


def model_of(case):
    frame, reading, options = {
        "years": (rounded(cohort(3000, 0.2), "down"), {"rounding": "down"}, {}),
        "few unknown": (with_unknown(0.04), {"unknown": UNKNOWN}, {"covariates": "treated"}),
        "pooled": (with_unknown(0.04), {"unknown": UNKNOWN, "by": "site"}, {"pooling": "partial"}),
        "many unknown": (with_unknown(0.4), {"unknown": UNKNOWN}, {}),
        "oldest unknown": (with_unknown(1, from_age=88), {"unknown": UNKNOWN}, {}),
        "most at once": (cohort(3000, 0.95), {}, {}),
    }[case]
    data = bt.prepare(frame, u="age", **ROLES, **reading)
    return bt.HazardModel(data, segments=(2, 4), s_scale="linear", **options)


def solved_as_one(monkeypatch, model):
    with monkeypatch.context() as patch:
        patch.setattr(weak, "WEAK", -1.0)
        return JointFit.of(model._problems, "bayes").hazards


@pytest.mark.parametrize("case", ["years", "few unknown", "pooled", "many unknown", "most at once"])
def test_the_strength_is_the_largest_eigenvalue(case, monkeypatch):
    tied = solved_as_one(monkeypatch, model_of(case))
    mode = tied.mode
    joint = mode.information.dense() + np.diag(mode.penalty.precisions(mode.rho))
    apart = block_diag(*(joint[place, place] for place in tied.model.places))
    largest = abs(eigvalsh(joint - apart, apart)).max()
    strength = weak.strength_of_tie([member.mode for member in tied.members])
    assert 0.8 * largest < strength < 1.01 * largest  # the power method comes from below


@pytest.mark.parametrize("case", ["years", "few unknown", "pooled"])
def test_weakly_tied_causes_are_apart_at_the_joint_mode(case, monkeypatch):
    model = model_of(case)
    apart = JointFit.of(model._problems, "bayes").hazards
    assert isinstance(apart, Apart)
    modes = [member.polish() for member in apart.members]
    tied = solved_as_one(monkeypatch, model)
    joint = tied.rule.solved(
        tied.mode.likelihood,
        type(tied.mode.penalty)([mode.penalty for mode in modes]),
        log_rho=np.concatenate([mode.log_rho for mode in modes]),
        start=tied.mode.parameters,
        tolerance=1e-12,
    )
    entries = tied.model.join([mode.parameters for mode in modes])
    sds = np.sqrt(joint.factor.selected_inverse.variances)
    assert (abs(entries - joint.parameters) < 0.02 * sds).all()
    assert sum(mode.deviance for mode in modes) == pytest.approx(
        sum(member.deviance for member in tied.member_modes(joint)), abs=0.05
    )


@pytest.mark.parametrize("case", ["many unknown", "oldest unknown", "most at once"])
def test_strongly_tied_causes_are_solved_as_one(case):
    assert not isinstance(JointFit.of(model_of(case)._problems, "bayes").hazards, Apart)


@pytest.mark.parametrize("case", ["years", "few unknown"])
def test_the_intervals_are_those_of_the_joint_solution(case, monkeypatch):
    def survival():
        fit = model_of(case).fit(smoothing=(1, 1), draws=10_000, random_seed=1)
        covariates = {"treated": 1} if case == "few unknown" else None
        return fit.survival(u=[60, 80], s=[1, 4], covariates=covariates)

    apart = survival()
    monkeypatch.setattr(weak, "WEAK", -1.0)
    joint = survival()
    assert abs((apart.estimate - joint.estimate) / joint.sd).max() < 0.02
    assert_allclose(apart.sd, joint.sd, rtol=0.05)


def test_the_limit_on_tied_coefficients_spares_weakly_tied_causes(monkeypatch):
    monkeypatch.setattr(tied_smoother, "MAX_TIED", 10)
    assert model_of("years").fit(draws=0).cif(u=70, s=4).estimate.min() > 0
    with pytest.raises(bt.DataError, match="solved as one"):
        model_of("many unknown").fit(draws=0)
