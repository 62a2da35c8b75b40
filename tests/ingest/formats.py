"""A preference centre's records in each format and in two versions, by the real serializers.

The second version renames a field, adds a list, and refers to another schema.
"""

import json
from datetime import UTC, datetime
from decimal import Decimal
from uuid import UUID

from confluent_kafka.schema_registry import Schema, SchemaReference, SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import (
    descriptor_pb2,
    descriptor_pool,
    message_factory,
    text_format,
    timestamp_pb2,
)

ID = UUID("8c1f6f0e-5c2b-4e0b-9d55-0a4f3a6b7c11")
EVENTS = [
    {
        "name": name,
        "when": {"value.agreed": agreed},
        "args": {
            "subject": {
                "path": ["value.person.email", "value.email"],
                "normalize": ["trim", "lower"],
            },
            "purpose": {"path": "value.purpose", "default": "ads"},
        },
    }
    for name, agreed in (("consent", True), ("withdrawal", False))
]
_TIME = {"name": "at", "type": {"type": "long", "logicalType": "timestamp-micros"}}
_PROTO = """
name: "{name}.proto" package: "crm" syntax: "proto3" dependency: "google/protobuf/timestamp.proto"
{imports} message_type {{ name: "Other" }}
message_type {{ name: "Outer" nested_type {{ name: "Preference"
  field {{ name: "agreed" number: 1 type: TYPE_BOOL }}
  field {{ name: "at" number: 2 type: TYPE_MESSAGE type_name: ".google.protobuf.Timestamp" }}
  {fields} }} }}
"""


def _record(name, *fields):
    return json.dumps({"type": "record", "name": name, "namespace": "crm", "fields": fields})


def _avro(client, config):
    person = _record("Person", {"name": "email", "type": "string"})
    client.register_schema("person", Schema(person, "AVRO"))
    common = {"name": "agreed", "type": "boolean"}, _TIME
    first = _record("Preference", *common, {"name": "email", "type": "string"})
    second = _record(
        "Preference",
        *common,
        {"name": "person", "type": ["null", "crm.Person"], "default": None},
        {"name": "purpose", "type": ["null", "string"], "default": None},
        {"name": "id", "type": {"type": "string", "logicalType": "uuid"}},
        {
            "name": "fee",
            "type": {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2},
        },
    )
    schemas = (
        Schema(first, "AVRO"),
        Schema(second, "AVRO", [SchemaReference("crm.Person", "person", 1)]),
    )
    first, second = (AvroSerializer(client, schema, conf=config) for schema in schemas)
    more = {"id": ID, "fee": Decimal("10.50")}
    return [(first, dict), (second, lambda record: record | more)]


def _json_schema(client, config):
    person = {"type": "object", "properties": {"email": {"type": "string"}}}
    client.register_schema("person.json", Schema(json.dumps(person), "JSON"))
    first = {"title": "Preference", **person}
    second = {"title": "Preference", "properties": {"person": {"$ref": "person.json"}}}
    references = [SchemaReference("person.json", "person.json", 1)]
    schemas = Schema(json.dumps(first), "JSON"), Schema(json.dumps(second), "JSON", references)
    return [
        (JSONSerializer(schema, client, conf=config), lambda r: r | {"at": r["at"].isoformat()})
        for schema in schemas
    ]


def _protobuf(client, config):
    person = """name: "person.proto" package: "crm" syntax: "proto3"
        message_type { name: "Person" field { name: "email" number: 1 type: TYPE_STRING } }"""
    first = {"imports": "", "fields": 'field { name: "email" number: 3 type: TYPE_STRING }'}
    second = {
        "imports": 'dependency: "person.proto"',
        "fields": 'field { name: "person" number: 4 type: TYPE_MESSAGE type_name: ".crm.Person" }'
        'field { name: "purpose" number: 5 type: TYPE_STRING oneof_index: 0 }'
        'oneof_decl { name: "why" }',
    }
    writers = []
    for version in (first, second):
        pool = descriptor_pool.DescriptorPool()
        pool.AddSerializedFile(timestamp_pb2.DESCRIPTOR.serialized_pb)
        for text in (person, _PROTO.format(name="preference", **version)):
            pool.Add(text_format.Parse(text, descriptor_pb2.FileDescriptorProto()))
        kind = message_factory.GetMessageClass(pool.FindMessageTypeByName("crm.Outer.Preference"))
        write = ProtobufSerializer(kind, client, config)
        writers.append((write, lambda record, kind=kind: kind(**record)))
    return writers


class Writer:
    def __init__(self, form, registry, topic="crm", user=None, **config):
        options = {"url": registry.url} | ({"basic.auth.user.info": user} if user else {})
        self.client, self._topic = SchemaRegistryClient(options), topic
        make = {"avro": _avro, "json-schema": _json_schema, "protobuf": _protobuf}[form]
        self._versions = make(self.client, {k.replace("_", "."): v for k, v in config.items()})

    def value(self, email, agreed, ts, *, purpose=None, headers=None):
        """In the second version, if it has a purpose."""
        record = {"agreed": agreed, "at": datetime.fromtimestamp(ts, UTC)}
        record |= {"person": {"email": email}, "purpose": purpose} if purpose else {"email": email}
        context = SerializationContext(self._topic, MessageField.VALUE, headers)
        write, shape = self._versions[bool(purpose)]
        return write(shape(record), context)

    def key(self, text):
        write = AvroSerializer(self.client, '"string"')
        return write(text, SerializationContext(self._topic, MessageField.KEY))
