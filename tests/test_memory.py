"""What could hardly be held in memory is refused before the work starts."""

import numpy as np
import pytest
from _figures import mgus_data, mgus_fit

import bayestts as bt
from bayestts import _arguments


def test_draws_and_answers_beyond_the_limit(monkeypatch):
    fit = mgus_fit()
    ages = np.linspace(50, 90, 2000)
    monkeypatch.setattr(_arguments, "MAX_NUMBERS", 10_000_000)
    for call in (
        lambda: bt.HazardModel(mgus_data()).fit(draws=200_000),
        lambda: fit.draws("cif", ages, np.linspace(0, 10, 200)),
        lambda: fit.cif(ages, np.linspace(0, 10, 2400)),
    ):
        with pytest.raises(bt.DataError, match=r"more than 10,000,000 numbers. Ask for fewer"):
            call()
