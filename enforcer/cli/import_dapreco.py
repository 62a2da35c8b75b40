"""`enforcer import-dapreco`."""

from __future__ import annotations

import json
from pathlib import Path

import click

from enforcer.dapreco.importer import import_dapreco
from enforcer.diagnostics import plural, printable
from enforcer.model.intervals import parse_duration


@click.command("import-dapreco")
@click.argument("xml", nargs=-1, required=True)
@click.option(
    "-o", "--output", metavar="DIR", required=True, type=click.Path(file_okay=False, path_type=Path)
)
@click.option(
    "--undue-delay", default="30d", show_default=True, help='The bound for "without undue delay".'
)
@click.option("--json", "as_json", is_flag=True, help="Print the report as one JSON object.")
def command(xml: tuple[str, ...], output: Path, undue_delay: str, as_json: bool) -> None:
    """Convert the DAPRECO knowledge base to MFOTL."""
    report = import_dapreco(xml, output, str(parse_duration(undue_delay, None)))
    if as_json:
        click.echo(json.dumps(report))
        return
    for entry in (entry for entry in report["entries"] if not entry["converted"]):
        click.echo(
            printable(f"Not converted: {entry['key']} ({entry['provision']}): {entry['reason']}")
        )
    duties = plural(report["enforceable_with_capabilities"], "obligation")
    click.echo(f"Converted {report['converted']} of {plural(report['rules'], 'rule')}.")
    if report["never_fire"]:
        idle = plural(report["never_fire"], "obligation")
        click.echo(f"An exception always applies to {idle}, which can never fire.")
    click.echo(f"Capabilities alone would make {duties} enforceable: see {output / 'report.json'}.")
