"""Dropping a key, checked against an engine that never saw the key."""

from collections import Counter

from enforcer.analysis.keys import KeyColumn, KeyColumns
from enforcer.analysis.sharding import plan_shards
from enforcer.engine import Engine, MemoryStorage

#: These have a row or two however little the engine holds, or keep a blank for what was dropped.
_NOT_COMPARED = ("deadlines", "expiries", "history", ".counts", ".spills", ".pages", ".extents")


def _gist(commands):
    return Counter((c.ts, c.action, c.event, c.args, c.event or c.bindings) for c in commands)


def _run(engine, trace, is_wanted):
    commands = []
    for ts, events in trace:
        kept = {n: {row: None for row in rows if is_wanted(n, row)} for n, rows in events.items()}
        commands += engine.step(ts, {name: rows for name, rows in kept.items() if rows})
    return commands


def check_dropping(verdict, trace, until, counts):
    """``trace`` has its events grouped by name."""
    specification = verdict.specification
    for group in plan_shards(verdict.plans, specification.events).groups:
        if group.key:
            _check_keyed(group, KeyColumns.of(group, specification.events), trace, until, counts)
        else:
            _check_unsharded(group, specification.events, trace, until, counts)


def _commonest(keys, trace):
    owners = Counter(
        row[keys.events[name].position]
        for _, events in trace
        for name in events
        if name in keys.events
        for row in events[name]
    )
    return next((owner for owner, _ in owners.most_common(1)), None)


def _check_keyed(group, keys, trace, until, counts):
    past, future = trace[: len(trace) // 2], trace[len(trace) // 2 :]
    if (owner := _commonest(keys, past)) is None:
        return

    def is_read(name, _row):
        return name in group.routes

    def is_others(name, row):
        column = keys.events.get(name)
        return name in group.routes and (column is None or row[column.position] != owner)

    dropped = Engine(group.plans, ours := MemoryStorage(), keys=keys)
    stranger = Engine(group.plans, theirs := MemoryStorage(), keys=keys)
    _run(dropped, past, is_read)
    _run(stranger, past, is_others)
    counts["keys dropped"] += 1
    assert dropped.drop_key(str(owner)) == []
    assert dropped.inspect(str(owner), 0, 1) == []
    # An event with no key may leave rows about any key, and the stranger still has those.
    has_keyless = len(keys.events) < len(group.routes)
    if not has_keyless:
        assert dropped.open_obligations() == stranger.open_obligations(), "a duty was not dropped"
        for name, rows in ours.tables.items():
            if not name.endswith(_NOT_COMPARED):
                assert len(rows) <= len(theirs.rows(name)), f"{name} keeps rows of a dropped key"
    later = [
        _run(engine, future, is_others if has_keyless else is_read) + engine.close(until)
        for engine in (dropped, stranger)
    ]
    assert _gist(later[0]) == _gist(later[1]), f"dropping {owner!r} left a trace in {trace}"


def _check_unsharded(group, ontology, trace, until, counts):
    """Keys are entangled there, so this only shows that the state stays whole."""
    columns = {n: KeyColumn(0, ontology[n].types[0]) for n in group.routes if ontology[n].types}
    keys = KeyColumns(columns, is_unsharded=True)
    past, future = trace[: len(trace) // 2], trace[len(trace) // 2 :]
    if (owner := _commonest(keys, past)) is None:
        return
    engine = Engine(group.plans, storage := MemoryStorage(), keys=keys)
    _run(engine, past, lambda *_: True)
    engine.drop_key(str(owner))
    engine.save()
    restarted = Engine(group.plans, storage, keys=keys)
    _run(restarted, future, lambda *_: True)
    restarted.close(until)
    assert min(restarted.open_obligations().values(), default=0) >= 0
    counts["keys dropped from unsharded rules"] += 1
