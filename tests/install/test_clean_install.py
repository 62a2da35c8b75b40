"""The package as users get it: plain pip, an empty environment, and no checkout."""

import sys

import pytest

from tests.harness.real_log import RealLog
from tests.install.environments import (
    EXTRAS,
    Environment,
    find_python,
    git_url,
    lowest_versions,
)

# Downloads can be slow.
pytestmark = pytest.mark.timeout(900)


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    return git_url(tmp_path_factory.mktemp("source"))


def check_demo(environment):
    shown = environment.run("enforcer", "demo")
    assert (shown.count("suppress use("), shown.count("cause erase(")) == (2, 1)
    assert 'enforcer_suppressions_total{rule="lawful_use"} 2.0' in shown


@pytest.mark.parametrize("version", ["3.11", "3.12", "3.13", "3.14"])
def test_the_demo_runs_with_the_newest_dependencies(version, url, tmp_path):
    python = find_python(version)
    assert python, f"put python{version} or micromamba on the PATH"
    environment = Environment(python, tmp_path)
    environment.run("pip", "install", url)
    check_demo(environment)

    (environment.home / "ours.policy").write_text('import "gdpr/art6.policy"')
    assert "0 failed" in environment.run("enforcer", "test", "ours.policy")
    environment.run("enforcer", "report", "ours.policy", "-o", "page.html")
    environment.run("enforcer", "init")


def test_the_demo_runs_from_a_wheel_with_the_lowest_dependencies(url, tmp_path):
    environment = Environment(find_python("3.11"), tmp_path)
    environment.run("pip", "wheel", "--no-deps", url)
    (wheel,) = environment.home.glob("mfotl_enforcer-*.whl")
    environment.run("pip", "install", f"{wheel}[{','.join(EXTRAS)}]", *lowest_versions())
    check_demo(environment)


def test_a_real_log_gives_its_known_commands_on_apache_kafka(shared, url, on_apache, tmp_path):
    environment = Environment(sys.executable, tmp_path)
    environment.run("pip", "install", url)
    real = RealLog(shared / "conformance", tmp_path)
    # With -I, Python does not find the checkout's package in the working directory.
    installed = {"python": environment.python, "program": ("-I", "-m", "enforcer")}
    worker = on_apache.start(*real.arguments, **installed).ready()
    on_apache.send(*real.records, key="any")
    real.check(on_apache, worker)
