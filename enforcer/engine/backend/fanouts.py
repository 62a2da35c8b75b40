"""Compiling a rule that opens a duty for each of many rows, so that it uses `Deferrals`."""

from __future__ import annotations

from enforcer.analysis.fanout import Fanout, listing
from enforcer.analysis.queries import query
from enforcer.analysis.steps import ForEach
from enforcer.engine.backend.module import guarded, indent, tuple_of
from enforcer.engine.backend.queries import Queries
from enforcer.engine.runtime.obligations import Obligations
from enforcer.engine.runtime.rows import DeferralHeader
from enforcer.model import names as stored_names
from enforcer.model.tree import WILDCARD


def deferring(
    case: ForEach, found: Fanout, holder: Obligations, queries: Queries, body: list[str]
) -> list[str]:
    """Statements that run ``body`` for the rows that are not parked, and note the requests."""
    module, request, row = queries.module, found.request, found.rows.table.key
    named = [var for var in case.variables if var.name != WILDCARD]
    header = DeferralHeader(
        meaning=stored_names.deferral_meaning(
            found.rows.table.name, case.condition, case.variables
        ),
        group=found.places,
        key=tuple(map(row.index, found.duty.formula.free)),
        names=tuple((n, row.index(var)) for n, var in enumerate(named) if var in row),
    )
    holder.deferrals.serve(queries.stores.table(found.rows.table), header)
    deferrals = module.constant(holder.deferrals, "deferrals")
    condition = listing(query(case.condition, case.sure), found, f"{deferrals}.members")
    # A row that ends now and begins anew is not the one that was parked.
    is_parked = (
        f"{deferrals}.count and {queries.test(found.rows.table.keep)} and "
        f"{deferrals}.is_parked({queries.row(found.duty.formula.free)}, {queries.row(row)})"
    )
    bindings = tuple_of(
        f"({module.constant(var.name, f'name {var.name}')}, "
        f"{module.variable(var) if var in request.free else 0})"
        for var in named
    )
    group = queries.row(row[place] for place in found.places)
    note = f"{deferrals}.note({group}, DutyOrigin(now, point.position, {bindings}))"
    instances = queries.solutions(case.variables, condition, frozenset())
    requests = queries.solutions(request.free, request, frozenset())
    return [
        f"for {queries.row(case.variables)} in {instances}:",
        *indent(guarded(f"not ({is_parked})", body)),
        f"if {deferrals}.is_needed:",
        *indent([f"for {queries.row(request.free)} in {requests}:", *indent([note])]),
    ]
