"""A contrast's heading says what a side has in place of a value that only the other side sets."""

import pytest
from _figures import mgus_fit, words
from state_cohorts import colon_fit

import bayestts as bt

MEN = {"sex": "M"}
EVERYONE = {"population": bt.datasets.mgus2().head(30)}


@pytest.mark.parametrize(
    ("a", "b", "options", "heading"),
    [
        (MEN, {}, EVERYONE, "sex = M against sex as observed"),
        ({}, MEN, EVERYONE, "sex as observed against sex = M"),
        (MEN, {}, EVERYONE | {"covariates": {"sex": "F"}}, "sex = M against sex as given"),
        (MEN, {"u": 70}, EVERYONE, "sex = M, age as observed against u = 70, sex as observed"),
        (MEN, {}, {"u": 70}, "sex = M against sex at baseline"),
        (MEN, {}, {"u": 70, "covariates": {"sex": "F"}}, "sex = M against sex as given"),
        ({"age": 80}, {}, {"u": 70}, "age = 80 against age as given"),
        ({"age": 80}, {"u": 70}, {}, "age = 80 against u = 70"),
    ],
)
def test_tables_and_figures_name_both_sides(a, b, options, heading):
    fit = mgus_fit(covariates="sex")
    result = fit.contrast("cif", a, b, s=[5, 10], **options)
    assert f"{result.a} against {result.b}" == heading
    assert heading in " ".join(str(bt.table(result)).split())
    assert heading in " ".join(words(fit.plot.slices(result)).split())


def test_several_states_name_both_sides():
    people = bt.datasets.colon().head(30)
    result = colon_fit().contrast("occupation", {"age": 50}, {}, population=people, s=2)
    assert result.b == "age as observed"


def test_two_empty_sides_are_refused():
    with pytest.raises(bt.DataError, match="Both sides are empty"):
        mgus_fit(covariates="sex").contrast("cif", {}, {}, u=70, s=5)
