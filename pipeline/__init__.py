"""dualpace: budget pacing and ad allocation by dual prices.

The names in `__all__` are the public Python API. Every subpackage is private and may change.
"""

__version__ = "0.1.0"
__all__ = ["__version__"]
