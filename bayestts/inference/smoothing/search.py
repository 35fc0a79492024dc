"""Choose the smoothing parameters by minimizing a criterion over log rho.

``descend`` goes downhill to the nearest minimum, which is enough for "reml" and "bayes". AIC and
BIC have flat ridges and several minima, so for them ``choose`` looks everywhere first. Throughout,
``name`` is one of ``CRITERIA``; ``Mode.criterion`` has their formulas.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.ndimage import generate_binary_structure, minimum_filter

from ..algebra.banded import NotPositiveDefinite
from ..algebra.newton import EXACT, CriterionSlope, Mode
from .quadratic import expansion

CRITERIA = ("bayes", "reml", "aic", "bic")
# Users see log10 rho, and the solver works in log rho, which is this many times as large.
LN10 = float(np.log(10))
# The range of log10 rho. Beyond the top, double precision cannot tell the data from the penalty.
LOG10_RANGE = (-4.0, 9.0)
# Above this log10 rho a criterion is nearly level: the grid stops, and only descents go on.
LOG10_LEVEL = 6.8
# The tolerance of the modes on the coarse grid, and of those along a scan.
GRID_TOLERANCE = 1e-2
SCAN_TOLERANCE = 1e-4
# The step in log rho of a scan away from a minimum.
SCAN_STEP = 0.8
# A scan ends where the criterion lies this far above that minimum.
SCAN_HEIGHT = 6.0
# The most that a log rho changes in one step of a descent, and the most steps.
MAX_STEP = 4.0
MAX_DESCENT_STEPS = 50
# The most quadratic expansions of the likelihood in one descent.
MAX_EXPANSIONS = 12

# The position of a node in a grid of log rho.
Index = tuple[int, ...]


class Bounds(NamedTuple):
    """The lowest and the highest value of each log rho."""

    low: np.ndarray
    high: np.ndarray


def bounds_for(mode: Mode, name: str, log10_range: tuple[float, float] = LOG10_RANGE) -> Bounds:
    """The range of log rho to consider.

    For "bayes" it is widened to hold the priors of the smoothing sds: from an sd of 30 down to one
    of 1e-5 (though log10 rho stops at 11), and in any case to a thousandth of the prior's scale.
    """
    low = np.full(len(mode.rho), LN10 * log10_range[0])
    high = np.full(len(mode.rho), LN10 * log10_range[1])
    if name == "bayes" and not mode.penalty.is_flat:
        model = mode.penalty.log_hazard
        low = np.minimum(low, model.to_log_rho(30.0))
        high = np.maximum(high, np.minimum(model.to_log_rho(1e-5), LN10 * 11))
        high = np.maximum(high, model.to_log_rho(1e-3 * mode.penalty.scales))
    return Bounds(low, high)


def attempt(
    near: Mode, log_rho: np.ndarray, tolerance: float, start: np.ndarray | None = None
) -> Mode | None:
    """The mode at ``log_rho``, or None where so little smoothing leaves none to be found."""
    try:
        mode = near.at(log_rho, tolerance, start)
        if not mode.converged:
            return None
        _ = mode.factor  # which may raise too
    except NotPositiveDefinite:
        return None
    return mode


# Looking everywhere.


def choose(start: Mode, name: str, bounds: Bounds) -> Mode:
    """The mode at the best smoothing parameters."""
    if name in ("bayes", "reml"):
        return descend(start, name, bounds)
    if start.penalty.log_hazard.has_smoothed_terms:  # too many rho for a grid
        return descend(descend(start, "reml", bounds), name, bounds)

    def criterion(mode: Mode) -> float:
        return mode.criterion(name)

    axes = _coarse_axes(bounds)
    best_node, starts = _grid_minima(start, name, axes)
    best = min((descend(mode, name, bounds) for mode in starts), key=criterion, default=best_node)
    for _ in range(3):  # a second minimum may lie between the nodes, along the valley of the first
        minima = [descend(mode, name, bounds) for mode in _other_minima(best, name, axes)]
        lower = [mode for mode in minima if criterion(mode) < criterion(best) - 0.01]
        if not lower:
            break
        best = min(lower, key=criterion)
    return best


def _coarse_axes(bounds: Bounds) -> list[np.ndarray]:
    """The grid's values of each log rho. With two, they lie further apart."""
    spacing = LN10 * (1.35 if len(bounds.low) == 2 else 0.5)
    tops = np.minimum(bounds.high, LN10 * LOG10_LEVEL)
    return [
        np.linspace(low, high, max(4, round((high - low) / spacing) + 1))
        for low, high in zip(bounds.low, tops, strict=True)
    ]


def _grid_minima(start: Mode, name: str, axes: Sequence[np.ndarray]) -> tuple[Mode, list[Mode]]:
    """The best mode on the grid, and exact modes at the nodes from which a descent should start."""
    values = np.full([len(axis) for axis in axes], np.inf)
    points: dict[Index, tuple[np.ndarray, np.ndarray]] = {}  # whole modes would take much memory
    best = start

    def is_hopeless(mode: Mode) -> bool:
        """Whether it is much worse and much rougher than the best so far."""
        return mode.criterion(name) > best.criterion(name) + 20 and mode.ed > 2 * best.ed + 20

    for index, mode in walk(start, axes, GRID_TOLERANCE, is_hopeless):
        values[index] = mode.criterion(name)
        points[index] = (mode.log_rho, mode.parameters)
        if mode.criterion(name) < best.criterion(name):
            best = mode

    starts = []
    for index in dict.fromkeys(_local_minima(values) + _best_at_far_edges(values)):
        log_rho, parameters = points[index]
        if (exact := attempt(start, log_rho, EXACT, parameters)) is not None:
            starts.append(exact)
    return best, starts


def _local_minima(values: np.ndarray) -> list[Index]:
    """The four lowest of the grid's local minima, if they are within 5 of the lowest of all."""
    # At large rho a criterion is nearly constant, and a descent that starts there does not move.
    # A small penalty on each step toward more smoothing picks, among such equal nodes, the one with
    # the least smoothing, where the criterion has a slope again.
    tilted = values + 0.15 * np.indices(values.shape).sum(axis=0)
    # A lower neighbour on a diagonal does not count: there may be a ridge between the two.
    neighbours = generate_binary_structure(values.ndim, 1)
    lowest_around = minimum_filter(tilted, footprint=neighbours, mode="nearest")
    is_minimum = (tilted <= lowest_around) & (tilted < tilted.min() + 5)
    minima = [tuple(index) for index in np.argwhere(is_minimum)]
    return sorted(minima, key=lambda index: tilted[index])[:4]


def _best_at_far_edges(values: np.ndarray) -> list[Index]:
    """The best node at the top of each axis, if it is within 2 of the lowest of all.

    The minimum may lie at an infinite rho.
    """
    nodes: list[Index] = []
    for position in np.indices(values.shape):
        at_edge = np.where(position == position.max(), values, np.inf)
        if at_edge.min() < values.min() + 2:
            nodes.append(tuple(map(int, np.unravel_index(at_edge.argmin(), values.shape))))
    return nodes


def walk(
    start: Mode,
    axes: Sequence[np.ndarray],
    tolerance: float,
    is_hopeless: Callable[[Mode], bool] = lambda mode: False,
) -> Iterator[tuple[Index, Mode]]:
    """The mode at each node of a grid of log rho where one is found, from smooth to rough.

    The grid is taken in lines along its last axis. Each mode starts from the one before it, and
    each line from the start of the line before. Every line but the first ends at a hopeless mode.
    """
    *outer_orders, inner_order = (np.argsort(axis)[::-1].tolist() for axis in axes)
    line_start = start
    for line, outer in enumerate(itertools.product(*outer_orders)):
        previous = line_start
        for inner in inner_order:
            index = (*outer, inner)
            log_rho = np.array([axis[i] for axis, i in zip(axes, index, strict=True)])
            mode = attempt(previous, log_rho, tolerance)
            if mode is None:
                continue
            previous = mode
            if inner == inner_order[0]:
                line_start = mode
            yield index, mode
            if line > 0 and is_hopeless(mode):
                break


def _other_minima(best: Mode, name: str, axes: Sequence[np.ndarray]) -> Iterator[Mode]:
    """Starting points for other local minima, from a scan each way along each log rho."""
    grid = Bounds(np.array([axis[0] for axis in axes]), np.array([axis[-1] for axis in axes]))
    for axis, sign in itertools.product(range(len(axes)), (-1, 1)):
        modes = _scan(best, name, grid, axis, sign)
        values = [mode.criterion(name) for mode in modes]
        # Where the slope falls to half of what it was, a minimum may lie beside the scan's path.
        slopes = np.diff(values)
        shoulders = np.flatnonzero(slopes < np.maximum.accumulate(slopes) / 2 - 0.02) + 1
        if not len(shoulders):
            continue
        lowest = min(shoulders, key=lambda position: values[position])
        if values[lowest] < values[0] + 2:
            exact = attempt(modes[lowest], modes[lowest].log_rho, EXACT)
            yield best if exact is None else exact


def _scan(best: Mode, name: str, grid: Bounds, axis: int, sign: int) -> list[Mode]:
    """The modes from ``best`` along one ``axis``, until the criterion has risen far.

    At each step the other rho also moves if that lowers the criterion, so that the scan can follow
    a diagonal valley. If it does not, the next step tries the other side.
    """
    along = np.eye(len(grid.low))[axis]
    sideways = (1 - along) * SCAN_STEP / 2
    log_rho = np.minimum(best.log_rho, grid.high)
    modes = [best]
    while modes[-1].criterion(name) < best.criterion(name) + SCAN_HEIGHT:
        log_rho = log_rho + sign * SCAN_STEP * along
        if not grid.low[axis] <= log_rho[axis] <= grid.high[axis]:
            break
        mode = attempt(modes[-1], log_rho, SCAN_TOLERANCE)
        if mode is None:
            break
        beside = None
        if sideways.any():
            beside = attempt(mode, np.clip(log_rho + sideways, *grid), SCAN_TOLERANCE)
        if beside is not None and beside.criterion(name) < mode.criterion(name):
            mode = beside
            log_rho = beside.log_rho
        else:
            sideways = -sideways
        modes.append(mode)
    return modes


# Going downhill.


def descend(mode: Mode, name: str, bounds: Bounds) -> Mode:
    """The mode at the nearest minimum.

    With smoothed terms, a pass over the people is dear. So each round descends on the
    likelihood's quadratic expansion, which has the same gradient where it starts.
    """
    if name in ("aic", "bic") or not mode.penalty.log_hazard.has_smoothed_terms:
        return _quasi_newton(mode, name, bounds)
    for _ in range(MAX_EXPANSIONS):
        better = _step_by_expansion(mode, name, bounds)
        if better is None:
            break
        mode = better
    return mode


def _step_by_expansion(mode: Mode, name: str, bounds: Bounds) -> Mode | None:
    """The true mode where the expansion has its minimum, or part of the way there; None if there is
    nothing more to gain.
    """
    start = expansion(mode)
    end = _quasi_newton(start, name, bounds)
    gain = start.criterion(name) - end.criterion(name)
    if not gain > 1e-3:
        return None
    tolerance = min(1e-2, 1e-3 * gain**2)
    for share in (1.0, 0.5, 0.2):
        log_rho = mode.log_rho + share * (end.log_rho - mode.log_rho)
        guess = mode.parameters + share * (end.parameters - mode.parameters)
        if mode.likelihood.observed_information:  # whose expansion need not be concave
            guess = _better_start(mode, log_rho, guess)
        trial = attempt(mode, log_rho, tolerance, guess)
        if trial is not None and _is_no_worse(trial, mode, name):
            return trial
    return None


def _better_start(mode: Mode, log_rho: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """A ``guess`` at the mode for ``log_rho``, unless the parameters of ``mode`` are better."""
    starts = np.array([mode.parameters, guess])
    with np.errstate(all="ignore"):
        values, _ = mode.likelihood.scores(starts)
    values -= [mode.penalty.evaluate(start, np.exp(log_rho)).value / 2 for start in starts]
    return guess if values[1] > values[0] else mode.parameters


def _quasi_newton(mode: Mode, name: str, bounds: Bounds) -> Mode:
    """The mode at the nearest minimum, by Newton or BFGS steps that stay inside the bounds.

    Each trial starts from the last accepted mode and is solved only as exactly as the step
    deserves, and a trial that has no mode is just a step too far. SciPy's optimizers allow
    none of that.
    """
    slope = _slope(mode, name)
    if slope is None:
        return mode
    hessian = slope.hessian
    if hessian is None:
        hessian = np.diag(np.maximum(np.abs(slope.gradient), 0.3))
    for _ in range(MAX_DESCENT_STEPS):
        gradient = slope.gradient
        at_bound = np.where(gradient > 0, mode.log_rho <= bounds.low, mode.log_rho >= bounds.high)
        step = _newton_step(hessian, gradient, free=np.flatnonzero(~at_bound))
        gain = -gradient @ step
        if slope.hessian is None:
            # BFGS starts out too timid to tell a long gentle slope from a minimum.
            may_stop = np.abs(np.where(at_bound, 0, gradient)).max() < 3e-3
            tolerance = 1e-12  # for the finite differences
        else:
            may_stop = True
            tolerance = float(np.clip(1e-3 * gain**2, 1e-11, 1e-2))
        if gain < 2e-4 and may_stop:
            break
        trial = _line_search(mode, name, step, bounds, tolerance)
        if trial is None:
            break
        slope = _slope(trial, name)
        if slope is None:
            return trial
        gradient_change = np.where(at_bound, 0, slope.gradient - gradient)
        hessian = _next_hessian(hessian, slope, trial.log_rho - mode.log_rho, gradient_change)
        mode = trial
    return mode


def _line_search(
    mode: Mode, name: str, step: np.ndarray, bounds: Bounds, tolerance: float
) -> Mode | None:
    """The mode after the whole ``step`` or a share of it; None if even a small share is worse."""
    for share in (1.0, 0.4, 0.1, 0.02):
        trial = attempt(mode, np.clip(mode.log_rho + share * step, *bounds), tolerance)
        if trial is not None and _is_no_worse(trial, mode, name):
            return trial
    return None


def _is_no_worse(trial: Mode, mode: Mode, name: str) -> bool:
    error = mode.criterion_error + trial.criterion_error
    return trial.criterion(name) < mode.criterion(name) + error


def _slope(mode: Mode, name: str) -> CriterionSlope | None:
    """``Mode.gradient``, or None on the very edge of where there is a mode."""
    try:
        return mode.gradient(name)
    except NotPositiveDefinite:
        return None


def _newton_step(hessian: np.ndarray, gradient: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Newton's step in the ``free`` log rho.

    If that would go too far, or uphill, each takes a step by itself, of at most ``MAX_STEP``. So it
    does if the Hessian is singular, as BFGS lets it become along a straight slope.
    """
    step = np.zeros(len(gradient))
    with suppress(np.linalg.LinAlgError):
        step[free] = -np.linalg.solve(hessian[free][:, free], gradient[free])
        if np.abs(step).max() <= MAX_STEP and gradient @ step <= 0:
            return step
    curvatures = np.maximum(hessian.diagonal()[free], 1e-100)
    step[free] = np.clip(-gradient[free] / curvatures, -MAX_STEP, MAX_STEP)
    return step


def _next_hessian(
    hessian: np.ndarray, slope: CriterionSlope, move: np.ndarray, gradient_change: np.ndarray
) -> np.ndarray:
    """The Hessian after a ``move`` to where the criterion has this ``slope``.

    The slope's own stand-in is taken if it has one, and after a short move BFGS refines that.
    """
    if slope.hessian is None:
        return _bfgs(hessian, move, gradient_change)
    if np.abs(move).max() < 1.5:
        return _bfgs((slope.hessian + slope.hessian.T) / 2, move, gradient_change)
    return slope.hessian


def _bfgs(hessian: np.ndarray, move: np.ndarray, gradient_change: np.ndarray) -> np.ndarray:
    """The BFGS update. Powell's damping keeps it positive where the criterion is concave."""
    expected_change = hessian @ move
    expected_curvature = move @ expected_change
    curvature = move @ gradient_change
    if expected_curvature <= 0:
        return hessian
    if curvature < 0.2 * expected_curvature:
        weight = 0.8 * expected_curvature / (expected_curvature - curvature)
        gradient_change = weight * gradient_change + (1 - weight) * expected_change
    added = np.outer(gradient_change, gradient_change) / (move @ gradient_change)
    removed = np.outer(expected_change, expected_change) / expected_curvature
    return hessian + added - removed
