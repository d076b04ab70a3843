"""Reports, from the shards to the planner, as bytes."""

from typing import Any

import numpy as np
from msgspec import Struct, convert

from pipeline.engine.retirement import RetiredTotals
from pipeline.engine.statement import LINE, Statement
from pipeline.storage import format1
from pipeline.storage.envelope import Kind, format_of, raw, seal, unseal
from pipeline.traffic.patches import Patch
from pipeline.traffic.sample import Sample
from pipeline.traffic.sampler import COUNT, Report


class _PackedReport(Struct, array_like=True):
    totals: list[Any] | None  # a Statement but for its lines
    lines: bytearray
    counts: bytearray
    rows: bytearray
    bids: bytearray
    patch: Patch | None = None  # never in format 1


def encode_report(report: Report) -> bytes:
    """In its shard's format. History is the same in every format, so it goes in the one that all can read."""
    statement, format = report.statement, format1.FORMAT
    if statement is None:
        totals, lines = None, np.empty(0)
    elif statement.format == format1.FORMAT:
        totals, lines = format1.pack_statement(statement)
    else:
        totals, lines, format = statement[:-1], statement.lines, statement.format
    body = totals, *map(raw, (lines, report.counts, *report.sample)), *filter(None, [report.patch])
    return seal(Kind.REPORT, body, format, compress=True)


def decode_report(record: bytes) -> Report:
    packed = unseal(record, _PackedReport)
    if packed.totals is None:
        statement = None
    elif format_of(record) == format1.FORMAT:
        statement = format1.unpack_statement(packed.totals, packed.lines)
    else:
        statement = Statement._make([*packed.totals, np.frombuffer(packed.lines, LINE)])
        statement = statement._replace(retired=convert(statement.retired, RetiredTotals))
    sample = Sample.from_bytes(packed.rows, packed.bids)
    return Report(statement, np.frombuffer(packed.counts, COUNT), sample, packed.patch)
