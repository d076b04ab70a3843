"""Inputs for the readers' tests, and batches as plain values to compare."""

import json

import numpy as np
import pyarrow as pa
from hypothesis import HealthCheck, settings

from pipeline.engine.batch import IMPRESSION, Texts, hash_texts
from pipeline.formats.json.impressions import decode_json

NOW = 1_772_409_600_000
STAMP = NOW + 777

seeded = settings(
    derandomize=True, database=None, deadline=None, max_examples=80, suppress_health_check=list(HealthCheck)
)


def bid(**fields):
    return {"campaign": "shoes", "value_micros": 2100, "cost_micros": 1800} | fields


def impression(id="r-1", **fields):
    return {"id": id, "user": "u-7", "time": NOW, "bids": [bid()]} | fields


def to_json(record):
    return record if record is None or isinstance(record, bytes) else json.dumps(record).encode()


def decode_records(*records, decode=decode_json):
    return decode([to_json(record) for record in records], range(len(records)), [STAMP] * len(records))


def to_stream(*tables, **options):
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, tables[0].schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
        for table in tables:
            writer.write(table)
    return sink.getvalue().to_pybytes()


def content(batch):
    """(id, user, time, bids) of each impression, after checking all that kernels take on trust."""
    dtypes = [IMPRESSION, np.uint8, np.int64, np.int64, np.int64, np.int32, np.int64, np.int64]
    for array, dtype in zip(batch, dtypes, strict=True):
        assert array.dtype == dtype
        assert array.flags.c_contiguous and array.flags.aligned and array.flags.writeable
    assert len(batch.first) == len(batch.text_first) == batch.size + 1
    assert batch.first[0] == batch.text_first[0] == 0 and batch.text_first[-1] == len(batch.text)
    assert batch.first[-1] == len(batch.campaign) == len(batch.value) == len(batch.cost)
    assert (np.diff(batch.first) >= 0).all() and (batch.campaign >= 0).all()
    assert len(set(batch.keys.tolist())) == len(batch.keys)
    bids = np.column_stack([batch.keys[batch.campaign], batch.value, batch.cost]).tolist()
    impressions = []
    for j, row in enumerate(batch.impressions):
        user = batch.text[batch.text_first[j] + row["id_bytes"] : batch.text_first[j + 1]].tobytes()
        texts = [batch.id_of(j), user.decode()]
        assert len(user) == row["user_bytes"]
        assert hash_texts(Texts.of(texts)).tolist() == [row["id_hash"], row["user_hash"]]
        impressions.append((*texts, int(row["time_ms"]), bids[batch.first[j] : batch.first[j + 1]]))
    return impressions


def ids(batch):
    return [found[0] for found in content(batch)]
