import ast
import graphlib
import sys

import pytest

import robustctl
from tests.support import ROOT

LAYERS = [
    "errors",
    "job",
    "runtime",
    "files",
    "proof",
    "plants",
    "search",
    "simulation",
    "fitting",
    "methods",
    "workflows",
    "cli",
]
METHOD_FOLDERS = [path.parent for path in sorted((ROOT / "robustctl" / "methods").glob("*/__init__.py"))]
PATHS = {path.relative_to(ROOT).with_suffix("").parts: path for path in sorted((ROOT / "robustctl").rglob("*.py"))}


def statements(node):
    """All nodes but those that only a type checker reads."""
    for child in ast.iter_child_nodes(node):
        if not (isinstance(child, ast.If) and getattr(child.test, "id", "") == "TYPE_CHECKING"):
            yield child
            yield from statements(child)


def imports(module):
    """The modules that one imports, inside its functions too."""
    for node in statements(ast.parse(PATHS[module].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (tuple(alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = (*(module[: -node.level] if node.level else ()), *filter(None, (node.module or "").split(".")))
            yield from ((*base, alias.name) if (*base, alias.name) in PATHS else base for alias in node.names)


GRAPH = {module: set(imports(module)) for module in PATHS}


def reached(module):
    return {module}.union(*(reached(target) for target in GRAPH[module] if target in GRAPH))


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    pairs = [(module, target) for module in GRAPH if module[1] == layer for target in GRAPH[module]]
    for module, target in pairs:
        if target[0] != "robustctl":
            assert LAYERS.index(layer) > LAYERS.index("runtime") or target[0] in sys.stdlib_module_names, module
        elif len(target) > 1:
            assert LAYERS.index(target[1]) <= LAYERS.index(layer), (module, target)
            if target[1] == "methods" and len(target) > 3:
                assert module[:3] == target[:3], (module, target)
    assert pairs


def test_there_are_no_cycles():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) >= len(GRAPH)


def test_what_verify_trusts_imports_no_search():
    trusted = [module for module in GRAPH if module[1] in ("proof", "plants") or module[-1] == "check"]
    assert len([module for module in trusted if module[-1] == "check"]) == len(METHOD_FOLDERS)
    for module in trusted:
        assert not {target[1] for target in reached(module)} & {"search", "simulation"}, module


def test_proof_holds_nothing_that_verify_does_not_use():
    used = set().union(*(reached(module) for module in GRAPH if module[-1] == "check"))
    assert {module[-1] for module in GRAPH.keys() - used if module[1] == "proof"} == {"__init__"}


@pytest.mark.parametrize("folder", METHOD_FOLDERS, ids=lambda folder: folder.name)
def test_methods_name_their_files_alike(folder):
    names = {"problem", "model", "check", "design", "tuning", "certify", "scenarios", "example"}
    assert names <= {path.stem for path in folder.iterdir()}


def test_the_public_names_exist():
    assert all(hasattr(robustctl, name) for name in robustctl.__all__)
    assert not hasattr(robustctl, "solve")
