"""Averages and contrasts over many simulated people: their time against the fit's, their memory,
and their distance from the full computation.

The full computation takes everyone at three of the default times, in the draws that decide the
limits. With 200,000 people that takes minutes for each of the ``--checked`` questions.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import warnings
from collections import defaultdict
from functools import partial

import numpy as np
import pandas as pd
from _registries import EXCESS, ROLES, simulated
from _timing import peak_megabytes, seconds, target
from terms_speed import LARGE, cohort
from terms_speed import ROLES as CAUSES

import bayestts as bt
from bayestts.quantities.averages.curves import Curves
from bayestts.quantities.averages.population import Population

Sides = tuple[dict[str, object], ...]
PLAIN = ["survival", "cif", "rmtl", "rmst", "hazard"]
CRUDE = ["crude_cif", "crude_rmtl", "overall_survival", "life_lost"]
KINDS = {"excess": "tv(sex) + s(year)", "excess, levels": "tv(sex) + s(year) + (1 | site)"}
KINDS |= {"two causes": LARGE}


def people_of(kind: str, n: int) -> pd.DataFrame:
    if kind == "two causes":
        return cohort(n)
    return simulated(EXCESS["lasting"], n, seed=1).assign(site=np.arange(n) % 200)


def fit_and_save(kind: str, n: int, timed: bool, path: str) -> float:
    people, fits = people_of(kind, n), []
    roles = CAUSES if kind == "two causes" else ROLES | {"life_table": bt.datasets.minnesota()}
    data = bt.prepare(people, **roles)

    def work() -> None:
        fits.append(bt.HazardModel(data, covariates=KINDS[kind]).fit(random_seed=1))

    again = timed and n < 50_000
    took = seconds(work, 3 if again else 1, warm=again)
    fits[0].save(path)
    return took


def errors(
    fit: bt.HazardFit, people: pd.DataFrame, quantity: str, sides: Sides
) -> dict[str, float]:
    """In posterior sds, for an average or for the difference between two ``sides``."""
    hazards = fit._fitted.hazards
    request = Population(hazards, quantity, people, sides=sides)
    some = np.linspace(0, len(request._times) - 1, 3).astype(int)
    signs, drawn = [1, -1][: len(sides)], hazards.drawn
    quick = np.tensordot(signs, request.of_sides([0] * len(sides)), 1)[:, some]
    near = (drawn.stop - 1) // 40 + np.arange(-6, 6)
    only = np.append(0, 1 + np.unique(np.argsort(quick[..., drawn])[..., [*near, *(-1 - near)]]))
    arms = [Curves(hazards, 0, quantity, request._times[some], 0.0, x) for (x,) in request._people]
    full = quick.copy()
    full[..., only] = np.tensordot(signs, [x.finished(x.average(only)) for x in arms], 1)
    limits = [np.quantile(x[..., drawn], [0.025, 0.975], axis=-1) for x in (quick, full)]
    gaps = {"estimate": (quick - full)[..., 0], "limits": limits[0] - limits[1]}
    gaps["those draws"] = np.sqrt(((quick - full)[..., only] ** 2).mean(axis=-1))
    return {
        k: float((abs(x) / (quick[..., drawn].std(axis=-1) + 1e-12)).max()) for k, x in gaps.items()
    }


def ask(
    kind: str, n: int, path: str, checked: list[str], timed: bool
) -> dict[str, dict[str, float]]:
    """By question: the seconds, and for the ``checked`` ones the errors."""
    people, fit, found = people_of(kind, n), bt.load(path), defaultdict[str, dict[str, float]](dict)
    sides = ({"x0": 1}, {"x0": 0}) if kind == "two causes" else ({"sex": "M"}, {"sex": "F"})
    quantities = PLAIN + CRUDE * (kind != "two causes")
    for quantity in quantities if timed else ():
        average = partial(fit.standardize, people, quantity)
        contrast = partial(fit.contrast, quantity, *sides, population=people)
        for name, question in (quantity, average), (f"{quantity} contrast", contrast):
            found[name]["seconds"] = seconds(question, 1, False)
    found["all"]["megabytes"] = peak_megabytes()
    for quantity in quantities:
        for name, own in (quantity, ({},)), (f"{quantity} contrast", sides):
            if name in checked or checked == ["all"]:
                found[name] |= errors(fit, people, quantity, own)
    return found


def main(chosen: argparse.Namespace) -> None:
    for n, kind in ((n, kind) for n in chosen.people for kind in chosen.kinds):
        with tempfile.TemporaryDirectory() as folder:
            took = fit_and_save(kind, n, chosen.timed, path := f"{folder}/fit.nc")
            command = [sys.executable, __file__, "--people", str(n), "--kinds", kind, "--ask", path]
            command += ["--no-timed"] * (not chosen.timed)
            printed = subprocess.check_output([*command, "--checked", *chosen.checked])
        table, case = pd.DataFrame(json.loads(printed)).T, f"{kind}, {n:,} people"
        print(f"{case}: the fit takes {took:.2f} s", table.round(3).to_string(), sep="\n")
        if chosen.timed:
            ratio, slowest = table["seconds"].max() / took, table["seconds"].idxmax()
            target(f"{case}: time / fit", ratio, at_most=3, detail=slowest)
            target(f"{case}: peak MB", table["megabytes"].max(), at_most=1000)
        if "limits" in table:
            target(f"{case}: limits, in sds", table["limits"].max(), at_most=0.1)
            target(f"{case}: estimates, in sds", table["estimate"].max(), at_most=1e-6)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, nargs="+", default=[15_000, 200_000])
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--checked", nargs="*", default=["cif", "cif contrast"], help='or "all"')
    parser.add_argument("--timed", action=argparse.BooleanOptionalAction, default=True)
    parser.add_argument("--ask", help=argparse.SUPPRESS)
    chosen = parser.parse_args()
    warnings.simplefilter("ignore", bt.ConvergenceWarning)
    if chosen.ask:
        print(
            json.dumps(
                ask(chosen.kinds[0], chosen.people[0], chosen.ask, chosen.checked, chosen.timed)
            )
        )
    else:
        main(chosen)
