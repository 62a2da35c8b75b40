"""`enforcer export`."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from typing import Any

import click

from enforcer.cli.options import deployment_options
from enforcer.deployment import formats
from enforcer.deployment.preparation import read_layout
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
    layout = read_layout(connection, topics)
    groups = list(layout.groups) if layout else []
    if shard >= shards:
        raise EnforcerError(f"there is no shard {shard}: they run from 0 to {shards - 1}")
    group = groups[0] if group is None and len(groups) == 1 else group
    if group is None or group not in groups:
        raise EnforcerError(f"choose a `--group` from: {', '.join(groups)}")
    with open_reader(connection, topics) as consumer:
        low, high = watermarks(consumer, topics.shards, shard)
        if low:
            click.echo(f"warning: the first {low:,} batches have expired", err=True)
        messages = (m for ms in read_to_end(consumer, topics.shards, shard, low, high) for m in ms)
        batches = (formats.unpack(m.value(), f"offset {m.offset()}") for m in messages)
        for record in _admitted(batches, group):
            sys.stdout.buffer.write(dump_json(record) + b"\n")


def _admitted(batches: Iterator[dict[str, Any]], group: str) -> Iterator[dict[str, Any]]:
    admission = Admission()
    for batch in batches:
        for _, _, claimed, _, parts, _ in admission.unseen(batch["items"]):
            if parts:
                ts = admission.admit(claimed)
                if group in parts:
                    yield {
                        "ts": ts,
                        "events": [{"name": name, "args": row} for name, row in parts[group]],
                    }
        admission.close(batch["closes"])
    if admission.closed >= 0:
        yield {"tick": admission.closed}
