"""Words for axes, panels and legends, read from a result's coordinates and attributes.

``long_name``, ``companions``, ``describe`` and ``in_figures`` give plain text, which ``bt.table``
uses too. ``axis``, ``along``, ``quantity`` and ``conditions`` give safe text for matplotlib.
"""

import textwrap
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from .._quantities import OF_STATES, QUANTITIES, TIMES
from .style import text, written, written_apart

Labelled = xr.Dataset | xr.DataArray

# What a figure's ``show=`` may ask for, with words into which the quantity's name is put.
SHOWN = {
    "estimate": "{}",
    "sd": "standard deviation of {}",
    "relative_sd": "relative standard deviation of {}",
    "lower": "lower {level}limit of {}",
    "upper": "upper {level}limit of {}",
}
# The characters that fit in a line over one panel.
LINE_WIDTH = 40


def long_name(result: Labelled, name: Hashable) -> str:
    """The user's name for a coordinate, such as "age" for u."""
    attrs = result.coords[name].attrs if name in result.coords else {}
    return str(attrs.get("long_name", name))


def axis(result: Labelled, name: Hashable) -> str:
    """``long_name`` as the label of an axis."""
    return text(long_name(result, name))


def along(result: Labelled, dim: Hashable) -> list[str]:
    """A label for each position along ``dim``, such as "death", "Cause 2" or "age = 70".

    Words stand alone, unless the coordinate has the attribute ``named``. Numbers get a name.
    """
    values = result[dim].values.tolist()
    if dim in ("cause", "state"):
        heading = str(dim).title()
        return [
            text(value) if isinstance(value, str) else f"{heading} {text(value)}"
            for value in values
        ]

    # Rows that the user has named in the frame's index need no description.
    has_named_rows = dim == "row" and all(isinstance(value, str) for value in values)
    if dim in ("group", "row") and not has_named_rows and (names := companions(result, dim)):
        columns = [_settings(result, name) for name in names]
        return [", ".join(settings) for settings in zip(*columns, strict=True)]

    words_stand_alone = not result[dim].attrs.get("named")
    return [
        text(value) if words_stand_alone and isinstance(value, str) else setting
        for value, setting in zip(values, _settings(result, dim), strict=True)
    ]


def _settings(result: Labelled, name: Hashable) -> list[str]:
    """Each value of a coordinate with its name, as in "age = 70"."""
    return [f"{axis(result, name)} = {text(value)}" for value in written_apart(result[name].values)]


def companions(result: Labelled, dim: Hashable) -> list[Hashable]:
    """The other coordinates that say what each position along ``dim`` is, such as a row's sex."""
    return [
        name
        for name, coordinate in result.coords.items()
        if coordinate.dims == (dim,) and name not in (dim, "extrapolated")
    ]


def quantity(result: Labelled, show: str = "estimate") -> str:
    """The first line of ``describe``, as the label of an axis."""
    return wrap(text(describe(result, show)[0]))


def conditions(result: Labelled) -> list[str]:
    """The other lines, which say whom the result is for. They are too long for an axis."""
    return [text(line) for line in describe(result)[1:]]


def describe(result: Labelled, show: str = "estimate", *, with_unit: bool = True) -> list[str]:
    """What a result holds, in lines of text made from its attributes.

    The first names the quantity. Then come, as far as they apply, the two sides of a contrast, the
    condition that is ``given``, and a ``note``. A time has its unit, unless ``with_unit`` is false.
    """
    attrs = result.attrs
    level = f"{100 * attrs['prob']:g}% " if "prob" in attrs else ""
    words = _quantity_in_words(result, with_unit)
    lines = [capitalized(SHOWN[show].format(words, level=level))]
    if "a" in attrs and "b" in attrs:
        lines.append(f"{attrs['a']} against {attrs['b']}")
    if "given" in attrs:
        lines.append(_given_in_words(result))
    if "note" in attrs:
        lines.append(str(attrs["note"]))
    return lines


def _given_in_words(result: Labelled) -> str:
    """What is known at the time from which the result counts."""
    attrs = result.attrs
    time = f"{long_name(result, 's')} = {written(attrs['given'])}"
    if "given_state" in attrs:
        return f"if in {attrs['given_state']} at {time}{entry_in_words(attrs)}"
    if attrs.get("quantity") in OF_STATES:  # where people may start in any state
        return f"from {time}"
    return f"if event-free at {time}"


def entry_in_words(attrs: Mapping[str, Any]) -> str:
    """When the given state was entered, to follow the words for that state; "" if not given."""
    return f", entered at {written(attrs['given_since'])}" if "given_since" in attrs else ""


def _quantity_in_words(result: Labelled, with_unit: bool) -> str:
    """The quantity's name, with the kind of contrast and the unit, such as "hazard per 1,000"."""
    attrs = result.attrs
    name = str(attrs.get("quantity", "estimate"))
    default_words = QUANTITIES[name].label if name in QUANTITIES else name
    words = str(attrs.get("long_name", default_words))

    kind = attrs.get("kind")
    if kind == "ratio":
        words = f"{words} ratio" if name == "hazard" else f"ratio of {words}"
    elif kind == "difference":
        words = f"difference in {words}"

    if with_unit and (unit := time_unit(result)):
        words += f" ({unit})"
    if "per" in attrs:
        words += f" per {attrs['per']:,.10g}"
    return words


def time_unit(result: Labelled) -> str | None:
    """The unit of a result that is a time. The best guide is the time column's name, as "years"."""
    name = result.attrs.get("quantity")
    unit = long_name(result, "s")
    unit_repeats_name = name == "time_in_state" and unit == "time"
    if name not in TIMES or result.attrs.get("kind") == "ratio" or unit_repeats_name:
        return None
    return unit


def no_effect(result: Labelled) -> float | None:
    """The value of a contrast between equals; None for anything but a contrast."""
    return {"difference": 0.0, "ratio": 1.0}.get(result.attrs.get("kind", ""))


def in_figures(estimate: float, lower: float, upper: float, digits: int | None = None) -> str:
    """An estimate with any interval, such as "1.52 (1.10 to 2.09)", to ``digits`` decimals.

    The default suits ratios: two decimals, or as many more as tell the limits apart, but two
    significant digits for a very small or a very large number.
    """

    def formatted(value: float) -> str:
        if np.isnan(value):
            return "NA"
        if digits is not None:
            return f"{value:z.{digits}f}"  # z drops the sign of -0.00
        if 0.01 <= value < 1000:
            return f"{value:.{_decimals_for(float(upper) - float(lower))}f}"
        return f"{value:.2g}"

    if np.isnan(lower) and np.isnan(upper):
        return formatted(estimate)
    return f"{formatted(estimate)} ({formatted(lower)} to {formatted(upper)})"


def _decimals_for(width: float) -> int:
    """Two decimals, or up to six to show two digits of a narrow interval's ``width``."""
    if 0 < width < 0.05:
        return int(np.clip(np.ceil(-np.log10(width)) + 1, 2, 6))
    return 2


def capitalized(words: str) -> str:
    """With a capital first letter. Unlike ``str.capitalize``, it leaves the others as they are."""
    return words[:1].upper() + words[1:]


def wrap(words: str, width: int = LINE_WIDTH) -> str:
    """Text in lines that fit over one panel. Its own line breaks stay, and "x = 1" is whole."""
    wrapper = textwrap.TextWrapper(width, break_long_words=False, break_on_hyphens=False)
    unbreakable = "\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}"
    lines = words.replace(" = ", unbreakable).split("\n")
    return "\n".join(map(wrapper.fill, lines)).replace(unbreakable, " = ")
