"""Empty Python environments, into which pip installs the package as it would for a user."""

import os
import shutil
import subprocess
import sys
import tomllib

from packaging.requirements import Requirement

from tests.harness import ROOT

_PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
#: The extras for users, as opposed to contributors.
EXTRAS = sorted(_PROJECT["optional-dependencies"].keys() - {"bench", "dev"})
# No constraints, no path to the checkout, and no compiler.
_VARIABLES = {
    name: value
    for name, value in os.environ.items()
    if name not in ("PIP_CONSTRAINT", "PYTHONPATH", "VIRTUAL_ENV")
} | {"CC": "false", "CXX": "false"}


def call(*command, cwd=None):
    result = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, cwd=cwd, env=_VARIABLES
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def find_python(version):
    """That version's interpreter, from the PATH or from conda-forge. None if neither has it."""
    if version == "{}.{}".format(*sys.version_info):
        return sys.executable
    prefix = ROOT / ".cache" / f"python-{version}"
    cached = prefix / "bin" / "python"
    # A version manager puts programs on the PATH that do not run.
    for found in filter(None, map(shutil.which, [f"python{version}", str(cached)])):
        if subprocess.run([found, "-c", "import ensurepip"], capture_output=True).returncode == 0:
            return found
    if not shutil.which("micromamba"):
        return None
    call("micromamba", "create", "-qy", "-p", prefix, "-c", "conda-forge", f"python={version}")
    return cached


def lowest_versions():
    """Each direct dependency, pinned to its lower bound."""
    extras = (each for name in EXTRAS for each in _PROJECT["optional-dependencies"][name])
    return [
        f"{requirement.name}=={bound.version}"
        for requirement in map(Requirement, [*_PROJECT["dependencies"], *extras])
        for bound in requirement.specifier
        if bound.operator == ">="
    ]


def git_url(folder):
    """The URL of a new repository in `folder`, with the package as the working tree has it."""
    for name in ("enforcer", "policies"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, folder)
    author = "-c", "user.name=test", "-c", "user.email=test@example.org"
    for step in (["init"], ["add", "."], [*author, "commit", "-m", "test"]):
        call("git", *step, cwd=folder)
    return f"git+{folder.as_uri()}"


class Environment:
    """A new virtual environment, and an empty folder to run its programs in."""

    def __init__(self, python, folder):
        call(python, "-m", "venv", folder / "venv")
        self.python = folder / "venv" / "bin" / "python"
        self.home = folder / "home"
        self.home.mkdir()

    def run(self, program, *arguments):
        return call(self.python.with_name(program), *arguments, cwd=self.home)
