"""The layers of docs/architecture.md."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter
from importlib import import_module
from importlib.util import resolve_name
from pathlib import Path

import pytest

import bayestts
from bayestts.likelihoods.poisson import PoissonLikelihood, PoissonState
from bayestts.likelihoods.risk_sets import RiskSets
from bayestts.terms.term import Term

ROOT = Path(bayestts.__file__).parent
HELPERS = {
    "_errors",
    "_arguments",
    "_display",
    "_numbers",
    "_progress",
    "_quantities",
    "_saved_names",
    "_types",
    "__version__",
}
LAYERS = [
    *("terms", "likelihoods", "inference", "io", "plots", "lifetables", "records", "formulas"),
    *("data", "results", "survey", "reports", "bayes", "nonparametric", "quantities", "assessment"),
    *("hazard", "multistate", "pclm", "rmtl", "datasets", "cli"),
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


def test_a_folder_can_be_seen_at_a_glance():
    sizes = Counter(path.parent for path in MODULES.values() if path.name != "__init__.py")
    assert max(sizes.values()) <= 16


@pytest.mark.parametrize(
    ("layer", "base"),
    [("terms", Term), ("likelihoods", (PoissonLikelihood, PoissonState, RiskSets))],
)
def test_nothing_else_asks_for_the_class_of_a_term_or_a_likelihood(layer, base):
    own = (import_module(name) for name in MODULES if name.startswith(f"bayestts.{layer}."))
    classes = {x for module in own for x in vars(module).values() if isinstance(x, type)}
    names = {x.__name__ for x in classes if issubclass(x, base) or x.__name__ == "PooledGroups"}
    assert len(names) > 6
    asking = re.compile(rf"(isinstance|issubclass|type)\(.*\b({'|'.join(names)})\b")
    others = [x for x in MODULES.values() if x.parent.name not in (layer, "bayes")]
    assert not [x for x in others if asking.search(x.read_text(encoding="utf-8"))]
