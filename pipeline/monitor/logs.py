"""The worker's log: its own lines and the libraries' errors, with repeats dropped in an outage."""

import logging
import sys

_QUIET_S = 30.0
_COORDINATOR_STARTING = "[Error 15]"  # A new broker says this to its first group, and it is harmless.
_FAUST_SUBCLASSES = "pipeline.streaming.faust_internals"  # Faust logs under the module of each subclass.


class _Thinning(logging.Filter):
    def __init__(self) -> None:
        super().__init__()
        self._last: dict[object, float] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        is_ours = record.name.startswith("pipeline.") and not record.name.startswith(_FAUST_SUBCLASSES)
        if record.levelno >= logging.CRITICAL or (is_ours and record.levelno != logging.WARNING):
            return True
        if _COORDINATOR_STARTING in record.getMessage():
            return False
        kind = record.msg if is_ours else record.name.partition(".")[0]
        if record.created < self._last.get(kind, 0) + _QUIET_S:
            return False
        self._last[kind], record.exc_info = record.created, None
        return True


def set_up_logging(verbose: bool) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    if not verbose:
        handler.addFilter(_Thinning())
    # Never DEBUG: aiokafka would print requests, and with them the SASL exchange.
    level = logging.INFO if verbose else logging.ERROR
    logging.basicConfig(level=level, handlers=[handler], force=True)
    logging.getLogger(_FAUST_SUBCLASSES).setLevel(level)
    logging.getLogger("pipeline").setLevel(logging.INFO)
