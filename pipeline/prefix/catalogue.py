"""The stored campaigns: a topic with one edit for each `apply`, whose offset plus one is its version.

An edit counts only if every campaign in it was made from that campaign's current version. So if two
commands change a campaign at once, the later edit is ignored and its command tries again. No change is lost.

The topic also says which format the prefix is in: that of its newest record.
"""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from copy import deepcopy
from typing import NamedTuple

from msgspec.structs import replace

from pipeline.engine.campaign import Campaign
from pipeline.engine.entries import Change, Edit, Upgrade
from pipeline.engine.format1 import can_store
from pipeline.engine.roster import Listing
from pipeline.errors import DualpaceError
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.publishing import Publisher
from pipeline.kafka.reading import read_topic
from pipeline.prefix.stored_shards import read_shards_campaigns, refuse_if_campaigns_are_lost
from pipeline.prefix.topics import Topics
from pipeline.storage import format1
from pipeline.storage.envelope import Kind, format_of, is_foreign, kind_of, seal, unseal
from pipeline.storage.log import encode_entry, encode_in_parts
from pipeline.storage.pieces import Assembler, cut_up

Resolve = Callable[[Mapping[str, Campaign]], list[Campaign]]


class _Stored(NamedTuple):
    version: int
    change: Change


class Catalogue:
    """The campaigns as of the last `refresh`. Threads may share it."""

    def __init__(self, cluster: Cluster, topics: Topics) -> None:
        self._cluster, self.topics = cluster, topics
        self._current: dict[str, _Stored] = {}  # It is replaced whole, so other threads need no lock.
        self._reading = threading.Lock()
        self._pieces = Assembler()
        self._offsets: dict[tuple, tuple] = {}
        self._has_upgrade = False
        self.version = 0
        self.format = format1.FORMAT

    def refresh(self, on_edit: Callable[[Edit], None] | None = None) -> "Catalogue":
        self._read(on_edit)
        if self.version and not (self._current or self._has_upgrade):
            refuse_if_campaigns_are_lost(self._cluster, self.topics, records=self.version)
        return self

    def _read(self, on_edit: Callable[[Edit], None] | None = None) -> None:
        with self._reading:
            current, version, pieces = dict(self._current), self.version, deepcopy(self._pieces)
            for message in read_topic(self._cluster, self.topics.campaigns, start={0: version}):
                version, record = (message.offset() or 0) + 1, pieces.add(message.value() or b"") or b""
                if is_foreign(record):
                    continue
                self.format = max(self.format, format_of(record))
                self._has_upgrade |= kind_of(record) == Kind.UPGRADE
                changes = unseal(record, list[Change]) if kind_of(record) == Kind.EDIT else []
                if changes and all(each.previous == _version(current, each.campaign) for each in changes):
                    changes = list(map(self._sharing_offsets, changes))
                    current.update((change.campaign.id, _Stored(version, change)) for change in changes)
                    if on_edit:
                        on_edit(Edit(version, changes))
            self._current, self.version, self._pieces = current, version, pieces

    def _sharing_offsets(self, change: Change) -> Change:
        """Each campaign is decoded with its own copy of its zone's offsets, which can be most of its size."""
        offsets = change.campaign.utc_offsets
        shared = self._offsets.setdefault(offsets, offsets)
        if shared is offsets:
            return change
        return Change(replace(change.campaign, utc_offsets=shared), change.previous)

    def campaigns(self) -> dict[str, Campaign]:
        return {name: stored.change.campaign for name, stored in self._current.items()}

    def listings(self) -> list[Listing]:
        return [Listing(change.campaign, version) for version, change in self._current.values()]

    def edits(self, *, since: int = 0, ids: Iterable[str] | None = None) -> list[Edit]:
        """The edits, in order, that bring a shard's campaigns up to date."""
        current, by_version = self._current, defaultdict(list)
        for version, change in current.values() if ids is None else map(current.__getitem__, ids):
            if version > since:
                by_version[version].append(change)
        return [Edit(*edit) for edit in sorted(by_version.items())]

    def preview(self, resolve: Resolve) -> list[tuple[Campaign | None, Campaign]]:
        """Each campaign that `resolve` makes from the stored ones, as (before, after)."""
        stored = self.campaigns()
        campaigns = resolve(stored)
        if self.format == format1.FORMAT:
            _refuse_later_terms(campaigns)
        return [(stored.get(campaign.id), campaign) for campaign in campaigns]

    def apply(self, resolve: Resolve) -> list[tuple[Campaign | None, Campaign]]:
        """Store all the changes that `preview` gives, as one edit, and return the preview."""
        with Publisher(self._cluster) as publisher:
            self.refresh()
            while True:
                pairs = self.preview(resolve)
                changes = [Change(new, _version(self._current, new)) for old, new in pairs if old != new]
                if not changes or self._store(publisher, changes):
                    break
            # Unchanged campaigns go too, in case the apply that stored them died before this step.
            self._deliver(publisher, [new.id for _, new in pairs])
        return pairs

    def restore(self) -> int:
        """Store again the campaigns that the shards have and the topic has lost. Returns how many."""
        self._read()
        known = read_shards_campaigns(self._cluster, self.topics)
        self._read()  # for any edit that has reached the shards meanwhile
        self.format = max(self.format, known.format)
        lost = [
            each for each in known.listings.values() if each.version > _version(self._current, each.campaign)
        ]
        changes = [Change(each.campaign, _version(self._current, each.campaign)) for each in lost]
        with Publisher(self._cluster) as publisher:
            # Empty edits take the offsets, and so the versions, past all that the shards have seen.
            for _ in range(self.version, max((each.version for each in lost), default=0)):
                publisher.send(self.topics.campaigns, seal(Kind.EDIT, [], self.format), partition=0)
            if changes:
                self._store(publisher, changes)
            if self.format != format1.FORMAT and not self._has_upgrade:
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
        for edit in self.edits(ids=ids):
            for _, record in encode_in_parts(edit, self.format):
                for shard in range(self.topics.shards):
                    publisher.send(self.topics.log, record, partition=shard)


def _refuse_later_terms(campaigns: list[Campaign]) -> None:
    if refused := [campaign.id for campaign in campaigns if not can_store(campaign)]:
        others = f" and {len(refused) - 1:,} more" if len(refused) > 1 else ""
        raise DualpaceError(
            f"This prefix is in format 1, which cannot store the terms of {refused[0]!r}{others}, so nothing "
            "was changed. It has no parent, monthly_cap, goal, priority or hold, no budget or end of none, "
            "no front pacing or click billing, and only one frequency cap, with a period. "
            "Once all workers are new, run: dualpace upgrade"
        )


def _version(current: Mapping[str, _Stored], campaign: Campaign) -> int:
    return current[campaign.id].version if campaign.id in current else 0
