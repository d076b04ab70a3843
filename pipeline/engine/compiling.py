"""How kernels are compiled: once for each install, and to the same arithmetic on every host."""

from collections.abc import Callable
from functools import cache
from hashlib import blake2b
from pathlib import Path
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


@cache
def _engine_digest() -> bytes:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return blake2b(b"".join(path.read_bytes() for path in sources if b"kernel" in path.read_bytes())).digest()


def _compile(function: Function, **options: Any) -> Function:
    # fastmath stays off: it lets each CPU round differently, and a replayed answer must not change.
    dispatcher = numba.njit(cache=True, error_model="numpy", **options)(function)
    if hasattr(dispatcher, "_cache"):
        # numba judges a cached kernel by its own file alone, and would miss a change in one that it calls.
        index = dispatcher._cache._cache_file
        index._source_stamp = (index._source_stamp, _engine_digest())
    return dispatcher


def kernel(function: Function) -> Function:
    """Compile a function that allocates no arrays, and so can skip reference counting."""
    return _compile(function, _nrt=False)


def allocating_kernel(function: Function) -> Function:
    """Compile a function that makes arrays."""
    return _compile(function)
