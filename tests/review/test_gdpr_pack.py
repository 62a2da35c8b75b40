"""The pack in policies/gdpr."""

import json
import random
import re
from dataclasses import replace
from functools import cache

import pytest
from click.testing import CliRunner

from enforcer.analysis.costs import INDEXED, costs_of
from enforcer.analysis.lints import lint
from enforcer.analysis.sharding import plan_shards
from enforcer.analysis.verdict import analyse
from enforcer.cli.main import program
from enforcer.diagnostics import Source
from enforcer.language.loader import load_specification, parse_specification
from enforcer.model.events import Late, events_of
from enforcer.review.coverage import coverage
from enforcer.review.scenarios import Stage, run_scenario, run_scenarios, untriggered
from tests.harness import ROOT
from tests.review import lives
from tests.support import policy, run

PACK = ROOT / "policies" / "gdpr"
ARTICLES = sorted(PACK.glob("art*.policy"))
IN_FULL, OPERATIONAL = (
    (5, 6, 7, 9, 11, 12, 13, 17),
    (8, 10, 14, 15, 16, 18, 19, 20, 21, 22, 30, 33, 34),
)
OTHER_KEYS = {"breach": {"33", "34"}, "inquiry": {"30"}}


@cache
def whole():
    return analyse(load_specification(PACK / "all.policy"))


@cache
def stage():
    return Stage(whole())


@pytest.mark.parametrize("path", sorted(PACK.parent.rglob("*.policy")), ids=lambda path: path.stem)
def test_every_policy_checks_passes_reports_and_is_formatted(path, tmp_path):
    commands = [["check"], ["fmt", "--check"]]
    # The stories import all the rest.
    commands += [["test"]] * (path.stem != "all")
    commands += [["report", "-o", tmp_path / "r.html"]] * (path.stem in ("stories", "starter"))
    for command in commands:
        result = CliRunner().invoke(program, [*map(str, command), str(path)])
        assert result.exit_code == 0, result.output
    assert path.parent != PACK or "model-written. No lawyer has reviewed it" in path.read_text()


def test_it_is_transparent_indexed_and_sharded_with_no_warning():
    verdict = whole()
    assert verdict.transparent
    assert lint(verdict.specification) == []
    assert {cost.access for plan in verdict.plans for cost in costs_of(plan)} == {INDEXED}
    for group in plan_shards(verdict.plans, verdict.specification.events).groups:
        articles = {re.search(r"\d+", plan.rule.cites[0])[0] for plan in group.plans}
        assert group.key == "subject" or articles == OTHER_KEYS[group.key]


def test_each_rule_has_a_scenario_that_complies_and_one_that_does_not():
    trials = run_scenarios(whole())
    alone = [run_scenario(whole(), trial.scenario) for trial in trials[::10]]
    assert [trial.commands for trial in alone] == [trial.commands for trial in trials[::10]]
    assert untriggered(whole(), trials) == []
    complying = {rule for trial in trials if not trial.commands for rule in trial.scenario.rules}
    assert complying == {rule.name for rule in whole().specification.rules}


@pytest.mark.parametrize("path", ARTICLES, ids=lambda path: path.stem)
def test_without_any_one_exception_a_scenario_fails(path):
    text = path.read_text()
    for clause in re.finditer(r"^    unless .*\n", text, re.MULTILINE):
        name = re.findall(r"^(?:monitored )?rule (\w+)", text[: clause.start()], re.MULTILINE)[-1]
        if name in {rule.name for rule in whole().specification.idle}:
            continue
        edited = parse_specification(
            Source(str(path), text[: clause.start()] + text[clause.end() :])
        )
        verdict = analyse(replace(edited, rules=tuple(r for r in edited.rules if r.name == name)))
        scenarios = (each for each in edited.scenarios if name in each.rules)
        assert not all(run_scenario(verdict, each).passed for each in scenarios), clause[0]


def test_the_scenarios_follow_a_users_parameters():
    text = (
        'import "gdpr/art17.policy"\nimport "gdpr/art5.policy"\nset undue_delay = 3 '
        "days\nset retention = 6 months"
    )
    verdict = analyse(parse_specification(Source("mine.policy", text)))
    trials = {trial.scenario.title: trial for trial in run_scenarios(verdict)}
    assert all(trial.passed for trial in trials.values())
    (erasure,) = trials["an ignored request for erasure is met at the deadline"].commands
    assert erasure.duty[1] - erasure.duty[0] == 3 * 86_400


def provisions_in(law):
    sections = (s for chapter in law.values() for s in chapter.values() if isinstance(s, dict))
    articles = {key: value for section in sections for key, value in section.items()}
    for number in IN_FULL + OPERATIONAL:
        paragraphs = {key: value for key, value in articles[str(number)].items() if key != "title"}
        for key, paragraph in paragraphs.items():
            name = f"GDPR Art. {number}" + (f"({key})" if len(paragraphs) > 1 else "")
            points = [f"{name}({letter})" for letter in paragraph.get("litterae", ())]
            yield name, points, number in IN_FULL


def test_each_provision_of_the_law_is_accounted_for_and_each_citation_is_real(shared):
    listed = {provision.name for provision in coverage(whole().specification)}
    provisions = list(provisions_in(json.loads((shared / "law" / "gdpr_en.json").read_text())))
    needed = {n for name, points, in_full in provisions for n in (in_full and points) or [name]}
    assert needed - listed == set()
    articles = {f"GDPR Art. {number}" for number in range(1, 100)}
    assert {name.partition("(")[0] for name in listed} == articles
    assert listed - {each for name, points, _ in provisions for each in (name, *points)} <= articles


def test_the_committed_coverage_table_is_the_generated_one():
    table = CliRunner().invoke(program, ["coverage", str(PACK / "all.policy")]).stdout
    assert (PACK / "COVERAGE.md").read_text().endswith(table)


def test_the_shared_stories_hold_but_for_the_one_that_keeps_data_with_no_ground(shared):
    """Its phone number rests on the withdrawn consent alone, so by the story before it, it goes."""
    path = shared / "faults" / "stories.policy"
    verdict = analyse(load_specification(path))
    stories = [each for each in verdict.specification.scenarios if each.span.file == str(path)]
    (failed,) = (trial for trial in map(Stage(verdict).play, stories) if not trial.passed)
    assert len(stories) == 26 and set(failed.scenario.expected) < set(failed.actual)
    assert [(o.name, o.args[-1]) for o in failed.actual if o not in failed.scenario.expected] == [
        ("erase", "phone"),
        ("notify_recipient", "erasure"),
    ]


def test_the_invariants_hold_on_random_lives():
    counts = lives.check_lives(0, 150)
    assert counts["caused erase"] > 150 and counts["duties that waited or lapsed"] > 10
    assert min(counts[f"caused {name}"] for name in ("restrict", *lives.HAND_OUTS)) > 0


@pytest.mark.parametrize(
    ("fault", "found"),
    [
        ("must_be_kept(subject, item) = identity_in_doubt(subject)", "it is protected"),
        ("identity_in_doubt(subject) = false", "in doubt|it is protected"),
        ("still_grounded(subject, item) = held_for(subject, item, _)", "overdue|still owed"),
        ("needed_for_person(subject, item) = false", "a contract needs it"),
        ("was_erased(subject, item) = false", "is used"),
    ],
)
def test_the_invariants_can_fail(fault, found):
    definition = fault.replace(" = ", ' cites "a fault" = ', 1)
    broken = analyse(policy(f'import "gdpr/all.policy"\nreplace define {definition}'))
    with pytest.raises(AssertionError, match=found):
        lives.check_lives(0, 150, broken)


def test_an_item_is_kept_for_the_longest_of_its_periods_and_serves_each_purpose_for_its_own():
    ours = policy("""
        import "gdpr/art5.policy"
        set retention("address", "tax") = 100 days
        set retention(_, "support") = 10 days
    """)
    rules = tuple(rule for rule in ours.rules if "5(1)(e)" in rule.cites[0])
    log = """@0 contract("a", "support") collect("a", "calls", "support")
        collect("a", "address", "support") collect("a", "address", "tax")
        @1728000 use("a", "address", "support") use("a", "address", "tax")"""
    assert run(replace(ours, rules=rules), log, until=10**9) == [
        '@864000 cause erase("a", "calls")',
        '@1728000 suppress use("a", "address", "support")',
        '@8640000 cause erase("a", "address")',
    ]


def test_the_shop_refines_it_in_under_100_lines_with_at_most_ten_events_of_its_own():
    path = ROOT / "examples" / "shop" / "shop.policy"
    verdict = analyse(specification := load_specification(path))
    assert verdict.transparent and lint(specification) == []
    (group,) = plan_shards(verdict.plans, specification.events).groups
    assert {specification.events[name].span.file for name in group.routes} == {str(path)}
    assert (group.key, len(group.routes) <= 10) == ("user", True)
    assert len(path.read_text().splitlines()) < 100
    assert all(trial.passed for trial in run_scenarios(verdict))


def random_refinement(draw):
    """Each event is ruled out, assumed, refined with some of its arguments fixed, or left."""
    for event in whole().specification.events.values():
        roll, names = draw.random(), event.parameters
        if roll < 0.25 and not event.causable:
            yield f'assume never {event.name} because "No."'
        elif roll < 0.6 and event.name.startswith("attest_") and names[-1] == "purpose" != names[0]:
            values = ["_", *(draw.choice(["_", '"a"']) for _ in names[1:])]
            if "subject" not in names:
                yield f'assume {event.name}({", ".join(values)}) because "Yes."'
        elif roll < 0.9:
            kept = [n for n in names if n == names[0] or event.causable or draw.random() < 0.7]
            can = "causable" * event.causable + "suppressable" * event.suppressable
            yield f"{can} event my_{event.name}({', '.join(f'{n}: string' for n in kept)})"
            yield f"refine {event.name}({', '.join(names)}) = my_{event.name}({', '.join(kept)})"
            yield from (f'and {name} = "a"' for name in names if name not in kept)


@pytest.mark.parametrize("seed", range(3))
def test_any_refinement_of_it_is_transparent_indexed_and_sharded(seed):
    lines = ['import "gdpr/all.policy"', *random_refinement(random.Random(seed))]
    verdict = analyse(policy("\n".join(lines)))
    assert verdict.transparent and len(verdict.plans) > 30
    assert {cost.access for plan in verdict.plans for cost in costs_of(plan)} == {INDEXED}
    assert plan_shards(verdict.plans, verdict.specification.events).reasons == {}


@pytest.mark.parametrize(
    ("steps", "days"),
    [
        ([(50, 10, "erasure_request", "email")], [50]),
        ([(20, 20, "withdrawal", "news"), (25, 10, "withdrawal", "news")], [34]),
        ([(20, 20, "consent", "news"), (50, 10, "withdrawal", "news")], []),
        ([(20, 20, "withdrawal", "news"), (25, 10, "attest_hold", "email", "law")], []),
    ],
)
def test_a_late_event_brings_an_erasure_forward_only_if_it_was_due_by_then(steps, days):
    first = [*lives.opening(), ("consent", "ann", "news"), ("consent_recorded", "ann", "news")]
    first.append(("collect", "ann", "email", "news"))
    engine = stage().empty_engine()
    given = engine.step(0, events_of([(event[0], event[1:]) for event in first]))
    for day, dated, name, *args in steps:
        point = day * lives.DAY, {name: {("ann", *args): None}}
        is_late = dated < day
        given += engine.step(*point, Late(dated * lives.DAY)) if is_late else engine.step(*point)
    given += engine.close(200 * lives.DAY)
    assert [command.ts // lives.DAY for command in given if command.event == "erase"] == days
