"""Simulated people with known hazards, and their true cumulative incidence.

``bt.simulate.cohort`` draws people from any cause-specific hazards, and ``bt.simulate.true_cif``
integrates the same hazards, so that a fit can be set against the truth. ``bt.simulate.registry``
and ``bt.simulate.surgery`` are two ready-made cohorts.

Examples
--------
>>> bt.simulate.registry(1000, random_seed=1).columns.tolist()
['age', 'years', 'outcome']
"""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._arguments import Seed, finite_number, seed_number, whole_number
from .._errors import DataError
from ..io.columns import Label, column, label_array, numbers, rows_at_fault

__all__ = ["cohort", "registry", "registry_hazards", "surgery", "surgery_hazards", "true_cif"]

# ``true_cif`` holds the hazards constant on steps this many times as fine as those of ``cohort``.
_FINENESS_OF_TRUTH = 20

# For each cause, its hazard as a function of (u, s).
_Hazards = Mapping[Label, Callable[[np.ndarray, np.ndarray], ArrayLike]]
# For each cause, the log hazard ratio of each covariate.
_Effects = Mapping[Label, Mapping[str, float]]


def cohort(
    hazards: _Hazards,
    u: ArrayLike,
    *,
    follow_up: ArrayLike,
    entry: ArrayLike | None = None,
    covariates: pd.DataFrame | None = None,
    beta: _Effects | None = None,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Simulate a cohort from cause-specific hazards of your choice.

    Parameters
    ----------
    hazards : dict
        For each cause, a function ``hazard(u, s)`` that takes arrays of the age at the origin and
        the time since, and returns the rates per unit of s.
    u : array of shape (n,)
        Each person's age at the origin. One person is drawn for each value.
    follow_up : float or array of shape (n,)
        The time since the origin at which each person is censored.
    entry : float or array of shape (n,), optional
        The time of late entry. People who leave before it are never seen, so fewer than n rows are
        returned.
    covariates : DataFrame with n rows, optional
        The people's covariates, which are carried into the result.
    beta : dict, optional
        The covariates' log hazard ratios, as ``{cause: {column: value}}``. By default they have no
        effect.
    random_seed : int or Generator, optional
        Makes the cohort repeatable. By default it differs from call to call.

    Returns
    -------
    DataFrame
        A row per person, with ``u``, the time ``s`` of exit, the ``event`` (a cause, or
        ``"censored"``), and any ``entry`` and covariates.

    Examples
    --------
    >>> hazards = {"relapse": lambda u, s: 0.2 * np.exp(-s), "death": lambda u, s: u / 1000}
    >>> ages = np.linspace(50, 80, 500)
    >>> cohort = bt.simulate.cohort(hazards, ages, follow_up=10, random_seed=1)
    >>> sorted(set(cohort["event"]))
    ['censored', 'death', 'relapse']
    """
    _check_hazards(hazards)
    ages = _checked_vector(u, "u")
    n = len(ages)
    censoring_times = _checked_vector(follow_up, "follow_up", n)
    ratios = _hazard_ratios(hazards, n, covariates, beta if beta else {})
    rng = np.random.default_rng(seed_number(random_seed))
    s, cause = _draw_exits(hazards, ages, censoring_times, ratios, rng)

    labels = np.array([*hazards, "censored"], dtype=object)
    people = pd.DataFrame({"u": ages, "s": s, "event": labels[cause]})
    if covariates is not None:
        people = pd.concat([people, covariates.reset_index(drop=True)], axis=1)
    if entry is None:
        return people
    entry_times = _checked_vector(entry, "entry", n)
    is_seen = entry_times < s
    return people.assign(entry=entry_times)[is_seen].reset_index(drop=True)


def true_cif(hazards: _Hazards, u: ArrayLike, s: ArrayLike) -> xr.DataArray:
    """Compute the cumulative incidence that known hazards imply.

    Parameters
    ----------
    hazards : dict
        For each cause, a function ``hazard(u, s)``, as for ``bt.simulate.cohort``.
    u : list of numbers
        The ages at the origin.
    s : list of numbers
        The times since the origin.

    Returns
    -------
    DataArray
        The probability of each cause by each time, over (cause, u, s).

    Examples
    --------
    >>> truth = bt.simulate.true_cif(bt.simulate.registry_hazards(), u=[60, 80], s=[10])
    >>> truth.sel(cause="cancer", s=10).round(2).values
    array([0.17, 0.23])
    """
    _check_hazards(hazards)
    ages = _checked_vector(u, "u")
    times = _checked_vector(s, "s")
    nodes = np.union1d(times, times.max() * _nodes(_FINENESS_OF_TRUTH))
    lengths = np.diff(nodes)
    u_grid, s_grid = np.broadcast_arrays(ages[:, None], nodes[:-1] + lengths / 2)

    # On a step of length d, let cause k have the constant hazard h_k, and all causes h. With H the
    # cumulative hazard at its start, the incidence of k gains exp(-H) (1 - exp(-h d)) h_k / h.
    rates = _rates(hazards, u_grid, s_grid)  # (cause, u, step)
    total = rates.sum(axis=0)
    hazard_before = _cumulative_from_zero(total * lengths)[:, :-1]
    any_event = np.exp(-hazard_before) * -np.expm1(-total * lengths)
    gains = any_event * rates / np.where(total > 0, total, 1)
    cif = _cumulative_from_zero(gains)[..., np.searchsorted(nodes, times)]
    coords = {"cause": label_array(hazards), "u": ages, "s": times}
    return xr.DataArray(cif, coords, ("cause", "u", "s"), name="cif")


def registry_hazards() -> dict[Label, Callable[[np.ndarray, np.ndarray], np.ndarray]]:
    """The true hazards of ``bt.simulate.registry``, per year.

    Death from ``cancer`` peaks near year 2, less sharply for the old. Death from ``other`` causes
    rises exponentially with attained age (Gompertz).

    Returns
    -------
    dict
        For each cause, a function ``hazard(u, s)`` of the age at diagnosis and the years since.

    Examples
    --------
    >>> other = bt.simulate.registry_hazards()["other"]
    >>> other(60, np.array([5, 15])).round(3)
    array([0.008, 0.022])
    """

    def cancer(u: np.ndarray, s: np.ndarray) -> np.ndarray:
        peak = 0.028 * (s / 2) * np.exp(1 - s / 2)
        return 0.007 * np.exp(0.05 * (u - 65)) + peak * np.exp(0.012 * (u - 65))

    def other(u: np.ndarray, s: np.ndarray) -> np.ndarray:
        return 0.008 * np.exp(0.1 * (u + s - 65))

    return {"cancer": cancer, "other": other}


def registry(n: int = 25_878, *, random_seed: Seed = None) -> pd.DataFrame:
    """Simulate a cancer registry: women diagnosed at 50 to 100, followed for up to 10.5 years.

    About 3% are 90 or older. The true hazards are ``bt.simulate.registry_hazards``.

    Parameters
    ----------
    n : int, default 25878
        The number of women.
    random_seed : int or Generator, optional
        Makes the cohort repeatable. By default it differs from call to call.

    Returns
    -------
    DataFrame
        A row per woman, with the ``age`` at diagnosis, the ``years`` to exit, and the ``outcome``:
        ``cancer``, ``other`` or ``alive``.

    Examples
    --------
    >>> bt.simulate.registry(2000, random_seed=1).shape
    (2000, 3)
    """
    n = whole_number(n, "n", 1)
    rng = np.random.default_rng(seed_number(random_seed))
    ages = 50 + 50 * rng.beta(1.3, 2.4, n)
    follow_up = rng.uniform(4.5, 10.5, n)
    women = cohort(registry_hazards(), ages, follow_up=follow_up, random_seed=rng)
    return _with_everyday_names(women)


def surgery_hazards() -> dict[Label, Callable[[np.ndarray, np.ndarray], np.ndarray]]:
    """The true hazards of ``bt.simulate.surgery``, per year.

    Death from the ``disease`` is 25 times as likely just after the operation as a year later. The
    early risk halves every ten days, and rises steeply with age. Death from ``other`` causes rises
    exponentially with attained age (Gompertz).

    Returns
    -------
    dict
        For each cause, a function ``hazard(u, s)`` of the age at the operation and the years since.

    Examples
    --------
    >>> disease = bt.simulate.surgery_hazards()["disease"]
    >>> disease(70, np.array([0, 1])).round(2)
    array([2.32, 0.09])
    """

    def disease(u: np.ndarray, s: np.ndarray) -> np.ndarray:
        early = 2.2 * np.exp(0.05 * (u - 70) - 25 * s)
        return early + (0.02 + 0.1 * np.exp(-0.35 * s)) * np.exp(0.01 * (u - 70))

    return {"disease": disease, "other": registry_hazards()["other"]}


def surgery(n: int = 3000, *, whole_months: bool = False, random_seed: Seed = None) -> pd.DataFrame:
    """Simulate patients after an operation, whose hazard falls steeply at first.

    They are aged 45 to 90, and are followed for up to 12 years. The true hazards are
    ``bt.simulate.surgery_hazards``.

    Parameters
    ----------
    n : int, default 3000
        The number of patients.
    whole_months : bool, default False
        If true, each time is the completed months plus a half, over 12, as ``bt.read_seer`` gives
        it.
    random_seed : int or Generator, optional
        Makes the cohort repeatable. By default it differs from call to call.

    Returns
    -------
    DataFrame
        A row per patient, with the ``age`` at the operation, the ``years`` to exit, and the
        ``outcome``: ``disease``, ``other`` or ``alive``.

    Examples
    --------
    >>> bt.simulate.surgery(500, whole_months=True, random_seed=1).shape
    (500, 3)
    """
    n = whole_number(n, "n", 1)
    rng = np.random.default_rng(seed_number(random_seed))
    ages = 45 + 45 * rng.beta(2.5, 2, n)
    follow_up = rng.uniform(4, 12, n)
    patients = cohort(surgery_hazards(), ages, follow_up=follow_up, random_seed=rng)
    patients = _with_everyday_names(patients)
    if not whole_months:
        return patients
    completed_months = patients["years"] * 12 // 1
    return patients.assign(years=(completed_months + 0.5) / 12)


def _with_everyday_names(people: pd.DataFrame) -> pd.DataFrame:
    """A cohort with the columns and the label for the censored that a real one might have."""
    people = people.rename(columns={"u": "age", "s": "years", "event": "outcome"})
    return people.replace({"outcome": {"censored": "alive"}})


def _draw_exits(
    hazards: _Hazards,
    u: np.ndarray,
    follow_up: np.ndarray,
    ratios: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Each person's time of exit and the index of its cause. Censoring comes after the last cause.

    An event happens when the cumulative hazard of all causes reaches a standard exponential draw.
    Its cause is then drawn in proportion to the hazards at that time. Everyone is taken through
    their own follow-up in the same short steps, on each of which the hazards are held constant.
    ``ratios`` (cause, person) multiply the hazards.
    """
    n = len(u)
    hazard_to_go = rng.standard_exponential(n)
    cause_draw = rng.random(n)
    s = follow_up.copy()
    cause = np.full(n, len(hazards))
    alive = np.arange(n)
    nodes = _nodes(fineness=1)
    for share_before, share_of_step in zip(nodes[:-1], np.diff(nodes), strict=True):
        if not len(alive):
            break
        start = follow_up[alive] * share_before
        length = follow_up[alive] * share_of_step
        rates = _rates(hazards, u[alive], start + length / 2) * ratios[:, alive]
        total = rates.sum(axis=0)
        after_step = hazard_to_go[alive] - total * length

        ending = np.flatnonzero(after_step < 0)  # positions among those alive
        cases = alive[ending]  # positions among everyone
        s[cases] = start[ending] + hazard_to_go[cases] / total[ending]
        bounds_between_causes = rates[:-1, ending].cumsum(axis=0)
        cause[cases] = (bounds_between_causes <= cause_draw[cases] * total[ending]).sum(axis=0)

        hazard_to_go[alive] = after_step
        alive = alive[after_step >= 0]
    return s, cause


def _nodes(fineness: int) -> np.ndarray:
    """The edges of the steps on which the hazards are held constant, as shares of the follow-up.

    There are 300 steps times the ``fineness``. They shrink in proportion toward the origin, where
    a hazard may spike, and where all the events lie if follow-up is far longer than anyone lives.
    """
    at_origin = np.geomspace(1e-14, 1e-6, 80 * fineness, endpoint=False)
    early = np.geomspace(1e-6, 0.25, 170 * fineness, endpoint=False)
    late = np.linspace(0.25, 1, 50 * fineness + 1)
    return np.concatenate([[0.0], at_origin, early, late])


def _cumulative_from_zero(by_step: np.ndarray) -> np.ndarray:
    """The sums along the last axis up to each node, the first of which is 0."""
    return np.insert(np.cumsum(by_step, axis=-1), 0, 0.0, axis=-1)


def _check_hazards(hazards: _Hazards) -> None:
    are_functions = isinstance(hazards, Mapping) and all(map(callable, hazards.values()))
    if not are_functions or not hazards or "censored" in hazards:
        raise DataError('hazards must be a dict of functions (u, s) by cause, none "censored".')


def _checked_vector(value: ArrayLike, name: str, n: int | None = None) -> np.ndarray:
    """A user's times or ages as a vector, of length ``n`` if given. A number is repeated."""
    try:
        array = np.atleast_1d(np.asarray(value, dtype=float))
        array = np.broadcast_to(array, (len(array) if n is None else n,))
    except (TypeError, ValueError):
        length = "" if n is None else f" of length {n}"
        raise DataError(f"{name} must be a number or a vector{length}.") from None
    if not len(array) or not (np.isfinite(array) & (array >= 0)).all():
        raise DataError(f"{name} must be finite and not negative, and have a value.")
    return array


def _rates(hazards: _Hazards, u: np.ndarray, s: np.ndarray) -> np.ndarray:
    """The user's hazards (cause, ...) at pairs of u and s, checked."""
    rates = np.empty((len(hazards), *s.shape))
    for index, (cause, hazard) in enumerate(hazards.items()):
        values = np.asarray(hazard(u, s), dtype=float)
        if values.shape not in ((), s.shape):
            raise DataError(f"The hazard of {cause!r} must give one value for each (u, s).")
        rates[index] = values
        if not (np.isfinite(rates[index]) & (rates[index] >= 0)).all():
            raise DataError(f"The hazard of {cause!r} is negative or not finite somewhere.")
    return rates


def _hazard_ratios(
    hazards: _Hazards, n: int, covariates: pd.DataFrame | None, beta: _Effects
) -> np.ndarray:
    """Each person's hazard ratio exp(x'beta) for each cause: (cause, person)."""
    if covariates is not None:
        _check_covariates(covariates, n)
    log_ratios = np.zeros((len(hazards), n))
    for cause, effects in beta.items():
        is_of_cause = cause in hazards and isinstance(effects, Mapping)
        if not is_of_cause or covariates is None or not set(effects) <= set(covariates):
            raise DataError("beta must be {cause: {column of covariates: log hazard ratio}}.")
        for name, effect in effects.items():
            values = _covariate(covariates, name)
            log_ratios[list(hazards).index(cause)] += finite_number(effect, "beta") * values
    return np.exp(log_ratios)


def _check_covariates(covariates: pd.DataFrame, n: int) -> None:
    """They must fit beside the result's own columns."""
    has_n_rows = isinstance(covariates, pd.DataFrame) and len(covariates) == n
    if not has_n_rows or {"u", "s", "event", "entry"} & set(covariates):
        raise DataError(
            f"covariates must be a DataFrame of {n} rows, without a column 'u', 's', 'event' or "
            "'entry'."
        )


def _covariate(covariates: pd.DataFrame, name: str) -> np.ndarray:
    """A column as numbers, none of them missing. Booleans count as 0 and 1."""
    is_boolean = column(covariates, name, "beta").dtype.kind == "b"
    coded = covariates[[name]].astype(float) if is_boolean else covariates
    values = numbers(coded, name, "a covariate in beta")
    is_missing = np.isnan(values)
    if is_missing.any():
        raise DataError(f"Column {name!r} is missing in {rows_at_fault(covariates, is_missing)}.")
    return values
