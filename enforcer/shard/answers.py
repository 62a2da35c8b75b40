"""Sending a shard's commands and decisions."""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Sequence
from typing import Any

from enforcer.deployment.addressing import decision_partition, id_suffix
from enforcer.deployment.formats import Copy, Extra, WithheldDecision
from enforcer.deployment.preparation import Deployment
from enforcer.engine.commands import CAUSE, Command
from enforcer.kafka.outbox import Outbox
from enforcer.shard.confirmations import Unconfirmed
from enforcer.shard.merge import Merge
from enforcer.store.cache import Cache
from enforcer.traces.output import command_record, decision_record, dump_json


class Answers:
    def __init__(
        self,
        shard: int,
        deployment: Deployment,
        cache: Cache,
        outbox: Outbox,
        counts: Counter[tuple[str, str]],
    ) -> None:
        self.unconfirmed = Unconfirmed(cache, deployment.settings.resend_after)
        #: Gated records that have been allowed since the last checkpoint.
        self.copies: list[Copy] = []
        self._specification = deployment.specification
        self._outbox = outbox
        self._counts = counts
        topics = deployment.topics
        self._commands_topic, self._decisions_topic = topics.commands, topics.decisions
        self._decision_partitions = deployment.partitions[topics.decisions]
        self._groups = {
            name: (f"{topics.name} {shard} {name}", group.routes)
            for name, group in deployment.layout.groups.items()
        }
        self._id_suffix = id_suffix(shard)
        self._decided: list[tuple[str, bytes]] = []
        self._withheld_rows = cache.rows("withheld", WithheldDecision)
        #: The offsets of those rows, by source.
        self._withheld: dict[str, deque[int]] = {}
        for source, offset in sorted(cache.stored_keys("withheld")):
            self._withheld.setdefault(str(source), deque()).append(int(offset))

    def send(self, commands: list[Command], group: str, at: float) -> list[dict[str, Any]]:
        """Send the commands of one engine, and return their records."""
        scope, routes = self._groups[group]
        sent = []
        for command in commands:
            record = command_record(command, self._specification, scope, self._id_suffix)
            # Commands about one key share a partition, and so stay in order.
            place, rule = routes.get(command.event or ""), command.rule.name
            key = (rule if place is None else str(command.args[place])).encode()
            data = dump_json(record)
            self._outbox.send(self._commands_topic, data, key)
            self._counts[command.action, rule] += 1
            if command.action == CAUSE:
                self.unconfirmed.track(record, key, data, int(at))
            sent.append(record)
        return sent

    def resend(self, at: float) -> bool:
        """Send again the commands whose confirmation is due. Return whether there were any."""
        due = list(self.unconfirmed.due(int(at)))
        for key, command in due:
            self._outbox.send(self._commands_topic, command, key)
        return bool(due)

    def decide(
        self, extra: Extra, offset: int, ts: int, commands: Sequence[dict[str, Any]]
    ) -> None:
        """Answer the item at ``offset`` of its source, given the commands that it led to."""
        decision = decision_record(ts, extra.subject, commands)
        if extra.refusal:
            decision |= {"allow": False, "reason": extra.refusal}
        if extra.copy and decision["allow"]:
            self.copies.append(extra.copy)
        if not extra.request:
            return
        data = dump_json({"request": extra.request, **decision})
        if extra.shared:
            # Whatever is sent after the answer must come later on those other shards too.
            row = WithheldDecision(extra.request, data.decode())
            self._withheld_rows[extra.shared, offset] = row
            self._withheld.setdefault(extra.shared, deque()).append(offset)
        else:
            self._decided.append((extra.request, data))

    def flush(self, merge: Merge) -> bool:
        """Send the decisions that may go, all at once, so that they share requests to the broker.

        Return whether there were any.
        """
        for source, offsets in list(self._withheld.items()):
            while offsets and offsets[0] < merge.delivered(source):
                row = self._withheld_rows.get(key := (source, offsets.popleft()))
                assert row
                self._decided.append((row.request, row.json.encode()))
                del self._withheld_rows[key]
            if not offsets:
                del self._withheld[source]
        decided, self._decided = self._decided, []
        for request, data in decided:
            partition = decision_partition(request, self._decision_partitions)
            self._outbox.send(self._decisions_topic, data, request.encode(), partition, urgent=True)
        return bool(decided)
