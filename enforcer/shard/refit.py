"""Items that were routed under another policy, as happens while an edit is rolled out."""

from __future__ import annotations

from enforcer.deployment.formats import Item
from enforcer.deployment.preparation import Deployment
from enforcer.engine.commands import Events
from enforcer.engine.routing import Splitter
from enforcer.language.values import Row, Type

_UNJUDGED = "it was routed under another policy, and this one could not judge it"


class Refitter:
    def __init__(self, deployment: Deployment, shard: int) -> None:
        self._routing = deployment.routing
        self._shapes = deployment.layout.shapes
        self._shard = shard
        self._split = Splitter(deployment.shard_plan, deployment.shards).split

    def __call__(self, routing: str, items: list[Item]) -> None:
        """Split the events of ``items`` as this policy does, unless ``routing`` says they are."""
        if routing != self._routing:
            for item in items:
                self._refit(item)

    def _refit(self, item: Item) -> None:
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
        item.event, item.row, item.parts = "", (), parts
        if extra and subject:
            name, row = subject
            judged = any(row in part.get(name, ()) for part in parts.values())
            # Where no rule reads the event, none can forbid it.
            if name in self._shapes and not judged:
                extra.refusal = _UNJUDGED

    def _fits(self, name: str, row: Row) -> bool:
        return list(map(Type.of, row)) == self._shapes.get(name)
