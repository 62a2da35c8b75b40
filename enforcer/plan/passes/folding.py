"""Constant folding, as constructors that leave out whatever their operands decide.

The planner builds its nodes with these. A pass that makes more operands constant calls `fold`.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal, TypeVar

from enforcer.plan.expressions import (
    NO_ROWS,
    AllOf,
    AnyOf,
    Assign,
    Contains,
    Distinct,
    Expr,
    Filter,
    Fitting,
    HasRows,
    IfElse,
    ListOf,
    Merged,
    Negated,
    Pipeline,
    Relation,
    RowOf,
    RowsExpr,
    Scan,
    Select,
    Settled,
    Test,
    ValueExpr,
)
from enforcer.plan.statements import Block, Branch, Conclude, Loop, PlanStatement, Return
from enforcer.plan.terminals import ALWAYS, NEVER, Known, Occurs

_A = TypeVar("_A", bound=Expr)
_B = TypeVar("_B", bound=Expr)


def negated(test: Test) -> Test:
    if isinstance(test, Known):
        return NEVER if test.value else ALWAYS
    return test.test if isinstance(test, Negated) else Negated(test)


def all_of(tests: Iterable[Test]) -> Test:
    return _junction(AllOf, tests, decisive=NEVER)


def any_of(tests: Iterable[Test]) -> Test:
    return _junction(AnyOf, tests, decisive=ALWAYS)


def _junction(kind: type[AllOf | AnyOf], tests: Iterable[Test], decisive: Known) -> Test:
    listed = list(tests)
    if decisive in listed:
        return decisive
    unknown = tuple([test for test in listed if not isinstance(test, Known)])
    return kind(unknown) if len(unknown) > 1 else unknown[0] if unknown else negated(decisive)


def occurs(names: Iterable[str]) -> Test:
    return Occurs(listed) if (listed := tuple(dict.fromkeys(names))) else NEVER


def contains(rows: RowsExpr, row: ValueExpr) -> Test:
    match rows:
        case ListOf(()):
            return NEVER
        case ListOf((only,)) if isinstance(only, ValueExpr):
            return Relation("=", row, only)
    return Contains(rows, row)


def if_else(test: Test, then: _A, otherwise: _B) -> _A | _B | IfElse:
    if isinstance(test, Known):
        return then if test.value else otherwise
    return IfElse(test, then, otherwise)


def settled(test: Test) -> Known | Settled:
    return test if isinstance(test, Known) else Settled(test)


def merged(parts: Iterable[RowsExpr]) -> RowsExpr:
    rest = tuple([part for part in parts if part != NO_ROWS])
    return Merged(rest) if len(rest) > 1 else rest[0] if rest else NO_ROWS


def select(
    steps: Pipeline, output: Expr, mode: Literal["distinct", "all", "lazy"] = "distinct"
) -> RowsExpr:
    pipeline = _pipeline(steps)
    return NO_ROWS if pipeline is None else Select(pipeline, output, mode)


def _pipeline(steps: Pipeline) -> Pipeline | None:
    """None if it has no solution."""
    kept: list[Scan | Filter | Assign] = []
    for step in steps:
        match step:
            case Filter(Known(False)) | Scan(_, ListOf(())):
                return None
            case Filter(Known(True)):
                pass
            case Scan(RowOf((target,)), ListOf((RowOf((value,)),))):
                kept.append(Assign(target, value))  # type: ignore[arg-type]
            case Scan(target, ListOf((row,))) if isinstance(row, ValueExpr):
                kept.append(Assign(target, row))
            case _:
                kept.append(step)
    return tuple(kept)


def loop(steps: Pipeline, body: Iterable[PlanStatement]) -> Block:
    pipeline, inner = _pipeline(steps), block(body)
    if pipeline is None or not inner:
        return ()
    return (Loop(pipeline, inner),) if pipeline else inner


def branch(
    test: Test, then: Iterable[PlanStatement], otherwise: Iterable[PlanStatement] = ()
) -> Block:
    first, second = block(then), block(otherwise)
    if isinstance(test, Known):
        return first if test.value else second
    if not first:
        return (Branch(negated(test), second),) if second else ()
    return (Branch(test, first, second),)


def block(statements: Iterable[PlanStatement]) -> Block:
    """The statements, up to the first one that ends the routine."""
    listed = tuple(statements)
    for end, statement in enumerate(listed, 1):
        if isinstance(statement, Return | Conclude):
            return listed[:end]
    return listed


def fold(node: Expr) -> Expr:
    """Fold one expression whose operands have been folded."""
    match node:
        case Negated(test):
            return negated(test)
        case AllOf(tests):
            return all_of(tests)
        case AnyOf(tests):
            return any_of(tests)
        case Contains(rows, row):
            return contains(rows, row)
        case IfElse(test, then, otherwise):
            return if_else(test, then, otherwise)
        case Settled(test):
            return settled(test)
        case Merged(parts):
            return merged(parts)
        case Select(pipeline, output, mode):
            return select(pipeline, output, mode)
        case Distinct(ListOf(())) | Fitting(ListOf(())):
            return NO_ROWS
        case HasRows(ListOf(())):
            return NEVER
    return node
