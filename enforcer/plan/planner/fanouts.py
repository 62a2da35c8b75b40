"""Planning a rule that opens an obligation for each of many rows, so that it defers repeats."""

from __future__ import annotations

from enforcer.analysis.fanout import Fanout, with_deferred_rows
from enforcer.analysis.queries import query
from enforcer.analysis.steps import ForEach
from enforcer.model import names
from enforcer.model.tree import WILDCARD
from enforcer.model.values import Type
from enforcer.plan.expressions import BindingsOf, NewOrigin, RowOf, Scan, StateTest
from enforcer.plan.passes.folding import all_of, branch, loop, negated
from enforcer.plan.physical import DeferralsDecl
from enforcer.plan.planner.conditions import row_of
from enforcer.plan.planner.searches import QueryPlanner
from enforcer.plan.statements import Block, UpdateState
from enforcer.plan.terminals import LiteralValue, StateRef

#: Stands for a value that each row of the table fills in later.
_PLACEHOLDER = LiteralValue(0, Type.INT)


def deferring(
    case: ForEach, found: Fanout, obligations: str, queries: QueryPlanner, body: Block
) -> Block:
    """Run ``body`` for the rows that are not parked, and note the requests."""
    request, table, key = found.request, found.rows.table, found.duty.formula.free
    named = [var for var in case.variables if var.name != WILDCARD]
    declaration = DeferralsDecl(
        obligations,
        table=queries.catalog.table(table).name,
        meaning=names.deferral_meaning(table.name, case.condition, case.variables),
        group=found.columns,
        key=tuple(map(table.key.index, key)),
        bindings=tuple((n, table.key.index(v)) for n, v in enumerate(named) if v in table.key),
    )
    queries.catalog.declare(declaration)
    deferrals = StateRef("deferrals", obligations)
    # A row that ends now and begins anew is not the row that was parked.
    is_parked = all_of([
        StateTest("count", deferrals),
        queries.test(table.keep),
        StateTest("is_parked", deferrals, (RowOf(key), RowOf(table.key))),
    ])  # fmt: skip
    bindings = BindingsOf(
        tuple(var.name for var in named),
        tuple(var if var in request.free else _PLACEHOLDER for var in named),
    )
    group = row_of(table.key[column] for column in found.columns)
    note = UpdateState("note", deferrals, (group, NewOrigin(bindings)))
    condition = with_deferred_rows(query(case.condition, case.sure), found, obligations)
    instances = queries.solutions(case.variables, condition, frozenset())
    requests = queries.solutions(request.free, request, frozenset())
    noting = loop((Scan(RowOf(request.free), requests),), [note])
    return (
        *loop((Scan(RowOf(case.variables), instances),), branch(negated(is_parked), body)),
        *branch(StateTest("is_needed", deferrals), noting),
    )
