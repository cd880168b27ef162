"""A stand-in for the Hugging Face hub on the loopback interface, serving one folder."""

import hashlib
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit


@contextmanager
def serve(folder, repository):
    """Yield the server. It has `url`, the paths it `served`, and those it is to `refuse`."""
    prefix = f"/datasets/{repository}/resolve/main/"

    class Handler(BaseHTTPRequestHandler):
        def do_HEAD(self):
            name = unquote(urlsplit(self.path).path).removeprefix(prefix)
            if name in server.refuse or not (folder / name).is_file():
                self.send_response(404)
                self.send_header("X-Error-Code", "EntryNotFound")
                self.send_header("Content-Length", "0")
                self.end_headers()
                return None
            body = (folder / name).read_bytes()
            self.send_response(200)
            self.send_header("X-Repo-Commit", "0" * 40)
            self.send_header("ETag", f'"{hashlib.sha256(body).hexdigest()}"')
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            return name, body

        def do_GET(self):
            if found := self.do_HEAD():
                server.served.append(found[0])
                self.wfile.write(found[1])

        def log_message(self, *arguments):
            pass

    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.url = f"http://127.0.0.1:{server.server_port}"
    server.served, server.refuse = [], set()
    threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        yield server
    finally:
        server.shutdown()
        server.server_close()
