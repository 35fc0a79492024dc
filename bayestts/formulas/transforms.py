"""The functions of a formula that learn from the data, such as ``scale(age)`` and ``bs(age)``.

formulaic computes them. What one learns from the people who are fitted, such as a mean or knots,
is its *state*. That is kept with the fit, so that other people are later coded in the same way.
A state has formulaic's own keys, with values that JSON can hold.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS
from scipy.interpolate import CubicSpline

from .._types import Spec
from .limits import MAX_TERMS

# Those that subtract a centre, and perhaps divide by a scale.
SCALINGS = ("center", "scale", "standardize")
# B-splines, natural cubic splines and cyclic cubic splines.
SPLINES = ("bs", "cr", "cc")
STATEFUL = (*SCALINGS, "poly", *SPLINES)

# The columns of a basis, by the number that each has in its name.
Basis = dict[int, np.ndarray]


def apply_transform(
    name: str, x: np.ndarray, arguments: Sequence[Any], options: Mapping[str, Any], state: Spec
) -> np.ndarray | Basis:
    """The column or the basis that ``name(x, *arguments, **options)`` gives.

    The arguments and options are whatever the user wrote, and formulaic checks them. An empty
    ``state`` is filled in from ``x``, and any other is used as it is.
    """
    if not np.isfinite(x).all():
        return np.where(np.isfinite(x), 0.0, np.nan)  # the caller names the rows at fault
    if name not in SCALINGS:
        # Unnamed, the degrees of freedom and the degree are the first and the third argument.
        sizes = [*arguments[0:1], *arguments[2:3], options.get("df"), options.get("degree")]
        if any(size is not None and size > MAX_TERMS for size in sizes):
            raise ValueError(f"the limit is {MAX_TERMS} terms.")
    if name in ("cr", "cc"):
        # Left free, these bases add up to the intercept, which every model here has.
        options = {"constraints": "center", **options}
    if name == "bs" and state and options.get("extrapolation", "raise") == "raise":
        _refuse_beyond_spline(x, low=state["lower_bound"], high=state["upper_bound"])
    if "table" in state:
        return _numbered_columns(_from_table(x, state))
    if name in SCALINGS and not state:
        state["spread"] = float(x.std())  # ``coarse_transforms`` rounds the state by it

    transform = TRANSFORMS[name]
    assert callable(transform)
    working_state = {
        key: np.array(value) if isinstance(value, list) else value for key, value in state.items()
    }
    # Despite its underscore, ``_state`` is the documented argument of formulaic's transforms.
    result = transform(x, *arguments, _state=working_state, **options)
    for key, learned in working_state.items():
        if isinstance(learned, dict):  # as poly() has, by degree
            learned = [learned[degree] for degree in sorted(learned)]
        state.setdefault(key, np.asarray(learned).tolist())

    if isinstance(result, dict):
        return dict(result)
    values = np.asarray(result)
    return _numbered_columns(values) if values.ndim == 2 else values


def _numbered_columns(matrix: np.ndarray) -> Basis:
    return dict(enumerate(matrix.T, start=1))


def _refuse_beyond_spline(x: np.ndarray, low: float, high: float) -> None:
    if x.min() < low or x.max() > high:
        raise ValueError(
            f"the spline covers only {low:g} to {high:g}. Fit with wider lower_bound= and "
            "upper_bound=, or use cr(), which extends in a straight line."
        )


def _from_table(x: np.ndarray, state: Spec) -> np.ndarray:
    """A basis (point, column) from its values at equal steps, as shared files of format 2 hold it.

    It goes on in straight lines beyond the table.
    """
    low = state["lower_bound"]
    high = state["upper_bound"]
    table = np.array(state["table"])
    spline = CubicSpline(np.linspace(low, high, len(table)), table)
    inside = np.clip(x, low, high)
    slope = spline(inside, nu=1)
    return spline(inside) + (x - inside)[:, None] * slope
