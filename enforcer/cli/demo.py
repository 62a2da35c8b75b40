"""`enforcer demo`."""

from __future__ import annotations

import contextlib
import json
import os
import re
import subprocess
import sys
import tempfile
import textwrap
import threading
import urllib.request
from collections.abc import Iterator
from typing import Any

import click
from confluent_kafka import Consumer, Producer, TopicPartition

from enforcer.analysis.verdict import analyse
from enforcer.diagnostics import InputError
from enforcer.engine import Engine
from enforcer.files import bundled
from enforcer.ingest.trace_files import read_trace
from enforcer.json_text import dump_json
from enforcer.kafka.connection import Connection
from enforcer.kafka.embedded import embedded_broker
from enforcer.kafka.topics import Topics, require_deployment
from enforcer.language.loader import load_specification
from enforcer.language.specification import Specification
from enforcer.model.values import show_time
from enforcer.traces.items import Tick, TraceEntry
from enforcer.traces.log import show_event
from enforcer.traces.output import time_point_record

_TOPICS = Topics("demo")
_PATIENCE = 60
_SHOWN = ("events_total", "suppressions_total", "causations_total", "open_obligations")


@click.command("demo")
def command() -> None:
    """Watch a real worker enforce a small policy, on a broker of its own."""
    policy = bundled("starter.policy")
    specification = load_specification(policy)
    click.secho("The rules, from policies/starter.policy\n", bold=True)
    text = policy.read_text(encoding="utf-8")
    rules = (part for part in text.split("\n\n") if "\nrule " in part or "\ndefine " in part)
    click.echo(textwrap.indent("\n\n".join(rules), "  "))
    click.secho("\nStarting a broker and a worker with four shards…\n", bold=True)
    with embedded_broker() as broker, _worker(str(policy), broker) as port:
        _play(specification, Connection(broker=broker))
        click.secho("\nFrom the worker's /metrics\n", bold=True)
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://127.0.0.1:{port}/metrics", timeout=_PATIENCE) as reply:
            for line in reply.read().decode().splitlines():
                if line.removeprefix("enforcer_").startswith(_SHOWN):
                    click.echo("  " + re.sub(r'(article|deployment)="[^"]*",', "", line))


@contextlib.contextmanager
def _worker(policy: str, broker: str) -> Iterator[int]:
    """Run a worker, and yield its HTTP port once it is ready."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith("ENFORCER_")}
    with tempfile.TemporaryDirectory() as folder:
        options = ["--broker", broker, "--name", _TOPICS.name, "--data-dir", folder]
        options += ["--clock", "event", "--metrics-port", "0"]
        with subprocess.Popen(
            [sys.executable, "-m", "enforcer", "run", policy, *options],
            env=environment | {"ENFORCER_SKEW": "0"},
            stderr=subprocess.PIPE,
            text=True,
        ) as process:
            watchdog = threading.Timer(2 * _PATIENCE, process.kill)
            watchdog.start()
            try:
                yield _await_ready(process)
            finally:
                process.terminate()
                process.communicate()
                watchdog.cancel()


def _await_ready(process: subprocess.Popen[str]) -> int:
    lines, port = [], 0
    for line in process.stderr or ():
        lines.append(line.strip())
        entry = json.loads(line) if line.startswith("{") else {}
        port = entry.get("port", port)
        if entry.get("message") == "routing":
            return int(port)
    raise InputError("the worker did not start", help=lines[-5:])


def _play(specification: Specification, connection: Connection) -> None:
    partitions = require_deployment(connection, _TOPICS)[_TOPICS.commands]
    producer = Producer(connection.producer_config())
    consumer = Consumer(
        connection.consumer_config(_TOPICS.reader_group, enable_partition_eof=False)
    )
    consumer.assign([TopicPartition(_TOPICS.commands, n, 0) for n in range(partitions)])
    # An engine here says how many commands to wait for. What is printed comes from the topic.
    twin = Engine(analyse(specification).plans)
    click.echo(f"  {'time (UTC)':<18}{'sent to ' + _TOPICS.events:<30}read from {_TOPICS.commands}")
    with contextlib.closing(consumer):
        for item in read_trace(bundled("starter.log"), specification.events):
            producer.produce(_TOPICS.events, dump_json(_record(item, specification)), partition=0)
            if isinstance(item, Tick):
                sent, expected = "(time passes)", twin.close(item.closes)
            else:
                sent = " ".join(
                    show_event(n, row) for n, rows in item.events.items() for row in rows
                )
                expected = twin.step(item.ts, item.events)
            click.echo(f"  {show_time(item.ts)[:16]:<18}{sent:<30}", nl=False)
            for _ in expected:
                _show(_next_command(consumer))
            if not expected:
                click.echo("-")


def _record(item: TraceEntry, specification: Specification) -> dict[str, Any]:
    if isinstance(item, Tick):
        return {"tick": item.closes}
    return time_point_record(item.ts, item.events, specification.events)


def _next_command(consumer: Consumer) -> Any:
    message = consumer.poll(_PATIENCE)
    if message is None or message.error():
        raise InputError("the worker gave no command in time")
    return json.loads(message.value() or b"")


def _show(record: dict[str, Any]) -> None:
    event = show_event(record["event"]["name"], tuple(record["event"]["args"].values()))
    colour = "red" if record["action"] == "suppress" else "yellow"
    click.secho(f"{record['action']} {event}", fg=colour, bold=True)
    why = textwrap.wrap(f"{record['rule']}: {record['reason']}", 48)
    click.secho("\n".join(" " * 52 + line for line in why), dim=True)
