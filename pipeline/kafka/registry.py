"""Asking a Schema Registry for a schema by its id, over Confluent's REST API."""

import asyncio
import base64
import re
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from importlib.util import find_spec
from urllib.parse import quote, urlsplit

import aiohttp
import msgspec

from pipeline.errors import DualpaceError
from pipeline.formats.registry.frames import Schema, UnusableSchema
from pipeline.kafka import tls
from pipeline.kafka.credentials import read_secret

_TIMEOUT_S = 5
_MAX_ANSWER_BYTES = 4 << 20
_MAX_REFERENCES = 100
# The registry's own codes for a subject, a version and a schema that it does not have. Any other 404 may
# come from a proxy or a wrong URL, and says nothing about the schema.
_NOT_FOUND_CODES = (40401, 40402, 40403)
_LOOPBACK = re.compile(r"localhost|127(\.[0-9]+){3}|::1")
_EXTRA_MODULES = ("fastavro", "grpc_tools", "authlib")


class RegistryAway(DualpaceError):
    """The registry has said neither what a schema is, nor that it has none. The message holds no secret."""


class NotRegistered(Exception):
    """The registry says that it does not have the schema, or one that the schema refers to."""


@dataclass(frozen=True, kw_only=True)
class RegistrySettings:
    """Files are read again for each connection, so that they can be rotated."""

    url: str
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    password_file: str | None = None
    token_file: str | None = None
    ca_file: str | None = None  # The system's authorities if None.
    cert_file: str | None = None
    key_file: str | None = None  # The key is in `cert_file` if None.

    def __post_init__(self) -> None:
        try:
            parts = urlsplit(self.url)
            is_valid = parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
        except ValueError:
            is_valid = False
        if not is_valid or re.search(r"[@,?#\s]", self.url):  # Not quoted back: it may hold a password.
            raise DualpaceError(
                "--schema-registry must be one URL such as https://HOST:8081, with no user name or password"
            )
        if self.username and self.token_file:
            raise DualpaceError("give --schema-registry-username or --schema-registry-token-file, not both")
        if bool(self.username) != bool(self.password or self.password_file):
            raise DualpaceError(
                "--schema-registry-username and a password go together. For the password, set "
                "DUALPACE_SCHEMA_REGISTRY_PASSWORD or give --schema-registry-password-file"
            )
        if self.key_file and not self.cert_file:
            raise DualpaceError("--schema-registry-key-file needs --schema-registry-cert-file")
        if parts.scheme == "http" and (self.ca_file or self.cert_file):
            raise DualpaceError("the registry's TLS files need an https URL in --schema-registry")
        if self.headers() and parts.scheme == "http" and not _LOOPBACK.fullmatch(parts.hostname or ""):
            raise DualpaceError("signing in to the registry needs an https URL, except on loopback")
        self.tls_context()
        if not all(map(find_spec, _EXTRA_MODULES)):
            raise DualpaceError(
                '--schema-registry needs the "registry" extra. '
                'Install it with: pip install "dualpace[registry]"'
            )

    def __str__(self) -> str:
        return f"the schema registry at {self.url}"

    def headers(self) -> dict[str, str]:
        if self.token_file:
            token = read_secret(self.token_file, flag="--schema-registry-token-file").strip()
            if not re.fullmatch(r"[!-~]+", token):
                raise DualpaceError("the file given as --schema-registry-token-file must hold one token")
            return {"Authorization": f"Bearer {token}"}
        if not self.username:
            return {}
        password = self.password
        if self.password_file:
            password = read_secret(self.password_file, flag="--schema-registry-password-file")
        return {"Authorization": f"Basic {base64.b64encode(f'{self.username}:{password}'.encode()).decode()}"}

    def tls_context(self) -> ssl.SSLContext:
        context = tls.new_context(self.ca_file)
        if not self.ca_file and urlsplit(self.url).scheme == "https":
            context.load_default_certs()
        if self.cert_file:
            try:
                # With no password at all, OpenSSL would prompt for one on the terminal.
                context.load_cert_chain(self.cert_file, self.key_file, password="")
            except OSError:
                raise DualpaceError(
                    f"cannot use {self.cert_file} as --schema-registry-cert-file. It must be PEM, and its "
                    "key must match it and have no passphrase."
                ) from None
        return context


class _Reference(msgspec.Struct):
    name: str
    subject: str
    version: int


class _Registered(msgspec.Struct, rename="camel"):
    schema: str
    schema_type: str | None = None  # Avro if None
    references: list[_Reference] | None = None


class _Refusal(msgspec.Struct):
    error_code: int


class Registry:
    """Connections to a registry, from `connect`."""

    def __init__(self, settings: RegistrySettings, session: aiohttp.ClientSession) -> None:
        self._settings, self._session = settings, session

    async def schema(self, schema_id: int) -> Schema:
        """Raises NotRegistered, UnusableSchema or RegistryAway."""
        main = await self._get(f"schemas/ids/{schema_id}?format=serialized")
        kind = main.schema_type or "AVRO"
        begun: set[str] = set()
        references: list[tuple[str, str]] = []

        async def add_references_of(registered: _Registered) -> None:
            for reference in registered.references or ():
                if reference.name in begun:
                    continue
                begun.add(reference.name)
                if len(begun) > _MAX_REFERENCES:
                    raise UnusableSchema(f"has more than the limit of {_MAX_REFERENCES} references")
                path = f"subjects/{quote(reference.subject, safe='')}/versions/{reference.version}"
                try:
                    # A version that has been soft-deleted still serves the records that were written with it.
                    found = await self._get(f"{path}?format=serialized&deleted=true")
                except NotRegistered:
                    raise NotRegistered(
                        f"refers to version {reference.version} of {reference.subject[:200]!r}, "
                        "which is not in the registry"
                    ) from None
                await add_references_of(found)
                references.append((reference.name, found.schema))

        if kind != "JSON":  # JSON is read with no schema.
            await add_references_of(main)
        return Schema(kind, main.schema, tuple(references))

    async def _get(self, path: str) -> _Registered:
        status, body = await self._request(path)
        with suppress(msgspec.DecodeError, UnicodeError, RecursionError):
            if status == 200:
                return msgspec.json.decode(body, type=_Registered)
            if status == 404 and msgspec.json.decode(body, type=_Refusal).error_code in _NOT_FOUND_CODES:
                raise NotRegistered("is not in the registry")
        if status in (401, 403):
            cause = "refuses this worker: check its sign-in and its right to read schemas"
        elif status == 429 or status >= 500:
            cause = "is failing"
        else:
            cause = "does not answer as a registry does: check --schema-registry"
        raise RegistryAway(f"{self._settings} {cause} (HTTP {status})")

    async def _request(self, path: str) -> tuple[int, bytes]:
        url, body = f"{self._settings.url.rstrip('/')}/{path}", bytearray()
        try:
            # A redirect could take the credentials to another host.
            async with self._session.get(url, allow_redirects=False) as response:
                async for chunk in response.content.iter_any():
                    body += chunk
                    if len(body) > _MAX_ANSWER_BYTES:
                        if response.status == 200 and "json" in response.content_type:
                            raise UnusableSchema(f"is larger than the limit of {_MAX_ANSWER_BYTES} bytes")
                        break
                return response.status, bytes(body)
        except TimeoutError:
            cause = f"no answer in {_TIMEOUT_S} s"
        except aiohttp.ClientConnectorCertificateError:
            cause = "its certificate is not trusted: check --schema-registry-ca-file and the host name"
        except (aiohttp.ClientError, OSError) as error:
            # aiohttp's own description of an error may list the request's headers.
            cause = getattr(error, "strerror", None) or type(error).__name__
        raise RegistryAway(f"cannot reach {self._settings}: {cause}")


@asynccontextmanager
async def connect(settings: RegistrySettings) -> AsyncIterator[Registry]:
    """Raises DualpaceError if the credentials cannot be read."""
    headers, context = await asyncio.to_thread(lambda: (settings.headers(), settings.tls_context()))
    async with aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(ssl=context),
        headers=headers,
        timeout=aiohttp.ClientTimeout(total=_TIMEOUT_S),
    ) as session:
        yield Registry(settings, session)
