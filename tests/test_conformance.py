"""The public cases, through the command line's own code."""

import json

import pytest
from click.testing import CliRunner

from enforcer.cli.main import program
from enforcer.diagnostics import EnforcerError
from tests.harness import SHARED
from tests.harness.schemas import conforming

_FILE = SHARED / "conformance" / "cases.json"
CASES = json.loads(_FILE.read_text()) if _FILE.exists() else [{"name": "absent"}]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_case(shared, case):
    policy, sig = (str(shared / "conformance" / case[key]) for key in ("policy", "sig"))
    checked = CliRunner().invoke(program, ["check", policy, "--sig", sig, "--json"])
    if not case["enforceable"]:
        ill_formed = isinstance(checked.exception, EnforcerError)
        assert ill_formed or (checked.exit_code, json.loads(checked.stdout)["enforceable"]) == (
            1,
            False,
        )
        return
    report = json.loads(checked.stdout)
    assert (checked.exit_code, report["enforceable"]) == (0, True)
    assert report["transparent"] or not case.get("transparent")
    if case["compare"] == "verdict":
        return

    log = str(shared / "conformance" / case["log"])
    options = ["--sig", sig, "--until", str(case["until"]), "--json"]
    replayed = CliRunner().invoke(program, ["replay", policy, log, *options])
    assert replayed.exit_code == 0
    records = [json.loads(line) for line in replayed.stdout.splitlines()]
    found = [
        [r["ts"], r["action"], r["event"]["name"], list(r["event"]["args"].values())]
        for r in (records and conforming("command", records))
    ]
    assert len({record["id"] for record in records}) == len(records)
    if case["compare"] == "exact":
        assert sorted(found) == sorted(case["commands"])
    else:
        assert {str(c[1:]) for c in found} == {str(c[1:]) for c in case["commands"]}
