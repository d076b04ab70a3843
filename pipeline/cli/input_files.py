"""What the commands that work on files share: their paths, and rejects on standard error."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import click

from pipeline.cli.progress import with_progress
from pipeline.errors import DualpaceError

if TYPE_CHECKING:
    from pipeline.engine.batch import Batch
    from pipeline.engine.campaign import Campaign
    from pipeline.formats.files import ImpressionFile, OutcomeFile
    from pipeline.formats.rejects import Reject

Accepted = TypeVar("Accepted")

FILE = click.Path(dir_okay=False, allow_dash=True, path_type=Path)
STANDARD_STREAM = Path("-")


def check_paths(*inputs: Path | None, out: Path | None = None) -> None:
    if inputs.count(STANDARD_STREAM) > 1:
        raise click.UsageError("Only one file can come from standard input.")
    if out and out.is_file() and any(path and path.exists() and path.samefile(out) for path in inputs):
        raise click.UsageError(f"Writing {out} would overwrite an input.")


@contextmanager
def writing_to(path: Path | None) -> Iterator[None]:
    """Report an OSError as a failure to write `path`. A closed pipe is left for main.py to report."""
    try:
        yield
    except OSError as error:
        if path is None or isinstance(error, BrokenPipeError):
            raise
        raise DualpaceError(f"Cannot write {path}: {error.strerror}") from None


class Rejects:
    """Reports and counts the rejects of one file."""

    def __init__(self, file: "ImpressionFile | OutcomeFile | None") -> None:
        self._place = f"{file.name} {'row' if file.is_parquet else 'line'}" if file else ""
        self.count = 0

    def report(self, rejects: "list[Reject]") -> None:
        self.count += len(rejects)
        for reject in rejects:
            print(f"{self._place} {reject.offset}: {reject.reason}: {reject.detail}", file=sys.stderr)

    def sift(self, batches: "Iterable[tuple[Accepted, list[Reject]]]") -> Iterator[Accepted]:
        for accepted, rejects in batches:
            self.report(rejects)
            yield accepted


def read_accepted(file: "ImpressionFile", campaigns: "list[Campaign]", rejects: Rejects) -> "Iterator[Batch]":
    """The impressions that the engine would answer, with a progress bar on a terminal."""
    from pipeline.offline.screening import accepted

    with closing(with_progress(file.batches(), file)) as batches:
        yield from accepted(rejects.sift(batches), campaigns, rejects.report)
