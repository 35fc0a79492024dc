"""The dimensions and labels of the PyMC graph's variables.

A fit's ``to_arviz()`` has the same ones, so that PyMC's own functions can take its draws.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from math import prod

import numpy as np

from ..._saved_names import saved_fields
from ...data.binned import BinnedData
from ...formulas.covariate_support import CovariateSupport
from ...io.columns import Label
from ...terms.basis import FLAT
from ...terms.log_hazard import LogHazard, with_departures
from ...terms.priors import Priors
from ...terms.surfaces import Surface, Tensor
from .entry_labels import digest, entry_labels

Labels = Sequence[Label] | np.ndarray
# A variable's dimensions, in order, each with its labels.
Layout = dict[str, Labels]


def shape_of(layout: Layout) -> tuple[int, ...]:
    return tuple(len(labels) for labels in layout.values())


def usable_name(words: object) -> str:
    """Words as the name of a variable or a dimension, in which PyMC and NetCDF take no slash."""
    return str(words).replace("/", "_")


def state_prefix(state: Label) -> str:
    """What the names of a state's variables and dimensions start with, as in a nested model."""
    return f"{usable_name(state).rstrip(':') or '_'}::"


def group_layout(table: BinnedData) -> Layout:
    """Return the dimension of the groups with its labels, or nothing for data without groups."""
    return {"group": table.groups.labels} if table.groups.columns else {}


def grid_layout(table: BinnedData) -> Layout:
    """Return the layout of ``log_hazard``: those of (group, cause, u, s) that the data have."""
    layout: Layout = {**group_layout(table), "cause": table.causes}
    if table.grid.u is not None:
        layout["u"] = table.grid.fine_u
    layout["s"] = table.grid.s.midpoints
    return layout


@dataclass(frozen=True)
class Owners:
    """Whose log-hazards a set of variables is for, and what those are called.

    Attributes
    ----------
    groups
        Their layout, which is empty without groups.
    causes
        None for a PCLM, and for the ages at entry into an open group.
    prefix
        It goes before the names of the variables, and of the dimensions but for group and cause.
    data_digest
        See ``entry_labels``.
    """

    groups: Layout
    causes: Labels | None
    prefix: str = ""
    data_digest: str = ""

    @classmethod
    def of(cls, table: BinnedData, priors: Sequence[Priors], support: CovariateSupport) -> "Owners":
        """Those of a hazard model. The digest is of all that a fit keeps of it beside the terms."""
        by_bin = [table.events, table.exposure]
        if table.background is not None:
            by_bin.append(table.background.expected)
        margins = [counts.sum(axis=axis).tolist() for counts in by_bin for axis in (-2, -1)]
        follow_up = support.until.tolist() if support.cells else []
        described = [margins, follow_up, [saved_fields(of_cause) for of_cause in priors]]
        return cls(group_layout(table), table.causes, data_digest=digest(described))

    @property
    def of_entrants(self) -> "Owners":
        return Owners(self.groups, causes=None, prefix="entrants_")

    @property
    def cause_layout(self) -> Layout:
        return {} if self.causes is None else {"cause": self.causes}

    @property
    def cause_count(self) -> int:
        return prod(shape_of(self.cause_layout))


# A PCLM has one surface, of no group and no cause.
PCLM_OWNERS = Owners(groups={}, causes=None)


@dataclass(frozen=True)
class Layouts:
    """The layout of each of the variables that every graph has.

    ``coefficients`` are the surfaces' spline coefficients. The ``entries`` are all the parameters
    in the penalties' eigenbasis, where their priors are independent normals. ``z`` is the
    surfaces' entries over their prior sds. ``smoothing_sd`` and ``term_sd`` are the smoothing sds
    of the surfaces and of the other terms. A variable that the model does not need has a dimension
    without labels.

    ``log_hazards`` is the layout of one number for each log-hazard that has priors of its own.
    ``linear_terms`` are the labels of ``beta``'s last dimension: the linear terms of all causes.
    """

    coefficients: Layout
    z: Layout
    smoothing_sd: Layout
    term_sd: Layout
    beta: Layout
    entries: Layout
    log_hazards: Layout
    linear_terms: list[str]
    prefix: str

    @classmethod
    def of(cls, log_hazards: Sequence[LogHazard], owners: Owners) -> "Layouts":
        """Return those of ``log_hazards`` by group and cause, or by cause if groups are pooled.

        Pooled groups have their own coefficients, and share all else.
        """
        prefix = owners.prefix
        causes = owners.causes
        by_cause = log_hazards[: owners.cause_count]
        is_pooled = by_cause[0].pooling is not None
        unless_pooled = {} if is_pooled else owners.groups
        of_log_hazards = unless_pooled | owners.cause_layout
        surfaces = [log_hazard.surface for log_hazard in by_cause]
        coefficient_layout = _coefficient_layout(surfaces, causes, prefix)

        smoothed_terms = []
        for place, log_hazard in enumerate(by_cause):
            of_cause = "" if causes is None else f"{causes[place]}: "
            term_axes = log_hazard.axes[len(log_hazard.surface.axes) :]
            smoothed_terms += [of_cause + axis for axis in term_axes]
        all_names = [name for log_hazard in by_cause for name in log_hazard.linear.names]
        linear_terms = list(dict.fromkeys(all_names))

        # A fit has each pooled group's departure by itself, and any extension as a further term.
        in_graph = [log_hazard.of_formula() for log_hazard in log_hazards]
        if is_pooled:
            in_graph = [with_departures(each, len(owners.groups["group"])) for each in in_graph]
        names = [", ".join(map(str, labels)) for labels in product(*of_log_hazards.values())]

        return cls(
            coefficients=owners.groups | coefficient_layout,
            z=unless_pooled | coefficient_layout,
            smoothing_sd={**of_log_hazards, f"{prefix}axis": surfaces[0].axes},
            term_sd={**unless_pooled, f"{prefix}smoothed": smoothed_terms},
            beta={**of_log_hazards, f"{prefix}term": linear_terms},
            entries={f"{prefix}entry": entry_labels(in_graph, names, owners.data_digest)},
            log_hazards=of_log_hazards,
            linear_terms=linear_terms,
            prefix=prefix,
        )

    @property
    def by_name(self) -> dict[str, Layout]:
        """The layouts of the variables that the model needs, under their full names."""
        layouts = {
            "beta": self.beta,
            "term_sd": self.term_sd,
            "smoothing_sd": self.smoothing_sd,
            "entries": self.entries,
            "coefficients": self.coefficients,
            "z": self.z,
        }
        return {self.prefix + name: each for name, each in layouts.items() if all(shape_of(each))}


def _coefficient_layout(surfaces: Sequence[Surface], causes: Labels | None, prefix: str) -> Layout:
    """Return the layout of one group's coefficients.

    Causes whose surfaces differ in shape follow each other along one dimension.
    """
    first = surfaces[0]
    if causes is not None and any(surface.shape != first.shape for surface in surfaces):
        labels = []
        for cause, surface in zip(causes, surfaces, strict=True):
            for index in np.ndindex(surface.shape):
                labels.append(f"{cause}: {', '.join(map(str, index))}")
        return {f"{prefix}coefficient": labels}

    layout: Layout = {} if causes is None else {"cause": causes}
    if isinstance(first, Tensor):
        for name, axis in {"u_basis": first.u, "s_basis": first.s}.items():
            if axis != FLAT:
                layout[prefix + name] = np.arange(axis.size)
    else:
        layout[f"{prefix}basis"] = np.arange(first.size)
    return layout


def beta_columns(log_hazard: LogHazard, terms: Sequence[str]) -> np.ndarray:
    """Return the matrix of 0 and 1 that places a log-hazard's linear effects among the ``terms``.

    Its effects times this are those of the ``terms``, with 0 for any that it lacks.
    """
    names = np.array(log_hazard.linear.names, object)
    return np.equal.outer(names, np.array(terms, object)).astype(float)
