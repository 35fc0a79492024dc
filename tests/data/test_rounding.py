"""How recorded times are read: which step each event lies in, and when the censored leave."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from rounded_cohorts import ROLES, cohort, rounded
from slow_binning import assert_same_data

import bayestts as bt
from bayestts.cli import main

# Ten events and two censored at each of the times 1 to 3, and forty censored at the end.
TABLE = pd.DataFrame(
    {"years": [1, 2, 3, 1, 2, 3, 4], "cause": [1, 1, 1, 0, 0, 0, 0], "n": [10] * 3 + [2] * 3 + [40]}
)
# At the end, as many as at the time before are taken as ordinary drop-outs.
END = {"up": 40 * 4 - 2 * 0.5, "down": 40 * 4, "nearest": 40 * 4, "exact": 40 * 4}


@pytest.mark.parametrize(
    ("how", "shift"), [("up", -0.5), ("down", 0.5), ("nearest", 0), ("exact", 0)]
)
def test_everyone_leaves_at_the_middle_of_their_step_but_at_a_shared_end(how, shift):
    data = bt.prepare(TABLE, **ROLES, weights="n", rounding=how)
    assert data.exposure.sum() == pytest.approx(12 * (6 + 3 * shift) + END[how])
    assert data.exposure.sum() + data.report["person_time"].sum() == pytest.approx(232)
    middles = data.events.s[data.events[0] > 0]
    assert how == "exact" or middles.values.tolist()[:2] == [1 + shift, 2 + shift]


def test_left_out_it_is_up_and_printing_says_so():
    frame = rounded(cohort(), "up")
    data = bt.prepare(frame, **ROLES)
    assert_same_data(data, bt.prepare(frame, **ROLES, rounding="up"))
    assert "rounded up to steps of 1" in repr(data)


@pytest.mark.parametrize("how", ["down", "nearest"])
@pytest.mark.parametrize("step", [1, 1 / 4, 1 / 12])
def test_events_at_zero_on_coarse_steps_are_refused(how, step):
    with pytest.raises(bt.DataError, match="rounding='down'.*rounding='nearest'.*rounding='up'"):
        bt.prepare(rounded(cohort(), how, step), **ROLES)


@pytest.mark.parametrize("seed", range(20))
def test_days_with_many_events_at_zero_lose_nobody(seed):
    rng = np.random.default_rng(seed)
    time = np.where(rng.random(500) < 0.55, 0, np.ceil(20 + 1200 * rng.weibull(0.8, 500)))
    end = np.ceil(rng.uniform(0, 3000, 500))
    data = bt.prepare(pd.DataFrame({"years": np.minimum(time, end), "cause": time <= end}), **ROLES)
    assert set(data.report["action"]) == {"adjusted"} and data.events.sum() == (time <= end).sum()
    assert abs(data.report["person_time"].sum()) < 500


def test_own_bins_keep_harmless_rounding_as_recorded():
    mgus2, roles = bt.datasets.mgus2(), {"s": "years", "event": "outcome", "censored": "censored"}
    assert bt.prepare(mgus2, **roles, width=1).report.empty
    assert "rounded up" in repr(bt.prepare(mgus2, **roles))
    assert "rounded up" in repr(bt.prepare(rounded(cohort(), "up"), **ROLES, width=1))


def test_seers_middles_are_left_where_they_are():
    frame = rounded(cohort(), "down", 1 / 12).eval("years = years + 1 / 24")
    data = bt.prepare(frame, **ROLES)
    assert data.report.empty and data.exposure.sum() == pytest.approx(frame.years.sum())
    with pytest.raises(bt.DataError, match="at the middles of steps"):
        bt.prepare(frame, **ROLES, rounding="down")


@pytest.mark.parametrize("how", ["up", "down", "nearest"])
@pytest.mark.parametrize("spelling", ["months", "two decimals", "days"])
def test_the_unit_and_its_own_rounding_do_not_count(how, spelling):
    frame = rounded(cohort(), how, 1 / 12)
    unit = {"months": 12, "two decimals": 1, "days": 365.25}[spelling]
    spelled = frame.assign(years=(frame.years * unit).round(2 * (unit == 1)))
    plain, other = (bt.prepare(x, **ROLES, rounding=how) for x in (frame, spelled))
    assert_allclose(other.events[:, :60], plain.events[:, :60])
    assert other.exposure.sum() / unit == pytest.approx(plain.exposure.sum().item(), rel=0.002)


@pytest.mark.parametrize("how", ["up", "down", "nearest"])
def test_partitions_weights_and_split_rows_change_nothing(how):
    frame = rounded(cohort(2000, 0.2), how).assign(id=range(2000), entry=0.0)
    roles = ROLES | {"rounding": how}
    whole = bt.prepare(frame, **roles)
    assert_same_data(whole, bt.prepare(dd.from_pandas(frame.sort_values("years"), 7), **roles))
    counted = frame.groupby(["years", "cause"]).size().reset_index(name="n")
    assert_same_data(whole, bt.prepare(counted, **roles, weights="n"), report=False)
    long = frame.years > 2
    split = pd.concat([frame[long].assign(years=2.0, cause=0), frame.assign(entry=2.0 * long)])
    assert_same_data(whole, bt.prepare(split, **roles, entry="entry", id="id"))


@pytest.mark.parametrize("how", ["up", "down"])
def test_a_row_for_each_year_needs_no_id(how):
    frame = rounded(cohort(2000), how).query("years > 0")
    rows = frame.loc[frame.index.repeat(frame.years)]
    rows = rows.assign(entry=rows.groupby(level=0).cumcount())
    rows = rows.assign(cause=rows.cause * (rows.entry + 1 == rows.years), years=rows.entry + 1)
    whole, split = (
        bt.prepare(x, **ROLES, rounding=how, entry=y) for x, y in ((frame, None), (rows, "entry"))
    )
    assert split.events.sum() == whole.events.sum()
    assert split.exposure.sum() == pytest.approx(whole.exposure.sum().item(), rel=0.03)


def test_a_range_holds_whole_steps():
    frame = rounded(cohort(), "nearest")
    data = bt.prepare(frame, **ROLES, rounding="nearest", s_range=(1, 4))
    assert data.events.sum() == (frame.years.isin([2, 3]) & (frame.cause > 0)).sum()
    assert data.exposure.s[data.exposure > 0].values.tolist() == [2, 3]


@pytest.mark.parametrize("seed", range(20))
def test_small_cohorts_keep_every_event_and_account_for_all_time(seed):
    rng = np.random.default_rng(seed)
    how, step = rng.choice(["up", "down", "nearest"]), rng.choice([1, 0.25, 1 / 12])
    frame = rounded(cohort(rng.integers(20, 200), rng.choice([0, 0.3]), seed), how, step)
    data = bt.prepare(frame, **ROLES, rounding=how)
    assert data.events.sum() == (frame.cause > 0).sum()
    assert data.exposure.sum() + data.report["person_time"].sum() == pytest.approx(
        frame.years.sum()
    )
    assert (data.exposure > 0)[data.events.sum("cause") > 0].all()


@pytest.mark.parametrize(
    ("frame", "how", "words"),
    [
        (cohort(), {"rounding": "up"}, "lie on whole steps, but"),
        (TABLE, {"rounding": "floor"}, "rounding must be"),
        (TABLE, {"rounding": "up", "s": ("years", "n")}, "for one column of times"),
        (TABLE.assign(entry=2.5), {"rounding": "down", "entry": "entry"}, "more than rounding"),
        (
            TABLE.assign(rate=0.1),
            {"rounding": "up", "background": "rate", "width": 0.5},
            "each bin must hold whole steps",
        ),
    ],
)
def test_bad_input(frame, how, words):
    with pytest.raises(bt.DataError, match=words):
        bt.prepare(frame, **ROLES | how)


def test_the_command_line_names_its_own_flag(tmp_path, capsys):
    rounded(cohort(), "down").to_csv(path := tmp_path / "people.csv", index=False)
    command = ["fit", str(path), *["--s", "years", "--event", "cause", "--draws", "20"]]
    assert main(command) != 0 and "--rounding 'down'" in capsys.readouterr().err
    assert main([*command, "--rounding", "down"]) == 0 and "rounded down" in capsys.readouterr().out


@pytest.mark.parametrize("start", [65, 64.93])
def test_the_bins_start_where_everyone_enters(start):
    frame = cohort().assign(entry=start).eval("years = years + entry")
    assert bt.prepare(frame, **ROLES, entry="entry").exposure.s_start[0] == start


def test_a_first_entry_that_is_somebodys_own_is_rounded_down():
    frame = cohort().assign(entry=np.linspace(65.0137, 85, 4000)).eval("years = years + entry")
    assert bt.prepare(frame, **ROLES, entry="entry").exposure.s_start[0] == 65
