"""Refinements, assumptions, amendments and set-ups, whose words are still free as names."""

import json

import pytest

from enforcer.analysis.costs import INDEXED, costs_of
from enforcer.analysis.lints import lint
from enforcer.analysis.verdict import analyse
from enforcer.diagnostics import Source
from enforcer.engine import Engine
from enforcer.language.loader import load_specification, parse_condition
from enforcer.language.syntax.formatter import format_policy
from enforcer.review.coverage import coverage
from enforcer.review.scenarios import run_scenarios
from tests.support import enforcer, failure, policy, run

LAW = """
suppressable event use(subject: string, item: string, purpose: string)
event consent(subject: string, purpose: string)
event approve(purpose: string)
event revoke(purpose: string)
event request(subject: string)
event abroad(purpose: string)
causable event erase(subject: string)
define agrees(subject, purpose) =
    once (consent(subject, purpose) and (not revoke(purpose) since approve(purpose)))
rule lawful cites "Act 1" whenever use(subject, _, purpose) require agrees(subject, purpose)
rule erasure cites "Act 2" whenever request(subject) require within 10 erase(subject)
rule at_home cites "Act 3" forbid use(_, _, purpose) and once abroad(purpose)
scenario "no consent" at 0 use("ann", "card", "ads") expect suppress use("ann", "card", "ads")
"""
OURS = """
suppressable event mail(user: string, list: string)
event tick(user: string, list: string)
causable event drop(user: string)
refine use(subject, item, purpose) = mail(subject, purpose) and item = "email"
refine consent(subject, purpose) = tick(subject, purpose)
refine erase(subject) = drop(subject)
assume approve("news") because "Entry 4."
assume never abroad(_), revoke because "We stay at home."
"""


@pytest.fixture
def ours(tmp_path):
    def load(text):
        (tmp_path / "law.policy").write_text(LAW)
        (tmp_path / "ours.policy").write_text(f'import "law.policy"\n{text}')
        return load_specification(tmp_path / "ours.policy")

    return load


def test_commands_name_the_systems_events_and_the_laws_are_out_of_use(ours):
    refined = ours(OURS + "report request")
    log = (
        '@0 tick("a", "news") tick("a", "ads")\n@1 mail("a", "news") mail("a", "ads") request("a")'
    )
    assert run(refined, log, 20) == ['@1 suppress mail("a", "ads")', '@11 cause drop("a")']
    assert set(refined.events) == {"mail", "tick", "drop", "request"}
    assert [rule.name for rule in refined.idle] == ["at_home"]
    assert {each.code for each in lint(refined)} == {"undocumented-event"}
    assert [each.status for each in coverage(refined)] == ["enforced", "enforced", "does not arise"]
    assert parse_condition('agrees(subject, "news")', refined).variables


def test_check_lists_what_the_refinement_passes_over(ours, tmp_path):
    ours(OURS)
    result = enforcer("check", tmp_path / "ours.policy", "--json")
    assert json.loads(result.stdout)["unaccounted_events"] == ["request"]
    assert "neither refined, assumed nor reported: `request`" in result.stderr
    assert ours("").unaccounted == ()


def test_check_holds_the_rules_to_the_systems_own_capabilities(ours):
    (problem,) = analyse(ours(OURS.replace("suppressable event mail", "event mail"))).problems
    assert "`mail`" in str(problem.diagnostic)


def test_another_assumption_keeps_the_stored_consents(ours):
    more = OURS + 'assume approve("offers") because "Entry 5."'
    tables = [set(Engine(analyse(ours(text)).plans)._state.tables) for text in (OURS, more)]
    assert tables[0] == tables[1] != set()


def test_an_event_may_be_reported_and_refined_and_ruled_out_for_some_values(ours):
    text = OURS + 'report consent\nassume never request("root") because "No person."'
    log = '@0 consent("a", "news") tick("b", "news") request("root") request("c")'
    log += '\n@1 mail("a", "news") mail("b", "news")'
    assert run(ours(text), log, 20) == ['@10 cause drop("c")']


def test_each_scenario_is_judged_by_the_policy_that_its_file_knows(ours):
    text = OURS + 'scenario "ours" at 0 mail("a", "news") expect suppress mail("a", "news")'
    assert [trial.passed for trial in run_scenarios(analyse(ours(text)))] == [True, True]


def test_an_exception_is_added_with_its_citation(ours):
    amended = ours('amend lawful cites "National Act 7" unless purpose = "ads"')
    assert run(amended, '@0 use("a", "b", "ads") use("a", "b", "c")') == [
        '@0 suppress use("a", "b", "c")'
    ]
    assert amended.rules[0].cites == ("Act 1", "National Act 7")
    assert all(trial.passed for trial in run_scenarios(analyse(amended)))


def test_a_rule_and_a_definition_are_replaced(ours):
    replaced = ours("""
        replace rule erasure cites "N 1" whenever request(u) require within 3 erase(u)
        replace define agrees(u, p) cites "N 2" = once within 1 consent(u, p)
    """)
    log = '@0 request("a") consent("a", "p")\n@1 use("a", "i", "p")\n@2 use("a", "i", "p")'
    assert run(replaced, log, 20) == ['@2 suppress use("a", "i", "p")', '@3 cause erase("a")']
    assert [each.name for each in coverage(replaced)] == ["Act 1", "Act 2", "Act 3", "N 1", "N 2"]


def test_an_exception_to_a_standing_duty_of_the_pack_makes_it_wait():
    national = policy("""
        import "gdpr/art17.policy"
        event on_paper(subject: string, item: string) event scanned(subject: string, item: string)
        amend erasure cites "National Act 35"
            unless not scanned(subject, item) since on_paper(subject, item)
    """)
    log = '@0 attest_not_needed("a", "x") erasure_request("a", "x") reply("a", "erasure")'
    log += '\n@9 on_paper("a", "x")\n@2000000 scanned("a", "x")'
    assert run(national, log, 9_000_000) == [f'@{2_000_000 + 14 * 86_400} cause erase("a", "x")']


SETUPS = """
setup approved(purpose) at 0 approve(purpose)
setup agreed(who) given approved("ads") at 5 consent(who, "ads")
scenario "shared" given agreed("ann"), agreed("bob")
    at 4 use("ann", "x", "ads") expect suppress use("ann", "x", "ads")
    at 5 use("bob", "x", "ads")
"""


def test_set_ups_take_values_nest_and_merge_by_time(ours):
    assert all(trial.passed for trial in run_scenarios(analyse(ours(SETUPS))))


@pytest.mark.parametrize(
    ("text", "message", "marked"),
    [
        ("refine uses(a, b, c) = true", "there is no event `uses`", "uses"),
        ("refine agrees(a, b) = true", "there is no event `agrees`", "agrees"),
        ("refine erase(a, b) = request(a)", "takes 1 argument", "erase"),
        ("refine request(a) = a = 3", "needs a string", "a"),
        ("refine request(a) = request(a) or erase(a)", "in terms of itself", "request"),
        ("refine request(a) = erase(a)\nrefine erase(a) = request(a)", "in terms of itself", None),
        ('assume approve(x) because "y"', "is not a value", "x"),
        ('assume approve(1) because "y"', "needs a string", "1"),
        ('assume approve because " "', "needs its reason", '" "'),
        ('report approve\nassume never approve because "y"', "assumed never", "approve"),
        (OURS + 'scenario "s" at 0 consent("a", "b")', "never reports it", "consent"),
        ("amend lawful unless true", "needs a citation", "lawful"),
        ('amend lawful cites "x"', "needs an exception", "lawful"),
        ('amend lawfull cites "x" unless true', "no rule `lawfull`", "lawfull"),
        ('amend lawful cites "x" unless request(user)', "`user` is not introduced", "user"),
        ("replace rule lawful require true", "needs a citation", "lawful"),
        ('replace define agrees(a) cites "x" = request(a)', "has 2 parameters", "agrees"),
        ('setup a() given a()\nscenario "s" given a()', "given to itself", "a"),
        (SETUPS + 'scenario "s" given agred("a")', "no set-up `agred`", "agred"),
        ('link "Act" to "javascript:alert(1)"', "must start with", '"javascript:alert(1)"'),
        ("carry request(u) from nothing", "nothing is stored", "request"),
        ("carry once use(u, i, _) from once request(u)", "gives `i` no value", "once"),
    ],
)
def test_a_fault_names_its_place(ours, text, message, marked):
    said, place, _ = failure(ours, text)
    assert message in said and marked in (None, place)


NEW_WORDS = "refine assume never report amend replace carry link setup given from while nothing to"


@pytest.mark.parametrize("word", [*NEW_WORDS.split(), "then", "holidays"])
def test_a_new_word_is_still_a_name(word):
    text = f"""
        suppressable event {word}({word}: int)
        event other(n: int)
        parameter limit = 3
        rule {word} whenever {word}({word}) require once within limit {word} > 0 unless {word}(7)
        rule second whenever other(n) require not once within 1 day {word}(n) unless true
        scenario "s" for {word}
            at limit {word}(1) {word}(0) expect suppress {word}(0)
    """
    assert run_scenarios(analyse(policy(text)))[0].passed
    assert policy(format_policy(Source("test.policy", text))).revision == policy(text).revision


def test_a_name_that_the_pack_has_gained_gives_way_to_the_users():
    mine = policy("""
        import "gdpr/art34.policy"
        event breach_affects(system: int)
        parameter breach_notice_delay = 1
        define is_high_risk(n) = once breach_affects(n)
        rule breach_announced forbid use(_, _, _) and is_high_risk(_)
    """)
    assert [each.code for each in mine.warnings] == ["bundled-name"] * 4
    assert all(trial.passed for trial in run_scenarios(analyse(mine)))
    assert run(mine, '@0 breach_affects(1) use("a", "b", "c")') == [
        '@0 suppress use("a", "b", "c")'
    ]
    twice = 'import "gdpr/art6.policy"\nevent withdrawal(subject: string, purpose: string)'
    assert failure(policy, twice)[0] == "`withdrawal` is declared twice"


def test_two_uses_of_a_definition_keep_their_own_variables():
    text = """
        event owns(u: string, i: string) event bad(i: string)
        suppressable event meet(a: string, b: string)
        define risky(u) = exists i. once owns(u, i) and once bad(i)
        define above(x: float) = x > 1.5
        rule r forbid meet(a, b) and risky(a) and risky(b) and above(2) and above(2.0)
    """
    log = '@0 owns("a", "x") owns("b", "y") owns("c", "z") bad("x") bad("y")'
    log += ' meet("a", "b") meet("a", "c")'
    assert run(policy(text), log) == ['@0 suppress meet("a", "b")']


@pytest.mark.parametrize(
    ("statement", "is_allowed"),
    [("assume never contract, contract_end", False), ('assume contract(_, "orders")', True)],
)
def test_an_assumption_about_what_is_counted_leaves_the_rule_indexed(statement, is_allowed):
    assumed = policy(f'import "gdpr/art6.policy"\n{statement} because "It is so."')
    (plan,) = analyse(assumed).plans
    assert not plan.opacity and {cost.access for cost in costs_of(plan)} == {INDEXED}
    assert (run(assumed, '@0 use("a", "b", "orders")') == []) == is_allowed
