"""JSON Schemas of the public records, made from the types that read and write them.

python -m pipeline.formats.schemas docs/schemas
"""

import json
import sys
from pathlib import Path
from typing import Any

import msgspec

from pipeline.engine.reasons import ANSWER_REASONS
from pipeline.formats.prices import PriceRecord
from pipeline.formats.records import Allocation, Impression, Outcome, RejectRecord
from pipeline.formats.rejects import RejectReason

_DIALECT = "https://json-schema.org/draft/2020-12/schema"
_RECORDS = {
    "impression": Impression,
    "outcome": Outcome,
    "allocation": Allocation,
    "reject": RejectRecord,
    "price": PriceRecord,
}
_REASONS = {
    "allocation": [reason.name.lower() for reason in ANSWER_REASONS],
    "reject": [reason.value for reason in RejectReason],
}


def schemas() -> dict[str, dict[str, Any]]:
    """Each schema, by its record's name."""
    found = {}
    for name, kind in _RECORDS.items():
        definitions = msgspec.json.schema(kind)["$defs"]
        record = definitions.pop(kind.__name__)
        if name in _REASONS:
            record["properties"]["reason"]["enum"] = _REASONS[name]
        found[name] = {"$schema": _DIALECT, **record, "title": name.title()}
        if definitions:
            found[name]["$defs"] = definitions
    return found


if __name__ == "__main__":
    for name, schema in schemas().items():
        Path(sys.argv[1], f"{name}.json").write_text(json.dumps(schema, indent=2) + "\n", encoding="utf-8")
