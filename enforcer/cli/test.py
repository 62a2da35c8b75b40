"""`enforcer test`."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from typing import Any

import click

from enforcer.analysis.traps import traps
from enforcer.cli.options import load_verdict, print_diagnostics, specification_options
from enforcer.diagnostics import printable
from enforcer.review.scenarios import Trial, run_scenarios, show_offset, show_outcome, untriggered


@click.command("test")
@click.argument("spec")
@specification_options
def command(**source: Any) -> None:
    """Run the scenarios of a policy, and of those that it imports."""
    verdict = load_verdict(**source)
    verdict.require_runnable()
    print_diagnostics(traps(verdict))
    trials = run_scenarios(verdict)
    for trial in trials:
        mark = click.style("ok  ", fg="green") if trial.passed else click.style("FAIL", fg="red")
        click.echo(f"{mark}  {printable(trial.scenario.title)}")
        if not trial.passed:
            click.echo(
                "\n".join(f"      {printable(line)}".rstrip() for line in _difference(trial))
            )
    if idle := untriggered(verdict, trials):
        click.echo(f"\nNo scenario triggers: {', '.join(idle)}")
    failed = sum(not trial.passed for trial in trials)
    click.echo(f"\nScenarios: {len(trials) - failed} passed, {failed} failed.")
    sys.exit(int(failed > 0))


def _difference(trial: Trial) -> Iterator[str]:
    rows = [("at", "expected", "actual", "")]
    for expected, command in trial.side_by_side():
        wanted = show_outcome(*expected[1:]) if expected else "-"
        if command:
            actual = show_outcome(command.action, command.event or command.rule.name, command.args)
            why = "" if expected else f"{command.rule.name}: {command.reason}"
            rows.append((show_offset(command.ts), wanted, actual, why))
        elif expected:
            rows.append((show_offset(expected.ts), wanted, "-", ""))
    first, second = (max(len(row[column]) for row in rows) for column in (0, 1))
    yield str(trial.scenario.span)
    for when, wanted, actual, why in rows:
        yield f"{when:<{first}}  {wanted:<{second}}  {actual}"
        if why:
            yield f"{'':<{first}}  ({why})"
