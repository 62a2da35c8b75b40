"""An inquiry stays in the shard's log, so one that failed would stop the shard at every start."""

import pytest

from enforcer.engine import Engine
from enforcer.wire.control import Inquiry
from tests.harness.deployment import consent
from tests.simulation.rig import Rig, RigShard


@pytest.fixture(scope="module")
def shard():
    rig = Rig()
    rig.send(0, consent("ann"))
    rig.router(0, 1).run()
    return RigShard(rig).run().shard


@pytest.mark.parametrize(
    ("condition", "words"),
    [
        ("eventually has_consent(s, p)", "the future"),
        ("eventually within 5 has_consent(s, p)", "the future"),
        ('has_consent(s, "ads") and forall p. has_consent(s, p)', "no rule keeps"),
    ],
)
def test_a_condition_that_no_table_can_answer_is_refused(shard, condition, words):
    assert words in shard.inspect(Inquiry(where=condition))["error"]


def test_an_unexpected_error_is_an_answer_and_the_shard_goes_on(shard, monkeypatch, caplog):
    with monkeypatch.context() as patch:
        patch.setattr(Engine, "inspect", lambda _, key, *__: {}[key])
        answer = shard.inspect(Inquiry(key="ann"))
    assert "KeyError" in answer["error"] and "ann" not in answer["error"]
    assert "an inquiry has failed" in caplog.messages
    assert shard.inspect(Inquiry(where="has_consent(s, p)"))["matches"] == [
        {"s": "ann", "p": "ads"}
    ]
