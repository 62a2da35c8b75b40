"""The gate's topic is a faithful copy of its source, less what is suppressed."""

import json
import random
import time

import pytest
from confluent_kafka.admin import ConfigResource, NewPartitions

from loadtest.throughput import create
from tests.harness import STARTER, wait_for
from tests.harness.deployment import consent

MAIL = {"name": "use", "args": {"item": {"const": "email"}, "purpose": {"const": "ads"}}}


def gated(deployment, subject="value.to", **more):
    mapping = MAIL | {"args": MAIL["args"] | {"subject": subject}}
    source = {
        "topic": deployment.topic("raw"),
        "gate": deployment.topic("clean"),
        "events": [mapping],
    }
    return json.dumps([source | more])


def with_consents(deployment, names):
    if deployment.topic("events") not in deployment.producer.list_topics(timeout=10).topics:
        create(deployment, "events")
    deployment.send(*(consent(name) | {"ts": int(time.time()) - 7_200} for name in names))


def await_copies(deployment, count):
    def enough():
        return len(found := deployment.messages("clean")) >= count and found

    return wait_for(enough, deployment.logs, 40, pause=0.2)


def test_it_takes_the_sources_retention_cleanup_and_partitions_as_they_grow(
    on_apache, admin, create_topic
):
    raw = create_topic("raw", 2, cleanup_policy="compact,delete", retention_ms=10**10)
    on_apache.start(STARTER, sources=gated(on_apache)).ready()
    resource = ConfigResource("topic", on_apache.topic("clean"))
    config = admin.describe_configs([resource])[resource].result()
    assert [config[key].value for key in ("cleanup.policy", "retention.ms")] == [
        "compact,delete",
        "10000000000",
    ]
    with_consents(on_apache, ["ann"])
    time.sleep(2)
    on_apache.send({"to": "ann"}, topic="raw", key="k", partition=1)
    await_copies(on_apache, 1)
    admin.create_partitions([NewPartitions(raw, 5)])[raw].result()
    wait_for(lambda: on_apache.partitions("raw") == 5, "the partitions")
    on_apache.send({"to": "ann"}, topic="raw", key="k", partition=4)
    assert sorted(message.partition() for message in await_copies(on_apache, 2)) == [1, 4]


@pytest.mark.parametrize("subject", ["key", "value.to"])
def test_tombstones_pass_in_order_with_their_key(on_apache, create_topic, subject):
    """With `value.to`, the records of one Kafka key are judged on several shards."""
    create_topic("raw", 2)
    create_topic("clean", 2)
    names, draw, expected = [f"p{n}" for n in range(8)], random.Random(1), {}
    with_consents(on_apache, names)
    on_apache.start(STARTER, sources=gated(on_apache, subject), data="a").ready()
    on_apache.start(STARTER, sources=gated(on_apache, subject), data="b").ready()
    for n in range(120):
        key, to = draw.choice([*names, "stranger"]), draw.choice(names)
        value = None if draw.random() < 0.2 else json.dumps({"to": to, "n": n}).encode()
        on_apache.producer.produce(on_apache.topic("raw"), value, key)
        if value is None or subject != "key" or key != "stranger":
            expected.setdefault(key.encode(), []).append(value)
    on_apache.send()
    passed = {}
    for message in await_copies(on_apache, sum(map(len, expected.values()))):
        passed.setdefault(message.key(), []).append(message.value())

    def between_tombstones(values):
        groups = [set()]
        for value in values:
            groups.append(set()) if value is None else groups[-1].add(value)
        return groups

    arrange = list if subject == "key" else between_tombstones
    assert {k: arrange(v) for k, v in passed.items()} == {
        k: arrange(v) for k, v in expected.items()
    }
    assert not on_apache.records("rejected")


@pytest.mark.parametrize(("told", "codec"), [({}, 0), ({"gate_compression": "gzip"}, 1)])
def test_it_compresses_only_as_it_is_told_to(on_apache, apache_kafka, create_topic, told, codec):
    create_topic("raw")
    with_consents(on_apache, ["ann"])
    on_apache.send(*[{"to": "ann", "text": "la" * 500}] * 5, topic="raw")
    on_apache.start(STARTER, sources=gated(on_apache), **told).ready()
    await_copies(on_apache, 5)
    (segment,) = (apache_kafka.folder / "data" / f"{on_apache.topic('clean')}-0").glob("*.log")
    # The low three bits of the first record batch's attributes name its codec.
    assert segment.read_bytes()[22] & 7 == codec


@pytest.mark.parametrize("start", ["latest", "time"])
def test_a_source_can_say_where_to_start_and_that_holds_only_once(on_apache, create_topic, start):
    create_topic("raw", 2)
    with_consents(on_apache, ["ann"])
    now = int(time.time())
    on_apache.send({"to": "ann", "when": "long ago"}, topic="raw", timestamp=(now - 3_600) * 1000)
    sources = gated(on_apache, start=now - 60 if start == "time" else start)
    on_apache.start(STARTER, sources=sources).ready().stop()
    on_apache.send({"to": "ann", "when": "while it was down"}, topic="raw")
    on_apache.start(STARTER, sources=sources).ready()
    await_copies(on_apache, 1)
    assert [record["when"] for record in on_apache.records("clean")] == ["while it was down"]


DECODER = """
import json, os
def decode(data):
    if os.path.exists({down!r}):
        raise ConnectionRefusedError(111, "the registry is down")
    return json.loads(data)
"""


def test_a_decoder_that_fails_for_a_while_holds_its_partition(on_apache, create_topic, tmp_path):
    create_topic("raw")
    with_consents(on_apache, ["ann"])
    (down := tmp_path / "down").touch()
    (tmp_path / "mine.py").write_text(DECODER.format(down=str(down)))
    on_apache.send({"to": "ann", "n": 1}, b"garbage", {"to": "ann", "n": 2}, topic="raw")
    worker = on_apache.start(
        STARTER, sources=gated(on_apache, decoder=f"{tmp_path}/mine.py:decode")
    ).ready()
    worker.wait_until(lambda: "its decoder fails" in worker.get("/readyz")[1], "the reason", 30)
    assert (on_apache.records("rejected"), on_apache.messages("clean")) == ([], [])
    down.unlink()
    await_copies(on_apache, 2)
    assert [record["n"] for record in on_apache.records("clean")] == [1, 2]
    assert [record["code"] for record in on_apache.records("rejected")] == ["undecodable"]
