"""Decoders for records in a schema registry's framing, on confluent-kafka's deserializers.

Each record is read by the schema that it was written with, so a new version needs no restart.
"""

from __future__ import annotations

import importlib
import json
import ssl
from collections.abc import Callable
from functools import cache
from typing import Any
from uuid import UUID

from enforcer.config.registry import Registry
from enforcer.diagnostics import SettingsError, TryAgain, missing_extra
from enforcer.files import read_source
from enforcer.ingest.sources.decoded import TYPE, Decoder
from enforcer.kafka.options import flattened
from enforcer.traces.items import BadRecord

#: For each format: its module in confluent-kafka, and the registry's word for it.
FORMATS = {
    "avro": ("avro", "AVRO"),
    "protobuf": ("protobuf", "PROTOBUF"),
    "json-schema": ("json_schema", "JSON"),
}
#: A serializer may put the frame in a header, and leave the payload bare.
KEY_FRAME, VALUE_FRAME = "__key_schema_id", "__value_schema_id"
#: By a frame's first byte: where its id, or its GUID, ends.
_ID_ENDS = {b"\0": 5, b"\1": 17}
_SCHEMA_NOT_FOUND = 40403


def _client(registry: Registry) -> Any:
    from confluent_kafka.schema_registry import SchemaRegistryClient

    file = registry.password_file
    password = read_source(file).text.rstrip("\n") if file else registry.password
    config = {
        "url": registry.url,
        "ssl.ca.location": registry.ca_file,
        "basic.auth.user.info": registry.username and f"{registry.username}:{password or ''}",
        # The router tries again by itself, and does its other work meanwhile.
        "timeout": 2,
        "max.retries": 0,
        **flattened(registry.options),
    }
    try:
        return SchemaRegistryClient({k: v for k, v in config.items() if v is not None})
    except (OSError, TypeError, ValueError, ssl.SSLError) as error:
        raise SettingsError(f"the settings of the schema registry are wrong: {error}") from None


def is_framed(data: bytes) -> bool:
    return len(data) >= _ID_ENDS.get(data[:1], len(data) + 1)


def registry_decoder(name: str, registry: Registry, reader_schema_file: str | None) -> Decoder:
    """It raises `TryAgain` for any failure of the registry, but that it has no such schema."""
    module_name, schema_type = FORMATS[name]
    try:
        module = importlib.import_module(f"confluent_kafka.schema_registry.{module_name}")
    except ImportError:
        raise missing_extra(f"the decoder `{name}`", name) from None
    if not registry.url:
        raise SettingsError(f"the decoder `{name}` needs a `schema_registry_url`")
    schemas = _Schemas(_client(registry), schema_type)
    reader_for: Callable[[bytes], Decoder]
    if name == "protobuf":
        from enforcer.ingest.sources.protobuf import message_reader

        reader_for = cache(lambda frame: message_reader(module, schemas, schemas.load(frame)))
    elif name == "avro":
        reader_for = _avro(module, schemas, reader_schema_file)
    else:
        reader_for = _json(module, schemas)

    def decode(data: bytes) -> Any:
        if not is_framed(data):
            raise BadRecord("undecodable", "it does not start with the id of a schema")
        return reader_for(data[: _ID_ENDS[data[:1]]])(data)

    return decode


class _Schemas:
    """Fetches each schema with all that it refers to. The client then has them in its cache."""

    def __init__(self, client: Any, schema_type: str) -> None:
        self.client = client
        self._type = schema_type
        self._format = "serialized" if schema_type == "PROTOBUF" else None

    def load(self, frame: bytes) -> Any:
        client, name = self.client, frame[1:]
        try:
            if frame.startswith(b"\0"):
                schema = client.get_schema(int.from_bytes(name), fmt=self._format)
            else:
                schema = client.get_schema_by_guid(str(UUID(bytes=name)), fmt=self._format)
            self.references(schema)
        except Exception as error:
            # A bare 404 may come from a wrong address, and must not cost us every record.
            if getattr(error, "error_code", None) == _SCHEMA_NOT_FOUND:
                raise BadRecord("undecodable", "the registry does not have its schema") from None
            why = getattr(error, "http_status_code", None) or type(error).__name__
            raise TryAgain(f"the schema registry cannot be used ({why})") from error
        if (found := schema.schema_type or "AVRO") != self._type:
            raise BadRecord("undecodable", f"its schema is of the type {found}, not {self._type}")
        return schema

    def references(self, schema: Any) -> dict[str, Any]:
        """By name, each after those that it refers to."""
        found: dict[str, Any] = {}
        for each in schema.references or ():
            inner = self.client.get_version(each.subject, each.version, True, self._format).schema
            found |= self.references(inner) | {each.name: inner}
        return found


def _avro(module: Any, schemas: _Schemas, file: str | None) -> Callable[[bytes], Decoder]:
    own = read_source(file).text if file else None

    def deserializer() -> Any:
        return module.AvroDeserializer(schemas.client, own, return_record_name=True)

    try:
        deserializer()
    except Exception as error:
        raise SettingsError(f"{file} is not an Avro schema: {error}") from None

    @cache
    def reader_for(frame: bytes) -> Decoder:
        name, read = _full_name(schemas.load(frame).schema_str), deserializer()
        # A lone value can be shorter than any that the deserializer expects.
        return lambda data: _with_types((name, read(data + b"\0" * (len(data) < 6))))

    return reader_for


def _full_name(text: str) -> str | None:
    schema = json.loads(text) if text.lstrip().startswith("{") else {}
    name, space = schema.get("name"), schema.get("namespace")
    return f"{space}.{name}" if name and space and "." not in name else name


def _with_types(value: Any) -> Any:
    """A named branch of a union comes as its name and its value."""
    if type(value) is tuple:
        name, value = value[0], _with_types(value[1])
        return {TYPE: name, **value} if name and type(value) is dict else value
    if type(value) is dict:
        return {key: _with_types(each) for key, each in value.items()}
    return [_with_types(each) for each in value] if type(value) is list else value


def _json(module: Any, schemas: _Schemas) -> Callable[[bytes], Decoder]:
    # A withdrawal must not be lost for a fault in some field that no mapping reads.
    config = {"validate": False, "subject.name.strategy": lambda *_: None}

    @cache
    def reader_for(frame: bytes) -> Decoder:
        schemas.load(frame)
        read: Decoder = module.JSONDeserializer(None, None, schemas.client, config)
        return read

    return reader_for
