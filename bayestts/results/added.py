"""The variables that a user added to the PyMC model, and their saved form."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import xarray as xr

from .._types import Spec
from ..io.columns import plain

# By the group of an ArviZ container, the file's node.
NODES = {"posterior": "added", "prior": "added_prior", "log_prior": "added_log_prior"}


@dataclass(frozen=True)
class Added:
    """Their draws from the ``posterior`` and the ``prior``, and their ``log_prior`` at the first.

    Each is empty if there are none, or if the trace did not have that group.
    """

    posterior: xr.Dataset = field(default_factory=xr.Dataset)
    prior: xr.Dataset = field(default_factory=xr.Dataset)
    log_prior: xr.Dataset = field(default_factory=xr.Dataset)

    def to_stored(self) -> tuple[Spec, dict[str, xr.Dataset]]:
        """The description and the nodes. A file has only numbers and text, so the description has
        each variable's own type, and the labels as they are.
        """
        nodes = {node: getattr(self, group) for group, node in NODES.items()}
        nodes = {node: dataset for node, dataset in nodes.items() if dataset}
        return {node: _description(dataset) for node, dataset in nodes.items()}, nodes

    @classmethod
    def from_stored(cls, spec: Spec, nodes: Mapping[str, xr.Dataset]) -> Self:
        """The reverse of ``to_stored``."""
        return cls(
            **{
                group: _restored(nodes[node], spec.get(node, {}))
                for group, node in NODES.items()
                if node in nodes
            }
        )


def _description(dataset: xr.Dataset) -> Spec:
    arrays = {str(name): np.asarray(array) for name, array in dataset.variables.items()}
    labels = {
        name: _as_json(array)
        for name, array in arrays.items()
        if name in dataset.coords and array.dtype.kind not in "iuf"
    }
    return {"dtypes": {name: array.dtype.str for name, array in arrays.items()}, "labels": labels}


def _as_json(labels: np.ndarray) -> list[object]:
    """Dates and durations become counts of their unit, which their dtype gives."""
    if labels.dtype.kind in "mM":
        return list(labels.astype(np.int64).tolist())
    return [label if type(label) is float else plain(label) for label in labels.tolist()]


def _restored(node: xr.Dataset, description: Spec) -> xr.Dataset:
    dtypes = description.get("dtypes", {})
    labels = description.get("labels", {})
    dataset = node.drop_attrs().assign_coords(
        {name: np.array(values, dtypes[name]) for name, values in labels.items()}
    )
    return dataset.assign(
        {name: draws.astype(dtypes[name]) for name, draws in dataset.items() if name in dtypes}
    )
