"""The envelope in which a rejected record comes back, through NAME.events.

Its own topic is not ours to write to. A router reads what is inside as a record of that topic, so
it may pass that topic's gate. The proof keeps that from clients, who cannot see the shard topic.
"""

from __future__ import annotations

import hashlib
import hmac
from typing import Any

import orjson

from enforcer.traces.items import BadRecord
from enforcer.wire.rejections import Rejection

START = b'{"resubmit":'
_VERSION = 1


def envelope(rejection: Rejection, request: str, log_identity: str) -> dict[str, Any]:
    inner = rejection._replace(reason="").as_json()
    return {
        "resubmit": inner,
        "v": _VERSION,
        "request": request,
        "proof": _proof(inner, log_identity),
    }


def open_envelope(data: bytes, log_identity: str) -> tuple[Rejection, str]:
    """The rejection, and the request to answer under. Raises `BadRecord`."""
    try:
        found = orjson.loads(data)
        proof = _proof(found["resubmit"], log_identity)
        if found["v"] == _VERSION and hmac.compare_digest(proof, found["proof"]):
            return Rejection.from_json(found["resubmit"]), str(found["request"])
    except (KeyError, TypeError, ValueError):
        pass
    raise BadRecord("bad_record", "only `enforcer resubmit` may write the field `resubmit`")


def fingerprint(rejection: Rejection) -> int:
    """The same for each rejection of one record, however that has been fixed."""
    origin = orjson.dumps([*rejection.origin, rejection.record.timestamp])
    return int.from_bytes(hashlib.blake2b(origin, digest_size=8).digest())


def _proof(inner: object, log_identity: str) -> str:
    return hmac.digest(log_identity.encode(), orjson.dumps(inner), "sha256").hex()
