"""The time of a fit to a simulated illness that is found at visits, against that to exact times."""

from functools import partial

import pandas as pd
from _timing import peak_megabytes, seconds, target
from _visits import AT_VISITS, EXACT, cohort, model


def fit(people: pd.DataFrame, times: dict) -> None:
    model(people, times).fit(random_seed=1)


if __name__ == "__main__":
    for count in 2000, 20_000:
        people = cohort(count, 0)
        exact, at_visits = (seconds(partial(fit, people, times), 2) for times in (EXACT, AT_VISITS))
        detail = f"{at_visits:.1f} s against {exact:.2f} s"
        target(f"{count:,} people: time / exact", at_visits / exact, at_most=5, detail=detail)
    target("peak MB", peak_megabytes(), at_most=2000)
