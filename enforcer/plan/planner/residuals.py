"""Planning residuals: expressions that give true, false, or a formula for a circuit to follow."""

from __future__ import annotations

from enforcer.analysis.guards import triggers
from enforcer.analysis.lateness import can_keep_last_seen
from enforcer.analysis.nodes import Awaited, Carried, Some, Unfolding
from enforcer.model import names
from enforcer.model.logic import conjoin, disjoin
from enforcer.model.tree import FALSE, TRUE, And, Formula, Junction, Not, Until, is_total
from enforcer.plan.expressions import (
    NO_ROWS,
    Combined,
    HasUndefined,
    IfElse,
    Inverse,
    ListOf,
    ResidualExpr,
    RowOf,
    Scan,
    StateResidual,
)
from enforcer.plan.passes.folding import if_else, select, settled
from enforcer.plan.physical import LeavesDecl
from enforcer.plan.planner.catalog import Visit
from enforcer.plan.planner.conditions import CONTEXT, any_occurs, row_of
from enforcer.plan.planner.searches import QueryPlanner
from enforcer.plan.planner.touched import last_seen, touched
from enforcer.plan.statements import Return
from enforcer.plan.terminals import ALWAYS, NEVER, NOW, Known, StateRef


def plan_residual(
    queries: QueryPlanner, circuit: str, residual: Formula, takes_late: bool
) -> ResidualExpr:
    """Declare a circuit of that name, and return the expression whose results it follows."""
    circuits = queries.catalog.circuits
    planner = _ResidualPlanner(queries, queries.catalog.circuit(circuit), takes_late)
    expression = planner.plan(residual)
    # The tables that it reads have circuits too, whose answers it needs.
    circuits[circuit] = circuits.pop(circuit)
    return expression


class _ResidualPlanner:
    def __init__(self, queries: QueryPlanner, circuit: StateRef, takes_late: bool) -> None:
        self._queries = queries
        self._circuit = circuit
        self._takes_late = takes_late
        self._leaves: dict[int, StateRef] = {}

    def plan(self, residual: Formula) -> ResidualExpr:
        queries = self._queries
        if _is_query(residual):
            return settled(queries.test(residual))
        match residual:
            case Not(body):
                return Inverse(self.plan(body))
            case Junction():
                return self._junction(residual)
            case Some(wanted, guard, body):
                known = tuple(var for var in residual.free if var not in wanted)
                scan = Scan(RowOf(wanted), queries.solutions(wanted, guard, frozenset(known)))
                some = Combined("some", select((scan,), self.plan(body), "lazy"))
                return queries.routines.helper("some", (*CONTEXT, *known), (Return(some),))
            case Carried(atom):
                table, row = queries.catalog.table(atom.table), row_of(atom.args)
                carried = StateResidual("carried", table, (*CONTEXT, row))
                if is_total(*atom.args):
                    return carried
                return IfElse(HasUndefined(row), Known(atom.if_undefined), carried)
        assert isinstance(residual, Awaited)
        return StateResidual("ask", self._leaves_of(residual), (RowOf(residual.source.free), NOW))

    def _junction(self, junction: Junction) -> ResidualExpr:
        is_and = isinstance(junction, And)
        later = tuple(self.plan(part) for part in junction.parts if not _is_query(part))
        rest = Combined("every" if is_and else "some", ListOf(later)) if later[1:] else later[0]
        if not (present := list(filter(_is_query, junction.parts))):
            return rest
        test = self._queries.test((conjoin if is_and else disjoin)(*present))
        return if_else(test, rest, NEVER) if is_and else if_else(test, ALWAYS, rest)

    def _leaves_of(self, node: Awaited) -> StateRef:
        if id(node) in self._leaves:
            return self._leaves[id(node)]
        queries, catalog, key = self._queries, self._queries.catalog, node.source.free
        name = names.leaves_name(self._circuit.name, len(self._leaves))
        state = self._leaves[id(node)] = StateRef("leaves", name)
        catalog.reserve(state)
        completes = queries.define("completes", key, self.plan(node.completes))
        lasts = queries.define("lasts", key, self.plan(node.lasts))
        lapses = queries.at_deadline(node.lapses, key) if node.lapses != FALSE else None
        keys, events = touched(queries, state, key, node.concern), triggers(node.concern)
        concerned = queries.define("touched", (), if_else(any_occurs(events), keys, NO_ROWS))
        is_eventually = isinstance(node.source, Until) and node.lasts == TRUE
        met = None
        if self._takes_late and is_eventually and can_keep_last_seen(node.completes):
            met = last_seen(queries, node.completes, key)
        circuit = self._circuit.name
        catalog.declare(
            LeavesDecl(name, circuit, node, completes, lasts, lapses, concerned, met), state
        )
        catalog.visits.append(Visit(self._circuit, events))
        return state


def _is_query(residual: Formula) -> bool:
    """Whether the present decides it."""
    return not any(isinstance(node, Unfolding) for node in residual.walk())
