"""The groups of an ArviZ container in which people are the observations.

Each has the dimension ``person``. ``time`` is when follow-up ended, and ``event`` says how: 0 for
censoring, and otherwise the number of the cause, from 1. A person's log-likelihood is that of both,
and is called ``time`` so that ArviZ pairs it with the times.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from .._types import Coords
from ..io.columns import Label
from ..results.export import draw_coords
from .other_records import CENSORED
from .replicates import Outcomes


@dataclass(frozen=True)
class PersonGroups:
    """Makes them for people with these ``observed`` outcomes, and ``labels`` by their name."""

    observed: Outcomes
    causes: Sequence[Label]
    labels: dict[str, np.ndarray]

    @property
    def _coords(self) -> Coords:
        coords: Coords = {"person": np.arange(len(self.observed.time))}
        for name, labels in self.labels.items():  # a file holds only numbers and text
            values = pd.Series(labels).infer_objects().to_numpy()
            coords[name] = (
                "person",
                values if values.dtype.kind in "iuf" else list(map(str, values)),
            )
        return coords

    @property
    def _codes_in_words(self) -> dict[str, str]:
        words = enumerate(["censored", *self.causes])
        return {"codes": ", ".join(f"{code}: {label}" for code, label in words)}

    def observed_data(self) -> xr.Dataset:
        """An unknown cause has the number after the last."""
        variables = {
            "time": ("person", self.observed.time),
            "event": ("person", self.observed.cause + 1, self._codes_in_words),
        }
        return xr.Dataset(variables, self._coords)

    def log_likelihood(self, by_person: np.ndarray, shape: tuple[int, int]) -> xr.Dataset:
        """From the values (person, draw), for so many chains and draws."""
        return self._by_draw({"time": by_person.T}, shape)

    def predictive(
        self, replicated: Outcomes, shape: tuple[int, int], rng: np.random.Generator
    ) -> xr.Dataset:
        """From the outcomes (draw, person)."""
        time = _without_ties(self.observed, replicated, rng)
        dataset = self._by_draw({"time": time, "event": replicated.cause + 1}, shape)
        dataset["event"].attrs = self._codes_in_words
        return dataset

    def _by_draw(self, arrays: dict[str, np.ndarray], shape: tuple[int, int]) -> xr.Dataset:
        dims = "chain", "draw", "person"
        variables = {name: (dims, values.reshape(*shape, -1)) for name, values in arrays.items()}
        return xr.Dataset(variables, self._coords | draw_coords(shape))


def _without_ties(observed: Outcomes, replicated: Outcomes, rng: np.random.Generator) -> np.ndarray:
    """The replicated times, each on the side of the observed time that makes the PIT uniform.

    The probability integral transform (PIT) is the share of a person's replicates that end before
    they did. But many are tied with them: those that are censored as they were, or have an event in
    the same step or interval. So for each person a uniform share of the ties is put just before the
    observed time, and the rest just after. That is the randomized PIT (Czado, Gneiting and Held,
    2009), whatever a version of ArviZ does with ties.
    """
    is_event = replicated.cause != CENSORED
    is_earlier = is_event & (replicated.latest < observed.earliest)
    is_in_interval = is_event & ~is_earlier & (replicated.latest <= observed.latest)
    is_tied = np.where(observed.cause == CENSORED, ~is_event, is_in_interval)
    is_earlier |= is_tied & (rng.random(is_tied.shape) < rng.random(len(observed.time)))
    time = np.where(is_tied, observed.time, replicated.time)
    just_before = np.nextafter(observed.time, -np.inf)
    just_after = np.nextafter(observed.time, np.inf)
    return np.where(is_earlier, np.minimum(time, just_before), np.maximum(time, just_after))
