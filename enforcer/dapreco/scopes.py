"""A formula under construction, and placing its side conditions and quantifiers."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

from enforcer.dapreco.statements import Atom, Variable, variables_of


@dataclass(eq=False)
class Scope:
    """``operator`` before, or between, the ``atoms`` and the ``parts``. The default is AND."""

    operator: str = "AND"
    atoms: list[Atom] = field(default_factory=list)
    parts: list[Scope] = field(default_factory=list)
    bound: list[Variable] = field(default_factory=list)

    def paths(self, above: tuple[Scope, ...] = ()) -> Iterator[tuple[Atom, tuple[Scope, ...]]]:
        """Each atom, with the scopes around it from the outermost in."""
        here = (*above, self)
        yield from ((atom, here) for atom in self.atoms)
        for part in self.parts:
            yield from part.paths(here)

    def text(self, show: Callable[[Atom], str], name: Callable[[Variable], str]) -> str:
        items = [*map(show, self.atoms), *(part.text(show, name) for part in self.parts)]
        if self.operator in ("AND", "OR", "IMPLIES"):
            body = f" {self.operator} ".join(
                dict.fromkeys(items) if self.operator != "IMPLIES" else items
            )
            if not self.bound and len(set(items)) < 2 and self.operator != "IMPLIES":
                return body or ("TRUE" if self.operator == "AND" else "FALSE")
        else:
            body = f"{self.operator} {items[0]}"
        return f"(EXISTS {', '.join(map(name, self.bound))}. {body})" if self.bound else f"({body})"


def conjoin_into(scope: Scope, part: Scope) -> None:
    if part.operator == "AND":
        scope.atoms += part.atoms
        scope.parts += part.parts
    else:
        scope.parts.append(part)


def _common(paths: Iterable[tuple[Scope, ...]]) -> tuple[Scope, ...]:
    shared = []
    for level in zip(*paths, strict=False):
        if any(scope is not level[0] for scope in level):
            break
        shared.append(level[0])
    # Only a conjunction can take an atom or a quantifier.
    while shared and shared[-1].operator != "AND":
        shared.pop()
    return tuple(shared)


def _homes(side: Scope) -> dict[Variable, tuple[Scope, ...]]:
    uses: dict[Variable, list[tuple[Scope, ...]]] = {}
    for atom, path in side.paths():
        for var in variables_of(atom.args):
            uses.setdefault(var, []).append(path)
    return {var: _common(paths) for var, paths in uses.items()}


def attach(side: Scope, conditions: list[Atom], outer: set[Variable]) -> None:
    """Put each timeless condition in the smallest scope that holds its variables.

    It goes inside a NOT or an OR only with a variable that occurs nowhere else. ``outer`` are the
    variables that may not count for that. Conditions that share one of their own move together.
    """
    homes = _homes(side)
    groups: list[tuple[set[Variable], list[Atom]]] = []
    for atom in conditions:
        own = set(variables_of(atom.args)) - set(homes) - outer
        linked = [group for group in groups if group[0] & own]
        groups = [group for group in groups if not group[0] & own]
        members = [member for _, earlier in linked for member in earlier]
        groups.append((own.union(*(shared for shared, _ in linked)), [*members, atom]))
    for _, members in groups:
        used = {var for atom in members for var in variables_of(atom.args)} - outer
        inner = [homes[var] for var in used if len(homes.get(var, ())) > 1]
        deepest = [path for path in inner if not any(o[: len(path)] == path != o for o in inner)]
        (_common(deepest) or (side,))[-1].atoms += members


def quantify(side: Scope, shared: set[Variable]) -> None:
    """Bind each variable that the other side lacks, as far in as it can go."""
    for var, home in _homes(side).items():
        if var not in shared:
            home[-1].bound.append(var)
