"""Files of impressions or outcomes, read as streams. The format is detected from the content."""

import logging
import os
import stat
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any, Self

import numpy as np

from pipeline.engine.batch import Batch
from pipeline.errors import DualpaceError
from pipeline.formats.fields import NO_TIME
from pipeline.formats.json.impressions import decode_json
from pipeline.formats.json.outcomes import decode_outcomes
from pipeline.formats.lines import (
    CHUNK_BYTES,
    Line,
    Unreadable,
    expect_objects,
    gunzip,
    peek,
    split_lines,
    to_utf8,
)
from pipeline.formats.near_misses import NearMisses, warnings_of
from pipeline.formats.rejects import Reject

_log = logging.getLogger(__name__)


class _RecordFile:
    """An open file of JSON lines or Parquet, which can be read once. The path `-` is standard input.

    `position` counts the stored bytes read so far, out of `total`, which is None on a pipe.
    Closing the file logs a warning for each near miss of a field among the records that were decoded.
    """

    def __init__(self, path: str | os.PathLike[str], default_time_ms: int | None = None) -> None:
        is_stdin = os.fspath(path) == "-"
        self.name = "standard input" if is_stdin else os.fspath(path)
        self.position = 0
        self._last_time_ms = time.time_ns() // 1_000_000 if default_time_ms is None else default_time_ms
        self._place = ""
        self._near_misses = NearMisses()
        with self._explaining(), ExitStack() as stack:
            # Unbuffered, so that a read returns what a pipe has and does not wait for more.
            source = sys.stdin.fileno() if is_stdin else path
            self._file = stack.enter_context(open(source, "rb", buffering=0, closefd=not is_stdin))
            status = os.fstat(self._file.fileno())
            self.total = status.st_size if stat.S_ISREG(status.st_mode) else None
            head, self._chunks = peek(self._read_chunks())
            self._is_gzip = head.startswith(b"\x1f\x8b")
            if self._is_gzip:
                head, self._chunks = peek(gunzip(self._chunks))
            self.is_parquet = head.startswith(b"PAR1")
            self._open_files = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._open_files.close()
        for warning in warnings_of(self._near_misses):
            _log.warning("Warning: %s: %s", self.name, warning)

    def lines(self) -> Iterator[list[Line]]:
        """Yield runs of (line number, UTF-8), unchecked. A line over the limit is cut to one byte over."""
        if self.is_parquet:
            raise DualpaceError(f"Cannot read {self.name} as lines: it is a Parquet file")
        with self._explaining():
            for run in expect_objects(split_lines(to_utf8(self._chunks))):
                self._place = f" past line {run[-1][0]}"
                yield run

    def _decode(self, *, are_outcomes: bool) -> Iterator[tuple[Any, list[Reject]]]:
        if self.is_parquet:
            yield from self._decode_parquet(are_outcomes)
            return
        decode = decode_outcomes if are_outcomes else decode_json
        for run in self.lines():
            values, numbers = [line for _, line in run], [number for number, _ in run]
            yield decode(values, numbers, [NO_TIME] * len(run), near_misses=self._near_misses)

    def _decode_parquet(self, are_outcomes: bool) -> Iterator[tuple[Any, list[Reject]]]:
        from pipeline.formats.arrow.parquet import read_parquet  # pyarrow is slow to import

        with self._explaining():
            file: IO[bytes] = self._file
            if self.total is None or self._is_gzip:  # Parquet is read from its end, so it must be whole
                file = self._open_files.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
                file.writelines(self._chunks)
            stored_bytes = self.total or self.position
            for piece in read_parquet(file, are_outcomes=are_outcomes, near_misses=self._near_misses):
                self.position = stored_bytes * piece.rows_read // piece.rows_in_file
                self._place = f" past row {piece.rows_read}"
                yield piece.accepted, piece.rejects
            self.position = stored_bytes

    def _read_chunks(self) -> Iterator[bytes]:
        while chunk := os.read(self._file.fileno(), CHUNK_BYTES):
            self.position += len(chunk)
            yield chunk

    def _fill_times(self, times_ms: np.ndarray) -> None:
        """Give each input that has no time the time of the last input before it that has one."""
        absent = times_ms == NO_TIME
        if absent.any():
            source = np.maximum.accumulate(np.where(absent, -1, np.arange(len(times_ms))))
            times_ms[:] = np.where(source < 0, self._last_time_ms, times_ms[source])
        if len(times_ms):
            self._last_time_ms = int(times_ms[-1])

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except (OSError, Unreadable) as error:
            cause = getattr(error, "strerror", None) or error
            raise DualpaceError(f"Cannot read {self.name}{self._place}: {cause}") from None


class ImpressionFile(_RecordFile):
    def batches(self) -> Iterator[tuple[Batch, list[Reject]]]:
        """Yield batches, which may be empty. Offsets are line or Parquet row numbers, from 1."""
        for batch, rejects in self._decode(are_outcomes=False):
            self._fill_times(batch.impressions["time_ms"])
            batch.impressions["published_ms"] = batch.impressions["time_ms"]
            yield batch, rejects


class OutcomeFile(_RecordFile):
    def batches(self) -> Iterator[tuple[np.ndarray, list[Reject]]]:
        """Yield OUTCOME arrays, which may be empty. Offsets are line or Parquet row numbers, from 1."""
        for outcomes, rejects in self._decode(are_outcomes=True):
            self._fill_times(outcomes["time_ms"])
            yield outcomes, rejects
