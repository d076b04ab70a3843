"""All that the auditor has read, in a temporary SQLite file, so that memory does not grow with the topics."""

import sqlite3
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Annotated, Any, NamedTuple

import msgspec

from pipeline.audit.findings import Findings
from pipeline.engine.batch import Batch
from pipeline.engine.entries import Source
from pipeline.formats.rejects import Reject

NEVER = 2**62
# Kafka's timestamps tell only how far retention has come. They are from the clocks of several machines,
# so nothing within this margin of a removed record is relied on.
MARGIN_MS = 3_600_000
_ROWS_AT_ONCE = 2_000

_SCHEMA = """
PRAGMA journal_mode = OFF;
PRAGMA temp_store = FILE;
PRAGMA cache_size = -16000;
-- Every record of the allocations topic, repeats included. No user is an empty one.
CREATE TABLE records (id, user, time_ms, campaign, cost_micros, digest, part, offset, published_ms);
CREATE TABLE rejects (topic, part, offset, row, id);
-- Every input, as it first appears in a shard's log. One that is in no log has null from `shard` on.
-- The columns from `shard` on are explained in shard_log.py. The id is empty if it could not be read.
-- It is in the key because a partition that loses its tail gives the same offsets to other inputs.
CREATE TABLE inputs (
    source, offset, row, id, user, time_ms,
    shard, position, number, id_hash, rounds, latest_ms, format, appended_ms, is_first,
    PRIMARY KEY (source, offset, row, id)
) WITHOUT ROWID;
CREATE TABLE turns (shard, position, rounds, latest_ms, PRIMARY KEY (shard, position)) WITHOUT ROWID;
CREATE INDEX turns_by_round ON turns (shard, rounds, position);
CREATE TABLE outcomes (
    source, offset, shard, id_hash, position, time_ms, won, cost_micros,
    PRIMARY KEY (source, offset, id_hash)
) WITHOUT ROWID;
"""

_Whole = Annotated[int, msgspec.Meta(ge=0, le=NEVER)]


class _Answer(msgspec.Struct):
    id: str
    time: _Whole
    campaign: str | None
    cost_micros: _Whole
    user: str | None = None


class _Reject(msgspec.Struct):
    topic: str
    partition: _Whole
    offset: _Whole
    row: _Whole | None = None
    id: str | None = None


_decode_answer, _decode_reject = msgspec.json.Decoder(_Answer).decode, msgspec.json.Decoder(_Reject).decode
_UNREADABLE = (msgspec.DecodeError, UnicodeError, RecursionError)


class Record(NamedTuple):
    """One record of a topic."""

    key: bytes | None
    value: bytes | None
    partition: int = 0
    offset: int = 0
    timestamp_ms: int = 0


class Evidence:
    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        self._database = sqlite3.connect("")  # With no name, SQLite deletes the file however we exit.
        self._database.executescript(_SCHEMA)
        self._unwritten: dict[str, list[tuple[Any, ...]]] = defaultdict(list)
        self.sources: dict[Source, int] = {}
        # No allocation or reject that was published after this time has been removed. None: none at all has.
        self.answers_kept_from_ms: int | None = None

    def close(self) -> None:
        self._database.close()

    def insert(self, table: str, rows: Iterable[tuple[Any, ...]]) -> None:
        """Where a table has a key, the first row with that key stands."""
        unwritten = self._unwritten[table]
        unwritten.extend(rows)
        if len(unwritten) >= _ROWS_AT_ONCE:
            self._write(table)

    def _write(self, table: str) -> None:
        if rows := self._unwritten.pop(table):
            marks = ", ".join("?" * len(rows[0]))
            self._database.executemany(f"INSERT OR IGNORE INTO {table} VALUES ({marks})", rows)

    def query(self, sql: str, *parameters: Any) -> sqlite3.Cursor:
        for table in list(self._unwritten):
            self._write(table)
        return self._database.execute(sql, parameters)

    def number_of(self, source: Source) -> int:
        return self.sources.setdefault(Source(*source.without_epoch), len(self.sources))

    def note_removal(self, until_ms: int) -> None:
        """Retention or compaction has removed allocations or rejects that were published up to this time."""
        self.answers_kept_from_ms = max(self.answers_kept_from_ms or 0, until_ms + MARGIN_MS)

    def add_allocation(self, record: Record) -> None:
        """The records of one partition must come in their order."""
        try:
            answer = _decode_answer(record.value or b"")
        except _UNREADABLE:
            answer = None
        if answer is None or record.key != answer.id.encode():
            place = f"at partition {record.partition}, offset {record.offset}"
            self._findings.add("malformed", f"the record {place} is no allocation keyed by its id")
            return
        impression = record.key, (answer.user or "").encode(), answer.time
        award = answer.campaign, answer.cost_micros, hash(record.value)
        self.insert("records", [(*impression, *award, record.partition, record.offset, record.timestamp_ms)])

    def add_reject(self, record: Record) -> None:
        try:
            reject = _decode_reject(record.value or b"")
        except _UNREADABLE:
            return  # It answers no input, and so cannot hide one that has no answer.
        id_ = None if reject.id is None else reject.id.encode()
        self.insert("rejects", [(reject.topic, reject.partition, reject.offset, reject.row, id_)])

    def add_inputs(self, source: Source, batch: Batch, faulty: Iterable[Reject] = ()) -> None:
        """Records of the impressions topic, as decoded. They must come after all of the shards' logs."""
        number, unlogged = self.number_of(source), (None,) * 9
        self.insert("inputs", ((number, *impression, *unlogged) for impression in impressions_of(batch)))
        self.insert(
            "inputs", ((number, each.offset, each.row or 0, b"", None, None, *unlogged) for each in faulty)
        )


def impressions_of(batch: Batch) -> Iterator[tuple[int, int, bytes, bytes, int]]:
    """The offset, row, id, user and time of each."""
    text, first = batch.text.tobytes(), batch.text_first.tolist()
    columns = (batch.impressions[name].tolist() for name in ("offset", "row", "id_bytes", "time_ms"))
    for start, end, offset, row, id_bytes, time_ms in zip(first[:-1], first[1:], *columns, strict=True):
        yield offset, row, text[start : start + id_bytes], text[start + id_bytes : end], time_ms
