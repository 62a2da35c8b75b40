"""Bringing a shard's state from the layout of one policy to that of the next."""

from __future__ import annotations

from collections.abc import Mapping

from enforcer.deployment.layout import Layout
from enforcer.engine.engine import Engine
from enforcer.store.cache import Cache, Namespace


def namespaces(
    cache: Cache, layout: Layout, generations: Mapping[str, int]
) -> dict[str, Namespace]:
    return {group: Namespace(cache, _prefix(group, generations)) for group in layout.groups}


def _prefix(group: str, generations: Mapping[str, int]) -> str:
    """A group that starts afresh gets a new generation, so that it never reads its old rows."""
    return f"{group}@{generations.get(group, 0)}/"


def drop_unused(cache: Cache, old: Layout, new: Layout, generations: dict[str, int]) -> None:
    """Delete what no rule of the new policy reads."""
    for name, before in old.groups.items():
        prefix = _prefix(name, generations)
        if not new.carried_over(name, old):
            cache.drop(prefix)
            generations[name] = generations.get(name, 0) + 1
            continue
        now = new.groups[name]
        for gone in {*before.tables, *before.obligations} - {*now.tables, *now.obligations}:
            cache.drop(prefix + gone)
        for gone in set(before.derived) - set(now.derived):
            cache.drop(f"{prefix}{gone}\0")


def derive_missing(
    cache: Cache, old: Layout, new: Layout, group: str, engine: Engine, storage: Namespace
) -> None:
    """Work out the indexes and tallies that the new policy adds to the tables that it keeps."""
    if before := new.carried_over(group, old):
        for name, (table, take_in) in engine.state.derived().items():
            if name not in before.derived:
                for key in cache.stored_keys(storage.prefix + table):
                    take_in(key)
        if not engine.state.keeps_history:
            cache.drop(f"{storage.prefix}history\0")
