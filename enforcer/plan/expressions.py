"""The expressions of a physical plan, by type: values, tests, rows, residuals and text.

They are immutable data. State is referred to by a `StateRef`, and other code by a routine's name.
An *undefined* value is the result of a term that has none, such as a division by zero.
"""

from __future__ import annotations

from typing import Literal

from enforcer.model.tree import Var
from enforcer.model.values import Type
from enforcer.plan.terminals import (
    EVENTS,
    NOW,
    EntryField,
    EventRows,
    FreshRows,
    FunctionRef,
    IndexRef,
    Known,
    LiteralValue,
    Local,
    MayCause,
    Occurs,
    OnlyEvent,
    PlanNode,
    PointIndex,
    StateRef,
    Static,
    StoredKeys,
    Template,
)

# The steps of a pipeline. Each runs once for every solution of the steps before it.


class Scan(PlanNode, frozen=True):
    target: Target
    rows: RowsExpr


class Filter(PlanNode, frozen=True):
    test: Test


class Assign(PlanNode, frozen=True):
    target: Target
    value: ValueExpr


Pipeline = tuple[Scan | Filter | Assign, ...]


# Expressions that have the type of their operands, or of their routine.


class IfElse(PlanNode, frozen=True):
    test: Test
    then: Expr
    otherwise: Expr


class Invoke(PlanNode, frozen=True):
    routine: str
    args: tuple[Variable, ...]


# Values, and rows of values.


class Arithmetic(PlanNode, frozen=True):
    """On integers that are never undefined."""

    operator: str
    left: ValueExpr
    right: ValueExpr


class FunctionCall(PlanNode, frozen=True):
    """Undefined if an argument is undefined, or if the function fails."""

    function: FunctionRef
    args: tuple[ValueExpr, ...]


class RowOf(PlanNode, frozen=True):
    items: tuple[ValueExpr, ...]


class ColumnOf(PlanNode, frozen=True):
    row: Local
    column: int


class Least(PlanNode, frozen=True):
    rows: RowsExpr
    default: ValueExpr


class BindingsOf(PlanNode, frozen=True):
    """The variables' names and values, as a command reports them."""

    names: tuple[str, ...]
    values: tuple[ValueExpr, ...]
    omits_undefined: bool = False


class NewOrigin(PlanNode, frozen=True):
    """The origin of an obligation that arises at this time-point."""

    reads = (NOW,)
    bindings: ValueExpr


class StateValue(PlanNode, frozen=True):
    operation: Literal["began_at", "ended_at"]
    state: StateRef
    args: tuple[Expr, ...]


# Tests.


class Negated(PlanNode, frozen=True):
    test: Test


class AllOf(PlanNode, frozen=True):
    tests: tuple[Test, ...]


class AnyOf(PlanNode, frozen=True):
    tests: tuple[Test, ...]


class Relation(PlanNode, frozen=True):
    """``type`` is given for `<` and `<=`, since decimals are not ordered as their text is."""

    operator: str
    left: ValueExpr
    right: ValueExpr
    type: Type | None = None


class IsUndefined(PlanNode, frozen=True):
    value: ValueExpr


class HasUndefined(PlanNode, frozen=True):
    row: ValueExpr


class Contains(PlanNode, frozen=True):
    rows: RowsExpr
    row: ValueExpr


class HasRows(PlanNode, frozen=True):
    rows: RowsExpr


class StateTest(PlanNode, frozen=True):
    operation: Literal["holds", "may_hold", "has", "promises", "is_parked", "count", "is_needed"]
    state: StateRef
    args: tuple[Expr, ...] = ()


# Collections of rows.


class MatchingRows(PlanNode, frozen=True):
    """Rows of the event, among which are all that have ``values`` in ``columns``."""

    reads = (EVENTS,)
    name: str
    columns: tuple[int, ...]
    values: ValueExpr


class Probe(PlanNode, frozen=True):
    index: IndexRef
    values: ValueExpr


class ListOf(PlanNode, frozen=True):
    items: tuple[Expr, ...]


NO_ROWS = ListOf(())


class Chained(PlanNode, frozen=True):
    """Two rows as one row, or the results of two probes as one list."""

    first: Expr
    second: Expr


class Merged(PlanNode, frozen=True):
    """The union of distinct selections."""

    parts: tuple[RowsExpr, ...]


class Distinct(PlanNode, frozen=True):
    rows: RowsExpr


class Variants(PlanNode, frozen=True):
    """The row, and the rows that stand for it by being undefined in some of ``columns``."""

    row: ValueExpr
    columns: tuple[int, ...]


class Fitting(PlanNode, frozen=True):
    """The rows that agree with ``pattern`` wherever the pattern is defined."""

    rows: RowsExpr
    pattern: ValueExpr


class Select(PlanNode, frozen=True):
    """``output`` for each solution of the pipeline. A lazy selection is read once, and in part."""

    pipeline: Pipeline
    output: Expr
    mode: Literal["distinct", "all", "lazy"]


class SelectPerKey(PlanNode, frozen=True):
    """One ``output`` for each distinct ``key``."""

    pipeline: Pipeline
    key: ValueExpr
    output: ValueExpr


class StateRows(PlanNode, frozen=True):
    operation: Literal["keys", "each", "candidates", "members", "touched"]
    state: StateRef
    args: tuple[Expr, ...]


# Residuals: true, false, or a formula that later time-points will decide.


class Settled(PlanNode, frozen=True):
    test: Test


class Inverse(PlanNode, frozen=True):
    residual: ResidualExpr


class Combined(PlanNode, frozen=True):
    operator: Literal["some", "every"]
    residuals: RowsExpr


class StateResidual(PlanNode, frozen=True):
    operation: Literal["carried", "ask", "cancellation"]
    state: StateRef
    args: tuple[Expr, ...] = ()


# Text, for the reasons on commands.


class Fill(PlanNode, frozen=True):
    template: Template
    values: tuple[Var, ...]


class FillByName(PlanNode, frozen=True):
    """A variable that the bindings lack is shown by its name."""

    template: Template
    bindings: ValueExpr


class TimeText(PlanNode, frozen=True):
    time: ValueExpr


class Concat(PlanNode, frozen=True):
    parts: tuple[TextExpr, ...]


class FactList(PlanNode, frozen=True):
    facts: tuple[TextExpr, ...]


class FirstText(PlanNode, frozen=True):
    texts: RowsExpr
    default: TextExpr


class IfDefined(PlanNode, frozen=True):
    """``then`` may read the value as `WHEN`."""

    value: ValueExpr
    then: TextExpr
    otherwise: TextExpr


Variable = Var | Local
Target = Variable | RowOf
ValueExpr = (
    Variable | LiteralValue | PointIndex | EntryField | Arithmetic | FunctionCall | RowOf | ColumnOf
    | Least | BindingsOf | NewOrigin | OnlyEvent | StateValue | Chained | Static | IfElse | Invoke
)  # fmt: skip
Test = (
    Known | Negated | AllOf | AnyOf | Relation | IsUndefined | HasUndefined | Contains | HasRows
    | Occurs | MayCause | StateTest | Invoke
)  # fmt: skip
RowsExpr = (
    EventRows | MatchingRows | FreshRows | StoredKeys | Probe | ListOf | Chained | Merged
    | Distinct | Variants | Fitting | Select | SelectPerKey | StateRows | IfElse | Invoke
)  # fmt: skip
ResidualExpr = Known | Settled | Inverse | Combined | StateResidual | IfElse | Invoke
TextExpr = (
    LiteralValue | Fill | FillByName | TimeText | Concat | FactList | FirstText | IfDefined | IfElse
    | Invoke
)  # fmt: skip
Expr = ValueExpr | Test | RowsExpr | ResidualExpr | TextExpr
