"""Labelled columns keep both their codes and their labels."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyreadstat
import pytest

import bayestts as bt

STATUS = {0: "in follow-up", 1: "cancer", 2: "another"}
FOUR = {"years": [1.0, 2, 3, 4], "status": [0, 1, 0, 2]}


@pytest.fixture(params=["dta", "sav"])
def read(request, tmp_path):
    def read(columns, na_values=None, **labels):
        write = getattr(pyreadstat, f"write_{request.param}")
        write(pd.DataFrame(columns), tmp_path / "a", variable_value_labels=labels)
        return bt.read_table(tmp_path / "a", na_values=na_values)

    return read


def simulated(n=300):
    rng = np.random.default_rng(1)
    codes = {"status": rng.integers(3, size=n), "sex": rng.integers(1, 3, n)}
    return pd.DataFrame({"years": rng.exponential(5, n), **codes, "nodes": rng.integers(6, size=n)})


@pytest.mark.parametrize("censored", [None, 0, 0.0, "0", [0], "in follow-up"])
def test_censored_is_a_code_or_a_label(read, censored):
    frame = read(FOUR, status=STATUS)
    cif = bt.aalen_johansen(frame, s="years", event="status", censored=censored, at=2)
    assert cif["estimate"].sel(s=2).to_series().to_dict() == {"another": 0, "cancer": 1 / 3}
    assert cif.attrs["censored"] == "in follow-up (code 0)"
    data = bt.prepare(frame, s="years", event="status", censored=censored, causes=[1, "another"])
    assert data.causes == ("cancer", "another")
    assert {type(cause) for cause in data.causes} == {str}


OPERATIONS = {
    "filter": lambda x: x[x["years"] > 0].dropna().sort_values("years").copy(),
    "rename": lambda x: x.rename(columns={"status": "d"}).eval("status = d").drop(columns="d"),
    "concat": lambda x: pd.concat([x[:2], x[2:]]),
    "merge": lambda x: x.merge(pd.DataFrame({"years": [1.0], "z": [1]}), how="left"),
    "unused": lambda x: x.assign(status=x["status"].cat.remove_unused_categories()),
    "object": lambda x: x.astype({"status": object}),
    "pickle": lambda x: pickle.loads(pickle.dumps(x)),
    "dask": lambda x: dd.from_pandas(x, npartitions=2),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_codes_follow_the_column(read, name):
    frame = OPERATIONS[name](read(FOUR, status=STATUS))
    assert bt.prepare(frame, s="years", event="status", censored=0).causes == ("another", "cancer")


def test_codes_survive_joining_files_that_use_different_ones(read):
    one, two = (read({"years": [1.0, 2], "status": [0, x]}, status=STATUS) for x in (1, 2))
    data = bt.prepare(pd.concat([one, two]), s="years", event="status", censored=0)
    assert data.causes == ("another", "cancer")


def test_codes_that_were_lost_are_not_ignored_silently(read, tmp_path):
    read(FOUR, status=STATUS).to_parquet(tmp_path / "a.parquet")
    with pytest.raises(bt.DataError, match="censored=0 is not in column"):
        bt.prepare(bt.read_table(tmp_path / "a.parquet"), s="years", event="status", censored=0)


@pytest.mark.parametrize("labels", [{0: "Dead", 1: "no"}, {0: "relapse", 1: "Alive"}])
def test_code_0_is_no_default_against_its_label(read, labels):
    with pytest.raises(bt.DataError, match="Which label"):
        bt.prepare(read(FOUR, status=labels), s="years", event="status")


def test_a_label_comes_before_another_labels_code(read):
    frame = read({"years": [1.0, 2], "status": [1, 2]}, status={1: "0", 2: "1"})
    assert bt.prepare(frame, s="years", event="status").causes == ("1",)
    with pytest.raises(bt.DataError, match="also the code of '0'"):
        bt.prepare(frame, s="years", event="status", censored=1)
    assert bt.prepare(frame, s="years", event="status", censored="1").causes == ("0",)


@pytest.mark.parametrize("na_values", [[9, 999], "unknown"])
def test_na_values_are_codes_or_labels(read, na_values):
    columns = {"age": [60, 999, 70], "status": [0, 1, 9]}
    frame = read(columns, na_values, age={999: "unknown"}, status={**STATUS, 9: "unknown"})
    np.testing.assert_array_equal(frame["age"], [60, np.nan, 70])
    assert frame["status"].isna().tolist() == [False, False, True]
    assert list(frame["status"].cat.categories) == ["in follow-up", "cancer"]


def test_na_values_in_integers_with_gaps_and_in_single_precision(tmp_path):
    columns = {"nodes": pd.array([3, 999, None], "Int16"), "size": np.float32([1, 99.9, 2])}
    pd.DataFrame(columns).to_stata(tmp_path / "a.dta", write_index=False)
    frame = bt.read_table(tmp_path / "a.dta", na_values=[999, 99.9])
    np.testing.assert_array_equal(frame, [[3, 1], [np.nan, np.nan], [np.nan, 2]])


@pytest.mark.parametrize(
    ("values", "labels"),
    [
        ([0, 1, 2, 3], {0: "none found"}),
        ([85, 90], {90: "90+"}),
        ([0, 0.5], {0: "at once"}),
        (range(91), {age: f"{age} years" for age in range(1, 90)} | {0: "infant", 90: "oldest"}),
    ],
)
def test_a_measurement_with_labels_stays_a_number(read, values, labels):
    frame = read({"x": values}, x=labels)
    assert frame["x"].tolist() == list(values)
    assert "kept as numbers" in frame.attrs["report"][0]["reason"]


def test_the_codes_of_age_groups_are_no_ages(read):
    frame = read({**FOUR, "age": [1, 2, 3, 3]}, age={1: "50-59", 2: "60-69", 3: "70+"})
    with pytest.raises(bt.DataError, match="must hold numbers.*'50-59'"):
        bt.prepare(frame, u="age", s="years", event="status")


@pytest.mark.parametrize("label", ["Not known", "Don't know", "Refused"])
def test_a_number_labelled_unknown_is_not_used_silently(read, label):
    frame = read({**FOUR, "years": [1, 2, 3, 99]}, years={99: label})
    with pytest.raises(bt.DataError, match=f"99 in column 'years' is labelled .{label}"):
        bt.aalen_johansen(frame, s="years", event="status")


def test_a_status_with_few_labels_can_still_be_named_by_them(read):
    frame = read({**FOUR, "status": [7, 1, 2, 3]}, status={7: "well"})
    for censored in (7, "well"):
        data = bt.prepare(frame, s="years", event="status", censored=censored)
        assert data.causes == ("1", "2", "3")


def test_groups_have_their_labels(read):
    frame = read(simulated(), sex={1: "man", 2: "woman"})
    cif = bt.aalen_johansen(frame, s="years", event="status", by="sex", at=3)
    plain = bt.aalen_johansen(simulated(), s="years", event="status", by="sex", at=3)
    assert cif["group"].values.tolist() == ["man", "woman"]
    np.testing.assert_array_equal(cif["estimate"], plain["estimate"])


@pytest.mark.parametrize("sex", ["C(sex, contr.treatment(2))", "I(sex == 1)", "I(sex in [1])"])
def test_a_regression_takes_codes_for_labels_also_after_saving(read, tmp_path, sex):
    def fit(frame):
        roles = {"s": "years", "event": "status", "censored": 0, "cause": 1}
        return bt.RMTLRegression(frame, **roles, horizons=4, covariates=f"{sex} + nodes").fit()

    frame = read(simulated(), status=STATUS, sex={1: "man", 2: "woman"}, nodes={0: "none"})
    fit(frame).save(tmp_path / "fit.nc")
    labelled, plain = bt.load(tmp_path / "fit.nc"), fit(simulated())
    assert "in follow-up (code 0)" in repr(labelled)
    for given in ([1, 2], ["man", "woman"]):
        np.testing.assert_allclose(
            labelled.predict({"sex": given, "nodes": 2})["estimate"],
            plain.predict({"sex": [1, 2], "nodes": 2})["estimate"],
        )
    pd.testing.assert_frame_equal(labelled.validate(frame), plain.validate(simulated()))


def test_text_codes_of_which_one_is_empty(tmp_path):
    rows, labels = pd.DataFrame({**FOUR, "status": ["", "C", "", "L"]}), {"": "well", "L": "lost"}
    pyreadstat.write_sav(rows, tmp_path / "a", variable_value_labels={"status": labels})
    data = bt.prepare(
        bt.read_table(tmp_path / "a"), s="years", event="status", censored=["well", "L"]
    )
    assert data.causes == ("C",)
