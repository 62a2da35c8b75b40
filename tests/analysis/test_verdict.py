import random
from dataclasses import replace

import pytest

from enforcer.analysis.costs import costs_of
from enforcer.analysis.lints import lint
from enforcer.analysis.repairs import grant
from enforcer.analysis.verdict import analyse
from tests.properties.generator import ONTOLOGY, Generator, as_policy
from tests.support import described, failure, mfotl, policy


def verdict(body, mode="enforce"):
    return analyse(mfotl(f"ALWAYS FORALL x. {body}"), mode)


@pytest.mark.parametrize(
    ("body", "suppresses", "causes", "transparent"),
    [
        ("C(x) IMPLIES B(x)", ["C"], [], True),
        ("C(x) IMPLIES:R B(x)", [], ["B"], True),
        ("C(x) IMPLIES EVENTUALLY[0,5] B(x)", [], ["B"], True),
        ("C(x) IMPLIES:L EVENTUALLY[0,5] B(x)", ["C"], [], False),
        ("C(x) IMPLIES EVENTUALLY[0,5] A(x)", ["C"], [], False),
        ("C(x) IMPLIES ONCE[9,9] EVENTUALLY[0,5] A(x)", ["C"], [], True),
        ("A(x) IMPLIES EVENTUALLY[0,1] EVENTUALLY[5,5] B(x)", [], ["B"], False),
        ("A(x) IMPLIES EVENTUALLY[0,1] EXISTS y. E(x,y)", [], ["E"], True),
        ("A(x) IMPLIES EXISTS y. EVENTUALLY[0,1] E(x,y)", [], ["E"], True),
        ("A(x) AND H(x) IMPLIES B(x)", [], ["B"], False),
        ("A(x) IMPLIES ALWAYS NOT C(x)", ["C"], [], True),
        ("B(x) IMPLIES B(g(x))", [], ["B"], True),
        ("B(x) AND A(x) IMPLIES B(x + 1)", [], ["B"], True),
        ("B(x) IMPLIES B(x + 1) OR E(x, x + 1)", [], ["E"], True),
        ("x <- MAX(y; ; ONCE B(y)) IMPLIES B(x)", [], ["B"], True),
    ],
)
def test_the_named_strategy_wins_then_a_transparent_one_then_one_that_suppresses(
    body, suppresses, causes, transparent
):
    (plan,) = verdict(body).plans
    assert (plan.changes(False), plan.changes(True), not plan.opacity) == (
        suppresses,
        causes,
        transparent,
    )


def test_one_rule_gives_way_so_that_an_event_is_pulled_one_way():
    both = mfotl("ALWAYS ((FORALL x. M(x) IMPLIES B(x)) AND (FORALL x. A(x) IMPLIES M(x)))")
    assert sorted(plan.changes(True) for plan in analyse(both).plans) == [["B"], ["M"]]


@pytest.mark.parametrize(
    ("body", "message", "marked", "advice"),
    [
        ("A(x) IMPLIES ONCE D(x,x)", "`A` cannot be suppressed", "A",
         "make `A` suppressable, or make `D` causable"),
        ("A(x) IMPLIES EVENTUALLY B(x)", "EVENTUALLY has no deadline", "EVENTUALLY",
         "make `A` suppressable; give EVENTUALLY a bound"),
        ("A(x) IMPLIES PREVIOUS B(x)", "`A` cannot be suppressed", "A", "make `A` suppressable"),
        ("A(x) IMPLIES:R NEXT[1,2] B(x)", "cannot keep the next time-point", "NEXT",
         "make `A` suppressable; let the interval of NEXT start at 0 and end later"),
        ("B(x)", "`x` is not guarded", "ALWAYS", "draw `x` from a present or past event"),
        ("B(x) IMPLIES EXISTS y. y = f(x) AND B(y)", "might not end", "B",
         "make `B` suppressable; draw"),
        ("x <- CNT(y; ; ONCE B(y)) IMPLIES B(x)", "might not end", "B", "draw its arguments"),
    ],
)  # fmt: skip
def test_a_refusal_points_at_the_subformula_and_lists_capabilities_first(
    body, message, marked, advice
):
    (problem,) = verdict(body).problems
    found = described(problem.diagnostic)
    assert (message in found[0], found[1], found[2].startswith(advice)) == (True, marked, True), (
        found
    )


def test_two_rules_that_pull_one_event_both_ways_are_named():
    rules = "rule wants whenever A(x) require M(x)\nrule bans forbid M(x) and D(x, _)"
    (problem,) = analyse(policy(ONTOLOGY + rules)).problems
    assert "`M` is pulled both ways: `wants` causes it" in problem.message
    assert "`bans` suppresses it" in problem.message
    assert [str(repair) for repair in problem.repairs][:2] == [
        "make `A` suppressable",
        "make `D` suppressable",
    ]


def test_every_suggested_capability_works_when_it_is_applied():
    applied = 0
    for seed in range(150):
        text = as_policy([Generator(random.Random(seed)).rule()])
        # A random aggregate may have endlessly many rows, which is an error of another kind.
        if "<-" in text:
            continue
        specification = policy(text)
        for problem in analyse(specification).problems:
            for repair in (repair for repair in problem.repairs if not repair.changes):
                events = grant(specification.events, repair.capabilities)
                assert analyse(replace(specification, events=events)).enforceable
                applied += 1
    assert applied > 30


def test_an_exception_is_never_brought_about_and_by_names_the_means():
    def changes(rule):
        found = analyse(policy(f"{ONTOLOGY} rule r {rule}"))
        return [plan.changed for plan in found.plans]

    assert changes("whenever A(x) require D(x, x) unless B(x)") == []
    assert changes("whenever C(x) require B(x) by causing B") == [{"B"}]


def test_a_mark_on_a_let_limits_what_it_may_be_made():
    assert analyse(mfotl("LET p(x)+ = M(x) IN ALWAYS FORALL x. p(x) IMPLIES B(x)")).plans[
        0
    ].changed == {"B"}


def test_a_side_mark_that_cannot_be_followed_gets_a_warning():
    assert [each.code for each in verdict("A(x) IMPLIES:L B(x)").warnings] == ["side-mark"]


def test_a_lead_costs_transparency():
    early = mfotl("ALWAYS FORALL x. A(x) IMPLIES EVENTUALLY[0,9] B(x)", leads={"test": "2"})
    assert "act 2 before the deadline" in analyse(early).plans[0].opacity.message


def test_monitoring_takes_what_cannot_be_enforced_but_needs_a_bounded_future():
    assert verdict("A(x) IMPLIES EVENTUALLY[0,5] D(x,x)", "monitor").enforceable
    (problem,) = verdict("A(x) IMPLIES EVENTUALLY D(x,x)", "monitor").problems
    assert described(problem.diagnostic)[1:] == ("EVENTUALLY", "give it a bound")


def test_an_aggregate_over_endlessly_many_rows_is_an_error():
    assert "`y` is not guarded" in failure(verdict, "x <- SUM(y; ; NOT A(y)) IMPLIES B(x)")[0]


@pytest.mark.parametrize(
    ("body", "access"),
    [
        ("C(x) IMPLIES NOT A(x) SINCE[2,9] D(x,_)", {"indexed"}),
        ("K(x,y) IMPLIES NOT D(x,y) SINCE A(x)", {"indexed"}),
        ("K(x,y) IMPLIES ONCE (A(x) OR A(y) OR A(x + y))", {"indexed"}),
        ("K(x,y) IMPLIES ONCE EXISTS z. D(x,z) AND z > y", {"indexed"}),
        ("K(x,y) AND s <- SUM(z; x; ONCE[0,9] D(x,z)) IMPLIES s < y", {"indexed"}),
        ("C(x) IMPLIES ONCE ONCE[1,2] A(x)", {"indexed"}),
        ("C(x) IMPLIES ONCE[0,5] ONCE[1,2] A(x)", {"indexed", "scan"}),
        ("C(x) IMPLIES HISTORICALLY[0,9] A(x)", {"history"}),
    ],
)
def test_the_cost_says_which_formulas_an_index_serves(body, access):
    assert {cost.access for cost in costs_of(verdict(body).plans[0])} == access


@pytest.mark.parametrize(
    ("rule", "code", "marked"),
    [
        ("require forall x, y. use(x) implies once consent(x)", "unused-variable", "y"),
        ("require use(x) implies once consent(x)", "implicit-variable", "x"),
        ("whenever use(x) require consent(x)", "same-instant", "consent"),
        ("forbid use(x) and consent(x)", "same-instant", "consent"),
        ("whenever use(x) and once consent(x) require once use(x)", "always-true", "r"),
        ("forbid use(x) and x = 1 and x = 2 and once consent(x)", "always-true", "r"),
        ("forbid use(x)" + " and once consent(x)" * 15, "large-rule", "r"),
        ("forbid use(x)", "unused-event", "consent"),
        (
            "whenever use(x) require once consent(x) event other() rule s forbid other()",
            "undocumented-event",
            "other",
        ),
    ],
)
def test_each_lint_warns_alone_and_stops_nothing(rule, code, marked):
    ontology = '"""Used."""\nsuppressable event use(x: int)\n"""Agreed."""\nevent consent(x: int)\n'
    specification = policy(f"{ontology}rule r {rule}")
    assert [(each.code, described(each)[1]) for each in lint(specification)] == [(code, marked)]
    assert "r" in [plan.rule.name for plan in analyse(specification).plans]
