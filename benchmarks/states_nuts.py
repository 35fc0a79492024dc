"""PyMC's sampler on the one graph of the colon trial's states, against ``fit()``.

The distances are in posterior sds, over the estimates and the 95% limits of the states'
probabilities at three ages and four times, and of the log hazard ratios.
"""

import numpy as np
import pymc as pm
from _states import ROLES
from _timing import target

import bayestts as bt

VALUES = ["estimate", "lower", "upper"]


def main() -> None:
    times = {"recurrence": ("recurrence_years", "recurred"), "death": ("years", "died")}
    rows = bt.stays(bt.datasets.colon(), times, final="death")
    model = bt.MultiStateModel(rows, **ROLES, u="age", initial="surgery", covariates="rx")
    trace = pm.sample(
        model=model.to_pymc(), chains=4, nuts_sampler="nutpie", random_seed=1, progressbar=False
    )
    sampled = model.from_trace(trace)
    fit = model.fit(draws=4000, random_seed=1)
    print(sampled.summary()[["r_hat", "ess_bulk", "divergences", "max_treedepth_hits"]])

    question = {"u": [45, 60, 75], "s": [0.5, 1, 3, 6], "covariates": {"rx": "Obs"}}
    tables = {
        "probabilities": [each.occupation(**question).to_dataframe() for each in (fit, sampled)],
        "log hazard ratios": [each.coefficients() for each in (fit, sampled)],
    }
    for name, (ours, theirs) in tables.items():
        distances = np.abs(ours[VALUES] - theirs[VALUES]).div(theirs["sd"], axis=0)
        detail = f"(the worst estimate {distances['estimate'].max():.2f}, and limit "
        detail += f"{distances[['lower', 'upper']].max(axis=None):.2f})"
        target(name, distances.mean(axis=None), at_most=0.15, detail=detail)


if __name__ == "__main__":
    main()
