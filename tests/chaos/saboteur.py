"""`enforcer`, but the process kills itself at one point of a checkpoint that has real content.

Run as `python -m tests.chaos.saboteur before|after STEP run …`.
"""

import os
import signal
import sys

from enforcer.cli.main import main
from enforcer.shard.changelog import Changelog

STEPS = ("_await_answers", "_send", "_commit", "_store")
POINTS = [("before", STEPS[0]), *(("after", step) for step in STEPS)]


def program(when, step):
    return "-m", "tests.chaos.saboteur", when, step


def sabotage(when, step):
    write, original = Changelog.write, getattr(Changelog, step)

    def note(self, checkpoint):
        self.doomed = len(checkpoint.changes) >= 30 or bool(checkpoint.copies)
        write(self, checkpoint)

    def deadly(self, *args):
        if when == "after" or not self.doomed:
            original(self, *args)
        if self.doomed:
            # What has been sent must really be on the broker, for the kill to test anything.
            self._producer.flush(10)
            os.kill(os.getpid(), signal.SIGKILL)

    Changelog.write = note
    setattr(Changelog, step, deadly)


if __name__ == "__main__":
    sabotage(sys.argv.pop(1), sys.argv.pop(1))
    main()
