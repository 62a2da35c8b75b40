"""`enforcer export`."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from typing import Any

import click
from confluent_kafka import Message

from enforcer.cli.options import deployment_options
from enforcer.deployment.formats import Marker, MergeState
from enforcer.deployment.record import LayoutRecord, read_record
from enforcer.deployment.settings import load_settings
from enforcer.diagnostics import EnforcerError
from enforcer.kafka.topics import (
    Topics,
    open_reader,
    plain_errors,
    read_to_end,
    require_deployment,
    watermarks,
)
from enforcer.shard.admission import Admission
from enforcer.shard.merge import Merge
from enforcer.traces.output import dump_json


@click.command("export")
@click.argument("shard", type=click.IntRange(0))
@click.option(
    "--group", help="The group of rules, as `check --json` names it, if there are several."
)
@deployment_options
@plain_errors()
def command(shard: int, group: str | None, config: str | None, **flags: Any) -> None:
    """Print the time-points that a shard admitted, in order, for `replay`."""
    settings = load_settings(config, flags)
    connection, topics = settings.connection, Topics(settings.name)
    shards = require_deployment(connection, topics)[topics.shards]
    record = read_record(connection, topics)
    groups = list(record.layout.groups) if record else []
    if shard >= shards:
        raise EnforcerError(f"there is no shard {shard}: they run from 0 to {shards - 1}")
    group = groups[0] if group is None and len(groups) == 1 else group
    if record is None or group is None or group not in groups:
        raise EnforcerError(f"choose a `--group` from: {', '.join(groups)}")
    with open_reader(connection, topics) as consumer:
        low, high = watermarks(consumer, topics.shards, shard)
        if low:
            click.echo(f"warning: the first {low:,} batches have expired", err=True)
        messages = (m for ms in read_to_end(consumer, topics.shards, shard, low, high) for m in ms)
        for admitted in _admitted(messages, record, group, bool(low)):
            sys.stdout.buffer.write(dump_json(admitted) + b"\n")


def _admitted(
    messages: Iterator[Message], record: LayoutRecord, group: str, is_cut: bool
) -> Iterator[dict[str, Any]]:
    merge = Merge(MergeState(), (), record.starts, on_loss=lambda *_: None, midway=is_cut)
    admission = Admission(merge, refit=lambda *_: None, marker=Marker())
    for message in messages:
        for item in admission.take(message.value(), f"offset {message.offset()}"):
            is_bare = item.event in record.layout.groups[group].routes
            events = {item.event: {item.row: None}} if is_bare else (item.parts or {}).get(group)
            if events is not None:
                listed = [{"name": name, "args": row} for name in events for row in events[name]]
                dated = item.extra.dated if item.extra else None
                yield {"ts": item.ts, "events": listed} | (
                    {} if dated is None else {"dated": dated}
                )
    if admission.closed >= 0:
        yield {"tick": admission.closed}
