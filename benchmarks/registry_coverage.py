"""Coverage of the 95% CIF intervals on simulated registries, also inside an open 90+ group."""

import numpy as np
import xarray as xr
from _studies import REGISTRY_SEGMENTS, options, registry_data, spread
from _timing import target

import bayestts as bt

AGES, OLD_AGES, YEARS = [55, 65, 75, 85], [91, 92, 93, 94, 95], [1, 2, 5, 8]
# Each study's size, ages, open group, and the ways of fitting it, the default first.
STUDIES = {
    "n = 2,000": (2_000, AGES, None, {"bayes": "joint", "bic": "joint"}),
    "n = 25,878": (25_878, AGES, None, {"bayes": "joint", "bic": "joint"}),
    "90+ open": (25_878, OLD_AGES, (90, 100), {"bayes": "joint", "bic": "two_step"}),
}


def run(study: str, seed: int, truth: xr.DataArray) -> xr.DataArray:
    n, ages, open_group, methods = STUDIES[study]
    rng = np.random.default_rng([3, list(STUDIES).index(study), seed])
    data = registry_data(bt.simulate.registry(n, random_seed=rng), open_group=open_group)
    hits = []
    for smoothing, ungroup in methods.items():
        model = bt.HazardModel(data, segments=REGISTRY_SEGMENTS, ungroup=ungroup)
        cif = model.fit(smoothing=smoothing, random_seed=rng).cif(ages, YEARS)
        hits.append(((cif.lower <= truth) & (truth <= cif.upper)).expand_dims(method=[smoothing]))
    return xr.concat([hit.drop_vars("extrapolated") for hit in hits], "method")


if __name__ == "__main__":
    chosen = options(__doc__, 200)
    for study, (_, ages, open_group, _) in STUDIES.items():
        truth = bt.simulate.true_cif(bt.simulate.registry_hazards(), ages, YEARS)
        jobs = [(study, seed, truth) for seed in range(chosen.runs)]
        coverage = xr.concat(spread(run, jobs, chosen.cores), "run").mean("run")
        table = xr.Dataset({"mean": coverage.mean(["u", "s"]), "worst": coverage.min(["u", "s"])})
        print(f"\n{study}\n{table.to_dataframe().round(3)}")
        bayes = coverage.sel({"method": "bayes"})
        if open_group:
            target("Mean coverage at 91 to 95", float(bayes.mean()), at_least=0.92)
        else:
            target("Mean coverage", float(bayes.mean()), at_least=0.93, at_most=0.985)
            target("Coverage at the worst point", float(bayes.min()), at_least=0.88)
