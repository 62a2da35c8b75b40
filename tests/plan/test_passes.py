"""What each pass makes of a plan. The random policies check that none changes the commands."""

from unittest import mock

import pytest
from msgspec.structs import astuple

from enforcer.analysis.verdict import analyse
from enforcer.engine import Engine
from enforcer.engine.backend import program
from enforcer.plan import expressions as x
from enforcer.plan import statements as s
from enforcer.plan import terminals as t
from enforcer.plan.passes import sharing
from enforcer.plan.passes.single_event import ignores_empty, specialise
from enforcer.plan.physical import IndexDecl
from enforcer.plan.planner.policy import plan_policy
from tests.support import failure, policy, run

EVENTS = """
event a(x: int) event d(x: int, y: int) event e(x: int) causable event b(x: int)
suppressable event c(x: int)
"""
LAWFUL = "rule r whenever c(x) require not e(x) since a(x)"


def planned(rules):
    return plan_policy(analyse(policy(EVENTS + rules)).plans)


def nodes(value, kind=t.PlanNode):
    found = [value] if isinstance(value, kind) else []
    inner = astuple(value) if isinstance(value, t.PlanNode) else value
    return (
        found + [n for each in inner for n in nodes(each, kind)] if type(inner) is tuple else found
    )


def fast_path(plan, event):
    name, routines = specialise(plan, event, may_suppress=ignores_empty(plan))
    return routines[name]


def test_a_join_starts_from_the_event_and_probes_an_index_by_what_that_gives():
    plan = planned("rule r whenever (once d(x, y)) and a(x) require b(y)")
    (selection,) = nodes(plan.routines["rule r"], x.Select)
    first, second = nodes(selection, x.Scan)[:2]
    assert first.rows == t.EventRows("a")
    (probe,) = nodes(plan.routines[nodes(second, x.Invoke)[0].routine], x.Probe)
    assert [each for each in plan.state if isinstance(each, IndexDecl)] == [
        IndexDecl(probe.index.state, (0,))
    ]


def test_one_known_event_leaves_no_test_of_any_other():
    plan = planned(LAWFUL)
    routine = fast_path(plan, "c")
    assert not nodes(routine, t.EventRows | t.Occurs | x.Select | s.UpdateState)
    assert {type(probe.rows) for probe in nodes(routine, x.Contains)} == {t.StoredKeys}
    assert [each.command and each.command.event for each in nodes(routine, s.Conclude)] == [
        "c",
        None,
    ]
    assert [each.operation for each in nodes(fast_path(plan, "a"), s.UpdateState)] == [
        "renew",
        "begin",
    ]
    assert fast_path(plan, "d").body == (s.Conclude(None),)


def test_the_fast_path_leaves_a_rule_that_causes_to_the_passes():
    routine = fast_path(planned("rule r whenever a(x) require b(x)"), "a")
    assert s.Return(t.UNDEFINED) in nodes(routine) and not nodes(routine, s.EmitCause)


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        (LAWFUL, True),
        ("rule r whenever c(x) require previous a(x)", False),
        ("rule r whenever a(x) require next[0,5] b(x)", False),
    ],
)
def test_an_empty_time_point_is_skipped_only_if_no_rule_notices_it(rule, expected):
    assert ignores_empty(planned(rule)) == expected


def test_a_large_definition_is_one_routine_for_all_its_uses():
    large = " or ".join(f"d(x, {n})" for n in range(40))
    plan = planned(f"define large(x) = {large} rule r whenever a(x) and large(x) require b(x)")
    last = t.LiteralValue(39, "int")
    assert last in nodes(plan.routines["holds"])
    for user in ("rule r", "is eventful"):
        assert last not in nodes(plan.routines[user])
        assert "holds" in [call.routine for call in nodes(plan.routines[user], x.Invoke)]


def test_a_routine_that_is_one_large_expression_does_not_call_itself():
    routines, test = s.RoutineSet(), x.AnyOf(tuple(t.Occurs((f"e{n}",)) for n in range(200)))
    call = routines.helper("large", [t.EVENTS], (s.Return(test),))
    shared = sharing.Sharing(routines)
    assert shared.block((s.Return(test),)) == (s.Return(call),)
    shared.reach(call.routine)
    assert shared.routines() == {"large": s.Routine((t.EVENTS,), (s.Return(test),))}


def test_a_reason_is_a_template_with_a_slot_for_each_variable():
    (fill,) = nodes(planned("rule r whenever c(x) require once d(x, x)").routines["rule r"], x.Fill)
    assert (fill.template.texts, fill.template.slots) == (("no d(", ", ", ") so far"), (0, 0))


def test_engines_of_one_policy_share_the_plan_and_the_code_but_no_state():
    rules = analyse(policy(EVENTS + LAWFUL)).plans
    first = Engine(rules)
    assert not first.step_one(1, "a", (1,)) and not first.step_one(1, "c", (1,))
    assert first.step_one(1, "c", (2,))
    with (
        mock.patch.object(program, "plan_policy", side_effect=AssertionError),
        mock.patch("builtins.compile", side_effect=AssertionError),
    ):
        assert Engine(list(rules)).step_one(1, "c", (1,))


def test_a_long_join_or_a_long_list_of_alternatives_compiles():
    join = " and ".join(f"d(x{n}, x{n + 1})" for n in range(30))
    options = " or ".join(f"d(x, {n})" for n in range(500, 0, -1))
    for rule in (f"forbid c(x0) and {join}", f"whenever c(x) forbid {options}"):
        log = "@1 d(1, 1) c(1) c(2)"
        assert run(policy(f"{EVENTS}rule r {rule}"), log) == ["@1 suppress c(1)"]


def test_loops_that_python_cannot_nest_are_refused_before_any_event():
    demand = "b(x25)"
    for n in range(25, 0, -1):
        demand = f"forall x{n}. d(x{n - 1}, x{n}) implies ({demand})"
    rules = analyse(policy(f"{EVENTS}rule r whenever a(x0) require {demand}")).plans
    assert failure(Engine, rules)[0] == "rule `r` nests too deeply to compile"
