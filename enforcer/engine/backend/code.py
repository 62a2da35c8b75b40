"""Python code for routines, compiled once in a process and run by each engine in its own globals.

Most routines of a large policy are seldom called, so each is printed and compiled when an engine
first needs it.
"""

from __future__ import annotations

import marshal
import threading
from collections.abc import Callable, Iterable, Mapping
from decimal import Decimal
from typing import Any, NamedTuple

from enforcer.engine.backend.identifiers import GlobalRef, Identifiers, Symbol
from enforcer.engine.backend.routines import RoutinePrinter
from enforcer.engine.runtime import residuals
from enforcer.engine.runtime.indexed import variants
from enforcer.engine.runtime.point import OpenTimePoint, fitting
from enforcer.engine.runtime.rows import DutyOrigin
from enforcer.engine.runtime.wording import Wording, with_values
from enforcer.model.events import new_tuple
from enforcer.model.values import show_time
from enforcer.plan.commands import SUPPRESS, EngineCommand
from enforcer.plan.statements import Routine
from enforcer.plan.terminals import Template

#: The globals that the printers name directly, besides `point`.
_LIBRARY: dict[str, object] = {
    "NONE": (), "SUPPRESS": SUPPRESS, "Command": EngineCommand, "Decimal": Decimal,
    "DutyOrigin": DutyOrigin, "every": residuals.every, "fitting": fitting, "new_tuple": new_tuple,
    "opposite": residuals.opposite, "show_time": show_time, "some": residuals.some,
    "variants": variants, "with_values": with_values,
}  # fmt: skip

Compiled = Callable[..., Any]


class CodeUnit(NamedTuple):
    #: Marshalled, since Python tunes code to the globals that it runs with. Each engine has a copy.
    code: bytes
    #: The identifier of each routine that it defines, and the globals that those use.
    defines: dict[str, str]
    uses: dict[str, Symbol]


class CodeCache:
    """The compiled routines of one plan. Engines on several threads may share it."""

    def __init__(self, routines: Mapping[str, Routine], labels: Mapping[str, str]) -> None:
        self.routines = dict(routines)
        self._identifiers = Identifiers([*_LIBRARY, "point"], labels)
        self._units: dict[tuple[str, ...], CodeUnit] = {}
        self._lock = threading.Lock()

    def source(self, names: Iterable[str]) -> str:
        printer = RoutinePrinter(self._identifiers)
        return "\n\n".join([printer(name, self.routines[name]) for name in names])

    def unit(self, names: tuple[str, ...]) -> CodeUnit:
        with self._lock:
            if names not in self._units:
                self._identifiers.take_used()
                code = compile(self.source(names), "<compiled policy>", "exec", dont_inherit=True)
                defines = {name: self._identifiers.routine(name) for name in names}
                uses = self._identifiers.take_used()
                self._units[names] = CodeUnit(marshal.dumps(code), defines, uses)
            return self._units[names]


class Linker:
    """The globals of one engine's code. ``resolve`` gives the objects that belong to the engine."""

    def __init__(
        self, code: CodeCache, point: OpenTimePoint, resolve: Callable[[Symbol], object]
    ) -> None:
        self._code = code
        self._resolve = resolve
        self._globals: dict[str, Any] = {**_LIBRARY, "point": point}

    def load(self, *names: str) -> dict[str, Compiled]:
        """Define these routines. What they call is defined at its first call."""
        unit = self._code.unit(names)
        exec(marshal.loads(unit.code), self._globals)
        for identifier, symbol in unit.uses.items():
            if identifier not in self._globals:
                self._globals[identifier] = self._value(identifier, symbol)
        return {name: self._globals[identifier] for name, identifier in unit.defines.items()}

    def _value(self, identifier: str, symbol: Symbol) -> object:
        match symbol:
            case GlobalRef("text", text):
                return text
            case GlobalRef("routine", str(name)):
                return self._on_first_call(identifier, lambda: self.load(name)[name])
            case GlobalRef("by name", Template() as template):
                return self._on_first_call(identifier, lambda: Wording(template).by_name)
            case Template() as template:
                return self._on_first_call(identifier, lambda: Wording(template).compiled())
        return self._resolve(symbol)

    def _on_first_call(self, identifier: str, make: Callable[[], Compiled]) -> Compiled:
        """A function that makes the real one, and leaves that in the globals for later calls."""

        def first_call(*args: Any) -> Any:
            self._globals[identifier] = function = make()
            return function(*args)

        return first_call
