"""Turns the rows of an Arrow table into impressions or outcomes, for Kafka records and Parquet files."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from pipeline.engine.batch import (
    COST_OF_HOLD,
    IMPRESSION,
    OUTCOME,
    Batch,
    Texts,
    hash_texts,
    make_batch,
    take,
)
from pipeline.engine.bounds import MAX_BIDS
from pipeline.formats.arrow.bounds import Expansion
from pipeline.formats.arrow.columns import (
    Column,
    either,
    nulls_of,
    read_amounts,
    read_campaigns,
    read_partitions,
    read_texts,
    read_times,
    wrong_type,
)
from pipeline.formats.fields import camel_case, check_bid_count
from pipeline.formats.near_misses import NearMisses, near_misses_among
from pipeline.formats.optional_fields import hash_keys
from pipeline.formats.rejects import Fault, Reject, malformed


class Origin(NamedTuple):
    """Where a table came from. In a Parquet file each row has its own offset, and `first_row` is None."""

    offset: int
    first_row: int | None
    timestamp_ms: int

    def position(self, j: Any) -> tuple[Any, Any]:
        """The offset and row to report for the table's row j, which may be an array."""
        return (self.offset + j, None) if self.first_row is None else (self.offset, self.first_row + j)


def to_batch(table: pa.RecordBatch, origin: Origin, expansion: Expansion) -> tuple[Batch, list[Reject]]:
    """A bad row is rejected alone. Broken buffers raise an Arrow error, and wrong columns a Fault."""
    ids, users, times = _read_identity(table, origin.timestamp_ms, expansion)
    bids = _read_bids(_field(table, "bids", required=True), expansion)
    impressions = np.zeros(len(table), IMPRESSION)
    impressions["time_ms"], impressions["published_ms"] = times.values, origin.timestamp_ms
    offsets, rows = origin.position(np.arange(len(table)))
    impressions["offset"], impressions["row"] = offsets, 0 if rows is None else rows
    optional = _read_optional(table, expansion)
    for name, column in optional.items():
        impressions[name] = column.values
    batch = make_batch(impressions, ids.values, users.values, **bids.values)
    kept, rejects = _sift([ids, users, times, bids, *optional.values()], ids.values, origin)
    return batch if kept is None else take(batch, kept), rejects


def to_outcomes(
    table: pa.RecordBatch, origin: Origin, expansion: Expansion
) -> tuple[np.ndarray, list[Reject]]:
    """Make an OUTCOME array. Bad rows and columns are treated as in `to_batch`."""
    ids, users, times = _read_identity(table, origin.timestamp_ms, expansion)
    costs = read_amounts("cost_micros", _field(table, "cost_micros"), COST_OF_HOLD)
    won = _read_won(_field(table, "won", required=True))
    outcomes = np.zeros(len(table), OUTCOME)
    outcomes["time_ms"], outcomes["offset"] = times.values, origin.position(np.arange(len(table)))[0]
    outcomes["id_hash"], outcomes["user_hash"] = hash_texts(ids.values), hash_texts(users.values)
    outcomes["won"], outcomes["cost_micros"] = won.values, costs.values
    kept, rejects = _sift([ids, users, times, won, costs], ids.values, origin)
    text, first = ids.values.data.tobytes(), ids.values.first.tolist()
    outcomes["id"] = [text[start:end].decode(errors="replace") for start, end in pairwise(first)]
    return outcomes if kept is None else outcomes[kept], rejects


def count_near_misses(schema: pa.Schema, kind: str, rows: int, into: NearMisses) -> None:
    """`rows` of a table with this schema were accepted. `kind` is `impression` or `outcome`."""
    found = list(near_misses_among(schema.names, kind))
    if kind == "impression" and rows and pa.types.is_struct(bid := schema.field("bids").type.value_type):
        found += near_misses_among([field.name for field in bid], "bid")
    into.update(dict.fromkeys(found if rows else (), rows))


def _field(parent: pa.RecordBatch | pa.StructArray, name: str, *, required: bool = False) -> pa.Array:
    """A column of the table, or a field of the bids. An optional one that is absent reads as nulls."""
    is_table = isinstance(parent, pa.RecordBatch)
    fields = parent.schema if is_table else parent.type
    found = fields.get_all_field_indices(name) or fields.get_all_field_indices(camel_case(name))
    label = name if is_table else f"bids.{name}"
    if len(found) > 1:
        raise malformed(f"the column {label} appears {len(found)} times")
    if found:
        return parent.column(found[0]) if is_table else parent.field(found[0])
    if required:
        raise malformed(f"the column {label} is missing")
    return pa.nulls(len(parent))


def _read_identity(
    table: pa.RecordBatch, timestamp_ms: int, expansion: Expansion
) -> tuple[Column[Texts], Column[Texts], Column[np.ndarray]]:
    table.validate()
    return (
        read_texts("id", _field(table, "id", required=True), expansion, required=True),
        read_texts("user", _field(table, "user"), expansion, required=False),
        read_times("time", _field(table, "time"), timestamp_ms, expansion),
    )


def _read_optional(table: pa.RecordBatch, expansion: Expansion) -> dict[str, Column[np.ndarray]]:
    """The optional columns that have any value, by their names in IMPRESSION."""
    columns: dict[str, Column[np.ndarray]] = {}
    if (array := _field_if_used(table, "floor_micros")) is not None:
        columns["floor_micros"] = read_amounts("floor_micros", array, 0)
    if (array := _field_if_used(table, "exclusion_key")) is not None:
        keys = read_texts("exclusion_key", array, expansion, required=False)
        columns["exclusion_hash"] = Column(hash_keys(keys.values), keys.bad, keys.check)
    if (array := _field_if_used(table, "answer_by")) is not None:
        columns["answer_by_ms"] = read_times("answer_by", array, None, expansion)
    if (array := _field_if_used(table, "reply_partition")) is not None:
        partitions = read_partitions("reply_partition", array)
        columns["reply_to"] = partitions._replace(values=partitions.values + 1)
    return columns


def _field_if_used(table: pa.RecordBatch, name: str) -> pa.Array | None:
    schema = table.schema
    if not (schema.get_all_field_indices(name) or schema.get_all_field_indices(camel_case(name))):
        return None
    array = _field(table, name)
    return array if array.null_count < len(array) else None


def _read_won(array: pa.Array) -> Column[np.ndarray]:
    if not pa.types.is_boolean(array.type):
        raise wrong_type("won", array, "a boolean")
    array.validate(full=True)

    def check(j: int) -> None:
        raise malformed("won is null")

    return Column(array.fill_null(False).to_numpy(zero_copy_only=False), nulls_of(array), check)


def _flatten(lists: pa.Array) -> tuple[np.ndarray, pa.StructArray]:
    """Return where each row's bids start, counted from 0, and the bids without those outside the slice."""
    if pa.types.is_fixed_size_list(lists.type):
        first = (lists.offset + np.arange(len(lists) + 1)) * lists.type.list_size
    elif pa.types.is_list(lists.type) or pa.types.is_large_list(lists.type):
        first = lists.offsets.to_numpy().astype(np.int64)
    else:
        raise wrong_type("bids", lists, "a list of structs")
    if first[0] < 0 or first[-1] > len(lists.values) or (first[1:] < first[:-1]).any():
        raise malformed("bids has list offsets that are out of order or out of range")
    bids = lists.values[first[0] : first[-1]]
    if pa.types.is_null(bids.type):  # what pyarrow infers when every list is empty
        bids = pa.StructArray.from_arrays([bids, bids], ["campaign", "value_micros"])
    if not pa.types.is_struct(bids.type):
        raise wrong_type("bids", lists, "a list of structs")
    return first - first[0], bids


def _read_bids(lists: pa.Array, expansion: Expansion) -> Column[dict[str, np.ndarray]]:
    """The values are the keyword arguments of `make_batch`. A row is bad if any of its bids is."""
    first, bids = _flatten(lists)
    campaigns = read_campaigns(_field(bids, "campaign", required=True), expansion)
    values = read_amounts("value_micros", _field(bids, "value_micros", required=True), None)
    costs = read_amounts("cost_micros", _field(bids, "cost_micros"), values.values)
    null_lists, null_bids = nulls_of(lists), nulls_of(bids)
    bad = np.diff(first) > MAX_BIDS
    bad_bids = either(null_bids, campaigns.bad, values.bad, costs.bad)
    if bad_bids is not None:
        bad[first.searchsorted(np.flatnonzero(bad_bids), "right") - 1] = True
    if null_lists is not None:
        bad |= null_lists

    def check(j: int) -> None:
        if null_lists is not None and null_lists[j]:
            raise malformed("bids is null")
        check_bid_count(first[j + 1] - first[j])
        assert bad_bids is not None
        number = int(bad_bids[first[j] : first[j + 1]].argmax())
        b = int(first[j]) + number
        if null_bids is not None and null_bids[b]:
            raise malformed(f"bids[{number}] is null")
        raise _fault_of([campaigns, values, costs], b).in_bid(number)

    columns = {"first": first, **campaigns.values, "value": values.values, "cost": costs.values}
    return Column(columns, bad if bad.any() else None, check)


def _fault_of(columns: Sequence[Column], j: int) -> Fault:
    try:
        next(column for column in columns if column.bad is not None and column.bad[j]).check(j)
    except Fault as fault:
        return fault
    raise AssertionError("an entry that is marked bad passed its check")


def _sift(columns: Sequence[Column], ids: Texts, origin: Origin) -> tuple[np.ndarray | None, list[Reject]]:
    """Return the indexes of the good rows, or None if all are good, and the rejects of the others."""
    bad = either(*(column.bad for column in columns))
    if bad is None or not bad.any():
        return None, []
    rejects = []
    for j in np.flatnonzero(bad).tolist():
        row_id = ids.data[ids.first[j] : ids.first[j + 1]].tobytes().decode()
        rejects.append(_fault_of(columns, j).at(*origin.position(j), id=row_id or None))
    return np.flatnonzero(~bad), rejects
