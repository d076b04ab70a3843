"""The `dualpace` command: its subcommands, their environment variables, and failures as short messages."""

import importlib
import os
import sys
from typing import Any

import click

from pipeline import __version__
from pipeline.errors import DualpaceError

# The command NAME is the function NAME in pipeline/cli/NAME.py. `--help` imports all these files, so to keep
# it fast they import slow modules only inside their functions.
COMMANDS = [
    "demo",
    "broker",
    "worker",
    "campaigns",
    "publish",
    "seed",
    "status",
    "explain",
    "delivery",
    "doctor",
    "audit",
    "upgrade",
    "reshard",
    "replay",
    "generate",
    "traffic",
    "compare",
    "prices",
]

INTERRUPTED_STATUS = 130
CLOSED_PIPE_STATUS = 141


class Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return COMMANDS

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = getattr(importlib.import_module(f"pipeline.cli.{cmd_name}"), cmd_name)
        _add_environment_variables(command)
        return command

    def invoke(self, ctx: click.Context) -> Any:
        try:
            result = super().invoke(ctx)
            sys.stdout.flush()  # At exit it would be too late to report a closed pipe or a full disk.
            return result
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            ctx.exit(INTERRUPTED_STATUS)
        except BrokenPipeError:
            _discard_output()
            click.echo("Stopped: the output was closed.", err=True)
            ctx.exit(CLOSED_PIPE_STATUS)
        except Exception as error:
            message = _message(error)
            if message is None:
                raise
            try:
                sys.stdout.flush()
            except OSError:
                _discard_output()
            raise click.ClickException(message) from error


def _add_environment_variables(command: click.Command) -> None:
    """Give --x the variable DUALPACE_X in every command. Click's own names would differ by command."""
    for option in command.params:
        if isinstance(option, click.Option):
            flag = max(option.opts, key=len).lstrip("-")
            option.envvar = "DUALPACE_" + flag.upper().replace("-", "_")
            option.show_envvar = True
    if isinstance(command, click.Group):
        for subcommand in command.commands.values():
            _add_environment_variables(subcommand)


def _discard_output() -> None:
    """Send standard output to the null device, or Python would fail again when it flushes at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _message(error: Exception) -> str | None:
    """What to tell the user, or None for a bug, which keeps its traceback."""
    if isinstance(error, DualpaceError):
        return str(error)
    if isinstance(error, OSError):
        cause = error.strerror or str(error) or type(error).__name__
        return f"{error.filename}: {cause}" if error.filename else cause
    # Kafka's errors are matched by name, because importing its clients would slow the offline commands.
    kinds = {kind.__name__ for kind in type(error).__mro__}
    if kinds & {"KafkaException", "KafkaError"}:
        detail = error.args[0] if error.args else None
        return f"Kafka: {detail.str() if detail is not None and hasattr(detail, 'str') else error}"
    return None


@click.group(
    cls=Commands,
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True, "max_content_width": 110},
)
@click.version_option(__version__, prog_name="dualpace", message="%(prog)s %(version)s")
def dualpace() -> None:
    """Budget pacing and ad allocation by dual prices, as a Kafka stream pipeline.

    Every option is also an environment variable: --broker is DUALPACE_BROKER.

    \b
    Example:
      dualpace demo
    """


def main() -> None:
    dualpace(prog_name="dualpace")
