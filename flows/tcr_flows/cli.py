"""The `tcr` command."""

from __future__ import annotations

import importlib
import pkgutil
import sys
from typing import NoReturn

import typer

from tcr.errors import InputError
from tcr_flows import commands
from tcr_flows.terminal import BAD_INPUT, FAULT, complain, mention
from tcr_flows.wording import EXPECTED, reasons

# As the help lists them: in the order that a newcomer needs them.
ORDER = "demo check run backfill serve status show export rank runs diff data_docs verify prune evaluate".split()  # noqa: SIM905


def build_app() -> typer.Typer:
    app = typer.Typer(
        help="Find where a grid model is wrong, repair a dispatch against what the meters say, and certify the cost.",
        epilog="Exit codes: 0 done; 1 fault or failed verification; 2 bad input; "
        "3 published with an infeasible or uncertified hour.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
    )
    app.callback()(_root)
    for module in pkgutil.iter_modules(commands.__path__):
        importlib.import_module(f"{commands.__name__}.{module.name}").register(app)
    app.registered_commands.sort(key=lambda command: ORDER.index(getattr(command.callback, "__name__", "")))
    return app


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        typer.echo(f"tcr {version('tcr-grid')}")
        raise typer.Exit


def _root(
    version: bool = typer.Option(False, "--version", callback=_print_version, is_eager=True, help="Show the version."),
) -> None:
    """Holds the options that come before a command."""


def main(arguments: list[str] | None = None) -> None:
    """Run a command and exit with its code. Only a fault of tcr itself shows a traceback."""
    try:
        build_app()(arguments, prog_name="tcr")
    except EXPECTED as error:
        _fail(BAD_INPUT if isinstance(error, InputError) else FAULT, error, *reasons(error))


def _fail(code: int, error: Exception, *lines: str) -> NoReturn:
    complain(*lines)
    for note in getattr(error, "__notes__", ()):
        mention(note)
    sys.exit(code)
