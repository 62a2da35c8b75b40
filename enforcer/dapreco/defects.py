"""The static defects of a rule, whether or not it can be converted."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator

from enforcer.dapreco.conversion import CONNECTIVES
from enforcer.dapreco.statements import RioVariable, Statement, variables_of
from enforcer.dapreco.timing import ANCHORS


def defects_of(statement: Statement) -> Iterator[str]:
    yield from statement.defects
    atoms = (*statement.premise, *statement.conclusion)
    uses = Counter(var for atom in atoms for var in variables_of(atom.args))
    times = {var for atom in atoms if atom.name in ANCHORS for var in variables_of(atom.args[1:])}
    yield from _about("used only once", (v for v, n in uses.items() if n == 1 and v not in times))
    defined = Counter(
        name
        for name, *_ in {
            (*atom.args, atom.name) for atom in atoms if atom.reified or atom.name in CONNECTIVES
        }
        if isinstance(name, RioVariable)
    )
    yield from _about("defined by two different atoms", (v for v, n in defined.items() if n > 1))
    if statement.quantified:
        before, after = statement.quantified
        premise, conclusion = (
            {var for atom in side for var in variables_of(atom.args)}
            for side in (statement.premise, statement.conclusion)
        )
        yield from _about("quantified but unused", (before - premise) | (after - conclusion))
        yield from _about(
            "bound in the premise, but used in the conclusion", before & conclusion - after
        )
        yield from _about(
            "in the conclusion alone, and not quantified", conclusion - premise - after
        )
        yield from _about(
            "bound again in the conclusion, and read as the premise's", after & premise
        )


def _about(fault: str, variables: Iterable[RioVariable]) -> Iterator[str]:
    if names := sorted(var.name for var in variables):
        yield f"{fault}: {', '.join(names)}"
