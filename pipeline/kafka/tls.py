"""Python's TLS contexts, made to accept the same certificates as librdkafka does."""

import ssl

from pipeline.kafka.credentials import SignInFailed


def new_context(ca_file: str | None) -> ssl.SSLContext:
    """A context that verifies the peer's certificate and host name, and trusts only `ca_file` so far.

    This is not `ssl.create_default_context`. From Python 3.13 that one verifies strictly, and refuses
    a private authority with no key-usage extension, which librdkafka and Kafka's own clients accept.
    """
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        if ca_file:
            context.load_verify_locations(ca_file)
    except OSError as error:
        raise SignInFailed(f"cannot use the CA file {ca_file}: {_file_fault(error)}") from None
    return context


def load_certificate(
    context: ssl.SSLContext, *, cert_file: str, key_file: str, passphrase: str | None
) -> None:
    try:
        # With no password at all, OpenSSL would prompt for one on the terminal.
        context.load_cert_chain(cert_file, key_file, password=passphrase or "")
    except (OSError, ValueError) as error:
        raise SignInFailed(
            f"cannot use the client certificate {cert_file} with the key in {key_file}: "
            f"{_file_fault(error)}. The key must match the certificate. If it is encrypted, give its "
            "passphrase in --tls-key-passphrase-file or DUALPACE_TLS_KEY_PASSPHRASE."
        ) from None


def _file_fault(error: Exception) -> str:
    if isinstance(error, ssl.SSLError):
        return "not the PEM content expected"
    return str(error.strerror if isinstance(error, OSError) else error)
