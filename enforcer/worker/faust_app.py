"""The Faust application. Every use of Faust's internals is in this file.

Faust keeps the worker group, assigns the shards, streams their batches to the agent, and opens
the table's RocksDB for each. Its own writing and recovery of changelogs are replaced, because they
know nothing of transactions: see `changelog.py`.
"""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Iterable
from pathlib import Path
from typing import Any, Protocol

import faust
import rocksdict
from faust.app.base import BootStrategy
from faust.stores import rocksdb
from faust.tables import TableManager
from faust.tables.recovery import Recovery
from faust.transport.drivers import aiokafka
from faust.types import TP
from mode import Service

from enforcer.deployment.preparation import Deployment
from enforcer.kafka.connection import MAX_MESSAGE_BYTES, Connection
from enforcer.store.rocks import options, storage_error

# aiokafka leaves a partition out of a fetch while it has records of it in hand. The next record
# for that partition then waits until the fetch times out, which Faust sets to 1.5 seconds.
_FETCH_WAIT_MS = 5


class Host(Protocol):
    """What the application calls."""

    async def take(self, shards: list[int]) -> dict[int, int]:
        """Recover the shards, and return the offset at which each goes on."""
        ...

    async def release(self) -> None: ...
    async def judge(self, shard: int, offset: int, data: bytes | None) -> None: ...
    def fail(self, error: BaseException) -> None: ...


class _ConsumerThread(aiokafka.AIOKafkaConsumerThread):
    def _create_worker_consumer(self, transport: Any) -> Any:
        consumer = super()._create_worker_consumer(transport)
        consumer._fetch_max_wait_ms = _FETCH_WAIT_MS
        return consumer


class _Consumer(aiokafka.Consumer):
    def _new_consumer_thread(self) -> _ConsumerThread:
        return _ConsumerThread(self, loop=self.loop, beacon=self.beacon)

    async def _getmany(self, active_partitions: set[TP] | None, timeout: float) -> Any:
        # Faust shares the live set with the fetching thread, which would then fetch a partition
        # that is resumed meanwhile from where it stood before.
        return await super()._getmany(set(active_partitions or ()), timeout)

    async def perform_seek(self) -> None:
        """Offsets are stored with the state. Faust's committed ones are not used."""

    async def commit(self, *_args: Any, **_named: Any) -> bool:
        return False

    async def verify_all_partitions_active(self) -> None:
        """Faust would warn that nothing is being committed."""


class _Transport(aiokafka.Transport):
    Consumer = _Consumer


class _Store(rocksdb.Store):
    """Databases open and close when the host says so, since a checkpoint may still be writing."""

    async def on_rebalance(self, *_args: Any, **_named: Any) -> None:
        pass

    def open(self, partition: int, chosen: rocksdict.Options) -> rocksdict.Rdict:
        path = self.partition_path(partition)
        try:
            self._dbs[partition] = database = rocksdict.Rdict(str(path), chosen)
        except Exception as error:  # rocksdict raises nothing narrower.
            raise storage_error(error, path) from error
        return database

    def close(self, partition: int) -> None:
        if (database := self._dbs.pop(partition, None)) is not None:
            try:
                database.close()
            except Exception as error:
                raise storage_error(error, self.partition_path(partition)) from error


class _Table(faust.Table):  # type: ignore[type-arg]
    def _new_store(self) -> _Store:
        return _Store("rocksdb://", self.app, self, table_name=self.name, loop=self.loop)


class _Recovery(Recovery):
    app: App

    async def on_rebalance(self, *_partitions: Any) -> None:
        self.app.rebalanced()

    @Service.task
    async def _restart_recovery(self) -> None:
        """The host recovers the shards instead."""

    @Service.task
    async def _slurp_changelogs(self) -> None:
        """Faust never reads the changelog."""

    @Service.task
    async def _publish_stats(self) -> None:
        """The worker's metrics show the recovery."""


class _Tables(TableManager):
    async def on_start(self) -> None:
        # Faust sleeps for a second here, for tables that are declared late.
        await self._update_channels()

    @property
    def recovery(self) -> Recovery:
        if self._recovery is None:
            self._recovery = _Recovery(self.app, self, beacon=self.beacon, loop=self.loop)
        return self._recovery


class _Boot(BootStrategy):
    # Faust's web server would serve the table's contents to anyone.
    enable_web = False
    enable_kafka_producer = False
    enable_sensors = False

    def kafka_consumer(self) -> Iterable[Any]:
        """No leader election and no replies, each of which would need a topic."""
        return [self.app.consumer]


class App(faust.App):
    BootStrategy = _Boot

    def __init__(self, deployment: Deployment, folder: Path, host: Host) -> None:
        settings, topics = deployment.settings, deployment.topics
        super().__init__(
            f"{topics.name}.workers",
            broker=[f"kafka://{address.strip()}" for address in settings.broker.split(",")],
            broker_client_id="enforcer",
            broker_credentials=_credentials(deployment.connection),
            broker_session_timeout=settings.session_timeout,
            broker_heartbeat_interval=min(1.0, settings.session_timeout / 4),
            broker_request_timeout=max(30.0, settings.session_timeout + 5),
            broker_rebalance_timeout=max(25.0, settings.session_timeout),
            broker_max_poll_interval=7 * 86_400,
            broker_max_poll_records=32,
            consumer_group_instance_id=settings.instance_id,
            consumer_max_fetch_size=MAX_MESSAGE_BYTES // 16,
            datadir=folder,
            store="rocksdb://",
            stream_buffer_maxsize=16,
            stream_wait_empty=False,
            table_standby_replicas=0,
            topic_allow_declare=False,
            topic_disable_leader=True,
            web_enabled=False,
            canonical_url="http://unused",
            TableManager=_Tables,
        )
        self._host = host
        self._shard_topic = topics.shards
        self._handover: asyncio.Task[None] | None = None
        self._revocations = 0
        memory = settings.cache_mb * 2**20
        self._options = options(rocksdict.Cache(memory // 4), memory // 8 // deployment.shards)
        changelog = self.topic(topics.changelog, partitions=deployment.shards, acks=False)
        self._table = self.tables.add(_Table(self, name="state", changelog_topic=changelog))
        batches = self.topic(topics.shards, value_serializer="raw", acks=False, allow_empty=True)
        self.agent(batches, name="judge")(self._judge)

    async def _judge(self, stream: Any) -> AsyncIterator[None]:
        async for event in stream.events():
            message = event.message
            await self._host.judge(message.partition, message.offset, message.value)
        yield None

    def _new_transport(self) -> Any:
        return _Transport(self.conf.broker_consumer, self)

    async def _wait_for_table_recovery_completed(self) -> bool:
        return True

    async def crash(self, reason: BaseException) -> None:
        self._host.fail(reason)

    def open_shard(self, shard: int) -> rocksdict.Rdict:
        return self._store.open(shard, self._options)

    def close_shard(self, shard: int) -> None:
        self._store.close(shard)

    @property
    def _store(self) -> _Store:
        store: _Store = self._table.data  # type: ignore[attr-defined]
        return store

    def end_of(self, shard: int) -> int | None:
        place = TP(self._shard_topic, shard)
        try:
            return self.consumer.highwater(place)
        except AssertionError:
            # aiokafka's way to say that the partition has just been revoked.
            return None

    def rejoin(self) -> None:
        """Ask the group afresh which shards are ours."""
        thread: Any = self.consumer._thread  # type: ignore[attr-defined]
        thread.thread_loop.call_soon_threadsafe(thread._consumer._coordinator.request_rejoin)

    async def _on_partitions_revoked(self, revoked: set[TP]) -> None:
        await super()._on_partitions_revoked(revoked)
        await self.let_go()

    async def let_go(self) -> None:
        self._revocations += 1
        await self._host.release()
        if self._handover:
            await self._handover

    def rebalanced(self) -> None:
        self._handover = asyncio.create_task(self._take_over(self._handover))

    async def _take_over(self, previous: asyncio.Task[None] | None) -> None:
        """Recover, seek, and resume the partitions last: any other order loses records."""
        try:
            if previous:
                await self._host.release()
                await previous
            consumer, revocations = self.consumer, self._revocations
            mine = sorted(
                tp.partition for tp in consumer.assignment() if tp.topic == self._shard_topic
            )
            offsets = await self._host.take(mine)
            if revocations != self._revocations or len(offsets) < len(mine):
                return
            places = {TP(self._shard_topic, shard): offset for shard, offset in offsets.items()}
            thread: Any = consumer._thread  # type: ignore[attr-defined]
            await thread.call_thread(_seek, thread._consumer, places)
            if revocations == self._revocations:
                self.flow_control.resume()
                consumer.resume_flow()
                consumer.resume_partitions(places)
                await self._fetcher.maybe_start()
                self.on_rebalance_end()
        except Exception as error:
            self._host.fail(error)


async def _seek(consumer: Any, places: dict[TP, int]) -> None:
    """Seek, and stop fetching the changelog, which Faust pauses only on its own side."""
    assigned = consumer.assignment()
    consumer.pause(*(place for place in assigned if place not in places))
    for place in assigned & places.keys():
        consumer.seek(place, places[place])


def _credentials(connection: Connection) -> Any:
    context = connection.ssl_context()
    if connection.sasl_mechanism:
        # Without the context in here, Faust sends the password in plain text.
        return faust.SASLCredentials(
            username=connection.sasl_username,
            password=connection.password(),
            mechanism=connection.sasl_mechanism,
            ssl_context=context,
        )
    return context and faust.SSLCredentials(context)
