"""As much of the WebDriver protocol as the status page's test needs."""

import base64
import json
import socket
import subprocess
import time
import urllib.request
from collections.abc import Callable
from pathlib import Path
from typing import Any

PATIENCE_SECONDS = 90
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def free_ports(count: int) -> list[int]:
    sockets = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [each.getsockname()[1] for each in sockets]
    for each in sockets:
        each.close()
    return ports


def wait_until(what: str, condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while time.monotonic() < deadline:
        try:
            if condition():
                return
        except OSError:
            pass
        time.sleep(0.1)
    raise AssertionError(f"gave up waiting until {what}")


class Browser:
    """A headless Chromium that reaches nothing but loopback."""

    def __init__(self) -> None:
        [port] = free_ports(1)
        self.url = f"http://127.0.0.1:{port}"
        self.driver = subprocess.Popen(["chromedriver", f"--port={port}", "--silent"])
        flags = [
            "--headless=new",
            "--no-sandbox",
            "--disable-gpu",
            "--disable-dev-shm-usage",
            "--no-proxy-server",
            "--hide-scrollbars",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ]
        wanted = {
            "acceptInsecureCerts": True,
            "goog:chromeOptions": {"args": flags},
            "goog:loggingPrefs": {"browser": "SEVERE"},
        }
        try:
            wait_until("chromedriver is up", lambda: self.send("GET", "/status"))
            session = self.send("POST", "/session", {"capabilities": {"alwaysMatch": wanted}})
        except BaseException:
            self.driver.kill()
            raise
        self.url += f"/session/{session['sessionId']}"

    def close(self) -> None:
        try:
            self.send("DELETE", "")
        finally:
            self.driver.terminate()
            self.driver.wait()

    def send(self, method: str, path: str, body: object = None) -> Any:
        data = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(self.url + path, data, method=method)
        with DIRECT.open(request, timeout=PATIENCE_SECONDS) as response:
            return json.load(response)["value"]

    def visit(self, url: str) -> None:
        self.send("POST", "/url", {"url": url})

    def run(self, script: str, *arguments: object) -> Any:
        return self.send("POST", "/execute/sync", {"script": script, "args": arguments})

    def text(self, selector: str) -> str:
        """What is visible of the first match."""
        script = """const found = document.querySelector(arguments[0]);
                    return found?.checkVisibility() ? found.innerText ?? found.textContent : ''"""
        return str(self.run(script, selector))

    def expect(self, selector: str, words: str) -> None:
        wait_until(f"{selector} shows {words!r}", lambda: words in self.text(selector))

    def count(self, selector: str) -> int:
        return int(self.run("return document.querySelectorAll(arguments[0]).length", selector))

    def element(self, selector: str) -> str:
        """The path of the first match."""
        found = self.send("POST", "/element", {"using": "css selector", "value": selector})
        [element] = found.values()
        return f"/element/{element}"

    def type(self, selector: str, keys: str) -> None:
        self.send("POST", f"{self.element(selector)}/value", {"text": keys})

    def click(self, selector: str) -> None:
        # At the window's edge, it could be under a table's sticky head.
        self.run("document.querySelector(arguments[0]).scrollIntoView({block: 'center'})", selector)
        self.send("POST", f"{self.element(selector)}/click", {})

    def errors(self) -> list[str]:
        """What the console has shown since the last call, apart from failed requests."""
        entries = self.send("POST", "/se/log", {"type": "browser"})
        return [entry["message"] for entry in entries if entry["source"] != "network"]

    def emulate(self, width: int, scheme: str, height: int = 400) -> None:
        metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        media = {"features": [{"name": "prefers-color-scheme", "value": scheme}]}
        for command, params in [("setDeviceMetricsOverride", metrics), ("setEmulatedMedia", media)]:
            self.send(
                "POST", "/goog/cdp/execute", {"cmd": f"Emulation.{command}", "params": params}
            )

    def screenshot(self, path: Path, width: int, scheme: str) -> None:
        self.emulate(width, scheme)
        self.emulate(width, scheme, self.run("return document.documentElement.scrollHeight"))
        path.write_bytes(base64.b64decode(self.send("GET", "/screenshot")))
