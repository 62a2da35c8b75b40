"""The options that name a specification, shared by the commands that read one."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, TypeVar

import click

from enforcer.analysis.verdict import Verdict, analyse
from enforcer.diagnostics import Diagnostic
from enforcer.language.loader import load_specification
from enforcer.language.syntax.binding import DIALECTS

if TYPE_CHECKING:
    from enforcer.config.settings import Settings

_Command = TypeVar("_Command", bound=Callable[..., Any])


def _leads(_ctx: click.Context, _option: click.Parameter, given: tuple[str, ...]) -> Any:
    if not all("=" in pair for pair in given):
        raise click.BadParameter("write RULE=DURATION, such as erasure=2d")
    return dict(pair.rsplit("=", 1) for pair in given) or None


_OPTIONS = (
    click.option("--sig", metavar="FILE", help="The signature of an .mfotl file."),
    click.option(
        "--dialect",
        type=click.Choice(list(DIALECTS)),
        help="How an .mfotl file's operators bind.  [default: enfguard]",
    ),
    click.option("--functions", metavar="FILE.py", help="The functions that the policy declares."),
    click.option(
        "--lead",
        metavar="RULE=DURATION",
        multiple=True,
        callback=_leads,
        help="Meet that rule's deadlines so much early.",
    ),
)

mode_option = click.option(
    "--mode",
    type=click.Choice(["enforce", "monitor"]),
    help="With `monitor`, only report violations.  [default: enforce]",
)
shard_key_option = click.option(
    "--shard-key", metavar="ARGUMENT", help="The argument to shard by, where there is a choice."
)


def specification_options(command: _Command) -> _Command:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def deployment_options(command: _Command) -> _Command:
    for option in (
        click.option(
            "--name", metavar="NAME", help="The prefix of its topics.  [default: enforcer]"
        ),
        click.option("--broker", metavar="HOST:PORT", help="[default: localhost:9092]"),
        click.option("--config", metavar="FILE", help="A TOML file of settings."),
    ):
        command = option(command)
    return command


def load_verdict(
    spec: str,
    sig: str | None,
    dialect: str | None,
    functions: str | None,
    lead: dict[str, str] | None,
    mode: str | None = None,
    query: bool | None = None,
) -> Verdict:
    return analyse(
        load_specification(spec, sig, dialect, functions, lead, query), mode or "enforce"
    )


def configured_verdict(settings: Settings) -> Verdict:
    """For a command that runs the policy that the settings name."""
    if settings.spec is None:
        raise click.UsageError("name a specification, or set `spec` in the config file")
    files = settings.spec, settings.sig, settings.dialect, settings.functions
    verdict = load_verdict(*files, settings.lead, settings.mode)
    verdict.require_runnable()
    return verdict


def print_diagnostics(diagnostics: Iterable[Diagnostic]) -> None:
    for diagnostic in diagnostics:
        click.echo(diagnostic, err=True)
