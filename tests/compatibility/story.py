"""What was judged before the state was stored, and what comes after.

`python -m tests.compatibility.story FOLDER` stores the state of FOLDER/stored.policy. Run it once
for each new format version, and never for an old one.
"""

import base64
import json
import sys
import tarfile
import tempfile
from pathlib import Path

from enforcer.kafka.embedded import embedded_broker
from tests.harness.deployment import Deployment

DAY = 86_400
TOPICS = ("layout", "shards", "changelog")
STORED_AT = 33 * DAY


def at(ts, name, *args):
    return {"ts": ts, "name": name, "args": args}


BEFORE = [
    *(at(1, "login", name) for name in ("ann", "bob", "zoë")),
    *(at(2, "consent", name, "ads") for name in ("ann", "bob")),
    *(at(3, "share", name, partner) for name in ("ann", "bob", "cy") for partner in (7, 8)),
    at(4, "request", "cy"),
    at(20, "pay", "ann", 60.5),
    at(32 * DAY, "withdrawal", "bob", "ads"),
    at(STORED_AT, "request", "bob"),
]
AFTER = [
    *(at(STORED_AT + 1, "use", name, "ads") for name in ("ann", "bob", "zoë")),
    *(
        at(STORED_AT + 2, "pay", name, amount)
        for name, amount in (("ann", 50), ("ann", 30), ("bob", 1))
    ),
    at(STORED_AT + 3, "request", "ann"),
]


def store(folder):
    with (
        embedded_broker() as broker,
        tempfile.TemporaryDirectory() as scratch,
        Deployment(broker, scratch) as on,
    ):
        on.name = "stored"
        worker = on.start(folder / "stored.policy", "--clock", "event", session_timeout=10).ready()
        on.send(*BEFORE, key="k")
        on.drain([worker], STORED_AT)
        worker.stop()
        with (folder / "topics.jsonl").open("w") as file:
            for topic in TOPICS:
                for message in on.messages(topic):
                    data = (
                        part and base64.b64encode(part).decode()
                        for part in (message.key(), message.value())
                    )
                    print(
                        json.dumps([topic, message.partition(), message.offset(), *data]), file=file
                    )
        (state,) = (path for path in (worker.folder / "stored").iterdir() if path.is_dir())
        with tarfile.open(folder / "rocksdb.tar.xz", "w:xz") as archive:
            archive.add(
                state, ".", filter=lambda entry: None if entry.name.endswith("/LOG") else entry
            )


if __name__ == "__main__":
    store(Path(sys.argv[1]).resolve())
