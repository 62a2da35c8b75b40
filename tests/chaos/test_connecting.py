"""The ways to connect a system, each end to end on Apache Kafka."""

import asyncio
import json
import random
import signal
import subprocess
import sys
import time

import pytest

from enforcer.client import AsyncClient, Client, Denied, Event, NotDelivered
from tests.chaos import saboteur
from tests.harness import ROOT, STARTER, wait_for
from tests.harness.apache import java
from tests.harness.deployment import event, gist, replayed

USE = {"subject": "ann", "item": "email", "purpose": "ads"}
#: With this much lead, the erasure is caused as soon as it is asked for.
AT_ONCE = ("--lead", "erasure=31d")


def admitted(deployment):
    """All that the shards admitted, by `enforcer export`."""
    command = [sys.executable, "-m", "enforcer", "export", "--broker", deployment.broker]
    return [
        list(
            map(
                json.loads,
                subprocess.check_output([*command, "--name", deployment.name, str(n)]).splitlines(),
            )
        )
        for n in range(4)
    ]


def assert_like_replay(deployment, *flags):
    expected = [c for records in admitted(deployment) for c in replayed(STARTER, records, *flags)]
    assert expected
    assert gist(deployment.commands()) == gist(expected)


def test_the_client_asks_reports_and_carries_out_commands(on_apache):
    worker = on_apache.start(STARTER, *AT_ONCE, resend_after=2).ready()
    with Client(on_apache.name, on_apache.broker, timeout=30, attempts=2, backoff=0) as client:
        with pytest.raises(Denied) as denied, client.guard("use", **USE):
            pytest.fail("the block ran")
        assert denied.value.decision.rule == "lawful_use"
        client.report("consent", subject="ann", purpose="ads")
        assert client.ask("use", **USE)
        with pytest.raises(NotDelivered, match="unknown event"):
            client.send(Event("consnet"), judged=True)

        calls = []

        @client.on("erase")
        def erase(command):
            calls.append(command)
            # Both tries of the first delivery fail, so the enforcer must send it again.
            if len(calls) < 4:
                raise OSError

        client.report("erasure_request", subject="ann")
        wait_for(lambda: client.handle(0.2), "the erasure")
        worker.await_metric("unconfirmed_commands", 0)
        client.handle(1)
        assert len(calls) == 4
        assert {command.id for command in calls} == {calls[0].id}
        assert not client.ask("use", **USE)
    worker.stop()
    assert_like_replay(on_apache, *AT_ONCE)


def test_the_async_client_keeps_concurrent_answers_apart(on_apache):
    worker = on_apache.start(STARTER).ready()

    async def main():
        async with AsyncClient(on_apache.name, on_apache.broker, timeout=30) as client:
            for n in range(0, 200, 2):
                await client.report("consent", subject=n, purpose="ads")
            asks = (client.ask("use", **USE | {"subject": str(n)}) for n in range(200))
            return [decision.allow for decision in await asyncio.gather(*asks)]

    assert asyncio.run(main()) == [True, False] * 100
    worker.stop()
    assert_like_replay(on_apache)


def test_with_no_worker_the_client_fails_closed_and_its_request_is_not_recorded(on_apache):
    on_apache.start(STARTER).ready().stop()
    with Client(on_apache.name, on_apache.broker, timeout=3) as client:
        wait_for(lambda: _delivered(client), "the client to connect")
        decision = client.ask("use", **USE)
    assert (decision.allow, decision.reason) == (False, "no answer within 3 seconds")
    worker = on_apache.start(STARTER).ready()
    (answer,) = on_apache.await_records("decisions", 1)
    assert (answer["allow"], "expired" in answer["reason"]) == (False, True)
    worker.stop()
    names = {e["name"] for shard in admitted(on_apache) for r in shard for e in r.get("events", ())}
    assert names == {"consent"}


def _delivered(client):
    try:
        client.report("consent", subject="ann", purpose="ads")
    except NotDelivered:
        return False
    return True


GATE = """
clock = "event"
[[sources]]
topic = "{name}.raw"
gate = "{name}.clean"
ts = "value.at"
[[sources.events]]
name = "use"
when = {{ "header.kind" = "read" }}
args = {{ subject = "key", item = "value.field", purpose = {{ const = "ads" }} }}
[[sources.events]]
name = "consent"
when = {{ "header.kind" = "yes" }}
args = {{ subject = "key", purpose = {{ const = "ads" }} }}
[[sources.events]]
name = "withdrawal"
when = {{ "header.kind" = "no" }}
args = {{ subject = "key", purpose = {{ const = "ads" }} }}
"""


def test_the_gate_passes_each_allowed_record_once_and_unchanged(on_apache, create_topic, tmp_path):
    create_topic("raw", 3)
    config = tmp_path / "gate.toml"
    config.write_text(GATE.format(name=on_apache.name))
    draw, agreed, allowed, records = random.Random(2), set(), {}, []

    # The broker would take records with old timestamps for expired, and delete them.
    start = int(time.time() - 60) * 1000

    def send(numbers):
        for n in numbers:
            who, kind = f"p{draw.randrange(40)}", draw.choice(["read"] * 4 + ["yes", "no"])
            value = f'{{ "at":{n // 10},\t"field": "é{n}" }}\n'.encode()
            headers = [("kind", kind.encode()), ("trace", b"\xff\x00"), ("trace", None)]
            on_apache.producer.produce(
                on_apache.topic("raw"), value, who, headers=headers, timestamp=start + n
            )
            {"yes": agreed.add, "no": agreed.discard, "read": str}[kind](who)
            if kind != "read" or who in agreed:
                allowed.setdefault(who.encode(), []).append((value, headers, start + n))
            name = {"yes": "consent", "no": "withdrawal", "read": "use"}[kind]
            item = {"item": f"é{n}"} if kind == "read" else {}
            records.append(event(name, n // 10, subject=who, purpose="ads", **item))
        on_apache.send()

    for round_, step in enumerate(("_send", "_commit")):
        send(range(round_ * 1000, round_ * 1000 + 1000))
        doomed = on_apache.start(
            STARTER, "--config", config, program=saboteur.program("after", step)
        )
        assert doomed.process.wait(90) == -signal.SIGKILL, doomed.stderr
    send(range(2000, 3000))
    on_apache.send(b"not json", b'{"at": 299}', topic="raw", key="p1")
    worker = on_apache.start(STARTER, "--config", config).ready()
    on_apache.drain([worker], 300)
    worker.stop()

    passed = {}
    for message in on_apache.messages("clean"):
        passed.setdefault(message.key(), []).append(
            (message.value(), message.headers(), message.timestamp()[1])
        )
    assert passed == allowed
    assert len(on_apache.messages("clean", "read_uncommitted")) > sum(map(len, allowed.values()))
    assert sorted(record["code"] for record in on_apache.records("rejected")) == [
        "not_json",
        "unmatched",
    ]
    assert gist(on_apache.commands()) == gist(replayed(STARTER, records))


def test_the_shipped_mappings_read_cloudevents_and_debezium(on_apache, create_topic, tmp_path):
    examples = ROOT / "examples" / "mappings"
    text = "".join((examples / f"{name}.toml").read_text() for name in ("cloudevents", "debezium"))
    text = text.replace("shop.activity", create_topic("activity"))
    config = tmp_path / "mappings.toml"
    config.write_text(text.replace("crm.public.consents", create_topic("consents")))

    def change(op, second, granted):
        row = {"customer_id": 7, "purpose": "ads", "granted": granted}
        images = {"before": row, "after": None} if op == "d" else {"before": None, "after": row}
        return {"schema": {}, "payload": {"op": op, "source": {"ts_ms": second * 1000}, **images}}

    def read(second):
        time_ = f"1970-01-01T00:00:{second}Z"
        return {
            "specversion": "1.0",
            "type": "com.example.profile.read",
            "subject": "7",
            "time": time_,
        }

    data = {"field": "email", "purpose": "ads"}
    on_apache.send(
        change("c", 10, True), change("u", 20, False), change("u", 30, True), topic="consents"
    )
    on_apache.send(change("d", 40, True), None, topic="consents", key="7")
    on_apache.send(*(read(second) | {"data": data} for second in (15, 25, 35)), topic="activity")
    on_apache.send(data, topic="activity", headers={f"ce_{k}": v for k, v in read(45).items()})
    worker = on_apache.start(STARTER, "--config", config, "--clock", "event").ready()
    on_apache.drain([worker], 50)
    worker.stop()

    who = {"subject": "7", "purpose": "ads"}
    changes = zip((10, 20, 30, 40), ["consent", "withdrawal"] * 2, strict=True)
    records = [
        r
        for ts, n in changes
        for r in (event(n, ts, **who), event("use", ts + 5, item="email", **who))
    ]
    commands = on_apache.commands()
    assert gist(commands) == gist(replayed(STARTER, records))
    assert sorted(command["ts"] for command in commands) == [25, 45]
    assert not on_apache.records("rejected")


def test_kafkas_own_console_producer_is_enough(on_apache):
    worker = on_apache.start(STARTER, "--clock", "event").ready()
    records = [event("consent", 1, subject="ann", purpose="ads"), event("use", 2, **USE)]
    records += [event("use", 3, **USE | {"subject": "zoë"})]
    options = ["--bootstrap-server", on_apache.broker, "--topic", on_apache.topic("events")]
    command = java("org.apache.kafka.tools.ConsoleProducer", *options)
    lines = "\n".join(json.dumps(record, ensure_ascii=False) for record in records).encode()
    subprocess.run(command, input=lines, check=True, capture_output=True, timeout=120)
    on_apache.drain([worker], 3)
    worker.stop()
    assert gist(on_apache.commands()) == gist(replayed(STARTER, records)) != []
