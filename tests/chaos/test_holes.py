"""Input that goes missing under a deployment never turns into an allow."""

import contextlib
import os
import signal
import time

import pytest
from confluent_kafka import ConsumerGroupTopicPartitions, Producer, TopicPartition
from confluent_kafka.admin import NewPartitions

from tests.harness import STARTER, wait_for
from tests.harness.deployment import consent, event, withdrawal


@contextlib.contextmanager
def frozen(worker):
    for pid in (pids := worker.pids):
        os.kill(pid, signal.SIGSTOP)
    try:
        # A fetch that is waiting on the broker must come back empty first.
        time.sleep(0.5)
        yield
    finally:
        for pid in pids:
            os.kill(pid, signal.SIGCONT)


@pytest.fixture
def on(on_apache, admin, create_topic):
    """A deployment whose topics can be tampered with."""

    def expire(suffix, partition=0):
        place = TopicPartition(on_apache.topic(suffix), partition, -1)
        admin.delete_records([place])[place].result()

    def delete(*suffixes):
        for deleted in admin.delete_topics(list(map(on_apache.topic, suffixes))).values():
            deleted.result()
        time.sleep(1)
        on_apache.producer = Producer({"bootstrap.servers": on_apache.broker, "log_level": 0})

    def remake(suffix, partitions=4):
        delete(suffix)
        create_topic(suffix, partitions)

    on_apache.expire, on_apache.delete, on_apache.remake = expire, delete, remake
    on_apache.settings["session_timeout"] = 6
    return on_apache


def with_consent(on):
    worker = on.start(STARTER).ready()
    on.send(consent("ann"), partition=0)
    assert on.ask("ann", partition=0)["allow"]
    return worker


def test_input_that_is_deleted_unread_stops_a_running_worker(on):
    worker = with_consent(on)
    with frozen(worker):
        on.send(withdrawal("ann"), partition=0)
        on.expire("events")
        request = on.request("ann", partition=0)
    assert "up to 1 records of" in worker.refusal()
    assert on.answer(request) is None
    assert "expired before they were read" in on.start(STARTER).refusal()


def test_positions_outlive_the_offsets_that_kafka_keeps(on, admin):
    worker, group = with_consent(on), f"{on.name}.router"

    def committed():
        found = admin.list_consumer_group_offsets([ConsumerGroupTopicPartitions(group)])[group]
        return sum(place.offset for place in found.result().topic_partitions)

    wait_for(lambda: committed() == 2, "the offsets for lag monitors")
    worker.stop()
    admin.delete_consumer_groups([group])[group].result()
    on.send(withdrawal("ann"), partition=0)
    on.expire("events")
    # The workers' own memory of where the routers were expires too.
    if on.topic("workers") in admin.list_topics(timeout=10).topics:
        on.delete("workers")
    assert "expired before they were read" in on.start(STARTER).refusal()


def test_a_source_that_is_made_again_under_a_running_worker_is_read_from_its_start(on):
    worker = with_consent(on)
    on.remake("events")
    on.send(withdrawal("ann"), *[consent("bob")] * 3, partition=0)
    assert on.ask("ann", partition=0)["rule"] == "lawful_use"
    assert worker.logged("a source has been deleted and made again")
    assert worker.metric("events_total", event="consent") == 4


def test_what_a_deleted_shard_topic_held_is_routed_again(on):
    worker = with_consent(on)
    wait_for(lambda: any(b"ann" in m.key() for m in on.messages("changelog")), "a checkpoint")
    # Only its router goes on, so the withdrawal is routed and never judged.
    os.kill(worker.process.pid, signal.SIGSTOP)
    on.send(withdrawal("ann"), partition=0)
    wait_for(lambda: any(b"withdrawal" in m.value() for m in on.messages("shards")), "the batch")
    time.sleep(2)
    worker.kill()
    on.remake("shards")
    on.start(STARTER).ready()
    assert on.ask("ann", partition=0, timeout=30)["rule"] == "lawful_use"


def test_a_shard_topic_that_is_made_again_stops_a_running_worker(on):
    worker = with_consent(on)
    on.remake("shards")
    on.send(withdrawal("ann"), partition=0)
    assert on.topic("shards") in worker.refusal()
    on.start(STARTER).ready()
    assert on.ask("ann", partition=0)["rule"] == "lawful_use"


def test_a_new_source_partition_is_waited_for_at_once(on, admin):
    with_consent(on)
    admin.create_partitions([NewPartitions(on.topic("events"), 5)])[on.topic("events")].result()
    wait_for(lambda: on.partitions("events") == 5, "the partition")
    on.send(withdrawal("ann"), partition=4)
    time.sleep(2.1)
    assert not on.ask("ann", partition=0)["allow"]


def test_a_new_deployment_under_an_old_name_reads_all_the_history(on):
    worker = on.start(STARTER).ready()
    on.send(consent("ann"), event("erasure_request", subject="bob"), partition=0)
    worker.await_metric("open_obligations", 1)
    worker.stop()
    on.delete("shards", "changelog", "layout")
    worker = on.start(STARTER).ready()
    assert on.ask("ann", partition=0)["allow"]
    assert worker.metric("open_obligations") == 1


def test_a_clock_that_jumps_ahead_erases_nothing_and_leaves_no_trace(on, tmp_path):
    jump = tmp_path / "jump"
    program = ("-c", FAST_CLOCK.format(jump=str(jump), program=on.program))
    worker = on.start(STARTER, program=program).ready()
    on.send(event("erasure_request", subject="bob"), consent("ann"), partition=0)
    worker.await_metric("open_obligations", 1)
    jump.touch()
    time.sleep(3)
    assert on.ask("ann", partition=0)["allow"]
    jump.unlink()
    assert on.commands() == []
    assert abs(on.ask("ann", partition=0)["ts"] - time.time()) < 60
    assert worker.logged("this machine's clock disagrees with the broker's")


FAST_CLOCK = """
import os, runpy, time
true_time = time.time
time.time = lambda: true_time() + 40 * 86_400 * os.path.exists({jump!r})
kind, what = {program!r}
exec(what) if kind == "-c" else runpy.run_module(what, run_name="__main__")
"""


def test_a_rolling_edit_that_renames_a_parameter_lets_nothing_forbidden_pass(on, tmp_path):
    """Events go by position here, so that both policies can read them."""
    text = """
        suppressable event use({0}: string, purpose: string)
        rule no_ads forbid use(s, "ads")
    """
    paths = [tmp_path / f"{name}.policy" for name in ("user", "person")]
    for path in paths:
        path.write_text(text.format(path.stem))
    workers = [on.start(paths[0], data="a").ready(), on.start(paths[1], data="b")]
    on.await_balance(*(worker.ready() for worker in workers))
    for n in range(20):
        for purpose in ("ads", "news"):
            on.send({"name": "use", "args": [f"p{n}", purpose], "request": f"{purpose}:{n}"})
    for answer in on.await_records("decisions", 40):
        assert answer["allow"] == answer["request"].startswith("news")


def test_renaming_the_argument_of_the_shard_key_keeps_the_state(on, tmp_path):
    with_consent(on).stop()
    (renamed := tmp_path / "renamed.policy").write_text(
        STARTER.read_text().replace("subject", "person")
    )
    on.start(renamed).ready()
    on.send({"name": "use", "args": ["ann", "email", "ads"], "request": "r"})
    assert wait_for(lambda: on.answer("r"), on.logs)["allow"]
