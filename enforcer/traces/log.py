"""The `.log` format of MonPoly: ``@ts event(arg, …) event(…);`` for each time-point."""

from __future__ import annotations

import functools
import re
from collections.abc import Collection, Iterable, Iterator

from enforcer.diagnostics import EnforcerError, InputError, Span, plural
from enforcer.files import lines_of
from enforcer.language.specification import EventType, Ontology
from enforcer.model.events import Events
from enforcer.model.values import MAX_TIMESTAMP, Row, normal_text, show, unquote
from enforcer.traces.items import (
    BadRecord,
    EventRun,
    Tick,
    TimePoint,
    TraceEntry,
    convert,
    unknown_event,
)
from enforcer.traces.runs import Runs, fast_arguments

_STRING = r'"(?:[^"\\\n]|\\.)*+"'
_TOKEN = re.compile(
    rf"""\s*+(?:
      @\s*(?P<ts>[0-9]+)(?:\.0*)?(?![\w.:-])
    | (?P<name>[^\W\d][\w']*+)?\s*+\((?P<args>(?:[^"()]++|{_STRING})*+)\)
    | (?P<bare>[^\W\d][\w']*+)(?!\s*+\()
    | (?P<end>;)
    | >\s*+(?P<command>\w++)[^<>\n]*+<
    | (?P<rest>\#.*|$)
    | (?P<bad>.)
    )""",
    re.VERBOSE,
)
_OPEN = re.compile(rf"""[\w']*+\s*+\((?:[^"()]++|{_STRING})*+""")
_ARGUMENT = re.compile(rf'\s*+(?:({_STRING})|([^",\n]*[^",\s]))\s*(,|\Z)')
_MAX_LINES_OF_AN_EVENT = 100


class LogReader:
    """A time-point runs from its ``@`` to a ``;``, the next ``@``, or the end of the file."""

    def __init__(self, name: str, ontology: Ontology, *, ticks_are_events: bool = False) -> None:
        """``ticks_are_events`` says whether a declared `tick()` is an event like any other."""
        self._name = name
        self._ontology = ontology
        self._ticks_are_events = ticks_are_events
        self._number, self._line = 0, ""
        self._start = (0, "", 0)
        self._fast_arguments = functools.cache(lambda name: fast_arguments(ontology[name]))
        #: The time-point so far, and the event to which more arguments would belong.
        self._ts: int | None = None
        self._events: Events = {}
        self._ticked = False
        self._event: EventType | None = None
        #: The error for a name that stands alone, unless arguments follow on a later line.
        self._bare: EnforcerError | None = None
        #: The lines of an event that is not closed yet, and the error if it never is.
        self._open: tuple[str, EnforcerError] | None = None
        self._has_ended = False

    def here(self) -> Span:
        """Where the time-point that was read last begins."""
        number, line, column = self._start
        return Span(self._name, number, column + 1, 1, line.rstrip("\n"))

    def read(self, lines: Iterable[str]) -> Iterator[TimePoint | Tick]:
        for line in lines:
            yield from self._take(line)
        yield from self._finish()

    def read_past_faults(self, lines: Iterable[str]) -> Iterator[TimePoint | Tick | EnforcerError]:
        """`read`, with an error in the place of each time-point that has one."""
        is_broken = False
        for line in lines:
            if line.lstrip().startswith("@"):
                is_broken = False
                yield from self._or_error(self._finish())
            if is_broken:
                self._number += 1
                continue
            for found in self._or_error(self._take(line)):
                is_broken = isinstance(found, EnforcerError)
                yield found
        yield from self._or_error(self._finish())

    def _or_error(
        self, items: Iterator[TimePoint | Tick]
    ) -> Iterator[TimePoint | Tick | EnforcerError]:
        try:
            yield from items
        except EnforcerError as error:
            self._ts, self._events, self._event, self._bare, self._open = None, {}, None, None, None
            yield error

    def read_runs(
        self, blocks: Iterable[str], wanted: Collection[str]
    ) -> Iterator[TraceEntry | EventRun]:
        """`read`, but quicker. Only the ``wanted`` events are sure to have their arguments."""
        runs = Runs(self._ontology, wanted)
        for block in blocks:
            # The first line ends what came before, and the next block may go on with the last.
            start, end = block.find("\n") + 1, block.rfind("\n", 0, -1) + 1
            is_long = start < end and block.startswith("@") and block.startswith("@", end)
            if is_long:
                yield from self._take(block[:start])
                block = block[start:]
                if not (self._open or self._has_ended) and (run := runs.read(block[: end - start])):
                    yield from self._finish()
                    self._start = self._number + 1, block[: block.index("\n")], 0
                    self._number += run.size
                    yield run
                    block = block[end - start :]
            for line in lines_of(block):
                yield from self._take(line)
        yield from self._finish()

    def _take(self, line: str) -> Iterator[TimePoint | Tick]:
        self._number += 1
        if self._open:
            begun, unclosed = self._open
            if line.lstrip().startswith("@") or begun.count("\n") > _MAX_LINES_OF_AN_EVENT:
                raise unclosed
            line = begun + line
        was_open, self._open, self._line = self._open, None, line
        for token in () if self._has_ended else _TOKEN.finditer(line):
            kind = token.lastgroup
            if kind in ("args", "bare"):
                self._take_event(token)
            elif kind in ("ts", "end", "command"):
                yield from self._finish()
                if kind == "ts":
                    self._start = self._number, line, line.index("@", token.start())
                    self._ts = self._timestamp(token)
                elif token["command"] == "terminate":
                    self._has_ended = True
                    return
            elif kind == "bad":
                error, rest = self._unreadable(token), line[token.start("bad") :]
                if not _OPEN.fullmatch(rest):
                    raise was_open[1] if was_open and not token.start() else error
                self._open = rest.rstrip("\n") + "\n", was_open[1] if was_open else error
                return

    def _take_event(self, token: re.Match[str]) -> None:
        name, has_arguments = token["name"] or token["bare"], token["args"] is not None
        if self._ts is None:
            raise self._error(token, "an event needs a timestamp, such as `@0`, before it")
        if name:
            self._settle_bare()
        self._bare = None
        if name == "tick" and name not in self._ontology and not (token["args"] or "").strip():
            self._ticked, self._event = True, None
            return
        event = self._event = self._event_named(token) if name else self._event
        if event is None:
            raise self._error(token, "these arguments follow no event name")
        if has_arguments or not event.types:
            row = self._arguments(token, event) if has_arguments else ()
            self._events.setdefault(event.name, {})[row] = None
        else:
            message = f"`{event.name}` needs its arguments, in parentheses"
            self._bare = self._error(token, message, f"it is declared as {event}")

    def _settle_bare(self) -> None:
        if self._bare:
            raise self._bare

    def _finish(self) -> Iterator[TimePoint | Tick]:
        self._settle_bare()
        if self._open:
            raise self._open[1]
        ts, events, ticked = self._ts, self._events, self._ticked
        self._ts, self._events, self._ticked, self._event = None, {}, False, None
        if ts is not None:
            only_tick = not self._ticks_are_events and events == {"tick": {(): None}}
            yield (
                Tick(ts, ts - 1) if only_tick or (ticked and not events) else TimePoint(ts, events)
            )

    def _timestamp(self, token: re.Match[str]) -> int:
        if len(token["ts"]) > 19 or int(token["ts"]) > MAX_TIMESTAMP:
            raise self._error(token, "this timestamp is too large")
        return int(token["ts"])

    def _event_named(self, token: re.Match[str]) -> EventType:
        group = "name" if token["name"] else "bare"
        event = self._ontology.get(normal_text(token[group]))
        if event is None:
            fault = unknown_event(token[group], self._ontology)
            raise InputError(fault.reason, self._span(*token.span(group)), help=fault.help)
        return event

    def _arguments(self, token: re.Match[str], event: EventType) -> Row:
        if (fast := self._fast_arguments(event.name)(token["args"])) is not None:
            return fast
        position, end = token.span("args")
        found: list[re.Match[str]] = []
        more = bool(token["args"].strip())
        while more:
            argument = _ARGUMENT.match(self._line, position, end)
            if not argument:
                span = self._span(position, max(end, position + 1))
                raise InputError("expected a value, and then `,` or `)`", span)
            found.append(argument)
            position, more = argument.end(), bool(argument[3])
        if len(found) != len(event.types):
            message = (
                f"`{event.name}` takes {plural(len(event.types), 'argument')}, not {len(found)}"
            )
            raise self._error(token, message, f"it is declared as {event}")
        row = []
        for column, argument in enumerate(found):
            try:
                row.append(
                    convert(unquote(argument[1]) if argument[1] else argument[2], event, column)
                )
            except BadRecord as fault:
                span = self._span(*argument.span(1 if argument[1] else 2))
                raise InputError(fault.reason, span) from None
        return tuple(row)

    def _unreadable(self, token: re.Match[str]) -> EnforcerError:
        rest = self._line[token.start("bad") :]
        if rest.startswith("@"):
            return self._error(token, "a timestamp must be a whole number of seconds, from 0")
        if begun := _OPEN.match(rest):
            unclosed = "a string" if rest.startswith('"', begun.end()) else "this event"
            return self._error(token, f"{unclosed} is not closed on its line; is the file cut off?")
        message = "expected `@` and a timestamp, or an event with its arguments in parentheses"
        return self._error(token, message)

    def _span(self, start: int, end: int) -> Span:
        return Span(self._name, self._number, start + 1, end - start, self._line.rstrip("\n"))

    def _error(self, token: re.Match[str], message: str, help: str | None = None) -> EnforcerError:
        start = token.end() - len(token[0].lstrip())
        return InputError(message, self._span(start, token.end()), help=help)


def show_event(name: str, args: Row) -> str:
    return f"{name}({', '.join(map(show, args))})"


def show_time_point(ts: int, events: Events) -> str:
    shown = (show_event(name, args) for name, rows in events.items() for args in rows)
    return " ".join([f"@{ts}", *shown]) + ";"
