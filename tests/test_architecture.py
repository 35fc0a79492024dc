"""The layers of docs/architecture.md."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

import bayestts

ROOT = Path(bayestts.__file__).parent
HELPERS = {"_errors", "_arguments", "_display", "_progress", "__version__"}
LAYERS = ["smoothing", "data", "timelost", "plots", "results", "bayes"]


def imports(layer):
    for path in (ROOT / layer).rglob("*.py"):
        package = ".".join(path.relative_to(ROOT.parent).parts[:-1])
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), package)
                yield from ([*module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_above(layer):
    used = {name[1] for name in imports(layer) if name[0] == "bayestts"}
    assert used <= HELPERS | set(LAYERS[: LAYERS.index(layer) + 1])


def test_heavy_packages_stay_in_their_layers():
    used = {layer: {name[0] for name in imports(layer)} for layer in LAYERS}
    assert not used["smoothing"] & {"pandas", "xarray"}
    assert [x for x in LAYERS if used[x] & {"pymc", "pytensor", "nutpie", "numba"}] == ["bayes"]
