"""Every public name is documented, and the examples run and print what they say."""

import doctest
import importlib
import inspect
import pkgutil
import re
import runpy
from pathlib import Path

import pytest
from public_names import public_names, signature_of

import bayestts as bt

SETUP = Path(__file__).parents[1] / "docs" / "_tools" / "example_setup.py"
PUBLIC = public_names()
CALLED = [path for path, value in PUBLIC.items() if signature_of(path, value) is not None]


def sections_of(value):
    """The text under each underlined heading of a docstring."""
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(value), flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def entries_of(section):
    """Each unindented line of a section, with the indented description below it."""
    return re.findall(r"^(\S.*)\n?((?: +.*\n?|\n)*)", section, flags=re.MULTILINE)


@pytest.mark.parametrize("path", PUBLIC)
def test_a_public_name_has_a_summary_line_and_an_example(path):
    summary = inspect.getdoc(PUBLIC[path]).split("\n\n")[0]
    assert "\n" not in summary and summary.endswith(".")
    assert ">>>" in sections_of(PUBLIC[path]).get("Examples", "")


@pytest.mark.parametrize("path", CALLED)
def test_every_argument_is_described(path):
    entries = entries_of(sections_of(PUBLIC[path]).get("Parameters", ""))
    named = [name.strip(" *\\") for line, _ in entries for name in line.split(":")[0].split(",")]
    assert sorted(named) == sorted(signature_of(path, PUBLIC[path]).parameters)
    assert not [line for line, description in entries if not description.strip()]


@pytest.mark.parametrize("path", [path for path in CALLED if not inspect.isclass(PUBLIC[path])])
def test_what_is_returned_is_described(path):
    returns_something = inspect.signature(PUBLIC[path]).return_annotation not in (None, "None")
    assert ("Returns" in sections_of(PUBLIC[path])) == returns_something


def docstring_examples():
    """Only modules with examples are imported, which keeps PyMC out of the collection."""
    for module in pkgutil.walk_packages(bt.__path__, "bayestts."):
        source = Path(module.module_finder.find_spec(module.name).origin)
        if ">>>" in source.read_text(encoding="utf-8"):
            found = doctest.DocTestFinder().find(importlib.import_module(module.name))
            yield from (docstring for docstring in found if docstring.examples)


EXAMPLES = list(docstring_examples())


@pytest.fixture(scope="module")
def names():
    """What an example may take for granted."""
    return runpy.run_path(str(SETUP))


def code_of(examples):
    return "".join(line.source for line in examples)


def test_the_examples_of_all_public_names_are_found():
    found = {code_of(example.examples) for example in EXAMPLES}
    examples_in = doctest.DocTestParser().get_examples
    written = {path: code_of(examples_in(inspect.getdoc(value))) for path, value in PUBLIC.items()}
    assert not [path for path, code in written.items() if code not in found]


def test_no_example_is_skipped():
    lines = [(example.name, line) for example in EXAMPLES for line in example.examples]
    assert not {name for name, line in lines if line.options.get(doctest.SKIP)}


SAMPLERS_WARNINGS = pytest.mark.filterwarnings(
    # Short chains take other paths on other machines, and may then miss a diagnostic's limit.
    "ignore::bayestts.ConvergenceWarning",
    "ignore:PyTensor could not link to a BLAS",
)


def marked(example):
    """Only an example that reaches PyMC or ArviZ needs to run on both of their generations."""
    code = code_of(example.examples)
    runs_nuts = re.search(r"(?<!rmtl_model)\.sample\(", code)  # that one is a bootstrap
    marks = [pytest.mark.arviz] if runs_nuts or re.search("pymc|arviz|records=", code) else []
    if runs_nuts:
        marks += [pytest.mark.compiles, SAMPLERS_WARNINGS]
    return pytest.param(example, id=example.name.removeprefix("bayestts."), marks=marks)


@pytest.mark.parametrize("example", [marked(example) for example in EXAMPLES])
def test_example(example, names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example.globs = names | ({"main": example.globs["main"]} if "main" in example.globs else {})
    report = []
    result = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert not result.failed, "".join(report)
