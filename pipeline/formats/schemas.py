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
    """By the record's name."""
    return {name: _schema(name) for name in _RECORDS}


def _schema(name: str) -> dict[str, Any]:
    definitions = msgspec.json.schema(_RECORDS[name])["$defs"]
    record = definitions.pop(_RECORDS[name].__name__)
    if name in _REASONS:
        record["properties"]["reason"]["enum"] = _REASONS[name]
    return {
        "$schema": _DIALECT,
        **record,
        "title": name.title(),
        **({"$defs": definitions} if definitions else {}),
    }


def write_schemas(folder: Path) -> None:
    for name, schema in schemas().items():
        (folder / f"{name}.json").write_text(json.dumps(schema, indent=2) + "\n", encoding="utf-8")


if __name__ == "__main__":
    write_schemas(Path(sys.argv[1]))
