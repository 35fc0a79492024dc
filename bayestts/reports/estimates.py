"""The table of an estimate, such as a CIF or a contrast.

One dimension of the result runs across the page, and each combination of the others is a row.
The numbers of people and events stand to the left of the estimates, and those at risk to the right.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import chain, product

import numpy as np
import xarray as xr

from .._arguments import as_list
from .._errors import DataError
from .._quantities import PROBABILITIES
from ..plots import labels
from .headcounts import CountsOfPeople, set_columns, with_weighted
from .layout import (
    LIMITS,
    NumberFormat,
    TextColumns,
    assemble,
    count_text,
    dimension_across,
    is_event_flag,
    label_text,
    label_texts,
)
from .text_table import TextTable

EXTRAPOLATED = " \N{DAGGER}"
MAX_CELLS = 1_000_000
# Net survival can pass 1 by itself, but not this far. Above it, a user has rescaled the result.
MOST_NET_SURVIVAL = 3

# A column of times with such a name gives its unit by itself.
UNITS_OF_TIME = ("hours", "days", "weeks", "months", "years")


@dataclass(frozen=True)
class _Page:
    """Which dimensions of the ``result`` run ``down`` the page, and which one runs ``across``."""

    result: xr.Dataset
    down: list[Hashable]
    across: Hashable | None

    @property
    def width(self) -> int:
        return 1 if self.across is None else self.result.sizes[self.across]

    def laid_out(self, array: xr.DataArray) -> np.ndarray:
        """The ``array`` as (row, column), repeated along the dimensions that it lacks."""
        sizes = self.result["estimate"].transpose(*self.down, ...).sizes
        return array.variable.set_dims(sizes).values.reshape(-1, self.width)

    def column_labels(self) -> list[str]:
        """A label such as "years = 5" for each position across the page."""
        if self.across is None:
            return [""]
        coordinates = _describing_coordinates(self.result, self.across)
        is_one_cause = list(coordinates) == ["cause"] and self.width == 1
        if is_one_cause and is_event_flag(self.result["cause"].item()):
            return [""]
        phrases = [
            values if name == "cause" else [f"{name} = {value}" for value in values]
            for name, values in coordinates.items()
        ]
        column_labels = [", ".join(words) for words in zip(*phrases, strict=True)]
        if len(set(column_labels)) < self.width:
            raise DataError(
                f"The columns would repeat a value of {self.across!r}. Ask for each once."
            )
        return column_labels

    def row_labels(self) -> tuple[list[str], list[tuple[str, ...]]]:
        """The names of the coordinates down the page, and each row's values of them."""
        names: list[str] = []
        positions_by_dim = []
        for dim in self.down:
            coordinates = _describing_coordinates(self.result, dim)
            names.extend(coordinates)
            positions_by_dim.append(list(zip(*coordinates.values(), strict=True)))
        rows = [tuple(chain(*positions)) for positions in product(*positions_by_dim)]
        return names, rows


def estimate_table(
    result: xr.Dataset,
    counts: CountsOfPeople | None,
    *,
    across: Hashable | None,
    per: float | None,
    digits: int | None,
) -> TextTable:
    """The table that ``bt.table`` describes, with ``across`` for its argument ``columns``."""
    if not 0 < result["estimate"].size <= MAX_CELLS:
        raise DataError(f"A table has 1 to {MAX_CELLS:,} cells, not {result['estimate'].size:,}.")
    is_one_cause = result.sizes.get("cause") == 1
    if is_one_cause and is_event_flag(result["cause"].item()) and across != "cause":
        result = result.isel(cause=0)
    dims = list(result["estimate"].dims)
    across = dimension_across(_dimension_of(result, across), dims, usual=("s", "horizon", "q"))
    page = _Page(result, down=[dim for dim in dims if dim != across], across=across)

    columns = _estimate_columns(page, per, digits)
    title, _ = next(iter(columns))
    if counts is not None:
        columns = _with_counts(columns, page, counts)
    row_names, rows = page.row_labels()
    return assemble(row_names, rows, columns, title)


def _dimension_of(result: xr.Dataset, name: Hashable | None) -> Hashable | None:
    """The dimension along which a coordinate runs. It may go by the user's name, such as "age"."""
    if name is None or name in result["estimate"].dims:
        return name
    for key, coordinate in result.coords.items():
        if coordinate.ndim == 1 and name in (key, labels.long_name(result, key)):
            return coordinate.dims[0]
    return name


def _describing_coordinates(result: xr.Dataset, dim: Hashable) -> dict[str, list[str]]:
    """The coordinates that say what each position along ``dim`` is, by the user's names.

    The dimension's own labels are left out if the others say it all, unless they are the index of
    a user's frame.
    """
    names = labels.companions(result, dim)
    distinct_positions = set(zip(*(result[name].values for name in names), strict=True))
    says_it_all = len(distinct_positions) == result.sizes[dim]
    is_numbered = result[dim].values.tolist() == list(range(result.sizes[dim]))
    is_index = dim == "row" and ("u" in names or not is_numbered)
    if not says_it_all or is_index or "group" in names or dim in ("u", "s", "t"):
        names = [dim, *names]
    return {
        label_text(labels.long_name(result, name)): label_texts(_as_given(result[name]))
        for name in names
    }


def _as_given(coordinate: xr.DataArray) -> np.ndarray:
    """Its values, without the half year that was added to any completed years of age."""
    return np.floor(coordinate.values) if coordinate.attrs.get("completed") else coordinate.values


def _estimate_columns(page: _Page, per: float | None, digits: int | None) -> TextColumns:
    """The estimates with their limits, and a dagger on those that are extrapolated."""
    result = page.result
    absent = result["estimate"] * np.nan
    # (LIMITS, row, column)
    values = np.array([page.laid_out(result.get(name, absent)) for name in LIMITS], dtype=float)
    is_extrapolated = page.laid_out(result.coords.get("extrapolated", xr.DataArray(False)))
    is_ratio = result.attrs.get("kind") == "ratio"
    number_format = NumberFormat.choose(
        values.reshape(len(LIMITS), -1),
        per=per,
        digits=digits,
        is_percent=not is_ratio and _are_probabilities(result, values),
        is_ratio=is_ratio,
    )
    heading = number_format.heading(
        _heading_words(result),
        prob=result.attrs.get("prob"),
        has_limits=not np.isnan(values[1]).all(),
        is_band=bool(result.attrs.get("simultaneous")),
        is_difference=result.attrs.get("kind") == "difference",
    )
    columns = {}
    for column, label in enumerate(page.column_labels()):
        cells = map(number_format.cell, values[:, :, column].T)
        columns[heading, label] = [
            cell + EXTRAPOLATED if cell and is_marked else cell
            for cell, is_marked in zip(cells, is_extrapolated[:, column], strict=True)
        ]
    return columns


def _heading_words(result: xr.Dataset) -> list[str]:
    """What was estimated, for whom, how, and in what unit if it is a time."""
    attrs = result.attrs
    unit = labels.time_unit(result)
    if unit is not None and unit.lower() not in UNITS_OF_TIME:
        unit = f"in the unit of {unit}"
    further = [attrs.get("population"), attrs.get("estimator"), unit]
    return [*labels.describe(result, with_unit=False), *filter(None, further)]


def _are_probabilities(result: xr.Dataset, values: np.ndarray) -> bool:
    """Whether the ``values`` are still probabilities, or differences of them.

    Arithmetic keeps a result's name, so a CIF that a user has multiplied by 100 is still called
    one. Only its size shows that it must not be turned into a percentage again.
    """
    if result.attrs.get("quantity") not in PROBABILITIES:
        return False
    if result.attrs.get("long_name") == "net survival" and (values[0] < MOST_NET_SURVIVAL).any():
        return True
    return not (np.abs(values) > 1 + 1e-9).any()


def _with_counts(columns: TextColumns, page: _Page, counts: CountsOfPeople) -> TextColumns:
    """The ``columns`` with those at risk to their right, and the other counts to their left."""
    scope = _scope_of_counts(page.result, counts)
    by_ending = {ending: each.beside(page.result) for ending, each in with_weighted(counts).items()}
    for name in by_ending[""]:
        heading = name
        # In a row for one time, the events could be taken for those up to that time.
        if name not in ("People", "At risk") and "s" in page.down:
            heading += " in all follow-up"
        added = {}
        for ending, arrays in by_ending.items():
            numbers = page.laid_out(arrays[name])
            column_labels = page.column_labels() if page.across in arrays[name].dims else [""]
            for column, label in enumerate(column_labels):
                added[heading + ending + scope, label] = list(map(count_text, numbers[:, column]))
        columns = columns | added if name == "At risk" else added | columns
    return columns


def _scope_of_counts(result: xr.Dataset, counts: CountsOfPeople) -> str:
    """Words for the headings, if the people who are counted are not those of the estimate.

    Beside an estimate for one age or one kind of person, the counts are still those of everyone.
    """
    attrs = result.attrs
    sets = set_columns(result)
    is_for_points = bool({*result["estimate"].dims, *result.coords} & {"u", "t", "row"})
    has_lost_sets = len(sets) < len(as_list(attrs.get("by")))
    # A "note" names the covariates that were set, and a "kind" marks a contrast.
    is_from_a_state = "given_state" in attrs or "given" in result.coords
    if is_for_points or is_from_a_state or "note" in attrs or "kind" in attrs or has_lost_sets:
        return " (whole group)" if "group" in result.coords or sets else " (whole cohort)"
    if "groups_share_people" in attrs:
        return " (of the group itself)"
    # An average has the fit's weights by default, so its people are the weighted total.
    counted = (counts.weighted or counts).people_in(result)
    if not np.isclose(attrs.get("people", counted), counted):
        return " (in the data)"
    return ""
