"""A shard while this worker owns it: recovered first, and checkpointed as it goes."""

from __future__ import annotations

import asyncio
import logging
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from confluent_kafka import Producer

from enforcer.deployment.preparation import Deployment
from enforcer.kafka.outbox import Outbox
from enforcer.shard.changelog import Changelog, Checkpoint
from enforcer.shard.shard import Shard
from enforcer.store.cache import Cache
from enforcer.store.rocks import Rocks
from enforcer.worker.metrics import Metrics, ShardStatus

log = logging.getLogger(__name__)

_GATE_INTERVAL = 0.1
_IDLE_INTERVAL = 30.0
_MAX_COPIES = 5_000


class GivenUp(Exception):
    """The shard is being let go, and the broker has not answered in time."""


class Ownership:
    """Judging stays on the event loop. What waits for the broker runs on a thread of its own."""

    shard: Shard

    def __init__(
        self,
        number: int,
        deployment: Deployment,
        rocks: Rocks,
        producers: tuple[Producer, Producer],
        metrics: Metrics,
        on_error: Callable[[Ownership, BaseException], None],
    ) -> None:
        self.number = number
        #: Whether it may judge: recovered, and with no checkpoint failed.
        self.active = False
        self._deployment = deployment
        self._rocks = rocks
        self._metrics = metrics
        self._on_error = on_error
        self._give_up_at: float | None = None
        self._outbox = Outbox(producers[0], self._keep_waiting, producers[1])
        self._changelog = Changelog(number, deployment, rocks, self._outbox, self._keep_waiting)
        self._thread = ThreadPoolExecutor(1, f"shard-{number}")
        self._underway: asyncio.Future[None] | None = None
        self._last = time.monotonic()
        self._saved_offset = 0
        self._recovery_seconds = 0.0

    def _keep_waiting(self) -> None:
        if self._give_up_at is not None and time.monotonic() >= self._give_up_at:
            raise GivenUp

    def give_up_in(self, seconds: float) -> None:
        self._give_up_at = min(time.monotonic() + seconds, self._give_up_at or float("inf"))

    async def recover(self, cache_rows: int) -> None:
        def work() -> Shard:
            self._changelog.take_over()
            cache = Cache(self._rocks, cache_rows)
            return Shard(self.number, self._deployment, cache, self._outbox, self._metrics)

        start = time.monotonic()
        self.shard = await asyncio.get_running_loop().run_in_executor(self._thread, work)
        self._saved_offset = self.shard.offset
        self._recovery_seconds = time.monotonic() - start
        self.active = True
        facts = {"shard": self.number, "offset": self.shard.offset}
        log.info("recovered", extra=facts | {"seconds": round(self._recovery_seconds, 3)})

    async def judge(self, offset: int, data: bytes | None) -> None:
        shard = self.shard
        # Memory stays bounded: with too much unwritten, the shard waits for the broker.
        while self.active and (
            shard.cache.size > shard.cache.capacity or len(shard.copies) > _MAX_COPIES
        ):
            self.checkpoint()
            await self._settle()
        if self.active:
            try:
                shard.judge(offset, data)
            except BaseException:
                # The state may be half changed, and must never be written.
                self.active = False
                raise
            if shard.cache.size > shard.cache.capacity * 7 // 8:
                self.checkpoint()

    def checkpoint_if_due(self) -> None:
        if not self.active:
            return
        shard, interval = self.shard, self._deployment.settings.checkpoint_interval
        # Gated records appear only when their checkpoint commits.
        interval = min(interval, _GATE_INTERVAL) if shard.copies else interval
        if time.monotonic() - self._last >= (interval if shard.has_news else _IDLE_INTERVAL):
            if self._is_ahead():
                self.checkpoint()

    def _is_ahead(self) -> bool:
        return self.shard.has_news or self.shard.offset > self._saved_offset

    def checkpoint(self) -> None:
        """Start one, unless one is underway."""
        if self._underway or not self.active:
            return
        shard, self._last = self.shard, time.monotonic()
        checkpoint = Checkpoint(self._outbox.seal(), shard.copies, shard.take_changes())
        shard.copies, self._saved_offset = [], shard.offset
        loop = asyncio.get_running_loop()
        self._underway = loop.run_in_executor(self._thread, self._changelog.write, checkpoint)
        self._underway.add_done_callback(self._finished)

    def _finished(self, written: asyncio.Future[None]) -> None:
        self._underway = None
        if error := written.exception():
            self.active = False
            self._on_error(self, error)
        else:
            self.shard.cache.written()

    async def _settle(self) -> None:
        while self._underway:
            await asyncio.wait([self._underway])

    async def release(self, patience: float) -> None:
        """Write a last checkpoint if the broker allows. If not, the next owner judges again."""
        self.give_up_in(patience)
        await self._settle()
        if self.active and self._is_ahead():
            self.checkpoint()
        self.active = False
        await self._settle()
        await asyncio.get_running_loop().run_in_executor(self._thread, self._changelog.close)
        self._thread.shutdown()

    def status(self, end: int | None) -> ShardStatus:
        shard, soon = self.shard, int(self._deployment.settings.due_soon)
        closed = max(0, shard.admission.closed)
        now = max(shard.admission.now, closed)
        status = ShardStatus(closed, max(0, (end or 0) - shard.offset), self._recovery_seconds)
        status.rows, status.bytes = self._rocks.estimate()
        for engine in shard.engines.values():
            status.open.update(engine.open_obligations())
            for obligations in engine.state.obligations.values():
                status.due_soon[obligations.rule.name] += obligations.due_within(now, soon)
        status.unconfirmed.update(shard.unconfirmed.counts)
        status.overdue.update(shard.unconfirmed.overdue)
        return status
