"""Exceptions that an importing file adds to a rule, and the rules and definitions it replaces."""

from __future__ import annotations

from dataclasses import replace
from typing import TypeVar

from enforcer.diagnostics import PolicyError, did_you_mean, plural
from enforcer.language.surface import Amendment, Definition, Draft, Name, Replacement
from enforcer.language.syntax.declarations import Declarations

Part = TypeVar("Part", Draft, Definition)


def amended(declared: Declarations) -> Declarations:
    """What a replaced part cited is cited by its successor, which now answers for it."""
    drafts, definitions = dict(declared.drafts), dict(declared.definitions)
    for change in declared.adaptations:
        match change:
            case Amendment(name):
                rule = _existing(name, drafts, "rule", "amend")
                drafts[name.text] = replace(
                    rule,
                    exceptions=rule.exceptions + change.exceptions,
                    expiries=rule.expiries + change.expiries,
                    cites=_joined(rule.cites, change.cites),
                )
            case Replacement(Draft() as draft):
                rule = _existing(change.name, drafts, "rule", "replace")
                drafts[draft.name] = replace(draft, cites=_joined(rule.cites, draft.cites))
            case Replacement(Definition() as new):
                old = _existing(change.name, definitions, "definition", "replace")
                if len(old.parameters) != len(new.parameters):
                    count = plural(len(old.parameters), "parameter")
                    raise PolicyError(f"`{new.name.text}` has {count}", new.name.span)
                definitions[new.name.text] = replace(new, cites=_joined(old.cites, new.cites))
    return replace(declared, drafts=drafts, definitions=definitions)


def _existing(name: Name, known: dict[str, Part], kind: str, verb: str) -> Part:
    if name.text not in known:
        message = f"there is no {kind} `{name.text}` to {verb}"
        raise PolicyError(message, name.span, help=did_you_mean(name.text, known))
    return known[name.text]


def _joined(first: tuple[str, ...], second: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(first + second))
