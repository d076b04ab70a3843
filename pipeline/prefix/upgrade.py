"""Moving a prefix to the newest format while traffic flows.

A prefix is in the format of the newest record in its campaigns topic, so one record there upgrades it.
From then on workers write the new format, and each shard upgrades itself at the first such entry
in its log. Every step here can be repeated, and a worker finishes an upgrade that died after that record.
"""

import re
import time
from collections.abc import Callable

from pipeline.engine.entries import FORMAT_VERSION, Upgrade
from pipeline.errors import DualpaceError
from pipeline.kafka.admin import Admin, Member
from pipeline.kafka.cluster import SESSION_TIMEOUT_MS, Cluster
from pipeline.kafka.publishing import Publisher
from pipeline.prefix.catalogue import Catalogue
from pipeline.prefix.topics import ensure_topics
from pipeline.storage.log import encode_entry

# A worker that was killed stays in the group until its session times out.
_LEAVING_S = SESSION_TIMEOUT_MS / 1000 + 4


def upgrade_prefix(cluster: Cluster) -> int:
    """Upgrade the prefix, and return the format that it was in."""
    topics = ensure_topics(cluster)
    before = Catalogue(cluster, topics).refresh().format
    _refuse_if_older_workers_run(cluster)
    ensure_topics(cluster, newest=True)
    record = encode_entry(Upgrade())
    with Publisher(cluster) as publisher:
        if before < FORMAT_VERSION:
            publisher.store(topics.campaigns, record)
        for shard in range(topics.shards):
            publisher.send(topics.log, record, partition=shard)
    return before


def newest_format_of(worker: Member) -> int:
    """The newest format that a worker can read, from its client id. The first release states none."""
    stated = re.fullmatch(r"dualpace-format-(\d+)", worker.client_id)
    return int(stated[1]) if stated else 1


def workers_that_stay(cluster: Cluster, is_in_the_way: Callable[[Member], bool]) -> list[Member]:
    """The workers that are in the way, once any that were killed have had time to leave the group."""
    admin, deadline = Admin(cluster), time.monotonic() + _LEAVING_S
    while (found := [*filter(is_in_the_way, admin.members(cluster.group))]) and time.monotonic() < deadline:
        time.sleep(0.3)
    return found


def _refuse_if_older_workers_run(cluster: Cluster) -> None:
    if older := workers_that_stay(cluster, lambda worker: newest_format_of(worker) < FORMAT_VERSION):
        raise DualpaceError(
            f"{len(older)} worker(s) of an older release are running, at "
            f"{', '.join(sorted({each.host for each in older}))}, and cannot read the new format. "
            "Replace them with this release, then run this again. Nothing was changed."
        )
