"""Follows one shard's log, to learn which version of each campaign the shard had at each position.

With every impression it stores:

- `number`, the count of impressions before it in this log;
- `rounds`, the count of the shard's rounds of requests for money that the log has shown so far;
- `latest_ms`, the latest time that the log has shown so far. The shard's clock cannot be past that, so
  the auditor needs no clock of its own;
- `is_first`, which is false if it may be a repeat of an entry that retention has removed;
- `is_overdue`, which says that Admit's wall clock was past its `answer_by`.

Outcomes are stored with `rounds`, `latest_ms` and `is_first` too.

A **turn** is an entry that can end a round of requests, and so decide impressions and clicks that waited.

A reshard ends each log with a Seal, and begins a generation of new ones. The auditor numbers the logs of all
generations in one series, and its tables and checks mean that number by `shard`.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from pipeline.audit.evidence import MARGIN_MS, NEVER, Evidence, Record, impressions_of
from pipeline.engine.batch import OUTCOME
from pipeline.engine.campaign import campaign_key
from pipeline.engine.entries import (
    NO_ROUND,
    Edit,
    Impressions,
    Outcomes,
    Purpose,
    Referral,
    Seal,
    Source,
    Timeout,
    Transfer,
)
from pipeline.storage.log import decode_entry

_IMPRESSION_FIELDS = "id_hash", "floor_micros", "exclusion_hash", "answer_by_ms"
_OUTCOME_FIELDS = "id_hash", "id", "time_ms", "won", "cost_micros"


class ShardLog:
    def __init__(self, partition: int, evidence: Evidence, generation: range) -> None:
        """`generation` has the numbers of the logs that ran side by side with this one."""
        self.shard, self.generation, self._evidence = generation[partition], generation, evidence
        self._refuses_inputs = False
        self.sealed_at = NEVER  # Set this beforehand if it is known, as retention may have removed the Seal.
        self.is_earlier = False  # whether a later generation has taken over
        self.began_at_ms = 0  # the latest time that earlier generations had shown
        # When the oldest entry that is left was appended, or None if retention has removed nothing.
        self.kept_from_ms: int | None = None
        self.foreign_records = 0
        self.has_turns = False
        # By campaign key and the shard's own version: the newest version under which a peer sent it money,
        # or said that it was not in debt.
        self.funded_under: dict[int, dict[int, int]] = defaultdict(dict)
        self._edits: dict[int, list[tuple[int, int]]] = {}  # (position, version), by campaign key
        self._first_appended_ms: dict[Source, int] = {}
        self._impressions = self._inherited = self._rounds = self._newest_round = self._format = (
            self.latest_ms
        ) = 0

    @property
    def is_whole(self) -> bool:
        return self.kept_from_ms is None

    def note_removal(self, until_ms: int) -> None:
        """Note that retention has removed the start of the log. Call this before adding any record."""
        self.kept_from_ms = until_ms

    def follow(self, earlier: Sequence["ShardLog"]) -> None:
        """Begin with what a reshard passes on from the generation before. Call this before adding records."""
        for log in earlier:
            log.is_earlier = True
            for key, edits in log._edits.items():
                self._edits[key] = [(-1, max(edits[-1][1], self.version_at(key, 0)))]
            if not log.is_whole:  # What it has lost is lost from the start of this one too.
                self.note_removal(NEVER)
        self.latest_ms = self.began_at_ms = max(log.latest_ms for log in earlier)
        # So `number` is at least the count of ids that this shard has had since any of an earlier generation.
        inherited = earlier[0]._inherited
        self._impressions = self._inherited = inherited + sum(log._impressions - inherited for log in earlier)

    def version_at(self, key: int, position: int) -> int:
        """The newest version of a campaign that the log shows before a position, or 0."""
        edits = self._edits.get(key, ())
        count = bisect_left(edits, (position, 0))
        return edits[count - 1][1] if count else 0

    def add(self, record: Record) -> None:
        if record.offset > self.sealed_at:
            return
        if self.kept_from_ms == NEVER:
            self.kept_from_ms = record.timestamp_ms
        value = record.value or b""
        try:
            entry = decode_entry(value)
            parts = entry.by_source() if isinstance(entry, Impressions) else []
            impressions = [list(impressions_of(part.batch)) for part in parts]
        except Exception:  # Foreign bytes can fail anywhere in the envelope, zstd, MessagePack or numpy.
            self.foreign_records += 1
            return
        self._format = max(self._format, value[0])
        match entry:
            case Impressions() | Outcomes() if self._refuses_inputs:
                pass
            case Impressions():
                for part, rows in zip(parts, impressions, strict=True):
                    if rows:
                        self._add_impressions(record, part, rows)
            case Outcomes():
                offsets = entry.outcomes["offset"].tolist()
                self._add_outcomes(record, entry.source, [(offset, 0) for offset in offsets], entry.outcomes)
            case Referral():
                places = [(entry.sequence, row) for row in range(len(entry.outcomes))]
                outcomes = np.array(entry.outcomes, OUTCOME)
                sender = self.generation.start + entry.sender
                self._add_outcomes(record, Source("", sender), places, outcomes, referrer=sender)
            case Edit():
                self._add_edit(record.offset, entry)
            case Transfer():
                self._add_transfer(record.offset, entry)
            case Timeout():
                self._add_turn(record.offset, entry.round)
            case Seal(inputs_only=True):
                self._refuses_inputs = True
            case Seal():
                self._add_turn(record.offset, self._newest_round)
                self.sealed_at = record.offset

    def _is_first(self, source: Source, record: Record) -> bool:
        # A writer repeats only what it had not yet committed, and does so as soon as it starts again.
        first_ms = self._first_appended_ms.setdefault(source, record.timestamp_ms)
        return self.is_whole or record.timestamp_ms > first_ms + MARGIN_MS

    def _add_impressions(self, record: Record, entry: Impressions, impressions: list[tuple]) -> None:
        columns, source = entry.batch.impressions, self._evidence.number_of(entry.source)
        self.latest_ms = max(self.latest_ms, int(columns["time_ms"].max()))
        is_first = self._is_first(entry.source, record)
        state = self._rounds, self.latest_ms, self._format, record.timestamp_ms, is_first
        fields = (columns[name].tolist() for name in _IMPRESSION_FIELDS)
        rows = []
        for impression, id_hash, floor_micros, key, answer_by_ms in zip(impressions, *fields, strict=True):
            place = self.shard, record.offset, self._impressions
            is_overdue = 0 < answer_by_ms < entry.wall_ms
            rows.append((source, *impression, *place, id_hash, *state, floor_micros, key, is_overdue))
            self._impressions += 1
        self._evidence.insert("inputs", rows)

    def _add_outcomes(
        self,
        record: Record,
        source: Source,
        places: list[tuple[int, int]],
        outcomes: np.ndarray,
        referrer: int | None = None,
    ) -> None:
        """`places` has the offset and row by which a repeat of each outcome is known."""
        number, is_first = self._evidence.number_of(source), self._is_first(source, record)
        state = self.shard, record.offset, referrer, self._rounds, self.latest_ms, record.timestamp_ms
        fields = (outcomes[name].tolist() for name in _OUTCOME_FIELDS)
        self._evidence.insert(
            "outcomes",
            (
                (number, *place, id_hash, id_ and id_.encode(), *told, *state, is_first)
                for place, id_hash, id_, *told in zip(places, *fields, strict=True)
            ),
        )

    def _add_edit(self, position: int, edit: Edit) -> None:
        for change in edit.changes:
            key = campaign_key(change.campaign.id)
            if edit.version > self.version_at(key, position):
                self._edits.setdefault(key, []).append((position, edit.version))

    def _add_transfer(self, position: int, transfer: Transfer) -> None:
        self.latest_ms = max(self.latest_ms, transfer.clock_ms)
        for balance in transfer.balances:
            own_version = self.version_at(balance.key, position)
            if (balance.given or balance.free >= 0) and balance.version > own_version:
                funded = self.funded_under[balance.key]
                funded[own_version] = max(funded.get(own_version, 0), balance.version)
        if transfer.purpose == Purpose.REPLY and transfer.round != NO_ROUND:
            self._add_turn(position, transfer.round)

    def _add_turn(self, position: int, round_: int) -> None:
        if round_ < self._newest_round:
            return
        self._rounds += round_ > self._newest_round
        self._newest_round, self.has_turns = round_, True
        self._evidence.insert("turns", [(self.shard, position, self._rounds, self.latest_ms)])
