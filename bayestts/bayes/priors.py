"""The priors of log-hazards, as variables of the current PyMC model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..inference.algebra.newton import Mode
from ..results.export import Layout, beta_columns, layouts
from ..terms.priors import power
from .terms import by_group, coefficients, from_user_units, shaped, split, to_user_units
from .transforms import NormalScore, Whitened


def declare(layout: Layout) -> dict[str, Any]:
    """Add the dimensions that the model lacks. Returns a variable's ``dims`` and ``shape``."""
    model = pm.modelcontext(None)
    model.add_coords({dim: list(x) for dim, x in layout.items() if dim not in model.coords})
    return {"dims": tuple(layout), "shape": tuple(map(len, layout.values()))}


def record(name: str, parts: Sequence[Any], layout: Layout) -> Any:
    """A deterministic variable that holds ``parts`` one after another."""
    form = declare(layout)
    joined = pt.concatenate([part.ravel() for part in parts]).reshape(form["shape"])
    return pm.Deterministic(name, joined, dims=form["dims"])


def _sds(name: str, modes: Sequence[Any], place: slice, layout: Layout) -> Any:
    """A variable that holds, one after another, some of each mode's smoothing sds."""
    form, rows = declare(layout), []
    for mode in modes:
        model, priors = mode.penalty.log_hazard, mode.penalty.priors
        columns = np.broadcast_arrays(
            model.scales(priors), power(priors), model.to_sd(mode.log_rho)
        )
        rows.append(np.array(columns)[:, place])
    scale, powers, typical = np.hstack(rows).reshape(3, *form["shape"])
    form["default_transform"] = NormalScore(np.maximum(typical, scale / 30))
    if (powers == 1).all():
        return pm.Exponential(name, scale=scale, **form)
    if (powers == 2).all():
        return pm.HalfNormal(name, sigma=scale, **form)

    def either(function: Any) -> Any:  # the causes' families differ
        pair = pm.Exponential.dist(scale=scale), pm.HalfNormal.dist(scale)
        return pt.where(powers == 1, *map(function, pair))

    return pm.CustomDist(
        name,
        dist=lambda size: either(lambda x: x),
        logp=lambda sd: either(lambda x: pm.logp(x, sd)),
        **form,
    )


def _precisions(modes: Sequence[Mode], forms: dict[str, Layout], prefix: str) -> list[Any]:
    """Add the smoothing sds. Each mode's entries are independent, with these precisions."""
    precisions = [mode.penalty.precisions(0 * mode.rho) for mode in modes]
    models = [mode.penalty.log_hazard for mode in modes]
    walks = len(models[0].surface.axes)
    for name, place in ("smoothing_sd", slice(walks)), ("term_sd", slice(walks, None)):
        if any(model.axes[place] for model in models):
            inverse, start = _sds(prefix + name, modes, place, forms[name]).ravel() ** -2, 0
            for k, model in enumerate(models):
                if len(rows := (model.variances[:, None] * model.eigenvalues)[place]):
                    precisions[k] = precisions[k] + inverse[start : start + len(rows)] @ rows
                    start += len(rows)
    return precisions


def _entries(modes: Sequence[Mode], precision: Any, prefix: str) -> Any:
    transform = Whitened(modes)
    start = np.concatenate([*map(to_user_units, modes, [w.centre for w in transform.whitenings])])

    def each(function: Any, vector: Any) -> Any:
        return pt.concatenate([*map(function, modes, split(vector, modes))])

    def draw(precision: Any, size: Any) -> Any:
        return each(to_user_units, pm.Normal.dist(0, precision**-0.5, size=len(start)))

    def logp(value: Any, precision: Any) -> Any:
        squares = precision * each(from_user_units, value) ** 2
        return (pt.log(precision * (transform.scales**2 / (2 * np.pi))) - squares).sum() / 2

    return pm.CustomDist(
        f"{prefix}entries",
        precision,
        dist=draw,
        logp=logp,
        support_point=lambda *_: pt.constant(start),
        signature="(n)->(n)",
        class_name="Normal",
        default_transform=transform,
        **declare({f"{prefix}entry": range(len(start))}),
    )


def log_hazard_priors(
    modes: Sequence[Mode], lead: Layout, prefix: str = ""
) -> list[tuple[Any, Any]]:
    """Add the priors of a log-hazard for each group and cause in ``lead``. Returns ``by_group``'s
    pair for each. The modes guide the sampler, and leave the priors as they are.
    """
    causes, groups = lead.get("cause"), {dim: x for dim, x in lead.items() if dim == "group"}
    count, models = 1 if causes is None else len(causes), [x.penalty.log_hazard for x in modes]
    pooled, own = len(modes[0].likelihood.groups) > 1, layouts(models[:count], causes, prefix)
    forms = {name: ({} if pooled else groups) | layout for name, layout in own.items()}
    precisions = _precisions(modes, forms, prefix)
    entries = split(_entries(modes, pt.concatenate(precisions), prefix), modes)

    standard = [
        from_user_units(*x) * pt.sqrt(p) for *x, p in zip(modes, entries, precisions, strict=True)
    ]
    z = [shaped(m.surface, x[: m.surface.size]) for m, x in zip(models, standard, strict=True)]
    record(f"{prefix}z", z, forms["coefficients"])
    if terms := own["beta"][f"{prefix}term"]:
        betas = [x[m.beta] @ beta_columns(m, terms) for m, x in zip(models, entries, strict=True)]
        record("beta", betas, forms["beta"])
    by_mode = [*map(by_group, modes, entries)]
    pairs = [pair for group in zip(*by_mode, strict=True) for pair in group]
    surfaces = [coefficients(models[k % count].surface, x) for k, (x, _) in enumerate(pairs)]
    record(f"{prefix}coefficients", surfaces, groups | own["coefficients"])
    return pairs
