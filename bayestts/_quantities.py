"""The list of the quantities that hazards give, such as survival and the cumulative incidence.

It has what results, tables and figures must know of each, and so lies above all the layers.
``quantities/`` and ``multistate/`` compute them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

# A function that takes the name of another quantity, and gives its values (cause, point, draw) at
# the same points.
Values = Callable[[str], np.ndarray]


@dataclass(frozen=True)
class Quantity:
    """How one quantity is named, measured and laid out.

    Attributes
    ----------
    label, net_label
        Its name in words, and that name where the hazard is an excess hazard.
    unit : {"rate", "cumulative", "probability", "time", "count"}
        A rate, or its log, holds at an instant; the others add up from the start.
    by_cause
        Whether each cause has its own value. Otherwise one is common to them all.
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
    """Return the time since the start, less the time that is lost to any cause."""
    return np.maximum(elapsed - values("rmtl").sum(axis=0, keepdims=True), 0)


def _crude(label: str, unit: str, by_cause: bool) -> Quantity:
    return Quantity(label=label, net_label=label, unit=unit, by_cause=by_cause, crude=True)


def _of_states(label: str, unit: str) -> Quantity:
    """A model of several states has no excess hazard, and so its quantities have no net label."""
    return Quantity(label=label, net_label="", unit=unit)


# The quantities of a model of competing risks, by the names that users ask for them by.
OF_CAUSES = {
    "log_hazard": Quantity("log hazard", net_label="log excess hazard", unit="rate"),
    "hazard": Quantity("hazard", net_label="excess hazard", unit="rate"),
    "cumulative_hazard": Quantity(
        "cumulative hazard", net_label="cumulative excess hazard", unit="cumulative"
    ),
    "survival": Quantity(
        "event-free survival", net_label="net survival", unit="probability", by_cause=False
    ),
    "cif": Quantity(
        "cumulative incidence", net_label="net probability of death", unit="probability"
    ),
    "rmtl": Quantity("mean time lost", net_label="net mean time lost", unit="time"),
    "rmst": Quantity(
        "restricted mean event-free time",
        net_label="restricted mean net survival",
        unit="time",
        by_cause=False,
        derive=_time_event_free,
    ),
    "crude_cif": _crude("crude probability of death", unit="probability", by_cause=True),
    "crude_rmtl": _crude("crude mean time lost", unit="time", by_cause=True),
    "overall_survival": _crude("overall survival", unit="probability", by_cause=False),
    "life_lost": _crude("life lost", unit="time", by_cause=False),
}
# The quantities of a model of several states, where the states take the place of the causes.
OF_STATES = {
    "occupation": _of_states("probability of being in the state", unit="probability"),
    "time_in_state": _of_states("mean time in the state", unit="time"),
    "ever_entered": _of_states("probability of having been in the state", unit="probability"),
    "mean_entries": _of_states("mean number of entries into the state", unit="count"),
}
QUANTITIES = OF_CAUSES | OF_STATES


def _names_in_units(*units: str) -> tuple[str, ...]:
    return tuple(name for name, quantity in QUANTITIES.items() if quantity.unit in units)


# The hazard and its log, which need no integral.
INSTANT = _names_in_units("rate")
# Those two, and the cumulative hazard.
HAZARDS = _names_in_units("rate", "cumulative")
PROBABILITIES = _names_in_units("probability")
TIMES = _names_in_units("time")
CRUDE = tuple(name for name, quantity in QUANTITIES.items() if quantity.crude)
