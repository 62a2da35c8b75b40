"""A real case-handling log, and the commands that it is known to give."""

import json

from enforcer.ingest.trace_files import read_trace
from enforcer.language.loader import load_specification
from enforcer.traces.items import Tick
from enforcer.traces.output import time_point_record
from tests.harness.schemas import conforming

RULES = ("consent", "deletion", "sharing")


class RealLog:
    def __init__(self, folder, tmp_path):
        gdpr = folder / "gdpr"
        policy = tmp_path / "three.mfotl"
        policy.write_text(" AND ".join(f"({(gdpr / f'{r}.mfotl').read_text()})" for r in RULES))
        self.arguments = policy, "--sig", gdpr / "events.sig", "--clock", "event", "--partitions", 4
        events = load_specification(policy, gdpr / "events.sig").events
        self.records = [
            time_point_record(*item, events)
            for item in read_trace(gdpr / "real.log", events)
            if not isinstance(item, Tick)
        ]
        cases = {case["name"]: case for case in json.loads((folder / "cases.json").read_text())}
        self.expected = sorted(c for rule in RULES for c in cases[f"real_{rule}"]["commands"])
        self.until = self.records[-1]["ts"]

    def check(self, deployment, worker):
        deployment.drain([worker], self.until)
        worker.stop()
        found = [
            [c["ts"], c["action"], c["event"]["name"], list(c["event"]["args"].values())]
            for c in conforming("command", deployment.commands())
        ]
        assert len(self.expected) == 15
        assert sorted(found) == self.expected
