"""Putting the compiled rules together into the passes that an engine runs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from enforcer.analysis.guards import triggers
from enforcer.analysis.queries import query
from enforcer.analysis.steps import Change, Concede, Oblige, RulePlan, Step
from enforcer.analysis.termination import feeding_back
from enforcer.diagnostics import PolicyError
from enforcer.engine.backend import quiet
from enforcer.engine.backend.conditions import CONTEXT
from enforcer.engine.backend.module import Module, guarded, indent
from enforcer.engine.backend.queries import Queries
from enforcer.engine.backend.shortcuts import Shortcuts
from enforcer.engine.backend.steps import Place, Steps
from enforcer.engine.runtime.future_operators import AtNext, kind_of
from enforcer.engine.runtime.obligations import Obligations
from enforcer.engine.runtime.rows import DutyOrigin
from enforcer.engine.state import State
from enforcer.model import names as stored_names
from enforcer.model.events import Events
from enforcer.model.logic import events_in, negate
from enforcer.model.tree import FALSE, TRUE, Until

Pass = Callable[[Events, int], None]


@dataclass(frozen=True)
class Program:
    #: False if no pass would find anything to do, as at most time-points.
    is_eventful: Callable[[Events, int], bool]
    #: The rules and obligations that can suppress.
    suppress: Pass
    #: Those that can cause, or that read what is caused. None if there are none.
    enforce: Pass | None
    #: The rules that can set themselves off, on `OpenTimePoint.fresh` alone, if there are any.
    follow: Pass | None
    #: The monitored rules, on the enforced time-point.
    monitor: Pass
    #: Brings the tables up to date.
    record: Pass
    #: For a time-point of one event, where no history is kept.
    shortcuts: Shortcuts
    source: str


@dataclass(frozen=True)
class Draft:
    """A program whose code has not been loaded, and whose state has not been read."""

    state: State
    module: Module
    shortcuts: Shortcuts
    #: For each function of `Program` in turn, its name in the module.
    functions: tuple[str | None, ...]

    def load(self) -> Program:
        loaded = self.module.load()
        functions: list[Any] = [name and loaded(name) for name in self.functions]
        is_eventful, suppress, enforce, follow, monitor, record = functions
        passes = suppress, enforce, follow, monitor, record
        return Program(is_eventful, *passes, self.shortcuts, self.module.source)


def compile_plans(plans: Sequence[RulePlan], state: State) -> Draft:
    try:
        return _compile(plans, state)
    except (SyntaxError, RecursionError, MemoryError) as error:
        # These are Python's ways to say that blocks or parentheses nest too deeply.
        deepest = max(plans, key=lambda plan: sum(1 for _ in plan.step.walk())).rule
        message = f"rule `{deepest.name}` nests too deeply to compile"
        raise PolicyError(message, deepest.span, help="split it into several rules") from error


def _compile(plans: Sequence[RulePlan], state: State) -> Draft:
    module = Module(point=state.point, DutyOrigin=DutyOrigin)
    queries = Queries(module, state)
    holders, promises = _add_obligations(plans, state)
    caused = {name for plan in plans for name in plan.changes(True)}
    # What must be done now comes first, and what other causes may spare comes last.
    stages: dict[str, tuple[list[str], list[str], list[str]]] = {
        name: ([], [], []) for name in ("suppress", "enforce", "monitor")
    }
    looping, following = feeding_back(plans), list[str]()
    for plan in plans:
        passes = _passes_of(plan, caused)
        steps = Steps(plan.rule, queries, state, holders, promises)
        call = _rule_call(plan, steps, queries)
        for name in passes:
            stages[name][1].extend(call)
        if plan.rule.name in looping and not plan.rule.initial and _causes_at_once(plan.step):
            following += steps.following(plan, looping[plan.rule.name])
        queries.stores.visits += steps.visits
        for visit in steps.visits:
            holder, _ = visit
            constant = module.constant(holder, "obligations")
            call = [f"{constant}.visit(events, now, {constant}.touched(events, now))"]
            for name in passes:
                if name != "suppress" or holder.step.suppresses:
                    stage = stages[name][0 if isinstance(holder, AtNext) else 2]
                    stage += guarded(quiet.needs(visit, queries), call)
    eventful = quiet.eventful(plans, queries, "return True")
    names = {
        name: module.define(f"{name} pass", CONTEXT, [line for part in parts for line in part])
        for name, parts in stages.items()
    }
    is_eventful = module.define("is eventful", CONTEXT, [*eventful, "return False"])
    record = module.define("record", CONTEXT, quiet.record(queries))
    follow = module.define("follow", CONTEXT, following)
    module.check()
    functions = (
        is_eventful,
        names["suppress"],
        names["enforce"] if any(stages["enforce"]) else None,
        follow if following else None,
        names["monitor"],
        record,
    )
    return Draft(state, module, Shortcuts(plans, promises, queries, state), functions)


def _add_obligations(
    plans: Sequence[RulePlan], state: State
) -> tuple[dict[int, Obligations], dict[tuple[bool, str], list[str]]]:
    """Make room for every obligation first, since one rule may rely on those of another."""
    holders: dict[int, Obligations] = {}
    promises: dict[tuple[bool, str], list[str]] = {}
    for plan in plans:
        for step in plan.obligations:
            formula, rule = step.formula, plan.rule
            can_lapse = isinstance(formula, Until) and formula.waiver != FALSE
            name = stored_names.obligations_name(
                rule.name, formula, step.truth, rule.monitored, state.obligations
            )
            agenda = state.deadlines if step.has_deadline else state.expiries
            holder = kind_of(rule, step)(name, rule, step, state.storage, state.point, agenda)
            holders[id(step)] = state.obligations[name] = holder
            is_plain = isinstance(formula, Until) and formula.left == TRUE and not can_lapse
            if isinstance(formula, Until) and is_plain and not rule.monitored:
                promises.setdefault((step.truth, stored_names.canonical(formula.right)), []).append(
                    name
                )
    return holders, promises


def _causes_at_once(step: Step) -> bool:
    """What waits for a deadline is no link in a chain of causes."""
    if isinstance(step, Oblige) and isinstance(step.formula, Until) and step.has_deadline:
        if step.formula.left == TRUE:
            return False
    return step.truth if isinstance(step, Change) else any(map(_causes_at_once, step.children))


def _passes_of(plan: RulePlan, caused: set[str]) -> list[str]:
    if plan.rule.monitored:
        return ["monitor"]
    reads_caused = any(event.name in caused for event in events_in(plan.rule.body))
    passes = ["suppress"] if plan.changes(False) else []
    concedes = any(isinstance(step, Concede) for step in plan.steps)
    return [*passes, "enforce"] if reads_caused or concedes or plan.obligations else passes


def _rule_call(plan: RulePlan, steps: Steps, queries: Queries) -> list[str]:
    rule, module = plan.rule, queries.module
    lines = steps.compile(plan.step, Place(is_first=not rule.initial))
    call = [f"{module.define(f'rule {rule.name}', CONTEXT, lines)}(events, now)"]
    # A rule keeps the keys stirred for which its condition holds, so it cannot sit one out.
    if not steps.stirs and (events := triggers(query(negate(rule.body), False))) is not None:
        call = [f"if {queries.any_present(events)}:", *indent(call)]
    return ["if point.position == 0:", *indent(call)] if rule.initial else call
