import gc
import os
import sys
import zlib

import pytest

# Before NumPy loads: the workers have a core each, and BLAS threads would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# PyTensor's graphs are many small objects, which the collector would go through again and again.
gc.set_threshold(200_000)

# These start first, so that the workers finish together.
SLOWEST = (
    "test_nuts",
    "test_nuts_pclm",
    "test_notebooks",
    "test_hard_cases",
    "test_pymc",
    "test_models",
)


def pytest_configure():
    import matplotlib

    matplotlib.use("Agg")


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.stem not in SLOWEST)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """A call without a seed gets one from the test's name, so that every run is the same."""
    import numpy as np

    default_rng = np.random.default_rng
    streams = np.random.SeedSequence(zlib.crc32(item.nodeid.encode()))

    def repeatable_rng(seed=None):
        return default_rng(streams.spawn(1)[0] if seed is None else seed)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(np.random, "default_rng", repeatable_rng)
        return (yield)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
