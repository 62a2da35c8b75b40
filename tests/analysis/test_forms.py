import pytest

from enforcer.analysis.forms import forms_for, with_forms
from enforcer.client import StandIn
from enforcer.ingest.sources.reader import FastReader, events_in
from enforcer.traces.log import LogReader
from enforcer.traces.records import load_json, read_record
from tests.harness import STARTER
from tests.support import enforcer, failure, policy

SPECIFICATION = policy("""
event joined(email: string, list: string)
event alias(old: string, new: string)
event paid(payer: string, amount: int)
event other(email: string)
suppressable event mail(to: string, list: string)
rule known whenever mail(to, list) require exists e. once joined(e, list) and e = to
rule limit whenever mail(to, "Offers") require count(paid(to, _) within 1 day) < 3
""")


def test_what_the_rules_compare_with_a_normalised_argument_is_normalised_too():
    steps = ("lower", "trim")
    assert forms_for(SPECIFICATION, [("joined.email", ["trim"]), ("payer", ["lower"])]) == {
        "joined": (steps, ()),
        "paid": (steps, ()),
        "mail": (steps, ()),
    }
    assert "other" in forms_for(SPECIFICATION, [("email", ["trim"])])


def test_what_could_never_match_is_refused():
    assert failure(forms_for, SPECIFICATION, [("mail.list", ["lower"])])[2] == 'write "offers"'
    assert "no string argument" in failure(forms_for, SPECIFICATION, [("amount", ["trim"])])[0]


@pytest.mark.parametrize("given", ["ANN ", "\u00a0ann\u200b", "\uff21nn"])
def test_every_reader_gives_the_same_key(given):
    events = with_forms(
        SPECIFICATION, forms_for(SPECIFICATION, [("to", ["nfkc", "casefold", "trim"])])
    ).events
    one = f'{{"name": "mail", "args": {{"to": "{given}", "list": "A"}}}}'
    wanted = {"mail": {("ann", "A"): None}}
    assert read_record(load_json(one), events, 0).events == wanted
    assert FastReader(events).read(one.encode())[2] == ("ann", "A")
    assert events_in(FastReader(events).read(f'{{"events": [{one}, {one}]}}'.encode())[0]) == wanted
    assert next(LogReader("", events).read([f'@0 mail("{given}", "A");'])).events == wanted


def test_the_stand_in_and_replay_normalise_as_the_settings_do(tmp_path):
    (config := tmp_path / "enforcer.toml").write_text('normalize = { subject = "lower" }')
    client = StandIn(STARTER, config=config).client()
    client.report("consent", subject="Ann", purpose="ads")
    assert client.ask("use", subject="ANN", item="email", purpose="ads")
    log = '@1 consent("Ann", "ads");\n' + '@2 use("ANN", "email", "ads");\n' * 3
    assert enforcer("replay", STARTER, "-", "--config", config, stdin=log).stdout == ""
    assert enforcer("replay", STARTER, "-", stdin=log).stdout.count("suppress") == 3
