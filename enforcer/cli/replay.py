"""`enforcer replay`."""

from __future__ import annotations

import contextlib
import io
import sys
import time
from collections import Counter
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any

import click

from enforcer.cli.options import load_verdict, mode_option, print_diagnostics, specification_options
from enforcer.diagnostics import plural, warning
from enforcer.engine.commands import CAUSE, SUPPRESS, VIOLATION
from enforcer.engine.engine import Engine, tune_garbage_collector
from enforcer.files import STDIN, refuse_to_overwrite
from enforcer.traces.items import BadRecord, Entry
from enforcer.traces.log import show_time_point
from enforcer.traces.output import command_record, describe, dump_json
from enforcer.traces.reader import read_trace
from enforcer.traces.records import read_timestamp
from enforcer.traces.replay import replay


def _timestamp(_ctx: click.Context, _option: click.Parameter, text: str | None) -> int | None:
    try:
        return None if text is None else read_timestamp(text, "--until")
    except BadRecord as fault:
        raise click.BadParameter(str(fault)) from None


@click.command("replay")
@click.argument("spec")
@click.argument("log")
@specification_options
@mode_option
@click.option("--until", metavar="TS", callback=_timestamp, help="Run the clock on to this time.")
@click.option("--trace", metavar="FILE", help="Write the enforced trace to this .log file.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON command a line.")
def command(log: str, until: int | None, trace: str | None, as_json: bool, **source: Any) -> None:
    """Enforce a policy on a .log or JSON Lines file, or on - for standard input."""
    verdict = load_verdict(**source)
    verdict.require_runnable()
    specification, engine = verdict.specification, Engine(verdict.plans)
    print_diagnostics(each for each in specification.warnings if each.code == "dialect")
    inputs = [log, *(source[name] for name in ("spec", "sig", "functions"))]
    items = read_trace(log, specification.events)
    counts: Counter[tuple[str, str]] = Counter()
    # Standard output may have been set to write each line by itself.
    output = sys.stdout.buffer
    output = io.BufferedWriter(output, 65_536) if isinstance(output, io.FileIO) else output
    tune_garbage_collector()
    with _tracing(engine, trace, inputs), contextlib.closing(_with_progress(items)) as shown:
        for found in replay(engine, shown if sys.stderr.isatty() else items, until):
            record = command_record(found, specification, "replay")
            if found.action == VIOLATION:
                record["tp"] = found.position
            output.write((dump_json(record) if as_json else describe(record).encode()) + b"\n")
            if log == STDIN:
                output.flush()
            counts[found.rule.name, found.action] += 1
    output.flush()
    print_diagnostics(
        warning("function", f"`{name}` had no value {plural(times, 'time')} ({error})", None)
        for (name, error), times in engine.state.point.faults.items()
    )
    click.echo(
        "\n".join(_summary(engine, [rule.name for rule in specification.rules], counts)), err=True
    )
    sys.exit(int(any(action == VIOLATION for _, action in counts)))


@contextlib.contextmanager
def _tracing(engine: Engine, path: str | None, inputs: list[str | None]) -> Iterator[None]:
    if path is None:
        yield
        return
    refuse_to_overwrite(path, inputs)
    with Path(path).open("w", encoding="utf-8") as file:
        engine.on_time_point = lambda ts, events: print(show_time_point(ts, events), file=file)
        yield


def _with_progress(items: Iterator[Entry]) -> Generator[Entry, None, None]:
    """Once a replay has taken a second, keep a count on the terminal's last line."""
    start, shown = time.monotonic(), False
    try:
        for count, item in enumerate(items, 1):
            if count % 20_000 == 0 and (seconds := time.monotonic() - start) > 1:
                shown = True
                status = (
                    f"{count:,} time-points, {count / seconds:,.0f} a second, now at @{item.ts}"
                )
                click.echo(f"\x1b[K{status}\r", nl=False, err=True)
            yield item
    finally:
        if shown:
            click.echo("\x1b[K", nl=False, err=True)


def _summary(engine: Engine, rules: list[str], counts: Counter[tuple[str, str]]) -> Iterator[str]:
    still_open, width = engine.open_obligations(), max(map(len, ["rule", *rules]))
    yield f"\n{plural(engine.state.point.position + 1, 'time-point')} judged."
    yield f"{'rule':<{width}}  suppressed      caused  violations  still open"
    for rule in rules:
        numbers = [
            *(counts[rule, action] for action in (SUPPRESS, CAUSE, VIOLATION)),
            still_open[rule],
        ]
        yield f"{rule:<{width}}" + "".join(f"{number:>12,}" for number in numbers)
