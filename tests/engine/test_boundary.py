"""No outside code touches the facade's private attributes. `make lint` checks the imports."""

import ast

import pytest

import enforcer.engine
from tests.harness import ROOT

PACKAGE = ROOT / "enforcer"
INSIDE = sorted((PACKAGE / "engine").rglob("*.py"))
OUTSIDE = sorted({*PACKAGE.rglob("*.py"), *(ROOT / "loadtest").glob("*.py")} - set(INSIDE))


def nodes_of(paths):
    return [node for path in paths for node in ast.walk(ast.parse(path.read_text()))]


def is_on_self(node):
    return isinstance(node.value, ast.Name) and node.value.id in ("self", "cls")


@pytest.fixture(scope="module")
def private():
    """The private attributes of the classes that the facade exports."""
    exported = enforcer.engine.__all__
    classes = [n for n in nodes_of(INSIDE) if isinstance(n, ast.ClassDef) and n.name in exported]
    nodes = [node for each in classes for node in ast.walk(each)]
    names = {node.attr for node in nodes if isinstance(node, ast.Attribute) and is_on_self(node)}
    names |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    return {name for name in names if name.startswith("_") and not name.startswith("__")}


def breaches(source, private):
    nodes = (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Attribute))
    return [node.attr for node in nodes if node.attr in private and not is_on_self(node)]


def test_nothing_outside_goes_past_the_facade(private):
    assert breaches("shard.engines[name]._state.tables", private) == ["_state"]
    found = {str(path): breaches(path.read_text(), private) for path in OUTSIDE}
    assert not {path: names for path, names in found.items() if names}
