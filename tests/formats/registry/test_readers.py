"""Records from confluent-kafka's serialisers, read as the worker reads them but with no Kafka."""

import asyncio
import json
import random
import uuid
from datetime import UTC, datetime
from decimal import Decimal

import msgspec
import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference

from pipeline.formats.json.impressions import decode_json
from pipeline.formats.records import Bid, Impression, Outcome
from pipeline.formats.registry.frames import schema_id_of, to_json
from pipeline.formats.rejects import Fault
from pipeline.kafka.registry import RegistrySettings
from pipeline.streaming.intake.schema_cache import SchemaCache
from tests.registry import KINDS, SHIPPED, LocalRegistry, framed, proto_class
from tests.scenario import START

IMPRESSIONS = [
    {"id": "bare", "bids": []},
    {"id": "zeros", "bids": [{"campaign": "a", "value_micros": 0, "cost_micros": 0}], "reply_partition": 0},
    {
        "id": 'é"\\',
        "user": "ユーザー",
        "time": START,
        "bids": [
            {"campaign": "a", "value_micros": 10**12},
            {"campaign": "b", "value_micros": 2, "cost_micros": 1},
        ],
        "floor_micros": 7,
        "exclusion_key": "page-1",
        "answer_by": START + 80,
        "reply_partition": 49,
    },
]
OUTCOMES = [{"id": "a", "won": False}, {"id": "b", "won": True, "user": "u", "time": START, "cost_micros": 0}]


@pytest.fixture(scope="module")
def registry():
    with LocalRegistry() as running:
        yield running


def reader_for(registry, value):
    schemas = SchemaCache(RegistrySettings(url=registry.url))
    return asyncio.run(schemas.fetch([schema_id_of(value)]))[schema_id_of(value)]


def read(registry, value):
    return json.loads(to_json(value, reader_for(registry, value)))


def fault_of(registry, value):
    with pytest.raises(Fault) as caught:
        read(registry, value)
    return caught.value.reason, caught.value.detail


def rejects_of(registry, value):
    return [
        each.detail for each in decode_json([json.dumps(read(registry, value)).encode()], [0], [START])[1]
    ]


def record(name="R", **fields):
    return {"type": "record", "name": name, "fields": [{"name": n, "type": t} for n, t in fields.items()]}


def in_avro(registry, schema, value):
    return registry.serialiser("avro", schema=json.dumps(schema))(value)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("struct", "records"), [(Impression, IMPRESSIONS), (Outcome, OUTCOMES)])
def test_a_record_says_what_its_plain_json_says(registry, kind, struct, records):
    write = registry.serialiser(kind, struct.__name__.lower())
    for each in records:
        assert msgspec.convert(read(registry, write(each)), struct) == msgspec.convert(each, struct)


def test_the_shipped_schemas_have_every_field():
    avro = {
        name: json.loads((SHIPPED / f"{name.lower()}.avsc").read_text()) for name in ("Impression", "Outcome")
    }
    avro["Bid"] = avro["Impression"]["fields"][1]["type"]["items"]
    for struct in (Impression, Bid, Outcome):
        name, fields = struct.__name__, set(struct.__struct_fields__)
        assert {field["name"] for field in avro[name]["fields"]} == fields
        assert set(proto_class(f"dualpace.{name}").DESCRIPTOR.fields_by_name) == fields


def test_a_missing_amount_in_protobuf_is_rejected(registry):
    value = registry.serialiser("protobuf")({"id": "a", "bids": [{"campaign": "shoes"}]})
    (detail,) = rejects_of(registry, value)
    assert "value_micros" in detail


def test_avro_with_references_and_logical_types(registry):
    money = {"type": "bytes", "logicalType": "decimal", "precision": 18, "scale": 2}
    bid, subject = record("ads.Offer", campaign="bytes", value_micros=money), uuid.uuid4().hex
    registry.register("AVRO", bid, subject=subject)
    theirs = record(
        "ads.Request",
        extra={"type": "map", "values": ["null", "double"]},
        time={"type": "long", "logicalType": "timestamp-micros"},
        bids={"type": "array", "items": "ads.Offer"},
        id={"type": "string", "logicalType": "uuid"},
    )
    schema = Schema(json.dumps(theirs), "AVRO", [SchemaReference("ads.Offer", subject, 1)])
    value = registry.serialiser("avro", schema=schema)(
        {
            "extra": {"a": None, "b": 0.5},
            "time": datetime.fromtimestamp(START / 1000, UTC).replace(microsecond=1999),
            "bids": [{"campaign": b"shoes", "value_micros": Decimal("2100.00")}],
            "id": uuid.UUID(int=5),
        }
    )
    assert read(registry, value) == {
        "extra": {"a": None, "b": 0.5},
        "time": START + 1,
        "bids": [{"campaign": "shoes", "value_micros": 2100}],
        "id": str(uuid.UUID(int=5)),
    }


def test_a_value_that_json_cannot_hold_is_rejected_only_where_it_is_used(registry):
    bids = {
        "type": "array",
        "items": record("B", campaign="string", value_micros="long", cost_micros="double"),
    }
    schema = record(id="string", user="bytes", blob="bytes", bids=bids)
    bid = {"campaign": "a", "value_micros": 5, "cost_micros": 4.0}
    good = {"id": "a", "user": b"u", "blob": b"\xff", "bids": [bid]}
    assert rejects_of(registry, in_avro(registry, schema, good)) == []
    for field, change in {
        "user": {"user": b"\xff"},
        "cost": {"bids": [bid | {"cost_micros": float("nan")}]},
    }.items():
        (detail,) = rejects_of(registry, in_avro(registry, schema, good | change))
        assert field in detail


OFFERS = 'syntax = "proto3"; package ads; message Offer { int64 valueMicros = 7; string campaign = 9; }'
REQUESTS = """syntax = "proto3"; package ads;
import "offers.proto"; import "google/protobuf/timestamp.proto"; import "google/protobuf/wrappers.proto";
message Other {}
message Outer {
  map<int32, bytes> first = 1;
  message Request {
    repeated Offer bids = 1; google.protobuf.Timestamp time = 2; uint64 id = 3; int64 answer_by = 4;
    google.protobuf.Int64Value floor_micros = 5; map<string, Offer> extra = 6; repeated float scores = 7;
  }
}"""


def test_protobuf_with_imports_and_a_nested_message_whether_registered_compiled_or_as_source(registry):
    message = proto_class("ads.Outer.Request", offers=OFFERS, requests=REQUESTS)
    sent = {
        "id": 2**64 - 1,
        "bids": [{"campaign": "free"}, {"campaign": "b", "valueMicros": 3}],
        "time": {"seconds": START // 1000, "nanos": 2_999_999},
        "floor_micros": {"value": 0},
        "extra": {"k": {"campaign": "c"}},
        "scores": [0.5],
    }
    expected = sent | {
        "bids": [{"campaign": "free", "valueMicros": 0}, {"campaign": "b", "valueMicros": 3}],
        "time": START + 2,
        "floor_micros": 0,
        "extra": {"k": {"campaign": "c", "valueMicros": 0}},
    }
    value = registry.serialiser("protobuf", schema=message)(sent)
    assert read(registry, value) == expected

    registry.register("PROTOBUF", OFFERS, subject=(subject := uuid.uuid4().hex))
    as_source = registry.register("PROTOBUF", REQUESTS, [SchemaReference("offers.proto", subject, 1)])
    assert read(registry, framed(as_source, value[5:])) == expected


def test_protobuf_may_import_confluents_own_files(registry):
    source = """syntax = "proto3"; import "confluent/meta.proto";
        message Click { string id = 1 [(confluent.field_meta) = {doc: "x"}]; bool won = 2; }"""
    registry.answer = 200, {"schemaType": "PROTOBUF", "schema": source}
    try:
        assert read(registry, framed(1, b"\0\x0a\x01a")) == {"id": "a", "won": False}
    finally:
        registry.answer = None


def doubling(levels):
    """A record that takes no bytes and has 2 ** levels values."""
    return record(f"L{levels}", a=doubling(levels - 1), b=f"L{levels - 1}") if levels else record("L0")


@pytest.mark.parametrize(
    ("kind", "schema", "fault"),
    [
        ("AVRO", record(a={"type": "array", "items": "null"}), "take almost no bytes"),
        ("AVRO", record(a={"type": "array", "items": record("Empty")}), "take almost no bytes"),
        ("AVRO", {"type": "array", "items": record(**{"n" * 9999: "int"})}, "take almost no bytes"),
        ("AVRO", record(next=["null", "R"]), "refers to itself"),
        ("AVRO", doubling(40), "20000 types"),
        ("AVRO", record(a="Undefined"), "is not valid Avro"),
        ("AVRO", "x" * (5 << 20), "larger than the limit"),
        ("PROTOBUF", "message {", "is not valid Protobuf"),
        ("PROTOBUF", 'syntax = "proto3"; import "absent.proto";', "is not valid Protobuf"),
        ("XML", "<a/>", "is not Avro, Protobuf or JSON Schema"),
    ],
    ids=range(10),
)
def test_a_schema_that_is_broken_or_unbounded_rejects_its_records(kind, schema, fault):
    with LocalRegistry() as registry:
        registry.answer = 200, {"schemaType": kind, "schema": json.dumps(schema)}
        if kind == "PROTOBUF":
            registry.answer[1]["schema"] = schema
        reason, detail = fault_of(registry, framed(3, b"\xfe" * 8 + b"\x01"))
    assert reason == "malformed" and "schema id 3" in detail and fault in detail


def test_records_that_are_too_large_as_sent_or_as_json(registry):
    write = registry.serialiser("avro")
    assert fault_of(registry, write({"id": "x" * (1 << 20), "bids": []}))[0] == "over_limit"
    many = write({"id": "a", "bids": [{"campaign": "", "value_micros": 0}] * 30_000})
    assert len(many) < 100_000 and "as JSON" in fault_of(registry, many)[1]
    fields = "".join(f"int64 f{n} = {n};" for n in range(2, 1001))
    wide = registry.register("PROTOBUF", f'syntax = "proto3"; message W {{ repeated W w = 1; {fields} }}')
    assert fault_of(registry, framed(wide, b"\0" + b"\x0a\0" * 400_000))[0] == "over_limit"


def test_bytes_left_over_and_false_counts_are_rejected(registry):
    value = registry.serialiser("avro")(IMPRESSIONS[0])
    for damaged in (value + b"\0", value[:-1], value[:10] + b"\xfe" * 8 + b"\x01"):
        assert "does not fit the schema" in fault_of(registry, damaged)[1]


@pytest.mark.parametrize("kind", ["avro", "protobuf"])
def test_a_damaged_record_gives_json_or_a_fault_and_always_the_same(registry, kind):
    rng, value = random.Random(1), registry.serialiser(kind)(IMPRESSIONS[2])
    readers, faults = [reader_for(registry, value) for _ in range(2)], 0

    def result(damaged, reader):
        try:
            return to_json(damaged, reader)
        except Fault as fault:
            return fault.detail

    for _ in range(3000):
        at = rng.randrange(5, len(value))
        damaged = value[:at] + rng.randbytes(rng.randrange(9)) + value[at + rng.randrange(9) :]
        first, second = (result(damaged, reader) for reader in readers)
        assert first == second
        faults += isinstance(first, str)
    assert faults > 0
