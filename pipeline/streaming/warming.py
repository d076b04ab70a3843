"""Running every kernel once on made-up traffic, so that none is compiled or loaded while answers wait."""

import json
from typing import Any

import numpy as np

from pipeline.engine import format1
from pipeline.engine.batch import concatenate
from pipeline.engine.bounds import DAY_MS, MIN_TIME_MS, MINUTE_MS
from pipeline.engine.campaign import Campaign, FrequencyCap
from pipeline.engine.entries import FORMAT_VERSION
from pipeline.engine.rules import Rule
from pipeline.engine.settling import Settled
from pipeline.engine.shard import Decided, Shard
from pipeline.formats.answers import AnswerWriter
from pipeline.formats.json.impressions import decode_json
from pipeline.formats.json.outcomes import decode_outcomes
from pipeline.formats.near_misses import NearMisses
from pipeline.formats.settlements import write_settlements
from pipeline.lp import Problem, solve
from pipeline.offline.network import Network
from pipeline.planning.planner import Planner, PlannerSettings
from pipeline.traffic.past import Traffic
from pipeline.traffic.sampler import Sampler

_SHARDS, _IMPRESSIONS = 2, 400
_FLIGHT: dict[str, Any] = {"start_ms": MIN_TIME_MS, "end_ms": MIN_TIME_MS + DAY_MS}
_CAMPAIGNS = [
    Campaign(id="a", budget_micros=5000, frequency_cap=FrequencyCap(1, DAY_MS), billing="outcome", **_FLIGHT),
    Campaign(id="b", budget_micros=20_000, daily_cap_micros=15_000, **_FLIGHT),
    Campaign(id="c", budget_micros=150, pacing="asap", **_FLIGHT),
]
# Format 1 cannot store these.
_ORDER_BOOK = [
    Campaign(id="p", budget_micros=None, monthly_cap_micros=3000, **_FLIGHT),
    Campaign(id="d", budget_micros=2000, billing="click", parent="p", pacing="asap", **_FLIGHT),
    Campaign(id="e", budget_micros=None, goal=80, parent="p", **_FLIGHT),
]


def _rehearse(format: int = FORMAT_VERSION) -> tuple[Network, Traffic]:
    samplers, traffic = [Sampler(None) for _ in range(_SHARDS)], Traffic()

    def answer(shard: Shard, decided: Decided) -> None:
        AnswerWriter(shard.roster).write(decided)
        samplers[shard.number].observe(decided)

    def settle(shard: Shard, settled: Settled) -> None:
        write_settlements(shard, settled)

    network = Network(_SHARDS, Rule.ROLLING, answer, format)
    network.on_settled = settle
    network.edit(_CAMPAIGNS + _ORDER_BOOK * (format != format1.FORMAT))
    records = [
        {
            "id": f"i{j}",
            # An impression with a key and no user has its outcome referred from shard to shard.
            **({"user": f"u{j % 90}"} if j % 5 else {"exclusion_key": f"k{j // 10}", "floor_micros": 1}),
            "won": True,
            "bids": [
                {"campaign": name, "value_micros": 100 + j * ord(name) % 41, "cost_micros": 100}
                for name in "abcde"
            ],
        }
        for j in range(_IMPRESSIONS)
    ]
    values = [json.dumps(record).encode() for record in records]
    times = [MIN_TIME_MS + j * MINUTE_MS // 4 for j in range(_IMPRESSIONS)]
    network.send_impressions(decode_json(values, range(_IMPRESSIONS), times)[0])
    # The impressions last 100 minutes, so these find holds that are open and holds that have expired.
    network.send_outcomes(decode_outcomes(values, range(_IMPRESSIONS), times)[0])
    network.shards[0].exchange.do_without([], silent=[1])
    for shard, sampler in zip(network.shards, samplers, strict=True):
        traffic.absorb(sampler.report(shard))
    traffic.changes()
    return network, traffic


def warm_engine() -> None:
    from pipeline.formats.arrow.records import (  # the solver's process needs no pyarrow
        decode_arrow,
        encode_arrow,
    )

    for format in range(1, FORMAT_VERSION + 1):
        _rehearse(format)
    records = [b'{"id":"i","user":"u","bids":[{"campaign":"a","value_micros":1}]}', b"broken"]
    decode_outcomes(records, [0, 1], [MIN_TIME_MS] * 2)
    batch, _ = decode_json(records, [0, 1], [MIN_TIME_MS] * 2, near_misses=NearMisses())
    concatenate([batch, batch])
    for time_ms in (MIN_TIME_MS, 1):  # a good row, then a bad one
        batch.impressions["time_ms"] = time_ms
        decode_arrow(encode_arrow(batch), 0, MIN_TIME_MS)


def warm_planner(settings: PlannerSettings) -> None:
    network, traffic = _rehearse()
    listings = list(network.shards[0].roster.listings.values())
    Planner(settings, _SHARDS).plan(listings, network.statements(), traffic, None)
    # An impression with so many bids that the solver makes a shortlist.
    values, campaigns = np.arange(100.0, 200.0), np.zeros(100, np.int32)
    solve(Problem(np.array([0, 100]), campaigns, values, np.ones(100), np.array([0.5])))
