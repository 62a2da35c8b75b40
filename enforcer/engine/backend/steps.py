"""Compiling the steps of a rule's plan to statements."""

from __future__ import annotations

from dataclasses import dataclass, replace

from enforcer.analysis.fanout import fanout
from enforcer.analysis.guards import guards, triggers
from enforcer.analysis.lateness import completion_of
from enforcer.analysis.nodes import Dirty, StoredAggregate
from enforcer.analysis.queries import Promises, completion, outlook, query, searched, waiver_of
from enforcer.analysis.steps import (
    Change,
    Choose,
    Concede,
    ForEach,
    InTurn,
    Oblige,
    Report,
    RulePlan,
    Step,
    Unless,
    Watch,
)
from enforcer.engine.backend.conditions import CONTEXT
from enforcer.engine.backend.fanouts import deferring
from enforcer.engine.backend.module import guarded, indent, negated, tuple_of
from enforcer.engine.backend.queries import Queries
from enforcer.engine.backend.reasons import Reasons, joined
from enforcer.engine.backend.residuals import Residuals
from enforcer.engine.runtime.obligations import Obligations
from enforcer.engine.runtime.point import fitting
from enforcer.engine.runtime.residuals import some
from enforcer.engine.runtime.watches import PendingVerdicts, Watchlist
from enforcer.engine.runtime.wording import Template, with_values
from enforcer.engine.state import State
from enforcer.language.specification import Rule
from enforcer.model import names as stored_names
from enforcer.model.logic import conjoin, conjuncts, disjoin, events_in, negate
from enforcer.model.tree import (
    FALSE,
    TRUE,
    WILDCARD,
    Compare,
    Const,
    Event,
    Formula,
    Next,
    Var,
    is_total,
)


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
    #: Within an obligation that may turn out to be void: an expression for that question.
    excuse: str | None = None
    #: Whether no step of the rule has come before.
    is_first: bool = False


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
        self.visits: list[tuple[Obligations, list[Event] | None]] = []
        self.stirs = False
        self._bodies: dict[int, list[str]] = {}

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
            case Concede(term):
                reason = self._reasons.text(Compare((term, term), "="), after=" has no value")
                failure = f"point.give_up({self.rule_constant}, {self._bindings(place)}, {reason})"
                return guarded(f"{self._queries.term(term)} is None", [failure])
            case Oblige():
                return self._oblige(step, place)
            case Watch():
                return self._watch(step, place)
        assert isinstance(step, Report)
        when = "entry.origin.ts, entry.origin.position" if place.premise else "now, point.position"
        return [f"point.report({self.rule_constant}, {when}, {self._explained(place)})"]

    def _for_each(self, step: ForEach, place: Place) -> list[str]:
        queries, condition = self._queries, searched(step, is_first=place.is_first)
        body = self._bodies[id(step)] = self.compile(step.then, self._within(step, place))
        if not step.variables:
            return [f"if {queries.test(condition)}:", *indent(body)]
        if place.is_first and (found := fanout(step)):
            return deferring(step, found, self._holders[id(found.duty)], queries, body)
        for atom in (part for part in conjuncts(condition) if isinstance(part, Dirty)):
            # Where it holds now, it may at the next time-point too, with no further change.
            self.stirs = True
            body = [f"{queries.stores.stir(atom)}.stir({queries.row(atom.args)})", *body]
        known = frozenset(place.bound).difference(step.variables)
        rows = queries.solutions(step.variables, condition, known)
        row, results = queries.row(step.variables), _results_in(condition, step.variables)
        others = tuple(var for var in step.variables if var not in results)
        if not results or not others or step.sure:
            return [f"for {row} in {rows}:", *indent(body)]
        # Each change moves the aggregate, so its result is taken anew for each instance.
        anew = queries.solutions(results, condition, known.union(others))
        first = f"{{{queries.row(others)}: None for {row} in {rows}}}"
        inner = [f"for {queries.row(results)} in {anew}:", *indent(body)]
        return [f"for {queries.row(others)} in {first}:", *indent(inner)]

    def following(self, plan: RulePlan, caused: frozenset[str]) -> list[str]:
        """Statements that apply the compiled rule to the instances that fresh causes are in."""
        queries, lines = self._queries, []
        for case in plan.cases:
            condition = query(case.condition, case.sure)
            for event in dict.fromkeys(e for e in events_in(condition) if e.name in caused):
                named = {arg: n for n, arg in enumerate(event.args) if arg in case.variables}
                known = tuple(var for var in case.variables if var in named)
                rest = tuple(var for var in case.variables if var not in named)
                fresh = f"point.fresh.get({self._module.constant(event.name, event.name)}, NONE)"
                values = tuple_of(f"row[{named[var]}]" for var in known)
                rows = queries.solutions(rest, condition, frozenset(known))
                inner = [f"for {queries.row(rest)} in {rows}:", *indent(self._bodies[id(case)])]
                loop = f"for {queries.row(known)} in [{values} for row in {fresh}]:"
                lines += [loop, *indent(inner)] if known else []
        return lines

    def _within(self, step: ForEach, place: Place) -> Place:
        # When enforcing, the steps below test the condition again, part by part, and note it.
        found = (*place.found, step.condition) if step.sure else place.found
        return replace(place, bound=place.bound + step.variables, found=found, is_first=False)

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
        why = f"{self._bindings(place)}, {reason}"
        failure = [f"point.give_up({self.rule_constant}, {why})"]
        if not step.truth:
            rows = f"{self._module.constant(fitting, 'fitting')}({present}, {args})"
            failure = [f"for key in {rows}:", f"    {self._suppress(name, 'key', why)}"]
        return [f"if None in {args}:", *indent(failure), "else:", *indent(lines)]

    def _suppress(self, name: str, args: str, explained: str) -> str:
        return f"point.suppress({self.rule_constant}, {name}, {args}, {explained})"

    def _bindings(self, place: Place) -> str:
        pairs = tuple_of(
            f"({self._module.constant(var.name, f'name {var.name}')}, {self._module.variable(var)})"
            for var in place.bound
            if var.name != WILDCARD
        )
        if any(var.partial for var in place.bound):
            pairs = f"{self._module.constant(with_values, 'with values')}({pairs})"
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
        premise = place.premise or self._rule.occasion
        premise = premise or conjoin(*(part for part in parts if triggers(part)))
        constant = self._module.constant(holder, f"{self._rule.name} obligations")
        excuse = self._excuse(step, holder, place)
        inherited = excuse and f"{constant}.cancellation"
        inner = Place(key, (), premise, self._why(step, premise), step.has_deadline, inherited)
        parameters = [*CONTEXT, "entry", *self._module.variables(key)]
        for attribute, then in (("goal", step.goal), ("hold", step.hold)):
            if then is not None:
                lines = self.compile(
                    then, inner if attribute == "goal" else self._holding(step, inner)
                )
                function = self._module.define(f"{self._rule.name} {attribute}", parameters, lines)
                self._module.attach(holder, attribute, function)
        self._attach_tests(step, holder)
        arises = f"DutyOrigin(now, point.position, {self._bindings(place)})"
        origin = "entry.origin" if place.premise else arises
        arguments = ", ".join(filter(None, [self._queries.row(key), origin, excuse]))
        return [f"{constant}.open(events, now, {arguments})"]

    def _excuse(self, step: Oblige, holder: Obligations, place: Place) -> str | None:
        """An expression for whether the obligation is void, if the future can make it so."""
        if step.excuse == FALSE and not place.excuse:
            return None
        circuit = holder.cancellations = self._state.circuits.add(
            stored_names.cancellations_name(holder.name)
        )
        circuit.listener = holder.take_cancellations
        own = Residuals(self._queries, circuit).compile(outlook(step.excuse, True) or FALSE)
        either = self._module.constant(some, "some")
        return f"{either}([{own}, {place.excuse}])" if place.excuse else own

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
        if (waived := waiver_of(formula)) != FALSE:
            self._module.attach(holder, "lapses", queries.at_deadline(waived, formula.free))
        for attribute, test in (("completes", completes), ("lasts", lasts)):
            lines = [f"return {queries.test(test)}"]
            function = queries.function(f"{self._rule.name} {attribute}", formula.free, lines)
            self._module.attach(holder, attribute, function)
        if self._state.takes_late and (met := completion_of(step)):
            holder.completions = queries.stores.sightings(met, formula.free)
        concern = disjoin(completes, negate(lasts))
        lines = [f"return {queries.stores.touched(holder, formula.free, concern)}"]
        self._module.attach(
            holder, "touched", queries.function(f"{self._rule.name} touched", (), lines)
        )
        self.visits.append((holder, triggers(concern)))

    def _watch(self, step: Watch, place: Place) -> list[str]:
        state, queries = self._state, self._queries
        name = stored_names.watch_name(
            step.violation, place.bound, {*state.watchlists, *state.verdicts}
        )
        # Version 1 judged all of these on history. Those that it left open are seen out there.
        if not step.outlook or name in state.left_open:
            state.watchlists[name] = Watchlist(name, self._rule, step, place.bound, state.storage)
            state.history.serve(step.violation)
        if not step.outlook:
            key = tuple_of(["point.position", *self._module.variables(place.bound)])
            return [f"{self._module.constant(state.watchlists[name], 'watchlist')}.open({key})"]
        circuit, every = state.circuits.add(name), place.bound + step.variables
        state.verdicts[name] = PendingVerdicts(self._rule, step, every, circuit)
        answer = Residuals(queries, circuit).compile(step.outlook)
        constant = self._module.constant(state.verdicts[name], "questions")
        lines = [f"{constant}.open({answer}, now, {queries.row(every)})"]
        if not step.variables:
            return lines
        rows = queries.solutions(
            step.variables, query(step.violation, False), frozenset(place.bound)
        )
        return [f"for {queries.row(step.variables)} in {rows}:", *indent(lines)]


def _results_in(condition: Formula, wanted: tuple[Var, ...]) -> tuple[Var, ...]:
    """The variables that only the results of aggregates give their values."""
    parts = conjuncts(condition)
    tallies = [part for part in parts if isinstance(part, StoredAggregate)]
    results = {arg for each in tallies for arg in each.args[len(each.source.groups) :]}
    given = guards(conjoin(*(part for part in parts if part not in tallies)))
    return tuple(var for var in wanted if var in results and var not in given)
