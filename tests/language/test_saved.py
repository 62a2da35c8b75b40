"""What is saved is used only while nothing that it was made from has changed."""

from dataclasses import replace
from unittest import mock

import pytest

from enforcer.analysis import verdict
from enforcer.analysis.verdict import analyse
from enforcer.engine import Engine
from enforcer.engine.backend import blueprints
from enforcer.language import loader, saved
from enforcer.language.loader import load_specification

PADDING = "# padding\n" * 3_000


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.setattr(saved, "path_for", lambda name: tmp_path / "saved" / name)
    (tmp_path / "base.policy").write_text(f"{PADDING}suppressable event c(x: int)\n")
    (tmp_path / "main.policy").write_text(
        'import "base.policy"\nimport "starter.policy"\nrule r forbid c(x) and x / 2 > 1\n'
    )

    def loaded(**options):
        with mock.patch.object(loader, "read_policy", wraps=loader.read_policy) as read:
            return load_specification(tmp_path / "main.policy", **options), read.called

    return loaded


def test_it_is_the_same_without_being_parsed_again(load):
    (first, was_parsed), (second, is_parsed) = load(), load()
    assert (was_parsed, is_parsed, first) == (True, False, second)


@pytest.mark.parametrize("name", ["main", "base", "starter"])
def test_an_edit_or_a_file_that_hides_a_bundled_one_is_noticed(load, tmp_path, name):
    load()
    with (tmp_path / f"{name}.policy").open("a") as file:
        file.write("event new(x: int)\n")
    assert "new" in load()[0].events


def test_other_leads_and_a_damaged_file_are_noticed(load, tmp_path):
    first, _ = load()
    for path in (tmp_path / "saved").glob("specification-*"):
        path.write_bytes(path.read_bytes()[:-20])
    assert load() == (first, True)
    assert load(leads={"erasure": "1d"})[0].revision != first.revision


RULES = "".join(f"rule r{n} forbid c(x) and x > {n} and once c(x - 1)\n" for n in range(12))


def _suppressed(specification, mode="enforce"):
    engine = Engine(analyse(specification, mode).plans)
    commands = [c for x in (3, 4) for c in engine.step(x, {"c": {(x,): None}})]
    return [(command.action, command.rule.name, command.reason) for command in commands]


def test_plans_and_code_are_made_once_and_again_for_any_change(load, tmp_path):
    (tmp_path / "main.policy").write_text(f'import "base.policy"\n{RULES}')
    first = _suppressed(load()[0])
    assert [action for action, *_ in first] == ["suppress"]
    with (
        mock.patch.object(blueprints, "_in_memory", {}),
        mock.patch.object(blueprints, "compile_plans", side_effect=AssertionError),
        mock.patch.object(verdict, "_analyse", side_effect=AssertionError),
    ):
        assert _suppressed(load()[0]) == first
    specification = load()[0]
    assert {action for action, *_ in _suppressed(specification, "monitor")} == {"violation"}
    assert _suppressed(replace(specification, rules=specification.rules[4:] * 2)) == []
    (tmp_path / "base.policy").write_text(f"{PADDING}event c(x: int)\n")
    assert not analyse(load()[0]).enforceable
