"""An HTTP server and an S3 server, both on the loopback address."""

import logging
import os
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest


class Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def do_HEAD(self):
        self.answer(False)

    def do_GET(self):
        self.answer(True)

    def answer(self, with_body):
        server, asked = self.server, re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        server.before(len(server.requests))
        content = server.files.get(self.path.partition("?")[0])
        status, body, headers = server.status or (404 if content is None else 200), b"", {}
        if status == 200:
            body = content
            if asked and not server.serves_offsets:
                body = content[: int(asked[2]) + 1 - int(asked[1])]
            elif asked and server.serves_ranges:
                start, body = int(asked[1]), content[int(asked[1]) : int(asked[2]) + 1][: server.longest]
                status = 206 if body else 416
                headers["Content-Range"] = f"bytes {start}-{start + len(body) - 1}/{len(content)}"
        server.requests.append(len(body) * with_body)
        self.send_response(status)
        for name, value in (headers | {"Content-Length": len(body)}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body[: server.breaks_after] * with_body)
        self.close_connection = server.breaks_after is not None

    def log_message(self, *_):
        pass


class Server(ThreadingHTTPServer):
    request_queue_size = 64
    status = longest = breaks_after = None
    serves_ranges, serves_offsets = True, True

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.files, self.requests = {}, []  # the bytes of each reply

    def before(self, count):
        """Each request, after that many."""

    def handle_error(self, *_):
        """Clients hang up in these tests."""

    def serve(self, content, name="run.htr"):
        self.files[f"/{name}"] = content
        return f"http://127.0.0.1:{self.server_port}/{name}"


@pytest.fixture
def server():
    pytest.importorskip("aiohttp")
    with Server() as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def s3(monkeypatch):
    """The storage options of moto's server, which has the bucket "runs". Nothing of the user's AWS setup is read."""
    for name in [
        name for name in os.environ if name.upper().startswith(("AWS_", "FSSPEC_")) or name.upper().endswith("_PROXY")
    ]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"):
        monkeypatch.setenv(name, os.devnull)
    s3fs, moto = pytest.importorskip("s3fs"), pytest.importorskip("moto.server")
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = moto.ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    options = {"key": "dummy", "secret": "dummy-secret", "endpoint_url": endpoint}
    for name, value in [("ACCESS_KEY_ID", "dummy"), ("SECRET_ACCESS_KEY", "dummy-secret"), ("ENDPOINT_URL", endpoint)]:
        monkeypatch.setenv(f"AWS_{name}", value)  # for the command, which takes no options
    monkeypatch.setenv("AWS_DEFAULT_REGION", "us-east-1")
    s3fs.S3FileSystem(**options).call_s3("create_bucket", Bucket="runs")
    yield options
    s3fs.S3FileSystem.clear_instance_cache()
    server.stop()
