"""What a formula's transforms learned from the people, rounded for a model to share.

A model that is saved without its data must hold nobody's own value. But a spline's outer knots are
the extreme people's values, and a mean moves with any one person's. So the states of ``transforms``
are rounded here, and ``Design.coarse`` works out how the coefficients make up for that.
"""

import ast

import numpy as np

from .._errors import DataError
from .._numbers import round_step, to_step
from .._types import Spec
from .transforms import SCALINGS, SPLINES

# A centre and a scale are rounded to a round step, of which at least so many make up one sd.
_STEPS_IN_SD = 50
# The same for the centres of an orthogonal polynomial.
_STEPS_IN_POLYNOMIAL_SD = 20
# The same for an inner knot, within the distance to the nearest other knot.
_STEPS_TO_NEXT_KNOT = 100
# And for the two outer knots, which are only rounded outwards.
_STEPS_FROM_OUTER_KNOT = 20


def coarse_state(name: str, call: ast.Call, state: Spec) -> Spec:
    """The rounded ``state`` of the transform ``name``. Any key that is not known here is left out.

    A number that the ``call`` itself spells out is nobody's own, and stays as it is.
    """
    if not state:
        return {}
    constants = [node.value for node in ast.walk(call) if isinstance(node, ast.Constant)]
    # These have no sign, since -3 is parsed as a minus that is applied to 3.
    written = {value for value in constants if isinstance(value, (int, float))}
    if name in SCALINGS:
        return _coarse_scaling(state, written)
    if name == "poly":
        return _coarse_polynomial(state)
    if name in SPLINES:
        return _coarse_spline(name, call, state, written)
    raise DataError(f"What {ast.unparse(call)} learned from the data cannot be shared.")


def _coarse_scaling(state: Spec, written: set[float]) -> Spec:
    step = round_step(_spread(state) / _STEPS_IN_SD)
    coarse = {key: state[key] for key in ("center", "scale", "ddof")}
    for key in "center", "scale":
        if state[key] and abs(state[key]) not in written:
            coarse[key] = to_step(state[key], step)
    return coarse


def _spread(state: Spec) -> float:
    """The sd of the values that a scaling learned from, or a stand-in in files of format 2."""
    if state.get("spread"):
        return float(state["spread"])
    if state["scale"]:
        return float(state["scale"])
    size = abs(state["center"]) if state["center"] else 1.0
    return size / 20


def _coarse_polynomial(state: Spec) -> Spec:
    """Round the numbers in the recurrence that defines orthogonal polynomials.

    That is ``P[k+1] = (x - alpha[k]) P[k] - norms2[k] / norms2[k-1] P[k-1]``, where ``norms2[k]``
    is the sum of squares of ``P[k]``. The root of each such ratio is a spread in the unit of x.
    """
    norms2 = np.array(state["norms2"])
    spreads = np.sqrt(norms2[1:] / norms2[:-1])
    alpha = [
        to_step(centre, round_step(spread / _STEPS_IN_POLYNOMIAL_SD))
        for centre, spread in zip(state["alpha"], spreads, strict=True)
    ]
    return {"alpha": alpha, "norms2": [float(f"{norm:.2g}") for norm in norms2]}


def _coarse_spline(name: str, call: ast.Call, state: Spec, written: set[float]) -> Spec:
    # B-splines repeat their outer knots, unless their degree is 0.
    knots, positions = np.unique(state["knots"], return_inverse=True)
    rounded = _rounded_knots(knots, written)

    # A period, a cut-off or a jump would move with its knot, and no coefficient makes up for that.
    has_period = name == "cc"
    has_cut_off = any(keyword.arg == "extrapolation" for keyword in call.keywords)
    has_jumps = name == "bs" and len(positions) == len(knots)
    if (has_period or has_cut_off or has_jumps) and rounded != knots.tolist():
        raise DataError(
            f"The knots of {ast.unparse(call)} are some people's own values, and it cannot be "
            "saved without them. Give it round knots=, lower_bound= and upper_bound=, or use s()."
        )
    coarse: Spec = {
        "lower_bound": rounded[0],
        "upper_bound": rounded[-1],
        "knots": [rounded[position] for position in positions],
    }
    if name != "bs":
        means = state["constraints"]  # of the basis's columns, by which it is centred
        coarse["cyclic"] = state["cyclic"]
        coarse["constraints"] = np.round(means, 2).tolist() if means else means
    return coarse


def _rounded_knots(knots: np.ndarray, written: set[float]) -> list[float]:
    """The distinct sorted ``knots`` as round numbers. The outer ones still cover everyone."""
    gaps = np.diff(knots, prepend=-np.inf, append=np.inf)
    rounded = []
    for position, knot in enumerate(knots.tolist()):
        nearest_gap = min(gaps[position], gaps[position + 1])
        if abs(knot) in written:
            rounded.append(knot)
        elif 0 < position < len(knots) - 1:
            rounded.append(to_step(knot, round_step(nearest_gap / _STEPS_TO_NEXT_KNOT)))
        else:
            step = round_step(nearest_gap / _STEPS_FROM_OUTER_KNOT)
            outwards = -step / 2 if position == 0 else step / 2
            rounded.append(to_step(knot + outwards, step))
    return rounded


def usual_values(state: Spec, shares: np.ndarray) -> np.ndarray:
    """Values that are spread roughly like those that a transform learned its ``state`` from.

    They are the quantiles at the ``shares`` of a distribution that has equal mass between each
    knot and the next, or without knots is uniform within 2 sds of the mean.
    """
    if "knots" in state:
        knots = np.unique(state["knots"])
        return np.interp(shares, np.linspace(0, 1, len(knots)), knots)
    if "alpha" in state:
        mean = state["alpha"][0]
        sd = np.sqrt(state["norms2"][1] / state["norms2"][0])
    else:
        mean = state["center"] if state["center"] else 0.0
        sd = _spread(state)
    return mean + sd * (4 * shares - 2)
