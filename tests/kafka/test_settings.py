import pytest

from enforcer.cli.run import command
from enforcer.deployment.settings import Settings, SourceSettings, load_settings, misspelt_variables
from enforcer.language.loader import load_specification
from enforcer.sources.mapping import Mapper
from enforcer.traces.items import BadRecord
from tests.harness import STARTER
from tests.support import failure


@pytest.fixture
def load(tmp_path):
    def load(text, **flags):
        (tmp_path / "enforcer.toml").write_text(text)
        return load_settings(str(tmp_path / "enforcer.toml"), flags)

    return load


def test_every_option_of_run_is_a_setting():
    assert {option.name for option in command.params} - set(Settings.model_fields) == {"config"}


def test_a_flag_wins_over_a_variable_and_that_over_the_file(load, monkeypatch, tmp_path):
    monkeypatch.setenv("ENFORCER_NAME", "variable")
    monkeypatch.setenv("ENFORCER_CLOCK", "event")
    monkeypatch.setenv("ENFORCER_LEAD", "erasure=2d")
    settings = load('name = "file"\nclock = "wall"\nretention = "2h"\ndata-dir = "d"', name="flag")
    assert (settings.name, settings.clock, settings.retention) == ("flag", "event", 7_200)
    assert (settings.data_dir, settings.lead) == (str(tmp_path / "d"), {"erasure": "2d"})


@pytest.mark.parametrize(
    ("text", "message", "marked", "advice"),
    [
        ('name = "a"\npartitons = 4', "unknown key `partitons`", "partitons", "`partitions`"),
        ('[[sources]]\ntopik = "a"', "unknown key `topik`", "topik", "`topic`"),
        ('clock = "sun"', "'wall' or 'event'", "clock", ""),
        ('skew = "2 fortnights"', "unknown unit", "skew", ""),
        ('name = "a b"', "a name may hold", "name", ""),
        ("name = a", "not valid TOML", "", ""),
        ('sasl_password = "x"', "may not hold a password", None, "sasl_password_file"),
    ],
)
def test_a_fault_in_the_file_is_pointed_at(load, text, message, marked, advice):
    found = failure(load, text)
    assert (message in found[0], found[1], advice in found[2]) == (True, marked, True), found


def test_a_fault_in_a_variable_names_it(load, monkeypatch):
    monkeypatch.setenv("ENFORCER_PARTITIONS", "many")
    monkeypatch.setenv("ENFORCER_BROKERS", "x")
    assert failure(load, "")[0].startswith("ENFORCER_PARTITIONS: it should be a valid integer")
    assert misspelt_variables() == {"ENFORCER_BROKERS": "did you mean `BROKER`?"}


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
