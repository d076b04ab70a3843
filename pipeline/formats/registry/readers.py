"""The reader for a schema of any kind. Importing this needs the `registry` extra."""

from subprocess import SubprocessError

from pipeline.formats.registry.avro import avro_reader
from pipeline.formats.registry.frames import Reader, Schema, UnusableSchema
from pipeline.formats.registry.protobuf import protobuf_reader


def reader_of(schema: Schema) -> Reader:
    """Raises UnusableSchema, or an OSError if the fault is this machine's. It may take a second."""
    if schema.kind == "JSON":
        return bytes  # The payload is JSON already, and the JSON reader has checks of its own.
    if schema.kind not in ("AVRO", "PROTOBUF"):
        raise UnusableSchema("is not Avro, Protobuf or JSON Schema")
    try:
        return avro_reader(schema) if schema.kind == "AVRO" else protobuf_reader(schema)
    except (UnusableSchema, OSError):
        raise
    except SubprocessError as error:
        raise OSError(f"the Protobuf compiler failed: {error}") from None
    except Exception as error:
        raise UnusableSchema(f"is not valid {schema.kind.title()}") from error
