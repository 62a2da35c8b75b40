"""Python's regular expressions, matched in time linear in the text.

`re` tries one way after another, and an ordinary pattern can have exponentially many. Such a
pattern runs here as an automaton that follows all ways at once. `re` still parses it, and still
judges each character and anchor, so the answers are its own.
"""

from __future__ import annotations

import importlib
import math
import re
import warnings
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any, NamedTuple

# These have no public name. A test compares the automaton with `re` on random patterns.
_parser: Any = importlib.import_module("re._parser")
_compiler: Any = importlib.import_module("re._compiler")

_CHARACTERS = ("LITERAL", "NOT_LITERAL", "ANY", "IN")
_REPEATS = ("MAX_REPEAT", "MIN_REPEAT")
_LOOKS = ("ASSERT", "ASSERT_NOT")
_KINDS_OF_TEXT = re.ASCII | re.UNICODE
_FEW_WAYS = 256
_MAX_NODES = 20_000
_MAX_REMEMBERED = 200_000

CharacterTest = Callable[[str, int], object]


class Pattern(NamedTuple):
    #: Whether the text has a match that starts at that position.
    matches: CharacterTest
    #: What keeps it from being matched in linear time, if anything does.
    obstacle: str | None = None


class _Irregular(Exception):
    """No automaton can match it."""


@lru_cache(maxsize=256)
def compile_pattern(text: str) -> Pattern:
    """Raises `re.error` for what is no regular expression."""
    # A string's own escapes have made a backspace of `\b`, which in a class still means one.
    text = re.sub(r"(?s)(\\.)|\x08", lambda found: found[1] or r"\b", text)
    try:
        with warnings.catch_warnings(action="ignore"):
            plain, tree = re.compile(text), _parser.parse(text)
    except (OverflowError, ValueError, RecursionError) as error:
        raise re.error(str(error)) from None
    degree, ways = _effort(tree)
    if degree <= 1 and ways <= _FEW_WAYS:
        return Pattern(plain.match)
    try:
        automaton = _Automaton(tree, tree.state.flags)
    except _Irregular as why:
        return Pattern(plain.match, str(why))
    return Pattern(automaton.matches, automaton.obstacle)


def _effort(tree: Any) -> tuple[float, float]:
    """For a text of length n, `re` tries at most ``ways * n ** degree`` ways to match."""
    degree, ways = 0.0, 1.0
    for operator, operand in tree:
        inner = [_effort(each) for each in _inside(operator.name, operand)] or [(0, 1)]
        own, choices = max(each[0] for each in inner), sum(each[1] for each in inner)
        if operator.name.endswith("REPEAT"):
            least, most, _ = operand
            if (own, choices) == (0, 1):
                own, choices = (1, 1) if most - least > 16 else (0, most - least + 1)
            else:
                own, choices = (own, choices + 1) if most <= 1 else (math.inf, 1)
        degree += own + (operator.name == "GROUPREF")
        ways = min(ways * choices, _FEW_WAYS + 1)
    return degree, ways


def _inside(name: str, operand: Any) -> list[Any]:
    if name == "BRANCH":
        return list(operand[1])
    if name == "GROUPREF_EXISTS":
        return [operand[1], operand[2] or ()]
    if name == "SUBPATTERN" or name in _LOOKS or name.endswith("REPEAT"):
        return [operand[-1]]
    return [operand] if name == "ATOMIC_GROUP" else []


class _Node:
    """Leads on to ``following``: over a ``character``, past an ``anchor``, or freely."""

    def __init__(
        self,
        following: list[_Node],
        character: CharacterTest | None = None,
        anchor: CharacterTest | None = None,
    ) -> None:
        self.following = following
        self.character = character
        self.anchor = anchor


class _State:
    """All the nodes at which a match may stand. Where it goes next is found when first needed."""

    def __init__(
        self, nodes: frozenset[_Node], anchors: list[CharacterTest], is_final: bool
    ) -> None:
        self.nodes = nodes
        self.anchors = anchors
        self.is_final = is_final
        #: By the next character or, if it has anchors, by which of them hold.
        self.moves: dict[object, _State] = {}


class _Automaton:
    def __init__(self, tree: Any, flags: int) -> None:
        self.obstacle: str | None = None
        self._size = self._remembered = 0
        self._tests: dict[tuple[str, int], CharacterTest] = {}
        self._end = _Node([])
        self._first = self._sequence(tree, flags, self._end, is_often=False)
        self._states: dict[frozenset[_Node], _State] = {}
        self._start = self._state([self._first])

    def matches(self, text: str, position: int) -> bool:
        state, end = self._start, len(text)
        while True:
            if state.anchors:
                held = tuple([bool(anchor(text, position)) for anchor in state.anchors])
                state = state.moves.get(held) or self._past_anchors(state, held)
            if state.is_final or position == end or not state.nodes:
                return state.is_final
            state = state.moves.get(text[position]) or self._past_character(state, text[position])
            position += 1

    def _past_anchors(self, state: _State, held: tuple[bool, ...]) -> _State:
        passed = {anchor for anchor, holds in zip(state.anchors, held, strict=True) if holds}
        reached = _reach(state.nodes, lambda node: node.anchor in passed)
        return self._move(state, held, [node for node in reached if not node.anchor])

    def _past_character(self, state: _State, character: str) -> _State:
        taking = (node for node in state.nodes if node.character and node.character(character, 0))
        return self._move(state, character, [node.following[0] for node in taking])

    def _move(self, state: _State, by: object, nodes: list[_Node]) -> _State:
        self._remembered += 1 + len(nodes)
        if self._remembered > _MAX_REMEMBERED:
            for each in self._states.values():
                each.moves.clear()
            self._states, self._remembered = {self._start.nodes: self._start}, 0
        state.moves[by] = reached = self._state(nodes)
        return reached

    def _state(self, start: list[_Node]) -> _State:
        nodes = _reach(start, lambda _: False)
        if nodes not in self._states:
            met: dict[CharacterTest, None] = {}
            _reach(nodes, lambda node: not node.anchor or met.setdefault(node.anchor) is None)
            self._states[nodes] = _State(nodes, list(met), self._end in nodes)
        return self._states[nodes]

    def _sequence(self, tree: Any, flags: int, then: _Node, *, is_often: bool) -> _Node:
        """``is_often`` says whether a match can get here at any number of positions."""
        items = []
        for item in tree:
            items.append((item, is_often))
            is_often = is_often or _is_unbounded(_parser.SubPattern(tree.state, [item]))
        for item, often in reversed(items):
            then = self._item(item, flags, then, is_often=often)
        return then

    def _item(self, item: Any, flags: int, then: _Node, *, is_often: bool) -> _Node:
        name, operand = item[0].name, item[1]
        self._size += 1
        if self._size > _MAX_NODES:
            raise _Irregular("it repeats too much")
        if name in _CHARACTERS:
            return _Node([then], character=self._test(item, flags))
        if name in ("AT", "FAILURE"):
            return _Node([then], anchor=self._test(item, flags))
        if name == "BRANCH":
            return _Node([self._sequence(b, flags, then, is_often=is_often) for b in operand[1]])
        if name == "SUBPATTERN":
            _, added, removed, body = operand
            flags &= ~_KINDS_OF_TEXT if added & _KINDS_OF_TEXT else -1
            return self._sequence(body, (flags | added) & ~removed, then, is_often=is_often)
        if name in _REPEATS:
            return self._repeat(operand, flags, then, is_often=is_often)
        if name in _LOOKS:
            if is_often and _is_unbounded(operand[1]):
                self.obstacle = "it looks ahead without a bound, from many places"
            return _Node([then], anchor=self._look(operand, flags, wanted=name == "ASSERT"))
        if name.startswith("GROUPREF"):
            raise _Irregular("it refers back to a group")
        raise _Irregular("it has an atomic group or a possessive repeat")

    def _repeat(self, operand: Any, flags: int, then: _Node, *, is_often: bool) -> _Node:
        least, most, body = operand
        node = then
        if most == _parser.MAXREPEAT:
            node = _Node([then])
            node.following.append(self._sequence(body, flags, node, is_often=True))
            most = least
        if most > _MAX_NODES:
            raise _Irregular("it repeats too much")
        for count in range(most, 0, -1):
            often = is_often or (count > 1 and _is_unbounded(body))
            node = self._sequence(body, flags, node, is_often=often)
            node = _Node([node, then]) if count > least else node
        return node

    def _look(self, operand: Any, flags: int, *, wanted: bool) -> CharacterTest:
        direction, body = operand
        inner, back = _Automaton(body, flags), body.getwidth()[0] if direction < 0 else 0
        self.obstacle = self.obstacle or inner.obstacle
        return lambda text, at: (at >= back and inner.matches(text, at - back)) == wanted

    def _test(self, item: Any, flags: int) -> CharacterTest:
        if (key := (repr(item), flags)) not in self._tests:
            state = _parser.State()
            state.flags = flags
            self._tests[key] = _compiler.compile(_parser.SubPattern(state, [item])).match
        return self._tests[key]


def _is_unbounded(tree: Any) -> bool:
    return bool(tree.getwidth()[1] > _MAX_NODES)


def _reach(start: Iterable[_Node], passes: Callable[[_Node], bool]) -> frozenset[_Node]:
    """The nodes at which the ways from ``start`` stop, if they take no character."""
    seen, stops = set(start), []
    waiting = list(seen)
    while waiting:
        node = waiting.pop()
        if node.character or not node.following or (node.anchor and not passes(node)):
            stops.append(node)
        else:
            waiting += (each for each in node.following if each not in seen)
            seen.update(node.following)
    return frozenset(stops)
