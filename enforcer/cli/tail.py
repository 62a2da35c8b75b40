"""`enforcer tail`."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import click
import orjson
from confluent_kafka import Consumer, TopicPartition

from enforcer.cli.options import deployment_options
from enforcer.config.settings import load_settings
from enforcer.diagnostics import printable
from enforcer.kafka.topics import (
    Topics,
    open_reader,
    plain_errors,
    raise_if_lasting,
    require_deployment,
    watermarks,
)
from enforcer.traces.output import describe


@click.command("tail")
@click.option("--from-start", is_flag=True, help="Begin with the oldest that the topic still has.")
@click.option("--rejected", is_flag=True, help="Follow the rejected records instead.")
@click.option("--count", type=click.IntRange(0), help="Stop after so many.")
@click.option("--json", "as_json", is_flag=True, help="Print the records as they are.")
@deployment_options
@plain_errors()
def command(
    from_start: bool,
    rejected: bool,
    count: int | None,
    as_json: bool,
    config: str | None,
    **flags: Any,
) -> None:
    """Follow the commands of a running deployment, until Ctrl-C."""
    settings = load_settings(config, flags)
    topics = Topics(settings.name)
    topic = topics.rejected if rejected else topics.commands
    partitions = range(require_deployment(settings.connection, topics).get(topic, 0))
    with (
        open_reader(settings.connection, topics) as consumer,
        contextlib.suppress(KeyboardInterrupt),
    ):
        starts = [watermarks(consumer, topic, n)[0 if from_start else 1] for n in partitions]
        consumer.assign([TopicPartition(topic, n, start) for n, start in enumerate(starts)])
        click.echo(f"Following {topic}", err=True)
        for value in itertools.islice(_values(consumer), count):
            click.echo(value if as_json else _readable(value))


def _values(consumer: Consumer) -> Iterator[bytes]:
    while True:
        message = consumer.poll(0.2)
        if message is not None and (error := message.error()):
            raise_if_lasting(error)
        elif message is not None:
            yield message.value() or b""


def _readable(value: bytes) -> str:
    try:
        record = orjson.loads(value)
        if "origin" not in record:
            return describe(record)
        return printable(
            "{topic}[{partition}] offset {offset}: ".format(**record["origin"]) + record["reason"]
        )
    except (ValueError, LookupError, TypeError, AttributeError):
        return "(a record that the enforcer did not write)"
