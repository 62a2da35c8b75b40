"""Items that were routed under another policy, as happens while an edit is rolled out."""

from __future__ import annotations

from enforcer.model.decimals import is_spelling
from enforcer.model.events import Events
from enforcer.model.values import Row, Type
from enforcer.plan.deployed import DeployedPolicy
from enforcer.wire.items import Item

_UNJUDGED = "it was routed under another policy, and this one could not judge it"


class Refitter:
    def __init__(self, policy: DeployedPolicy, shard: int, *, accepts_loss: bool) -> None:
        self._routing = policy.routing
        self._shapes = policy.layout.shapes
        self._accepts_loss = accepts_loss
        self._shard = shard
        self._split = policy.splitter.split

    def __call__(self, routing: bytes, items: list[Item]) -> None:
        """Split the events of ``items`` as this policy does, unless ``routing`` says they are.

        A batch of version 1 says nothing of its routing, and is taken to have missed nothing.
        """
        if routing != self._routing.digest:
            is_checked = routing and not self._accepts_loss
            starved = self._routing.groups_missed_by(routing) if is_checked else set()
            for item in items:
                self._refit(item, starved)

    def _refit(self, item: Item, starved: set[str]) -> None:
        extra = item.extra
        subject = extra.subject if extra and not extra.refusal else None
        parts = {"": {item.event: {item.row: None}}} if item.event else item.parts or {}
        if not parts and not subject:
            return
        found = [(n, row) for part in parts.values() for n in part for row in part[n]]
        events: Events = {}
        for name, row in [*found, subject] if subject else found:
            if self._fits(name, row):
                events.setdefault(name, {})[row] = None
        parts = self._split(events).get(self._shard, {})
        # Where no rule reads the event, none can forbid it.
        if extra and subject and subject[0] in self._shapes:
            name, row = subject
            judges = {group for group, part in parts.items() if row in part.get(name, ())}
            if not judges or judges & starved:
                extra.refusal = _UNJUDGED
                events.pop(name, None)
                parts = self._split(events).get(self._shard, {}) if events else {}
        item.event, item.row, item.parts = "", (), parts

    def _fits(self, name: str, row: Row) -> bool:
        kinds = list(map(Type, self._shapes.get(name, ())))
        if name not in self._shapes or list(map(Type.of, row)) != [k.carrier for k in kinds]:
            return False
        pairs = zip(kinds, row, strict=True)
        return all(is_spelling(str(value)) for kind, value in pairs if kind is Type.DECIMAL)
