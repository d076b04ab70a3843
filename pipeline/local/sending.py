"""Publishing generated batches as they fall due."""

from collections.abc import Iterable, Iterator

import numpy as np

from pipeline.engine.batch import Batch, take
from pipeline.formats.json.writing import encode_json
from pipeline.formats.records import ARROW_CONTENT_TYPE
from pipeline.kafka.publishing import Publisher
from pipeline.prefix.feeding import Schedule, arrow_records

_SLICE_S = 0.005
_ARROW_SLICE_S = 0.02


def due_parts(batches: Iterable[Batch], schedule: Schedule, arrow: bool = False) -> Iterator[Batch]:
    """Cut batches into parts of a few milliseconds, and yield each part when it is due."""
    for batch in batches:
        for part in schedule.slices(batch.impressions["time_ms"], _ARROW_SLICE_S if arrow else _SLICE_S):
            yield take(batch, np.arange(part.start, part.stop))


def send(batch: Batch, topic: str, publisher: Publisher, arrow: bool = False) -> None:
    headers: list[tuple[str, str | bytes | None]] = [("content-type", ARROW_CONTENT_TYPE)] if arrow else []
    for record in arrow_records(batch) if arrow else encode_json(batch):
        publisher.send(topic, record, headers=headers)
    publisher.poll()
