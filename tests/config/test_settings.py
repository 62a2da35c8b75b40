import pytest

from enforcer.cli.run import command
from enforcer.config.settings import Settings, load_settings, misspelt_variables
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
