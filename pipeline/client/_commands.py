"""What the client borrows from the `dualpace` command: its Kafka options, and its work on campaigns."""

import asyncio
import logging
import os
import sys
from collections.abc import Mapping
from contextlib import suppress

import click

from pipeline.cli.kafka_options import kafka_options
from pipeline.errors import DualpaceError
from pipeline.kafka.cluster import Cluster

log = logging.getLogger("pipeline.client")

# The child looks for modules where its parent does, so that both run the same release.
_PROGRAM = "import sys; sys.path[:] = {path!r}; from pipeline.cli.main import main; main()"


@click.command(add_help_option=False, context_settings={"auto_envvar_prefix": "DUALPACE"})
@kafka_options
def _cluster_of(cluster: Cluster) -> Cluster:
    return cluster


class Commands:
    def __init__(self, options: Mapping[str, object]) -> None:
        """`options` are named like the flags. One that is absent or None comes from its variable."""
        names = sorted(str(option.name) for option in _cluster_of.params)
        if unknown := sorted(options.keys() - names):
            raise DualpaceError(
                f"Client has no option {unknown[0]!r}. Kafka's options are {', '.join(names)}"
            )
        self._flags = [
            f"--{name.replace('_', '-')}={value}" for name, value in options.items() if value is not None
        ]
        self._variables = dict(os.environ)
        try:
            with _cluster_of.make_context("client", list(self._flags)) as context:
                self.cluster: Cluster = _cluster_of.invoke(context)
        except click.ClickException as error:
            raise DualpaceError(error.format_message()) from None

    async def run(self, *arguments: str, input: bytes = b"") -> str:
        """Run a command and return its output. Its warnings are logged, and its error is raised.

        Storing campaigns needs the engine's types, and so numba. A process of its own keeps that out of the
        caller's memory, and keeps the checking of a long list off the caller's event loop.
        """
        program = _PROGRAM.format(path=list(map(str, sys.path)))
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-c", program, *arguments, *self._flags),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.PIPE,
            env=self._variables | {"PYTHONIOENCODING": "utf-8"},
        )
        try:
            output, errors = await process.communicate(input)
        except asyncio.CancelledError:
            with suppress(ProcessLookupError):
                process.kill()
            await process.wait()
            raise
        message = errors.decode(errors="replace").strip()
        if process.returncode:
            ending = f"dualpace {' '.join(arguments[:2])} ended with status {process.returncode}"
            raise DualpaceError(message.removeprefix("Error: ") or ending)
        if message:
            log.warning("%s", message)
        return output.decode()
