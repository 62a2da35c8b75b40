"""Python identifiers for the parts of a plan.

Users' text never becomes source. Strings and objects go in as globals, and a name only lends its
ASCII letters and digits to an identifier.
"""

from __future__ import annotations

import keyword
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from typing import NamedTuple

from enforcer.model.tree import WILDCARD, Var
from enforcer.plan.terminals import FunctionRef, IndexRef, StateRef, Static, StoredKeys, Template


class GlobalRef(NamedTuple):
    """A text, a rule or a routine by its name, or a template that is filled by name."""

    kind: str
    of: str | Template


#: What a global of the generated code stands for.
Symbol = GlobalRef | StateRef | StoredKeys | IndexRef | Template | Static | FunctionRef

_LOCALS = ("_", "events", "now", "entry", "name", "args", "key", "row", "result", "when")
_BUILT_INS = ("bool", "dict", "iter", "min", "next")


class Identifiers:
    def __init__(self, reserved: Iterable[str], labels: Mapping[str, str]) -> None:
        self._labels = labels
        self._globals: dict[Symbol, str] = {}
        self._taken_by_globals = {*reserved, *_LOCALS, *_BUILT_INS}
        self._taken_by_variables: set[str] = set()
        self._copies: Counter[str] = Counter()
        self._variables: dict[Var, str] = {}
        self._taken_here: set[str] = set()
        #: The globals that have been used since `take_used`.
        self._used: dict[str, Symbol] = {}

    def start_routine(self) -> None:
        """Each routine names its variables afresh."""
        self._variables, self._taken_here = {}, set()

    def variable(self, var: Var) -> str:
        if (name := self._variables.get(var)) is None:
            stem = _stem("anything" if var.name == WILDCARD else var.name)
            name = self._variables[var] = _free(stem, Counter(), self._is_taken_here)
            self._taken_here.add(name)
            self._taken_by_variables.add(name)
        return name

    def _is_taken_here(self, name: str) -> bool:
        return name in self._taken_here or name in self._taken_by_globals

    def of(self, symbol: Symbol, hint: str | None = None) -> str:
        """The identifier of a global."""
        if (name := self._globals.get(symbol)) is None:
            stem = _stem(hint or self._hint(symbol).upper())
            name = self._globals[symbol] = _free(stem, self._copies, self._is_taken)
            self._taken_by_globals.add(name)
        self._used[name] = symbol
        return name

    def routine(self, name: str) -> str:
        return self.of(GlobalRef("routine", name), name)

    def text(self, text: str, hint: str) -> str:
        return self.of(GlobalRef("text", text), hint.upper())

    def _is_taken(self, name: str) -> bool:
        return name in self._taken_by_globals or name in self._taken_by_variables

    def take_used(self) -> dict[str, Symbol]:
        used, self._used = self._used, {}
        return used

    def _hint(self, symbol: Symbol) -> str:
        match symbol:
            case StateRef("table" | "aggregate", name) if name in self._labels:
                return self._labels[name]
            case StateRef(kind, name):
                return f"{self._labels.get(name, '')} {kind}"
            case StoredKeys(state):
                return f"{self._hint(state)} rows"
            case IndexRef(state):
                return f"{self._hint(state)} lookup"
            case GlobalRef("rule", name):
                return f"rule {name}"
            case FunctionRef(function):
                return f"call {function.name}"
            case Static(value):
                return "variables" if isinstance(value, tuple) else "window"
        return "wording"


def _free(stem: str, copies: Counter[str], is_taken: Callable[[str], bool]) -> str:
    name = stem
    while is_taken(name):
        copies[stem] += 1
        name = f"{stem}_{copies[stem] + 1}"
    return name


@lru_cache(maxsize=4_096)
def _stem(hint: str) -> str:
    stem = re.sub(r"[^A-Za-z0-9]+", "_", hint).strip("_")[:40]
    return stem if stem[:1].isalpha() and not keyword.iskeyword(stem) else f"v_{stem}"
