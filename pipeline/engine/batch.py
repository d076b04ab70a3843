"""Impressions and outcomes in columns, the only form in which the engine sees them."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pipeline.engine.compiling import allocating_kernel, kernel

NO_USER = 0  # the user_hash of an impression that has none
COST_OF_HOLD = -1  # the cost of an outcome that states none

# An input's position is its offset (in a file, its line) and its row within that record.
IMPRESSION = np.dtype(
    [
        ("time_ms", "i8"),
        ("published_ms", "i8"),
        ("offset", "i8"),
        ("id_hash", "i8"),
        ("user_hash", "i8"),
        ("row", "i4"),
        ("id_bytes", "i2"),
        ("user_bytes", "i2"),
        # The optional fields. Each is 0 if it is absent.
        ("floor_micros", "i8"),
        ("exclusion_hash", "i8"),  # from hash_texts
        ("answer_by_ms", "i8"),
        ("reply_to", "i8"),  # 1 + the partition that is to get the answer
    ]
)
REQUIRED_WORDS = 6  # An IMPRESSION is int64 words, and the optional fields follow so many.

_OUTCOME_NUMBERS = ("time_ms", "offset", "id_hash", "user_hash", "won", "cost_micros")
OUTCOME_NUMBERS = np.dtype([(name, "i8") for name in _OUTCOME_NUMBERS])
OUTCOME = np.dtype([*OUTCOME_NUMBERS.descr, ("id", "O")])  # The id is a str, or None from format 1.

BUCKET_BITS, NO_BUCKET = 12, -1


class Texts(NamedTuple):
    """Text j is the UTF-8 in data[first[j]:first[j + 1]]. The arrays are uint8 and int64."""

    data: np.ndarray
    first: np.ndarray

    @classmethod
    def of(cls, strings: Sequence[str]) -> "Texts":
        joined = "".join(strings)
        sizes = map(len, strings if joined.isascii() else map(str.encode, strings))
        first = np.zeros(len(strings) + 1, np.int64)
        np.fromiter(sizes, np.int64, len(strings)).cumsum(out=first[1:])
        return cls(np.frombuffer(bytearray(joined, "utf-8"), np.uint8), first)


class Batch(NamedTuple):
    """Impression j has the bids first[j]:first[j + 1], and bid b is from the campaign keys[campaign[b]].

    Kernels index these arrays unchecked. Each is contiguous, aligned and writable, since any other
    kind of array would compile the kernels a second time.
    """

    impressions: np.ndarray  # IMPRESSION
    text: np.ndarray  # uint8: each impression's id, then its user
    text_first: np.ndarray  # int64
    first: np.ndarray  # int64
    keys: np.ndarray  # int64, distinct, from campaign_key
    campaign: np.ndarray  # int32
    value: np.ndarray  # int64 micros
    cost: np.ndarray  # int64 micros

    @property
    def size(self) -> int:
        return len(self.impressions)

    def id_of(self, j: int) -> str:
        start = self.text_first[j]
        return self.text[start : start + self.impressions["id_bytes"][j]].tobytes().decode()


@kernel
def mix(number: int) -> int:
    """Spread the bits of a 64-bit number (the SplitMix64 finaliser). Stored state depends on it."""
    bits = np.uint64(number)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(bits ^ (bits >> np.uint64(31)))  # type: ignore[return-value]


@allocating_kernel
def hash_texts(texts: Texts) -> np.ndarray:
    """A stable hash of each text, which is NO_USER for the empty one."""
    hashes = np.zeros(len(texts.first) - 1, np.int64)
    for j in range(len(hashes)):
        start, end = texts.first[j], texts.first[j + 1]
        state = mix(end - start)
        for word_start in range(start, end, 8):
            word = 0
            for i in range(word_start, min(word_start + 8, end)):
                word = word << 8 | texts.data[i]
            state = mix(state ^ word)
        hashes[j] = state
    return hashes


@kernel
def _copy(target: np.ndarray, at: int, source: np.ndarray, start: int, end: int) -> int:
    into, part = target[at:], source[start:end]
    for i in range(len(part)):
        into[i] = part[i]
    return at + len(part)


@allocating_kernel
def _interleave(impressions: np.ndarray, ids: Texts, users: Texts) -> tuple[np.ndarray, np.ndarray]:
    id_hashes, user_hashes = hash_texts(ids), hash_texts(users)
    text = np.empty(ids.first[-1] - ids.first[0] + users.first[-1] - users.first[0], np.uint8)
    text_first = np.zeros(len(impressions) + 1, np.int64)
    for j in range(len(impressions)):
        middle = _copy(text, text_first[j], ids.data, ids.first[j], ids.first[j + 1])
        text_first[j + 1] = _copy(text, middle, users.data, users.first[j], users.first[j + 1])
        impression = impressions[j]
        impression.id_hash, impression.user_hash = id_hashes[j], user_hashes[j]
        impression.id_bytes, impression.user_bytes = middle - text_first[j], text_first[j + 1] - middle
    return text, text_first


def make_batch(
    impressions: np.ndarray,
    ids: Texts,
    users: Texts,
    *,
    first: np.ndarray,
    keys: np.ndarray,
    campaign: np.ndarray,
    value: np.ndarray,
    cost: np.ndarray,
) -> Batch:
    """Build a batch from checked columns. It fills in the hashes and sizes of the ids and users."""
    text, text_first = _interleave(impressions, ids, users)
    return Batch(
        impressions=impressions,
        text=text,
        text_first=text_first,
        first=first,
        keys=keys,
        campaign=campaign,
        value=value,
        cost=cost,
    )


def words_of(impressions: np.ndarray) -> np.ndarray:
    """A view of the same memory, with a row of int64 for each impression."""
    return impressions.view(np.int64).reshape(-1, IMPRESSION.itemsize // 8)


def numbers_of(outcomes: np.ndarray) -> np.ndarray:
    """Outcomes without their ids, which kernels cannot take."""
    return outcomes[list(_OUTCOME_NUMBERS)].astype(OUTCOME_NUMBERS)


def with_ids(numbers: np.ndarray, ids: Sequence[str | None] | None) -> np.ndarray:
    outcomes = np.empty(len(numbers), OUTCOME)
    outcomes[list(_OUTCOME_NUMBERS)], outcomes["id"] = numbers, ids
    return outcomes


@allocating_kernel
def _gather(batch: Batch, picked: np.ndarray) -> tuple[np.ndarray, ...]:
    impressions = np.empty(len(picked), batch.impressions.dtype)
    text_first, first = np.zeros(len(picked) + 1, np.int64), np.zeros(len(picked) + 1, np.int64)
    for n, j in enumerate(picked):
        impressions[n] = batch.impressions[j]
        text_first[n + 1] = text_first[n] + batch.text_first[j + 1] - batch.text_first[j]
        first[n + 1] = first[n] + batch.first[j + 1] - batch.first[j]
    text, campaign = np.empty(text_first[-1], np.uint8), np.empty(first[-1], np.int32)
    value, cost = np.empty(first[-1], np.int64), np.empty(first[-1], np.int64)
    for n, j in enumerate(picked):
        _copy(text, text_first[n], batch.text, batch.text_first[j], batch.text_first[j + 1])
        _copy(campaign, first[n], batch.campaign, batch.first[j], batch.first[j + 1])
        _copy(value, first[n], batch.value, batch.first[j], batch.first[j + 1])
        _copy(cost, first[n], batch.cost, batch.first[j], batch.first[j + 1])
    keys = batch.keys
    if len(campaign) < 4 * len(keys):
        # So few bids that many keys go unused, and those would be most of the batch.
        keys, renumbered, used = np.empty_like(keys), np.full(len(keys), -1, np.int32), 0
        for b, k in enumerate(campaign):
            if renumbered[k] < 0:
                keys[used], renumbered[k] = batch.keys[k], used
                used += 1
            campaign[b] = renumbered[k]
        keys = keys[:used]
    return impressions, text, text_first, first, keys, campaign, value, cost


def take(batch: Batch, picked: np.ndarray) -> Batch:
    """A copy of the impressions at the int64 indexes `picked`, in that order."""
    return Batch(*_gather(batch, picked))


def concatenate(batches: Sequence[Batch]) -> Batch:
    """One or more batches as one."""
    if len(batches) == 1:
        return batches[0]
    impressions, text, text_first, first, keys, campaign, value, cost = zip(*batches, strict=True)
    all_keys = np.concatenate(keys)
    distinct = np.unique(all_keys)
    joined = Batch(
        impressions=np.concatenate(list(map(words_of, impressions))).view(IMPRESSION).reshape(-1),
        text=np.concatenate(text),
        text_first=_chain(np.concatenate(text_first), sizes := np.array(list(map(len, impressions)))),
        first=_chain(np.concatenate(first), sizes),
        keys=distinct,
        campaign=np.concatenate(campaign),
        value=np.concatenate(value),
        cost=np.concatenate(cost),
    )
    counts = np.array([list(map(len, keys)), list(map(len, campaign))])
    _renumber(joined.campaign, distinct.searchsorted(all_keys), counts)
    return joined


@allocating_kernel
def _chain(firsts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Make one array of starts out of several that lie end to end. Each has an item more than its size."""
    chained, at = np.zeros(len(firsts) - len(sizes) + 1, np.int64), 0
    for part, size in enumerate(sizes):
        for j in range(at, at + size):
            chained[j + 1] = chained[j] + firsts[j + part + 1] - firsts[j + part]
        at += size
    return chained


@kernel
def _renumber(campaign: np.ndarray, new_numbers: np.ndarray, counts: np.ndarray) -> None:
    """`new_numbers` has an item for each key of each batch, and `counts` each batch's keys and bids."""
    first_key = first_bid = 0
    for part in range(counts.shape[1]):
        for b in range(first_bid, first_bid + counts[1, part]):
            campaign[b] = new_numbers[first_key + campaign[b]]
        first_key, first_bid = first_key + counts[0, part], first_bid + counts[1, part]


@kernel
def audience_hash(impression: np.record) -> int:
    """What routing and sampling go by: the user, so that all of a user's impressions meet.

    With no user it is the exclusion key, so that the slots of a page meet. With neither it is the id.
    """
    return impression.user_hash or impression.exclusion_hash or impression.id_hash


@kernel
def bucket_of(audience: int) -> int:
    """The bits of an audience's hash that stored rows keep, so that they can follow it to another shard."""
    return audience & (1 << BUCKET_BITS) - 1


@kernel
def shard_of(audience: int, shards: int, generation: int) -> int:
    """The first generation of shards routes as format 1 did. After a reshard, routing goes by the bucket."""
    return (bucket_of(audience) if generation else audience) % shards


@allocating_kernel
def audience_hashes(impressions: np.ndarray) -> np.ndarray:
    hashes = np.empty(len(impressions), np.int64)
    for j in range(len(impressions)):
        hashes[j] = audience_hash(impressions[j])
    return hashes


def outcome_audiences(outcomes: np.ndarray) -> np.ndarray:
    return np.where(outcomes["user_hash"] == NO_USER, outcomes["id_hash"], outcomes["user_hash"])


@allocating_kernel
def _order_by_shard(audiences: np.ndarray, shards: int, generation: int) -> tuple[np.ndarray, np.ndarray]:
    owners, first = np.empty(len(audiences), np.int64), np.zeros(shards + 1, np.int64)
    for j in range(len(audiences)):
        owners[j] = shard_of(audiences[j], shards, generation)
        first[owners[j] + 1] += 1
    first = first.cumsum()
    order, filled = np.empty(len(audiences), np.int64), first.copy()
    for j, shard in enumerate(owners):
        order[filled[shard]] = j
        filled[shard] += 1
    return order, first


def route(audiences: np.ndarray, shards: int, generation: int) -> dict[int, np.ndarray]:
    """The indexes, in order, of the audiences' hashes that go to each shard that gets any."""
    order, first = _order_by_shard(audiences, shards, generation)
    return {
        shard: order[start:end] for shard, (start, end) in enumerate(pairwise(first.tolist())) if start < end
    }
