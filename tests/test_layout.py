import ast
import sys

import pytest

import robustctl
from tests.support import ROOT

LAYERS = ["errors", "runtime", "numerics", "files", "methods", "workflows", "cli"]
METHOD_FOLDERS = {path.parent.name for path in (ROOT / "robustctl" / "methods").glob("*/__init__.py")}
MODULES = [path.relative_to(ROOT).with_suffix("").parts for path in sorted((ROOT / "robustctl").rglob("*.py"))]


def imports(parts):
    for node in ast.walk(ast.parse(ROOT.joinpath(*parts).with_suffix(".py").read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (tuple(alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = (
                (*parts[: -node.level], *filter(None, (node.module or "").split(".")))
                if node.level
                else tuple(node.module.split("."))
            )
            yield from ((*base, alias.name) for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    checked = 0
    for parts in (parts for parts in MODULES if parts[1] == layer):
        for target in imports(parts):
            checked += 1
            if target[0] != "robustctl":
                assert LAYERS.index(layer) > 1 or target[0] in sys.stdlib_module_names, (parts, target)
            elif len(target) > 1 and target[1] in LAYERS:
                assert LAYERS.index(target[1]) <= LAYERS.index(layer), (parts, target)
                if target[1] == "methods" and target[2] in METHOD_FOLDERS:
                    assert parts[:3] == target[:3], (parts, target)
    assert checked


def test_the_public_names_exist():
    assert all(hasattr(robustctl, name) for name in robustctl.__all__)
    assert not hasattr(robustctl, "solve")
