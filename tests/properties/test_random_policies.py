"""The quick share of the random policies. `make properties` runs 20,000."""

from collections import Counter

import pytest

from tests.properties.checks import check_seed

BATCH = 50


@pytest.mark.parametrize("first", range(0, 8 * BATCH, BATCH))
def test_every_property_holds(first):
    counts = sum(map(check_seed, range(first, first + BATCH)), Counter())
    # A generator that no longer reaches these would leave the properties true for nothing.
    assert counts["accepted"] > BATCH / 2
    for covered in ("commands", "violations", "compliant traces", "sharded runs with a key"):
        assert counts[covered] > 10
