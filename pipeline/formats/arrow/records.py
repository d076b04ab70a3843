"""Kafka records that hold many impressions as an Arrow IPC stream."""

from contextlib import suppress

import numpy as np
import pyarrow as pa

from pipeline.engine.batch import Batch, concatenate
from pipeline.engine.bounds import MAX_ARROW_BYTES
from pipeline.formats.arrow.bounds import Expansion, check_nesting, check_stream
from pipeline.formats.arrow.rows import Origin, count_near_misses, to_batch
from pipeline.formats.campaign_ids import ids_of
from pipeline.formats.json.impressions import decode_json
from pipeline.formats.near_misses import NearMisses
from pipeline.formats.optional_fields import optional_fields_of
from pipeline.formats.records import ARROW_CONTENT_TYPE
from pipeline.formats.rejects import Fault, Reject, malformed, over_limit

__all__ = ["ARROW_CONTENT_TYPE", "decode_arrow", "encode_arrow", "ids_and_users"]

_READ_OPTIONS = pa.ipc.IpcReadOptions(use_threads=False)


def decode_arrow(
    value: bytes | None, offset: int, timestamp_ms: int, *, near_misses: NearMisses | None = None
) -> tuple[Batch, list[Reject]]:
    """No value raises. A bad row is rejected alone, and a broken record gives one reject with no row.

    Near misses of columns are added to `near_misses`, once for each row.
    """
    try:
        schema, batches, rejects = _read_stream(value, offset, timestamp_ms)
        if batches:
            batch = concatenate(batches)
            if near_misses is not None:
                with suppress(UnicodeError):  # An ignored column's name need not be valid text.
                    count_near_misses(schema, "impression", batch.size, into=near_misses)
            return batch, rejects
    except Fault as fault:
        rejects = [fault.at(offset)]
    except Exception:
        # Damage can make pyarrow raise an error of any type, such as KeyError for a type that it cannot wrap.
        # The error's text is left out. It varies by version, and a repeated reject must be identical.
        rejects = [malformed("the record is not a whole, valid Arrow IPC stream").at(offset)]
    return decode_json([], [], [])[0], rejects


def _read_stream(
    value: bytes | None, offset: int, timestamp_ms: int
) -> tuple[pa.Schema, list[Batch], list[Reject]]:
    if not value:
        raise malformed(f"the record's value is {'null' if value is None else 'empty'}")
    if len(value) > MAX_ARROW_BYTES:
        raise over_limit(f"the record is larger than the limit of {MAX_ARROW_BYTES} bytes")
    if value.startswith(b"ARROW1"):
        raise malformed("the record is in Arrow's file format: write it with new_stream, not new_file")
    if value.startswith(b'{"'):
        raise malformed("the record looks like JSON, but its content-type header says Arrow")
    check_stream(value)
    reader = pa.ipc.open_stream(value, options=_READ_OPTIONS)
    check_nesting(reader.schema)
    batches, rejects, rows_read, expansion = [], [], 0, Expansion()
    for table in reader:
        table.validate()
        expansion.add(table.get_total_buffer_size())  # a shared dictionary is read again for each batch
        if len(table):
            batch, own_rejects = to_batch(table, Origin(offset, rows_read, timestamp_ms), expansion)
            batches.append(batch)
            rejects += own_rejects
            rows_read += len(table)
    return reader.schema, batches, rejects


def encode_arrow(batch: Batch) -> bytes:
    """One record, of any size. The batch must come from this process, so that its ids are known."""
    # Sorting by key gives the same campaigns the same dictionary, which the reader then finds in its cache.
    order = batch.keys.argsort()
    index = order.argsort().astype(np.min_scalar_type(-max(len(order), 1)))[batch.campaign]
    dictionary = pa.array(ids_of(batch.keys[order]), pa.string())
    bids = {
        "campaign": pa.DictionaryArray.from_arrays(index, dictionary, safe=False),
        "value_micros": _narrowest(batch.value),
    }
    if not np.array_equal(batch.cost, batch.value):
        bids["cost_micros"] = _narrowest(batch.cost)
    structs = pa.StructArray.from_arrays(list(bids.values()), list(bids))

    ids, users = ids_and_users(batch)
    columns = {
        "id": ids,
        "time": pa.array(np.ascontiguousarray(batch.impressions["time_ms"])),
        "bids": pa.ListArray.from_arrays(batch.first.astype(np.int32), structs),
    }
    if batch.impressions["user_bytes"].any():
        columns["user"] = users
    columns |= {name: pa.array(values) for name, values in optional_fields_of(batch).items()}

    table, sink = pa.record_batch(columns), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_batch(table)
    return sink.getvalue().to_pybytes()


def ids_and_users(batch: Batch) -> tuple[pa.Array, pa.Array]:
    bounds = np.repeat(batch.text_first, 2)[:-1].astype(np.int32)
    bounds[1::2] += batch.impressions["id_bytes"]
    texts = pa.StringArray.from_buffers(2 * batch.size, pa.py_buffer(bounds), pa.py_buffer(batch.text))
    return texts[0::2], texts[1::2]


def _narrowest(amounts: np.ndarray) -> pa.Array:
    return pa.array(amounts.astype(np.min_scalar_type(amounts.max(initial=0))))
