"""Real routers, shards and changelogs on a broker in memory, in an order that a seed draws.

No plan is kept to. Any node may be given any source from any offset, or any shard, while others
still have it. Nodes stall, crash at each point where they would wait, and lose their disks.
"""

import contextlib
import json
import random
import re
from collections import Counter
from functools import cache

from confluent_kafka import KafkaException

from enforcer.analysis.verdict import analyse
from enforcer.ingest.router.feed import Progress, RouterProgress
from enforcer.ingest.router.orders import Orders
from enforcer.ingest.router.router import Router
from enforcer.kafka.outbox import Outbox
from enforcer.kafka.partition_reader import PartitionReader
from enforcer.protocol import shard_of
from enforcer.shard.changelog import Changelog
from enforcer.shard.follower import Follower
from enforcer.shard.shard import Shard
from enforcer.shard.shared import Shared
from enforcer.wire.batches import NOWHERE, SourceSet
from tests.simulation import fakes
from tests.simulation.story import POLICY, SIZES, SKEW, START, Story, event
from tests.support import policy


class Crash(Exception):
    pass


@cache
def _deployment(clock, shards):
    settings = {"clock": clock, "skew": SKEW, "sources": [{"topic": "raw", "gate": "clean"}]}
    return fakes.deployment_of(analyse(policy(POLICY)), shards, SIZES, **settings)


class Owner:
    def __init__(self, node, number):
        world, disk = node.world, node.disks[number]
        self.number, self._log = number, world.broker.logs["t.shards", number]
        outbox = Outbox(node.producer, lambda: None)
        producer = fakes.TransactionalProducer(world.broker, number)
        self._changelog = Changelog("t.changelog", number, producer, disk, outbox, lambda: None)
        self._changelog.take_over(lambda: node.follower(number).catch_up(world.broker.meanwhile))
        rows = world.draw.choice([4, 1_000])
        self.shard = Shard(
            number, *world.deployment, Shared.of(*world.deployment), disk, rows, outbox
        )
        self._taken = None

    def judge(self, count):
        for message in self._log[self.shard.offset : self.shard.offset + count]:
            self.shard.judge(message.offset(), message.value())

    def checkpoint(self):
        """Take one, or write the one that was taken, however much has been judged since."""
        if self._taken:
            taken, self._taken = self._taken, None
            self._changelog.write(taken)
            self.shard.cache.written()
        else:
            self._taken = self.shard.checkpoint()

    def finish(self):
        for _ in range(3 if self._taken else 2):
            self.checkpoint()


class Node:
    def __init__(self, world):
        self.world = world
        self.disks = [fakes.Disk() for _ in range(world.deployment.facts.shards)]
        self.stalled_until = 0
        #: Until when each partition takes none of this node's batches.
        self.slow = {}
        self.boot()

    def boot(self):
        world, draw = self.world, self.world.draw
        self.owners, self.sources, self._followers = {}, {}, {}
        self.producer = fakes.Producer(world.broker, blocks=True)
        self.batches = fakes.Producer(world.broker)
        self.reader = fakes.SourceReader(world.broker, lambda: draw.choice([0, 1, 2, 50]))
        outbox = Outbox(self.batches, lambda: None)
        room = draw.choice([1_000, 5_000, 10**8])
        self.router = Router(*world.deployment, self.reader, outbox, lambda: world.now, room)

    def follower(self, number):
        if number not in self._followers:
            broker, draw = self.world.broker, self.world.draw
            consumer = fakes.Consumer(broker, lambda: draw.choice([0, 3, 100]))
            log = broker.logs["t.changelog", number]
            tail = PartitionReader(consumer, "t.changelog", number, lambda: (0, len(log)))
            self._followers[number] = Follower(tail, self.disks[number], 86_400)
        return self._followers[number]

    def exchange(self):
        """Tell the others of its progress, and hear of theirs."""
        world = self.world
        report = self.router.report()
        world.board.post(report.progress, report.routing)
        for source, progress in report.progress.items():
            world.progress[source].append(progress)
        wishes = (
            w for n in world.nodes for o in n.owners.values() for w in o.shard.merge.wanted.items()
        )
        watermarks = dict(world.board.watermarks)
        wanted = dict(sorted(wishes, reverse=True))
        self.router.obey(Orders(world.roster, dict(self.sources), watermarks, wanted))

    def work(self):
        draw = self.world.draw
        roll, owner = draw.random(), self.owners and draw.choice(list(self.owners.values()))
        if roll < 0.3:
            self.router.step()
        elif roll < 0.4:
            self.reader.answer()
        elif roll < 0.45:
            self.exchange()
        elif roll < 0.7:
            self._deliver(0.6)
        elif roll < 0.9 and owner:
            owner.judge(draw.choice([1, 3, 30]))
        elif roll < 0.97 and owner:
            self._as_owner(owner, owner.checkpoint)
        elif (number := draw.randrange(len(self.disks))) not in self.owners:
            self.follower(number).follow(0)

    def _deliver(self, share):
        for producer in (self.batches, self.producer):
            for place in [p for p in producer.underway if self.world.draw.random() < share]:
                if self.slow.get(place, 0) <= self.world.now:
                    producer.deliver(place)

    def work_briskly(self):
        """Some of everything, as a machine does that keeps up."""
        self.exchange()
        self.reader.answer()
        self.router.step()
        self._deliver(1)
        for owner in list(self.owners.values()):
            owner.judge(30)

    def _as_owner(self, owner, work):
        try:
            work()
        except KafkaException:
            del self.owners[owner.number]
            self.world.faults["fenced"] += 1

    def take(self, number):
        self.owners.pop(number, None)
        self.owners[number] = Owner(self, number)

    def hand_over(self, number):
        self._as_owner(self.owners[number], self.owners[number].finish)
        self.owners.pop(number, None)

    def work_calmly(self):
        self.exchange()
        for _ in range(3):
            self.router.step()
            self.reader.answer()
            self.batches.deliver_all()
        for owner in self.owners.values():
            owner.judge(1_000)
        self.producer.deliver_all()


class World:
    def __init__(self, seed):
        self.draw = draw = random.Random(seed)
        self.wall_clock = draw.random() < 0.5
        self.deployment = _deployment("wall" if self.wall_clock else "event", draw.choice([2, 3]))
        self.roster = SourceSet(1, self.deployment.facts.source_topics, self.wall_clock, SKEW)
        self.story = Story(draw, draw.choice([10, 25]), self.wall_clock)
        self.broker = fakes.Broker(SIZES)
        self.broker.meanwhile = self._meanwhile
        self.progress = {source: [Progress(NOWHERE)] for source in self.roster.sources()}
        self.board = RouterProgress()
        self.faults = Counter()
        self.now = float(START)
        self.nodes = [Node(self) for _ in range(draw.choice([2, 3]))]
        self._unwritten = list(reversed(self.story.records))
        self._guests = dict(self.story.invited)
        self._answers_read = 0
        self._makes_holes = draw.random() < 0.2
        #: The nodes that are in the middle of something.
        self._busy = []
        self._is_calm = True

    def run(self):
        draw = self.draw
        self._share_out()
        self._is_calm, fault_rate = False, draw.choice([0.005, 0.02, 0.05])
        # Where the nodes keep up, an answer can come before a batch that was sent earlier.
        pace, briskness = draw.choice([(0.9, 0), (0.9, 0), (0.25, 0.9)])
        fault_rate /= 1 + 10 * briskness
        # A third of the stories begin with a backlog.
        self._pass(draw.choice([0, draw.random() * (self.story.end - START)]) * (not briskness))
        for _ in range(900 if briskness else draw.choice([300, 900])):
            roll = draw.random()
            if roll < fault_rate:
                self._fault()
            elif roll < 0.15:
                self._pass(draw.random() * pace)
            else:
                self._on_some_node(Node.work_briskly if draw.random() < briskness else Node.work)
        self._is_calm = True
        self._settle()
        self._check()
        return self.faults

    def _share_out(self):
        for node in self.nodes:
            node.sources = {}
        for source, known in self.progress.items():
            self.draw.choice(self.nodes).sources[source] = known[-1]
        for number in range(self.deployment.facts.shards):
            for node in self.nodes:
                node.owners.pop(number, None)
            self.draw.choice(self.nodes).take(number)

    def _pass(self, seconds):
        end = self.now + seconds
        while self._unwritten and self._unwritten[-1].written <= end:
            written, topic, partition, value = self._unwritten.pop()
            self.broker.append(topic, partition, value, stamp=int(written * 1000))
            # A record for two shards is the one that must not be overtaken on either.
            if not self._is_calm and (guest := re.search(r"guest\d+", value.decode())):
                self._slow_down(shard_of(guest[0], self.deployment.facts.shards))
        self.now = end

    def _on_some_node(self, action):
        node = self.draw.choice(self.nodes)
        if node in self._busy or node.stalled_until > self.now:
            return
        self._busy.append(node)
        try:
            action(node)
        except Crash:
            self._crash(node)
        finally:
            self._busy.pop()
        self._react()

    def _meanwhile(self):
        if self._is_calm:
            return
        if (roll := self.draw.random()) < 0.04:
            raise Crash
        for _ in range(12 if roll < 0.2 else 0):
            self._on_some_node(Node.work)

    def _react(self):
        """Once an invitation is answered its guest asks to enter, by a clock that trails."""
        answers = self.broker.logs["t.decisions", 0]
        for message in answers[self._answers_read :]:
            request = json.loads(message.value())["request"]
            # Where batches are lost, a router's word that all shards have them is wrong.
            if request in self._guests and not self._makes_holes:
                guest, ts = self._guests.pop(request)
                record = event("enter", guest) | {
                    "ts": ts - self.draw.choice([0, SKEW]),
                    "request": guest,
                }
                stamp = int((self.now - 0.9 * SKEW) * 1000)
                partition = self.draw.randrange(SIZES["t.events"])
                self.broker.append("t.events", partition, json.dumps(record).encode(), stamp=stamp)
                self.story.decisions[guest] = True
        self._answers_read = len(answers)

    def _fault(self):
        kinds = [self._crash, self._stall, self._move_source, self._move_source, self._move_shard]
        self._on_some_node(self.draw.choice([*kinds, self._move_shard]))

    def _crash(self, node):
        self.faults["crash"] += 1
        sources, shards = list(node.sources), list(node.owners)
        if self.draw.random() < 0.3:
            node.disks = [fakes.Disk() for _ in node.disks]
        node.boot()
        for source in sources:
            self.draw.choice(self.nodes).sources[source] = self._start_of(source)
        for number in shards:
            self._on_some_node(lambda heir, number=number: heir.take(number))

    def _stall(self, node):
        self.faults["stall"] += 1
        node.stalled_until = self.now + self.draw.random() * 8

    def _slow_down(self, shard):
        self.faults["slow partition"] += 1
        node = self.draw.choice([node for node in self.nodes if node.sources] or self.nodes)
        node.slow["t.shards", shard] = self.now + self.draw.choice([0, 1, 2.5])

    def _start_of(self, source):
        known, roll = self.progress[source], self.draw.random()
        if roll < 0.2 and self._makes_holes:
            self.faults["hole"] += 1
            return Progress(len(self.broker.logs[self.roster.sources()[source]]))
        if roll < 0.6:
            return known[-1]
        self.faults["repeat"] += 1
        earlier = self.draw.choice(known)
        return earlier if roll < 0.8 else Progress(earlier.offset)

    def _move_source(self, node):
        self.faults["source moved"] += 1
        source = self.draw.choice(list(self.progress))
        for other in self.nodes if self.draw.random() < 0.6 else ():
            other.sources.pop(source, None)
        node.sources[source] = self._start_of(source)

    def _move_shard(self, node):
        self.faults["shard moved"] += 1
        number = self.draw.randrange(self.deployment.facts.shards)
        if self.draw.random() < 0.5:
            self._on_some_node(lambda other: number in other.owners and other.hand_over(number))
        node.take(number)

    def _settle(self):
        """With the faults over, everything must come to its end."""
        self._share_out()
        self._pass(max(0, self.story.end - self.now))
        if not self.wall_clock:
            tick = json.dumps({"tick": self.story.end}).encode()
            self.broker.append("t.events", 0, tick, stamp=int(self.now * 1000))
        owners = [owner for node in self.nodes for owner in node.owners.values()]
        ends = {s: self.broker.logs[place] for s, place in self.roster.sources().items()}
        quiet = 0
        for _ in range(400):
            self._pass(0.7)
            for node in self.nodes:
                node.work_calmly()
            self._react()
            is_over = all(
                owner.shard.sequencer.closed >= self.story.end
                and not owner.shard.merge.held_items
                and owner.shard.merge.positions() == {s: len(log) for s, log in ends.items()}
                and all(owner.shard.merge.delivered(s) == len(log) for s, log in ends.items())
                for owner in owners
            )
            if (quiet := quiet + 1 if is_over else 0) == 3:
                break
        assert quiet == 3, "the shards never came to the end"
        for owner in owners:
            with contextlib.suppress(KafkaException):
                owner.finish()

    def _distinct(self, topic, field):
        found = {}
        for record in map(json.loads, self.broker.values(topic)):
            name = str(record[field])
            assert found.setdefault(name, record) == record, f"{name} came twice, and differently"
        return found

    def _check(self):
        story = self.story
        commands = Counter(
            (c["ts"], c["action"], c["event"]["name"], tuple(c["event"]["args"].values()))
            for c in self._distinct("t.commands", "id").values()
        )
        assert commands == +story.commands, (commands - story.commands, story.commands - commands)
        answers = self._distinct("t.decisions", "request")
        assert {request: each["allow"] for request, each in answers.items()} == story.decisions
        assert Counter(self.broker.values("clean")) == +story.gated
        assert len(self._distinct("t.rejected", "origin")) == story.rejected
