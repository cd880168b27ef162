"""A stand-in for the Hugging Face hub, and for a plain web server, on the loopback interface."""

import asyncio
import base64
import hashlib
import json
import re
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs, unquote, urlsplit

from zarr.core.sync import sync

PAGE = 3

_API = re.compile(
    r"/api/(?P<kind>model|dataset)s/(?P<repo>[^/]+/[^/]+)/(?P<verb>[\w-]+)/(?P<revision>[^/]+)"
    r"/?(?P<path>.*)"
)
_FILE = re.compile(
    r"/(?:(?P<kind>dataset)s/)?(?P<repo>[^/]+/[^/]+)/(?P<verb>resolve)/(?P<revision>[^/]+)/(?P<path>.+)"
)


def _bytes(content):
    return content.read_bytes() if isinstance(content, Path) else content


class Server(ThreadingHTTPServer):
    """`faults` maps the end of a path to what its next requests meet: a status, "cut",
    "quota" for a 429 with the hub's RateLimit header, or "late" for a commit whose answer is lost.
    """

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.repositories, self.private, self.web = {}, set(), {}
        self.served, self.refuse, self.faults, self.ranges = [], set(), {}, []
        self.uploaded, self.pages, self.commits_left = [], 0, None
        self.commit_sizes = []

    def commit(self, kind, repository, files):
        history = self.repositories.setdefault((kind, repository), {})
        commit = hashlib.sha1(f"{repository}{len(history)}".encode()).hexdigest()
        history["main"] = history[commit] = dict(files)
        return commit

    def files(self, kind, repository):
        return self.repositories[kind, repository]["main"]

    def handle_error(self, request, address):
        """A client may hang up once it has the headers."""


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *arguments):
        pass

    def reply(self, status, body=b"", cut=False, **headers):
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(status)
        for name, value in {"Content_Length": len(body), **headers}.items():
            self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body[: len(body) // 2] if cut else body)

    def answer(self):
        server, path = self.server, unquote(urlsplit(self.path).path)
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        queue = next((q for end, q in server.faults.items() if q and path.endswith(end)), None)
        fault = queue.pop(0) if queue and (queue[0] != "cut" or self.command != "HEAD") else None
        if isinstance(fault, int):
            return self.reply(fault, Retry_After=0)
        if fault == "quota":
            return self.reply(429, RateLimit='"api";r=0;t=287')
        self.cut, self.late = fault == "cut", fault == "late"
        if path in server.web:
            return self.send_file(path, server.web[path])
        if path == "/api/validate-yaml":
            return self.reply(200, {})
        if path == "/api/repos/create":
            return self.create(json.loads(self.body))
        if not (match := _API.fullmatch(path) or _FILE.fullmatch(path)):
            return self.reply(404)
        self.key = match["kind"] or "model", match["repo"]
        if self.key not in server.repositories:
            return self.reply(401, X_Error_Code="RepoNotFound")
        history = server.repositories[self.key]
        if match["revision"] not in history:
            return self.reply(404, X_Error_Code="RevisionNotFound")
        self.tree = history[match["revision"]]
        self.sha = next(sha for sha, tree in history.items() if tree is self.tree and sha != "main")
        return getattr(self, "on_" + match["verb"].replace("-", "_"))(match["path"])

    do_GET = do_HEAD = do_POST = answer

    def send_file(self, name, content, **headers):
        body = _bytes(content)
        headers["ETag"] = f'"{hashlib.sha256(body).hexdigest()}"'
        if self.command == "GET" and not self.cut:
            self.server.served.append(name)
        if asked := re.fullmatch(r"bytes=(\d+)-", self.headers.get("Range", "")):
            start = int(asked[1])
            self.server.ranges.append(start)
            headers["Content_Range"] = f"bytes {start}-{len(body) - 1}/{len(body)}"
            return self.reply(206, body[start:], self.cut, **headers)
        return self.reply(200, body, self.cut, **headers)

    def create(self, asked):
        key = asked.get("type", "model"), f"{asked['organization']}/{asked['name']}"
        exists = key in self.server.repositories
        if not exists:
            self.server.commit(*key, {".gitattributes": b""})
            if asked.get("private") or asked.get("visibility") == "private":
                self.server.private.add(key[1])
        prefix = "datasets/" * (key[0] == "dataset")
        self.reply(409 if exists else 200, {"url": f"{self.server.url}/{prefix}{key[1]}"})

    def entry(self, name):
        body = _bytes(self.tree[name])
        return {
            "type": "file",
            "path": name,
            "size": len(body),
            "oid": hashlib.sha1(body).hexdigest(),
        }

    def on_revision(self, path):
        self.reply(200, {"id": self.key[1], "sha": self.sha})

    def on_resolve(self, path):
        if path in self.server.refuse or path not in self.tree:
            return self.reply(404, X_Error_Code="EntryNotFound", X_Repo_Commit=self.sha)
        return self.send_file(path, self.tree[path], X_Repo_Commit=self.sha)

    def on_tree(self, path):
        names = sorted(name for name in self.tree if not path or name.startswith(f"{path}/"))
        if path and not names:
            return self.reply(404, X_Error_Code="EntryNotFound")
        address = urlsplit(self.path)
        start = int(parse_qs(address.query).get("cursor", [0])[0])
        size = PAGE if start == 0 else 50
        link = f'<{self.server.url}{address.path}?cursor={start + size}>; rel="next"'
        self.server.pages += 1
        page = [self.entry(name) for name in names[start : start + size]]
        return self.reply(200, page, **({"Link": link} if start + size < len(names) else {}))

    def on_paths_info(self, path):
        is_json = "json" in self.headers.get("Content-Type", "")
        names = (json.loads(self.body) if is_json else parse_qs(self.body.decode()))["paths"]
        self.reply(200, [self.entry(name) for name in names if name in self.tree])

    def on_preupload(self, path):
        mode = {"uploadMode": "regular", "shouldIgnore": False}
        self.reply(200, {"files": [f | mode for f in json.loads(self.body)["files"]]})

    def on_commit(self, path):
        server, files = self.server, dict(self.tree)
        if server.commits_left is not None:
            if not server.commits_left:
                return self.reply(500)
            server.commits_left -= 1
        for line in map(json.loads, self.body.splitlines()):
            if line["key"] == "file":
                files[line["value"]["path"]] = base64.b64decode(line["value"]["content"])
                server.uploaded.append(line["value"]["path"])
            elif line["key"] == "deletedFile" and files.pop(line["value"]["path"], None) is None:
                return self.reply(404, X_Error_Code="EntryNotFound")
        commit = server.commit(*self.key, files)
        server.commit_sizes.append(len(self.body.splitlines()) - 1)
        if self.late:
            return self.reply(504)
        url = f"{server.url}/{'datasets/' * (self.key[0] == 'dataset')}{self.key[1]}"
        return self.reply(200, {"commitOid": commit, "commitUrl": f"{url}/commit/{commit}"})


def files_of(folder, prefix=""):
    return {prefix + p.relative_to(folder).as_posix(): p for p in folder.rglob("*") if p.is_file()}


@contextmanager
def serve(folder=None, repository=None):
    """Yield the server, with `folder` as a dataset repository if one is given."""
    server = Server()
    if folder is not None:
        server.commit("dataset", repository, files_of(folder))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    try:
        yield server
    finally:
        server.shutdown()
        server.server_close()


async def _abandoned_reads():
    """When one chunk fails, Zarr raises at once and leaves the reads of the others running."""
    while others := asyncio.all_tasks() - {asyncio.current_task()}:
        await asyncio.wait(others)


@contextmanager
def in_this_process(monkeypatch):
    """A server that this process's client uses, without waits. HF_ENDPOINT is read only once."""
    from huggingface_hub import constants, hf_api

    with serve() as server:
        template = server.url + "/{repo_id}/resolve/{revision}/{filename}"
        monkeypatch.setattr(constants, "ENDPOINT", server.url)
        monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", template)
        monkeypatch.setattr(hf_api.api, "endpoint", server.url)
        monkeypatch.setenv("HF_TOKEN", "hf_dummy")
        monkeypatch.setattr("subgridbench.sources.fetch.ZENODO", server.url)
        monkeypatch.setattr("time.sleep", lambda seconds: None)
        yield server
        # Without their server they would close the client's one connection pool under a later test.
        sync(_abandoned_reads(), timeout=60)
