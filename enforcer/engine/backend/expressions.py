"""Printing the expressions of a plan as Python."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from enum import IntEnum, auto
from typing import Any

from enforcer.engine.backend.identifiers import GlobalRef, Identifiers
from enforcer.model.tree import Var
from enforcer.model.values import Type
from enforcer.plan import expressions as x
from enforcer.plan import terminals as t


class Binds(IntEnum):
    """How tightly a piece of Python binds."""

    CONDITIONAL = auto()
    JUNCTION = auto()
    NOT = auto()
    COMPARISON = auto()
    SUM = auto()
    ATOM = auto()


#: The operations on state that are attributes. The others are methods.
_ATTRIBUTES = frozenset({"count", "is_needed", "cancellation"})
_ENTRY_FIELDS = {
    "due": "entry.due", "origin": "entry.origin", "ts": "entry.origin.ts",
    "position": "entry.origin.position", "bindings": "entry.origin.bindings",
}  # fmt: skip


class ExpressionPrinter:
    def __init__(self, identifiers: Identifiers) -> None:
        self.names = identifiers

    def __call__(self, node: x.Expr, within: Binds = Binds.CONDITIONAL) -> str:
        """The text of ``node``, in parentheses unless it binds as tightly as ``within``."""
        if isinstance(node, Var):
            return self.names.variable(node)
        binds, form = _FORMS[type(node)]
        return form(self, node) if binds >= within else f"({form(self, node)})"

    def listed(self, nodes: Iterable[x.Expr]) -> str:
        return ", ".join(map(self, nodes))

    def joined(self, operator: str, nodes: Iterable[x.Expr], within: Binds) -> str:
        return f" {operator} ".join([self(node, within) for node in nodes])

    def event(self, name: str) -> str:
        return self.names.text(name, name)

    def clauses(self, pipeline: x.Pipeline) -> str:
        """The clauses of a comprehension, of which the first must be a loop."""
        starts_with_loop = pipeline and not isinstance(pipeline[0], x.Filter)
        clauses = [] if starts_with_loop else ["for _ in (None,)"]
        for step in pipeline:
            match step:
                case x.Scan(target, rows):
                    clauses.append(f"for {self(target)} in {self(rows, Binds.JUNCTION)}")
                case x.Assign(target, value):
                    clauses.append(f"for {self(target)} in [{self(value)}]")
                case x.Filter(test):
                    clauses.append(f"if {self(test, Binds.JUNCTION)}")
        return " ".join(clauses)


def tuple_of(items: list[str]) -> str:
    return f"({items[0]},)" if len(items) == 1 else f"({', '.join(items)})"


def _constant(p: ExpressionPrinter, node: t.LiteralValue) -> str:
    return p.names.text(node.value, "text") if isinstance(node.value, str) else repr(node.value)


def _bindings(p: ExpressionPrinter, node: x.BindingsOf) -> str:
    pairs = zip(node.names, node.values, strict=True)
    text = tuple_of([f"({p.names.text(n, f'name {n}')}, {p(value)})" for n, value in pairs])
    return f"with_values({text})" if node.omits_undefined else text


def _on_state(
    p: ExpressionPrinter, node: x.StateValue | x.StateTest | x.StateRows | x.StateResidual
) -> str:
    member = f"{p.names.of(node.state)}.{node.operation}"
    return member if node.operation in _ATTRIBUTES else f"{member}({p.listed(node.args)})"


def _if_else(p: ExpressionPrinter, node: x.IfElse) -> str:
    then, test = p(node.then, Binds.JUNCTION), p(node.test, Binds.JUNCTION)
    return f"{then} if {test} else {p(node.otherwise)}"


def _if_defined(p: ExpressionPrinter, node: x.IfDefined) -> str:
    otherwise = p(node.otherwise, Binds.JUNCTION)
    return f"{otherwise} if (when := {p(node.value)}) is None else {p(node.then)}"


def _negated(p: ExpressionPrinter, node: x.Negated) -> str:
    match node.test:
        case x.Contains(rows, row):
            return p.joined("not in", (row, rows), Binds.SUM)
        case x.IsUndefined(value):
            return f"{p(value, Binds.SUM)} is not None"
        case x.Relation("=", left, right):
            return p.joined("!=", (left, right), Binds.SUM)
    return f"not {p(node.test, Binds.SUM)}"


def _relation(p: ExpressionPrinter, node: x.Relation) -> str:
    if node.type is Type.DECIMAL:
        return f"Decimal({p(node.left)}) {node.operator} Decimal({p(node.right)})"
    operator = "==" if node.operator == "=" else node.operator
    return p.joined(operator, (node.left, node.right), Binds.SUM)


def _matching(p: ExpressionPrinter, node: x.MatchingRows) -> str:
    name = p.event(node.name)
    return f"point.matching(events.get({name}, NONE), {name}, {node.columns}, {p(node.values)})"


def _select(p: ExpressionPrinter, node: x.Select) -> str:
    output, clauses = p(node.output), p.clauses(node.pipeline)
    if node.mode == "distinct":
        return f"{{{output}: None {clauses}}}"
    return f"[{output} {clauses}]" if node.mode == "all" else f"({output} {clauses})"


def _select_per_key(p: ExpressionPrinter, node: x.SelectPerKey) -> str:
    return f"{{{p(node.key)}: {p(node.output)} {p.clauses(node.pipeline)}}}.values()"


def _first_text(p: ExpressionPrinter, node: x.FirstText) -> str:
    return f"next(iter({p(node.texts)}), None) or {p(node.default, Binds.NOT)}"


def _fill_by_name(p: ExpressionPrinter, node: x.FillByName) -> str:
    return f"{p.names.of(GlobalRef('by name', node.template))}({p(node.bindings)})"


_Form = Callable[[ExpressionPrinter, Any], str]

_ATOMS: dict[type, _Form] = {
    t.Local: lambda p, n: n.name,
    t.LiteralValue: _constant,
    t.Known: lambda p, n: repr(n.value),
    t.Static: lambda p, n: p.names.of(n),
    t.PointIndex: lambda p, n: "point.position",
    t.MayCause: lambda p, n: "point.causing",
    t.EntryField: lambda p, n: _ENTRY_FIELDS[n.field],
    x.Invoke: lambda p, n: f"{p.names.routine(n.routine)}({p.listed(n.args)})",
    x.FunctionCall: lambda p, n: f"{p.names.of(n.function)}({p.listed(n.args)})",
    x.RowOf: lambda p, n: tuple_of(list(map(p, n.items))),
    x.ColumnOf: lambda p, n: f"{p(n.row)}[{n.column}]",
    x.Least: lambda p, n: f"min({p(n.rows)}, default={p(n.default)})",
    x.BindingsOf: _bindings,
    x.NewOrigin: lambda p, n: f"DutyOrigin(now, point.position, {p(n.bindings)})",
    t.OnlyEvent: lambda p, n: f"{{{p.event(n.name)}: (args,)}}" if n.name else "{}",
    x.HasRows: lambda p, n: f"bool({p(n.rows)})",
    t.EventRows: lambda p, n: f"events.get({p.event(n.name)}, NONE)",
    x.MatchingRows: _matching,
    t.FreshRows: lambda p, n: f"point.fresh.get({p.event(n.name)}, NONE)",
    t.StoredKeys: lambda p, n: p.names.of(n),
    x.Probe: lambda p, n: f"{p.names.of(n.index)}({p(n.values)})",
    x.ListOf: lambda p, n: f"[{p.listed(n.items)}]" if n.items else "NONE",
    x.Distinct: lambda p, n: f"dict.fromkeys({p(n.rows)})",
    x.Variants: lambda p, n: f"variants({p(n.row)}, {n.columns})",
    x.Fitting: lambda p, n: f"fitting({p(n.rows)}, {p(n.pattern)})",
    x.Select: _select,
    x.SelectPerKey: _select_per_key,
    x.Settled: lambda p, n: f"bool({p(n.test)})",
    x.Inverse: lambda p, n: f"opposite({p(n.residual)})",
    x.Combined: lambda p, n: f"{n.operator}({p(n.residuals)})",
    x.Fill: lambda p, n: f"{p.names.of(n.template)}({p.listed(n.values)})",
    x.FillByName: _fill_by_name,
    x.TimeText: lambda p, n: f"show_time({p(n.time)})",
    x.FactList: lambda p, n: f"'; '.join([{p.listed(n.facts)}])",
    **dict.fromkeys((x.StateValue, x.StateTest, x.StateRows, x.StateResidual), _on_state),
}
_FORMS: dict[type, tuple[Binds, _Form]] = {
    **{kind: (Binds.ATOM, form) for kind, form in _ATOMS.items()},
    x.Arithmetic: (Binds.SUM, lambda p, n: p.joined(n.operator, (n.left, n.right), Binds.ATOM)),
    x.Chained: (Binds.SUM, lambda p, n: p.joined("+", (n.first, n.second), Binds.ATOM)),
    x.Concat: (Binds.SUM, lambda p, n: p.joined("+", n.parts, Binds.ATOM)),
    x.Merged: (Binds.SUM, lambda p, n: p.joined("|", n.parts, Binds.ATOM)),
    x.Relation: (Binds.COMPARISON, _relation),
    x.Contains: (Binds.COMPARISON, lambda p, n: p.joined("in", (n.row, n.rows), Binds.SUM)),
    x.IsUndefined: (Binds.COMPARISON, lambda p, n: f"{p(n.value, Binds.SUM)} is None"),
    x.HasUndefined: (Binds.COMPARISON, lambda p, n: f"None in {p(n.row, Binds.SUM)}"),
    x.Negated: (Binds.NOT, _negated),
    x.AllOf: (Binds.JUNCTION, lambda p, n: p.joined("and", n.tests, Binds.NOT)),
    x.AnyOf: (Binds.JUNCTION, lambda p, n: p.joined("or", n.tests, Binds.NOT)),
    t.Occurs: (
        Binds.JUNCTION,
        lambda p, n: " or ".join([f"{p.event(name)} in events" for name in n.names]),
    ),
    x.FirstText: (Binds.JUNCTION, _first_text),
    x.IfElse: (Binds.CONDITIONAL, _if_else),
    x.IfDefined: (Binds.CONDITIONAL, _if_defined),
}
