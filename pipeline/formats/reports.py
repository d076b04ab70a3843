"""Reports, from the shards to the planner, as bytes."""

import numpy as np
from msgspec import Struct

from pipeline.engine.statement import LINE, Statement
from pipeline.formats.internal import Kind, raw, seal, unseal
from pipeline.planning.sample import Sample
from pipeline.planning.sampling import COUNT, Report

_Totals = tuple[int, int, int, int, int, list[int], int, list[int], int]  # a Statement but for its lines


class _PackedReport(Struct, array_like=True):
    totals: _Totals | None
    lines: bytearray
    counts: bytearray
    rows: bytearray
    bids: bytearray


def encode_report(report: Report) -> bytes:
    statement = report.statement
    head = (None, b"") if statement is None else (statement[:-1], raw(statement.lines))
    return seal(Kind.REPORT, (*head, raw(report.counts), *map(raw, report.sample)), compress=True)


def decode_report(record: bytes) -> Report:
    packed = unseal(record, _PackedReport)
    return Report(
        None if packed.totals is None else Statement(*packed.totals, np.frombuffer(packed.lines, LINE)),
        np.frombuffer(packed.counts, COUNT),
        Sample.from_bytes(packed.rows, packed.bids),
    )
