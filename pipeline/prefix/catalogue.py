"""The stored campaigns: a topic with one edit for each `apply`, whose offset plus one is its version.

An edit counts only if every campaign in it was made from that campaign's current version. So if two
commands change a campaign at once, the later edit is ignored and its command tries again. No change is lost.

The topic also says which format the prefix is in: that of its newest record.
A reader starts from a snapshot of the topic if there is a true one, and reads only the later records.
"""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import closing
from copy import deepcopy

import numpy as np

from pipeline.engine.bounds import MAX_CAMPAIGNS
from pipeline.engine.campaign import Campaign, campaign_key
from pipeline.engine.entries import Change, Edit, Upgrade
from pipeline.engine.format1 import can_store
from pipeline.errors import DualpaceError
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.publishing import Publisher
from pipeline.kafka.reading import read_topic
from pipeline.prefix.campaign_table import ABSENT, CampaignTable, Stored
from pipeline.prefix.snapshot import Contents, Coverage, fingerprint_of, read_snapshot
from pipeline.prefix.stored_shards import (
    read_checkpoints,
    read_shards_campaigns,
    refuse_if_campaigns_are_lost,
)
from pipeline.prefix.topics import Topics, logs_in_use
from pipeline.storage import format1
from pipeline.storage.envelope import Kind, format_of, is_foreign, kind_of, seal, unseal
from pipeline.storage.log import encode_entry, encode_in_parts
from pipeline.storage.pieces import Assembler, cut_up, is_piece

Resolve = Callable[[CampaignTable], list[Campaign]]
OnEdit = Callable[[Edit], None]


class Catalogue:
    """The campaigns as of the last `refresh`. Threads may share it."""

    def __init__(self, cluster: Cluster, topics: Topics) -> None:
        self.cluster, self.topics = cluster, topics
        self.contents = Contents(CampaignTable())  # It is replaced whole, so other threads need no lock.
        self.format = format1.FORMAT
        self._reading = threading.Lock()
        self._pieces = Assembler()
        self._lacks_pieces = False  # whether some came before the snapshot that it began from

    @property
    def table(self) -> CampaignTable:
        return self.contents.table

    @property
    def version(self) -> int:
        return self.contents.coverage.version

    def refresh(self, on_edit: OnEdit | None = None) -> "Catalogue":
        """Read the edits since the last refresh. With no `on_edit`, the first starts from the snapshot."""
        self._read(on_edit)
        if self.version and not (self.table or self.contents.coverage.has_upgrade):
            refuse_if_campaigns_are_lost(self.cluster, self.topics, records=self.version)
        return self

    def _read(self, on_edit: OnEdit | None = None) -> None:
        with self._reading:
            may_skip = not self.version and on_edit is None and self.topics.snapshot in self.topics.partitions
            if may_skip and (snapshot := read_snapshot(self.cluster, self.topics)):
                self.contents, self._lacks_pieces = snapshot, snapshot.coverage.has_loose_pieces
            if not self._read_after(self.contents, on_edit):
                self._read_after(Contents(CampaignTable(), clock_ms=self.contents.clock_ms), on_edit)

    def _read_after(self, known: Contents, on_edit: OnEdit | None) -> bool:
        """False, with nothing changed, at a piece of an edit that may have begun before the snapshot."""
        table, (version, fingerprint, format, has_upgrade, _) = known.table, known.coverage
        pieces, lacks_pieces = deepcopy(self._pieces), self._lacks_pieces and version > 0
        changed: dict[int, Stored] = {}  # by key
        message = None
        with closing(read_topic(self.cluster, self.topics.campaigns, start={0: version})) as messages:
            for message in messages:
                if lacks_pieces and is_piece(message.value() or b""):
                    return False
                version, record = (message.offset() or 0) + 1, pieces.add(message.value() or b"") or b""
                if is_foreign(record):
                    continue
                format = max(format, format_of(record))
                has_upgrade |= kind_of(record) == Kind.UPGRADE
                changes = unseal(record, list[Change]) if kind_of(record) == Kind.EDIT else []
                if changes and _take_if_current(Edit(version, changes), table, changed) and on_edit:
                    on_edit(Edit(version, changes))
        coverage = Coverage(
            version=version,
            fingerprint=fingerprint if message is None else fingerprint_of(message),
            format=format,
            has_upgrade=has_upgrade,
            has_loose_pieces=lacks_pieces or pieces.has_unfinished,
        )
        self.format, self._pieces, self._lacks_pieces = max(self.format, format), pieces, lacks_pieces
        self.contents = known._replace(table=table.edited(list(changed.values())), coverage=coverage)
        return True

    def campaigns(self) -> dict[str, Campaign]:
        """All that were ever stored. To reach only some, use `table`."""
        return self.table.by_id()

    def edits(
        self, *, since: int = 0, until: int | None = None, ids: Iterable[str] | None = None
    ) -> list[Edit]:
        """The edits, in order, that bring a shard's campaigns up to date, from versions after `since`."""
        table, by_version = self.table, defaultdict(list)
        rows = np.arange(len(table)) if ids is None else table.rows_of(ids)
        versions = table.columns["version"][rows]
        rows = rows[(versions > since) & (versions <= (until or self.version))]
        numbers = table.columns[["version", "previous"]][rows].tolist()
        for campaign, (version, previous) in zip(table.at(rows), numbers, strict=True):
            by_version[version].append(Change(campaign, previous))
        return [Edit(*edit) for edit in sorted(by_version.items())]

    def preview(self, resolve: Resolve) -> list[tuple[Campaign | None, Campaign]]:
        """Each campaign that `resolve` makes from the stored ones, as (before, after)."""
        table = self.table
        campaigns = resolve(table)
        if self.format == format1.FORMAT:
            _refuse_later_terms(campaigns)
        if len(table) + len(campaigns) > MAX_CAMPAIGNS:
            self._refuse_too_many_live(table, table.edited([Stored(0, Change(each)) for each in campaigns]))
        rows = table.rows_of(campaign.id for campaign in campaigns).tolist()
        return [
            (None if row == ABSENT else table[row], new) for row, new in zip(rows, campaigns, strict=True)
        ]

    def _refuse_too_many_live(self, before: CampaignTable, after: CampaignTable) -> None:
        # The snapshot's clock may be old, but it saves most commands from reading the ledger.
        if after.count_live(clock_ms := self.contents.clock_ms) <= MAX_CAMPAIGNS:
            return
        if self.format == format1.FORMAT:
            remedy = "In format 1 ended campaigns count too. Once all workers are new, run: dualpace upgrade"
        else:
            clock_ms = max(shard.clock_ms for shard in read_checkpoints(self.cluster, self.topics))
            remedy = (
                "A campaign counts until the stream's time passes its end. End some, or apply these later."
            )
        if after.count_live(clock_ms) > max(MAX_CAMPAIGNS, before.count_live(clock_ms)):
            raise DualpaceError(
                f"This would make {after.count_live(clock_ms):,} live campaigns, which passes the limit of "
                f"{MAX_CAMPAIGNS:,}, so nothing was changed. {remedy}"
            )

    def apply(self, resolve: Resolve) -> list[tuple[Campaign | None, Campaign]]:
        """Store all the changes that `preview` gives, as one edit, and return the preview."""
        with Publisher(self.cluster) as publisher:
            self.refresh()
            while True:
                pairs = self.preview(resolve)
                changes = self._changes_to([new for old, new in pairs if old != new])
                if not changes or self._store(publisher, changes):
                    break
            # Unchanged campaigns go too, in case the apply that stored them died before this step.
            self._deliver(publisher, [new.id for _, new in pairs])
        return pairs

    def _changes_to(self, campaigns: list[Campaign]) -> list[Change]:
        return list(map(Change, campaigns, self.table.versions_of(each.id for each in campaigns)))

    def restore(self) -> int:
        """Store again the campaigns that the shards have and the topic has lost. Returns how many."""
        self._read()
        known = read_shards_campaigns(self.cluster, self.topics)
        self._read()  # for any edit that has reached the shards meanwhile
        self.format = max(self.format, known.format)
        versions = self.table.versions_of(known.listings)
        lost = [
            each for each, ours in zip(known.listings.values(), versions, strict=True) if each.version > ours
        ]
        changes = self._changes_to([each.campaign for each in lost])
        with Publisher(self.cluster) as publisher:
            # Empty edits take the offsets, and so the versions, past all that the shards have seen.
            for _ in range(self.version, max((each.version for each in lost), default=0)):
                publisher.send(self.topics.campaigns, seal(Kind.EDIT, [], self.format), partition=0)
            if changes:
                self._store(publisher, changes)
            if self.format != format1.FORMAT and not self.contents.coverage.has_upgrade:
                publisher.store(self.topics.campaigns, encode_entry(Upgrade()))
            self._deliver(publisher, [change.campaign.id for change in changes])
        return len(changes)

    def _store(self, publisher: Publisher, changes: list[Change]) -> bool:
        """Store an edit, and return whether it counts. Its version is that of its last piece."""
        for record in cut_up(seal(Kind.EDIT, changes, self.format, compress=True), self.format):
            offset = publisher.store(self.topics.campaigns, record)
        counted = []
        self.refresh(lambda edit: counted.append(edit.version))
        return offset + 1 in counted

    def _deliver(self, publisher: Publisher, ids: list[str]) -> None:
        """Append the edits to every log, so that they precede any impression published after the command."""
        logs = logs_in_use(publisher.cluster)
        for edit in self.edits(ids=ids):
            for _, record in encode_in_parts(edit, self.format):
                for log, shard in logs:
                    publisher.send(log, record, partition=shard)


def _refuse_later_terms(campaigns: list[Campaign]) -> None:
    if refused := [campaign.id for campaign in campaigns if not can_store(campaign)]:
        others = f" and {len(refused) - 1:,} more" if len(refused) > 1 else ""
        raise DualpaceError(
            f"This prefix is in format 1, which cannot store the terms of {refused[0]!r}{others}, so nothing "
            "was changed. It has no parent, monthly_cap, goal, priority or hold, no budget or end of none, "
            "no front pacing or click billing, and only one frequency cap, with a period. "
            "Once all workers are new, run: dualpace upgrade"
        )


def _take_if_current(edit: Edit, table: CampaignTable, changed: dict[int, Stored]) -> bool:
    """Add an edit to what has `changed` since `table`, if it was made from the current versions."""
    ids = [change.campaign.id for change in edit.changes]
    keys = list(map(campaign_key, ids))
    for key, version, change in zip(keys, table.versions_of(ids), edit.changes, strict=True):
        if change.previous != (changed[key].version if key in changed else version):
            return False
    changed.update(
        (key, Stored(edit.version, change)) for key, change in zip(keys, edit.changes, strict=True)
    )
    return True
