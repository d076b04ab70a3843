"""The worker's HTTP server. It has its own threads, so that it answers even when the event loop does not."""

import errno
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from pipeline.errors import DualpaceError

DEFAULT_PORT = 9464

_HEADERS = {
    # Trusted Types makes the browser refuse any string as markup, so a campaign's id can only be text.
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class Response(NamedTuple):
    body: bytes
    content_type: str = "text/plain; charset=utf-8"
    status: HTTPStatus = HTTPStatus.OK


def check(problem: str | None) -> Response:
    if problem is None:
        return Response(b"ok\n")
    return Response(f"{problem}\n".encode(), status=HTTPStatus.SERVICE_UNAVAILABLE)


def serve(host: str, port: int | None, routes: Mapping[str, Callable[[], Response]]) -> int:
    """Serve in the background, and return the port. With no `port`, use the default, or else a free one."""

    class Handler(BaseHTTPRequestHandler):
        timeout = 30

        def do_GET(self) -> None:
            route = routes.get(urlsplit(self.path).path)
            response = route() if route else Response(b"not found\n", status=HTTPStatus.NOT_FOUND)
            with suppress(OSError):  # the client has gone
                self.send_response(response.status)
                self.send_header("Content-Type", response.content_type)
                self.send_header("Content-Length", str(len(response.body)))
                for name, value in _HEADERS.items():
                    self.send_header(name, value)
                self.end_headers()
                if self.command == "GET":
                    self.wfile.write(response.body)

        do_HEAD = do_GET

        def log_message(self, format: str, *args: Any) -> None:
            """Log nothing, since scrapes and probes would drown the log."""

    try:
        server = ThreadingHTTPServer((host, DEFAULT_PORT if port is None else port), Handler)
    except OSError as error:
        if port is None and error.errno == errno.EADDRINUSE:
            return serve(host, 0, routes)
        raise DualpaceError(
            f"Cannot serve metrics on {host}:{port}: {error.strerror}. See --metrics-port and --metrics-host."
        ) from None
    threading.Thread(target=server.serve_forever, args=(5,), name="web", daemon=True).start()
    return server.server_port
