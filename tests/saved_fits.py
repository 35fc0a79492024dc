"""The fits in tests/saved, and the questions whose answers are kept beside them.

``python tests/saved_fits.py`` writes those of the installed release's format that are lacking. It
never writes one again: later releases must give the answers of the one that wrote them.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import state_cohorts
import visit_cohorts
from small_fits import GRID, ROLES, people

import bayestts as bt
from bayestts.results.migrations import FORMAT_VERSION

FOLDER = Path(__file__).parent / "saved"
TERMS = "sex + tv(treated) + s(score) + (1 | clinic)"
# With a known and a new clinic, and scores on both sides beyond the data.
ROWS = pd.DataFrame(
    {"u": [55, 70, 86], "sex": ["F", "M", "M"], "treated": [0, 1, 1], "score": [-5, 0.5, 6]}
).assign(clinic=[0, 3, 99], age=lambda x: x.u, year=1985)


def cohort():
    return people(900).assign(clinic=np.arange(900) % 6)


def hazard_model(covariates=None, data=None, **options):
    prepared = bt.prepare(cohort(), **ROLES | GRID | (data or {}))
    return bt.HazardModel(prepared, covariates=covariates, segments=(2, 3), **options)


def net_model():
    roles = {"u": "age", "s": "years", "event": "died", "year": "year", "completed_age": False}
    table = bt.datasets.minnesota().query("year % 10 == 0")
    data = bt.prepare(bt.datasets.mgus2_deaths(), **roles, life_table=table, width=(10, 4))
    return bt.HazardModel(data, covariates="sex", segments=(2, 3))


def fits():
    """Each file's name, its fit, and the arguments of ``save``."""
    few = {"draws": 12, "random_seed": 1}
    terms = hazard_model(TERMS, {"width": (10, None), "s_range": None}, s_scale=0.05).fit(**few)
    yield "terms", terms, {}
    yield "shared", terms, {"data": False}
    surfaces = {"death": "two_way", "relapse": "varying"}
    varying = {"death": "s(score)", "relapse": "tv(treated, along='both')"}
    yield "reml", hazard_model(varying, surface=surfaces).fit(smoothing="reml", **few), {}
    yield "pooled", hazard_model("score", {"by": "sex"}, pooling="partial").fit(**few), {}
    yield "open", hazard_model("score", {"open_group": (82, 90)}).fit(**few), {}
    yield (
        "two-step",
        hazard_model(None, {"open_group": (82, 90)}, ungroup="two_step").fit(**few),
        {},
    )
    yield "skewed", hazard_model("s(exp(2 * score))").fit(**few), {}
    pairs = cohort().sort_values("s").iloc[::15].assign(clinic=np.arange(60) // 2)
    data = bt.prepare(pairs, s="s", event="event", censored=["censored", "relapse"], width=2)
    yield "pairs", bt.HazardModel(data, covariates="(1 | clinic)", segments=2).fit(**few), {}
    timed = cohort().assign(left=lambda x: x.s // 2 * 2, right=lambda x: x.left + 2)
    timed["event"] = timed.event.mask((timed.event != "censored") & (timed.clinic == 0), "?")
    data = bt.prepare(timed, **ROLES | GRID | {"s": ("left", "right"), "unknown": "?"})
    visits = bt.HazardModel(data, covariates="treated", segments=(2, 3)).fit(**few)
    yield "intervals", visits, {}
    yield "intervals-shared", visits, {"data": False}
    years = cohort().assign(s=lambda x: (x.s // 1).mask(x.clinic == 0, 0))
    data = bt.prepare(years, **ROLES | GRID | {"width": (10, None)}, rounding="down")
    rounded = bt.HazardModel(data, covariates="treated", segments=(2, 4)).fit(**few)
    yield "rounded", rounded, {}
    yield "rounded-shared", rounded, {"data": False}
    design = {"sampling_weights": "w", "cluster": "site", "strata": "clinic"}
    drawn = cohort().assign(w=lambda x: 40 + 10 * x.clinic, site=np.arange(900) % 36)
    data = bt.prepare(drawn, **ROLES | GRID, **design)
    survey = bt.HazardModel(data, covariates="treated", segments=(2, 3)).fit(**few)
    yield "survey", survey, {}
    yield "survey-shared", survey, {"data": False}
    ages = {"u": "age", "completed_age": True}
    stays = state_cohorts.markov(250).rename(columns={"x": "score"})
    model = bt.MultiStateModel(
        stays, **state_cohorts.ROLES, **ages, covariates={"b": "score"}, segments=2
    )
    yield "states", (states := model.fit(**few)), {}
    yield "states-shared", states, {"data": False}
    stays = state_cohorts.returning(250).rename(columns={"x": "score"})
    model = bt.MultiStateModel(
        stays, **state_cohorts.WITH_STATE, u="age", covariates={"ill": "score"}, segments=2
    )
    yield "returns", (returns := model.fit(**few)), {}
    yield "returns-shared", returns, {"data": False}
    seen = visit_cohorts.people(300).rename(columns={"x": "score"})
    seen["age"] = 2 * seen["age"] - 70
    model = visit_cohorts.model(seen, u="age", covariates={"well": "score"}, segments=2)
    yield "visits", (visits := model.fit(**few)), {}
    yield "visits-shared", visits, {"data": False}
    net = net_model().fit(**few)
    yield "net", net, {}
    yield "net-shared", net, {"data": False}

    def extend(log_hazard):
        import pymc as pm

        return log_hazard + pm.Normal("by_period", 0, 0.1, shape=8)

    if not (FOLDER / f"v{FORMAT_VERSION}-nuts.nc").exists():  # it takes minutes to compile
        yield "nuts", hazard_model("treated").sample(extend=extend, chains=2, tune=200, **few), {}
    edges, deaths = [50, 55, 65, 75, 85, 102], [102, 341, 663, 768, 295]
    model = bt.PCLM(deaths, edges, exposure=[9e3, 15e3, 12e3, 7e3, 1e3], segments=6)
    yield "pclm", model.fit(**few), {}
    outcome = {"s": "s", "event": "event", "censored": "censored", "cause": "death"}
    regression = bt.RMTLRegression(cohort(), **outcome, horizons=[2, 4, 6], covariates="sex")
    yield "rmtl", regression.fit(), {}


def answers(fit, name):
    if isinstance(fit, bt.RMTLFit):
        return {"predict": fit.predict(ROWS).to_dataarray()}
    found = {"summary": fit.summary()}
    if isinstance(fit, bt.PCLMFit):
        return found | {"rates": fit.rates().to_dataarray(), "p_value": fit.check().p_value}
    found["coefficients"] = fit.coefficients()
    if isinstance(fit, bt.MultiStateFit):
        rows = ROWS.assign(age=[55, 70, 79])
        now = ("ill", None, 2) if "returns" in name else ("ill" if "visits" in name else "a", 1, 2)
        given = fit.predict(rows, "time_in_state", s=7, given=now).to_dataarray()
        return found | {"occupation": fit.predict(rows, s=[0.1, 7]).to_dataarray(), "given": given}
    for quantity in "hazard", "cif", *(["crude_cif"] if "net" in name else []):
        found[quantity] = fit.predict(ROWS, quantity, s=[0.1, 2, 7]).to_dataarray()
    found["extrapolated"] = fit.predict(ROWS, s=[2, 7.9]).extrapolated
    found["standardized"] = fit.standardize(ROWS, "rmtl", s=5).to_dataarray()
    if "shared" not in name:
        found["p_value"] = fit.check().p_value
    if not any(word in name for word in ("shared", "intervals", "survey")):
        found["log_likelihood"] = fit.to_arviz()["log_likelihood"]["events"].sum()
    return found


if __name__ == "__main__":
    record = FOLDER / f"v{FORMAT_VERSION}-answers.json"
    kept = json.loads(record.read_text()) if record.exists() else {}
    for name, fit, how in fits():
        path = FOLDER / f"v{FORMAT_VERSION}-{name}.nc"
        if path.exists():
            continue
        fit.save(path, **how)
        found = answers(bt.load(path), name)
        kept[path.stem] = {
            key: [float(f"{x:.9g}") for x in np.asarray(values, float).ravel()]
            for key, values in found.items()
        }
        kept[path.stem]["columns"] = list(found.get("summary", []))
    record.write_text(json.dumps(kept) + "\n")
