"""Formulas as templates, whose slots are their free variables."""

from __future__ import annotations

from enforcer.model.printer import show_formula
from enforcer.model.tree import Formula
from enforcer.plan.terminals import Template


def template_of(formula: Formula, before: str = "", after: str = "") -> Template:
    free = formula.free
    if (pieces := formula.memo.get("template")) is None:
        # No text of a formula holds a NUL, since strings escape it.
        slots = {var: f"\0{slot}\0" for slot, var in enumerate(free)}
        marked = show_formula(formula, lambda var: slots.get(var, var.name))
        pieces = formula.memo["template"] = marked.split("\0")
    texts = pieces[::2]
    texts[0] = before + texts[0]
    texts[-1] += after
    return Template(tuple(texts), tuple(map(int, pieces[1::2])), free)
