"""From scenarios as written to traces and the commands that they expect."""

from __future__ import annotations

from enforcer.diagnostics import EnforcerError, did_you_mean
from enforcer.language.declarations import Declarations
from enforcer.language.formulas import Formulas
from enforcer.language.specification import Outcome, Scenario
from enforcer.language.surface import Call, DraftScenario, Name
from enforcer.language.terms import Scope, refuse_unknown
from enforcer.language.tree import Const, Event
from enforcer.language.values import Row

#: Every scenario starts on 1 January 2026, at midnight UTC.
START = 1_767_225_600


def resolve_scenario(draft: DraftScenario, declared: Declarations) -> Scenario:
    time_points, expected, now = [], [], START
    for moment in draft.moments:
        ts = START
        for duration in moment.offset:
            ts = duration.after(ts)
        if ts < now:
            raise EnforcerError("this time is before the one above it", moment.span)
        now = ts
        if moment.events:
            time_points.append((ts, tuple(_event(call, declared) for call in moment.events)))
        for action, what in moment.expected:
            name, args = (
                _event(what, declared) if isinstance(what, Call) else (_rule(what, declared), ())
            )
            expected.append(Outcome(ts, action, name, args))
    rules = tuple(_rule(name, declared) for name in draft.rules)
    return Scenario(draft.title, draft.span, rules, tuple(time_points), tuple(expected), now)


def _rule(name: Name, declared: Declarations) -> str:
    if name.text not in declared.drafts:
        hint = did_you_mean(name.text, declared.drafts)
        raise EnforcerError(f"there is no rule `{name.text}`", name.span, hint)
    return name.text


def _event(call: Call, declared: Declarations) -> tuple[str, Row]:
    formulas = Formulas(declared)
    scope = Scope(refuse_unknown({}, "a value", "put text in double quotes"))
    formulas.formula(call, scope, {})
    formulas.rewind()
    event = formulas.formula(call, scope, {})
    if not isinstance(event, Event) or not all(isinstance(arg, Const) for arg in event.args):
        raise EnforcerError("a scenario takes events with plain values", call.span)
    return event.name, tuple(arg.value for arg in event.args if isinstance(arg, Const))
