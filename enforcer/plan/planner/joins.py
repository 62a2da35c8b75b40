"""Join order: which part of a query binds the next variables."""

from __future__ import annotations

from enforcer.analysis.guards import Vars, guards, impulses
from enforcer.model.logic import conjoin, disjoin, disjuncts
from enforcer.model.tree import Apply, ClockAtom, Compare, Formula, Term, variables
from enforcer.plan.planner.conditions import cost_of_test


def next_source(parts: list[Formula], bound: Vars) -> Formula | None:
    """The cheapest of the parts that guard a new variable."""
    sources = (part for part in parts if guards(part, bound))
    return min(sources, key=lambda part: _source_cost(part, bound), default=None)


def _source_cost(part: Formula, bound: Vars) -> tuple[int, int, int]:
    """Bind from the present before the past, and from a table by as much of its key as possible."""
    linked = sum(var in bound for var in part.free)
    if isinstance(part, Compare | ClockAtom):
        # An event may give the variable its value, even though the term is undefined.
        return (0, 0, 0) if not part.if_undefined else (2, -1, 0)
    rank = 1 if impulses(part) is not None else 2 if linked else 3
    return rank, cost_of_test(part), -linked


def distributed(parts: list[Formula], bound: Vars, wanted: Vars) -> Formula | None:
    """Where alternative events name different variables, join each to the table by its own.

    Otherwise the search would start from the table, and scan all its rows.
    """
    present = [part for part in parts if impulses(part) is not None]
    if any(guards(part, bound) for part in present):
        return None
    for part in present:
        groups: dict[Vars, list[Formula]] = {}
        for option in disjuncts(part):
            groups.setdefault(guards(option, bound), []).append(option)
        others = (each for each in parts if wanted - bound <= guards(each, bound))
        table = min(others, key=lambda each: sum(1 for _ in each.walk()), default=None)
        if len(groups) > 1 and table and (bound | wanted).issuperset(table.free + part.free):
            return disjoin(*(conjoin(disjoin(*group), table) for group in groups.values()))
    return None


def computed_side(part: Formula, bound: Vars, new: Vars) -> Term | None:
    """The function of ``new`` variables that an equation sets equal to what is known."""
    if isinstance(part, Compare) and part.operator == "=":
        for one, other in (part.args, part.args[::-1]):
            inside = variables(one)
            if isinstance(one, Apply) and inside and new.issuperset(inside):
                return one if bound.issuperset(variables(other)) else None
    return None
