"""Reading many lines of a log at once changes no answer and no error."""

import random

import pytest

from enforcer.analysis.verdict import analyse
from enforcer.diagnostics import EnforcerError
from enforcer.engine import Engine
from enforcer.model.logic import events_in
from enforcer.traces.items import EventRun
from enforcer.traces.log import LogReader
from enforcer.traces.replay import replay
from tests.support import mfotl

SIGNATURE = "a(x:string, y:string) b(x:string)+ c(x:string)- other(x:string, n:int) n(x:int)- z()"
FORMULAS = [
    "ALWAYS FORALL x. c(x) IMPLIES ONCE[0,3] a(x, _)",
    "ALWAYS FORALL x, y. a(x, y) IMPLIES EVENTUALLY[0,2] b(y)",
    "ALWAYS FORALL x. c(x) IMPLIES PREVIOUS a(_, _)",
    "ALWAYS FORALL x. n(x) IMPLIES NOT ONCE[0,1] z()",
    "ALWAYS FORALL x, y. a(x, y) IMPLIES NEXT[0,1] b(y)",
]
TEXTS = ['"p"', '"q"', '""', '","', '", "', '");"', '"@1 c("']
ODD = ['c("é")', r'c("\u0070")', "c(p)", 'other("p\n@1 q", 1)', 'c("p\n")', "c()", "tick()", "# no"]


def log_of(draw):
    now, comma, is_odd = 0, draw.choice([[","], [", "], [",", ", "]]), draw.random() < 0.3
    only_strings = draw.random() < 0.4
    for _ in range(draw.randrange(3, 40)):
        now += draw.choice([0, 0, 0, 1, 2]) - (now and is_odd and draw.random() < 0.03)
        one, other = draw.choices(TEXTS, k=2)
        forms = [f"a({one}{draw.choice(comma)}{other})", f"c({one})", f"other({one},7)"]
        usual = draw.choice(forms[:2] if only_strings else [*forms * 3, "n(-3)", "z()"])
        event = draw.choice(ODD) if is_odd and draw.random() < 0.05 else usual
        yield f"@{now} {event}{draw.choice(['', ';'])}\n"


def outcome(verdict, items):
    try:
        return [(c.ts, c.position, c.event, c.args) for c in replay(Engine(verdict.plans), items)]
    except EnforcerError as error:
        return str(error)
    except ValueError:
        return "timestamps fall"


@pytest.mark.parametrize("formula", FORMULAS)
def test_runs_give_the_commands_of_single_lines(formula):
    verdict, unread = analyse(mfotl(formula, signature=SIGNATURE)), []
    events = verdict.specification.events
    wanted = {event.name for event in events_in(verdict.specification.rules[0].body)}

    def counted(items):
        for item in items:
            unread.extend(item.unread if type(item) is EventRun else ())
            yield item

    for seed in range(120):
        text = "".join(log_of(random.Random(seed)))
        single = outcome(verdict, LogReader("log", events).read(text.splitlines(keepends=True)))
        runs = counted(LogReader("log", events).read_runs([text], wanted))
        assert outcome(verdict, runs) == single, text
    assert sum(unread) > 200
