"""TLS and SASL, stated once and translated for each of the two Kafka clients."""

import re
import ssl
from dataclasses import dataclass, field
from typing import Any

from pipeline.errors import DualpaceError
from pipeline.kafka import tls, tokens
from pipeline.kafka.credentials import read_secret
from pipeline.kafka.token_sources import AwsSigner, TokenSource

PROTOCOLS = ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL")
PASSWORD_MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")
MECHANISMS = (*PASSWORD_MECHANISMS, "OAUTHBEARER", "AWS_MSK_IAM")

_EXTENSION = re.compile(r"(?!auth=)([A-Za-z]+)=([!-~]+)")  # RFC 7628


@dataclass(frozen=True)
class Security:
    """Settings that the protocol would not use are refused, so that no connection is unencrypted by mistake.

    A secret that has a file is read from it again for each new client, so that it can be rotated.
    """

    protocol: str = "PLAINTEXT"
    ca_file: str | None = None  # The system's authorities if None.
    cert_file: str | None = None
    key_file: str | None = None  # The key is in `cert_file` if None.
    key_passphrase: str | None = field(default=None, repr=False)
    key_passphrase_file: str | None = None
    mechanism: str = "PLAIN"
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    password_file: str | None = None
    token_source: TokenSource | None = None
    oauth_extensions: str | None = None  # NAME=VALUE, or several with commas between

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
        if self.key_passphrase_file and not self.cert_file:
            raise DualpaceError("--tls-key-passphrase-file needs --tls-cert-file")
        if self.mechanism in PASSWORD_MECHANISMS:
            self._check_password_settings()
        else:
            self._check_token_settings()
        self._load_tls_files()

    def _check_password_settings(self) -> None:
        if self.token_source or self.oauth_extensions:
            raise DualpaceError("the --oauth options need --sasl-mechanism OAUTHBEARER")
        if self.uses_sasl and not self.username:
            raise DualpaceError(f"{self.protocol} needs --sasl-username")
        if self.uses_sasl and not self.current_password():
            raise DualpaceError(
                f"{self.protocol} needs a password: set DUALPACE_SASL_PASSWORD or give --sasl-password-file"
            )

    def _check_token_settings(self) -> None:
        if not self.uses_sasl or (self.mechanism == "AWS_MSK_IAM" and not self.uses_tls):
            raise DualpaceError(f"{self.mechanism} needs --security-protocol SASL_SSL")
        if self.username or self.password_file:
            raise DualpaceError(f"{self.mechanism} takes no --sasl-username and no --sasl-password-file")
        if self.mechanism == "AWS_MSK_IAM" and not isinstance(self.token_source, AwsSigner):
            raise DualpaceError("AWS_MSK_IAM needs --aws-region, and takes no --oauth options")
        if self.token_source is None:
            raise DualpaceError("OAUTHBEARER needs --oauth-token-url or --oauth-token-file")
        self._extensions()

    @property
    def uses_tls(self) -> bool:
        return self.protocol.endswith("SSL")

    @property
    def uses_sasl(self) -> bool:
        return self.protocol.startswith("SASL")

    def current_password(self) -> str | None:
        if self.password_file:
            return read_secret(self.password_file, flag="--sasl-password-file")
        return self.password

    def librdkafka_settings(self) -> dict[str, Any]:
        """Settings with the credentials as they are now. Raises SignInFailed if they cannot be had."""
        self._load_tls_files()
        settings: dict[str, Any] = {
            "security.protocol": self.protocol,
            "ssl.ca.location": self.ca_file,
            "ssl.certificate.location": self.cert_file,
            "ssl.key.location": self.key_file or self.cert_file,
            "ssl.key.password": self.cert_file and self._current_passphrase(),
        }
        if self.token_source:
            settings["sasl.mechanism"] = "OAUTHBEARER"
            settings["oauth_cb"] = tokens.librdkafka_callback(self.token_source, self._extensions())
        elif self.uses_sasl:
            settings["sasl.mechanism"] = self.mechanism
            settings["sasl.username"] = self.username
            settings["sasl.password"] = self.current_password()
        return {name: value if callable(value) else str(value) for name, value in settings.items() if value}

    def aiokafka_settings(self) -> dict[str, Any]:
        settings: dict[str, Any] = {"security_protocol": self.protocol}
        if self.uses_tls:
            settings["ssl_context"] = context = self._load_tls_files()
            if not self.ca_file:
                context.load_default_certs()
        if self.token_source:
            provider = tokens.aiokafka_provider(self.token_source, self._extensions())
            settings |= {"sasl_mechanism": "OAUTHBEARER", "sasl_oauth_token_provider": provider}
        elif self.uses_sasl:
            settings["sasl_mechanism"] = self.mechanism
            settings["sasl_plain_username"] = self.username
            settings["sasl_plain_password"] = self.current_password()
        return settings

    def _current_passphrase(self) -> str | None:
        if self.key_passphrase_file:
            return read_secret(self.key_passphrase_file, flag="--tls-key-passphrase-file")
        return self.key_passphrase

    def _extensions(self) -> dict[str, str]:
        pairs = self.oauth_extensions.split(",") if self.oauth_extensions else []
        found = [_EXTENSION.fullmatch(pair.strip()) for pair in pairs]
        if not all(found):
            raise DualpaceError(
                "--oauth-extensions takes NAME=VALUE, or several with commas between. A name is all letters."
            )
        return {pair[1]: pair[2] for pair in found if pair}

    def _load_tls_files(self) -> ssl.SSLContext:
        """Both clients get this check, since neither would say which file is bad."""
        context = tls.new_context(self.ca_file)
        if self.cert_file:
            key_file, passphrase = self.key_file or self.cert_file, self._current_passphrase()
            tls.load_certificate(context, cert_file=self.cert_file, key_file=key_file, passphrase=passphrase)
        return context
