"""Inputs on which a careless reader or matcher would not finish within the tests' time limit."""

import json
import random
import re
import unicodedata

import pytest

from enforcer.analysis.traps import traps
from enforcer.analysis.verdict import analyse
from enforcer.model import patterns
from enforcer.model.values import normal_text
from tests.harness import STARTER
from tests.support import enforcer, failure, policy, run

EVENTS = "event a(u: string)\nsuppressable event c(u: string)\ncausable event b(u: string)\n"
PIECES = [*"ab .^$", "[ab]", "[^a]", r"\w", r"\s", r"\b", r"\B", r"\Z", "(?<=a)", "(?<!b)"]


def matching(pattern):
    return policy(f'{EVENTS}rule r whenever c(u) require match(u, "{pattern}") = 1')


def random_pattern(draw, depth):
    if not depth or draw.random() < 0.2:
        return draw.choice(PIECES)
    one, other = random_pattern(draw, depth - 1), random_pattern(draw, depth - 1)
    repeat = draw.choice(["*", "+", "?", "*?", "{2}", "{1,3}", "{2,}"])
    forms = [one + other] * 3 + [f"(?:{one}|{other})", f"({one}){repeat}", f"(?:{one}){repeat}"]
    return draw.choice([*forms, f"(?={one}){other}", f"(?!{one}){other}", f"(?i:{one})"])


def test_the_automaton_answers_as_re_does():
    draw, matched = random.Random(1), 0
    for _ in range(1_500):
        pattern = draw.choice(["", "(?m)", "(?s)"]) + random_pattern(draw, 4)
        tree = patterns._parser.parse(pattern)
        automaton = patterns._Automaton(tree, tree.state.flags)
        for text in ("".join(draw.choices("aabbA \n", k=draw.randrange(7))) for _ in range(8)):
            expected = bool(re.match(pattern, text))
            assert automaton.matches(text, 0) == expected, (pattern, text)
            matched += expected
    assert 2_000 < matched < 10_000


@pytest.mark.parametrize("pattern", [r"(\w+\s?)+$", "(a|a)*$", ".*.*.*.*.*x", "(a*)*b"])
def test_an_ambiguous_pattern_is_matched_in_one_pass(pattern):
    assert len(run(matching(pattern), f"@0 c({'a' * 100_000}!)")) == 1
    assert traps(analyse(matching(pattern))) == []


@pytest.mark.parametrize("pattern", [r"(\w+)+\\1$", "(?>a+|b)+(a+)+$", "(a|a)*(?=.*b)c"])
def test_a_pattern_that_cannot_be_is_warned_of(pattern):
    assert [each.code for each in traps(analyse(matching(pattern)))] == ["slow-pattern"]


@pytest.mark.parametrize("pattern", ["a{99999999999999999999}", "(?a)(?u)x", "(" * 3_000])
def test_what_is_no_pattern_is_refused(pattern):
    assert "not a regular expression" in failure(matching, pattern)[0]


def test_any_number_of_accents_is_normalised():
    marks = "\u0301\u0316\u0327\u0345"
    draw = random.Random(1)
    for _ in range(50):
        text = "".join(draw.choices(f"ae{marks * 40}", k=600))
        assert normal_text(text) == unicodedata.normalize("NFC", text)
    assert (
        normal_text("x" + "\u0301\u0316" * 500_000) == "x" + "\u0316" * 500_000 + "\u0301" * 500_000
    )


@pytest.mark.parametrize("start", ['@0 consent("', '{"ts": 0, "name": "'])
def test_a_cut_off_string_of_escaped_quotes_is_refused(start):
    assert enforcer("replay", STARTER, "-", stdin=start + '\\"' * 200_000).returncode == 2


def test_the_limit_on_a_record_counts_bytes():
    record = {"ts": 0, "name": "erasure_request", "args": ["é" * 300_000]}
    result = enforcer("replay", STARTER, "-", stdin=json.dumps(record, ensure_ascii=False))
    assert result.returncode == 2 and "524,288 bytes" in result.stderr


def test_deep_nesting_is_loaded_or_refused():
    def nested(depth):
        return policy(f"{EVENTS}rule r whenever c(u) require {'once within 5 ' * depth}a(u)")

    assert run(nested(40), "@1 a(x) @6 c(x) c(y)") == ['@6 suppress c("y")']
    assert "nests too deeply" in failure(nested, 100_000)[0]


def test_a_lead_that_takes_up_a_renewed_window_is_refused():
    rule = EVENTS + "rule r lead {} whenever b(u) require eventually (0, 1 month] b(u)"
    assert "would flood" in failure(analyse, policy(rule.format("4 weeks")))[0]
    assert len(run(policy(rule.format("1 week")), "@0 b(x)", 60 * 86_400)) == 2
