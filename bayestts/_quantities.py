"""The quantities that hazards give, with what results, tables and figures must know of each."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

# Gives another quantity (cause, point, draw) at the same points.
Values = Callable[[str], np.ndarray]


@dataclass(frozen=True)
class Quantity:
    """``label`` names it, and ``net_label`` does so where the hazard is an excess hazard.

    Attributes
    ----------
    unit : {"rate", "cumulative", "probability", "time"}
        A rate, or its log, holds at an instant; the others add up from the start.
    by_cause
        Otherwise it is common to the causes.
    crude
        Whether it counts the background's deaths too, and so needs a life table.
    derive
        How it follows from other quantities and the time (point, 1) since the start. It must be
        linear in them, if a population's average of it is to mean anything.
    """

    label: str
    net_label: str
    unit: str
    by_cause: bool = True
    crude: bool = False
    derive: Callable[[Values, np.ndarray], np.ndarray] | None = None


def _time_event_free(values: Values, elapsed: np.ndarray) -> np.ndarray:
    return np.maximum(elapsed - values("rmtl").sum(axis=0, keepdims=True), 0)


def _crude(label: str, unit: str, by_cause: bool) -> Quantity:
    return Quantity(label, label, unit, by_cause, crude=True)


OF_CAUSES = {
    "log_hazard": Quantity("log hazard", "log excess hazard", "rate"),
    "hazard": Quantity("hazard", "excess hazard", "rate"),
    "cumulative_hazard": Quantity("cumulative hazard", "cumulative excess hazard", "cumulative"),
    "survival": Quantity("overall survival", "net survival", "probability", by_cause=False),
    "cif": Quantity("cumulative incidence", "net probability of death", "probability"),
    "rmtl": Quantity("mean time lost", "net mean time lost", "time"),
    "rmst": Quantity(
        "restricted mean event-free time",
        "restricted mean net survival",
        "time",
        by_cause=False,
        derive=_time_event_free,
    ),
    "crude_cif": _crude("crude probability of death", "probability", by_cause=True),
    "crude_rmtl": _crude("crude mean time lost", "time", by_cause=True),
    "overall_survival": _crude("overall survival", "probability", by_cause=False),
    "life_lost": _crude("life lost", "time", by_cause=False),
}
OF_STATES = {
    "occupation": Quantity("probability of being in the state", "", "probability"),
    "time_in_state": Quantity("mean time in the state", "", "time"),
    "ever_entered": Quantity("probability of having been in the state", "", "probability"),
}
QUANTITIES = OF_CAUSES | OF_STATES


def _in_units(*units: str) -> tuple[str, ...]:
    return tuple(name for name, quantity in QUANTITIES.items() if quantity.unit in units)


INSTANT, HAZARDS = _in_units("rate"), _in_units("rate", "cumulative")
PROBABILITIES, TIMES = _in_units("probability"), _in_units("time")
CRUDE = tuple(name for name, quantity in QUANTITIES.items() if quantity.crude)
