import pytest

from enforcer.analysis.verdict import analyse
from enforcer.engine import Engine, MemoryStorage
from tests.properties.generator import ONTOLOGY
from tests.support import commands, failure, mfotl, policy, run


def rules(*bodies):
    return " AND ".join(f"(ALWAYS FORALL x. {body})" for body in bodies)


def test_nothing_is_caused_on_account_of_a_suppressed_event():
    both = rules("C(x) IMPLIES:R B(x) AND EVENTUALLY[0,3] E(x,x)", "C(x) IMPLIES A(x)")
    assert run(both, "@0 C(1)", 9) == ["@0 suppress C(1)"]


def test_a_cause_is_taken_back_if_it_leads_to_suppressing_its_own_trigger():
    both = rules("C(x) IMPLIES:R B(x)", "NOT (B(x) AND:R C(x))")
    assert run(both, "@0 C(1)") == ["@0 suppress C(1)"]


def test_a_rule_does_not_suppress_for_an_event_that_another_suppresses():
    both = rules("K(x,x) AND C(x) IMPLIES:L FALSE", "NOT C(x)")
    assert run(both, "@0 K(1,1) C(1)") == ["@0 suppress C(1)"]


def test_a_suppressed_event_never_happened_and_a_caused_one_did():
    history = rules(
        "C(x) IMPLIES A(x)", "A(x) IMPLIES B(x)", "K(x,x) IMPLIES (ONCE C(x)) OR ONCE B(x)"
    )
    assert run(history, "@0 C(1) A(2)\n@1 K(1,1) K(2,2)") == [
        "@0 suppress C(1)",
        "@0 cause B(2)",
        "@1 suppress K(1, 1)",
    ]


def test_a_deadline_is_met_by_any_input_at_its_timestamp():
    due = rules("A(x) IMPLIES EVENTUALLY[0,5] B(x)")
    assert run(due, "@0 A(1) A(2)\n@5\n@5 tick()\n@5 B(1)") == ["@5 cause B(2)"]
    assert run(due, "@0 A(1)\n@4") == []


def test_an_open_obligation_already_guarantees_a_future_condition():
    both = rules("A(x) IMPLIES EVENTUALLY[0,5] B(x)", "C(x) IMPLIES:L EVENTUALLY[0,3] B(x)")
    assert run(both, "@0 A(1)\n@1 C(1)\n@2 C(1) C(2)", 9) == [
        "@1 suppress C(1)",
        "@2 suppress C(2)",
        "@5 cause B(1)",
    ]


def test_a_witness_is_a_known_value_if_there_is_one_and_else_the_default():
    some = rules("A(x) IMPLIES EXISTS y. B(y) AND E(x,y)")
    assert run(some, "@0 A(1) B(7)\n@1 A(2)") == [
        "@0 cause E(1, 7)",
        "@1 cause B(0)",
        "@1 cause E(2, 0)",
    ]
    assert run("EXISTS s, a. say(s) AND total(1, a)", "@0") == [
        '@0 cause say("")',
        "@0 cause total(1, 0.0)",
    ]


def test_month_ends_fire_in_order_though_they_were_asked_for_out_of_order():
    january_30, hour = 1_769_731_200, 3_600
    log = f"@{january_30 + 23 * hour} A(1)\n@{january_30 + 25 * hour} A(2)"
    found = commands(rules("A(x) IMPLIES EVENTUALLY[0,1M] B(x)"), log, 2 * 10**9)
    february_28 = january_30 + 29 * 24 * hour
    assert [(c.ts - february_28, c.args) for c in found] == [(hour, (2,)), (23 * hour, (1,))]


def test_a_later_event_does_not_shorten_a_calendar_window():
    january_30, hour = 1_769_731_200, 3_600
    end = january_30 + 29 * 24 * hour + 23 * hour
    log = (
        f"@{january_30 + 23 * hour} A(1)\n@{january_30 + 25 * hour} A(1)\n@{end} "
        f"C(1)\n@{end + 1} C(1)"
    )
    assert run(rules("C(x) IMPLIES ONCE[0,1M] A(x)"), log) == [f"@{end + 1} suppress C(1)"]


def test_a_lead_acts_early_and_tells_the_true_deadline():
    early = mfotl(rules("A(x) IMPLIES EVENTUALLY[2,9] B(x)"), leads={"test": "3"})
    assert [(c.ts, c.duty) for c in commands(early, "@10 A(1)", 99)] == [(16, (10, 19))]


def test_per_passes_over_the_time_points_of_other_keys():
    rule = "rule r {} whenever A(x) require next B(x)"
    log = "@0 A(1)\n@1 A(2)\n@2 B(1)\n@3 A(2)"
    assert run(policy(ONTOLOGY + rule.format("per x")), log) == ["@3 cause B(2)"]
    assert run(policy(ONTOLOGY + rule.format("")), log) == ["@1 cause B(1)", "@2 cause B(2)"]


def test_a_monitored_rule_sees_the_enforced_trace_and_changes_nothing():
    text = (
        "rule gate whenever C(x) require A(x)\nmonitored rule seen whenever C(x) require "
        "within 2 B(x)"
    )
    assert run(policy(ONTOLOGY + text), "@0 C(1) C(2) A(2)", 9) == [
        "@0 suppress C(1)",
        "@0 violation {'x': 2}",
    ]


@pytest.mark.parametrize(
    ("operator", "values"),
    [("SUM", [1, 4, 11, 7]), ("MIN", [1, 1, 1, 7]), ("MAX", [1, 3, 7, 7]),
     ("AVG", [1, 2, 11 / 3, 7]), ("MED", [1, 2, 3, 7]), ("STD", [0, 1, (56 / 9) ** 0.5, 0])],
)  # fmt: skip
def test_aggregates_follow_their_window_and_have_no_row_for_an_empty_group(operator, values):
    sums = (
        f"ALWAYS FORALL u, s. A(u) AND s <- {operator}(a; u; ONCE[0,2] pay(u,a)) "
        "IMPLIES:R total(u,s)"
    )
    log = "@0 A(1) pay(1,1)\n@0 A(1) pay(1,3) pay(2,9)\n@2 A(1) pay(1,7)\n@3 A(1)\n@5 A(1)"
    assert [c.args[1] for c in commands(sums, log)] == values


def test_of_nothing_only_sum_and_count_have_a_value():
    assert run("ALWAYS FORALL s. s <- CNT(x; ; A(x)) IMPLIES B(s)", "@0") == ["@0 cause B(0)"]
    assert run("ALWAYS FORALL s. s <- MAX(x; ; A(x)) IMPLIES B(s)", "@0") == []


def test_a_float_sum_does_not_drift_as_rows_leave():
    sums = "ALWAYS FORALL u, s. A(u) AND s <- SUM(a; u; ONCE[0,1] pay(u,a)) IMPLIES:R total(u,s)"
    assert run(sums, "@0 pay(1,1e20)\n@1 pay(1,0.1)\n@2 A(1)") == ["@2 cause total(1, 0.1)"]


def test_terms_compute_as_the_reference_says():
    terms = (
        'B(-7 / 2) AND B(-7 MOD 2) AND B(2 ** 70) AND B(match("abc", "a.")) AND '
        "B(int_of_float(2.9))"
    )
    texts = 'say(substr("hello", 1, 3) ^ string_of_int(4) ^ string_of_float(float_of_int(1) /. 4.))'
    assert [c.args[0] for c in commands(f"{terms} AND {texts}", "@0")] == [
        -3,
        -1,
        2**70,
        1,
        2,
        "el40.25",
    ]


FUNCTIONS = """
def f(x): return 10 // x
def g(x): return x + 1
def top(rows):
    assert [0] not in rows
    return [[rank, value] for rank, (value,) in enumerate(rows[::-1][:2])]
"""


def with_functions(text):
    return mfotl(text, functions=FUNCTIONS)


def test_a_users_aggregate_maps_rows_to_rows():
    best = with_functions("ALWAYS FORALL r, v. [r, v] <- top([y]; ; ONCE A(y)) IMPLIES E(r, v)")
    assert run(best, "@0 A(5) A(9) A(7)") == ["@0 cause E(0, 9)", "@0 cause E(1, 7)"]


@pytest.mark.parametrize(
    "condition",
    [
        "f(x) > 0",
        "NOT f(x) < 0",
        "1 / x >= 0",
        "NOT ONCE A(f(x))",
        "NOT ONCE (EXISTS y. D(x,y) AND f(y) < 0)",
        "FORALL y. y = f(x) IMPLIES y > 0",
        "FORALL y. (y = f(x) OR A(y)) IMPLIES y > 0",
        "FORALL r, v. [r, v] <- top([y]; x; ONCE D(x,y)) IMPLIES v > 0",
    ],
)
def test_when_a_function_has_no_value_the_action_is_not_allowed(condition):
    guarded = with_functions(rules(f"C(x) IMPLIES {condition}"))
    assert run(guarded, "@0 D(0,0) D(2,2)\n@1 C(0)\n@2 C(2)") == ["@1 suppress C(0)"]


def test_what_cannot_be_computed_cannot_be_caused_and_is_reported():
    assert run(with_functions(rules("A(x) IMPLIES B(f(x))")), "@0 A(0) A(5)") == [
        "@0 cause B(2)",
        "@0 violation {'x': 0}",
    ]


def test_a_function_that_is_not_stable_as_declared_does_not_hang_the_engine():
    *_, last = commands(with_functions(rules("B(x) IMPLIES B(g(x))")), "@0 B(0)")
    assert (last.action, "not stable" in last.reason) == ("violation", True)


def test_a_function_with_no_implementation_is_named():
    assert "--functions" in failure(run, rules("C(x) IMPLIES f(x) > 0"), "")[2]
    assert "does not define" in failure(mfotl, rules("C(f(x))"), functions="def ff(x): pass")[0]


@pytest.mark.parametrize(
    ("body", "log", "reason"),
    [
        (
            "C(x) IMPLIES NOT A(x) SINCE D(x,x)",
            "@1 D(1,1)\n@2 A(1)\n@3 C(1)",
            "A(1) at 2, and no D(1, 1) since",
        ),
        ("C(x) IMPLIES ONCE[0,5] A(x)", "@1 A(1)\n@9 C(1)", "no A(1) within [0,5]"),
        ("C(x) IMPLIES NOT ONCE A(x)", "@1 A(1)\n@9 C(1)", "A(1) at 1"),
        ("C(x) IMPLIES x < 3 AND A(x)", "@1 C(5) A(5)", "5 >= 3"),
        ("C(x) IMPLIES NOT H(x)", "@1 C(5)", "H(5) cannot be ruled out"),
        ("A(x) IMPLIES EVENTUALLY[0,5] B(x)", "@1 A(1)\n@9", "A(1) at 1; B(1) is due by 6"),
    ],
)
def test_the_reason_gives_the_deciding_fact(body, log, reason):
    (command,) = commands(rules(body), log)
    assert (command.reason, dict(command.bindings)) == (reason, {"x": command.args[0]})


def test_state_that_no_formula_can_reach_is_dropped():
    windows = rules(
        "C(x) IMPLIES ONCE[2,5] A(x)",
        "C(x) IMPLIES NOT D(x,x) SINCE[0,5] A(x)",
        "C(x) IMPLIES HISTORICALLY[0,5] A(x)",
        "A(x) IMPLIES (EVENTUALLY[0,5] B(x)) AND ALWAYS[0,5] NOT K(x,x)",
        "C(x) AND s <- SUM(y; x; ONCE[0,5] D(x,y)) IMPLIES s < 9",
    )
    storage = MemoryStorage()
    log = "".join(f"@{n} A({n}) D({n - 1},{n - 1})\n" for n in range(2_000))
    assert len(commands(windows, log, 10**8, storage=storage)) == 2_000
    assert {name for name, rows in storage.tables.items() if rows} == {"history"}
    assert len(storage.tables["history"]) < 30
    assert not any(index.sets for index in storage.indexes.values())


def test_users_text_stays_out_of_the_generated_code():
    nasty = '"\\" + __import__(\\"os\\").abort() + \\" {0} \\n"'
    text = f"""suppressable event événement(lambda: string, print: string)
        rule __import__ cites {nasty} forbid événement(None, now) and now = {nasty}"""
    specification = policy(text)
    assert "abort" not in Engine(analyse(specification).plans).source
    (command,) = commands(specification, f'@0 événement("{{1}}", {nasty})')
    assert dict(command.bindings) == {
        "None": "{1}",
        "now": '" + __import__("os").abort() + " {0} \n',
    }


def test_a_leading_forall_gives_one_violation_for_each_value_in_either_format():
    native = policy("event A(x: int) event D(x: int) rule r require forall x. A(x) implies D(x)")
    for given in (native, rules("A(x) IMPLIES B(x)")):
        assert sorted(run(given, "@0 A(1) A(2)", mode="monitor")) == [
            "@0 violation {'x': 1}",
            "@0 violation {'x': 2}",
        ]


def test_a_doubled_always_is_reported_once_where_its_body_fails():
    doubled = "ALWAYS ALWAYS FORALL x. NOT A(x)"
    assert run(doubled, "@0\n@1\n@2 A(1)", mode="monitor") == ["@2 violation {'x': 1}"]
