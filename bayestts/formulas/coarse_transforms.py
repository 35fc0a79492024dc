"""What a formula's transforms learned from the people, rounded for a model to share.

A spline's outer knots are the extreme people's own values, and a mean moves with any one person's.
"""

import ast
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from .._errors import DataError
from .._numbers import round_step, to_step

State = dict[str, Any]


def coarse_state(name: str, call: ast.Call, state: State) -> State:
    """Only what is listed here is kept. Numbers that the ``call`` spells out are nobody's."""
    constants = [x.value for x in ast.walk(call) if isinstance(x, ast.Constant)]
    written = {x for x in constants if isinstance(x, (int, float))}
    if not state:
        return {}
    if name in ("center", "scale", "standardize"):
        step = round_step(_spread(state) / 50)
        learned = {k: x for k in ("center", "scale") if (x := state[k]) and abs(x) not in written}
        given = {key: state[key] for key in ("center", "scale", "ddof")}
        return given | {key: to_step(x, step) for key, x in learned.items()}
    if name == "poly":
        norms = np.array(state["norms2"])
        steps = map(round_step, np.sqrt(norms[1:] / norms[:-1]) / 20)
        alpha = [to_step(x, step) for x, step in zip(state["alpha"], steps, strict=True)]
        return {"alpha": alpha, "norms2": [float(f"{x:.2g}") for x in norms]}
    if name in ("bs", "cr", "cc"):
        return _spline(name, call, state, written)
    raise DataError(f"What {ast.unparse(call)} learned from the data cannot be shared.")


def _spread(state: State) -> float:
    """Files of format 2 do not have it."""
    return float(state.get("spread") or state["scale"] or abs(state["center"] or 1.0) / 20)


def _spline(name: str, call: ast.Call, state: State, written: set[float]) -> State:
    knots, place = np.unique(state["knots"], return_inverse=True)
    gaps = np.diff(knots, prepend=-np.inf, append=np.inf)
    rounded = []
    for k, knot in enumerate(knots.tolist()):
        outwards = int(k == len(knots) - 1) - int(k == 0)
        step = round_step(min(gaps[k : k + 2]) / (20 if outwards else 100))
        rounded.append(knot if abs(knot) in written else to_step(knot + outwards * step / 2, step))
    # A period, a jump or a cut-off would move with its knot, and no coefficient makes up for that.
    rigid = name == "cc" or any(word.arg == "extrapolation" for word in call.keywords)
    if (rigid or (name == "bs" and len(place) == len(knots))) and rounded != knots.tolist():
        raise DataError(
            f"The knots of {ast.unparse(call)} are some people's own values, and it cannot be "
            "saved without them. Give it round knots=, lower_bound= and upper_bound=, or use s()."
        )
    result = {"lower_bound": rounded[0], "upper_bound": rounded[-1]}
    result["knots"] = [rounded[k] for k in place]
    if name != "bs":
        means = state["constraints"]
        result |= {"cyclic": state["cyclic"], "constraints": means and np.round(means, 2).tolist()}
    return result


def usual_values(state: State, shares: np.ndarray) -> np.ndarray:
    """Values that are spread like those that a transform learned from, for ``shares`` in (0, 1)."""
    if "knots" in state:
        knots = np.unique(state["knots"])
        return np.interp(shares, np.linspace(0, 1, len(knots)), knots)
    if "alpha" in state:
        mean, sd = state["alpha"][0], np.sqrt(state["norms2"][1] / state["norms2"][0])
    else:
        mean, sd = state["center"] or 0.0, _spread(state)
    return mean + sd * (4 * shares - 2)


def from_table(x: np.ndarray, state: State) -> np.ndarray:
    """A basis (point, column) from its values at equal steps, as shared files of format 2 hold it.

    It goes on in straight lines beyond the table.
    """
    low, high, table = state["lower_bound"], state["upper_bound"], np.array(state["table"])
    spline, inside = CubicSpline(np.linspace(low, high, len(table)), table), np.clip(x, low, high)
    return spline(inside) + (x - inside)[:, None] * spline(inside, 1)
