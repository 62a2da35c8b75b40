"""Who may call, how often, and over which transport."""

from __future__ import annotations

import hashlib
import hmac
import ssl
import time

from enforcer.config.secrets import read_secrets
from enforcer.config.settings import Settings
from enforcer.diagnostics import SettingsError


class Refusal(Exception):
    """The call is answered with this status, and nothing of it is judged."""

    def __init__(
        self, status: int, code: str, reason: str, headers: dict[str, str] | None = None
    ) -> None:
        super().__init__(reason)
        self.status, self.code, self.headers = status, code, headers


def unauthorized() -> Refusal:
    reason = "send the right token as `Authorization: Bearer TOKEN`"
    return Refusal(401, "unauthorized", reason, {"WWW-Authenticate": "Bearer"})


class Tokens:
    def __init__(self, file: str, setting: str) -> None:
        # Digests are compared, so that the time taken says nothing of a token's length either.
        self._digests = [hashlib.sha256(each).digest() for each in read_secrets(file, setting)]

    def has(self, authorization: str) -> bool:
        scheme, _, token = authorization.partition(" ")
        given = hashlib.sha256(token.strip().encode(errors="replace")).digest()
        matches = [hmac.compare_digest(given, each) for each in self._digests]
        return scheme.lower() == "bearer" and any(matches)

    def overlap(self, other: Tokens) -> bool:
        return not set(self._digests).isdisjoint(other._digests)


class RateLimit:
    """So many a second, of which a second's worth may come at once."""

    def __init__(self, rate: int) -> None:
        self._rate = rate
        self._left, self._at = float(rate), time.monotonic()

    def take(self, count: int) -> None:
        """A call that is larger than a second's worth passes when nothing else has, on credit."""
        now = time.monotonic()
        self._left, self._at = min(self._rate, self._left + (now - self._at) * self._rate), now
        if self._left < min(count, self._rate):
            reason = f"this worker takes at most {self._rate:,} records a second"
            raise Refusal(429, "rate_limited", reason, {"Retry-After": "1"})
        self._left -= count


class Access:
    """Reading it finds every fault of the settings, before the worker joins."""

    def __init__(self, settings: Settings) -> None:
        if not settings.api_token_file:
            advice = "make one with `openssl rand -hex 32 > token`"
            raise SettingsError("`api_port` needs an `api_token_file`", help=advice)
        self.tokens = self.inspect_tokens = Tokens(settings.api_token_file, "api_token_file")
        if file := settings.api_inspect_token_file:
            self.inspect_tokens = Tokens(file, "api_inspect_token_file")
            if self.inspect_tokens.overlap(self.tokens):
                raise SettingsError("`api_inspect_token_file` must have tokens of its own")
        self.rate = RateLimit(settings.api_rate_limit)
        self.server_tls, self.peer_tls = _tls(settings)


def _tls(settings: Settings) -> tuple[ssl.SSLContext | None, ssl.SSLContext | None]:
    certificate, key = settings.api_tls_cert_file, settings.api_tls_key_file
    if not certificate:
        if key or settings.api_tls_ca_file:
            raise SettingsError("TLS for the API needs `api_tls_cert_file`")
        return None, None
    try:
        server = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        server.load_cert_chain(certificate, key, password="")
        peer = ssl.create_default_context(cafile=settings.api_tls_ca_file or certificate)
    except OSError as error:
        advice = "the files must exist and be PEM, and the key must have no passphrase"
        raise SettingsError(f"cannot use the API's TLS files: {error}", help=advice) from error
    # Workers go by addresses that no certificate names. Their signatures say who each is.
    peer.check_hostname = False
    peer.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    return server, peer
