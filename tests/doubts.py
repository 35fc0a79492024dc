"""How a test says which doubts it expects about its fits. Any other warning fails it."""

import warnings
from contextlib import contextmanager

import pytest

import bayestts as bt

# Coarse bins and few knots keep a test quick, but miss the early deaths of a real cohort.
FAR = "far from the data"
# For a model that leaves out a tv() on purpose.
NOT_PROPORTIONAL = "far from constant over time"
# What a few dozen draws may be told.
SHORT_RUN = "R-hat", "effective sample size", "divergences"


def _any_of(reasons):
    return f".*({'|'.join(reasons)})"


def expects(*reasons):
    """A mark for a test."""
    return pytest.mark.filterwarnings(f"ignore:{_any_of(reasons)}:bayestts.ConvergenceWarning")


@contextmanager
def expecting(*reasons):
    """The same around a fit that several tests share."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", _any_of(reasons), bt.ConvergenceWarning)
        yield


@contextmanager
def short_run():
    """Around a NUTS run of a few dozen draws, which may by chance be told that it is too short."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", _any_of(SHORT_RUN), bt.ConvergenceWarning)
        yield
