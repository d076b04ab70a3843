"""A progress bar for reading a file, shown only on a terminal."""

import sys
from collections.abc import Generator, Iterable
from typing import Protocol, TypeVar

Item = TypeVar("Item")


class Reading(Protocol):
    name: str
    position: int
    total: int | None


def with_progress(items: Iterable[Item], file: Reading) -> Generator[Item, None, None]:
    """Yield `items`, which come from `file`, while standard error shows how much of it has been read."""
    if not sys.stderr.isatty():
        yield from items
        return
    from rich import progress
    from rich.console import Console

    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.DownloadColumn(),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task(file.name, total=file.total)
        for item in items:
            bar.update(task, completed=file.position)
            yield item
