"""Compiling the searches of queries to comprehensions.

A search starts from the events that arrived, binds variables, and probes indexed tables.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import cast

from enforcer.analysis.fanout import Listed
from enforcer.analysis.guards import Vars, guards, impulses
from enforcer.analysis.nodes import Dirty, Recall, Stored, StoredAggregate, Undecided
from enforcer.engine.backend.conditions import Conditions, clock_of, cost_of_test
from enforcer.engine.backend.module import Module, guarded, indent
from enforcer.engine.backend.stores import Stores
from enforcer.engine.runtime.awaiting import AwaitingTable
from enforcer.engine.runtime.indexed import IndexedRows, index_name, variants
from enforcer.engine.state import State
from enforcer.model import names as stored_names
from enforcer.model.logic import conjoin, conjuncts, disjoin, disjuncts, functions_in, negate
from enforcer.model.tree import (
    FALSE,
    Apply,
    Atom,
    Clock,
    Compare,
    Event,
    Exists,
    Formula,
    Not,
    Or,
    Term,
    Var,
    is_total,
    variables,
)

#: From places of an atom, and an expression for its values there, to one for rows.
Fetch = Callable[[tuple[int, ...], str], str]
# Python allows only so many nested blocks.
_MAX_BLOCKS = 15


class Queries(Conditions):
    def __init__(self, module: Module, state: State) -> None:
        super().__init__(module, state)
        self.stores = Stores(self, state)

    def solutions(self, wanted: tuple[Var, ...], query: Formula, bound: Vars) -> str:
        """An expression for the distinct values of ``wanted``, which are all that are unbound."""
        clauses, _ = self.search(query, bound, frozenset(wanted))
        return f"{{{self.row(wanted)}: None {clauses}}}"

    def loops(self, query: Formula, body: list[str], any_order: bool = False) -> list[str]:
        """Statements that run ``body`` for each solution, perhaps more than once.

        A comprehension costs a call, so this is the form for what runs at most time-points.
        """
        if isinstance(query, Or):
            return [line for part in query.parts for line in self.loops(part, body, any_order)]
        return self.nested(query, frozenset(), query.free, body, any_order)

    def nested(
        self,
        query: Formula,
        bound: Vars,
        wanted: tuple[Var, ...],
        body: list[str],
        any_order: bool = False,
    ) -> list[str]:
        """Statements that run ``body`` for each of `solutions` in turn, perhaps more than once."""
        clauses, _ = self._clauses(query, bound, frozenset(wanted), any_order)
        if len(clauses) > _MAX_BLOCKS:
            clauses = [f"for {self.row(wanted)} in {self.solutions(wanted, query, bound)}"]
        if any(clause.endswith(" in NONE") for clause in clauses):
            return []
        for clause in reversed(clauses):
            is_test = clause.startswith("if ")
            body = guarded(clause[3:], body) if is_test else [f"{clause}:", *indent(body)]
        return body

    def search(
        self, query: Formula, bound: Vars, wanted: Vars, any_order: bool = False
    ) -> tuple[str, bool]:
        """Where ``any_order`` will do, the first solution costs no more than finding it."""
        clauses, complete = self._clauses(query, bound, wanted, any_order)
        if not clauses or clauses[0].startswith("if "):
            clauses.insert(0, "for _ in (None,)")
        return " ".join(clauses), complete

    def _clauses(
        self, query: Formula, bound: Vars, wanted: Vars, any_order: bool
    ) -> tuple[list[str], bool]:
        """Comprehension clauses that bind ``wanted``, and whether they test all of the query.

        They do if the variables leave nothing open. Otherwise they find too much, never too little.
        """
        if query == FALSE:
            return [f"for {self.row(sorted(wanted - bound, key=_serial))} in NONE"], True
        clauses: list[str] = []
        pending = conjuncts(query)
        whole = (bound | wanted).issuperset(query.free)
        if spread := _spread(pending, bound, wanted):
            self._bind(spread, bound, [], clauses, any_order)
            bound |= guards(spread, bound)
        while True:
            ready = [part for part in pending if bound.issuperset(part.free)]
            clauses += [f"if {self.test(part)}" for part in sorted(ready, key=cost_of_test)]
            pending = [part for part in pending if not bound.issuperset(part.free)]
            sources = [part for part in pending if guards(part, bound)]
            if not sources or (bound >= wanted and not whole):
                break
            source = min(sources, key=lambda part: _source_cost(part, bound))
            pending.remove(source)
            taken = bound.union(*(part.free for part in pending))
            if isinstance(source, Exists) and taken.isdisjoint(source.variables):
                pending += conjuncts(source.body)
                continue
            new = guards(source, bound)
            if not self._bind(source, bound, pending, clauses, any_order):
                pending.append(source)
            bound |= new
        assert bound >= wanted and not (whole and pending), query
        return clauses, not pending

    def _bind(
        self,
        source: Formula,
        bound: Vars,
        others: list[Formula],
        clauses: list[str],
        any_order: bool,
    ) -> bool:
        """Add clauses that bind what ``source`` guards. Return whether it needs no further test."""
        new = guards(source, bound)
        found = tuple(var for var in source.free if var in new)
        equations = [part for part in others if _computed_side(part, bound, new)]
        known = tuple(var for var in conjoin(source, *equations).free if var in bound)
        match source:
            case Event(_, name):
                return self._narrowed(source, bound, clauses, lambda *by: self.matching(name, *by))
            case Clock(args):
                return self._match(args, f"[({clock_of(source)},)]", bound, clauses)
            case Dirty(args):
                rows = f"{self.stores.stir(source)}.keys({self.events})"
                return self._match(args, rows, bound, clauses)
            case Compare(args):
                value = args[0] if args[1] == found[0] else args[1]
                self._assign(found[0], value, clauses, source.in_doubt)
                return True
            case Stored() | Undecided():
                return self._bind_stored(source, bound, equations, clauses, any_order)
            case StoredAggregate():
                return self._bind_tally(source, bound, clauses)
            case Recall(body) | Not(Recall(body)):
                body = negate(body) if isinstance(source, Not) else body
                known = tuple(var for var in source.free if var in bound)
                wanted = self.module.constant(found, "variables")
                rows = (
                    f"{self.stores.recalled(body, known)}.candidates({self.row(known)}, {wanted})"
                )
                clauses.append(f"for {self.row(found)} in {rows}")
                return False
        lines, exact = [], True
        options = [source.body] if isinstance(source, Exists) else disjuncts(source)
        assert isinstance(source, Exists | Or), source
        complete = new.union(known).issuperset(source.free)
        for option in options:
            inner = frozenset(source.variables) if isinstance(source, Exists) else frozenset()
            wanted_here = new | inner if complete else new
            query = conjoin(option, *equations)
            search, tested = self.search(query, frozenset(known), wanted_here, any_order)
            lines.append(f"yield from ({self.row(found)} {search})")
            exact &= tested
        rows = self.helper("each", known, lines)
        clauses.append(
            f"for {self.row(found)} in {rows if any_order else f'dict.fromkeys({rows})'}"
        )
        return exact and complete

    def _assign(self, var: Var, term: Term, clauses: list[str], in_doubt: bool) -> None:
        clauses.append(f"for {self.term(var)} in [{self.term(term)}]")
        if not in_doubt and not is_total(term):
            clauses.append(f"if {self.term(var)} is not None")

    def _narrowed(self, atom: Atom, bound: Vars, clauses: list[str], fetch: Fetch) -> bool:
        """Loop over the rows that ``fetch`` gives for the arguments that are known."""
        args = list(atom.args)
        places = tuple(i for i, arg in enumerate(args) if bound.issuperset(variables(arg)))
        sure = tuple(place for place in places if is_total(args[place]))
        for place in set(places).difference(sure):
            args[place] = self._temporary(term := args[place])
            self._assign(cast(Var, args[place]), term, clauses, atom.in_doubt)
        values = self.row(args[place] for place in places)
        rows = fetch(places, values)
        if atom.in_doubt and sure != places:
            rows = (
                f"({fetch(sure, self.row(args[i] for i in sure))} if None in {values} else {rows})"
            )
        # What has no value matches any, so such arguments are left to the test that follows.
        loose = set(places).difference(sure) if atom.in_doubt else set()
        loose.update(atom.table.open_places if isinstance(atom, Stored | Undecided) else ())
        for place in loose.intersection(places):
            args[place] = self._temporary(args[place])
        known = bound.union(*(variables(args[place]) for place in set(places) - loose))
        return self._match(tuple(args), rows, known, clauses) and not loose.intersection(places)

    def _bind_stored(
        self,
        atom: Stored | Undecided,
        bound: Vars,
        equations: list[Formula],
        clauses: list[str],
        any_order: bool,
    ) -> bool:
        table, past = atom.table, self.stores.table(atom.table)
        owner = (
            past.awaited
            if isinstance(past, AwaitingTable) and isinstance(atom, Undecided)
            else past
        )

        def fetch(places: tuple[int, ...], values: str) -> str:
            if isinstance(atom, Listed) and places == atom.places:
                return f"{atom.lookup}({values})"
            if not (partial := tuple(n for n, at in enumerate(places) if at in table.open_places)):
                return self.lookup(owner, places, values, any_order)
            each = f"{self.module.constant(variants, 'variants')}({values}, {partial})"
            return f"[key for row in {each} for key in {self.lookup(owner, places, 'row')}]"

        if equations and atom.args == table.key and bound.isdisjoint(atom.free):
            if not table.open_places and owner is past:
                self._bind_computed(atom, bound, cast(Compare, equations[0]), clauses)
                return self.counts_all(table)
        exact = self._narrowed(atom, bound, clauses, fetch)
        return exact and self.counts_all(table) and isinstance(atom, Stored)

    def _bind_computed(
        self, atom: Atom, bound: Vars, equation: Compare, clauses: list[str]
    ) -> None:
        """Where ``lower(a) = x`` follows, look the rows up in an index by ``lower(a)``."""
        assert isinstance(atom, Stored)
        key, past = atom.table.key, self.stores.table(atom.table)
        term = _computed_side(equation, bound, frozenset(key))
        assert term
        versions = [function.version for function in functions_in(equation)]
        name = stored_names.computed_index_name(past.name, term, key, versions)
        if name not in past.indexes:
            self.require_index(past, name)
            lines = [f"{self.row(key)} = key", f"return {self.row([term])}"]
            function = self.module.define("computed key", ["key"], lines)
            past.index_by(name, self.module.deferred(function))
        members = self.module.constant(past.indexes[name][0].members, "lookup")
        value = self._temporary(term)
        self._assign(
            value, next(a for a in equation.args if a is not term), clauses, equation.in_doubt
        )
        rows = f"{members}({self.row([value])})"
        if equation.in_doubt:
            everything = self.lookup(past, (), "()")
            rows = f"({everything} if {self.term(value)} is None else {rows} + {members}((None,)))"
        self._match(key, rows, bound, clauses)

    def _match(self, args: tuple[Term, ...], rows: str, bound: Vars, clauses: list[str]) -> bool:
        """Loop over ``rows``. Return whether that settles every one of ``args``."""
        targets: list[Var] = []
        for arg in args:
            is_new = isinstance(arg, Var) and arg not in bound and arg not in targets
            targets.append(arg if is_new and isinstance(arg, Var) else self._temporary(arg))
        clauses.append(f"for {self.row(targets)} in {rows}")
        checks = [(target, arg) for target, arg in zip(targets, args, strict=True) if target != arg]
        possible = [(target, arg) for target, arg in checks if _is_known(arg, bound.union(targets))]
        clauses += [f"if {self.term(target)} == {self.term(arg)}" for target, arg in possible]
        return len(possible) == len(checks)

    def _bind_tally(self, tally: StoredAggregate, bound: Vars, clauses: list[str]) -> bool:
        groups = tally.source.groups
        keys, results = tally.args[: len(groups)], tally.args[len(groups) :]
        values = {group: self._temporary(group) for group in groups}
        given = tuple(
            g for g, key in zip(groups, keys, strict=True) if bound.issuperset(variables(key))
        )
        for group in given:
            self._assign(values[group], keys[groups.index(group)], clauses, tally.in_doubt)
        if others := tuple(group for group in groups if group not in given):
            body = tally.wider.body if tally.wider and tally.in_doubt else tally.body
            search, _ = self.search(body, frozenset(given), frozenset(others))
            each = self.function("groups", given, [f"return {{{self.row(others)}: None {search}}}"])
            arguments = ", ".join([*self.context, *(self.term(values[group]) for group in given)])
            clauses.append(f"for {self.row(values[g] for g in others)} in {each}({arguments})")
        group_row, result = self.row(values.values()), self.module.fresh("result")
        found = (
            f"{self.stores.tally(tally)}.each({self.events}, now, {group_row}, {tally.in_doubt})"
        )
        clauses.append(f"for {result} in {found}")
        args = [self._temporary(k) if g in given else k for g, k in zip(groups, keys, strict=True)]
        # A result that is known already is left to the test, which knows about doubts.
        is_new = [isinstance(r, Var) and r not in bound and r not in keys for r in results]
        args += [r if new else self._temporary(r) for r, new in zip(results, is_new, strict=True)]
        return self._match(tuple(args), f"[{group_row} + {result}]", bound, clauses) and all(is_new)

    def require_index(self, rows: IndexedRows, name: str) -> None:
        """Called before code is made that needs that index."""

    def lookup(
        self, rows: IndexedRows, places: tuple[int, ...], values: str, any_order: bool = False
    ) -> str:
        self.require_index(rows, index_name(rows.name, places))
        index = rows.index(places)
        members = self.module.constant(index.unordered if any_order else index.members, "lookup")
        return f"{members}({values})"


def _computed_side(part: Formula, bound: Vars, new: Vars) -> Term | None:
    """The function of ``new`` variables that an equation sets equal to what is known."""
    if isinstance(part, Compare) and part.operator == "=":
        for one, other in (part.args, part.args[::-1]):
            inside = variables(one)
            if isinstance(one, Apply) and inside and new.issuperset(inside):
                return one if bound.issuperset(variables(other)) else None
    return None


def _spread(parts: list[Formula], bound: Vars, wanted: Vars) -> Formula | None:
    """Where alternative events name different variables, let each go on by the ones it names.

    Otherwise the search would start from a table, and go through all its rows.
    """
    present = [part for part in parts if impulses(part) is not None]
    if any(guards(part, bound) for part in present):
        return None
    for part in present:
        groups: dict[Vars, list[Formula]] = {}
        for option in disjuncts(part):
            groups.setdefault(guards(option, bound), []).append(option)
        others = (each for each in parts if wanted - bound <= guards(each, bound))
        table = min(others, key=lambda each: sum(1 for _ in each.walk()), default=None)
        if len(groups) > 1 and table and (bound | wanted).issuperset(table.free + part.free):
            return disjoin(*(conjoin(disjoin(*group), table) for group in groups.values()))
    return None


def _serial(var: Var) -> int:
    return var.serial


def _is_known(term: Term, bound: Vars) -> bool:
    return is_total(term) and bound.issuperset(variables(term))


def _source_cost(part: Formula, bound: Vars) -> tuple[int, int, int]:
    """Bind from the present before the past, and from a table by as much of its key as possible."""
    linked = sum(var in bound for var in part.free)
    if isinstance(part, Compare | Clock):
        # An event may give the variable its value, though the term has none.
        return (0, 0, 0) if not part.in_doubt else (2, -1, 0)
    rank = 1 if impulses(part) is not None else 2 if linked else 3
    return rank, cost_of_test(part), -linked
