"""dualpace: budget pacing and ad allocation by dual prices.

The names in `__all__`, and the modules `pipeline.client` and `pipeline.risk`, are the public Python API.
All else is private.
"""

from typing import TYPE_CHECKING, Any

from pipeline.errors import DualpaceError

if TYPE_CHECKING:
    from pipeline._api import Allocator, Decision, Prices, solve_prices

__version__ = "0.1.0"
__all__ = ["Allocator", "Decision", "DualpaceError", "Prices", "__version__", "solve_prices"]


def __getattr__(name: str) -> Any:
    # On first use, because the command imports this package too, and numba would slow its --help.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from pipeline import _api

    return getattr(_api, name)
