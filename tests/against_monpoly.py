"""`python -m tests.against_monpoly BINARY COUNT`: random queries, here and in MonPoly."""

import ast
import json
import random
import re
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

from click.testing import CliRunner

from enforcer.cli.replay import command

SIGNATURE = "p(a:int)\nq(a:int)\nr(a:int, b:int)\ns(a:int, b:int)\nz()\n"
_EVENTS = {0: ["z"], 1: ["p", "q"], 2: ["r", "s"]}


class Queries:
    """Most are within the fragment that MonPoly can monitor."""

    def __init__(self, seed):
        self.draw = random.Random(seed)

    def interval(self, *, is_bounded):
        low = self.draw.choice([0, 0, 1, 2])
        high = f"{low + self.draw.randint(1, 4)}{self.draw.choice(']])')}"
        start = self.draw.choice("[[(") if high[-1] == "]" else "["
        return f"{start}{low},{high if is_bounded or self.draw.random() < 0.6 else '*)'}"

    def term(self, names):
        one, other = self.draw.choice(names), self.draw.choice([*names, "1", "2"])
        forms = [one, f"{one} + {other}", f"{one} * 2 - {other}", f"{one} MOD 2 + 1", f"{one} / 2"]
        return self.draw.choice([*forms, f"f2i(i2f({one}) / 2.0)", f"s2i(i2s({one}))"])

    def formula(self, names, depth):
        """One whose free variables are just ``names``."""
        draw, below = self.draw, depth - 1
        if not depth:
            return f"{draw.choice(_EVENTS[len(names)])}({','.join(draw.sample(names, len(names)))})"
        some, fresh = draw.sample(names, draw.randint(0, len(names))), f"v{depth}"
        whole, part = (self.bracketed(self.formula(each, below)) for each in (names, some))
        past, future = self.interval(is_bounded=False), self.interval(is_bounded=True)
        negated = draw.choice(["", "NOT "])
        forms = [
            f"{whole} AND {negated}{part}",
            f"{whole} OR {self.bracketed(self.formula(names, below))}",
            f"{draw.choice(['ONCE', 'PREVIOUS'])}{past} {whole}",
            f"{draw.choice(['EVENTUALLY', 'NEXT'])}{future} {whole}",
            f"{negated}{part} SINCE{past} {whole}",
            f"{negated}{part} UNTIL{future} {whole}",
        ]
        if len(names) < 2:
            forms.append(f"EXISTS {fresh}. {self.bracketed(self.formula([*names, fresh], below))}")
        if names:
            result, *groups = names
            operator = draw.choice(["CNT", "SUM", "MIN", "MAX"])
            body = self.bracketed(self.formula([*groups, fresh], below))
            forms += [
                f"{whole} AND {negated}{self.term(names)} {draw.choice(['=', '<', '>='])} 2",
                f"{result} <- {operator} {fresh}{'; ' * len(groups)}{''.join(groups)} {body}",
            ]
        return draw.choice(forms)

    def bracketed(self, formula):
        """Without brackets, the two must also agree on how operators bind."""
        return f"({formula})" if self.draw.random() < 0.85 else formula

    def log(self):
        now, lines = 0, []
        for _ in range(self.draw.randint(3, 12)):
            now += self.draw.choice([0, 1, 1, 2, 4])
            events = (
                f"{name}({','.join(str(self.draw.randint(0, 3)) for _ in range(arity))})"
                for arity in self.draw.choices([0, 1, 1, 2, 2], k=self.draw.randint(0, 6))
                for name in [self.draw.choice(_EVENTS[arity])]
            )
            lines.append(f"@{now} {' '.join(events)}\n")
        # MonPoly never answers where a NEXT leads to a future operator beyond the log's end.
        return "".join(lines + [f"@{100 * n}\n" for n in range(1, 6)])


def theirs(binary, formula, signature, log):
    files = ["-sig", signature, "-formula", formula]
    check, result = (
        subprocess.run([binary, *files, *more], capture_output=True, text=True, timeout=60)
        for more in (["-check"], ["-log", log])
    )
    free = re.search(r"free variables is: \((.*)\)", check.stdout + check.stderr)
    if result.returncode or not free or "NOT monitorable" in result.stdout + result.stderr:
        return None
    names, found = re.findall(r"\w+", free[1]), set()
    for position, rows in re.findall(r"\(time point (\d+)\): (.*)", result.stdout):
        for row in re.findall(r"\((.*?)\)", rows) or [""]:
            values = ast.literal_eval(f"[{row}]")
            found.add((int(position), frozenset(zip(names, values, strict=True))))
    return {answer for answer in found if answer[0] < _length(log)}


def _length(log):
    return Path(log).read_text().count("\n") - 5


def _swapped(answers):
    """MonPoly does not always print two columns in the order in which it names them."""
    other = {"x": "y", "y": "x"}
    return {
        (at, frozenset((other[name], value) for name, value in row) if len(row) > 1 else row)
        for at, row in answers
    }


def ours(formula, signature, log):
    result = CliRunner().invoke(command, [formula, log, "--sig", signature, "--query", "--json"])
    if not isinstance(result.exception, SystemExit | None):
        return result.exception
    found = map(json.loads, result.stdout.splitlines())
    return {
        (each["tp"], frozenset(each["bindings"].items()))
        for each in found
        if each["tp"] < _length(log)
    }


def main(binary, count):
    counts = Counter(differ=0)
    with tempfile.TemporaryDirectory() as folder:
        files = [str(Path(folder, name)) for name in ("f.mfotl", "f.sig", "f.log")]
        for seed in range(int(count)):
            queries = Queries(seed)
            formula = queries.formula(["x", "y"][: seed % 3], 1 + seed % 4)
            for path, text in zip(files, (formula, SIGNATURE, queries.log()), strict=True):
                Path(path).write_text(text)
            if (expected := theirs(binary, *files)) is None:
                counts["refused by MonPoly"] += 1
            elif (found := ours(*files)) in (expected, _swapped(expected)):
                counts.update(agree=1, answers=len(found))
            else:
                counts["differ"] += 1
                apart = found ^ expected if isinstance(found, set) else str(found).split("\n")[0]
                print(f"{seed}: {formula}\n    {apart}")
    print(dict(counts))
    return int(counts["differ"] > 0 or not counts["agree"])


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
