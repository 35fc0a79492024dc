"""The time of a fit to simulated intervals or unknown causes, against that to exact times."""

import argparse
from functools import partial

from _incomplete import DESIGNS, EXACT, cohort, observed
from _timing import peak_megabytes, seconds, target

import bayestts as bt


def fit(data: bt.LexisData, covariates: str | None) -> None:
    bt.HazardModel(data, covariates=covariates).fit(random_seed=1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=DESIGNS)
    chosen, people, many = parser.parse_args(), cohort(25_000, 0), cohort(250_000, 0)
    for covariates in None, "x + arm":
        exact = seconds(partial(fit, bt.prepare(people, **EXACT), covariates), 3)
        for design in chosen.designs:
            case = f"{design}, {covariates or 'no covariates'}"
            small, large = (
                seconds(partial(fit, observed(x, design, 0), covariates), 1, False)
                for x in (people, many)
            )
            target(f"{case}: time / exact", small / exact, at_most=5, detail=f"{small:.1f} s")
            target(f"{case}: ten times the people", large / small, at_most=12)
    target("peak MB", peak_megabytes(), at_most=2000)
