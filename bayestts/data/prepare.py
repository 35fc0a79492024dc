"""``prepare`` and ``from_counts``, which make the binned data that a hazard model takes.

They only gather their arguments. ``source`` bins the records, and ``counts`` checks the arrays.
"""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._arguments import as_list
from .._types import ColumnName
from ..io.columns import Label
from ..io.notes import declared_open_group, declared_unknown
from ..records.intervals import end_columns
from ..records.rows import Columns
from ..records.sampling import read_weighting
from .bins.choice import BinChoice
from .counts import table_from_arrays
from .excess import matching_for
from .lexis import LexisData
from .partitions import Frame
from .source import bin_frame


def prepare(
    frame: Frame,
    *,
    s: ColumnName | Sequence[ColumnName],
    event: ColumnName | None = None,
    u: ColumnName | None = None,
    t: ColumnName | None = None,
    entry: ColumnName | None = None,
    id: ColumnName | None = None,
    censored: Label | Sequence[Label] | None = None,
    causes: Sequence[Label] | None = None,
    unknown: Label | Sequence[Label] | None = None,
    by: ColumnName | Sequence[ColumnName] | None = None,
    weights: ColumnName | None = None,
    sampling_weights: ColumnName | None = None,
    cluster: ColumnName | None = None,
    strata: ColumnName | None = None,
    width: float | tuple[float | None, float | None] | None = None,
    u_range: tuple[float, float] | None = None,
    s_range: tuple[float, float] | None = None,
    s_edges: ArrayLike | None = None,
    open_group: tuple[float, float] | None = None,
    life_table: pd.DataFrame | None = None,
    year: ColumnName | None = None,
    background: ColumnName | None = None,
    completed_age: bool | None = None,
    rounding: str | None = None,
    missing: str = "raise",
) -> LexisData:
    """Make the data for a hazard model from a table with a row for each person.

    This is the first step of an analysis. It checks the records, and adds up their events and their
    time at risk in small bins of one or two time scales. ``s`` is the time since an origin, such as
    diagnosis, and ``u`` is another time scale at that origin, such as age. Most analyses need only
    ``s``, ``event``, ``u`` and ``censored``. Print the result to see that it was read as you meant.

    Parameters
    ----------
    frame : pandas or Dask DataFrame
        The records. The frame is never changed.
    s : column, or (left, right)
        The time from the origin to the exit. With two columns, the event lies in the interval
        (left, right], and equal ends are an exact time. A blank left end is the origin, or the
        entry. A blank or infinite right end is censoring at the left one.
    event : column
        The status at exit, as text, categories, Booleans or numbers. Every label that is not
        ``censored`` or ``unknown`` is a cause. With intervals and one cause it may be left out.
    u, t : column, optional
        The other time scale, in the unit of ``s``. Give either ``u``, its value at the origin (age
        at diagnosis), or ``t``, its value at exit (attained age). Give neither for one time scale.
    entry : column, optional
        The value of ``s`` at which each person came under observation, for late entry (left
        truncation).
    id : column, optional
        Names the person, where people have several (entry, s] rows because a covariate changes. All
        but a person's last row have the censored status.
    censored : label or list of labels, optional
        The status of those who had no event. By default it is 0 or False. In a labelled Stata or
        SPSS column, give a label or its code. Pass ``""`` if the censored have a blank status, and
        ``[]`` if nobody is censored.
    causes : list of labels, optional
        The order of the causes in all results. By default they are sorted.
    unknown : label or list of labels, optional
        The status of those who had one of the causes, where it is not known which. Pass ``""`` for
        a blank status. ``read_seer(unknown_cause="estimate")`` sets this for you.
    by : column or list of columns, optional
        Each combination of these columns' values is a group. The groups share one grid of bins, and
        by default are fitted separately.
    weights : column, optional
        Frequencies, so that a weight of 3 stands for three equal rows. Weights that are not all
        whole numbers are taken as ``sampling_weights``.
    sampling_weights : column, optional
        Survey, case-cohort or propensity weights. Their scale does not matter, and the intervals
        allow for them.
    cluster, strata : column, optional
        The rows of one cluster need not be independent, and the clusters were drawn within the
        strata. The intervals allow for that, and the effects remain those in the population. By
        default each person is a cluster.
    width : (du, ds), or one number, optional
        The widths of equal bins along ``u`` and ``s``. By default ``u`` has up to 80 bins of a
        round width, and the bins of ``s`` start narrow and grow.
    u_range, s_range : (low, high), optional
        The ranges that the bins cover. People outside ``u_range`` are dropped, and follow-up is cut
        to ``s_range``. By default the bins of ``s`` start where people are first at risk.
    s_edges : list of numbers, optional
        Your own edges for the bins of ``s``, in place of their width and ``s_range``.
    open_group : (low, high), optional
        An open last age group, such as ``(90, 100)`` for 90+. Anyone with ``u >= low`` is known
        only to lie in this interval. ``read_seer`` sets this for you.
    life_table : DataFrame, optional
        The general population's death rates, as from ``read_life_table``, for net survival. Its
        strata are matched to the frame's columns by name. Models are then of the excess hazard, so
        ``event`` must be death from any cause, ``u`` must be age, and times must be in years.
    year : column, optional
        With a life table, the calendar time of the origin. It is a date, a decimal year, or a whole
        year, which is taken at its middle.
    background : column, optional
        The general population's death rate at each person's exit, in place of a life table.
    completed_age : bool, optional
        True if ``u`` is in completed years. Someone recorded as 70 is on average 70.5, so half a
        year is then added to that column, here and in every frame that the fit is later given. By
        default it is True if every ``u`` is a whole number. False says that whole ages are exact.
    rounding : {"up", "down", "nearest", "exact"}, optional
        How the times came to lie on whole steps, such as months. ``"down"`` is for completed
        months. Unless it is ``"exact"``, each event is then known only to its step. By default,
        times on steps are taken as rounded up. If some events are at 0 and the readings differ
        enough to matter, you must choose.
    missing : {"raise", "drop"}
        Whether to refuse rows that lack a value, or to drop and report them.

    Returns
    -------
    LexisData
        The binned data, ready for ``HazardModel``. Its ``report`` counts every row that was
        dropped, cut or adjusted.

    Examples
    --------
    >>> mgus2 = bt.datasets.mgus2()
    >>> data = bt.prepare(mgus2, u="age", s="years", event="outcome", censored="censored")
    >>> data.events.dims
    ('cause', 'u', 's')
    """
    exit_or_left, right = end_columns(s, frame)
    two_scales = u is not None or t is not None
    if unknown is None:
        unknown = declared_unknown(frame, event)
    columns = Columns(
        s=exit_or_left,
        right=right,
        event=event,
        u=u,
        t=t,
        entry=entry,
        id=id,
        by=tuple(as_list(by)),
        censored=censored,
        unknown=unknown,
        rounding=rounding,
        missing=missing,
        **read_weighting(
            frame,
            weights=weights,
            sampling_weights=sampling_weights,
            cluster=cluster,
            strata=strata,
            id=id,
        ),
    )
    matching = matching_for(
        life_table=life_table, year=year, background=background, has_age=two_scales
    )
    if open_group is None:
        open_group = declared_open_group(frame, u)
    choice = BinChoice.of(
        two_scales=two_scales,
        width=width,
        u_range=u_range,
        s_range=s_range,
        open_group=open_group,
        s_edges=s_edges,
    )
    columns = replace(columns, background=background, matching=matching, s_range=choice.s_range)
    table, source = bin_frame(
        frame, columns, choice, cause_order=causes, completed_age=completed_age
    )
    return LexisData(table, source)


def from_counts(
    events: xr.DataArray,
    exposure: xr.DataArray,
    *,
    u_edges: ArrayLike | None = None,
    s_edges: ArrayLike | None = None,
    names: str | tuple[str, str] | None = None,
) -> LexisData:
    """Make the data for a hazard model from a table of events and person-years.

    Use this in place of ``prepare`` when you have counts and no individual records, such as deaths
    by age and calendar year. Risks add up along the time scale ``s``, so in such a table the age
    is ``s`` and the year is ``u``. Data from counts take no covariates.

    The model takes each bin's rate as the hazard at its midpoint. The fit warns if the bins of
    ``s`` are so wide that this biases the risks.

    Parameters
    ----------
    events : DataArray
        The number of events in each bin, over the dimension ``s`` and any of ``u``, ``cause`` and
        ``group``, in any order. A column of an indexed DataFrame becomes one by ``.to_xarray()``.
        Unless you give edges, the coordinates ``u`` and ``s`` must be the equally spaced midpoints
        of the bins, or those of ``LexisData.events``.
    exposure : DataArray
        The time at risk in each bin, in the unit of ``s``. It has the dimensions of ``events``
        apart from ``cause``, and is matched to it by the labels.
    u_edges, s_edges : list of numbers, optional
        The start of each bin and the end of the last, from 0 or later. The bins may be unequal, as
        in ``[0, 1, 5, 10]``. The arrays' coordinate may then be any number from each bin's start
        to below its end, such as the first age of the class.
    names : str or (str, str), optional
        What ``s``, or ``u`` and ``s``, are called in figures and tables, such as
        ``("year", "age")``. The arrays' dimensions may have these names in place of ``u`` and
        ``s``. By default, the names are the coordinates' ``long_name`` attributes.

    Returns
    -------
    LexisData
        The counts on their grid of bins, ready for ``HazardModel``.

    Examples
    --------
    >>> age = {"age": [0, 1, 5, 10]}
    >>> deaths = xr.DataArray([410, 75, 48, 61], age)
    >>> person_years = xr.DataArray([99_000, 401_000, 512_000, 520_000], age)
    >>> counts = bt.from_counts(deaths, person_years, s_edges=[0, 1, 5, 10, 15], names="age")
    >>> counts.events["s"].values.tolist()
    [0.5, 3.0, 7.5, 12.5]
    """
    return LexisData(table_from_arrays(events, exposure, {"u": u_edges, "s": s_edges}, names))
