"""The package as users get it, outside the checkout."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.harness import ROOT


def call(*command, **options):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.mark.parametrize("way", ["wheel", "git"])
def test_the_demo_runs_and_the_pack_can_be_imported(way, tmp_path):
    source, target, elsewhere = (tmp_path / name for name in ("source", "installed", "elsewhere"))
    for name in ("enforcer", "policies"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    pip = sys.executable, "-m", "pip"
    if way == "wheel":
        call(*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, source)
        (package,) = tmp_path.glob("mfotl_enforcer-*.whl")
    else:
        author = "-c", "user.name=test", "-c", "user.email=test@example.org"
        for step in (["init"], ["add", "."], [*author, "commit", "-m", "test"]):
            call("git", *step, cwd=source)
        package = f"git+{source.as_uri()}"
    # The dependencies are those of this environment. The package itself must come from `target`.
    call(*pip, "install", "--no-deps", "--target", target, package)
    shutil.rmtree(source)
    elsewhere.mkdir()
    there = {"cwd": elsewhere, "env": os.environ | {"PYTHONPATH": str(target)}}
    where = "from enforcer.files import bundled; print(bundled('gdpr'))"
    assert call(sys.executable, "-c", where, **there).startswith(str(target))

    program = target / "bin" / "enforcer"
    shown = call(program, "demo", **there)
    assert (shown.count("suppress use("), shown.count("cause erase(")) == (2, 1)
    assert 'enforcer_suppressions_total{rule="lawful_use"} 2.0' in shown
    (elsewhere / "ours.policy").write_text('import "gdpr/art6.policy"')
    assert "0 failed" in call(program, "test", "ours.policy", **there)
    call(program, "report", "ours.policy", "-o", "page.html", **there)
    call(program, "init", **there)
