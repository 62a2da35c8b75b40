"""`enforcer send`."""

from __future__ import annotations

import sys
from typing import Any

import click

from enforcer.cli.options import deployment_options
from enforcer.client import Client, Event
from enforcer.config.settings import load_settings
from enforcer.diagnostics import InputError, printable
from enforcer.kafka.topics import Topics, plain_errors, require_deployment
from enforcer.plan.commands import SUPPRESS
from enforcer.traces.items import BadRecord
from enforcer.traces.output import describe
from enforcer.traces.records import read_timestamp


@click.command("send")
@click.argument("event")
@click.argument("arguments", nargs=-1, metavar="[NAME=VALUE]...")
@click.option("--ts", help="Its time, in seconds or ISO 8601.  [default: now]")
@click.option(
    "--timeout", type=click.FloatRange(0), default=15, help="Seconds to wait for the answer."
)
@click.option("--dry-run", is_flag=True, help="Only say what would happen. Nothing is recorded.")
@deployment_options
@plain_errors()
def command(
    event: str,
    arguments: tuple[str, ...],
    ts: str | None,
    timeout: float,
    dry_run: bool,
    config: str | None,
    **flags: Any,
) -> None:
    """Publish one event to a running deployment, and print the answer.

    It exits 1 if the event is suppressed.
    """
    if not all("=" in pair for pair in arguments):
        raise click.UsageError("write each argument as NAME=VALUE, such as subject=ann")
    try:
        time = None if ts is None else read_timestamp(ts, "--ts")
    except BadRecord as fault:
        raise InputError(fault.reason, help=fault.help) from None
    settings = load_settings(config, flags)
    require_deployment(settings.connection, Topics(settings.name))
    with Client(settings.name, settings.connection, timeout=timeout) as client:
        sent = Event(event, dict(pair.split("=", 1) for pair in arguments))
        decision = client.send(sent, ts=time, judged=True, dry_run=dry_run)
    assert decision is not None
    answer = "accepted" if decision else f"suppressed by {decision.rule}: {decision.reason}"
    click.echo(printable(f"would be {answer}" if dry_run else answer))
    for each in decision.commands:
        if each["action"] != SUPPRESS:
            click.echo(f"would lead to {describe(dict(each))}")
    sys.exit(0 if decision else 1)
