"""Simulated people with known hazards, and their true cumulative incidence."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._arguments import Seed, finite_number, seed_number, whole_number
from .._errors import DataError
from ..io.columns import column, label_array, numbers, rows_at_fault

__all__ = ["cohort", "registry", "registry_hazards", "surgery", "surgery_hazards", "true_cif"]

_Hazards = Mapping[Any, Callable[[np.ndarray, np.ndarray], ArrayLike]]


def cohort(
    hazards: _Hazards,
    u: ArrayLike,
    *,
    follow_up: ArrayLike,
    entry: ArrayLike | None = None,
    covariates: pd.DataFrame | None = None,
    beta: Mapping[Any, Mapping[str, float]] | None = None,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Draw one person for each value of ``u`` from cause-specific hazards.

    Parameters
    ----------
    hazards : dict
        For each cause, a function ``hazard(u, s)`` that takes arrays.
    u : array of shape (n,)
    follow_up : float or array of shape (n,)
        When each person is censored, on s.
    entry : float or array of shape (n,), optional
        Late entry on s. Those who leave before it are never seen, so fewer than n rows return.
    covariates : DataFrame with n rows, optional
        Carried into the result.
    beta : dict, optional
        Log hazard ratios, as ``{cause: {column: value}}``.
    random_seed : int or Generator, optional

    Returns
    -------
    DataFrame
        ``u``, ``s``, ``event`` (a cause, or ``"censored"``), and any ``entry`` and covariates.

    Examples
    --------
    >>> hazards = {"relapse": lambda u, s: 0.2 * np.exp(-s), "death": lambda u, s: u / 1000}
    >>> people = bt.simulate.cohort(hazards, np.linspace(50, 80, 500), follow_up=10)
    """
    _check(hazards)
    ages = _vector(u, "u")
    n = len(ages)
    end = _vector(follow_up, "follow_up", n)
    ratios = _hazard_ratios(hazards, n, covariates, beta or {})
    rng = np.random.default_rng(seed_number(random_seed))
    budget, pick = rng.standard_exponential(n), rng.random(n)
    s, cause, alive = end.copy(), np.full(n, len(hazards)), np.arange(n)
    nodes = _nodes(1)
    for start, step in zip(nodes, np.diff(nodes), strict=False):
        if not len(alive):
            break
        length = end[alive] * step
        rates = _rates(hazards, ages[alive], end[alive] * start + length / 2) * ratios[:, alive]
        total = rates.sum(axis=0)
        left = budget[alive] - total * length
        now = np.flatnonzero(left < 0)
        gone = alive[now]
        s[gone] = end[gone] * start + budget[gone] / total[now]
        cause[gone] = (rates[:-1, now].cumsum(axis=0) <= pick[gone] * total[now]).sum(axis=0)
        budget[alive] = left
        alive = alive[left >= 0]
    labels = np.array([*hazards, "censored"], dtype=object)
    people = pd.DataFrame({"u": ages, "s": s, "event": labels[cause]})
    if covariates is not None:
        people = pd.concat([people, covariates.reset_index(drop=True)], axis=1)
    if entry is None:
        return people
    late = _vector(entry, "entry", n)
    return people.assign(entry=late)[late < s].reset_index(drop=True)


def true_cif(hazards: _Hazards, u: ArrayLike, s: ArrayLike) -> xr.DataArray:
    """The cumulative incidence that ``hazards`` imply, over (cause, u, s).

    Examples
    --------
    >>> truth = bt.simulate.true_cif(bt.simulate.registry_hazards(), u=[60, 80], s=[5, 10])
    """
    _check(hazards)
    ages, times = _vector(u, "u"), _vector(s, "s")
    nodes = np.union1d(times, times.max() * _nodes(20))
    steps = np.diff(nodes)
    rates = _rates(hazards, *np.broadcast_arrays(ages[:, None], nodes[:-1] + steps / 2))
    total = rates.sum(axis=0)
    spent = np.pad(np.cumsum(total * steps, axis=-1), ((0, 0), (1, 0)))[:, :-1]
    loss = np.exp(-spent) * -np.expm1(-total * steps)
    gains = np.pad(loss * rates / np.where(total > 0, total, 1), ((0, 0), (0, 0), (1, 0)))
    cif = np.cumsum(gains, axis=-1)[..., np.searchsorted(nodes, times)]
    coords = {"cause": label_array(hazards), "u": ages, "s": times}
    return xr.DataArray(cif, coords, ("cause", "u", "s"), name="cif")


def registry_hazards() -> dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]]:
    """The hazards of ``registry``, per year.

    Death from ``cancer`` peaks near year 2, less sharply for the old, and ``other`` causes are
    Gompertz in attained age.

    Examples
    --------
    >>> list(bt.simulate.registry_hazards())
    ['cancer', 'other']
    """

    def cancer(u: np.ndarray, s: np.ndarray) -> np.ndarray:
        peak = 0.028 * (s / 2) * np.exp(1 - s / 2)
        return 0.007 * np.exp(0.05 * (u - 65)) + peak * np.exp(0.012 * (u - 65))

    def other(u: np.ndarray, s: np.ndarray) -> np.ndarray:
        return 0.008 * np.exp(0.1 * (u + s - 65))

    return {"cancer": cancer, "other": other}


def registry(n: int = 25_878, *, random_seed: Seed = None) -> pd.DataFrame:
    """A simulated cancer registry: women diagnosed at 50 to 100, followed for up to 10.5 years.

    Returns
    -------
    DataFrame
        ``age`` at diagnosis, ``years`` to exit, and ``outcome``: ``cancer``, ``other`` or
        ``alive``. About 3% are 90 or older. The hazards are ``registry_hazards()``.

    Examples
    --------
    >>> women = bt.simulate.registry(2000, random_seed=1)
    """
    n = whole_number(n, "n", 1)
    rng = np.random.default_rng(seed_number(random_seed))
    ages, end = 50 + 50 * rng.beta(1.3, 2.4, n), rng.uniform(4.5, 10.5, n)
    return _in_words(cohort(registry_hazards(), ages, follow_up=end, random_seed=rng))


def surgery_hazards() -> dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]]:
    """The hazards of ``surgery``, per year.

    Death from the ``disease`` is 25 times as likely just after the operation as a year later: the
    early risk halves every ten days, and rises steeply with age. ``other`` causes are Gompertz.

    Examples
    --------
    >>> list(bt.simulate.surgery_hazards())
    ['disease', 'other']
    """

    def disease(u: np.ndarray, s: np.ndarray) -> np.ndarray:
        early = 2.2 * np.exp(0.05 * (u - 70) - 25 * s)
        return early + (0.02 + 0.1 * np.exp(-0.35 * s)) * np.exp(0.01 * (u - 70))

    return {"disease": disease, "other": registry_hazards()["other"]}


def surgery(n: int = 3000, *, whole_months: bool = False, random_seed: Seed = None) -> pd.DataFrame:
    """A simulated cohort with a steep early hazard: ages 45 to 90, followed for up to 12 years.

    With ``whole_months``, a time is the completed months plus a half, as ``read_seer`` gives it.

    Returns
    -------
    DataFrame
        ``age`` at the operation, ``years`` to exit, and ``outcome``: ``disease``, ``other`` or
        ``alive``. The hazards are ``surgery_hazards()``.

    Examples
    --------
    >>> patients = bt.simulate.surgery(500, whole_months=True, random_seed=1)
    """
    n = whole_number(n, "n", 1)
    rng = np.random.default_rng(seed_number(random_seed))
    ages, end = 45 + 45 * rng.beta(2.5, 2, n), rng.uniform(4, 12, n)
    people = _in_words(cohort(surgery_hazards(), ages, follow_up=end, random_seed=rng))
    return people.assign(years=(people["years"] * 12 // 1 + 0.5) / 12) if whole_months else people


def _in_words(people: pd.DataFrame) -> pd.DataFrame:
    people = people.rename(columns={"u": "age", "s": "years", "event": "outcome"})
    return people.replace({"outcome": {"censored": "alive"}})


def _nodes(fineness: int) -> np.ndarray:
    """Steps from 0 to 1 on which the hazards are held constant.

    They shrink in proportion toward the origin, where a hazard may spike, and where all the
    events lie if follow-up is far longer than anyone lives.
    """
    parts = [
        np.geomspace(1e-14, 1e-6, 80 * fineness, endpoint=False),
        np.geomspace(1e-6, 0.25, 170 * fineness, endpoint=False),
        np.linspace(0.25, 1, 50 * fineness + 1),
    ]
    return np.concatenate([[0.0], *parts])


def _check(hazards: Any) -> None:
    functions = isinstance(hazards, Mapping) and hazards and all(map(callable, hazards.values()))
    if not functions or "censored" in hazards:
        raise DataError('hazards must be a dict of functions (u, s) by cause, none "censored".')


def _vector(value: Any, name: str, n: int | None = None) -> np.ndarray:
    try:
        array = np.atleast_1d(np.asarray(value, dtype=float))
        array = np.broadcast_to(array, (n or len(array),))
    except (TypeError, ValueError):
        length = "" if n is None else f" of length {n}"
        raise DataError(f"{name} must be a number or a vector{length}.") from None
    if not len(array) or not (np.isfinite(array) & (array >= 0)).all():
        raise DataError(f"{name} must be finite and not negative, and have a value.")
    return array


def _rates(hazards: _Hazards, u: np.ndarray, s: np.ndarray) -> np.ndarray:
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
    hazards: _Hazards, n: int, covariates: pd.DataFrame | None, beta: Mapping[Any, Any]
) -> np.ndarray:
    if covariates is not None and (
        not isinstance(covariates, pd.DataFrame)
        or len(covariates) != n
        or {"u", "s", "event", "entry"} & {*covariates}
    ):
        raise DataError(
            f"covariates must be a DataFrame of {n} rows, without a column 'u', 's', 'event' or "
            "'entry'."
        )
    log_ratios = np.zeros((len(hazards), n))
    for cause, effects in beta.items():
        known = cause in hazards and isinstance(effects, Mapping)
        if not known or covariates is None or not {*effects} <= {*covariates}:
            raise DataError("beta must be {cause: {column of covariates: log hazard ratio}}.")
        for name, effect in effects.items():
            flag = column(covariates, name, "beta").dtype.kind == "b"
            coded = covariates[[name]].astype(float) if flag else covariates
            values = numbers(coded, name, "a covariate in beta")
            if (gap := np.isnan(values)).any():
                raise DataError(f"Column {name!r} is missing in {rows_at_fault(covariates, gap)}.")
            log_ratios[list(hazards).index(cause)] += finite_number(effect, "beta") * values
    return np.exp(log_ratios)
