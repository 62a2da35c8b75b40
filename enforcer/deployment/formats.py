"""The records of the shard topic. Each is a batch of items for one shard.

A batch is a JSON object:

    v       the format's version
    at      the router's wall clock, in seconds
    layout  a digest of the events' types, as the router knows them
    items   [source, offset, ts, sent, parts, extra] for each, in the order to judge them
    closes  no more time-points will come up to this timestamp

``source`` and ``offset`` are where the item came from, and ``sent`` is its Kafka timestamp in
milliseconds. ``parts`` is {group: [[event, arguments], …]}. ``extra`` is null, or has some of:

    request  the id to answer under            subject  [event, arguments] to decide on
    refusal  why the answer is no regardless   gate     the record to copy if it is allowed
    confirm  the id of a command that has been carried out
"""

from __future__ import annotations

import base64
from collections.abc import Mapping
from typing import Any

import orjson
from confluent_kafka import Message

from enforcer.diagnostics import EnforcerError
from enforcer.engine.routing import shard_of

VERSION = 1

Parts = dict[str, list[Any]]
Item = tuple[str, int, int, int, Parts, dict[str, Any] | None]


def pack(items: list[Item], closes: int, at: float, layout: str) -> bytes:
    batch = {"v": VERSION, "at": int(at), "layout": layout, "closes": closes, "items": items}
    return orjson.dumps(batch)


def unpack(data: bytes | None, place: str) -> dict[str, Any]:
    try:
        batch: dict[str, Any] = orjson.loads(data or b"")
        version = batch["v"]
    except (orjson.JSONDecodeError, KeyError, TypeError):
        advice = "only the enforcer may write to that topic; send events to the events topic"
        raise EnforcerError(f"the record at {place} is not a batch", None, advice) from None
    if version != VERSION:
        advice = "run the version of enforcer that wrote it, or a later one"
        raise EnforcerError(f"the batch at {place} has the unknown format {version}", None, advice)
    return batch


def _to_text(data: bytes | str | None) -> str | None:
    data = data.encode() if isinstance(data, str) else data
    return None if data is None else base64.b64encode(data).decode()


def _to_bytes(text: str | None) -> bytes | None:
    return None if text is None else base64.b64decode(text)


def pack_copy(message: Message, topic: str, partitions: int) -> dict[str, Any]:
    """A gated record, bound for the partition of ``topic`` with the same number."""
    headers: Any = message.headers() or ()
    return {
        "topic": topic,
        "partition": (message.partition() or 0) % partitions,
        "timestamp": max(message.timestamp()[1], 0),
        "key": _to_text(message.key()),
        "value": _to_text(message.value()),
        "headers": [(name, _to_text(data)) for name, data in headers],
    }


def unpack_copy(copy: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `Producer.produce` for a gated record."""
    return {
        **copy,
        "key": _to_bytes(copy["key"]),
        "value": _to_bytes(copy["value"]),
        "headers": [(name, _to_bytes(text)) for name, text in copy["headers"]],
    }


def decision_partition(request: str, partitions: int) -> int:
    """Requests with one prefix up to a colon share a partition, so a client reads only that."""
    return shard_of(request.partition(":")[0], partitions)


def id_suffix(shard: int) -> str:
    """A command's id ends in its shard, so that a confirmation finds its way back."""
    return f"{shard:04x}"


def shard_in(command_id: str) -> int:
    return int(command_id[-4:], 16)
