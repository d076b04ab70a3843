"""Live generated traffic. It comes in rounds: a set of campaigns with one flight, and impressions for them.

A round's campaigns are named after its shape and start. So a later run finds its round among the stored
campaigns and needs no state of its own. A stored campaign is never changed, whoever made it.
"""

import secrets
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from hashlib import blake2b
from typing import NamedTuple

from pipeline.engine.campaign import Campaign
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.publishing import Publisher
from pipeline.local.sending import due_parts, send
from pipeline.offline.generator import Generator, Shape
from pipeline.prefix.campaign_table import CampaignTable
from pipeline.prefix.catalogue import Catalogue
from pipeline.prefix.feeding import Schedule
from pipeline.prefix.topics import ensure_topics

_MOST_BEHIND_MS = 5_000


class Round(NamedTuple):
    shape: Shape
    is_new: bool

    @property
    def label(self) -> str:
        return f"gen-{blake2b(repr(self.shape).encode(), digest_size=4).hexdigest()}-"

    @property
    def end_ms(self) -> int:
        return self.shape.start_ms + self.shape.flight_ms


def round_at(now_ms: int, shape: Shape, stored: Mapping[str, Campaign]) -> Round:
    """The stored round of this shape that is in flight, or else a new one that starts now."""
    starts_ms = {each.start_ms for each in stored.values() if 0 <= now_ms - each.start_ms < shape.flight_ms}
    for start_ms in sorted(starts_ms):
        found = Round(replace(shape, start_ms=start_ms), is_new=False)
        label = found.label
        if any(name.startswith(label) for name in stored):
            return found
    return Round(replace(shape, start_ms=now_ms - now_ms % 1000), is_new=True)


class LiveTraffic:
    """Publishes one round after another. Each has the given `shape`, but a start of its own."""

    def __init__(self, cluster: Cluster, shape: Shape, arrow: bool) -> None:
        self._cluster, self._shape, self._arrow = cluster, shape, arrow
        self.topics = ensure_topics(cluster)
        self._catalogue = Catalogue(cluster, self.topics)
        self.sent = 0

    def run(
        self,
        seconds: float,
        is_stopped: Callable[[], bool],
        on_round: Callable[[Round], None],
        on_behind: Callable[[], None],
    ) -> None:
        """Publish until the time is up or `is_stopped` says so. On return, Kafka has all that was sent."""
        deadline: float | None = None
        flying: Round | None = None

        def is_over() -> bool:
            return is_stopped() or (deadline is not None and time.monotonic() >= deadline)

        with Publisher(self._cluster) as publisher:
            while not is_over():
                if flying is None or _now_ms() >= flying.end_ms:
                    flying = self._begin_round()
                    on_round(flying)
                deadline = deadline or time.monotonic() + seconds
                if not self._keeps_up(flying, publisher, is_over):
                    on_behind()

    def _begin_round(self) -> Round:
        found = round_at(_now_ms(), self._shape, self._catalogue.refresh().campaigns())
        generator = Generator(found.shape, found.label)
        next(generator.batches())  # loads the kernels, or compiles them, before anything falls due
        campaigns = generator.campaigns()

        def added_to(table: CampaignTable) -> list[Campaign]:
            stored = table.around(each.id for each in campaigns)
            return [stored.get(each.id, each) for each in campaigns]

        self._catalogue.apply(added_to)
        return found

    def _keeps_up(self, flying: Round, publisher: Publisher, is_over: Callable[[], bool]) -> bool:
        """Send the rest of the round. Returns False as soon as sending falls far behind the clock."""
        # A random token in the ids keeps them apart from those of any other run.
        generator = Generator(flying.shape, flying.label, run=f"{secrets.token_hex(6)}-")
        for part in due_parts(generator.batches(0, _now_ms()), Schedule(1, publisher.poll), self._arrow):
            if is_over():
                return True
            if _now_ms() - part.impressions["time_ms"][0] > _MOST_BEHIND_MS:
                return False
            send(part, self.topics.impressions, publisher, self._arrow)
            self.sent += part.size
        while _now_ms() < flying.end_ms and not is_over():
            publisher.poll(0.01)
        return True


def _now_ms() -> int:
    return time.time_ns() // 1_000_000
