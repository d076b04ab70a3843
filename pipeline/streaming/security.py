"""TLS and SASL, stated once and translated for each of the two Kafka clients."""

import ssl
from dataclasses import dataclass, field
from typing import Any

from pipeline.errors import DualpaceError

PROTOCOLS = ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL")
MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")


@dataclass(frozen=True)
class Security:
    """Settings that the protocol would not use are refused, so that nobody is in the clear unawares."""

    protocol: str = "PLAINTEXT"
    ca_file: str | None = None  # The system's authorities if None.
    cert_file: str | None = None
    key_file: str | None = None  # The key is in `cert_file` if None.
    mechanism: str = "PLAIN"
    username: str | None = None
    password: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.protocol not in PROTOCOLS:
            raise DualpaceError(f"the security protocol must be one of {', '.join(PROTOCOLS)}")
        if self.mechanism not in MECHANISMS:
            raise DualpaceError(f"the SASL mechanism must be one of {', '.join(MECHANISMS)}")
        if not self.uses_tls and (self.ca_file or self.cert_file or self.key_file):
            raise DualpaceError("TLS files need --security-protocol SSL or SASL_SSL")
        if not self.uses_sasl and self.username:
            raise DualpaceError("--sasl-username needs --security-protocol SASL_SSL or SASL_PLAINTEXT")
        if self.key_file and not self.cert_file:
            raise DualpaceError("--tls-key-file needs --tls-cert-file")
        if self.uses_sasl and not self.username:
            raise DualpaceError(f"{self.protocol} needs --sasl-username")
        if self.uses_sasl and not self.password:
            raise DualpaceError(
                f"{self.protocol} needs a password: set DUALPACE_SASL_PASSWORD or give --sasl-password-file"
            )
        if self.uses_tls:
            self._tls_context()  # Names a bad file now, which neither client would do.

    @property
    def uses_tls(self) -> bool:
        return self.protocol.endswith("SSL")

    @property
    def uses_sasl(self) -> bool:
        return self.protocol.startswith("SASL")

    def librdkafka_settings(self) -> dict[str, Any]:
        settings = {
            "security.protocol": self.protocol,
            "ssl.ca.location": self.ca_file,
            "ssl.certificate.location": self.cert_file,
            "ssl.key.location": self.key_file or self.cert_file,
        }
        if self.uses_sasl:
            settings["sasl.mechanism"] = self.mechanism
            settings["sasl.username"] = self.username
            settings["sasl.password"] = self.password
        return {name: str(value) for name, value in settings.items() if value}

    def aiokafka_settings(self) -> dict[str, Any]:
        settings: dict[str, Any] = {"security_protocol": self.protocol}
        if self.uses_tls:
            settings["ssl_context"] = self._tls_context()
        if self.uses_sasl:
            settings["sasl_mechanism"] = self.mechanism
            settings["sasl_plain_username"] = self.username
            settings["sasl_plain_password"] = self.password
        return settings

    def _tls_context(self) -> ssl.SSLContext:
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
        except OSError as error:
            raise DualpaceError(f"cannot use the CA file {self.ca_file}: {_file_fault(error)}") from None
        if self.cert_file:
            try:
                # With no password at all, OpenSSL would prompt for one on the terminal.
                context.load_cert_chain(self.cert_file, self.key_file, password="")
            except OSError as error:
                raise DualpaceError(
                    f"cannot use the client certificate {self.cert_file} with the key in "
                    f"{self.key_file or self.cert_file}: {_file_fault(error)}. "
                    "The key must match the certificate and have no passphrase."
                ) from None
        return context


def _file_fault(error: OSError) -> str:
    return "not the PEM content expected" if isinstance(error, ssl.SSLError) else str(error.strerror)
