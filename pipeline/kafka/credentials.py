"""Reading a secret from its file, and the error for credentials that do not work."""

from pipeline.errors import DualpaceError


class SignInFailed(DualpaceError):
    """The credentials cannot be had, or Kafka refuses them. The message never holds a secret."""


def read_secret(path: str, *, flag: str) -> str:
    """The file's text, less any final newline. `flag` is the option that named the file."""
    try:
        with open(path, encoding="utf-8-sig") as file:
            secret = file.read().rstrip("\r\n")
    except (OSError, UnicodeError) as error:
        # The path is left out, in case the user gave the secret itself by mistake.
        cause = error.strerror if isinstance(error, OSError) else "it is not UTF-8 text"
        raise SignInFailed(f"cannot read the file given as {flag}: {cause}") from None
    if not secret:
        raise SignInFailed(f"the file given as {flag} is empty")
    return secret
