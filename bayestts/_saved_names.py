"""The names under which classes and their fields are saved. They belong to the file format.

A class gives its kind with ``saved_as``, and its fields take that kind's names in order. So code
can be renamed freely, but a field that is added, removed or moved needs a new format version.
"""

from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any, TypeVar

T = TypeVar("T")

_TERM = "name", "columns"
NAMES: dict[str, tuple[str, ...]] = {
    "LogHazard": ("surface", "terms"),
    "Axis": ("low", "high", "segments", "degree", "order", "shift", "flat", "peak"),
    "Tensor": ("u", "s"),
    "Sum": ("kind", "u", "s"),
    "Linear": (*_TERM, "names", "owners", "centre", "scale"),
    "Smooth": (*_TERM, "axis", "centre", "pivot", "width", "tangent"),
    "RandomIntercepts": (*_TERM, "levels", "people"),
    "Varying": (*_TERM, "u", "s", "centre", "scale"),
    "Departures": (*_TERM, "surface", "groups", "inflation"),
    "BinEffects": (*_TERM, "u_edges", "s_edges"),
    "Priors": (
        *("sd_u", "sd_s", "family", "unpenalized_sd", "level", "beta_sd"),
        *("sd_tv", "sd_smooth", "sd_random", "sd_group", "beta"),
    ),
    "PeopleSums": (
        *("log_exposure", "x_mean", "x_of_events", "x_covariance"),
        *("attributed", "shares_offset", "open_x"),
    ),
    "Seen": ("seen", "seen_expected", "seen_covariance", "schoenfeld"),
    "OpenCounts": ("entrants", "at_risk", "waiting"),
    "StepCounts": ("step_events", "step_time"),
    "Rounding": (
        *("reading", "step", "phase", "moves_censored", "moves_changes"),
        *("shared", "end", "visits"),
        *("late_entry", "start", "instant", "first_bin", "is_first_bin_short", "group_ends"),
    ),
    "Bins": ("low", "limit", "width"),
    "UnequalBins": ("breaks",),
    "Matching": ("table", "year", "whole_years"),
    "Formulas": ("texts", "designs", "levels", "typical", "far_from_zero", "label_codes"),
    "Cells": ("cuts", "ends", "round_ends", "people", "ordered"),
    "Grouping": ("edges", "width", "name"),
    "ExposureDraws": ("shapes", "shifts"),
    "Setup": (
        *("outcome", "design", "horizons", "degree", "link", "people", "events", "dropped"),
        "sampling",
    ),
    "Sampling": (
        "weights",
        "cluster",
        "strata",
        "total_weight",
        "clusters",
        "weightless",
        "freedom",
    ),
    "Outcome": (
        "s",
        "event",
        "censoring_by",
        "cause",
        "competing",
        "censored",
        "taken_as_censored",
    ),
}
# By kind, the classes of the modules that have been imported.
CLASSES: dict[str, type] = {}


def saved_as(kind: str) -> Callable[[type[T]], type[T]]:
    """Let a dataclass be the one that files call ``kind``."""

    def register(cls: type[T]) -> type[T]:
        CLASSES[kind] = cls
        return cls

    return register


def kind_of(value: object) -> str:
    """The name under which files know the class of ``value``."""
    return next(kind for kind, cls in CLASSES.items() if type(value) is cls)


def _field_names(kind: str) -> dict[str, str]:
    """By each field's saved name, its name in the code."""
    in_code = [field.name for field in fields(CLASSES[kind])]
    return dict(zip(NAMES[kind], in_code, strict=True))


def saved_fields(value: object) -> dict[str, Any]:
    """The fields of a dataclass, as they are, by their saved names."""
    names = _field_names(kind_of(value))
    return {saved_name: getattr(value, name) for saved_name, name in names.items()}


def restored(kind: str, saved: Mapping[str, Any]) -> Any:
    """The reverse of ``saved_fields``. Fields that an earlier format lacked take their defaults."""
    names = _field_names(kind)
    return CLASSES[kind](**{names[saved_name]: value for saved_name, value in saved.items()})
