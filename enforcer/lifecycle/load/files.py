"""Reading files of history. A bad row is reported, and the reading goes on."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from enforcer.diagnostics import InputError, Span
from enforcer.files import display_name, lines_of, read_blocks
from enforcer.ingest.sources.mapping import EventMapper
from enforcer.ingest.sources.reader import Reader
from enforcer.language.specification import Ontology
from enforcer.lifecycle.load.rows import Found
from enforcer.lifecycle.load.tables import CsvTable, Spelling
from enforcer.traces.items import BadRecord, LateTimePoint, Tick, TimePoint
from enforcer.traces.log import LogReader
from enforcer.traces.records import in_the_future, load_json, read_record


@dataclass(frozen=True)
class Reading:
    ontology: Ontology
    #: No timestamp may be later.
    latest: float
    mapper: EventMapper | None = None
    encoding: str | None = None
    spelling: Spelling = Spelling()  # noqa: RUF009


def read_history(path: str, reading: Reading, on_read: Callable[[int], None]) -> Iterator[Found]:
    """``on_read`` is told of so many more characters. The first one tells the format."""
    name, blocks, head = display_name(path), read_blocks(path, reading.encoding), []
    for block in blocks:
        head.append(block)
        if block.strip():
            break

    def lines_in(block: str) -> list[str]:
        on_read(len(block))
        return lines_of(block)

    lines = itertools.chain.from_iterable(map(lines_in, itertools.chain(head, blocks)))
    if not (start := head[-1].lstrip() if head else ""):
        return iter(())
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".tsv") and start.startswith(("{", "[")):
        return _json_lines(name, lines, reading)
    if suffix == ".log" or (suffix not in (".csv", ".tsv") and start.startswith(("@", "#"))):
        return _log(name, lines, reading)
    table = CsvTable(name, reading.ontology, reading.mapper, reading.spelling)
    return table.read(lines, reading.latest)


def _log(name: str, lines: Iterator[str], reading: Reading) -> Iterator[Found]:
    reader = LogReader(name, reading.ontology)
    for found in reader.read_past_faults(lines):
        if isinstance(found, TimePoint) and found.ts > reading.latest:
            fault = in_the_future(found.ts, reading.latest)
            yield InputError(fault.reason, reader.here(), help=fault.help)
        elif not isinstance(found, Tick):
            yield found


def _json_lines(name: str, lines: Iterator[str], reading: Reading) -> Iterator[Found]:
    read, latest = Reader(reading.ontology).read, reading.latest
    for number, line in enumerate(lines, 1):
        if not reading.mapper and (usual := read(line.encode())):
            record, event, row = usual
            if event and 0 <= record.ts <= latest:
                yield record.ts, event, row
                continue
        try:
            if not line.isspace() and (found := _time_point(line, reading)):
                yield found
        except BadRecord as fault:
            column = getattr(fault, "column", max(line.find(f'"{fault.near}"'), 0) + 1)
            span = Span(name, number, column, 1, line.rstrip("\n"))
            yield InputError(fault.reason, span, help=fault.help)


def _time_point(line: str, reading: Reading) -> TimePoint | None:
    record = load_json(line.rstrip("\n"))
    if reading.mapper:
        found = reading.mapper.time_point_of({"value": record}, 0)
    elif isinstance(item := read_record(record, reading.ontology, None), Tick):
        return None
    else:
        ts = item.dated if isinstance(item, LateTimePoint) else item.ts
        found = None if record.get("dry_run") else TimePoint(ts, item.events)
    if found and found.ts > reading.latest:
        raise in_the_future(found.ts, reading.latest)
    return found
