"""From scenarios as written to traces and the commands that they expect."""

from __future__ import annotations

from collections.abc import Container, Iterator
from dataclasses import replace

from enforcer.diagnostics import PolicyError, did_you_mean
from enforcer.language.resolve.formulas import Formulas
from enforcer.language.resolve.terms import Scope, check_arity, refuse_unknown
from enforcer.language.specification import ExpectedCommand, Scenario
from enforcer.language.surface import (
    Call,
    DraftMoment,
    DraftScenario,
    Expression,
    Literal,
    Name,
    Setup,
)
from enforcer.language.syntax.declarations import Declarations
from enforcer.model.tree import Const, EventAtom
from enforcer.model.values import Row

#: Every scenario starts on 1 January 2026, at midnight UTC.
START = 1_767_225_600
_MAX_MOMENTS = 10_000


def resolve_scenario(
    draft: DraftScenario, declared: Declarations, retired: Container[str]
) -> Scenario:
    """``retired`` are the events that this policy's own refinement has taken out of use."""
    known = declared.reach.get(draft.span.file, ())
    seen = tuple(position for position, file in enumerate(declared.adapting) if file in known)
    basis = seen if len(seen) < len(declared.adapting) else None
    shared = []
    for timed in _prepared(draft.given, declared, ()):
        shared.append(timed)
        if len(shared) > _MAX_MOMENTS:
            raise PolicyError(f"its set-ups have over {_MAX_MOMENTS:,} moments", draft.span)
    moments = [
        *((*each, True) for each in shared),
        *((*m, False) for m in _timed(draft.moments, declared)),
    ]

    def event(call: Call) -> tuple[str, Row]:
        if basis is None and call.name in retired:
            message = f"`{call.name}` is refined or assumed, so the system never reports it"
            raise PolicyError(
                message, call.span, help="write the scenario in the system's own events"
            )
        return _event(call, declared)

    time_points: list[tuple[int, tuple[tuple[str, Row], ...]]] = []
    expected, prepared, now = [], set[int](), START
    for now, moment, is_shared in sorted(moments, key=lambda each: each[0]):
        if moment.events:
            if is_shared:
                prepared.add(len(time_points))
            time_points.append((now, tuple(map(event, moment.events))))
        for action, what in moment.expected:
            name, args = event(what) if isinstance(what, Call) else (_rule(what, declared), ())
            expected.append(ExpectedCommand(now, action, name, args))
    return Scenario(
        draft.title,
        draft.span,
        tuple(_rule(name, declared) for name in draft.rules),
        tuple(time_points),
        tuple(expected),
        now,
        tuple((declared.setups[call.name], tuple(map(_value, call.args))) for call in draft.given),
        frozenset(prepared),
        basis,
    )


def _timed(
    moments: tuple[DraftMoment, ...], declared: Declarations
) -> Iterator[tuple[int, DraftMoment]]:
    now = START
    for moment in moments:
        ts = START
        for duration in moment.offset:
            ts = duration.after(ts)
        # An importer's settings may put them out of order, and that must not stop it from loading.
        if ts < now and moment.span.file not in declared.imports:
            raise PolicyError("this time is before the one above it", moment.span)
        yield (now := ts), moment


def _prepared(
    given: tuple[Call, ...], declared: Declarations, within: tuple[str, ...]
) -> Iterator[tuple[int, DraftMoment]]:
    for call in given:
        if call.name not in declared.setups:
            hint = did_you_mean(call.name, declared.setups)
            raise PolicyError(f"there is no set-up `{call.name}`", call.span, help=hint)
        if call.name in within:
            raise PolicyError(f"the set-up `{call.name}` is given to itself", call.span)
        setup = _filled(declared.setups[call.name], call)
        yield from _prepared(setup.given, declared, (*within, call.name))
        # An empty one counts too, so that the limit on moments bounds the work.
        yield from _timed(setup.moments or (DraftMoment(call.span, (), (), ()),), declared)


def _filled(setup: Setup, use: Call) -> Setup:
    check_arity(use, len(setup.parameters))
    values = dict(zip((name.text for name in setup.parameters), use.args, strict=True))

    def fill(call: Call) -> Call:
        args = (values.get(arg.text, arg) if isinstance(arg, Name) else arg for arg in call.args)
        return replace(call, args=tuple(args))

    moments = (
        replace(
            moment,
            events=tuple(map(fill, moment.events)),
            expected=tuple((a, fill(e) if isinstance(e, Call) else e) for a, e in moment.expected),
        )
        for moment in setup.moments
    )
    return replace(setup, given=tuple(map(fill, setup.given)), moments=tuple(moments))


def _value(arg: Expression) -> int | float | str:
    if not isinstance(arg, Literal):
        raise PolicyError("a set-up takes plain values", arg.span, help="put text in double quotes")
    return arg.value


def _rule(name: Name, declared: Declarations) -> str:
    if name.text not in declared.drafts:
        hint = did_you_mean(name.text, declared.drafts)
        raise PolicyError(f"there is no rule `{name.text}`", name.span, help=hint)
    return name.text


def _event(call: Call, declared: Declarations) -> tuple[str, Row]:
    texts = [arg.value for arg in call.args if isinstance(arg, Literal) and type(arg.value) is str]
    known = declared.events.get(call.name)
    if known and known.only_strings and len(texts) == len(call.args) == len(known.types):
        # Most events of a scenario are like this one, and have no types to infer.
        return call.name, tuple(texts)
    formulas = Formulas(declared)
    scope = Scope(refuse_unknown({}, "a value", "put text in double quotes"))
    formulas.formula(call, scope, {})
    formulas.rewind()
    event = formulas.formula(call, scope, {})
    if not isinstance(event, EventAtom) or not all(isinstance(arg, Const) for arg in event.args):
        raise PolicyError("a scenario takes events with plain values", call.span)
    return event.name, tuple(arg.value for arg in event.args if isinstance(arg, Const))
