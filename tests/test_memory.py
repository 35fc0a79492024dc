"""What would not fit in memory is refused before the work starts."""

import resource

import numpy as np
import pytest
from _figures import mgus_data, mgus_fit

import bayestts as bt
from bayestts import _memory


def test_the_process_own_limit_counts(monkeypatch):
    assert 1e9 < _memory.memory_limit() < 1e14
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (123, 456))
    assert _memory.memory_limit() == 123


def test_draws_and_answers_beyond_the_memory(monkeypatch):
    fit, ages = mgus_fit(), np.linspace(50, 90, 2000)
    monkeypatch.setattr(_memory, "memory_limit", lambda: 1.6e9)
    for call in (
        lambda: bt.HazardModel(mgus_data()).fit(draws=200_000),
        lambda: fit.draws("cif", ages, np.linspace(0, 10, 200)),
        lambda: fit.cif(ages, np.linspace(0, 10, 2400)),
    ):
        with pytest.raises(bt.DataError, match=r"GB of memory, and there are 1.6. Ask for fewer"):
            call()
