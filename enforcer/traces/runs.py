"""The usual `.log`, with one plain event on each line, read many lines at a time.

It takes only what `LogReader` would take, with the same meaning.
"""

from __future__ import annotations

import operator
import re
from collections import Counter
from collections.abc import Callable, Collection
from typing import Any

from enforcer.language.specification import EventType, Ontology
from enforcer.language.values import Row, Type, Value
from enforcer.traces.items import Run

#: For each type: the usual form of a value, which needs no further check, and how to read that.
PLAIN: dict[Type, tuple[str, Callable[[str], Value]]] = {
    Type.STRING: (r'"([ !#-\[\]-~]*+)"', str),
    Type.INT: ("(-?[0-9]{1,18})", int),
    Type.FLOAT: (r"([0-9]{1,18}(?:\.[0-9]*)?)", float),
    Type.DECIMAL: (r"((?:0|[1-9][0-9]{0,17})(?:\.[0-9]{0,17}[1-9])?)", str),
}


def plain_arguments(event: EventType) -> Callable[[str], Row | None]:
    """Reads arguments in their usual form, and gives None for any other."""
    match = re.compile(" *, *".join(PLAIN[kind][0] for kind in event.types)).fullmatch
    readers = [PLAIN[kind][1] for kind in event.types]
    return lambda text: (
        (found := match(text)) and tuple(map(operator.call, readers, found.groups()))
    )


class Runs:
    def __init__(self, ontology: Ontology, wanted: Collection[str]) -> None:
        self._ontology = ontology
        self._wanted = wanted
        #: The events that have been met so far. A pattern for all of a large ontology is slow.
        self._readers: dict[str, Callable[[str], Row | None] | None] = {}
        self._find = re.compile("(?!)").findall

    def read(self, block: str) -> Run | None:
        """The lines of ``block``, if each is a whole time-point of that kind."""
        count = block.count("\n")
        if len(found := self._find(block)) != count or not self._readers:
            if not self._learn(block) or len(found := self._find(block)) != count:
                return None
        if not found:
            return None
        stamps, names, texts = zip(*found, strict=True)
        times, readers = list(map(int, stamps)), self._readers
        if times != sorted(times):
            return None
        rows: list[Any] = [
            read(text) if (read := readers[name]) else ()
            for name, text in zip(names, texts, strict=True)
        ]
        return Run(times[0], times, names, rows)

    def _learn(self, block: str) -> bool:
        """Make a pattern for the events of ``block`` too. Return whether any was new."""
        met = Counter(re.findall(r"(?m)^@[0-9]+ +(\w+)\(", block))
        new = [n for n, _ in met.most_common() if n in self._ontology and n not in self._readers]
        for name in (name for name in new if name != "tick"):
            event = self._ontology[name]
            read = _strings if event.only_strings else plain_arguments(event)
            self._readers[name] = read if name in self._wanted else None
        # Only the timestamp, the name and the text of the arguments are captured.
        forms = "|".join(
            f"(?<=[ ]{name}\\()"
            + ", ?".join(_uncaptured(kind) for kind in self._ontology[name].types)
            for name in self._readers
        )
        self._find = re.compile(rf"(?m)^@([0-9]{{1,18}}) (\w++)\(({forms or '(?!)'})\);?\n").findall
        return bool(set(new) - {"tick"})


def _uncaptured(kind: Type) -> str:
    return PLAIN[kind][0].replace("(", "(?:", 1)


def _strings(text: str) -> Row:
    return tuple(text.split('"')[1::2])
