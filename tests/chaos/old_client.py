"""A program written against the release, run with its client: `old_client.py NAME BROKER STEP`."""

import json
import sys
import time

import enforcer
from enforcer.client import Client

name, broker, step = sys.argv[1:]
assert "release-" in enforcer.__file__
with Client(name, broker, timeout=60) as client:
    if step == "before":
        for subject in ("ann", "bob", "cy", "dee"):
            client.report("consent", subject=subject, purpose="ads")
        client.report("erasure_request", subject="dee")
        client.report("complaint", subject="ann")
    erased, deadline = [], time.monotonic() + 60
    client.on("erase")(lambda command: erased.append(command.id))
    while step == "after" and not erased and time.monotonic() < deadline:
        client.handle(0.2)
    allowed = [
        subject
        for subject in ("ann", "bob", "cy", "dee", "eve")
        if client.ask("use", subject=subject, item="email", purpose="ads")
    ]
print(json.dumps({"allowed": allowed, "erased": erased}))
