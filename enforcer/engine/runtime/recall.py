"""The general path: judging any formula on retained history, in three values."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

from enforcer.analysis.guards import (
    Guards,
    Search,
    future_guards,
    guards,
    is_knowable,
    next_search,
)
from enforcer.analysis.timing import is_settled
from enforcer.analysis.undefined import opposite
from enforcer.engine.runtime.history import RetainedHistory
from enforcer.engine.runtime.point import OpenTimePoint, fitting
from enforcer.engine.runtime.summaries import results_of
from enforcer.model.decimals import is_spelling
from enforcer.model.functions import COMPARISONS
from enforcer.model.logic import can_fail, negate
from enforcer.model.tree import (
    Aggregate,
    And,
    Atom,
    BinaryTemporal,
    ClockAtom,
    Compare,
    Const,
    EventAtom,
    Exists,
    Formula,
    Next,
    Not,
    Or,
    Previous,
    Since,
    Term,
    Truth,
    UnaryTemporal,
    Until,
    Var,
    type_of,
    variables,
)
from enforcer.model.values import Row, Type

#: Ordered so that AND is `min`, OR is `max`, and NOT is subtraction from YES.
NO, MAYBE, YES = 0, 1, 2

Env = dict[Var, Any]


class Judge:
    """Answers questions about the history as it stands. Use a new one once that has changed."""

    def __init__(self, history: RetainedHistory, point: OpenTimePoint) -> None:
        self._history = history
        self._point = point
        self._known: dict[tuple[object, ...], tuple[Formula, int]] = {}

    def value(self, formula: Formula, at: int, env: Env) -> int:
        match formula:
            case Truth(value):
                return YES * value
            case Atom():
                return self._atom(formula, at, env)
            case Not(body):
                return YES - self.value(body, at, env)
            case And(parts):
                return YES - _best(YES - self.value(part, at, env) for part in parts)
            case Or(parts):
                return _best(self.value(part, at, env) for part in parts)
            case Exists(bound, body):
                return self._exists(bound, body, at, {var: env[var] for var in formula.free})
        key = (id(formula), at, *(env[var] for var in formula.free))
        if key not in self._known:
            # Holding the formula keeps its id from being reused.
            self._known[key] = formula, self._temporal(formula, at, env)
        return self._known[key][1]

    def _term(self, term: Term, env: Env) -> Any:
        if isinstance(term, Var):
            return env[term]
        if isinstance(term, Const):
            return term.value
        return self._point.guard(term.function)(*(self._term(arg, env) for arg in term.args))

    def _atom(self, atom: Atom, at: int, env: Env) -> int:
        args = tuple(self._term(arg, env) for arg in atom.args)
        if isinstance(atom, EventAtom) and not atom.observable:
            return MAYBE
        if None in args:
            is_possible = not isinstance(atom, EventAtom) or fitting(self._rows(atom, at), args)
            return YES * bool(atom.if_undefined and is_possible)
        if isinstance(atom, Compare):
            rank = type_of(atom.args[0]).rank
            return YES * COMPARISONS[atom.operator](
                *(args if atom.operator == "=" else map(rank, args))
            )
        if isinstance(atom, Aggregate):
            if (inputs := self._inputs(atom, at, args[: len(atom.groups)])) is None:
                return MAYBE
            results = results_of(atom, inputs, self._point)
            return YES * (
                atom.if_undefined if results is None else args[len(atom.groups) :] in results
            )
        return YES * (args in self._rows(atom, at))

    def _rows(self, atom: Atom, at: int) -> Iterable[Row]:
        if isinstance(atom, EventAtom):
            return self._history.events(at, atom.name)
        assert isinstance(atom, ClockAtom)
        return [(self._history.time(at) if atom.name == "ts" else at,)]

    def _inputs(self, aggregate: Aggregate, at: int, group: Row) -> list[Any] | None:
        """The values of the terms for each row, or None if the rows are not known yet."""
        rows = self._members(aggregate, aggregate.body, at, group)
        if rows is not None and can_fail(aggregate.body):
            wider = aggregate.memo.setdefault("wider", opposite(aggregate.body))
            if (most := self._members(aggregate, wider, at, group)) is None:
                return None
            return rows if len(most) == len(rows) else [(None,) * len(aggregate.terms)]
        return rows

    def _members(
        self, aggregate: Aggregate, body: Formula, at: int, group: Row
    ) -> list[Any] | None:
        env = dict(zip(aggregate.groups, group, strict=True))
        all_seen = guards(body, frozenset(env)).issuperset(aggregate.locals)
        if not is_knowable(body) or not (all_seen or self.is_final(body, at)):
            return None
        inputs = []
        how = guards if all_seen else future_guards
        for row in self.candidates(aggregate.locals, body, at, env, how):
            inner = env | dict(zip(aggregate.locals, row, strict=True))
            if (value := self.value(body, at, inner)) == MAYBE:
                return None
            if value == YES:
                inputs.append(tuple(self._term(term, inner) for term in aggregate.terms))
        return inputs

    def _temporal(self, formula: Formula, at: int, env: Env) -> int:
        assert isinstance(formula, UnaryTemporal | BinaryTemporal)
        history, best, lasting = self._history, NO, YES
        for position, inside in self._reach(formula, at):
            if isinstance(formula, UnaryTemporal):
                if self.value(formula.scope, position, env) == YES:
                    return self.value(formula.body, position, env) if inside else NO
                continue
            if inside:
                best = max(best, min(lasting, self.value(formula.right, position, env)))
            if best < lasting:
                lasting = min(lasting, self.value(formula.left, position, env))
            if lasting <= best:
                return best
        if isinstance(formula, Next | Until):
            end = formula.interval.window(history.time(at))[1]
            if end is None or end >= history.soonest:
                return MAYBE
        return best

    def _reach(
        self, formula: UnaryTemporal | BinaryTemporal, at: int
    ) -> Iterator[tuple[int, bool]]:
        """The known positions that matter, nearest first, and whether each is in the interval."""
        history, interval, now = self._history, formula.interval, self._history.time(at)
        skip = isinstance(formula, UnaryTemporal)
        if isinstance(formula, Previous | Since):
            strict = isinstance(formula, Since) and formula.strict
            for position in range(at - skip, history.first - 1, -1):
                time = history.time(position)
                if interval.high and now - time > interval.high.longest:
                    return
                yield position, interval.spans(time, now) and not (strict and position == at)
        else:
            first, last = interval.window(now)
            for position in range(at + skip, history.last + 1):
                time = history.time(position)
                if last is not None and time > last:
                    return
                yield position, time >= first

    def is_final(self, formula: Formula, at: int) -> bool:
        """Whether every time-point that the formula reads, here and before, has been seen."""
        if is_settled(formula):
            return True
        if isinstance(formula, Next | Until):
            history, high = self._history, formula.interval.high
            if isinstance(formula, Next) and isinstance(formula.scope, Truth) and at < history.last:
                return self.is_final(formula.body, at + 1)
            if high is None or (end := history.time(at) + high.longest) >= history.soonest:
                return False
            while at < history.last and history.time(at + 1) <= end:
                at += 1
        return all(self.is_final(child, at) for child in formula.children)

    def _exists(self, bound: tuple[Var, ...], body: Formula, at: int, env: Env) -> int:
        wanted = tuple(var for var in bound if var not in env)
        if not wanted:
            return self.value(body, at, env)
        search, found = next_search(wanted, body, frozenset(env))
        chosen = tuple(var for var in wanted if var in found)
        rows: list[Any]
        if search in (Search.GUARD, Search.FUTURE_GUARD):
            how = guards if search is Search.GUARD else future_guards
            rows = self.candidates(chosen, body, at, env, how)
        else:
            # A new object equals no value of the trace, and so stands for all that never occur.
            stranger = object() if search is Search.DOMAIN else chosen[0].type.default
            rows = [(value,) for value in (stranger, *self._domain(chosen[0], body, env, search))]
        best = _best(
            self._exists(bound, body, at, env | dict(zip(chosen, row, strict=True))) for row in rows
        )
        if search is Search.GUESS or (
            search is Search.FUTURE_GUARD and not self.is_final(body, at)
        ):
            return max(best, MAYBE)
        return best

    def _domain(self, var: Var, body: Formula, env: Env, search: Search) -> list[Any]:
        values = dict.fromkeys(env.values())
        positions = range(self._history.first, self._history.last + 1)
        for atom in (node for node in body.walk() if isinstance(node, Atom)):
            known = [arg for arg in atom.args if all(v in env for v in variables(arg))]
            values.update(dict.fromkeys(self._term(arg, env) for arg in known))
            if isinstance(atom, EventAtom | ClockAtom):
                values.update((v, None) for p in positions for r in self._rows(atom, p) for v in r)
        strangers = [v for v in values if type(v) is object] if search is Search.DOMAIN else []
        alike = [value for value in values if Type.of(value) is var.type.carrier]
        return [v for v in alike if var.type is not Type.DECIMAL or is_spelling(v)] + strangers

    def candidates(
        self, wanted: tuple[Var, ...], formula: Formula, at: int, env: Env, how: Guards = guards
    ) -> list[Row]:
        """Values for guarded variables, among which are all that may satisfy ``formula``."""
        found = self._extend(formula, at, env, how)
        return sorted({tuple(match[var] for var in wanted) for match in found}, key=repr)

    def _extend(self, formula: Formula, at: int, env: Env, how: Guards) -> Iterator[Env]:
        """Extensions of ``env`` to at least the variables that ``formula`` guards."""
        bound = frozenset(env)
        if not (new := how(formula, bound)):
            yield from () if formula == Truth(False) else (env,)
            return
        match formula:
            case Compare(args):
                (var,) = new
                value = self._term(args[0] if args[1] == var else args[1], env)
                yield from [env | {var: value}] if value is not None or formula.if_undefined else ()
            case Aggregate():
                yield from _matching(formula, self._groups(formula, at, env, how), env)
            case Atom():
                yield from _matching(formula, self._rows(formula, at), env)
            case And(parts):
                first = next(part for part in parts if how(part, bound))
                for match in self._extend(first, at, env, how):
                    yield from self._extend(formula, at, match, how)
            case Or(parts):
                for part in parts:
                    yield from _only(new, self._extend(part, at, env, how), env)
            case Exists(inner, body) | Not(Exists(inner, body)):
                body = negate(body) if isinstance(formula, Not) else body
                outer = {var: value for var, value in env.items() if var not in inner}
                yield from _only(new, self._extend(body, at, outer, how), env)
            case Not(BinaryTemporal(right=right)):
                yield from self._extend(negate(right), at, env, how)
            case UnaryTemporal():
                yield from self._extend_along(formula, formula.body, at, env, how)
            case BinaryTemporal(_, left, right):
                if how.by_right(formula, bound):
                    matches = self._extend_along(formula, right, at, env, how)
                else:
                    now = Or((left, right)) if formula.counts_present else left
                    matches = self._extend(now, at, env, how)
                # The other operand may guard more.
                for match in matches:
                    yield from self._extend(formula, at, match, how)

    def _extend_along(
        self,
        formula: UnaryTemporal | BinaryTemporal,
        operand: Formula,
        at: int,
        env: Env,
        how: Guards,
    ) -> Iterator[Env]:
        new = how(operand, frozenset(env))
        adjacent = isinstance(formula, UnaryTemporal) and isinstance(formula.scope, Truth)
        reach = itertools.islice(self._reach(formula, at), 1 if adjacent else None)
        matches = (m for p, inside in reach if inside for m in self._extend(operand, p, env, how))
        return _only(new, matches, env)

    def _groups(self, aggregate: Aggregate, at: int, env: Env, how: Guards) -> Iterator[Row]:
        given = {
            group: self._term(key, env)
            for group, key in zip(aggregate.groups, aggregate.keys, strict=True)
            if all(var in env for var in variables(key))
        }
        groups = [tuple(given.values())]
        if len(given) < len(aggregate.groups):
            body = opposite(aggregate.body) if aggregate.if_undefined else aggregate.body
            groups = self.candidates(aggregate.groups, body, at, given, how)
        void: list[Any] = [(None,) * len(aggregate.results)]
        for group in groups:
            inputs = void if None in group else self._inputs(aggregate, at, group)
            results = [] if inputs is None else results_of(aggregate, inputs, self._point)
            results = void * aggregate.if_undefined if results is None else results
            yield from (group + row for row in results)


def _best(values: Iterable[int]) -> int:
    best = NO
    for value in values:
        if value == YES:
            return YES
        best = max(best, value)
    return best


def _matching(atom: Atom, rows: Iterable[Row], env: Env) -> Iterator[Env]:
    """What has no value may be any, so it rules no row out."""
    for row in rows:
        match = dict(env)
        for arg, value in zip(atom.args, row, strict=True):
            known = arg.value if isinstance(arg, Const) else None
            known = match.setdefault(arg, value) if isinstance(arg, Var) else known
            if None not in (known, value) and known != value:
                break
        else:
            yield match


def _only(new: Iterable[Var], matches: Iterable[Env], env: Env) -> Iterator[Env]:
    """The distinct extensions of ``env`` to ``new`` alone."""
    names = tuple(new)
    for row in dict.fromkeys(tuple(match[var] for var in names) for match in matches):
        yield env | dict(zip(names, row, strict=True))
