"""An asyncio client for ad servers. docs/client.md is its manual.

The names in `__all__` are public. It loads neither numba nor Faust.
"""

from pipeline.client._client import Client
from pipeline.client._requests import Answer
from pipeline.formats.records import Bid

__all__ = ["Answer", "Bid", "Client"]
