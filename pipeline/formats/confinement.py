"""Runs a reader in a separate process that has a memory limit.

Compression, dictionaries and empty cells let a file of a few bytes stand for gigabytes. The libraries that
read such files allocate before anything can be checked, and some end the process if they cannot. When
a confined reader passes the limit or crashes, the caller only gets an exception.
"""

import os
import pickle
import resource
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import IO, Any, TypeVar

Item = TypeVar("Item")

# The child looks for modules where its parent does, so that both run the same code.
_PROGRAM = f"import sys; sys.path[:] = sys.argv[2:]; from {__name__} import _serve; _serve(int(sys.argv[1]))"
# By default these libraries reserve memory that they never use, which would count against the limit.
_FRUGAL_SETTINGS = {"ARROW_DEFAULT_MEMORY_POOL": "system", "OPENBLAS_NUM_THREADS": "1"}


class ReaderDied(Exception):
    """The reader ran out of memory, or crashed. A library that aborts does not let us tell which."""


def confined(
    read: Callable[[], Iterator[Item]], *, memory_bytes: int, descriptors: Sequence[int] = ()
) -> Iterator[Item]:
    """Yields what `read` yields and raises what it raises. All of these, and `read`, must pickle.

    The reader may use the open files whose `descriptors` are given.
    """
    with subprocess.Popen(
        [sys.executable, "-P", "-c", _PROGRAM, str(memory_bytes), *map(str, sys.path)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        pass_fds=descriptors,
        env=os.environ | _FRUGAL_SETTINGS,
    ) as child:
        assert child.stdin and child.stdout
        try:
            with suppress(BrokenPipeError), child.stdin:
                pickle.dump(read, child.stdin)
            while not isinstance(item := _receive(child.stdout), StopIteration):
                if isinstance(item, Exception):
                    raise item
                yield item
        finally:
            child.kill()


def _receive(pipe: IO[bytes]) -> Any:
    try:
        return pickle.load(pipe)
    except (EOFError, pickle.UnpicklingError):
        return ReaderDied()


def _serve(memory_bytes: int) -> None:
    """Run in the child: send each item, then the exception that ended them, which may be StopIteration."""
    for kind, limit in (resource.RLIMIT_CORE, 0), (resource.RLIMIT_DATA, memory_bytes):
        with suppress(ValueError, OSError):  # The limit is lower already, or the system has no such limit.
            resource.setrlimit(kind, (limit, limit))
    items = pickle.load(sys.stdin.buffer)()
    try:
        while True:
            _send(next(items))
    except MemoryError:
        raise SystemExit(1) from None
    except Exception as error:
        _send(error)


def _send(item: object) -> None:
    pickle.dump(item, sys.stdout.buffer, pickle.HIGHEST_PROTOCOL)
    sys.stdout.buffer.flush()
