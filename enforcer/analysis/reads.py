"""The stored state that a query reads."""

from __future__ import annotations

from enforcer.analysis.nodes import (
    Recall,
    Stored,
    StoredAggregate,
    Table,
    Undecided,
)
from enforcer.model.tree import (
    Formula,
)


def state_in(*formulas: Formula) -> list[Table | StoredAggregate | Recall]:
    """The state that queries read, each piece after those that it reads itself."""
    found: dict[object, Table | StoredAggregate | Recall] = {}
    visited: set[int] = set()

    def visit(formula: Formula) -> None:
        if id(formula) in visited:
            return
        visited.add(id(formula))
        match formula:
            case Stored(_, table) | Undecided(_, table):
                if table.name not in found:
                    for inner in filter(None, (table.begin, table.keep, table.residual)):
                        visit(inner)
                    found[table.name] = table
            case StoredAggregate(name=name):
                if name not in found:
                    for inner in filter(None, (formula.body, formula.wider)):
                        visit(inner)
                    found[name] = formula
            case Recall():
                found[formula] = formula
            case _:
                for child in formula.children:
                    visit(child)

    for formula in formulas:
        visit(formula)
    return list(found.values())
