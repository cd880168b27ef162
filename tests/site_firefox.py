"""The Firefox on the PATH. Playwright needs a build of its own, so this speaks WebDriver BiDi."""

import asyncio
import base64
import json
import shutil
import subprocess
from contextlib import contextmanager

import pytest

FIREFOX = shutil.which("firefox-esr") or shutil.which("firefox")
_OFFLINE = {  # so that it asks nothing of the network by itself
    "network.dns.disabled": True,
    "network.proxy.type": 0,
    "network.trr.mode": 5,
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
    "app.shield.optoutstudies.enabled": False,
}


class Tab:
    """The few methods of Playwright's page that the tests of layout use."""

    def __init__(self, run, socket):
        self.run, self.socket, self.sent = run, socket, 0
        self.send("session.new", capabilities={})
        self.context = self.send("browsingContext.create", type="tab")["context"]

    def send(self, method, **params):
        self.sent += 1
        self.run(self.socket.send_json({"id": self.sent, "method": method, "params": params}))
        answer = self.run(self.socket.receive_json(timeout=300))
        assert answer["type"] == "success", answer
        return answer["result"]

    def ask(self, method, **params):
        return self.send(f"browsingContext.{method}", context=self.context, **params)

    def goto(self, url):
        self.ask("navigate", url=url, wait="complete")

    def set_viewport_size(self, size):
        self.ask("setViewport", viewport=size)

    def evaluate(self, function):
        text = f"(async () => JSON.stringify((await ({function})()) ?? null))()"
        target = {"context": self.context}
        found = self.send("script.evaluate", expression=text, target=target, awaitPromise=True)
        assert found["type"] == "success", found
        return json.loads(found["result"]["value"])

    def pdf(self):
        return base64.b64decode(self.ask("print", background=True)["data"])


@contextmanager
def firefox(profile):
    aiohttp = pytest.importorskip("aiohttp")

    async def connect(address):
        session = aiohttp.ClientSession()
        return session, await session.ws_connect(f"{address}/session", max_msg_size=0)

    profile.mkdir(exist_ok=True)
    lines = (f"user_pref({json.dumps(key)}, {json.dumps(to)});\n" for key, to in _OFFLINE.items())
    (profile / "user.js").write_text("".join(lines))
    command = [FIREFOX, "--headless", "--profile", profile, "--remote-debugging-port", "0"]
    with (
        subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process,
        asyncio.Runner() as runner,
    ):
        try:
            said = next(line for line in process.stderr if "BiDi listening on" in line)
            session, socket = runner.run(connect(said.split()[-1]))
            try:
                yield Tab(lambda call: runner.get_loop().run_until_complete(call), socket)
            finally:
                runner.run(session.close())
        finally:
            process.terminate()
