"""Damaged input gives a result or one of our errors, and never another exception.

`FUZZ_ROUNDS` sets how many inputs each reader gets.
"""

import contextlib
import os
import random
import re

import pytest

from enforcer.analysis.costs import costs_of
from enforcer.analysis.lints import lint
from enforcer.analysis.sharding import plan_shards
from enforcer.analysis.verdict import analyse
from enforcer.config.settings import load_settings
from enforcer.diagnostics import EnforcerError, Source
from enforcer.engine import Engine
from enforcer.ingest.trace_files import read_trace
from enforcer.language.syntax.formatter import format_policy
from enforcer.review.report import render_report
from tests.harness import ROOT, STARTER
from tests.properties.generator import Generator, as_mfotl, as_policy
from tests.support import SIGNATURE, mfotl, policy

ROUNDS = int(os.getenv("FUZZ_ROUNDS", "300"))
ODD = [
    "\0",
    "\\",
    '"',
    '"""',
    "(*",
    "_",
    "-",
    "1e999",
    "9" * 5_000,
    "²",
    "٣",
    "\u2028",
    "{",
    "[]",
    "null",
    "ß",
]
MFOTL = """LET p(u:int)+ = total(u, 2. *. 3) IN ALWAYS FORALL u, s, a, b. pay(u, _) AND
s <- SUM(a; u; ONCE(1,2M] pay(u, a) AND tp(i)) AND [a, b] <- top([y]; ; A(y));
z <- f(u) MOD 2 IMPLIES:R p(u) UNTIL:L[0,5] say("a" ^ substr("b", 0, u = z)) OR s > -1.5"""


def damaged(text, draw):
    pieces = re.findall(r'\w+|"[^"\n]*"|\s+|.', text)
    for _ in range(draw.choice([1, 1, 1, 2, 4])):
        place = draw.randrange(len(pieces))
        alike = [piece for piece in pieces if piece.isalnum() == pieces[place].isalnum()]
        options = [
            "",
            draw.choice(ODD),
            draw.choice(pieces),
            draw.choice(alike),
            draw.choice(alike),
        ]
        pieces[place] = draw.choice(options) + draw.choice(["", "", pieces[place]])
    return "".join(pieces[: draw.randrange(len(pieces))] if draw.random() < 0.05 else pieces)


def use(specification):
    lint(specification)
    for mode in ("monitor", "enforce"):
        verdict = analyse(specification, mode)
        plan_shards(verdict.plans, specification.events)
        [costs_of(plan) for plan in verdict.plans]
        Engine(verdict.plans)
    render_report(verdict, "fuzz")


def random_rules(draw):
    return Generator(draw).policy(lambda _: True)


def try_policy(draw, _):
    text = damaged(draw.choice([STARTER.read_text(), as_policy(random_rules(draw))]), draw)
    specification = policy(text)
    formatted = format_policy(Source("fuzz", text))
    assert format_policy(Source("fuzz", formatted)) == formatted
    assert policy(formatted).revision == specification.revision
    use(specification)


def try_mfotl(draw, _):
    use(mfotl(damaged(draw.choice([MFOTL, MFOTL, as_mfotl(random_rules(draw))]), draw), None))


def try_signature(draw, _):
    use(mfotl(MFOTL, signature=damaged(SIGNATURE, draw)))


def try_trace(draw, path):
    log = '@1 A(1)(2) name("a;\\"b") pay(1, 2.5);\n@1 name("x");\n@2 tick()\n@3 D(1,2) # end\n'
    jsonl = (
        '{"ts": "2026-01-01T00:00:00Z", "events": [{"name": "pay", "args": {"u": "1", "a": 2}}]}\n'
    )
    jsonl += '{"ts": 1800000000, "name": "name", "args": {"s": "a"}}\n{"tick": 1900000000}\n'
    path.write_text(damaged(draw.choice([log, jsonl]), draw))
    list(read_trace(path, EVENTS))


def try_settings(draw, path):
    texts = (ROOT / "policies/starter.toml", ROOT / "examples/mappings/debezium.toml")
    path.write_text(
        damaged('skew = "2s"\nlead = { a = "1d" }\n' + "".join(t.read_text() for t in texts), draw)
    )
    load_settings(str(path), {})


EVENTS = mfotl("TRUE").events


@pytest.mark.parametrize("attempt", [try_policy, try_mfotl, try_signature, try_trace, try_settings])
@pytest.mark.timeout(60 + ROUNDS // 5)
def test_damage_is_survived(attempt, tmp_path):
    accepted = 0
    for seed in range(ROUNDS):
        with contextlib.suppress(EnforcerError):
            try:
                attempt(random.Random(seed), tmp_path / "input")
            except Exception as error:
                error.add_note(f"seed {seed}")
                raise
            accepted += 1
    assert 0 < accepted < ROUNDS
