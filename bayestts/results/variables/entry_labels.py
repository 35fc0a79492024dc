"""The labels of the graph's ``entries``, by which a trace tells which model it is of.

An entry is only a number, whose meaning lies in the knots, the formula, the priors and the data.
Those must go with a trace through any sampler and any file, and only the labels of a dimension
always do. So a label names its part of the model, and ends in a digest of all those:

    17: death, surface #5d41c2
"""

import hashlib
import json
from collections.abc import Sequence

from ..._types import Spec
from ...terms.log_hazard import LogHazard, to_spec

# The hexadecimal digits of a digest.
DIGITS = 6
# Numbers count to this many decimals, and then significant digits, so that machines agree on them.
DECIMALS = 9
SIGNIFICANT_DIGITS = 6
# The fields that a fit may set or change without any change in what its entries are.
INCIDENTAL = ("flat", "inflation", "people")


def digest(value: object) -> str:
    """A short digest of numbers and text, in any nesting of lists and dicts."""
    return hashlib.sha256(json.dumps(_rounded(value)).encode()).hexdigest()[:DIGITS]


def _rounded(value: object) -> object:
    if isinstance(value, dict):
        return {key: _rounded(field) for key, field in value.items() if key not in INCIDENTAL}
    if isinstance(value, (list, tuple)):
        return [_rounded(element) for element in value]
    if isinstance(value, (int, float)):
        return f"{round(value, DECIMALS) + 0.0:.{SIGNIFICANT_DIGITS}g}"  # the 0.0 turns -0 into 0
    return value


def entry_labels(
    log_hazards: Sequence[LogHazard], owners: Sequence[str], data_digest: str
) -> list[str]:
    """The labels of these log-hazards' entries in turn. The ``owners`` name each one's unit."""
    labels = []
    for log_hazard, owner in zip(log_hazards, owners, strict=True):
        start = f"{owner}, " if owner else ""
        for names, spec in _parts(log_hazard):
            ending = digest([spec, data_digest])
            labels += [f"{start}{name} #{ending}" for name in names]
    return [f"{position}: {label}" for position, label in enumerate(labels)]


def _parts(log_hazard: LogHazard) -> list[tuple[Sequence[str], Spec]]:
    """For the surface and then each term: a name for each entry, and its description."""
    surface = log_hazard.surface
    parts: list[tuple[Sequence[str], Spec]] = [(["surface"] * surface.size, to_spec(surface))]
    for term in log_hazard.terms:
        names = log_hazard.linear.names if term is log_hazard.linear else [term.name] * term.size
        parts.append((names, to_spec(term)))
    return parts


def part_of(label: str) -> str:
    """The words of a label, without its position and its digest."""
    return label.partition(": ")[2].rpartition(" #")[0]
