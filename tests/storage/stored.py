"""Writes a specimen of all that a deployment stores, in the present format. Run it once for each new format.

python -m tests.storage.stored
"""

from pathlib import Path

import cramjam
import msgspec
import numpy as np
from msgspec.structs import replace

from pipeline.engine.batch import take
from pipeline.engine.campaign import FrequencyCap
from pipeline.engine.entries import FORMAT_VERSION, Source, Upgrade
from pipeline.engine.routing import route_impressions
from pipeline.engine.rules import Rule
from pipeline.formats.answers import AnswerWriter
from pipeline.formats.json.outcomes import decode_outcomes
from pipeline.offline.generator import Generator, Shape
from pipeline.offline.replay import Replay
from pipeline.storage.checkpoint import checkpoint_of
from pipeline.storage.log import encode_entry
from pipeline.storage.reports import encode_report
from pipeline.traffic.sampler import Sampler
from tests.scenario import DAY, HOUR, START, decoded

FOLDER = Path(__file__).parent / "specimens"
SHARDS = 2


class StoredShard(msgspec.Struct):
    log: list[bytes] = []
    answers: list[list[bytes]] = []  # of each entry
    checkpoint: dict[bytes, bytes] = {}  # from halfway
    report: bytes = b""


class Specimen(msgspec.Struct):
    shards: list[StoredShard]
    traffic: list[tuple[str, int, bytes]]
    impressions: int
    spend_micros: int


def read(path):
    return msgspec.msgpack.decode(cramjam.zstd.decompress(path.read_bytes()).read(), type=Specimen)


def answers_of(shard, effects):
    return [value for each in effects.decided for value in AnswerWriter(shard.roster).write(each).values]


def _record(shard, stored):
    apply = shard.apply

    def recording(entry, format):
        effects = apply(entry, format)
        stored.log.append(encode_entry(entry))
        stored.answers.append(answers_of(shard, effects))
        return effects

    shard.apply = recording


def _specimen():
    generator = Generator(Shape(campaigns=6, bids=3, impressions=600, flight_ms=4 * HOUR, users=60))
    terms = (
        {"frequency_cap": FrequencyCap(2, HOUR)},
        {"billing": "outcome"},
        {"daily_cap_micros": 20_000, "utc_offsets": ((0, -2 * HOUR),)},
        {"dayparts": ((60, 180),), "pacing": "asap"},
        {"house": True, "frequency_cap": FrequencyCap(1, DAY)},
        {},
    )
    campaigns = [replace(each, **more) for each, more in zip(generator.campaigns(), terms, strict=True)]
    campaigns[2] = replace(campaigns[2], end_ms=campaigns[2].end_ms + 30 * DAY, pacing="asap")
    replay, stored = Replay([], shards=SHARDS), [StoredShard() for _ in range(SHARDS)]
    shards, (batch,) = replay.network.shards, generator.batches()
    for shard, each in zip(shards, stored, strict=True):
        each.log, each.answers = [encode_entry(Upgrade())], [[]]  # in place of the empty first edit
        _record(shard, each)
    replay.edit(campaigns)
    replay.run([take(batch, np.arange(300))])
    for shard, each in zip(shards, stored, strict=True):
        pages, root, _ = checkpoint_of(shard, ())
        each.checkpoint = {bytes(key): value for key, value in (pages | root).items()}
    wrong = take(batch, np.arange(100))  # the same users, under other ids, on days spread over a month
    wrong.impressions["time_ms"] += np.arange(100) // 8 * 2 * DAY + DAY
    wrong.impressions["id_hash"] += 1
    replay.network.deliver(route_impressions(Source("wrong", 0), Rule.ROLLING, wrong, SHARDS, wall_ms=START))
    replay.edit([replace(campaigns[-1], budget_micros=campaigns[-1].budget_micros * 3 // 4)])
    answers = [msgspec.json.decode(value) for each in stored for values in each.answers for value in values]
    won = [{**answer, "won": True} for answer in answers if answer["campaign"] == campaigns[1].id]
    totals = replay.run([take(batch, np.arange(300, 600))], [decoded(decode_outcomes, won)])
    for shard, each in zip(shards, stored, strict=True):
        each.report = encode_report(Sampler().report(shard))
    traffic = [(*key, value) for key, value in replay.traffic.changes().items() if value]
    return Specimen(stored, traffic, int(replay.traffic.counts()[1].sum()), totals.spend_micros)


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    with (FOLDER / f"format-{FORMAT_VERSION}.zst").open("xb") as file:  # a released one is never replaced
        file.write(cramjam.zstd.compress(msgspec.msgpack.encode(_specimen()), 19))
