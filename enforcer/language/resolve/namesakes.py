"""A name that a bundled policy has gained must not break a user's policy that had it first."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lark import Token, Tree

from enforcer.diagnostics import Source, warning
from enforcer.files import bundled
from enforcer.language.syntax.declarations import Declarations

ParsedStatement = tuple[Source, Tree[Token]]

#: Which statements compete for a name. Rules have names of their own.
_SPACES = {
    "rule": "rule", "event": "", "definition": "", "function": "",
    "tabular_function": "", "duration_parameter": "", "calendar_parameter": "",
}  # fmt: skip
#: To hide one of its events would cut the rules off from what the system reports.
_RESERVED = "ontology.policy"


def make_way(statements: list[ParsedStatement], declared: Declarations) -> None:
    """In the bundled files, put `bundled_` before each name that the user declares too."""
    root = bundled("gdpr").resolve().parent
    files = {source.name for source, _ in statements}
    ours = {name for name in files if Path(name).resolve().is_relative_to(root)}
    if not ours or ours == files:
        return
    taken = {_claim(tree): (s, tree) for s, tree in statements if s.name not in ours}
    for source, tree in statements:
        is_reserved = tree.data == "event" and Path(source.name).name == _RESERVED
        if source.name in ours and (claim := _claim(tree)) and claim in taken and not is_reserved:
            for node, at in list(_uses(*claim, (s for s in statements if s[0].name in ours))):
                node.children[at] = _renamed(node.children[at], claim[1])
            user, own = taken[claim]
            token = _name(own)
            declared.warnings.append(
                warning(
                    "bundled-name",
                    f"a bundled policy has `{claim[1]}` too, which is now `bundled_{claim[1]}`",
                    user.span(token.start_pos or 0, token.end_pos or 0),
                    "rename yours, or use `replace` if it is to take the other's place",
                )
            )


def _name(tree: Tree[Token]) -> Any:
    return next(c for c in tree.children if isinstance(c, Tree) and c.data == "name").children[0]


def _claim(tree: Tree[Token]) -> tuple[str, str] | None:
    return (_SPACES[tree.data], str(_name(tree))) if tree.data in _SPACES else None


def _uses(
    space: str, name: str, statements: Iterator[ParsedStatement]
) -> Iterator[tuple[Any, int]]:
    """Each node that has a token which may spell the name, with the token's position."""
    for _, statement in statements:
        for node in statement.iter_subtrees():
            if _space_of(node) == space:
                holders: list[Any] = [node, *node.children]
                holders += [c for each in holders if _is(each, "names") for c in each.children]
                for holder in (each for each in holders if each is node or _is(each, "name")):
                    tokens = enumerate(holder.children)
                    yield from ((holder, n) for n, token in tokens if _spells(token, name))


def _is(node: Any, kind: str) -> bool:
    return isinstance(node, Tree) and node.data == kind


def _space_of(node: Tree[Token]) -> str | None:
    """Where the names directly below ``node`` are looked up. None for variables."""
    if node.data in ("scenario", "expected_violation", "carry_duties", "carried_rule"):
        return "rule"
    if node.data in ("call", "means", "deadline", "prefix", "infix", "offset", "length"):
        return ""
    return _SPACES.get(node.data)


def _spells(token: Any, name: str) -> bool:
    is_name = isinstance(token, Token) and token.type in ("NAME", "INTERVAL", "KEYED")
    return is_name and name in re.findall(r"\w+", token)


def _renamed(token: Token, name: str) -> Token:
    return token.update(value=re.sub(rf"\b{name}\b", f"bundled_{name}", token))
