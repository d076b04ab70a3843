"""Stores what the auditor reads in a temporary SQLite file, so that memory stays bounded."""

import sqlite3
from collections import defaultdict
from collections.abc import Iterable, Iterator
from datetime import date
from typing import Annotated, Any, NamedTuple

import msgspec

from pipeline.audit.findings import Findings
from pipeline.engine.batch import Batch
from pipeline.engine.bounds import MAX_TIME_MS
from pipeline.engine.entries import Source
from pipeline.formats.rejects import Reject

NEVER = 2**62
# Kafka's timestamps are used only to tell what retention has removed. They come from several machines'
# clocks, so nothing within this margin of a removed record is relied on.
MARGIN_MS = 3_600_000
FIRST_DAY = date(1970, 1, 1)  # Days are numbered from this one.
_ROWS_AT_ONCE = 2_000

_SCHEMA = """
PRAGMA journal_mode = OFF;
PRAGMA temp_store = FILE;
PRAGMA cache_size = -16000;
-- Every record of the allocations topic, repeats included. The user is empty if there was none.
CREATE TABLE records (
    id, user, time_ms, campaign, value_micros, cost_micros, reason, digest, part, offset, published_ms
);
-- Every record of the settlements topic, without identical repeats.
CREATE TABLE settlements (
    shard, number, digest, id, campaign, day, result, cost_micros, billed_micros, late_micros, held_micros,
    published_ms,
    PRIMARY KEY (shard, number, digest)
) WITHOUT ROWID;
CREATE TABLE rejects (topic, part, offset, row, id);
-- Every input, as it first appears in a shard's log. The columns from `shard` on are explained in
-- shard_log.py, and are null for an input that is in no log. The id is empty if it could not be read.
-- The id is in the key because a partition that loses its tail reuses those offsets for other inputs.
CREATE TABLE inputs (
    source, offset, row, id, user, time_ms,
    shard, position, number, id_hash, rounds, latest_ms, format, appended_ms, is_first,
    floor_micros, exclusion_hash, is_overdue,
    PRIMARY KEY (source, offset, row, id)
) WITHOUT ROWID;
-- The impressions in Schema Registry's framing, which only a worker can decode.
CREATE TABLE framed (source, offset);
CREATE TABLE turns (shard, position, rounds, latest_ms, PRIMARY KEY (shard, position)) WITHOUT ROWID;
CREATE INDEX turns_by_round ON turns (shard, rounds, position);
-- Every outcome, as it first appears in a shard's log. `referrer` is the shard that sent it on, if one did.
CREATE TABLE outcomes (
    source, offset, row, id_hash, id, time_ms, won, cost_micros,
    shard, position, referrer, rounds, latest_ms, appended_ms, is_first,
    PRIMARY KEY (source, offset, row, id_hash)
) WITHOUT ROWID;
"""

_Whole = Annotated[int, msgspec.Meta(ge=0, le=NEVER)]


class _Answer(msgspec.Struct):
    id: str
    time: Annotated[int, msgspec.Meta(ge=0, le=MAX_TIME_MS)]
    campaign: str | None
    cost_micros: _Whole
    user: str | None = None
    value_micros: _Whole = 0
    reason: str = ""


class _Settlement(msgspec.Struct):
    shard: _Whole
    number: _Whole
    id: str | None
    campaign: str | None
    day: date | None
    result: str
    cost_micros: _Whole
    billed_micros: _Whole
    late_micros: _Whole
    held_micros: _Whole


class _Reject(msgspec.Struct):
    topic: str
    partition: _Whole
    offset: _Whole
    row: _Whole | None = None
    id: str | None = None


_decode_answer, _decode_reject = msgspec.json.Decoder(_Answer).decode, msgspec.json.Decoder(_Reject).decode
_decode_settlement = msgspec.json.Decoder(_Settlement).decode
_UNREADABLE = (msgspec.DecodeError, UnicodeError, RecursionError)


class Record(NamedTuple):
    """One record of a topic."""

    key: bytes | None
    value: bytes | None
    partition: int = 0
    offset: int = 0
    timestamp_ms: int = 0


class Evidence:
    """The tables that the checks query, and the findings that they add to."""

    def __init__(self) -> None:
        self.findings = Findings()
        self._database = sqlite3.connect("")  # With no name, SQLite deletes the file however we exit.
        self._database.executescript(_SCHEMA)
        self._unwritten: dict[str, list[tuple[Any, ...]]] = defaultdict(list)
        self.sources: dict[Source, int] = {}
        # Every allocation and reject published after this time is still stored. None means that all are.
        self.answers_kept_from_ms: int | None = None
        self.settlements_kept_from_ms: int | None = None  # The same for settlements.

    def close(self) -> None:
        self._database.close()

    def insert(self, table: str, rows: Iterable[tuple[Any, ...]]) -> None:
        """Add rows to a table. A row whose key is in the table already is ignored."""
        unwritten = self._unwritten[table]
        unwritten.extend(rows)
        if len(unwritten) >= _ROWS_AT_ONCE:
            self._write(table)

    def _write(self, table: str) -> None:
        if rows := self._unwritten.pop(table):
            marks = ", ".join("?" * len(rows[0]))
            self._database.executemany(f"INSERT OR IGNORE INTO {table} VALUES ({marks})", rows)

    def query(self, sql: str, *parameters: Any, **named: Any) -> sqlite3.Cursor:
        for table in list(self._unwritten):
            self._write(table)
        return self._database.execute(sql, named or parameters)

    def number_of(self, source: Source) -> int:
        return self.sources.setdefault(Source(*source.without_epoch), len(self.sources))

    def note_removal(self, until_ms: int) -> None:
        """Note that retention or compaction removed allocations or rejects published up to this time."""
        self.answers_kept_from_ms = max(self.answers_kept_from_ms or 0, until_ms + MARGIN_MS)

    def note_settlements_removed(self, until_ms: int) -> None:
        self.settlements_kept_from_ms = max(self.settlements_kept_from_ms or 0, until_ms + MARGIN_MS)

    def add_allocation(self, record: Record) -> None:
        """Add a record of the allocations topic. Each partition's records must be added in order."""
        try:
            answer = _decode_answer(record.value or b"")
        except _UNREADABLE:
            answer = None
        if answer is None or record.key != answer.id.encode():
            self._add_malformed(record, "allocation")
            return
        impression = record.key, (answer.user or "").encode(), answer.time
        award = answer.campaign, answer.value_micros, answer.cost_micros, answer.reason, hash(record.value)
        self.insert("records", [(*impression, *award, record.partition, record.offset, record.timestamp_ms)])

    def add_settlement(self, record: Record) -> None:
        try:
            told = _decode_settlement(record.value or b"")
        except _UNREADABLE:
            told = None
        if told is None or (record.key or b"") != (told.id or "").encode():
            self._add_malformed(record, "settlement")
            return
        name = told.shard, told.number, hash(record.value)
        win = record.key or None, told.campaign, (told.day - FIRST_DAY).days if told.day else None
        money = told.cost_micros, told.billed_micros, told.late_micros, told.held_micros
        self.insert("settlements", [(*name, *win, told.result, *money, record.timestamp_ms)])

    def _add_malformed(self, record: Record, expected: str) -> None:
        place = f"at partition {record.partition}, offset {record.offset}"
        self.findings.add("malformed", f"the record {place} is no {expected} keyed by its id")

    def add_reject(self, record: Record) -> None:
        try:
            reject = _decode_reject(record.value or b"")
        except _UNREADABLE:
            return  # Ignoring it is safe: any input that it answered is then reported as unanswered.
        id_ = None if reject.id is None else reject.id.encode()
        self.insert("rejects", [(reject.topic, reject.partition, reject.offset, reject.row, id_)])

    def add_inputs(self, source: Source, batch: Batch, faulty: Iterable[Reject] = ()) -> None:
        """Add decoded records of the impressions topic. Add all the shards' logs first."""
        number, unlogged = self.number_of(source), (None,) * 12
        self.insert("inputs", ((number, *impression, *unlogged) for impression in impressions_of(batch)))
        self.insert(
            "inputs", ((number, each.offset, each.row or 0, b"", None, None, *unlogged) for each in faulty)
        )

    def add_framed(self, source: Source, offsets: Iterable[int]) -> None:
        number = self.number_of(source)
        self.insert("framed", ((number, offset) for offset in offsets))


def impressions_of(batch: Batch) -> Iterator[tuple[int, int, bytes, bytes, int]]:
    """Yield each impression's offset, row, id, user and time, as in the table `inputs`."""
    text, first = batch.text.tobytes(), batch.text_first.tolist()
    columns = (batch.impressions[name].tolist() for name in ("offset", "row", "id_bytes", "time_ms"))
    for start, end, offset, row, id_bytes, time_ms in zip(first[:-1], first[1:], *columns, strict=True):
        yield offset, row, text[start : start + id_bytes], text[start + id_bytes : end], time_ms
