"""Where a token for SASL OAUTHBEARER comes from: a file, a token endpoint, or AWS's signer."""

import base64
import json
import re
import urllib.error
import urllib.request
from dataclasses import dataclass, field
from http.client import HTTPException
from importlib.util import find_spec
from typing import Any
from urllib.parse import quote_plus, urlencode, urlsplit

from pipeline.errors import DualpaceError
from pipeline.kafka import tls
from pipeline.kafka.credentials import SignInFailed, read_secret

_ENDPOINT_TIMEOUT_S = 5
_MOST_ANSWER_BYTES = 1 << 20
_UNSTATED_LIFETIME_S = 60.0
_AWS_LIFETIME_S = 60.0  # The signature lasts 15 minutes, but the temporary keys behind it may not.
_BEARER_TOKEN = re.compile(r"[A-Za-z0-9._~+/-]+=*")  # RFC 6750
_LOOPBACK = re.compile(r"localhost|127(\.[0-9]+){3}|::1")
# An endpoint's error is quoted only if it is one of RFC 6749's, since other text may repeat the secret.
_OAUTH_ERRORS = (
    *("invalid_request", "invalid_client", "invalid_grant", "invalid_scope"),
    *("unauthorized_client", "unsupported_grant_type"),
)


@dataclass(frozen=True)
class Token:
    value: str = field(repr=False)
    lifetime_s: float  # 0 if it must be fetched afresh for each use


@dataclass(frozen=True)
class TokenFile:
    """A token that something else keeps fresh, as Kubernetes does for a service account."""

    path: str

    def __str__(self) -> str:
        return "--oauth-token-file"

    def fetch(self) -> Token:
        value = read_secret(self.path, flag="--oauth-token-file").strip()
        if not _BEARER_TOKEN.fullmatch(value):
            raise SignInFailed("the file given as --oauth-token-file must hold one token and nothing else")
        return Token(value, lifetime_s=0)


@dataclass(frozen=True, kw_only=True)
class TokenEndpoint:
    """An endpoint that gives tokens by OAuth's client credentials grant."""

    url: str
    client_id: str
    client_secret: str = field(repr=False)
    client_secret_file: str | None = None  # If given, it is read again for each token.
    scope: str | None = None
    ca_file: str | None = None  # It is trusted as well as the system's authorities.

    def __post_init__(self) -> None:
        try:
            parts = urlsplit(self.url)
            is_valid = bool(parts.hostname) and parts.port != 0 and "@" not in parts.netloc
        except ValueError:
            is_valid = False
        if not is_valid or not (parts.scheme == "https" or (parts.scheme == "http" and self._is_local)):
            # The URL is not quoted back, as it may hold a password.
            raise DualpaceError(
                "--oauth-token-url must be https://HOST/PATH, with no user name or password in it. "
                "Plain http is allowed only on loopback."
            )

    def __str__(self) -> str:
        return f"the token endpoint at {urlsplit(self.url).netloc}"

    @property
    def _is_local(self) -> bool:
        return bool(_LOOPBACK.fullmatch(urlsplit(self.url).hostname or ""))

    def fetch(self) -> Token:
        try:
            with self._opener().open(self._request(), timeout=_ENDPOINT_TIMEOUT_S) as response:
                answer = _json_object(response)
        except urllib.error.HTTPError as error:
            with error:
                code = _json_object(error).get("error")
            detail = f"HTTP {error.code}" + (f", {code}" if code in _OAUTH_ERRORS else "")
            raise SignInFailed(f"{self} gave no token to the client {self.client_id!r} ({detail})") from None
        except OSError as error:
            cause = error.reason if isinstance(error, urllib.error.URLError) else error
            raise SignInFailed(f"cannot reach {self}: {getattr(cause, 'strerror', None) or cause}") from None
        except (HTTPException, ValueError):
            raise SignInFailed(f"cannot speak HTTP with {self}: check --oauth-token-url") from None
        value = answer.get("access_token")
        if not isinstance(value, str) or not _BEARER_TOKEN.fullmatch(value):
            raise SignInFailed(f"the answer of {self} has no usable access_token: check --oauth-token-url")
        lifetime = str(answer.get("expires_in"))  # Some services give the number as a string.
        is_stated = re.fullmatch(r"[0-9]+(\.[0-9]+)?", lifetime)
        return Token(value, lifetime_s=float(lifetime) if is_stated else _UNSTATED_LIFETIME_S)

    def _request(self) -> urllib.request.Request:
        secret = self.client_secret
        if self.client_secret_file:
            secret = read_secret(self.client_secret_file, flag="--oauth-client-secret-file")
        basic = base64.b64encode(f"{quote_plus(self.client_id)}:{quote_plus(secret)}".encode()).decode()
        form = {"grant_type": "client_credentials"} | ({"scope": self.scope} if self.scope else {})
        headers = {"Authorization": f"Basic {basic}", "Accept": "application/json"}
        return urllib.request.Request(self.url, data=urlencode(form).encode(), headers=headers)

    def _opener(self) -> urllib.request.OpenerDirector:
        context = tls.new_context(self.ca_file)
        context.load_default_certs()
        proxies = urllib.request.ProxyHandler({} if self._is_local else None)
        https = urllib.request.HTTPSHandler(context=context)
        return urllib.request.build_opener(proxies, https, _NoRedirects)


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """Refuses redirects. urllib would send the client's secret on to wherever a redirect points."""

    def redirect_request(self, *arguments: Any, **options: Any) -> None:
        return None


def _json_object(response: Any) -> dict[str, Any]:
    """The body of an HTTP response, or nothing if that is not a whole JSON object."""
    try:
        body = json.loads(response.read(_MOST_ANSWER_BYTES))
    except (ValueError, RecursionError, OSError, HTTPException):
        return {}
    return body if isinstance(body, dict) else {}


@dataclass(frozen=True)
class AwsSigner:
    """Amazon MSK's IAM sign-in. The token is a request signed with the keys that AWS's library finds."""

    region: str

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[a-z]+(-[a-z0-9]+)+", self.region):
            raise DualpaceError(f"--aws-region must be a region such as eu-west-1, not {self.region!r}")
        if find_spec("aws_msk_iam_sasl_signer") is None:
            raise DualpaceError(
                'AWS_MSK_IAM needs the "msk" extra. Install it with: pip install "dualpace[msk]"'
            )

    def __str__(self) -> str:
        return f"the AWS credentials for {self.region}"

    def fetch(self) -> Token:
        from aws_msk_iam_sasl_signer import MSKAuthTokenProvider

        try:
            value, _ = MSKAuthTokenProvider.generate_auth_token(self.region)
        except Exception as error:
            # The signer raises AttributeError when it finds no keys. Other errors are named and not
            # quoted, since they may repeat what a credentials file or process gave.
            cause = "none were found" if isinstance(error, AttributeError) else type(error).__name__
            raise SignInFailed(
                f"cannot sign in with {self} ({cause}). Give this process a role, or set AWS_PROFILE, "
                "or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
            ) from None
        return Token(value, lifetime_s=_AWS_LIFETIME_S)


TokenSource = TokenFile | TokenEndpoint | AwsSigner
