"""A policy is planned and compiled once in a process, and bound to the state of each engine."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from msgspec.structs import astuple

from enforcer.analysis.steps import RulePlan
from enforcer.diagnostics import PolicyError
from enforcer.engine.backend.binding import Binder
from enforcer.engine.backend.code import CodeCache, Linker
from enforcer.engine.backend.routines import may_nest_too_deeply
from enforcer.engine.state import State
from enforcer.model.events import Events
from enforcer.model.values import Row
from enforcer.plan.commands import EngineCommand
from enforcer.plan.passes import single_event
from enforcer.plan.physical import PhysicalPlan
from enforcer.plan.planner.policy import plan_policy

Pass = Callable[[Events, int], None]
#: From an event's arguments and the timestamp to the commands, or None if the passes must judge it.
SingleEventStep = Callable[[Row, int], list[EngineCommand] | None]

#: Python's ways to say that blocks or parentheses nest too deeply.
_TOO_DEEP = (SyntaxError, RecursionError, MemoryError)
#: Enough for the groups of a policy and of its predecessor.
_MOST_CACHED = 32


class CompiledPlan:
    """What all the engines of one plan share."""

    def __init__(self, plan: PhysicalPlan) -> None:
        self.plan = plan
        self.code = CodeCache(plan.routines, plan.labels)
        self._fast_paths: dict[str, str | None] = {}
        # If Python cannot compile a routine, the policy must be refused now and not at an event.
        for name, routine in plan.routines.items():
            if may_nest_too_deeply(routine.body):
                self.code.unit((name,))

    @property
    def source(self) -> str:
        return CodeCache(self.plan.routines, self.plan.labels).source(self.plan.routines)

    @cached_property
    def ignores_empty(self) -> bool:
        return single_event.ignores_empty(self.plan)

    def fast_path(self, event: str) -> str | None:
        """The routine for a time-point of this one event, unless it would nest too deeply."""
        if event not in self._fast_paths:
            try:
                name, new = single_event.specialise(
                    self.plan, event, may_suppress=self.ignores_empty
                )
                self.code.routines.update(new)
                self.code.unit((name,))
                self._fast_paths[event] = name
            except _TOO_DEEP:
                self._fast_paths[event] = None
        return self._fast_paths[event]

    def bind(self, state: State) -> Program:
        """Create the plan's structures in ``state``, which the caller then loads."""
        binder, entries = Binder(self.plan, self.code, state), self.plan.entry_points
        binder.bind()
        code = binder.linker.load(*filter(None, astuple(entries)))
        return Program(
            code[entries.is_eventful],
            code[entries.suppress],
            code[entries.enforce] if entries.enforce else None,
            code[entries.follow] if entries.follow else None,
            code[entries.monitor],
            code[entries.record],
            FastPaths(self, binder.linker),
            self,
        )


class FastPaths(dict[str, SingleEventStep]):
    """By the event's name. Each is made when it is first needed."""

    def __init__(self, compiled: CompiledPlan, linker: Linker) -> None:
        self._compiled = compiled
        self._linker = linker

    def __missing__(self, event: str) -> SingleEventStep:
        name = self._compiled.fast_path(event)
        self[event] = self._linker.load(name)[name] if name else lambda _args, _now: None
        return self[event]


@dataclass(frozen=True)
class Program:
    """The `EntryPoints` of a plan, bound to one engine."""

    is_eventful: Callable[[Events, int], bool]
    suppress: Pass
    enforce: Pass | None
    follow: Pass | None
    monitor: Pass
    record: Pass
    #: For a time-point of one event, where no history is kept.
    fast_paths: FastPaths
    compiled: CompiledPlan


#: By the ids of the rules or the plan, which each value keeps alive. The last used comes last.
_cache: dict[tuple[object, ...], CompiledPlan] = {}
_cache_lock = threading.Lock()


def compile_policy(policy: Sequence[RulePlan] | PhysicalPlan, takes_late: bool) -> CompiledPlan:
    key = (id(policy),) if isinstance(policy, PhysicalPlan) else (*map(id, policy), takes_late)
    with _cache_lock:
        _cache[key] = compiled = _cache.pop(key, None) or _compile(policy, takes_late)
        if len(_cache) > _MOST_CACHED:
            del _cache[next(iter(_cache))]
    return compiled


def _compile(policy: Sequence[RulePlan] | PhysicalPlan, takes_late: bool) -> CompiledPlan:
    try:
        plan = policy if isinstance(policy, PhysicalPlan) else plan_policy(policy, takes_late)
        return CompiledPlan(plan)
    except _TOO_DEEP as error:
        rules = policy.rules if isinstance(policy, PhysicalPlan) else policy
        deepest = max(rules, key=lambda plan: len(plan.steps)).rule
        message = f"rule `{deepest.name}` nests too deeply to compile"
        raise PolicyError(message, deepest.span, help="split it into several rules") from error
