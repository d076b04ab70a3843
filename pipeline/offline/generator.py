"""Seeded campaigns and traffic. The same shape gives the same stream, for one release of numpy."""

import json
from collections.abc import Iterator
from itertools import count, pairwise

import numpy as np

from pipeline.engine.batch import IMPRESSION, Batch, Texts, make_batch, take
from pipeline.engine.bounds import DAY_MS, HOUR_MS, MAX_BUDGET_MICROS
from pipeline.engine.campaign import Campaign
from pipeline.formats.campaign_ids import keys_of
from pipeline.formats.json.writing import encode_json
from pipeline.offline.market import TYPICAL_RATE_MICROS, Bids, Market
from pipeline.offline.order_book import CENT_MICROS, Churn, order_book
from pipeline.offline.shape import Shape

_BATCH_BIDS = 100_000
_BATCH_IMPRESSIONS = 5_000
_PILOT = 2_000  # this many impressions are drawn first, to size the budgets
_PEAK_MS = 17 * HOUR_MS  # the busiest time of day, in UTC
_CLICK_RATE, _CLICK_DELAY_MS = 0.01, 30_000
_GOODS = (
    *("shoes", "coffee", "flights", "phones", "bikes", "books", "hotels", "pizza", "games", "sofas"),
    *("loans", "paint", "tyres", "films", "tents", "watches", "flowers", "cameras", "trains", "toys"),
)
_MARKET, _CAMPAIGNS, _TRAFFIC, _CHURN, _CLICKS = range(5)  # separate random streams


class Generator:
    """Makes the campaigns and the batches of impressions for one shape, a period at a time.

    `label` starts the id of every campaign, and `run` that of every impression.
    """

    def __init__(self, shape: Shape, label: str = "", run: str = "") -> None:
        self.shape, self._label, self._run = shape, label, run
        self._market = Market(shape, self._rng(_MARKET))
        self._churn = Churn(shape, self._rng(_CHURN)) if shape.churn else None
        names = (goods if n == 1 else f"{goods}-{n}" for n in count(1) for goods in _GOODS)
        self._campaign_ids = [label + next(names) for _ in range(shape.campaigns)]
        self._batch_size = min(_BATCH_IMPRESSIONS, int(_BATCH_BIDS / shape.bids))

    def campaigns(self) -> list[Campaign]:
        """The campaigns, whose flights all lie in period 0. Any parents come last."""
        shape, rng = self.shape, self._rng(_CAMPAIGNS)
        length = rng.uniform(0.25, 1, shape.campaigns) if shape.staggered else np.ones(shape.campaigns)
        start = rng.random(shape.campaigns) * (1 - length)
        seconds = shape.flight_ms // 1000
        starts_ms = shape.start_ms + 1000 * (start * seconds).astype(np.int64)
        ends_ms = starts_ms + np.maximum(1000 * (length * seconds).astype(np.int64), 1000)
        ends_ms[length == 1] = shape.start_ms + shape.flight_ms
        if churn := self._churn:
            starts_ms, ends_ms, length = churn.starts_ms, churn.ends_ms, churn.presence
        budgets = self._budgets(length, rng)
        campaigns = [
            Campaign(
                id=name,
                budget_micros=int(budgets[number]),
                start_ms=int(starts_ms[number]),
                end_ms=int(ends_ms[number]),
                frequency_cap=shape.frequency_cap,
                dayparts=churn.dayparts(number) if churn else (),
            )
            for number, name in enumerate(self._campaign_ids)
        ]
        reach = self._market.targeted_share
        expected_bids = shape.impressions * shape.bids * length * reach / reach.sum()
        return order_book(campaigns, expected_bids, shape, self._label, rng)

    def clicks(self) -> Iterator[dict[str, object]]:
        """Outcomes for period 0: a click on one in a hundred of the impressions that click campaigns bid on.

        Every click costs the same, so a campaign's bids overstate or understate what it will be billed.
        """
        keys = keys_of([each.id for each in self.campaigns() if each.billing == "click"])
        rng, cost_micros = self._rng(_CLICKS), round(TYPICAL_RATE_MICROS / _CLICK_RATE)
        for batch in self.batches():
            bids = np.diff(np.append(0, np.isin(batch.keys, keys)[batch.campaign].cumsum())[batch.first])
            clicked = take(batch, np.flatnonzero((bids > 0) & (rng.random(batch.size) < _CLICK_RATE)))
            for record in map(json.loads, encode_json(clicked)):
                known = {name: record[name] for name in ("id", "user") if name in record}
                yield known | {
                    "time": record["time"] + _CLICK_DELAY_MS,
                    "won": True,
                    "cost_micros": cost_micros,
                }

    def batches(self, period: int = 0, from_ms: int = 0) -> Iterator[Batch]:
        """The period's impressions in order of time, less those before `from_ms`. Period -1 is history.

        Offsets count from 1 at the start of each period, as a file's lines do. Ids differ between periods.
        """
        total = self.shape.impressions
        times_ms, share = self._curve(period)
        skipped = int(total * np.interp(from_ms - 1, times_ms, share))
        for first in range(skipped - skipped % self._batch_size, total, self._batch_size):
            numbers = np.arange(first, min(first + self._batch_size, total))
            batch = self._batch(period, numbers, np.interp(numbers / total, share, times_ms))
            due = np.flatnonzero(batch.impressions["time_ms"] >= from_ms)
            if len(due):
                yield batch if len(due) == batch.size else take(batch, due)

    def _rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self.shape.seed, *(number % 2**64 for number in stream)])

    def _budgets(self, length: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        market, shape = self._market, self.shape
        bids = market.bids(market.audiences(np.linspace(0, 1, _PILOT), rng), rng)
        highest = [at + bids.value[at:end].argmax() for at, end in pairwise(bids.first) if at < end]
        total = shape.load * shape.impressions * bids.cost[highest].sum() / _PILOT
        weight = length * np.sqrt(market.targeted_share) * rng.lognormal(0, 0.9, shape.campaigns)
        cents = np.clip(total * weight / weight.sum(), CENT_MICROS, MAX_BUDGET_MICROS) // CENT_MICROS
        return cents.astype(np.int64) * CENT_MICROS

    def _curve(self, period: int) -> tuple[np.ndarray, np.ndarray]:
        """Times through the period, and the share of its traffic that has come by each."""
        flight_ms = self.shape.flight_ms
        start_ms = self.shape.start_ms + period * flight_ms
        times_ms = np.linspace(start_ms, start_ms + flight_ms - 1, 100 * (1 + flight_ms // DAY_MS))
        middles_ms = (times_ms[1:] + times_ms[:-1]) / 2
        rate = 1 + self.shape.daily_swing * np.cos(2 * np.pi * (middles_ms - _PEAK_MS) / DAY_MS)
        return times_ms, np.r_[0, rate.cumsum()] / rate.sum()

    def _batch(self, period: int, numbers: np.ndarray, times_ms: np.ndarray) -> Batch:
        shape, market, rng = self.shape, self._market, self._rng(_TRAFFIC, period, int(numbers[0]))
        impressions = np.zeros(len(numbers), IMPRESSION)
        impressions["time_ms"] = impressions["published_ms"] = times_ms
        impressions["offset"] = numbers + 1
        segment = market.audiences((times_ms - shape.start_ms) / shape.flight_ms, rng)
        bids = market.bids(segment, rng)
        if self._churn:
            made = self._churn.is_made(bids.campaign, impressions["time_ms"].repeat(np.diff(bids.first)), rng)
            bids = Bids(np.append(0, made.cumsum())[bids.first], *(column[made] for column in bids[1:]))
        stem = f"{self._run}r{period}-" if period >= 0 else f"{self._run}h{-period}-"
        ids = _numbered(stem, numbers, shape.impressions)
        users = self._users(segment, rng)
        return make_batch(impressions, ids, users, keys=keys_of(self._campaign_ids), **bids._asdict())

    def _users(self, segment: np.ndarray, rng: np.random.Generator) -> Texts:
        """A user for each impression. In each segment, the first tenth of the users make a third of them."""
        if not self.shape.users:
            return Texts.of([""] * len(segment))
        size = self._market.size
        place = (size.cumsum() - size)[segment] + size[segment] * rng.random(len(segment)) ** 2
        return _numbered("u-", (place * self.shape.users).astype(np.int64), self.shape.users)


def _numbered(stem: str, numbers: np.ndarray, bound: int) -> Texts:
    """The stem and then each number, in as many digits as `bound` has."""
    head, digits = np.frombuffer(stem.encode(), np.uint8), len(str(bound))
    text = np.empty((len(numbers), len(head) + digits), np.uint8)
    text[:, : len(head)] = head
    text[:, len(head) :] = ord("0") + numbers[:, None] // 10 ** np.arange(digits)[::-1] % 10
    return Texts(text.ravel(), np.arange(len(numbers) + 1) * text.shape[1])
