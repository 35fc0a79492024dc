"""Everything that a hazard fit knows, and its saved form."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import xarray as xr
from scipy.ndimage import maximum_filter

from ..data.table import Table
from ..smoothing import surfaces as surface_module
from ..smoothing.causes import Solution
from ..smoothing.priors import Priors
from ..smoothing.smoother import Estimate, Smoothing
from ..smoothing.surfaces import Surface

if TYPE_CHECKING:
    from ..data.formula import Design

STATISTICS = ("diverging", "energy", "lp", "tree_depth", "n_steps", "step_size")
_EXTRA_DIMS = {
    "log_entrants": ("chain", "draw", "open_u"),
    "open_x": ("s", "term"),
    "log_exposure": ("cause", "u", "s"),
    "x_mean": ("cause", "u", "s", "term"),
    "x_covariance": ("cause", "u", "s", "term", "term_2"),
    "x_of_events": ("cause", "u", "s", "term"),
    **dict.fromkeys(STATISTICS, ("run", "chain", "draw")),
}
_NUMBERS = ("ed", "deviance", "aic", "bic")


@dataclass(frozen=True)
class Fitted:
    """``surfaces`` and ``priors`` are by cause, ``solutions`` by group.

    ``method`` is "laplace" or "nuts". After two-step ungrouping, ``table`` is the ungrouped one.
    """

    table: Table
    surfaces: tuple[Surface, ...]
    priors: tuple[Priors, ...]
    design: "Design | None"
    ungroup: str | None
    method: str
    smoothing: Smoothing
    seed: int
    solutions: list[Solution]

    @property
    def terms(self) -> tuple[str, ...]:
        return () if self.design is None else self.design.terms

    @property
    def draw_shape(self) -> tuple[int, int]:
        """(chains, draws in each)."""
        return self.solutions[0].estimates[0].draws.shape[:2]

    @cached_property
    def supported(self) -> np.ndarray:
        """Which fine bins (group, u, s) have time at risk within 5% of u's range and 2% of s's."""
        exposed = self.table.grid.pooling.T @ (self.table.fitted_exposure > 0) > 0
        reach = [
            max(1, round(share * n))
            for share, n in zip((0.05, 0.02), exposed.shape[1:], strict=True)
        ]
        return maximum_filter(exposed, (1, 2 * reach[0] + 1, 2 * reach[1] + 1), mode="constant")

    def to_stored(self) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
        table_spec, data = self.table.to_stored()
        by_cause = list(zip(*(solution.estimates for solution in self.solutions), strict=True))
        spec = {
            "data": table_spec,
            "surfaces": [surface_module.to_spec(surface) for surface in self.surfaces],
            "priors": [asdict(priors) for priors in self.priors],
            "formula": None if self.design is None else self.design.to_spec(),
            "doubts": [[estimate.doubts for estimate in estimates] for estimates in by_cause],
            **{name: getattr(self, name) for name in ("ungroup", "method", "smoothing", "seed")},
        }
        groups = {"data": data, "extras": store_extras([x.extras for x in self.solutions])}
        for cause, (surface, estimates) in enumerate(zip(self.surfaces, by_cause, strict=True)):
            groups[f"cause_{cause}"] = store_estimates(surface, estimates, self.terms)
        return spec, groups

    @classmethod
    def from_stored(cls, spec: dict[str, Any], groups: dict[str, xr.Dataset]) -> Self:
        table = Table.from_stored(spec["data"], groups["data"])
        surfaces = tuple(map(surface_module.from_spec, spec["surfaces"]))
        by_cause = [
            restore_estimates(surface, groups[f"cause_{cause}"], spec["doubts"][cause])
            for cause, surface in enumerate(surfaces)
        ]
        design = None
        if spec["formula"] is not None:
            from ..data.formula import Design

            design = Design.from_spec(spec["formula"])
        return cls(
            table,
            surfaces,
            tuple(Priors(**fields) for fields in spec["priors"]),
            design,
            spec["ungroup"],
            spec["method"],
            restore_smoothing(spec["smoothing"]),
            spec["seed"],
            [
                Solution(list(estimates), restore_extras(groups["extras"], group))
                for group, estimates in enumerate(zip(*by_cause, strict=True))
            ],
        )


def restore_smoothing(stored: Any) -> Smoothing:
    return stored if isinstance(stored, str) else tuple(stored)


def store_extras(extras: list[dict[str, np.ndarray]]) -> xr.Dataset:
    stacked = {name: np.array([one[name] for one in extras]) for name in extras[0]}
    return xr.Dataset({name: (("group", *_EXTRA_DIMS[name]), x) for name, x in stacked.items()})


def restore_extras(arrays: xr.Dataset, group: int) -> dict[str, np.ndarray]:
    return {str(name): array.values[group] for name, array in arrays.items()}


def coefficient_dims(surface: Surface) -> tuple[str, ...]:
    return ("u_basis", "s_basis") if len(surface.shape) == 2 else ("basis",)


def _stored_order(surface: Surface, p: int) -> np.ndarray:
    """Saved covariances follow the saved coefficients row by row, not the solver's order."""
    return np.append(surface.unflatten(np.arange(surface.size)), surface.size + np.arange(p))


def store_estimates(surface: Surface, estimates: Any, terms: tuple[str, ...]) -> xr.Dataset:
    """One surface's estimates in all groups."""

    def stack(name: str) -> np.ndarray:
        return np.array([getattr(estimate, name) for estimate in estimates])

    arrays: dict[str, Any] = {name: ("group", stack(name)) for name in _NUMBERS}
    for field, suffix, lead in (("centre", "", ()), ("draws", "_draws", ("chain", "draw"))):
        coefficients, beta = np.split(stack(field), [surface.size], axis=-1)
        dims = "group", *lead
        shaped = surface.unflatten(coefficients)
        arrays[f"coefficients{suffix}"] = (*dims, *coefficient_dims(surface)), shaped
        arrays[f"log_rho{suffix}"] = (*dims, "axis"), stack(f"log_rho{suffix}")
        if terms:
            arrays[f"beta{suffix}"] = (*dims, "term"), beta
    if estimates[0].covariance is not None:
        order = _stored_order(surface, len(terms))
        covariance = stack("covariance")[:, order][:, :, order]
        arrays["covariance"] = ("group", "parameter", "parameter_2"), covariance
    return xr.Dataset(
        arrays, {"axis": list(surface.axes), **({"term": list(terms)} if terms else {})}
    )


def restore_estimates(surface: Surface, arrays: xr.Dataset, doubts: list[Any]) -> list[Estimate]:
    values = {str(name): array.values for name, array in arrays.items()}

    def parameters(suffix: str, group: int) -> np.ndarray:
        parts = [surface.flatten(values[f"coefficients{suffix}"][group])]
        parts += [values[f"beta{suffix}"][group]] if "beta" in values else []
        return np.ascontiguousarray(np.concatenate(parts, axis=-1))

    back = np.argsort(_stored_order(surface, arrays.sizes.get("term", 0)))
    return [
        Estimate(
            centre=parameters("", group),
            draws=parameters("_draws", group),
            log_rho=values["log_rho"][group],
            log_rho_draws=values["log_rho_draws"][group],
            covariance=values["covariance"][group][np.ix_(back, back)]
            if "covariance" in values
            else None,
            doubts=doubts[group],
            **{name: float(values[name][group]) for name in _NUMBERS},
        )
        for group in range(arrays.sizes["group"])
    ]
