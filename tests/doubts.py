"""The doubts about a fit that several tests assert, as patterns for ``pytest.warns``."""

import warnings
from contextlib import contextmanager, nullcontext

import pytest

import bayestts as bt

# For a model that cannot follow its data, as when one wide bin holds a steep early hazard.
FAR = "far from the data"
FEW = "too few events"
# For a model that leaves out a tv() on purpose.
NOT_PROPORTIONAL = "constant over time"
# What a few dozen draws may be told.
SHORT_RUN = "R-hat|effective sample size|divergences"


def doubted(reason, only_if=True):
    """Assert that a fit in this block warns for this reason; or else that it does not warn."""
    return pytest.warns(bt.ConvergenceWarning, match=reason) if only_if else nullcontext()


@contextmanager
def short_run():
    """Around a NUTS run of a few dozen draws, which may by chance be told that it is too short."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f".*({SHORT_RUN})", bt.ConvergenceWarning)
        yield
