"""Public data sets to try the package on.

They are derived from R's ``survival`` package 3.5-3 (T. Therneau, LGPL >= 2), and are installed
with bayestts. Each function returns a new DataFrame.

Examples
--------
>>> bt.datasets.mgus2().shape
(1384, 5)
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
    """Recurrence and death after surgery for colon cancer: all 929 patients of a trial.

    From ``survival::colon``; Laurie et al. (1989) and Moertel et al. (1995).

    Returns
    -------
    DataFrame
        A row per patient. ``recurrence_years`` and ``years`` (days / 365.25) run from randomization
        to recurrence and to death, or to the end of follow-up where ``recurred`` or ``died`` is 0.
        The other columns are ``id``, ``rx`` (the treatment, whose reference level is ``Obs``),
        ``sex`` (1 is male), ``age`` (completed years), ``obstruct``, ``perfor``, ``adhere``,
        ``nodes`` (missing for 18), ``node4``, ``differ`` (missing for 23), ``extent`` and ``surg``.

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
        A row per patient, with ``recurrence_day`` (days from randomization to recurrence),
        ``days_after`` (days from recurrence to exit), ``died`` (0 or 1), ``rx`` (the treatment,
        whose reference level is ``Obs``), ``sex`` (1 is male), ``age``, ``obstruct``, ``adhere``,
        ``node4`` and ``id``.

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
        A row per patient, with ``id``, the ``age`` at diagnosis (completed years), ``sex``, and the
        ``years`` (months / 12) to the first ``outcome``, which is ``progression``, ``death`` or
        ``censored``.

    Examples
    --------
    >>> bt.datasets.mgus2()["outcome"].value_counts().to_dict()
    {'death': 860, 'censored': 409, 'progression': 115}
    """
    return _read("mgus2")


def mgus2_deaths() -> pd.DataFrame:
    """The patients of ``bt.datasets.mgus2``, followed past any progression until death.

    From ``survival::mgus2``; R. Kyle, Mayo Clinic. With the life table ``bt.datasets.minnesota``,
    they serve as an example of net survival.

    Returns
    -------
    DataFrame
        A row per patient, with ``id``, the ``age``, ``sex`` and ``year`` at diagnosis, the
        ``years`` (months / 12) to exit, and whether they had ``died`` of any cause or
        ``progressed`` by then (0 or 1).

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

    From ``survival::flchain``; Dispenzieri et al. (2012) and Kyle et al. (2006). Three deaths are
    at time 0, and 104 people are aged 90 or more.

    Returns
    -------
    DataFrame
        A row per person, with the ``age`` at the assay, ``sex``, the ``years`` (days / 365.25) to
        exit, and the ``outcome``, which is ``cancer``, ``circulatory``, ``other`` or ``alive``.

    Examples
    --------
    >>> len(bt.datasets.flchain())
    7874
    """
    return _read("flchain")
