import json
import os
import pty
import subprocess
import sys
import time

from enforcer.diagnostics import Source
from enforcer.language.syntax.formatter import format_policy
from tests.harness import ROOT, STARTER
from tests.harness.schemas import conforming
from tests.support import enforcer

STORY = STARTER.with_suffix(".log")


def test_check_and_replay_load_no_kafka_code():
    for args in (["check", STARTER], ["replay", STARTER, STORY]):
        result = enforcer(*args, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
        assert "enforcer.engine" in result.stderr
        assert [word for word in ("kafka", "faust", "rocksdict") if word in result.stderr] == []


def test_monitor_mode_exits_1_and_gives_each_violation_its_time_point():
    result = enforcer("replay", STARTER, STORY, "--mode", "monitor", "--json")
    violations = conforming("command", list(map(json.loads, result.stdout.splitlines())))
    assert result.returncode == 1
    assert [(v["tp"], v["rule"], v["bindings"]["subject"]) for v in violations] == [
        (2, "lawful_use", "bob"),
        (4, "lawful_use", "ann"),
        (5, "erasure", "ann"),
    ]


def test_timestamps_that_look_like_milliseconds_are_judged_with_a_warning(tmp_path):
    for ts, is_odd in ((1767603600, False), (1767603600000, True)):
        (tmp_path / "a.log").write_text(f"@{ts} use(bob, email, ads);")
        (tmp_path / "a.jsonl").write_text(
            json.dumps({"ts": ts, "name": "use", "args": ["bob", "email", "ads"]})
        )
        for name in ("a.log", "a.jsonl"):
            result = enforcer("replay", STARTER, tmp_path / name)
            assert result.returncode == 0 and result.stdout.startswith(f"@{ts} suppress")
            assert (f"reached {ts}, which was read as seconds" in result.stderr) == is_odd


def test_the_enforced_trace_complies(tmp_path):
    enforcer("replay", STARTER, STORY, "--trace", tmp_path / "out.log")
    result = enforcer("replay", STARTER, tmp_path / "out.log", "--mode", "monitor")
    assert (result.returncode, result.stdout, "7 time-points" in result.stderr) == (0, "", True)


def test_the_summary_counts_what_is_still_open():
    result = enforcer("replay", STARTER, "-", stdin='@1 erasure_request("ann")')
    assert result.stderr.splitlines()[-1].split() == ["erasure", "0", "0", "0", "1"]


def test_bad_input_exits_2_with_its_place_and_keeps_the_commands_before_it():
    result = enforcer("replay", STARTER, "-", "--json", stdin="@5 use(a, b, c);\n@4 use(a, b, c)\n")
    assert (result.returncode, len(result.stdout.splitlines())) == (2, 1)
    assert result.stderr.startswith("<stdin>:2:1: error: timestamps may not fall")
    assert enforcer("check", "absent.policy").returncode == 2
    assert "needs a signature" in enforcer("check", ROOT / "examples/article7/final.mfotl").stderr
    assert "No space left" in enforcer("replay", STARTER, STORY, "--trace", "/dev/full").stderr


def test_a_policy_that_cannot_be_enforced_exits_1_from_check_and_replay(tmp_path):
    weak = tmp_path / "weak.policy"
    weak.write_text(STARTER.read_text().replace("causable ", ""))
    checked, replayed = enforcer("check", weak, "--json"), enforcer("replay", weak, STORY)
    assert (checked.returncode, replayed.returncode, replayed.stdout) == (1, 1, "")
    assert {"event": "erase", "make": "causable"} in [
        each
        for repair in json.loads(checked.stdout)["rules"][1]["repairs"]
        for each in repair["capabilities"]
    ]


def test_a_failing_scenario_shows_expected_beside_actual(tmp_path):
    wrong = tmp_path / "wrong.policy"
    wrong.write_text(
        STARTER.read_text().replace("at 1 month", "at 40 days") + 'rule idle forbid use(_, _, "x")'
    )
    result = enforcer("test", wrong)
    rows = [" ".join(line.split()) for line in result.stdout.splitlines()]
    assert result.returncode == 1
    assert {
        '31 days - cause erase("ann")',
        '40 days cause erase("ann") -',
        "No scenario triggers: idle",
    } < set(rows)


def test_a_long_replay_shows_progress_on_a_terminal(tmp_path):
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "enforcer", "replay", STARTER, "-"]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=theirs
    ) as process:
        os.close(theirs)
        # Once this command is out, the replay is under way, and the wait counts towards its time.
        process.stdin.write(b"@1 use(a, b, c);\n")
        process.stdin.flush()
        process.stdout.readline()
        time.sleep(1.1)
        process.communicate(b'@1 consent("a","b");\n' * 20_000)
    assert "20,000 time-points, " in os.read(ours, 4_096).decode()
    os.close(ours)


def test_init_writes_files_that_work_and_overwrites_nothing(tmp_path):
    assert enforcer("init", "new", cwd=tmp_path).returncode == 0
    assert "3 passed" in enforcer("test", "new/main.policy", cwd=tmp_path).stdout
    assert "exists already" in enforcer("init", "new", cwd=tmp_path).stderr


def test_fmt_sets_the_layout_and_keeps_every_comment(tmp_path):
    messy = """

  # first
suppressable
   event  use (s:string,n:int)   # beside



event a( ) rule r cites "x","y" whenever use(s,n)  # why
# above
   require once[ 1,2 days ] a()  or (n> -1 and
 n-1<3
 )unless exists t . t<-sum(m;;use(_,m))
# last"""
    tidy = """# first
suppressable event use(s: string, n: int)  # beside

event a()
rule r cites "x", "y"
    whenever use(s, n)  # why
    # above
    require once [1, 2 days] a() or (n > -1 and
        n - 1 < 3
    )
    unless exists t. t <- sum(m; ; use(_, m))
# last
"""
    assert format_policy(Source("messy", messy)) == tidy
    path = tmp_path / "messy.policy"
    path.write_text(messy)
    codes = [enforcer("fmt", *flags, path).returncode for flags in (["--check"], [], ["--check"])]
    assert (codes, path.read_text()) == ([1, 0, 0], tidy)


def test_send_and_tail_talk_to_a_running_deployment(on_embedded):
    on_embedded.start(STARTER).ready()
    where = "--broker", on_embedded.broker, "--name", on_embedded.name
    use = "send", "use", "subject=ann", "item=email", "purpose=ads", *where
    refused = enforcer(*use)
    assert (refused.returncode, refused.stdout.startswith("suppressed by lawful_use: no")) == (
        1,
        True,
    )
    assert enforcer("send", "consent", "subject=ann", "purpose=ads", *where).returncode == 0
    assert enforcer(*use).stdout == "accepted\n"
    assert "did you mean `consent`?" in enforcer("send", "consnet", *where).stderr
    tail = "tail", "--from-start", "--count", 1, *where
    assert 'suppress use("ann", "email", "ads")' in enforcer(*tail).stdout
    assert "unknown event `consnet`" in enforcer(*tail, "--rejected").stdout
    assert "there is no deployment" in enforcer(*tail[:-1], "other").stderr
