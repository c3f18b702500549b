"""The monitor's web server, on 127.0.0.1 only.

A browser lets any site send requests here. So a request must name this address as its host, which defeats a rebound
DNS name; a command must come from this page's own origin; and no other page may frame this one.
"""

import json
import sys
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib import resources
from typing import Any

from ...controller.errors import InputError, LevitangleError
from ...hardware import Client
from ...hardware.live.protocol import HOST
from .feed import Feed

_FILES = {
    "/": (__package__, "index.html", "text/html"),
    "/monitor.css": (__package__, "monitor.css", "text/css"),
    "/monitor.js": (__package__, "monitor.js", "text/javascript"),
    "/plots.js": (__package__, "plots.js", "text/javascript"),
    "/plotly.js": ("plotly", "package_data/plotly.min.js", "text/javascript"),
}
_COMMANDS = ("/cool", "/entangle", "/stop")
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; "
    "frame-ancestors 'none'; base-uri 'none'; form-action 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class MonitorPage(ThreadingHTTPServer):
    """Binds at once; `serve_forever` answers. Port 0 picks a free one."""

    allow_reuse_address = sys.platform != "win32"  # there it would let two programs share the port

    def __init__(self, client: Client, port: int = 0) -> None:
        self.client, self.feed = client, Feed(client)
        try:
            super().__init__((HOST, port), _Handler)
        except OSError as error:
            raise InputError(f"cannot serve on port {port} ({error.strerror}); choose another --page-port") from None
        self.hosts = [f"{name}:{self.server_port}" for name in (HOST, "localhost")]
        self.url = f"http://{self.hosts[0]}/"

    def server_close(self) -> None:
        self.feed.close()
        super().server_close()

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # a tab was closed
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: MonitorPage  # type: ignore[assignment]
    timeout = 30

    def do_GET(self) -> None:
        if self.headers["Host"] not in self.server.hosts:
            self._json({"error": "use the address that `levitangle monitor` printed"}, HTTPStatus.FORBIDDEN)
        elif self.path == "/now":
            self._json(self.server.feed.now() | {"address": self.server.client.address})
        elif self.path == "/history":
            self._json(self.server.feed.history)
        elif self.path in _FILES:
            package, name, kind = _FILES[self.path]
            self._send(HTTPStatus.OK, kind, resources.files(str(package)).joinpath(name).read_bytes())
        else:
            self._json({"error": "no such page"}, HTTPStatus.NOT_FOUND)

    def do_POST(self) -> None:
        host = self.headers["Host"]
        if host not in self.server.hosts or self.headers["Origin"] != f"http://{host}":
            self._json({"error": "only the monitor's own page may send commands"}, HTTPStatus.FORBIDDEN)
        elif self.path not in _COMMANDS:
            self._json({"error": "no such command"}, HTTPStatus.NOT_FOUND)
        else:
            try:
                self._json({"state": getattr(self.server.client, self.path[1:])()["state"]})
            except LevitangleError as error:
                self._json({"error": str(error)})

    def log_message(self, format: str, *args: Any) -> None:
        """Four lines a second would bury the address."""

    def _json(self, content: Any, status: HTTPStatus = HTTPStatus.OK) -> None:
        self._send(status, "application/json", json.dumps(content, separators=(",", ":")).encode())

    def _send(self, status: HTTPStatus, kind: str, body: bytes) -> None:
        self.send_response(status)
        for name, value in (_HEADERS | {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": len(body)}).items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)
