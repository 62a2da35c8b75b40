"""`enforcer audit`."""

from __future__ import annotations

import contextlib
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
from confluent_kafka import Consumer

from enforcer.cli.options import deployment_options
from enforcer.deployment import formats
from enforcer.deployment.audit import PUBLIC, Entry, Keys, Verifier, read_entry
from enforcer.deployment.formats import AuditHead, Marker
from enforcer.deployment.record import read_record
from enforcer.deployment.settings import Settings, load_settings
from enforcer.diagnostics import EnforcerError, printable
from enforcer.files import refuse_to_overwrite
from enforcer.kafka.topics import (
    Topics,
    open_reader,
    plain_errors,
    read_to_end,
    require_deployment,
    watermarks,
)
from enforcer.review.timeline import Verification, concerns, line_of, render_timeline
from enforcer.shard.changelog import MARKER
from enforcer.shard.inspection import key_text
from enforcer.traces.output import dump_json


@click.command("audit")
@click.argument("key", required=False)
@click.option("--verify", is_flag=True, help="Check that no entry was changed, removed or moved.")
@click.option("-o", "--output", metavar="FILE.html", help="Write the timeline of KEY as a page.")
@click.option("--json", "as_json", is_flag=True, help="Print the entries as they are.")
@click.option("--audit-key-file", metavar="FILE", help="The keys that the workers sign with.")
@deployment_options
@plain_errors()
def command(
    key: str | None,
    verify: bool,
    output: str | None,
    as_json: bool,
    config: str | None,
    **flags: Any,
) -> None:
    """Print the audit trail, or its entries about KEY.

    With --verify or --output, it exits 1 if the trail is not whole.
    """
    if output and key is None:
        raise click.UsageError("a page is about one KEY")
    settings = load_settings(config, flags)
    if output:
        refuse_to_overwrite(output, [config, settings.audit_key_file])
    key, keys = key and key_text(key), Keys(settings.audit_key_file)
    found = Verification(is_keyed=keys.current != PUBLIC)
    entries = _read(settings, keys, found if verify or output else None)
    if key is not None:
        own = (entry for entry in entries if entry["kind"] == "policy" or concerns(entry, key))
        chosen = sorted(own, key=lambda entry: entry["at"])
        entries = iter([entry for entry in chosen if entry["kind"] != "policy"])
        if output:
            page = render_timeline(key, settings.name, chosen, found, time.time())
            Path(output).write_text(page, encoding="utf-8", errors="replace")
    for entry in entries:
        if not output and (key is not None or not verify):
            click.echo(dump_json(entry) if as_json else printable(line_of(entry)))
    if verify or output:
        click.echo("\n".join(map(printable, found.lines())), err=as_json and key is not None)
    sys.exit(int(bool(found.faults)))


def _read(settings: Settings, keys: Keys, found: Verification | None) -> Iterator[Entry]:
    connection, topics = settings.connection, Topics(settings.name)
    counts = require_deployment(connection, topics)
    if topics.audit not in counts:
        advice = "set `audit = true` for its workers"
        raise EnforcerError(f"the deployment `{topics.name}` keeps no audit trail", None, advice)
    verifier = Verifier(keys, counts[topics.audit], time.time(), settings.audit_retention)
    with open_reader(connection, topics) as consumer:
        if found and (record := read_record(connection, topics)) and record.changelog:
            shards = range(record.layout.shards)
            verifier.expect(record.changelog, {n: _head(consumer, topics, n) for n in shards})
        for partition in range(counts[topics.audit]):
            span = watermarks(consumer, topics.audit, partition)
            for batch in read_to_end(consumer, topics.audit, partition, *span):
                for message in batch:
                    entry = read_entry(message.value())
                    if found:
                        found.add(verifier.take(entry, partition, message.offset() or 0))
                    if entry:
                        yield entry
    if found:
        found.add(verifier.finish())
        found.count, found.expired = verifier.count, verifier.expired


def _head(consumer: Consumer, topics: Topics, shard: int) -> AuditHead:
    """From the last checkpoint. An aborted or open one may stand after it."""
    first, end = watermarks(consumer, topics.changelog, shard)
    start, reach = end, 64
    while start > first:
        start, reach = max(first, end - reach), reach * 16
        batches = read_to_end(consumer, topics.changelog, shard, start, end)
        if markers := [m.value() for batch in batches for m in batch if m.key() == MARKER]:
            with contextlib.suppress(EnforcerError):
                return formats.unpack(markers[-1], Marker, topics.changelog).audit or AuditHead()
            break
    return AuditHead()
