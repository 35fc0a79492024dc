"""Run one pass over the records of a pandas or a Dask frame.

A pass is a function from some slices of the records to a result that adds up, such as a
``ColumnSummary`` or a ``Tally``. A pandas frame is checked once, and kept for both passes. Each
partition of a Dask frame is read anew for each pass, so that the whole is never in memory.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial, reduce
from operator import add
from typing import TYPE_CHECKING, Self, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from .._errors import DataError
from .._numbers import batches
from ..io.columns import column
from ..records.rows import Columns, Records, read_records

if TYPE_CHECKING:
    import dask.dataframe as dd

# Rows are checked this many at a time, so that the cost of a row does not grow with the frame.
SLICE = 131_072
# The results of Dask's partitions are added up this many at a time.
BRANCHES = 8

Frame: TypeAlias = "pd.DataFrame | dd.DataFrame"
Total = TypeVar("Total")


class PandasRecords:
    """The checked records of a frame that is in memory."""

    def __init__(self, slices: Sequence[Records]) -> None:
        self._slices = slices

    @classmethod
    def read(cls, frame: pd.DataFrame, columns: Columns) -> Self:
        return cls(_read_in_slices(frame, columns))

    def total(self, one_pass: Callable[[Sequence[Records]], Total]) -> Total:
        """The result of a pass over all the records."""
        return one_pass(self._slices)


class DaskRecords:
    """The records of a Dask frame, which are checked partition by partition."""

    def __init__(self, frame: "dd.DataFrame", columns: Columns) -> None:
        if columns.id is not None:
            raise DataError(
                "id= needs a pandas DataFrame, as a person's rows may lie in several partitions. "
                "Without covariates or an open group, leaving it out gives the same bins."
            )
        header = pd.DataFrame(columns=frame.columns)
        needed = []
        for role, name in columns.named():
            column(header, name, role)  # refuses a name that the frame lacks
            needed.append(name)
        if columns.matching is not None:
            needed += columns.matching.columns(frame).values()
        self._columns = columns
        self._partitions = frame[list(dict.fromkeys(needed))].to_delayed()

    def total(self, one_pass: Callable[[Sequence[Records]], Total]) -> Total:
        """The sum of the results of a pass over each partition."""
        from dask.delayed import delayed

        task = delayed(partial(_pass_over_partition, one_pass, self._columns))
        sums = [task(partition, number) for number, partition in enumerate(self._partitions)]
        # A fixed tree of additions, so that the rounding errors do not depend on the workers.
        while len(sums) > 1:
            sums = [delayed(reduce)(add, sums[branch]) for branch in batches(len(sums), BRANCHES)]
        return sums[0].compute()


def _pass_over_partition(
    one_pass: Callable[[Sequence[Records]], Total],
    columns: Columns,
    partition: pd.DataFrame,
    number: int,
) -> Total:
    try:
        slices = _read_in_slices(partition, columns)
    except DataError as error:
        raise DataError(f"In partition {number}: {error}") from None
    return one_pass(slices)


def _read_in_slices(frame: pd.DataFrame, columns: Columns) -> list[Records]:
    """Check a frame's records. With an ``id`` they stay together, as a person's rows must."""
    if len(frame) > SLICE and columns.id is None:
        # After a fault it is read again as a whole, so that the message counts every row.
        with suppress(DataError):
            slices = (frame.iloc[rows] for rows in batches(len(frame), SLICE))
            return [_compact(read_records(rows, columns)) for rows in slices]
    return [read_records(frame, columns)]


def _compact(records: Records) -> Records:
    """The records in little memory: with short codes, and without their places in the frame."""
    return replace(
        records,
        status=records.status.astype(np.int16),
        group=None if records.group is None else records.group.astype(np.int16),
        position=np.broadcast_to(-1, len(records.s)),
    )
