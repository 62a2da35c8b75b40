"""Routers and shards on the broker in memory, moved step by step by a test."""

import json

from enforcer.analysis.verdict import analyse
from enforcer.ingest.router.feed import Progress, RouterProgress
from enforcer.ingest.router.orders import Orders
from enforcer.ingest.router.router import Router
from enforcer.kafka.outbox import Outbox
from enforcer.shard.changelog import MARKER
from enforcer.shard.shard import Shard
from enforcer.shard.shared import Shared
from enforcer.wire import packing
from enforcer.wire.batches import NOWHERE, Batch, SourceSet
from tests.harness import STARTER
from tests.simulation import fakes
from tests.support import policy


class Rig:
    def __init__(self, shards=1, partitions=2, text=None, **settings):
        self.broker = fakes.Broker({"t.events": partitions})
        self._shard_count, self._settings = shards, settings
        self.deployment = self.deployment_of(text or STARTER.read_text())
        wall_clock, skew = self.deployment.settings.clock == "wall", self.deployment.settings.skew
        self.source_set = SourceSet(1, self.deployment.facts.source_topics, wall_clock, skew)
        self.now = 10_000.0
        self.board = RouterProgress()

    def deployment_of(self, text, **settings):
        verdict, chosen = analyse(policy(text)), self._settings | settings
        return fakes.deployment_of(verdict, self._shard_count, self.broker.sizes, **chosen)

    def send(self, partition, *records):
        for record in records:
            value = json.dumps(record).encode()
            self.broker.append("t.events", partition, value, stamp=int(self.now * 1000))

    def router(self, *partitions, start=NOWHERE, **options):
        return RigRouter(self, {f"t.events:{n}": Progress(start) for n in partitions}, **options)

    def batches(self, shard=0):
        log = self.broker.logs["t.shards", shard]
        return [packing.unpack(message.value(), Batch, "") for message in log]

    def records(self, suffix):
        return list(map(json.loads, self.broker.values(f"t.{suffix}")))


class RigRouter:
    def __init__(self, rig, sources, deployment=None, **options):
        self.rig, self.sources, self.wanted = rig, sources, {}
        self.producer, self.reader = fakes.Producer(rig.broker), fakes.SourceReader(rig.broker)
        outbox = Outbox(self.producer, lambda: None)
        deployment = deployment or rig.deployment
        self.router = Router(*deployment, self.reader, outbox, lambda: rig.now, **options)

    def run(self, rounds=8, seconds=0.1):
        rig = self.rig
        for _ in range(rounds):
            orders = Orders(
                rig.source_set, dict(self.sources), dict(rig.board.watermarks), self.wanted
            )
            self.router.obey(orders)
            self.router.step()
            self.reader.answer()
            self.producer.deliver_all()
            self.report = self.router.report()
            rig.board.post(self.report.progress, self.report.routing)
            rig.now += seconds
        return self


class RigShard:
    def __init__(self, rig, number=0, disk=None, deployment=None):
        self.rig, self.disk = rig, fakes.Disk() if disk is None else disk
        self._producer = fakes.Producer(rig.broker)
        outbox, deployment = Outbox(self._producer, lambda: None), deployment or rig.deployment
        self.shard = Shard(number, *deployment, Shared.of(*deployment), self.disk, 1_000, outbox)

    def run(self):
        for message in self.rig.broker.logs["t.shards", self.shard.number][self.shard.offset :]:
            self.shard.judge(message.offset(), message.value())
        self._producer.deliver_all()
        return self

    def restarted(self, deployment=None):
        checkpoint = self.shard.checkpoint()
        self.disk.write([*checkpoint.changes, (MARKER, checkpoint.marker)], 0)
        return RigShard(self.rig, self.shard.number, self.disk, deployment)
