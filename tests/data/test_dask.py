"""A Dask DataFrame gives what pandas gives, on threads and on a local cluster."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from slow_binning import ROLES, assert_same_data, awkward_cohort

import bayestts as bt

FULL = {**ROLES, "entry": "entry", "weights": "count", "by": ["arm", "site"], "missing": "drop"}


@pytest.fixture
def frame():
    """Sorted, so that no partition has all the labels or the whole range."""
    frame = awkward_cohort(0, 900).sort_values(["status", "arm", "age"], ignore_index=True)
    frame.loc[::50, "years"], frame.loc[100:290, "status"] = np.nan, None
    return frame


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"u": None, "by": None, "weights": None},
        {"u": None, "t": "t", "causes": ["c", "b", "a"]},
        {"width": (2, 0.3), "u_range": (52, 60), "s_range": (0.5, 4)},
        {"open_group": (58, 61)},
    ],
)
@pytest.mark.parametrize("partitions", [1, 11])
def test_same_result_and_report_as_pandas(frame, options, partitions):
    frame["t"] = frame.age + frame.years
    lazy, eager = (
        bt.prepare(x, **FULL | options) for x in (dd.from_pandas(frame, partitions), frame)
    )
    assert_same_data(lazy, eager)
    for name, values in vars(eager._table.opening).items() if "open_group" in options else ():
        np.testing.assert_allclose(getattr(lazy._table.opening, name), values, atol=1e-12)


def test_parquet_with_categories_and_empty_partitions(frame, tmp_path):
    for k, start in enumerate(range(0, 900, 150)):
        part = frame[start : start + 150].astype({"arm": "category"})
        part.reset_index(drop=True).to_parquet(tmp_path / f"{k}.parquet")
    lazy = dd.read_parquet(tmp_path).query("age > 52")
    lazy = lazy[lazy.status.isin(["a", "alive"])]
    expected = frame[(frame.age > 52) & frame.status.isin(["a", "alive"])]
    assert_same_data(bt.prepare(lazy, **FULL), bt.prepare(expected, **FULL))
    with pytest.raises(bt.DataError, match="No rows are left"):
        bt.prepare(lazy[lazy.age > 200], **FULL)


def test_a_readers_notes_and_the_pile_warning_carry_over():
    frame = bt.datasets.flchain().assign(age=lambda x: x.age.clip(upper=90))
    roles = {"u": "age", "s": "years", "event": "outcome", "censored": "alive"}
    with pytest.warns(bt.DataWarning, match="104 people"):
        bt.prepare(dd.from_pandas(frame, 9), **roles)
    frame.attrs["report"] = [{"reason": "unknown cause", "action": "dropped", "rows": 4}]
    frame.attrs["open_group"] = {"column": "age", "range": (90, 100)}
    lazy = bt.prepare(dd.from_pandas(frame, 9), **roles)
    assert_same_data(lazy, bt.prepare(frame, **roles))
    assert (lazy.report.reason[0], lazy.events.u[-1]) == ("unknown cause", 95)


def test_errors_name_the_partition_and_span_partitions(frame):
    frame.loc[700, "age"] = -1
    with pytest.raises(bt.DataError, match="partition 2: Column 'age' is negative in row 700"):
        bt.prepare(dd.from_pandas(frame, 3), **FULL)
    frame.loc[700, "age"], frame.loc[899, "status"] = 55, "A"
    with pytest.raises(bt.DataError, match="both 'A' and 'a'"):
        bt.prepare(dd.from_pandas(frame, 3), **FULL)
    with pytest.raises(bt.DataError, match="no column 'yaers'"):
        bt.prepare(dd.from_pandas(frame, 3), **FULL | {"s": "yaers"})


def test_covariates_need_pandas(frame):
    with pytest.raises(bt.DataError, match="individual records"):
        bt.HazardModel(bt.prepare(dd.from_pandas(frame, 2), **FULL), covariates="count")


def test_on_a_local_cluster(frame, tmp_path):
    expected = bt.prepare(frame, **FULL, width=1)
    # Blanking the statuses left two of those groups without one cause, so the fit merges the arms.
    model = bt.HazardModel(bt.prepare(frame, **FULL | {"by": "site"}, width=1), segments=1)
    alone = model.fit(draws=10, random_seed=0, cores=1)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    with (
        dask.config.set({"temporary-directory": str(tmp_path)}),
        LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster,
        Client(cluster) as client,
    ):
        assert_same_data(bt.prepare(dd.from_pandas(frame, 10), **FULL, width=1), expected)
        with pytest.raises(bt.DataError, match="is missing in"):
            bt.prepare(dd.from_pandas(frame, 2), **ROLES)
        for executor in (client, client.get_executor()):
            fit = model.fit(draws=10, random_seed=0, executor=executor)
            pd.testing.assert_frame_equal(fit.summary(), alone.summary(), check_exact=True)
            xr.testing.assert_identical(fit.draws("cif"), alone.draws("cif"))
