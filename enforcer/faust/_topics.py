"""Faust's topics: their records as bytes, and what the broker says of their partitions."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import Any

import faust
from faust.types import TP, AppT, Message

from enforcer.kafka.inspector import Partition


class RawTopic(faust.Topic):
    """Faust decodes a record for all agents of a topic, and stops at the first that fails.

    It then reports that failure to the others in place of the record. This topic takes the record.
    """

    async def on_value_decode_error(self, exc: Exception, message: Message) -> None:
        consumer: Any = self.app.consumer
        # Faust has acknowledged it in this topic's name.
        message.incref(1)
        if message.acked and message.offset in consumer._acked_index[message.tp]:
            consumer._acked_index[message.tp].remove(message.offset)
            consumer._acked[message.tp].remove(message.offset)
        message.acked = False
        await self.put(await self.decode(message))

    on_key_decode_error = on_value_decode_error


def raw_topic(app: AppT, *names: str, **options: Any) -> RawTopic:
    return RawTopic(
        app,
        topics=names,
        key_type=bytes,
        value_type=bytes,
        key_serializer="raw",
        value_serializer="raw",
        allow_empty=True,
        **options,
    )


async def partition_counts(app: AppT, names: Collection[str]) -> dict[str, int]:
    """Of the topics that exist. Faust's own count is old, and only its group's leader has one."""
    producer: Any = await app.maybe_start_producer()
    client = producer._ensure_producer().client
    for name in names:
        client.add_topic(name)
    await client.force_metadata_update()
    found = {name: client.cluster.partitions_for_topic(name) for name in names}
    return {name: len(partitions) for name, partitions in found.items() if partitions}


async def refresh_if_stale(app: Any, counts: Mapping[str, int]) -> None:
    """Make the group's leader see new partitions now, and not in minutes. It then rebalances."""
    if any(app.consumer.topic_partitions(name) not in (None, n) for name, n in counts.items()):
        thread = app.consumer._thread

        async def refresh() -> None:
            await thread._ensure_consumer()._client.force_metadata_update()

        await thread.call_thread(refresh)


async def offsets_of(ask: Callable[..., Any], tps: Collection[Partition]) -> dict[Partition, int]:
    found = await ask(*(TP(*tp) for tp in tps)) if tps else {}
    return {(tp.topic, tp.partition): offset for tp, offset in found.items()}


def abandon(app: Any, message: Message) -> None:
    """Neither commit a record nor let a rebalance wait for it. Faust then delivers it again."""
    message.acked = True
    app.consumer._unacked_messages.discard(message)
