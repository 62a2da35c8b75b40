"""The audit trail's entries, and what verifying them finds."""

import json

import pytest

from enforcer.audit.entries import AuditKeys, Verifier, read_entry
from enforcer.review.timeline import Verification, concerns, render_timeline
from enforcer.shard.changelog import MARKER
from enforcer.wire import packing
from enforcer.wire.rows import Marker
from tests.harness import STARTER, schemas
from tests.harness.deployment import consent, event
from tests.simulation.rig import Rig, RigShard

DAY = 86_400
ODD = '<script>alert("é")</script>'


class Story:
    def __init__(self, folder):
        (folder / "key").write_text("first\n")
        self.file, self.entries = folder / "key", []
        self.rig = Rig(partitions=1, audit=True, audit_key_file=str(self.file), audit_retention=DAY)
        self.router, self.shard = self.rig.router(0), RigShard(self.rig)

    def send(self, *records):
        self.rig.send(0, *records)
        self.router.run(30)
        self.shard.run()

    def restart(self, deployment=None):
        checkpoint = self.shard.shard.checkpoint()
        self.entries += [json.loads(copy.value) for copy in checkpoint.copies]
        self.head = packing.unpack(checkpoint.marker, Marker, "").audit
        self.shard.disk.write([*checkpoint.changes, (MARKER, checkpoint.marker)], 0)
        self.shard = RigShard(self.rig, 0, self.shard.disk, deployment)

    def faults(self, entries, now=0, keys=None):
        verifier = Verifier(keys or AuditKeys(str(self.file)), 1, now, DAY)
        verifier.expect("t.changelog", {0: self.head})
        read = (read_entry(json.dumps(entry).encode()) for entry in entries)
        return [*(f for each in read for f in verifier.take(each, 0, 0)), *verifier.finish()]


@pytest.fixture
def story(tmp_path):
    story = Story(tmp_path)
    asks = [
        event("use", subject=who, item="email", purpose="ads") | {"request": "r"}
        for who in ("ann", ODD)
    ]
    story.send(
        consent("ann"), *asks, asks[0] | {"dry_run": True}, event("erasure_request", subject="ann")
    )
    story.restart()
    story.rig.now += 32 * DAY
    story.send()
    confirmation = {"confirm": story.rig.records("commands")[-1]["id"]}
    story.send(confirmation, confirmation)
    story.restart(story.rig.deployment_of(STARTER.read_text().replace("1 month", "20 days")))
    story.restart()
    return story


def test_each_decision_command_confirmation_and_policy_has_one_entry(story):
    found = [(e["kind"], (e.get("event") or {}).get("name"), e.get("allow")) for e in story.entries]
    assert found == [
        ("policy", None, None),
        ("decision", "use", True),
        ("command", "use", None),
        ("decision", "use", False),
        ("command", "erase", None),
        ("confirmation", "erase", None),
        ("policy", None, None),
    ]
    assert len({entry["revision"] for entry in story.entries}) == 2
    for entry in story.entries:
        schemas.validator("audit").validate(entry)
    assert story.faults(story.entries) == []


def test_any_entry_that_is_changed_removed_repeated_or_moved_is_found(story):
    entries = story.entries
    for place, entry in enumerate(entries):
        before, after = entries[:place], entries[place + 1 :]
        for field in entry:
            changed = entry | {field: entry[field] + 1 if type(entry[field]) is int else "x"}
            assert story.faults([*before, changed, *after]), field
        assert "1 entry is missing" in story.faults(before + after)[0]
        assert "repeated" in story.faults([*before, entry, entry, *after])[0]
        if after:
            assert "moved" in story.faults([*before, after[0], entry, *after[1:]])[-1]
    assert story.faults([]) == ["at the end of shard 0: 7 entries are missing"]


def test_only_what_has_outlived_its_retention_may_be_gone(story):
    rest, written = story.entries[4:], story.entries[3]["at"]
    assert story.faults(rest, now=written + DAY + 1) == []
    assert story.faults(rest, now=written + DAY - 1) == [
        "before shard 0, entry 5: 4 entries are missing"
    ]


def test_a_forger_without_the_key_cannot_fall_back_on_the_public_one(story):
    public, forged, previous = AuditKeys(None), [], ""
    for entry in story.entries:
        content = {k: v for k, v in entry.items() if k != "hash"} | {
            "key": "public",
            "previous": previous,
        }
        forged.append(content | {"hash": (previous := public.hash_of(content))})
    story.head.hash = previous
    assert story.faults(forged, keys=public) == []
    assert "not signed with a secret key" in story.faults(forged)[0]


def test_a_former_key_still_verifies(story):
    story.file.write_text("second\nfirst\n")
    story.restart(story.rig.deployment_of(STARTER.read_text()))
    story.restart()
    assert story.faults(story.entries) == [] and len({e["key"] for e in story.entries}) == 2
    story.file.write_text("second\n")
    assert "does not have" in story.faults(story.entries)[0]


def test_the_page_is_about_one_person_and_their_text_stays_text(story):
    def page(key):
        own = [e for e in story.entries if e["kind"] == "policy" or concerns(e, key)]
        return render_timeline(key, "shop", own, Verification(is_keyed=True), 0)

    assert (
        "<script>" not in page(ODD)
        and "&lt;script&gt;" in page(ODD)
        and "ann" not in page(ODD).replace("cannot", "")
    )
    assert "alert" not in page("ann") and page("ann").count(">Carried out</span>") == 1
