"""Shared subexpressions: each large expression becomes one routine, however often it is used.

The uses of a definition share their nodes, so a plan is a graph that would be huge as a tree. After
this pass no expression is much larger than `LARGEST`, which also bounds how deeply it nests. The
pass keeps only the routines that its roots can reach.
"""

from __future__ import annotations

from typing import Any, TypeVar, get_args

from msgspec.structs import astuple

from enforcer.model.tree import Var
from enforcer.plan.expressions import (
    Expr,
    IfDefined,
    Invoke,
    ListOf,
    Negated,
    RowOf,
    Select,
    SelectPerKey,
    Test,
    Variable,
)
from enforcer.plan.passes.traversal import map_children
from enforcer.plan.statements import Block, Return, Routine, RoutineSet
from enforcer.plan.terminals import WHEN, Local, PlanNode, Terminal

#: In nodes. A call costs about as much as a test of four nodes, so small ones stay inline.
LARGEST = 80

_N = TypeVar("_N", bound=PlanNode)
#: These add too little to their operands to be worth a call.
_INLINE = frozenset({RowOf, ListOf, Negated, Invoke})
_SHAREABLE = frozenset(get_args(Expr)) - _INLINE


class Sharing:
    def __init__(self, routines: RoutineSet) -> None:
        self._routines = routines
        self._reached: dict[str, Routine] = {}
        #: By the id of a node: the node, which keeps its id taken, its new form, and that size.
        self._done: dict[int, tuple[PlanNode, Any, int]] = {}
        self._size = 0

    def reach(self, name: str) -> None:
        """Make a routine a root."""
        if name in self._routines.added and name not in self._reached:
            size = self._size
            match routine := self._routines[name]:
                case Routine(parameters, (Return(value),)) if type(value) in _SHAREABLE:
                    # This value has a routine already, which must not come to call itself.
                    routine = Routine(parameters, (Return(self._operands_shared(value)),))
                case _:
                    routine = self._visit(routine)
            self._reached[name] = routine
            self._size = size

    def block(self, statements: Block) -> Block:
        """Rewrite statements that are kept outside any routine, and make them a root."""
        return tuple(map(self._visit, statements))

    def routines(self) -> dict[str, Routine]:
        """The routines that have been reached, in the order in which they were added."""
        return {name: self._reached[name] for name in self._routines.added if name in self._reached}

    def _operands_shared(self, value: Expr) -> Expr:
        return map_children(value, self._visit) if isinstance(value, PlanNode) else value

    def _visit(self, node: _N) -> _N:
        """Return the node's new form, and add the size of that to `_size`."""
        if isinstance(node, Terminal):
            self._size += 1
            return node
        if (done := self._done.get(id(node))) is None:
            before = self._size
            new: Any = map_children(node, self._visit)
            size, self._size = self._size - before + 1, before
            if isinstance(new, Invoke):
                self.reach(new.routine)
            elif size > LARGEST and type(new) in _SHAREABLE:
                new, size = self._shared(new), 1
            done = self._done[id(node)] = node, new, size
        self._size += done[2]
        result: _N = done[1]
        return result

    def _shared(self, value: Expr) -> Invoke:
        hint = "holds" if isinstance(value, Test) else "part"
        parameters = sorted(free_variables(value), key=_parameter_order)
        call = self._routines.helper(hint, parameters, (Return(value),))
        self._reached[call.routine] = self._routines[call.routine]
        return call


def _parameter_order(variable: Variable) -> tuple[bool, str, int]:
    is_var = isinstance(variable, Var)
    return is_var, variable.name, variable.serial if isinstance(variable, Var) else 0


def free_variables(node: object) -> set[Variable]:
    """The variables that an expression, or a tuple of them, takes from its surroundings."""
    free: set[Variable] = set()
    pending = [node]
    while pending:
        if isinstance(node := pending.pop(), (Var, Local)):
            free.add(node)
        elif isinstance(node, tuple):
            pending += node
        elif isinstance(node, (Select, SelectPerKey)):
            free |= _free_in_selection(node)
        elif isinstance(node, IfDefined):
            pending += node.value, node.otherwise
            free |= free_variables(node.then) - {WHEN}
        elif isinstance(node, PlanNode):
            pending += node.reads if isinstance(node, Terminal) else astuple(node) + node.reads
    return free


def _free_in_selection(node: Select | SelectPerKey) -> set[Variable]:
    free = free_variables(astuple(node)[1:])
    for step in reversed(node.pipeline):
        *targets, source = astuple(step)
        free = (free - free_variables(tuple(targets))) | free_variables(source)
    return free
