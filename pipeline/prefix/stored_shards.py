"""Reading what the shards have stored, with no worker running."""

from collections import defaultdict
from typing import TYPE_CHECKING, NamedTuple

from pipeline.engine.entries import Edit
from pipeline.engine.roster import Listing
from pipeline.engine.shard import Shard
from pipeline.errors import DualpaceError
from pipeline.kafka.admin import Admin
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.reading import read_topic
from pipeline.storage import format1
from pipeline.storage.checkpoint import Key, restore
from pipeline.storage.envelope import Kind, format_of, is_foreign, kind_of, unseal

if TYPE_CHECKING:
    from pipeline.prefix.topics import Topics


def read_checkpoints(cluster: Cluster, topics: "Topics", *, journals: bool = False) -> list[Shard]:
    """Each shard at its last checkpoint. Without its `journals` it can be read, but cannot be run."""
    stored: dict[int, dict[Key, bytes]] = defaultdict(dict)
    for topic in (topics.ledger, topics.journal) if journals else (topics.ledger,):
        for message in read_topic(cluster, topic):
            key = Key.parse(message.key() or b"")
            if value := message.value():
                stored[key.shard][key] = value
            else:
                stored[key.shard].pop(key, None)
    return [
        restore_shard(topics, number, stored.pop(number, {}), journals) for number in range(topics.shards)
    ]


def restore_shard(topics: "Topics", number: int, stored: dict[Key, bytes], journals: bool = True) -> Shard:
    shard = restore(number, topics.shards, stored, journals=journals)
    if shard.progress.generation != topics.generation:
        raise DualpaceError(
            f"Shard {number} has no checkpoint in {topics.ledger}, where a reshard put one, so spend cannot "
            "be known. See 'Deleted topics' in the manual's page on operating."
        )
    return shard


def log_is_gone(log: str, shard: int, position: int, found: str) -> DualpaceError:
    return DualpaceError(
        f"Shard {shard} needs {log} from offset {position}, but {found}. Retention or a deletion has "
        "removed entries that no checkpoint covers, so spend cannot be known and the shard cannot go on. "
        "See 'Lost log' in the manual's page on operating."
    )


class ShardsCampaigns(NamedTuple):
    """The newest version of each campaign, and the newest format, that any shard has."""

    listings: dict[str, Listing]
    format: int


def read_shards_campaigns(cluster: Cluster, topics: "Topics") -> ShardsCampaigns:
    """Read the checkpoints, and the edits in the logs after them."""
    log, checkpoints = topics.log, read_checkpoints(cluster, topics)
    listings = [listing for shard in checkpoints for listing in shard.roster.listings.values()]
    for archive in (shard.archive for shard in checkpoints):
        listings += (listing for page, _, _ in archive.read(archive.retired_keys()) for listing in page)
    format = max(shard.format for shard in checkpoints)
    earliest = Admin(cluster).offsets(topics.places(log), end=False)
    starts = {
        shard.number: max(shard.progress.position, earliest[log, shard.number]) for shard in checkpoints
    }
    for message in read_topic(cluster, log, start=starts):
        if not is_foreign(record := message.value() or b""):
            format = max(format, format_of(record))
            if kind_of(record) == Kind.EDIT:
                edit = unseal(record, Edit)
                listings += (Listing(change.campaign, edit.version) for change in edit.changes)
    listings.sort(key=lambda listing: listing.version)
    return ShardsCampaigns({listing.campaign.id: listing for listing in listings}, format)


def refuse_if_campaigns_are_lost(cluster: Cluster, topics: "Topics", *, records: int) -> None:
    """Raise if the shards have campaigns. Call it if the topic is missing, or its `records` hold none.

    The topic has then been deleted. Its versions would start again from 1, and the shards would ignore every
    edit as an old one.
    """
    admin, topic = Admin(cluster), topics.campaigns
    if not topics.generation and not any(admin.offsets(topics.places(topics.log), end=True).values()):
        return
    known = read_shards_campaigns(cluster, topics)
    if not known.listings and known.format == format1.FORMAT:
        return
    if admin.describe([topic]) and admin.offsets([(topic, 0)], end=True)[topic, 0] > records:
        return  # The first campaigns were applied just now.
    raise DualpaceError(
        f"the topic {topic} has been deleted or emptied, and the shards still have {len(known.listings):,} "
        "campaign(s) from it, so they would ignore any edit. Get them back with: dualpace campaigns restore"
    )
