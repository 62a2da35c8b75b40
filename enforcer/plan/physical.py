"""The physical plan of a policy: its routines, and declarations of the state that they use.

A plan is data, and no engine's state is in it. A backend creates the declared state, in order, and
gives each piece the routines that its declaration names.
"""

from __future__ import annotations

from msgspec import Struct

from enforcer.analysis.nodes import Awaited, Table
from enforcer.analysis.steps import Oblige, RulePlan, Watch
from enforcer.model.tree import Aggregate, Formula, Var
from enforcer.plan.statements import Block, Routine
from enforcer.plan.terminals import StateRef


class LastSeenLookup(Struct, frozen=True):
    """Last-seen times, looked up by these columns of a longer key."""

    name: str
    columns: tuple[int, ...]


class TableDecl(Struct, frozen=True):
    table: Table
    begun: str
    ended: str
    withdrawn: str | None
    #: Both are given if the future decides the operand.
    residual: str | None
    abandoned: str | None
    #: When each thing that ends a row last happened. None if late events cannot be dated back.
    endings: tuple[LastSeenLookup, ...] | None
    keeps_latest: bool


class IndexDecl(Struct, frozen=True):
    state: StateRef
    columns: tuple[int, ...]


class ComputedIndexDecl(Struct, frozen=True):
    state: StateRef
    name: str
    prefix_of: str


class RecountDecl(Struct, frozen=True):
    """An aggregate that is computed from a group's rows when it is asked for."""

    name: str
    source: Aggregate
    wider: str | None
    inputs: str


class RunningAggregateDecl(Struct, frozen=True):
    name: str
    source: Aggregate
    wider: str | None
    table: str
    split: str
    begins: str
    ends: str
    keys_of: str


class DirtyKeysDecl(Struct, frozen=True):
    name: str
    #: The events that make a key dirty, each with the columns that hold the key.
    events: tuple[tuple[str, tuple[int, ...]], ...]


class DirtyFeedDecl(Struct, frozen=True):
    """A table whose rows give dirty keys: when those are rebuilt, and as rows change if live."""

    dirty_keys: str
    table: str
    columns: tuple[int, ...]
    is_live: bool


class LastSeenDecl(Struct, frozen=True):
    name: str
    source: Formula
    found: str


class ObligationsDecl(Struct, frozen=True):
    name: str
    rule: str
    step: Oblige


class ObligationStepsDecl(Struct, frozen=True):
    """How the obligations are seen to. Other rules may rely on them before this is planned."""

    name: str
    goal: str
    hold: str | None
    completes: str
    lasts: str
    lapses: str | None
    touched: str
    last_met: LastSeenLookup | None
    #: The circuit that decides which obligations are cancelled.
    cancellations: str | None


class DeferralsDecl(Struct, frozen=True):
    obligations: str
    table: str
    meaning: str
    #: The columns of the table that give a row's group, and its obligation's key.
    group: tuple[int, ...]
    key: tuple[int, ...]
    #: Indexes into the bindings, each with the column that fills it.
    bindings: tuple[tuple[int, int], ...]


class CircuitDecl(Struct, frozen=True):
    name: str


class LeavesDecl(Struct, frozen=True):
    """The leaves of a circuit that wait for one future operator."""

    name: str
    circuit: str
    node: Awaited
    completes: str
    lasts: str
    lapses: str | None
    touched: str
    last_met: LastSeenLookup | None


class WatchDecl(Struct, frozen=True):
    """The open instances of a monitored rule: in the circuit of that name, or on history."""

    name: str
    rule: str
    step: Watch
    bound: tuple[Var, ...]


class RecallDecl(Struct, frozen=True):
    """A formula that is judged on retained history, given values for the ``known`` variables."""

    name: str
    formula: Formula
    known: tuple[Var, ...]


StateDecl = (
    TableDecl | IndexDecl | ComputedIndexDecl | RecountDecl | RunningAggregateDecl | DirtyKeysDecl
    | DirtyFeedDecl | LastSeenDecl | ObligationsDecl | ObligationStepsDecl | DeferralsDecl
    | CircuitDecl | LeavesDecl | WatchDecl | RecallDecl
)  # fmt: skip


def routines_of(declaration: StateDecl) -> list[str]:
    """The routines that the declared state calls."""
    named: tuple[str | None, ...] = ()
    match d := declaration:
        case TableDecl():
            named = d.begun, d.ended, d.withdrawn, d.residual, d.abandoned
        case ComputedIndexDecl():
            named = (d.prefix_of,)
        case RecountDecl():
            named = (d.inputs,)
        case RunningAggregateDecl():
            named = d.split, d.begins, d.ends, d.keys_of
        case LastSeenDecl():
            named = (d.found,)
        case ObligationStepsDecl():
            named = d.goal, d.hold, d.completes, d.lasts, d.lapses, d.touched
        case LeavesDecl():
            named = d.completes, d.lasts, d.lapses, d.touched
    return [name for name in named if name is not None]


class EntryPoints(Struct, frozen=True):
    """The routines that the step function runs, each on a time-point's events and timestamp."""

    #: False if no pass would find anything to do, as at most time-points.
    is_eventful: str
    #: The rules and obligations that can suppress.
    suppress: str
    #: Those that can cause, or that read what is caused, if there are any.
    enforce: str | None
    #: The rules that can set themselves off, on the newest causes alone, if there are any.
    follow: str | None
    #: The monitored rules, on the enforced time-point.
    monitor: str
    #: Brings the tables up to date.
    record: str


class RuleParts(Struct, frozen=True):
    routine: str
    #: Returns true if the rule may have something to do.
    check: Block
    #: The events without which it suppresses nothing, or None if it needs none.
    suppresses_on: tuple[str, ...] | None
    #: Whether it does nothing but suppress, by looking at tables alone.
    only_suppresses: bool


class SingleEventParts(Struct, frozen=True):
    """What `passes.single_event` makes a routine from, for each event."""

    rules: tuple[RuleParts, ...]
    #: Returns true if open obligations or residuals may need the time-point.
    check: Block
    record: Block


class PhysicalPlan(Struct, frozen=True):
    rules: tuple[RulePlan, ...]
    #: Whether it keeps what only late events need.
    takes_late: bool
    state: tuple[StateDecl, ...]
    #: Each circuit comes after those whose answers it reads.
    circuit_order: tuple[str, ...]
    routines: dict[str, Routine]
    entry_points: EntryPoints
    single_event: SingleEventParts
    #: A few words for some of the state, from which a backend can make readable names.
    labels: dict[str, str]
