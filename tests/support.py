"""Short ways to load a policy from text, run it, and call the command line."""

import subprocess
import sys

import pytest

from enforcer.analysis.verdict import analyse
from enforcer.diagnostics import EnforcerError, Source
from enforcer.engine import Engine
from enforcer.language.loader import parse_specification
from enforcer.traces.log import LogReader, show_event
from enforcer.traces.replay import replay
from tests.harness import ROOT

SIGNATURE = """
A(x:int) D(x:int, y:int) B(x:int)+ E(x:int, y:int)+ C(x:int)- K(x:int, y:int)- M(x:int)+-
H(x:int)? name(s:string)- say(s:string)+ pay(u:int, a:float)- total(u:int, a:float)+
fun f(x:int): int
sfun g(x:int): int
afun top(a:int): (int, int)
"""


def mfotl(text, dialect="enfguard", functions=None, signature=SIGNATURE, **options):
    module = functions and Source("functions.py", functions)
    sources = Source("test.mfotl", text), Source("test.sig", signature)
    return parse_specification(*sources, dialect, module, **options)


def policy(text):
    return parse_specification(Source("test.policy", text))


def specified(given):
    return mfotl(given) if isinstance(given, str) else given


def commands(given, log, until=None, mode="enforce", storage=None):
    verdict = analyse(specified(given), mode)
    verdict.require_runnable()
    trace = LogReader("test.log", verdict.specification.events).read(log.splitlines())
    return list(replay(Engine(verdict.plans, storage), trace, until))


def run(*args, **options):
    """The commands in a few words each."""
    return [
        f"@{c.ts} {c.action} {show_event(c.event, c.args) if c.event else dict(c.bindings)}"
        for c in commands(*args, **options)
    ]


def failure(call, *args, **options):
    """The error's message, the text that it underlines, and its help."""
    with pytest.raises(EnforcerError) as raised:
        call(*args, **options)
    return described(raised.value.diagnostic)


def described(diagnostic):
    span = diagnostic.span
    marked = span and span.text[span.column - 1 : span.column - 1 + span.width]
    return diagnostic.message, marked, "; ".join(diagnostic.help)


def enforcer(*args, stdin=None, cwd=ROOT, **options):
    command = [sys.executable, "-m", "enforcer", *map(str, args)]
    result = subprocess.run(
        command, input=stdin, capture_output=True, text=True, cwd=cwd, **options
    )
    assert "Traceback" not in result.stderr, result.stderr
    return result


class MemoryDatabase(dict):
    """What a cache needs of RocksDB, for tests that open thousands."""

    def scan(self, prefix, start=b""):
        return iter(sorted(key for key in self if key.startswith(prefix) and key >= start))

    def write(self, changes):
        for key, value in changes:
            if value is None:
                self.pop(key, None)
            else:
                self[key] = value
