"""Progress bars on standard error, shown only on a terminal."""

import sys
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol, TypeVar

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
    from rich.progress import BarColumn, DownloadColumn, TextColumn, TimeRemainingColumn

    name = TextColumn("{task.description}", markup=False)
    with _bar(name, BarColumn(), DownloadColumn(), TimeRemainingColumn()) as bar:
        task = bar.add_task(file.name, total=file.total)
        for item in items:
            bar.update(task, completed=file.position)
            yield item


@contextmanager
def stage_progress() -> Iterator[Callable[[str, float], None]]:
    """Provide a function that shows the name of a stage and the share of it that is done."""
    from rich.progress import BarColumn, TaskProgressColumn, TextColumn, TimeElapsedColumn

    name = TextColumn("{task.description:<11}")
    with _bar(name, BarColumn(), TaskProgressColumn(), TimeElapsedColumn()) as bar:
        task = bar.add_task("", total=1)
        yield lambda stage, done: bar.update(task, description=stage, completed=done)


def _bar(*columns: Any) -> Any:
    from rich.console import Console
    from rich.progress import Progress

    console, is_hidden = Console(stderr=True), not sys.stderr.isatty()
    return Progress(*columns, console=console, transient=True, redirect_stdout=False, disable=is_hidden)
