"""One shard: its engines and their answers, as a deterministic function of its log."""

from __future__ import annotations

import logging
import time
from typing import Any

from enforcer.deployment import formats, migration
from enforcer.deployment.layout import Layout
from enforcer.deployment.preparation import Deployment
from enforcer.diagnostics import EnforcerError
from enforcer.engine.commands import CAUSE, Command, events_of
from enforcer.engine.engine import Engine
from enforcer.kafka.outbox import Outbox
from enforcer.language.values import Type
from enforcer.shard.admission import Admission
from enforcer.shard.confirmations import Unconfirmed
from enforcer.store.cache import Cache, Change
from enforcer.store.codec import SEPARATOR, encode
from enforcer.traces.output import command_record, decision_record, dump_json
from enforcer.worker.metrics import Metrics

log = logging.getLogger(__name__)

#: The row that ends each checkpoint in the changelog.
MARKER = b"shard" + SEPARATOR + encode(())


class Shard:
    def __init__(
        self, number: int, deployment: Deployment, cache: Cache, outbox: Outbox, metrics: Metrics
    ) -> None:
        self.number = number
        self.cache = cache
        self._deployment = deployment
        self._outbox = outbox
        self._metrics = metrics
        settings = deployment.settings
        self._skew = settings.skew if settings.clock == "wall" else 0
        header = cache.rows("shard").get(())
        offset, admission, generations = header or (0, Admission().save(), ())
        #: The offset of the next batch.
        self.offset: int = offset
        self.admission = Admission(admission)
        self._generations = dict(generations)
        self.unconfirmed = Unconfirmed(cache, settings.resend_after)
        #: Gated records that have been allowed since the last checkpoint.
        self.copies: list[dict[str, Any]] = []
        #: Whether more than the clock has moved since then.
        self.has_news = False
        self._at = 0
        self._commands_topic = deployment.topics.commands
        self._scopes = {
            name: f"{settings.name} {number} {name}" for name in deployment.layout.groups
        }
        self._id_suffix = formats.id_suffix(number)
        self.engines = self._open_engines()

    def _open_engines(self) -> dict[str, Engine]:
        deployment, cache, layout = self._deployment, self.cache, self._deployment.layout
        stored = cache.rows("layout").get(())
        earlier = Layout.load(stored) if stored else layout
        if earlier != layout:
            deployment.check_takeover(earlier)
            migration.drop_unused(cache, earlier, layout, self._generations)
        storages = migration.namespaces(cache, layout, self._generations)
        engines = {g.name: Engine(g.plans, storages[g.name]) for g in deployment.shard_plan.groups}
        if earlier != layout:
            for name, engine in engines.items():
                migration.derive_missing(cache, earlier, layout, name, engine, storages[name])
        if not stored or earlier != layout:
            cache.rows("layout")[()] = layout.dump()
            self.has_news = True
        for engine in engines.values():
            engine.state.point.faults = self._metrics.faults
        return engines

    def take_changes(self) -> list[Change]:
        """Everything since the last checkpoint, with the marker last."""
        for engine in self.engines.values():
            engine.state.save()
        self.unconfirmed.save()
        changes = self.cache.take_changes()
        header = (self.offset, self.admission.save(), tuple(self._generations.items()))
        self.has_news = False
        return [*changes, (MARKER, encode(header))]

    def judge(self, offset: int, data: bytes | None) -> None:
        """Judge the batch at ``offset`` of the shard's log, and send the answers."""
        if offset < self.offset:
            return
        place = f"{self._deployment.topics.shards}[{self.number}] offset {self.offset}"
        if offset > self.offset:
            message = f"{offset - self.offset:,} batches are missing from {place}"
            advice = "if they expired before they were judged, their events are lost"
            # Expiry shows in the first batch after recovery. A later gap has no explanation.
            if self._at or not self._deployment.accepts_loss:
                raise EnforcerError(message, None, advice, self._deployment.way_on)
            log.error(message)
        batch = formats.unpack(data, place)
        self._at = batch["at"]
        if batch["layout"] != self._deployment.layout.shapes_digest:
            self._drop_misfits(batch["items"])
        self._judge_items(batch["items"])
        if self.admission.close(batch["closes"]):
            for group, engine in self.engines.items():
                self._send(engine.close(batch["closes"]), group)
        for key, command in self.unconfirmed.due(self._at):
            self._outbox.send(self._commands_topic, command, key)
            self.has_news = True
        self.offset = offset + 1
        self._outbox.poll()

    def _judge_items(self, items: list[formats.Item]) -> None:
        admission, engines, times, late = self.admission, self.engines, [], 0
        for _, _, ts, sent, parts, extra in admission.unseen(items):
            answers = []
            if parts:
                times.append(sent)
                if ts != admission.now or ts <= admission.closed:
                    claimed, ts = ts, admission.admit(ts)
                    late += ts - claimed > self._skew
            for group in parts:
                # While a new policy is rolled out, the router may know other groups.
                if group in engines:
                    if found := engines[group].step(ts, events_of(parts[group])):
                        answers += self._send(found, group)
            if extra:
                self._conclude(extra, max(ts, admission.now), answers)
        self.has_news |= bool(items)
        self._metrics.judged(self.number, times, late, time.time())

    def _drop_misfits(self, items: list[formats.Item]) -> None:
        """Leave out events whose declaration has changed since they were routed."""
        shapes = self._deployment.layout.shapes
        for part in (part for item in items for part in item[4].values()):
            part[:] = [each for each in part if list(map(Type.of, each[1])) == shapes.get(each[0])]

    def _send(self, commands: list[Command], group: str) -> list[dict[str, Any]]:
        specification, sent = self._deployment.specification, []
        scope, routes = self._scopes[group], self._deployment.layout.groups[group].routes
        for command in commands:
            action, _, _, rule, event, args, *_ = command
            record = command_record(command, specification, scope, self._id_suffix)
            # Commands about one key share a partition, and so stay in order.
            place = routes.get(event or "")
            key = (rule.name if place is None else str(args[place])).encode()
            data = dump_json(record)
            self._outbox.send(self._commands_topic, data, key)
            self._metrics.commands[action, rule.name] += 1
            if action == CAUSE:
                self.unconfirmed.track(record, key, data, self._at)
            self.has_news = True
            sent.append(record)
        return sent

    def _conclude(self, extra: dict[str, Any], ts: int, answers: list[dict[str, Any]]) -> None:
        """Do what an item asks for besides being judged."""
        if "confirm" in extra:
            self.unconfirmed.confirm(extra["confirm"])
            return
        decision = decision_record(ts, extra.get("subject"), answers)
        if "refusal" in extra:
            decision |= {"allow": False, "reason": extra["refusal"]}
        if "gate" in extra and decision["allow"]:
            self.copies.append(formats.unpack_copy(extra["gate"]))
        if request := extra.get("request"):
            topic = self._deployment.topics.decisions
            partition = formats.decision_partition(request, self._deployment.partitions[topic])
            data = dump_json({"request": request, **decision})
            self._outbox.send(topic, data, request.encode(), partition, urgent=True)
