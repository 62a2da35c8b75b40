"""Duties that can never fire, because their own premise makes one of their exceptions true.

The premise's atoms are taken as all that is known, with its variables as distinct things. If an
exception follows from those alone, it follows wherever the premise holds.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

from enforcer.dapreco.conversion import Converted
from enforcer.dapreco.scopes import RioScope
from enforcer.dapreco.statements import RioAtom, RioTerm, RioVariable
from enforcer.dapreco.writing import Exceptions, is_exception, predicate

Values = Mapping[RioTerm, RioTerm]


def certain_exceptions(
    duty: Converted, exceptions: Exceptions
) -> Iterator[tuple[RioAtom, Converted]]:
    """Each exception that always applies, with a rule that makes it so."""
    for exception in (atom for atom in duty.premise.atoms if atom.absent and is_exception(atom)):
        known = _Known([atom for atom in duty.premise.atoms if atom is not exception], exceptions)
        for rule, concluded in exceptions.get(predicate(exception), ()):
            values = _matched(concluded, exception, {})
            if values is not None and any(
                each is not None for each in known.proofs(rule.premise, values)
            ):
                yield exception, rule
                break


class _Known:
    def __init__(self, atoms: list[RioAtom], exceptions: Exceptions) -> None:
        self._atoms = atoms
        self._exceptions = exceptions

    def proofs(self, scope: RioScope, values: Values) -> Iterator[Values]:
        """The ways to give its variables values for which it certainly holds."""
        if scope.operator == "AND":
            yield from self._all([*scope.atoms, *scope.parts], values)
        elif scope.operator in ("OR", "ONCE", "EVENTUALLY", "IMPLIES"):
            # An implication holds if its conclusion does, whatever its condition.
            for part in scope.parts[-1:] if scope.operator == "IMPLIES" else scope.parts:
                yield from self.proofs(part, values)

    def _all(self, items: Sequence[RioAtom | RioScope], values: Values) -> Iterator[Values]:
        if not items:
            yield values
            return
        first, *rest = items
        for found in (
            self._of(first, values) if isinstance(first, RioAtom) else self.proofs(first, values)
        ):
            yield from self._all(rest, found)

    def _of(self, atom: RioAtom, values: Values) -> Iterator[Values]:
        if atom.absent and is_exception(atom) and predicate(atom) not in self._exceptions:
            yield values
            return
        for fact in self._atoms:
            if (predicate(fact), fact.absent) == (predicate(atom), atom.absent):
                if (found := _matched(atom, fact, values)) is not None:
                    yield found


def _matched(pattern: RioAtom, fact: RioAtom, values: Values) -> Values | None:
    found = dict(values)
    for term, value in zip(pattern.args, fact.args, strict=True):
        if (found.setdefault(term, value) if isinstance(term, RioVariable) else term) != value:
            return None
    return found
