"""Compiling outlooks: expressions that give True, False, or a question for a circuit."""

from __future__ import annotations

from typing import TYPE_CHECKING

from enforcer.analysis.guards import triggers
from enforcer.analysis.lateness import can_sight
from enforcer.analysis.nodes import Awaited, Carried, Some, Unfolding
from enforcer.engine.runtime import residuals as questions
from enforcer.engine.runtime.circuits import Circuit, Waiting
from enforcer.model.logic import conjoin, disjoin
from enforcer.model.tree import FALSE, TRUE, And, Formula, Junction, Not, Until, is_total

if TYPE_CHECKING:
    from enforcer.engine.backend.queries import Queries


class Residuals:
    """For the questions of one circuit."""

    def __init__(self, queries: Queries, circuit: Circuit) -> None:
        self._queries = queries
        self._module = queries.module
        self._circuit = circuit
        self._waitings: dict[int, Waiting] = {}

    def compile(self, outlook: Formula) -> str:
        expression = self._expression(outlook)
        # The tables that it reads have circuits too, whose answers it needs.
        self._queries.stores.state.circuits.put_last(self._circuit)
        return expression

    def _expression(self, outlook: Formula) -> str:
        queries, constant = self._queries, self._module.constant
        if _is_plain(outlook):
            return f"bool({queries.test(outlook)})"
        match outlook:
            case Not(body):
                return f"{constant(questions.opposite, 'opposite')}({self._expression(body)})"
            case Junction(parts):
                return self._junction(outlook, parts)
            case Some(wanted, guard, body):
                known = tuple(var for var in outlook.free if var not in wanted)
                rows = queries.solutions(wanted, guard, frozenset(known))
                each = f"{self._expression(body)} for {queries.row(wanted)} in {rows}"
                return queries.helper(
                    "some", known, [f"return {constant(questions.some, 'some')}({each})"]
                )
            case Carried(row):
                table = constant(queries.stores.table(row.table), "table")
                carried = f"{table}.carried(events, now, {queries.row(row.args)})"
                is_void = "False" if is_total(*row.args) else f"None in {queries.row(row.args)}"
                return (
                    carried
                    if is_void == "False"
                    else f"({row.in_doubt} if {is_void} else {carried})"
                )
        assert isinstance(outlook, Awaited)
        waiting = constant(self._waiting(outlook), "waiting")
        return f"{waiting}.ask({queries.row(outlook.source.free)}, now)"

    def _junction(self, outlook: Junction, parts: tuple[Formula, ...]) -> str:
        is_and = isinstance(outlook, And)
        later = [self._expression(part) for part in parts if not _is_plain(part)]
        join = self._module.constant(
            *((questions.every, "every") if is_and else (questions.some, "some"))
        )
        rest = later[0] if len(later) == 1 else f"{join}([{', '.join(later)}])"
        if not (plain := list(filter(_is_plain, parts))):
            return rest
        now = self._queries.test((conjoin if is_and else disjoin)(*plain))
        return f"({rest} if {now} else False)" if is_and else f"(True if {now} else {rest})"

    def _waiting(self, node: Awaited) -> Waiting:
        if id(node) in self._waitings:
            return self._waitings[id(node)]
        queries, source, stores = self._queries, node.source, self._queries.stores
        waiting = self._waitings[id(node)] = self._circuit.add_waiting(node)
        for attribute, operand in (("completes", node.completes), ("lasts", node.lasts)):
            lines = [f"return {self._expression(operand)}"]
            self._module.attach(waiting, attribute, queries.function(attribute, source.free, lines))
        if node.waived != FALSE:
            self._module.attach(waiting, "lapses", queries.at_deadline(node.waived, source.free))
        touched = stores.touched(waiting, source.free, node.concern)
        if (events := triggers(node.concern)) is not None:
            touched = f"{touched} if {queries.any_present(events)} else NONE"
        self._module.attach(
            waiting, "touched", queries.function("touched", (), [f"return {touched}"])
        )
        is_plain = isinstance(source, Until) and node.lasts == TRUE
        if stores.state.takes_late and is_plain and can_sight(node.completes):
            waiting.completions = stores.sightings(node.completes, source.free)
        stores.visits.append((self._circuit, events))
        return waiting


def _is_plain(outlook: Formula) -> bool:
    return not any(isinstance(node, Unfolding) for node in outlook.walk())
