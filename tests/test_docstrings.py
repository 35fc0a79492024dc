"""The examples in the docstrings run, and print what they say."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from state_cohorts import colon_fit, colon_model

import bayestts as bt


def docstring_examples():
    """Only modules with examples are imported, which keeps PyMC out of the collection."""
    for module in pkgutil.walk_packages(bt.__path__, "bayestts."):
        source = Path(module.module_finder.find_spec(module.name).origin)
        if ">>>" in source.read_text(encoding="utf-8"):
            for found in doctest.DocTestFinder().find(importlib.import_module(module.name)):
                if any(not x.options.get(doctest.SKIP) for x in found.examples):
                    yield found


EXAMPLES = list(docstring_examples())


@pytest.fixture(scope="module")
def names():
    """What an example may take for granted."""
    roles = {"u": "age", "s": "years", "event": "outcome", "censored": "censored"}
    data = bt.prepare(bt.datasets.mgus2(), **roles, completed_age=True)
    fit = bt.HazardModel(data).fit(draws=500, random_seed=1)
    fits = {"data": data, "fit": fit, "states": colon_model(), "state_fit": colon_fit()}
    return {"bt": bt, "np": np, "pd": pd, "xr": xr} | fits


def test_examples_are_found():
    assert "bayestts.hazard.model.HazardModel.fit" in {example.name for example in EXAMPLES}


def marked(example):
    """Only an example that reaches PyMC or ArviZ needs to run on both of their generations."""
    code = "".join(line.source for line in example.examples if not line.options.get(doctest.SKIP))
    marks = [pytest.mark.arviz] if re.search("pymc|arviz|records=", code) else []
    return pytest.param(example, id=example.name.removeprefix("bayestts."), marks=marks)


@pytest.mark.parametrize("example", [marked(example) for example in EXAMPLES])
def test_example(example, names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example.globs = names | ({"main": example.globs["main"]} if "main" in example.globs else {})
    report = []
    result = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert not result.failed, "".join(report)
