"""An OAuth token endpoint on loopback. Its tokens are unsigned JWTs, which Kafka's own validator checks."""

import base64
import json
import secrets
import ssl
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote_plus

from pipeline.kafka.token_sources import TokenEndpoint

CLIENT_ID = "pacer"


def jwt(lifetime_s=600):
    """A token for `admin`. With a negative lifetime it has expired."""
    now = time.time()
    claims = {"sub": "admin", "iat": now - 1000, "exp": now + lifetime_s, "jti": secrets.token_hex(8)}
    parts = (base64.urlsafe_b64encode(json.dumps(part).encode()) for part in ({"alg": "none"}, claims))
    return "".join(f"{part.decode().rstrip('=')}." for part in parts)


class TokenService:
    """With an `authority` it speaks HTTPS. If `answer` is a status, headers and body, it sends those."""

    def __init__(self, authority=None, lifetime_s=600):
        self.secret, self.lifetime_s, self.answer = f"a+b:{secrets.token_hex(8)}", lifetime_s, None
        self.forms, self.issued = [], []
        service = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                form = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
                service.forms.append(dict(parse_qsl(form)))
                status, headers, body = service.answer or service._grant(self.headers["Authorization"])
                self.send_response(status)
                for name, value in {"Content-Length": len(body), **headers}.items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(body.encode())

            do_GET = do_POST

            def log_message(self, *arguments):
                """Requests would clutter the tests' output."""

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        if authority:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            authority.issue_cert("127.0.0.1").configure_cert(context)
            self._server.socket = context.wrap_socket(self._server.socket, server_side=True)
        self.url = f"{'https' if authority else 'http'}://127.0.0.1:{self._server.server_port}/token"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *exception):
        self._server.shutdown()
        self._server.server_close()

    def source(self, **changes):
        return TokenEndpoint(
            **{"url": self.url, "client_id": CLIENT_ID, "client_secret": self.secret} | changes
        )

    def _grant(self, authorization):
        given = base64.b64decode(authorization.removeprefix("Basic ")).decode()
        if [unquote_plus(part) for part in given.split(":")] != [CLIENT_ID, self.secret]:
            return 401, {}, json.dumps({"error": "invalid_client", "error_description": f"not {given}"})
        self.issued.append(token := jwt(self.lifetime_s))
        return 200, {}, json.dumps({"access_token": token, "expires_in": self.lifetime_s})
