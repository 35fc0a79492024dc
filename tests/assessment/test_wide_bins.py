"""Counts in wide bins give the right life table, or else a warning."""

from itertools import pairwise

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import quad

import bayestts as bt

ABRIDGED = [0, 1, *range(5, 101, 5)]
OPEN_FROM_85 = [0, 1, *range(5, 86, 5), 110]
DECADES = [0, 1, *range(10, 111, 10)]


def survival(age):
    """Siler's law: an infant hazard that falls, a constant one, and Gompertz's."""
    infant = 0.005 * -np.expm1(-6 * age)
    return np.exp(-infant - 3e-4 * age - 3e-5 / 0.095 * np.expm1(0.095 * age))


def life_table(edges, births=100_000):
    """The deaths and the person-years of the stationary population."""
    deaths = -np.diff(survival(np.array(edges)))
    lived = [quad(survival, start, end)[0] for start, end in pairwise(edges)]
    return births * deaths, births * np.array(lived)


def fitted(deaths, person_years, edges):
    arrays = [xr.DataArray(values, {"age": edges[:-1]}) for values in (deaths, person_years)]
    data = bt.from_counts(*arrays, s_edges=edges, names="age")
    return bt.HazardModel(data).fit(draws=100, random_seed=1)


def error_of_life_expectancy(fit, age, end):
    truth = quad(survival, age, end)[0] / survival(age)
    return fit.rmst(s=end, given=age).estimate.item() - truth


@pytest.mark.parametrize(("edges", "tolerance"), [(list(range(101)), 0.02), (ABRIDGED, 0.1)])
def test_single_and_abridged_ages_give_the_life_table(edges, tolerance):
    fit = fitted(*life_table(edges), edges)
    np.testing.assert_allclose(fit.survival(s=edges).estimate, survival(np.array(edges)), atol=3e-3)
    for age in 0, 65, 80:
        assert abs(error_of_life_expectancy(fit, age, 100)) < tolerance


@pytest.mark.parametrize(("edges", "where"), [(OPEN_FROM_85, "85 and 110"), (DECADES, "")])
def test_wider_bins_are_biased_and_say_so(edges, where):
    with pytest.warns(bt.ConvergenceWarning, match=f"bins of age are too wide.*{where}.*PCLM"):
        fit = fitted(*life_table(edges), edges)
    assert error_of_life_expectancy(fit, 80, 110) > 0.3


def test_a_bias_within_the_noise_is_not_mentioned():
    fitted(*life_table(DECADES, births=100), DECADES)


@pytest.mark.parametrize(("edges", "tolerance"), [(OPEN_FROM_85, 0.25), (DECADES, 0.03)])
def test_the_remedy_works(edges, tolerance):
    single = [
        bt.PCLM(counts, edges).fit(random_seed=1).counts(keep_totals=True).estimate.values
        for counts in life_table(edges)
    ]
    fit = fitted(*single, list(range(111)))
    assert abs(error_of_life_expectancy(fit, 80, 110)) < tolerance
