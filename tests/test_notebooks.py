"""The notebooks run, and are committed with clean outputs."""

import json
import re
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def outputs(notebook):
    return [output for cell in code_cells(notebook) for output in cell.outputs]


def figure_count(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def complaints(notebook):
    return "".join(x["text"] for x in outputs(notebook) if x.get("name") == "stderr")


@pytest.fixture
def own_kernel(tmp_path, monkeypatch):
    """The name of a kernel on this interpreter, which "python3" need not be."""
    folder = tmp_path / "jupyter" / "kernels" / "under-test"
    folder.mkdir(parents=True)
    argv = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    spec = {"argv": argv, "display_name": "Under test", "language": "python"}
    (folder / "kernel.json").write_text(json.dumps(spec))
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path / "jupyter"))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    return folder.name


def test_the_notebooks_are_found():
    assert NOTEBOOKS


@each_notebook
def test_is_committed_as_run_from_the_top(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in code_cells(notebook)]
    assert counts == list(range(1, len(counts) + 1))
    assert figure_count(notebook)
    assert not complaints(notebook)
    assert "error" not in {output.output_type for output in outputs(notebook)}
    assert notebook.metadata.kernelspec.name == "python3"
    assert path.stat().st_size < 450_000
    texts = [x.get("text") or x["data"].get("text/plain", "") for x in outputs(notebook)]
    assert not re.search(r"(?<!\w)/\w+/\w+/|site-packages", "\n".join(texts))


def marked(path):
    """Only a notebook that reaches PyMC or ArviZ needs to run on both of their generations."""
    code = "\n".join(cell.source for cell in code_cells(nbformat.read(path, as_version=4)))
    touches_them = re.search(r"pymc|arviz|\.sample\(|records=", code)
    return pytest.param(path, id=path.stem, marks=[pytest.mark.arviz] if touches_them else [])


@pytest.mark.script
@pytest.mark.parametrize("path", [marked(path) for path in NOTEBOOKS])
def test_runs(path, own_kernel, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    committed = figure_count(notebook)
    resources = {"metadata": {"path": str(tmp_path)}}
    NotebookClient(notebook, kernel_name=own_kernel, resources=resources).execute()
    assert figure_count(notebook) == committed
    assert not re.search("ConvergenceWarning|DataWarning|RuntimeWarning", complaints(notebook))
