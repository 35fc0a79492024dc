"""Averages and contrasts over many simulated people: their time against the fit's, their memory,
and their distance from the full computation.

The full computation takes everyone in every draw, at eight of the default times. It takes minutes
for each of the ``--checked`` questions.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
import xarray as xr
from _registries import EXCESS, ROLES, simulated
from _timing import peak_megabytes, seconds, target
from terms_speed import LARGE, cohort
from terms_speed import ROLES as CAUSES

import bayestts as bt
from bayestts.quantities.averages import representatives

PLAIN = ["survival", "cif", "rmtl", "rmst", "hazard"]
CRUDE = ["crude_cif", "crude_rmtl", "overall_survival", "life_lost"]
KINDS = {"excess": "tv(sex) + s(year)", "excess, levels": "tv(sex) + s(year) + (1 | site)"}
KINDS |= {"two causes": LARGE}


def people_of(kind: str, n: int) -> pd.DataFrame:
    if kind == "two causes":
        return cohort(n)
    return simulated(EXCESS["lasting"], n, seed=1).assign(site=np.arange(n) % 200)


def fit_and_save(kind: str, n: int, draws: int, path: str) -> float:
    people, fits = people_of(kind, n), []
    roles = CAUSES if kind == "two causes" else ROLES | {"life_table": bt.datasets.minnesota()}
    data = bt.prepare(people, **roles)

    def work() -> None:
        fits.append(bt.HazardModel(data, covariates=KINDS[kind]).fit(draws=draws, random_seed=1))

    took = seconds(work, 3 if n < 50_000 else 1, warm=n < 50_000)
    fits[0].save(path)
    return took


def ask(kind: str, n: int, path: str, checked: list[str]) -> dict[str, dict[str, float]]:
    """By question: the seconds, and for the ``checked`` quantities the errors in posterior sds."""
    people, fit, found = people_of(kind, n), bt.load(path), {}
    sides = ({"x0": 1}, {"x0": 0}) if kind == "two causes" else ({"sex": "M"}, {"sex": "F"})
    questions = {}
    for quantity in PLAIN + CRUDE * (kind != "two causes"):
        questions[quantity] = partial(fit.standardize, people, quantity)
        questions[f"{quantity} contrast"] = partial(
            fit.contrast, quantity, *sides, population=people
        )
    answers: dict[str, xr.Dataset] = {}
    for name, question in questions.items():
        took = seconds(lambda name=name, ask=question: answers.update({name: ask()}), 1, False)
        found[name] = {"seconds": took}
    found["all"] = {"megabytes": peak_megabytes()}
    for name in (x for x in questions if x in checked or checked == ["all"]):
        quick = answers[name].isel(s=np.linspace(0, answers[name].sizes["s"] - 1, 8).astype(int))
        with mock.patch.object(representatives, "FEW_DRAWS", np.inf):
            full = questions[name](s=quick["s"].values)
        gaps = abs(quick - full) / full["sd"]
        found[name] |= {"estimate": float(gaps["estimate"].max())}
        found[name] |= {"limits": float(gaps[["lower", "upper"]].to_dataarray().max())}
    return found


def main(chosen: argparse.Namespace) -> None:
    for n, kind in ((n, kind) for n in chosen.people for kind in chosen.kinds):
        with tempfile.TemporaryDirectory() as folder:
            took = fit_and_save(kind, n, chosen.draws, path := f"{folder}/fit.nc")
            command = [sys.executable, __file__, "--people", str(n), "--kinds", kind, "--ask", path]
            printed = subprocess.check_output([*command, "--checked", *chosen.checked])
        table, case = pd.DataFrame(json.loads(printed)).T, f"{kind}, {n:,} people"
        print(f"{case}: the fit takes {took:.2f} s", table.round(3).to_string(), sep="\n")
        slowest = table["seconds"].idxmax()
        target(f"{case}: time / fit", table["seconds"].max() / took, at_most=3, detail=slowest)
        target(f"{case}: peak MB", table["megabytes"].max(), at_most=1000)
        if "limits" in table:
            target(f"{case}: limits, in sds", table["limits"].max(), at_most=0.1)
            target(f"{case}: estimates, in sds", table["estimate"].max(), at_most=1e-6)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, nargs="+", default=[15_000, 200_000])
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--checked", nargs="*", default=["cif", "cif contrast"], help='or "all"')
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--ask", help=argparse.SUPPRESS)
    chosen = parser.parse_args()
    warnings.simplefilter("ignore", bt.ConvergenceWarning)
    if chosen.ask:
        print(json.dumps(ask(chosen.kinds[0], chosen.people[0], chosen.ask, chosen.checked)))
    else:
        main(chosen)
