"""How one policy's routing compares with another's, so that an edit can be rolled out."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import replace

import orjson

from enforcer.analysis.sharding import Group, ShardPlan
from enforcer.plan.layout import Layout

_WIDTH = 4


def _fingerprint(*facts: object) -> bytes:
    described = orjson.dumps(facts, option=orjson.OPT_SORT_KEYS)
    return hashlib.blake2b(described, digest_size=_WIDTH).digest()


class Routing:
    def __init__(self, plan: ShardPlan, shapes: Mapping[str, list[str]]) -> None:
        def needs(group: Group) -> set[bytes]:
            is_sharded = bool(group.key)
            found = {_fingerprint(n, shapes[n], at, is_sharded) for n, at in group.routes.items()}
            return found | {_fingerprint("every time-point")} if group.sees_all else found

        self._needs = {group.name: needs(group) for group in plan.groups}
        whole = _fingerprint([(group.name, group.routes) for group in plan.groups])
        #: A fingerprint of all the groups, and then one for each way in which an event is sent.
        self.digest = whole + b"".join(sorted(set().union(*self._needs.values())))

    def groups_missed_by(self, digest: bytes) -> set[str]:
        """The groups that a router with ``digest`` does not send all that they read."""
        sent = {digest[at : at + _WIDTH] for at in range(_WIDTH, len(digest), _WIDTH)}
        return {group for group, needs in self._needs.items() if not needs <= sent}


def named(plan: ShardPlan, names: list[str]) -> ShardPlan:
    groups = (replace(group, name=name) for group, name in zip(plan.groups, names, strict=True))
    return replace(plan, groups=tuple(groups))


def named_as_before(plan: ShardPlan, earlier: Layout) -> ShardPlan:
    """A group is called after its key's argument. If only that is renamed, its state must stay."""
    names = [group.name for group in plan.groups]
    for position, group in enumerate(plan.groups):
        for name, before in earlier.groups.items():
            common = group.routes.keys() & before.routes.keys()
            columns = [(group.routes[event], before.routes[event]) for event in common]
            is_alike = all(a == b for a, b in columns) and any(a is not None for a, _ in columns)
            if is_alike and names[position] not in earlier.groups and name not in names:
                names[position] = name
    return named(plan, names)
