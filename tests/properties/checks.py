"""The properties, checked for the policy and traces of one seed."""

import random
from collections import Counter

from enforcer.analysis.sharding import plan_shards
from enforcer.analysis.verdict import analyse
from enforcer.diagnostics import EnforcerError, Source
from enforcer.engine.engine import Engine
from enforcer.engine.routing import Splitter
from enforcer.language.loader import parse_specification
from enforcer.store.cache import Cache
from tests.properties.allowed import fits_table, is_allowed
from tests.properties.generator import EVENTS, FUTURE, SIGNATURE, Generator, as_mfotl, as_policy
from tests.properties.reference import Reference, parts
from tests.support import MemoryDatabase

TRACES = 4
#: How long the clock runs on after the last input: past every deadline that input can set.
AFTERMATH = 22


def load(rules, as_text, mode="enforce"):
    """The verdict, or None for a policy that is refused."""
    signature = Source("random.sig", SIGNATURE) if as_text is as_mfotl else None
    try:
        specification = parse_specification(Source("random", as_text(rules)), signature, "enfguard")
        verdict = analyse(specification, mode)
    except EnforcerError as error:
        assert "not guarded" in str(error) or "not a variable of" in str(error), error
        return None
    return verdict if verdict.enforceable else None


def observed(events):
    grouped = {}
    for name, args in sorted(events):
        if name != "H":
            grouped.setdefault(name, {})[args] = None
    return grouped


def enforce(verdict, trace, until):
    """The commands, and the enforced trace with the unobservable events back in it."""
    engine, enforced, commands = Engine(verdict.plans), [], []
    engine.on_time_point = lambda ts, events: enforced.append(
        (ts, {(name, args) for name, rows in events.items() for args in rows})
    )
    inputs = {}
    for ts, events in trace:
        commands += engine.step(ts, observed(events))
        inputs[len(enforced) - 1] = events
        enforced[-1][1].update(event for event in events if event[0] == "H")
    commands += engine.close(until)
    return commands, enforced, inputs


def instances(rule, reference):
    """Each (position, bindings, value) of a rule."""
    for position in range(len(reference.trace) if rule.always else 1):
        for env in reference.assignments(rule.variables, {}):
            yield position, env, reference.value(rule.body, position, env)


def values(rules, trace, until):
    reference = Reference(trace, until)
    return {value for rule in rules for _, _, value in instances(rule, reference)}


def check_changes(commands, enforced, inputs):
    """The enforced trace is the input plus the commands, and each command is permitted."""
    for position, (ts, events) in enumerate(enforced):
        before = inputs.get(position, set())
        here = [c for c in commands if c.position == position]
        assert all(command.ts == ts and command.reason for command in here)
        told = sorted((c.action, c.event, c.args) for c in here)
        done = [("cause", *event) for event in events - before]
        done += [("suppress", *event) for event in before - events]
        assert told == sorted(done)
        assert all({"cause": "+", "suppress": "-"}[a] in EVENTS[name][1] for a, name, _ in told)
        if position not in inputs:
            assert all(later > ts for later, _ in enforced[position + 1 :]), "inserted too early"
    both = {c.event for c in commands if c.action == "cause"}
    assert not both & {c.event for c in commands if c.action == "suppress"}


def gist(commands):
    return Counter((c.ts, c.action, c.event, c.args, c.event or c.bindings) for c in commands)


def sharded(verdict, trace, until, shards):
    plan = plan_shards(verdict.plans, verdict.specification.events)
    splitter = Splitter(plan, shards)
    plans, engines = {group.name: group.plans for group in plan.groups}, {}
    commands = []
    for ts, events in trace:
        for shard, shares in splitter.split(observed(events)).items():
            for group, part in shares.items():
                if (shard, group) not in engines:
                    engines[shard, group] = Engine(plans[group])
                commands += engines[shard, group].step(ts, part)
    return commands + [command for engine in engines.values() for command in engine.close(until)]


def restarted(verdict, trace, until):
    """The commands of an engine that is saved, and loaded from bytes, before every step."""
    database, commands = MemoryDatabase(), []
    for item in [*trace, None]:
        cache = Cache(database, 10**6)
        engine = Engine(verdict.plans, cache)
        commands += engine.step(item[0], observed(item[1])) if item else engine.close(until)
        engine.state.save()
        database.write(cache.take_changes())
    return commands


def check_shortcuts(verdict, trace, until):
    """With each event in a time-point of its own, `step_one` gives what `step` does."""
    general, short = Engine(verdict.plans), Engine(verdict.plans)
    for ts, events in trace:
        for name, rows in observed(events).items():
            for row in rows:
                expected = general.step(ts, {name: {row: None}})
                assert short.step_one(ts, name, row) == expected, "a shortcut changed the commands"
    assert short.close(until) == general.close(until), "a shortcut changed the obligations"
    assert short.state.storage.tables == general.state.storage.tables, "a shortcut changed a table"


def check_any_layout(verdict, trace, until, commands, counts, *, restart):
    groups = plan_shards(verdict.plans, verdict.specification.events).groups
    counts["sharded runs with a key"] += any(group.key for group in groups)
    assert gist(sharded(verdict, trace, until, 5)) == gist(commands), (
        "sharding changed the commands"
    )
    check_shortcuts(verdict, trace, until)
    if restart:
        assert restarted(verdict, trace, until) == commands, "a restart changed the commands"


def check_enforcement(rules, verdict, traces, counts):
    for number, trace in enumerate(traces):
        until = trace[-1][0] + AFTERMATH
        commands, enforced, inputs = enforce(verdict, trace, until)
        counts["enforced traces"] += 1
        counts["commands"] += len(commands)
        assert False not in values(rules, enforced, until), f"unsound on {trace}: {enforced}"
        check_changes(commands, enforced, inputs)
        if verdict.transparent:
            if enforced == trace or values(rules, trace, until) == {True}:
                counts["compliant traces"] += 1
                assert enforced == trace, f"not transparent on {trace}: {enforced}"
            else:
                assert enforce(verdict, enforced, until)[1] == enforced, f"changed {enforced} again"
        check_any_layout(verdict, trace, until, commands, counts, restart=number == 0)


def check_monitoring(rule, verdict, traces, counts):
    nodes = list(parts(rule.body))
    # These wait until all that they read is in, though less may sometimes decide them.
    waits = any(n[0] in FUTURE for n in nodes) and any(
        n[0] in ("aggregate", "compare", "let") or "+" in str(n) for n in nodes
    )
    hidden = any(n[:2] == ("event", "H") for n in nodes)
    for number, trace in enumerate(traces):
        until = trace[-1][0] + 2 * AFTERMATH
        engine, reported = Engine(verdict.plans), []
        for count, (ts, events) in enumerate(trace, 1):
            reported += engine.step(ts, observed(events))
            if not hidden and not waits and number == 0:
                _check_complete(rule, Reference(trace[:count], ts - 1), reported)
        reported += engine.close(until)
        reference = Reference(trace, until)
        if not hidden and not (waits and any(n[0] == "next" and n[1][1] is None for n in nodes)):
            _check_complete(rule, reference, reported)
        for violation in reported:
            assert (violation.action, violation.ts) == ("violation", trace[violation.position][0])
            known = {name: x for name, x in violation.bindings if name in rule.variables}
            for env in reference.assignments([v for v in rule.variables if v not in known], known):
                value = reference.value(rule.body, violation.position, env)
                assert value is not True, f"false alarm on {trace}: {violation[:3]} {env}"
        if len(verdict.plans) == 1 and len(verdict.plans[0].step.children) == 1:
            assert len({(v.position, frozenset(v.bindings)) for v in reported}) == len(reported)
        counts["monitored traces"] += 1
        counts["violations"] += len(reported)
        check_any_layout(verdict, trace, until, reported, counts, restart=number == 0)


def _check_complete(rule, reference, reported):
    for position, env, value in instances(rule, reference):
        if value is False:
            assert any(
                v.position == position and all(env.get(name, x) == x for name, x in v.bindings)
                for v in reported
            ), f"missed {env} at {position} of {reference.trace}"


def check_per(rule, traces, counts):
    """With `per x`, the rule holds on each x's own time-points, and shards or not as it says."""
    verdict = load([rule], lambda rules: as_policy(rules, per=True))
    mentions = [node for node in parts(rule.body) if node[0] == "event" and node[1] != "H"]
    # Only where simplification has dropped no event is it plain which time-points are x's own.
    if not verdict or any(
        n[0] in ("true", "false", "compare", "aggregate", "clock") for n in parts(rule.body)
    ):
        return
    counts["policies with per"] += 1
    for trace in traces:
        until = trace[-1][0] + AFTERMATH
        commands, enforced, _ = enforce(verdict, trace, until)
        for x in Reference(enforced, until).domain:
            own = [
                (ts, events)
                for ts, events in enforced
                if any(
                    name == event and ("x" not in args or row[args.index("x")] == x)
                    for name, row in events
                    for _, event, args in mentions
                )
            ]
            for position, env, value in instances(rule, Reference(own, until)):
                assert value is not False or env["x"] != x, (
                    f"unsound per {x} at {position}: {trace}"
                )
        check_any_layout(verdict, trace, until, commands, counts, restart=False)


def check_seed(seed):
    """Check every property on one random policy, and count what was covered."""
    generator, counts = Generator(random.Random(seed)), Counter(policies=1)
    rules = generator.policy(fits_table)
    traces = [generator.trace() for _ in range(TRACES)]
    as_text = as_policy if seed % 2 else as_mfotl
    try:
        verdict = load(rules, as_text)
        counts["allowed by the table"] += (allowed := is_allowed(rules))
        assert verdict or not allowed, "the table allows a policy that `check` refuses"
        if verdict:
            counts["accepted"] += 1
            counts["transparent"] += verdict.transparent
            check_enforcement(rules, verdict, traces, counts)
        # In `.mfotl`, ALWAYS ALWAYS f is the rule f, and is reported where f fails.
        nested = any(node[:2] == ("always", (0, None)) for node in parts(rules[0].body))
        if monitored := load(rules[:1], as_policy if nested else as_text, "monitor"):
            counts["monitored"] += 1
            check_monitoring(rules[0], monitored, traces, counts)
        if seed % 4 == 0 and rules[0].variables and rules[0].always:
            check_per(rules[0], traces, counts)
    except Exception as error:
        error.add_note(f"seed {seed}:\n{as_mfotl(rules)}")
        raise
    return counts
