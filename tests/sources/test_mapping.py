import pytest

from enforcer.deployment.settings import SourceSettings
from enforcer.language.loader import load_specification
from enforcer.sources.mapping import Mapper
from enforcer.traces.items import BadRecord
from tests.harness import STARTER
from tests.support import failure


def mapper(args, **source):
    events = [{"name": "consent", "args": args, "when": source.pop("when", {})}]
    return Mapper(
        SourceSettings(topic="t", events=events, **source), load_specification(STARTER).events
    )


def test_a_mapping_reads_paths_keys_headers_and_filters():
    found = mapper(
        {"subject": "key.id", "purpose": "value.list.1.a.b"}, when={"header.x.y": [1, True]}
    )
    value = b'{"list": [0, {"a.b": "ads"}]}'
    assert found.time_point(b'{"id": 7}', value, [("x.y", b"true")], 9) == (
        9,
        {"consent": {("7", "ads"): None}},
    )
    assert found.time_point(b'{"id": 7}', value, [("x.y", b"2")], 9) is None
    with pytest.raises(BadRecord, match=r"nothing at `key\.id`"):
        found.time_point(b"\xff", value, [("x.y", b"1")], 9)


def test_a_decoder_can_be_plugged_in(tmp_path):
    (tmp_path / "mine.py").write_text("def fields(data): return data.decode().split('|')")
    args = {"subject": "value.0", "purpose": {"const": "ads"}}
    found = mapper(args, decoder=f"{tmp_path}/mine.py:fields", ts="value.1", ts_unit="ms")
    assert found.time_point(None, b"ann|5999", [], 0) == (5, {"consent": {("ann", "ads"): None}})
    with pytest.raises(BadRecord, match="raised UnicodeDecodeError"):
        found.time_point(None, b"\xff", [], 0)
    assert "cannot find the decoder" in failure(mapper, args, decoder="no.such:thing")[0]


def test_a_mapping_that_does_not_fit_the_policy_is_refused_at_the_start():
    assert "must name each argument" in failure(mapper, {"subject": "key"})[0]
    assert "const" in failure(mapper, {"subject": "key", "purpose": "ads"})[2]
