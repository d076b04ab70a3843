"""A schema registry on loopback, and confluent-kafka's own serialisers to write records for it.

It answers the few requests of Confluent's API that the tests make. With TEST_SCHEMA_REGISTRY set to the URL
of a real registry, it passes them on to that one.
"""

import json
import os
import ssl
import subprocess
import sys
import tempfile
import threading
import urllib.error
import urllib.request
import uuid
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote, urlsplit

from confluent_kafka.schema_registry import Schema, SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import SerializationContext
from google.protobuf.descriptor_pb2 import FileDescriptorSet
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message_factory import GetMessageClass

from tests.commands import ROOT

SHIPPED = ROOT / "pipeline/formats/registry/schemas"
KINDS = ("avro", "protobuf", "json-schema")
_REAL = os.environ.get("TEST_SCHEMA_REGISTRY")
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def framed(schema_id, payload=b""):
    return b"\0" + schema_id.to_bytes(4, "big") + payload


@cache
def proto_class(name, **sources):
    """The class of a message, such as dualpace.Bid, in the shipped files or in `sources`, by their stems."""
    sources = sources or {path.stem: path.read_text() for path in SHIPPED.glob("*.proto")}
    with tempfile.TemporaryDirectory() as folder:
        for stem, text in sources.items():
            Path(folder, f"{stem}.proto").write_text(text)
        flags = ["-I.", "--include_imports", "--descriptor_set_out=all", *(f"{s}.proto" for s in sources)]
        subprocess.run([sys.executable, "-m", "grpc_tools.protoc", *flags], cwd=folder, check=True)
        files, pool = FileDescriptorSet.FromString(Path(folder, "all").read_bytes()).file, DescriptorPool()
    for file in files:
        pool.Add(file)
    return GetMessageClass(pool.FindMessageTypeByName(name))


class LocalRegistry:
    """While `answer` is a status and a body, it sends those. `requests` has each path and Authorization.

    With an `authority` it speaks HTTPS, and wants a client certificate.
    """

    def __init__(self, authority=None):
        self.answer, self.requests = None, []
        self._schemas, self._subjects = [], {}
        registry = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                body = self.rfile.read(int(self.headers.get("Content-Length", 0))) or None
                registry.requests.append((self.path, self.headers["Authorization"]))
                status, answer = registry.answer or (_forward if _REAL else registry._serve)(self.path, body)
                data = answer if isinstance(answer, bytes) else json.dumps(answer).encode()
                self.send_response(status)
                self.send_header("Content-Type", "application/vnd.schemaregistry.v1+json")
                self.send_header("Content-Length", len(data))
                self.end_headers()
                self.wfile.write(data)

            do_POST = do_GET

            def log_message(self, *arguments):
                """Requests would clutter the tests' output."""

        class Server(ThreadingHTTPServer):
            request_queue_size = 64

        self._server = Server(("127.0.0.1", 0), Handler)
        if authority:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            authority.issue_cert("127.0.0.1").configure_cert(context)
            authority.configure_trust(context)
            context.verify_mode = ssl.CERT_REQUIRED
            self._server.socket = context.wrap_socket(self._server.socket, server_side=True)
        self.url = f"http{'s' if authority else ''}://127.0.0.1:{self._server.server_port}"
        self.client = SchemaRegistryClient({"url": self.url})

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *exception):
        self._server.shutdown()
        self._server.server_close()

    def _serve(self, path, body):
        match [unquote(part) for part in urlsplit(path).path.split("/")[1:]], body and json.loads(body):
            case ["schemas", "ids", number], None:
                if 0 < int(number) <= len(self._schemas):
                    return 200, self._schemas[int(number) - 1]
                return 404, {"error_code": 40403, "message": "Schema not found"}
            case ["subjects", subject, "versions", version], None:
                if 0 < int(version) <= len(versions := self._subjects.get(subject, [])):
                    return 200, versions[int(version) - 1]
                return 404, {"error_code": 40402, "message": "Version not found"}
            case ["subjects", subject, *_], {"schema": _} as schema:
                if schema not in self._schemas:
                    self._schemas.append(schema)
                schema_id, versions = self._schemas.index(schema) + 1, self._subjects.setdefault(subject, [])
                if not any(each["id"] == schema_id for each in versions):
                    versions.append(
                        {**schema, "id": schema_id, "subject": subject, "version": len(versions) + 1}
                    )
                return 200, next(each for each in versions if each["id"] == schema_id)
        return 404, {"error_code": 404, "message": "HTTP 404 Not Found"}

    def register(self, kind, text, references=(), subject=None):
        """The id of a schema, under a subject of its own unless given one."""
        text = text if isinstance(text, str) else json.dumps(text)
        return self.client.register_schema(subject or uuid.uuid4().hex, Schema(text, kind, list(references)))

    def serialiser(self, kind, name="impression", schema=None):
        """A function from a dict to a record's value, under the shipped schema unless given another."""
        context = SerializationContext(uuid.uuid4().hex, "value")
        if kind == "protobuf":
            message = schema or proto_class(f"dualpace.{name.title()}")
            write = ProtobufSerializer(message, self.client)
            return lambda record: write(message(**record), context)
        if kind == "avro":
            write = AvroSerializer(self.client, schema or (SHIPPED / f"{name}.avsc").read_text())
        else:
            write = JSONSerializer(schema or (ROOT / f"docs/schemas/{name}.json").read_text(), self.client)
        return lambda record: write(record, context)


def _forward(path, body):
    request = urllib.request.Request(_REAL + path, body, {"Content-Type": "application/json"})
    try:
        with _DIRECT.open(request, timeout=30) as response:
            return response.status, response.read()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, error.read()
