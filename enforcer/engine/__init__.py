"""The compiled step function. It does no I/O and reads no clock.

Code outside this package imports only the names below.
"""

from enforcer.engine.dry_run import DryRun, DryRunner, TooFarAhead
from enforcer.engine.engine import Engine, tune_garbage_collector
from enforcer.engine.memory import MemoryStorage
from enforcer.engine.migration.inheritance import recovered, starting_empty

__all__ = [
    "DryRun",
    "DryRunner",
    "Engine",
    "MemoryStorage",
    "TooFarAhead",
    "recovered",
    "starting_empty",
    "tune_garbage_collector",
]
