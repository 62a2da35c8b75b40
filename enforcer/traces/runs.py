"""The fast path for a `.log` with one ASCII event on each line: many lines are read at a time.

It takes only what `LogReader` would take, with the same meaning.
"""

from __future__ import annotations

import operator
import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from itertools import repeat
from typing import Any

from enforcer.language.specification import EventType, Ontology
from enforcer.model.values import Row, Type, Value
from enforcer.traces.items import EventRun

#: For each type: the form of a value that needs no further check, and how to read it.
_FAST_FORMS: dict[Type, tuple[str, Callable[[str], Value]]] = {
    Type.STRING: (r'"([ !#-\[\]-~]*+)"', str),
    Type.INT: ("(-?[0-9]{1,18})", int),
    Type.FLOAT: (r"([0-9]{1,18}(?:\.[0-9]*)?)", float),
    Type.DECIMAL: (r"((?:0|[1-9][0-9]{0,17})(?:\.[0-9]{0,17}[1-9])?)", str),
}
_FAST_BYTES = bytes([ord("\n"), *range(ord(" "), ord("~") + 1)]).replace(b"\\", b"")


def fast_arguments(event: EventType) -> Callable[[str], Row | None]:
    """Reads arguments that need no further check, and gives None for any others."""
    if event.forms:
        return lambda _: None
    match = re.compile(" *, *".join(_FAST_FORMS[kind][0] for kind in event.types)).fullmatch
    readers = [_FAST_FORMS[kind][1] for kind in event.types]
    return lambda text: (
        (found := match(text)) and tuple(map(operator.call, readers, found.groups()))
    )


class Runs:
    def __init__(self, ontology: Ontology, wanted: Collection[str]) -> None:
        self._ontology = ontology
        self._wanted = wanted
        #: The events that have been met so far. A pattern for all of a large ontology is slow.
        self._readers: dict[str, Callable[[str], Row | None] | None] = {}
        #: Whether the pattern leaves out the outer quotes, since all that it reads are strings.
        self._is_inner = False
        self._find = re.compile("(?!)").findall

    def read(self, block: str) -> EventRun | None:
        """The lines of ``block``, if each is a whole time-point of that kind."""
        # With this settled for the block, a string is whatever lies between two quotes.
        if not block.isascii() or block.encode().translate(None, _FAST_BYTES):
            return None
        return self._read(block) or (self._read(block) if self._learn(block) else None)

    def _read(self, block: str) -> EventRun | None:
        if not (found := self._find(block)):
            return None
        stamps, names, texts, tails = zip(*found, strict=True)
        unread = list(map(str.count, tails, repeat("\n")))
        times = list(map(int, stamps))
        # A line that no match took leaves too few.
        if len(times) + sum(unread) != block.count("\n") or times != sorted(times):
            return None
        return EventRun(times[0], times, names, self._rows(block, names, texts), unread)

    def _rows(self, block: str, names: Sequence[str], texts: Sequence[str]) -> list[Any]:
        separators = [each for each in ('","', '", "') if each in block]
        if self._is_inner and len(separators) < 2:
            return list(map(tuple, map(str.split, texts, repeat((*separators, '"')[0]))))
        texts = [f'"{text}"' for text in texts] if self._is_inner else texts
        readers = self._readers
        return [
            read(text) if (read := readers[name]) else ()
            for name, text in zip(names, texts, strict=True)
        ]

    def _learn(self, block: str) -> bool:
        """Make a pattern for the events of ``block`` too. Return whether any was new."""
        met = Counter(re.findall(r"(?m)^@[0-9]+ +(\w+)\(", block))
        new = [n for n, _ in met.most_common() if n in self._ontology and n not in self._readers]
        for name in (name for name in new if name != "tick"):
            event = self._ontology[name]
            read = _strings if event.only_strings else fast_arguments(event)
            self._readers[name] = read if name in self._wanted else None
        events = [self._ontology[name] for name in self._readers]
        self._is_inner = all(event.only_strings and event.types for event in events)
        quote = '"' * self._is_inner
        forms = {
            name: ", ?".join(map(_uncaptured, self._ontology[name].types)) for name in self._readers
        }
        one = "|".join(
            rf"(?<= {name}\({quote}){form.removeprefix(quote).removesuffix(quote)}"
            for name, form in forms.items()
        )
        # The count of lines notices a newline in the first line's strings, and this is quicker.
        one = one.replace(r"\n", "")
        unread = "|".join(
            rf"{name}\({form}" for name, form in forms.items() if name not in self._wanted
        )
        # The timestamp, name and arguments of a line, and the unread lines that share its time.
        self._find = re.compile(
            rf"(?am)^@([0-9]{{1,18}}+) ([^( ]++)\({quote}({one or '(?!)'}){quote}\);?"
            rf"((?:\n@\1 (?:{unread or '(?!)'})\);?$)*+)\n"
        ).findall
        return bool(set(new) - {"tick"})


def _uncaptured(kind: Type) -> str:
    return r'"[^"\n]*+"' if kind is Type.STRING else _FAST_FORMS[kind][0].replace("(", "(?:", 1)


def _strings(text: str) -> Row:
    return tuple(text.split('"')[1::2])
