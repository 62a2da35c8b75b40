"""A Python module under construction.

Users' text never becomes source. Strings and objects go in as global constants, and a name only
lends its ASCII letters and digits to an identifier.
"""

from __future__ import annotations

import keyword
import re
from collections import Counter
from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any

from enforcer.engine.backend.lazy import check_depth, lazy_function
from enforcer.model.tree import Var

_RESERVED = {
    "events",
    "now",
    "point",
    "entry",
    "key",
    "when",
    "any",
    "dict",
    "list",
    "NONE",
    "_",
} | {"row", "rows", "name", "bool"}
_SETTLED = {"True": True, "False": False, "(True)": True, "(False)": False}


def tuple_of(items: Iterable[str]) -> str:
    listed = list(items)
    return f"({listed[0]},)" if len(listed) == 1 else f"({', '.join(listed)})"


def indent(lines: Iterable[str]) -> list[str]:
    return [f"    {line}" for line in lines] or ["    pass"]


def guarded(condition: str, lines: list[str]) -> list[str]:
    """``lines`` under an `if`, unless the condition is settled already."""
    if not lines or (settled := _SETTLED.get(condition)) is False:
        return []
    return lines if settled else [f"if {condition}:", *indent(lines)]


def negated(test: str) -> str:
    if test in _SETTLED:
        return repr(not _SETTLED[test])
    return test.removeprefix("not ") if test.startswith("not ") else f"not {test}"


def junction(word: str, tests: Iterable[str]) -> str:
    """``tests`` joined by `and` or `or`. Each binds at least as tightly as `not`."""
    decisive, listed = word == "or", list(tests)
    if any(_SETTLED.get(test) is decisive for test in listed):
        return repr(decisive)
    unsettled = [test for test in listed if test not in _SETTLED]
    if len(unsettled) > 1:
        return f"({f' {word} '.join(unsettled)})"
    return unsettled[0] if unsettled else repr(not decisive)


@cache
def _stem(hint: str) -> str:
    stem = re.sub(r"[^A-Za-z0-9]+", "_", hint).strip("_")[:40]
    return stem if stem[:1].isalpha() and not keyword.iskeyword(stem) else f"v_{stem}"


class Module:
    def __init__(self, **constants: object) -> None:
        self._globals: dict[str, Any] = {"NONE": (), **constants}
        self._taken = _RESERVED | set(constants)
        self._copies: Counter[str] = Counter()
        self._constants: dict[object, str] = {}
        self._variables: dict[Var, str] = {}
        self._definitions: list[str] = []
        self._loaded = self._checked = self._number = 0
        self._attachments: list[tuple[object, str, str]] = []

    def __getstate__(self) -> dict[str, Any]:
        """In a copy, the constants have other ids."""
        named = [(name, self._globals[name]) for name in self._constants.values()]
        return vars(self) | {"_constants": named}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._constants = {_identity(value): name for name, value in state["_constants"]}

    def next_number(self) -> int:
        self._number += 1
        return self._number

    @property
    def source(self) -> str:
        return "\n\n".join(self._definitions)

    def fresh(self, hint: str) -> str:
        name = stem = _stem(hint)
        while name in self._taken:
            self._copies[stem] += 1
            name = f"{stem}_{self._copies[stem] + 1}"
        self._taken.add(name)
        return name

    def variable(self, var: Var) -> str:
        if var not in self._variables:
            self._variables[var] = self.fresh(var.name if var.name != "_" else "anything")
        return self._variables[var]

    def variables(self, variables: Iterable[Var]) -> list[str]:
        return [self.variable(var) for var in variables]

    def on_demand(self, make: Callable[[], Callable[..., Any]], hint: str) -> str:
        """The name of a function that is made when it is first called."""
        name = self.fresh(hint.upper())
        self._globals[name] = partial(_make_and_call, self._globals, name, make)
        return name

    def constant(self, value: object, hint: str) -> str:
        if (identity := _identity(value)) not in self._constants:
            self._constants[identity] = name = self.fresh(hint.upper())
            self._globals[name] = value
        return self._constants[identity]

    def define(self, hint: str, parameters: Iterable[str], body: list[str]) -> str:
        name = self.fresh(hint)
        self._definitions.append(
            "\n".join([f"def {name}({', '.join(parameters)}):", *indent(body), ""])
        )
        return name

    def attach(self, owner: object, attribute: str, function: str) -> None:
        """Set an attribute of ``owner`` to a function of the module, once that exists."""
        self._attachments.append((owner, attribute, function))

    def deferred(self, function: str) -> Callable[[Any], Any]:
        """A function of the module that does not exist until that is loaded."""
        return partial(_call, self._globals, function)

    def check(self) -> None:
        """Raise what Python would, if a function that has been defined nests too deeply."""
        new, self._checked = self._definitions[self._checked :], len(self._definitions)
        for text in new:
            check_depth(text)

    def load(self) -> Callable[[str], Any]:
        """Run what has been defined since the last call."""
        self.check()
        new, self._loaded = self._definitions[self._loaded :], len(self._definitions)
        for text in new:
            name = text[len("def ") : text.index("(")]
            self._globals[name] = lazy_function(name, text, self._globals)
        attachments, self._attachments = self._attachments, []
        for owner, attribute, function in attachments:
            setattr(owner, attribute, self._globals[function])
        return self._globals.__getitem__


def _identity(value: object) -> object:
    return value if isinstance(value, str) else id(value)


def _make_and_call(names: dict[str, Any], name: str, make: Callable[[], Any], *args: Any) -> Any:
    names[name] = made = make()
    return made(*args)


def _call(names: dict[str, Any], name: str, argument: Any) -> Any:
    return names[name](argument)
