"""Can the properties fail? `make mutants` puts one fault at a time into a copy of the engine."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.harness import ROOT

#: What is wrong, the file, the right text and the faulty one.
MUTANTS = [
    (
        "a past window is one second too long",
        "engine/tables.py",
        "self._expiries.push(high.after(now), ",
        "self._expiries.push(high.after(now) + 1, ",
    ),
    (
        "a suppressed event stays in the state",
        "engine/engine.py",
        '        """Take the enforced time-point into the state, and hand over the commands."""\n',
        "        for each in self._point.suppressed:\n"
        "            events = events | "
        "{each.event: events.get(each.event, {}) | {each.args: None}}\n",
    ),
    (
        "a deadline fires one second early",
        "engine/obligations.py",
        "max(first, due - self._lead)",
        "max(first, due - 1)",
    ),
    (
        "an undecided NEXT counts as safe",
        "analysis/queries.py",
        "case Next():\n            return Truth(not sure)",
        "case Next():\n            return Truth(sure)",
    ),
    (
        "inner tables are updated before outer ones",
        "engine/compiler/quiet.py",
        "in reversed(queries.tables)",
        "in queries.tables",
    ),
    (
        "the deadline queue is not saved",
        "engine/state.py",
        "deadlines=self.deadlines.save()",
        "deadlines=()",
    ),
    (
        "an event without the key goes to one shard",
        "engine/routing.py",
        "range(shards if group.key else 1)",
        "range(1)",
    ),
    (
        "rules are applied once, and not until nothing changes",
        "engine/engine.py",
        "if not point.changed or suppressions",
        "if True or suppressions",
    ),
]


def survives(file, right, faulty):
    with tempfile.TemporaryDirectory() as folder:
        for name in ("enforcer", "tests"):
            shutil.copytree(ROOT / name, Path(folder, name))
        shutil.copy(ROOT / "pyproject.toml", folder)
        path = Path(folder, "enforcer", file)
        assert path.read_text().count(right) == 1, f"{file} no longer has: {right}"
        path.write_text(path.read_text().replace(right, faulty))
        command = [
            sys.executable,
            "-m",
            "pytest",
            "-xq",
            "tests/properties/test_random_policies.py",
        ]
        result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        assert result.returncode == 0 or "AssertionError" in result.stdout, result.stdout
        return result.returncode == 0


if __name__ == "__main__":
    survivors = 0
    for fault, *change in MUTANTS:
        survivors += (survived := survives(*change))
        print(f"{'SURVIVED' if survived else 'caught':<9}{fault}", flush=True)
    sys.exit(survivors)
