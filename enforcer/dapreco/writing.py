"""Converted rules as `.mfotl` text, with their exceptions as definitions, and their ontology."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterable, Iterator

from enforcer.dapreco.conversion import Converted
from enforcer.dapreco.scopes import RioScope
from enforcer.dapreco.statements import (
    CONSTITUTIVE,
    OBLIGATION,
    RioAtom,
    RioTerm,
    RioVariable,
    Unconvertible,
)
from enforcer.diagnostics import printable
from enforcer.language.syntax.expressions import KEYWORDS
from enforcer.model.values import show

Predicate = tuple[str, int]
#: The rules that conclude each exception, with the arguments that they give it.
Exceptions = dict[Predicate, list[tuple[Converted, RioAtom]]]

_EQUALITIES = {"=": "=", "=/=": "<>"}


def predicate(atom: RioAtom) -> Predicate:
    return atom.name, len(atom.args)


def is_exception(atom: RioAtom) -> bool:
    return atom.name.startswith("exception")


def identifier(text: str) -> str:
    """A name that no text can turn into syntax."""
    word = re.sub(r"\W", "_", text, flags=re.ASCII)
    return word if re.match("[A-Za-z]", word) and word not in KEYWORDS else f"v_{word}"


class Writer:
    def __init__(self, rules: list[Converted]) -> None:
        self._arities: dict[str, set[int]] = {}
        self.exceptions: Exceptions = {}
        for rule in rules:
            for atom in rule.atoms():
                self._arities.setdefault(atom.name, set()).add(len(atom.args))
            if rule.statement.kind == CONSTITUTIVE:
                for atom in filter(is_exception, rule.conclusion.atoms):
                    self.exceptions.setdefault(predicate(atom), []).append((rule, atom))
        self._tested = {predicate(a) for rule in rules for a, _ in rule.premise.paths()}

    def name(self, name: str, arity: int) -> str:
        """One name with two arities becomes two events."""
        return identifier(name) + (f"_{arity}" if len(self._arities[name]) > 1 else "")

    def _atom(self, atom: RioAtom) -> str:
        args = list(map(_term, atom.args))
        if atom.name in _EQUALITIES and len(args) == 2:
            text = f"({args[0]} {_EQUALITIES[atom.name]} {args[1]})"
        else:
            text = f"{self.name(*predicate(atom))}({', '.join(args)})"
        return f"NOT {text}" if atom.absent else text

    def _side(self, side: RioScope) -> str:
        return side.text(self._atom, _term)

    def _needed(
        self, atoms: Iterable[RioAtom], above: tuple[Predicate, ...] = ()
    ) -> Iterator[Predicate]:
        """The exceptions among ``atoms``, each after those that it tests itself."""
        for key in dict.fromkeys(map(predicate, filter(is_exception, atoms))):
            if key in above:
                raise Unconvertible(f"the exception `{key[0]}` depends on itself")
            for rule, _ in self.exceptions.get(key, ()):
                yield from self._needed((atom for atom, _ in rule.premise.paths()), (*above, key))
            yield key

    def _definition(self, key: Predicate) -> str:
        parameters = [f"subject_{position}" for position in range(1, key[1] + 1)]
        cases = []
        for rule, atom in self.exceptions.get(key, ()):
            pairs = zip(parameters, atom.args, strict=True)
            known = [
                (name, arg) for name, arg in pairs if isinstance(arg, str) or arg in rule.shared
            ]
            body = " AND ".join(
                [self._side(rule.premise), *(f"{n} = {_term(a)}" for n, a in known)]
            )
            cases.append(f"(EXISTS {_listed(rule.shared)}. {body})" if rule.shared else f"({body})")
        typed = ", ".join(f"{name}: string" for name in parameters)
        return _let(f"{self.name(*key)}({typed})", " OR ".join(cases) or "FALSE")

    def formula(self, rule: Converted) -> str:
        """Only an obligation demands anything. The rest define what they grant or establish."""
        premise, conclusion = self._side(rule.premise), self._side(rule.conclusion)
        shared = _listed(rule.shared)
        if rule.statement.kind == OBLIGATION:
            head = f"ALWAYS (FORALL {shared}." if shared else "ALWAYS ("
            body = f"{head}\n{_wrap(premise)}\nIMPLIES\n{_wrap(conclusion)})"
        else:
            outcome = "counts_as" if rule.statement.kind == CONSTITUTIVE else "permitted"
            lets = _let(f"applies({shared})", premise), _let(f"{outcome}({shared})", conclusion)
            body = "\n".join([*lets, "TRUE"])
        statement = rule.statement
        title = printable(
            f"# {statement.key}: {statement.provision or 'no provision'}, {statement.kind}"
        )
        definitions = map(self._definition, dict.fromkeys(self._needed(rule.atoms())))
        return "\n".join([title, *definitions, body, ""])

    def signature(self, rules: Iterable[Converted]) -> str:
        """The events of ``rules`` and their exceptions. The base says nothing of capabilities."""
        atoms = [atom for rule in rules for atom in rule.atoms()]
        for key in dict.fromkeys(self._needed(atoms)):
            atoms += [
                a for rule, _ in self.exceptions.get(key, ()) for a, _ in rule.premise.paths()
            ]
        events = {predicate(atom) for atom in atoms if not is_exception(atom)}
        return "".join(
            f"{self.name(name, arity)}({', '.join(['string'] * arity)})\n"
            for name, arity in sorted(events - {(name, 2) for name in _EQUALITIES})
        )

    def defects(self, rule: Converted) -> Iterator[str]:
        """Those that show only beside the other rules."""
        for atom in rule.atoms():
            if len(self._arities[atom.name]) > 1 and not atom.name.endswith("_described"):
                name = self.name(*predicate(atom))
                yield f"`{atom.name}` has several arities, so here it is `{name}`"
            if is_exception(atom) and predicate(atom) not in self.exceptions:
                yield f"no converted rule concludes `{atom.name}`, so it is taken to be false"
            elif is_exception(atom) and predicate(atom) not in self._tested:
                yield f"no rule tests `{atom.name}`"


def _term(term: RioTerm) -> str:
    return identifier(term.name) if isinstance(term, RioVariable) else show(str(term))


def _listed(variables: Iterable[RioVariable]) -> str:
    return ", ".join(map(_term, variables))


def _wrap(text: str) -> str:
    """Break lines at the connectives, and never inside a string."""
    lines = [""]
    for piece in re.findall(r'(?:"(?:[^"\\]|\\.)*"|(?! (?:AND|OR) ).)+| ', text):
        if piece != " " and lines[-1] and len(lines[-1]) + len(piece) > 96:
            lines.append("")
        lines[-1] += piece
    return textwrap.indent("\n".join(line.rstrip() for line in lines), "  ")


def _let(head: str, body: str) -> str:
    return f"LET {head} =\n{_wrap(body)}\nIN"
