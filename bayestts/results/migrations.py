"""Bring what an earlier release saved up to the current format, one version at a time.

A step changes ``spec`` and ``groups`` in place. It leans on nothing else in the package, so that
later changes there cannot alter it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

Spec = dict[str, Any]
Groups = dict[str, xr.Dataset]


def migrate(version: int, kind: str, spec: Spec, groups: Groups) -> None:
    for step in _STEPS[version - 1 :]:
        step(kind, spec, groups)


def _to_version_2(kind: str, spec: Spec, groups: Groups) -> None:
    """Each group and cause describes its own log-hazard, and keeps its own sums over people."""
    if kind == "PCLMFit":
        model = _log_hazard(spec.pop("surface"), None)
        spec["estimates"] = [{"log_hazard": model, "doubts": spec.pop("doubts")[0], "bins": 0}]
    if kind != "HazardFit":
        return
    data, extras, formula = groups["data"], groups["extras"], spec.pop("formula")
    exposed = (data["exposure"].values > 0) | data["events"].values.any(axis=1)
    bins = exposed.sum(axis=(1, 2)) * (formula is not None)
    spec["causes"] = [
        [
            {"log_hazard": _log_hazard(surface, formula), "doubts": own, "bins": int(count)}
            for own, count in zip(doubts, bins, strict=True)
        ]
        for surface, doubts in zip(spec.pop("surfaces"), spec.pop("doubts"), strict=True)
    ]
    spec["formulas"] = formula and {
        "texts": [formula["formula"]] * len(spec["causes"]),
        "designs": [formula],
        "levels": {},
        "typical": {},
        "far_from_zero": [],
    }
    sums = [x for x in ("log_exposure", "x_mean", "x_of_events", "x_covariance") if x in extras]
    for cause in range(len(spec["causes"])):
        own = groups[f"cause_{cause}"]
        for name in sums:
            values = extras[name].values[:, cause][exposed]
            own[name] = ("bin", "column", "column_2")[: values.ndim], values
        if "open_x" in extras:
            own["open_x"] = ("group", "s", "column"), extras["open_x"].values
    groups["extras"] = extras.drop_vars([*sums, "open_x"], errors="ignore")


def _log_hazard(surface: Spec, formula: Spec | None) -> Spec:
    axes = {name: {"type": "Axis", **surface[name]} for name in "us"}
    kind = (
        {"type": "Tensor"}
        if surface["kind"] == "tensor"
        else {"type": "Sum", "kind": surface["kind"]}
    )
    terms = []
    if formula is not None:
        texts = [[formula["factors"][i]["text"] for i, _ in pairs] for pairs in formula["products"]]
        count = len(texts)
        terms.append(
            {
                "type": "Linear",
                "name": "linear",
                "columns": list(range(count)),
                "names": formula["terms"],
                "owners": [":".join(own) for own in texts],
                "centre": np.zeros(count).tolist(),
                "scale": np.ones(count).tolist(),
            }
        )
    return {"type": "LogHazard", "surface": kind | axes, "terms": terms}


def _to_version_3(kind: str, spec: Spec, groups: Groups) -> None:
    """Earlier fits keep their answers: estimates at the centre, and no tangent for ``s()``."""
    described = [x for own in spec["causes"] for x in own] if kind == "HazardFit" else []
    if formulas := kind == "HazardFit" and spec["formulas"]:  # a weighted median was kept as text
        kinds = [
            x for own in formulas["designs"] for x in zip(own["columns"], own["kinds"], strict=True)
        ]
        for name, value in formulas["typical"].items():
            if isinstance(value, str) and (name, "number") in kinds:
                formulas["typical"][name] = float(value)
    for estimate in spec["estimates"] if kind == "PCLMFit" else described:
        estimate["spare"] = None
        for term in estimate["log_hazard"]["terms"]:
            if term["type"] == "Smooth":
                term["tangent"] = False


def _to_version_4(kind: str, spec: Spec, groups: Groups) -> None:
    """Earlier fits took each row of u at its midpoint, and every time as exact. What they then
    made of the exposure for their checks is now part of it.
    """
    for own, prefix in _hazard_fits(kind, spec):
        data, arrays = own["data"], groups[f"{prefix}data"]
        data["grid"]["u_offset"] = 0.0
        step = data["fine"].pop("step") if data.get("fine") else 0.0
        visits = data.get("roles", {}).pop("visits", step)
        has_visits = any(line["reason"].endswith("events are dated") for line in data["report"])
        data["rounding"] = {"visits": visits} if has_visits else {}
        if "exposure" not in arrays:
            continue
        bins = data["grid"]["s"]
        widths = np.diff(bins["breaks"]) if "breaks" in bins else bins["width"]
        exposure, events = arrays["exposure"], arrays["events"].values.sum(axis=1)
        exposure.values = np.where(exposure > 0, exposure, events * widths / 2)
        if "fine_exposure" in arrays:
            exposure, events = arrays["fine_exposure"], arrays["fine_events"].values.sum(axis=1)
            time = np.maximum(exposure - events * step / 2, exposure / 2)
            exposure.values = np.where(time > 0, time, events * np.diff(data["fine"]["edges"]) / 2)


def _hazard_fits(kind: str, spec: Spec) -> list[tuple[Spec, str]]:
    """The ``spec`` of each hazard fit in a file, and how the names of its groups start."""
    if kind == "MultiStateFit":
        return [(own, f"state_{k}_") for k, own in enumerate(spec["transitions"])]
    return [(spec, "")] if kind == "HazardFit" else []


# The step at position k takes version k + 1 to the next.
_STEPS: list[Callable[[str, Spec, Groups], None]] = [_to_version_2, _to_version_3, _to_version_4]
FORMAT_VERSION = len(_STEPS) + 1
