"""The `.log` format of MonPoly: ``@ts event(arg, …) event(…);`` for each time-point."""

from __future__ import annotations

import operator
import re
from collections.abc import Callable, Iterable, Iterator

from enforcer.diagnostics import EnforcerError, Span, plural
from enforcer.engine.commands import Events, new_tuple
from enforcer.language.specification import EventType, Ontology
from enforcer.language.values import MAX_TIMESTAMP, Row, Type, Value, normal_text, show, unquote
from enforcer.traces.items import BadRecord, Tick, TimePoint, convert, unknown_event

_STRING = r'"(?:[^"\\\n]|\\.)*+"'
_TOKEN = re.compile(
    rf"""\s*(?:
      @\s*(?P<ts>[0-9]+)(?:\.0*)?(?![\w.:-])
    | (?P<name>[^\W\d][\w']*+)?\s*\((?P<args>(?:[^"()\n]++|{_STRING})*+)\)
    | (?P<end>;)
    | (?P<rest>\#.*|$)
    | (?P<bad>.)
    )""",
    re.VERBOSE,
)
# A line of one event, cut at its quotes, with the text of each string left out.
_FRAME = re.compile(r'@([0-9]{1,18}) +(\w+)\( *((?:" *, *)*)" *\) *(;?) *\n?')
_MAX_FRAMES = 1_000
_ARGUMENT = re.compile(rf'\s*+(?:({_STRING})|([^",]*[^",\s]))\s*(,|$)')
_PLAIN: dict[Type, tuple[str, Callable[[str], Value]]] = {
    Type.STRING: (r'"([ !#-\[\]-~]*)"', str),
    Type.INT: ("(-?[0-9]{1,18})", int),
    Type.FLOAT: (r"([0-9]{1,18}(?:\.[0-9]*)?)", float),
}


class LogReader:
    """A time-point runs from its ``@`` to a ``;``, the next ``@``, or the end of the file."""

    def __init__(self, name: str, ontology: Ontology) -> None:
        self._name = name
        self._ontology = ontology
        self._number, self._line = 0, ""
        self._start = (0, "", 0)
        self._plain = {name: _plain_arguments(event) for name, event in ontology.items()}

    def here(self) -> Span:
        """Where the time-point that was read last begins."""
        number, line, column = self._start
        return Span(self._name, number, column + 1, 1, line.rstrip("\n"))

    def read(self, lines: Iterable[str]) -> Iterator[TimePoint | Tick]:
        ts: int | None = None
        events: Events = {}
        ticked = False
        event: EventType | None = None
        frames: dict[tuple[str, ...], tuple[int, str, bool] | None] = {}
        for number, line in enumerate(lines, 1):
            # Most lines are one event with plain strings, in a frame that was seen just before.
            pieces = line.split('"')
            try:
                frame = frames[around := tuple(pieces[::2])]
            except KeyError:
                if len(frames) > _MAX_FRAMES:
                    frames.clear()
                frame = frames[around] = self._frame(around)
            if frame and "\\" not in line and line.isascii() and len(pieces) & 1:
                if ts is not None:
                    yield self._item(ts, events, ticked)
                self._start = (number, line, 0)
                ts, name, is_whole = frame
                events, ticked = {name: {tuple(pieces[1::2]): None}}, False
                if is_whole:
                    yield new_tuple(TimePoint, (ts, events))
                    ts = None
                else:
                    event = self._ontology[name]
                continue
            self._number, self._line = number, line
            for token in _TOKEN.finditer(line):
                kind = token.lastgroup
                if kind == "args":
                    name = token["name"]
                    if ts is None:
                        raise self._error(
                            token, "an event needs a timestamp, such as `@0`, before it"
                        )
                    if name == "tick" and name not in self._ontology and not token["args"].strip():
                        ticked, event = True, None
                        continue
                    event = self._event(token) if name else event
                    if event is None:
                        raise self._error(token, "these arguments follow no event name")
                    events.setdefault(event.name, {})[self._arguments(token, event)] = None
                elif kind in ("ts", "end"):
                    if ts is not None:
                        yield self._item(ts, events, ticked)
                    ts, events, ticked, event = None, {}, False, None
                    if kind == "ts":
                        self._start = (
                            self._number,
                            self._line,
                            self._line.index("@", token.start()),
                        )
                        ts = self._timestamp(token)
                elif kind == "bad":
                    raise self._unreadable(token)
        if ts is not None:
            yield self._item(ts, events, ticked)

    def _frame(self, around: tuple[str, ...]) -> tuple[int, str, bool] | None:
        """The timestamp and event of such a line, and whether it ends its time-point."""
        found = _FRAME.fullmatch('"'.join(around))
        event = self._ontology.get(found[2]) if found else None
        if found and event and event.only_strings and len(event.types) == len(around) - 1:
            return int(found[1]), event.name, bool(found[4])
        return None

    def _item(self, ts: int, events: Events, ticked: bool) -> TimePoint | Tick:
        only_tick = events.keys() == {"tick"} and events["tick"] == {(): None}
        return Tick(ts, ts - 1) if only_tick or (ticked and not events) else TimePoint(ts, events)

    def _timestamp(self, token: re.Match[str]) -> int:
        if len(token["ts"]) > 19 or int(token["ts"]) > MAX_TIMESTAMP:
            raise self._error(token, "this timestamp is too large")
        return int(token["ts"])

    def _event(self, token: re.Match[str]) -> EventType:
        event = self._ontology.get(normal_text(token["name"]))
        if event is None:
            fault = unknown_event(token["name"], self._ontology)
            raise EnforcerError(fault.reason, self._span(*token.span("name")), fault.help)
        return event

    def _arguments(self, token: re.Match[str], event: EventType) -> Row:
        pattern, converters = self._plain[event.name]
        if plain := pattern.fullmatch(token["args"]):
            return tuple(map(operator.call, converters, plain.groups()))
        position, end = token.span("args")
        found: list[re.Match[str]] = []
        more = bool(token["args"].strip())
        while more:
            argument = _ARGUMENT.match(self._line, position, end)
            if not argument:
                span = self._span(position, max(end, position + 1))
                raise EnforcerError("expected a value, and then `,` or `)`", span)
            found.append(argument)
            position, more = argument.end(), bool(argument[3])
        if len(found) != len(event.types):
            message = (
                f"`{event.name}` takes {plural(len(event.types), 'argument')}, not {len(found)}"
            )
            raise self._error(token, message, f"it is declared as {event}")
        row = []
        for place, argument in enumerate(found):
            try:
                row.append(
                    convert(unquote(argument[1]) if argument[1] else argument[2], event, place)
                )
            except BadRecord as fault:
                span = self._span(*argument.span(1 if argument[1] else 2))
                raise EnforcerError(fault.reason, span) from None
        return tuple(row)

    def _unreadable(self, token: re.Match[str]) -> EnforcerError:
        rest = self._line[token.start("bad") :]
        if rest.startswith("@"):
            return self._error(token, "a timestamp must be a whole number of seconds, from 0")
        if re.match(r"[\w']*\s*\(", rest):
            unclosed = "a string" if re.sub(_STRING, "", rest).count('"') else "this event"
            return self._error(token, f"{unclosed} is not closed on its line; is the file cut off?")
        message = "expected `@` and a timestamp, or an event with its arguments in parentheses"
        return self._error(token, message)

    def _span(self, start: int, end: int) -> Span:
        return Span(self._name, self._number, start + 1, end - start, self._line.rstrip("\n"))

    def _error(self, token: re.Match[str], message: str, help: str | None = None) -> EnforcerError:
        start = token.end() - len(token[0].lstrip())
        return EnforcerError(message, self._span(start, token.end()), help)


def _plain_arguments(event: EventType) -> tuple[re.Pattern[str], list[Callable[[str], Value]]]:
    """A pattern for the arguments in their usual form, which needs no further check."""
    forms = [_PLAIN[kind] for kind in event.types]
    return re.compile(" *, *".join(form for form, _ in forms)), [read for _, read in forms]


def show_event(name: str, args: Row) -> str:
    return f"{name}({', '.join(map(show, args))})"


def show_time_point(ts: int, events: Events) -> str:
    shown = (show_event(name, args) for name, rows in events.items() for args in rows)
    return " ".join([f"@{ts}", *shown]) + ";"
