"""The live page: its files, and the snapshot that it asks for each second. The browser keeps the history."""

import threading
import time
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from typing import Any

import msgspec
from confluent_kafka import KafkaException

from pipeline.errors import DualpaceError
from pipeline.monitor.census import Census
from pipeline.monitor.follower import Follower
from pipeline.monitor.metrics import Metrics
from pipeline.monitor.web import Response, check
from pipeline.planning.families import nested
from pipeline.planning.status import BID_FATES, CampaignStatus
from pipeline.prefix.overview import Overview

MOST_CAMPAIGNS = 100
_FRESH_S = 0.8
_MAX_DUTY = 0.05  # the share of a core that snapshots may take, however many campaigns and viewers there are
_FILES = {
    "/": ("index.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/page.js": ("page.js", "text/javascript"),
    "/chart.js": ("chart.js", "text/javascript"),
    "/icon.svg": ("icon.svg", "image/svg+xml"),
}


class LivePage:
    """Snapshots are taken on request, so the page costs nothing while it is closed."""

    def __init__(
        self, metrics: Metrics, planners_view: Callable[[], Overview | None], follower: Follower
    ) -> None:
        self._metrics, self._planners_view, self._follower = metrics, planners_view, follower
        self._refreshing = threading.Lock()
        self._snapshot, self._stale_at = Response(b""), 0.0

    def routes(self) -> dict[str, Callable[[], Response]]:
        return {"/live.json": self.snapshot} | {path: partial(_file, *file) for path, file in _FILES.items()}

    def snapshot(self) -> Response:
        with self._refreshing:
            if time.monotonic() >= self._stale_at:
                started, cpu_s = time.monotonic(), time.thread_time()
                self._snapshot = self._take_snapshot()
                rest_s = (time.thread_time() - cpu_s) / _MAX_DUTY
                # A failed snapshot takes long. Keep it briefly, so that queued requests do not each retry.
                self._stale_at = max(started + max(_FRESH_S, rest_s), time.monotonic() + _FRESH_S / 4)
            return self._snapshot

    def _take_snapshot(self) -> Response:
        overview = self._planners_view()
        plans = overview is not None
        if overview is None or overview.lacks_campaigns:
            try:
                overview = self._follower.overview()
            except (DualpaceError, KafkaException) as error:
                return check(str(error))
        if overview is None:
            return check("Waiting for every shard to report.")
        worker = {"shards": list(self._metrics.shards), "plans": plans}
        summary = summary_of(overview)
        return Response(msgspec.json.encode(summary | {"worker": worker}), "application/json")


def _file(name: str, media_type: str) -> Response:
    return Response((files(__package__) / "page" / name).read_bytes(), f"{media_type}; charset=utf-8")


def _most_prominent(overview: Overview, census: Census) -> list[CampaignStatus]:
    table, places = census.table, census.most_prominent(MOST_CAMPAIGNS)
    with_parents = overview._replace(chosen=table.at(table.with_parents(census.rows[places])))
    by_id = {status.campaign.id: status for status in with_parents.statuses()}
    statuses = [by_id[campaign.id] for campaign in table.at(census.rows[places])]
    for status, bids in zip(statuses, census.family_bids(places).astype(int).tolist(), strict=True):
        status.bids = dict(zip(BID_FATES, bids, strict=True))  # It has no statuses below it to add up.
    return statuses


def summary_of(overview: Overview) -> dict[str, Any]:
    census = Census(overview)
    shown, reasons = nested(_most_prominent(overview, census)), overview.impressions
    return {
        "wall_ms": round(time.time() * 1000),
        "clock_ms": overview.clock_ms,
        "shards": len(overview.statements),
        "answered": sum(reasons.values()),
        "allocated": reasons["allocated"],
        "total": census.totals()._asdict(),
        "states": {state.value: count for state, count in census.count_states().items() if count},
        "campaigns": [status.as_json() for status, _ in shown],
        "depths": [depth for _, depth in shown],
    }
