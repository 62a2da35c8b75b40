import orjson
import pytest

from enforcer.traces.items import BadRecord
from enforcer.wire.rejections import Origin, Original, Rejection

RECORD = Original(b"\xff", "zoë".encode(), [("tenant", b"eu"), ("trace", None)], 1_767_603_720_000)
REJECTION = Rejection("unmatched", "no mapping", Origin("crm", 1, 9), RECORD)


def test_a_rejection_comes_back_exactly():
    assert Rejection.from_json(orjson.loads(orjson.dumps(REJECTION.as_json()))) == REJECTION


@pytest.mark.parametrize(
    "edit",
    [
        {"headers": [{"name": None, "value": "eu"}]},
        {"origin": {"topic": None, "partition": 1, "offset": 9}},
        {"timestamp": "yesterday"},
    ],
)
def test_a_damaged_one_is_refused(edit):
    with pytest.raises(BadRecord, match="not a record of the rejected topic"):
        Rejection.from_json(REJECTION.as_json() | edit)
