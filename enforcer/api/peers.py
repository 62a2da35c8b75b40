"""Passing a request to the worker that owns its shard.

Each worker announces a secret in the workers' topic. The caller signs its request with the owner's,
and the owner signs its outcome together with that signature. So each knows the other for a worker.
"""

from __future__ import annotations

import hmac
import secrets
import ssl
import time

import aiohttp
from msgspec import DecodeError, Struct, msgpack

from enforcer.api.access import unauthorized
from enforcer.api.owner import ShardOutcome, ShardRequest
from enforcer.cluster.status import Contact

PATH, SIGNATURE = "/internal/v1/request", "Enforcer-Signature"
#: For how long a recorded call could be played again.
_VALID_SECONDS = 60
#: What the network and a busy owner may add to a request's own patience.
_MARGIN = 0.5


class _Letter(Struct, array_like=True):
    sent: float
    nonce: bytes
    request: ShardRequest


def _sign(secret: bytes, *parts: bytes) -> str:
    return hmac.digest(secret, b"\0".join(parts), "sha256").hex()


def _is_signed(signature: str, secret: bytes, *parts: bytes) -> bool:
    return hmac.compare_digest(signature.encode(errors="replace"), _sign(secret, *parts).encode())


def open_request(secret: bytes, signature: str, body: bytes) -> ShardRequest:
    if _is_signed(signature, secret, b"request", body):
        letter = msgpack.decode(body, type=_Letter)
        if abs(time.time() - letter.sent) < _VALID_SECONDS:
            return letter.request
    raise unauthorized()


def seal_outcome(secret: bytes, signature: str, outcome: ShardOutcome | None) -> tuple[bytes, str]:
    body = msgpack.encode(outcome)
    return body, _sign(secret, b"outcome", signature.encode(), body)


class Peers:
    def __init__(self, tls: ssl.SSLContext | None) -> None:
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(ssl=tls or True, limit=0, limit_per_host=256),
            cookie_jar=aiohttp.DummyCookieJar(),
            skip_auto_headers=("User-Agent", "Accept", "Accept-Encoding"),
            auto_decompress=False,
        )
        #: Until when each address that has failed is not tried.
        self._failed: dict[str, float] = {}

    async def run(self, contact: Contact, request: ShardRequest) -> ShardOutcome | None:
        """None also if the owner cannot be reached, or is not who it should be."""
        if time.monotonic() < self._failed.get(contact.url, 0):
            return None
        body = msgpack.encode(_Letter(time.time(), secrets.token_bytes(12), request))
        signature = _sign(contact.secret, b"request", body)
        try:
            async with self._session.post(
                contact.url + PATH,
                data=body,
                headers={SIGNATURE: signature},
                allow_redirects=False,
                timeout=aiohttp.ClientTimeout(total=request.patience + _MARGIN),
            ) as reply:
                data, theirs = await reply.read(), reply.headers.get(SIGNATURE, "")
            if _is_signed(theirs, contact.secret, b"outcome", signature.encode(), data):
                outcome: ShardOutcome | None = msgpack.decode(data, type=ShardOutcome | None)
                return outcome
        except (aiohttp.ClientError, TimeoutError, DecodeError):
            pass
        now = time.monotonic()
        self._failed = {url: until for url, until in self._failed.items() if until > now}
        self._failed[contact.url] = now + _MARGIN
        return None

    async def close(self) -> None:
        await self._session.close()
