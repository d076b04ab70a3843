"""Protobuf payloads as JSON, read under the schema that they were written with.

Fields are matched by name, so a producer may number them as it likes. Protobuf's own JSON writer is not
used, as it is several times slower and would leave out a `won` of false.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import Any

import msgspec
from google.protobuf.descriptor import Descriptor, FieldDescriptor
from google.protobuf.descriptor_pb2 import DescriptorProto
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message_factory import GetMessageClass

from pipeline.engine.bounds import MAX_NESTING
from pipeline.formats.registry.frames import Reader, Schema
from pipeline.formats.registry.proto_files import MAIN_FILE, files_of
from pipeline.formats.registry.scalars import finite, text_of
from pipeline.formats.rejects import over_limit

# A parsed message has room for all of its fields, even if it took two bytes. So to bound memory, the size of
# a payload times the number of fields in its schema's widest message may not pass this.
_MAX_BYTES_TIMES_FIELDS = 32 << 20
_MAX_NAME_LENGTH = 64  # Longer names are cut, which changes none that the JSON reader knows.
# Unless a field is declared `optional`, a zero and an absent value are written alike. These fields are
# required, so for them that means zero. For any other it means absent.
_ZEROS: dict[str, object] = {"bids": (), "valuemicros": 0, "won": False}

_Convert = Callable[[Any], Any]


def protobuf_reader(schema: Schema) -> Reader:
    files, pool = files_of(schema), DescriptorPool()
    for file in files.values():
        pool.Add(file)
    widest = max(width for file in files.values() for width in _widths(file.message_type))
    max_bytes, convert = _MAX_BYTES_TIMES_FIELDS // max(widest, 1), _Converter().convert

    @cache
    def message_class(path: tuple[int, ...]) -> Any:
        message = files[MAIN_FILE].message_type[path[0]]
        found = pool.FindFileByName(MAIN_FILE).message_types_by_name[message.name]
        for index in path[1:]:
            message = message.nested_type[index]
            found = found.nested_types_by_name[message.name]
        return GetMessageClass(found)

    def read(payload: bytes) -> bytes:
        if len(payload) > max_bytes:
            raise over_limit(f"the record is larger than the limit of {max_bytes} bytes for its schema")
        path, start = _message_path(payload)
        return msgspec.json.encode(convert(message_class(path).FromString(payload[start:])))

    return read


def _widths(messages: Iterable[DescriptorProto]) -> Iterator[int]:
    for message in messages:
        yield len(message.field)
        yield from _widths(message.nested_type)


def _message_path(payload: bytes) -> tuple[tuple[int, ...], int]:
    """Which of the file's messages this is, as an index at each level of nesting, and where it starts."""
    count, at = _count_at(payload, 0)
    if count > MAX_NESTING:
        raise ValueError("the path is too long")
    path = []
    for _ in range(count):
        index, at = _count_at(payload, at)
        path.append(index)
    return tuple(path) or (0,), at


def _count_at(payload: bytes, start: int) -> tuple[int, int]:
    """Read a zigzag varint that must not be negative. Returns it, and where it ends."""
    number = 0
    for place, byte in enumerate(payload[start : start + 5]):
        number |= (byte & 0x7F) << 7 * place
        if byte < 0x80:
            if number & 1:
                break
            return number >> 1, start + place + 1
    raise ValueError("the path is damaged")


class _Converter:
    """Turns messages into dicts. It works out what to do for each type of message when it first meets one."""

    def __init__(self) -> None:
        self._zeros: dict[Descriptor, dict[str, object]] = {}
        self._fields: dict[FieldDescriptor, tuple[str, _Convert | None]] = {}

    def convert(self, message: Any) -> dict[str, Any]:
        if (kind := message.DESCRIPTOR) not in self._zeros:
            self._learn(kind)
        converted, fields = self._zeros[kind].copy(), self._fields
        for field, value in message.ListFields():
            if field in fields:  # It is not if it is an extension.
                name, convert = fields[field]
                converted[name] = convert(value) if convert else value
        return converted

    def _learn(self, kind: Descriptor) -> None:
        self._zeros[kind] = {
            field.name[:_MAX_NAME_LENGTH]: _ZEROS[plain]
            for field in kind.fields
            if not field.has_presence and (plain := field.name.replace("_", "").lower()) in _ZEROS
        }
        for field in kind.fields:
            self._fields[field] = field.name[:_MAX_NAME_LENGTH], self._for_field(field)

    def _for_field(self, field: FieldDescriptor) -> _Convert | None:
        if field.message_type and field.message_type.GetOptions().map_entry:
            convert = self._for_value(field.message_type.fields_by_name["value"]) or _unchanged
            return lambda entries: {str(key): convert(entries[key]) for key in sorted(entries)}
        if field.is_repeated:
            convert = self._for_value(field) or _unchanged
            return lambda items: list(map(convert, items))
        return self._for_value(field)

    def _for_value(self, field: FieldDescriptor) -> _Convert | None:
        """None if JSON can take the value as it is."""
        if kind := field.message_type:
            if kind.full_name == "google.protobuf.Timestamp":
                return lambda time: time.seconds * 1000 + time.nanos // 10**6
            if kind.file.name == "google/protobuf/wrappers.proto":
                convert = self._for_value(kind.fields_by_name["value"]) or _unchanged
                return lambda wrapper: convert(wrapper.value)
            return self.convert
        if field.type in (field.TYPE_FLOAT, field.TYPE_DOUBLE):
            return finite
        if field.type == field.TYPE_STRING:  # In proto2, one that is not UTF-8 comes as bytes.
            return lambda text: text if type(text) is str else text_of(text)
        return text_of if field.type == field.TYPE_BYTES else None


def _unchanged(value: Any) -> Any:
    return value
