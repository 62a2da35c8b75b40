"""The engine opens no file or socket and starts no process: not to plan, compile, bind or judge."""

import json
import subprocess
import sys

from tests.harness import ROOT

# An audit hook cannot be removed, and a module may load lazily, so this needs a fresh process.
PROGRAM = """
import json, sys
from enforcer.analysis.verdict import analyse
from enforcer.engine import Engine
from enforcer.language.loader import load_specification
from enforcer.model.events import Late, events_of
from loadtest.stories import time_points

rules = analyse(load_specification("loadtest/policies/gdpr.policy")).plans
points, heard, commands = list(time_points("gdpr", 400, "normal")), set(), []
sys.addaudithook(lambda event, _: heard.add(event))
for _ in range(2):
    engine = Engine(rules)
    for number, (ts, events) in enumerate(points):
        if number % 3 == 0:
            commands += engine.step_one(ts, *events[0])
        else:
            late = Late(ts - 5) if number % 9 == 1 else None
            commands += engine.step(ts, events_of(events), late)
    engine.dry_run(ts, events_of(events), 10**6)
    commands += engine.close(ts + 10**8)
    engine.save()
    engine.source
by_the_engine = sorted(heard)
open("pyproject.toml").close()
print(json.dumps([by_the_engine, sorted(heard), sorted({c.action for c in commands})]))
"""
#: Events about objects and code in memory.
HARMLESS = {"builtins.id", "compile", "exec", "marshal.dumps", "marshal.loads"}


def test_the_engine_does_no_io():
    output = subprocess.check_output([sys.executable, "-c", PROGRAM], cwd=ROOT)
    by_the_engine, with_a_file, actions = map(set, json.loads(output))
    assert actions >= {"suppress", "cause"} and "open" in with_a_file
    assert by_the_engine <= HARMLESS
