"""A copy of the catalogue in a compacted topic, which spares a reader the campaigns topic's old records.

It is a root and the pages that the root names. Each key ends in the digest of its value, so no writer can
spoil another's record. A root also has the fingerprint of the last record that it covers, and is believed
only if the campaigns topic still has that record. So a snapshot is either true or ignored.
"""

from collections.abc import Iterator
from contextlib import closing, suppress
from hashlib import blake2b
from typing import NamedTuple

import numpy as np
from confluent_kafka import KafkaException, Message
from msgspec import DecodeError, Struct

from pipeline.engine.entries import FORMAT_VERSION
from pipeline.errors import DualpaceError
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.publishing import Publisher
from pipeline.kafka.reading import read_topic
from pipeline.prefix.campaign_table import PAGE_CAMPAIGNS, ROW, CampaignTable, Page
from pipeline.prefix.topics import Topics
from pipeline.storage import format1
from pipeline.storage.envelope import Kind, seal, unseal
from pipeline.storage.pieces import cut_up, whole_values

_LEAST_NEWS = 100  # Fewer edits and changed campaigns than this are as quick to read from their own topic.


class Coverage(NamedTuple):
    """How much of the campaigns topic has been read, and what it said besides campaigns."""

    version: int = 0  # the offset of the next record
    fingerprint: str = ""  # of the last record
    format: int = format1.FORMAT
    has_upgrade: bool = False
    has_loose_pieces: bool = False  # of an edit whose last piece may still come


class Contents(NamedTuple):
    table: CampaignTable
    coverage: Coverage = Coverage()
    clock_ms: int = 0  # the stream's, when the snapshot that this began from was written


class _Root(Struct, array_like=True):
    coverage: Coverage
    clock_ms: int
    page_digests: list[str]


class _Key(NamedTuple):
    part: str  # root or page
    number: int  # a page's, or the version that a root covers
    digest: str
    piece: int = 0  # A value that is too large for one record goes on under further keys.

    def __bytes__(self) -> bytes:
        return "/".join(map(str, self)).encode()

    @classmethod
    def parse(cls, key: bytes) -> "_Key":
        part, number, digest, piece = key.decode().split("/")
        return cls(part, int(number), digest, int(piece))


def fingerprint_of(message: Message) -> str:
    return _digest(b"%d %b" % (message.timestamp()[1], message.value() or b""))


def read_snapshot(cluster: Cluster, topics: Topics) -> Contents | None:
    """The newest snapshot that is whole and true, if there is one and this user may read it."""
    with suppress(DualpaceError, KafkaException):
        values = _sound_values(_read_records(cluster, topics))
        for key in sorted((key for key in values if key.part == "root"), reverse=True):
            with suppress(KeyError, ValueError, DecodeError):  # A page is missing, or has another layout.
                root = unseal(values[key], _Root)
                pages = [values[_Key("page", *page)] for page in enumerate(root.page_digests)]
                if _is_true(root.coverage, cluster, topics):
                    return Contents(_table_of(pages), root.coverage, root.clock_ms)
    return None


class SnapshotWriter:
    """Writes the pages that have changed, then a root, and then deletes the rest. Its calls block."""

    def __init__(self, cluster: Cluster, topics: Topics) -> None:
        self._cluster, self._topics = cluster, topics
        # The topic's keys, once it has been read. True marks the start of a whole value.
        self._stored: dict[_Key, bool] | None = None
        self._page_keys: dict[Page, _Key] = {}
        self._version = 0

    def is_due(self, contents: Contents) -> bool:
        edits = contents.coverage.version - self._version
        if edits <= 0 or contents.coverage.format == format1.FORMAT:
            return False
        return edits + int((contents.table.columns["version"] > self._version).sum()) >= _LEAST_NEWS

    def write(self, contents: Contents, clock_ms: int) -> None:
        stored, self._stored = self._stored, None  # After a failure, the topic is read again.
        if stored is None:
            records, self._page_keys = _read_records(self._cluster, self._topics), {}
            stored = dict.fromkeys(records, False) | dict.fromkeys(_sound_values(records), True)
        with Publisher(self._cluster) as publisher:

            def put(part: str, number: int, value: bytes) -> _Key:
                if not stored.get(key := _Key(part, number, _digest(value))):
                    for piece, record in enumerate(cut_up(value, FORMAT_VERSION)):
                        stored[key._replace(piece=piece)] = piece == 0
                        publisher.send(self._topics.snapshot, record, key=bytes(key._replace(piece=piece)))
                return key

            # The topic has one partition, so the records are stored in the order in which they are sent.
            page_keys = {
                page: self._page_keys.get(page) or put("page", number, _encode_page(contents.table, number))
                for number, page in enumerate(contents.table.pages)
            }
            root = _Root(contents.coverage, clock_ms, [key.digest for key in page_keys.values()])
            root_key = put("root", contents.coverage.version, seal(Kind.CATALOGUE, root, FORMAT_VERSION))
            for key in list(_unneeded(stored, {root_key, *page_keys.values()})):
                publisher.send(self._topics.snapshot, None, key=bytes(key))
                del stored[key]
        self._stored, self._page_keys, self._version = stored, page_keys, contents.coverage.version


def _unneeded(stored: dict[_Key, bool], needed: set[_Key]) -> Iterator[_Key]:
    return (key for key in stored if (key._replace(piece=0) if key.piece else key) not in needed)


def _digest(value: bytes) -> str:
    return blake2b(value, digest_size=12).hexdigest()


def _read_records(cluster: Cluster, topics: Topics) -> dict[_Key, bytes]:
    newest = {message.key() or b"": message.value() for message in read_topic(cluster, topics.snapshot)}
    records = {}
    for key, value in newest.items():
        with suppress(ValueError):  # Something else wrote it.
            if value:
                records[_Key.parse(key)] = value
    return records


def _sound_values(records: dict[_Key, bytes]) -> dict[_Key, bytes]:
    try:
        values = whole_values(records)
    except DecodeError:  # A piece is damaged.
        values = records
    return {key: value for key, value in values.items() if _digest(value) == key.digest}


def _is_true(coverage: Coverage, cluster: Cluster, topics: Topics) -> bool:
    with closing(read_topic(cluster, topics.campaigns, start={0: coverage.version - 1})) as messages:
        last = next(messages, None)
        return last is not None and fingerprint_of(last) == coverage.fingerprint


def _encode_page(table: CampaignTable, number: int) -> bytes:
    rows = table.columns[number * PAGE_CAMPAIGNS :][:PAGE_CAMPAIGNS]
    return seal(Kind.CATALOGUE, (rows.tobytes(), table.pages[number].pack()), FORMAT_VERSION, compress=True)


def _table_of(records: list[bytes]) -> CampaignTable:
    pages = [unseal(record, tuple[bytes, bytes]) for record in records]
    columns = np.frombuffer(b"".join(rows for rows, _ in pages), ROW)
    return CampaignTable(columns, [Page(packed=packed) for _, packed in pages])
