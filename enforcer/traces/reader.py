"""Reading a trace in either format, as a stream."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from pathlib import Path

from enforcer.diagnostics import EnforcerError
from enforcer.files import display_name, read_lines
from enforcer.language.specification import Ontology
from enforcer.traces.items import Entry, Tick, TimePoint
from enforcer.traces.log import LogReader
from enforcer.traces.records import JsonLinesReader


def read_trace(path: str | Path, ontology: Ontology) -> Iterator[Entry]:
    """The format is told by the first character: JSON Lines start with a brace."""
    lines, head = read_lines(path), []
    for line in lines:
        head.append(line)
        if line.strip():
            break
    is_json = bool(head) and head[-1].lstrip().startswith(("{", "["))
    reader = (JsonLinesReader if is_json else LogReader)(display_name(path), ontology)
    latest, closed = 0, -1
    for item in reader.read(itertools.chain(head, lines)):
        ts = item[0]
        if ts == latest > closed and type(item) is TimePoint:
            pass
        elif type(item) is Tick and item.closes == ts:
            closed = max(closed, ts)
        elif ts < latest:
            raise EnforcerError(
                f"timestamps may not fall, but {ts} comes after {latest}",
                reader.here(),
                "sort the trace by time, or give a late record of JSON its own time as `dated`",
            )
        elif ts <= closed:
            raise EnforcerError(f"an earlier tick has closed all up to {closed}", reader.here())
        else:
            latest = ts
        yield item
