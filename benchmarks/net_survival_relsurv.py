"""Pohar Perme's estimate against relsurv's, and the default fit against it, on real registries."""

import numpy as np
from _registries import RELSURV, ROLES, from_relsurv
from _timing import target

import bayestts as bt

DAYS = [30, 365, 1826, 3652]

for name in RELSURV:
    people, life, (theirs, errors) = from_relsurv(name, DAYS)
    s = np.array(DAYS) / 365.241
    like_relsurv = {"life_table": life, "completed_age": False}  # it takes whole ages as exact
    ours = bt.pohar_perme(people, **ROLES, **like_relsurv, at=s)
    gap, ratios = np.abs(ours.estimate.values - theirs), ours.sd.values / errors
    target(f"{name}, gap to rs.surv up to 10 years", gap.max(), at_most=0.002)
    target(f"{name}, relative gap in standard errors", np.abs(ratios - 1).max(), at_most=0.01)
    fit = bt.HazardModel(bt.prepare(people, **ROLES, **like_relsurv)).fit(random_seed=1)
    z = (fit.standardize(people, "survival", s=s).estimate.values - theirs) / errors
    detail = f"at 1 month, 1, 5 and 10 years: {z.round(2)}"
    target(f"{name}, |z| of the fit up to 5 years", np.abs(z[:3]).max(), at_most=1.5, detail=detail)
