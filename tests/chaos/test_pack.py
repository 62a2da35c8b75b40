"""The GDPR pack on Kafka: the example shop, the upgrade from the released pack, and sharding."""

import os
import random
import sqlite3
import subprocess
import sys

from enforcer.language.loader import load_specification
from enforcer.language.resolve.scenarios import START
from tests.harness import ROOT, wait_for
from tests.harness.deployment import gist, replayed

PACK = ROOT / "policies" / "gdpr" / "all.policy"
SHOP = ROOT / "examples" / "shop"
DAY = 86_400


def test_a_customer_from_sign_up_to_erasure_with_an_invoice_on_hold(on_apache, tmp_path):
    policy, database = tmp_path / "hurried.policy", tmp_path / "shop.db"
    policy.write_text(f'import "{SHOP / "shop.policy"}"\nset undue_delay = 3 seconds\n')
    worker = on_apache.start(policy).ready()
    environment = os.environ | {
        "ENFORCER_BROKER": on_apache.broker,
        "ENFORCER_NAME": on_apache.name,
        "SHOP_DATABASE": str(database),
    }
    program = [sys.executable, SHOP / "shop.py"]

    def shop(*args):
        return subprocess.check_output([*program, *args], env=environment, text=True).strip()

    def fields(name):
        with sqlite3.connect(database) as connection:
            found = connection.execute("SELECT field FROM fields WHERE name = ?", [name])
            return sorted(field for (field,) in found)

    for name in ("ann", "bob"):
        shop("sign-up", name, f"{name}@example.org")
        shop("order", name, "tea", f"The house of {name}")
    with (letters := tmp_path / "letters").open("w") as output:
        server = subprocess.Popen([*program, "serve"], env=environment, stdout=output)
    try:
        assert shop("advertise", "ann") == "sent an offer to ann@example.org"
        shop("opt-out", "ann")
        assert shop("advertise", "ann") == "sent nothing: lawful_basis"
        wait_for(lambda: fields("ann") == ["address", "invoice"], "the withdrawal to take effect")
        shop("show", "ann")
        wait_for(lambda: "copy about access" in letters.read_text(), "the copy")
        shop("hold", "ann", "invoice", "on")
        # Bob's order is still open, so nothing of it may go.
        for step in (("deliver", "ann"), ("forget", "bob"), ("forget", "ann")):
            shop(*step)
        wait_for(lambda: fields("ann") == ["invoice"], "the erasure")
        assert fields("bob") == ["address", "invoice"]
        shop("hold", "ann", "invoice", "off")
        wait_for(lambda: fields("ann") == [], "the erasure to resume")
        worker.await_metric("unconfirmed_commands", 0)
    finally:
        server.kill()
        server.wait()
    assert sorted(letters.read_text().splitlines()) == [
        'to ann: copy about access [["address", "The house of ann"], ["invoice", "1: tea"]]',
        "to ann: notice about orders",
        "to bob: notice about orders",
    ]
    assert b"ann@example.org" not in database.read_bytes()
    reported = {record["name"] for record in on_apache.records("events") if "name" in record}
    assert len(reported | {c["event"]["name"] for c in on_apache.commands()}) <= 10
    assert on_apache.records("rejected") == []


def at(day, *events):
    listed = [{"name": name, "args": args} for name, *args in events]
    return {"ts": START + day * DAY, "events": listed}


def subscribes(name):
    topics = "controller purposes retention rights complaint obligation withdrawal"
    yield from (("inform", name, "news", topic) for topic in topics.split())
    yield from ((kind, name, "news") for kind in ("consent", "consent_recorded"))
    yield "collect", name, "email", "news"


def test_a_deployment_of_the_released_pack_keeps_its_consents_holds_and_duties(
    on_apache, old_worker, tmp_path
):
    on, policy = on_apache, tmp_path / "ours.policy"
    policy.write_text('import "gdpr/all.policy"\n')
    arguments = (policy, "--clock", "event", "--partitions", 3)
    old = on.start(*arguments, program=old_worker).ready()
    kinds = "purpose security plain_notice clear_request easy_withdrawal free_choice"
    judged = [(f"attest_{kind}", "news") for kind in kinds.split()]
    people = ("ann", "bob", "cy", "di", "ed", "flo")
    on.send(
        at(0, *judged, ("attest_necessary", "email", "news")),
        *(at(0, *subscribes(name)) for name in people),
        at(1, ("withdrawal", "bob", "news"), ("erasure_request", "bob", "email")),
        at(1, ("attest_hold", "cy", "email", "legal claims"), ("erasure_request", "cy", "email")),
        at(2, ("access_request", "di"), ("access_request", "ed"), ("attest_identity_doubt", "ed")),
        at(3, ("attest_complex", "di", "access"), ("extension", "di", "access")),
        at(3, ("attest_not_needed", "flo", "email"), ("breach_known", "b1")),
        at(3, ("contract", "gus", "news")),
        at(3, ("reply", "bob", "erasure"), ("reply", "cy", "erasure"), ("reply", "ed", "access")),
        key="k",
    )
    on.drain([old], START + 4 * DAY)
    old.stop()
    assert on.commands() == []

    new = on.start(*arguments).ready()
    on.send(
        at(5, *(("use", name, "email", "news") for name in ("ann", "bob"))),
        at(6, ("contract", "gus", "news"), ("attest_reuse_by_law", "news")),
        at(7, ("contract_end", "gus", "news"), ("use", "gus", "email", "news")),
        at(8, ("contract_end", "gus", "news"), ("use", "gus", "email", "news")),
        at(40, ("identified", "ed")),
        at(800, ("withdrawal", "cy", "news"), ("hold_released", "cy", "email", "legal claims")),
        key="k",
    )
    on.drain([new], START + 900 * DAY)
    assert not new.logged("accepted a loss")
    given = [
        ((c["ts"] - START) // DAY, c["event"]["name"], next(iter(c["event"]["args"].values())))
        for c in on.commands()
    ]
    assert sorted(given) == [
        (5, "use", "bob"),
        (6, "notify_authority", "b1"),
        (8, "use", "gus"),
        (15, "erase", "bob"),
        (17, "document_breach", "b1"),
        (17, "erase", "flo"),
        (54, "give_access", "ed"),
        (92, "give_access", "di"),
        (92, "reply", "di"),
        (730, "erase", "ann"),
        (730, "erase", "di"),
        (730, "erase", "ed"),
        (814, "erase", "cy"),
    ]


def test_the_pack_gives_the_commands_of_replay_over_four_partitions(on_either):
    """The events of all its scenarios, each story about a person and a breach of its own."""
    specification, draw, records = load_specification(PACK), random.Random(4), []
    for number, scenario in enumerate(specification.scenarios):
        delay = draw.randrange(90 * 86_400)
        for ts, events in scenario.time_points:
            listed = [
                {
                    "name": name,
                    "args": [f"{a}{number}" if a in ("ann", "bob", "b1") else a for a in args],
                }
                for name, args in events
            ]
            records.append({"ts": ts + delay, "events": listed})
    records.sort(key=lambda record: record["ts"])
    until = records[-1]["ts"] + 3 * 365 * 86_400
    worker = on_either.start(PACK, "--clock", "event", "--partitions", 4).ready()
    on_either.send(*records, key="k")
    on_either.drain([worker], until)
    assert all(worker.metric("time_points_total", shard=str(n)) > 50 for n in range(4))
    worker.stop()
    commands = on_either.commands()
    assert gist(commands) == gist(replayed(PACK, records, "--until", until))
    assert len({command["rule"] for command in commands}) > 25
