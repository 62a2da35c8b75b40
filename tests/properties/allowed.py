"""The table of what can be enforced, read literally. It imports nothing from the product.

`check` may accept more than this, but never less.
"""

from itertools import product

from tests.properties.generator import EVENTS
from tests.properties.reference import DUALS, names_in, parts

TRUE = ("true",)


def _core(f):
    """One step towards NOT, AND, EXISTS, SINCE and UNTIL."""
    match f:
        case ("or", g, h, _):
            return "not", ("and", ("not", g), ("not", h), "")
        case ("implies", g, h, _):
            return "not", ("and", g, ("not", h), "")
        case ("iff", g, h, _):
            return "and", ("implies", g, h, ""), ("implies", h, g, ""), ""
        case ("forall", name, g):
            return "not", ("exists", name, ("not", g))
        case ("once" | "eventually", interval, g):
            return "since" if f[0] == "once" else "until", interval, TRUE, g
        case (operator, interval, *operands) if operator in DUALS:
            return "not", (DUALS[operator], interval, *(("not", g) for g in operands))
    return f


def guarded(name, f, truth):
    match _core(f):
        case ("event", event, args):
            return truth and name in args and "?" not in EVENTS[event][1]
        case ("not", g):
            return guarded(name, g, not truth)
        case ("and", g, h, _):
            return (any if truth else all)(guarded(name, x, truth) for x in (g, h))
        case ("exists", _, g):
            return guarded(name, g, truth)
        case ("previous", _, g):
            return truth and guarded(name, g, True)
        case ("since" | "until" as operator, (low, _), g, h):
            if not truth:
                return low == 0 and guarded(name, h, False)
            if operator == "since" and guarded(name, h, True):
                return True
            return guarded(name, g, True) and (low > 0 or guarded(name, h, True))
    return False


def can(f, truth, may):
    """Whether f can be given this truth, if `may` holds each (event, truth) that can be."""
    match _core(f):
        case ("true",) | ("false",):
            return truth == (f[0] == "true")
        case ("event", name, _):
            return (name, truth) in may
        case ("not", g):
            return can(g, not truth, may)
        case ("and", g, h, _):
            return (all if truth else any)(can(x, truth, may) for x in (g, h))
        case ("exists", name, g):
            safe = truth or name not in names_in(g) or guarded(name, g, True)
            return safe and can(g, truth, may)
        case ("let", _, _, g) | ("clock", _, _, g) | ("aggregate", _, _, _, _, _, _, g):
            return (not truth or f[0] == "let") and can(g, truth, may)
        case ("since", (low, _), g, h):
            if truth:
                return low == 0 and can(h, True, may)
            return can(g, False, may) and (low > 0 or can(h, False, may))
        case ("until", (low, high), g, h):
            if truth:
                return high is not None and can(h, True, may) and (low == 0 or can(g, True, may))
            return can(h, False, may) or (low > 0 and can(g, False, may))
        case ("next", (low, high), g):
            return (not truth or (low == 0 and high != 0)) and can(g, truth, may)
    return False


def is_allowed(rules):
    """False too where terms or aggregates are in play, which the table alone does not settle."""
    nodes = [part for rule in rules for part in parts(rule.body)]
    computes = any(node[0] in ("let", "aggregate") or has_terms(node) for node in nodes)
    # The enforcer brings no exception about, and refuses a lead that would flood.
    is_plain = not any(rule.has_unless or rule.lead for rule in rules)
    return not computes and is_plain and fits_table(rules)


def has_terms(formula):
    return not names_in(formula).isdisjoint(["+", "/", "shift"])


def fits_table(rules):
    formulas = []
    for rule in rules:
        formula = rule.body
        for name in rule.variables:
            formula = "forall", name, formula
        formulas.append(formula)
    ways = [
        [(name, mark == "+") for mark in marks if mark != "?"]
        for name, (_, marks) in EVENTS.items()
    ]
    choices = product(*filter(None, ways))
    return any(all(can(f, True, set(may)) for f in formulas) for may in choices)
