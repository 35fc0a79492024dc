"""What ``prepare`` accepts, what it refuses, and what it says."""

import pickle
import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from slow_binning import ROLES, assert_same_data, awkward_cohort

import bayestts as bt

FULL = {**ROLES, "entry": "entry", "weights": "count", "by": "arm"}


@pytest.fixture
def frame():
    return awkward_cohort(7).set_axis(range(100, 250))


@pytest.mark.parametrize("name", ["age", "years", "entry", "count"])
@pytest.mark.parametrize(("value", "word"), [(-1, "negative"), (np.inf, "infinite"), ("?", "'?'")])
@pytest.mark.parametrize("missing", ["raise", "drop"])
def test_impossible_numbers_name_the_column_and_rows(frame, name, value, word, missing):
    frame[name] = frame[name].astype(object if value == "?" else float)
    frame.loc[[103, 240], name] = value
    with pytest.raises(bt.DataError, match=f"'{name}'.*rows 103, 240") as caught:
        bt.prepare(frame, **FULL, missing=missing)
    assert word in str(caught.value)


def test_times_in_the_wrong_order(frame):
    frame.loc[110, "entry"] = 99
    with pytest.raises(bt.DataError, match="'years'.* before entry .*'entry'.* row 110"):
        bt.prepare(frame, **FULL)
    with pytest.raises(bt.DataError, match="'site' is less than 'years'"):
        bt.prepare(frame, t="site", s="years", event="status", censored="alive")


@pytest.mark.parametrize("name", ["age", "years", "entry", "count", "status", "arm"])
@pytest.mark.parametrize("gap", [None, np.nan, pd.NA, " "])
def test_missing_values_are_refused_or_reported(frame, name, gap):
    holed = frame.astype({name: object})
    holed.loc[[101, 105], name] = gap
    with pytest.raises(bt.DataError, match=f"'{name}' is missing in rows 101, 105.*missing="):
        bt.prepare(holed, **FULL)
    data = bt.prepare(holed, **FULL, missing="drop")
    assert_same_data(data, bt.prepare(frame.drop([101, 105]), **FULL), report=False)
    assert data.report.iloc[0, :3].tolist() == [f"missing value in '{name}'", "dropped", 2]


def test_a_row_with_two_gaps_is_reported_once(frame):
    frame.loc[101, ["age", "years"]] = np.nan
    report = bt.prepare(frame, **FULL, missing="drop").report
    assert report[report.reason.str.startswith("missing")].rows.sum() == 1


NUMBERS = ["age", "years", "entry", "count"]
STORAGE = {
    "nullable": lambda x: x.convert_dtypes(),
    "arrow": lambda x: x.convert_dtypes(dtype_backend="pyarrow"),
    "object": lambda x: x.astype(object),
    "text": lambda x: x.astype(str),
    "category": lambda x: x.astype("category"),
    "sparse": lambda x: x.astype(dict.fromkeys(NUMBERS, "Sparse[float]")),
    "unsigned": lambda x: x.astype({"count": "uint8"}),
    "decimal": lambda x: x.assign(age=x.age.map(Decimal)),
}


@pytest.mark.parametrize("storage", STORAGE)
def test_storage_does_not_count_and_the_frame_is_unchanged(frame, storage):
    stored = STORAGE[storage](frame)
    before = stored.copy(deep=True)
    assert_same_data(bt.prepare(stored, **FULL), bt.prepare(frame, **FULL))
    pd.testing.assert_frame_equal(stored, before)
    assert not stored.attrs


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
def test_gaps_in_nullable_columns(frame, backend):
    frame = frame.assign(count=frame["count"].where(frame.index != 120))
    frame.loc[121, "status"], frame.loc[122, "years"] = None, np.nan
    nullable = frame.convert_dtypes(dtype_backend=backend)
    options = {**FULL, "missing": "drop"}
    assert_same_data(bt.prepare(nullable, **options), bt.prepare(frame, **options))


@pytest.mark.parametrize(
    "years", [pd.to_timedelta([1, 2], "D"), pd.to_datetime(["2001", "2002"]), [True, True]]
)
@pytest.mark.parametrize("storage", ["object", "category", "arrow", "nullable"])
def test_dates_and_booleans_are_no_times(years, storage):
    frame = STORAGE[storage](pd.DataFrame({"years": years})).assign(status=[0, 1])
    with pytest.raises(bt.DataError, match="'years'"):
        bt.prepare(frame, s="years", event="status")


@pytest.mark.parametrize(
    ("labels", "censored", "dtype"),
    [
        (["alive", "dead"], "alive", object),
        (["z", "dead"], "z", "string[pyarrow]"),
        (["Alive", "dead"], " alive", object),
        (["alive", "dead"], "alive", pd.CategoricalDtype(["dead", "unused", "alive"], True)),
        ([False, True], None, bool),
        ([False, True], None, "boolean"),
        ([False, True], 0, "bool[pyarrow]"),
        ([True, False], np.True_, bool),
        ([0, 1], None, "Int8"),
        ([0, 1], None, float),
        ([2, 1], np.array(2), int),
        (["0", "1"], None, object),
        ([1, 0], "1", int),
    ],
)
def test_status_in_any_form(frame, labels, censored, dtype):
    died = frame.status != "alive"
    frame["status"] = pd.Series(np.array(labels)[died * 1], frame.index).astype(dtype)
    data = bt.prepare(frame, **ROLES | {"censored": censored})
    assert data.causes == (labels[1],)
    assert type(data.causes[0]) is type(labels[1])
    assert data.events.sel(cause=labels[1]).sum() == died.sum()


def test_censoring_is_never_guessed(frame):
    for status in (frame.status, pd.Categorical(frame.status, ["alive", *"abc"]), frame.site):
        with pytest.raises(bt.DataError, match="Its labels are .*censored="):
            bt.prepare(frame.assign(status=status), s="years", event="status")


@pytest.mark.filterwarnings("ignore:censored='alive' is not in")
@pytest.mark.parametrize("censored", ["alive", []])
def test_no_cause_is_lost_when_nobody_is_censored(frame, censored):
    dead = frame[frame.status != "alive"]
    assert bt.prepare(dead, **ROLES | {"censored": censored}).causes == ("a", "b", "c")


def test_an_absent_code_that_looks_like_a_cause_is_no_slip(frame):
    frame["status"] = "outcome " + frame.site.astype(str)
    with pytest.warns(bt.DataWarning, match="is not in column"):
        data = bt.prepare(frame, **ROLES | {"censored": "outcome 0"})
    assert data.causes == ("outcome 1", "outcome 2")


def test_several_censoring_labels_and_the_order_of_causes(frame):
    data = bt.prepare(frame, **ROLES | {"censored": ["alive", "b"]}, causes=["c", "none", "a"])
    assert data.causes == ("c", "none", "a")
    counts = frame.status.value_counts()
    assert data.events.sum(["u", "s"]).values.tolist() == [counts["c"], 0, counts["a"]]


@pytest.mark.parametrize(
    "twins",
    [
        ("Death", "death"),
        ("death", " death"),
        ("other  cause", "other\xa0cause"),
        ("d\xe9c\xe8s", "de\u0301ce\u0300s"),
        ("death", "\ufeffdeath"),
        (1, "1.0"),
    ],
)
@pytest.mark.parametrize("name", ["status", "arm"])
def test_two_spellings_are_never_two_labels(frame, twins, name):
    frame[name] = frame[name].astype(object)
    frame.loc[[100, 101], name] = np.array(twins, dtype=object)
    with pytest.raises(bt.DataError, match=f"'{name}' has both"):
        bt.prepare(frame, **ROLES, by="arm")


def test_labels_that_look_like_censoring_or_a_gap_are_refused(frame):
    with pytest.raises(bt.DataError, match="'alive' would count as a cause"):
        bt.prepare(frame, **ROLES | {"censored": "lost"})
    frame.loc[100, "status"] = "nan"
    with pytest.raises(bt.DataError, match="'nan' .* would count as a cause"):
        bt.prepare(frame, **ROLES)
    assert "nan" in bt.prepare(frame, **ROLES, causes=["a", "b", "c", "nan"]).causes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"s": "yaers"}, "no column 'yaers'.*Did you mean 'years'"),
        ({"s": None}, "s= must name"),
        ({"s": ["years"]}, "name of a column"),
        ({"u": np.ones(3)}, "name of a column"),
        ({"u": ("age", [])}, "name of a column"),
        ({"u": "years"}, "both s and u"),
        ({"t": "site"}, "not both"),
        ({"by": ["arm", "arm"]}, "twice"),
        ({"censored": "allive"}, "Did you mean 'alive'"),
        ({"censored": [*"abc", "alive"]}, "no events"),
        ({"causes": ["a", "b"]}, "also has 'c'"),
        ({"causes": [*"abca"]}, "twice"),
        ({"causes": [*"abc", "alive"]}, "both a cause and censoring"),
        ({"missing": "omit"}, "missing must be one of"),
        ({"width": 0}, "positive"),
        ({"width": (1, np.nan)}, "positive"),
        ({"width": (1, 1, 1)}, "pair"),
        ({"width": "1"}, "positive"),
        ({"u": None, "width": (1, 1)}, "one time scale"),
        ({"u": None, "u_range": (50, 60)}, "second time scale"),
        ({"u_range": (60, 50)}, "low < high"),
        ({"u_range": (50, (60, 70))}, "u_range"),
        ({"s_range": 5}, "pair"),
        ({"s_range": (-1, 5)}, "before the origin"),
        ({"s_range": (0, np.inf)}, "finite"),
        ({"u_range": (80, 90)}, "Nobody has time at risk.*outside u_range"),
        ({"open_group": (40, 70)}, "Nobody has u below"),
        ({"open_group": (60, 70), "u_range": (50, 65)}, "ends inside"),
        ({"open_group": (60, 65), "width": 2}, "edges of the u bins"),
    ],
)
def test_bad_arguments(frame, options, message):
    with pytest.raises(bt.DataError, match=message):
        bt.prepare(frame, **ROLES | options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.iloc[:0], "no rows"),
        (lambda x: x.to_dict(), "DataFrame"),
        (lambda x: "people.csv", "read_table"),
        (lambda x: pd.concat([x, x.age], axis=1), "Several columns"),
        (lambda x: x.assign(age=np.nan), "every row has a missing value"),
        (lambda x: x.assign(count=0), "every weight"),
        (lambda x: x.assign(age=61.5), "only one value"),
        (lambda x: x.assign(years=0), "every value of s is 0"),
        (lambda x: x.assign(status="alive"), "no events"),
        (lambda x: x.assign(status=[[1]] * len(x)), "plain labels"),
    ],
)
def test_frames_with_nothing_to_fit(frame, change, message):
    with pytest.raises(bt.DataError, match=message):
        bt.prepare(change(frame), **ROLES, weights="count", missing="drop")


@pytest.mark.parametrize(
    "options",
    [
        {"width": 1e-5},
        {"width": 5e-324},
        {"width": 1e-300, "open_group": (60, 70)},
        {"width": 0.01},
        {"width": 1, "s_range": (0, 1e300)},
        {"width": 0.02, "by": "hundred"},
        {"event": "id", "censored": 0},
        {"event": "fifty", "censored": 0},
        {"by": "id"},
        {"by": ["hundred", "fifty", "age"]},
    ],
)
def test_absurd_sizes_are_refused_before_any_large_allocation(options):
    frame = awkward_cohort(0, 2000)
    frame = frame.assign(id=frame.index, hundred=frame.index % 100, fifty=frame.index // 40)
    tracemalloc.start()
    try:
        with pytest.raises(bt.DataError, match="limit"):
            bt.prepare(frame, **ROLES | options)
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


@pytest.mark.filterwarnings("ignore:censored='alive' is not in", "ignore:Nobody is at risk")
@pytest.mark.parametrize("seed", [*range(10), 13, 22])
def test_tiny_cohorts_give_probabilities_or_a_data_error(seed):
    frame = awkward_cohort(seed, 1 + seed // 2)
    options = {"u_range": (50, 62)} if seed % 2 else {}
    try:
        data = bt.prepare(frame, **ROLES, entry="entry", **options)
    except bt.DataError:
        assert len(frame) < 4
        return
    # At most a dozen people share three causes.
    with pytest.warns(bt.ConvergenceWarning, match="too few events"):
        fit = bt.HazardModel(data, segments=2).fit(draws=20, random_seed=0)
    cif = fit.cif(u=frame.age.median())
    assert ((cif.lower >= 0) & (cif.lower <= cif.upper) & (cif.upper <= 1)).all()
    total = cif.estimate.sum("cause", skipna=False) + fit.survival(u=frame.age.median()).estimate
    np.testing.assert_allclose(total, 1, atol=1e-10)


def test_later_changes_to_the_frame_or_the_arrays_are_harmless(frame):
    data = bt.prepare(frame, **ROLES)
    twin = bt.prepare(frame.copy(deep=True), **ROLES)
    frame.loc[:, "years"] = 1.0
    frame.iloc[:70, frame.columns.get_loc("site")] = 2
    del frame["age"]
    data.events.values[:] = 0
    data.exposure.values[:] = 0
    report = data.report
    report["rows"] = 0
    assert_same_data(data, twin)
    fits = [bt.HazardModel(x, covariates="site", segments=2).fit(draws=0) for x in (data, twin)]
    pd.testing.assert_frame_equal(*(fit.coefficients() for fit in fits))
    for name in ("events", "report", "anything"):
        with pytest.raises(AttributeError):
            setattr(data, name, 1)


def test_columns_need_not_be_named_by_text(frame):
    numbered = frame.set_axis(range(frame.shape[1]), axis=1)
    data = bt.prepare(
        numbered, u=0, s=1, entry=2, event=3, weights=4, by=5, censored="alive", rounding="exact"
    )
    assert_same_data(pickle.loads(pickle.dumps(data)), bt.prepare(frame, **FULL))


def test_reprs_show_hostile_labels_as_text(frame):
    tag, clear = "<script>alert(1)</script>", "\x1b[2J"
    frame = frame.assign(status=frame.status.replace("a", tag), arm=frame.arm + tag)
    frame = frame.rename(columns={"age": tag + clear, "arm": "<i>", "site": "<b>"})
    frame.loc[100, tag + clear] = np.nan
    data = bt.prepare(frame, **ROLES | {"u": tag + clear}, by="<i>", missing="drop")
    model = bt.HazardModel(data, covariates="`<b>`", segments=2)
    fit = model.fit(smoothing=(1, 1), draws=5, cores=1, random_seed=0)
    for shown in (data, model, fit, model.sample_prior(draws=5)):
        html = shown._repr_html_()
        assert "&lt;script&gt;" in html
        assert not any(raw in html for raw in ("<script", "<i>", "<b>"))
        assert tag in repr(shown)
        assert clear not in repr(shown)
