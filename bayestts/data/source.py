"""Bin a pandas or Dask frame, in two passes: one to settle labels and bins, one to count."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import pandas as pd

from .._errors import DataError
from .binning import Binner
from .columns import check_label_count, column
from .groups import Groups
from .layout import Layout
from .outcomes import MAX_STATUS_LABELS, resolve_causes
from .records import Columns, Records, read_records, require_frame
from .survey import Survey
from .table import Table


@dataclass(frozen=True)
class Source:
    """The records behind a table, kept for covariates and for the Lexis diagram."""

    frame: pd.DataFrame
    columns: Columns
    binner: Binner


def bin_frame(
    frame: Any, columns: Columns, layout: Layout, censored: Any, causes: Any
) -> tuple[Table, Source | None]:
    """The binned table, and its source unless that is spread over Dask partitions."""
    lazy = _is_dask(frame)
    over_partitions = (_dask_sum if lazy else _pandas_sum)(frame, columns)
    survey: Survey = over_partitions(Survey.of)
    if not survey.labels:
        raise DataError("No rows are left: the data are empty, or every row has a missing value.")
    check_label_count(len(survey.labels), columns.event, "event", MAX_STATUS_LABELS)
    binner = Binner(
        causes=resolve_causes(survey.labels, columns.event, censored, causes),
        groups=Groups.found(columns.by, survey.keys),
        grid=layout.grid(survey),
        open_from=layout.open_group[0] if layout.open_group else None,
    )
    binner.grid.check_size(len(binner.causes) * len(binner.groups))
    names = _names(columns)
    table = Table.of(binner, over_partitions(binner.tally), names, earlier_report(frame))
    if binner.grid.u and layout.open_group is None and survey.u.high <= binner.grid.u.limit:
        survey.warn_of_pile(names["u"])
    # From pandas 3, a shallow copy is safe from the caller's later changes.
    shallow = int(pd.__version__.split(".")[0]) >= 3
    return table, None if lazy else Source(frame.copy(deep=not shallow), columns, binner)


def earlier_report(frame: Any) -> list[dict[str, Any]]:
    """What the reader of the file had to drop or change."""
    lines = frame.attrs.get("report") if isinstance(frame, pd.DataFrame) else None
    fields = {"reason", "action", "rows"}
    ours = isinstance(lines, list) and all(isinstance(x, dict) and fields <= set(x) for x in lines)
    return list(lines or []) if ours else []


def declared_open_group(frame: Any, u: Any) -> Any:
    """The open group that the reader of the file found in the column ``u``."""
    declared = frame.attrs.get("open_group") if isinstance(frame, pd.DataFrame) else None
    matches = isinstance(declared, dict) and isinstance(u, str) and declared.get("column") == u
    return declared["range"] if declared and matches else None


def _names(columns: Columns) -> dict[str, str]:
    s = str(columns.s)
    if columns.u is not None:
        return {"u": str(columns.u), "s": s, "t": f"{columns.u} + {s}"}
    if columns.t is not None:
        return {"u": f"{columns.t} - {s}", "s": s, "t": str(columns.t)}
    return {"s": s}


Summer = Callable[[Callable[[Records], Any]], Any]


def _is_dask(frame: Any) -> bool:
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(frame, module.DataFrame)


def _pandas_sum(frame: Any, columns: Columns) -> Summer:
    records = read_records(require_frame(frame), columns)
    return lambda work: work(records)


def _dask_sum(frame: Any, columns: Columns) -> Summer:
    from dask.delayed import delayed

    roles = [
        (role, getattr(columns, role)) for role in ("s", "event", "u", "t", "entry", "weights")
    ]
    roles = [pair for pair in roles if pair[1] is not None] + [("by", x) for x in columns.by]
    for role, name in roles:
        column(pd.DataFrame(columns=frame.columns), name, role)
    partitions = frame[list(dict.fromkeys(name for _, name in roles))].to_delayed()

    def total(work: Callable[[Records], Any]) -> Any:
        task = delayed(lambda part: work(read_records(part, columns)))
        sums = [task(part) for part in partitions]
        while len(sums) > 1:  # a fixed tree, so that the rounding does not depend on the workers
            sums = [delayed(reduce)(add, sums[i : i + 8]) for i in range(0, len(sums), 8)]
        return sums[0].compute()

    return total
