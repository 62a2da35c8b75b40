"""The fifteen everyday policies: does the work follow the events, and the memory the windows?"""

import gc
import itertools
import statistics
import subprocess
import sys
import time
from pathlib import Path

from enforcer.analysis.verdict import analyse
from enforcer.engine import Engine, tune_garbage_collector
from enforcer.language.loader import load_specification
from enforcer.model.events import events_of
from enforcer.traces.items import TimePoint
from enforcer.traces.log import LogReader, show_time_point
from loadtest.results import Result
from loadtest.stories import SHAPES, STORIES, time_points
from tests.harness import ROOT, release

POLICIES = Path(__file__).with_name("policies")
MODES = ("enforce", "monitor")
_SMALL, _SMALL_BURST, _SLICE = 20_000, 500, 2_000
#: Those that keep nothing for good, each with how far to widen its gaps so that its longest window
#: is full well within `_FULL` events. The others keep what has no end, such as a membership.
_BOUNDED = {
    "rate_limit": 1, "budget": 30, "outlier": 90, "four_eyes": 30, "retention": 730,
    "consent": 400, "chinese_wall": 365, "session": 1, "opt_out": 90, "new_device": 30,
    "support_sla": 7,
}  # fmt: skip
_FULL = 40_000
_LOAD = """
import time
from enforcer.analysis.verdict import analyse
from enforcer.language.loader import load_specification
try:
    from enforcer.engine import Engine, tune_garbage_collector
except ImportError:  # The release has no facade.
    from enforcer.engine.engine import Engine, tune_garbage_collector
tune_garbage_collector()
start = time.process_time()
Engine(analyse(load_specification({path!r})).plans)
print(time.process_time() - start)
"""


def _verdict(name, mode):
    return analyse(load_specification(POLICIES / f"{name}.policy"), mode)


class _Run:
    """Reads and judges a log, a slice at a time."""

    def __init__(self, verdict):
        self.engine = Engine(verdict.plans, takes_late=False)
        self._reader = LogReader("log", verdict.specification.events)
        self.seconds, self.commands = 0.0, 0

    def take(self, lines):
        start, engine = time.process_time(), self.engine
        for ts, events in list(self._reader.read(lines)):
            self.commands += len(engine.step(ts, events))
        self.seconds += time.process_time() - start
        return self


def _lines(name, count, shape):
    return [
        show_time_point(ts, events_of(events)) for ts, events in time_points(name, count, shape)
    ]


def _in_turns(verdict, lines):
    """One long run and ten short ones take slices in turn, so that noise falls on them alike."""
    long, shorts = _Run(verdict), []
    for start in range(0, len(lines), _SLICE):
        if start % _SMALL == 0:
            shorts.append(_Run(verdict))
        long.take(lines[start : start + _SLICE])
        shorts[-1].take(lines[start % _SMALL : start % _SMALL + _SLICE])
    return long.seconds, statistics.mean(run.seconds for run in shorts), long, shorts[0]


def _bursts(verdict, small, large):
    runs = {len(small[-1]): [], len(large[-1]): []}
    for lines in (small, large) * 5:
        run = _Run(verdict).take(lines[:-1])
        run.seconds = run.commands = 0
        runs[len(lines[-1])].append(run.take(lines[-1:]))
    shorts, longs = runs.values()
    seconds = (min(run.seconds for run in each) for each in (longs, shorts))
    return *seconds, longs[0], shorts[0]


def tenfold(_folder):
    tune_garbage_collector()
    for name, shape in itertools.product(STORIES, SHAPES):
        sizes = (_SMALL_BURST, 10 * _SMALL_BURST) if shape == "burst" else (10 * _SMALL,)
        logs = [_lines(name, size, shape) for size in sizes]
        for mode in MODES:
            gc.collect()
            measure = _bursts if shape == "burst" else _in_turns
            more, fewer, *runs = measure(_verdict(name, mode), *logs)
            details = {
                "µs for an event": round(more / sizes[-1] * 1e6, 1),
                "commands": [run.commands for run in runs],
                "open obligations": [run.engine.open_obligations().total() for run in runs],
            }
            label = f"work for 10× the events: {name}, {shape}, {mode}"
            yield Result(
                label, more, fewer, "s", 13, True, details, group="work for 10× the events"
            )
    lines = _lines("gdpr", 3 * _SMALL, "normal")
    pack = [_Run(_verdict("gdpr", mode)) for mode in MODES]
    for start, run in itertools.product(range(0, len(lines), _SLICE), pack):
        run.take(lines[start : start + _SLICE])
    enforced, monitored = (len(lines) / run.seconds for run in pack)
    yield Result("the GDPR pack, monitored against enforced", monitored, enforced, "events/s", 0.5)


def memory(_folder):
    """In Python's own blocks, which unlike the resident size go down again."""
    for (name, stretch), shape, mode in itertools.product(_BOUNDED.items(), SHAPES[:2], MODES):
        engine = Engine(_verdict(name, mode).plans, takes_late=False)
        points = time_points(name, 3 * _FULL, shape, stretch)
        trace = (TimePoint(ts, events_of(events)) for ts, events in points)
        gc.collect()
        blocks = []
        for count in (_FULL, 2 * _FULL):
            for ts, events in itertools.islice(trace, count):
                engine.step(ts, events)
            gc.collect()
            blocks.append(sys.getallocatedblocks())
        del engine, trace, points
        gc.collect()
        # The floor is the least that a process takes, so that a few rows cannot make a ratio.
        full, later = (max(each - sys.getallocatedblocks(), 10_000) for each in blocks)
        label = f"memory for 3× the events: {name}, {shape}, {mode}"
        yield Result(label, later, full, "blocks", 1.15, True, group="memory for 3× the events")


def load_time(folder):
    if not release.FIRST.is_available():
        print(
            f"git history lacks the release {release.FIRST.commit} to compare with", file=sys.stderr
        )
        return
    (policy := folder / "pack.policy").write_text((POLICIES / "gdpr.policy").read_text())
    (script := folder / "load.py").write_text(_LOAD.format(path=str(policy)))
    runs = [], []
    for _ in range(9):
        for times, command in zip(runs, ([script], release.FIRST.python(script)), strict=True):
            start = time.perf_counter()
            seconds = subprocess.check_output([sys.executable, *command], cwd=ROOT)
            times.append((float(seconds), time.perf_counter() - start))
    (ours, whole), (theirs, their_whole) = (
        map(statistics.median, zip(*times, strict=True)) for times in runs
    )
    details = {
        "whole processes": [round(whole, 2), round(their_whole, 2)],
    }
    name = f"loading the GDPR pack, against release {release.FIRST.commit}"
    yield Result(name, ours, theirs, "s", 1 / 3, at_most=True, details=details)
