"""Code outside the engine uses only its facade, and the engine knows nothing of the store."""

import ast

import pytest

import enforcer.engine
from tests.harness import ROOT

PACKAGE = ROOT / "enforcer"
INSIDE = sorted((PACKAGE / "engine").rglob("*.py"))
OUTSIDE = sorted({*PACKAGE.rglob("*.py"), *(ROOT / "loadtest").glob("*.py")} - set(INSIDE))


def nodes_of(paths):
    return [node for path in paths for node in ast.walk(ast.parse(path.read_text()))]


def imported(node):
    """The full names that a statement imports."""
    if isinstance(node, ast.ImportFrom):
        return [f"{node.module}.{alias.name}" for alias in node.names]
    return [alias.name for alias in node.names] if isinstance(node, ast.Import) else []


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
    allowed = {f"enforcer.engine.{name}" for name in enforcer.engine.__all__}
    for node in ast.walk(ast.parse(source)):
        for name in imported(node):
            if f"{name}.".startswith("enforcer.engine.") and name not in allowed:
                yield name
        if isinstance(node, ast.Attribute) and node.attr in private and not is_on_self(node):
            yield node.attr


def test_nothing_outside_goes_past_the_facade(private):
    found = {path: list(breaches(path.read_text(), private)) for path in OUTSIDE}
    assert not {str(path): names for path, names in found.items() if names}


@pytest.mark.parametrize(
    "source",
    [
        "from enforcer.engine.state import State",
        "from enforcer.engine import evaluator",
        "import enforcer.engine",
        "from enforcer import engine",
        "shard.engines[name]._state.tables",
    ],
)
def test_a_breach_is_noticed(source, private):
    assert list(breaches(source, private))


def test_the_engine_does_not_import_the_store():
    names = [name for node in nodes_of(INSIDE) for name in imported(node)]
    assert not [name for name in names if name.startswith("enforcer.store")]
