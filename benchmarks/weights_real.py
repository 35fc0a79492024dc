"""Hazard ratios with sampling weights and clusters, beside R's coxph and svycoxph.

The cohorts are survival's nwtco as a case-cohort study, its retinopathy by patient, its rats by
litter, and a stratified sample from flchain, whose clusters are those of one age and year.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from _studies import r_data
from _timing import run_r, target

import bayestts as bt


class Study(NamedTuple):
    """A ``frame`` with the columns time, status, w, cluster and stratum."""

    name: str
    frame: pd.DataFrame
    covariates: str
    design: dict[str, str]


def studies() -> Iterator[Study]:
    wilms = r_data("survival", "nwtco")
    weight = (wilms.rel == 0).sum() / ((wilms.rel == 0) & wilms["in.subcohort"]).sum()
    wilms = wilms[(wilms.rel == 1) | wilms["in.subcohort"]]
    wilms = wilms.assign(time=wilms.edrel / 365.25, status=wilms.rel, late=1 * (wilms.stage > 2))
    wilms = wilms.assign(w=np.where(wilms.rel, 1, weight), cluster=wilms.seqno, age=wilms.age / 12)
    yield Study("nwtco", wilms, "histol + late + age", {"sampling_weights": "w"})

    by_cluster = {"cluster": "cluster"}
    eyes = r_data("survival", "retinopathy")
    eyes = eyes.assign(time=eyes.futime, cluster=eyes.id, adult=1 * (eyes.type == "adult"), w=1)
    yield Study("retinopathy", eyes, "trt + adult + risk", by_cluster)

    rats = r_data("survival", "rats")
    rats = rats[rats.sex == "f"].assign(cluster=rats.litter, w=1)
    yield Study("rats", rats, "rx", by_cluster)

    # Half of each stratum's clusters, and within those all of the women and a third of the men.
    rng = np.random.default_rng(1)
    people = r_data("survival", "flchain").query("futime > 0")
    people = people.assign(time=people.futime / 365.25, status=people.death)
    people["stratum"] = np.minimum(people["sample.yr"], 1998)
    people["cluster"] = people.groupby(["stratum", "age"]).ngroup()
    people["male"] = 1 * (people.sex == "M")
    people["high"] = 1 * (people["flc.grp"] > 8)
    people["w"] = np.where(people.male, 6, 2)
    is_drawn = rng.random(people.cluster.max() + 1) < 0.5
    sample = people[is_drawn[people.cluster] & (rng.random(len(people)) < 2 / people.w)]
    design = {"sampling_weights": "w", "cluster": "cluster", "strata": "stratum"}
    yield Study("flchain sample", sample, "male + high + age", design)


def by_r(study: Study) -> np.ndarray:
    """The log hazard ratios and their robust standard errors: (2, effect)."""
    model = f"Surv(time, status) ~ {study.covariates}"
    fit = f"coxph({model}, d, weights = w, cluster = cluster)"
    if "strata" in study.design:
        fit = f"svycoxph({model}, svydesign(~cluster, strata = ~stratum, weights = ~w, data = d))"
    with tempfile.TemporaryDirectory() as folder:
        study.frame.to_csv(path := Path(folder) / "people.csv")
        numbers = run_r(f"""
            suppressMessages({{library(survival); library(survey)}}); d <- read.csv("{path}")
            fit <- {fit}; cat(coef(fit), sqrt(diag(vcov(fit))), "\\n")
        """)
    return np.reshape(numbers, (2, -1))


def main() -> None:
    for study in studies():
        data = bt.prepare(study.frame, s="time", event="status", **study.design)
        ours = bt.HazardModel(data, covariates=study.covariates).fit(random_seed=1).coefficients()
        estimate, error = by_r(study)
        gaps = np.abs(ours["estimate"] - estimate) / error
        ratios = ours["sd"] / error
        target(f"{study.name}, gap in standard errors", gaps.max(), at_most=0.25)
        detail = f"(ratios {ratios.to_numpy().round(3)})"
        target(f"{study.name}, sds off by", np.abs(ratios - 1).max(), at_most=0.1, detail=detail)


if __name__ == "__main__":
    main()
