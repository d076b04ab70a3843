"""JSON Schemas of the public records, made from the types that read and write them.

python -m pipeline.formats.schemas docs/schemas
"""

import json
import sys
from pathlib import Path
from typing import Any

import msgspec

from pipeline.engine.reasons import ANSWER_REASONS, OutcomeResult
from pipeline.formats.prices import PriceRecord
from pipeline.formats.records import Allocation, Impression, Outcome, RejectRecord
from pipeline.formats.rejects import RejectReason
from pipeline.formats.settlements import SettlementRecord

_DIALECT = "https://json-schema.org/draft/2020-12/schema"
_RECORDS = {
    "impression": Impression,
    "outcome": Outcome,
    "allocation": Allocation,
    "reject": RejectRecord,
    "price": PriceRecord,
    "settlement": SettlementRecord,
}
# The field of a record that holds one of a few words, and those words.
_WORDS = {
    "allocation": ("reason", [reason.name.lower() for reason in ANSWER_REASONS]),
    "reject": ("reason", [reason.value for reason in RejectReason]),
    "settlement": ("result", [result.name.lower() for result in OutcomeResult]),
}


def schemas() -> dict[str, dict[str, Any]]:
    """Each schema, by its record's name."""
    found = {}
    for name, kind in _RECORDS.items():
        definitions = json.loads(json.dumps(msgspec.json.schema(kind)))["$defs"]  # with no tuples
        record = definitions.pop(kind.__name__)
        if name in _WORDS:
            field, words = _WORDS[name]
            record["properties"][field]["enum"] = words
        found[name] = {"$schema": _DIALECT, **record, "title": name.title()}
        if definitions:
            found[name]["$defs"] = definitions
    return found


if __name__ == "__main__":
    for name, schema in schemas().items():
        Path(sys.argv[1], f"{name}.json").write_text(json.dumps(schema, indent=2) + "\n", encoding="utf-8")
