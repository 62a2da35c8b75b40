"""What users built on the released GDPR pack still loads, and its deployments lose nothing."""

import json
import subprocess
import sys

import pytest

from enforcer.analysis.sharding import plan_shards
from enforcer.analysis.verdict import analyse
from enforcer.engine import recovered
from enforcer.lifecycle.layout import layout_of
from enforcer.plan.layout import Layout
from tests.harness import release
from tests.support import policy

FILES = ["all", *(f"art{n}" for n in (5, 6, 7, 11, 12, 13, 15, 16, 17, 18, 19, 20, 21, 33))]
_DESCRIBE = """
import json
from enforcer.analysis.sharding import plan_shards
from enforcer.analysis.verdict import analyse
from enforcer.diagnostics import Source
from enforcer.language.loader import parse_specification
from enforcer.kafka.layout import layout_of
found = {{}}
for name in {files}:
    spec = parse_specification(Source("ours.policy", f'import "gdpr/{{name}}.policy"'))
    found[name] = {{
        "layout": layout_of(spec, plan_shards(analyse(spec).plans, spec.events), 4, None).dump(),
        "events": [str(event) for event in spec.events.values()],
        "rules": [rule.name for rule in spec.rules],
        "parameters": [each.name for each in spec.parameters],
        "definitions": [
            [each.name.text, len(each.parameters)] for r in spec.rules for each in r.definitions
        ],
    }}
print(json.dumps(found))
"""


@pytest.fixture(scope="module")
def released(old_worker, tmp_path_factory):
    script = tmp_path_factory.mktemp("release") / "describe.py"
    script.write_text(_DESCRIBE.format(files=FILES))
    command = [sys.executable, *release.FIRST.python(script)]
    return json.loads(subprocess.check_output(command, cwd=script.parent))


def test_each_file_keeps_its_names_and_goes_on_from_its_state(released):
    for name, then in released.items():
        now = policy(f'import "gdpr/{name}.policy"')
        assert set(then["events"]) <= set(map(str, now.events.values()))
        assert set(then["rules"]) <= {rule.name for rule in now.rules}
        assert set(then["parameters"]) <= {each.name for each in now.parameters}
        defined = [[each.name.text, len(each.parameters)] for each in now.definitions]
        assert [each for each in then["definitions"] if each not in defined] == []
        shards = plan_shards(analyse(now).plans, now.events)
        earlier, layout = Layout.load(then["layout"]), layout_of(now, shards, 4, None)
        kept = set(recovered(now, shards, layout, earlier))
        assert list(layout.losses(earlier, kept)) == [], name
