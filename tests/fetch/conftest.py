"""A web server on loopback that can misbehave."""

import threading
from collections import defaultdict
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

import pytest
import requests

from enterprise_franken.fetch import _download


class Handler(BaseHTTPRequestHandler):
    """Serves `server.files`. Each request first uses up one of its path's `server.faults`."""

    def do_GET(self):
        path, server = unquote(self.path), self.server
        start = int(self.headers.get("Range", "bytes=0-")[6:-1])
        server.requests.append((path, start))
        fault = server.faults[path].pop(0) if server.faults[path] else {}
        body = fault.get("body", server.files.get(path))
        if fault.get("no_ranges"):
            start = 0
        status = 404 if body is None else 200 if not start else 206 if start < len(body) else 416
        status = fault.get("status", status)
        body = body[start:] if status < 300 else b""
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        for header in fault.get("headers", {}).items():
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(body[: fault.get("cut")])

    def log_message(self, *args):
        pass


@pytest.fixture
def server(monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files, server.faults, server.requests, server.pauses = {}, defaultdict(list), [], []
        server.url = f"http://127.0.0.1:{server.server_port}"
        send = requests.Session.send

        def send_here_only(session, request, **options):
            assert request.url.startswith(server.url + "/")
            return send(session, request, **options)

        monkeypatch.setattr(requests.Session, "send", send_here_only)
        monkeypatch.setattr(_download, "sleep", server.pauses.append)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("FRANKEN_MIRROR", raising=False)
        threading.Thread(target=server.serve_forever, args=(0.005,)).start()
        yield server
        server.shutdown()
