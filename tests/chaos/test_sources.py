"""Existing topics: a schema registry's formats, normalised keys, and records that come back."""

import json
import time

import pytest
from confluent_kafka.admin import NewTopic

from enforcer.client import Client
from enforcer.ingest.sources.registry import FORMATS
from tests.harness import ROOT, STARTER, wait_for
from tests.harness.deployment import INSPECT_TOKEN, consent, event
from tests.harness.schemas import conforming
from tests.harness.services import SchemaRegistry
from tests.ingest.formats import EVENTS, Writer
from tests.test_docs import check_page

USE = {
    "subject": EVENTS[0]["args"]["subject"],
    "item": {"const": "email"},
    "purpose": {"const": "ads"},
}


def contents(messages):
    return [(m.key(), m.value(), m.headers(), m.timestamp()) for m in messages]


def test_each_format_drives_the_policy_and_passes_the_gate_unchanged(on_apache, create_topic):
    on, sources, now = on_apache.serve_api(), [], time.time()
    for form in FORMATS:
        mails = [{"name": "use", "args": USE}]
        sources += [
            {
                "topic": create_topic(f"{form}.in"),
                "decoder": form,
                "ts": "value.at",
                "events": EVENTS,
            },
            {
                "topic": create_topic(form),
                "decoder": form,
                "events": mails,
                "gate": on.topic(f"{form}.ok"),
            },
        ]
    with SchemaRegistry() as registry:
        writers = {form: Writer(form, registry, form) for form in FORMATS}
        settings = {"sources": json.dumps(sources), "schema_registry_url": registry.url}
        worker = on.start(STARTER, **settings).ready()
        for form, writer in writers.items():
            values = [writer.value(f" {name}@{form}", True, now - 50) for name in ("Ann", "Bob")]
            on.send(*values, topic=f"{form}.in")
        worker.await_metric("events_total", 6, event="consent")

        # The withdrawals have a schema that the worker has not seen, and cannot fetch.
        values = {
            f: w.value(f"BOB@{f}", False, now - 40, purpose="ads") for f, w in writers.items()
        }
        mails = {
            form: [
                w.value(f"{n}@{form}", True, now, purpose=p)
                for n in ("ann", "bob")
                for p in (None, "a")
            ]
            for form, w in writers.items()
        }
        key = writers["avro"].key("k")
        registry.stop()
        for form in FORMATS:
            on.send(values[form], topic=f"{form}.in")
        wait_for(lambda: worker.metric("source_stalled", cause="decoder") == 3, "the stall")
        worker.await_status(503)
        request = on.request("bob@avro")
        time.sleep(1)
        assert on.answer(request) is None
        registry.start()
        assert wait_for(lambda: on.answer(request), "the answer")["allow"] is False
        worker.await_metric("events_total", 3, event="withdrawal")
        worker.await_status(200)

        for form in FORMATS:
            on.send(*mails[form], topic=form, key=key, headers={"trace": b"\xff"})
        on.await_records("commands", 7)
        for form in FORMATS:
            passed = wait_for(
                lambda f=form: len(found := on.messages(f"{f}.ok")) >= 2 and found, "the gate"
            )
            assert contents(passed) == contents(on.messages(form)[:2])
        assert on.records("rejected") == []

    # Every other way in agrees on the key.
    with Client(on.name, on.broker, timeout=20) as client:
        assert client.ask("use", subject="ANN@Avro ", item="a", purpose="ads")
    use = event("use", subject="\tAnn@Protobuf", item="a", purpose="ads")
    assert worker.post("/v1/decide", use)[1]["allow"]
    assert len(worker.post("/v1/inspect", {"key": "ANN@avro"}, INSPECT_TOKEN)[1]["facts"]) == 1
    assert "ann@avro agreed" in on.run("inspect", "Ann@Avro").stdout
    worker.stop()
    assert "was normalised otherwise" in on.start(STARTER).refusal()


def test_rejected_records_come_back_once_and_with_their_own_time(on_apache, create_topic, tmp_path):
    on, now = on_apache, int(time.time())
    crm, mail = create_topic("crm", 2), create_topic("mail")

    def sources(path):
        args = {"subject": path, "purpose": "header.purpose"}
        changes = [{"name": n, "when": {"key": n}, "args": args} for n in ("consent", "withdrawal")]
        uses = [{"name": "use", "args": args | {"item": "key"}}]
        gated = {"topic": mail, "gate": on.topic("ok"), "events": uses}
        return json.dumps([{"topic": crm, "events": changes}, gated])

    worker, headers = on.start(STARTER, sources=sources("value.usr")).ready(), {"purpose": "ads"}
    for name, user, age in (
        ("consent", "ann", 900),
        ("consent", "bob", 800),
        ("withdrawal", "cy", 700),
    ):
        on.send(
            {"user": user}, topic="crm", key=name, headers=headers, timestamp=(now - age) * 1000
        )
    on.send({"user": "ann"}, {"user": "eve"}, topic="mail", key="email", headers=headers)
    on.send(event("withdrawal", now - 600, subject="bob", purpose="ads"), consent("cy"))
    on.send(event("consnet", subject="dee", purpose="ads"), {"resubmit": {}, "request": "forged"})
    conforming("rejected", on.await_records("rejected", 7))
    still = on.run("resubmit")
    assert (still.returncode, still.stdout) == (1, "Resubmitted 7 records: 7 still rejected.\n")
    assert "nothing at `value.usr`" in still.stderr

    worker.stop()
    worker = on.start(STARTER, sources=sources("value.user")).ready()
    for expected in ("4 accepted, 1 suppressed", "5 resubmitted before"):
        assert (
            on.run("resubmit").stdout == f"Resubmitted 7 records: {expected}, 2 still rejected.\n"
        )
    listed = on.run("resubmit", "--dry-run", "--code", "unknown_event").stdout
    (mended := tmp_path / "mended.jsonl").write_text(listed.replace("consnet", "consent"))
    assert on.run("resubmit", mended).returncode == 0
    allowed = [name for name in ("ann", "bob", "cy", "dee") if on.ask(name)["allow"]]
    assert allowed == ["ann", "cy", "dee"]
    assert json.loads(on.run("inspect", "ann", "--json").stdout)["facts"][0]["since"] == now - 900
    worker.stop()
    assert contents(on.messages("ok")) == contents(on.messages("mail")[:1])


@pytest.mark.parametrize("as_json", [[], ["--json"]])
def test_a_preview_changes_nothing(on_apache, create_topic, admin, tmp_path, as_json):
    on, topic = on_apache, create_topic("crm", 3)
    (config := tmp_path / "enforcer.toml").write_text(f"""
        spec = "{STARTER}"
        [[sources]]
        topic = "{topic}"
        events = [{{ name = "consent", args = {{ subject = "value.user", purpose = "key" }} }}]
    """)
    for number, value in enumerate([{"user": "old"}, {"user": "ann"}, {"usr": "bob"}]):
        on.send(
            value,
            topic="crm",
            key="ads",
            partition=number,
            timestamp=int(time.time() + number) * 1000,
        )
    found = on.run("preview", topic, "--config", config, "--last", "2", *as_json)
    assert found.returncode == 1 and "old" not in found.stdout and "bad_argument" in found.stdout
    assert ('"subject": "ann"' if as_json else 'gives   consent("ann", "ads")') in found.stdout
    assert [name for name in admin.list_topics().topics if name.startswith(on.name)] == [topic]


def test_the_page_that_takes_a_team_to_enforcement(on_apache, admin, tmp_path, monkeypatch):
    on, now = on_apache, time.time()
    topics = "crm.preferences", "mail.requests"
    for created in admin.create_topics([NewTopic(name, 1) for name in topics]).values():
        created.result()
    with SchemaRegistry() as registry:
        changes = [("eve@example.org", True, now - 90), ("Bob@Example.org ", False, now - 60)]
        mails = [(f"{name}@example.org", True, now) for name in ("ann", "bob", "eve")]
        for topic, records in zip(topics, (changes, mails), strict=True):
            for record in records:
                on.producer.produce(topic, Writer("avro", registry, topic).value(*record))
        on.send()
        variables = {"broker": on.broker, "schema_registry_url": registry.url, "metrics_port": "0"}
        for name, value in variables.items():
            monkeypatch.setenv(f"ENFORCER_{name.upper()}", value)
        check_page(ROOT / "docs" / "migrating.md", tmp_path, monkeypatch)
