"""Creating the state that a plan declares, and giving it the plan's compiled routines."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from enforcer.engine.backend.code import CodeCache, Compiled, Linker
from enforcer.engine.backend.identifiers import GlobalRef, Symbol
from enforcer.engine.runtime.aggregates import Recount, RunningAggregate
from enforcer.engine.runtime.awaiting import AwaitingTable
from enforcer.engine.runtime.dirty_keys import DirtyFeed, DirtyKeys
from enforcer.engine.runtime.future_operators import kind_of
from enforcer.engine.runtime.indexed import IndexedRows
from enforcer.engine.runtime.last_seen import Projected
from enforcer.engine.runtime.rows import DeferralHeader
from enforcer.engine.runtime.watches import PendingVerdicts, Recalled, Watchlist
from enforcer.engine.state import State
from enforcer.plan import physical as p
from enforcer.plan.terminals import FunctionRef, IndexRef, StateRef, Static, StoredKeys


def resolve(state: State, symbol: Symbol) -> Any:
    """What a symbol stands for in ``state``, which must have been declared."""
    match symbol:
        case StateRef():
            return _structure(state, symbol)
        case StoredKeys(owner):
            return _structure(state, owner).rows
        case IndexRef(owner, by, is_ordered):
            rows: IndexedRows = _structure(state, owner)
            index = rows.indexes[by][0] if isinstance(by, str) else rows.index(by)
            return index.members if is_ordered else index.unordered
        case FunctionRef(function):
            return state.point.guard(function)
        case Static(value):
            return value
    raise TypeError(symbol)


def _structure(state: State, ref: StateRef) -> Any:
    if ref.kind == "deferrals":
        return state.obligations[ref.name].deferrals
    if ref.kind == "awaited rows":
        table = state.tables[ref.name]
        assert isinstance(table, AwaitingTable)
        return table.awaited
    by_kind: dict[str, Mapping[str, object]] = {
        "table": state.tables,
        "aggregate": state.aggregates,
        "dirty keys": state.dirty_keys,
        "last seen": state.last_seen,
        "obligations": state.obligations,
        "circuit": state.circuits.all,
        "leaves": state.circuits.waitings,
        "verdicts": state.verdicts,
        "watchlist": state.watchlists,
    }
    return by_kind[ref.kind][ref.name]


class Binder:
    """Binds a plan to one engine's ``state``, which starts with no structures."""

    def __init__(self, plan: p.PhysicalPlan, code: CodeCache, state: State) -> None:
        self._plan = plan
        self._state = state
        self._rules = {each.rule.name: each.rule for each in plan.rules}
        self._recalls: dict[str, Recalled] = {}
        self.linker = Linker(code, state.point, self._resolve)

    def bind(self) -> None:
        plan, circuits = self._plan, self._state.circuits
        for declaration in plan.state:
            self._create(declaration)
        for name in plan.circuit_order:
            circuits.put_last(circuits.all[name])
        code = self.linker.load(*(name for each in plan.state for name in p.routines_of(each)))
        for declaration in plan.state:
            self._connect(declaration, code)

    def _resolve(self, symbol: Symbol) -> object:
        match symbol:
            case GlobalRef("rule", str(name)):
                return self._rules[name]
            case StateRef("recall", name):
                return self._recalls[name]
        return resolve(self._state, symbol)

    def _create(self, declaration: p.StateDecl) -> None:
        state = self._state
        storage, point = state.storage, state.point
        match d := declaration:
            case p.TableDecl():
                state.add_table(d.table).keeps_latest = d.keeps_latest
            case p.IndexDecl():
                _structure(state, d.state).index(d.columns)
            case p.ComputedIndexDecl():
                prefix_of = self.linker.load(d.prefix_of)[d.prefix_of]
                _structure(state, d.state).index_by(d.name, prefix_of)
            case p.LastSeenDecl():
                state.add_last_seen(d.name).source = d.source
            case p.RecountDecl():
                state.aggregates[d.name] = Recount(d.source, point)
            case p.RunningAggregateDecl():
                table = state.tables[d.table]
                state.aggregates[d.name] = RunningAggregate(d.name, d.source, point, table, storage)
            case p.DirtyKeysDecl():
                state.dirty_keys[d.name] = DirtyKeys(d.name, storage, point)
                state.dirty_keys[d.name].events += d.events
            case p.DirtyFeedDecl():
                feed = DirtyFeed(keys := state.dirty_keys[d.dirty_keys], d.columns)
                keys.feeds.append((d.table, feed))
                if d.is_live:
                    state.tables[d.table].follow(feed)
            case p.ObligationsDecl():
                rule = self._rules[d.rule]
                timers = state.deadlines if d.step.has_deadline else state.expiries
                kind = kind_of(rule, d.step)
                state.obligations[d.name] = kind(d.name, rule, d.step, storage, point, timers)
            case p.DeferralsDecl():
                header = DeferralHeader(d.meaning, d.group, d.key, d.bindings)
                state.obligations[d.obligations].deferrals.serve(state.tables[d.table], header)
            case p.CircuitDecl():
                state.circuits.add(d.name)
            case p.LeavesDecl():
                state.circuits.all[d.circuit].add_waiting(d.name, d.node)
            case p.WatchDecl():
                self._create_watch(d)
            case p.RecallDecl():
                state.recalled.append(d.formula)
                state.history.serve(d.formula)
                self._recalls[d.name] = Recalled(d.formula, d.known, state.history, point)

    def _create_watch(self, declaration: p.WatchDecl) -> None:
        state, rule = self._state, self._rules[declaration.rule]
        name, step, bound = declaration.name, declaration.step, declaration.bound
        # Format version 1 judged all of these on history, where those that it left open stay.
        if not step.residual or name in state.left_open:
            state.watchlists[name] = Watchlist(name, rule, step, bound, state.storage)
            state.history.serve(step.violation)
        if step.residual:
            circuit = state.circuits.all[name]
            state.verdicts[name] = PendingVerdicts(rule, step, bound + step.variables, circuit)

    def _connect(self, declaration: p.StateDecl, code: Mapping[str, Compiled]) -> None:
        state = self._state

        def optional(name: str | None) -> Compiled | None:
            return None if name is None else code[name]

        match d := declaration:
            case p.TableDecl():
                table = state.tables[d.table.name]
                table.begun, table.ended = code[d.begun], code[d.ended]
                table.withdrawn = optional(d.withdrawn)
                if d.endings is not None:
                    table.endings = list(map(self._last_seen, d.endings))
                if isinstance(table, AwaitingTable) and d.residual and d.abandoned:
                    table.residual, table.abandoned = code[d.residual], code[d.abandoned]
            case p.LastSeenDecl():
                state.last_seen[d.name].found = code[d.found]
            case p.RecountDecl() | p.RunningAggregateDecl():
                self._connect_aggregate(d, code)
            case p.ObligationStepsDecl():
                owed = state.obligations[d.name]
                owed.goal, owed.hold = code[d.goal], optional(d.hold)
                owed.completes, owed.lasts = code[d.completes], code[d.lasts]
                owed.touched, owed.lapses = code[d.touched], optional(d.lapses)
                owed.completions = self._last_seen(d.last_met) if d.last_met else None
                if d.cancellations:
                    owed.cancellations = circuit = state.circuits.all[d.cancellations]
                    circuit.listener = owed.take_cancellations
            case p.LeavesDecl():
                leaves = state.circuits.waitings[d.name]
                leaves.completes, leaves.lasts = code[d.completes], code[d.lasts]
                leaves.touched, leaves.lapses = code[d.touched], optional(d.lapses)
                leaves.completions = self._last_seen(d.last_met) if d.last_met else None

    def _connect_aggregate(
        self, d: p.RecountDecl | p.RunningAggregateDecl, code: Mapping[str, Compiled]
    ) -> None:
        aggregates = self._state.aggregates
        aggregate = aggregates[d.name]
        aggregate.wider = aggregates[d.wider] if d.wider else None
        if isinstance(d, p.RecountDecl):
            aggregate.inputs = code[d.inputs]
        else:
            assert isinstance(aggregate, RunningAggregate)
            aggregate.split, aggregate.keys_of = code[d.split], code[d.keys_of]
            aggregate.begins, aggregate.ends = code[d.begins], code[d.ends]

    def _last_seen(self, lookup: p.LastSeenLookup) -> Projected:
        return Projected(self._state.last_seen[lookup.name], lookup.columns)
