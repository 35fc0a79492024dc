"""Public data sets, derived from R's ``survival`` package 3.5-3 (T. Therneau, LGPL >= 2).

Each function reads a CSV file from ``examples/``, and returns a new frame.
"""

from importlib.resources import files

import pandas as pd

__all__ = ["colon", "colon_recurrence", "flchain", "mgus2", "mgus2_deaths", "minnesota"]

# The arms of the colon trial. The first is the reference level.
_ARMS = ["Obs", "Lev", "Lev+5FU"]


def _read(name: str) -> pd.DataFrame:
    with (files(__package__) / "examples" / f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)


def colon() -> pd.DataFrame:
    """Recurrence and death after surgery for colon cancer: all 929 patients of the trial.

    From ``survival::colon``; Laurie et al. (1989) and Moertel et al. (1995).

    Returns
    -------
    DataFrame
        A row per patient. ``recurrence_years`` and ``years`` (days / 365.25) run from randomization
        to recurrence and to death, or to the end of follow-up where ``recurred`` or ``died`` is 0.
        The others are ``id``, ``rx`` (treatment; the reference level is ``Obs``), ``sex`` (1 is
        male), ``age`` (completed years), ``obstruct``, ``perfor``, ``adhere``, ``nodes`` (missing
        for 18), ``node4``, ``differ`` (missing for 23), ``extent`` and ``surg``.

    Examples
    --------
    >>> int(bt.datasets.colon()["recurred"].sum())
    468
    """
    frame = _read("colon").rename(columns={"recurrence_day": "recurrence_years", "days": "years"})
    frame[["recurrence_years", "years"]] /= 365.25
    return frame.assign(rx=pd.Categorical(frame["rx"], _ARMS))


def colon_recurrence() -> pd.DataFrame:
    """Death after a recurrence of colon cancer: 461 patients followed for a day or more.

    From ``survival::colon``; Laurie et al. (1989) and Moertel et al. (1995).

    Returns
    -------
    DataFrame
        ``recurrence_day`` (days from randomization to recurrence), ``days_after`` (days from
        recurrence to exit), ``died`` (0 or 1), ``rx`` (treatment; the reference level is
        ``Obs``), ``sex`` (1 is male), ``age``, ``obstruct``, ``adhere``, ``node4`` and ``id``.

    Examples
    --------
    >>> len(bt.datasets.colon_recurrence())
    461
    """
    frame = _read("colon_recurrence")
    return frame.assign(rx=pd.Categorical(frame["rx"], _ARMS))


def mgus2() -> pd.DataFrame:
    """Progression or death after a diagnosis of monoclonal gammopathy: 1,384 patients.

    From ``survival::mgus2``; R. Kyle, Mayo Clinic.

    Returns
    -------
    DataFrame
        ``age`` at diagnosis (completed years), ``sex``, ``years`` (months / 12) to the first
        ``outcome`` (``progression``, ``death`` or ``censored``), and ``id``.

    Examples
    --------
    >>> len(bt.datasets.mgus2())
    1384
    """
    return _read("mgus2")


def mgus2_deaths() -> pd.DataFrame:
    """The patients of `mgus2`, followed past any progression until death from any cause.

    From ``survival::mgus2``; R. Kyle, Mayo Clinic. They go with the life table `minnesota`.

    Returns
    -------
    DataFrame
        ``age``, ``sex`` and ``year`` at diagnosis, ``years`` (months / 12) to exit, ``died`` and
        ``progressed`` by then (0 or 1), and ``id``.

    Examples
    --------
    >>> int(bt.datasets.mgus2_deaths()["died"].sum())
    963
    """
    frame = _read("mgus2_deaths").rename(columns={"months": "years"})
    return frame.assign(years=frame["years"] / 12)


def minnesota() -> pd.DataFrame:
    """A life table: Minnesota's death rates at the ages 0 to 109, from 1970 to 2013.

    From ``survival::survexp.mn``, whose daily rates were multiplied by 365.25.

    Returns
    -------
    DataFrame
        ``age``, ``year``, ``sex`` (``F`` or ``M``) and ``rate``, in deaths per person-year.

    Examples
    --------
    >>> bt.datasets.minnesota().shape
    (9680, 4)
    """
    return _read("minnesota")


def flchain() -> pd.DataFrame:
    """Causes of death after an assay of serum free light chains: 7,874 people.

    From ``survival::flchain``; Dispenzieri et al. (2012) and Kyle et al. (2006). Three deaths
    are at time 0, and 104 people are aged 90 or more.

    Returns
    -------
    DataFrame
        ``age`` at the assay, ``sex``, ``years`` (days / 365.25) and ``outcome`` (``cancer``,
        ``circulatory``, ``other`` or ``alive``).

    Examples
    --------
    >>> len(bt.datasets.flchain())
    7874
    """
    return _read("flchain")
