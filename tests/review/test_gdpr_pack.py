"""The pack in policies/gdpr."""

import json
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
from enforcer.review.coverage import coverage
from enforcer.review.scenarios import run_scenario, run_scenarios, untriggered
from tests.harness import ROOT

PACK = ROOT / "policies" / "gdpr"
ARTICLES = sorted(PACK.glob("art*.policy"))
IN_FULL, OPERATIONAL = (5, 6, 7, 11, 12, 13, 17), (15, 16, 18, 19, 20, 21, 33)


@cache
def whole():
    return analyse(load_specification(PACK / "all.policy"))


@pytest.mark.parametrize("path", sorted(PACK.parent.rglob("*.policy")), ids=lambda path: path.stem)
def test_every_policy_checks_passes_reports_and_is_formatted(path, tmp_path):
    for command in (["check"], ["test"], ["report", "-o", tmp_path / "r.html"], ["fmt", "--check"]):
        result = CliRunner().invoke(program, [*map(str, command), str(path)])
        assert result.exit_code == 0, result.output
    assert path.parent != PACK or "model-written. No lawyer has reviewed it" in path.read_text()


def test_it_is_transparent_indexed_and_sharded_with_no_warning():
    verdict = whole()
    assert verdict.transparent
    assert lint(verdict.specification) == []
    assert {cost.access for plan in verdict.plans for cost in costs_of(plan)} == {INDEXED}
    for group in plan_shards(verdict.plans, verdict.specification.events).groups:
        assert {group.key == "breach"} == {"Art. 33" in plan.rule.cites[0] for plan in group.plans}
        assert group.key in ("subject", "breach")


def test_each_rule_has_a_scenario_that_complies_and_one_that_does_not():
    trials = run_scenarios(whole())
    assert untriggered(whole(), trials) == []
    complying = {rule for trial in trials if not trial.commands for rule in trial.scenario.rules}
    assert complying == {rule.name for rule in whole().specification.rules}


@pytest.mark.parametrize("path", ARTICLES, ids=lambda path: path.stem)
def test_without_any_one_exception_a_scenario_fails(path):
    text = path.read_text()
    for clause in re.finditer(r"^    unless .*\n", text, re.MULTILINE):
        name = re.findall(r"^(?:monitored )?rule (\w+)", text[: clause.start()], re.MULTILINE)[-1]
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
    assert listed - {each for name, points, _ in provisions for each in (name, *points)} == set()


def test_the_committed_coverage_table_is_the_generated_one():
    table = CliRunner().invoke(program, ["coverage", str(PACK / "all.policy")]).stdout
    assert (PACK / "COVERAGE.md").read_text().endswith(table)
