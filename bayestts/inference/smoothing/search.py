"""Choose the smoothing parameters by minimizing a criterion."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import numpy as np
from scipy.ndimage import generate_binary_structure, minimum_filter

from ..algebra.banded import NotPositiveDefinite
from ..algebra.newton import EXACT, Mode
from .quadratic import expansion

CRITERIA = ("bayes", "reml", "aic", "bic")
LN10 = float(np.log(10))
# The range of log10 rho. Beyond the top, double precision cannot tell the data from the penalty.
LOG10_RANGE = (-4.0, 9.0)
# Above this log10 rho a criterion is nearly level: the grid stops, and only descents go on.
PLATEAU = 6.8
# The step in log rho of a line through a minimum, and how high a ridge it may cross.
FINE_STEP, RIDGE_HEIGHT = 0.8, 6.0
MAX_STEP, MAX_ROUNDS = 4.0, 12

Bounds = tuple[np.ndarray, np.ndarray]


def bounds_for(mode: Mode, name: str, log10_range: tuple[float, float] = LOG10_RANGE) -> Bounds:
    """The lowest and highest log rho to consider."""
    low, high = (np.full(len(mode.rho), LN10 * limit) for limit in log10_range)
    if name == "bayes" and (priors := mode.penalty.priors):  # its limits are those of the sds
        model = mode.penalty.log_hazard
        low = np.minimum(low, model.to_log_rho(30.0))
        high = np.maximum(high, np.minimum(model.to_log_rho(1e-5), LN10 * 11))
        high = np.maximum(high, model.to_log_rho(1e-3 * model.scales(priors)))
    return low, high


def choose(start: Mode, name: str, bounds: Bounds) -> Mode:
    """The mode at the best smoothing parameters."""
    if name in ("aic", "bic") and start.penalty.log_hazard.has_smoothed_terms:
        return descend(choose(start, "reml", bounds), name, bounds)  # too many for a grid
    if name in ("bayes", "reml"):
        return descend(start, name, bounds)
    # AIC and BIC have flat ridges and several minima, so look everywhere first.
    spacing = LN10 * (1.35 if len(start.rho) == 2 else 0.5)
    axes = [
        np.linspace(low, high, max(4, round((high - low) / spacing) + 1))
        for low, high in zip(bounds[0], np.minimum(bounds[1], LN10 * PLATEAU), strict=True)
    ]
    values = np.full([len(axis) for axis in axes], np.inf)
    found, best = {}, start

    def hopeless(mode: Mode) -> bool:
        return mode.criterion(name) > best.criterion(name) + 20 and mode.ed > 2 * best.ed + 20

    for index, mode in walk(start, axes, 1e-2, hopeless):
        values[index], found[index] = mode.criterion(name), (mode.log_rho, mode.parameters)
        best = min(best, mode, key=lambda mode: mode.criterion(name))
    # The minimum may lie at an infinite rho, so the best node at each axis's top is a start too.
    edges = (np.where(k == k.max(), values, np.inf) for k in np.indices(values.shape))
    far = [np.unravel_index(x.argmin(), x.shape) for x in edges if x.min() < values.min() + 2]
    # At large rho a criterion is nearly constant, and a descent that starts there does not move.
    # A small penalty on each step toward more smoothing picks, among such equal nodes, the one with
    # the least smoothing, where the criterion has a slope again.
    values += 0.15 * np.indices(values.shape).sum(axis=0)
    # A lower neighbour on a diagonal does not count: there may be a ridge between the two.
    around = minimum_filter(
        values, footprint=generate_binary_structure(len(axes), 1), mode="nearest"
    )
    lowest = (values <= around) & (values < values.min() + 5)
    minima = sorted(map(tuple, np.argwhere(lowest)), key=values.__getitem__)[:4]
    starts = [attempt(start, found[k][0], EXACT, found[k][1]) for k in dict.fromkeys(minima + far)]
    ends = [descend(mode, name, bounds) for mode in starts if mode is not None]
    best = min(ends, key=lambda mode: mode.criterion(name), default=best)
    for _ in range(3):  # a second minimum may lie between the nodes, along the valley of the first
        ends = [descend(mode, name, bounds) for mode in _other_minima(best, name, axes)]
        if not (ends := [x for x in ends if x.criterion(name) < best.criterion(name) - 0.01]):
            break
        best = min(ends, key=lambda mode: mode.criterion(name))
    return best


def _other_minima(best: Mode, name: str, axes: Sequence[np.ndarray]) -> Iterator[Mode]:
    """Starting points for other local minima, from a scan each way along each rho.

    A scan goes on until the criterion is far above the ``best``. At each step the other rho also
    moves if that lowers it, so that the scan can follow a diagonal valley.
    """
    low, high = np.array([nodes[[0, -1]] for nodes in axes]).T
    for along, side in itertools.product(np.eye(len(axes)), (-1, 1)):
        values, modes = [best.criterion(name)], [best]
        log_rho, aside = np.minimum(best.log_rho, high), (1 - along) * FINE_STEP / 2
        while values[-1] < values[0] + RIDGE_HEIGHT:
            log_rho = log_rho + side * FINE_STEP * along
            inside = ((low <= log_rho) & (log_rho <= high))[along > 0].all()
            if not inside or (mode := attempt(modes[-1], log_rho, 1e-4)) is None:
                break
            beside = (
                attempt(mode, np.clip(log_rho + aside, low, high), 1e-4) if aside.any() else None
            )
            if beside and beside.criterion(name) < mode.criterion(name):
                mode, log_rho = beside, beside.log_rho
            else:
                aside = -aside
            modes.append(mode)
            values.append(mode.criterion(name))
        # Where the slope falls to half of what it was, a minimum may lie beside the scan's path.
        slopes = np.diff(values)
        shoulders = np.flatnonzero(slopes < np.maximum.accumulate(slopes) / 2 - 0.02) + 1
        lowest = min(shoulders, key=values.__getitem__, default=None)
        if lowest is not None and values[lowest] < values[0] + 2:
            yield attempt(modes[lowest], modes[lowest].log_rho, EXACT) or best


def walk(
    start: Mode,
    axes: Sequence[np.ndarray],
    tolerance: float,
    hopeless: Callable[[Mode], bool] = lambda mode: False,
) -> Iterator[tuple[tuple[int, ...], Mode]]:
    """The mode at each node of a grid of log rho, from smooth to rough, where one is found.

    Every line but the first ends at a ``hopeless`` mode.
    """
    orders = [np.argsort(axis)[::-1].tolist() for axis in axes]
    head = start
    for outer in itertools.product(*orders[:-1]):
        mode = head
        for inner in orders[-1]:
            index = (*outer, inner)
            log_rho = np.array([axis[i] for axis, i in zip(axes, index, strict=True)])
            if (found := attempt(mode, log_rho, tolerance)) is not None:
                mode = found
                head = mode if inner == orders[-1][0] else head
                yield index, mode
                if outer != tuple(order[0] for order in orders[:-1]) and hopeless(mode):
                    break


def attempt(
    near: Mode, log_rho: np.ndarray, tolerance: float, start: np.ndarray | None = None
) -> Mode | None:
    """The mode at ``log_rho``, or None where so little smoothing leaves none to be found."""
    try:
        mode = near.at(log_rho, tolerance, start)
        return mode if mode.converged and mode.factor else None
    except NotPositiveDefinite:
        return None


def descend(mode: Mode, name: str, bounds: Bounds) -> Mode:
    """The nearest minimum.

    With smoothed terms, a pass over the people is dear. So each round descends on the
    likelihood's quadratic expansion, which has the same gradient where it starts.
    """
    if name in ("aic", "bic") or not mode.penalty.log_hazard.has_smoothed_terms:
        return _descend(mode, name, bounds)
    for _ in range(MAX_ROUNDS):
        start = expansion(mode)
        end = _descend(start, name, bounds)
        gain = start.criterion(name) - end.criterion(name)
        for share in (1.0, 0.5, 0.2) if gain > 1e-3 else ():
            log_rho = mode.log_rho + share * (end.log_rho - mode.log_rho)
            guess = mode.parameters + share * (end.parameters - mode.parameters)
            trial = attempt(mode, log_rho, min(1e-2, 1e-3 * gain**2), guess)
            if trial and _is_no_worse(trial, mode, name):
                mode = trial
                break
        else:
            break
    return mode


def _descend(mode: Mode, name: str, bounds: Bounds) -> Mode:
    """The nearest minimum, by Newton or BFGS steps that stay inside the bounds.

    Each trial starts from the last accepted mode and is solved only as exactly as the step
    deserves, and a trial that has no mode is just a step too far. SciPy's optimizers allow
    none of that.
    """
    if (found := _gradient(mode, name)) is None:
        return mode
    gradient, model = found
    hessian = np.diag(np.maximum(np.abs(gradient), 0.3)) if model is None else model
    for _ in range(50):
        pinned = np.where(gradient > 0, mode.log_rho <= bounds[0], mode.log_rho >= bounds[1])
        step = _step(hessian, gradient, np.flatnonzero(~pinned))
        # BFGS starts out too timid to tell a long gentle slope from a minimum.
        level = model is not None or np.abs(gradient * ~pinned).max() < 3e-3
        if (gain := -gradient @ step) < 2e-4 and level:
            break
        tolerance = 1e-12 if model is None else float(np.clip(1e-3 * gain**2, 1e-11, 1e-2))
        for shrink in (1.0, 0.4, 0.1, 0.02):
            trial = attempt(mode, np.clip(mode.log_rho + shrink * step, *bounds), tolerance)
            if trial and _is_no_worse(trial, mode, name):
                break
        else:
            break
        if (found := _gradient(trial, name)) is None:
            return trial
        new_gradient, model = found
        moved, turned = trial.log_rho - mode.log_rho, np.where(pinned, 0, new_gradient - gradient)
        if model is not None:
            hessian = (model + model.T) / 2 if np.abs(moved).max() < 1.5 else model
        if model is None or np.abs(moved).max() < 1.5:
            hessian = _bfgs(hessian, moved, turned)
        mode, gradient = trial, new_gradient
    return mode


def _is_no_worse(trial: Mode, mode: Mode, name: str) -> bool:
    error = mode.criterion_error + trial.criterion_error
    return trial.criterion(name) < mode.criterion(name) + error


def _gradient(mode: Mode, name: str) -> tuple[np.ndarray, np.ndarray | None] | None:
    """``Mode.gradient``, or None on the very edge of where there is a mode."""
    try:
        return mode.gradient(name)
    except NotPositiveDefinite:
        return None


def _step(hessian: np.ndarray, gradient: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Newton's step in the free parameters. One that would go too far is held at the limit.

    Along a straight slope, BFGS lets the curvature shrink until the Hessian is singular.
    """
    step = np.zeros(len(gradient))
    with suppress(np.linalg.LinAlgError):
        step[free] = -np.linalg.solve(hessian[free][:, free], gradient[free])
        if np.abs(step).max() <= MAX_STEP and gradient @ step <= 0:
            return step
    curvatures = np.maximum(hessian.diagonal()[free], 1e-100)
    step[free] = np.clip(-gradient[free] / curvatures, -MAX_STEP, MAX_STEP)
    return step


def _bfgs(hessian: np.ndarray, moved: np.ndarray, turned: np.ndarray) -> np.ndarray:
    """With Powell's damping, which keeps the Hessian positive where the criterion is concave."""
    pushed = hessian @ moved
    curved, expected = moved @ turned, moved @ pushed
    if expected <= 0:
        return hessian
    if curved < 0.2 * expected:
        mix = 0.8 * expected / (expected - curved)
        turned = mix * turned + (1 - mix) * pushed
    return (
        hessian + np.outer(turned, turned) / (moved @ turned) - np.outer(pushed, pushed) / expected
    )
