"""Both forms of the time at risk, against the array of people by cells."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from bayestts.likelihoods.time_at_risk import (
    MAX_PATTERNS_PER_ROW,
    AsDifferences,
    Lines,
    WrittenOut,
    time_at_risk,
)

ROWS = 3
EDGES = np.array([0, 0.1, 0.5, 1, 2, 4.0])
WIDTHS = np.diff(EDGES)
OCCUPIED = np.tile(WIDTHS, (ROWS, 1))


def times(people, patterns):
    """The time at risk (pattern, u, s) of weighted people, half of whom enter late."""
    rng = np.random.default_rng(0)
    exit = rng.uniform(0, 4, people)
    entry = exit * rng.random(people) * (rng.random(people) < 0.5)
    in_bins = np.minimum(exit[:, None], EDGES[1:]) - np.maximum(entry[:, None], EDGES[:-1])
    weighted = in_bins.clip(0) * rng.uniform(0.5, 2, (people, 1))
    by_pattern = np.zeros((patterns, *OCCUPIED.shape))
    np.add.at(by_pattern, (np.arange(people) % patterns, rng.integers(ROWS, size=people)), weighted)
    return by_pattern


def differences_of(time):
    differences = -np.diff(time / WIDTHS, append=0)
    return sparse.csr_array(differences.reshape(len(time), -1))


def written_out(time):
    return WrittenOut.of(Lines.of(differences_of(time), len(WIDTHS)), len(time), OCCUPIED)


def as_differences(time):
    return AsDifferences(differences_of(time), OCCUPIED)


@pytest.mark.parametrize("form", [written_out, as_differences])
@pytest.mark.parametrize("patterns", [4, 40, 45])
def test_the_products_are_those_of_the_whole_array(form, patterns):
    """People share patterns, have one each, or leave some without any time."""
    rng = np.random.default_rng(1)
    time = times(40, patterns)
    rates = rng.random((2, *OCCUPIED.shape))
    weights = rng.random((patterns, 2))
    held = form(time)
    by_pattern = held.matrix @ held.from_grids(rates)
    by_cell = held.to_grids(held.matrix.T @ weights)
    assert_allclose(by_pattern, np.einsum("ius,kus->ik", time, rates), atol=1e-12)
    assert_allclose(by_cell, np.einsum("ius,ik->kus", time, weights), atol=1e-12)


def test_nothing_is_written_out_before_a_late_entry():
    time = times(40, 40)
    assert written_out(time).matrix.nnz == np.count_nonzero(time)


@pytest.mark.parametrize(
    ("people", "patterns", "form"),
    [
        (MAX_PATTERNS_PER_ROW * ROWS, MAX_PATTERNS_PER_ROW * ROWS, WrittenOut),
        (5000, 2, WrittenOut),
        (5000, MAX_PATTERNS_PER_ROW + 1, AsDifferences),
        (5000, 5000, AsDifferences),
    ],
)
def test_it_is_written_out_if_each_row_has_few_patterns(people, patterns, form):
    assert isinstance(time_at_risk(differences_of(times(people, patterns)), OCCUPIED), form)
