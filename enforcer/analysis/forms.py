"""Normalised arguments. Whatever the rules compare with one must be normalised in the same way."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

from enforcer.diagnostics import PolicyError, did_you_mean
from enforcer.language.specification import Ontology, Specification
from enforcer.model.tree import Aggregate, Compare, Const, EventAtom, Formula, Term, Var
from enforcer.model.values import STEPS, Type, in_form, show

#: For each event that has a normalised argument: the steps for each of its arguments.
Forms = Mapping[str, tuple[tuple[str, ...], ...]]
#: An event's argument, or a rule's term.
_Holder = tuple[str, int | Term]


def forms_for(specification: Specification, wanted: Iterable[tuple[str, Iterable[str]]]) -> Forms:
    """``wanted`` gives steps for `event.argument`, or for each argument of one name."""
    events, steps_at = specification.events, dict[_Holder, set[str]]()
    for name, steps in wanted:
        for node in _named(name, events):
            steps_at.setdefault(node, set()).update(steps)
    if not steps_at:
        return {}
    neighbours: dict[_Holder, set[_Holder]] = {}
    for rule in specification.rules:
        for one, other in _links(rule.body, f"rule `{rule.name}`"):
            # A constant that two arguments share does not make them one.
            if not isinstance(one[1], Const):
                neighbours.setdefault(one, set()).add(other)
            if not isinstance(other[1], Const):
                neighbours.setdefault(other, set()).add(one)
    waiting = list(steps_at)
    while waiting:
        for other in neighbours.get(node := waiting.pop(), ()):
            if not steps_at[node] <= steps_at.setdefault(other, set()):
                steps_at[other] |= steps_at[node]
                waiting.append(other)
    ordered = {node: tuple(s for s in STEPS if s in steps) for node, steps in steps_at.items()}
    _check_constants(ordered)
    return {
        name: forms
        for name, event in events.items()
        if any(forms := tuple(ordered.get((name, n), ()) for n in range(len(event.types))))
    }


def with_forms(specification: Specification, forms: Forms) -> Specification:
    """Whatever reads events by its ontology then normalises them."""
    if not forms:
        return specification
    events = {n: replace(each, forms=forms.get(n, ())) for n, each in specification.events.items()}
    return replace(specification, events=events)


def _named(name: str, events: Ontology) -> list[_Holder]:
    known: dict[str, list[_Holder]] = {}
    for event in events.values():
        for column, (argument, kind) in enumerate(zip(event.parameters, event.types, strict=True)):
            for spelt in (argument, f"{event.name}.{argument}") if kind is Type.STRING else ():
                known.setdefault(spelt, []).append((event.name, column))
    if name not in known:
        message = f"`{name}` cannot be normalised: it is no string argument of an event"
        raise PolicyError(message, help=did_you_mean(name, known))
    return known[name]


def _links(formula: Formula, rule: str) -> Iterator[tuple[_Holder, _Holder]]:
    for node in formula.walk():
        if isinstance(node, EventAtom):
            for column, term in enumerate(node.args):
                if isinstance(term, Var | Const):
                    yield (node.name, column), (rule, term)
        elif isinstance(node, Compare) and node.operator == "=":
            if all(isinstance(term, Var | Const) for term in node.args):
                yield (rule, node.args[0]), (rule, node.args[1])
        elif isinstance(node, Aggregate):
            pairs = zip(node.groups, node.keys, strict=True)
            yield from (((rule, inner), (rule, outer)) for inner, outer in pairs)


def _check_constants(steps_at: Mapping[_Holder, tuple[str, ...]]) -> None:
    for (rule, term), steps in steps_at.items():
        if isinstance(term, Const) and isinstance(term.value, str):
            if (normal := in_form(term.value, steps)) != term.value:
                raise PolicyError(
                    f"{rule} has {show(term.value)}, which no normalised argument can equal",
                    help=f"write {show(normal)}",
                )
