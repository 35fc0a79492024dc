"""Coverage of the intervals for several states, in simulated cohorts of 1,000 people."""

import warnings

import numpy as np
import xarray as xr
from _states import ROLES, cohort, truth
from _studies import options, spread
from _timing import target

import bayestts as bt

U, S = np.array([55.0, 65, 75]), np.array([0.5, 1, 2, 3, 5, 7, 9])
GIVEN, LATER = ("recurrence", 2, 3), np.array([3.0, 4, 5, 7])
POPULATION = np.linspace(46, 84, 20)


def run(seed: int, true: dict[str, xr.DataArray]) -> dict[str, xr.DataArray]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = bt.MultiStateModel(cohort(1000, seed), **ROLES, u="age", initial="well")
        fit = model.fit(random_seed=seed)
    found = {
        "occupation": fit.occupation(U, S),
        "time_in_state": fit.time_in_state(U, S),
        "ever_entered": fit.ever_entered(U, S).drop_sel(state="well"),
        "given": fit.occupation(U, LATER[1:], given=GIVEN).sel(state=["death"]),
        "standardized": fit.standardize(
            xr.Dataset({"age": ("row", POPULATION)}).to_dataframe(), s=S
        ),
    }
    covered = {k: (x["lower"] <= true[k]) & (true[k] <= x["upper"]) for k, x in found.items()}
    marked = found["occupation"]["extrapolated"].mean()
    return covered | {"warned": xr.DataArray(bool(caught)), "extrapolated": marked}


if __name__ == "__main__":
    chosen = options(__doc__, runs=100)
    true = {str(name): x for name, x in truth(U, S).items()}
    true["given"] = truth(U, LATER, GIVEN[1])["occupation"]
    true["standardized"] = truth(POPULATION, S)["occupation"].mean("u")
    runs = spread(run, [(seed, true) for seed in range(chosen.runs)], chosen.cores, chunk=1)
    for name in runs[0]:
        mean = sum(1.0 * own[name].reset_coords(drop=True) for own in runs) / len(runs)
        if name in true:
            target(name, float(mean.mean()), at_least=0.93, detail=f"worst {float(mean.min()):.2f}")
        else:
            print(f"{name}: {float(mean):.1%}")
