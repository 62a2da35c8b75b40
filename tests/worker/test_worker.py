"""One worker with the starter policy, as its users see it."""

import base64
import json
import re
import subprocess
import sys
import time

from enforcer.kafka.embedded import embedded_broker
from tests.harness import STARTER, free_port
from tests.harness.deployment import Deployment, event, gist, replayed
from tests.harness.schemas import conforming


def use(subject, ts=None):
    return event("use", ts, subject=subject, item="email", purpose="ads")


def test_bad_records_are_rejected_with_their_reason_and_stop_nothing(on_embedded):
    worker = on_embedded.start(STARTER).ready()
    bad = [
        (b"{oops", "not_json", "not JSON"),
        (b"\xff\xfe\x00", "not_json", "not JSON"),
        (None, "not_json", "empty"),
        (b"[1]", "bad_record", "JSON object"),
        (event("consnet"), "unknown_event", "did you mean `consent`?"),
        (event("consent", subject="ann"), "bad_argument", "lacks its argument `purpose`"),
        (event("consent", subject=[], purpose="x"), "bad_argument", "must be a string"),
        (use("ann", int(time.time() * 1000)), "future_timestamp", "not milliseconds"),
        (use("ann", "2026-01-01T00:00"), "bad_timestamp", "no time zone"),
        ({"tick": 5}, "bad_record", "event clock"),
        ({"confirm": "nonsense"}, "bad_record", "id of a command"),
        (use("x" * 600_000), "too_large", "at most"),
    ]
    on_embedded.send(*(record for record, _, _ in bad), use("bob"), partition=2)
    (command,) = on_embedded.await_records("commands", 1)
    assert command["event"]["args"]["subject"] == "bob"
    rejected = conforming("rejected", on_embedded.await_records("rejected", len(bad)))
    rejected.sort(key=lambda record: record["origin"]["offset"])
    for offset, (found, (_, code, words)) in enumerate(zip(rejected, bad, strict=True)):
        assert found["origin"] == {
            "topic": on_embedded.topic("events"),
            "partition": 2,
            "offset": offset,
        }
        assert (found["code"], words in found["reason"]) == (code, True)
    assert rejected[0]["value"] == "{oops"
    assert base64.b64decode(rejected[1]["value_base64"]) == b"\xff\xfe\x00"
    assert worker.metric("rejected_records_total", code="bad_argument") == 2


def test_each_request_gets_one_answer(on_embedded):
    on_embedded.start(STARTER).ready()
    consent = event("consent", subject="ann", purpose="ads")
    requests = [
        {"events": [consent, use("ann")], "request": "same time-point"},
        use("bob") | {"request": "no consent"},
        use("ann") | {"request": "expired", "expires": time.time() - 1},
        {"events": [use("ann"), use("bob")], "request": "two actions"},
        event("erasure_request", subject="eve") | {"request": "a fact"},
    ]
    on_embedded.send(
        *conforming("input", requests), event("nonsense") | {"request": "bad"}, key="k"
    )
    answers = conforming("decision", on_embedded.await_records("decisions", 6))
    assert sorted((answer["request"], answer["allow"]) for answer in answers) == [
        ("a fact", True),
        ("bad", False),
        ("expired", False),
        ("no consent", False),
        ("same time-point", True),
        ("two actions", False),
    ]
    (command,) = on_embedded.await_records("commands", 1)
    assert [answer["command"] for answer in answers if "command" in answer] == [command["id"]]


def test_metrics_count_by_rule_and_nothing_shows_personal_data(on_embedded):
    worker = on_embedded.start(STARTER, "--clock", "event", skew=0, log_level="debug")
    assert [worker.get(path)[0] for path in ("/livez", "/readyz")] == [200, 503]
    worker.ready()
    day = 86_400
    records = [use("zelda", 10), event("erasure_request", 20, subject="zelda")]
    records += [event("erasure_request", day * n, subject=f"zelda{n}") for n in (2, 9)]
    on_embedded.send(*records, use("zelda", 5), event("zelda"), key="k")
    on_embedded.drain([worker], 33 * day - 60)
    expected = {
        ("events_total", "event", "use"): 2,
        ("rule_events_total", "rule", "erasure"): 3,
        ("suppressions_total", "rule", "lawful_use"): 2,
        ("causations_total", "article", "GDPR Art. 17(1)"): 1,
        ("violations_total", "rule", "erasure"): 0,
        ("open_obligations", "rule", "erasure"): 2,
        ("obligations_due_soon", "rule", "erasure"): 1,
        ("unconfirmed_commands", "rule", "erasure"): 1,
    }
    assert {key: worker.metric(key[0], **{key[1]: key[2]}) for key in expected} == expected
    assert worker.metric("late_time_points_total") == 1
    assert worker.metric("decision_latency_seconds_count") == 5
    assert len(worker.samples("enforcer_source_lag_records")) == 4
    assert [worker.get(path)[0] for path in ("/readyz", "/table/state/zelda")] == [200, 404]
    exposed = worker.get("/metrics")[1]
    worker.stop()
    assert "zelda" not in exposed + worker.stderr
    entries = map(json.loads, worker.stderr.splitlines())
    warnings = [(e["message"], e["code"]) for e in entries if e["level"] != "info"]
    assert warnings == [("rejected a record", "unknown_event")]


def test_monitor_mode_reports_what_replay_does(on_embedded):
    worker = on_embedded.start(STARTER, "--clock", "event", "--mode", "monitor").ready()
    records = [use("ann", 1), event("erasure_request", 2, subject="bob"), use("cy", 3)]
    on_embedded.send(*records, key="k")
    on_embedded.drain([worker], 10**7)
    assert worker.metric("violations_total") == 3
    worker.stop()
    expected = replayed(STARTER, records, "--mode", "monitor", "--until", 10**7)
    assert gist(conforming("command", on_embedded.commands())) == gist(expected)


def test_a_cause_is_sent_again_until_it_is_confirmed(on_embedded):
    worker = on_embedded.start(STARTER, "--clock", "event", resend_after=1).ready()
    on_embedded.send(event("erasure_request", 0, subject="ann"), {"tick": 10**7}, key="k")
    first, second, *_ = on_embedded.await_records("commands", 2)
    assert first == second
    assert (first["since"], first["ts"], first["due"]) == (0, 31 * 86_400, 31 * 86_400)
    worker.await_metric("overdue_commands", 1)
    on_embedded.send(*conforming("input", [{"confirm": first["id"]}]))
    worker.await_metric("unconfirmed_commands", 0)
    assert worker.metric("overdue_commands") == 0


def test_what_a_shard_admitted_replays_to_its_commands(on_embedded):
    worker = on_embedded.start(STARTER, "--clock", "event", skew=0).ready()
    consent = event("consent", 5, subject="ann", purpose="ads")
    on_embedded.send(use("ann", 50), consent, use("ann", 7), use("bob", 60), key="k")
    on_embedded.drain([worker], 100)
    worker.stop()
    commands = []
    for shard in range(4):
        command = [sys.executable, "-m", "enforcer", "export", str(shard)]
        command += ["--broker", on_embedded.broker, "--name", on_embedded.name]
        lines = subprocess.run(command, capture_output=True, check=True).stdout.splitlines()
        commands += replayed(STARTER, conforming("input", list(map(json.loads, lines))))
    assert len(commands) == 2
    assert gist(commands) == gist(on_embedded.commands())


def test_a_second_worker_cannot_share_the_folder(on_embedded):
    on_embedded.start(STARTER).get("/livez")
    assert "another worker is using" in on_embedded.start(STARTER).refusal()


def test_an_unreachable_broker_gets_one_message(tmp_path):
    with Deployment(f"127.0.0.1:{free_port()}", tmp_path) as nowhere:
        said = nowhere.start(STARTER, log_level="error").refusal()
    assert said.startswith(f"error: no Kafka broker answers at {nowhere.broker}\n  help: check")


def test_sigterm_stops_a_worker_whose_broker_has_gone(tmp_path):
    with Deployment("", tmp_path) as deployment:
        with embedded_broker() as deployment.broker:
            worker = deployment.start(STARTER, session_timeout=10).ready()
        worker.stop()
    assert worker.logged("stopped")


def test_a_full_disk_stops_the_worker_with_one_message_and_loses_nothing(on_embedded, tiny_disk):
    worker = on_embedded.start(STARTER, "--clock", "event", data="tiny", wrapper=tiny_disk).ready()
    names = [f"{n}{'x' * 300}" for n in range(6_000)]
    on_embedded.send(*(event("consent", 1, subject=name, purpose="ads") for name in names))
    assert re.search(
        r"\nerror: the disk of \S+ is full\n  help: free or add space", worker.refusal()
    )
    on_embedded.send(*(use(name, 2) for name in [*names[::100], "bob"]))
    on_embedded.drain([on_embedded.start(STARTER, "--clock", "event").ready()], 2)
    assert [c["bindings"]["subject"] for c in on_embedded.await_records("commands", 1)] == ["bob"]
