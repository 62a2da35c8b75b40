"""Reading a trace in either format, as a stream."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import cast

from enforcer.diagnostics import InputError, Span
from enforcer.files import display_name, lines_of, read_blocks
from enforcer.language.specification import Ontology
from enforcer.traces.items import EventRun, Tick, TimePoint, TraceEntry
from enforcer.traces.log import LogReader
from enforcer.traces.records import JsonLinesReader


def read_trace(path: str | Path, ontology: Ontology) -> Iterator[TraceEntry]:
    return cast(Iterator[TraceEntry], Trace(path).read(ontology))


class Trace:
    """The format is told by the first character: JSON Lines start with a brace."""

    def __init__(self, path: str | Path) -> None:
        self._name = display_name(path)
        blocks, head = read_blocks(path), []
        for block in blocks:
            head.append(block)
            if block.strip():
                break
        self.is_json = bool(head) and head[-1].lstrip().startswith(("{", "["))
        self._blocks = itertools.chain(head, blocks)

    def read(
        self,
        ontology: Ontology,
        wanted: Collection[str] | None = None,
        *,
        ticks_are_events: bool = False,
    ) -> Iterator[TraceEntry | EventRun]:
        """Given the events that are ``wanted``, a `.log` may come in runs."""
        lines = itertools.chain.from_iterable(map(lines_of, self._blocks))
        if self.is_json:
            records = JsonLinesReader(self._name, ontology)
            return _in_order(records.read(lines), records.here)
        log = LogReader(self._name, ontology, ticks_are_events=ticks_are_events)
        is_slow = any(event.forms for event in ontology.values())
        items = (
            log.read(lines) if wanted is None or is_slow else log.read_runs(self._blocks, wanted)
        )
        return _in_order(items, log.here)


def _in_order(
    items: Iterator[TraceEntry | EventRun], here: Callable[[], Span]
) -> Iterator[TraceEntry | EventRun]:
    latest, closed = 0, -1
    for item in items:
        ts = item[0]
        if ts == latest > closed and type(item) is TimePoint:
            pass
        elif type(item) is Tick and item.closes == ts:
            closed = max(closed, ts)
        elif ts < latest:
            raise InputError(
                f"timestamps may not fall, but {ts} comes after {latest}",
                here(),
                help="sort the trace by time, or give a late JSON record its own time as `dated`",
            )
        elif ts <= closed:
            raise InputError(f"an earlier tick has closed all up to {closed}", here())
        else:
            latest = item.times[-1] if type(item) is EventRun else ts
        yield item
