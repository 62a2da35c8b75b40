"""A rule as an MFOTL formula, with its definitions left as names.

WHILE and BY THEN stand for the clauses of those names, which MFOTL lacks.
"""

from __future__ import annotations

from enforcer.language.specification import Rule
from enforcer.language.surface import (
    Aggregation,
    Call,
    Expression,
    Let,
    Literal,
    Name,
    Occurrences,
    Operation,
    Quantifier,
)
from enforcer.language.syntax.binding import DEFAULT_DIALECT, DIALECTS
from enforcer.model.values import show

_BINDING = DIALECTS[DEFAULT_DIALECT]


def is_never(expression: Expression) -> bool:
    """Whether this is the conclusion that `forbid` leaves."""
    return isinstance(expression, Operation) and not expression.operands


def rule_formula(rule: Rule) -> str:
    draft = rule.draft
    assert draft
    names = ", ".join(var.name for var in rule.variables)
    head = ("" if draft.initial else "ALWAYS ") + (f"FORALL {names}." if names else "")
    options = [each for each in (draft.conclusion, *draft.exceptions) if not is_never(each)]
    states = (f"WHILE {formula(each, 'NOT')}" for each in draft.states)
    premise = " AND ".join([*(formula(each, "AND") for each in draft.premises), *states])
    conclusion = "\n  OR ".join(formula(each, "OR") for each in options) or "FALSE"
    body = f"{premise}\n  IMPLIES {conclusion}" if premise else formula(draft.conclusion, "LET")
    expiries = "".join(f"\n  OR BY THEN {formula(each, 'NOT')}" for each in draft.expiries)
    return f"{head}\n  {body if premise or len(options) == 1 else conclusion}{expiries}".strip()


def formula(expression: Expression, within: str = "LET") -> str:
    """``within`` is the operator around it, which decides whether it needs parentheses."""
    match expression:
        case Name(_, text):
            return text
        case Occurrences(_, operator, term, body, interval):
            of = f"{formula(term)} for " if term else ""
            return f"{operator.text}({f'{of}{formula(body)} {interval}'.rstrip()})"
        case Operation(_, "GROUPS", (pattern, *groups)):
            return f"{formula(pattern)} ({', '.join(map(formula, groups))})"
        case Literal(_, value):
            return str(value).upper() if isinstance(value, bool) else show(value)
        case Call(_, name, args):
            return f"{name}({', '.join(map(formula, args))})"
        case Aggregation(_, results, operator, terms, groups, body):
            outputs, inputs, by = (
                ", ".join(map(formula, each)) for each in (results, terms, groups)
            )
            return f"{outputs} <- {operator.text}({inputs}; {by}; {formula(body)})"
        case Quantifier(_, universal, names, body):
            word = "FORALL" if universal else "EXISTS"
            kind, text = "QUANTIFIER", f"{word} {', '.join(map(formula, names))}. {formula(body)}"
        case Let(_, definition, body):
            head = formula(Call(expression.span, definition.name.text, definition.parameters))
            kind, text = "LET", f"LET {head} = {formula(definition.body)} IN {formula(body)}"
        case Operation(_, kind, operands, interval):
            word = f"{kind.replace('neg', '-')}{interval}"
            parts = [formula(operand, kind) for operand in operands]
            text = f"{word} {parts[0]}" if len(parts) == 1 else f" {word} ".join(parts)
    # Temporal operators always get them, since the dialects disagree.
    is_atomic = (
        _BINDING[kind] > _BINDING[within] and not _BINDING["AND"] < _BINDING[kind] < _BINDING["NOT"]
    )
    return text if is_atomic or within == "LET" or kind == within in ("AND", "OR") else f"({text})"
