"""Reading a `.policy` file, with what it imports."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, cast

from lark import Token, Tree

from enforcer.diagnostics import PolicyError, Source
from enforcer.files import bundled, read_source
from enforcer.language.resolve import parameters
from enforcer.language.resolve.namesakes import make_way
from enforcer.language.surface import Draft
from enforcer.language.syntax.declarations import Declarations
from enforcer.language.syntax.parsing import parse, transform
from enforcer.language.syntax.policy import Statements
from enforcer.model.intervals import Duration
from enforcer.model.values import unquote


def read_policy(source: Source) -> Declarations:
    declared = Declarations()
    statements = list(_statements(source, {Path(source.name).resolve(): source.name}, declared))
    make_way(statements, declared)
    # A file sets the parameters of those that it imports, so all are known before any is used.
    for kind in parameters.KINDS:
        for file, tree in statements:
            if tree.data == kind:
                transform(parameters.Parameters(file, declared), tree)
    durations = parameters.durations_of(declared.parameters.values())
    for file, tree in statements:
        if tree.data not in parameters.KINDS:
            declared.add(transform(Statements(file, durations=durations), tree))
    return declared


def read_condition(text: str, durations: Mapping[str, Duration]) -> Draft:
    """A formula by itself, as a rule that forbids it."""
    source = Source("<condition>", f"rule condition forbid\n{text}")
    tree, *others = cast(list[Tree[Token]], parse("policy", source).children)
    if (
        others
        or sum(isinstance(child, Tree) and child.data != "name" for child in tree.children) > 1
    ):
        raise PolicyError("a condition is one formula, and nothing else")
    draft: Draft = transform(Statements(source, durations=durations), tree)
    return draft


def _statements(
    source: Source, seen: dict[Path, str], declared: Declarations
) -> Iterator[tuple[Source, Tree[Token]]]:
    """Those of the imported files come first, so that the importer's `set` has the last word."""
    trees: Any = parse("policy", source).children
    reach = declared.reach[source.name] = {source.name}
    for (quoted,) in (tree.children for tree in trees if tree.data == "include"):
        name = unquote(quoted)
        candidates = (Path(source.name).parent / name, bundled(name))
        path = next((candidate for candidate in candidates if os.path.isfile(candidate)), None)
        if path is None:
            raise PolicyError(
                f"cannot import {name}: no such file",
                source.span(quoted.start_pos, quoted.end_pos),
                help="the path is relative to the importing file, or names a bundled policy",
            )
        if path != candidates[0]:
            declared.consulted[str(candidates[0])] = None
        if (real := path.resolve()) not in seen:
            declared.imports.append(str(path))
            declared.consulted[str(path)] = (imported := read_source(path)).text
            seen[real] = imported.name
            yield from _statements(imported, seen, declared)
        reach |= declared.reach[seen[real]]
    yield from ((source, tree) for tree in trees if tree.data != "include")
