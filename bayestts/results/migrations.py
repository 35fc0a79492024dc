"""Brings what an earlier release saved up to the current format, one version at a time.

A file is its ``spec``, which is JSON, and its ``nodes`` of arrays by name; docs/file-format.md
describes the current ones. A step changes both in place. It leans on no other code in the package,
so that later changes there cannot alter it.
"""

from collections.abc import Callable

import numpy as np
import xarray as xr

from .._types import Spec

Nodes = dict[str, xr.Dataset]


def migrate(version: int, kind: str, spec: Spec, nodes: Nodes) -> None:
    """Update the contents of a file that has this format ``version`` and ``kind`` of fit."""
    for step in _STEPS[version - 1 :]:
        step(kind, spec, nodes)


def _to_version_2(kind: str, spec: Spec, nodes: Nodes) -> None:
    """Give each group and cause its own log-hazard, and its own sums over people.

    Version 1 had one surface for each cause, and one formula, of linear effects only, for them all.
    """
    if kind == "PCLMFit":
        model = _log_hazard_of_version_1(spec.pop("surface"), None)
        spec["estimates"] = [{"log_hazard": model, "doubts": spec.pop("doubts")[0], "bins": 0}]
    if kind != "HazardFit":
        return
    formula = spec.pop("formula")
    data = nodes["data"]
    exposed = (data["exposure"].values > 0) | data["events"].values.any(axis=1)
    bins_by_group = [0] * len(exposed)
    if formula is not None:  # only covariates need sums over people
        bins_by_group = exposed.sum(axis=(1, 2)).tolist()

    spec["causes"] = []
    for surface, doubts_by_group in zip(spec.pop("surfaces"), spec.pop("doubts"), strict=True):
        descriptions = []
        for doubts, bins in zip(doubts_by_group, bins_by_group, strict=True):
            model = _log_hazard_of_version_1(surface, formula)
            descriptions.append({"log_hazard": model, "doubts": doubts, "bins": bins})
        spec["causes"].append(descriptions)

    spec["formulas"] = None
    if formula is not None:
        spec["formulas"] = {
            "texts": [formula["formula"]] * len(spec["causes"]),
            "designs": [formula],
            "levels": {},
            "typical": {},
            "far_from_zero": [],
        }
    _move_sums_to_causes(nodes, len(spec["causes"]), exposed)


def _log_hazard_of_version_1(surface: Spec, formula: Spec | None) -> Spec:
    """A surface and a formula of version 1, as a log-hazard of version 2."""
    if surface["kind"] == "tensor":
        new_surface: Spec = {"type": "Tensor"}
    else:
        new_surface = {"type": "Sum", "kind": surface["kind"]}
    for axis in ("u", "s"):
        new_surface[axis] = {"type": "Axis", **surface[axis]}
    terms = [] if formula is None else [_linear_term_of_version_1(formula)]
    return {"type": "LogHazard", "surface": new_surface, "terms": terms}


def _linear_term_of_version_1(formula: Spec) -> Spec:
    """All of a formula's columns as one linear term, neither centred nor scaled.

    Each column is a product of factors. Its owner is the formula's term that it comes from, such
    as "sex:score".
    """
    owners = []
    for product in formula["products"]:
        owners.append(":".join(formula["factors"][factor]["text"] for factor, _ in product))
    count = len(owners)
    return {
        "type": "Linear",
        "name": "linear",
        "columns": list(range(count)),
        "names": formula["terms"],
        "owners": owners,
        "centre": [0.0] * count,
        "scale": [1.0] * count,
    }


def _move_sums_to_causes(nodes: Nodes, cause_count: int, exposed: np.ndarray) -> None:
    """Move the sums over people from ``extras``, where they were (group, cause, u, s, ...), to each
    cause's node, where they are kept only for the bins that are ``exposed`` (group, u, s).
    """
    extras = nodes["extras"]
    possible = ("log_exposure", "x_mean", "x_of_events", "x_covariance")
    names = [name for name in possible if name in extras]
    for cause in range(cause_count):
        node = nodes[f"cause_{cause}"]
        for name in names:
            values = extras[name].values[:, cause][exposed]
            dims = ("bin", "column", "column_2")[: values.ndim]
            node[name] = (dims, values)
        if "open_x" in extras:
            node["open_x"] = (("group", "s", "column"), extras["open_x"].values)
    nodes["extras"] = extras.drop_vars([*names, "open_x"], errors="ignore")


def _to_version_3(kind: str, spec: Spec, nodes: Nodes) -> None:
    """Keep earlier fits' answers: their estimates are at the centre, so they have no extra draws,
    and their ``s()`` does not follow a tangent beyond the data.
    """
    descriptions = []
    if kind == "PCLMFit":
        descriptions = spec["estimates"]
    elif kind == "HazardFit":
        for by_group in spec["causes"]:
            descriptions += by_group
        if spec["formulas"]:
            _typical_numbers_from_text(spec["formulas"])
    for description in descriptions:
        description["spare"] = None  # the saved name for the number of extra draws
        for term in description["log_hazard"]["terms"]:
            if term["type"] == "Smooth":
                term["tangent"] = False


def _typical_numbers_from_text(formulas: Spec) -> None:
    """Mend the typical person's values: version 2 kept a weighted median as text."""
    numeric_columns = []
    for design in formulas["designs"]:
        for column, column_kind in zip(design["columns"], design["kinds"], strict=True):
            if column_kind == "number":
                numeric_columns.append(column)
    for column, value in formulas["typical"].items():
        if isinstance(value, str) and column in numeric_columns:
            formulas["typical"][column] = float(value)


def _to_version_4(kind: str, spec: Spec, nodes: Nodes) -> None:
    """Say that earlier fits took each row of u at its midpoint, and every time as exact.

    The adjustments that they made to the exposure for their checks become part of it.
    """
    if kind == "MultiStateFit":
        _describe_stays(spec)
    if "added" in nodes and "cause" in nodes["added"].coords:
        # A user's variables had their causes only as text, whatever the type of the labels.
        labels = {"cause": spec["data"]["causes"]}
        dtype = np.array(labels["cause"]).dtype.str
        if len(set(map(type, labels["cause"]))) > 1:
            dtype = "O"
        spec["added"] = {"added": {"labels": labels, "dtypes": {"cause": dtype}}}
    for fit_spec, prefix in _hazard_fits(kind, spec):
        data = fit_spec["data"]
        data["grid"]["u_offset"] = 0.0  # how far a row's people stand from its midpoint
        # The counts on finer bins of s came with the unit in which times were recorded.
        step = data["fine"].pop("step") if data.get("fine") else 0.0
        # The time between regular visits applied only if the report says that it cut or dropped
        # anyone. Such visits are the one kind of rounding that those fits knew.
        visits = data.get("roles", {}).pop("visits", step)
        has_visits = any(line["reason"].endswith("events are dated") for line in data["report"])
        data["rounding"] = {"visits": visits} if has_visits else {}

        arrays = nodes[f"{prefix}data"]
        if "exposure" in arrays:  # a fit that was saved with data=False has none
            _adjust_exposure(arrays, data["grid"]["s"])
        if "fine_exposure" in arrays:
            _adjust_fine_exposure(arrays, data["fine"]["edges"], step)


def _describe_stays(spec: Spec) -> None:
    """Say that everyone started in the first state, and that each state had one model."""
    spec["stays"] = [
        {"state": state, "clock": "entry" if state else "origin", "age": age, "unseen": {}}
        for state, age in enumerate(spec.pop("ages"))
    ]
    spec["start"] = {"shares": [1.0] + [0.0] * (len(spec["states"]) - 1), "people": 0.0}
    spec["rounding"] = "exact"
    spec["set_on_entry"] = []


def _adjust_exposure(arrays: xr.Dataset, bins: Spec) -> None:
    """Where a bin of s has events but no time at risk, give each event half the bin."""
    widths = np.diff(bins["breaks"]) if "breaks" in bins else bins["width"]
    exposure = arrays["exposure"]
    events = arrays["events"].values.sum(axis=1)
    exposure.values = np.where(exposure > 0, exposure, events * widths / 2)


def _adjust_fine_exposure(arrays: xr.Dataset, edges: list[float], step: float) -> None:
    """Take half a ``step`` of recording from each event's time at risk, but at most half of a
    bin's. Then treat the bins without any as ``_adjust_exposure`` does.
    """
    exposure = arrays["fine_exposure"]
    events = arrays["fine_events"].values.sum(axis=1)
    shortened = np.maximum(exposure - events * step / 2, exposure / 2)
    exposure.values = np.where(shortened > 0, shortened, events * np.diff(edges) / 2)


def _hazard_fits(kind: str, spec: Spec) -> list[tuple[Spec, str]]:
    """The ``spec`` of each hazard fit in a file, and how the names of its nodes start."""
    if kind == "MultiStateFit":
        return [(exits, f"state_{state}_") for state, exits in enumerate(spec["transitions"])]
    if kind == "HazardFit":
        return [(spec, "")]
    return []


# The step at position k takes version k + 1 to the next.
_STEPS: list[Callable[[str, Spec, Nodes], None]] = [_to_version_2, _to_version_3, _to_version_4]
FORMAT_VERSION = len(_STEPS) + 1
