"""Binning: against the definition and another package, and under changes that must not count."""

import numpy as np
import pandas as pd
import pytest
from doubts import FAR
from slow_binning import CAUSES, ROLES, assert_same_data, awkward_cohort, slow_bins

import bayestts as bt
from bayestts.data import partitions
from bayestts.data.placing import tally

FULL = {**ROLES, "entry": "entry", "weights": "count"}
GRID = {"width": (2, 0.5), "u_range": (50, 62), "s_range": (0, 6)}


def report_of(data):
    return {x.reason: (x.rows, x.events, x.person_time) for x in data.report.itertuples()}


def one_scale(s, event, entry=None, **options):
    frame = pd.DataFrame({"s": s, "event": event, "entry": entry or 0})
    return bt.prepare(frame, s="s", event="event", entry="entry", **options)


@pytest.mark.parametrize("seed", range(25))
def test_bins_match_the_definition_and_the_report_has_the_rest(seed):
    frame, rng = awkward_cohort(seed), np.random.default_rng(seed)
    grid = {
        "width": (rng.choice([1, 2.5, 0.7, 5]), rng.choice([0.3, 0.25, 1 / 3, 1, 7])),
        "u_range": (rng.choice([48, 50, 52.1]), rng.choice([59, 60.3, 64])),
        "s_range": (rng.choice([0, 0, 0.3, 1]), rng.choice([3, 4.1, 6.5])),
    }
    data = bt.prepare(frame, **FULL, causes=CAUSES, **grid)
    events, exposure, _ = slow_bins(frame, **grid)
    np.testing.assert_array_equal(data.events, events)
    np.testing.assert_allclose(data.exposure, exposure, atol=1e-10)
    np.testing.assert_array_equal(data.exposure == 0, exposure == 0)
    lost = data.report[["events", "person_time"]].sum()
    assert data.events.sum() + lost.events == frame["count"] @ (frame.status != "alive")
    time = frame["count"] @ (frame.years - frame.entry)
    assert float(data.exposure.sum()) + lost.person_time == pytest.approx(time, abs=1e-9)


def test_exposure_agrees_with_twotimescales():
    """The figures are from the R package TwoTimeScales 1.3.1."""
    mgus2 = bt.prepare(
        bt.datasets.mgus2(), u="age", s="years", event="outcome", censored="censored",
        width=(1, 1), u_range=(24, 97), s_range=(0, 36),
    )  # fmt: skip
    by_year = [
        1272.916666667, 1167.666666667, 1085.583333333, 1005.833333333, 916.416666667,
        819.583333333, 719.5, 625.666666667, 528.416666667, 452.166666667, 394.666666667, 340.25,
        286.666666667, 240.333333333, 196.916666667, 162.166666667, 127, 102.083333333,
        79.583333333, 59.833333333, 49.75, 37.916666667, 28, 22.833333333, 17.5, 15.083333333,
        9.75, 7.333333333, 4.916666667, 3.166666667, 3, 2.083333333, 1.833333333, 1, 1,
        0.333333333,
    ]  # fmt: skip
    np.testing.assert_allclose(mgus2.exposure.sum("u"), by_year, atol=1e-8)
    colon = bt.prepare(
        bt.datasets.colon_recurrence(), u="recurrence_day", s="days_after", event="died",
        width=(30, 30), u_range=(0, 2310), s_range=(0, 2730),
    )  # fmt: skip
    assert colon.exposure.shape == (77, 91)
    assert float(colon.exposure.sum()) == pytest.approx(246018, abs=1e-6)
    assert (int(colon.events.sum()), int((colon.exposure > 0).sum())) == (409, 2606)


def test_late_entry():
    data = one_scale([130, 55], [1, 0], entry=[55, 55], width=45)
    assert data.exposure.values.tolist() == pytest.approx([45, 30])
    assert data.exposure.s.values.tolist() == [77.5, 122.5]
    assert report_of(data) == {"never at risk: exit equals entry": (1, 0, 0)}


def test_an_event_at_a_late_entry_is_dropped_even_if_they_differ_by_rounding():
    data = one_scale([7.31, 9, 8], [1, 1, 0], entry=[7.31 - 1e-12, 0, 0], width=0.125)
    assert data.events.sum() == 1
    assert report_of(data)["never at risk: exit equals entry"][:2] == (1, 1)


def test_u_bins_are_closed_on_the_left_and_s_bins_on_the_right():
    frame = pd.DataFrame({"u": [0.0, 0.7 - 0.4, 0.6], "s": [0.1 + 0.2, 0.1, 0.4], "event": 1})
    options = {"width": 0.1, "u_range": (0, 0.6), "s_range": (0, 0.4), "censored": []}
    data = bt.prepare(frame, u="u", s="s", event="event", **options)
    assert np.argwhere(data.events.values[0]).tolist() == [[0, 2], [3, 0], [5, 3]]
    assert data.events.sel(u=0.35, s=0.05).item() == 1
    assert data.report.empty


@pytest.mark.parametrize("dtype", ["float64", "float32", "Float32", "float[pyarrow]"])
def test_months_lie_on_their_edges_in_any_precision(dtype):
    months, age = np.arange(1, 241), np.arange(240) % 40 + 50
    frame = pd.DataFrame({"s": months / 12, "t": age + months / 12}).astype(dtype).assign(event=1)
    data = bt.prepare(frame, t="t", s="s", event="event", censored=[], width=(1, 1 / 12))
    assert data.events.shape == (1, 40, 240)
    assert (data.events.values[0, age - 50, months - 1] == 1).all()


def test_whole_ages_come_back_from_single_precision_t():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"u": rng.integers(50, 90, 500), "s": rng.uniform(0, 20, 500), "d": 1})
    single = frame.assign(t=frame.u + frame.s).astype({"s": "float32", "t": "float32"})
    by_t = bt.prepare(single, t="t", s="s", event="d", censored=[])
    assert by_t.events.sum("s").values[0].tolist() == np.bincount(frame.u - 50).tolist()


def test_the_report_names_every_reason():
    rows = [
        (60, 0, 3, "a", 0),
        (60, 2, 2, "a", 1),
        (49, 0, 2, "a", 2),
        (60, 5, 7, "a", 1),
        (60, 0, 1, "a", 1),
        (60, 0, 3, "a", 1),
        (60, 2, 8, "b", 3),
    ]
    frame = pd.DataFrame(rows, columns=["age", "entry", "years", "status", "count"])
    data = bt.prepare(frame, **FULL | {"censored": []}, width=1, u_range=(50, 70), s_range=(1, 5))
    assert report_of(data) == {
        "weight of zero": (1, 0, 0),
        "never at risk: exit equals entry": (1, 1, 0),
        "u outside u_range": (1, 2, 4),
        "entry at or after the end of s_range": (1, 1, 2),
        "exit at or before the start of s_range": (1, 1, 1),
        "time before the start of s_range": (1, 0, 1),
        "censored at the end of s_range": (1, 3, 9),
    }
    assert data.exposure.sum("u").values.tolist() == [1, 4, 3, 3]


def test_an_event_at_zero_is_counted_and_fitted_without_other_exposure():
    frame = awkward_cohort(1, 400).query("years > 0")
    lone = pd.DataFrame({"age": [64.0], "years": [0.0], "status": ["a"]})
    data = bt.prepare(pd.concat([frame, lone]), **ROLES, width=(1, 0.5))
    assert data.events.sel(cause="a", u=64.5, s=0.25) == 1
    assert data.exposure.sel(u=64.5).sum() == 0.25
    assert report_of(data)["event at s = 0, counted in the first bin"] == (1, 0, -0.25)
    fit = bt.HazardModel(data, segments=3).fit(draws=20, random_seed=0)
    assert np.isfinite(fit.summary()).all(axis=None)
    assert np.isfinite(fit.log_hazard(u=64, s=0).to_dataarray()).all()


@pytest.mark.parametrize("seed", range(4))
def test_weights_are_repeated_rows_also_in_the_default_bins_and_labels(seed):
    nobody = {"age": 120.0, "years": 40.0, "entry": 0.0, "status": "z", "count": 0, "arm": "w"}
    frame = pd.concat([awkward_cohort(seed), pd.DataFrame([nobody])], ignore_index=True)
    repeated = frame.loc[frame.index.repeat(frame["count"])]
    assert_same_data(
        bt.prepare(frame, **FULL, by="arm"),
        bt.prepare(repeated, **ROLES, entry="entry", by="arm"),
        report=False,
    )


@pytest.mark.parametrize("seed", range(4))
def test_row_order_and_index_do_not_count(seed):
    frame = awkward_cohort(seed)
    shuffled = frame.sample(frac=1, random_state=seed).set_axis(["same"] * len(frame))
    options = {**FULL, "by": ["arm", "site"]}
    assert_same_data(bt.prepare(frame, **options), bt.prepare(shuffled, **options))


def test_slices_and_chunks_do_not_count(monkeypatch):
    frame = awkward_cohort(2, 600).sort_values("status")
    frame.loc[::7, "age"] = np.nan
    options = {**FULL, "by": ["arm", "site"], "missing": "drop", "open_group": (60, 63)}
    whole = bt.prepare(frame, **options)
    monkeypatch.setattr(partitions, "SLICE", 50)
    monkeypatch.setattr(tally, "CHUNK", 16)
    assert_same_data(bt.prepare(frame, **options), whole)
    with pytest.raises(bt.DataError, match="missing in 86 rows"):
        bt.prepare(frame, **FULL)


@pytest.mark.parametrize("digits", [12, 17])
def test_t_gives_the_same_default_bins_as_u(digits):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"u": rng.integers(60, 76, 9000), "s": rng.uniform(0, 60, 9000), "d": 1})
    frame["t"] = [float(f"{t:.{digits}g}") for t in frame.u + frame.s]
    roles = {"s": "s", "event": "d", "censored": []}
    assert_same_data(bt.prepare(frame, t="t", **roles), bt.prepare(frame, u="u", **roles))


def test_one_scale_is_the_sum_over_u():
    frame = awkward_cohort(3)
    two = bt.prepare(frame, **FULL, **GRID)
    one = bt.prepare(frame, **FULL | {"u": None}, width=0.5, s_range=(0, 6))
    assert (one.events.dims, one.exposure.dims) == (("cause", "s"), ("s",))
    np.testing.assert_array_equal(one.events, two.events.sum("u"))
    np.testing.assert_allclose(one.exposure, two.exposure.sum("u"))


def test_the_time_unit_does_not_change_probabilities():
    def cif(k):
        frame = bt.datasets.mgus2()
        frame = frame.assign(age=frame.age * k, years=frame.years * k)
        roles = {"u": "age", "s": "years", "event": "outcome", "censored": "censored"}
        data = bt.prepare(frame, **roles, width=(4 * k, 2 * k), completed_age=False)
        # Bins of two years cannot follow the many deaths in the first two months.
        with pytest.warns(bt.ConvergenceWarning, match=FAR):
            fit = bt.HazardModel(data, segments=4).fit(draws=20, random_seed=1)
        return fit.cif(u=[60 * k, 80 * k], s=[5 * k, 10 * k]).to_dataarray().values

    in_years = cif(1)
    for factor in (365.25, 1e-9, 3.15e13):
        np.testing.assert_allclose(cif(factor), in_years, atol=1e-6)


def test_each_group_is_its_own_rows_on_the_common_grid():
    frame = awkward_cohort(4, 400)
    data = bt.prepare(frame, **FULL, **GRID, by=["arm", "site"])
    assert data.events.dims == ("group", "cause", "u", "s")
    assert data.events.group.values.tolist() == ["x, 1", "x, 2", "y, 1", "y, 2"]
    assert data.events.site.values.tolist() == [1, 2, 1, 2]
    for (arm, site), rows in frame.groupby(["arm", "site"]):
        events, exposure, _ = slow_bins(rows, **GRID)
        np.testing.assert_array_equal(data.events.sel(group=f"{arm}, {site}"), events)
        np.testing.assert_allclose(data.exposure.sel(group=f"{arm}, {site}"), exposure, atol=1e-10)


def test_a_group_with_nobody_at_risk_is_left_out_with_a_warning():
    frame = awkward_cohort(5).assign(arm=lambda x: x.arm.where(x.age < 60, "old"))
    with pytest.warns(bt.DataWarning, match="'old'"):
        data = bt.prepare(frame, **ROLES, by="arm", u_range=(50, 59))
    assert data.events.group.values.tolist() == ["x", "y"]


@pytest.mark.parametrize("seed", range(6))
def test_open_group_pools_the_rows_and_keeps_the_cohort(seed):
    frame = awkward_cohort(seed)
    hidden = frame.assign(age=frame.age.clip(upper=58))
    data = bt.prepare(hidden, **FULL, **GRID, causes=CAUSES, open_group=(58, 62))
    events, exposure, at_risk = (
        np.add.reduceat(x, range(5), axis=-2) for x in slow_bins(frame, **GRID)
    )
    step = np.diff(np.unique(frame.age)).min()  # exact months lie half a month below mid-bin
    middles = np.array([51, 53, 55, 57]) - step / 2 * (step > 0.05)
    np.testing.assert_allclose(data.events.u, [*middles, 60], rtol=1e-12)
    np.testing.assert_array_equal(data.events, events)
    np.testing.assert_allclose(data.exposure, exposure, atol=1e-10)

    cohort = {name: values[0] for name, values in vars(data._table.opening).items()}
    np.testing.assert_array_equal(cohort["at_risk"][:, :-1], at_risk)
    instant = (frame.years == 0) & (frame.status != "alive")
    seen = hidden[(frame.years > frame.entry + 1e-9) | instant]
    entrants = np.bincount((seen.age.to_numpy() - 50).astype(int) // 2, seen["count"])
    np.testing.assert_array_equal(cohort["entrants"], entrants)
    old = seen[seen.age == 58]
    before = np.clip(old.entry.to_numpy()[:, None] - np.arange(0, 6, 0.5), 0, 0.5)
    np.testing.assert_allclose(cohort["waiting"], np.average(before, 0, old["count"]), atol=1e-12)


def test_those_followed_to_the_last_edge_are_at_risk_there():
    frame = pd.DataFrame(
        {"age": [50, 60, 60, 60, 60], "years": [3, 2, 2, 3, 1.5], "status": list("aa") + 3 * ["-"]}
    )
    roles = ROLES | {"censored": "-"}
    data = bt.prepare(frame, **roles, width=(10, 1), s_range=(0, 2), open_group=(60, 80))
    assert data._table.opening.at_risk[0].tolist() == [[1, 1, 1], [4, 4, 2]]


def test_open_group_reports_ages_above_it_and_can_be_left_out():
    frame = bt.datasets.flchain()
    roles = {"u": "age", "s": "years", "event": "outcome", "censored": "alive"}
    data = bt.prepare(frame, **roles, open_group=(90, 100))
    assert report_of(data)["u above open_group, counted in it"][0] == (frame.age >= 100).sum() == 2
    without = bt.prepare(frame, **roles, open_group=(90, 100), u_range=(50, 90))
    assert report_of(without)["u outside u_range"][0] == 104
    np.testing.assert_array_equal(without.events, data.events.isel(u=slice(-1)))


BUNDLED = [
    ("mgus2", "age", "years", "outcome", "censored", (1, 35.5)),
    ("flchain", "age", "years", "outcome", "alive", (1, 14.4)),
    ("colon_recurrence", "recurrence_day", "days_after", "died", 0, (50, 2750)),
    ("colon_recurrence", "age", "days_after", "died", 0, (1, 2750)),
]


@pytest.mark.parametrize(("name", "u", "s", "event", "censored", "bins"), BUNDLED)
def test_bundled_data_get_round_bins_and_no_warning(name, u, s, event, censored, bins):
    frame = getattr(bt.datasets, name)()
    data = bt.prepare(frame, u=u, s=s, event=event, censored=censored)
    found = data.events.u.diff("u").mean().item(), data.events.s_end.values[-1]
    assert found == pytest.approx(bins, abs=1 / 365)
    assert data.events.sum() == (frame[event] != censored).sum()
    total = float(data.exposure.sum()) + data.report.person_time.sum()
    assert total == pytest.approx(frame[s].sum())
    assert (data.report.action == "adjusted").all()
    for _, rows in frame.groupby("sex"):
        bt.prepare(rows, u=u, s=s, event=event, censored=censored)


@pytest.mark.parametrize("seed", range(30))
def test_default_bins_hold_everyone_in_any_unit(seed):
    rng = np.random.default_rng(seed)
    unit, step = 10 ** rng.uniform(-6, 9), rng.choice([1e-7, 1 / 12, 1 / 365.25, 0.1, 1, 5])
    u, s = (np.ceil(rng.uniform(x, x + rng.uniform(10, 90), 300) / step) * step for x in (30, 0))
    frame = pd.DataFrame({"u": u * unit, "s": s * unit, "d": rng.integers(2, size=300)})
    data = bt.prepare(frame, u="u", s="s", event="d")
    assert (data.report.action == "adjusted").all() and data.events.sum() == frame.d.sum()
    total = float(data.exposure.sum()) + data.report.person_time.sum()
    assert total == pytest.approx(frame.s.sum(), rel=1e-9)
    for x, n, most in zip((u, s), data.exposure.shape, (82, 105), strict=True):
        assert min(28, len(set(x)) - 1) <= n <= most


@pytest.mark.parametrize("top", [80, 85, 90])
@pytest.mark.parametrize("by_t", [False, True])
def test_a_pile_at_the_highest_age_warns(top, by_t):
    frame = bt.datasets.flchain().assign(age=lambda x: x.age.clip(upper=top))
    frame["t"] = frame.age + frame.years
    roles = {"s": "years", "event": "outcome", "censored": "alive"}
    roles |= {"t": "t"} if by_t else {"u": "age"}
    with pytest.warns(bt.DataWarning, match=rf"open_group=\({top},") as caught:
        bt.prepare(frame, **roles)
    assert caught[0].filename == __file__
    bt.prepare(frame, **roles, open_group=(top, 100))


def test_a_large_weight_at_the_highest_age_is_no_pile():
    frame = awkward_cohort(0).assign(age=np.linspace(50, 60, 150), count=[*[20] * 149, 900])
    assert bt.prepare(frame, **FULL).events.sum() > 0


@pytest.mark.parametrize(("name", "code"), [("age", 999), ("years", 9999)])
def test_a_code_for_unknown_that_stretches_the_default_bins_warns(name, code):
    frame = awkward_cohort(0)
    frame.loc[[3, 4], [name, "entry"]] = code, 0
    with pytest.warns(bt.DataWarning, match=f"'{name}' is above .* in 2 of the rows"):
        bt.prepare(frame, **ROLES)
    bt.prepare(frame, **ROLES, **GRID)
