"""The settings with which librdkafka signs in, for each SASL mechanism."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Protocol
from urllib.parse import urlsplit

from enforcer.diagnostics import SettingsError, missing_extra

OAUTH, MSK = "OAUTHBEARER", "AWS_MSK_IAM"
MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", OAUTH, MSK)
#: librdkafka's own ways to get a token, which need no client secret.
_OTHER_GRANTS = ("sasl.oauthbearer.grant.type", "sasl.oauthbearer.metadata.authentication.type")


class SignIn(Protocol):
    """The parts of a `Connection` that say how to sign in."""

    @property
    def sasl_mechanism(self) -> str | None: ...
    @property
    def sasl_username(self) -> str | None: ...
    @property
    def sasl_password(self) -> str | None: ...
    @property
    def sasl_password_file(self) -> object: ...
    @property
    def oauth_token_url(self) -> str | None: ...
    @property
    def oauth_scope(self) -> str | None: ...
    @property
    def oauth_extensions(self) -> str | None: ...
    @property
    def aws_region(self) -> str | None: ...
    @property
    def kafka_options(self) -> Mapping[str, object]: ...
    def password(self) -> str | None: ...


def check_credentials(connection: SignIn) -> None:
    mechanism = connection.sasl_mechanism
    given = connection.sasl_username, connection.sasl_password or connection.sasl_password_file
    if not (mechanism or any(given) or connection.oauth_token_url or connection.aws_region):
        return
    if mechanism not in MECHANISMS:
        raise SettingsError(f"`sasl_mechanism` must be one of {', '.join(MECHANISMS)}")
    if mechanism == MSK:
        if not connection.aws_region:
            raise SettingsError(f"{MSK} needs `aws_region`, such as eu-central-1")
        return
    if mechanism == OAUTH:
        if not connection.kafka_options.keys().isdisjoint(_OTHER_GRANTS):
            return
        if urlsplit(connection.oauth_token_url or "").scheme not in ("http", "https"):
            raise SettingsError(f"{OAUTH} needs `oauth_token_url`, the provider's token endpoint")
    if not all(given):
        raise SettingsError(
            "SASL needs `sasl_username` and a password",
            help=[
                "set `sasl_password_file`, or the variable ENFORCER_SASL_PASSWORD",
                "they are the client's id and its secret" if mechanism == OAUTH else None,
            ],
        )


def sasl_config(connection: SignIn) -> dict[str, Any]:
    """What is None does not apply. librdkafka renews each token before it expires."""
    mechanism = connection.sasl_mechanism
    if mechanism == MSK:
        return {"sasl.mechanism": OAUTH, "oauth_cb": _msk_tokens(connection.aws_region or "")}
    if mechanism == OAUTH:
        return {
            "sasl.mechanism": OAUTH,
            "sasl.oauthbearer.method": "oidc",
            "sasl.oauthbearer.token.endpoint.url": connection.oauth_token_url,
            "sasl.oauthbearer.client.id": connection.sasl_username,
            "sasl.oauthbearer.client.secret": connection.password(),
            "sasl.oauthbearer.scope": connection.oauth_scope,
            "sasl.oauthbearer.extensions": connection.oauth_extensions,
        }
    return {
        "sasl.mechanism": mechanism,
        "sasl.username": connection.sasl_username,
        "sasl.password": connection.password(),
    }


def _msk_tokens(region: str) -> Callable[[str], tuple[str, float]]:
    try:
        from aws_msk_iam_sasl_signer import MSKAuthTokenProvider
    except ImportError:
        raise missing_extra(MSK, "msk") from None

    def token(_config: str) -> tuple[str, float]:
        """It is signed on the spot, with whatever credentials boto3 finds."""
        signed, expires_ms = MSKAuthTokenProvider.generate_auth_token(region)
        return signed, expires_ms / 1000

    return token
