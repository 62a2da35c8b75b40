"""A formula under construction, and placing its side conditions and quantifiers."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

from enforcer.dapreco.statements import RioAtom, RioVariable, variables_of


@dataclass(eq=False)
class RioScope:
    """``operator`` before, or between, the ``atoms`` and the ``parts``. The default is AND."""

    operator: str = "AND"
    atoms: list[RioAtom] = field(default_factory=list)
    parts: list[RioScope] = field(default_factory=list)
    bound: list[RioVariable] = field(default_factory=list)

    def paths(
        self, above: tuple[RioScope, ...] = ()
    ) -> Iterator[tuple[RioAtom, tuple[RioScope, ...]]]:
        """Each atom, with the scopes around it from the outermost in."""
        here = (*above, self)
        yield from ((atom, here) for atom in self.atoms)
        for part in self.parts:
            yield from part.paths(here)

    def text(self, show: Callable[[RioAtom], str], name: Callable[[RioVariable], str]) -> str:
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


def conjoin_into(scope: RioScope, part: RioScope) -> None:
    if part.operator == "AND":
        scope.atoms += part.atoms
        scope.parts += part.parts
    else:
        scope.parts.append(part)


def _common(paths: Iterable[tuple[RioScope, ...]]) -> tuple[RioScope, ...]:
    shared = []
    for level in zip(*paths, strict=False):
        if any(scope is not level[0] for scope in level):
            break
        shared.append(level[0])
    # Only a conjunction can take an atom or a quantifier.
    while shared and shared[-1].operator != "AND":
        shared.pop()
    return tuple(shared)


def _homes(side: RioScope) -> dict[RioVariable, tuple[RioScope, ...]]:
    uses: dict[RioVariable, list[tuple[RioScope, ...]]] = {}
    for atom, path in side.paths():
        for var in variables_of(atom.args):
            uses.setdefault(var, []).append(path)
    return {var: _common(paths) for var, paths in uses.items()}


def attach(side: RioScope, conditions: list[RioAtom], outer: set[RioVariable]) -> None:
    """Put each timeless condition in the smallest scope that holds its variables.

    It goes inside a NOT or an OR only with a variable that occurs nowhere else. ``outer`` are the
    variables that may not count for that. Conditions that share one of their own move together.
    """
    homes = _homes(side)
    groups: list[tuple[set[RioVariable], list[RioAtom]]] = []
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


def quantify(side: RioScope, shared: set[RioVariable]) -> None:
    """Bind each variable that the other side lacks, as far in as it can go."""
    for var, home in _homes(side).items():
        if var not in shared:
            home[-1].bound.append(var)
