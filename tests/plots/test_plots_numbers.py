"""The numbers and the names of time scales in the labels of figures and tables."""

import pytest
from _figures import MGUS, legend, mgus_fit
from numpy.testing import assert_allclose

import bayestts as bt
from bayestts.plots import style


@pytest.mark.parametrize(
    ("number", "text"),
    [
        (0.03832991102, "0.03833"),
        (70.0, "70"),
        (0.1 + 0.2, "0.3"),
        (365.25, "365.25"),
        (1998.917180, "1998.92"),
        (1234567.0, "1234567"),
        (-0.0, "0"),
        (float("inf"), "inf"),
    ],
)
def test_a_long_number_is_rounded(number, text):
    assert style.written(number) == text


def test_rounded_labels_stay_distinct():
    fit = mgus_fit()
    ages = [70.123411, 70.123462]
    table = bt.table(fit.survival(u=ages, s=[1 / 3, 5]))
    assert table.index.tolist() == ["70.1234", "70.1235"]
    assert table.columns.get_level_values(1).tolist() == ["years = 0.3333", "years = 5"]
    assert legend(fit.plot.cif(u=ages))[:2] == ["age = 70.1234", "age = 70.1235"]


def test_a_column_called_stop_is_shown_as_time():
    people = bt.datasets.mgus2().rename(columns={"years": "stop"})
    people["attained"] = people.age + people.stop
    data = bt.prepare(people, **MGUS | {"s": "stop"}, t="attained", completed_age=False)
    fit = bt.HazardModel(data, segments=(3, 5)).fit(draws=0)
    assert fit.plot.cif(u=70).axes[0].get_xlabel() == "time"
    assert bt.table(fit.survival(u=70, s=5)).columns[0][1] == "time = 5"
    some = people.head(3)
    assert_allclose(fit.predict(some, s=5).estimate, fit.cif(u=some.age.tolist(), s=5).estimate)
