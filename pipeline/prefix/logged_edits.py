"""Finding out which edits the shards' logs hold already, so that they need not be appended again."""

from collections import defaultdict
from contextlib import closing, suppress

from confluent_kafka import KafkaException
from msgspec import Raw, Struct

from pipeline.engine.entries import Edit
from pipeline.errors import DualpaceError
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.reading import read_topic, stored_offsets
from pipeline.prefix.topics import Topics
from pipeline.storage.envelope import Kind, is_foreign, kind_of, unseal

_LEAST_CHANGES = 1000  # It is cheaper to append fewer again than to look for them.
_SPARE_RECORDS = 1000
_MOST_OTHER_BYTES = 16 << 20  # The search ends after so much that is not an edit.


class _Named(Struct):
    id: str


class _NamedChange(Struct, array_like=True):
    campaign: _Named


class _Versioned(Struct, array_like=True):
    version: int
    changes: Raw


class _NamedEdit(Struct, array_like=True):
    version: int
    changes: list[_NamedChange]


def lacking_edits(cluster: Cluster, topics: Topics, edits: list[Edit], *, backlog: int) -> list[list[Edit]]:
    """By shard, those of the edits that were not found whole in its log.

    `backlog` counts the campaigns topic's records from the first of them on. Edits wait to be relayed only
    while no worker admits anything, so they lie near the ends of the logs, and only the ends are read.
    """
    logged: dict[tuple[int, int], list[set[str]]] = defaultdict(list)  # the ids, by shard and version
    if sum(len(edit.changes) for edit in edits) >= _LEAST_CHANGES:
        with suppress(DualpaceError, KafkaException):  # To append an edit twice does no harm.
            _search(cluster, topics, {edit.version for edit in edits}, 2 * backlog + _SPARE_RECORDS, logged)
    wanted = [{change.campaign.id for change in edit.changes} for edit in edits]
    return [
        [
            edit
            for edit, ids in zip(edits, wanted, strict=True)
            if ids.difference(*logged[shard, edit.version])
        ]
        for shard in range(topics.shards)
    ]


def _search(
    cluster: Cluster,
    topics: Topics,
    versions: set[int],
    records: int,
    logged: dict[tuple[int, int], list[set[str]]],
) -> None:
    start = {
        shard: offsets[-records:].start for shard, offsets in stored_offsets(cluster, topics.log).items()
    }
    ids_by_record: dict[bytes, tuple[int, set[str]]] = {}  # Every shard gets the same bytes.
    other_bytes = 0
    with closing(read_topic(cluster, topics.log, start=start)) as messages:
        for message in messages:
            if is_foreign(record := message.value() or b"") or kind_of(record) != Kind.EDIT:
                if (other_bytes := other_bytes + len(record)) > _MOST_OTHER_BYTES:
                    return
                continue
            if record not in ids_by_record:
                version = unseal(record, _Versioned).version
                changes = unseal(record, _NamedEdit).changes if version in versions else []
                ids_by_record[record] = version, {change.campaign.id for change in changes}
            version, ids = ids_by_record[record]
            logged[message.partition() or 0, version].append(ids)
