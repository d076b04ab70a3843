"""Turning a registry's Protobuf schema, with the files that it imports, into descriptors."""

import base64
import binascii
import pkgutil
import subprocess
import sys
import tempfile
from functools import cache
from importlib import import_module
from pathlib import Path

from google.protobuf.descriptor import FileDescriptor
from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet

from pipeline.formats.registry.frames import Schema

# Serialisers do not register the files of these packages, since every registry is expected to know them.
_WELL_KNOWN_PACKAGES = ("google.protobuf", "google.type", "confluent_kafka.schema_registry.confluent")
MAIN_FILE = "dualpace-registered-schema.proto"
_COMPILE_S = 30


def files_of(schema: Schema) -> dict[str, FileDescriptorProto]:
    """The schema under the name MAIN_FILE, and all that it imports. Each file follows those that it needs.

    An OSError or a SubprocessError means that the compiler could not be run, and says nothing of the schema.
    """
    available = dict(_well_known_files())
    for name, text in (*schema.references, (MAIN_FILE, schema.text)):
        if name not in available:
            available[name] = _parse(text, available)
            available[name].name = name
    needed: dict[str, FileDescriptorProto] = {}

    def add(name: str) -> None:
        if name not in needed:
            for imported in available[name].dependency:
                add(imported)
            needed[name] = available[name]

    add(MAIN_FILE)
    return needed


@cache
def _well_known_files() -> dict[str, FileDescriptorProto]:
    descriptors: list[FileDescriptor] = [
        import_module(module.name).DESCRIPTOR
        for package in _WELL_KNOWN_PACKAGES
        for module in pkgutil.walk_packages(import_module(package).__path__, f"{package}.")
        if module.name.endswith("_pb2")
    ]
    return {each.name: FileDescriptorProto.FromString(each.serialized_pb) for each in descriptors}


def _parse(text: str, available: dict[str, FileDescriptorProto]) -> FileDescriptorProto:
    """Confluent's registry gives a compiled file in base64. Others may give the source."""
    try:
        return FileDescriptorProto.FromString(base64.b64decode(text.encode(), validate=True))
    except binascii.Error:
        return _compile(text, available)


def _compile(source: str, available: dict[str, FileDescriptorProto]) -> FileDescriptorProto:
    # The imports are passed compiled, so no name from a registry ever becomes a path.
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, MAIN_FILE).write_text(source, encoding="utf-8")
        Path(folder, "imports").write_bytes(FileDescriptorSet(file=available.values()).SerializeToString())
        flags = ["--proto_path=.", "--descriptor_set_in=imports", "--descriptor_set_out=compiled"]
        command = [sys.executable, "-m", "grpc_tools.protoc", *flags, MAIN_FILE]
        result = subprocess.run(
            command, cwd=folder, capture_output=True, text=True, errors="replace", timeout=_COMPILE_S
        )
        if result.returncode and f"{MAIN_FILE}:" in result.stderr:
            raise ValueError(result.stderr.strip())
        result.check_returncode()
        return FileDescriptorSet.FromString(Path(folder, "compiled").read_bytes()).file[0]
