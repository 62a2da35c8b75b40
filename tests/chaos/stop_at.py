"""`enforcer`, killed when a method of `Resharding` returns for the given time."""

import itertools
import os
import signal
import sys

from enforcer.cli.main import main
from enforcer.lifecycle.reshard.steps import Resharding

name, times = sys.argv.pop(1).split(":")
method, calls = getattr(Resharding, name), itertools.count(1)


def dying(*args, **named):
    result = method(*args, **named)
    if next(calls) == int(times):
        os.kill(os.getpid(), signal.SIGKILL)
    return result


setattr(Resharding, name, dying)
main()
