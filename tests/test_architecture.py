"""The layers of docs/architecture.md."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import bayestts

ROOT = Path(bayestts.__file__).parent
HELPERS = {
    "_errors",
    "_arguments",
    "_display",
    "_memory",
    "_numbers",
    "_progress",
    "_quantities",
    "_saved_names",
    "__version__",
}
LAYERS = [
    *("terms", "likelihoods", "inference", "io", "plots", "data", "results", "bayes"),
    *("nonparametric", "hazard", "pclm", "rmtl", "datasets", "cli"),
]
MODULES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}


def imported(path):
    """Every name that a file imports, also inside functions and for type checking."""
    package = ".".join(path.relative_to(ROOT.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from ([*module.split("."), alias.name] for alias in node.names)


def imports(layer):
    return [name for path in (ROOT / layer).rglob("*.py") for name in imported(path)]


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_above(layer):
    used = {name[1] for name in imports(layer) if name[0] == "bayestts" and len(name) > 1}
    assert used <= HELPERS | set(LAYERS[: LAYERS.index(layer) + 1])


def test_no_modules_import_each_other_in_a_cycle():
    def module_of(name):
        return next(filter(MODULES.__contains__, (".".join(name), ".".join(name[:-1]))), None)

    graph = {
        module: set(map(module_of, imported(path))) - {None, "bayestts"}
        for module, path in MODULES.items()
    }
    assert set(TopologicalSorter(graph).static_order()) == set(MODULES)


def test_heavy_packages_stay_in_their_layers():
    used = {layer: {name[0] for name in imports(layer)} for layer in LAYERS}
    assert not (used["terms"] | used["likelihoods"] | used["inference"]) & {"pandas", "xarray"}
    assert [x for x in LAYERS if used[x] & {"pymc", "pytensor", "nutpie", "numba"}] == ["bayes"]
