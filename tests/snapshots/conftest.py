"""Servers on loopback that stand in for a webhook and for S3."""

import contextlib
import http.server
import json
import os
import threading

import pytest


@contextlib.contextmanager
def serving(answer):
    """Gives the port of a server that answers each request with the status and the body from `answer`."""

    class Handler(http.server.BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def respond(self):
            self.body = self.rfile.read(int(self.headers["Content-Length"] or 0))
            status, body = answer(self)
            self.send_response(status)
            self.send_header("Content-Length", len(body))
            self.send_header("Connection", "close")
            self.end_headers()
            self.wfile.write(b"" if self.command == "HEAD" else body)

        do_GET = do_HEAD = do_POST = do_PUT = do_DELETE = respond

        def log_message(self, *arguments):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server.server_port
        server.shutdown()


@pytest.fixture
def received(monkeypatch):
    """The notifications that are sent."""
    messages = []
    with serving(lambda request: messages.append(json.loads(request.body)) or (200, b"")) as port:
        monkeypatch.setenv("BACKTEST_NOTIFY", f"json://127.0.0.1:{port}/s3cret")
        for name in ("NO_PROXY", "no_proxy"):
            monkeypatch.setenv(name, "127.0.0.1")
        yield messages


@pytest.fixture
def s3_at(monkeypatch):
    """Points S3 at a port on loopback, with made-up credentials."""
    import s3fs

    def point(port):
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            monkeypatch.delenv(name)
        for name, value in {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}", "AWS_ACCESS_KEY_ID": "test-key",
            "AWS_SECRET_ACCESS_KEY": "not-a-real-secret", "AWS_DEFAULT_REGION": "us-east-1", "AWS_MAX_ATTEMPTS": "1",
            "AWS_EC2_METADATA_DISABLED": "true", "NO_PROXY": "127.0.0.1", "no_proxy": "127.0.0.1",
        }.items():  # fmt: skip
            monkeypatch.setenv(name, value)
        s3fs.S3FileSystem.clear_instance_cache()

    yield point
    s3fs.S3FileSystem.clear_instance_cache()
