"""The earlier releases, installed from git history beside this checkout."""

import fcntl
import subprocess
import sys
import tempfile
from typing import NamedTuple

from tests.harness import ROOT


class Release(NamedTuple):
    commit: str

    def is_available(self):
        """A shallow clone or a source archive lacks it."""
        command = ["git", "cat-file", "-e", f"{self.commit}^{{commit}}"]
        return subprocess.run(command, cwd=ROOT, capture_output=True).returncode == 0

    def installed(self):
        """The folder of its package. Its dependencies are those of this environment."""
        target = ROOT / ".cache" / f"release-{self.commit}"
        target.mkdir(parents=True, exist_ok=True)
        with (target / "lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not (target / "complete").exists():
                self._install(target)
                (target / "complete").touch()
        return target

    def _install(self, target):
        with tempfile.TemporaryDirectory() as source:
            archive = subprocess.check_output(["git", "archive", self.commit], cwd=ROOT)
            subprocess.run(["tar", "x"], input=archive, cwd=source, check=True)
            install = ["install", "--quiet", "--no-deps", "--upgrade", "--target", target]
            subprocess.run([sys.executable, "-m", "pip", *install, source], check=True)

    def python(self, *arguments):
        """The arguments with which Python runs a script or a module of the release."""
        kind, what = arguments if len(arguments) == 2 else ("path", *arguments)
        run = "run_module" if kind == "-m" else "run_path"
        prelude = f"import runpy, sys; sys.path[0] = {str(self.installed())!r}"
        return "-c", f"{prelude}; runpy.{run}({str(what)!r}, run_name='__main__')"

    def worker(self):
        """For the `program` of `Deployment.start`."""
        return self.python("-m", "enforcer")


#: The releases of format versions 1 and 2.
FIRST, LATEST = Release("22e6f75"), Release("ec9eeef")
