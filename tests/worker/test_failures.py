"""The log says what failed, and holds no personal data."""

import json

import pytest
from confluent_kafka import KafkaError, KafkaException

from enforcer.worker.failures import describe_failure

PERSON = "ann@example.org"


def import_what_is_gone(_):
    from json import gone  # noqa: F401


def raise_a_literal(_):
    raise RuntimeError("the queue has closed")


def raise_with_data(person):
    raise RuntimeError(f"no row for {person}")


def raise_from_kafka(person):
    raise KafkaException(KafkaError(KafkaError.TOPIC_AUTHORIZATION_FAILED, person))


def raise_from_another(person):
    try:
        int(person)
    except ValueError as error:
        raise TypeError(person) from error


@pytest.mark.parametrize(
    ("fail", "expected"),
    [
        (import_what_is_gone, "cannot import name 'gone' from 'json'"),
        (raise_a_literal, "the queue has closed"),
        (raise_with_data, "no row for {person}"),
        (raise_from_kafka, "TOPIC_AUTHORIZATION_FAILED"),
        (raise_from_another, "ValueError: in raise_from_another, at `int(person)`"),
        (lambda person: open(f"/absent/{person}"), "No such file or directory"),  # noqa: SIM115
        (lambda person: {}[person], "{}[person]"),
        (lambda person: getattr(1, person), "getattr(1, person)"),
    ],
)
def test_it_names_what_failed_and_not_the_person(fail, expected):
    with pytest.raises(Exception) as raised:
        fail(PERSON)
    entry = json.dumps(describe_failure(raised.value))
    assert expected in entry
    assert PERSON not in entry
