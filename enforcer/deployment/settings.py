"""The settings of a worker: a flag wins over an ENFORCER_* variable, and that over the file."""

from __future__ import annotations

import json
import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import fields
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from enforcer.diagnostics import EnforcerError, Source, Span, did_you_mean
from enforcer.files import read_source
from enforcer.kafka.connection import Connection
from enforcer.language.intervals import parse_duration
from enforcer.traces.items import BadRecord
from enforcer.traces.records import read_timestamp

_PREFIX = "ENFORCER_"
_OTHERS = ("config", "api_url", "api_token", "api_ca_file")
_PATHS = re.compile(r"spec|sig|functions|data_dir|\w+_file")


def _seconds(value: object) -> object:
    """A number of seconds, or a duration such as ``7d``."""
    if isinstance(value, str) and value.strip()[-1:].isalpha():
        try:
            return parse_duration(value, None).longest
        except EnforcerError as error:
            raise ValueError(error.diagnostic.message) from None
    return value


def _table(value: object) -> object:
    """A variable gives a table or a list as JSON."""
    return json.loads(value) if isinstance(value, str) else value


def _leads(value: object) -> object:
    if isinstance(value, str) and not value.lstrip().startswith("{"):
        return dict(pair.strip().partition("=")[::2] for pair in value.split(","))
    return _table(value)


def _start(value: object) -> object:
    if value in ("earliest", "latest"):
        return value
    try:
        return read_timestamp(value.isoformat() if isinstance(value, date) else value, "start")
    except BadRecord:
        raise ValueError("it should be `earliest`, `latest`, or a time with its zone") from None


Seconds = Annotated[float, BeforeValidator(_seconds), Field(ge=0, le=10**10)]
TopicName = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9._-]{0,199}$")]
Scalar = str | int | float | bool


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)


class Constant(_Strict):
    const: str | int | float


class EventMapping(_Strict):
    name: str
    when: dict[str, Scalar | list[Scalar]] = {}
    unless: dict[str, Scalar | list[Scalar]] = {}
    args: dict[str, str | Constant] = {}


class SourceSettings(_Strict):
    """A topic to read besides NAME.events. With no ``events``, its records have that form."""

    topic: TopicName
    decoder: str = "json"
    envelope: Literal["cloudevents", "debezium"] | None = None
    ts: str | None = None
    ts_unit: Literal["s", "ms", "us", "ns"] = "s"
    gate: TopicName | None = None
    unmatched: Literal["ignore", "reject"] | None = None
    start: Annotated[Literal["earliest", "latest"] | int, BeforeValidator(_start)] = "earliest"
    wait: bool = True
    events: list[EventMapping] = []


class Settings(_Strict):
    spec: str | None = None
    sig: str | None = None
    dialect: Literal["enfguard", "monpoly"] | None = None
    functions: str | None = None
    lead: Annotated[dict[str, str], BeforeValidator(_leads)] = {}
    mode: Literal["enforce", "monitor"] = "enforce"
    shard_key: str | None = None

    name: TopicName = "enforcer"
    partitions: Annotated[int, Field(ge=1, le=4_096)] | None = None
    replication_factor: Annotated[int, Field(ge=1)] | None = None
    retention: Annotated[Seconds, Field(ge=60)] = 7 * 86_400
    sources: Annotated[list[SourceSettings], BeforeValidator(_table)] = []
    gate_compression: Literal["none", "gzip", "snappy", "lz4", "zstd"] = "none"
    services: Annotated[dict[str, list[TopicName]], BeforeValidator(_table)] = {}
    accept_loss: str | None = None

    clock: Literal["wall", "event"] = "wall"
    skew: Seconds = 1
    max_future: Seconds = 60
    resend_after: Seconds = 300
    due_soon: Annotated[Seconds, Field(le=31 * 86_400)] = 86_400

    data_dir: str = "enforcer-data"
    cache_mb: Annotated[int, Field(ge=16)] = 256
    checkpoint_interval: Annotated[Seconds, Field(le=60)] = 1
    session_timeout: Annotated[Seconds, Field(ge=1, le=300)] = 10
    instance_id: str | None = None
    standbys: Annotated[int, Field(ge=0, le=8)] = 1
    handover_timeout: Seconds = 30

    api_port: Annotated[int, Field(ge=0, le=65_535)] | None = None
    api_host: str = "127.0.0.1"
    api_advertised_host: str | None = None
    api_token_file: str | None = None
    api_inspect_token_file: str | None = None
    api_tls_cert_file: str | None = None
    api_tls_key_file: str | None = None
    api_tls_ca_file: str | None = None
    api_timeout: Annotated[Seconds, Field(gt=0, le=300)] = 4
    api_rate_limit: Annotated[int, Field(ge=1)] = 20_000
    api_max_bytes: Annotated[int, Field(ge=1_024)] = 2**20
    api_wait_for_note: bool = False
    authzen: Annotated[list[EventMapping], BeforeValidator(_table)] = []

    audit: bool = False
    audit_key_file: str | None = None
    audit_retention: Annotated[Seconds, Field(ge=60)] = 3 * 366 * 86_400

    metrics_host: str = "127.0.0.1"
    metrics_port: Annotated[int, Field(ge=0, le=65_535)] = 9464
    log_format: Literal["json", "text"] = "json"
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    broker: str = "localhost:9092"
    tls: bool = False
    tls_ca_file: str | None = None
    tls_cert_file: str | None = None
    tls_key_file: str | None = None
    sasl_mechanism: str | None = None
    sasl_username: str | None = None
    sasl_password: str | None = Field(default=None, repr=False)
    sasl_password_file: str | None = None

    @property
    def connection(self) -> Connection:
        return Connection(**{each.name: getattr(self, each.name) for each in fields(Connection)})


def load_settings(config: str | None, flags: Mapping[str, Any]) -> Settings:
    config = config or os.getenv(f"{_PREFIX}CONFIG")
    source = read_source(config) if config else None
    from_file = _read_file(source) if source else {}
    variables = {
        key: value for key in Settings.model_fields if (value := os.getenv(_PREFIX + key.upper()))
    }
    given = {key: value for key, value in flags.items() if value is not None}
    try:
        return Settings.model_validate(from_file | variables | given)
    except ValidationError as error:
        # A misspelt key explains the missing one that it was meant to be.
        fault = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
        top, *_ = path = [str(part) for part in fault["loc"] if isinstance(part, str)]
        if top in given or top in variables:
            where = f"--{top.replace('_', '-')}" if top in given else _PREFIX + top.upper()
            raise EnforcerError(f"{where}: {_complaint(fault)}") from None
        span = next(filter(None, (_find(source, key) for key in reversed(path))), None)
        if fault["type"] == "extra_forbidden":
            inner = EventMapping if {"events", "authzen"} & set(path[:-1]) else SourceSettings
            known = (Settings if len(path) == 1 else inner).model_fields
            hint = did_you_mean(path[-1], known)
            raise EnforcerError(f"unknown key `{path[-1]}`", span, hint) from None
        raise EnforcerError(f"`{'.'.join(path[:4])}`: {_complaint(fault)}", span) from None


def misspelt_variables() -> dict[str, str]:
    """ENFORCER_* variables that come close to a setting, each with a hint.

    The rest are left alone: Kubernetes makes some for each service whose name starts so.
    """
    known = {_PREFIX + key.upper() for key in (*Settings.model_fields, *_OTHERS)}
    strangers = (name for name in os.environ if name.startswith(_PREFIX) and name not in known)
    keys = {name.removeprefix(_PREFIX) for name in known}
    return {n: hint for n in strangers if (hint := did_you_mean(n.removeprefix(_PREFIX), keys))}


def _complaint(fault: Any) -> str:
    if fault["type"] == "string_pattern_mismatch":
        return "a name may hold letters, digits, `.`, `_` and `-`"
    return str(fault["msg"]).replace("Input should", "it should").removeprefix("Value error, ")


def _read_file(source: Source) -> dict[str, Any]:
    try:
        table = tomllib.loads(source.text)
    except (ValueError, RecursionError) as error:
        place = re.search(r" \(at (?:line (\d+), column (\d+)|end of document)\)$", str(error))
        lines = source.text.split("\n")
        line, column = (int(place[1]), int(place[2])) if place and place[1] else (len(lines), 1)
        # The line is not shown, in case it holds a secret.
        span, reason = Span(source.name, line, column), str(error)[: place.start() if place else 0]
        raise EnforcerError(
            f"not valid TOML: {reason or 'a value is too large or nests too deeply'}", span
        ) from None
    values = {key.replace("-", "_"): value for key, value in table.items()}
    if "sasl_password" in values:
        advice = "use `sasl_password_file`, or the variable ENFORCER_SASL_PASSWORD"
        raise EnforcerError(f"{source.name} may not hold a password", None, advice)
    folder = Path(source.name).parent
    for each in values["sources"] if isinstance(values.get("sources"), list) else ():
        if isinstance(each, dict) and ".py:" in str(each.get("decoder")):
            each["decoder"] = str(folder / str(each["decoder"]))
    return {
        key: str(folder / value) if _PATHS.fullmatch(key) and isinstance(value, str) else value
        for key, value in values.items()
    }


def _find(source: Source | None, key: str) -> Span | None:
    spelt = re.escape(key).replace("_", "[-_]")
    pattern = rf"^[^#\n]*?(?<![\w-])({spelt})\"?\s*[=\].]"
    found = source and re.search(pattern, source.text, re.MULTILINE)
    return source.span(*found.span(1)) if source and found else None
