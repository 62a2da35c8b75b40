"""An earlier release, installed from git history beside this checkout."""

import fcntl
import subprocess
import sys
import tempfile

from tests.harness import ROOT

#: The release of format version 1.
COMMIT = "22e6f75"


def is_available():
    """A shallow clone or a source archive lacks it."""
    command = ["git", "cat-file", "-e", f"{COMMIT}^{{commit}}"]
    return subprocess.run(command, cwd=ROOT, capture_output=True).returncode == 0


def installed():
    """The folder of its package. Its dependencies are those of this environment."""
    target = ROOT / ".cache" / f"release-{COMMIT}"
    target.mkdir(parents=True, exist_ok=True)
    with (target / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (target / "complete").exists():
            with tempfile.TemporaryDirectory() as source:
                archive = subprocess.check_output(["git", "archive", COMMIT], cwd=ROOT)
                subprocess.run(["tar", "x"], input=archive, cwd=source, check=True)
                install = ["install", "--quiet", "--no-deps", "--upgrade", "--target", target]
                subprocess.run([sys.executable, "-m", "pip", *install, source], check=True)
            (target / "complete").touch()
    return target


def python(*arguments):
    """The arguments with which Python runs a script or a module of the release."""
    kind, what = arguments if len(arguments) == 2 else ("path", *arguments)
    run = "run_module" if kind == "-m" else "run_path"
    prelude = f"import runpy, sys; sys.path[0] = {str(installed())!r}"
    return "-c", f"{prelude}; runpy.{run}({str(what)!r}, run_name='__main__')"


def worker():
    """For the `program` of `Deployment.start`."""
    return python("-m", "enforcer")
