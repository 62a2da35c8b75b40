"""The key column of each table."""

import pytest

from enforcer.analysis.keys import KeyColumn, KeyColumns
from enforcer.analysis.sharding import plan_shards
from enforcer.analysis.verdict import analyse
from enforcer.model.tree import Since
from enforcer.model.values import Type
from tests.support import mfotl

SIGNATURE = "use(item:int, user:string)- grant(item:int, user:string) hold(item:int, why:string)"
UNSHARDED = " AND PREVIOUS TRUE"


def column_of(demand):
    """In the table of the demand's ONCE. The variables are named to mislead."""
    text = f"ALWAYS FORALL subject, k. use(subject, k) IMPLIES ({demand})"
    verdict = analyse(mfotl(text, signature=SIGNATURE))
    (group,) = plan_shards(verdict.plans, verdict.specification.events).groups
    once = next(n for n in group.plans[0].rule.body.walk() if isinstance(n, Since))
    return KeyColumns.of(group, verdict.specification.events).column_in(once, once.free)


@pytest.mark.parametrize(
    ("demand", "column"),
    [
        ("ONCE grant(subject, k)", KeyColumn(1, Type.STRING)),
        ('(ONCE hold(0, "x")) AND grant(subject, k)', None),
        ("(ONCE grant(subject, k))" + UNSHARDED, KeyColumn(1, Type.STRING)),
        ("(ONCE hold(subject, k))" + UNSHARDED, KeyColumn(0, Type.INT, is_assumed=True)),
    ],
)
def test_it_follows_the_events_and_not_the_names_of_variables(demand, column):
    assert column_of(demand) == column


def test_a_key_is_read_as_the_column_stores_it():
    assert [KeyColumn(0, kind).read("1.50") for kind in (Type.INT, Type.FLOAT, Type.DECIMAL)] == [
        None,
        1.5,
        "1.5",
    ]
    assert not KeyColumn(0, Type.INT).owns((None,), "no number")
