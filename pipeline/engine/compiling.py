"""How kernels are compiled: once for each install, and to the same arithmetic on every host."""

from collections.abc import Callable
from functools import cache
from hashlib import blake2b
from pathlib import Path
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


@cache
def _digest(own_file: str) -> bytes:
    """Of all the source that a kernel may be compiled from: its own file, and the engine's kernels."""
    engine = (path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    sources = [source for source in engine if b"kernel\ndef " in source]
    return blake2b(b"".join([Path(own_file).read_bytes(), *sources])).digest()


def _compile(function: Function, **options: Any) -> Function:
    # fastmath stays off: it lets each CPU round differently, and a replayed answer must not change.
    dispatcher = numba.njit(cache=True, error_model="numpy", **options)(function)
    if hasattr(dispatcher, "_cache"):
        # numba judges a cached kernel by its own file's date, and would miss a change in one that it calls.
        dispatcher._cache._cache_file._source_stamp = _digest(function.__code__.co_filename)
    return dispatcher


def kernel(function: Function) -> Function:
    """Compile a function that allocates no arrays, and so can skip reference counting."""
    return _compile(function, _nrt=False, forceinline=False)


def hot_kernel(function: Function) -> Function:
    """As `kernel`, for one that runs for every impression. A call would copy each array's description."""
    return _compile(function, _nrt=False, forceinline=True)


def inline_kernel(function: Function) -> Function:
    """Compile a function into each of its callers. Only so can a kernel return a slice of an array."""
    return _compile(function, inline="always")


def allocating_kernel(function: Function) -> Function:
    """Compile a function that makes arrays."""
    return _compile(function)
