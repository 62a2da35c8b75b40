"""Doing what `carry` says: filling new tables and duties from those of an earlier layout."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import cast

from enforcer.analysis.nodes import Stored, Table
from enforcer.analysis.queries import query
from enforcer.analysis.steps import RulePlan
from enforcer.diagnostics import StateError
from enforcer.engine.runtime.obligations import ObligationEntries
from enforcer.engine.runtime.queues import Queues
from enforcer.engine.runtime.rows import Obligation
from enforcer.engine.state import State
from enforcer.language.resolve.carries import constants_for
from enforcer.language.specification import Carry, Specification
from enforcer.model.tree import Since, Var
from enforcer.model.values import Row, Value
from enforcer.plan.layout import GroupLayout, duties_label


def table_of(formula: Since) -> Table | None:
    found = (node.table for node in query(formula, True).walk() if isinstance(node, Stored))
    return next((table for table in found if table.source == formula and not table.residual), None)


def carried_tables(specification: Specification, before: GroupLayout) -> dict[str, list[Carry]]:
    """The tables that ``before`` lacks, each with the carries that it has a source for."""
    found: dict[str, list[Carry]] = {}
    for carry in specification.carries:
        target, source = table_of(carry.target), carry.source and table_of(carry.source)
        # A rule that the deployment never ran has left no open duties.
        is_there = not carry.source or (source and source.name in before.tables)
        if target and target.name not in before.tables and is_there:
            found.setdefault(target.name, []).append(carry)
    return found


def carried_duties(
    specification: Specification, plans: Sequence[RulePlan], before: GroupLayout, now: GroupLayout
) -> dict[str, str]:
    """For each table of duties that would be dropped: the one that takes its entries."""
    # Whether a duty is watched or enforced is only the first word of its name.
    by_meaning = {_meaning(name): name for name in now.obligations}
    gone = (name for name in before.obligations if name not in now.obligations)
    found = {name: by_meaning[_meaning(name)] for name in gone if _meaning(name) in by_meaning}
    found = {old: new for old, new in found.items() if new not in before.obligations}
    for name in {plan.rule.name for plan in plans}.intersection(specification.carried_rules):
        old, new = _duties_of(name, before), _duties_of(name, now)
        for number, stored in enumerate(old if new else ()):
            if stored not in now.obligations:
                found[stored] = new[min(number, len(new) - 1)]
    return found


def _meaning(name: str) -> str:
    return name.partition(":")[2]


def _duties_of(rule: str, layout: GroupLayout) -> list[str]:
    """In the order in which the rule has them. Those of a monitored rule are not carried."""
    own = (name for name, label in layout.obligations.items() if label == duties_label(rule))
    return [name for name in own if name.startswith("must:")]


class Carrier:
    """For one group of rules on one shard."""

    def __init__(self, state: State, before: GroupLayout) -> None:
        self._storage = state.storage
        self._state = state
        self._before = before

    def fill(self, name: str, carries: list[Carry]) -> None:
        """The table's indexes and listeners are not told."""
        for carry in carries:
            variables = cast(Table, table_of(carry.target)).key
            fixed = constants_for(carry.target, carry.source)
            for values, time in self._facts(carry):
                key = _key(variables, fixed | values, carry.rule or "")
                self._state.tables[name].take_over(key, time)

    def move(self, old: str, new: str) -> None:
        duties = self._state.obligations[new]
        for key, entry in self._entries(old):
            if _meaning(old) != _meaning(new):
                key = _key(duties.step.formula.free, dict(entry.origin.bindings), duties.rule.name)
            duties.add(key, entry._replace(cancellation=0), False)

    def _facts(self, carry: Carry) -> Iterator[tuple[dict[str, Value], int]]:
        if carry.source and (table := table_of(carry.source)):
            rows, names = self._storage.rows(table.name), [var.name for var in table.key]
            for key in self._keys(table.name):
                for time in row if isinstance(row := rows.get(key), tuple) else (row,):
                    yield dict(zip(names, key, strict=True)), time
        for name in _duties_of(carry.rule, self._before) if carry.rule else ():
            yield from (
                (dict(each.origin.bindings), each.newest) for _, each in self._entries(name)
            )

    def _entries(self, name: str) -> Iterator[tuple[Row, Obligation]]:
        queues = Queues(name, self._storage, ObligationEntries)
        return ((key, entry) for key in self._keys(name) for entry in queues.entries(key))

    def _keys(self, name: str) -> Iterator[Row]:
        return self._storage.keys(name, ())


def _key(variables: Sequence[Var], values: Mapping[str, Value], rule: str) -> Row:
    for var in (var for var in variables if var.name not in values):
        raise StateError(
            f"the open duties of rule `{rule}` cannot be carried: they have no `{var.name}`",
            help="give the variable the name that it had, or take the `carry` out",
        )
    return tuple(values[var.name] for var in variables)
