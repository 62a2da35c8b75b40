"""The backlog rate and the HTTP median, in turns with those of the latest release."""

import contextlib
import statistics
import sys

from loadtest.against_opa import RATE, Target, in_turns, serving
from loadtest.results import Result
from loadtest.throughput import backlog_rate
from loadtest.workload import Workload
from tests.harness.release import LATEST

_TURNS = 5


def side_by_side(broker, folder):
    if not LATEST.is_available():
        print(f"git history lacks the release {LATEST.commit} to compare with", file=sys.stderr)
        return
    programs = {"ours": None, "the release's": LATEST.worker()}
    workload, runs = Workload(1_000_000), {whose: [] for whose in programs}
    for _ in range(_TURNS):
        for whose, program in programs.items():
            runs[whose].append(round(backlog_rate(broker, folder, workload, program=program)))
    name = f"worker on a backlog, against release {LATEST.commit}"
    yield Result(name, *map(statistics.median, runs.values()), "events/s", 0.9, details=runs)

    with contextlib.ExitStack() as stack:
        started = [stack.enter_context(serving(broker, folder, each)) for each in programs.values()]
        ours, theirs = in_turns(RATE, *(Target(worker.api, "/v1/decide") for _, worker in started))
    name = f"decision over HTTP at {RATE} a second, median, against release {LATEST.commit}"
    yield Result(name, ours["median"], theirs["median"], "ms", 1.1, at_most=True)
