"""The stored campaigns: a topic with one record for each `apply`, whose offset plus one is its version.

A record counts only if every campaign in it was made from that campaign's current version. So of two
applies that race for a campaign, one is void and tries again, and neither loses the other's changes.

The topic also says which format the prefix is in: that of its newest record.
"""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping

from pipeline.engine.campaign import Campaign
from pipeline.engine.entries import Change, Edit
from pipeline.engine.roster import Listing
from pipeline.formats import format1
from pipeline.formats.internal import Kind, format_of, is_foreign, kind_of, seal, unseal
from pipeline.formats.log import encode_entry
from pipeline.streaming.cluster import Cluster
from pipeline.streaming.publishing import Publisher
from pipeline.streaming.reading import read_topic
from pipeline.streaming.topics import Topics

Resolve = Callable[[Mapping[str, Campaign]], list[Campaign]]


class Catalogue:
    """The campaigns as of the last `refresh`. Threads may share it."""

    def __init__(self, cluster: Cluster, topics: Topics) -> None:
        self._cluster, self._topics = cluster, topics
        self._current: dict[str, tuple[int, Change]] = {}  # replaced whole, never changed in place
        self._refreshing = threading.Lock()
        self.version = 0
        self.format = format1.FORMAT

    def refresh(self, on_edit: Callable[[Edit], None] | None = None) -> "Catalogue":
        with self._refreshing:
            current, version = dict(self._current), self.version
            for message in read_topic(self._cluster, self._topics.campaigns, start={0: version}):
                version, record = (message.offset() or 0) + 1, message.value() or b""
                if is_foreign(record):
                    continue
                self.format = max(self.format, format_of(record))
                changes = unseal(record, list[Change]) if kind_of(record) == Kind.EDIT else []
                if changes and all(
                    each.previous == current.get(each.campaign.id, (0,))[0] for each in changes
                ):
                    current.update((change.campaign.id, (version, change)) for change in changes)
                    if on_edit:
                        on_edit(Edit(version, changes))
            self._current, self.version = current, version
        return self

    def campaigns(self) -> dict[str, Campaign]:
        return {name: change.campaign for name, (_, change) in self._current.items()}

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
        return [(stored.get(campaign.id), campaign) for campaign in resolve(stored)]

    def apply(self, resolve: Resolve) -> list[tuple[Campaign | None, Campaign]]:
        """Store the preview, all or none, and return it."""
        with Publisher(self._cluster) as publisher:
            self.refresh()
            while True:
                pairs = self.preview(resolve)
                changes = [
                    Change(new, self._current[new.id][0] if old else 0) for old, new in pairs if old != new
                ]
                if not changes or self._store(publisher, changes):
                    break
            # Straight into every log, ahead of any impression published after this returns. Unchanged
            # campaigns go too, in case the apply that stored them died before this step.
            for edit in self.edits(ids=[new.id for _, new in pairs]):
                record = encode_entry(edit, self.format)
                for shard in range(self._topics.shards):
                    publisher.send(self._topics.log, record, partition=shard)
        return pairs

    def _store(self, publisher: Publisher, changes: list[Change]) -> bool:
        version = (
            publisher.store(self._topics.campaigns, seal(Kind.EDIT, changes, self.format, compress=True)) + 1
        )
        counted = []
        self.refresh(lambda edit: counted.append(edit.version))
        return version in counted
