"""Bringing a shard's state from the layout of one policy to that of the next."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Mapping

from enforcer.analysis.sharding import Group
from enforcer.engine import Engine, MemoryStorage
from enforcer.engine.evaluator import Evaluator
from enforcer.engine.holdings import Holdings
from enforcer.engine.migration.carrying import Carrier, carried_duties, carried_tables
from enforcer.engine.migration.inheritance import Inherited, inheritance
from enforcer.engine.runtime.indexed import index_name
from enforcer.engine.state import State
from enforcer.model.values import Row
from enforcer.plan.deployed import DeployedPolicy
from enforcer.plan.layout import Layout
from enforcer.store.cache import Cache, Namespace


def open_engines(
    cache: Cache,
    policy: DeployedPolicy,
    earlier: Layout,
    generations: dict[str, int],
    faults: Counter[tuple[str, str]],
) -> dict[str, Engine]:
    """An engine for each group of rules, with the state that ``earlier`` left migrated to it."""
    if earlier != policy.layout:
        drop_unused(cache, earlier, policy.layout, generations)
    engines = {}
    for group in policy.shard_plan.groups:
        storage = Namespace(cache, prefix_of(group.name, generations))
        engines[group.name] = engine = Engine(group.plans, storage, faults=faults)
        Holdings(engine._state, group)
        if earlier != policy.layout:
            derive_missing(cache, earlier, policy, group, engine, storage)
        drop_history(cache, engine, storage)
    return engines


def prefix_of(group: str, generations: Mapping[str, int]) -> str:
    """A group that starts afresh gets a new generation, so that it never reads its old rows."""
    return f"{group}@{generations.get(group, 0)}/"


def drop_unused(cache: Cache, old: Layout, new: Layout, generations: dict[str, int]) -> None:
    """Delete what no rule of the new policy reads."""
    for name, before in old.groups.items():
        prefix = prefix_of(name, generations)
        if not new.carried_over(name, old):
            cache.drop(prefix)
            generations[name] = generations.get(name, 0) + 1
            continue
        now = new.groups[name]
        for gone in {*before.tables, *before.obligations} - {*now.tables, *now.obligations}:
            cache.drop(prefix + gone)
        # What version 1 left open on history is listed in an index that no layout names now.
        lists = {index_name(name, ()) for name in now.obligations if name.startswith("watch:")}
        for gone in set(before.derived) - set(now.derived) - lists:
            cache.drop(f"{prefix}{gone}\0")


def derive_missing(
    cache: Cache,
    old: Layout,
    policy: DeployedPolicy,
    group: Group,
    engine: Engine,
    storage: Namespace,
) -> None:
    """Work out the tables, indexes and tallies that the new policy adds to what it keeps."""
    new, specification = policy.layout, policy.specification
    if not (before := new.carried_over(group.name, old)):
        return
    state, inherited = engine._state, inheritance(specification, group.plans, before)
    relived = [name for name, how in inherited.items() if how is Inherited.FROM_HISTORY]
    made = _from_history(group, state, relived) if relived else {}
    for name in (name for name, how in inherited.items() if how is Inherited.RENAMED):
        table = state.tables[name]
        assert table.former_name
        former = storage.rows(table.former_name)
        made[name] = list(cache.stored_keys(storage.prefix + table.former_name))
        for key in made[name]:
            table.adopt(key, former.get(key))
    carrier = Carrier(cache, storage, state, before)
    for name, carries in carried_tables(specification, before).items():
        if inherited.get(name) is Inherited.CARRIED:
            made[name] = carrier.fill(name, carries)
    for pair in carried_duties(specification, group.plans, before, new.groups[group.name]).items():
        carrier.move(*pair)
    for name, (source, take_in) in state.derived().items():
        if source in made:
            keys: Iterable[Row] = made[source]
        else:
            is_new = source and name not in before.derived
            keys = cache.stored_keys(storage.prefix + source) if is_new else ()
        for key in keys:
            take_in(key)


def _from_history(group: Group, state: State, names: list[str]) -> dict[str, list[Row]]:
    """Fill these tables by going through the retained history again. Return the keys it made."""
    scratch, history = Evaluator(group.plans, memory := MemoryStorage()), state.history
    scratch.state.point.position = history.first - 1
    scratch.state.history.skip_to(history.first)
    for position in range(history.first, history.last + 1):
        scratch.relive(history.time(position), history.events_at(position))
    scratch.close(state.point.closed)
    scratch.state.save()
    made = {}
    for name, rows in memory.tables.items():
        if name in names:
            for key, row in rows.items():
                state.tables[name].adopt(key, row)
        elif name.partition(".")[0] in names and not name.endswith(".counted"):
            target = state.storage.rows(name)
            for key, row in rows.items():
                target[key] = row
        else:
            continue
        made[name] = list(rows)
    # What an awaited row waits for has its deadlines, and its table holds counts in memory.
    while (due := scratch.state.deadlines.next_due) < math.inf:
        for owner, key in scratch.state.deadlines.pop():
            if owner.partition(".")[0] in names:
                state.deadlines.push(int(due), owner, key)
    for table in (each for each in state.awaiting if each.name in names):
        table.circuit.reload()
        for queues in (table.awaited, *table.circuit.waitings):
            queues.reload()
    return made


def drop_history(cache: Cache, engine: Engine, storage: Namespace) -> None:
    """Once no formula is judged on it."""
    if not engine._state.keeps_history:
        cache.drop(f"{storage.prefix}history\0")
