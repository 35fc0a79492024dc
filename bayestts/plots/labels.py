"""Words for axes, panels and legends, read from a result's coordinates and attributes."""

import textwrap
from collections.abc import Hashable

import numpy as np
import xarray as xr

from .._quantities import QUANTITIES, TIMES
from .style import text

Labelled = xr.Dataset | xr.DataArray

SHOWN = {
    "estimate": "{}",
    "sd": "standard deviation of {}",
    "relative_sd": "relative standard deviation of {}",
    "lower": "lower {level}limit of {}",
    "upper": "upper {level}limit of {}",
}


def long_name(result: Labelled, name: Hashable) -> str:
    """The user's name for a coordinate."""
    known = result.coords[name].attrs if name in result.coords else {}
    return str(known.get("long_name", name))


def axis(result: Labelled, name: Hashable) -> str:
    """``long_name`` as the label of an axis."""
    return text(long_name(result, name))


def along(result: Labelled, dim: Hashable) -> list[str]:
    """A label for each position along ``dim``."""
    values = result[dim].values.tolist()
    if dim in ("cause", "state"):
        return [text(x) if isinstance(x, str) else f"{str(dim).title()} {text(x)}" for x in values]
    names = companions(result, dim) if dim in ("group", "row") else []
    if dim == "row" and all(isinstance(x, str) for x in values):
        names = []  # the user's own index says more
    if names:
        columns = [[f"{axis(result, n)} = {text(x)}" for x in result[n].values] for n in names]
        return [", ".join(words) for words in zip(*columns, strict=True)]
    bare = not result[dim].attrs.get("named")
    return [
        text(x) if bare and isinstance(x, str) else f"{axis(result, dim)} = {text(x)}"
        for x in values
    ]


def companions(result: Labelled, dim: Hashable) -> list[Hashable]:
    """The other coordinates that say what each position along ``dim`` is."""
    return [
        n for n, x in result.coords.items() if x.dims == (dim,) and n not in (dim, "extrapolated")
    ]


def quantity(result: Labelled, show: str = "estimate") -> str:
    """``describe`` as the label of an axis."""
    return wrap("\n".join(map(text, describe(result, show))))


def describe(result: Labelled, show: str = "estimate") -> list[str]:
    """What a result holds, from its attributes ``quantity``, ``kind``, ``given`` and ``note``."""
    attrs = result.attrs
    name = str(attrs.get("quantity", "estimate"))
    words = str(attrs.get("long_name", QUANTITIES[name].label if name in QUANTITIES else name))
    s = long_name(result, "s")
    if attrs.get("kind") == "ratio":
        words = f"{words} ratio" if name == "hazard" else f"ratio of {words}"
    elif attrs.get("kind") == "difference":
        words = f"difference in {words}"
    if name in TIMES and attrs.get("kind") != "ratio" and (name, s) != ("time_in_state", "time"):
        words += f" ({s})"
    if "per" in attrs:
        words += f" per {attrs['per']:,.10g}"
    level = f"{100 * attrs['prob']:g}% " if "prob" in attrs else ""
    words = SHOWN[show].format(words, level=level)
    lines = [words[:1].upper() + words[1:]]
    if "kind" in attrs:
        lines.append(f"{attrs['a']} against {attrs['b']}")
    if "given_state" in attrs:
        since = f", since {attrs['given_since']:g}" if "given_since" in attrs else ""
        lines.append(f"if in {attrs['given_state']} at {s} = {attrs['given']:g}{since}")
    elif "given" in attrs:
        lines.append(f"if event-free at {s} = {attrs['given']:g}")
    if "note" in attrs:
        lines.append(str(attrs["note"]))
    return lines


def no_effect(result: Labelled) -> float | None:
    """The value of a contrast between equals; None for anything but a contrast."""
    return {"difference": 0.0, "ratio": 1.0}.get(result.attrs.get("kind", ""))


def in_figures(estimate: float, lower: float, upper: float, digits: int | None = None) -> str:
    """By default as for ratios: two decimals, or as many more as tell the limits apart."""
    values, width = (estimate, lower, upper), float(upper) - float(lower)
    if digits is not None:
        shown = [f"{x:z.{digits}f}" for x in values]
    else:
        digits = int(np.clip(np.ceil(-np.log10(width)) + 1, 2, 6)) if 0 < width < 0.05 else 2
        shown = [f"{x:.{digits}f}" if 0.01 <= x < 1000 else f"{x:.2g}" for x in values]
    shown = ["NA" if np.isnan(x) else words for x, words in zip(values, shown, strict=True)]
    return shown[0] if np.isnan(values[1:]).all() else "{} ({} to {})".format(*shown)


def wrap(words: str, width: int = 40) -> str:
    """Text in lines that fit over one panel."""
    wrapper = textwrap.TextWrapper(width, break_long_words=False, break_on_hyphens=False)
    return "\n".join(map(wrapper.fill, words.split("\n")))
