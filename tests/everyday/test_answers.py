"""Ordinary rules give the right answers, and those that seldom mean what they say get a warning."""

from pathlib import Path

import pytest

from enforcer.analysis.costs import INDEXED, costs_of
from enforcer.analysis.traps import traps
from enforcer.analysis.verdict import analyse
from enforcer.language.loader import load_specification
from enforcer.review.scenarios import run_scenarios
from tests.harness import ROOT
from tests.support import enforcer, failure, mfotl, policy, run

HERE = Path(__file__).parent
TRAPS = {
    "empty_group": ["empty-group"],
    "empty_value": ["invented-value"],
    "equal_payments": ["equal-rows"] * 3,
    "float_money": ["float-money"],
    "shadowed_name": ["shadowed-name"],
}
EVENTS = """
event approve(change: string, reviewer: string)
event left(user: string)
suppressable event joined(user: string)
suppressable event deploy(change: string)
suppressable event pay(user: string, amount: decimal)
suppressable event refund(user: string, amount: decimal)
causable event note(amount: decimal)
causable event expel(user: string)
causable event remind(user: string)
"""


def codes(specification):
    return [each.code for each in traps(analyse(specification))]


@pytest.mark.parametrize("path", sorted(HERE.glob("answers/*.policy")), ids=lambda p: p.stem)
def test_the_scenarios_pass(path):
    trials = run_scenarios(analyse(load_specification(path)))
    assert trials and [trial.scenario.title for trial in trials if not trial.passed] == []


@pytest.mark.parametrize(("name", "expected"), TRAPS.items())
def test_a_trap_is_warned_of_with_its_fix(name, expected):
    found = traps(analyse(load_specification(HERE / "traps" / f"{name}.policy")))
    assert [each.code for each in found if each.code == expected[0]] == expected
    assert all(each.help and each.span for each in found)


@pytest.mark.parametrize(
    ("rule", "log", "expected"),
    [
        (
            "whenever deploy(c) require distinct(r for approve(c, r)) >= 2",
            "@0 deploy(a) @1 approve(a, x) @2 approve(a, x) approve(b, y) deploy(a)"
            " @3 approve(a, y) deploy(a)",
            ['@0 suppress deploy("a")', '@2 suppress deploy("a")'],
        ),
        (
            "whenever pay(u, _) require count(pay(u, _) within 10) <= 2",
            "@0 pay(a, 1) @0 pay(a, 1) @10 pay(a, 1) pay(b, 1) @11 pay(a, 1) pay(a, 2)",
            ['@10 suppress pay("a", "1")'],
        ),
        (
            "whenever pay(u, _) require sum(a for pay(u, a) within 30 days) <= 99.99",
            "@0 pay(a, 81.18) @1 pay(a, 18.81) @2 pay(a, 0.01) @3 pay(b, 60) @4 pay(b, 60.00)",
            ['@2 suppress pay("a", "0.01")', '@4 suppress pay("b", "60")'],
        ),
        (
            "whenever refund(u, _) require sum(a for refund(u, a)) <= sum(a for pay(u, a))",
            "@0 refund(a, 1) @1 pay(a, 1) @2 refund(a, 0.5) @3 refund(a, 0.5) @4 refund(a, 0.5)",
            ['@0 suppress refund("a", "1")', '@4 suppress refund("a", "0.5")'],
        ),
        (
            "whenever pay(u, a) require note(round(a * 1.19 / 2, 2))",
            "@0 pay(a, 1) @1 pay(a, -1) @2 pay(a, 0.1)",
            [
                '@0 suppress pay("a", "1")',
                '@1 suppress pay("a", "-1")',
                '@2 suppress pay("a", "0.1")',
            ],
        ),
        (
            "whenever pay(u, a) require note(round(a * 1.19 / 2, 2)) by causing note",
            "@0 pay(a, 1) @1 pay(a, -1) @2 pay(a, 1e2)",
            ['@0 cause note("0.6")', '@1 cause note("-0.6")', '@2 cause note("59.5")'],
        ),
        (
            "forbid pay(_, a) and a > 9.5",
            "@0 pay(a, 10) pay(a, 9.50) pay(a, 9.06)",
            ['@0 suppress pay("a", "10")'],
        ),
    ],
)
def test_occurrences_and_decimals_mean_what_they_say(rule, log, expected):
    specification = policy(f"{EVENTS}rule r {rule}")
    assert run(specification, log) == expected
    assert codes(specification) == []


def test_a_misused_tally_is_shown_its_form():
    found = failure(
        policy, f"{EVENTS}rule r whenever pay(u, _) require sum(pay(u, _) within 5) < 3"
    )
    assert "sum(amount for" in found[2]


def test_undoing_the_premise_is_warned_of():
    rule = f"{EVENTS}rule r whenever left(u) and (not expel(u) since joined(u)) require remind(u)"
    assert codes(policy(rule)) == ["undone-premise"]
    meant = policy(f"{rule} by causing remind")
    assert (codes(meant), run(meant, "@0 joined(a) @1 left(a)")) == ([], ['@1 cause remind("a")'])


def test_replay_warns_of_a_rule_that_is_opaque_or_judges_once(tmp_path):
    rules = "rule a whenever deploy(c) require not within 5 left(c)\n"
    (tmp_path / "p.policy").write_text(f'{EVENTS}{rules}rule b initially require remind("x")')
    said = enforcer("replay", tmp_path / "p.policy", "-", stdin="@0;").stderr
    assert "`a` is not transparent" in said and "`b` judges only the first time-point" in said


def test_a_long_chain_of_causes_is_followed_to_its_end():
    chain = mfotl("ALWAYS FORALL x, y. (A(x) OR B(x)) AND ONCE D(x, y) IMPLIES B(y)")
    links = " ".join(f"D({n},{n + 1})" for n in range(2_500))
    assert run(chain, f"@0 {links} @1 A(0)") == [f"@1 cause B({n})" for n in range(1, 2_501)]


def test_a_function_may_give_the_numbers_of_numpy():
    code = "import numpy\ndef f(x): return numpy.int64(x) + 1\ndef g(x): return numpy.bool_(x > 1)"
    rule = mfotl("ALWAYS FORALL x. A(x) IMPLIES E(f(x), g(x))", functions=code)
    assert run(rule, "@0 A(2)") == ["@0 cause E(3, 1)"]


@pytest.mark.parametrize("mode", ["enforce", "monitor"])
@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("loadtest/policies/*.policy")), ids=lambda path: path.stem
)
def test_indexes_serve_the_everyday_policies(path, mode):
    verdict = analyse(load_specification(path), mode)
    assert verdict.enforceable
    assert {cost.access for plan in verdict.plans for cost in costs_of(plan)} == {INDEXED}


@pytest.mark.parametrize(
    "formula",
    [
        "FORALL x. A(x) IMPLIES (EVENTUALLY[0,5] B(x)) OR "
        "((EVENTUALLY[0,9] M(x)) AND NOT NEXT[0,1] C(x))",
        "NOT (EXISTS x. A(x) AND NOT EVENTUALLY[0,9] B(x))",
        "FORALL x. C(x) IMPLIES ONCE[6,50] (A(x) AND NOT EVENTUALLY[0,5] M(x))",
        "FORALL x. (EXISTS n. n <- CNT(y; x; ONCE D(x, y)) AND n >= 2) AND NOT PREVIOUS ONCE "
        "(EXISTS n. n <- CNT(y; x; ONCE D(x, y)) AND n >= 2) IMPLIES B(x)",
        "FORALL x. C(x) IMPLIES (NOT (EXISTS y. M(y) AND g(y) = g(x))) SINCE "
        "(EXISTS y. A(y) AND g(y) = g(x))",
    ],
)
def test_indexes_serve_futures_thresholds_and_computed_keys(formula):
    verdict = analyse(mfotl(f"ALWAYS ({formula})"), "monitor")
    costs = [cost for plan in verdict.plans for cost in costs_of(plan)]
    assert costs and [c for c in costs if c.access != INDEXED and "NEXT" not in c.formula] == []
