import json
from functools import cache

from jsonschema import Draft202012Validator

from tests.harness import ROOT


@cache
def validator(name):
    schema = json.loads((ROOT / "schemas" / f"{name}.schema.json").read_text())
    Draft202012Validator.check_schema(schema)
    return Draft202012Validator(schema)


def conforming(name, records):
    """The records, once each is valid and has no field that its schema leaves out."""
    assert records
    for record in records:
        validator(name).validate(record)
        assert set(record) <= set(validator(name).schema["properties"])
    return records
