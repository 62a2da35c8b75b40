"""Compiling the steps of a rule's plan to statements."""

from __future__ import annotations

from dataclasses import dataclass, replace

from enforcer.analysis.guards import guards, triggers
from enforcer.analysis.lateness import completion_of
from enforcer.analysis.nodes import unused_name
from enforcer.analysis.plan import (
    Change,
    Choose,
    ForEach,
    InTurn,
    Oblige,
    Report,
    Step,
    Unless,
    Watch,
)
from enforcer.analysis.queries import Promises, completion, query
from enforcer.engine.compiler.module import guarded, indent, negated, tuple_of
from enforcer.engine.compiler.queries import CONTEXT, Queries
from enforcer.engine.compiler.quiet import Visit
from enforcer.engine.compiler.reasons import Reasons, joined
from enforcer.engine.obligations import Obligations
from enforcer.engine.state import State
from enforcer.engine.watches import Watchlist
from enforcer.engine.wording import Template
from enforcer.language.logic import conjoin, conjuncts, disjoin, negate
from enforcer.language.printer import canonical
from enforcer.language.specification import Rule
from enforcer.language.tree import TRUE, WILDCARD, Const, Formula, Next, Var, is_total


@dataclass(frozen=True)
class Place:
    """Where in a plan a step stands."""

    bound: tuple[Var, ...] = ()
    #: What has been found to hold, or not ruled out, on the way here.
    found: tuple[Formula, ...] = ()
    #: Within an obligation: the events that first gave rise to it, and expressions for why it acts.
    premise: Formula | None = None
    why: tuple[str, ...] = ()
    has_deadline: bool = False


class Steps:
    """Compiles one rule."""

    def __init__(
        self,
        rule: Rule,
        queries: Queries,
        state: State,
        holders: dict[int, Obligations],
        promises: Promises,
    ) -> None:
        self._rule = rule
        self._queries = queries
        self._module = queries.module
        self._reasons = Reasons(queries)
        self._state = state
        self._holders = holders
        self._promises = promises
        self.rule_constant = self._module.constant(rule, f"rule {rule.name}")
        self.visits: list[Visit] = []

    def compile(self, step: Step, place: Place | None = None) -> list[str]:
        place = place or Place()
        match step:
            case InTurn(steps):
                return [line for inner in steps for line in self.compile(inner, place)]
            case Unless(then, condition):
                test = self._queries.test(query(condition, True, self._promises))
                inner = replace(place, found=(*place.found, negate(condition)))
                return guarded(negated(test), self.compile(then, inner))
            case ForEach():
                return self._for_each(step, place)
            case Choose():
                return self._choose(step, place)
            case Change():
                return self._change(step, place)
            case Oblige():
                return self._oblige(step, place)
            case Watch():
                return self._watch(step, place)
        assert isinstance(step, Report)
        when = "entry.origin.ts, entry.origin.position" if place.premise else "now, point.position"
        return [f"point.report({self.rule_constant}, {when}, {self._explained(place)})"]

    def _for_each(self, step: ForEach, place: Place) -> list[str]:
        condition = query(step.condition, step.sure)
        body = indent(self.compile(step.then, self._within(step, place)))
        if not step.variables:
            return [f"if {self._queries.test(condition)}:", *body]
        known = frozenset(place.bound).difference(step.variables)
        rows = self._queries.solutions(step.variables, condition, known)
        return [f"for {self._queries.row(step.variables)} in {rows}:", *body]

    def _within(self, step: ForEach, place: Place) -> Place:
        # When enforcing, the steps below test the condition again, part by part, and note it.
        found = (*place.found, step.condition) if step.sure else place.found
        return replace(place, bound=place.bound + step.variables, found=found)

    def _choose(self, step: Choose, place: Place) -> list[str]:
        queries, known = self._queries, frozenset(place.bound).difference(step.variables)
        defaults = queries.row(Const(var.type.default) for var in step.variables)
        lines = [f"{queries.row(step.variables)} = {defaults}"]
        hint = query(step.hint, True)
        if hinted := tuple(var for var in step.variables if var in guards(hint, known)):
            search, _ = queries.search(hint, known, frozenset(hinted))
            least = self._module.constant(min, "least")
            row = queries.row(hinted)
            lines.append(f"{row} = {least}([{row} {search}], default={row})")
        return lines + self.compile(step.then, replace(place, bound=place.bound + step.variables))

    def _change(self, step: Change, place: Place) -> list[str]:
        event, queries = step.event, self._queries
        args, present = queries.row(event.args), queries.present(event.name)
        name = self._module.constant(event.name, event.name)
        if not place.found and not place.why:
            place = replace(place, found=(negate(event) if step.truth else event,))
        duty = ", (entry.origin.ts, entry.due)" if step.truth and place.has_deadline else ""
        explained = self._explained(place)
        if step.truth:
            call = f"point.cause({self.rule_constant}, {name}, {args}, {explained}{duty})"
            lines = guarded(f"point.causing and {args} not in {present}", [call])
        else:
            lines = guarded(f"{args} in {present}", [self._suppress(name, args, explained)])
        if is_total(*event.args):
            return lines
        reason = self._reasons.text(event, "an argument of ", " has no value")
        failure = (
            f"point.give_up({self.rule_constant}, {self._bindings(place)}, {reason})"
            if step.truth
            else f"point.refuse({self.rule_constant}, ({name},))"
        )
        return [f"if None in {args}:", f"    {failure}", "else:", *indent(lines)]

    def _suppress(self, name: str, args: str, explained: str) -> str:
        return f"point.suppress({self.rule_constant}, {name}, {args}, {explained})"

    def _bindings(self, place: Place) -> str:
        pairs = tuple_of(
            f"({self._module.constant(var.name, f'name {var.name}')}, {self._module.variable(var)})"
            for var in place.bound
            if var.name != WILDCARD
        )
        return "entry.origin.bindings" if place.premise else pairs

    def _explained(self, place: Place) -> str:
        """Expressions for the bindings and the reason."""
        facts = [*place.why, *self._reasons.facts(conjoin(*dict.fromkeys(place.found)))]
        return (
            f"{self._bindings(place)}, {joined(facts) if facts else repr('the rule never holds')}"
        )

    def _oblige(self, step: Oblige, place: Place) -> list[str]:
        holder, key = self._holders[id(step)], step.formula.free
        parts = conjuncts(conjoin(*place.found))
        premise = place.premise or conjoin(*(part for part in parts if triggers(part)))
        inner = Place(key, (), premise, self._why(step, premise), step.has_deadline)
        parameters = [*CONTEXT, "entry", *self._module.variables(key)]
        for attribute, then in (("goal", step.goal), ("hold", step.hold)):
            if then is not None:
                lines = self.compile(
                    then, inner if attribute == "goal" else self._holding(step, inner)
                )
                function = self._module.define(f"{self._rule.name} {attribute}", parameters, lines)
                self._module.attach(holder, attribute, function)
        self._attach_tests(step, holder)
        arises = f"Origin(now, point.position, {self._bindings(place)})"
        origin = "entry.origin" if place.premise else arises
        constant = self._module.constant(holder, f"{self._rule.name} obligations")
        return [f"{constant}.open(events, now, {self._queries.row(key)}, {origin})"]

    def _why(self, step: Oblige, premise: Formula) -> tuple[str, ...]:
        """When the duty arose, and what it is."""
        reasons, formula = self._reasons, step.formula
        arose = reasons.time("entry.origin.ts")
        if premise == TRUE:
            start = f"'the rule applied at ' + {arose}"
        else:
            template = self._module.constant(Template(premise, after=" at "), "wording")
            start = f"{template}.by_name(entry.origin.bindings) + {arose}"
        if isinstance(formula, Next):
            duty = " is due at the next time-point" if step.truth else " may not come next"
            return start, reasons.text(formula.body, after=duty)
        if not step.truth:
            return start, reasons.text(formula.right, after=" may not follow")
        due = f"{reasons.text(formula.right, after=' is due by ')} + {reasons.time('entry.due')}"
        if formula.left != TRUE:
            due += f" + {reasons.text(formula.left, ', and before ', ' fails')}"
        return start, due

    def _holding(self, step: Oblige, place: Place) -> Place:
        duty = self._reasons.text(step.formula.children[0], after=" must hold meanwhile")
        return replace(place, why=(place.why[0], duty), has_deadline=False)

    def _attach_tests(self, step: Oblige, holder: Obligations) -> None:
        formula, queries = step.formula, self._queries
        completes, lasts = completion(step)
        for attribute, test in (("completes", completes), ("lasts", lasts)):
            lines = [f"return {queries.test(test)}"]
            function = queries.function(f"{self._rule.name} {attribute}", formula.free, lines)
            self._module.attach(holder, attribute, function)
        if met := completion_of(step):
            holder.completions = queries.sightings(met, formula.free)
        concern = disjoin(completes, negate(lasts))
        lines = [f"return {queries.touched(holder, formula.free, concern)}"]
        self._module.attach(
            holder, "touched", queries.function(f"{self._rule.name} touched", (), lines)
        )
        self.visits.append((holder, triggers(concern)))

    def _watch(self, step: Watch, place: Place) -> list[str]:
        state, meaning = self._state, canonical(step.violation, place.bound)
        name = unused_name("watch", meaning, state.watchlists)
        state.watchlists[name] = Watchlist(name, self._rule, step, place.bound, state.storage)
        state.history.serve(step.violation)
        key = tuple_of(["point.position", *self._module.variables(place.bound)])
        return [f"{self._module.constant(state.watchlists[name], 'watchlist')}.open({key})"]
